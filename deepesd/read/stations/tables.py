"""Station tables, presented as if they were one CF station file."""

import logging
from collections import Counter
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from deepesd.days import EPOCH, from_ordinals, iso
from deepesd.errors import InputError
from deepesd.read.formats.arrays import Array, Store
from deepesd.read.stations import positions
from deepesd.read.stations.columns import NoColumnError, Wanted, variable_columns
from deepesd.read.stations.dated import CALENDAR, dated_table, stamps_of
from deepesd.read.stations.positions import Position
from deepesd.read.stations.series import StationSeries, read_series
from deepesd.read.stations.services import service_of
from deepesd.read.stations.vocabulary import OTHER
from deepesd.read.store import Asset, identity
from deepesd.read.units import conversion
from deepesd.variables import SECONDS_PER_DAY, Variable

log = logging.getLogger(__name__)
_FILLS = (-99.9, -99.99, -999, -999.9, -9999)
DESCRIPTIONS = ("stations", "variables", "sources", "elements", "metadata", "readme")  # tables that hold no series


def table_store(asset: Asset, variable: Variable) -> Store:
    return _store(asset, variable, identity(asset))


def says_it_holds(location: str, variable: Variable) -> bool:
    """Whether the table's own headings name the variable, as those of a table of stations do not."""
    return _says_it_holds(location, variable, identity(Asset(location)))


@lru_cache(maxsize=1024)
def _says_it_holds(location: str, variable: Variable, _identity: str) -> bool:
    wanted = Wanted(variable=variable, name=None, is_listed=lambda _: False)
    try:
        table = dated_table(Path(location))
        found = variable_columns(table, service_of(table.header), wanted, stamps_of(table).columns)
    except InputError:
        return False
    return found is not None and all(column.meaning not in ("", OTHER) for column in found[0])


@lru_cache(maxsize=8)  # a recipe's variables are asked for in turn, so all must fit
def _store(asset: Asset, variable: Variable, _identity: str) -> Store:
    listing = positions.station_list(asset)
    wanted = Wanted(variable=variable, name=asset.variable, is_listed=positions.is_listed_in(listing))
    series = _with_ids(_all_series(asset, wanted, needs_positions=listing is None), wanted)
    units, steps = _common_units(series, variable, asset.location)
    slots, ids, values = _joined(series, _fills(variable, units), steps, asset.location)
    described = {}
    if listing:
        rows, listed = positions.rows_in_list(listing, ids, asset.location), positions.positions_in(listing)
        places = [listed[row] for row in rows]
        described = {name: column[rows] for name, column in positions.names_and_heights(listing).items()}
    else:
        stated: dict[str, set[Position]] = {station: set() for station in ids}
        for part in series:
            stated[part.station] |= part.positions
        places = positions.from_tables(stated, asset.location)
    lat, lon = np.array(places).T

    def array(name: str, dims: tuple[str, ...], content: np.ndarray, **attrs: str) -> tuple[str, Array]:
        return name, Array(name, dims, content.shape, attrs, content.__getitem__)

    arrays = [
        array("time", ("time",), slots if steps == 1 else (slots + 0.5) / steps, units=EPOCH),
        array("station_id", ("station",), np.array(ids), cf_role="timeseries_id"),
        array("lat", ("station",), lat),
        array("lon", ("station",), lon),
        array(asset.variable or variable.name, ("time", "station"), values, units=units),
        *(array(name, ("station",), column, units="m" * (name == "alt")) for name, column in described.items()),
    ]
    if steps > 1:  # bounds leave the reader no doubt of what a value covers
        arrays.append(array("time_bnds", ("time", "bnds"), np.column_stack([slots, slots + 1]) / steps))
    return Store({"is_table": True}, dict(arrays))


def _all_series(asset: Asset, wanted: Wanted, needs_positions: bool) -> list[StationSeries]:
    """Not every station measures everything, so a table may lack the variable if another has it."""
    series: list[StationSeries] = []
    lacking: dict[str, NoColumnError] = {}
    for location in (asset.location, *asset.more):
        try:
            series += read_series(Path(location), asset, wanted, needs_positions)
        except NoColumnError as error:
            lacking[location] = error
    if not series:
        raise next(iter(lacking.values()), InputError(f"{asset.location} has dates but no station"))
    if lacking:
        log.warning("left out, since they have no column for %s: %s", wanted.variable.name, ", ".join(lacking))
    return series


def _with_ids(series: list[StationSeries], wanted: Wanted) -> list[StationSeries]:
    """A plain table goes by its file's name, unless the list has the id that it states or other files share that."""
    files = Counter(part.station for part in series)

    def goes_by_file(part: StationSeries) -> bool:
        by_id = wanted.is_listed(part.station) or files[part.station] > 1
        return bool(part.file_name) and (wanted.is_listed(part.file_name) or not by_id)

    return [replace(part, station=part.file_name) if goes_by_file(part) else part for part in series]


def _common_units(series: list[StationSeries], variable: Variable, name: str) -> tuple[str, int]:
    """Also the steps in a day."""
    steps = {part.steps for part in series}
    if len(steps) > 1:
        counts = " and ".join(map(str, sorted(steps)))
        raise InputError(f"the stations read with {name} have {counts} values a day: make daily values first")
    units = {part.units for part in series}
    if len(units) > 1:
        raise InputError(f"the tables read with {name} are in different units: {sorted(units)}")
    return units.pop(), steps.pop()


def _fills(variable: Variable, units: str) -> tuple[float, ...]:
    """Customary marks of a gap. But 999.9 hPa is a pressure, and 999 tenths of a millimetre is rain."""
    if variable.base in ("psl", "ps"):
        return _FILLS
    in_millimetres = variable.is_amount and units and conversion(units, variable, 1)[0] > 0.5 / SECONDS_PER_DAY
    return (*_FILLS, 999.9, 9999.9, *([999] if in_millimetres else []))


def _joined(
    series: list[StationSeries], fills: tuple[float, ...], steps: int, name: str
) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Every step of the days that the tables have, the stations, and their values."""
    ordinals = np.unique(np.concatenate([part.slots for part in series]) // steps)
    slots = (ordinals[:, None] * steps + np.arange(steps)).ravel()
    ids = {station: column for column, station in enumerate(dict.fromkeys(part.station for part in series))}
    values = np.full((len(slots), len(ids)), np.nan)
    for part in series:
        known = np.isfinite(part.values) & ~np.isin(part.values, fills)
        rows, column = np.searchsorted(slots, part.slots[known]), values[:, ids[part.station]]
        column[rows] = np.where(np.isnan(column[rows]), part.values[known], column[rows])
        if len(clashes := rows[column[rows] != part.values[known]]):
            day = from_ordinals(slots[clashes[:1]] // steps, CALENDAR)[0]
            raise InputError(
                f"{name}: station {part.station} has two different values on {iso(day)}. Tables that are read "
                "together must hold one variable, with one value a day or a step. Head a column of stations "
                "`station_id` and one of hours `hour`, and give hours without summer time"
            )
    if steps == 1:
        return slots, list(ids), values
    complete = np.isfinite(values).reshape(-1, steps, len(ids)).all(axis=1).any(axis=1).repeat(steps)
    if not complete.any():
        raise InputError(f"{name} has no day with all its {steps} sub-daily values: make daily values first")
    return slots[complete], list(ids), values[complete]
