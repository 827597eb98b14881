"""Where the slow change of the output comes from: the network, the warming aloft (`anchored`), or the `driver`.

A network learns from weather, in which the surface follows the air aloft only in part. Under slow warming it follows
fully, so the network finds too little of it. docs/signal.md has the method.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from deepesd.compute.executor import Task
from deepesd.days import distinct, month_count_of, month_of, runs_of, year_and_month
from deepesd.downscaling.harmonize import (
    Harmonizer,
    RunningMean,
    Statistic,
    Statistics,
    harmonize,
    monthly_area_means,
    monthly_maps,
    plan_harmonization,
)
from deepesd.downscaling.predict import Networks, predict
from deepesd.downscaling.predictors import GcmPredictors, PredictorSeries, SourceDays
from deepesd.errors import InputError
from deepesd.harmonize.smoothing import MonthlyMeans
from deepesd.model.draws import Sampling
from deepesd.model.metadata import ModelMetadata
from deepesd.model.runner import Runner
from deepesd.model.sampling import expected_values
from deepesd.regrid.coarse import CoarseCells
from deepesd.storage import digest
from deepesd.variables import ZERO_CELSIUS, lookup

if TYPE_CHECKING:
    from deepesd.catalog.coverage import Coverage

SIGNALS = ("network", "anchored", "driver")
SMOOTHING_YEARS = 31

_TEMPERATURES = ("tas", "tasmin", "tasmax", "ta")  # in order of preference at one height
_SHIFTED = (*_TEMPERATURES, "tdps", "zg")  # predictors that lose their own slow change
_MOISTURE = ("hus", "huss", "prw")  # those that are taken back to what the colder air could hold
_SURFACE = 1013  # hPa
_LARGEST_FACTOR = 3.0
_NEARLY_NOTHING = 0.1  # in model units; it is added to both sides of a ratio, so that a dry month gives none


@dataclass(frozen=True, kw_only=True)
class MonthlySignal:
    """What is done to a network's inputs and outputs in each month. By default, nothing."""

    months: np.ndarray  # sorted month counts
    input_change: np.ndarray | None = None  # (months, channels), in CMIP units
    output_correction: np.ndarray | None = None  # (months, variables or 1, sites or 1)

    @classmethod
    def anchored(
        cls, metadata: ModelMetadata, months: np.ndarray, change: np.ndarray, rain_rate: float
    ) -> "MonthlySignal":
        """Take each channel's slow change (months, channels) out of the inputs, and give the warming back."""
        correction = None
        if metadata.quantity.follows_warming:
            warming = change[:, nearest_temperature(metadata.predictors.channels), None, None].astype(np.float32)
            correction = warming * np.float32(rain_rate / 100) if metadata.quantity.change == "ratio" else warming
        return cls(months=months, input_change=change, output_correction=correction)

    def inputs(self, metadata: ModelMetadata, inputs: np.ndarray, days: np.ndarray) -> np.ndarray:
        if self.input_change is None:
            return inputs
        return anchored_inputs(metadata, inputs, days, by_day(self.input_change, self.months, days))

    def correction(self, days: np.ndarray) -> np.ndarray | None:
        """Give each day's difference in model units, or the logarithm of its ratio."""
        return None if self.output_correction is None else by_day(self.output_correction, self.months, days)


