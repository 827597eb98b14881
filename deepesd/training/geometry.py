"""Where the sites lie on the predictor grid."""

import numpy as np
from scipy.spatial import KDTree

from deepesd.regrid.grid import unit_vectors
from deepesd.training.data import TrainingData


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
