"""Fill cells that lie below ground."""

import numpy as np


def fill_gaps(maps: np.ndarray) -> None:
    """Give each NaN of (maps, rows, columns) the mean of its valid neighbours, from the rim inwards.

    Works in place, each map on its own. A map with no valid cell stays as it is.
    """
    gaps = np.isnan(maps)
    pending = np.flatnonzero(gaps.any(axis=(1, 2)) & ~gaps.all(axis=(1, 2)))
    padded = np.pad(maps[pending], ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    k, i, j = np.nonzero(gaps[pending])
    while len(k):
        around = np.stack([padded[k, i + di, j + dj] for di in range(3) for dj in range(3)], dtype=np.float64)
        counts = np.isfinite(around).sum(axis=0)
        rim = counts > 0
        padded[k[rim], i[rim] + 1, j[rim] + 1] = np.nansum(around, axis=0)[rim] / counts[rim]
        k, i, j = k[~rim], i[~rim], j[~rim]
    maps[pending] = padded[:, 1:-1, 1:-1]
