"""Check a whole output root."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import netCDF4
import numpy as np

from deepesd.days import Period, canonical_calendar, describe_days
from deepesd.errors import InputError
from deepesd.publish import checks
from deepesd.publish.methods import NEW_NAME, WAY_OUT, differences, method_in, mixture, name_in_words, name_of
from deepesd.publish.profiles import load_tables, profile_of
from deepesd.publish.records import CHECKSUMS, listed_checksums, withdrawn_versions
from deepesd.publish.writer import FILL
from deepesd.readable import Readable
from deepesd.storage import sha256
from deepesd.targets import TARGETS, above

if TYPE_CHECKING:
    from deepesd.compute.executor import Executor


_BYTES_A_SECOND = 50 * 2**20  # that one core checks


@dataclass(repr=False)
class Verification(Readable):
    """`errors` are faults of the files. `notes`, such as unregistered ids, are not."""

    files: int = 0
    errors: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    order_violations: int = 0

    @property
    def ok(self) -> bool:
        return not self.errors

    def lines(self) -> list[str]:
        """The counts, and then each error and note."""
        errors, notes = (f"error: {each}" for each in self.errors), (f"note: {each}" for each in self.notes)
        return [f"{self.files} files checked, {len(self.errors)} errors", *errors, *notes]


@dataclass(frozen=True)
class _File:
    path: Path  # as the user gave it
    location: Path  # absolute
    variable: str
    days: np.ndarray
    calendar: str
    months: tuple[int, ...]
    attrs: dict[str, str]


@dataclass(frozen=True)
class _CheckedFile:
    checksum: str | None  # None if the file cannot be opened
    file: _File | None  # None if it is no daily file
    errors: list[str]
    notes: list[str]


def published_files(root: Path) -> list[Path]:
    return [
        path for path in sorted(root.rglob("*.nc")) if not any(p.startswith(".") for p in path.relative_to(root).parts)
    ]


def verify_files(root: Path, tables: Path | None, executor: "Executor") -> Verification:
    """Check the files under a root. Each is a task, and so is each pair of files that must keep an order."""
    top = next((folder for folder in (root, *root.absolute().parents) if (folder / CHECKSUMS).is_file()), None)
    withdrawn = withdrawn_versions(top or root)
    paths = [path for path in published_files(root) if path.parent.name not in withdrawn]
    size = sum(path.stat().st_size for path in paths if path.is_file())
    seconds = size / max(len(paths), 1) / _BYTES_A_SECOND
    checked = executor.map("verifying", _check, [(path, Path.cwd(), tables) for path in paths], seconds=seconds)
    result = Verification(files=len(paths))
    result.errors += _checksums(root, top, {path: each.checksum for path, each in zip(paths, checked, strict=True)})
    result.errors += _mapfiles(root, paths)
    result.notes += (f"{version} is withdrawn, and not checked: {why['reason']}" for version, why in withdrawn.items())
    if not paths and not result.errors and not withdrawn:
        raise InputError(f"{root} holds no published file")
    result.errors += (error for each in checked for error in each.errors)
    result.notes += (note for each in checked for note in each.notes)
    files = [each.file for each in checked if each.file]
    result.errors += _between_files(files)
    result.errors += _mixtures(files)
    result.errors += _namesakes(files)
    _count_violations(files, result, executor, seconds)
    result.notes = list(dict.fromkeys(result.notes))
    return result


def _check(task: tuple[Path, Path, Path | None]) -> _CheckedFile:
    """A worker may stand in another folder, so the task says where relative paths start."""
    path, start, tables = task
    checksum, found = None, Verification()
    try:
        checksum = sha256(start / path)
        file = _check_file(path, start / path, tables and start / tables, found)
    except (OSError, RuntimeError, IndexError, AttributeError, ValueError) as error:
        found.errors.append(f"{path}: cannot be read as a published file: {error}")
        file = None
    return _CheckedFile(checksum, file, found.errors, found.notes)


def _checksums(root: Path, top: Path | None, found: dict[Path, str | None]) -> Iterator[str]:
    """Hold the files to the list in `top`, which lies above `root` when only a part of an output is checked."""
    if top is None:
        if found:
            yield f"{root / CHECKSUMS} is missing: `deepesd catalog refresh` writes it"
        return
    listed = {(top / name).absolute(): checksum for name, checksum in listed_checksums(top).items()}
    for path in found:
        if (checksum := listed.pop(path.absolute(), None)) is None:
            yield f"{path}: is not listed in {CHECKSUMS}"
        elif checksum != found[path]:
            yield f"{path}: its checksum differs from the recorded one; copy or produce it again"
    yield from (
        f"{path}: is listed in {CHECKSUMS}, but missing" for path in listed if path.is_relative_to(root.absolute())
    )


def _mapfiles(root: Path, paths: list[Path]) -> Iterator[str]:
    """Find mapfiles that name files which are gone or withdrawn. The root may have moved since they were written."""
    present = {path.parts[-2:] for path in paths}
    for mapfile in sorted(root.glob("mapfiles/*.map")):
        lines = mapfile.read_text(errors="replace").splitlines()
        named = [Path(line.partition(" | ")[2].rsplit(" | ", 4)[0]) for line in lines]
        if gone := [path.name for path in named if path.parts[-2:] not in present]:
            yield f"{mapfile}: names {len(gone)} files that are gone, such as {gone[0]}; run `deepesd catalog refresh`"


def _check_file(path: Path, location: Path, folder: Path | None, result: Verification) -> _File | None:
    """None for a derived file, which is held to its daily files and not to its neighbours."""
    with netCDF4.Dataset(location) as file:
        file.set_auto_mask(False)
        tables = load_tables(profile_of(getattr(file, "project_id", "")).name, folder)
        if "deepesd_daily_files" in file.ncattrs():
            result.errors += (f"{path}: {fault}" for fault in checks.derived_faults(file, location, tables))
            return None
        if len(names := [name for name in TARGETS if name in file.variables]) != 1:
            raise ValueError(f"it holds {len(names)} of {', '.join(TARGETS)}, and not one")
        variable, time = file[names[0]], file["time"]
        days = checks.days_at(file, time[:])
        calendar = canonical_calendar(time.calendar)
        faults = itertools.chain(
            checks.metadata(file, variable, location, tables, days),
            checks.height(file, variable.name),
            checks.time_axis(file, days, calendar),
            checks.grid(file, variable),
            checks.values(variable, days),
            checks.sunlight(file, variable, days, calendar),
        )
        result.errors += (f"{path}: {fault}" for fault in faults)
        result.notes += checks.notes(file, variable, tables)
        return _File(
            path=path,
            location=location,
            variable=names[0],
            days=days,
            calendar=calendar,
            months=checks.months_of(file),
            attrs=file.__dict__,
        )


def _between_files(files: list[_File]) -> Iterator[str]:
    for before, after in itertools.pairwise(files):
        if before.path.parent != after.path.parent:
            continue
        if after.days[0] <= before.days[-1]:
            yield f"{after.path}: overlaps {before.path.name}"
        elif len(gap := Period(before.days[-1], after.days[0]).days(after.calendar, after.months)[1:-1]):
            yield f"{after.path.parent}: no file holds {describe_days(gap, after.calendar)}"
    counts = Counter(file.attrs.get("tracking_id") for file in files)
    yield from (f"{file.path}: shares its tracking_id" for file in files if counts[file.attrs.get("tracking_id")] > 1)


def _mixtures(files: list[_File]) -> Iterator[str]:
    """Within each version of a dataset, and between the newest versions of a member's experiments."""
    folders: dict[Path, list[_File]] = {}
    for file in files:
        folders.setdefault(file.path.parent, []).append(file)
    newest: dict[tuple[str, ...], dict[str, list[_File]]] = {}
    mixed = set()
    for folder in sorted(folders, key=lambda folder: (len(folder.name), folder.name)):
        first = folders[folder][0]
        names = ("deepesd_member", "variable_id", "esd_method_id", "training_id", "deepesd_realization")
        run = tuple(str(first.attrs.get(name)) for name in names)
        newest.setdefault(run, {})[str(first.attrs.get("deepesd_experiment"))] = folders[folder]
        if how := mixture({file.path: file.attrs for file in folders[folder]}):
            mixed.add(run)
            yield f"{folder}: is a mixture: {how}. {WAY_OUT}"
    for run, experiments in newest.items():
        how = mixture({file.path: file.attrs for own in experiments.values() for file in own})
        if how and run not in mixed:
            yield f"{run[1]} of {run[0]}: its experiments were not made alike: {how}. {WAY_OUT}"


