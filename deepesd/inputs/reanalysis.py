"""The reanalysis as network input: its grid, its cached days, and its climate."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from deepesd.compute.executor import HERE, Executor, Task
from deepesd.days import SHORT_RUN, Period, describe_days, is_among, iso, to_ordinals
from deepesd.downscaling.cache import PredictorCache, Regridding
from deepesd.downscaling.predictors import PredictorSeries, with_context
from deepesd.downscaling.screen import Screening
from deepesd.errors import InputError
from deepesd.inputs.sources import headers_of
from deepesd.model.metadata import PredictorChoice, Predictors, ReanalysisStatistics
from deepesd.read.field import regridder_for
from deepesd.read.header import Header
from deepesd.read.series import (
    FileSlice,
    assign,
    by_preference,
    common_calendar,
    days_held,
    fillable,
    identities,
    overlaps,
)
from deepesd.recipe.schema import Recipe, required
from deepesd.regrid.grid import Grid, cells_within
from deepesd.screening.climate import Climate
from deepesd.screening.findings import REANALYSIS
from deepesd.screening.headers import header_findings
from deepesd.storage import digest
from deepesd.variables import lookup

log = logging.getLogger(__name__)
MAX_PREDICTOR_VALUES = 500_000  # cells times channels, for one day


def stated_predictors(recipe: Recipe) -> PredictorChoice:
    """What the recipe alone says: whole `Predictors` if it gives a grid, which else comes from the reanalysis."""
    section, box = recipe.predictors, recipe.predictors.grid
    choice = PredictorChoice(
        channels=required(section.variables, "predictors.variables", "to say what the networks are given"),
        context_days=section.context_days,
        months=recipe.months,
        reference=required(recipe.periods.reference_or_default, "periods.train", "to train on"),
        regrid=section.regrid,
    )
    if box and box.step:
        return _within_limit(choice.on(Grid.spanning(box.lon, box.lat, box.step)))
    return choice


def _within_limit(predictors: Predictors) -> Predictors:
    if (values := predictors.grid.size * len(predictors.channels)) > MAX_PREDICTOR_VALUES:
        raise InputError(
            f"the predictor grid, {predictors.grid}, gives {values:,} values a day, {values * 4 * 365 / 1e9:.1f} GB "
            f"a year; the limit is {MAX_PREDICTOR_VALUES:,}. Crop or coarsen it with predictors.grid"
        )
    return predictors


@dataclass(frozen=True)
class Reanalysis:
    recipe: Recipe
    headers: list[Header]
    predictors: Predictors
    regridding: Regridding

    @classmethod
    def of(cls, recipe: Recipe, predictors: PredictorChoice | None = None) -> "Reanalysis":
        """Reads headers only. With `predictors`, the reanalysis as a trained model wants it."""
        predictors = predictors or stated_predictors(recipe)
        sources = required(recipe.predictors.reanalysis, "predictors.reanalysis", "to train or validate")
        headers = by_preference(headers_of(sources, predictors.channels, "predictors.reanalysis"))
        _refuse_one_for_two(headers)
        headers = _with_leap_days(headers, predictors.channels)
        if not isinstance(predictors, Predictors):
            predictors = _within_limit(predictors.on(_own_grid(recipe, headers, predictors.channels[0])))
        # A weight file is made for the GCM's grid.
        method = "nearest" if predictors.regrid.endswith(".nc") else predictors.regrid
        regridding = Regridding(predictors.grid, method, recipe.predictors.max_filled)
        return cls(recipe, headers, predictors, regridding)

    @property
    def calendar(self) -> str:
        return common_calendar(self.headers)

    def _complete(self, days: np.ndarray) -> np.ndarray:
        for channel in self.predictors.channels:
            days = days[is_among(days, days_held(self.headers, channel))]
        return days

    def days(self, period: Period) -> np.ndarray:
        """Every day of the period. As for a GCM, the data may start late or end early by up to 13 months."""
        if len(period.parts) > 1:
            return np.concatenate([self.days(part) for part in period.parts])
        expected = period.days(self.calendar, self.predictors.months)
        if not len(expected):
            raise InputError(f"{period} has no day in the months {list(self.predictors.months)}")
        days = self._complete(expected)
        ends = to_ordinals(np.concatenate([expected[:1], days[:1], days[-1:], expected[-1:]]), self.calendar)
        if len(days) and max(ends[1] - ends[0], ends[3] - ends[2]) <= SHORT_RUN:
            expected = expected[Period.spanning(days).contains(expected)]
        for channel in self.predictors.channels:
            if len(missing := expected[~is_among(expected, days_held(self.headers, channel))]):
                file = next(header.asset.location for header in self.headers if channel in header.levels)
                raise InputError(
                    f"the reanalysis lacks {channel} on {describe_days(missing, self.calendar)} (its last file is "
                    f"{file}). Add the files, or change `periods` or `months`"
                )
        return days

    def file_slices(self, period: Period) -> list[FileSlice]:
        predictors = self.predictors
        days = with_context(self.days(period), predictors.context_days, self.calendar, predictors.months)
        file_slices = assign(self.headers, predictors.channels, self._complete(days))
        for file_slice in file_slices:
            regridder_for(file_slice.header, self.regridding.grid, self.regridding.method)
        return file_slices

    def fingerprint(self, *periods: Period) -> str:
        file_slices = [file_slice for period in periods for file_slice in self.file_slices(period)]
        return digest(self.regridding.key, identities(file_slices))

    def plan_series(self, period: Period) -> tuple[PredictorSeries, tuple[Task, ...]]:
        """Give a period with its context days as it will lie in the cache, and the tasks that put it there."""
        file_slices = self.file_slices(period)
        cache = PredictorCache(self.recipe.workdir / "cache", self.regridding, file_slices)
        held = np.unique(np.concatenate([file_slice.days for file_slice in file_slices]))
        series = PredictorSeries(
            channels=self.predictors.channels,
            shape=self.predictors.grid.shape,
            calendar=self.calendar,
            cached=cache.cached_days(file_slices),
            days=held,
            blocks=np.zeros(len(held), int),
            context_days=self.predictors.context_days,
        )
        return series, cache.reading(file_slices)

    def screening(self, *periods: Period) -> Screening:
        """Plan the checks of these periods, as one series."""
        parts = []
        for period in dict.fromkeys(periods):
            file_slices = self.file_slices(period)
            parts.append(("", file_slices, PredictorCache(self.recipe.workdir / "cache", self.regridding, file_slices)))
        every = [file_slice for _, file_slices, _ in parts for file_slice in file_slices]
        return Screening.of(self.recipe, REANALYSIS, parts, Climate(), header_findings(REANALYSIS, {"": every}))

    @property
    def filled_days(self) -> list[int]:
        """The leap days that its files lack."""
        return [day for header in self.headers for day in header.time.filled]

    def series(self, period: Period, executor: Executor = HERE) -> PredictorSeries:
        """Read whatever the cache lacks of a period and its context days."""
        days = self.days(period)
        if len(days) < len(period.days(self.calendar, self.predictors.months)):
            log.warning("the reanalysis covers only %s to %s of %s", iso(days[0]), iso(days[-1]), period)
        for line in overlaps(self.headers, days):
            log.warning(line)
        series, reading = self.plan_series(period)
        is_cached = all(entry.path.exists() for entry, _ in series.cached)
        (HERE if is_cached else executor).values("reading the reanalysis", reading)
        return series

    def without_context(self, period: Period, executor: Executor = HERE) -> PredictorSeries:
        """Read the period's own days, for statistics."""
        return replace(self.series(period, executor), context_days=(0,)).around(self.days(period))

    def statistics(self, training: Period, executor: Executor = HERE) -> ReanalysisStatistics:
        """Take the moments and extremes of the training period, and the monthly moments of the reference period."""
        trained = self.without_context(training, executor)
        reference = self.without_context(self.predictors.reference, executor)
        extremes = [(v.min(axis=0), v.max(axis=0)) for v in (year.values() for _, year in trained.years(trained.days))]
        sums = reference.sums()
        if lacking := [month for month in self.predictors.months if not sums.count[month - 1]]:
            log.warning("the reference period %s has no day in the months %s", self.predictors.reference, lacking)
        return ReanalysisStatistics(
            training=trained.sums().pooled(),
            reference=sums.monthly(),
            lowest=np.min(extremes, (0, 1)),
            highest=np.max(extremes, (0, 1)),
        )


