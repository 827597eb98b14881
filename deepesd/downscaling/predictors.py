"""Daily predictors in the cache, and which of them one GCM run gives."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from deepesd.compute.executor import Task
from deepesd.days import ALL_MONTHS, distinct, in_months, is_among, runs_of, shifted, to_ordinals, year_of
from deepesd.downscaling.cache import CachedDays, PredictorCache, Regridding, load
from deepesd.experiments import is_scenario
from deepesd.harmonize.context import context_rows, stack_context
from deepesd.harmonize.monthly import Sums, standardize
from deepesd.model.metadata import ModelMetadata, Predictors, ReanalysisStatistics
from deepesd.publish.names import file_spans
from deepesd.read.series import FileSlice, identities
from deepesd.storage import digest

if TYPE_CHECKING:
    from deepesd.catalog.coverage import Coverage
    from deepesd.recipe.schema import Recipe


def with_context(days: np.ndarray, offsets: Sequence[int], calendar: str, months: Sequence[int]) -> np.ndarray:
    """Add the days that the context of these days reaches, as far as they lie in the chosen months."""
    reach = range(min(*offsets, 0), max(*offsets, 0) + 1)
    if len(reach) == 1:
        return days
    around = distinct(*(shifted(days, offset, calendar) for offset in reach))
    return around[in_months(around, months)]


@dataclass(frozen=True, eq=False, kw_only=True)
class PredictorSeries:
    """Regridded daily predictors in CMIP units. They lie in the cache, and are loaded a year at a time."""

    channels: tuple[str, ...]
    shape: tuple[int, ...]
    calendar: str
    cached: list[CachedDays]
    days: np.ndarray
    blocks: np.ndarray  # the harmonization block of each day
    context_days: tuple[int, ...] = (0,)
    in_memory: np.ndarray | None = None  # the values, once they are loaded or harmonized

    def around(self, days: np.ndarray) -> "PredictorSeries":
        """Cut the series down to these days and their context."""
        kept = is_among(self.days, with_context(days, self.context_days, self.calendar, ALL_MONTHS))
        if kept.all():
            return self
        first, last = self.days[kept][[0, -1]]
        return replace(
            self,
            cached=[(entry, held) for entry, held in self.cached if held[0] <= last and held[-1] >= first],
            days=self.days[kept],
            blocks=self.blocks[kept],
            in_memory=None if self.in_memory is None else self.in_memory[kept],
        )

    def years(self, days: np.ndarray) -> Iterator[tuple[np.ndarray, "PredictorSeries"]]:
        """Yield each year of these days with its part of the series, which keeps memory flat."""
        for year in runs_of(year_of(days)):
            yield days[year], self.around(days[year])

    def values(self) -> np.ndarray:
        """Load the values, as (days, channels, y, x)."""
        if self.in_memory is not None:
            return self.in_memory
        values = load(self.cached, "values", self.channels, self.days, width=math.prod(self.shape))
        return values.reshape(len(self.days), len(self.channels), *self.shape)

    def loaded(self) -> "PredictorSeries":
        return replace(self, in_memory=self.values())

    def area_means(self) -> np.ndarray:
        """Load each day's mean over the grid, as (days, channels)."""
        return load(self.cached, "area_means", self.channels, self.days)[..., 0]

    def checksum(self) -> str:
        """Hash the regridded values, whatever files they came from."""
        return digest(self.days, load(self.cached, "checksums", self.channels, self.days))

    def sums(self) -> Sums:
        """Sum the values and their squares in each calendar month."""
        return reduce(add, (Sums.of(year.values(), year.days) for _, year in self.years(self.days)))

    def stacked(self, values: np.ndarray, days: np.ndarray) -> np.ndarray:
        """Stack the context of these days as further channels. `values` has a row for each day of the series."""
        if self.context_days == (0,) and len(days) == len(values):
            return values
        held = to_ordinals(self.days, self.calendar)
        wanted = to_ordinals(days, self.calendar)
        return stack_context(values, context_rows(held, wanted, self.context_days))

    def standardized(self, statistics: ReanalysisStatistics, days: np.ndarray) -> np.ndarray:
        """Standardize these days and stack their context, as (days, context days * channels, y, x)."""
        part = self.around(days)
        return part.stacked(standardize(part.values(), statistics.training), days)

    def network_inputs(self, metadata: ModelMetadata, days: np.ndarray) -> np.ndarray:
        return self.standardized(metadata.statistics, days)


@dataclass(frozen=True, eq=False)
class SourceDays:
    """Days of one experiment's run, and the files that give them."""

    experiment: str
    days: np.ndarray
    file_slices: list[FileSlice]

    @cached_property
    def fingerprint(self) -> str:
        return digest(identities(self.file_slices))


