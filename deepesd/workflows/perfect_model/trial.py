"""One model on one GCM, as a task: train on the reference period, and summarize each period under each signal."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from deepesd.catalog.coverage import Coverage
from deepesd.compute.executor import HERE, Task
from deepesd.days import Period
from deepesd.downscaling.harmonize import plan_harmonization
from deepesd.downscaling.predict import Networks, predict
from deepesd.downscaling.predictors import GcmPredictors
from deepesd.downscaling.signal import Signal, SignalPlanner
from deepesd.evaluate.perfect_model import PAST, TRUTH, seasonal_indices
from deepesd.evaluate.summary import future_periods
from deepesd.experiments import is_scenario
from deepesd.fitting.fits import ModelFit, SharedData, assemble, holds_fit
from deepesd.inputs.observations import Observations
from deepesd.inputs.reanalysis import Reanalysis
from deepesd.inputs.training_set import TrainingSet
from deepesd.model.draws import Sampling
from deepesd.model.runner import Runner
from deepesd.publish.saving import save
from deepesd.read.series import by_preference, identities
from deepesd.recipe.sections import ModelSection
from deepesd.regrid.coarse import CoarseCells
from deepesd.regrid.grid import Grid
from deepesd.results import Result, StoredResult
from deepesd.storage import digest
from deepesd.training.settings import Network
from deepesd.variables import WET_DAY

_REALIZATIONS = 5  # of a model that draws, so that chance does not pass for a change of the extremes


@dataclass(frozen=True, kw_only=True)
class PerfectModelTrial:
    name: str  # of the recipe's model
    section: ModelSection
    sampling: str
    signals: tuple[str, ...]
    run: GcmPredictors  # not harmonized: the model learns from this very GCM
    truth: Mapping[str, Coverage]  # its own variables, which stand in for the observations
    gcm_grid: Grid
    cells: CoarseCells

    def __str__(self) -> str:
        return f"{self.name} on {self.run.coverage.member.id}"

    @property
    def realizations(self) -> int:
        return 1 if self.sampling == "deterministic" else _REALIZATIONS

    @cached_property
    def periods(self) -> dict[str, tuple[str, np.ndarray]]:
        """The experiment and the days of the past, and of each future period."""
        coverage = self.run.coverage
        periods = {PAST: (self.run.reference.experiment, self.run.reference.days)}
        for experiment in filter(is_scenario, coverage.days):
            days = coverage.days[experiment]
            for period in future_periods(coverage.request.experiments[experiment]):
                periods[f"{experiment} {period}"] = experiment, days[period.contains(days)]
        for label, (experiment, days) in periods.items():
            for coverage in self.truth.values():
                days = coverage.complete(experiment, days)
            periods[label] = experiment, days
        return {label: (experiment, days) for label, (experiment, days) in periods.items() if len(days)}

    @cached_property
    def stored(self) -> StoredResult:
        """Where its result is kept, so that a test which was stopped goes on from here."""
        of_truth = [each.file_slices(*period) for each in self.truth.values() for period in self.periods.values()]
        key = digest(
            self.run.recipe.seed,
            self.section.model_dump(include={*Network.model_fields, "rain_rate"}),
            [self.sampling, self.signals, list(self.periods)],
            [self.run.key, self.run.regridding.key, self.cells.centres.key],
            [identities(file_slices) for file_slices in (self.run.file_slices, *of_truth)],
        )
        return StoredResult(self.run.recipe.workdir, "perfect-model", key, key)

    @property
    def task(self) -> Task:
        windows = [plan_harmonization(self.run, experiment, days) for experiment, days in self.periods.values()]
        return Task(
            key=self.stored.key,
            function=run_trial,
            argument=self,
            after=tuple(task for window in windows for task in window.reading),
            gpu=self.section.training.device == "cuda",
        )


def run_trial(trial: PerfectModelTrial) -> None:
    """Store, for each variable, its indices by period, source, season and cell."""

    def compute() -> Result:
        runner = _trained(trial)
        periods = [_summary(trial, runner, *period) for period in trial.periods.values()]
        save(xr.concat(periods, "period").assign_coords(period=list(trial.periods)), trial.stored.path(".nc"))
        shutil.rmtree(runner.folder, ignore_errors=True)
        return Result([trial.stored.path(".nc")])

    trial.stored.get_or_compute(compute)


def _trained(trial: PerfectModelTrial) -> Runner:
    folder = trial.stored.path("")
    if not holds_fit(folder, trial.stored.key):
        training_set = _training_set(trial)
        statistics = training_set.reanalysis.statistics(training_set.period)
        sites = np.arange(trial.cells.centres.size)
        metadata = training_set.metadata(trial.section, statistics, sites)
        with training_set.arrays(statistics, sites) as data:
            fit = ModelFit(
                title=str(trial),
                shared=SharedData.of(data, metadata, trial.run.coverage.calendar),
                network=trial.section,
                context_days=metadata.predictors.context_days,
                seed=trial.run.recipe.seed,
                key=trial.stored.key,
                folder=folder,
                cache=trial.run.recipe.workdir / "cache",
            )
            assemble(fit)
    return Runner.load(folder)


def _training_set(trial: PerfectModelTrial) -> TrainingSet:
    """The GCM's past: its predictors stand in for the reanalysis, and its own variables for the observations."""
    run, (experiment, days) = trial.run, trial.periods[PAST]
    headers = by_preference({file_slice.header for file_slice in run.reference.file_slices})
    predictors = Reanalysis(run.recipe, headers, run.predictors, run.regridding)
    fields = [coverage.field(experiment, days, trial.cells.centres, "nearest") for coverage in trial.truth.values()]
    return TrainingSet(run.recipe, predictors, Observations(fields), Period.spanning(days), days)


