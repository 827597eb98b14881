"""What has been published: a record for each file, and the checksums, mapfiles, catalog and README made from them."""

import json
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import netCDF4

from deepesd.errors import InputError
from deepesd.esmcat import write_catalog
from deepesd.publish.names import DAILY
from deepesd.publish.profiles import profile_of
from deepesd.publish.readme import write_readme
from deepesd.storage import atomic, digest, locked, sha256, write_json, write_text

FORMAT_VERSION = 2
_NOTE_FORMAT = 1
STATE = ".deepesd"

CHECKSUMS = "SHA256SUMS"
WITHDRAWN = "withdrawn.json"
_MODEL_FOLDER = -5  # counted from the end: before its version, the frequency, the variable and the date


@dataclass(frozen=True, kw_only=True)
class Record:
    path: str  # below the root
    sha256: str = ""  # this and the size are empty in a draft, which describes a file that is yet to be written
    size: int = 0
    fingerprint: str  # of all that goes into it, with each input file known by its name, size and time
    facets: dict[str, str]
    # Format version 1 has none of these.
    settings_hash: str = ""  # of the model, settings and dates, without the input files. Stored as `choices`
    reader: str = ""  # the revision of the code that read them
    inputs: str = ""  # the checksum of the predictors


class State(StrEnum):
    NEW = "new"
    DONE = "done"
    DAMAGED = "damaged"
    DIFFERENT = "different"  # whole, but from other inputs or settings
    UNCHECKED = "unchecked"  # whole, but only a new reading of its sources can tell whether they are the same


def _record_path(root: Path, path: str) -> Path:
    return root / STATE / "records" / f"{digest(path)}.json"


def _read(path: Path) -> dict | None:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        newer = content.pop("format_version") > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
    if newer:
        raise InputError(f"{path} was written by a newer deepesd: upgrade")
    return content


def _read_record(path: Path) -> Record | None:
    content = _read(path) or {}
    with suppress(TypeError):
        return Record(settings_hash=content.pop("choices", ""), **content)
    return None


def read_record(root: Path, path: str) -> Record | None:
    return _read_record(_record_path(root, path))


def records(root: Path) -> list[Record]:
    """The records whose files exist."""
    found = filter(None, map(_read_record, (root / STATE / "records").glob("*.json")))
    return sorted((record for record in found if (root / record.path).is_file()), key=lambda record: record.path)


def listed_checksums(root: Path) -> dict[str, str]:
    """Read the checksum of each path that the root lists."""
    text = (root / CHECKSUMS).read_text(errors="replace") if (root / CHECKSUMS).is_file() else ""
    return {path: checksum for checksum, _, path in (line.partition("  ") for line in text.splitlines() if line)}


def withdrawn_versions(root: Path) -> dict[str, dict[str, str]]:
    """Load the `reason` and `date` of each version that is withdrawn."""
    content = _read(root / WITHDRAWN)
    if content is None and (root / WITHDRAWN).exists():
        raise InputError(f"{root / WITHDRAWN} is damaged: restore it, or remove it and withdraw its versions again")
    return content["versions"] if content else {}


def save_withdrawn_versions(root: Path, versions: dict[str, dict[str, str]]) -> None:
    if versions:
        write_json(root / WITHDRAWN, {"format_version": _NOTE_FORMAT, "versions": versions})
    else:
        (root / WITHDRAWN).unlink(missing_ok=True)


def listed_records(root: Path) -> list[Record]:
    """List the records that the catalog shows: those whose files exist, and are not withdrawn."""
    withdrawn = withdrawn_versions(root)
    return [record for record in records(root) if record.facets["version"] not in withdrawn]


def save_record(root: Path, record: Record) -> None:
    content = {"choices" if name == "settings_hash" else name: value for name, value in asdict(record).items()}
    write_json(_record_path(root, record.path), {"format_version": FORMAT_VERSION} | content)


def forget(root: Path, path: str) -> None:
    _record_path(root, path).unlink(missing_ok=True)


@contextmanager
def publishing(
    root: Path, drafts: Sequence[Record], guard: AbstractContextManager | None = None
) -> Iterator[dict[str, Path]]:
    """Yield where to write each path. All then take their names, and are recorded with their checksums and sizes.

    `guard` is entered once the files are whole, and left when they have their names.
    """
    with ExitStack() as guarded, ExitStack() as renames:
        parts = {draft.path: renames.enter_context(atomic(root / draft.path)) for draft in drafts}
        yield parts
        whole = [
            replace(each, sha256=sha256(parts[each.path]), size=parts[each.path].stat().st_size) for each in drafts
        ]
        guarded.enter_context(guard or nullcontext())
        for record in whole:  # a record must never describe another file than the one in place
            forget(root, record.path)
    for record in whole:
        save_record(root, record)


