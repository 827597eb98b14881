"""`catalog refresh`: renew the catalog, mapfiles and README of an output from its files alone."""

import logging
from pathlib import Path

from deepesd.errors import InputError
from deepesd.outputs.datasets import facets_of
from deepesd.progress import counted
from deepesd.publish.records import (
    CHECKSUMS,
    Record,
    listed_checksums,
    listed_records,
    read_record,
    save_record,
    write_manifests,
)
from deepesd.publish.verification import published_files
from deepesd.read.store import attributes_of
from deepesd.storage import sha256

log = logging.getLogger(__name__)


def refresh(root: Path) -> int:
    """Renew what names a file's place, and return the number of files. No damaged file gets a new checksum."""
    paths = [path.relative_to(root).as_posix() for path in published_files(root)]
    if not paths:
        raise InputError(f"{root} holds no published file")
    listed = listed_checksums(root)
    # A copy often lacks the hidden folder of records.
    unrecorded = [path for path in paths if not read_record(root, path)]
    for record in [_record_of(root, path, listed.get(path)) for path in counted("reading the files", unrecorded)]:
        if record:
            save_record(root, record)
    if missing := sorted(listed.keys() - set(paths)):
        log.warning(
            "%d files that %s listed are missing, and are left out: %s", len(missing), CHECKSUMS, ", ".join(missing[:3])
        )
    write_manifests(root)
    return len(listed_records(root))


def _record_of(root: Path, path: str, listed_checksum: str | None) -> Record | None:
    file, attributes = root / path, attributes_of(root / path)
    if not listed_checksum and "deepesd_fingerprint" not in attributes:
        log.warning("%s is left out, as deepesd did not publish it or it cannot be read", file)
        return None
    checksum = sha256(file)
    if listed_checksum not in (None, checksum):
        raise InputError(f"{file} is damaged, as its checksum differs from that in {CHECKSUMS}: copy it again")
    facets = facets_of(attributes) | {"version": file.parent.name, "time_range": file.stem.rpartition("_")[2]}
    if not path.startswith(f"{facets['project_id']}/{facets['activity_id']}/"):
        raise InputError(f"{root} is not the output's root, which is the folder that holds {facets['project_id']}/")
    return Record(
        path=path,
        sha256=checksum,
        size=file.stat().st_size,
        fingerprint=attributes["deepesd_fingerprint"],
        facets=facets,
    )