def _with_leap_days(headers: list[Header], channels: Sequence[str]) -> list[Header]:
    """Let 28 February stand in for the 29th, where a calendar has leap days and its files have none."""
    for channel in channels:
        held = days_held(headers, channel)
        expected = Period.spanning(held).days(headers[0].time.calendar, months=(2,))
        filled = fillable(expected[~is_among(expected, held)], headers, channel, most_in_a_row=0)
        headers = [filled.get(header, header) for header in headers]
    return headers


def _refuse_one_for_two(headers: Sequence[Header]) -> None:
    """A `variable` that states no level would otherwise pass for every level that is asked for."""
    served: dict[tuple[str, str, str], str] = {}
    for header in headers:
        for channel, level in header.levels.items():
            other = served.setdefault((header.asset.location, header.name, str(level)), channel)
            extremes_of_hours = header.time.steps > 1 and lookup(channel).level is None
            if other != channel and not extremes_of_hours:
                raise InputError(
                    f"{header.asset.location}: {header.name} would serve as both {other} and {channel}. "
                    "Give predictors.reanalysis a source for each"
                )


def _own_grid(recipe: Recipe, headers: Sequence[Header], channel: str) -> Grid:
    grid = next(header.layout.grid for header in reversed(headers) if channel in header.levels)
    if grid.is_stations:
        raise InputError(f"{headers[0].asset.location}: predictors must be on a grid, and these are stations")
    box = recipe.predictors.grid
    return grid.subset(*cells_within(grid, box.lon, box.lat)[:2]) if box else replace(grid, lat_edges=None)