def _namesakes(files: list[_File]) -> Iterator[str]:
    """Find names that stand for one method with one GCM or realization, and for another with the next."""
    names: dict[tuple[str, ...], dict[tuple, _File]] = {}
    for file in files:
        if file.attrs.get("deepesd_experiment") != "evaluation":
            run = file.attrs.get("deepesd_member"), file.attrs.get("deepesd_realization")
            names.setdefault(name_of(_facets(file)), {}).setdefault(run, file)
    for first, *others in (runs.values() for runs in names.values()):
        for other in others:
            if how := differences(method_in(other.attrs), method_in(first.attrs)):
                name = name_in_words(_facets(first))
                yield f"{other.path}: {name} stands for two methods ({how}, as in {first.path.name}). {NEW_NAME}"
                break


def _facets(file: _File) -> dict[str, str]:
    facets = {key: str(file.attrs.get(key)) for key in ("variable_id", "esd_method_id", "training_id")}
    return facets | {
        "version": file.path.parent.name,
        "domain_id": str(file.attrs.get("domain_id", file.attrs.get("CORDEX_domain"))),
    }


def _count_violations(files: list[_File], result: Verification, executor: "Executor", seconds: float) -> None:
    """Compare each temperature with the higher ones of its own method, or of any method if its own has none."""
    runs: dict[tuple, list[_File]] = {}
    for file in files:
        run = (file.attrs.get(f"deepesd_{name}") for name in ("member", "experiment", "realization"))
        runs.setdefault((*run, file.path.parent.name, file.days.tobytes()), []).append(file)
    pairs = []
    for run_files in runs.values():
        for lower in run_files:
            for name in above(lower.variable):
                higher = [file for file in run_files if file.variable == name]
                pairs += [(lower, upper) for upper in [f for f in higher if _method(f) == _method(lower)] or higher]
    if not pairs:
        return
    counts: dict[str, np.ndarray] = {}
    crossings = executor.map("comparing temperatures", _crossings, pairs, seconds=seconds)
    for (lower, upper), crossed in zip(pairs, crossings, strict=True):
        methods = " and ".join(dict.fromkeys([_method(lower), _method(upper)]))
        label = f"{lower.variable} > {upper.variable} ({methods})"
        counts[label] = counts.get(label, 0) + crossed
        joint = lower.attrs.get("deepesd_model_hash") == upper.attrs.get("deepesd_model_hash")
        if crossed[0] and joint and lower.attrs.get("deepesd_ordered") == "yes":
            result.errors.append(f"{lower.path}: exceeds {upper.variable} {crossed[0]} times, despite its constraint")
    for label, (crossed, compared) in counts.items():
        result.order_violations += int(crossed)
        result.notes.append(f"order violations, {label}: {crossed} of {compared} values")


def _method(file: _File) -> str:
    return str(file.attrs.get("esd_method_id"))


def _crossings(pair: tuple[_File, _File]) -> np.ndarray:
    lower, upper = pair
    counts = np.zeros(2, np.int64)
    with netCDF4.Dataset(lower.location) as first, netCDF4.Dataset(upper.location) as second:
        first.set_auto_mask(False)
        second.set_auto_mask(False)
        fields = first[lower.variable], second[upper.variable]
        if fields[0].shape == fields[1].shape:
            for (_, low), (_, high) in zip(*map(checks.blocks, fields), strict=True):
                both = (low != FILL) & (high != FILL)
                counts += [(both & (low > high)).sum(), both.sum()]
    return counts
