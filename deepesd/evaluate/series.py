"""Daily fields as (site, day) blocks in bounded memory, reading each source chunk once."""

import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import xarray as xr

from deepesd import days as calendars
from deepesd.errors import InputError, WorkError
from deepesd.evaluate.sites import layout_of
from deepesd.targets import TARGETS, target_variable
from deepesd.variables import lookup

Data = TypeVar("Data", xr.DataArray, xr.Dataset)

_SMALL = 100 * 2**20  # bytes
READ_VALUES = 8_000_000  # read at once, unless one source chunk is larger
BLOCK_VALUES = 400_000  # worked on at once; a score needs about twenty float64 copies
SPOOL_BYTES = 32 * 2**20  # a longer record waits in a temporary file


@dataclass(frozen=True)
class TimeIndex:
    """The days of a series, in order."""

    days: np.ndarray
    calendar: str

    @classmethod
    def of(cls, field: xr.DataArray) -> "TimeIndex":
        name = field.name or "the field"
        if not field.sizes.get("time"):
            raise InputError(f"{name} has no days; check the period and the months")
        days, calendar = calendars.from_times(field["time"])
        if (wrong := np.flatnonzero(np.diff(days) <= 0)).size:
            raise InputError(
                f"{name} has {calendars.iso(days[wrong[0] + 1])} after {calendars.iso(days[wrong[0]])}, but "
                "needs one value a day, in order; open it with deepesd.open_field"
            )
        return cls(days, calendar)

    @cached_property
    def follows(self) -> np.ndarray:
        """Whether each day comes straight after the one before it."""
        return np.concatenate([[False], np.diff(calendars.to_ordinals(self.days, self.calendar)) == 1])

    @cached_property
    def years(self) -> list[slice]:
        return calendars.runs_of(calendars.year_of(self.days))

    @cached_property
    def month_days(self) -> np.ndarray:
        """Every MMDD of the calendar, with the leap day."""
        leap_year = calendars.Period.of_years(2000, 2000)
        return calendars.month_day_of(leap_year.days(self.calendar))

    @cached_property
    def day_of_year(self) -> np.ndarray:
        """Each day's place in `month_days`."""
        return np.searchsorted(self.month_days, calendars.month_day_of(self.days))

    @property
    def period(self) -> str:
        return f"{calendars.iso(self.days[0])}/{calendars.iso(self.days[-1])}"


def check_target(field: xr.DataArray, variable: str) -> None:
    if variable not in TARGETS:
        raise InputError(f"indices and scores are defined for {', '.join(TARGETS)}, not for {variable!r}")
    wanted = lookup(variable).units
    if field.attrs.get("units", wanted) != wanted:
        raise InputError(
            f"{field.name or 'the field'} is in {field.attrs['units']}, but {variable} must be in {wanted}; "
            "open it with deepesd.open_field, which converts"
        )


def in_model_units(variable: str, values: np.ndarray) -> np.ndarray:
    """From CMIP units, and in float64."""
    return target_variable(variable).to_model_units(values.astype(np.float64))


def time_pieces(field: xr.DataArray) -> Iterator[tuple[slice, np.ndarray]]:
    """The field as (day, site) arrays, cut between its chunks."""
    layout = layout_of(field)
    if extra := set(field.dims) - {"time", *layout.dims}:
        raise InputError(f"{field.name or 'the field'} also varies along {extra.pop()}; select one value of it")
    field = field.transpose("time", *layout.dims)
    chunks = field.chunksizes.get("time") or (1,) * field.sizes["time"]
    ends, start = np.cumsum(chunks), 0
    while start < ends[-1]:
        ahead = ends[ends > start]
        stop = int(ahead[ahead <= start + READ_VALUES / layout.size].max(initial=ahead[0]))
        # One thread: HDF5 is not thread-safe, and this may itself be a task on a worker.
        values = field.variable[start:stop].compute(scheduler="synchronous").values
        yield slice(start, stop), values.reshape(stop - start, layout.size)
        start = stop


