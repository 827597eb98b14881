"""Name published files: their ids, DRS paths and time steps, and the days that share a file."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import PurePosixPath

import numpy as np

from deepesd.days import ALL_MONTHS, Period, month_count_of, month_of, runs_of, season_name, season_named, year_of
from deepesd.errors import InputError
from deepesd.publish.profiles import Tables


@dataclass(frozen=True, kw_only=True)
class Frequency:
    name: str
    step_of: Callable[[np.ndarray], np.ndarray]  # numbers days, so that those of one time step agree
    years_per_file: int | None  # counted from a year that ends in 1; None for the whole run in one file
    date_digits: int  # of YYYYMMDD, in a file's name
    months: tuple[int, ...] = ALL_MONTHS  # those that its steps cover, in their order

    def __reduce__(self) -> tuple[Callable[[str], "Frequency"], tuple[str]]:
        return frequency_named, (self.name,)

    def file_spans(self, days: np.ndarray) -> list[slice]:
        """The days that share a file."""
        if self.years_per_file is None:
            return [slice(0, len(days))] if len(days) else []
        return runs_of((year_of(days) - 1) // self.years_per_file) if len(days) else []

    def block_in_name(self, name: str) -> int | None:
        """The same number for all file names whose dates would share a file."""
        year = name.rpartition("_")[2][:4]
        return (int(year) - 1) // self.years_per_file if self.years_per_file and year.isdigit() else None

    def time_range(self, first: int, last: int) -> str:
        return "-".join(f"{day:08d}"[: self.date_digits] for day in (first, last))

    def whole_steps(self, days: np.ndarray, calendar: str) -> np.ndarray:
        """Of these days, those of the time steps that lack none."""
        incomplete = self.step_of(np.setdiff1d(self.days_around(days, calendar), days))
        return days[np.isin(month_of(days), self.months) & ~np.isin(self.step_of(days), incomplete)]

    def days_around(self, days: np.ndarray, calendar: str) -> np.ndarray:
        """All days of its months, from the year before these days to the year after."""
        return Period.of_years(int(year_of(days[0])) - 1, int(year_of(days[-1])) + 1).days(calendar, self.months)

    def ends(self, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last of these days in each time step."""
        steps = runs_of(self.step_of(days))
        return days[[step.start for step in steps]], days[[step.stop - 1 for step in steps]]


DAILY = Frequency(name="day", step_of=np.asarray, years_per_file=5, date_digits=8)
MONTHLY = Frequency(name="mon", step_of=month_count_of, years_per_file=10, date_digits=6)
YEARLY = Frequency(name="yr", step_of=year_of, years_per_file=None, date_digits=4)
FREQUENCIES = {entry.name: entry for entry in (DAILY, MONTHLY, YEARLY)}


def frequency_named(name: str) -> Frequency:
    """Look up `day`, `mon` or `yr`. Any other name is that of a season, which has one step a year."""
    return FREQUENCIES.get(name) or seasonal(season_named(name))


@cache
def seasonal(season: tuple[int, ...]) -> Frequency:
    if season == ALL_MONTHS:
        return YEARLY

    def year_of_its_end(days: np.ndarray) -> np.ndarray:
        return year_of(days) + (month_of(days) > season[-1])

    name = season_name(season)
    return Frequency(name=name, step_of=year_of_its_end, years_per_file=None, date_digits=6, months=season)


def checked_id(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9-]{0,119}", text):
        raise InputError(f"{text!r} cannot be an id: ids become paths, so they hold only letters, digits and -")
    return text


def file_spans(days: np.ndarray) -> list[slice]:
    """Five years to a file, starting in the years that end in 1 or 6."""
    return DAILY.file_spans(days)


def span_of(path: str) -> tuple[str, int | None]:
    """Give a daily file's dataset and five-year block."""
    folder, _, name = path.rpartition("/")
    return folder, DAILY.block_in_name(name)


def version_named(text: str) -> str:
    """Write a version as its folder is named."""
    if not re.fullmatch(r"v?\d{1,12}|v?\d{4}-\d\d-\d\d", text):
        raise InputError(f"{text!r} is not a version such as v20260131")
    return "v" + re.sub(r"\D", "", text)


def version_number(version: str) -> int:
    return int(version[1:])


def drs_path(tables: Tables, facets: Mapping[str, str], first: int, last: int) -> PurePosixPath:
    folders, name = (
        [checked_id(facets[key]) for key in tables.template(kind)] for kind in ("directory_path", "filename")
    )
    dates = frequency_named(facets["frequency"]).time_range(first, last)
    return PurePosixPath(*folders, "_".join([*name, f"{dates}.nc"]))
