"""Many files as one series: which file holds each day, also where a day's time steps lie in several."""

import glob
import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from deepesd.days import distinct, is_among, month_day_of, runs_of, same_calendar, shifted, to_ordinals
from deepesd.errors import InputError
from deepesd.read import remote
from deepesd.read.accumulation import Stretch, decide
from deepesd.read.formats.detect import data_files, is_zarr
from deepesd.read.header import Header, inspect_part, whole_day
from deepesd.read.plausibility import companions_of, spread
from deepesd.read.store import Asset, is_table
from deepesd.read.timeaxis import refuse_coarse
from deepesd.read.units import conversion
from deepesd.read.values import raw_blocks
from deepesd.variables import lookup

log = logging.getLogger(__name__)
_VALUES_A_SECOND = 125_000_000
_STRETCH_DAYS = 4
_MOST_STRETCHES = 100
_TILE = 128  # cells along each side

_LEAP_DAY = 229
_SLACK = 10  # minutes


@dataclass(frozen=True)
class FileSlice:
    """Days that one file gives for some channels."""

    header: Header
    channels: tuple[str, ...]
    days: np.ndarray


def identities(file_slices: Iterable[FileSlice], with_channels: bool = True) -> list[tuple]:
    """List what a fingerprint knows of file slices: each file's name, size and time, and what is taken from it."""
    if with_channels:
        return [(each.header.identity, each.channels, each.days) for each in file_slices]
    return [(each.header.identity, each.days) for each in file_slices]


def seconds_to_read(header: Header, maps: int) -> float:
    """Estimate how long so many daily maps of a file take to read on one core."""
    return maps * header.layout.grid.size * header.time.steps / _VALUES_A_SECOND


def expand(pattern: str, storage_options: str = "") -> list[str]:
    """A name that exists is itself, even with brackets in it. A folder gives its files of one format."""
    if remote.is_remote(pattern):
        return sorted(remote.glob(pattern, storage_options)) if remote.is_pattern(pattern) else [pattern]
    path = Path(pattern)
    if path.is_dir() and not is_zarr(path):
        files = sorted(str(file) for file in path.rglob("[!.]*.*"))  # macOS leaves a hidden twin of each file
        return data_files(files)
    if path.exists():
        return [pattern]
    folder = next(parent for parent in path.absolute().parents if parent.is_dir())
    inside = str(path.absolute().relative_to(folder))
    return sorted(str(folder / match) for match in glob.glob(inside, root_dir=folder, recursive=True))  # noqa: PTH207


def assets_of(patterns: Sequence[str], like: Asset) -> list[Asset]:
    """The files behind the patterns, each with what `like` says. Station tables become one asset."""
    locations: list[str] = []
    for pattern in map(remote.shown, patterns):
        try:
            found = expand(pattern, like.storage_options)
        except (remote.NoAnswerError, FileNotFoundError) as error:
            raise InputError(f"{pattern} cannot be listed: {error}") from error
        if not found:
            raise InputError(f"no file matches {pattern}")
        locations += found
    locations = list(dict.fromkeys(locations))
    tables = [location for location in locations if is_table(location)]
    assets = [replace(like, location=location) for location in locations if location not in tables]
    if assets and tables:
        log.warning("left out, since they are not NetCDF like the rest: %s", ", ".join(tables))
    elif tables:
        from deepesd.read.stations.tables import DESCRIPTIONS

        series = [table for table in tables if Path(table).stem.lower() not in DESCRIPTIONS and table != like.stations]
        first, *more = series or tables
        assets = [replace(like, location=first, more=tuple(more))]
    return assets


def find_headers(assets: Sequence[Asset], channels: Sequence[str]) -> list[Header]:
    """Every header that gives one of the channels. A channel that no file has is an error."""
    headers: list[Header] = []
    reasons: dict[str, list[str]] = {channel: [] for channel in channels}
    for asset in assets:
        found, absent = inspect_part(asset, channels)
        headers += found
        for channel, reason in absent.items():
            reasons[channel].append(reason)
    for channel, why in reasons.items():
        if len(why) == len(assets):
            telling = [reason for reason in why if "level" in reason.rpartition(" in it: ")[2]] or why
            lead = f"none of {len(assets)} files holds {channel}. " if len(assets) > 1 else ""
            raise InputError(lead + telling[0])
    headers = with_split_days(_with_windows(headers))
    for channel in channels:
        _refuse_coarse_series([header for header in headers if channel in header.levels], channel)
    companions = companions_of(headers)
    return [replace(header, companions=companions[header]) for header in headers]


def _refuse_coarse_series(headers: Sequence[Header], channel: str) -> None:
    """A file for each month or pentad shows its time step only beside the others."""
    first = headers[0]
    if any(header.time.steps > 1 or header.time.minute is None or header.asset.accumulation for header in headers):
        return
    dates = np.unique(np.concatenate([to_ordinals(header.time.days, header.time.calendar) for header in headers]))
    try:
        if len(dates) > 2:
            refuse_coarse(dates, summed=bool(lookup(channel).totals) and not is_table(first.asset.location))
    except InputError as error:
        raise InputError(f"{first.asset.location}: {error}") from error


