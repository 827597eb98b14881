"""Where the slow change of the output comes from: the network, the warming aloft, or the GCM's own variable.

A network learns from weather, in which the surface follows the air aloft only in part. Under slow warming it follows
fully, so the network finds too little of it. docs/signal.md has the method.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import TYPE_CHECKING, cast

import numpy as np

from deepesd.compute.executor import Task
from deepesd.days import Period, distinct, month_count_of, month_of, months_of_years, runs_of, year_and_month, year_of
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
from deepesd.downscaling.predict import Batch, Networks, predict
from deepesd.downscaling.predictors import GcmPredictors, PredictorSeries, SourceDays
from deepesd.downscaling.quantile_delta import LARGEST_FACTOR, CellMaps, QuantileSteps, binned, log_ratio, monthly_bins
from deepesd.errors import InputError
from deepesd.harmonize.smoothing import MonthlyMeans
from deepesd.model.draws import Sampling
from deepesd.model.metadata import ModelMetadata
from deepesd.model.runner import Runner
from deepesd.model.sampling import OutputCorrection, expected_values, sample
from deepesd.regrid.coarse import CoarseCells
from deepesd.storage import digest
from deepesd.targets import SIGNALS
from deepesd.variables import ZERO_CELSIUS, lookup

if TYPE_CHECKING:
    from deepesd.catalog.coverage import Coverage

SMOOTHING_YEARS = 31

_TEMPERATURES = ("tas", "tasmin", "tasmax", "ta")  # in order of preference at one height
_SHIFTED = (*_TEMPERATURES, "tdps", "zg")  # predictors that lose their own slow change
_MOISTURE = ("hus", "huss", "prw")  # those that are taken back to what the colder air could hold
_SURFACE = 1013  # hPa
_SITES_OF_A_CELL = 8  # that tell its quantiles


@dataclass(frozen=True, kw_only=True)
class MonthlySignal:
    """What is done to a network's inputs and outputs in each month. By default, nothing."""

    months: np.ndarray  # sorted month counts
    input_change: np.ndarray | None = None  # (months, channels), in CMIP units
    output_correction: np.ndarray | None = None  # (months, variables or 1, sites or 1)
    quantile_steps: QuantileSteps | None = None  # in its place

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

    def correction(self, days: np.ndarray) -> OutputCorrection:
        """Give each day's difference in model units or the logarithm of its ratio, or else the steps by quantile."""
        return (
            self.quantile_steps if self.output_correction is None else by_day(self.output_correction, self.months, days)
        )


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
            limit = np.log(LARGEST_FACTOR)
            lacking = np.clip(log_ratio(*theirs) - log_ratio(*ours), -limit, limit)
            correction = np.clip(self.cells.at_sites(lacking), -limit, limit)
        return MonthlySignal(months=months, output_correction=correction.astype(np.float32))


