"""A file's time axis as days, and the records that make up each day."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import timedelta

import cftime
import numpy as np

from deepesd.days import EPOCH, Period, canonical_calendar, from_ordinals, iso, to_ordinals
from deepesd.errors import InputError
from deepesd.read.formats.arrays import Array, Store
from deepesd.read.units import factor

_HALF_SECOND = 0.5 / 86400
_ROUNDING = 3 / 1440  # days; how far float32 can move a stamp
_NOT_DAILY = "deepesd needs daily or sub-daily values"
_DATE_NUMBERS = r"(?i)day as %Y%m%d|yyyymmdd$"
_JULIAN_DAYS = "julian_day"  # of the IRI Data Library
_COARSE = (
    r"\b(annual|yearly|seasonal|monthly|weekly|pentad|dekad(al)?|over (days|months|years))\b"
    r"|(/|per )(mon|month|yr|year)\b|(mon|month|yr|year)-1"
)


@dataclass(frozen=True)
class Window:
    """What time a value stands for. By default its bounds tell, or else it is the step that starts at its stamp."""

    ends: bool = False  # a sub-daily value stands for the time before its stamp
    stated: bool = False  # this goes before the bounds, and holds for daily values too
    minutes: int = 0  # only midnight and each multiple of this after it count, since their windows tile the day


@dataclass(frozen=True)
class TimeAxis:
    calendar: str
    days: np.ndarray  # sorted, each once
    records: np.ndarray  # (days, steps per day)
    repeats: np.ndarray  # (n, 2): a record that is used, and a later one for the same time that is not
    steps: int = 1  # per day
    minute: int | None = None  # of the day, at the first stamp; None where bounds say what the values span
    fragments: dict[int, dict[int, int]] = field(default_factory=dict)  # days cut by the file's ends: minute: record
    window: Window = Window()
    first_unused: float = np.inf  # the earliest stamp that the window passes over, in days since the epoch
    filled: tuple[int, ...] = ()  # those of the days that the file lacks, and whose records are another day's


def is_time(array: Array) -> bool:
    units = array.text("units")
    return " since " in units.lower() or units == _JULIAN_DAYS or bool(re.match(_DATE_NUMBERS, units))


def clock_rank(clock: Array) -> tuple[bool, ...]:
    """Of several clocks, the highest says when the values hold. Others say when a forecast began, for example."""
    is_start = (
        clock.text("standard_name") == "forecast_reference_time" or clock.text("_CoordinateAxisType") == "RunTime"
    )
    is_dimension = clock.name in clock.dims
    return (
        clock.name == "valid_time",
        is_dimension and not is_start,
        clock.axis == "T" and not is_start,
        is_dimension,
        clock.name.lower() == "time",
    )


def clock_of(store: Store, dims: Collection[str]) -> Array:
    """The time axis of what has these dimensions."""
    clocks = [_squeezed(array) for array in store.arrays.values() if is_time(array) and set(array.dims) <= set(dims)]
    clocks = [clock for clock in clocks if len(clock.dims) == 1]
    if not clocks:
        raise InputError("there is no time axis, with dates or with units such as `days since 1850-01-01`")
    best = max(clocks, key=lambda clock: (clock.shape[0] > 1, clock_rank(clock)))
    *rivals, best = [clock for clock in clocks if clock.dims == best.dims and clock_rank(clock) == clock_rank(best)]
    for rival in rivals:
        dates, own_dates = (_dates(stamps_and_bounds(store, clock)[0]) for clock in (rival, best))
        if not np.array_equal(dates, own_dates):
            raise InputError(
                f"{rival.name} and {best.name} could each be its time, and their dates differ: "
                'give the right one the attribute axis = "T"'
            )
    return best


def _squeezed(clock: Array) -> Array:
    """Forecasts of one step have their `valid_time` along both the start and that step."""
    long = [dim for dim, size in zip(clock.dims, clock.shape, strict=True) if size > 1]
    if clock.name != "valid_time" or len(clock.dims) < 2 or len(long) != 1:
        return clock
    return replace(clock, dims=(long[0],), shape=(max(clock.shape),), get=lambda key: np.ravel(clock.get(...))[key])


def stamps_and_bounds(store: Store, time: Array) -> tuple[np.ndarray, np.ndarray | None]:
    """Both in days since the epoch. Bounds that cannot be read are None."""
    calendar = canonical_calendar(time.text("calendar") or "standard")
    stamps = _ordinals(time.numbers(), time.text("units"), calendar)
    if not len(stamps):
        raise InputError("its time axis is empty")
    bounds = bounds_of(store, time)
    edges = _edges(bounds, time) if bounds else None
    if bounds is None or edges is None or not (np.abs(edges) < 1e19).all():
        return stamps, None
    try:
        return stamps, _ordinals(edges, bounds.text("units") if is_time(bounds) else time.text("units"), calendar)
    except InputError:  # the stamps can do without them
        return stamps, None


def _edges(bounds: Array, time: Array) -> np.ndarray | None:
    """As (records, 2). xarray may have transposed the bounds, or repeated them for each member of an ensemble."""
    edges = bounds.numbers()
    if time.dims[0] in bounds.dims:
        edges = np.moveaxis(edges, bounds.dims.index(time.dims[0]), 0)
    for axis in reversed(range(1, edges.ndim)):
        if edges.ndim > 2 and not np.ptp(edges, axis=axis).any():
            edges = edges.take(0, axis)
    if edges.shape != (*time.shape, 2):
        return None
    return edges[:, ::-1] if (edges[:, 0] > edges[:, 1]).all() else edges  # those of a falling axis fall too


def bounds_of(store: Store, time: Array) -> Array | None:
    names = (time.text("bounds"), time.text("climatology"), f"{time.name}_bnds", f"{time.name}_bounds")
    return next((store.arrays[name] for name in names if name in store.arrays), None)


def read_time(store: Store, time: Array, shift: int, window: Window, *, any_spacing: bool = False) -> TimeAxis:
    """The whole days may be none, where other files hold the rest of them. `any_spacing` lets scattered days pass."""
    if abs(shift) > 366:
        raise InputError(f"a shift of {shift} days is more than a year")
    calendar = canonical_calendar(time.text("calendar") or "standard")
    stamps, bounds = stamps_and_bounds(store, time)
    centred = None if bounds is None or window.stated else _centred(stamps, bounds)
    if bounds is not None and not window.stated and len(stamps) == 1 and bounds[0, 0] < bounds[0, 1] == stamps[0]:
        window = Window(ends=True)
    stamps, records = centred or (stamps, np.arange(len(stamps)))
    unused = np.inf
    if window.minutes:
        counted = (stamps * 1440 + _ROUNDING * 1440) % window.minutes < 2 * _ROUNDING * 1440
        unused = stamps[~counted].min(initial=np.inf)
        stamps, records = stamps[counted], records[counted]
        if not counted.any():
            return TimeAxis(
                calendar, records, records[:, None], records.reshape(0, 2), window=window, first_unused=unused
            )
    minutes, first, inverse = np.unique(np.round(stamps * 1440), return_index=True, return_inverse=True)
    repeats = np.column_stack([records[first][inverse], records])[first[inverse] != np.arange(len(stamps))]
    stamps, records = stamps[first], records[first]
    steps = 1440 // window.minutes if window.minutes else _steps_per_day(minutes)
    ends = window.ends and not centred
    dated = stamps - 0.5 / steps if ends and (steps > 1 or window.stated) else stamps
    if steps == 1 and not centred and not window.minutes:
        dated = dated + _zone(time.text("units"))  # local midnight is still the day before in UTC
    dates, starts, counts = np.unique(_dates(dated) + shift, return_index=True, return_counts=True)
    if not any_spacing:
        refuse_coarse(dates)
    if counts.max() > max(steps, 2):
        raise InputError("its sub-daily time steps are uneven, so they give no daily mean")
    days, minute = from_ordinals(dates, calendar), None if centred else int(minutes[0] % 1440)

    def fragment(at: int) -> dict[int, int]:
        own = slice(starts[at], starts[at] + counts[at])
        return dict(zip(minutes[own].astype(int).tolist(), records[own].tolist(), strict=True))

    fragments = {}
    if steps == 1:
        second = starts[counts > 1]
        repeats = np.concatenate([repeats, np.column_stack([records[second], records[second + 1]])])
        complete = counts > 0
        if len(stamps) == 1 and not centred and not window.minutes:  # it may be a day, or one step of a day
            day = from_ordinals(_dates(stamps - 2 * _ROUNDING) + shift, calendar) if ends else days
            fragments = {int(day[0]): fragment(0)}
    else:
        complete = counts == steps
        fragments = {int(days[at]): fragment(at) for at in (0, -1) if not complete[at]}
    by_day = records[starts[complete, None] + np.arange(steps)]
    return TimeAxis(
        calendar,
        days[complete],
        by_day,
        repeats,
        steps=steps,
        minute=minute,
        fragments=fragments,
        window=window,
        first_unused=unused,
    )


def _zone(units: str) -> float:
    """In days ahead of UTC."""
    match = re.search(r":\d\d(?:\.\d+)? ?([+-])(\d\d):?(\d\d)?$", _with_full_origin(units))
    return float(f"{match[1]}1") * (int(match[2]) + int(match[3] or 0) / 60) / 24 if match else 0


def _steps_per_day(minutes: np.ndarray) -> int:
    if len(minutes) < 2:
        return 1
    steps = np.sort(np.diff(minutes))
    usual = steps[(len(steps) - 1) // 2]
    step = steps[np.abs(steps - usual) < 0.2 * usual].mean()  # float32 stamps scatter around the true step
    return 1 if step > 0.9 * 1440 else max(round(1440 / step), 2)


def _dates(stamps: np.ndarray) -> np.ndarray:
    """23:59 is the end of its day, unless other stamps show it to be a rounded midnight."""
    at_midnight = ((stamps + _HALF_SECOND) % 1 < _ROUNDING).any()
    return np.floor(stamps + (_ROUNDING if at_midnight else _HALF_SECOND)).astype(np.int64)


def _ordinals(values: np.ndarray, units: str, calendar: str) -> np.ndarray:
    if not (np.abs(values) < 1e19).all():
        raise InputError("its time axis has missing values")
    if units == _JULIAN_DAYS:
        if values.min() < 2e6:
            raise InputError(f"its time axis, in {units!r}, holds numbers that are no astronomical Julian days")
        return _ordinals(values - 2440587.5, "days since 1970-01-01", calendar)
    if re.match(_DATE_NUMBERS, units):
        if not ((values > 200101) & (values < 90000101)).all():
            raise InputError(f"its time axis, in {units!r}, holds numbers that are no dates")
        days = values.astype(np.int64).ravel()
        if len(unknown := np.setdiff1d(days, Period.spanning(days).days(calendar))):
            raise InputError(
                f"its time axis holds {iso(unknown[0])}, which the {calendar} calendar lacks: mend its `calendar`"
            )
        return to_ordinals(days, calendar).reshape(values.shape) + values % 1
    if units.lower().startswith(("month", "year", "pentad", "dekad")):
        raise InputError(f"its time is counted in {units!r}; {_NOT_DAILY}")
    step, since, start = _with_full_origin(units).partition(" since ")
    if re.match(r"\d\d?-\d\d?-\d{4}", start):
        raise InputError(f"the origin of its time, in {units!r}, could be day first or month first: write YYYY-MM-DD")
    if step not in ("days", "hours", "minutes", "seconds") and (seconds := factor(step, "s")):
        values, step = values * seconds, "seconds"
    try:
        origin, after = cftime.num2date([0, 1], step + since + start, calendar)
        ordinals = cftime.date2num(origin, EPOCH, calendar) + values * ((after - origin) / timedelta(days=1))
    except (ValueError, TypeError) as error:
        raise InputError(f"its time units {units!r} cannot be read: {error}") from error
    if (np.abs(ordinals - 1e6) > 1.67e6).any():
        raise InputError(f"its time axis, in {units!r}, runs outside the years 20 to 9000")
    return ordinals


def _with_full_origin(units: str) -> str:
    """UDUNITS allows "since 1950", "since 19500101" and "since 1950-1-1 18 -6". cftime drops what it cannot parse."""
    units = " ".join(units.lower().replace("/", "-").split())
    units = re.sub(r"(since \d{4})(\d\d)(\d\d)(?:[ t]?(\d\d)(\d\d)?(\d\d)?(?![\d:])|(?!\d))", _spelled_out, units)
    if match := re.search(r"since \d{1,4}(-\d\d?)?$", units):
        return units + ("-01" if match[1] else "-01-01")
    units = re.sub(r"(since \d+-\d+-\d+)[ t_](\d\d?)(?![\d:])", r"\1 \2:00", units)
    return re.sub(r"(:\d\d?(?:\.\d+)?) ?([+-])(\d)(:\d\d)?$", r"\1 \g<2>0\3\4", units)


def _spelled_out(match: re.Match[str]) -> str:
    date = f"{match[1]}-{match[2]}-{match[3]}"
    return f"{date} {match[4]}:{match[5] or '00'}:{match[6] or '00'}" if match[4] else date


def _centred(stamps: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The middle of the bounds where they span one step, without records of zero length."""
    widths = bounds[:, 1] - bounds[:, 0]
    kept = np.flatnonzero(widths > _HALF_SECOND)
    if len(kept) < len(stamps) / 2:
        return None
    steps = np.diff(np.unique(stamps[kept]))
    if (width := np.median(widths[kept])) > 1.5 and (steps > 1.5).all():
        raise InputError(f"each of its records spans {width:.0f} days; {_NOT_DAILY}")
    step = min(np.median(steps), 1) if len(steps) else 1
    middles = bounds[kept].mean(axis=1)
    sane = (np.abs(widths[kept] - step) < 0.1 * step) & (np.abs(stamps[kept] - middles) < 0.6 * step)
    if sane.mean() < 0.5:
        return None
    # A few broken bounds follow the file's usual distance between stamp and middle.
    return stamps[kept] + np.median((middles - stamps[kept])[sane]).round(6), kept


