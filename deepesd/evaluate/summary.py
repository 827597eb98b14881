"""One run of one member boiled down to maps of a few indices and their yearly regional means."""

import calendar
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import xarray as xr

from deepesd.days import ALL_MONTHS, Period, day_of, month_of, runs_of, season_of, season_years, year_of
from deepesd.etccdi import (
    EXTREMES,
    VERY_WET,
    SiteYear,
    extremes_of,
    indices_of,
    longest_spell,
    spell_lengths,
    wet_day_percentile,
)
from deepesd.evaluate import statistics
from deepesd.evaluate.indices import site_indices
from deepesd.evaluate.predictors import SEASONS
from deepesd.evaluate.series import TimeIndex, check_target, in_model_units, site_blocks
from deepesd.evaluate.sites import Regions, on_same_sites, ratio
from deepesd.targets import target_variable
from deepesd.variables import WET_DAY

_FEWEST_YEARS = 3
_ENOUGH = 0.8  # share of the days that a site needs for a period's value
_WHOLE_YEAR = 0.95  # and for a year's, as observations have gaps


def extreme_change(value: np.ndarray, reference: np.ndarray, name: str) -> np.ndarray:
    """In the index's `change_units`."""
    return 100 * ratio(value - reference, reference) if EXTREMES[name].is_amount else value - reference


def very_wet_threshold(values: np.ndarray, time_index: TimeIndex, months: Sequence[int] = ALL_MONTHS) -> np.ndarray:
    """Each site's limit of R95p, from the complete years of (site, day) amounts."""
    years = [values[:, days] for days in complete_years(time_index, months)]
    if not years:
        return np.full(len(values), np.nan)
    amounts = np.nan_to_num(np.concatenate(years, axis=1)).T  # a gap is no wet day
    return wet_day_percentile([amounts], VERY_WET, len(amounts), wet_day=WET_DAY)


def complete_years(time_index: TimeIndex, months: Sequence[int] = ALL_MONTHS) -> list[slice]:
    """The years, or the seasons of these months, of which the series has every day."""
    return list(_whole_years(time_index, months, share=1).values()) if season_of(months) else []


def yearly_extremes(
    values: np.ndarray, time_index: TimeIndex, variable: str, very_wet: np.ndarray, months: Sequence[int] = ALL_MONTHS
) -> np.ndarray:
    """(index, site, year) of `extremes_of` and `complete_years`, from (site, day) values of these months.

    NaN where a site lacks any day of the year, since that day may have been the extreme.
    """
    indices = [index for index in indices_of(variable) if index.reported]
    years = complete_years(time_index, months)
    extremes = np.full((len(indices), len(values), len(years)), np.nan)
    for start, stop in pairwise([*np.flatnonzero(~time_index.follows), len(time_index.days)]):
        unbroken = values[:, start:stop]
        lengths = {index.name: spell_lengths(index.in_spell(unbroken)) for index in indices if index.in_spell}
        for number in [number for number, days in enumerate(years) if start <= days.start < stop]:
            days = slice(years[number].start - start, years[number].stop - start)
            year = SiteYear(values=unbroken[:, days], days_before=unbroken[:, : days.start], very_wet=very_wet)
            is_complete = np.isfinite(year.values).all(axis=1)
            for position, index in enumerate(indices):
                function = EXTREMES[index.name].function
                extreme = function(year) if function else longest_spell(lengths[index.name], days)
                extremes[position, :, number] = np.where(is_complete, extreme, np.nan)
    return extremes


def future_periods(scenario: Period, breaks: Sequence[int] = (2041, 2071)) -> list[Period]:
    """A scenario cut into the near, middle and far future, as far as it reaches into them.

    A year or two, such as the December that starts a series of winters, is no period and stays with its neighbour.
    """
    years = scenario.years
    cuts = [
        day_of(year, 1, 1)
        for year in sorted(breaks)
        if years.start + _FEWEST_YEARS <= year <= years.stop - _FEWEST_YEARS
    ]
    starts = [scenario.start, *cuts]
    ends = [*(day_of(year_of(cut) - 1, 12, 31) for cut in cuts), scenario.end]
    return [Period(start, end) for start, end in zip(starts, ends, strict=True)]


