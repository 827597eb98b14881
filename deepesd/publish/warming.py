"""The years in which a GCM run reaches a level of global warming, from a published table."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from deepesd.days import Period, month_of
from deepesd.errors import InputError
from deepesd.read.field import Field
from deepesd.text import parse_table, read_text

LEVELS = (1.5, 2.0, 3.0, 4.0)  # K
_COLUMNS = ("model", "ensemble", "exp", "warming_level", "start_year", "end_year")
_LEAST_SHARE = 0.95  # of the period's days; a run may end a year early


class NotReachedError(InputError):
    """A run has no years for a level."""


@dataclass(frozen=True)
class WarmingLevels:
    """Each level's years, by GCM, variant and scenario in lower case."""

    name: str
    periods: dict[tuple[str, ...], dict[float, Period]]

    @classmethod
    def read(cls, path: Path) -> "WarmingLevels":
        table = parse_table(read_text(path), str(path), lambda keys: set(_COLUMNS) <= set(keys), ", ".join(_COLUMNS))
        periods: dict[tuple[str, ...], dict[float, Period]] = {}
        for row, line in zip(table.rows, table.lines, strict=True):
            *run, level, start, end = (row[table.keys.index(name)].lower() for name in _COLUMNS)
            try:
                periods.setdefault(tuple(run), {})[float(level)] = Period.parse(f"{int(start)}/{int(end)}")
            except (ValueError, InputError):
                raise InputError(f"{path}, line {line}: {level}, {start}, {end} is not a level and its years") from None
        return cls(path.name, periods)

    def require_level(self, level: float) -> None:
        if level not in (listed := {each for levels in self.periods.values() for each in levels}):
            raise InputError(f"{self.name} has no level of {level:g} K; it has {', '.join(map(str, sorted(listed)))}")

    def select(self, run: tuple[str, ...], level: float, scenario: Field, past: Field | None) -> Field:
        """Cut the years of a level out of a run, which is named by its GCM, variant and scenario."""
        name, levels = " ".join(run), self.periods.get(tuple(part.lower() for part in run))
        if levels is None:
            raise NotReachedError(f"{name} is not in {self.name}")
        if level not in levels:
            raise NotReachedError(f"{name} does not reach {level:g} K")
        period, whole = levels[level], scenario
        if past:
            days = np.union1d(past.days, scenario.days)
            whole = replace(scenario, file_slices=[*past.file_slices, *scenario.file_slices], days=days)
        days = whole.days[period.contains(whole.days)]
        expected = period.days(whole.calendar, np.unique(month_of(whole.days)).tolist())
        if len(days) < _LEAST_SHARE * len(expected):
            raise NotReachedError(f"{name} reaches {level:g} K in {period}, and those years were not all downscaled")
        return whole.during(days)
