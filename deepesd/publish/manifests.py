"""The files beside the data: checksums, ESGF mapfiles and an intake-esm catalog, all made from the records."""

from pathlib import Path, PurePosixPath

from deepesd.esmcat import write_catalog
from deepesd.publish.records import STATE, Record, records
from deepesd.storage import locked, write_text

CHECKSUMS = "SHA256SUMS"


def write_manifests(root: Path) -> None:
    """Under a lock, so that of several shards the last to finish lists every file."""
    with locked(root / STATE / "manifests.lock"):
        published = records(root)
        if not published:
            return
        write_text(root / CHECKSUMS, "".join(f"{record.sha256}  {record.path}\n" for record in published))
        datasets: dict[str, list[Record]] = {}
        for record in published:
            datasets.setdefault(".".join(PurePosixPath(record.path).parent.parts), []).append(record)
        for name, members in datasets.items():
            write_text(root / "mapfiles" / f"{name}.map", "".join(_map_line(root, name, r) for r in members))
        rows = [record.facets | {"path": str(root.absolute() / record.path)} for record in published]
        write_catalog(root / "catalog.json", rows, "Climate projections downscaled with deepesd")


def _map_line(root: Path, name: str, record: Record) -> str:
    dataset, _, version = name.rpartition(".v")
    path = root.absolute() / record.path
    fields = [f"{dataset}#{version}", path, record.size, f"mod_time={path.stat().st_mtime:.6f}"]
    return " | ".join(map(str, [*fields, f"checksum={record.sha256}", "checksum_type=SHA256"])) + "\n"