def summarize(
    field: xr.DataArray,
    variable: str,
    periods: Sequence[Period],
    regions: Regions,
    *,
    months: Sequence[int] = ALL_MONTHS,
    very_wet: np.ndarray | None = None,
) -> xr.Dataset:
    """A small result, fit to travel through a dask scheduler. The field is on the regions' sites.

    `maps` (period, index, site), `seasonal` means (period, season, site), `extremes` (period, extreme, site),
    `yearly` (index, region, year), and per period the `days` of each month and their share of the days that the period
    has, `coverage`. `very_wet` (site) is the limit of R95p: a scenario is given its baseline's, and without one the
    first period sets it.
    """
    check_target(field, variable)
    field = on_same_sites({"downscaled": regions.layout, "summarized": field})[1]
    if not (wanted := np.isin(month_of(TimeIndex.of(field).days), months)).all():
        field = field.isel(time=wanted)
    time_index, target = TimeIndex.of(field), target_variable(variable)
    names, seasons, extremes = target.summary_indices, _seasons(months), extremes_of(variable)
    rows = [slice(*np.searchsorted(time_index.days, [period.start, period.end + 1])) for period in periods]
    years, size = _whole_years(time_index, months), regions.layout.size

    maps, seasonal, extreme_maps = (
        np.full((len(periods), len(each), size), np.nan, np.float32) for each in (names, seasons, extremes)
    )
    limits = np.full(size, np.nan) if very_wet is None else very_wet
    series = _RegionalSeries(regions, (len(names), len(years)))
    for sites, (block,) in site_blocks([field]):
        values = in_model_units(variable, block)
        values[~regions.sites[sites]] = np.nan
        for number, days in enumerate(rows):
            if days.stop > days.start:
                own, own_days = _if_enough(values[:, days]), TimeIndex(time_index.days[days], time_index.calendar)
                if very_wet is None and number == 0 and target.has_dry_days:
                    limits[sites] = very_wet_threshold(own, own_days, months)
                maps[number][:, sites] = list(site_indices(own, own_days, names).values())
                seasonal[number][:, sites] = _seasonal_means(own, own_days, seasons)
                extreme_maps[number][:, sites] = statistics.mean(
                    yearly_extremes(own, own_days, variable, limits[sites], months)
                )
        series.add(sites, _yearly_indices(values, time_index, years, names))

    counts = np.array([np.bincount(month_of(time_index.days[days]) - 1, minlength=12) for days in rows])
    expected = [max(len(period.days(time_index.calendar, months)), 1) for period in periods]
    return xr.Dataset(
        {
            "maps": (("period", "index", "site"), maps),
            "seasonal": (("period", "season", "site"), seasonal),
            "extremes": (("period", "extreme", "site"), extreme_maps),
            "very_wet": ("site", limits),
            "yearly": (("index", "region", "year"), series.means()),
            "days": (("period", "month"), counts),
            "coverage": ("period", counts.sum(axis=1) / expected),
        },
        {
            "period": [str(period) for period in periods],
            "index": list(names),
            "season": np.array(seasons, str),
            "extreme": np.array(extremes, str),
            "region": list(regions.names),
            "year": np.array(list(years), int),
        },
        {"months": month_names(months)},
    )


def month_names(months: Sequence[int]) -> str:
    """In the season's order, as Dec, Jan, Feb."""
    years = season_years(np.array(months) * 100, months)
    in_order = [months[position] for position in np.argsort(-years, kind="stable")]
    return "all" if len(months) == 12 else ", ".join(calendar.month_abbr[month] for month in in_order)


def _if_enough(values: np.ndarray, share: float = _ENOUGH) -> np.ndarray:
    return np.where(np.isnan(values).mean(axis=1, keepdims=True) <= 1 - share, values, np.nan)


def _seasons(months: Sequence[int]) -> list[str]:
    """Those that the months hold whole. One that is all of the months would only repeat the mean."""
    return [name for name, own in SEASONS.items() if set(own) < set(months)]


def _seasonal_means(values: np.ndarray, time_index: TimeIndex, seasons: list[str]) -> np.ndarray:
    means, months = np.full((len(seasons), len(values)), np.nan), month_of(time_index.days)
    for number, name in enumerate(seasons):
        if np.isin(SEASONS[name], months).all():
            means[number] = statistics.mean(_if_enough(values[:, np.isin(months, SEASONS[name])]))
    return means


def _whole_years(time_index: TimeIndex, months: Sequence[int], share: float = _WHOLE_YEAR) -> dict[int, slice]:
    """The years, or seasons, that the series reaches from the first day to the last, with few days missing."""
    days, found = time_index.days, {}
    labels = season_years(days, months)
    possible = Period.spanning(days).widened(1).days(time_index.calendar, months)
    possible_labels = season_years(possible, months)
    for rows in runs_of(labels):
        expected = possible[possible_labels == labels[rows.start]]
        is_spanned = days[0] <= expected[0] and expected[-1] <= days[-1]
        if is_spanned and rows.stop - rows.start >= share * len(expected):
            found[int(labels[rows.start])] = rows
    return found


def _yearly_indices(
    values: np.ndarray, time_index: TimeIndex, years: dict[int, slice], names: Sequence[str]
) -> np.ndarray:
    """(index, year, site)."""
    found = np.full((len(names), len(years), len(values)), np.nan)
    for number, days in enumerate(years.values()):
        own_days = TimeIndex(time_index.days[days], time_index.calendar)
        found[:, number] = list(site_indices(_if_enough(values[:, days], _WHOLE_YEAR), own_days, names).values())
    return found


class _RegionalSeries:
    """Regional means of (index, year, site) values, summed block by block so that no map of each year is kept.

    They are averaged as departures from each site's mean, so that a cold station that closes makes no warming.
    """

    def __init__(self, regions: Regions, shape: tuple[int, int]) -> None:
        self._regions = regions
        self._departures = np.zeros((2, *shape, len(regions.names)))
        self._usual = np.zeros((2, shape[0], 1, len(regions.names)))

    def add(self, sites: np.ndarray, yearly: np.ndarray) -> None:
        usual = statistics.mean(yearly.swapaxes(1, 2))[:, None]
        self._departures += self._regions.sums(yearly - usual, sites)
        self._usual += self._regions.sums(usual, sites)

    def means(self) -> np.ndarray:
        """(index, region, year)."""
        return (Regions.mean_of_sums(self._departures) + Regions.mean_of_sums(self._usual)).swapaxes(1, 2)
