"""Days in any calendar, held as YYYYMMDD integers, so that 30 February and the year 2300 just work."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import TYPE_CHECKING, TypeVar

import cftime
import numpy as np

from deepesd.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

Days = TypeVar("Days", np.ndarray, int)  # one day, or an array of them

_MONTH_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_INITIALS = "".join(name[0] for name in _MONTH_NAMES)
ALL_MONTHS = tuple(range(1, 13))
EPOCH = "days since 1850-01-01"
SHORT_RUN = 397  # days: by 13 months a run may start late or end early
MOST_MISSING_DAYS = 10  # in a row, that the day before may stand in for
_CALENDAR_ALIASES = {
    "gregorian": "standard",
    r"365(_?days?)?|no_leap": "noleap",
    r"366(_?days?)?": "all_leap",
    r"360(_?days?)?": "360_day",
}
_CALENDARS = ("standard", "proleptic_gregorian", "noleap", "all_leap", "360_day", "julian")
_COMPACT_DATE = r"\b(\d{4})(\d\d)(\d\d)\b"
_DATE = r"(\d{4})(?:-(\d{1,2})(?:-(\d{1,2}))?)?"


@dataclass(frozen=True, order=True)
class Period:
    """An inclusive range of days. The end may be a day that a calendar lacks, such as 31 February."""

    start: int
    end: int

    @classmethod
    def parse(cls, text: str) -> "Period":
        """Read `START/END`, each a year, month or day. One date alone is that year, month or day."""
        match = re.fullmatch(rf"\s*{_DATE}\s*(?:/\s*{_DATE}\s*)?", re.sub(_COMPACT_DATE, r"\1-\2-\3", text))
        if not match:
            raise InputError(f"{text!r} is not a period: write START/END, as 1979/2005 or 1982-12/1997-02-28")
        first, last = match.groups()[:3], match.groups()[3:] if match[4] else match.groups()[:3]
        ends = []
        for (year, month, day), usual in ((first, (1, 1)), (last, (12, 31))):
            month, day = int(month or usual[0]), int(day or usual[1])
            if not (1 <= month <= 12 and 1 <= day <= 31 and int(year) > 0):
                raise InputError(f"the period {text!r} holds a date that no calendar has")
            ends.append(day_of(int(year), month, day))
        if ends[0] > ends[1]:
            raise InputError(f"the period {text!r} ends before it starts")
        return cls(*ends)

    @classmethod
    def of_years(cls, first: int, last: int) -> "Period":
        """From 1 January of the first year to 31 December of the last."""
        return cls(day_of(first, 1, 1), day_of(last, 12, 31))

    @classmethod
    def spanning(cls, days: np.ndarray) -> "Period":
        """From the first to the last of these days."""
        return cls(int(days.min()), int(days.max()))

    @property
    def years(self) -> range:
        """The calendar years that it touches."""
        return range(year_of(self.start), year_of(self.end) + 1)

    @property
    def parts(self) -> tuple["Period", ...]:
        """Its unbroken parts: only itself."""
        return (self,)

    def widened(self, years: int) -> "Period":
        """Longer by so many years at each end."""
        return Period(max(self.start - years * 10000, day_of(1, 1, 1)), self.end + years * 10000)

    def __str__(self) -> str:
        start, end = iso(self.start), iso(self.end)
        if start.endswith("-01-01") and end.endswith("-12-31"):
            return f"{start[:4]}/{end[:4]}"
        return f"{start[:7]}/{end[:7]}" if start.endswith("-01") and end.endswith("-31") else f"{start}/{end}"

    def contains(self, days: np.ndarray) -> np.ndarray:
        return (days >= self.start) & (days <= self.end)

    def overlaps(self, other: "Period") -> bool:
        return any(a.start <= b.end and b.start <= a.end for a in self.parts for b in other.parts)

    def days(self, calendar: str, months: Sequence[int] = ALL_MONTHS) -> np.ndarray:
        """Every day of the period that the calendar has, in the given months."""
        days = np.concatenate([_year(year, calendar)[1] for year in self.years])
        return days[self.contains(days) & in_months(days, months)]


@dataclass(frozen=True)
class PeriodList(Period):
    """Several periods that do not overlap, such as a past and a future one. `start` and `end` span them all."""

    listed: tuple[Period, ...]

    @property
    def parts(self) -> tuple[Period, ...]:
        return self.listed

    def __str__(self) -> str:
        return ", ".join(map(str, self.listed))

    def contains(self, days: np.ndarray) -> np.ndarray:
        return np.logical_or.reduce([part.contains(days) for part in self.listed])


def parse_periods(text: str) -> Period:
    """One period, or several with commas between them."""
    parts = sorted(Period.parse(part) for part in text.split(","))
    for before, after in pairwise(parts):
        if before.overlaps(after):
            raise InputError(f"the periods {before} and {after} overlap")
    return parts[0] if len(parts) == 1 else PeriodList(parts[0].start, parts[-1].end, tuple(parts))


def iso(day: int) -> str:
    return f"{day // 10000:04d}-{day // 100 % 100:02d}-{day % 100:02d}"


def day_of(year: Days, month: Days | int, day: Days | int) -> Days:
    return year * 10000 + month * 100 + day


def month_day_of(days: Days) -> Days:
    """MMDD, which is the same in every year."""
    return days % 10000


def month_count_of(days: Days) -> Days:
    """Months since the year 0: consecutive months differ by one."""
    return year_of(days) * 12 + month_of(days) - 1


def year_and_month(month_counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The way back from `month_count_of`."""
    return month_counts // 12, month_counts % 12 + 1


