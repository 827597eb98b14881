"""The `evaluation` experiment: each day of the training period, from the reanalysis by the fold that never saw it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from deepesd.catalog.members import Member
from deepesd.days import Period, describe_days, parse_periods
from deepesd.errors import InputError, RecipeError
from deepesd.experiments import era_of_scenario
from deepesd.inputs.folds import fold_runners
from deepesd.inputs.reanalysis import Reanalysis
from deepesd.inputs.signals import NetworkSignal
from deepesd.model.runner import Runner, SavedModel
from deepesd.publish.attributes import DrivingModel
from deepesd.publish.names import file_spans
from deepesd.publish.tables import Tables
from deepesd.recipe.schema import Recipe, required
from deepesd.recipe.sections import Publish
from deepesd.storage import digest
from deepesd.workflows.produce.datasets import DrivenRun, OutputDataset, PlannedModel, model_datasets
from deepesd.workflows.produce.task import Output
from deepesd.workflows.produce.work import PlannedFile, refuse_collisions

EXPERIMENT = "evaluation"
_VARIANTS = {"CMIP5": "r1i1p1", "CMIP6": "r1i1p1f1"}
_OUT_OF_FOLD = "In this run, each day is predicted from the reanalysis by a model that was trained without its fold."


@dataclass(frozen=True, eq=False, kw_only=True)
class EvaluationJob:
    """The files of one model and five-year span."""

    reanalysis: Reanalysis
    training: Period
    days: np.ndarray
    folds: tuple[tuple[SavedModel, np.ndarray], ...]
    tables: Tables
    outputs: list[Output]


def evaluation_member(recipe: Recipe) -> Member | None:
    """The reanalysis as a member, if the recipe publishes an evaluation run."""
    if not recipe.publish or not recipe.publish.evaluation:
        return None
    return Member(recipe.publish.evaluation.source_id, _VARIANTS[_era(recipe, recipe.publish)])


def is_evaluation_alone(recipe: Recipe, glob: str | None) -> bool:
    """Whether no GCM is asked for: the recipe has no ensemble, or `--member` names the reanalysis."""
    member = evaluation_member(recipe)
    return member is not None and (not recipe.ensemble or (glob or "").lower() in _names(member))


def _names(member: Member) -> tuple[str, str]:
    return member.source_id.lower(), member.id.lower()


def _era(recipe: Recipe, publish: Publish) -> str:
    """CMIP5 for a recipe of that era alone. The recipe decides, so that no choice of members can."""
    eras = {era_of_scenario(name) for name in recipe.ensemble.experiments} - {None} if recipe.ensemble else set()
    with_domain = set(publish.domain_id) if isinstance(publish.domain_id, dict) else set()
    return "CMIP5" if {"CMIP5"} in (eras, with_domain) else "CMIP6"


def plan_evaluation(
    recipe: Recipe, models: Sequence[PlannedModel], version: str, glob: str | None = None
) -> tuple[list[PlannedFile], list[EvaluationJob]]:
    """Its files, and the jobs of the models that are trained. Reads headers only."""
    member = evaluation_member(recipe)
    if not member or not member.matches(glob or "*"):
        return [], []
    files: list[PlannedFile] = []
    jobs: list[EvaluationJob] = []
    for model in models:
        required(recipe.predictors.reanalysis, "predictors.reanalysis", "for publish.evaluation")
        reanalysis = Reanalysis.of(recipe, model.predictors)
        training, listed = _training_and_folds(recipe, model)
        days = _pooled_days(reanalysis, training, listed)
        datasets = _datasets(recipe, member, model, reanalysis.calendar, days)
        for span in file_spans(days):
            files += [PlannedFile(each.path(version, days[span]), each, len(days[span])) for each in datasets]
        if model.runner:
            folds = _folds(model.runner, listed, days)
            jobs += _jobs(reanalysis, training, folds, datasets, version)
    refuse_collisions(files)
    return files, jobs


def _training_and_folds(recipe: Recipe, model: PlannedModel) -> tuple[Period, list[Period] | None]:
    """The model's own, once it is trained. The folds are None where they are only counted."""
    if model.runner:
        provenance = model.runner.metadata.provenance
        training, folds = parse_periods(provenance["period"]), provenance.get("settings", {}).get("folds")
    else:
        training, folds = required(recipe.periods.train, "periods.train", "to train on"), recipe.periods.folds
    if not folds:
        raise RecipeError(
            f"publish.evaluation pools the folds of each model, and {model.name} has none: "
            "set periods.folds, such as 2, and train"
        )
    return training, None if isinstance(folds, int) else [Period.parse(str(fold)) for fold in folds]


