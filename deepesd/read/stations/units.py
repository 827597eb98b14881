"""A column's units: what the table says, weighed against what the user says."""

import logging
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from deepesd.errors import InputError
from deepesd.read.stations.columns import Column
from deepesd.read.stations.headings import units_in, with_role
from deepesd.read.stations.services import Service
from deepesd.read.store import beside
from deepesd.read.units import conversion
from deepesd.text import TextTable, parse_table, read_text
from deepesd.variables import Variable

log = logging.getLogger(__name__)
_METRIC = ("mm", "degC", "m/s")
_STATE_THEM = "State them with `units` in the recipe, or with --units"


def units_of(
    table: TextTable,
    column: Column,
    *,
    service: Service,
    variable: Variable,
    given: str | None,
    steps: int,
    of_table: "TableUnits",
) -> str:
    """Units that the reader can convert, for `steps` values a day."""

    def same(first: str, second: str) -> bool:
        try:
            one, other = (conversion(units, variable, steps) for units in (first, second))
        except InputError:
            return False
        return np.allclose(one, other, rtol=1e-9, atol=0)

    text = column.label.text
    content = set(table.column(column.position)) if service.name or table.preamble else set()
    written = column.units or of_table.in_rows
    stated = written or column.usual_units
    if stated.startswith("0.1 ") and not column.label.units and any(re.search(r"[.,]\d*[1-9]", c) for c in content):
        stated = ""  # someone has converted the service's whole numbers
    if stated and given and not same(stated, given):
        if same(stated.removeprefix("0.1 "), given):
            log.warning("%s: the whole numbers under %s are read as tenths of %s", table.name, text, given)
        elif column.units or column.usual_units or same(stated, stated):
            source = "as the table says" if written else f"as {service.name} gives it"
            raise InputError(
                f"{table.name}: {text} is in {stated}, {source}, but `units` says {given}. Leave out `units` and "
                f"--units, or if they are right, write them in the heading, as in {column.label.key} ({given})"
            )
        else:
            stated = ""  # a spelling that only the user can read
    all_whole = all(re.fullmatch(r"-?\d*", cell) for cell in content) and any(cell.strip("0") for cell in content)
    if service.may_be_tenths and all_whole and not stated and any(same(given or "", whole) for whole in _METRIC):
        raise InputError(
            f"{table.name}: {text} has only whole numbers. {service.units_advice}. State units such as "
            f"'0.1 {given}', or if they are whole {given}, write that in the heading, as in {text} ({given})"
        )
    units = given if given and (not stated or same(stated, given)) else stated or of_table.beside
    if not units and service.units_advice:
        raise InputError(f"{table.name} gives no units for {text}. {service.units_advice}. {_STATE_THEM}")
    return units


@dataclass
class TableUnits:
    """What a table says of the units of all its columns."""

    table: TextTable
    variable: Variable

    @cached_property
    def in_rows(self) -> str:
        """What a column of units says, which must be one thing."""
        table = self.table
        stated = {cell for at in with_role(table.header, "units") for cell in table.column(at) if cell}
        spelled = {units_in(cell) or cell for cell in stated}
        if len(spelled) > 1:
            listed = ", ".join(sorted(stated))
            raise InputError(f"{table.name} has rows in different units, {listed}: convert them to one")
        return next(iter(spelled), "")

    @cached_property
    def beside(self) -> str:
        """From VALUE's variables.txt."""
        path = Path(self.table.name)
        if described := beside(path, "variables"):
            rows = parse_table(
                read_text(described), str(described), lambda keys: bool({"unit", "units"} & {*keys}), "units"
            )
            for row in rows.rows:
                if row[0].lower() in (path.stem.lower(), self.variable.name):
                    return row[rows.find("unit", "units") or 0]
        return ""
