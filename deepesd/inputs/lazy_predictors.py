"""A run's predictors as lazy xarray objects. The first year that is asked for fills the cache and takes statistics."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from deepesd.compute.executor import HERE, Executor, Task
from deepesd.days import month_count_of, runs_of, year_of
from deepesd.downscaling.harmonize import Harmonizer, Statistics, harmonize, plan_harmonization
from deepesd.downscaling.predictors import GcmPredictors, PredictorSeries
from deepesd.downscaling.signal import AnchoredSignal, Signal, SignalPlanner, by_day
from deepesd.errors import InputError
from deepesd.harmonize.context import context_names
from deepesd.harmonize.monthly import Adjustment, standardized_by
from deepesd.inputs.gcm import catalog_table, find_driving_runs, own_variable_coverage, signal_planner
from deepesd.inputs.models import chosen, is_trained, load_model
from deepesd.inputs.reanalysis import Reanalysis
from deepesd.model.metadata import Predictors, ReanalysisStatistics
from deepesd.read.field import labelled, lazy_stack
from deepesd.recipe.schema import Recipe, required

STAGES = ("regridded", "harmonized", "standardized")


def open_predictors(
    recipe: Recipe, member: str, experiment: str, *, stage: str = "harmonized", model: str | None = None
) -> xr.Dataset:
    """Open what the network is given for one member and experiment, lazily.

    Parameters
    ----------
    recipe : Recipe
    member : str
        A glob that matches one member.
    experiment : str
        One of `ensemble.experiments`.
    stage : {"regridded", "harmonized", "standardized"}
        How far the predictors are taken.
    model : str, optional
        A trained model whose reanalysis statistics to use. By default they are taken from the recipe's reanalysis,
        or from its first model if it has none.

    Returns
    -------
    xarray.Dataset
        One variable per channel and context day, fit for `Model.predict`. If the recipe's models have a `signal`, what
        it needs comes along as coordinates: `slow_change` for `anchored`, and `<variable>_correction` for `driver`.

    Raises
    ------
    InputError
        If the glob matches no usable member, or several.

    Examples
    --------
    >>> predictors = deepesd.open_predictors(deepesd.Recipe.load("deepesd-demo/recipe.yaml"), "SYNTH-B", "ssp585")
    """
    if stage not in STAGES:
        raise InputError(f"the stage {stage!r} is not one of {', '.join(STAGES)}")
    statistics: ReanalysisStatistics | None
    if model or not recipe.predictors.reanalysis:
        trained = load_model(recipe, next(iter(chosen(recipe, model))))
        predictors, statistics = trained.predictors, trained.runner.metadata.statistics
    else:
        reanalysis = Reanalysis.of(recipe)
        predictors = reanalysis.predictors
        statistics = None
        if stage != "regridded":
            with Executor(recipe.cluster) as executor:
                statistics = reanalysis.statistics(recipe.periods.train or predictors.reference, executor)
    table = catalog_table(required(recipe.ensemble, "ensemble", "to say which runs there are"))
    run = _one_run(recipe, table, predictors, member, experiment)
    return predictors_of(run, experiment, stage, statistics).assign_coords(
        signal_coordinates(run, table, experiment, list(chosen(recipe, model)) if recipe.models else [])
    )


def _one_run(
    recipe: Recipe, table: pd.DataFrame, predictors: Predictors, member: str, experiment: str
) -> GcmPredictors:
    runs, unusable = find_driving_runs(recipe, table, predictors, member)
    if not runs:
        raise InputError("\n".join(f"{item.member.id} is not usable: {item.reason}" for item in unusable[:10]))
    if len(runs) > 1:
        raise InputError(f"{member!r} matches {', '.join(run.coverage.member.id for run in runs)}: name one of them")
    coverage = runs[0].coverage
    if experiment not in coverage.days:
        raise InputError(f"{coverage.member.id} runs {', '.join(coverage.days)} in this recipe, and not {experiment}")
    return runs[0]


def predictors_of(
    run: GcmPredictors, experiment: str, stage: str, statistics: ReanalysisStatistics | None
) -> xr.Dataset:
    """Open a run's predictors at a stage. Nothing is read until a value is asked for.

    `statistics` may be None only for the stage regridded.
    """
    days, predictors, grid = run.coverage.days[experiment], run.predictors, run.predictors.grid
    window = plan_harmonization(run, experiment, days)
    harmonizer = Harmonizer() if stage == "regridded" else window.harmonizer
    tasks = (*window.reading, *run.tasks(harmonizer.keys))
    source = _LazyPredictors(harmonizer, tasks, statistics, is_standardized=stage == "standardized")
    names = context_names(predictors.channels, predictors.context_days)
    years = window.series.years(days)
    values = lazy_stack([(partial(source.read, year, own), (len(own), len(names), *grid.shape)) for own, year in years])
    # The dates are made once and shared, as they take longer than all the rest.
    calendar = run.coverage.calendar
    template = labelled(values[:, 0], predictors.channels[0], days, calendar, grid)
    fields = {}
    for position, name in enumerate(names):
        fields[name] = template.copy(deep=False, data=values[:, position])
        if statistics and stage == "standardized":
            moments = standardized_by(statistics.training, position % len(predictors.channels))
            fields[name].attrs = {"long_name": f"standardized {name}", "units": "1", "standardized_by": moments}
        else:
            fields[name].attrs = labelled(values[:1, position], name.partition("_")[0], days[:1], calendar, grid).attrs
    return xr.Dataset(fields, attrs={"stage": stage, "member": run.coverage.member.id, "experiment": experiment})


@dataclass(frozen=True, eq=False)
class _LazyPredictors:
    harmonizer: Harmonizer
    tasks: tuple[Task, ...]  # that fill the cache and take the statistics
    statistics: ReanalysisStatistics | None
    is_standardized: bool

    @cached_property
    def _adjustments(self) -> list[Adjustment]:
        taken = HERE.values("reading", self.tasks)
        return self.harmonizer.adjustments(taken, self.statistics) if self.statistics else []

    def read(self, year: PredictorSeries, days: np.ndarray) -> np.ndarray:
        harmonized = harmonize(year, self._adjustments)
        if self.statistics and self.is_standardized:
            return harmonized.standardized(self.statistics, days)
        return harmonized.stacked(harmonized.values(), days)


def signal_coordinates(run: GcmPredictors, table: pd.DataFrame, experiment: str, models: list[str]) -> dict[str, Any]:
    """Give what `Model.predict` needs to apply the signals of these models of the recipe."""
    recipe, days = run.recipe, run.coverage.days[experiment]
    coordinates: dict[str, Any] = {}
    years = [days[year] for year in runs_of(year_of(days))]
    if any(recipe.models[name].signal in ("anchored", "quantile-delta") for name in models):
        channels = run.predictors.channels
        slow = _LazySlowChange(run, experiment)
        values = lazy_stack([(partial(slow.read, own), (len(own), len(channels))) for own in years])
        described = {"long_name": "slow change of each channel's area mean, in the channel's units"}
        coordinates |= {"channel": list(channels), "slow_change": (("time", "channel"), values, described)}
    for name in reversed(models):  # of two models of one variable, the first wins
        if recipe.models[name].signal == "driver" and is_trained(recipe, name):
            model = load_model(recipe, name)
            metadata = model.runner.metadata
            planner = signal_planner(run, model, partial(own_variable_coverage, recipe, table, run.coverage))
            shape = len(metadata.variables), len(metadata.sites)
            correction = _LazyCorrection(planner, experiment)
            values = lazy_stack([(partial(correction.read, own), (len(own), *shape)) for own in years])
            for place, variable in enumerate(metadata.variables):
                described = {"long_name": "difference, or logarithm of the ratio", "model_hash": model.runner.hash}
                coordinates[f"{variable}_correction"] = (("time", f"{variable}_site"), values[:, place], described)
    return coordinates


@dataclass(frozen=True, eq=False)
class _LazySlowChange:
    run: GcmPredictors
    experiment: str

    @cached_property
    def _change(self) -> np.ndarray:
        """(days, channels) of the whole experiment, which is small."""
        days = self.run.coverage.days[self.experiment]
        months = np.unique(month_count_of(days))
        signal = AnchoredSignal.plan(self.run, self.experiment, days, rain_rate=0)
        return by_day(signal.change(HERE.values("reading", self.run.tasks(signal.keys)), months), months, days)

    def read(self, days: np.ndarray) -> np.ndarray:
        return self._change[np.searchsorted(self.run.coverage.days[self.experiment], days)]


@dataclass(frozen=True, eq=False)
class _LazyCorrection:
    planner: SignalPlanner
    experiment: str

    @cached_property
    def _signal(self) -> tuple[Signal, Statistics]:
        """One for the whole experiment, so that its years share the smoothing of the reference period."""
        run = self.planner.run
        signal = self.planner.signal(self.experiment, run.coverage.days[self.experiment])
        return signal, HERE.values("reading", run.tasks(signal.keys))

    def read(self, days: np.ndarray) -> np.ndarray:
        signal, statistics = self._signal
        return np.asarray(signal.by_month(statistics, self.planner.runner.metadata, days).correction(days))
