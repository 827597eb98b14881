"""The yearly indices of extremes, as the ETCCDI defines them. To add one, give it an entry here.

`derive` publishes them all, through xclim. The ensemble report must work without xclim, so an index that it shows
also says how NumPy takes it. A test holds the two ways to the same values. Spells are ours in both, since they reach
from one year into the next.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from deepesd.errors import InputError
from deepesd.targets import TARGETS
from deepesd.variables import WET_DAY

VERY_WET = 95  # the percentile of the wet days above which R95p counts
_ROUNDING = 1.5e-5  # °C: half a step of float32 in kelvin, by which exactly 0 or 25 may miss its limit
SPELL_RULE = (
    "A spell may span years, and counts in the year in which it ends. A year that lies wholly inside one has no value. "
    "In a season of under twelve months, spells are cut at its ends."
)
_COMPARISONS = {"<=": "Le", ">=": "Ge", "<": "Lt", ">": "Gt"}
_POSSIBLE = {"K": (150.0, 350.0), "1": (0.0, 366.0), "mm": (0.0, 100_000.0)}  # in each of the files' units


@dataclass(frozen=True, kw_only=True)
class SiteYear:
    """One year or season at some sites, in model units."""

    values: np.ndarray  # (site, day)
    days_before: np.ndarray  # the last few of the year before, where the series has them
    very_wet: np.ndarray  # per site: the `wet_day_percentile` of the baseline


@dataclass(frozen=True)
class ReportedIndex:
    """How the ensemble report takes and shows an index."""

    title: str
    units: str
    function: Callable[[SiteYear], np.ndarray] | None = None  # gives one value per site; a spell needs none
    _: KW_ONLY
    is_amount: bool = False  # its change is told in per cent
    is_inverse: bool = False  # it falls as the variable rises

    @property
    def change_units(self) -> str:
        return "%" if self.is_amount else self.units


@dataclass(frozen=True, kw_only=True)
class YearlyIndex:
    """One entry of the table of yearly indices."""

    name: str
    long_name: str
    variable: str  # the daily one that it is taken from
    units: str  # "1" for a number of days, which xarray would otherwise be apt to read as a duration
    statistic: str  # over the year, for `cell_methods`
    function: str = ""  # below `xclim.indices`; it is given the days in model units, `options`, and `freq`
    options: Mapping[str, Any] = field(default_factory=dict)
    result_units: str | None = None  # that its result is taken in, where xclim has another name for `units`
    standard_name: str | None = None
    days_before: int = 0  # of the year before, that a window reaches back to
    wet_day_percentile: float | None = None  # of the base period; the function is given it as `threshold`
    in_spell: Callable[[np.ndarray], np.ndarray] | None = None  # for a longest spell, in place of `function`
    reported: ReportedIndex | None = None

    @property
    def possible(self) -> tuple[float, float]:
        return (0.0, math.inf) if self.in_spell else _POSSIBLE[self.units]


def spell_lengths(in_spell: np.ndarray, before: np.ndarray | int = 0) -> np.ndarray:
    """Count how long the spell has lasted on each (site, day), given how long it had on the day before the first."""
    day = np.arange(1, in_spell.shape[1] + 1, dtype=np.int32)
    last_break = np.maximum.accumulate(np.where(in_spell, 0, day), axis=1)
    return day - last_break + np.where(last_break == 0, np.reshape(before, (-1, 1)), 0).astype(np.int32)


def longest_spell(lengths: np.ndarray, days: slice) -> np.ndarray:
    """Find each site's longest spell that ends on one of these days, from `spell_lengths`. This is climdex's rule."""
    own = lengths[:, days]
    goes_on = np.zeros(own.shape, bool)
    following = lengths[:, days.start + 1 : days.stop + 1]
    goes_on[:, : following.shape[1]] = following > 0
    longest = np.where(goes_on, 0, own).max(axis=1)
    return np.where((longest == 0) & own.all(axis=1), np.nan, longest)


def _wettest_five_days(year: SiteYear) -> np.ndarray:
    """They belong to the year in which they end."""
    values = np.concatenate([year.days_before[:, -4:], year.values], axis=1)
    return np.fmax.reduce(np.lib.stride_tricks.sliding_window_view(values, 5, axis=1).sum(axis=-1), axis=1)


def _very_wet_total(year: SiteYear) -> np.ndarray:
    total = np.where(year.values > year.very_wet[:, None], year.values, 0).sum(axis=1)
    return np.where(np.isnan(year.very_wet), np.nan, total)


def _temperature(
    name: str, long_name: str, variable: str, statistic: str, function: str, *, reported: ReportedIndex | None = None
) -> YearlyIndex:
    return YearlyIndex(
        name=name,
        long_name=long_name,
        variable=variable,
        units="K",
        statistic=statistic,
        function=function,
        standard_name="air_temperature",
        reported=reported,
    )


def _day_count(
    name: str, long_name: str, variable: str, function: str, *, reported: ReportedIndex | None = None, **options: str
) -> YearlyIndex:
    return YearlyIndex(
        name=name,
        long_name=long_name,
        variable=variable,
        units="1",
        result_units="days",
        statistic="sum",
        function=function,
        options=options,
        reported=reported,
    )


YEARLY_INDICES = {
    entry.name: entry
    for entry in (
        _temperature(
            "txx",
            "Highest daily maximum temperature (TXx)",
            "tasmax",
            "maximum",
            "tx_max",
            reported=ReportedIndex("Hottest day, TXx", "degC", lambda year: year.values.max(axis=1)),
        ),
        _temperature("txn", "Lowest daily maximum temperature (TXn)", "tasmax", "minimum", "tx_min"),
        _temperature("tnx", "Highest daily minimum temperature (TNx)", "tasmin", "maximum", "tn_max"),
        _temperature(
            "tnn",
            "Lowest daily minimum temperature (TNn)",
            "tasmin",
            "minimum",
            "tn_min",
            reported=ReportedIndex("Coldest night, TNn", "degC", lambda year: year.values.min(axis=1)),
        ),
        _day_count(
            "fd",
            "Number of frost days, with a minimum below 0 degC (FD)",
            "tasmin",
            "frost_days",
            reported=ReportedIndex(
                "Frost days, FD", "day", lambda year: (year.values < -_ROUNDING).sum(axis=1), is_inverse=True
            ),
        ),
        _day_count("id", "Number of icing days, with a maximum below 0 degC (ID)", "tasmax", "ice_days"),
        _day_count(
            "su",
            "Number of summer days, with a maximum above 25 degC (SU)",
            "tasmax",
            "tx_days_above",
            thresh="25 degC",
            reported=ReportedIndex("Summer days, SU", "day", lambda year: (year.values > 25 + _ROUNDING).sum(axis=1)),
        ),
        _day_count(
            "tr",
            "Number of tropical nights, with a minimum above 20 degC (TR)",
            "tasmin",
            "tn_days_above",
            thresh="20 degC",
        ),
        _day_count("r10mm", "Number of days with 10 mm or more (R10mm)", "pr", "wetdays", thresh="10 mm/day"),
        _day_count("r20mm", "Number of days with 20 mm or more (R20mm)", "pr", "wetdays", thresh="20 mm/day"),
        YearlyIndex(
            name="rx1day",
            long_name="Highest precipitation of one day (Rx1day)",
            variable="pr",
            units="mm",
            statistic="maximum",
            function="max_n_day_precipitation_amount",
            options={"window": 1},
            standard_name="lwe_thickness_of_precipitation_amount",
            reported=ReportedIndex("Wettest day, Rx1day", "mm", lambda year: year.values.max(axis=1), is_amount=True),
        ),
        YearlyIndex(
            name="rx5day",
            long_name="Highest precipitation of five days in a row (Rx5day)",
            variable="pr",
            units="mm",
            statistic="maximum",
            function="max_n_day_precipitation_amount",
            options={"window": 5},
            standard_name="lwe_thickness_of_precipitation_amount",
            days_before=4,
            reported=ReportedIndex("Wettest 5 days, Rx5day", "mm", _wettest_five_days, is_amount=True),
        ),
        YearlyIndex(
            name="r95p",
            long_name="Precipitation of the days above the 95th percentile of the base period's wet days (R95p)",
            variable="pr",
            units="mm",
            statistic="sum",
            function="generic.thresholded_statistics",
            options={"op": ">", "reducer": "sum"},
            result_units="mm/day",  # a sum of daily rates is an amount
            standard_name="lwe_thickness_of_precipitation_amount",
            wet_day_percentile=VERY_WET,
            reported=ReportedIndex("Total of very wet days, R95p", "mm", _very_wet_total, is_amount=True),
        ),
        YearlyIndex(
            name="cdd",
            long_name="Most days in a row with less than 1 mm (CDD)",
            variable="pr",
            units="1",
            statistic="maximum",
            in_spell=lambda values: values < WET_DAY,
            reported=ReportedIndex("Longest dry spell, CDD", "day", is_inverse=True),
        ),
        YearlyIndex(
            name="cwd",
            long_name="Most days in a row with 1 mm or more (CWD)",
            variable="pr",
            units="1",
            statistic="maximum",
            in_spell=lambda values: values >= WET_DAY,
            reported=ReportedIndex("Longest wet spell, CWD", "day"),
        ),
    )
}

EXTREMES = {name: index.reported for name, index in YEARLY_INDICES.items() if index.reported}


def index_named(name: str) -> YearlyIndex | None:
    """Look up an index of the table, or make a user's own from its name."""
    own = re.fullmatch(rf"({'|'.join(TARGETS)})({'|'.join(_COMPARISONS.values())})(M?\d+(?:p\d+)?)", name)
    if not own:
        return YEARLY_INDICES.get(name)
    sign = next(sign for sign, word in _COMPARISONS.items() if word == own[2])
    limit = f"{own[3].replace('M', '-').replace('p', '.')} {TARGETS[own[1]].model_units}"
    title = f"Number of days with {own[1]} {sign} {limit}"
    return _day_count(name, title, own[1], "generic.count_occurrences", op=sign, threshold=limit)


