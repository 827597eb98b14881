"""The files of one experiment of one member: opening as few as possible, and which days they hold."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from deepesd.catalog.corrections import FileCorrection, units_and_shift
from deepesd.catalog.header_cache import HeaderQuery, Inspection
from deepesd.catalog.members import Row, choices, variable_names
from deepesd.catalog.scan import version_number
from deepesd.days import (
    Period,
    is_among,
)
from deepesd.errors import InputError
from deepesd.read import remote
from deepesd.read.header import Header
from deepesd.read.series import by_preference, days_held, expand, fillable
from deepesd.read.store import Asset, UnreachableError


@dataclass
class ExperimentFiles:
    """The files of one experiment of one member. They are opened only when their days are asked for."""

    rows: Sequence[Row]
    channels: Sequence[str]
    corrections: Sequence[FileCorrection]
    mix_versions: bool
    inspect: Callable[[HeaderQuery], Inspection]
    origins: dict[Header, Row] = field(default_factory=dict)
    unread: dict[Row, list[str]] = field(default_factory=dict)  # rows out of reach, and their channels
    out_of_reach: str = ""
    _opened: dict[Row, dict[str, str]] = field(default_factory=dict)  # and why each lacks a channel
    _asked: set[tuple[Period, ...]] = field(default_factory=set)
    _held: dict[str, np.ndarray] = field(default_factory=dict)  # each channel's days, until another file is opened

    @property
    def grid_label(self) -> str:
        return self.rows[0].grid_label if self.rows else ""

    def open(self, periods: Sequence[Period] | None) -> None:
        """Open the files whose listed dates touch the periods; with None, all that can still be opened."""
        if (asked := tuple(periods or ())) in self._asked:
            return
        self._asked.add(asked)
        for channel in self.channels:
            reasons = []
            for rows in choices(self.rows, channel, self.mix_versions):
                near = [row for row in rows if not row.dates or not periods or any(map(row.dates.overlaps, periods))]
                for row in near:
                    if row not in self._opened:
                        self._opened[row] = {}
                        try:
                            self._open(row, channel)
                        except InputError:
                            if periods:  # otherwise the file was only opened in case its listed dates are wrong
                                raise
                reasons = [self._opened[row].get(channel) for row in near]
                if not reasons or not all(reasons):
                    break
            if periods and reasons and all(reasons):
                raise InputError(str(reasons[0]))

    def _open(self, row: Row, channel: str) -> None:
        # One opening serves every level, but not a level that a better table already gives.
        others = [header for header, origin in self.origins.items() if origin.dataset != row.dataset]
        given = {name for header in others for name in header.levels}
        wanted = [c for c in self.channels if c == channel or (c not in given and row.variable in variable_names(c))]
        locations = []
        with suppress(remote.NoAnswerError, FileNotFoundError):
            locations = expand(row.path, row.storage_options) if "*" in row.path else []
        try:
            for location in locations or [row.path]:
                asset = self._asset(location, row)
                headers, absent = self.inspect(HeaderQuery(asset, tuple(wanted)))
                self.origins |= dict.fromkeys(headers, row)
                self._opened[row] = absent
                self._held.clear()
        except UnreachableError as error:
            self.unread[row] = wanted
            self.out_of_reach = self.out_of_reach or str(error)
        except InputError as error:
            if row.table or "not daily" not in str(error):
                raise
            raise InputError(
                f"{error}. The catalog has no column that we know for the table or frequency: name it beside the "
                "catalog's path, as in `columns: {table_id: NAME}`"
            ) from error

    def _asset(self, location: str, row: Row) -> Asset:
        units, shift = units_and_shift(location, self.corrections)
        return Asset(location, units=units, shift=shift, format=row.format, storage_options=row.storage_options)

    def fill(self, channel: str, missing: np.ndarray, most_in_a_row: int) -> None:
        """Let the day before stand in for the days of short gaps."""
        filled = fillable(missing, self.origins, channel, most_in_a_row)
        self.origins = {filled.get(header, header): row for header, row in self.origins.items()}
        self._held.clear()

    def with_all_versions(self) -> "ExperimentFiles":
        """Open the files that `mix_versions` would use."""
        mixed = ExperimentFiles(self.rows, self.channels, self.corrections, True, self.inspect)
        mixed.open(None)
        return mixed

    def headers(self) -> list[Header]:
        """In order of preference."""
        newer = {header: -version_number(row.version) for header, row in self.origins.items()}
        return sorted(by_preference(self.origins), key=newer.__getitem__)

    def holds(self, channel: str, days: np.ndarray) -> np.ndarray:
        """Which of these sorted days there are. A row out of reach with no dates is taken to have them all."""
        if channel not in self._held:
            self._held[channel] = days_held(self.origins, channel)
        held = is_among(days, self._held[channel])
        for row, channels in self.unread.items():
            if channel in channels:
                dates = row.dates or Period(0, 10**8)
                held[np.searchsorted(days, dates.start) : np.searchsorted(days, dates.end, "right")] = True
        return held