class Status(NamedTuple):
    state: State
    reason: str = ""  # for a file that exists and is not done


def output_status(root: Path, draft: Record, thorough: bool = True) -> Status:
    """Say whether the file that a draft describes is published, whole and up to date, and if not, why.

    Every command asks this function. A file is whole if it has its recorded checksum; without `thorough`, its size.
    """
    file = root / draft.path
    if not file.is_file():
        return Status(State.NEW)
    record = read_record(root, draft.path)
    made_from = record.fingerprint if record else _stated_fingerprint(file)
    has_same_settings = record and draft.settings_hash and record.settings_hash == draft.settings_hash
    if made_from not in (None, draft.fingerprint) and not has_same_settings:
        return Status(State.DIFFERENT, _why_different(draft, record))
    if not record:
        return Status(State.DAMAGED, "it was never recorded")
    if file.stat().st_size != record.size or (thorough and sha256(file) != record.sha256):
        return Status(State.DAMAGED, "it is damaged")
    if record.fingerprint != draft.fingerprint:
        return Status(State.UNCHECKED, "its source files have other names, sizes or times")
    if record.reader != draft.reader:
        return Status(State.UNCHECKED, "the code that made it has been revised")
    return Status(State.DONE)


def _why_different(draft: Record, record: Record | None) -> str:
    if not draft.fingerprint:
        return "its model is to be trained again, or its sources are out of reach"
    if draft.facets["frequency"] != DAILY.name:
        return "its daily files, its base period or its definition have changed"
    if record and record.settings_hash:
        return "it was made with another model, other settings or other periods"
    return "it was made from another source, model or setting"


def _stated_fingerprint(file: Path) -> str | None:
    try:
        with netCDF4.Dataset(file) as dataset:
            return str(getattr(dataset, "deepesd_fingerprint", ""))
    except OSError:
        return None


def default_version(root: Path, keep: bool) -> str:
    """The day of the first run into this root, so that a run resumed on another day keeps its version."""
    path = root / STATE / "version.json"
    if stored := (_read(path) or {}).get("version"):
        return stored
    earlier = [file.parent.name for top in ("CORDEX*", "*/ESD") for file in root.glob(f"{top}/**/v[0-9]*/*.nc")]
    version = max(earlier, default=datetime.now(UTC).strftime("v%Y%m%d"))
    if not keep:
        return version
    with locked(root / STATE / "version.lock"):
        if not _read(path):
            write_json(path, {"format_version": _NOTE_FORMAT, "version": version})
    return default_version(root, keep=False)


def write_manifests(root: Path) -> None:
    """Under a lock, so that of several shards the last to finish lists every file."""
    with locked(root / STATE / "manifests.lock"):
        published = listed_records(root)
        if not published and not any((root / STATE / "records").glob("*.json")):
            return
        write_text(root / CHECKSUMS, "".join(f"{record.sha256}  {record.path}\n" for record in published))
        datasets: dict[PurePosixPath, list[Record]] = {}
        for record in published:
            datasets.setdefault(PurePosixPath(record.path).parent, []).append(record)
        mapfiles = {_write_mapfile(root, folder, members) for folder, members in datasets.items()}
        for stale in set(root.glob("mapfiles/*.map")) - mapfiles:
            stale.unlink()
        write_readme(root, published, withdrawn_versions(root))
        if not published:  # intake-esm cannot open an empty catalog
            for name in ("catalog.json", "catalog.csv"):
                (root / name).unlink(missing_ok=True)
            return
        rows = [record.facets | {"path": str(root.absolute() / record.path)} for record in published]
        write_catalog(root / "catalog.json", rows, "Climate projections downscaled with deepesd")


def _write_mapfile(root: Path, folder: PurePosixPath, members: list[Record]) -> Path:
    facets, parts = members[0].facets, list(folder.parts)
    if profile_of(facets["project_id"]).has_short_dataset_ids:
        parts[0] = parts[0].lower()
        parts[_MODEL_FOLDER] = parts[_MODEL_FOLDER].removeprefix(f"{facets['institution_id']}-")
    dataset, version = ".".join(parts[:-1]), parts[-1]
    lines = [_map_line(root, f"{dataset}#{version[1:]}", record) for record in members]
    path = root / "mapfiles" / f"{dataset}.{version}.map"
    write_text(path, "".join(lines))
    return path


def _map_line(root: Path, dataset: str, record: Record) -> str:
    path = root.absolute() / record.path
    fields = [dataset, path, record.size, f"mod_time={path.stat().st_mtime:.6f}"]
    return " | ".join(map(str, [*fields, f"checksum={record.sha256}", "checksum_type=SHA256"])) + "\n"
