"""Read a window of a file as daily float32 values in CMIP units, a block of days at a time."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import h5py
import numpy as np

from deepesd.days import iso, runs_of, year_of
from deepesd.read.chunks import by_chunks, by_slabs, direct_dataset
from deepesd.read.formats.arrays import Array, Store
from deepesd.read.header import Header, inspect_part, opened
from deepesd.read.plausibility import SURVEYED_DAYS, Tally, impossible_values, tally
from deepesd.read.units import conversion
from deepesd.regrid.grid import Grid
from deepesd.variables import Variable, lookup

log = logging.getLogger(__name__)
_BLOCK_VALUES = 4_000_000
_KEPT_SURVEYS = 64
_surveys: dict[tuple, Tally] = {}
Cells = tuple[np.ndarray, np.ndarray]  # rows and columns of the canonical grid


def read_blocks(
    header: Header, channels: Sequence[str], days: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield days and their (days, channels, rows, columns), for rows and columns of the canonical grid."""
    if header.parts:
        parts = [replace(part, companions=header.companions) for part in header.parts]
        yield days, _split_day(parts, channels, rows, columns)
        return
    for block, values in raw_blocks(header, channels, days, (rows, columns), compare_repeats=True):
        for position, channel in enumerate(channels):
            _make_canonical(values[:, position], lookup(channel), header, block, (rows, columns))
        yield block, _daily(values, header.time.records.shape[1], channels[0])


