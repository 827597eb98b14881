"""Which columns of a table hold the variable. Columns are stations or variables, or a column names each row's."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from deepesd.errors import InputError
from deepesd.read.stations import cells
from deepesd.read.stations.headings import Heading, heading, with_role
from deepesd.read.stations.positions import (
    id_column,
    labels_above,
    legend_of,
    legend_units,
    positions_above,
    station_id_above,
)
from deepesd.read.stations.services import Service, meanings_of_code
from deepesd.read.stations.vocabulary import (
    LIQUID,
    OTHER,
    SHORT_CODES,
    has_statistic,
    is_producers_name,
    meaning,
    mentioned,
)
from deepesd.text import TextTable, column_key
from deepesd.variables import Variable

log = logging.getLogger(__name__)
ALSO_STATES = {"tx", "tn", "pr", "sd"}  # of the United States
_TEMPERATURES = ("tas", "tasmin", "tasmax")
_NEVER_A_STAND_IN = ("tasmin", "tasmax", "pr")  # a heading with one of these meanings has no other
NAME_IT = "name its column with `variable` in the recipe, or with --name"


class NoColumnError(InputError):
    """The table is readable, but holds other variables."""


@dataclass(frozen=True, kw_only=True)
class Column:
    """A column of values, and what the table says of it."""

    position: int
    label: Heading  # its heading, or in a long table what its rows are called
    meaning: str = ""
    units: str = ""  # as the table states them
    is_coded: bool = False  # its heading is one of the service's codes
    usual_units: str = ""  # those of the service's code
    station: str = ""  # where it is the column of one station


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """What is looked for in a table."""

    variable: Variable
    name: str | None  # of the column, as the user gives it
    is_listed: Callable[[str], bool]  # whether the station list has this id


def variable_columns(
    table: TextTable, service: Service, wanted: Wanted, of_time: list[int]
) -> tuple[list[Column], list[int] | None] | None:
    """The variable's columns, and its rows if it has only some of them. None if the columns are stations."""
    if long := _long_form(table, service, wanted):
        return long
    described = describe(table, service, of_time)
    named = _named(described, wanted.name)
    of_values = [column for column in described if may_hold_values(table, column, wanted)]
    is_own = id_column(table) is not None or table.find("souid") is not None
    if not (named or is_own or _are_variables(of_values, wanted)):
        return None
    chosen = _choose(table, described, wanted)
    if above := labels_above(table):
        chosen = [replace(column, station=above[column.position]) for column in chosen]
    elif len(of_values) == 1 and not (named or is_own or _states_its_station(table, chosen[0])):
        chosen = [replace(chosen[0], station=chosen[0].label.as_id)]  # so that its files of other years join it
    if len({column.station for column in chosen}) < len(chosen):
        choices = ", ".join(column.label.text for column in chosen)
        raise InputError(f"{table.name}: {choices} could each be {wanted.variable.name}: {NAME_IT}")
    return chosen, None


def describe(table: TextTable, service: Service, of_time: list[int]) -> list[Column]:
    """Every column but those that tell the time."""
    return [_described(table, at, heading(text), service) for at, text in enumerate(table.header) if at not in of_time]


def _states_its_station(table: TextTable, column: Column) -> bool:
    is_bare = is_producers_name(column_key(column.label.text))
    return is_bare or bool(positions_above(table) or station_id_above(table))


def _described(table: TextTable, position: int, label: Heading, service: Service) -> Column:
    legend = legend_of(table, position) if table.preamble else ""
    code = next((code for pattern, code in service.codes.items() if re.fullmatch(pattern, label.key)), None)
    found, usual_units = code or ("" if label.role else meaning(label), "")
    if found == "tas" and not code and not has_statistic(label.words):
        # Sweden heads the day's lowest, highest and mean temperature alike, and tells them apart above.
        found = mentioned([*label.words, *heading(legend).words[:1]])
    units = label.units or legend_units(legend)
    return Column(
        position=position, label=label, meaning=found, units=units, is_coded=bool(code), usual_units=usual_units
    )


def _named(columns: list[Column], name: str | None) -> list[Column]:
    """By the whole heading, or else without its units."""
    if not name:
        return []
    whole = [column for column in columns if column_key(column.label.text) == column_key(name)]
    return whole or [column for column in columns if column.label.key == heading(name).key]


def _choose(table: TextTable, columns: list[Column], wanted: Wanted) -> list[Column]:
    name = wanted.variable.name
    if wanted.name:
        chosen = _named(columns, wanted.name)
        chosen = [column for column in chosen if column.meaning == name] or chosen
        for column in chosen:
            _check_named(table, column, name)
    else:
        chosen = _by_meaning(columns, wanted.variable)
    if not chosen:
        held = ", ".join(column.label.text for column in columns)
        missing = f"{wanted.name!r}" if wanted.name else f"for {name}"
        raise NoColumnError(f"{table.name} has no column {missing}: it has {held}. If one is {name}, {NAME_IT}")
    return chosen


def _by_meaning(columns: list[Column], variable: Variable) -> list[Column]:
    name = variable.name
    found = [column for column in columns if column.meaning == name]
    # Producers' names go first, unless the service, the legend or the units give one another sense.
    usable = [
        column
        for column in columns
        if len(column.label.words) == 1 and (column.meaning == name or not _has_other_sense(column, bool(found)))
    ]
    for alias in (name.lower(), *variable.aliases):
        if same := [column for column in usable if column.label.key == alias]:
            return same
    if found:
        return [column for column in found if column.is_coded] or found
    has_snowfall = any(re.fullmatch("snow|snowfall(_sum)?|total_snow", column.label.key) for column in columns)
    liquid = [column for column in columns if column.meaning == LIQUID and variable.is_amount and not has_snowfall]
    return liquid or [column for column in columns if column.label.role == "value"]


