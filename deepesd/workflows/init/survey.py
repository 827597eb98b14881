"""Find what a user's reanalysis, observations and GCM runs hold."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from deepesd.catalog.members import Member, Row, by_member, choices
from deepesd.catalog.search import search
from deepesd.catalog.table import read_catalog
from deepesd.days import ALL_MONTHS, Period, month_of
from deepesd.errors import InputError
from deepesd.experiments import is_scenario
from deepesd.inputs.sources import headers_of
from deepesd.progress import counted
from deepesd.read.field import Field
from deepesd.read.header import inspect_part
from deepesd.read.series import assets_of, days_held, find_headers
from deepesd.read.store import Asset, is_table
from deepesd.recipe.sections import EVERY, Source
from deepesd.regrid.grid import Grid
from deepesd.targets import TARGETS
from deepesd.variables import lookup

# The large-scale fields that the papers found to matter, the most useful first.
ALOFT = ("psl", "ta850", "hus850", "ua850", "va850", "zg500")
MORE_ALOFT = ("ta700", "hus700", "ta500", "hus500", "ua500", "va500", "zg850")
AT_THE_SURFACE = ("tas", "ps", "huss", "uas", "vas")
_USUAL_UNITS = {"K": ("degC", "K"), "kg m-2 s-1": ("mm",)}


@dataclass(frozen=True, kw_only=True)
class Held:
    """One variable of the reanalysis or of the observations."""

    days: np.ndarray
    grid: Grid
    guessed_units: str = ""  # for a table that states none
    files: tuple[str, ...] = ()  # of such a table


def reanalysis_channels(patterns: Sequence[str]) -> dict[str, Held]:
    assets = assets_of(patterns, Asset(""))
    candidates = (*ALOFT, *MORE_ALOFT, *AT_THE_SURFACE)
    headers = [
        each for asset in counted("reading the reanalysis", assets) for each in inspect_part(asset, candidates)[0]
    ]
    if not (channels := [name for name in candidates if any(name in header.levels for header in headers)]):
        raise InputError(f"{assets[0].location} and the files with it hold none of {', '.join(candidates)}")
    headers = find_headers(assets, channels)
    grids = {name: header.layout.grid for header in headers for name in header.levels}
    return {name: Held(days=days_held(headers, name), grid=grids[name]) for name in channels}


def observed_variables(patterns: Sequence[str]) -> dict[str, Held]:
    held, reasons = {}, []
    is_text = is_table(assets_of(patterns, Asset(""))[0].location)
    for name in TARGETS:
        guesses = _USUAL_UNITS.get(lookup(name).units, (lookup(name).units,)) if is_text else ()
        for units in (None, *guesses):
            try:
                source = Source(files=tuple(patterns), units=units)
                values = Field.of(headers_of({EVERY: source}, [name], "observations"), name)
                next(values.blocks())  # refuses units in which the values are impossible
            except InputError as error:
                reasons.append(str(error))
                continue
            asset = values.file_slices[0].header.asset
            files = (asset.location, *asset.more) if is_text else ()
            held[name] = Held(days=values.days, grid=values.grid, guessed_units=units or "", files=files)
            break
    if not held:
        raise InputError(f"the observations hold none of {', '.join(TARGETS)}: {reasons[0]}")
    return held


@dataclass
class Runs:
    """The daily runs of a catalog that have a historical run and a scenario."""

    rows: dict[Member, list[Row]]
    months: set[int] = field(default_factory=lambda: set(ALL_MONTHS))  # those of the files that were opened
    _has_level: dict[tuple, bool] = field(default_factory=dict)

    @classmethod
    def of(cls, catalog: str) -> "Runs":
        listed = by_member(search(read_catalog(catalog, {}), []))
        rows = {member: own for member, own in listed.items() if any(row.experiment == "historical" for row in own)}
        if not rows:
            raise InputError(f"{catalog} holds no daily historical run")
        return cls(rows)

    def experiments(self, member: Member, channels: Sequence[str]) -> list[str]:
        """List those in which the member has all the channels. Without its historical run, it has none."""
        names = sorted({row.experiment for row in self.rows[member] if is_scenario(row.experiment)})
        whole = [name for name in ("historical", *names) if all(self._rows(member, name, each) for each in channels)]
        return whole if "historical" in whole and (len(whole) > 1 or not names) else []

    def gcms_with(self, channels: Sequence[str]) -> set[str]:
        return {member.source_id for member in self.rows if self.experiments(member, channels)}

    def span(self, member: Member, experiment: str, channels: Sequence[str]) -> Period | None:
        """Give the days that the files' names promise for all the channels."""
        spans = [[row.dates for row in self._rows(member, experiment, each) if row.dates] for each in channels]
        if not all(spans):
            return None
        start = max(min(dates.start for dates in own) for own in spans)
        end = min(max(dates.end for dates in own) for own in spans)
        return Period(start, end) if start <= end else None

    def _rows(self, member: Member, experiment: str, channel: str) -> list[Row]:
        options = choices([row for row in self.rows[member] if row.experiment == experiment], channel)
        return next((rows for rows in options if self._holds(member, rows, channel)), [])

    def _holds(self, member: Member, rows: list[Row], channel: str) -> bool:
        """A catalog does not list levels, so one file of each model and table is asked."""
        key = member.source_id, member.rcm_id, rows[0].table, channel
        if key not in self._has_level:
            self._has_level[key] = True
            with suppress(InputError):  # one that is out of reach is trusted
                headers = inspect_part(Asset(rows[0].path, format=rows[0].format), [channel])[0]
                self._has_level[key] = bool(headers)
                if headers and len(days := headers[0].time.days) and len(Period.spanning(days).years) > 2:
                    self.months &= set(month_of(days).tolist())
        return self._has_level[key]
