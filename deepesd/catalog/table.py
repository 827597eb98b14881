"""Any intake-esm catalog, or folder, as one table with the same column names."""

import json
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd
import yaml

from deepesd.catalog.scan import scan
from deepesd.errors import InputError
from deepesd.read import remote
from deepesd.storage import packaged
from deepesd.text import column_key, decode, parse_table, read_text

MEMBER_ROLES = ("source_id", "experiment_id", "member_id", "variable_id", "path")


@cache
def column_rules() -> dict[str, Any]:
    return yaml.safe_load((packaged("catalogs") / "columns.yaml").read_text())


def read_catalog(location: str, columns: Mapping[str, str], needed: tuple[str, ...] = MEMBER_ROLES) -> pd.DataFrame:
    """Every role as a column, empty where the catalog lacks it, and then the catalog's other columns.

    `source_id` is always the GCM, and `rcm_id` the regional model that it drives, if any.
    """
    roles = column_rules()["roles"]
    if unknown := set(columns) - set(roles):
        raise InputError(f"{location}: {unknown.pop()!r} is not a column role; known are {', '.join(roles)}")
    is_folder = not remote.is_remote(location) and Path(location).is_dir()
    raw, stated = (pd.DataFrame(scan(Path(location))), {}) if is_folder else _described(location, columns)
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
        raise InputError(
            f"{location} has no column for {', '.join(lacking)} among {', '.join(raw.columns)}. "
            f"Name it in the recipe, beside the catalog's path: columns: {{{lacking[0]}: NAME}}"
        )
    table = pd.DataFrame({role: raw[name] if name else "" for role, name in chosen.items()}, raw.index)
    table = _normalized(table).join(raw[[name for name in raw if name not in roles and name != "rcm_id"]])
    if not is_folder and (relative := ~table.path.str.contains(r"^/|://")).any():
        table.loc[relative, "path"] = f"{_folder(location)}/" + table.path[relative]
    return _one_variable_each(table)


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
    listed = table.assign(variable_id=table.variable_id.str.findall(r"\w+"))
    return listed.explode("variable_id", ignore_index=True).fillna("")


def _folder(location: str) -> str:
    return location.rpartition("/")[0] if remote.is_remote(location) else str(Path(location).absolute().parent)


def _text(location: str) -> str:
    if not remote.is_remote(location):
        return read_text(Path(location))
    try:
        return decode(remote.read_bytes(location), location)
    except (remote.NoAnswerError, FileNotFoundError) as error:
        raise InputError(f"{location} cannot be fetched: {error}") from error


def _described(location: str, columns: Mapping[str, str]) -> tuple[pd.DataFrame, dict[str, str]]:
    """The rows, and the columns that the JSON names. Where it disagrees with its CSV, the CSV is right."""
    if re.search(r"(?i)\.(csv|tsv|txt)(\.\w+)?$", location):
        return _csv(location, columns), {}
    try:
        description = json.loads(_text(location))
        stated = {
            "path": (description.get("assets") or {}).get("column_name", ""),
            "variable_id": (description.get("aggregation_control") or {}).get("variable_column_name", ""),
        }
        if description.get("catalog_dict"):
            return pd.DataFrame(description["catalog_dict"], dtype=object).fillna("").astype(str), stated
        named = description["catalog_file"].removeprefix("file://")
    except (ValueError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(f"{location} is not an intake-esm catalog with a catalog_file: {error}") from error
    # The name often points into its author's home, so look beside the JSON as well.
    beside = f"{_folder(location)}/{PurePosixPath(named).name}"
    absolute = named.startswith("/") or remote.is_remote(named)
    tries = [beside, named] if absolute else [f"{_folder(location)}/{named}", beside, named]
    if remote.is_remote(location):
        return _csv(named if remote.is_remote(named) else tries[0], stated | dict(columns)), stated
    for candidate in tries:
        if remote.is_remote(candidate) or Path(candidate).is_file():
            return _csv(candidate, stated | dict(columns)), stated
    raise InputError(f"{location} names the table {named}, which is neither there nor beside it")


def _csv(location: str, columns: Mapping[str, str]) -> pd.DataFrame:
    known = {name for names in column_rules()["roles"].values() for name in names}
    known |= {column_key(name) for name in columns.values()}

    def is_header(keys: list[str]) -> bool:
        return len(known.intersection(keys)) >= 2

    table = parse_table(_text(location), location, is_header, "catalog columns such as variable_id and path")
    return pd.DataFrame(table.rows, columns=table.header)
