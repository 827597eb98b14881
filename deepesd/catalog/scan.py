"""Find the files of an archive, in or out of DRS order, and their facets."""

import logging
import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import yaml

from deepesd.errors import InputError
from deepesd.esmcat import write_catalog
from deepesd.read.formats.arrays import Store
from deepesd.read.formats.detect import ZARR_MARKERS
from deepesd.read.store import open_store
from deepesd.storage import packaged
from deepesd.variables import meanings

log = logging.getLogger(__name__)
VARIANT = re.compile(r"(s\d{4}-)?r\d+i\d+p\d+(f\d+)?")
_NETCDF = (".nc", ".nc4")
_ATTRIBUTES = {
    "institution_id": ("driving_institution_id", "institution_id", "institute_id"),
    "driving_source_id": ("driving_source_id", "driving_model_id"),
    "source_id": ("source_id", "model_id"),
    "rcm_version": ("version_realization", "rcm_version_id"),
    "domain_id": ("domain_id", "CORDEX_domain"),
    "experiment_id": ("driving_experiment_id", "experiment_id"),
    "member_id": ("driving_variant_label", "variant_label", "driving_model_ensemble_member"),
    "table_id": ("table_id", "frequency"),
    "variable_id": ("variable_id",),
    "branding_suffix": ("branding_suffix", "branded_variable"),
    "region": ("region",),
    "grid_label": ("grid_label",),
}
_COLUMNS = (*_ATTRIBUTES, "version", "time_range", "format", "path")
# A DRS name lacks the institution. This column names a file to ask, so that only the models in use are opened.
INSTITUTION_FILE = "institution_file"


def build(roots: Sequence[Path], output: Path) -> int:
    """Write an intake-esm catalog of the archives, and return its number of rows."""
    if output.suffix != ".json":
        raise InputError(f"{output}: a catalog's name must end in .json")
    rows = [row for root in roots for row in scan(root)]
    stated = {file: stated_institution(file) for file in {row[INSTITUTION_FILE] for row in rows}}
    for row in rows:
        row["institution_id"] = stated[row.pop(INSTITUTION_FILE)] or row["institution_id"]
    write_catalog(output, rows, "Climate model files, catalogued by deepesd")
    return len(rows)