def refuse_coarse(dates: np.ndarray, summed: bool = False) -> None:
    """By the distance between dates. Values that are `summed` are not daily at any even distance."""
    steps = np.diff(dates)
    if not len(steps):
        return
    usual = np.median(steps)
    if steps.min() >= 28 and usual <= 31:
        raise InputError(f"it is monthly, not daily; {_NOT_DAILY}")
    if steps.min() >= 360 and usual <= 366:
        raise InputError(f"it is yearly, not daily; {_NOT_DAILY}")
    if summed and len(steps) > 1 and steps.min() > 1 and (np.abs(steps - usual) <= 0.2 * usual).mean() > 0.6:
        raise InputError(f"it has one value in {usual:.0f} days; {_NOT_DAILY}")


def refuse_described_as_coarse(store: Store, array: Array, time: TimeAxis, units: str) -> None:
    """Where neither bounds nor two days in a row show values to be daily, the file's words are all there is."""
    if time.steps > 1 or time.minute is None or (np.diff(to_ordinals(time.days, time.calendar)) == 1).any():
        return
    if store.text("frequency") in ("mon", "yr", "sem"):
        raise InputError(f"it is monthly or yearly, not daily; {_NOT_DAILY}")
    period = store.text("temporal_resolution", "time_coverage_resolution") or array.text("time_step")
    texts = (array.text("long_name"), array.text("cell_methods"), array.text("statistic"), units, period)
    for text in texts:
        if re.search(_COARSE, text.lower()) or re.fullmatch(r"(?i)month|year|P\d+[MY]|P([2-9]|\d\d)D", text):
            raise InputError(f"{array.name} is described as {text!r}; {_NOT_DAILY}")
