"""Find dead days, which hold no weather, and wild days, which hold none that the run could have.

Each check gives its strongest case with the rows that reach the threshold, or None if it has no case at all.
"""

import numpy as np

from deepesd.days import iso, month_count_of, month_day_of, month_of, runs_of
from deepesd.regrid.grid import Grid
from deepesd.screening.figures import SPIKE, SPIKE_CELL, SPREAD, RunFigures, around
from deepesd.screening.findings import FAULT, Finding, with_plot

BadDays = tuple[Finding, np.ndarray] | None
_FEWEST_CELLS = 9  # on fewer, a sound map can be flat or repeat itself


def in_runs(mask: np.ndarray, length: int) -> np.ndarray:
    """Keep only the stretches of a mask that are at least so long."""
    stretches = np.cumsum(~mask)
    return mask & (np.bincount(stretches, mask)[stretches] >= length)


def constant_days(run: RunFigures, grid: Grid) -> BadDays:
    """Find days on which every cell has the same value."""
    spreads = run.figures[:, SPREAD]
    is_flat = spreads <= 1e-6 * np.abs(run.means)  # regridding rounds
    others = spreads[~is_flat]
    if grid.size < _FEWEST_CELLS or not len(others) or np.quantile(others, 0.01) < 0.03 * np.median(others):
        # Chance can make such maps flat, but not with one value for days on end.
        stays = in_runs(is_flat & np.r_[False, np.diff(run.means) == 0], 4)
        is_flat = stays | np.r_[stays[1:], False]
    if run.limits.has_zeros:
        is_flat = (is_flat & (run.means != 0)) | _months_of_zeros(run)
    if not is_flat.any():
        return None
    rows = np.flatnonzero(is_flat)
    what = f"is {run.means[rows[0]]:.6g} {run.units} in every cell, and is constant on {run.count(rows)}"
    could_be_a_drought = run.limits.has_droughts and not run.means[rows].any()
    return run.finding("dead", rows, what, 1 if could_be_a_drought else FAULT), is_flat


def _months_of_zeros(run: RunFigures) -> np.ndarray:
    """Mark whole months of zeros, in a season that is otherwise seldom without rain or sun."""
    is_zero = run.means == 0
    marked = np.zeros(len(is_zero), bool)
    for month in runs_of(month_count_of(run.days)):
        marked[month] = month.stop - month.start >= 28 and is_zero[month].all()
    for month in np.unique(month_of(run.days[marked])):
        of_season = month_of(run.days) == month
        others = is_zero[of_season & ~marked]
        marked[of_season] &= len(others) >= 60 and others.mean() < 0.4
    return marked


def repeated_days(run: RunFigures, grid: Grid) -> BadDays:
    """Find days that hold the very map of an earlier day."""
    keys = run.checksums.astype(np.uint64) << np.uint64(32) | run.means.astype("f4").view("u4")  # 32 bits would collide
    _, first_rows, inverse = np.unique(keys, return_index=True, return_inverse=True)
    origins = first_rows[inverse]
    is_repeat = (origins != np.arange(len(keys))) & (run.figures[:, SPREAD] > 0)
    is_stuck = is_repeat & np.r_[False, keys[1:] == keys[:-1]]
    is_copied = in_runs(is_repeat, 5)
    # Few cells or coarse values repeat by chance.
    if grid.size < _FEWEST_CELLS or (is_repeat & ~is_copied & ~is_stuck).mean() > 0.003:
        follows_its_origin = np.r_[False, np.diff(origins) == 1]
        is_repeat = in_runs(is_stuck, 4) | in_runs(is_repeat & follows_its_origin, 8)
    else:
        is_repeat = is_stuck | is_copied
    if not is_repeat.any():
        return None
    rows = np.flatnonzero(is_repeat)
    what = f"repeats the map of {iso(run.days[origins[rows[0]]])}, and holds earlier maps on {run.count(rows)}"
    # A change of calendar repeats 28 February, or a few single days in every year.
    is_single = not in_runs(is_repeat, 2).any()
    is_inserted = np.isin(month_day_of(run.days[rows]), (229, 301)).all() or len(rows) >= max(len(keys) / 100, 5)
    return run.finding("dead", rows, what, 1 if is_single and is_inserted else FAULT), is_repeat


def wild_days(run: RunFigures, _grid: Grid) -> BadDays:
    """Find days that lie far from the run's climate for the month, and that the days around do not lead up to."""
    levels = run.levels()
    changes = np.nan_to_num(np.abs(run.changes(levels)))
    departures = np.empty_like(levels)
    distances = np.empty_like(levels)  # this and the jumps are in standard deviations
    jumps = np.empty_like(levels)
    for month in np.unique(month_of(run.days)):
        rows = month_of(run.days) == month
        departures[rows] = levels[rows] - np.median(levels[rows], axis=0)
        distances[rows] = _in_deviations(np.abs(departures[rows]))
        jumps[rows] = _in_deviations(changes[rows])
    sizes = np.abs(departures) / run.limits.wild_area
    if run.limits.is_ratio:  # sinking air can dry a part of the grid out altogether
        sizes[:, 1:] *= departures[:, 1:] > 0
    scores = np.zeros_like(levels)
    is_far = (distances > 2.5) & (sizes > 0.2)
    for column in range(levels.shape[1]):
        edges = np.flatnonzero(np.diff(is_far[:, column], prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2):
            jump = jumps[start : stop + 1, column].max() or 3.5  # between two gaps, the distance alone decides
            distance = distances[start:stop, column]
            rarity = np.maximum(np.minimum(distance / 7.5, jump / 3.5), np.minimum(distance / 3.5, jump / 9))
            scores[start:stop, column] = np.minimum(rarity, sizes[start:stop, column])
    if not scores.any():
        return None
    row, column = divmod(int(scores.argmax()), scores.shape[1])
    is_wild = scores.max(axis=1) >= min(scores.max(), 1)
    wild = np.flatnonzero(is_wild)
    what = (
        f"is {run.in_words(departures[row, column])} the run's climate, which is "
        f"{distances[row, column]:.0f} standard deviations, and is wild on {run.count(wild)}"
    )
    return run.finding("wild", wild, what, scores.max()), is_wild


def _in_deviations(sizes: np.ndarray) -> np.ndarray:
    """Divide absolute departures by a standard deviation that a few wild ones do not inflate."""
    deviation = np.quantile(sizes, 0.87, axis=0) / 1.5
    return sizes / np.where(deviation > 0, deviation, np.inf)


def wild_cells(run: RunFigures, grid: Grid) -> BadDays:
    """Find days on which one cell lies much further from its neighbours than any does on other days."""
    spikes = run.figures[:, SPIKE].astype(float)
    scores = spikes / max(run.limits.wild_cell, 2.5 * np.quantile(spikes, 0.9))
    is_wild = scores >= min(scores.max(), 1)
    rows = np.flatnonzero(is_wild)
    lat, lon = (each.flat[int(run.figures[scores.argmax(), SPIKE_CELL])] for each in grid.points())
    what = (
        f"is {spikes.max():.3g} {run.units} off its neighbours at latitude {lat:.4g}, longitude {lon:.4g}, where "
        f"{np.median(spikes):.2g} is usual, and is wild on {run.count(rows)}"
    )
    near = around(rows[0])
    plot = with_plot(run.days[near], spikes[near], f"Furthest cell from its neighbours, {run.units}")
    return run.finding("wild", rows, what, scores.max(), **plot), is_wild
