"""What a file holds, from its metadata and coordinates alone."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from deepesd.errors import InputError
from deepesd.read.horizontal import Layout, find_layout
from deepesd.read.naming import AbsentError, find_variable
from deepesd.read.store import Array, Asset, Store, identity, is_table, open_store
from deepesd.read.timeaxis import TimeAxis, is_time, read_time
from deepesd.read.units import conversion
from deepesd.variables import lookup


@dataclass(frozen=True, eq=False)
class Header:
    """One variable of one file, and the channels that its levels give."""

    asset: Asset
    identity: str
    name: str
    levels: dict[str, dict[str, int]]  # channel: its position along the level dimension, if there is one
    time_dim: str
    time: TimeAxis
    layout: Layout
    units: str
    days_per_chunk: int
    tracking_id: str
    institution: str


@contextmanager
def opened(asset: Asset, channel: str) -> Iterator[Store]:
    if is_table(asset.location):
        from deepesd.read.tables import table_store

        yield table_store(asset, lookup(channel))
    else:
        with open_store(asset.location) as store:
            yield store


def inspect(asset: Asset, channels: Sequence[str]) -> tuple[list[Header], dict[str, str]]:
    """Headers for the channels that the file has, and for each other one the reason."""
    with opened(asset, channels[0]) as store:
        try:
            return _headers(store, asset, channels)
        except InputError as error:
            raise InputError(f"{asset.location}: {error}") from error


def _headers(store: Store, asset: Asset, channels: Sequence[str]) -> tuple[list[Header], dict[str, str]]:
    clocks = [array for array in store.arrays.values() if len(array.dims) == 1 and is_time(array)]
    # Where both stand on one dimension, ECMWF's `time` is the forecast's start.
    clocks.sort(key=lambda clock: (clock.name == "valid_time", clock.name in clock.dims))
    times = {clock.dims[0]: clock for clock in clocks}
    bounds = {array.text("bounds") for array in store.arrays.values()}
    along_time = [a for a in store.arrays.values() if set(a.dims) & set(times) and not is_time(a)]
    along_time = [a for a in along_time if a.name not in bounds and not a.name.endswith(("_bnds", "_bounds"))]
    fields = [array for array in along_time if len(array.dims) > 1] or along_time
    found: dict[str, dict[str, dict[str, int]]] = {}
    absent = {}
    for channel in channels:
        try:
            array, level = find_variable(store, fields, lookup(channel), asset)
            found.setdefault(array.name, {})[channel] = level
        except AbsentError as error:
            absent[channel] = f"{asset.location}: {error}"
    return [_header(store, asset, store.arrays[name], levels, times) for name, levels in found.items()], absent


def _header(
    store: Store, asset: Asset, array: Array, levels: dict[str, dict[str, int]], times: dict[str, Array]
) -> Header:
    time_dim = next(dim for dim in array.dims if dim in times)
    time, layout = read_time(store, times[time_dim], asset.shift), find_layout(store, array)
    channel, level = next(iter(levels.items()))
    for dim, size in zip(array.dims, array.shape, strict=True):
        if size > 1 and dim not in (time_dim, layout.row_dim, layout.column_dim, "expver", *level):
            raise InputError(
                f"{array.name} has a dimension {dim!r} of {size} that is neither time, pressure nor the grid: "
                "select one value of it first"
            )
    units = asset.units or array.text("units")
    steps = time.records.shape[1]
    conversion(units, lookup(channel), steps)
    chunk = array.chunks[array.dims.index(time_dim)] // steps if array.chunks else 1
    credit = store.text("tracking_id"), store.text("driving_institution_id", "institution_id", "institute_id")
    return Header(asset, identity(asset), array.name, levels, time_dim, time, layout, units, chunk, *credit)