@dataclass(frozen=True, eq=False)
class QuantileDeltaSignal(Signal):
    """The inputs are anchored, and each quantile of the output changes as that of the GCM's own variable does."""

    anchoring: AnchoredSignal
    network: SlowChange  # of the bins of each realization, on `cells`
    gcm: tuple[SlowChange, ...]  # of the bins of the GCM's variables
    cells: CoarseCells

    @property
    def keys(self) -> tuple[str, ...]:
        return *self.anchoring.keys, *(key for change in (self.network, *self.gcm) for key in change.keys)

    def by_month(self, statistics: Statistics, metadata: ModelMetadata, days: np.ndarray) -> MonthlySignal:
        quantity = metadata.quantity
        months = months_of_years(distinct(year_of(days)))
        months = months[np.isin(months % 12, self.network.reference_months % 12)]
        ours = self.network.smoothed_and_baseline(
            statistics, months
        )  # (months, 1 + bins, realizations, variables, cells)
        by_variable = [change.smoothed_and_baseline(statistics, months) for change in self.gcm]
        theirs = [quantity.to_model_units(np.concatenate(parts, axis=2)) for parts in zip(*by_variable, strict=True)]
        maps = [CellMaps.of(quantity, [each[:, :, n] for each in ours], theirs) for n in range(ours[0].shape[2])]
        spans = [cast(_SampledBins, statistics[key]) for key in self.network.reference.keys]
        counts = np.sum([span.reference_days for span in spans], axis=0)
        site_means = reduce(add, (span.reference_sums for span in spans)) / np.maximum(counts, 1)[:, None, None]
        steps = QuantileSteps(quantity=quantity, months=months, maps=maps, site_means=site_means, cells=self.cells)
        return replace(
            self.anchoring.by_month(statistics, metadata, days), output_correction=None, quantile_steps=steps
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SignalPlanner:
    """Plans the tasks that correct one model's change signal for one GCM run."""

    run: GcmPredictors
    runner: Runner
    name: str  # one of `SIGNALS`
    rain_rate: float
    sampling: str
    realizations: int = 1
    gcm_variables: Sequence["Coverage"]  # if the signal follows the GCM, its own variable for each of the model's

    def signal(self, experiment: str, days: np.ndarray) -> Signal:
        """Schedule the statistics that the signal needs on these days."""
        match self.name:
            case "network":
                return Signal()
            case "anchored":
                return AnchoredSignal.plan(self.run, experiment, days, self.rain_rate)
            case "driver":
                gcm = self._gcm_changes(monthly_maps, experiment, days)
                network = SlowChange.plan(self.run, partial(self._plan_pass, _network_means), experiment, days)
                return DriverSignal(network, gcm, self._cells)
            case "quantile-delta":
                anchoring = AnchoredSignal.plan(self.run, experiment, days, rain_rate=0)
                network = SlowChange.plan(self.run, partial(self._plan_pass, _sampled_bins), experiment, days)
                return QuantileDeltaSignal(
                    anchoring, network, self._gcm_changes(monthly_bins, experiment, days), self._cells
                )
        raise InputError(f"the signal {self.name!r} is unknown")

    def _gcm_changes(self, statistic: Callable, experiment: str, days: np.ndarray) -> tuple[SlowChange, ...]:
        return tuple(
            SlowChange.plan(variable, partial(variable.plan_statistic, statistic), experiment, days)
            for variable in self.variables_on_cells
        )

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

    def _plan_pass(self, function: Callable[["_NetworkPass", Statistics], Statistic], source: SourceDays) -> str:
        """Plan a run of the network over some days, for a statistic of what it gives before it is corrected."""
        run = self.run
        described = run.key, self.runner.hash, self.sampling, self.realizations, source.experiment, source.fingerprint
        key = f"{function.__name__}-{digest(*described)}"
        if key not in run.statistics:
            window = plan_harmonization(run, source.experiment, source.days)
            anchoring = Signal()
            if SIGNALS[self.name].anchors_inputs:
                anchoring = AnchoredSignal.plan(run, source.experiment, source.days, rain_rate=0)
            first = Sampling(
                self.sampling,
                run.recipe.seed,
                run.coverage.member.id,
                source.experiment,
                calendar=run.coverage.calendar,
            )
            network_pass = _NetworkPass(
                runner=self.runner,
                samplings=[replace(first, realization=number + 1) for number in range(self.realizations)],
                series=window.series,
                harmonizer=window.harmonizer,
                anchoring=anchoring,
                days=source.days,
                reference=run.predictors.reference,
                cells=self._cells,
                device=run.recipe.cluster.device,
            )
            run.statistics[key] = Task(
                key=key,
                function=function,
                argument=network_pass,
                inputs=run.tasks(network_pass.keys),
                after=window.reading,
            )
            run.statistic_sources[key] = (window.source, *run.sources(network_pass.keys))
        return key


@dataclass(frozen=True, kw_only=True)
class _NetworkPass:
    runner: Runner
    samplings: list[Sampling]
    series: PredictorSeries
    harmonizer: Harmonizer
    anchoring: Signal
    days: np.ndarray
    reference: Period
    cells: CoarseCells
    device: str

    @property
    def keys(self) -> tuple[str, ...]:
        return *self.harmonizer.keys, *self.anchoring.keys

    def batches(self, statistics: Statistics) -> Iterator[Batch]:
        metadata = self.runner.metadata
        adjustments = self.harmonizer.adjustments(statistics, metadata.statistics)
        signal = self.anchoring.by_month(statistics, metadata, self.days)
        for days, year in self.series.years(self.days):
            yield from predict(Networks(self.runner), harmonize(year, adjustments), days, signal, self.device)

    def checksum(self, statistics: Statistics) -> str:
        return digest(self.series.checksum(), [statistics[key].checksum for key in self.keys])


def _network_means(task: _NetworkPass, statistics: Statistics) -> Statistic[MonthlyMeans]:
    """Take the monthly means of what a model gives, on the GCM's cells."""
    parts = []
    for batch in task.batches(statistics):
        expected = expected_values(batch.metadata, batch.parameters, batch.days, task.samplings[0])
        parts.append(MonthlyMeans.of(task.cells.means(expected), batch.days))
    return Statistic(MonthlyMeans.joined(parts), task.checksum(statistics))


@dataclass(frozen=True)
class _SampledBins(Statistic[MonthlyMeans]):
    reference_days: np.ndarray  # (12,): how many of its days lie in the reference period
    reference_sums: np.ndarray  # (12, variables, sites or 1) of the expected values on those


def _sampled_bins(task: _NetworkPass, statistics: Statistics) -> _SampledBins:
    """Draw each realization at a few sites of each GCM cell, and take `binned` of it."""
    metadata = task.runner.metadata
    sites, cells = task.cells.thinned(_SITES_OF_A_CELL)
    at_sites = metadata.at(sites)
    parameters = []
    counts = np.bincount(month_of(task.days[task.reference.contains(task.days)]) - 1, minlength=12)
    sums = np.zeros((12, len(metadata.variables), len(metadata.sites) if counts.any() else 1), np.float32)
    for batch in task.batches(statistics):
        parameters.append((batch.parameters[..., sites], batch.days))
        if (rows := task.reference.contains(batch.days)).any():
            expected = MonthlyMeans.of(
                expected_values(metadata, batch.parameters[rows], batch.days[rows], task.samplings[0]), batch.days[rows]
            )
            sums[year_and_month(expected.months)[1] - 1] += expected.values * expected.days[:, None, None]
    by_realization = []
    for sampling in task.samplings:
        values = np.concatenate([sample(at_sites, *batch, sampling) for batch in parameters])
        bins = binned(metadata.quantity.to_model_units(values), task.days)
        by_realization.append(cells.means(bins.values).astype(np.float32))
    return _SampledBins(replace(bins, values=np.stack(by_realization, axis=2)), task.checksum(statistics), counts, sums)


def anchored_channels(channels: Sequence[str]) -> tuple[str, ...]:
    """List those that `anchored_inputs` changes."""
    return tuple(channel for channel in channels if lookup(channel).base in (*_SHIFTED, *_MOISTURE))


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
            f"anchoring takes the warming from a temperature predictor, and {', '.join(channels)} hold none. "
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
