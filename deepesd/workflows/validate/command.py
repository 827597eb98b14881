"""`validate`: score each model on days that it has not seen, and report on it beside a benchmark."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from deepesd.attention import Attention, concern
from deepesd.compute.executor import HERE, Executor, Task
from deepesd.errors import DeepESDError, InputError
from deepesd.evaluate.realizations import with_area_correlations
from deepesd.evaluate.summary import month_names
from deepesd.evaluate.validation import FOLDS, TEST, stack_realizations
from deepesd.inputs.models import TrainedModel, chosen, load_model
from deepesd.outputs.work import output_root
from deepesd.publish.readme import keep_skill
from deepesd.publish.records import STATE, write_manifests
from deepesd.recipe.schema import Recipe, required
from deepesd.reports.page import Report
from deepesd.reports.stored import credit, doubts_of, findings_of, stored_report
from deepesd.reports.validation import LossHistory, write_validation_report
from deepesd.reports.validation_sections import headline
from deepesd.storage import scratch
from deepesd.targets import target_variable
from deepesd.workflows.validate.benchmark import benchmark_tasks
from deepesd.workflows.validate.comparison import ComparedModels, label_of, ordered_pairs
from deepesd.workflows.validate.hindcast import Hindcast, Scoring

log = logging.getLogger(__name__)
Scores = dict[str, dict[str, xr.Dataset]]


def validate(recipe: Recipe) -> Scores:
    """Predict the test period and the folds' held-out days from the reanalysis, and score them.

    Writes `<workdir>/validation/<model>.nc` for the test period, `<model>-folds.nc` beside it for a model with folds,
    and `<workdir>/reports/validation.html`. A large job runs on the recipe's cluster.

    Parameters
    ----------
    recipe : Recipe
        With trained models, and `periods.test` or `periods.folds` or both.

    Returns
    -------
    dict of str to dict of str to xarray.Dataset
        By model and variable, a map of each score. The scores out of fold stand under `<model>-folds`. A model with a
        distribution also has the scores of ten realizations, such as `crps`, `spread_error` and `rank_histogram`.

    Raises
    ------
    InputError
        If a model is not trained, there are no held-out days, or they cannot be read.

    Examples
    --------
    >>> scores = deepesd.validate(deepesd.Recipe.load("deepesd-demo/recipe.yaml"))
    >>> rmse = scores["tas"]["tas"].rmse.median()
    """
    with Executor(recipe.cluster) as executor:
        return validate_and_report(recipe, executor)[0]


def validate_and_report(recipe: Recipe, executor: Executor = HERE) -> tuple[Scores, Report]:
    """Do what `validate` does, and return its report too."""
    if not recipe.periods.folds:
        required(recipe.periods.test, "periods.test", "to validate on, unless it has periods.folds")
    models = [load_model(recipe, name) for name in chosen(recipe)]
    hindcasts, notes = _hindcasts(recipe, models)
    scorings = [Scoring.of(hindcast) for hindcast in hindcasts]
    comparisons = _comparisons(scorings)
    findings = findings_of(recipe, (model.provenance for model in models))
    values: dict[str, Any] = {}

    def write(path: Path) -> tuple[Report, bool]:
        _fill_cache(hindcasts, comparisons, executor)
        with scratch(recipe.workdir / "cache") as room:
            counting = [pair.task for pair in ordered_pairs(comparisons)]
            values.update(executor.values("validating", [*_tasks_in_turn(scorings, comparisons, room), *counting]))
            log.info("writing the validation report")
            assessments, failed = zip(*(values[each.key] for each in comparisons), strict=True)
            failures = [text for texts in failed for text in texts]
            left_out = [note for each in comparisons for note in each.notes]
            report = write_validation_report(
                path,
                recipe.name,
                assessments,
                realizations=_realizations_side_by_side(comparisons, _realizations(scorings, values)),
                order=pd.concat([values[task.key][0] for task in counting]) if counting else None,
                ranges=pd.concat([values[task.key][1] for task in counting]) if counting else None,
                losses=_losses(models),
                findings=findings,
                facts=_facts(recipe, models, hindcasts),
                warnings=[
                    *doubts_of(model.provenance for model in models),
                    *(concern("left out", text) for text in (*failures, *notes, *left_out)),
                    *_training_warnings(recipe, models),
                ],
                executor=executor,
            )
            return report, not failures

    inputs = [
        [(each.hindcast.name, each.hindcast.model.section.method_id, each.fingerprint) for each in scorings],
        [each.fingerprint for each in comparisons],
        notes,
        list(map(vars, findings)),
    ]
    report = stored_report(recipe, "validation", inputs, write)
    if not values:  # the report stood, and so as a rule do the scores
        tasks = [task for each in scorings for task in (each.deterministic, each.realizations) if task]
        values.update(executor.values("validating", tasks))
    results = _results(scorings, values)
    if recipe.publish:
        _hand_over_skill(recipe, hindcasts, results)
    return results, report


def _hand_over_skill(recipe: Recipe, hindcasts: list[Hindcast], results: Scores) -> None:
    """Put the headline scores into the output's README: those of the test period, or else of the folds."""
    skill: dict[str, dict[str, str]] = {}
    for hindcast in hindcasts:
        if not hindcast.networks.folds and hindcast.model.training_period.overlaps(hindcast.period):
            continue
        for variable, scored in results[hindcast.name].items():
            text = (
                f"On days that it had not seen ({hindcast.period}), the median site has {headline(scored, variable)}."
            )
            skill.setdefault(hindcast.model.runner.hash, {}).setdefault(variable, text)
    keep_skill(root := output_root(recipe), skill)
    if (root / STATE).is_dir():
        write_manifests(root)


