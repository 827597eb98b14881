"""Save a lazy dataset as a NetCDF file, whole or not at all, and open it again."""

from collections.abc import Sequence
from pathlib import Path

import dask
import xarray as xr

from deepesd.days import EPOCH
from deepesd.errors import InputError
from deepesd.storage import atomic


def save(dataset: xr.Dataset, path: Path, inputs: Sequence[str] = ()) -> None:
    if path.is_dir() or any(path.resolve() == Path(source).resolve() for source in inputs):
        raise InputError(f"{path} is a folder or one of the inputs: choose another name for the output")
    dataset = dataset.drop_encoding().assign_attrs(Conventions="CF-1.11")
    if "station" in dataset.dims:
        dataset.attrs["featureType"] = "timeSeries"
    for name, variable in dataset.variables.items():
        if name in dataset.coords:
            variable.encoding["_FillValue"] = None
        elif variable.ndim and variable.dtype.kind == "f":
            variable.encoding |= {"zlib": True, "complevel": 1} | ({"grid_mapping": "crs"} if "crs" in dataset else {})
            if variable.dims[0] == "time" and variable.ndim > 1:
                days = 1 if variable.size > 500 * len(variable) else min(len(variable), 366)
                variable.encoding["chunksizes"] = (days, *variable.shape[1:])
    if "time" in dataset.coords:
        dataset.variables["time"].encoding |= {"units": EPOCH, "dtype": "float64"}
    with atomic(path) as part, dask.config.set(scheduler="synchronous"):
        dataset.to_netcdf(part, engine="netcdf4")


def open_predictions(path: Path) -> xr.Dataset:
    """Open a validation file lazily, a year at a time."""
    file = xr.open_dataset(path, engine="netcdf4", cache=False)
    chunked = file.chunk({dim: 366 if dim == "time" else -1 for dim in file.dims})
    chunked.set_close(file.close)
    return chunked
