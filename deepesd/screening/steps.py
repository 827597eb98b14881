"""Find steps in a run: a month, or the years from some month on, that differ from the same months before.

A step must exceed what climate change could do in the years between, and the run's own variability on top of that.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from deepesd.days import month_count_of, runs_of
from deepesd.screening.figures import ROUGHNESS, RunFigures, around
from deepesd.screening.findings import Finding, with_plot

# The columns of the monthly table. Spread and roughness are logarithms.
_LEVEL = 0
_PATTERN = slice(1, 10)  # the nine parts of the grid, less its mean
_SPREAD = 10  # the size of the changes from day to day
_ROUGHNESS = 11
_COLUMNS = 12

_FEWEST_DAYS = 15  # of a month
_YEARS = ((1, 5), (3, 5), (10, 10))  # after and before a step
_DEVIATIONS = 5.5
_DEVIATIONS_AT_A_JOIN = 4.5  # where files meet, far fewer places are tried
_DEVIATIONS_OF_A_MONTH = 7.5  # single months have long tails
_MOST_STEPS = 3


@dataclass(frozen=True)
class _Months:
    starts: np.ndarray  # the row of each month's first day
    counts: np.ndarray  # as `month_count_of` gives them
    values: np.ndarray  # (months, columns)
    noise: np.ndarray  # likewise: the standard deviation of that calendar month from year to year

    @classmethod
    def of(cls, run: RunFigures) -> "_Months":
        levels = run.levels()
        daily = np.empty((len(levels), _COLUMNS))
        daily[:, _LEVEL] = levels[:, 0]
        daily[:, _PATTERN] = levels[:, 1:] - levels[:, :1]
        daily[:, _SPREAD] = np.nan_to_num(np.abs(run.changes(levels[:, 1:])).mean(axis=1))
        daily[:, _ROUGHNESS] = run.figures[:, ROUGHNESS] / (np.exp(levels[:, 0]) if run.limits.is_ratio else 1)
        counts, starts, days = np.unique(month_count_of(run.days), return_index=True, return_counts=True)
        values = np.add.reduceat(daily, starts) / days[:, None]
        within = np.sqrt(np.add.reduceat((daily - np.repeat(values, days, axis=0)) ** 2, starts) / days[:, None])
        sizes = np.maximum(values[:, _SPREAD:], 1e-30)
        within[:, _SPREAD:] = np.maximum(within[:, _SPREAD:] / sizes, 0.2)
        values[:, _SPREAD:] = np.log(sizes)
        kept = days >= _FEWEST_DAYS
        return cls(starts[kept], counts[kept], values[kept], _noise(counts[kept], values[kept], within[kept]))

    def compared(self, years_after: int, years_before: int, own_month_only: bool = False) -> "_Comparison":
        """Compare, at the start of each month, so many years of each calendar month after it and before it."""
        table = np.column_stack([self.values, self.counts / 1200, self.noise**2])
        after = np.zeros_like(table)
        before = np.zeros_like(table)
        months = np.zeros(len(table))
        inverse_years = np.zeros(len(table))
        for month in np.unique(self.counts % 12):
            rows = np.flatnonzero(self.counts % 12 == month)
            sums = np.concatenate([np.zeros_like(table[:1]), np.cumsum(table[rows], axis=0)])
            split = np.searchsorted(rows, np.arange(len(table)))
            first = np.maximum(split - years_before, 0)
            last = np.minimum(split + years_after, len(rows))
            used = (first < split) & (split < last) & ((self.counts % 12 == month) | (not own_month_only))
            first, split, last = first[used], split[used], last[used]
            after[used] += (sums[last] - sums[split]) / (last - split)[:, None]
            before[used] += (sums[split] - sums[first]) / (split - first)[:, None]
            inverse_years[used] += 1 / (last - split) + 1 / (split - first)
            months += used
        divisor = np.maximum(months, 1)[:, None]
        after /= divisor
        before /= divisor
        return _Comparison(
            after=after[:, :_COLUMNS],
            before=before[:, :_COLUMNS],
            centuries=(after - before)[:, _COLUMNS],
            noise=np.sqrt(before[:, _COLUMNS + 1 :] * inverse_years[:, None] / divisor),
            months=months,
        )


def _noise(counts: np.ndarray, values: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Estimate how months vary from year to year, as a multiple of how their days vary. A step changes neither."""
    usual = np.empty_like(values)
    differences = [np.empty((0, _COLUMNS))]
    for month in np.unique(counts % 12):
        rows = counts % 12 == month
        usual[rows] = np.maximum(np.median(within[rows], axis=0), 1e-30)
        differences.append((np.diff(values[rows], axis=0) / usual[rows][0])[np.diff(counts[rows]) == 12])
    pooled = np.abs(np.concatenate(differences))
    multiple = 1.05 * np.median(pooled, axis=0) if len(pooled) else np.ones(_COLUMNS)
    is_short = len(counts) < 4 * len(np.unique(counts % 12))  # one step would be in most of the differences
    return usual * np.clip(multiple, 0.45, 1.5 if is_short else np.inf)


@dataclass(frozen=True, kw_only=True)
class _Comparison:
    after: np.ndarray  # (months, columns)
    before: np.ndarray
    centuries: np.ndarray  # between the two
    noise: np.ndarray  # of their difference, if all calendar months varied together
    months: np.ndarray  # how many calendar months were compared

    @property
    def step(self) -> np.ndarray:
        return self.after - self.before


