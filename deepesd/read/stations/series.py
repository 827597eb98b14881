"""One table as the series of its stations: with a column for each, or with rows of less than a day."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from deepesd.days import to_ordinals
from deepesd.errors import InputError
from deepesd.progress import counted
from deepesd.read.stations import cells
from deepesd.read.stations.columns import (
    ALSO_STATES,
    NAME_IT,
    Column,
    Wanted,
    describe,
    may_hold_values,
    mentions_other,
    variable_columns,
)
from deepesd.read.stations.dated import CALENDAR, PLAIN_DATES, Stamps, dated_table, stamps_of
from deepesd.read.stations.flags import FlagColumns, flagged_values, of_single_days
from deepesd.read.stations.headings import PLAIN_IDS, with_role
from deepesd.read.stations.positions import Position, id_column, positions_above, positions_in, station_id_above
from deepesd.read.stations.services import Service, service_of
from deepesd.read.stations.units import TableUnits, units_of
from deepesd.read.stations.vocabulary import OTHER, mentioned
from deepesd.read.store import Asset
from deepesd.text import TextTable, column_key
from deepesd.variables import Variable

DAY = 24 * 60  # minutes
_STATE_IT = (
    "State `accumulation` in the recipe, or --accumulation: `step` if a total ends at its stamp, "
    "or `forward` if it starts there"
)

log = logging.getLogger(__name__)
_ENOUGH_ROWS = 15  # to judge a column by its values
_MOST_VARIABLES = 40  # more columns than this are stations


@dataclass(frozen=True, kw_only=True)
class StationSeries:
    """What one table holds of one station."""

    station: str
    file_name: str  # its other id, if the table is a plain one of this station alone
    positions: set[Position]
    slots: np.ndarray  # steps since the epoch
    steps: int  # in a day
    values: np.ndarray
    units: str


def read_series(path: Path, asset: Asset, wanted: Wanted, needs_positions: bool) -> Iterator[StationSeries]:
    table = dated_table(path)
    service = service_of(table.header)
    variable, stamps = wanted.variable, stamps_of(table)
    found = variable_columns(table, service, wanted, stamps.columns)
    columns, kept = found or (station_columns(table, service, wanted, stamps.columns), None)
    if kept is not None:
        table = replace(table, rows=[table.rows[row] for row in kept], lines=[table.lines[row] for row in kept])
        stamps = stamps.of_rows(kept)
    in_rows, above = (positions_in(table), positions_above(table)) if needs_positions else ([], {})
    flags, spans, table_units = FlagColumns(table), with_role(table.header, "span"), TableUnits(table, variable)
    for column in counted(f"reading {path.name}", columns):
        values = flagged_values(table, column, flags, service, variable)
        stations = {column.station: np.arange(len(values))} if column.station else _rows_by_station(table)
        is_alone = len(stations) == len(columns) == 1
        units: dict[int, str] = {}
        for station, rows in stations.items():
            own_stamps = stamps.of_rows(rows)
            own = of_single_days(table, column, spans=spans, rows=rows, days=own_stamps.days, values=values[rows])
            try:
                slots, steps = slots_of(own_stamps, own, column=column, service=service, variable=variable, asset=asset)
            except InputError as error:
                raise InputError(f"{path}: station {station} {error}") from error
            if steps not in units:
                units[steps] = units_of(
                    table,
                    column,
                    service=service,
                    variable=variable,
                    given=asset.units,
                    steps=steps,
                    of_table=table_units,
                )
            stated = [above.get(station), above.get("") if is_alone else None]
            yield StationSeries(
                station=station,
                file_name=path.stem if is_alone and _is_plain(table, column, wanted) else "",
                positions={in_rows[row] for row in rows}
                if in_rows and len(columns) == 1
                else set(filter(None, stated)),
                slots=slots,
                steps=steps,
                values=own,
                units=units[steps],
            )


def _rows_by_station(table: TextTable) -> dict[str, np.ndarray]:
    position = id_column(table)
    if position is None:  # names tell stations apart as well
        position = next((at for at in with_role(table.header, "name") if len(set(table.column(at))) > 1), None)
    if position is None:
        station = _ecad_id(table) or station_id_above(table) or Path(table.name).stem
        return {station: np.arange(len(table.rows))}
    rows: dict[str, list[int]] = {}
    for row, station in enumerate(table.column(position)):
        rows.setdefault(station, []).append(row)
    if "" in rows:
        raise cells.refusal(table, rows[""][0], "the station id is missing")
    return {station: np.array(own) for station, own in rows.items()}


def _ecad_id(table: TextTable) -> str:
    stated = re.search(r"STAID\D{0,3}0*(\d+)\)", table.preamble) or re.search(r"STAID0*(\d+)", table.name)
    return stated[1] if stated else ""


def _is_plain(table: TextTable, column: Column, wanted: Wanted) -> bool:
    """Plain headings for the date and the values, and no `station_id`: stored models know it by its file's name."""
    if column.station or table.find(*PLAIN_IDS) is not None or _ecad_id(table) or table.find(*PLAIN_DATES) is None:
        return False
    names = [column_key(wanted.name)] if wanted.name else [wanted.variable.name.lower(), *wanted.variable.aliases]
    return table.find(*names) == column.position