def _with_windows(headers: Sequence[Header]) -> list[Header]:
    """Decide once for all files of a kind what their totals cover, since a dry file alone does not show it."""
    kinds: dict[tuple, list[Header]] = {}
    most_steps = max((header.time.steps for header in headers if header.totals), default=1)
    for header in headers:
        steps = most_steps if header.time.fragments and header.time.steps == 1 else header.time.steps
        kinds.setdefault((tuple(header.levels), header.totals, steps), []).append(header)
    settled = {header: [header] for header in headers}
    for (channels, totals, _), files in kinds.items():
        if totals is None:
            continue
        joined = sorted(with_split_days(files), key=lambda header: header.time.days[0])
        first, steps = files[0], max(header.time.steps for header in joined)
        try:
            window = decide(totals, steps, first.time.minute is None, _stretches(joined, channels[0]))
        except InputError as error:
            raise InputError(f"{first.asset.location}: {first.name}: {error}") from error
        for header in files if window else ():
            settled[header] = inspect_part(replace(header.asset, accumulation=window), channels)[0]
    return [header for found in settled.values() for header in found]


def _stretches(headers: Sequence[Header], channel: str) -> Iterator[Stretch]:
    """A few days at a time from all over the series and the grid, for as long as they are asked for."""
    variable, time = lookup(channel), headers[0].time
    holder = {int(day): header for header in headers for day in header.time.days}
    days = np.array(sorted(holder))
    runs = [days[run] for run in runs_of(to_ordinals(days, time.calendar) - np.arange(len(days)))]
    spans = [run[at : at + _STRETCH_DAYS] for run in runs for at in range(0, len(run), _STRETCH_DAYS)]
    layout = headers[0].layout
    rows, columns = (np.array_split(np.arange(n), -(-n // _TILE)) for n in (len(layout.rows), len(layout.columns)))
    tiles = [(rows[at // len(columns)], columns[at % len(columns)]) for at in spread(len(rows) * len(columns))]
    order = spread(len(spans))
    for turn in range(min(len(spans) * len(tiles), _MOST_STRETCHES)):
        span = spans[order[turn % len(spans)]]
        cells = tiles[(turn + turn // math.lcm(len(spans), len(tiles))) % len(tiles)]
        files = [holder[day] for day in span.tolist()]
        if any(file.layout.grid.shape != layout.grid.shape for file in files):
            continue
        blocks = [
            raw[:, 0].reshape(len(raw), -1) * conversion(part.units, variable, 1)[0]
            for run in runs_of(np.array([id(file) for file in files]))
            for part in sorted(files[run.start].parts, key=lambda part: _first_minute(part, span[run.start]))
            or [files[run.start]]
            for _, raw in raw_blocks(part, [channel], span[run], cells)
        ]
        yield Stretch.of(np.concatenate(blocks), time, variable)


def _first_minute(part: Header, day: int) -> int:
    return min(part.time.fragments[int(day)])


def common_calendar(headers: Sequence[Header]) -> str:
    first = headers[0]
    for header in headers:
        if not same_calendar(header.time.calendar, first.time.calendar):
            raise InputError(
                f"calendars differ: {first.time.calendar} in {first.asset.location}, "
                f"{header.time.calendar} in {header.asset.location}"
            )
    return first.time.calendar


def days_held(headers: Iterable[Header], channel: str) -> np.ndarray:
    held = [header.time.days for header in headers if channel in header.levels]
    return distinct(*held) if held else np.empty(0, np.int64)


def by_preference(headers: Iterable[Header]) -> list[Header]:
    """Where files overlap, final ERA5 wins over ERA5T; then the later start, the longer file and the later name."""
    return sorted(
        headers, key=lambda h: (not h.is_preliminary, h.time.days[0], len(h.time.days), h.asset.location), reverse=True
    )


def assign(preferred: Sequence[Header], channels: Sequence[str], days: np.ndarray) -> list[FileSlice]:
    """Give each sorted day of each channel to the first file that has it. The pieces come in order of time."""
    if not len(days):
        return []
    is_open = {channel: np.ones(len(days), bool) for channel in channels}
    file_slices: list[FileSlice] = []
    for header in preferred:
        if header.time.days[0] > days[-1] or header.time.days[-1] < days[0]:
            continue
        near = slice(days.searchsorted(header.time.days[0]), days.searchsorted(header.time.days[-1], "right"))
        held = is_among(days[near], header.time.days)
        taken: dict[bytes, FileSlice] = {}
        for channel in (channel for channel in channels if channel in header.levels):
            own = days[near][held & is_open[channel][near]]
            is_open[channel][near] &= ~held
            if len(own):
                before = taken.get(own.tobytes())
                taken[own.tobytes()] = FileSlice(header, (*(before.channels if before else ()), channel), own)
        file_slices += taken.values()
    return sorted(file_slices, key=lambda file_slice: (file_slice.days[0], file_slice.channels))


def fillable(missing: np.ndarray, headers: Iterable[Header], channel: str, most_in_a_row: int) -> dict[Header, Header]:
    """Fill short gaps, and the leap days of a run that has none. Returns the headers that change, with their new form.

    A gap is filled by the file of the day before it, or else by that of the day after it.
    """
    headers = [header for header in by_preference(headers) if channel in header.levels and not header.parts]
    if not headers or not len(missing):
        return {}
    calendar = headers[0].time.calendar
    read = distinct(*(header.time.days[~np.isin(header.time.days, header.time.filled)] for header in headers))
    has_no_leap_days = calendar != "360_day" and _LEAP_DAY not in month_day_of(read)
    hosts: dict[Header, list[np.ndarray]] = {}
    for run in runs_of(to_ordinals(missing, calendar) - np.arange(len(missing))):
        gap = missing[run]
        if len(gap) <= most_in_a_row or (has_no_leap_days and (month_day_of(gap) == _LEAP_DAY).all()):
            beside = [shifted(gap[:1], -1, calendar), shifted(gap[-1:], 1, calendar)]
            if holders := [header for day in beside for header in headers if is_among(day, header.time.days)[0]]:
                hosts.setdefault(holders[0], []).append(gap)
    return {header: header.filling(np.concatenate(gaps)) for header, gaps in hosts.items()}


def overlaps(headers: Iterable[Header], days: np.ndarray) -> list[str]:
    """A line for each file that loses some of these sorted days to another."""
    lines = []
    seen: dict[str, list[Header]] = {}
    for header in by_preference(headers):
        rivals = seen.setdefault(next(iter(header.levels)), [])
        for rival in (rival for rival in rivals if rival.time.days[0] <= header.time.days[-1]):
            if shared := is_among(header.time.days[is_among(header.time.days, rival.time.days)], days).sum():
                winner, loser = (Path(h.asset.location).name for h in (rival, header))
                lines.append(f"{winner} and {loser} overlap on {shared} days; the first is used")
        rivals.append(header)
    return lines


def with_split_days(headers: Sequence[Header]) -> list[Header]:
    """The headers, and one more for each day that their fragments complete. A lone snapshot is only a fragment."""
    series: dict[tuple[str, ...], list[Header]] = {}
    for header in headers:
        series.setdefault(tuple(header.levels), []).append(header)
    return [header for files in series.values() for header in _joined(_without_the_eve(files))]


def _without_the_eve(files: list[Header]) -> list[Header]:
    """Running totals that start at midnight start with the total of the day before, which nobody asked for."""
    with_days = [header for header in files if len(header.time.days) and header.time.window.minutes == 1440]
    unused = min(header.time.first_unused for header in files)
    if not with_days or np.isinf(unused):
        return files
    first = min(with_days, key=lambda header: header.time.days[0])
    if to_ordinals(first.time.days[:1], first.time.calendar)[0] - first.asset.shift + 1 > unused:
        return files
    later = replace(first.time, days=first.time.days[1:], records=first.time.records[1:])
    return [replace(header, time=later) if header is first else header for header in files]


def _joined(files: list[Header]) -> list[Header]:
    sharing: dict[int, list[Header]] = {}
    for header in files:
        for day in header.time.fragments:
            sharing.setdefault(day, []).append(header)
    minutes = {day: sorted({m for part in parts for m in part.time.fragments[day]}) for day, parts in sharing.items()}
    steps = max([*(header.time.steps for header in files), *map(len, minutes.values())])
    with_days = [header for header in files if len(header.time.days)]
    if steps == 1 and with_days:
        _refuse_one_hour_each(with_days)
        return with_days
    joined = [header for header in with_days if header.time.steps > 1 or not header.time.fragments]
    for day, parts in sharing.items():
        even = np.allclose(np.diff(minutes[day], append=minutes[day][0] + 1440), 1440 / len(minutes[day]), 0, _SLACK)
        own_steps = max(part.time.steps for part in parts)
        whole = len(minutes[day]) == (own_steps if own_steps > 1 else steps)
        if even and whole and all(part.layout.grid.matches(parts[0].layout.grid) for part in parts[1:]):
            joined.append(whole_day(parts, day))
    if not joined:
        first = files[0]
        subject = "it holds" if len(files) == 1 else "it and the files with it hold"
        stated = first.time.window.minutes / 60
        steps_needed = f"totals that end at 00 UTC and every {stated:g} hours" if stated else "even time steps"
        way_out = ". Check `accumulation`, or --accumulation" if stated or first.totals else ""
        raise InputError(f"{first.asset.location}: {subject} no complete day of {steps_needed}{way_out}")
    return joined


def _refuse_one_hour_each(files: Sequence[Header]) -> None:
    """Each would pass for a daily series, and one hour would stand for the day."""
    seen: dict[bytes, tuple[int, str]] = {}
    for header in files:
        if (minute := header.time.minute) is not None:
            other, location = seen.setdefault(header.time.days.tobytes(), (minute, header.asset.location))
            if _SLACK < abs(minute - other) < 1440 - _SLACK:
                raise InputError(
                    f"{location} and {header.asset.location} hold different hours of the same days: "
                    "merge them, as with `cdo mergetime`, or give only one"
                )
