"""Over what time a file's totals were summed: from what the user states, the metadata, or a sample of the values."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from deepesd.errors import InputError
from deepesd.read.formats.arrays import Array, Store
from deepesd.read.naming import cds_statistic, short_names
from deepesd.read.store import Asset
from deepesd.read.timeaxis import TimeAxis, Window, stamps_and_bounds
from deepesd.read.units import factor, is_total, split_window
from deepesd.variables import Variable

_STATED = {
    "step": Window(ends=True, stated=True),
    "forward": Window(stated=True),
    "running": Window(ends=True, stated=True, minutes=1440),
    **{f"{hours}h": Window(ends=True, stated=True, minutes=60 * hours) for hours in (1, 2, 3, 4, 6, 8, 12, 24)},
}
_ECMWF_TOTALS = (
    r"tp(_?\d+(hr?)?)?|ssrd|var228|var169|(total_precipitation|surface_solar_radiation_downwards)(?!_rate).*"
)
_ECMWF_MEANS = r"mtpr|avg_tprate|msdwswrf|avg_sdswrf|m[nx]2t\d*|mean_total_precipitation_rate"

_WAY_OUT = (
    "State the window with `accumulation` in the recipe, or with --accumulation: `step` for the time step that ends "
    "at the stamp, `forward` for the step or day that starts there, `running` for the time since 00 UTC, or the "
    "hours that end at the stamp, such as `12h`"
)
_FEWEST_STRETCHES = 3
_CLEAR = 10  # times the noise; smaller values may fade away without a step that counts as a fall
_HOLDS = 6  # time steps at which a total did not fall, before it counts as running
_UNEXPECTED_HOLDS = 24  # the same, where nothing else suggests it


@dataclass(frozen=True)
class Stretch:
    """Consecutive time steps at some cells."""

    values: np.ndarray  # (time, cells)
    phases: np.ndarray  # of each step in its day; 0 is the first after midnight
    noise: float  # what packing may add
    follows_the_sun: bool

    @classmethod
    def of(cls, values: np.ndarray, time: TimeAxis, variable: Variable) -> "Stretch":
        """From whole days of totals, each converted as if it were a day's."""
        values = np.where((values >= variable.low) & (values <= variable.high), values, np.nan)
        noise = max(5e-6 * variable.high, 1e-3 * float(np.fmax.reduce(values, axis=None, initial=0)))
        # A day that is taken to start with its midnight stamp starts with the last total of the day before.
        early = not time.window.ends and time.minute is not None and time.minute % (1440 // time.steps) == 0
        return cls(values, (np.arange(len(values)) - int(early)) % time.steps, noise, variable.follows_the_sun)


@dataclass(frozen=True)
class Totals:
    """What the metadata say of values that may be sums over time."""

    is_rate: bool  # the units name a time
    at_end: bool  # the producer stamps the end of a window, whose length differs between its products
    hours: float  # the window, or 0 if nothing names it
    raw: bool  # as ECMWF delivers them, so that one value a day need not be that day's total
    moved: bool  # the stamps are no longer the producer's


def stated_window(accumulation: str) -> Window:
    """The meaning of a value of the source key."""
    if accumulation not in _STATED:
        raise InputError(f"the accumulation {accumulation!r} is not one of {', '.join(_STATED)}")
    return _STATED[accumulation]


def window_of(store: Store, array: Array, asset: Asset, variable: Variable, totals: Totals | None) -> Window:
    """ECMWF dates a total, a mean or an extreme by the end of its step, and gives no bounds."""
    stated = stated_window(asset.accumulation) if asset.accumulation else None
    if store.attrs.get("is_table") and "time_bnds" in store.arrays:  # its bounds already follow what is stated
        return Window()
    if stated and variable.totals:  # a source of several variables states it for those that are summed
        return stated
    named = any(re.fullmatch(_ECMWF_MEANS, name) for name in short_names(array))
    return Window(ends=named or array.text("GRIB_stepType") in ("avg", "min", "max") or bool(totals and totals.at_end))


def units_of(store: Store, array: Array, asset: Asset, variable: Variable) -> str:
    if store.attrs.get("is_table"):  # it has already weighed the user's units against its format
        return array.text("units")
    units = asset.units or array.text("units")
    # The CDS's daily mean of hourly totals keeps their units. Its ensemble has totals of three hours.
    if is_total(units, variable) and not asset.units and _is_ecmwf(array) and cds_statistic(store, asset) == "mean":
        return f"{units}/{3 if 'enda' in store.text('history') else 1}h"
    return units


def _is_ecmwf(array: Array) -> bool:
    names = [*short_names(array), array.text("long_name").lower().replace(" ", "_")]
    if factor(array.text("units"), "m") != 1 and not factor(array.text("units"), "J m-2"):
        names.pop()  # others, too, speak of total precipitation
    return array.text("GRIB_stepType") == "accum" or any(re.fullmatch(_ECMWF_TOTALS, name) for name in names)


def describe_totals(store: Store, array: Array, time: Array, asset: Asset, variable: Variable) -> Totals | None:
    """None if there is nothing to decide."""
    units = units_of(store, array, asset, variable)
    ecmwf, is_rate, hours = _is_ecmwf(array), not is_total(units, variable), split_window(units)[1]
    if not variable.totals or asset.accumulation or (is_rate and not ecmwf and not hours):
        return None
    words = f"{array.name} {array.text('long_name')}".lower().replace("_", " ")
    at_end = ecmwf or factor(units, "m") == 1 or bool(re.search(r"\b(preceding|previous|past|last|ending)\b", words))
    summed = bool(re.search(r"time: ?sum", array.text("cell_methods")))
    stamps, bounds = stamps_and_bounds(store, time)
    daily = len(stamps) == 1 or np.median(np.diff(np.sort(stamps))) > 0.9
    if not is_rate:
        hours = _named_hours(words)
        if daily and len(stamps) > 1 and hours < 24:  # a name outlives summing to days
            hours = 0
        if bounds is not None and (width := round(24 * float(np.quantile(np.diff(bounds), 0.99)), 1)) > 0:
            if np.allclose(bounds[:, 1], stamps, rtol=0, atol=1e-3):
                at_end, hours = True, width
            elif summed and width > 36:
                hours = width
            summed = summed or (22 < width < 26 and "time: mean" not in array.text("cell_methods"))
    of_days = summed or bool(re.search(r"\b(daily|sum)\b", words)) or cds_statistic(store, asset) == "sum"
    own_units = array.text("units") or units
    # Units that the user states vouch for daily totals, but not where the time axis shows that nobody made any.
    delivered = array.text("GRIB_stepType") == "accum" or "grib_to_netcdf" in store.text("history")
    untouched = delivered and re.match("seconds since 1970|hours since 1900", time.text("units")) and bounds is None
    vouched = asset.units and (asset.shift or not (untouched or (not array.text("units") and not is_rate)))
    raw = ecmwf and 1 in (factor(own_units, "m"), factor(own_units, "J m-2")) and not vouched
    # A total that ends in the morning, as CERRA-Land's does, is mostly of the day before its stamp.
    raw = raw or bool(untouched and not is_rate and not vouched and daily and 0.01 < stamps[0] % 1 < 0.49)
    return Totals(
        is_rate=is_rate,
        at_end=at_end,
        hours=hours,
        raw=raw and not of_days and cds_statistic(store, asset) != "mean",
        moved="shifttime" in store.text("history"),
    )


def _named_hours(words: str) -> float:
    if match := re.search(r"(?<![\d.])(\d+)[ -]?(h|hr|hour|hourly|d|day)s?\b|^tp ?(\d+)\b", words):
        return int(match[1] or match[3]) * (24 if match[2] in ("d", "day") else 1)
    return 0


def decide(totals: Totals, steps: int, bounded: bool, stretches: Iterable[Stretch]) -> str | None:
    """The `accumulation` of a series with so many steps a day, or None if it is read like any other variable."""
    step = 24 / steps
    if totals.hours > 26:
        raise unclear_window(f"each value covers {totals.hours / 24:g} days, and daily or sub-daily values are needed")
    if steps == 1:
        if totals.raw:
            raise unclear_window(
                "it has one ECMWF total a day. At 00 UTC that is the day before in ERA5-Land (`running`, or units per "
                "day and a shift of -1), and a single "
                "hour in ERA5. At 06 UTC it is the day before in CERRA-Land (`forward` and a shift of -1). Or it is "
                "a daily sum of your own (`forward`)"
            )
        if totals.at_end and not totals.is_rate and 0 < totals.hours < 12:
            raise unclear_window(f"its one total a day covers only {totals.hours:g} hours")
        return None
    if totals.at_end and totals.moved and not bounded:
        raise unclear_window("its history says that the time stamps were moved")
    if totals.hours > 1.1 * step:
        if totals.is_rate or f"{totals.hours:g}h" not in _STATED:
            raise unclear_window(f"it has a value every {step:g} hours, and speaks of {totals.hours:g} hours")
        return f"{totals.hours:g}h"
    if 0 < totals.hours < 0.9 * step and not totals.is_rate:
        raise unclear_window(f"its totals cover {totals.hours:g} of every {step:g} hours: fetch every time step")
    expected = totals.at_end and not bounded
    if totals.hours and (totals.at_end or totals.is_rate):
        return "step" if expected else None
    shape = shape_of(stretches, steps, expected)
    if shape not in ("step", None):
        if bounded or totals.is_rate:
            raise unclear_window("its values are running totals, which its bounds or its units deny")
        return shape
    if expected and shape is None:
        raise unclear_window("its values do not show whether they are totals of each step, or running totals")
    if expected and step > 1 and not totals.is_rate:
        raise unclear_window(
            f"its totals, {step:g} hours apart, may cover one hour each, as ERA5's do: fetch every hour"
        )
    return "step" if expected else None


def unclear_window(problem: str) -> InputError:
    return InputError(f"{problem}. {_WAY_OUT}")


def shape_of(stretches: Iterable[Stretch], steps: int, expected: bool) -> str | None:
    """`step`, the window of a running total, or None where the values do not tell."""
    seen: list[Stretch] = []
    shape = None
    for stretch in stretches:
        seen.append(stretch)
        shape = _shape_so_far(seen, steps, _HOLDS if expected else _UNEXPECTED_HOLDS)
        if shape and len(seen) >= _FEWEST_STRETCHES:
            break
    if shape == "step" and any(_shape_so_far([one], steps, _UNEXPECTED_HOLDS) not in (shape, None) for one in seen):
        raise unclear_window("some of its values are running totals, and others are not")
    if shape == "step" and (expected or sum(len(one.values) for one in seen) >= 3 * 24):
        for hours in (24, 12, 6, 3):
            if hours * steps % 24 == 0 and _is_rolling(seen, hours * steps // 24):
                raise unclear_window(f"its values look like rolling totals over {hours} hours or more")
    return shape


def _shape_so_far(seen: list[Stretch], steps: int, needed: int) -> str | None:
    """A running total falls only where it starts anew. Cells move together, so time steps are counted."""
    falls, rises, holds, flats = np.zeros((4, steps), int)
    for stretch in seen:
        change, wet = np.diff(stretch.values, axis=0), stretch.values[:-1] > _CLEAR * stretch.noise
        falling, rising = change < -stretch.noise, change > stretch.noise
        held = wet & (change >= -stretch.noise)
        for counts, found in ((falls, falling), (rises, rising), (holds, held), (flats, held & ~rising)):
            np.add.at(counts, stretch.phases[1:], found.any(axis=1))
    if not falls.any() and holds[0] > 1 and rises.any() and holds.sum() >= needed:
        raise unclear_window("its values never fall, as if summed since the start of a run: take differences first")
    open_question = not falls.any() or not any((one.values > _CLEAR * one.noise).any() for one in seen)
    for hours in (24, 12, 6):
        length, rest = divmod(hours * steps, 24)
        for start in range(length if length > 1 and not rest else 0):
            inside = np.arange(steps) % length != start
            if falls[inside].any() or not holds[inside].any():
                continue
            # Sunshine in a few long steps may also rise until evening, but it does not stay.
            telling = length >= 8 or flats[inside].any() or not seen[0].follows_the_sun
            restarts = falls.any() or (flats[inside].sum() >= _HOLDS and not holds[~inside].any())
            if telling and restarts and rises.any() and holds[inside].sum() >= (_UNEXPECTED_HOLDS if start else needed):
                if start:
                    raise unclear_window(
                        "its values are running totals that do not start at 00 UTC: take differences first"
                    )
                return "running" if hours == 24 else f"{hours}h"
            open_question = open_question or not start
            if open_question:
                return None
    return None if open_question or not _falls_as_it_rises(seen, steps) else "step"


def _falls_as_it_rises(seen: list[Stretch], steps: int) -> bool:
    """Within the day. A flaw in a running total is a fall too, but a small one beside all the rises."""
    down, up = 0.0, 0.0
    for stretch in seen:
        change, phases = np.diff(stretch.values, axis=0), stretch.phases[1:, None]
        down -= change[(change < -stretch.noise) & (phases > 0)].sum()
        up += change[(change > stretch.noise) & (phases > 0) & (phases < steps - 1)].sum()
    return bool(down >= 0.2 * up)


def _is_rolling(seen: list[Stretch], length: int) -> bool:
    """Whatever leaves a rolling total came into it `length` steps earlier, or was in it at the start."""
    unexplained, moved = 0.0, 0.0
    for stretch in (stretch for stretch in seen if len(stretch.values) > 2 * length > 2):
        values = stretch.values[:, np.isfinite(stretch.values).all(axis=0)]
        values = values[:, np.ptp(values, axis=0) > _CLEAR * stretch.noise]
        change = np.diff(values, axis=0)
        needed = sum(np.maximum(-change[first::length].cumsum(axis=0).min(axis=0), 0) for first in range(length))
        unexplained += np.maximum(needed - values[0], 0).sum()
        moved += np.maximum(-change, 0).sum()
    return bool(unexplained < 0.005 * moved)
