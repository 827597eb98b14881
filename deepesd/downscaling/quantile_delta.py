"""`signal: quantile-delta`: the network sees the reference climate, and each quantile changes as the GCM's own does.

Distributions are told by the means of twelve bins of quantiles, for each calendar month and GCM cell. They are taken
five years at a time, and smoothed over the years like any monthly mean. docs/signal.md has the method.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deepesd.days import month_count_of, month_of, runs_of, year_and_month
from deepesd.downscaling.harmonize import Statistic
from deepesd.downscaling.predictors import PredictorSeries
from deepesd.harmonize.smoothing import MonthlyMeans
from deepesd.model.quantile_map import QuantileMap
from deepesd.regrid.coarse import CoarseCells
from deepesd.targets import TargetVariable

EDGES = np.array([0, 2, *range(10, 100, 10), 98, 100]) / 100
LARGEST_FACTOR = 3.0
NEARLY_NOTHING = 0.1  # in model units; it is added to both sides of a ratio, so that a dry month gives none
_SHARES = np.diff(EDGES)[:, None, None]
_DAYS_OF_A_MAP = 5


def binned(values: np.ndarray, days: np.ndarray) -> MonthlyMeans:
    """Describe a few years of (days, ...) values as (months, 1 + bins, ...).

    First comes each month's mean. The bins are those of its calendar month over all these years.
    """
    means = MonthlyMeans.of(values, days)
    bins = np.empty((len(means.months), len(EDGES) - 1, *values.shape[1:]), np.float32)
    for month in np.unique(month_of(days)):
        ordered = np.sort(values[month_of(days) == month], axis=0)
        ranks = np.arange(len(ordered) + 1) / len(ordered)
        overlaps = np.minimum(ranks[1:], EDGES[1:, None]) - np.maximum(ranks[:-1], EDGES[:-1, None])
        weights = np.maximum(overlaps, 0) / np.diff(EDGES)[:, None]
        # No matrix product, whose rounding would depend on the number of threads.
        bins[year_and_month(means.months)[1] == month] = np.einsum("bd,d...->b...", weights.astype("f4"), ordered)
    return MonthlyMeans(means.months, means.days, np.concatenate([means.values[:, None], bins], axis=1))


def monthly_bins(series: PredictorSeries) -> Statistic[MonthlyMeans]:
    """Take `binned` of the GCM's own variable."""
    return Statistic(binned(series.values(), series.days), series.checksum())


@dataclass(frozen=True, kw_only=True)
class CellMaps:
    """One realization's maps on the GCM's cells, for each month of some whole years."""

    old: np.ndarray  # (months, bins, variables, cells): our bins
    steps: np.ndarray  # likewise: a difference, or the logarithm of a ratio, less that of the mean
    of_mean: np.ndarray  # (months, variables, cells)

    @classmethod
    def of(cls, quantity: TargetVariable, ours: Sequence[np.ndarray], gcm: Sequence[np.ndarray]) -> "CellMaps":
        """`ours` and `gcm` are each the smoothed present and the baseline, (months, 1 + bins, variables, cells)."""
        now, before = ours
        if quantity.change == "difference":
            steps = (gcm[0] - gcm[1]) - (now - before)
            bins = now[:, 1:]
            shape = _in_order(bins, bins + steps[:, 1:]) - bins
            shape -= (shape * _SHARES).sum(axis=1, keepdims=True)
            return cls(old=bins, steps=shape, of_mean=steps[:, 0])
        limit = np.log(LARGEST_FACTOR)
        steps = np.clip(log_ratio(*gcm) - log_ratio(now, before), -limit, limit)
        bins = np.maximum(now[:, 1:], 0) + 1e-6
        new = np.exp(_in_order(np.log(bins), np.log(bins) + steps[:, 1:]))
        # Bins that each change as the GCM's do need not add up to its change of the mean, as ours weigh otherwise.
        gained = (new * _SHARES).sum(axis=1, keepdims=True) / (bins * _SHARES).sum(axis=1, keepdims=True)
        return cls(old=bins, steps=np.log(new / bins / gained), of_mean=steps[:, 0])


def _in_order(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Keep a third of the distance between bins that would cross. Only their differences hold afterwards."""
    distances = np.maximum(np.diff(new, axis=1), np.diff(old, axis=1) / 3)
    return np.concatenate([np.zeros_like(new[:, :1]), np.cumsum(distances, axis=1)], axis=1)


def log_ratio(smoothed: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    return np.log((np.maximum(smoothed, 0) + NEARLY_NOTHING) / (np.maximum(baseline, 0) + NEARLY_NOTHING))


@dataclass(frozen=True, kw_only=True)
class QuantileSteps:
    """What is done to the sampled values of some years."""

    quantity: TargetVariable
    months: np.ndarray  # sorted month counts
    maps: Sequence[CellMaps]  # by realization
    site_means: np.ndarray  # (12, variables, sites): our climate in the reference period
    cells: CoarseCells

    def __call__(self, values: np.ndarray, days: np.ndarray, realization: int) -> np.ndarray:
        """Correct (days, variables, sites) in model units. Every five days, the map moves towards the next."""
        corrected = np.empty_like(values)
        counts = month_count_of(days)
        pentads = np.minimum((days % 100 - 1) // _DAYS_OF_A_MAP, 5)
        at_sites: dict[int, np.ndarray] = {}
        for run in runs_of(counts * 6 + pentads):
            month = int(counts[run.start])
            way = (pentads[run.start] - 2.5) / 6  # from the middle of the month
            pair = month, self._neighbour(month, int(np.sign(way)))
            at_sites |= {each: self._at_sites(each, realization) for each in pair if each not in at_sites}
            old, steps = at_sites[month] * np.float32(1 - abs(way)) + at_sites[pair[1]] * np.float32(abs(way))
            is_ratio = self.quantity.change == "ratio"
            corrected[run] = QuantileMap(old, old * np.exp(steps) if is_ratio else old + steps, is_ratio)(values[run])
        return corrected

    def _neighbour(self, month: int, way: int) -> int:
        """January's is the December of its own year, whose smoothed change is nearly that of the year before."""
        neighbour = month - month % 12 + (month + way) % 12
        return neighbour if neighbour in self.months else month

    def _at_sites(self, month: int, realization: int) -> np.ndarray:
        """Give each site's knots and their steps, as (2, bins, variables, sites), with no edges between the cells."""
        maps = self.maps[realization - 1]
        before, row, after = np.searchsorted(self.months, [self._neighbour(month, way) for way in (-1, 0, 1)])
        # A month takes an eighth from each neighbour on the way there. This gives back what it so loses.
        steps, of_mean = ((10 * each[row] - each[before] - each[after]) / 8 for each in (maps.steps, maps.of_mean))
        steps = self.cells.interpolated(steps) + self.cells.at_sites(of_mean)
        old = self.cells.interpolated(maps.old[row])
        # A site that is colder or wetter than its cell has its quantiles so much colder or wetter.
        of_site = self.site_means[month % 12]
        of_cell = self.cells.interpolated(self.cells.means(of_site))
        if self.quantity.change == "difference":
            return np.array([old + of_site - of_cell, steps], np.float32)
        limit = np.log(LARGEST_FACTOR)
        return np.array([old * np.exp(log_ratio(of_site, of_cell)), steps.clip(-limit, limit)], np.float32)
