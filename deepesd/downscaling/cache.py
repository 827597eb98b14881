"""The predictor cache: regridded channels, one entry per source file and year. Deleting it is always safe."""

import logging
import math
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path, PurePath

import deflate
import numpy as np

from deepesd.compute.executor import Task
from deepesd.days import distinct, is_among, iso, runs_of, year_of
from deepesd.errors import InputError, WorkError
from deepesd.read.field import regridder_for
from deepesd.read.header import Header, inspect
from deepesd.read.plausibility import companions_of
from deepesd.read.series import FileSlice, seconds_to_read
from deepesd.read.store import Asset
from deepesd.read.values import read_blocks
from deepesd.regrid.grid import Grid
from deepesd.regrid.regridder import fill_gaps
from deepesd.revisions import reader_version
from deepesd.screening.figures import BLOCKS, daily_figures
from deepesd.storage import atomic, digest, locked, sha256
from deepesd.variables import lookup

log = logging.getLogger(__name__)
FORMAT_VERSION = 1
# Each is (days, channels, cells or 1). The last three spare a reading of the values.
_ARRAYS = {"values": "<f4", "filled": "<i4", "checksums": "<u4", "area_means": "<f4"}
_FIGURES = "figures"  # for the screening. An older entry lacks them, and is whole all the same
_HIGHEST_GROUND = 450  # hPa
_YEARS_PER_TASK = 5
_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, SyntaxError, zipfile.BadZipFile)


@dataclass(frozen=True, eq=False)
class CacheEntry:
    path: Path
    channels: tuple[str, ...]
    days: np.ndarray
    source: str = ""  # the name of its file

    def read(self, name: str) -> np.ndarray:
        """One of `_ARRAYS`. The archive's CRC catches damage."""
        try:
            with zipfile.ZipFile(self.path) as archive:
                content = archive.read(name)
            return np.frombuffer(content, _ARRAYS[name]).reshape(len(self.days), len(self.channels), -1)
        except _DAMAGE as error:
            raise WorkError(f"the cache entry {self.path} was lost or damaged while in use: run again") from error

    def figures(self, shape: tuple[int, ...]) -> np.ndarray:
        """Give each map's `daily_figures`, as (days, channels, figures)."""
        with suppress(*_DAMAGE), zipfile.ZipFile(self.path) as archive:
            return np.frombuffer(archive.read(_FIGURES), "<f4").reshape(len(self.days), len(self.channels), BLOCKS.stop)
        return daily_figures(self.read("values").reshape(len(self.days), len(self.channels), *shape))

    def is_whole(self) -> bool:
        try:
            with zipfile.ZipFile(self.path) as archive:
                return archive.comment == self.path.stem.encode() and all(map(archive.read, _ARRAYS))
        except _DAMAGE:
            return False

    def write(self, values: np.ndarray, filled: np.ndarray, grid: Grid) -> None:
        maps = np.ascontiguousarray(values, "<f4").reshape(-1, grid.size)
        areas = np.cos(np.radians(grid.points()[0])).ravel()
        arrays = {
            "values": maps,
            "filled": filled,
            "checksums": np.array([deflate.crc32(one) for one in maps]),
            "area_means": np.einsum("mc,c->m", maps, areas / areas.sum()),
        }
        with atomic(self.path, durable=False) as part, zipfile.ZipFile(part, "w") as archive:
            archive.comment = self.path.stem.encode()
            for name, array in arrays.items():
                archive.writestr(name, array.astype(_ARRAYS[name], copy=False).tobytes())
            archive.writestr(_FIGURES, daily_figures(values).astype("<f4").tobytes())


@dataclass(frozen=True)
class Regridding:
    grid: Grid
    method: str
    max_filled: float

    @cached_property
    def key(self) -> str:
        weight_file = Path(self.method)
        if weight_file.suffix == ".nc" and not weight_file.is_file():
            raise InputError(f"the weight file {weight_file} does not exist")
        return digest(self.grid.key, sha256(weight_file) if weight_file.suffix == ".nc" else self.method)


@dataclass(frozen=True, eq=False)
class Extraction:
    """What `extract` reads: some years of one file."""

    asset: Asset
    identity: str
    regridding: Regridding
    entries: tuple[CacheEntry, ...]
    companions: tuple[tuple[Asset, str], ...]  # the files that it is judged with, if it is short


CachedDays = tuple[CacheEntry, np.ndarray]  # an entry, and the days that are wanted of it