def threshold_name(condition: str) -> str:
    """Name the count of the days with a condition, so that it can be a file's variable: `tasmin<-2` is `tasminLtM2`."""
    parts = re.fullmatch(r"(\w+)([<>]=?)(-?\d{1,6}(?:\.\d{1,3})?)", condition.replace(" ", ""))
    if not parts or parts[1] not in TARGETS:
        raise InputError(
            f"{condition!r} is no threshold: write it as 'tasmin<-2' or 'pr>=30', in °C or mm/day, "
            f"for one of {', '.join(TARGETS)}"
        )
    return parts[1] + _COMPARISONS[parts[2]] + parts[3].replace("-", "M").replace(".", "p")


def indices_of(variable: str) -> list[YearlyIndex]:
    return [index for index in YEARLY_INDICES.values() if index.variable == variable]


def extremes_of(variable: str) -> list[str]:
    """The names of those that the ensemble report shows."""
    return [index.name for index in indices_of(variable) if index.reported]


def wet_day_percentile(years: Iterable[np.ndarray], percentile: float, days: int, *, wet_day: float = 1) -> np.ndarray:
    """At each site, over years of (days, sites) in mm/day that hold `days` in all. NaN where no day is wet.

    It is Hyndman and Fan's type 8, as in the ETCCDI's own software. Only the wettest days can decide it, so only those
    are kept: thirty years of a large grid would not fit in memory.
    """
    kept = math.ceil((1 - percentile / 100) * days) + 2
    wettest, wet_days = None, np.zeros(1, int)
    for year in years:
        wet_days = wet_days + (year >= wet_day).sum(axis=0)
        wettest = np.sort(year if wettest is None else np.concatenate([wettest, year]), axis=0)[-kept:]
    if wettest is None:
        raise ValueError("the base period has no year")
    # Among the wet days, from 1. With one division a whole rank stays whole, and its day does not exceed itself.
    rank = np.clip(((3 * wet_days + 1) * percentile + 100) / 300, 1, np.maximum(wet_days, 1))
    place = np.minimum(len(wettest) - 1 - (wet_days - rank), len(wettest) - 1)
    below, above = (wettest[rows.astype(int), np.arange(len(place))] for rows in (np.floor(place), np.ceil(place)))
    return np.where(wet_days > 0, below + (above.astype(float) - below) * (place % 1), np.nan)