def scan(root: Path) -> list[dict[str, str]]:
    """A DRS file name gives its facets; any other file is asked for its global attributes."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder")
    rows: dict[tuple[str, str], dict[str, str]] = {}
    institutions: dict[str, dict[str, str]] = {}
    strangers = []
    for location, real, is_folder in _files(str(root.absolute()), os.path.realpath(root)):
        path = Path(location)
        found = rows_of_file(location)
        if not found:
            strangers.append(path)
        for row in found:
            model = f"{row['driving_source_id']} {row['source_id']}"
            if model not in institutions:
                institutions[model] = {"institution_id": _folder_above(path, row), INSTITUTION_FILE: location}
            kind = "zarr" if is_folder else "netcdf"
            row |= institutions[model]
            # ESGF trees link one file under files/, latest/ and its version.
            same = real, row["variable_id"]
            if same not in rows or version_number(row["version"]) > version_number(rows[same]["version"]):
                rows[same] = row | {"format": kind}
    if strangers:
        message = "%d files under %s have neither a DRS name nor CMIP attributes and are left out, such as %s"
        log.warning(message, len(strangers), root, strangers[0].name)
    if not rows:
        ways_out = [f": {way_out}" for name, way_out in files_passed_over(root) if ".nc" in name]
        raise InputError(f"{root} holds no CMIP or CORDEX file{''.join(ways_out[:1])}")
    return sorted(rows.values(), key=lambda row: row["path"])


def rows_of_file(location: str) -> list[dict[str, str]]:
    """Give a row for each variable of a file whose name or attributes say which run it is of."""
    named = _from_name(Path(location))
    placed = {"version": version_in(location), "path": location}
    return [
        {name: facets.get(name, "") for name in _COLUMNS} | placed
        for facets in ([named] if named else _from_attributes(location))
    ]


def files_passed_over(root: Path) -> Iterator[tuple[str, str]]:
    """Yield each file under a folder that a scan does not take, or that lies in a ZIP file, and what would mend it."""
    for folder, folders, names in os.walk(root):
        if any(name in ZARR_MARKERS for name in names):
            folders.clear()
            continue
        for path in (Path(folder, name) for name in sorted(names) if not name.startswith(".")):
            if path.suffix.lower() == ".zip":
                with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
                    yield from ((Path(name).name, f"unpack {path} there") for name in archive.namelist())
            elif path.suffix.lower() in (".gz", ".bz2", ".xz"):
                yield path.name, f"unpack {path} there"
            elif path.suffix.lower() not in _NETCDF:
                yield path.name, f"{path} is passed over, as its name does not end in .nc; rename it if it is whole"


def _files(folder: str, real: str, above: frozenset[str] = frozenset()) -> Iterator[tuple[str, str, bool]]:
    """Each file's path, its path without links, and whether it is a Zarr store. `real` is the folder's own."""
    if real in above:  # a link back up the tree
        return
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError as error:
        log.warning("%s is left out: %s", folder, error.strerror)
        return
    if above and any(entry.name in ZARR_MARKERS for entry in entries):
        yield folder, real, True
        return
    for entry in (entry for entry in entries if not entry.name.startswith(".")):
        its_real = os.path.realpath(entry.path) if entry.is_symlink() else f"{real}/{entry.name}"
        if entry.is_dir():
            yield from _files(entry.path, its_real, above | {real})
        elif entry.name.lower().endswith(_NETCDF):
            yield entry.path, its_real, False


@cache
def _name_layouts() -> list[list[str]]:
    layouts = yaml.safe_load((packaged("catalogs") / "filenames.yaml").read_text())
    return sorted(layouts.values(), key=len, reverse=True)


def _from_name(path: Path) -> dict[str, str] | None:
    parts = path.stem.split("_")
    for layout in _name_layouts():
        facets, rest = dict(zip(layout, parts, strict=False)), parts[len(layout) :]
        if (
            len(facets) == len(layout)
            and VARIANT.fullmatch(facets["member_id"])
            and re.fullmatch(r"g[nrm]\w*|g\d+", facets.get("grid_label", "gn"))
            and re.fullmatch(r"(?i)\w*(day|hr|mon|yr|fx|sem|clim|aero)\w*", facets["table_id"])
        ):
            dated = bool(rest) and re.fullmatch(r"\d{4,}(-\d{4,})?", rest[0])
            return facets | {"time_range": rest[0] if dated else ""}
    return None


def _from_attributes(location: str) -> list[dict[str, str]]:
    try:
        with open_store(location) as store:
            facets = _facets(store)
            fields = [name for name, array in store.arrays.items() if len(array.dims) > 2 and meanings(name)]
    except InputError as error:
        log.warning("%s", error)
        return []
    if not all(facets[name] for name in ("source_id", "experiment_id", "member_id", "table_id")):
        return []
    return [facets | {"variable_id": name} for name in fields or filter(None, [facets["variable_id"]])]


def _facets(store: Store) -> dict[str, str]:
    facets = {facet: store.text(*names) for facet, names in _ATTRIBUTES.items()}
    numbers = [store.text(name) for name in ("realization", "initialization_method", "physics_version")]
    if not facets["member_id"] and all(numbers):
        facets["member_id"] = "r{}i{}p{}".format(*numbers)
    table = facets["table_id"].removeprefix("Table ").partition(" ")[0]  # CMIP5: "Table day (date) hash"
    if facets["branding_suffix"]:  # CMIP7's tables are realms
        return facets | {"table_id": store.text("frequency")}
    return facets | {"table_id": table, "region": ""}


def stated_institution(location: str) -> str:
    """Empty for no file, and for one that cannot be read: the plan reports that, if the file is needed."""
    if location:
        with suppress(InputError), open_store(location) as store:
            return store.text(*_ATTRIBUTES["institution_id"])
    return ""


def _folder_above(path: Path, row: dict[str, str]) -> str:
    """In a DRS tree, the folder above the model's names its institution."""
    folders = path.parent.parts
    in_drs_order = row["source_id"] in folders[1:] and row["member_id"] in folders
    return folders[folders.index(row["source_id"], 1) - 1] if in_drs_order else ""


def version_in(path: str) -> str:
    """The dataset version: the end of a name from the CDS, a Zarr store's name, or one of the last two folders."""
    if match := re.search(r"_(v\d{8})\.nc$", path):
        return match[1]
    if match := re.search(r"/g\d+/(\d{8})/[^/]+/?$", path):  # CMIP7's folders may lack the v
        return f"v{match[1]}"
    names = path.rstrip("/").split("/")[-3:]
    return next((name for name in reversed(names) if re.fullmatch(r"v\d+", name)), "")


@cache
def version_number(version: str) -> int:
    match = re.search(r"\d{4}-\d\d-\d\d|\d+", version)
    return int(match[0].replace("-", "")) if match else -1
