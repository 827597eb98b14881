"""Slices of files as values on one grid, streamed or as a lazy xarray field."""

import logging
import operator
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from deepesd.days import ALL_MONTHS, Period, in_months, runs_of, to_times, year_of
from deepesd.errors import InputError
from deepesd.read.header import Header
from deepesd.read.horizontal import find_layout
from deepesd.read.series import FileSlice, assign, by_preference, common_calendar, days_held, identities, overlaps
from deepesd.read.store import LIBRARY_LOCK, Asset, open_store
from deepesd.read.timeaxis import is_time
from deepesd.read.values import read_blocks
from deepesd.regrid.grid import SAME_PLACE, Grid, wrap
from deepesd.regrid.regridder import Regridder
from deepesd.storage import digest
from deepesd.variables import lookup

if TYPE_CHECKING:
    import dask.array
    import xarray as xr

log = logging.getLogger(__name__)
_CHUNK_VALUES = 16_000_000
_KEPT_REGRIDDERS = 8
_regridders: dict[tuple[str, str, str, bytes], Regridder] = {}

_SETTLING = 0.2  # seconds, for the tasks that dask has already started to learn of a failure


def regridder_for(header: Header, target: Grid, method: str) -> Regridder:
    """Weights follow each file's own coordinates, which may change within a run."""
    layout = header.layout
    key = (layout.grid.key, target.key, method, layout.rows.tobytes() + layout.columns.tobytes())
    if key not in _regridders:
        if len(_regridders) >= _KEPT_REGRIDDERS:
            _regridders.clear()
        try:
            _regridders[key] = Regridder.between(layout.grid, target, method, layout.stored())
        except InputError as error:
            raise InputError(f"{header.asset.location}: {error}") from error
    return _regridders[key]


def grid_of(source: Asset | str) -> Grid:
    """The grid of a file's largest variable, or of its bare coordinates."""
    location = source.location if isinstance(source, Asset) else source
    with open_store(source) as store:
        arrays = [array for array in store.arrays.values() if not is_time(array)]
        if not arrays:
            raise InputError(f"{location} holds no grid")
        largest = max(arrays, key=lambda array: (len(array.dims), np.prod(array.shape)))
        every_dim = dict.fromkeys(dim for array in arrays for dim in array.dims if dim not in largest.dims)
        try:
            return find_layout(store, replace(largest, dims=(*every_dim, *largest.dims))).grid
        except InputError as error:
            raise InputError(f"{location}: {error}") from error


