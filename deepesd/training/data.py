"""The arrays that a model is fitted to, where its sites lie on the predictor grid, and how a fit tells its progress."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from deepesd.regrid.grid import unit_vectors

BLOCK_VALUES = 1 << 22  # how much of an array that may exceed memory is read at a time

# Is told the epoch, the most epochs, and the training and validation losses.
Progress = Callable[[int, int, float, float], None]


@dataclass(frozen=True, kw_only=True)
class TrainingData:
    """`inputs` and `targets` may be read-only memory maps larger than memory: read them in blocks."""

    inputs: np.ndarray  # (days, channels, height, width), standardized
    targets: np.ndarray  # (days, variables, sites), in model units, NaN in gaps
    days: np.ndarray  # YYYYMMDD
    input_lat: np.ndarray  # (height, width)
    input_lon: np.ndarray
    site_lat: np.ndarray  # (sites,)
    site_lon: np.ndarray
    site_index: np.ndarray  # flat index into `target_shape`
    target_shape: tuple[int, ...]

    def sample(self, count: int) -> np.ndarray:
        """The inputs of a few days spread over the period."""
        rows = np.unique(np.linspace(0, len(self.inputs) - 1, count).astype(int))
        return np.array(self.inputs[rows], np.float32)

    def at_site(self, site: int) -> "TrainingData":
        """The same days, with the observations of one site alone."""
        one = slice(site, site + 1)
        return replace(
            self,
            targets=np.array(self.targets[:, :, one]),
            site_lat=self.site_lat[one],
            site_lon=self.site_lon[one],
            site_index=self.site_index[one],
        )


def blocks(count: int, values_each: int) -> list[slice]:
    """Cut `count` items into runs of about `BLOCK_VALUES` values."""
    step = max(1, BLOCK_VALUES // max(1, values_each))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def nearest_cells(data: TrainingData, count: int) -> np.ndarray:
    """Flat indices (sites, count) of the nearest predictor cells, by great-circle distance."""
    cells = unit_vectors(data.input_lat, data.input_lon).reshape(-1, 3)
    ranks = list(range(1, min(count, len(cells)) + 1))
    return np.asarray(KDTree(cells).query(unit_vectors(data.site_lat, data.site_lon), ranks)[1])


def site_rows_and_columns(data: TrainingData) -> np.ndarray:
    """Fractional (row, column) of each site, on any grid; whole numbers are cell centres."""
    cells = unit_vectors(data.input_lat, data.input_lon)
    row, column = np.unravel_index(nearest_cells(data, 1)[:, 0], cells.shape[:2])
    steps = [np.gradient(cells, axis=axis) if cells.shape[axis] > 1 else 0 * cells for axis in (0, 1)]
    away = unit_vectors(data.site_lat, data.site_lon) - cells[row, column]
    within = (np.linalg.pinv(np.stack(steps, axis=-1))[row, column] @ away[..., None])[..., 0]
    return np.stack([row, column], axis=-1) + within.clip(-0.499, 0.499)
