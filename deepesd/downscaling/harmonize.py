"""Match a GCM's predictors to the reanalysis, month by month, and plan the statistics that this takes.

Each statistic is taken once, by a task of its own. The classes here hold those tasks' keys, and combine their values.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from deepesd.compute.executor import Task
from deepesd.days import distinct, in_months, is_among, month_of, months_of_years, runs_of, year_of
from deepesd.downscaling.predictors import GcmPredictors, PredictorSeries, SourceDays
from deepesd.harmonize.monthly import Adjustment, Moments
from deepesd.harmonize.smoothing import MonthlyMeans, Smoothing
from deepesd.model.metadata import ReanalysisStatistics

Value = TypeVar("Value", Moments, MonthlyMeans)


@dataclass(frozen=True)
class Statistic(Generic[Value]):
    value: Value
    checksum: str  # of the predictors that it was taken from


Statistics = Mapping[str, Statistic]  # by the key of its task


def harmonize(series: PredictorSeries, adjustments: Sequence[Adjustment]) -> PredictorSeries:
    """Adjust each day by its block's adjustment for its calendar month. With no adjustments, nothing changes."""
    if not adjustments:
        return series
    values = series.values()
    months = month_of(series.days)
    adjusted = np.empty_like(values)
    for run in runs_of(series.blocks * 12 + months):
        adjusted[run] = adjustments[series.blocks[run.start]](values[run], months[run.start])
    return replace(series, in_memory=adjusted)


def monthly_moments(series: PredictorSeries) -> Statistic[Moments]:
    """Take each cell's mean and standard deviation in each calendar month."""
    return Statistic(series.sums().monthly(), series.checksum())


def monthly_maps(series: PredictorSeries) -> Statistic[MonthlyMeans]:
    """Take each cell's mean in each month of each year."""
    years = [MonthlyMeans.of(year.values(), days) for days, year in series.years(series.days)]
    return Statistic(MonthlyMeans.joined(years), series.checksum())


def monthly_area_means(series: PredictorSeries) -> Statistic[MonthlyMeans]:
    """Take each channel's mean over the grid in each month of each year."""
    return Statistic(MonthlyMeans.of(series.area_means(), series.days), series.checksum())


@dataclass(frozen=True)
class RunningMean:
    """Monthly means of some years, to be smoothed over the years."""

    keys: tuple[str, ...]
    smoothing: Smoothing

    @classmethod
    def plan(
        cls, run: GcmPredictors, plan_means: Callable[[SourceDays], str], experiment: str, days: np.ndarray, window: int
    ) -> "RunningMean":
        """Schedule the monthly means that a running mean over these days needs. `plan_means` gives a task's key."""
        spans = run.whole_runs[experiment]
        years = distinct(*(year_of(span.days) for span in spans))
        smoothing = Smoothing.over(years, window)
        reached = {year for centre in distinct(year_of(days)).tolist() for year in smoothing.reach(centre)}
        # A window ends in a gap only because the run goes on beyond it, so a fingerprint must know of that part too.
        reached.update(years[years >= max(reached)][:1].tolist(), years[years <= min(reached)][-1:].tolist())
        needed = [span for span in spans if reached.intersection(year_of(span.days).tolist())]
        return cls(tuple(map(plan_means, needed)), smoothing)

    def at(self, statistics: Statistics, months: np.ndarray) -> np.ndarray:
        """Smooth the means at these month counts, as (months, ...)."""
        return self.smoothing(MonthlyMeans.joined([statistics[key].value for key in self.keys]), months)


@dataclass(frozen=True, kw_only=True)
class Harmonizer:
    """How some days are matched to the reanalysis: about their blocks' means, or about a running mean."""

    method: str = "none"
    reference: str | None = None  # the key of the reference period's moments; None where nothing is adjusted
    blocks: tuple[str, ...] = ()
    running_mean: RunningMean | None = None
    years: tuple[int, ...] = ()  # under a running mean, each year is a block

    @property
    def keys(self) -> tuple[str, ...]:
        """Those of the statistics that it needs."""
        if self.reference is None:
            return ()
        return self.reference, *(self.running_mean.keys if self.running_mean else self.blocks)

    def adjustments(self, statistics: Statistics, reanalysis: ReanalysisStatistics) -> list[Adjustment]:
        """Work out the adjustment of each block."""
        if self.reference is None:
            return []
        if self.running_mean:
            months = months_of_years(np.array(self.years))
            means = np.split(self.running_mean.at(statistics, months), len(self.years))
        else:
            means = [statistics[key].value.mean for key in self.blocks]
        historical = statistics[self.reference].value
        return [Adjustment.of(self.method, reanalysis.reference, historical, mean) for mean in means]


@dataclass(frozen=True, eq=False)
class HarmonizationWindow:
    """What the network needs for some days of a run: those days with their context, and how they are harmonized."""

    run: GcmPredictors
    source: SourceDays
    harmonizer: Harmonizer
    block_of_day: np.ndarray  # for each day of `source`, its place among the harmonizer's blocks

    @property
    def series(self) -> PredictorSeries:
        series = self.run.series(self.source)
        return replace(series, blocks=self.block_of_day, context_days=self.run.predictors.context_days)

    @property
    def reading(self) -> tuple[Task, ...]:
        return self.run.reading(self.source)


def plan_harmonization(run: GcmPredictors, experiment: str, days: np.ndarray) -> HarmonizationWindow:
    """Schedule the statistics that harmonize these days as the recipe says."""
    around = run.with_context(experiment, days)
    settings = run.recipe.harmonization
    if settings.method == "none":
        return HarmonizationWindow(run, run.source_days(experiment, around), Harmonizer(), np.zeros(len(around), int))
    around = around[in_months(around, month_of(run.reference.days))]
    harmonizer = Harmonizer(method=settings.method, reference=run.plan_statistic(monthly_moments, run.reference))
    if settings.window:
        around = around[in_months(around, month_of(run.coverage.days.get(experiment, run.reference.days)))]
        years, block_of_day = np.unique(year_of(around), return_inverse=True)
        means = RunningMean.plan(run, partial(run.plan_statistic, monthly_maps), experiment, around, settings.window)
        harmonizer = replace(harmonizer, running_mean=means, years=tuple(years.tolist()))
    else:
        around, blocks, block_of_day = _blocks_of(run, experiment, days, around)
        harmonizer = replace(harmonizer, blocks=tuple(run.plan_statistic(monthly_moments, block) for block in blocks))
    return HarmonizationWindow(run, run.source_days(experiment, around), harmonizer, block_of_day)


def _blocks_of(
    run: GcmPredictors, experiment: str, days: np.ndarray, around: np.ndarray
) -> tuple[np.ndarray, list[SourceDays], np.ndarray]:
    """Find the days of `around` that can be adjusted, the blocks that they use, and each one's place among those.

    A context day is adjusted with its own block, and one outside every block with the nearest.
    """
    of_experiment = run.blocks.get(experiment, [run.reference])
    candidates = [*of_experiment, *(block for name in run.neighbours(experiment) for block in run.blocks[name])]
    place = np.where(around < days[0], 0, len(of_experiment) - 1)
    for position, block in reversed(list(enumerate(candidates))):
        place[is_among(around, block.days)] = position
    usable = np.ones(len(around), bool)
    for position in distinct(place):
        usable &= (place != position) | in_months(around, month_of(candidates[position].days))
    used, block_of_day = np.unique(place[usable], return_inverse=True)
    return around[usable], [candidates[position] for position in used], block_of_day
