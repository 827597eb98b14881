"""The few figures of each day's map that the checks work on. They are kept in the predictor cache."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deepesd.days import describe_days, to_ordinals
from deepesd.screening.findings import FAULT, Finding, with_plot
from deepesd.screening.limits import Limits, limits_of
from deepesd.variables import lookup

# Where each figure lies along the last axis
SPREAD = 0  # the map's largest value less its smallest
SPIKE = 1  # the furthest that any cell lies from its neighbours, beyond where that cell usually lies
SPIKE_CELL = 2  # that cell's flat position
ROUGHNESS = 3  # the furthest that any cell lies from its neighbours
BLOCKS = slice(4, 13)  # the means of 3 by 3 parts of the grid, row by row

_BY_DAY = ("days", "experiments", "files", "checksums", "means", "figures")
_SAMPLED_DAYS = 31  # that tell where a cell usually lies


def daily_figures(maps: np.ndarray) -> np.ndarray:
    """Boil (days, channels, rows, columns) down to (days, channels, figures). A list of cells counts as one row."""
    maps = maps[:, :, None] if maps.ndim == 3 else maps
    figures = np.empty((*maps.shape[:2], BLOCKS.stop), np.float32)
    for channel in range(maps.shape[1]):  # one at a time stays in the processor's cache
        values = np.ascontiguousarray(maps[:, channel])
        flat = values.reshape(len(values), -1)
        local = _off_neighbours(values).reshape(flat.shape)
        figures[:, channel, SPREAD] = flat.max(axis=1) - flat.min(axis=1)
        figures[:, channel, ROUGHNESS] = np.abs(local).max(axis=1)
        sampled = np.sort(local[:: max(len(local) // _SAMPLED_DAYS, 1)], axis=0)
        local -= sampled[len(sampled) // 2]
        cells = np.abs(local, out=local).argmax(axis=1)
        figures[:, channel, SPIKE] = local[np.arange(len(local)), cells]
        figures[:, channel, SPIKE_CELL] = cells
        figures[:, channel, BLOCKS] = _thirds(_thirds(values, axis=1), axis=2).reshape(-1, 9)
    return figures


def _off_neighbours(values: np.ndarray) -> np.ndarray:
    """Give each cell less the mean of the cells beside it, for (days, rows, columns)."""
    total = np.zeros_like(values)
    count = np.zeros(values.shape[1:], np.float32)
    for one, other in ((np.s_[..., 1:, :], np.s_[..., :-1, :]), (np.s_[..., 1:], np.s_[..., :-1])):
        step = values[one] - values[other]
        total[one] += step
        total[other] -= step
        count[one] += 1
        count[other] += 1
    total /= np.maximum(count, 1)
    return total


def _thirds(values: np.ndarray, axis: int) -> np.ndarray:
    """Average each third of an axis. One that is shorter than three repeats its cells."""
    size = values.shape[axis]
    starts = [size * third // 3 for third in range(3)]
    stops = [max(size * (third + 1) // 3, start + 1) for third, start in enumerate(starts)]
    along = np.moveaxis(values, axis, 0)
    return np.stack([along[start:stop].mean(axis=0) for start, stop in zip(starts, stops, strict=True)], axis=axis)


@dataclass(frozen=True, eq=False, kw_only=True)
class RunFigures:
    """One channel of a member or of the reanalysis, day by day, in CMIP units."""

    subject: str
    channel: str
    calendar: str
    days: np.ndarray
    experiments: np.ndarray  # the name of each day's experiment
    files: np.ndarray  # and of its file
    checksums: np.ndarray
    means: np.ndarray  # over the grid
    figures: np.ndarray  # (days, figures)

    def where(self, kept: np.ndarray | slice) -> "RunFigures":
        """Keep only some of the days."""
        return replace(self, **{name: getattr(self, name)[kept] for name in _BY_DAY})

    def continued_by(self, future: "RunFigures") -> "RunFigures":
        """Join a scenario to its past. Where both have a day, it is the scenario's."""
        past = self.where(self.days < future.days[0]) if len(future.days) else self
        joined: dict[str, Any] = {name: np.concatenate([vars(past)[name], vars(future)[name]]) for name in _BY_DAY}
        return replace(self, **joined)

    @property
    def limits(self) -> Limits:
        return limits_of(self.channel)

    @property
    def units(self) -> str:
        units = lookup(self.channel).units
        return "kg/kg" if units == "1" else units

    def levels(self) -> np.ndarray:
        """Give the mean of the grid and of its nine parts, as (days, 10). For a ratio, these are logarithms."""
        levels = np.column_stack([self.means, self.figures[:, BLOCKS]]).astype(float)
        if not self.limits.is_ratio:
            return levels
        trace = (0.3 if self.limits.has_zeros else 0.003) * np.abs(self.means).mean() or 1
        return np.log(np.maximum(levels, 0) + trace)

    def changes(self, values: np.ndarray) -> np.ndarray:
        """Give each day's values less those of the day before, and NaN where the series lacks that day."""
        changes = np.full(values.shape, np.nan)
        follows = np.flatnonzero(np.diff(to_ordinals(self.days, self.calendar)) == 1) + 1
        changes[follows] = values[follows] - values[follows - 1]
        return changes

    def in_words(self, departure: float) -> str:
        """Put a difference of two `levels` into words, to be followed by what it departs from."""
        if self.limits.is_ratio:
            return f"{np.exp(departure):.2g} times"
        return f"{abs(departure):.3g} {self.units} {'above' if departure > 0 else 'below'}"

    def count(self, rows: np.ndarray) -> str:
        return f"{len(rows)} days ({describe_days(self.days[rows], self.calendar)})" if len(rows) > 1 else "that day"

    def finding(self, kind: str, rows: np.ndarray, what: str, score: float, **fields: Any) -> Finding:
        """Describe these rows. By default a high score is a fault, and the plot shows the means around the first."""
        near = around(rows[0])
        usual = with_plot(self.days[near], self.means[near], f"Mean, {self.units}")
        usual["is_fault"] = bool(score >= FAULT)
        return Finding(
            kind=kind,
            subject=self.subject,
            variable=self.channel,
            experiment=str(self.experiments[rows[0]]),
            file=str(self.files[rows[0]]),
            first=int(self.days[rows[0]]),
            last=int(self.days[rows[-1]]),
            what=what,
            score=round(float(score), 2),
            **usual | fields,
        )


def around(row: int) -> slice:
    """Choose the rows that a plot shows."""
    return slice(max(row - 60, 0), row + 90)