class PredictorCache:
    """The entries that hold some file slices. Slices of one file share entries, so no chunk is read twice."""

    def __init__(self, folder: Path, regridding: Regridding, file_slices: Sequence[FileSlice]) -> None:
        self.regridding = regridding
        needed: dict[tuple[Header, tuple[str, ...]], list[np.ndarray]] = {}
        for file_slice in file_slices:
            needed.setdefault((file_slice.header, file_slice.channels), []).append(file_slice.days)
        settings = digest(FORMAT_VERSION, reader_version(), regridding.key, regridding.max_filled)
        self._entries: dict[tuple[Header, tuple[str, ...], int], CacheEntry] = {}
        companions = companions_of(header for header, _ in needed)
        self._task_of: dict[CacheEntry, Task] = {}
        for (header, channels), parts in needed.items():
            days, entries = distinct(*parts), []
            for year in runs_of(year_of(days)):
                key = digest(settings, header.asset.location, header.identity, channels, days[year])
                source = PurePath(header.asset.location).name
                entries.append(CacheEntry(folder / key[:2] / f"{key}.zip", channels, days[year], source))
                self._entries[header, channels, year_of(int(days[year.start]))] = entries[-1]
            step = min(max(_YEARS_PER_TASK, math.ceil(header.days_per_chunk / 360)), 4 * _YEARS_PER_TASK)
            for first in range(0, len(entries), step):
                some = tuple(entries[first : first + step])
                task = Task(
                    key=f"extract-{digest([entry.path.stem for entry in some])}",
                    function=extract,
                    argument=Extraction(header.asset, header.identity, regridding, some, companions[header]),
                    seconds=seconds_to_read(header, sum(len(entry.days) for entry in some) * len(channels)),
                )
                self._task_of |= dict.fromkeys(some, task)

    def reading(self, file_slices: Sequence[FileSlice]) -> tuple[Task, ...]:
        """Give the tasks that put these file slices into the cache."""
        return tuple(dict.fromkeys(self._task_of[entry] for entry, _ in self.cached_days(file_slices)))

    def cached_days(self, file_slices: Sequence[FileSlice]) -> list[CachedDays]:
        return [
            (
                self._entries[file_slice.header, file_slice.channels, year_of(int(file_slice.days[year.start]))],
                file_slice.days[year],
            )
            for file_slice in file_slices
            for year in runs_of(year_of(file_slice.days))
        ]


def extract(task: Extraction) -> bool:
    """Make the entries that are absent or damaged. Returns whether the source had to be read."""
    if all(entry.is_whole() for entry in task.entries):
        return False
    with locked(task.entries[0].path.with_suffix(".lock")):  # another shard may be at it
        wanted = [entry for entry in task.entries if not entry.is_whole()]
        if wanted:
            _fill_entries(task, wanted)
    return bool(wanted)


def _fill_entries(task: Extraction, entries: list[CacheEntry]) -> None:
    channels, regridding = entries[0].channels, task.regridding
    headers, _ = inspect(task.asset, channels)
    if len(headers) != 1 or headers[0].identity != task.identity:
        raise WorkError(f"{task.asset.location} changed after the run had started: run again")
    regridder = regridder_for(headers[0], regridding.grid, regridding.method)
    days = np.concatenate([entry.days for entry in entries])
    values = np.empty((len(days), len(channels), *regridding.grid.shape), np.float32)
    filled = np.zeros((len(days), len(channels)), np.int32)
    header = replace(headers[0], companions=task.companions).filling(days)
    for block_days, window in read_blocks(header, channels, days, regridder.rows, regridder.columns):
        rows = np.searchsorted(days, block_days)
        filled[rows] = missing = regridder.missing(window)
        if missing.any():
            _limit_gaps(task, missing / len(regridder.used), block_days)
            window = np.ascontiguousarray(window)
            fill_gaps(window.reshape(-1, *window.shape[2:]))
        values[rows] = regridder(window)
    if filled.any():
        message = "%s: %d missing values on %d days were filled from their neighbours"
        log.warning(message, task.asset.location, filled.sum(), filled.any(axis=1).sum())
    for entry in entries:
        own = is_among(days, entry.days)
        entry.write(values[own], filled[own], regridding.grid)


def _limit_gaps(task: Extraction, shares: np.ndarray, days: np.ndarray) -> None:
    """Refuse maps with too many missing cells. `shares` is (days, channels)."""
    day, position = np.unravel_index(shares.argmax(), shares.shape)
    if shares[day, position] <= task.regridding.max_filled:
        return
    channel = task.entries[0].channels[position]
    if shares[day, position] >= 1:
        absent = days[shares[:, position] >= 1]
        raise InputError(
            f"{task.asset.location}: {channel} has no possible value in any cell on {len(absent)} of the days from "
            f"{iso(absent[0])} to {iso(absent[-1])}. Such days come from a failed run or conversion. Fetch the file "
            "again and look up its errata, or choose periods without them"
        )
    may_be_underground = (lookup(channel).level or 0) > _HIGHEST_GROUND
    raise InputError(
        f"{task.asset.location}: {shares[day, position]:.0%} of {channel} is missing on {iso(days[day])}, and at most "
        f"{task.regridding.max_filled:.0%} is filled. "
        f"{'Choose a higher level' if may_be_underground else 'Fetch the file again'}, or raise predictors.max_filled"
    )


def load(
    cached: Sequence[CachedDays], name: str, channels: Sequence[str], days: np.ndarray, width: int = 1
) -> np.ndarray:
    """Load one of the entries' arrays as (days, channels, width), for sorted days that `cached` holds."""
    values = np.full((len(days), len(channels), width), np.nan if name == "values" else 0, _ARRAYS[name])
    for entry, held in cached:
        if held[0] <= days[-1] and held[-1] >= days[0] and len(wanted := held[is_among(held, days)]):
            stored = entry.read(name)
            stored = stored if len(wanted) == len(stored) else stored[np.searchsorted(entry.days, wanted)]
            positions = [channels.index(channel) for channel in entry.channels]
            values[np.searchsorted(days, wanted)[:, None], positions] = stored
    return values


def count_filled(cached: Sequence[CachedDays], days: np.ndarray) -> dict[str, int]:
    """Count the source values that were filled on these days, by channel."""
    counts: dict[str, int] = {}
    for entry, held in cached:
        rows = is_among(entry.days, held) & is_among(entry.days, days)
        for channel, count in zip(entry.channels, entry.read("filled")[rows, :, 0].sum(axis=0).tolist(), strict=True):
            counts[channel] = counts.get(channel, 0) + count
    return {channel: count for channel, count in counts.items() if count}
