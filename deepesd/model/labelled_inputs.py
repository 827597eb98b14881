"""Predictors that a caller holds, under any names, order and units, as the array that a network takes."""

from dataclasses import replace
from functools import partial
from itertools import product

import dask.array
import numpy as np
import xarray as xr

from deepesd.days import to_ordinals
from deepesd.errors import InputError
from deepesd.harmonize.context import context_names, context_rows
from deepesd.model.metadata import Predictors
from deepesd.read.formats.arrays import Array
from deepesd.read.formats.datasets import from_xarray
from deepesd.read.formats.given import GivenDataset
from deepesd.read.horizontal import GridLayout, find_layout
from deepesd.read.naming import find_variable
from deepesd.read.store import AbsentError, Asset
from deepesd.read.timeaxis import Window, clock_of, is_time, read_time
from deepesd.read.units import conversion
from deepesd.regrid.grid import Grid
from deepesd.variables import Variable, lookup

_CHUNK_DAYS = 366
_FEWEST_TO_JUDGE = 3  # values


class LabelledInputs:
    """Axes, levels and units are found as they are in a file. No value is read."""

    def __init__(self, dataset: xr.Dataset) -> None:
        given = GivenDataset.of(dataset)
        self.dataset, self._asset = dataset, Asset(given.title)
        self._store = from_xarray(given.undecoded, given.title)
        maps = [array for array in self._store.arrays.values() if len(array.dims) > 2 and not is_time(array)]
        clock = clock_of(self._store, {dim for array in maps for dim in array.dims} or list(map(str, dataset.dims)))
        self._fields = [array for array in maps if clock.dims[0] in array.dims]
        self._time_dim = clock.dims[0]
        self.days, self.calendar, self._records = self._days(clock)

    def _days(self, clock: Array) -> tuple[np.ndarray, str, np.ndarray]:
        time = read_time(self._store, clock, 0, Window(), any_spacing=True)
        if time.steps > 1 or len(time.repeats):
            raise InputError("the predictors need one value a day: `open_field` gives daily means of sub-daily ones")
        return time.days, time.calendar, time.records[:, 0]

    def along_time(self, name: str) -> xr.DataArray:
        """A variable or coordinate with time first, in the order of `days`."""
        return _picked(self.dataset[name], {self._time_dim: self._records}).transpose(self._time_dim, ...)

    def stacked(self, wanted: Predictors) -> dask.array.Array:
        """(days, channels of each context day, y, x). Context days that the dataset lacks come from its neighbours."""
        names = context_names(wanted.channels, wanted.context_days)
        if all(name in self.dataset for name in names):
            return dask.array.stack([self._channel(name, wanted) for name in names], axis=1)
        channels = [self._channel(name, wanted) for name in wanted.channels]
        ordinals = to_ordinals(self.days, self.calendar)
        rows = context_rows(ordinals, ordinals, wanted.context_days)
        return dask.array.stack([values[picks] for picks in rows.T for values in channels], axis=1)

    def _channel(self, name: str, wanted: Predictors) -> dask.array.Array:
        variable = lookup(name.partition("_")[0])
        array, level = self._found(name, wanted)
        cells = _cells(find_layout(self._store, array), wanted.grid, array.name)
        field = _picked(self.along_time(array.name).isel(level), cells)
        if others := [dim for dim in field.dims[1:] if dim not in cells and field.sizes[dim] > 1]:
            raise InputError(f"{array.name} has a dimension {others[0]!r} that is neither time, pressure nor the grid")
        if not field.chunks:  # `data` would read a file that was opened without dask
            field = field.chunk({self._time_dim: _CHUNK_DAYS})
        values = field.transpose(self._time_dim, ..., *cells).data.reshape(-1, *wanted.grid.shape)
        if {"_FillValue", "missing_value"} & set(array.attrs):
            decoder = replace(array, get=np.asarray)  # without the dataset, which every task would carry along
            values = values.map_blocks(decoder.unpack, np.float64, meta=np.empty(0))
        if self.dataset.attrs.get("stage") == "standardized":
            return values.astype(np.float32)
        units = array.text("units") or variable.units
        try:
            scale, offset = conversion(units, variable, 1)
        except InputError as error:
            raise InputError(f"{array.name} is in {units}, and the model takes {variable.units}") from error
        if (scale, offset) != (1, 0):
            values = values * np.float64(scale) + offset
        checked = partial(_plausible, variable=variable, name=array.name, units=units)
        return values.astype(np.float32).map_blocks(checked, meta=np.empty(0, np.float32))

    def _found(self, name: str, wanted: Predictors) -> tuple[Array, dict[str, int]]:
        """The array of a channel, and the position of its level."""
        channel = name.partition("_")[0]
        array = next((field for field in self._fields if field.name == name), None)
        if array and len(array.dims) == 3:
            found = array, dict[str, int]()
        else:
            asset = self._asset if name == channel else replace(self._asset, variable=name)  # only it has that day
            try:
                found = find_variable(self._store, self._fields, lookup(channel), asset)
            except AbsentError as error:
                channels = ", ".join(wanted.channels)
                raise InputError(f"the predictors lack {name} ({error}); the model takes {channels}") from error
        if {"scale_factor", "add_offset"} & set(found[0].attrs):
            raise InputError(f"{found[0].name} is still packed: open it with mask_and_scale=True")
        return found


def _cells(layout: GridLayout, wanted: Grid, name: str) -> dict[str, np.ndarray]:
    """The dimensions of the model's rows and columns, and the positions along them."""
    grid, axes = layout.grid, [(str(layout.row_dim), layout.rows), (str(layout.column_dim), layout.columns)]
    if grid.matches(wanted):
        return dict(axes)
    if grid.lat.ndim == 2:  # the reader sorts a regular grid, but leaves a rotated or projected one as it lies
        for order, down, across in product(((0, 1), (1, 0)), (1, -1), (1, -1)):
            lat, lon = (points.transpose(order)[::down, ::across] for points in grid.points())
            if Grid(lat, lon).matches(wanted):
                (row_dim, rows), (column_dim, columns) = (axes[at] for at in order)
                return {row_dim: rows[::down], column_dim: columns[::across]}
    raise InputError(f"{name} is on {grid}, and the model takes {wanted}. `open_field` regrids with `like`")


def _plausible(values: np.ndarray, *, variable: Variable, name: str, units: str) -> np.ndarray:
    """Arithmetic in xarray leaves `units` as they were, or drops them. Harmonization may give a few odd values."""
    outside = (values < variable.low) | (values > variable.high)
    if outside.sum() > max(np.isfinite(values).sum() / 2, _FEWEST_TO_JUDGE):
        raise InputError(
            f"{name} has implausible values: taken as {units}, they come to about {np.median(values[outside]):.5g} "
            f"{variable.units}, where {variable.low:.5g} to {variable.high:.5g} is possible. Mend its `units` attribute"
        )
    return values


def _picked(field: xr.DataArray, positions: dict[str, np.ndarray]) -> xr.DataArray:
    """Axes that are in order already are left alone, which keeps their chunks."""
    moved = {dim: own for dim, own in positions.items() if not np.array_equal(own, np.arange(field.sizes[dim]))}
    return field.isel(moved)