def by_day(monthly: np.ndarray, months: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Repeat the values of these sorted months for each of the days."""
    return monthly[np.searchsorted(months, month_count_of(days))]


@dataclass(frozen=True)
class SlowChange:
    """A smoothed statistic of a run, in some years and over the reference period."""

    now: RunningMean
    reference: RunningMean
    reference_months: np.ndarray
    _baseline: dict[int, np.ndarray] = field(default_factory=dict, init=False)  # by calendar month, once it is known

    @classmethod
    def plan(
        cls, run: GcmPredictors, plan_means: Callable[[SourceDays], str], experiment: str, days: np.ndarray
    ) -> "SlowChange":
        """Schedule the monthly means that the slow change on these days needs."""
        reference = run.reference
        return cls(
            now=RunningMean.plan(run, plan_means, experiment, days, SMOOTHING_YEARS),
            reference=RunningMean.plan(run, plan_means, reference.experiment, reference.days, SMOOTHING_YEARS),
            reference_months=distinct(month_count_of(reference.days)),
        )

    @property
    def keys(self) -> tuple[str, ...]:
        return *self.now.keys, *self.reference.keys

    def smoothed_and_baseline(self, statistics: Statistics, months: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the smoothed values in these months, and the reference period's in the same calendar months.

        The baseline is smoothed too, so that the change averages to nothing over the reference period.
        """
        if not self._baseline:
            past = self.reference.at(statistics, self.reference_months)
            of_past = year_and_month(self.reference_months)[1]
            self._baseline.update({month: past[of_past == month].mean(axis=0) for month in np.unique(of_past)})
        baseline = np.stack([self._baseline[month] for month in year_and_month(months)[1]])
        return self.now.at(statistics, months), baseline


@dataclass(frozen=True, eq=False)
class Signal:
    """`signal: network`: the network's own change, as in the published DeepESD. The other signals build on it."""

    @property
    def keys(self) -> tuple[str, ...]:
        """Those of the statistics that it needs."""
        return ()

    def by_month(self, statistics: Statistics, metadata: ModelMetadata, days: np.ndarray) -> MonthlySignal:
        """Work out what it does to a model in the months of these days."""
        return MonthlySignal(months=distinct(month_count_of(days)))


@dataclass(frozen=True, eq=False)
class AnchoredSignal(Signal):
    """The network is given the reference climate, and the warming aloft is added to what it predicts."""

    predictors: SlowChange  # of each channel's area mean
    rain_rate: float  # per cent for each kelvin

    @classmethod
    def plan(cls, run: GcmPredictors, experiment: str, days: np.ndarray, rain_rate: float) -> "AnchoredSignal":
        return cls(SlowChange.plan(run, partial(run.plan_statistic, monthly_area_means), experiment, days), rain_rate)

    @property
    def keys(self) -> tuple[str, ...]:
        return self.predictors.keys

    def change(self, statistics: Statistics, months: np.ndarray) -> np.ndarray:
        """Give each channel's slow change, as (months, channels) in CMIP units."""
        smoothed, baseline = self.predictors.smoothed_and_baseline(statistics, months)
        return (smoothed - baseline).astype(np.float32)

    def by_month(self, statistics: Statistics, metadata: ModelMetadata, days: np.ndarray) -> MonthlySignal:
        months = distinct(month_count_of(days))
        return MonthlySignal.anchored(metadata, months, self.change(statistics, months), self.rain_rate)


@dataclass(frozen=True, eq=False)
class DriverSignal(Signal):
    """The output is corrected so that, on the GCM's cells, it changes as the GCM's own variable does."""

    network: SlowChange  # of the model's variables, on `cells`
    gcm: tuple[SlowChange, ...]  # of the GCM's, one for each
    cells: CoarseCells

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(key for change in (self.network, *self.gcm) for key in change.keys)

    def by_month(self, statistics: Statistics, metadata: ModelMetadata, days: np.ndarray) -> MonthlySignal:
        months = distinct(month_count_of(days))
        quantity = metadata.quantity
        ours = self.network.smoothed_and_baseline(statistics, months)
        by_variable = [change.smoothed_and_baseline(statistics, months) for change in self.gcm]
        theirs = [quantity.to_model_units(np.concatenate(parts, axis=1)) for parts in zip(*by_variable, strict=True)]
        if quantity.change == "difference":
            correction = self.cells.at_sites((theirs[0] - theirs[1]) - (ours[0] - ours[1]))
        else:
            limit = np.log(_LARGEST_FACTOR)
            lacking = np.clip(_log_ratio(*theirs) - _log_ratio(*ours), -limit, limit)
            correction = np.clip(self.cells.at_sites(lacking), -limit, limit)
        return MonthlySignal(months=months, output_correction=correction.astype(np.float32))


def _log_ratio(smoothed: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    return np.log((np.maximum(smoothed, 0) + _NEARLY_NOTHING) / (np.maximum(baseline, 0) + _NEARLY_NOTHING))


@dataclass(frozen=True, eq=False, kw_only=True)
class SignalPlanner:
    """Plans the tasks that correct one model's change signal for one GCM run."""

    run: GcmPredictors
    runner: Runner
    name: str  # one of `SIGNALS`
    rain_rate: float
    sampling: str
    gcm_variables: Sequence["Coverage"]  # for `driver`, the GCM's own variable for each of the model's

    def signal(self, experiment: str, days: np.ndarray) -> Signal:
        """Schedule the statistics that the signal needs on these days."""
        match self.name:
            case "network":
                return Signal()
            case "anchored":
                return AnchoredSignal.plan(self.run, experiment, days, self.rain_rate)
            case "driver":
                return self._driver_signal(experiment, days)
        raise InputError(f"the signal {self.name!r} is unknown")

    def _driver_signal(self, experiment: str, days: np.ndarray) -> DriverSignal:
        changes = []
        for variable in self.variables_on_cells:
            changes.append(SlowChange.plan(variable, partial(variable.plan_statistic, monthly_maps), experiment, days))
        network = SlowChange.plan(self.run, self._plan_network_means, experiment, days)
        return DriverSignal(network, tuple(changes), self._cells)

    @cached_property
    def _cells(self) -> CoarseCells:
        """The GCM's cells that hold the sites."""
        return CoarseCells.of(self.gcm_variables[0].reference_grid, *self.runner.metadata.site_lat_lon())

    @cached_property
    def variables_on_cells(self) -> list[GcmPredictors]:
        """The GCM's own variables pass through the cache too, and their statistics join those of the run."""
        if not self.gcm_variables:
            return []
        on_cells = replace(self.run.predictors, context_days=(0,), regrid="nearest", grid=self._cells.centres)
        return [
            replace(self.run, predictors=replace(on_cells, channels=coverage.request.channels), coverage=coverage)
            for coverage in self.gcm_variables
        ]

    def _plan_network_means(self, source: SourceDays) -> str:
        run = self.run
        key = f"network_means-{digest(run.key, self.runner.hash, self.sampling, source.experiment, source.fingerprint)}"
        if key not in run.statistics:
            window = plan_harmonization(run, source.experiment, source.days)
            means = _NetworkMeans(
                runner=self.runner,
                sampling=self.sampling,
                series=window.series,
                harmonizer=window.harmonizer,
                days=source.days,
                cells=self._cells,
                device=run.recipe.cluster.device,
            )
            inputs = run.tasks(window.harmonizer.keys)
            run.statistics[key] = Task(
                key=key, function=_network_means, argument=means, inputs=inputs, after=window.reading
            )
            run.statistic_sources[key] = (window.source, *run.sources(window.harmonizer.keys))
        return key


@dataclass(frozen=True, kw_only=True)
class _NetworkMeans:
    runner: Runner
    sampling: str
    series: PredictorSeries
    harmonizer: Harmonizer
    days: np.ndarray
    cells: CoarseCells
    device: str


def _network_means(task: _NetworkMeans, statistics: Statistics) -> Statistic[MonthlyMeans]:
    """Take the monthly means of what a model gives before it is corrected, on the GCM's cells."""
    metadata = task.runner.metadata
    sampling = Sampling(task.sampling, calendar=task.series.calendar)
    adjustments = task.harmonizer.adjustments(statistics, metadata.statistics)
    parts = []
    for days, year in task.series.years(task.days):
        for batch in predict(Networks(task.runner), harmonize(year, adjustments), days, device=task.device):
            expected = expected_values(metadata, batch.parameters, batch.days, sampling)
            parts.append(MonthlyMeans.of(task.cells.means(expected), batch.days))
    checksum = digest(task.series.checksum(), [statistics[key].checksum for key in task.harmonizer.keys])
    return Statistic(MonthlyMeans.joined(parts), checksum)


def anchored_inputs(metadata: ModelMetadata, inputs: np.ndarray, days: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Take standardized inputs back to the reference climate.

    `change` is (days, channels): each channel's slow change in CMIP units, the same on all days of a month.
    """
    channels, statistics = metadata.predictors.channels, metadata.statistics
    mean, sd = statistics.training.mean, np.where(statistics.training.sd > 0, statistics.training.sd, np.inf)
    by_channel = inputs.reshape(len(days), -1, len(channels), *inputs.shape[2:])  # (days, context days, channels, ...)
    anchored = np.empty_like(by_channel)
    for month in runs_of(month_count_of(days)):
        slow, usual = change[month.start].astype(float), statistics.reference.mean[month_of(days[month.start]) - 1]
        factor, shift = np.ones_like(mean), np.zeros_like(mean)  # x becomes x * factor - shift
        for place, variable in enumerate(map(lookup, channels)):
            if variable.base in _SHIFTED:
                shift[place] = slow[place]
            elif variable.base in _MOISTURE:
                air = nearest_temperature(channels, variable.level)
                factor[place] = saturation_pressure(usual[air]) / saturation_pressure(usual[air] + slow[air])
        np.multiply(by_channel[month], factor.astype(np.float32), out=anchored[month])
        anchored[month] += ((mean * (factor - 1) - shift) / sd).astype(np.float32)
    return anchored.reshape(inputs.shape)


def nearest_temperature(channels: Sequence[str], level: int | None = None) -> int:
    """Find the place of the temperature channel that is closest to a pressure level, or to the ground."""
    variables = {place: lookup(name) for place, name in enumerate(channels) if lookup(name).base in _TEMPERATURES}
    if not variables:
        raise InputError(
            f"`signal: anchored` takes the warming from a temperature predictor, and {', '.join(channels)} hold none. "
            "Train with one, such as ta850, or use `signal: driver`"
        )

    def distance(place: int) -> tuple[int, int]:
        variable = variables[place]
        return abs((variable.level or _SURFACE) - (level or _SURFACE)), _TEMPERATURES.index(variable.base)

    return min(variables, key=distance)


def saturation_pressure(kelvin: np.ndarray) -> np.ndarray:
    """The Magnus formula over water, in hPa."""
    celsius = kelvin - ZERO_CELSIUS
    return 6.112 * np.exp(17.62 * celsius / (243.12 + celsius))