def has_folds(recipe: Recipe) -> bool:
    """Whether any trained model can be validated out of fold. One from elsewhere comes without its folds."""
    return bool(recipe.periods.folds) and any(
        Hindcast.of_folds(recipe, load_model(recipe, name)) for name in chosen(recipe)
    )


def _hindcasts(recipe: Recipe, models: list[TrainedModel]) -> tuple[list[Hindcast], list[str]]:
    """Each model's test period and then its folds, with a note for each model that lacks the folds."""
    hindcasts, notes = [], []
    for model in models:
        if recipe.periods.test:
            hindcasts.append(Hindcast.of_test_period(recipe, model))
        if not recipe.periods.folds:
            continue
        if not (folds := Hindcast.of_folds(recipe, model)):
            notes.append(f"{model.name} has no scores out of fold, as its folder has no folds beside it.")
        elif folds.name in recipe.models:
            raise InputError(f"models.{folds.name}: the folds of {model.name} are written under that name; rename it")
        else:
            hindcasts.append(folds)
    if not hindcasts:
        raise InputError(
            "there is nothing to validate on: no model has folds, and the recipe has no periods.test. "
            "Run `deepesd train`, or give a test period"
        )
    return hindcasts, notes


def _comparisons(scorings: list[Scoring]) -> list[ComparedModels]:
    found: dict[tuple[str, str], ComparedModels] = {}
    for scoring in scorings:
        for variable in scoring.truths:
            key = variable, scoring.hindcast.held_out
            if key not in found:
                found[key] = ComparedModels.around(scoring, variable)
            found[key].add(scoring)
    return list(found.values())


def _fill_cache(hindcasts: list[Hindcast], comparisons: list[ComparedModels], executor: Executor) -> None:
    """Read the reanalysis first, as each task would otherwise read it alone."""
    for hindcast in hindcasts:
        hindcast.reanalysis.series(hindcast.period, executor)
    for benchmark in (each.benchmark for each in comparisons if each.benchmark and not each.benchmark.is_fitted):
        with suppress(DeepESDError):  # its own task meets the same error, and reports it
            benchmark.training_set.reanalysis.series(benchmark.training_set.period, executor)


