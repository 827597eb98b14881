"""Local NetCDF files, through the netCDF library."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from deepesd.errors import InputError
from deepesd.read.formats.arrays import Array, Store
from deepesd.read.formats.axes import axis_by_attributes
from deepesd.read.formats.datasets import open_hdf5
from deepesd.read.formats.groups import has_fields, joined

HDF5 = b"\x89HDF"


@contextmanager
def open_netcdf(path: str, location: str, start: bytes) -> Iterator[Store]:
    """The file at `path`, whose first bytes are `start`. Messages call it `location`."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(netCDF4.Dataset(path))
        except OSError:
            if not start.startswith(HDF5):
                raise
            # HDF5 refuses a file that is open with other locking flags. Through a Python file it takes no lock.
            store = stack.enter_context(open_hdf5(stack.enter_context(Path(path).open("rb")), location))
        else:
            file.set_auto_maskandscale(False)
            if start.startswith(b"CDF") and (size := Path(path).stat().st_size) < (needed := _classic_size(file)):
                raise InputError(f"{location} is truncated: it has {size:,} of {needed:,} bytes. Fetch it again")
            groups = dict(_groups(file))
            store = joined(groups)
            if start.startswith(HDF5) and (len(groups) == 1 or has_fields(groups[""])):  # names are HDF5's own
                store = replace(store, hdf5=path)
        yield store


def _groups(group: netCDF4.Dataset) -> Iterator[tuple[str, Store]]:
    arrays = {}
    for name, variable in group.variables.items():
        chunks = tuple(chunking) if isinstance(chunking := variable.chunking(), list) else None
        attrs = variable.__dict__
        axis = axis_by_attributes(attrs) if variable.ndim <= 1 else ""
        arrays[name] = Array(
            name, variable.dimensions, variable.shape, attrs, get=variable.__getitem__, chunks=chunks, axis=axis
        )
    yield group.path.strip("/"), Store(group.__dict__, arrays)
    for child in group.groups.values():
        yield from _groups(child)


def _classic_size(file: netCDF4.Dataset) -> int:
    """The least size of a whole NetCDF-3 file. The library reads zeros past the end, without a word."""

    def padded(content: Any) -> int:
        size = len(content) if isinstance(content, str | bytes) else np.asarray(content).nbytes
        return 4 + 4 * math.ceil(size / 4)

    def attributes(holder: netCDF4.Dataset | netCDF4.Variable) -> int:
        return 8 + sum(padded(name) + 4 + padded(value) for name, value in holder.__dict__.items())

    size = 24 + sum(padded(name) + 4 for name in file.dimensions) + attributes(file)
    offset = 4 if file.data_model == "NETCDF3_CLASSIC" else 8
    for name, variable in file.variables.items():
        size += padded(name) + 4 * variable.ndim + attributes(variable) + 12 + offset
        size += int(variable.size) * variable.dtype.itemsize
    return size