@dataclass(frozen=True, eq=False)
class GcmPredictors:
    """One member whose files are at hand, as one set of predictors needs it. It plans tasks, and reads no values."""

    recipe: "Recipe"
    predictors: Predictors
    coverage: "Coverage"
    # For each statistic that was planned, by its key: the task that takes it, and all that it is taken from.
    statistics: dict[str, Task] = field(default_factory=dict)
    statistic_sources: dict[str, tuple[SourceDays, ...]] = field(default_factory=dict)

    def source_days(self, experiment: str, days: np.ndarray) -> SourceDays:
        return SourceDays(experiment, days, self.coverage.file_slices(experiment, days))

    @cached_property
    def reference(self) -> SourceDays:
        return self.source_days(self.coverage.request.baseline, self.coverage.reference_days)

    @cached_property
    def blocks(self) -> dict[str, list[SourceDays]]:
        """The harmonization blocks: the historical run is one, and a scenario is cut at the recipe's breaks."""
        blocks = {}
        for experiment, days in self.coverage.days.items():
            breaks = [] if experiment == self.coverage.request.baseline else sorted(self.recipe.harmonization.breaks)
            runs = runs_of(np.searchsorted(breaks, year_of(days), "right"))
            blocks[experiment] = [self.source_days(experiment, days[run]) for run in runs]
        return blocks

    @cached_property
    def whole_runs(self) -> dict[str, list[SourceDays]]:
        """Each experiment with the one before or after it, in spans of five years, in order of time."""
        days = dict(self.coverage.days)
        baseline = self.coverage.request.baseline
        days[baseline] = distinct(days.get(baseline, self.reference.days), self.reference.days)
        runs = {}
        for experiment, its_days in days.items():
            joined = self.neighbours(experiment) or ([baseline] if is_scenario(experiment) else [])
            parts = {experiment: its_days} | {other: days[other][~is_among(days[other], its_days)] for other in joined}
            spans = [self.source_days(name, part[span]) for name, part in parts.items() for span in file_spans(part)]
            runs[experiment] = sorted(spans, key=lambda source: source.days[0])
        return runs

    def neighbours(self, experiment: str) -> list[str]:
        """Name the experiment that this one continues, or that continues it."""
        scenarios = [name for name in self.coverage.days if is_scenario(name)]
        past = self.coverage.request.baseline
        if experiment == past:
            return scenarios[:1]
        if experiment in scenarios and past in self.coverage.days:
            return [past]
        return []

    def with_context(self, experiment: str, days: np.ndarray) -> np.ndarray:
        """Add the context days that the run has."""
        around = with_context(days, self.predictors.context_days, self.coverage.calendar, self.predictors.months)
        return around if len(around) == len(days) else self.coverage.complete(experiment, around)

    @cached_property
    def file_slices(self) -> list[FileSlice]:
        """All that is read of this member."""
        periods = list(self.coverage.days.items())
        sources = [self.reference]
        if self.recipe.uses_signal("driver", "quantile-delta"):  # the networks then run over the reference period too
            periods.append((self.reference.experiment, self.reference.days))
        sources += [self.source_days(experiment, self.with_context(experiment, days)) for experiment, days in periods]
        return [file_slice for source in sources for file_slice in source.file_slices]

    @cached_property
    def regridding(self) -> Regridding:
        return Regridding(self.predictors.grid, self.predictors.regrid, self.recipe.predictors.max_filled)

    @cached_property
    def cache(self) -> PredictorCache:
        return PredictorCache(self.recipe.workdir / "cache", self.regridding, self.file_slices)

    @cached_property
    def key(self) -> str:
        """What tells its tasks from those of another member, or of other predictors."""
        return digest(self.coverage.member.id, self.predictors.key)

    def reading(self, source: SourceDays) -> tuple[Task, ...]:
        """Give the tasks that put these days into the cache."""
        return self.cache.reading(source.file_slices)

    def series(self, source: SourceDays) -> PredictorSeries:
        """Give these days as they will lie in the cache, without blocks or context."""
        return PredictorSeries(
            channels=self.predictors.channels,
            shape=self.predictors.grid.shape,
            calendar=self.coverage.calendar,
            cached=self.cache.cached_days(source.file_slices),
            days=source.days,
            blocks=np.zeros(len(source.days), int),
        )

    def plan_statistic(self, function: Callable[[PredictorSeries], object], source: SourceDays) -> str:
        """Plan the task that takes `function` of these days, and return its key."""
        key = f"{function.__name__}-{digest(self.key, source.fingerprint)}"
        if key not in self.statistics:
            series = self.series(source)
            self.statistics[key] = Task(key=key, function=function, argument=series, after=self.reading(source))
            self.statistic_sources[key] = (source,)
        return key

    def tasks(self, keys: Iterable[str]) -> tuple[Task, ...]:
        return tuple(self.statistics[key] for key in dict.fromkeys(keys))

    def sources(self, keys: Iterable[str]) -> list[SourceDays]:
        return [source for key in keys for source in self.statistic_sources[key]]
