"""Find what file headers tell against a series: a changed grid, false dates, snapshots, and mixed datasets."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath

import numpy as np

from deepesd.days import Period, describe_days, distinct, is_among, iso, to_ordinals
from deepesd.read.header import Header
from deepesd.read.series import FileSlice
from deepesd.regrid.grid import Grid, unit_vectors
from deepesd.screening.findings import Finding

_NAMED_DAYS = re.compile(r"_(\d{8})\d{0,6}-(\d{8})\d{0,6}(?:_[^/]*)?\.\w+$")
_SLACK = 2  # days; names count from the stamps, which may be at the end of a day


def header_findings(
    subject: str, file_slices: Mapping[str, Sequence[FileSlice]], unlike: Sequence[str] = ()
) -> list[Finding]:
    """Check the files of each experiment. The first is the past, which the others must match but for `unlike`."""
    findings: dict[tuple[str, str, str], Finding] = {}
    firsts: dict[str, Header] = {}
    for experiment, slices in file_slices.items():
        for header, channels in dict.fromkeys((each.header, each.channels) for each in slices):
            first = firsts.setdefault(channels[0], header)
            for kind, what, is_fault in _cases(header, first, next(iter(firsts.values())), unlike):
                finding = in_file(kind, subject, experiment, header, what, is_fault=is_fault)
                findings.setdefault((kind, experiment, "" if kind == "mixed" else channels[0]), finding)
        findings |= {("filled", experiment, each.variable): each for each in _filled(subject, experiment, slices)}
    return list(findings.values())


def in_file(kind: str, subject: str, experiment: str, header: Header, what: str, *, is_fault: bool) -> Finding:
    """Describe something that holds for a whole file."""
    return Finding(
        kind=kind,
        subject=subject,
        variable=next(iter(header.levels)),
        experiment=experiment,
        file=_name(header),
        first=int(header.time.days[0]),
        last=int(header.time.days[-1]),
        what=what,
        is_fault=is_fault,
    )


def _name(header: Header) -> str:
    return PurePath(header.asset.location).name


def _cases(
    header: Header, first_of_channel: Header, first: Header, unlike: Sequence[str]
) -> Iterator[tuple[str, str, bool]]:
    if contradiction := contradicts_its_name(header):
        yield "dates", contradiction, True
    if header.snapshot:
        yield "snapshot", header.snapshot, False
    grid, other = header.layout.grid, first_of_channel.layout.grid
    if grid is not other and not grid.matches(other) and not _share_cells(grid, other):
        yield "grid", f"is on another grid ({grid}) than {_name(first_of_channel)} ({other})", False
    for name, stated in header.dataset.items():
        if name not in unlike and not _is_same_name(stated, first.dataset.get(name, "")):
            yield "mixed", f"has the {name} {stated}, where {_name(first)} has {first.dataset[name]}", True


def _is_same_name(one: str, other: str) -> bool:
    """Spellings vary, and some files put the institute before the model."""
    one, other = sorted((re.sub(r"[\W_]", "", name.lower()) for name in (one, other)), key=len)
    return other.endswith(one)


def contradicts_its_name(header: Header) -> str:
    """Say how a file's dates contradict those in its name. One that was merely cut or extended does not."""
    match = _NAMED_DAYS.search(_name(header))
    if not match or header.parts or header.asset.shift or not 10000101 <= int(match[1]) <= int(match[2]) < 30000000:
        return ""
    named, calendar = Period(int(match[1]), int(match[2])), header.time.calendar
    held = header.time.days[~np.isin(header.time.days, header.time.filled)]
    expected = named.days(calendar)
    if not len(expected) or not len(held):
        return ""
    start, end = to_ordinals(held[[0, -1]], calendar) - to_ordinals(expected[[0, -1]], calendar)
    is_moved = max(start, end) < -_SLACK or min(start, end) > _SLACK
    counts = [len(named.days(other)) for other in ("standard", "noleap", "360_day")] if abs(end) > _SLACK else []
    if is_moved or (abs(start) <= _SLACK and len(held) in counts and len(held) != len(expected)):
        said = f"{iso(named.start)} to {iso(named.end)}"
        return f"has other dates under its calendar, {calendar}, than its name, which says {said}"
    return ""


def _share_cells(grid: Grid, other: Grid) -> bool:
    """Say whether two grids have the same cells where they meet, as when they were only cropped differently."""
    smaller = min(grid, other, key=lambda each: each.size)
    middle = tuple(size // 2 for size in smaller.shape)
    place = unit_vectors(*(np.atleast_1d(points[middle]) for points in smaller.points()))
    nearest = [
        np.sort(np.linalg.norm(unit_vectors(*map(np.ravel, each.points())) - place, axis=-1))[:2]
        for each in (grid, other)
    ]
    return smaller.size < 2 or bool(np.abs(nearest[0] - nearest[1]).max() < 0.05 * nearest[0][1])


def _filled(subject: str, experiment: str, slices: Sequence[FileSlice]) -> Iterator[Finding]:
    """List the absent days that others stand in for."""
    for channel in dict.fromkeys(each.channels[0] for each in slices if each.header.time.filled):
        own = [each for each in slices if channel in each.channels and each.header.time.filled]
        filled = [each.days[is_among(each.days, np.array(each.header.time.filled))] for each in own]
        if len(days := distinct(*filled)):
            yield Finding(
                kind="filled",
                subject=subject,
                variable=channel,
                experiment=experiment,
                file=next(_name(each.header) for each, its in zip(own, filled, strict=True) if len(its)),
                first=int(days[0]),
                last=int(days[-1]),
                what=f"lacks {describe_days(days, own[0].header.time.calendar, most=40)}",
            )
