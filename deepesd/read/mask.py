"""A land mask from a file."""

import numpy as np

from deepesd.errors import InputError
from deepesd.read.formats.arrays import Array
from deepesd.read.horizontal import find_layout
from deepesd.read.remote import shown
from deepesd.read.store import open_store
from deepesd.regrid.grid import Grid
from deepesd.regrid.regridder import Regridder

_NAMES = ("mask", "lsm", "sftlf", "land", "landmask", "land_mask")


def read_mask(location: str, grid: Grid) -> np.ndarray:
    """True where at least half of a cell is land. The file may hold 0 and 1, fractions, per cent, or gaps."""
    with open_store(location) as store:
        coordinates = {name for array in store.arrays.values() for name in array.text("coordinates").split()}
        bounds = {array.text("bounds") for array in store.arrays.values()}
        maps = [
            a for a in store.arrays.values() if len(a.dims) > 1 and a.name not in coordinates | bounds | {"lat", "lon"}
        ]
        maps = [array for array in maps if array.name.lower() in _NAMES] or maps
        try:
            if len(maps) != 1:
                raise InputError(f"it needs one map, or one named mask, and has {[array.name for array in maps]}")
            array, layout = maps[0], find_layout(store, maps[0])
            dims = [dim for dim in array.dims if dim in (layout.row_dim, layout.column_dim)]
            raw = np.asarray(array.get(tuple(slice(None) if dim in dims else 0 for dim in array.dims)))
            if len(dims) != 2:
                raise InputError(f"{array.name} is not on a grid")
            land = _land_share(array, raw if dims[0] == layout.row_dim else raw.T)[np.ix_(layout.rows, layout.columns)]
            regridder = Regridder.between(layout.grid, grid, "nearest" if grid.is_stations else "conservative")
        except InputError as error:
            raise InputError(f"the mask {shown(location)}: {error}") from error
    return regridder(np.minimum(land, 1)[np.ix_(regridder.rows, regridder.columns)]) >= 0.5 - 1e-6


def _land_share(array: Array, raw: np.ndarray) -> np.ndarray:
    values = array.unpack(raw, np.float32)
    values[~(np.abs(values) < 1e9) | (values <= -99)] = 0  # gaps, declared or not, are sea
    if values.min() < -0.01 or values.max() > 100.1:
        raise InputError(f"{array.name} runs from {values.min():g} to {values.max():g}, so it is no share of land")
    return (
        values / 100 if values.max() > 50 or (array.text("units") in ("%", "percent") and values.max() > 1) else values
    )
