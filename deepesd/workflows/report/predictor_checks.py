"""The perfect-prognosis check of each driver, as a task."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pandas as pd
import xarray as xr

from deepesd.compute.executor import Executor
from deepesd.days import Period
from deepesd.downscaling.predictors import GcmPredictors, PredictorSeries
from deepesd.downscaling.signal import anchored_channels
from deepesd.errors import InputError
from deepesd.evaluate.predictors import PredictorCheck, compare_distributions, share_outside
from deepesd.evaluate.series import loaded_if_small
from deepesd.evaluate.summary import future_periods
from deepesd.harmonize.context import context_names
from deepesd.inputs.gcm import find_driving_runs
from deepesd.inputs.lazy_predictors import predictors_of
from deepesd.inputs.models import TrainedModel
from deepesd.inputs.reanalysis import Reanalysis
from deepesd.model.metadata import ReanalysisStatistics
from deepesd.read.field import labelled, lazy_stack
from deepesd.recipe.schema import Recipe
from deepesd.storage import digest
from deepesd.workflows.report.runs import driver_name


@dataclass(frozen=True, kw_only=True)
class PredictorCheckTask:
    name: str
    driver: GcmPredictors
    statistics: ReanalysisStatistics
    reanalysis: PredictorSeries | None  # over the reference period
    reanalysis_fingerprint: str | None  # of its files; the names in the cache change when they are moved
    anchored: tuple[str, ...]

    def __str__(self) -> str:
        return f"the predictors of {self.name}"

    @property
    def fingerprint(self) -> str:
        driver = self.driver
        periods = [driver.reference, *(block for blocks in driver.blocks.values() for block in blocks)]
        settings = (
            driver.predictors.key,
            driver.recipe.harmonization.model_dump(),
            self.statistics.lowest,
            self.statistics.highest,
            self.anchored,
        )
        return digest(self.name, [each.fingerprint for each in periods], self.reanalysis_fingerprint, settings)


def predictor_checks(
    recipe: Recipe,
    table: pd.DataFrame,
    models: list[TrainedModel],
    published: set[str],
    notes: list[str],
    executor: Executor,
) -> Iterator[PredictorCheckTask]:
    """Plan one for each published driver and each set of predictors. What cannot be checked gets a line in `notes`."""
    sets: Mapping[str, TrainedModel] = {model.predictors.key: model for model in reversed(models)}
    for model in reversed(list(sets.values())):
        try:
            drivers = find_driving_runs(recipe, table, model.predictors, executor=executor)[0]
        except InputError as error:
            notes.append(f"the predictors of {model.name} ({error})")
            continue
        named = {driver_name(each.coverage.member.id): each for each in drivers}
        notes += [
            f"the predictors of {name} (not among the usable members now)" for name in sorted(published - set(named))
        ]
        try:
            reanalysis, reference = Reanalysis.of(recipe, model.predictors), model.predictors.reference
            series, fingerprint = reanalysis.without_context(reference, executor), reanalysis.fingerprint(reference)
        except InputError as error:
            series, fingerprint = None, None
            notes.append(f"the test of the predictors against the reanalysis ({error})")
        sharing = [other for other in models if other.predictors.key == model.predictors.key]
        is_anchored = all(other.section.signal_kind.anchors_inputs for other in sharing)
        for name in sorted(published & set(named)):
            yield PredictorCheckTask(
                name=f"{name} for {model.name}" if len(sets) > 1 else name,
                driver=named[name],
                statistics=model.runner.metadata.statistics,
                reanalysis=series,
                reanalysis_fingerprint=fingerprint,
                anchored=anchored_channels(model.predictors.channels) if is_anchored else (),
            )


def check_predictors(task: PredictorCheckTask) -> PredictorCheck:
    request, tests, outside = task.driver.coverage.request, None, {}
    for experiment, days in task.driver.coverage.days.items():
        if experiment != request.baseline:
            inputs = _channels(task, experiment, "harmonized")
            periods = future_periods(request.experiments[experiment])
            outside[experiment] = share_outside(inputs, task.statistics.lowest, task.statistics.highest, periods)
        elif task.reanalysis and (shared := task.driver.predictors.reference.contains(days)).any():
            stages = (_channels(task, experiment, stage).isel(time=shared) for stage in ("regridded", "harmonized"))
            reanalysis = _reanalysis(task.reanalysis, Period.spanning(days[shared]), task.driver)
            tests = compare_distributions(*map(loaded_if_small, (reanalysis, *stages)))
    return PredictorCheck(task.name, tests, outside, task.anchored)


def _channels(task: PredictorCheckTask, experiment: str, stage: str) -> xr.Dataset:
    """Each channel once: its neighbouring days hold the same values."""
    predictors = task.driver.predictors
    names = context_names(predictors.channels, [min(predictors.context_days, key=abs)])
    inputs = predictors_of(task.driver, experiment, stage, task.statistics)
    return inputs[names].rename(dict(zip(names, predictors.channels, strict=True)))


def _reanalysis(series: PredictorSeries, period: Period, driver: GcmPredictors) -> xr.Dataset:
    days, grid = series.days[period.contains(series.days)], driver.regridding.grid
    values = lazy_stack(
        [(year.values, (len(own), len(year.channels), *grid.shape)) for own, year in series.years(days)]
    )
    return xr.Dataset(
        {name: labelled(values[:, n], name, days, series.calendar, grid) for n, name in enumerate(series.channels)}
    )
