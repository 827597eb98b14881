"""A file's time axis as days, and the records that make up each day."""

from dataclasses import dataclass
from datetime import timedelta

import cftime
import numpy as np

from deepesd.days import EPOCH, canonical_calendar, from_ordinals, to_ordinals
from deepesd.errors import InputError
from deepesd.read.store import Array, Store

_HALF_SECOND = 0.5 / 86400
_NOT_DAILY = "deepesd needs daily or sub-daily values"


@dataclass(frozen=True)
class TimeAxis:
    calendar: str
    days: np.ndarray  # sorted, each once
    records: np.ndarray  # (days, steps per day)
    repeats: np.ndarray  # (n, 2): a record that is used, and a later one for the same time that is not


def is_time(array: Array) -> bool:
    return " since " in array.text("units").lower() or array.text("units").startswith("day as %Y%m%d")


def read_time(store: Store, time: Array, shift: int) -> TimeAxis:
    calendar = canonical_calendar(time.text("calendar") or "standard")
    stamps = _ordinals(time.numbers(), time.text("units"), calendar)
    if not len(stamps):
        raise InputError("its time axis is empty")
    bounds = store.arrays.get(time.text("bounds") or f"{time.name}_bnds")
    records = np.arange(len(stamps))
    if bounds is not None and bounds.shape == (len(stamps), 2) and (np.abs(edges := bounds.numbers()) < 1e15).all():
        units = bounds.text("units") if is_time(bounds) else time.text("units")
        stamps, records = _centred(stamps, _ordinals(edges, units, calendar))
    _refuse_coarse(stamps, store)
    minutes, first, inverse = np.unique(np.round(stamps * 1440), return_index=True, return_inverse=True)
    repeats = np.column_stack([records[first][inverse], records])[first[inverse] != np.arange(len(stamps))]
    ordinals = np.floor(stamps[first] + _HALF_SECOND).astype(np.int64) + shift
    records = records[first]
    dates, starts, counts = np.unique(ordinals, return_index=True, return_counts=True)
    step = np.median(np.diff(minutes)) if len(minutes) > 1 else 1440
    if step > 0.9 * 1440:
        second = starts[counts > 1]
        repeats = np.concatenate([repeats, np.column_stack([records[second], records[second + 1]])])
        return TimeAxis(calendar, from_ordinals(dates, calendar), records[starts, None], repeats)
    per_day = round(1440 / step)
    if counts.max() > per_day or per_day < 2:
        raise InputError("its sub-daily time steps are uneven, so they give no daily mean")
    complete = counts == per_day
    if not complete.any():
        raise InputError(f"it holds no complete day of {per_day} time steps")
    by_day = records[starts[complete, None] + np.arange(per_day)]
    return TimeAxis(calendar, from_ordinals(dates[complete], calendar), by_day, repeats)


def _ordinals(values: np.ndarray, units: str, calendar: str) -> np.ndarray:
    if not (np.abs(values) < 1e19).all():
        raise InputError("its time axis has missing values")
    if units.startswith("day as"):
        return to_ordinals(values.astype(np.int64).ravel(), calendar).reshape(values.shape) + values % 1
    if units.lower().startswith(("month", "year")):
        raise InputError(f"its time is counted in {units!r}; {_NOT_DAILY}")
    if units.startswith("nanoseconds"):
        values, units = values / 1e9, units.replace("nanoseconds", "seconds")
    try:
        origin, after = cftime.num2date([0, 1], units, calendar)
        ordinals = cftime.date2num(origin, EPOCH, calendar) + values * ((after - origin) / timedelta(days=1))
    except (ValueError, TypeError) as error:
        raise InputError(f"its time units {units!r} cannot be read: {error}") from error
    if (np.abs(ordinals - 1e6) > 1.67e6).any():
        raise InputError(f"its time axis, in {units!r}, runs outside the years 20 to 9000")
    return ordinals


def _centred(stamps: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle of the bounds where they span one step, without records of zero length."""
    widths = bounds[:, 1] - bounds[:, 0]
    kept = np.flatnonzero(widths > _HALF_SECOND)
    everything = stamps, np.arange(len(stamps))
    if not len(kept):
        return everything
    if len(stamps) == 1 and widths[0] >= 28:
        raise InputError(f"its one record is a mean over {widths[0]:.0f} days; {_NOT_DAILY}")
    steps = np.diff(np.unique(stamps[kept]))
    step = min(np.median(steps), 1) if len(steps) else 1
    middles = bounds[kept].mean(axis=1)
    sane = (np.abs(widths[kept] - step) < 0.1 * step) & (np.abs(stamps[kept] - middles) < 0.6 * step)
    if sane.mean() < 0.5:
        return everything
    # A few broken bounds follow the file's usual distance between stamp and middle.
    return stamps[kept] + np.median((middles - stamps[kept])[sane]).round(6), kept


def _refuse_coarse(stamps: np.ndarray, store: Store) -> None:
    steps = np.diff(np.unique(stamps))
    if not len(steps):
        if store.text("frequency") in ("mon", "yr"):
            raise InputError(f"it is monthly or yearly, not daily; {_NOT_DAILY}")
    elif steps.min() >= 28 and np.median(steps) <= 31:
        raise InputError(f"it is monthly, not daily; {_NOT_DAILY}")
    elif steps.min() >= 360 and np.median(steps) <= 366:
        raise InputError(f"it is yearly, not daily; {_NOT_DAILY}")