def raw_blocks(
    header: Header, channels: Sequence[str], days: np.ndarray, cells: Cells, compare_repeats: bool = False
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield days and their (time steps, channels, rows, columns), unpacked but in the file's units."""
    records = header.time.records[np.searchsorted(header.time.days, days)]
    steps = records.shape[1]
    a_day = steps * len(channels) * len(cells[0]) * len(cells[1])
    chunk = max(header.days_per_chunk, 1)
    block_days = _BLOCK_VALUES // a_day // chunk * chunk or min(chunk, 8 * _BLOCK_VALUES // a_day) or 1
    with opened(header.asset, channels[0], locked=False) as store, direct_dataset(store.hdf5, header.name) as dataset:
        read = _reader(store, dataset, header, channels, cells)
        if compare_repeats:
            _compare_repeats(read, header, records)
        for block in runs_of(records[:, 0] // (steps * block_days)):
            yield days[block], read(records[block].ravel())


def _split_day(parts: Sequence[Header], channels: Sequence[str], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each file's result counts once for each step that it holds."""
    results = [values for part in parts for _, values in read_blocks(part, channels, part.time.days, rows, columns)]
    steps = np.repeat(np.concatenate(results), [part.time.records.size for part in parts], axis=0)
    return _daily(steps, len(steps), channels[0])


def _reader(
    store: Store,
    dataset: h5py.Dataset | None,
    header: Header,
    channels: Sequence[str],
    cells: Cells,
) -> Callable[[np.ndarray], np.ndarray]:
    array, layout = store.arrays[header.name], header.layout
    rows, columns = cells
    level_dim = next(iter(header.levels[channels[0]]), None)
    window = {
        level_dim: np.array([header.levels[channel].get(level_dim or "", 0) for channel in channels]),
        layout.row_dim: layout.rows[rows],
        layout.column_dim: layout.columns[columns],
        "expver": _final_first(store, array),
    }
    order = [header.time_dim, level_dim, layout.row_dim, layout.column_dim]
    axes = [array.dims.index(dim) for dim in ("expver", *order) if dim in array.dims]
    axes += [axis for axis in range(len(array.dims)) if axis not in axes]

    def read(records: np.ndarray) -> np.ndarray:
        positions = [records if dim == order[0] else window.get(dim, np.arange(1)) for dim in array.dims]
        raw = by_chunks(dataset, positions) if dataset else None
        if raw is None:
            raw = by_slabs(array, positions, array.dims.index(header.time_dim))
        versions = array.unpack(raw, np.float32).transpose(axes)
        values, *later = versions.reshape(-1, len(records), len(channels), len(rows), len(columns))
        for version in later:
            values = np.where(np.isnan(values), version, values)
        return values

    return read


def _final_first(store: Store, array: Array) -> np.ndarray:
    """ERA5 (expver 1) comes before its preliminary release (5), which only fills the days that it lacks."""
    if "expver" not in array.dims:
        return np.arange(1)
    labels = store.arrays.get("expver")
    return np.argsort(labels.numbers()) if labels else np.arange(array.shape[array.dims.index("expver")])


def _compare_repeats(read: Callable[[np.ndarray], np.ndarray], header: Header, records: np.ndarray) -> None:
    repeats = header.time.repeats[np.isin(header.time.repeats[:, 0], records)]
    for kept, dropped in repeats:
        first, again = read(np.array([kept, dropped]))
        if not np.array_equal(first, again, equal_nan=True):
            day = iso(header.time.days[(header.time.records == kept).any(axis=1)][0])
            message = "%s repeats %d time steps, with values that differ from %s on; the first of each is used"
            log.warning(message, header.asset.location, len(repeats), day)
            return


def _make_canonical(values: np.ndarray, variable: Variable, header: Header, days: np.ndarray, cells: Cells) -> None:
    """Convert in place. Undeclared fill values become NaN, and values in the wrong units are an error."""
    outside = impossible_values(values, header, variable, partial(_survey, header, variable, int(days[0]), cells))
    if outside.any():
        record, row, column = np.unravel_index(outside.argmax(), outside.shape)
        log.warning(
            "%s: %d impossible values of %s count as missing. The first is %.6g %s, on %s at %s",
            header.asset.location,
            outside.sum(),
            variable.name,
            values[record, row, column],
            header.units,
            iso(days[record // header.time.records.shape[1]]),
            _place(header.layout.grid, cells[0][row], cells[1][column]),
        )
        values[outside] = np.nan
    scale, offset = conversion(header.units, variable, header.time.steps)
    if (scale, offset) != (1, 0):
        values[...] = values * np.float64(scale) + offset
    if variable.totals:
        np.maximum(values, 0, out=values)


def _place(grid: Grid, row: int, column: int) -> str:
    if grid.station_ids:
        return f"station {grid.station_ids[column]}"
    lat, lon = (
        (grid.lat[row], grid.lon[column]) if grid.lat.ndim == 1 else (grid.lat[row, column], grid.lon[row, column])
    )
    return f"latitude {lat:.6g}, longitude {lon:.6g}"


def _survey(header: Header, variable: Variable, day: int, cells: Cells, enough: float) -> Tally:
    """About a year of the series around this day, or as much of it as it takes to find a peak of `enough`."""
    files = header.companions or ((header.asset, header.identity),)
    key = (files, variable.name, year_of(day), cells[0].tobytes(), cells[1].tobytes(), enough)
    if key not in _surveys:
        if len(_surveys) >= _KEPT_SURVEYS:
            _surveys.clear()
        total = Tally()
        for part, values in _year_around(header, variable.name, day, cells):
            total += tally(values[:, 0], part, variable)
            if total.peak >= enough:
                break
        _surveys[key] = total
    return _surveys[key]


def _year_around(header: Header, channel: str, day: int, cells: Cells) -> Iterator[tuple[Header, np.ndarray]]:
    others = (other for asset, _ in header.companions for other in inspect_part(asset, [channel])[0])
    left = SURVEYED_DAYS
    for file in others if header.companions else [header]:
        held = file.time.days
        first = max(min(int(np.searchsorted(year_of(held), year_of(day))), len(held) - left), 0)
        days = held[first : first + left]
        for part in file.parts or [file]:
            yield from ((part, values) for _, values in raw_blocks(part, [channel], days, cells))
        left -= len(days)
        if not left:
            return


def _daily(values: np.ndarray, steps: int, channel: str) -> np.ndarray:
    """A day with a missing step is missing."""
    if steps == 1:
        return values
    by_day = values.reshape(-1, steps, *values.shape[1:])
    if extreme := lookup(channel).extreme:
        return by_day.min(axis=1) if extreme == "minimum" else by_day.max(axis=1)
    return by_day.mean(axis=1, dtype=np.float64).astype(np.float32)
