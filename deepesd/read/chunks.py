"""Pick values out of an array by one list of positions per dimension."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import deflate
import h5py
import numpy as np

from deepesd.days import runs_of
from deepesd.read.formats.arrays import Array

_SHUFFLE, _DEFLATE = h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE
_SLAB_BYTES = 64 * 2**20


def by_slabs(array: Array, positions: Sequence[np.ndarray], time_axis: int) -> np.ndarray:
    """The ordinary path. Whole slabs are read and then picked from: scattered reads are far slower."""
    slab = [slice(along.min(), along.max() + 1) for along in positions]
    record_bytes = 4 * math.prod(s.stop - s.start for axis, s in enumerate(slab) if axis != time_axis)
    chunk = array.chunks[time_axis] if array.chunks else 1
    fitting = max(_SLAB_BYTES // record_bytes, 1)
    records = positions[time_axis]
    parts = []
    for run in runs_of(records // (fitting // chunk * chunk or min(chunk, 4 * fitting))):
        slab[time_axis] = slice(records[run].min(), records[run].max() + 1)
        part = np.asarray(array.get(tuple(slab)))
        wanted = [records[run] if axis == time_axis else along for axis, along in enumerate(positions)]
        for axis in reversed(range(part.ndim)):
            picks = wanted[axis] - slab[axis].start
            if not np.array_equal(picks, np.arange(part.shape[axis])):
                part = part.take(picks, axis)
        parts.append(part)
    return np.concatenate(parts, time_axis)


@contextmanager
def direct_dataset(path: str | None, name: str) -> Iterator[h5py.Dataset | None]:
    """The HDF5 dataset if `by_chunks` can read it, or else None."""
    file = _open_beside_others(path) if path else None
    if file is None:
        yield None
        return
    with file:
        dataset = file.get(name)
        yield dataset if dataset and _filters(dataset) in ([_DEFLATE], [_SHUFFLE, _DEFLATE]) else None


def _open_beside_others(path: str) -> h5py.File | None:
    """A file that is already open, by the user or by netCDF4 with the same HDF5, needs the same locking flags."""
    for locking in (None, False, True, "best-effort"):
        with suppress(OSError):
            return h5py.File(path, "r", locking=locking)
    return None


def _filters(dataset: h5py.Dataset) -> list[int]:
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(i)[0] for i in range(properties.get_nfilters())]


def by_chunks(dataset: h5py.Dataset, positions: Sequence[np.ndarray]) -> np.ndarray | None:
    """Inflate each needed chunk once with libdeflate, and unshuffle only the values that are wanted.

    None if a chunk was never written, skipped a filter or is damaged: the library then deals with it.
    """
    chunks, dtype, shuffled = dataset.chunks, dataset.dtype, dataset.shuffle
    width, size = dtype.itemsize, math.prod(chunks)
    result = np.empty([len(along) for along in positions], dtype)
    result_bytes = result.view(np.uint8).reshape(*result.shape, width)
    # Per dimension: where each chunk starts, the stretch of the result it fills, and the positions inside it.
    stretches = [
        [(int(along[run.start] // n * n), run, tuple((along[run] % n).tolist())) for run in runs_of(along // n)]
        for along, n in zip(positions, chunks, strict=True)
    ]
    pieces = sorted(itertools.product(*stretches), key=lambda piece: [stretch[0] for stretch in piece])
    gathers: dict[tuple, np.ndarray] = {}
    inflated_at = None
    for piece in pieces:
        start, where, inside = zip(*piece, strict=True)
        if start != inflated_at:  # a window across the longitude seam visits a chunk twice
            try:
                skipped, packed = dataset.id.read_direct_chunk(start)
                inflated = np.frombuffer(deflate.zlib_decompress(packed, size * width), np.uint8)
            except (RuntimeError, OSError, ValueError, MemoryError, deflate.DeflateError):
                return None
            if skipped or len(inflated) != size * width:
                return None
            inflated_at = start
        if inside not in gathers:
            gathers[inside] = np.ravel_multi_index(np.ix_(*inside), chunks)
        if shuffled:
            for byte, plane in enumerate(inflated.reshape(width, size)):
                result_bytes[(*where, byte)] = plane.take(gathers[inside])
        else:
            result[where] = inflated.view(dtype).take(gathers[inside])
    return result