def _has_other_sense(column: Column, has_rival: bool) -> bool:
    is_stated = column.is_coded or column.meaning in _NEVER_A_STAND_IN
    return is_stated or (bool(column.meaning) and has_rival)


def _check_named(table: TextTable, column: Column, name: str) -> None:
    text, found = column.label.text, column.meaning
    if column.label.role not in ("", "value"):
        raise InputError(f"{table.name}: {text} is a column of {column.label.role}, not of values: name another")
    if found in ("", OTHER, LIQUID, name) or (found == "tas" and name in _TEMPERATURES and _is_bare(column)):
        return
    if found in _TEMPERATURES and name in _TEMPERATURES:
        raise InputError(f"{table.name}: {text} holds {found}, not {name}. If it is {name}, head the column so")
    log.warning("%s: %s is read as %s, as you say, though it looks like %s", table.name, text, name, found)


def _is_bare(column: Column) -> bool:
    """A temperature that is not said to be a mean, such as an hour's."""
    return not has_statistic(column.label.words) and column.label.key not in ("tg", "tm", "tmk")


def _long_form(table: TextTable, service: Service, wanted: Wanted) -> tuple[list[Column], list[int]] | None:
    """One column of values, and another that says of each row what it is."""
    values, naming = with_role(table.header, "value"), with_role(table.header, "variable")
    others = [at for at, text in enumerate(table.header) if not heading(text).role]
    if values and not naming:
        naming = [at for at in others if _names_variables(table, at)]
    if wanted.name and (position := table.find(column_key(wanted.name))) is not None:
        values, wanted = [position], replace(wanted, name=None)
    if naming and not values and len(after := [at for at in others if at > naming[0]]) == 1:
        values = after
    if not (values and naming) or meaning(heading(table.header[values[0]])):
        return None
    labels = table.column(naming[0])
    kinds = [_described(table, values[0], heading(label), service) for label in dict.fromkeys(labels)]
    held = f"its column {table.header[naming[0]]} has {', '.join(kind.label.text for kind in kinds)}"
    try:
        chosen = _choose(table, kinds, wanted)
    except NoColumnError:
        only = kinds[0].label
        is_likely = wanted.variable.name in {mentioned(only.words), *meanings_of_code(only.key)}
        if len(kinds) > 1 or wanted.name or kinds[0].meaning or not is_likely:
            raise NoColumnError(
                f"{table.name} has no rows of {wanted.name or wanted.variable.name}: {held}. "
                f"If one is {wanted.variable.name}, name it with `variable` in the recipe, or with --name"
            ) from None
        log.warning("%s: %s, which is taken for %s", table.name, held, wanted.variable.name)
        chosen = kinds
    if len(chosen) > 1:
        raise InputError(f"{table.name}: {held}. Choose one with `variable` in the recipe, or with --name")
    rows = [row for row, label in enumerate(labels) if label == chosen[0].label.text]
    return [replace(chosen[0], units=chosen[0].units or heading(table.header[values[0]]).units)], rows


def _names_variables(table: TextTable, position: int) -> bool:
    if cells.is_number(table.rows[0][position]):
        return False
    labels = set(table.column(position))
    return len(labels) < 50 and sum(bool(meaning(heading(label))) for label in labels) > len(labels) / 2


def may_hold_values(table: TextTable, column: Column, wanted: Wanted) -> bool:
    label, position = column.label, column.position
    if not label.text and (position == 0 or not any(table.column(position))):  # R and pandas number their rows
        return False
    return (label.role in ("", "value") or wanted.is_listed(label.as_id)) and not cells.are_remarks(table, position)


def _are_variables(columns: list[Column], wanted: Wanted) -> bool:
    if any(is_producers_name(column_key(column.label.text)) for column in columns):
        return True
    if all(wanted.is_listed(column.label.as_id) for column in columns):
        return False
    short = {column.label.key for column in columns if column.label.text.lower() in SHORT_CODES}
    spelled_out = [c for c in columns if c.meaning and c.label.text.lower() not in SHORT_CODES]
    if spelled_out and not _are_numbered(columns):
        return True
    among_codes = len(short) < len(columns) and all(len(column.label.text) <= 2 for column in columns)
    return len(short) > 1 and not (among_codes and short <= {*ALSO_STATES, "p", "t"})


def _are_numbered(columns: list[Column]) -> bool:
    """As the stations temp_1 and temp_2 are, or rain_A and rain_C."""
    stems = {re.sub(r"[\s_-]+(\d+m?|\w)$", " ", column.label.text) for column in columns}
    return len(columns) > 1 and len(stems) == 1 and stems.pop().endswith(" ")


def mentions_other(column: Column, variable: Variable) -> bool:
    found = mentioned(column.label.words) or column.meaning
    if found == LIQUID:
        return not variable.is_amount
    if found == "tas" and _is_bare(column):
        return variable.standard_name != "air_temperature"
    return found not in ("", variable.name) and not (found == OTHER and variable.base in ("ps", "psl"))