def slots_of(
    stamps: Stamps, values: np.ndarray, *, column: Column, service: Service, variable: Variable, asset: Asset
) -> tuple[np.ndarray, int]:
    """For one station's rows, the step that each stands for, counted from the epoch, and the steps in a day."""
    ordinals = to_ordinals(stamps.days, CALENDAR)
    minutes = ordinals * DAY + stamps.minutes - stamps.zones
    gaps = np.sort(np.diff(np.unique(minutes)))
    step = int(gaps[(len(gaps) - 1) // 2]) if len(gaps) else DAY
    times_of_values = stamps.minutes[np.isfinite(values)]
    once_a_day = len(times_of_values) > 1 and len(set(times_of_values)) == 1
    if step > 0.9 * DAY or once_a_day:
        return ordinals, 1
    is_total = bool(variable.totals)
    if is_total and service.name:
        step = min(step, 60)  # a station that reports every third hour still gives the total of one
    if DAY % step or len(set(minutes % step)) > 1:
        raise InputError("has sub-daily rows at uneven times: keep one row an hour, or make daily values first")
    if variable.is_amount and "24h" in column.label.words:
        raise InputError(f"has sub-daily rows of {column.label.text}, which overlap: keep one row a day")
    # Hours that are counted to 24 end at their stamp, whatever they hold.
    side = "end" if (stamps.minutes == DAY).any() else None
    if is_total or column.meaning in ("tasmin", "tasmax"):
        side = side or service.stamps
    if is_total and asset.accumulation:
        side = _stated_side(asset.accumulation, step)
    elif variable.is_amount and not side:
        raise InputError(f"has sub-daily totals, and the table does not say which hours they cover. {_STATE_IT}")
    return (minutes - step // 2 if side == "end" else minutes) // step, DAY // step


def _stated_side(accumulation: str, step: int) -> str:
    sides = {"step": "end", f"{step / 60:g}h": "end", "forward": "start"}
    if accumulation not in sides:
        raise InputError(
            f"has totals over {accumulation!r}: take differences, so that each is of one step. {_STATE_IT}"
        )
    return sides[accumulation]


def station_columns(table: TextTable, service: Service, wanted: Wanted, of_time: list[int]) -> list[Column]:
    """The station list settles that columns are stations. Without it, they must look alike."""
    described = describe(table, service, of_time)
    columns = [column for column in described if may_hold_values(table, column, wanted)]
    kept = {column.position for column in columns}
    for column in described:
        if column.label.text and column.position not in kept:
            reason = f"is one of {column.label.role}" if column.label.role else "holds no number"
            log.warning("%s: the column %s %s, so it is not taken for a station", table.name, column.label.text, reason)
    counts = Counter(column.label.as_id for column in columns)
    for column in columns:
        if not column.label.as_id or counts[column.label.as_id] > 1:
            raise InputError(f"{table.name}: column {column.position + 1} needs a station id of its own")
    if not all(wanted.is_listed(column.label.as_id) for column in columns) and (
        doubt := _doubt(table, columns, wanted)
    ):
        raise InputError(
            f"{table.name}: its columns may not be stations of {wanted.variable.name}, since {doubt}. If they are "
            f"variables and one is {wanted.variable.name}, {NAME_IT}. If they are stations, list them with `stations`"
        )
    # A lone letter after a station's name is its country or its number.
    sure = [column.units if re.search(r"[^\s_(\[]{2}[)\]]?$|%", column.label.text) else "" for column in columns]
    return [
        Column(
            position=column.position, label=column.label, units=units if all(sure) else "", station=column.label.as_id
        )
        for column, units in zip(columns, sure, strict=True)
    ]


def _doubt(table: TextTable, columns: list[Column], wanted: Wanted) -> str:
    """Why columns with unknown headings look like different things, if they do."""
    telling = [column for column in columns if mentioned(column.label.words) or column.meaning not in ("", OTHER)]
    if len(columns) > 1:
        telling = [column for column in telling if column.label.key not in ALSO_STATES]
    others = [column for column in telling if mentions_other(column, wanted.variable)]
    if others and (len(telling) > len(columns) / 2 or any(c.units or c.label.key == "rr" for c in others)):
        return f"{others[0].label.text} names another variable"
    if len({column.units for column in columns if "(" in column.label.text and column.units}) > 1:
        return "their units differ"
    if len(table.rows) < _ENOUGH_ROWS or len(columns) > _MOST_VARIABLES:
        return ""
    if all(re.search(r"\d\d", column.label.text) for column in columns):
        return ""
    values = {c.label.text: cells.numbers(table, c.position, wanted.variable.is_amount) for c in columns}
    known = {text: own[np.isfinite(own) & (own > -99)] for text, own in values.items()}
    varying = {text: own for text, own in known.items() if len(set(own)) > 3 and len(own) >= _ENOUGH_ROWS}
    fixed = [text for text, own in known.items() if len(set(own)) == 1 and own[0] and len(own) >= _ENOUGH_ROWS]
    if fixed and varying:
        return f"{fixed[0]} never changes, like an id or an elevation"
    like_rain = [text for text, own in varying.items() if own.min() == 0 and np.mean(own == 0) > 0.2]
    never_zero = [text for text, own in varying.items() if own.all()]
    return f"{like_rain[0]} is often 0 and {never_zero[0]} never" if like_rain and never_zero else ""
