"""A column's numbers, without those that its flags and marks say are not one day's or one step's value."""

import logging
import re

import numpy as np

from deepesd.days import to_ordinals
from deepesd.errors import InputError
from deepesd.read.stations import cells
from deepesd.read.stations.columns import Column
from deepesd.read.stations.dated import CALENDAR
from deepesd.read.stations.headings import heading
from deepesd.read.stations.services import Service
from deepesd.text import TextTable
from deepesd.variables import SECONDS_PER_DAY, Variable

log = logging.getLogger(__name__)
_ANY_SERVICE = {"q_{}": r"(?!0+([.,]0*)?$).*"}  # as in ECA&D: 1 is suspect, 9 missing


class FlagColumns:
    """Which column holds the flags of which. The header is searched once, as it may have thousands of stations."""

    def __init__(self, table: TextTable) -> None:
        self._keys = [heading(text).key for text in table.header]
        self._by_pattern: dict[str, dict[str | None, list[int]]] = {}

    def of(self, column: Column, pattern: str) -> int | None:
        """Find the column whose heading fits `pattern`, in which {} stands for that of the values."""
        if pattern not in self._by_pattern:
            fits = re.compile(pattern.replace("{}", "(?P<values>.+)")).fullmatch
            self._by_pattern[pattern] = {}
            for position, key in enumerate(self._keys):
                if match := fits(key):
                    self._by_pattern[pattern].setdefault(match.groupdict().get("values"), []).append(position)
        by_values = self._by_pattern[pattern]
        matches = by_values.get(column.label.key, []) + by_values.get(None, [])
        # Where headings repeat, it is the next one to the right.
        return min(matches, key=lambda at: (at < column.position, at), default=None)


def flagged_values(
    table: TextTable, column: Column, flags: FlagColumns, service: Service, variable: Variable
) -> np.ndarray:
    """NaN where the service rejects a value, and 0 for a trace of rain."""
    values = cells.numbers(table, column.position, of_rain=variable.is_amount)
    if variable.is_amount:
        values[values == service.gap] = np.nan
        values[values == service.dry] = 0
    if service.daylight and column.meaning == "rsds":
        keys = [heading(text).key for text in table.header]
        if service.daylight not in keys:
            raise InputError(f"{table.name}: radiation is a mean over daylight, so order {service.daylight} with it")
        values *= cells.numbers(table, keys.index(service.daylight)) / SECONDS_PER_DAY
    for pattern, rejected in (_ANY_SERVICE | service.flags).items():
        if (position := flags.of(column, pattern)) is not None:
            marks = np.array([cell.lower() for cell in table.column(position)])
            if variable.is_amount:
                values[np.isnan(values) & (marks == "t")] = 0
            values[np.isin(marks, [mark for mark in set(marks) if re.fullmatch(rejected, mark)])] = np.nan
    if not service.name and (position := flags.of(column, "({}_)?(flag|qc|quality)")) is not None:
        _unknown_flags(table, position, values, variable)
    return values


def _unknown_flags(table: TextTable, position: int, values: np.ndarray, variable: Variable) -> None:
    marks = np.array(table.column(position))
    if variable.is_amount:
        values[np.isnan(values) & (marks == "T")] = 0
    if len(kinds := sorted(set(marks[np.isfinite(values)].tolist()) - {"T"})) > 1:
        message = "%s: the flags under %s (%s) are not known, so every value is used: empty those that you distrust"
        log.warning(message, table.name, table.header[position], ", ".join(filter(None, kinds[:6])))


def of_single_days(
    table: TextTable, column: Column, *, spans: list[int], rows: np.ndarray, days: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """One station's values, with a gap on every day of a value that covers several. `spans` are columns that say so."""
    gaps = np.flatnonzero(np.isnan(values))
    carried = [gap for gap in gaps if table.rows[rows[gap]][column.position].lower() in cells.CARRIED_OVER]
    if not (spans or carried):
        return values
    ordinals = to_ordinals(days, CALENDAR)
    covered = set((ordinals[carried] + 1).tolist())
    for position in spans[:1]:
        for last, row in zip(ordinals.tolist(), rows, strict=True):
            span = re.match(r"\d{1,4}", table.rows[row][position])
            if span and int(span[0]) > 1:
                covered.update(range(last - int(span[0]) + 1, last + 1))
    return np.where(np.isin(ordinals, list(covered)), np.nan, values)