def months_of_years(years: np.ndarray) -> np.ndarray:
    """The twelve month counts of each year in turn."""
    return (years[:, None] * 12 + np.arange(12)).ravel()


def month_of(days: Days) -> Days:
    return days // 100 % 100


def year_of(days: Days) -> Days:
    return days // 10000


def day_of_year(days: np.ndarray, calendar: str) -> np.ndarray:
    """Counted from 0 on 1 January."""
    return to_ordinals(days, calendar) - to_ordinals(day_of(year_of(days), 1, 1), calendar)


def season_years(days: np.ndarray, months: Sequence[int]) -> np.ndarray:
    """The year in which each day's season ends: December 1990 belongs to the winter of 1991."""
    last_skipped = max(set(range(1, 13)) - set(months), default=12)
    if 1 not in months:
        return year_of(days)
    return np.where(month_of(days) > last_skipped, year_of(days) + 1, year_of(days))


def season_named(name: str) -> tuple[int, ...]:
    """Give the months of a season in their order, from their initials as in `DJF`, or from one month as in `Jan`."""
    if name.capitalize() in _MONTH_NAMES:
        return (_MONTH_NAMES.index(name.capitalize()) + 1,)
    first = (2 * _INITIALS).find(name.upper())
    if first < 0 or not 2 <= len(name) <= 12:
        raise InputError(f"{name!r} is no season: give the initials of months in a row, such as DJF, or one as Jan")
    return tuple((first + step) % 12 + 1 for step in range(len(name)))


def season_of(months: Sequence[int]) -> tuple[int, ...] | None:
    """Put months in the order of their season, or give None if they do not follow each other."""
    starts = [month for month in months if (month - 2) % 12 + 1 not in months] or [1]
    return tuple((starts[0] - 1 + step) % 12 + 1 for step in range(len(months))) if len(starts) == 1 else None


def season_name(season: Sequence[int]) -> str:
    return _MONTH_NAMES[season[0] - 1] if len(season) == 1 else "".join(_INITIALS[month - 1] for month in season)


def canonical_calendar(name: str) -> str:
    name = re.sub(r"[ -]", "_", name.strip().lower())
    name = next((usual for odd, usual in _CALENDAR_ALIASES.items() if re.fullmatch(odd, name)), name)
    if name not in _CALENDARS:
        raise InputError(f"the calendar {name!r} is unknown; known are {', '.join(_CALENDARS)}")
    return name


