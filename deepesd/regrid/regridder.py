"""Regrid the window of a source that some weights need, after filling its gaps."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from deepesd.regrid.grid import Grid
from deepesd.regrid.weights import weights

_MARGIN = 2  # cells around the window, to fill gaps from


@dataclass(frozen=True)
class Regridder:
    rows: np.ndarray
    columns: np.ndarray
    used: np.ndarray  # flat positions in the window that carry weight
    matrix: sparse.csr_array  # (target cells, used cells)
    shape: tuple[int, ...]
    by_area: bool

    @classmethod
    def between(cls, source: Grid, target: Grid, method: str, stored: np.ndarray | None = None) -> "Regridder":
        matrix = weights(source, target, method, stored)
        cells, positions = np.unique(matrix.indices, return_inverse=True)
        cell_rows, cell_columns = np.divmod(cells, source.shape[1])
        rows = _span(cell_rows, source.shape[0], periodic=False)
        columns = _span(cell_columns, source.shape[1], source.is_periodic)
        used = (cell_rows - rows[0]) * len(columns) + (cell_columns - columns[0]) % source.shape[1]
        matrix = sparse.csr_array((matrix.data, positions, matrix.indptr), (target.size, len(cells)))
        return cls(rows, columns, used=used, matrix=matrix, shape=target.shape, by_area=method.endswith("conservative"))

    def missing(self, window: np.ndarray) -> np.ndarray:
        """How many of the cells that carry weight are NaN, in each map."""
        return np.isnan(window.reshape(*window.shape[:-2], -1)[..., self.used]).sum(axis=-1)

    def __call__(self, window: np.ndarray) -> np.ndarray:
        """Regrid (..., rows, columns). A gap spreads, except that an area mean needs only half its area."""
        maps = window.reshape(-1, len(self.rows) * len(self.columns))[:, self.used].T
        gaps = np.isnan(maps)
        if self.by_area and gaps.any():
            covered = self.matrix @ ~gaps
            result = self.matrix @ np.where(gaps, 0, maps) / np.where(covered >= 0.5 - 1e-9, covered, np.nan)
        else:
            result = self.matrix @ maps
        return result.T.astype(np.float32, order="C").reshape(*window.shape[:-2], *self.shape)


def _span(needed: np.ndarray, size: int, periodic: bool) -> np.ndarray:
    """The shortest stretch of an axis that holds the needed positions and a margin."""
    needed = np.unique(needed)
    if not periodic:
        return np.arange(max(needed[0] - _MARGIN, 0), min(needed[-1] + _MARGIN + 1, size))
    gaps = np.diff(needed, append=needed[0] + size)
    length = min(size - gaps.max() + 1 + 2 * _MARGIN, size)
    return (needed[(gaps.argmax() + 1) % len(needed)] - _MARGIN + np.arange(length)) % size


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