def _pooled_days(reanalysis: Reanalysis, training: Period, listed: list[Period] | None) -> np.ndarray:
    days = reanalysis.days(training)
    if listed:
        days = days[np.any([fold.contains(days) for fold in listed], axis=0)]
    if not len(days):
        raise RecipeError(f"periods.folds hold no day of the training period {training}")
    if len(gap := np.setdiff1d(Period.spanning(days).days(reanalysis.calendar, reanalysis.predictors.months), days)):
        raise RecipeError(
            f"publish.evaluation needs one unbroken series, and no fold holds {describe_days(gap, reanalysis.calendar)}"
            ": let periods.folds join up, within one periods.train"
        )
    return days


def _datasets(
    recipe: Recipe, member: Member, model: PlannedModel, calendar: str, days: np.ndarray
) -> list[OutputDataset]:
    publish = required(recipe.publish, "publish", "to name the files")
    driver = DrivingModel(
        era=_era(recipe, publish),
        source_id=member.source_id,
        variant=member.member_id,
        institution_id=required(publish.evaluation, "publish.evaluation", "to name the reanalysis").institution_id,
        description="",
        regional="",
        experiment=EXPERIMENT,
    )
    run = DrivenRun(member=member.id, driver=driver, calendar=calendar, days=days)
    # A signal corrects a GCM's slow change. Here the model is given the predictors that it learnt from.
    plain = replace(model, section=model.section.model_copy(update={"signal": "network"}))
    return list(model_datasets(recipe, publish, run, plain, lambda _: _OUT_OF_FOLD))


def _folds(runner: Runner, listed: list[Period] | None, days: np.ndarray) -> list[tuple[SavedModel, np.ndarray]]:
    """Each with its days. Days between counted folds had no observations, so no fold saw them."""
    try:
        runners = fold_runners(runner)
    except InputError as error:
        raise InputError(
            f"publish.evaluation needs the folds of {runner.folder}: {error}. Run `deepesd train`"
        ) from None
    periods = listed or [Period.parse(fold.metadata.provenance["held_out"]) for fold in runners]
    parts = np.split(days, np.searchsorted(days, [period.start for period in periods[1:]]))
    return [(SavedModel(fold.folder, fold.hash), part) for fold, part in zip(runners, parts, strict=True)]


def _jobs(
    reanalysis: Reanalysis,
    training: Period,
    folds: list[tuple[SavedModel, np.ndarray]],
    datasets: list[OutputDataset],
    version: str,
) -> Iterator[EvaluationJob]:
    every_day, sources = np.concatenate([days for _, days in folds]), reanalysis.fingerprint(training)
    file_slices = reanalysis.file_slices(training)
    for days in (every_day[span] for span in file_spans(every_day)):
        own = [(fold, part) for fold, held_out in folds if len(part := np.intersect1d(held_out, days))]
        locations = {each.header.asset.location for each in file_slices if np.isin(each.days, days).any()}
        lineage = {
            "deepesd_harmonization": "none",
            "deepesd_regridding": Path(reanalysis.regridding.method).name,
            "deepesd_source_files": ", ".join(sorted(Path(location).name for location in locations)),
            "deepesd_folds": "; ".join(f"{Period.spanning(part)} by {fold.hash}" for fold, part in own),
        }
        outputs = []
        for dataset in datasets:
            choices = digest(_choices(reanalysis, dataset), [(fold.hash, part) for fold, part in own])
            fingerprint = digest(choices, sources)
            whole = required(dataset.model.runner, "models", "that are trained")
            output = Output(
                path=dataset.path(version, days),
                model=SavedModel(whole.folder, whole.hash),
                variable=dataset.variable,
                sampling=dataset.sampling,
                signal=NetworkSignal(),
                fingerprint=fingerprint,
                choices=choices,
                attributes=dataset.attributes | lineage | {"deepesd_fingerprint": fingerprint},
                facets=dataset.facets | {"version": version, "time_range": f"{days[0]:08d}-{days[-1]:08d}"},
            )
            outputs.append(output)
        yield EvaluationJob(
            reanalysis=reanalysis,
            training=training,
            days=days,
            folds=tuple(own),
            tables=datasets[0].tables,
            outputs=outputs,
        )


def _choices(reanalysis: Reanalysis, dataset: OutputDataset) -> str:
    publish, sampling = required(reanalysis.recipe.publish, "publish", "to name the files"), dataset.sampling
    institution = publish.evaluation and publish.evaluation.institution_id
    draws = sampling.mode, sampling.mode != "deterministic" and sampling.seed
    model = dataset.attributes["deepesd_model_hash"]
    return digest(model, draws, publish.stated_metadata(), institution, reanalysis.regridding.key)
