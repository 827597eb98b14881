"""`compare`: run a recipe's comparisons as tasks, and write their tables."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from deepesd.compute.executor import Executor
from deepesd.days import Period
from deepesd.errors import InputError, RecipeError, WorkError
from deepesd.fitting.fits import ModelFit, SharedData
from deepesd.inputs.models import chosen, held_out
from deepesd.inputs.reanalysis import Reanalysis, stated_predictors
from deepesd.inputs.training_set import TrainingSet
from deepesd.recipe.schema import Recipe, required
from deepesd.results import StoredResult
from deepesd.storage import digest, sweep, write_text
from deepesd.training.entry import check_size
from deepesd.workflows.compare.candidates import Candidate, candidates
from deepesd.workflows.compare.trial import Trial, chosen_scores, ranked, run_trial


@dataclass(frozen=True)
class Ranking:
    model: str
    table: pd.DataFrame  # the settings, best first, with the scores that were ranked or limited
    path: Path
    failures: list[str]


def compare(recipe: Recipe, model: str | None = None) -> list[Ranking]:
    """Write `<workdir>/compare/<model>.csv` and `<model>-runs.csv`. The test period is never read."""
    sections = required(recipe.compare, "compare", "to say what to vary, as in {pr: {grid: {networks: [1, 3]}}}")
    if model is not None and model not in sections:
        raise InputError(f"`compare` has no entry {model!r}; it has {', '.join(sections)}")
    plans = []
    for name in [model] if model else sections:  # every entry is checked before any is run
        if (section := chosen(recipe, name)[name]).path:
            raise RecipeError(f"compare.{name}: the model has a `path`, so there is nothing to train")
        plans.append((name, candidates(recipe, name), chosen_scores(name, sections[name], section.variables)))
    sweep(recipe.workdir / "cache")
    with Executor(recipe.cluster) as executor:
        return [_rank(recipe, name, *_run(name, options, executor), scores) for name, options, scores in plans]


def _training_sets(name: str, options: list[Candidate]) -> list[tuple[TrainingSet, list[Candidate]]]:
    """One for each set of predictors on each domain, with the candidates that share it. Reads headers only."""
    sharing: dict[object, list[Candidate]] = {}
    for option in options:
        sharing.setdefault((option.recipe.predictors.variables, option.recipe.predictors.grid), []).append(option)
    training_sets: list[tuple[TrainingSet, list[Candidate]]] = []
    for group in sharing.values():
        recipe = group[0].recipe
        offsets = tuple(sorted({0, *(offset for option in group for offset in option.recipe.predictors.context_days)}))
        try:
            reanalysis = Reanalysis.of(recipe, replace(stated_predictors(recipe), context_days=offsets))
            training_set = TrainingSet.of(recipe, reanalysis, recipe.models[name].variables)
            reanalysis.file_slices(training_set.period)  # refuses a domain that the files do not cover
        except InputError as error:
            raise type(error)(f"compare.{name}, with {group[0].label}: {error}") from error
        if training_sets and not np.array_equal(training_set.days, training_sets[0][0].days):
            raise InputError(
                f"compare.{name}: the reanalysis gives {Period.spanning(training_set.days)} with {group[0].label}, but "
                f"{Period.spanning(training_sets[0][0].days)} with {options[0].label}, so their scores would not be "
                "comparable. Set periods.train to days that all the predictors have"
            )
        training_sets.append((training_set, group))
    return training_sets


@contextmanager
def _trials(
    name: str, training_set: TrainingSet, sites: np.ndarray, options: list[Candidate], executor: Executor
) -> Iterator[dict[tuple[str, int, int], Trial]]:
    """By settings, seed and fold. Their data are on disk until the block ends."""
    recipe, reanalysis = training_set.recipe, training_set.reanalysis
    section, model = recipe.compare[name], recipe.models[name]
    folds, statistics = held_out(training_set.days, section.folds), reanalysis.statistics(training_set.period, executor)
    # The fingerprint holds the channels and the grid, so no candidate can take another's result.
    source = digest(training_set.fingerprint(), training_set.reading(), model.sampling)
    with training_set.arrays(statistics, sites) as data:
        shared = SharedData.of(data, training_set.metadata(model, statistics, sites), reanalysis.calendar)
        trials = {}
        for option, seed, (fold, held) in product(options, section.seeds or [recipe.seed], enumerate(folds, 1)):
            context_days = option.recipe.predictors.context_days
            key = digest(source, option.network.model_dump(exclude_none=True), context_days, seed, held)
            stored = StoredResult(recipe.workdir, "compare", key, key)
            fit = ModelFit(
                title=f"{option.label}, seed {seed}, fold {fold}",
                shared=shared,
                network=option.network,
                context_days=context_days,
                seed=seed,
                held=held,
                key=key,
                folder=stored.path(""),
                cache=recipe.workdir / "cache",
            )
            trials[option.label, seed, fold] = Trial(fit, model.sampling, stored)
        yield trials


def _run(name: str, options: list[Candidate], executor: Executor) -> tuple[pd.DataFrame, list[str]]:
    """Run the trials, and return a row for each setting, seed and fold, and the failures."""
    training_sets = _training_sets(name, options)
    sites = training_sets[0][0].sites()
    for training_set, group in training_sets:
        predictors = training_set.reanalysis.predictors
        for option in group:
            shape = replace(predictors, context_days=option.recipe.predictors.context_days).input_shape
            check_size(option.network, shape, len(sites))
    with ExitStack() as stack:
        planned: dict[tuple[str, int, int], Trial] = {}
        for training_set, group in training_sets:
            planned |= stack.enter_context(_trials(name, training_set, sites, group, executor))
        trials = list(planned.values())
        # Two boxes that hold the same cells give trials with one key, which run only once.
        tasks = [trial.fit.task("trial", run_trial, trial) for trial in trials if not trial.stored.get()]
        outcomes = executor.run(f"comparing {len(tasks)} runs of {name}", tasks)
        errors = {cast(Trial, task.argument).fit.key: error for task, _, error in outcomes if error}
    rows = [{"settings": label, "seed": seed, "fold": fold} for label, seed, fold in planned]
    failures = [f"{trial.fit.title}: {errors[trial.fit.key]}" for trial in trials if trial.fit.key in errors]
    if len(failures) == len(trials):
        raise WorkError(f"every run of {name} failed; the first was {failures[0]}")
    for row, trial in zip(rows, trials, strict=True):
        if result := trial.stored.get():
            row |= result.value
    return pd.DataFrame(rows), failures


def _rank(recipe: Recipe, name: str, runs: pd.DataFrame, failures: list[str], scores: tuple[str, ...]) -> Ranking:
    limits, folder = recipe.compare[name].limits, recipe.workdir / "compare"
    # A failed run leaves its settings without scores: a mean over the other folds would not be comparable.
    means = runs.drop(columns=["seed", "fold"]).set_index("settings").groupby(level=0, sort=False)
    table = ranked(means.agg(lambda values: values.mean(skipna=False)).reset_index(), scores, limits)
    shown = [f"{v} {score}" for v in recipe.models[name].variables for score in dict.fromkeys([*scores, *limits])]
    first = ["rank", "settings", "rank_sum", *shown, "cpu_seconds", "outside_limits"]
    write_text(folder / f"{name}-runs.csv", runs.to_csv(index=False, float_format="%.6g"))
    whole = table[[*first, *table.columns.drop(first)]]
    write_text(folder / f"{name}.csv", whole.to_csv(index=False, float_format="%.6g"))
    return Ranking(name, table[first if limits else first[:-1]], folder / f"{name}.csv", failures)