def _summary(trial: PerfectModelTrial, runner: Runner, experiment: str, days: np.ndarray) -> xr.Dataset:
    calendar = trial.run.coverage.calendar
    values = {TRUTH: _truth(trial, runner, experiment, days)[None]}
    for name in trial.signals:
        planner = SignalPlanner(
            run=trial.run,
            runner=runner,
            name=name,
            rain_rate=trial.section.rain_rate,
            sampling=trial.sampling,
            realizations=trial.realizations,
            gcm_variables=list(trial.truth.values()),
        )
        signal = planner.signal(experiment, days)
        values[name] = _predicted(trial, runner, signal, experiment, days)
    summary = {}
    for place, variable in enumerate(runner.metadata.variables):
        by_source = [seasonal_indices(each[:, :, place], variable, days, calendar) for each in values.values()]
        summary[variable] = xr.concat(by_source, "source").assign_coords(source=list(values))
    return xr.Dataset(summary)


def _truth(trial: PerfectModelTrial, runner: Runner, experiment: str, days: np.ndarray) -> np.ndarray:
    """(days, variables, cells) in model units."""
    fields = [
        coverage.field(experiment, days, trial.cells.centres, "nearest").load() for coverage in trial.truth.values()
    ]
    values = runner.metadata.quantity.to_model_units(np.stack(fields, axis=1))
    if runner.metadata.distribution.has_dry_days:  # it gives no drizzle, of which a GCM has much
        return np.where(values >= WET_DAY, values, 0)
    return values


def _predicted(
    trial: PerfectModelTrial, runner: Runner, signal: Signal, experiment: str, days: np.ndarray
) -> np.ndarray:
    """Predict (realizations, days, variables, cells) in model units."""
    run = trial.run
    window = plan_harmonization(run, experiment, days)
    statistics = HERE.values("reading", [*window.reading, *run.tasks(signal.keys)])
    member = run.coverage.member.id
    first = Sampling(trial.sampling, run.recipe.seed, member, experiment, calendar=run.coverage.calendar)
    samplings = [replace(first, realization=number) for number in range(1, trial.realizations + 1)]
    parts = []
    for batch in predict(Networks(runner), window.series, days, signal.by_month(statistics, runner.metadata, days)):
        parts.append(np.stack([batch.sample(sampling) for sampling in samplings]))
    return runner.metadata.quantity.to_model_units(np.concatenate(parts, axis=1))