@dataclass(frozen=True, kw_only=True)
class Field:
    """One variable over many files: a window of their common grid, or regridded."""

    name: str
    file_slices: list[FileSlice]
    days: np.ndarray
    calendar: str
    grid: Grid
    placement: tuple[np.ndarray, np.ndarray] | str  # the window's rows and columns, or the method of regridding

    @classmethod
    def of(
        cls,
        headers: Sequence[Header],
        name: str,
        period: Period | None = None,
        months: Sequence[int] = ALL_MONTHS,
        *,
        window: tuple[np.ndarray, np.ndarray] | None = None,
        regrid: tuple[Grid, str] | None = None,
    ) -> "Field":
        headers = by_preference(header for header in headers if name in header.levels)
        held = days_held(headers, name)
        days = held[(period.contains(held) if period else True) & in_months(held, months)]
        if not len(days):
            span = Period.spanning(held)
            raise InputError(f"{headers[-1].asset.location}: no day of {name} lies in {period}; it has {span}")
        file_slices = assign(headers, [name], days)
        used = [file_slice.header for file_slice in file_slices]
        _refuse_other_stations(headers, used[0], days)
        for line in overlaps(headers, days):
            log.warning(line)
        if snapshot := next((header for header in used if header.snapshot), None):
            message = "%s: %s %s, and passes for the day's mean. Fetch daily means, or at least four hours of each day"
            log.warning(message, snapshot.asset.location, name, snapshot.snapshot)
        if regrid:
            for header in used:
                regridder_for(header, *regrid)
        grid, placement = regrid or _cropped(used, window)
        calendar = common_calendar(used)
        return cls(name=name, file_slices=file_slices, days=days, calendar=calendar, grid=grid, placement=placement)

    @property
    def location(self) -> str:
        """Its first file, for a message."""
        return self.file_slices[0].header.asset.location

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield days and their values in the grid's shape."""
        for file_slice in self.file_slices:
            if isinstance(self.placement, str):
                regridder = regridder_for(file_slice.header, self.grid, self.placement)
                rows, columns = regridder.rows, regridder.columns
            else:
                regridder, (rows, columns) = None, self.placement
            for days, values in read_blocks(file_slice.header, [self.name], file_slice.days, rows, columns):
                yield days, (regridder(values) if regridder else values).reshape(-1, *self.grid.shape)

    def load(self) -> np.ndarray:
        values = np.empty((len(self.days), *self.grid.shape), np.float32)
        for days, block in self.blocks():
            values[np.searchsorted(self.days, days)] = block
        return values

    @property
    def fingerprint(self) -> str:
        """A hash of its files, days and grid."""
        return digest(identities(self.file_slices), self.grid.key)

    def own_axes(self) -> list[dict[str, Any]]:
        """Describe the file's two axes, unless they are just the `lat` and `lon` of `grid`, or cannot serve.

        Each has a `name`, `attrs`, `values` in the file's order, and `is_reversed` if that is not the grid's order.
        """
        header = self.file_slices[0].header
        layout, grid = header.layout, self.grid
        if isinstance(self.placement, str) or grid.is_stations:
            return []
        places = layout.rows[self.placement[0]], layout.columns[self.placement[1]]
        axes = []
        is_canonical = grid.is_regular and (layout.row_dim, layout.column_dim) == grid.dims
        with open_store(header.asset) as store:
            for dim, place, ours in zip((layout.row_dim, layout.column_dim), places, (grid.lat, grid.lon), strict=True):
                if not (array := store.arrays.get(str(dim))):
                    return []
                values = array.numbers()[place]
                is_monotonic = abs(np.sign(np.diff(values)).sum()) == len(values) - 1
                if not is_monotonic or (grid.is_regular and not np.allclose(wrap(values - ours), 0, atol=SAME_PLACE)):
                    return []
                is_reversed = bool(place[0] > place[-1])
                is_canonical = is_canonical and not is_reversed and np.allclose(values, ours, atol=SAME_PLACE)
                attrs = {key: array.text(key) for key in ("standard_name", "long_name", "units") if array.text(key)}
                in_file = values[::-1] if is_reversed else values
                axes.append({"name": dim, "attrs": attrs, "values": in_file.tolist(), "is_reversed": is_reversed})
        return [] if is_canonical else axes

    def during(self, days: np.ndarray) -> "Field":
        file_slices = assign(by_preference({file_slice.header for file_slice in self.file_slices}), [self.name], days)
        return replace(self, file_slices=file_slices, days=days)

    def lazy(self) -> "xr.DataArray":
        """A dask-backed DataArray, in chunks of at most a year."""
        longest = max(_CHUNK_VALUES // self.grid.size, 1)
        years = [self.days[run] for run in runs_of(year_of(self.days))]
        parts = [self.during(days[i : i + longest]) for days in years for i in range(0, len(days), longest)]
        reads_files = not self.file_slices[0].header.asset.given
        values = lazy_stack([(part.load, (len(part.days), *self.grid.shape)) for part in parts], locked=reads_files)
        return labelled(values, self.name, self.days, self.calendar, self.grid)


def _cropped(
    headers: Sequence[Header], window: tuple[np.ndarray, np.ndarray] | None
) -> tuple[Grid, tuple[np.ndarray, np.ndarray]]:
    """The window of the files' common grid, and its rows and columns. Without a window, the whole grid."""
    first = headers[0]
    grid = first.layout.grid
    for header in headers:
        if header.layout.grid is not grid and not header.layout.grid.matches(grid):
            raise InputError(
                f"grids differ: {grid} in {first.asset.location}, {header.layout.grid} in "
                f"{header.asset.location}. Regrid them to one, as with `deepesd extract --like`"
            )
    if window:
        return grid.subset(*window), window
    return grid, (np.arange(len(first.layout.rows)), np.arange(len(first.layout.columns)))


def _refuse_other_stations(headers: Sequence[Header], used: Header, days: np.ndarray) -> None:
    """Files join along time, so a file of other stations on the same days would lose them all."""
    stations = set(used.layout.grid.station_ids or ())
    for header in headers if stations else ():
        if not stations.issuperset(header.layout.grid.station_ids or ()) and np.isin(header.time.days, days).any():
            raise InputError(
                f"{used.asset.location} and {header.asset.location} hold different stations: "
                "merge them along their station dimension first"
            )


def labelled(
    values: "np.ndarray | dask.array.Array", name: str, days: np.ndarray, calendar: str, grid: Grid
) -> "xr.DataArray":
    """Values as a canonical DataArray."""
    import xarray as xr

    variable = lookup(name)
    attrs = {"standard_name": variable.standard_name, "units": variable.units}
    attrs["cell_methods"] = f"time: {variable.extreme or 'mean'}"
    time = ("time", to_times(days, calendar), {"standard_name": "time", "axis": "T"})
    field = xr.DataArray(values, {"time": time, **grid.coordinates()}, ("time", *grid.dims), name, attrs)
    field.encoding = {"grid_mapping": "crs"} if grid.mapping else {}
    return field


def lazy_stack(
    parts: Sequence[tuple[Callable[[], np.ndarray], tuple[int, ...]]], *, locked: bool = True
) -> "dask.array.Array":
    """A dask array along time, from functions that read files and the shapes they return.

    Functions that read through xarray must not be `locked`, as they would wait for the same lock.
    """
    import dask.array

    read = dask.delayed(_Turns().read if locked else operator.call, traverse=False, pure=False)
    return dask.array.concatenate([dask.array.from_delayed(read(f), shape, np.float32) for f, shape in parts])


class _Turns:
    """dask raises an error without waiting for its other threads, which must then keep out of the caller's HDF5."""

    failure: Exception
    until = 0.0  # afterwards the caller may try again, or ask for other days

    def read(self, read: Callable[[], np.ndarray]) -> np.ndarray:
        from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

        with NETCDF4_PYTHON_LOCK, LIBRARY_LOCK:
            if time.time() >= self.until:
                try:
                    return read()
                except Exception as error:
                    self.failure, self.until = error, time.time() + _SETTLING
        time.sleep(max(self.until - time.time(), 0))
        raise self.failure