class _Spool:
    """A field turned from time chunks into site order. Sites without values take no room."""

    def __init__(self, field: xr.DataArray, stack: ExitStack) -> None:
        self._file = stack.enter_context(tempfile.SpooledTemporaryFile(SPOOL_BYTES))  # noqa: SIM115
        self._pieces: list[tuple[slice, np.ndarray, int]] = []
        self.has_values = np.zeros(layout_of(field).size, bool)
        for days, values in time_pieces(field):
            sites = np.flatnonzero(np.isfinite(values).any(axis=0))
            self.has_values[sites] = True
            self._pieces.append((days, sites, self._file.tell()))
            try:
                self._file.write(values.T[sites].astype(np.float32).tobytes())
            except OSError as error:
                raise WorkError(
                    f"cannot keep a long record in {tempfile.gettempdir()} ({error.strerror}); "
                    "set TMPDIR to a folder with more room"
                ) from error

    def read(self, sites: np.ndarray) -> np.ndarray:
        block = np.full((len(sites), self._pieces[-1][0].stop), np.nan, np.float32)
        for days, stored, offset in self._pieces:
            first, last = np.searchsorted(stored, [sites[0], sites[-1] + 1])
            length = days.stop - days.start
            self._file.seek(offset + 4 * length * int(first))
            rows = np.frombuffer(self._file.read(4 * length * int(last - first)), np.float32).reshape(-1, length)
            _, here, there = np.intersect1d(sites, stored[first:last], return_indices=True)
            block[here, days] = rows[there]
        block[np.isinf(block)] = np.nan
        return block


def site_blocks(fields: Sequence[xr.DataArray]) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """The sites that have values in all the fields, some at a time, with one (site, day) block per field."""
    with ExitStack() as stack:
        spools = [_Spool(field, stack) for field in fields]
        sites = np.flatnonzero(np.all([spool.has_values for spool in spools], axis=0))
        if not sites.size:
            name = fields[0].name or "the field"
            where = "any site" if len(fields) == 1 else "any site that the compared fields share"
            raise InputError(f"{name} has no values at {where}; check the period and the area")
        blocks = math.ceil(sites.size * max(field.sizes["time"] for field in fields) / BLOCK_VALUES)
        for block in np.array_split(sites, min(blocks, sites.size)):
            yield block, [spool.read(block) for spool in spools]


def by_site(function: Callable[..., dict[str, np.ndarray]], fields: Sequence[xr.DataArray]) -> dict[str, np.ndarray]:
    """Apply a function of one (site, day) block per field to every site that has values in all of them.

    Its results have the site as their last axis, and are NaN at the other sites.
    """
    results: dict[str, np.ndarray] = {}
    for sites, blocks in site_blocks(fields):
        for name, values in function(*blocks).items():
            if name not in results:
                results[name] = np.full((*values.shape[:-1], layout_of(fields[0]).size), np.nan)
            results[name][..., sites] = values
    return results


def on_shared_days(fields: Sequence[xr.DataArray]) -> list[xr.DataArray]:
    """The fields on the dates that all of them have, whatever their calendars."""
    time_indexes = [TimeIndex.of(field) for field in fields]
    shared = time_indexes[0].days
    for time_index in time_indexes[1:]:
        shared = np.intersect1d(shared, time_index.days)
    if not shared.size:
        periods = " and ".join(dict.fromkeys(time_index.period for time_index in time_indexes))
        raise InputError(
            f"the series cover {periods} and share no day, so they cannot be scored; "
            "compare their indices instead (`deepesd indices`)"
        )
    return [
        field if shared.size == time_index.days.size else field.isel(time=np.searchsorted(time_index.days, shared))
        for field, time_index in zip(fields, time_indexes, strict=True)
    ]


def loaded_if_small(values: Data) -> Data:
    """Load what is gone over several times if it fits in memory, and otherwise leave it lazy."""
    return values.compute(scheduler="synchronous") if values.nbytes < _SMALL else values
