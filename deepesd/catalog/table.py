"""Any intake-esm catalog, or folder, as one table with the same column names."""

import json
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import yaml

from deepesd.brands import BRAND
from deepesd.catalog.cmip7 import with_eras
from deepesd.catalog.scan import scan
from deepesd.errors import InputError
from deepesd.read import remote
from deepesd.read.formats.detect import has_suffix
from deepesd.storage import packaged
from deepesd.text import column_key, decode, parse_table, read_text

if TYPE_CHECKING:
    from intake_esm import esm_datastore

DATASTORE = "the esm_datastore"  # what messages call a catalog that has no path
MEMBER_ROLES = ("source_id", "experiment_id", "member_id", "variable_id", "path")
STORAGE_OPTIONS = "storage_options"  # the column that carries each catalog's options to its files, as JSON
_PARQUET = (".parquet", ".parq", ".pq")


@cache
def column_rules() -> dict[str, Any]:
    return yaml.safe_load((packaged("catalogs") / "columns.yaml").read_text())


def read_catalog(
    location: str,
    columns: Mapping[str, str],
    needed: tuple[str, ...] = MEMBER_ROLES,
    storage_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Every role as a column, empty where the catalog lacks it, and then the catalog's other columns.

    `source_id` is always the GCM, and `rcm_id` the regional model that it drives, if any.
    """
    location, roles = remote.shown(location), column_rules()["roles"]
    options = _as_json(storage_options)
    if unknown := set(columns) - set(roles):
        raise InputError(f"{location}: {unknown.pop()!r} is not a column role; known are {', '.join(roles)}")
    is_folder = not remote.is_remote(location) and Path(location).is_dir() and not has_suffix(location, _PARQUET)
    raw, stated = (pd.DataFrame(scan(Path(location))), {}) if is_folder else _described(location, columns, options)
    table = _by_role(raw, location, columns=columns, stated=stated, needed=needed)
    if not is_folder and (relative := _is_relative(table.path)).any():
        table.loc[relative, "path"] = [_beside(location, name) for name in table.path[relative]]
    return with_eras(_one_variable_each(table.assign(**{STORAGE_OPTIONS: options})))


def table_of_rows(rows: list[dict[str, str]]) -> pd.DataFrame:
    """As `read_catalog`, for rows that a scan has given."""
    table = _by_role(pd.DataFrame(rows), "the files", columns={}, stated={}, needed=MEMBER_ROLES)
    return with_eras(table.assign(**{STORAGE_OPTIONS: ""}))


def read_datastore(datastore: "esm_datastore") -> pd.DataFrame:
    """As `read_catalog`, for a catalog that intake-esm has opened, and perhaps searched."""
    if datastore.df.empty:
        raise InputError(f"{DATASTORE} has no rows: widen its `search`")
    description = datastore.esmcat.model_dump(mode="json", include={"assets", "aggregation_control"})
    cells = {name: column.tolist() for name, column in datastore.df.items()}
    raw, stated = _with_format(_as_text(cells), description), _stated_columns(description)
    table = _by_role(raw, DATASTORE, columns={}, stated=stated, needed=MEMBER_ROLES)
    if (relative := _is_relative(table.path)).any():
        table.loc[relative, "path"] = _placed(table.path[relative].tolist(), datastore.esmcat.catalog_file)
    return with_eras(_one_variable_each(table.assign(**{STORAGE_OPTIONS: _as_json(datastore.storage_options)})))


def _placed(names: list[str], catalog_file: str | None) -> list[str]:
    """Relative paths of a datastore. After a `search` it has no file, and intake-esm looks in the working folder."""
    if catalog_file:
        return [_beside(catalog_file.removeprefix("file://"), name) for name in names]
    folder = Path.cwd()
    if not any("*" in name or (folder / name).exists() for name in names):
        raise InputError(
            f"{DATASTORE} lists relative paths such as {names[0]}, which are not in {folder}. A search forgets where "
            "its catalog lies, so say it again: found.esmcat.catalog_file = catalog.esmcat.catalog_file"
        )
    return [f"{folder}/{name}" for name in names]


def _as_json(storage_options: Mapping[str, Any] | None) -> str:
    try:
        return json.dumps(storage_options, sort_keys=True) if storage_options else ""
    except TypeError as error:
        raise InputError(f"storage_options go to the workers as JSON, so give plain values: {error}") from error


def _is_relative(paths: pd.Series) -> pd.Series:
    return ~paths.str.contains(r"^/|://")


def _by_role(
    raw: pd.DataFrame, location: str, *, columns: Mapping[str, str], stated: Mapping[str, str], needed: tuple[str, ...]
) -> pd.DataFrame:
    """A role's column is the one that the recipe names, or that the catalog states, or else one of a usual name."""
    roles = column_rules()["roles"]
    raw.columns = pd.Index([column_key(str(name)) for name in raw.columns])
    raw = raw.loc[:, ~raw.columns.duplicated()]
    chosen = {}
    for role, names in roles.items():
        if role in columns and column_key(columns[role]) not in raw:
            raise InputError(f"{location} has no column {columns[role]!r}; it has {', '.join(raw.columns)}")
        candidates = [column_key(name) for name in (columns.get(role), stated.get(role)) if name] + names
        chosen[role] = next((name for name in candidates if name in raw), None)
    chosen["source_id"] = chosen["source_id"] or chosen["driving_source_id"]
    if lacking := [role for role in needed if not chosen[role]]:
        way_out = f"Name it in the recipe, beside the catalog's path: columns: {{{lacking[0]}: NAME}}"
        if location == DATASTORE:
            way_out = f"Give its `df` a column {lacking[0]}"
        raise InputError(f"{location} has no column for {', '.join(lacking)} among {', '.join(raw.columns)}. {way_out}")
    table = pd.DataFrame({role: raw[name] if name else "" for role, name in chosen.items()}, raw.index)
    return _normalized(table).join(raw[[name for name in raw if name not in roles and name != "rcm_id"]])


def _normalized(table: pd.DataFrame) -> pd.DataFrame:
    for role in table.columns.drop("path"):  # how R and pandas write an empty cell
        if blanks := {"NA", "NaN", "nan", "None"}.intersection(table[role].unique()):
            table[role] = table[role].mask(table[role].isin(blanks), "")
    for role, spellings in column_rules()["values"].items():
        table[role] = table[role].map({text: spellings.get(text.lower(), text) for text in table[role].unique()})
    driven = (table.driving_source_id != "") & (table.driving_source_id != table.source_id)
    table["rcm_id"] = table.source_id.where(driven, "")
    table["source_id"] = table["driving_source_id"] = table.driving_source_id.where(driven, table.source_id)
    for role in ("rcm_version", "domain_id"):
        table[role] = table[role].where(driven, "")
    table["path"] = table.path.str.removeprefix("file://")
    return table


def _one_variable_each(table: pd.DataFrame) -> pd.DataFrame:
    """A store with several variables lists them in one cell."""
    if not table.variable_id.str.contains(r"[\[(,]").any():
        return table
    listed = table.assign(variable_id=table.variable_id.str.findall(rf"\w+_{BRAND}|\w+"))
    return listed.explode("variable_id", ignore_index=True).fillna("")


def _beside(location: str, name: str) -> str:
    """A name that counts from the catalog's folder. It keeps the catalog's query, which may hold a token."""
    if not remote.is_remote(location):
        return f"{Path(location).absolute().parent}/{name}"
    base, query = remote.split_query(location)
    place = f"{base.rpartition('/')[0]}/{name}"
    return f"{place}?{query}" if query and "?" not in name else place


def _bytes(location: str, options: str) -> bytes:
    try:
        return remote.read_bytes(location, options)
    except (remote.NoAnswerError, FileNotFoundError) as error:
        raise InputError(f"{location} cannot be fetched: {error}") from error


def _text(location: str, options: str) -> str:
    return decode(_bytes(location, options), location) if remote.is_remote(location) else read_text(Path(location))


def _described(location: str, columns: Mapping[str, str], options: str) -> tuple[pd.DataFrame, dict[str, str]]:
    """The rows, and the columns that the JSON names. Where it disagrees with its table, the table is right."""
    if re.search(r"(?i)\.(csv|tsv|txt)(\.\w+)?$", location) or has_suffix(location, _PARQUET):
        return _rows(location, columns, options), {}
    try:
        description = json.loads(_text(location, options))
        stated = _stated_columns(description)
        if description.get("catalog_dict"):
            rows = pd.DataFrame(description["catalog_dict"], dtype=object).fillna("").astype(str)
        else:
            named = description["catalog_file"].removeprefix("file://")
            rows = _rows(_find_table(location, named), stated | dict(columns), options)
    except (ValueError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(f"{location} is not an intake-esm catalog with a catalog_file: {error}") from error
    return _with_format(rows, description), stated


def _stated_columns(description: dict[str, Any]) -> dict[str, str]:
    assets = description.get("assets") or {}
    return {
        "path": assets.get("column_name", ""),
        "format": assets.get("format_column_name") or "",
        "variable_id": (description.get("aggregation_control") or {}).get("variable_column_name", ""),
    }


def _with_format(rows: pd.DataFrame, description: dict[str, Any]) -> pd.DataFrame:
    """A format that the JSON states for all files becomes a column."""
    assets = description.get("assets") or {}
    has_column = assets.get("format_column_name") or "format" in (column_key(str(name)) for name in rows)
    return rows.assign(format=str(assets["format"])) if assets.get("format") and not has_column else rows


def _find_table(location: str, named: str) -> str:
    # The name often points into its author's home, so look beside the JSON as well.
    beside = _beside(location, PurePosixPath(remote.shown(named)).name)
    absolute = named.startswith("/") or remote.is_remote(named)
    tries = [beside, named] if absolute else [_beside(location, named), beside, named]
    if remote.is_remote(location):
        return remote.shown(named if remote.is_remote(named) else tries[0])
    for candidate in tries:
        if remote.is_remote(candidate) or Path(candidate).exists():
            return remote.shown(candidate)
    raise InputError(f"{location} names the table {named}, which is neither there nor beside it")


def _rows(location: str, columns: Mapping[str, str], options: str) -> pd.DataFrame:
    if has_suffix(location, _PARQUET):
        return _parquet(location, options)
    known = {name for names in column_rules()["roles"].values() for name in names}
    known |= {column_key(name) for name in columns.values() if name}

    def is_header(keys: list[str]) -> bool:
        return len(known.intersection(keys)) >= 2

    table = parse_table(_text(location, options), location, is_header, "catalog columns such as variable_id and path")
    return pd.DataFrame(table.rows, columns=table.header)


def _parquet(location: str, options: str) -> pd.DataFrame:
    import pyarrow.parquet

    source = pyarrow.BufferReader(_bytes(location, options)) if remote.is_remote(location) else location
    try:
        cells = pyarrow.parquet.read_table(source).to_pydict()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{location} cannot be read as a Parquet table: {error}") from error
    return _as_text(cells)


def _as_text(cells: Mapping[str, list[object]]) -> pd.DataFrame:
    """With every cell as the text that a CSV would hold."""
    return pd.DataFrame({name: [_cell_text(cell) for cell in column] for name, column in cells.items()}, dtype=str)


def _cell_text(cell: object) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, list | tuple | set | np.ndarray):
        return ",".join(map(_cell_text, cell))
    if isinstance(cell, float) and cell.is_integer():  # a column of versions with an empty cell
        return str(int(cell))
    is_empty = cell is None or cell is pd.NA or (isinstance(cell, float) and np.isnan(cell))
    return "" if is_empty else str(cell)