def steps(run: RunFigures) -> Iterator[Finding]:
    """Yield the strongest step, and any others that reach the threshold."""
    if len(run.days) < 2 * _FEWEST_DAYS:
        return
    table = _Months.of(run)
    if len(table.counts) < 2:
        return
    joins = np.array([each.start for each in runs_of(run.files)[1:]], int)
    is_join = np.isin(np.arange(len(table.starts)), np.searchsorted(table.starts, joins - _FEWEST_DAYS))
    month = table.compared(1, 5, own_month_only=True)
    years = [table.compared(*each) for each in _YEARS]
    coherence = _coherence(table)
    scores = [_scores(run, month, month.step, _DEVIATIONS_OF_A_MONTH * month.noise)]
    for comparison in years:
        noise = comparison.noise * np.maximum(coherence, 1.3 / np.sqrt(np.maximum(comparison.months, 1))[:, None])
        # A fast trend parts two decades too, but not the years around one date.
        step = np.sign(comparison.step) * np.minimum(np.abs(comparison.step), 1.5 * np.abs(years[1].step))
        deviations = np.where(is_join, _DEVIATIONS_AT_A_JOIN, _DEVIATIONS)[:, None]
        scores.append(
            _scores(run, comparison, step if comparison is years[-1] else comparison.step, deviations * noise)
        )
    stacked = np.stack(scores)  # (comparisons, months, aspects)
    for number in range(_MOST_STEPS):
        which, row, aspect = map(int, np.unravel_index(stacked.argmax(), stacked.shape))
        score = stacked.max()
        if score < 1 and (number or not score):
            return
        comparison = [month, *years][which]
        row = _start_of(row, scores[0][:, aspect], stacked[which, :, aspect], is_join)
        yield _described(run, table, comparison, row, aspect, score)
        stacked[:, max(row - 10 * int(years[0].months.max()), 0) : row + 11 * int(years[0].months.max())] = 0


def is_of_variability(finding: Finding) -> bool:
    """Whether a step is in the change from day to day or from cell to cell, as retreating ice makes at the surface."""
    return finding.kind == "step" and finding.label.startswith("Monthly change")


def _coherence(table: _Months) -> np.ndarray:
    """Estimate how much of a month's variability is left in a year's mean, for each column."""
    yearly = table.compared(1, 1)
    whole = yearly.months == max(yearly.months.max(), 1)
    if whole.sum() < 6 * yearly.months.max() or not whole.any():
        return np.full(_COLUMNS, 0.8)
    return np.minimum(1.48 * np.median(np.abs(yearly.step[whole]) / yearly.noise[whole], axis=0), 1)


def _scores(run: RunFigures, comparison: _Comparison, step: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Score a step in level, pattern, spread and roughness, as (months, 4)."""
    limits, centuries = run.limits, comparison.centuries
    drift = np.where(step[:, _LEVEL] > 0, limits.rise, limits.fall) * centuries
    level = np.abs(step[:, _LEVEL]) / (limits.slack + drift + noise[:, _LEVEL])
    if limits.has_zeros:  # a dry month has no pattern or spread
        return np.column_stack([level, *[np.zeros_like(level)] * 3])

    def pattern_beyond(share: float) -> np.ndarray:
        allowed = share * (2 * limits.slack + limits.rise * centuries[:, None]) + noise[:, _PATTERN]
        return (np.abs(step[:, _PATTERN]) / allowed).max(axis=1)

    # Climate change deepens or flattens a pattern. It does not turn it over.
    after, before = comparison.after[:, _PATTERN], comparison.before[:, _PATTERN]
    with warnings.catch_warnings(action="ignore"):
        likeness = (after * before).sum(axis=1) / np.linalg.norm(after, axis=1) / np.linalg.norm(before, axis=1)
    overturned = np.minimum(pattern_beyond(0.12), (1 - np.nan_to_num(likeness, nan=1)) / 0.7)
    spread = np.abs(step[:, _SPREAD]) / (math.log(1.15) + math.log(1.5) * centuries + noise[:, _SPREAD])
    roughness = np.abs(step[:, _ROUGHNESS]) / (math.log(1.6) + math.log(2) * centuries + noise[:, _ROUGHNESS])
    return np.column_stack([level, np.maximum(pattern_beyond(0.5), overturned), spread, roughness])


def _start_of(peak: int, monthly: np.ndarray, scores: np.ndarray, is_join: np.ndarray) -> int:
    """Move from the highest score to a join of files that scores nearly as high, or to the first month that is off."""
    near = [row for row in range(max(peak - 36, 0), min(peak + 37, len(scores))) if scores[row] >= 0.8 * scores[peak]]
    if joins := [row for row in near if is_join[row] and monthly[row] >= 0.25 * min(scores[peak], 2)]:
        return max(joins, key=scores.__getitem__)
    while peak and monthly[peak - 1] >= max(monthly[peak] / 2, 0.5):
        peak -= 1
    return peak


def _described(
    run: RunFigures, table: _Months, comparison: _Comparison, row: int, aspect: int, score: float
) -> Finding:
    step = comparison.step[row]
    column = (_LEVEL, 1 + int(np.abs(step[_PATTERN]).argmax()), _SPREAD, _ROUGHNESS)[aspect]
    if column < _SPREAD:
        name = "mean" if column == _LEVEL else "spatial pattern"
        where = "it is" if column == _LEVEL else "a ninth of the grid, less the whole, is"
        size, is_logarithm = run.in_words(step[column]), run.limits.is_ratio
    else:
        name = "change from day to day" if column == _SPREAD else "change from cell to cell"
        where, size, is_logarithm = "it is", f"{math.exp(step[column]):.2g} times", True
    what = f"has a step in its {name}: {where} {size} that of the same months before"
    near = around(row)
    shown = table.values[near, column]
    plot = with_plot(run.days[table.starts[near]], np.exp(shown) if is_logarithm else shown, f"Monthly {name}")
    return run.finding("step", np.arange(table.starts[row], len(run.days)), what, score, **plot)