def _tasks_in_turn(scorings: list[Scoring], comparisons: list[ComparedModels], room: Path) -> list[Task]:
    """A benchmark of dry and wet days takes longest, so it starts first.

    The realizations are held back, to keep the other workers busy while one compares that benchmark with its models.
    """
    in_turn = sorted(comparisons, key=lambda each: not target_variable(each.truth.name).has_dry_days)
    benchmarks, regressions = benchmark_tasks([each.benchmark for each in in_turn if each.benchmark], room)
    drawing = [replace(each.realizations, after=regressions) for each in scorings if each.realizations]
    return [*(each.task(benchmarks) for each in in_turn), *(each.deterministic for each in scorings), *drawing]


def _realizations(scorings: list[Scoring], values: Mapping[str, Any]) -> dict[tuple[Scoring, str], xr.Dataset]:
    """By scoring and variable. Variables are correlated within the test period, and within the folds."""
    found: dict[tuple[Scoring, str], xr.Dataset] = {}
    for held_out in (TEST, FOLDS):
        own = {each.hindcast.model.name: each for each in scorings if each.hindcast.held_out == held_out}
        scored = {
            (name, variable): each
            for name, scoring in own.items()
            if scoring.realizations
            for variable, each in values[scoring.realizations.key].items()
        }
        found |= {(own[name], variable): each for (name, variable), each in with_area_correlations(scored).items()}
    return found


def _results(scorings: list[Scoring], values: Mapping[str, Any]) -> Scores:
    drawn, results = _realizations(scorings, values), {}
    for scoring in scorings:
        by_variable = dict(values[scoring.deterministic.key])
        for variable, own in by_variable.items():
            if (scoring, variable) in drawn:
                own = own.assign(drawn[scoring, variable].data_vars).assign_attrs(drawn[scoring, variable].attrs)
            by_variable[variable] = own.assign_attrs(held_out=scoring.hindcast.held_out)
        results[scoring.hindcast.name] = by_variable
    return results


def _realizations_side_by_side(
    comparisons: list[ComparedModels], drawn: Mapping[tuple[Scoring, str], xr.Dataset]
) -> list[xr.Dataset]:
    stacked = []
    for each in comparisons:
        variable = each.truth.name
        models = {label_of(own.hindcast.model): drawn[own, variable] for own in each.scorings if own.realizations}
        if models:
            stacked.append(stack_realizations(models).assign_attrs(variable=variable, held_out=each.held_out))
    return stacked


def _training_warnings(recipe: Recipe, models: list[TrainedModel]) -> list[Attention]:
    warnings = []
    for model in models:
        fit = model.provenance.fit
        warnings += [concern("training", f"{model.name}: {text}") for text in fit.get("warnings", [])]
        if recipe.periods.test and model.training_period.overlaps(recipe.periods.test):
            warnings.append(
                concern("seen test", f"{model.name} was trained on part of the test period, so its scores flatter it")
            )
    return warnings


def _losses(models: list[TrainedModel]) -> list[LossHistory]:
    losses = []
    for model in models:
        histories = model.provenance.fit.get("history", [])
        for number, history in enumerate(histories, 1):
            name = f"{label_of(model)}, network {number}" if len(histories) > 1 else label_of(model)
            losses.append(LossHistory(name, history["train"], history["validation"]))
    return losses


def _facts(recipe: Recipe, models: list[TrainedModel], hindcasts: list[Hindcast]) -> dict[str, str]:
    facts = credit(recipe)
    if recipe.periods.test:
        facts["Test period"] = str(recipe.periods.test)
    facts["Training period"] = ", ".join(dict.fromkeys(str(model.training_period) for model in models))
    if folds := [str(len(each.networks.folds)) for each in hindcasts if each.held_out == FOLDS]:
        facts["Folds"] = ", ".join(dict.fromkeys(folds))
    return facts | {
        "Months": month_names(models[0].predictors.months),
        "Sampling": ", ".join(f"{model.name} {model.sampling}" for model in models),
    }
