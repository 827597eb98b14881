"""Station tables (VALUE, CSV, ECA&D), presented as if they were one CF station file."""

import html
import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np

from deepesd.days import EPOCH, iso, to_ordinals
from deepesd.errors import InputError
from deepesd.read import cells
from deepesd.read.store import Array, Asset, Store, identity
from deepesd.text import Table, column_key, parse_table, read_text
from deepesd.variables import Variable

_DATES = ("date", "yyyymmdd", "yyyymmddhh", "time", "datetime", "dates", "fecha", "datum", "day")
_PARTS = ("year", "month", "day")
_IDS = ("station_id", "staid", "stationid", "id", "station", "code", "site")
_LONGITUDES, _LATITUDES = ("longitude", "lon", "long", "lng"), ("latitude", "lat")
_CUSTOMARY_FILLS = (999.9, 9999.9)  # the others lie outside the physical range and are caught there
DESCRIPTIONS = ("stations", "variables", "sources", "elements")  # tables that hold no series

Series = tuple[str, np.ndarray, np.ndarray]  # station id, days, values


def table_store(asset: Asset, variable: Variable) -> Store:
    return _store(asset, variable, identity(asset))


@lru_cache(maxsize=4)
def _store(asset: Asset, variable: Variable, _identity: str) -> Store:
    series: list[Series] = []
    units = set()
    for path in map(Path, (asset.location, *asset.more_tables)):
        expected = "a date column (date or YYYYMMDD), so it is neither a station table nor NetCDF"
        table = parse_table(read_text(path), str(path), _has_dates, expected)
        series += _series(table, variable, asset.variable)
        units.add(asset.units or _stated_units(table, path, variable))
    if len(units) > 1:
        raise InputError(f"the tables read with {asset.location} are in different units: {sorted(units)}")
    days, ids, values = _joined(series, asset.location)
    lat, lon = _positions(asset, ids)

    def array(name: str, dims: tuple[str, ...], content: np.ndarray, **attrs: str) -> tuple[str, Array]:
        return name, Array(name, dims, content.shape, attrs, content.__getitem__)

    arrays = [
        array("time", ("time",), to_ordinals(days, "proleptic_gregorian"), units=EPOCH),
        array("station_id", ("station",), np.array(ids), cf_role="timeseries_id"),
        array("lat", ("station",), lat),
        array("lon", ("station",), lon),
        array(asset.variable or variable.name, ("time", "station"), values, units=units.pop()),
    ]
    return Store({}, dict(arrays))


def _has_dates(keys: list[str]) -> bool:
    return any(key in _DATES for key in keys)


def _series(table: Table, variable: Variable, column_name: str | None) -> Iterator[Series]:
    parts = [position for name in _PARTS if (position := table.find(name)) is not None]
    date_columns = parts if len(parts) == 3 else [table.find(*_DATES) or 0]
    days = cells.dates(table, ["-".join(row[position] for position in date_columns) for row in table.rows])
    names = [column_key(column_name)] if column_name else [variable.name.lower(), *variable.aliases, "value"]
    id_column, value_column = table.find(*_IDS), table.find(*names)
    if id_column is None and table.find("souid") is None:
        yield from _station_columns(table, date_columns, days)
        return
    if value_column is None:
        raise InputError(f"{table.name} has no column for {variable.name}: it has {', '.join(table.header)}")
    values = cells.numbers(table, value_column)
    if (flag := table.find(f"q_{column_key(table.header[value_column])}")) is not None:
        values[cells.numbers(table, flag) != 0] = np.nan  # ECA&D: 1 is suspect, 9 missing
    if id_column is None:
        stated = re.search(r"STAID\D{0,3}0*(\d+)\)", table.preamble) or re.search(r"STAID0*(\d+)", table.name)
        ids = np.full(len(days), stated[1] if stated else Path(table.name).stem)
    else:
        ids = np.array(table.column(id_column))
    for station in dict.fromkeys(ids.tolist()):
        yield station, days[ids == station], values[ids == station]


def _station_columns(table: Table, date_columns: list[int], days: np.ndarray) -> Iterator[Series]:
    for position, station in enumerate(table.header):
        if position in date_columns or (not station and position == 0):  # R and pandas number their rows
            continue
        if not station and not any(table.column(position)):
            continue
        if not station or table.header.count(station) > 1:
            raise InputError(f"{table.name}: column {position + 1} needs a station id of its own")
        yield station, days, cells.numbers(table, position)


def _joined(series: list[Series], name: str) -> tuple[np.ndarray, list[str], np.ndarray]:
    if not series:
        raise InputError(f"{name} has dates but no station")
    days = np.unique(np.concatenate([part[1] for part in series]))
    ids = {station: column for column, station in enumerate(dict.fromkeys(part[0] for part in series))}
    values = np.full((len(days), len(ids)), np.nan)
    for station, its_days, its_values in series:
        known = np.isfinite(its_values) & ~np.isin(its_values, _CUSTOMARY_FILLS)
        rows, column = np.searchsorted(days, its_days[known]), values[:, ids[station]]
        column[rows] = np.where(np.isnan(column[rows]), its_values[known], column[rows])
        if len(clashes := rows[column[rows] != its_values[known]]):
            raise InputError(f"{name}: station {station} has two different values on {iso(days[clashes[0]])}")
    return days, list(ids), values


def _beside(path: Path, stem: str) -> Path | None:
    return next((found for end in ("txt", "csv") if (found := path.with_name(f"{stem}.{end}")).is_file()), None)


def _stated_units(table: Table, path: Path, variable: Variable) -> str:
    """From an ECA&D preamble or a VALUE variables.txt; a plain table does not say."""
    if match := re.search(r"\bin (0\.\d+) ?(mm|hPa|\S{0,2}C)\b", html.unescape(table.preamble)):
        return f"{match[1]} {'degC' if match[2].endswith('C') else match[2]}"
    if described := _beside(path, "variables"):
        rows = parse_table(read_text(described), str(described), lambda keys: "unit" in keys, "a unit column")
        for row in rows.rows:
            if row[0].lower() in (path.stem.lower(), variable.name):
                return row[rows.find("unit") or 0]
    return ""


def _positions(asset: Asset, ids: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """NaN where no station list is given or found: enough to extract or score, not to train."""
    path = Path(asset.stations) if asset.stations else _beside(Path(asset.location), "stations")
    if path is None:
        return np.full(len(ids), np.nan), np.full(len(ids), np.nan)

    def is_header(keys: list[str]) -> bool:
        return all(set(keys) & set(names) for names in (_IDS, _LATITUDES, _LONGITUDES))

    table = parse_table(read_text(path), str(path), is_header, "station_id, longitude and latitude")
    listed = table.column(table.find(*_IDS) or 0)
    lat, lon = (cells.numbers(table, table.find(*names) or 0) for names in (_LATITUDES, _LONGITUDES))
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for row, station in enumerate(listed):
        exact.setdefault(station, []).append(row)
        loose.setdefault(station.lstrip("0").lower(), []).append(row)  # spreadsheets drop leading zeros
    rows = []
    for station in ids:
        matches = exact.get(station) or loose.get(station.lstrip("0").lower(), [])
        if len({(lat[row], lon[row]) for row in matches}) != 1:
            problem = "gives two positions for" if matches else "does not list"
            raise InputError(f"{path} {problem} the station {station} of {asset.location}")
        if not (abs(lat[matches[0]]) <= 90 and abs(lon[matches[0]]) <= 360):
            raise InputError(f"{path}, line {table.lines[matches[0]]}: {station} has no possible position")
        rows.append(matches[0])
    return lat[rows], lon[rows]
