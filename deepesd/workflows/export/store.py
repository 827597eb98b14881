"""Write the tree of `open_ensemble` as Zarr, in chunks that are long in time and small in space."""

import warnings
from pathlib import Path

import dask
import dask.array
import xarray as xr
import zarr

from deepesd.compute.executor import Executor
from deepesd.errors import InputError
from deepesd.read.formats.detect import is_zarr
from deepesd.storage import atomic

_CHUNKS = {"time": 3653, "station": 64}  # ten years
_TILE = 16  # cells each way
_TASK_VALUES = 32_000_000
_VALUES_A_SECOND = 30e6


def write_store(output: Path, tree: xr.DataTree, executor: Executor) -> list[str]:
    if output.exists() and not is_zarr(output):
        raise InputError(f"{output} exists, and is no Zarr store: choose another name")
    with atomic(output, durable=False) as store, warnings.catch_warnings(action="ignore"):
        pieces = []
        for node in tree.subtree:
            dataset = node.to_dataset(inherit=False).drop_encoding()
            empty = dataset.copy(data={name: _empty_like(values) for name, values in dataset.items()})
            empty.to_zarr(store, group=node.path, mode="a", compute=False, zarr_format=2, consolidated=False)
            for name, values in dataset.items():
                for where in _regions(empty[name].data.chunksize, values.shape):
                    pieces.append(
                        (store.absolute() / f"{node.path[1:]}/{name}", where, dask.optimize(values.data[where])[0])
                    )
        executor.map(f"writing {output.name}", _write_piece, pieces, seconds=pieces[0][2].size / _VALUES_A_SECOND)
        zarr.consolidate_metadata(store, zarr_format=2)
    return [f"{output}: {len(tree.leaves)} runs. Open it with xarray.open_datatree"]


def _empty_like(values: xr.DataArray) -> dask.array.Array:
    chunks = [_CHUNKS.get(str(dim), _TILE) for dim in values.dims]
    return dask.array.empty(values.shape, dtype=values.dtype, chunks=chunks)


def _regions(chunks: tuple[int, ...], shape: tuple[int, ...]) -> list[tuple[slice, slice]]:
    """Cut an array into whole chunks: ten years, and as many rows of tiles as fit in a task's memory."""
    row = chunks[0] * (shape[2] if len(shape) > 2 else 1)
    rows = max(_TASK_VALUES // row // chunks[1], 1) * chunks[1]
    return [
        (slice(day, day + chunks[0]), slice(first, first + rows))
        for day in range(0, shape[0], chunks[0])
        for first in range(0, shape[1], rows)
    ]


def _write_piece(piece: tuple[Path, tuple[slice, slice], dask.array.Array]) -> None:
    path, where, values = piece
    zarr.open_array(path, mode="r+", zarr_format=2)[where] = values.compute(scheduler="synchronous")
