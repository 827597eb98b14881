"""`withdraw`: take a version out of the catalog, the checksums and the mapfiles, or bring it back."""

from datetime import UTC, datetime
from pathlib import Path

from deepesd.errors import InputError
from deepesd.publish.names import DAILY, version_named
from deepesd.publish.records import (
    STATE,
    WITHDRAWN,
    Record,
    records,
    save_withdrawn_versions,
    withdrawn_versions,
    write_manifests,
)
from deepesd.storage import locked

_RUN = ("member", "driving_experiment_id", "esd_method_id", "training_id", "realization", "variable_id")


def withdraw(root: Path, version: str, reason: str, *, force: bool) -> list[str]:
    """Withdraw a version, and say what may now be deleted."""
    version = version_named(version)
    if not reason.strip():
        raise InputError("say why with --reason: those who have used the version need to know")
    every = records(root)
    if not (own := [record for record in every if record.facets["version"] == version]):
        versions = ", ".join(sorted({record.facets["version"] for record in every})) or "none"
        raise InputError(f"{root} has no version {version}; it has {versions}")
    with locked(root / STATE / "withdrawn.lock"):
        withdrawn = withdrawn_versions(root)
        withdrawn[version] = {"reason": reason, "date": datetime.now(UTC).strftime("%Y-%m-%d")}
        remaining = _datasets([record for record in every if record.facets["version"] not in withdrawn])
        if (lost := sorted(_datasets(own) - remaining)) and not force:
            member, experiment, method_id, _, realization, variable = lost[0]
            raise InputError(
                f"{version} is the only version of {len(lost)} datasets, such as {variable} of {member}, {experiment}, "
                f"{method_id}-r{realization}. Publish their correction first, or withdraw them too with --force"
            )
        save_withdrawn_versions(root, withdrawn)
    write_manifests(root)
    folders = sorted({(root / record.path).parent for record in own})
    size = sum(record.size for record in own) / 1e6
    return [
        f"{version} is withdrawn, and {root / WITHDRAWN} says why. `--undo` brings it back while its files exist.",
        f"These {len(folders)} folders, with {len(own)} files and {size:,.1f} MB, may now be deleted:",
        *(f"  {folder}" for folder in folders),
    ]


def restore(root: Path, version: str) -> list[str]:
    """Bring a withdrawn version back."""
    version = version_named(version)
    if version not in withdrawn_versions(root):
        raise InputError(f"{version} of {root} is not withdrawn")
    if not (count := sum(record.facets["version"] == version for record in records(root))):
        raise InputError(f"the files of {version} have been deleted from {root}, so it stays withdrawn")
    with locked(root / STATE / "withdrawn.lock"):
        save_withdrawn_versions(root, {name: why for name, why in withdrawn_versions(root).items() if name != version})
    write_manifests(root)
    return [f"{version} is published again, with {count} files."]


def _datasets(some: list[Record]) -> set[tuple[str, ...]]:
    """Name the daily datasets. What is derived from them can be derived again."""
    return {tuple(record.facets[key] for key in _RUN) for record in some if record.facets["frequency"] == DAILY.name}