def same_calendar(first: str, second: str) -> bool:
    """Whether both have the same days in modern times."""
    return first == second or {first, second} == {"standard", "proleptic_gregorian"}


@cache
def _year(year: int, calendar: str) -> tuple[int, np.ndarray]:
    """The ordinal of 1 January, and the year's days."""
    firsts = [cftime.datetime(year + month // 12, month % 12 + 1, 1, calendar=calendar) for month in range(13)]
    starts = cftime.date2num(firsts, EPOCH, calendar)
    months = [year * 10000 + month * 100 + np.arange(1, n + 1) for month, n in enumerate(np.diff(starts), 1)]
    return int(starts[0]), np.concatenate(months)


def to_ordinals(days: np.ndarray, calendar: str) -> np.ndarray:
    """Days since `EPOCH`: consecutive days differ by one."""
    ordinals, years = np.empty(len(days), np.int64), year_of(days)
    for year in distinct(years):
        first, in_year = _year(int(year), calendar)
        ordinals[years == year] = first + np.searchsorted(in_year, days[years == year])
    return ordinals


def from_ordinals(ordinals: np.ndarray, calendar: str) -> np.ndarray:
    if not len(ordinals):
        return np.empty(0, np.int64)
    first, last = (date.year for date in cftime.num2date([ordinals.min(), ordinals.max()], EPOCH, calendar))
    days = np.concatenate([_year(year, calendar)[1] for year in range(first, last + 1)])
    return days[ordinals - _year(first, calendar)[0]]


def shifted(days: np.ndarray, offset: int, calendar: str) -> np.ndarray:
    return from_ordinals(to_ordinals(days, calendar) + offset, calendar)


def to_times(days: np.ndarray, calendar: str) -> np.ndarray:
    """cftime dates at noon, for an xarray time coordinate."""
    return np.asarray(cftime.num2date(to_ordinals(days, calendar) + 0.5, EPOCH, calendar))


def from_times(time: "xr.DataArray") -> tuple[np.ndarray, str]:
    """The days and the calendar of an xarray time coordinate, cftime or datetime64."""
    days = day_of(time.dt.year.values, time.dt.month.values, time.dt.day.values)
    return days.astype(np.int64), canonical_calendar(time.dt.calendar)


def is_among(days: np.ndarray, sorted_days: np.ndarray) -> np.ndarray:
    """As `np.isin`, and many times as fast, since the second are in order."""
    if not len(sorted_days):
        return np.zeros(len(days), bool)
    return sorted_days.take(sorted_days.searchsorted(days), mode="clip") == days


def distinct(*parts: np.ndarray) -> np.ndarray:
    """As `np.unique` of all the parts, and many times as fast on days, months or years that are mostly in order."""
    values = np.sort(np.concatenate(parts), kind="stable")
    return np.concatenate([values[:1], values[1:][values[1:] != values[:-1]]])


def in_months(days: np.ndarray, months: Sequence[int] | np.ndarray) -> np.ndarray:
    """Which days lie in these calendar months."""
    return is_among(month_of(days), distinct(np.asarray(months, int)))


def runs_of(labels: np.ndarray) -> list[slice]:
    """The stretches over which a label, such as the year, stays the same."""
    edges = [0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist(), len(labels)]
    return [slice(start, stop) for start, stop in pairwise(edges) if stop > start]


def describe_days(days: np.ndarray, calendar: str, most: int = 3) -> str:
    """Sorted days as a few ranges, for a message."""
    runs = runs_of(to_ordinals(days, calendar) - np.arange(len(days)))
    ends = [(iso(days[run][0]), iso(days[run][-1])) for run in runs]
    text = ", ".join(first if first == last else f"{first} to {last}" for first, last in ends[:most])
    return text + (f" and {len(ends) - most} more ranges" if len(ends) > most else "")
