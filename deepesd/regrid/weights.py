"""Regridding weights: sparse matrices of (target cells, source cells) whose rows sum to one."""

import numpy as np
from scipy import sparse

from deepesd.errors import InputError
from deepesd.regrid import esmf
from deepesd.regrid.grid import Grid, unit_vectors
from deepesd.regrid.locate import GridPosition, locate

METHODS = ("nearest", "bilinear", "conservative")
_NEGLIGIBLE = 1e-9


def weights(source: Grid, target: Grid, method: str, stored: np.ndarray | None = None) -> sparse.csr_array:
    """`method` is one of `METHODS`, one of them after `xesmf-`, or the path of an ESMF weight file.
    It may also be `holding`: the cell in which each point lies, which is what an area mean comes to at a station.

    `stored` gives each source cell's flat position in its file, which a weight file counts by.
    """
    location = locate(source, target)
    if method.removeprefix("xesmf-") == "conservative":
        _require_areas(source, target)
    if method == "nearest":
        matrix = sparse.csr_array((target.size, source.size))
    elif method == "bilinear":
        matrix = _bilinear(source, location)
    elif method == "holding":
        matrix = _holding(source, target, location)
    elif method == "conservative":
        matrix = _overlaps(source, target)
    elif method.removeprefix("xesmf-") in METHODS:
        matrix = esmf.from_xesmf(source, target, method.removeprefix("xesmf-"))
    else:
        matrix = esmf.from_file(method, source, target, stored)
    totals = matrix.sum(axis=1)
    unmapped = np.flatnonzero(totals == 0)
    stand_ins = sparse.csr_array((np.ones(len(unmapped)), (unmapped, location.nearest[unmapped])), matrix.shape)
    matrix = sparse.csr_array(sparse.diags_array(1 / np.where(totals == 0, 1, totals)) @ matrix + stand_ins)
    # A weight of zero would still carry a neighbour's NaN.
    matrix.data[np.abs(matrix.data) < _NEGLIGIBLE] = 0
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def _bilinear(source: Grid, location: GridPosition) -> sparse.csr_array:
    rows, columns = source.shape
    inside = np.flatnonzero(location.inside)
    row = np.clip(location.row[inside], 0, rows - 1)
    column = np.clip(location.column[inside], 0, columns if source.is_periodic else columns - 1)
    i, j = row.astype(int), column.astype(int)
    v, u = row - i, column - j
    shares = np.concatenate([(1 - v) * (1 - u), (1 - v) * u, v * (1 - u), v * u])
    cells = np.concatenate([(i + di) % rows * columns + (j + dj) % columns for di in (0, 1) for dj in (0, 1)])
    return sparse.csr_array((shares, (np.tile(inside, 4), cells)), (len(location.inside), source.size))


def _holding(source: Grid, target: Grid, location: GridPosition) -> sparse.csr_array:
    """Not always the nearest cell: meridians converge, and a Gaussian grid's edges are not midway."""
    rows, columns = source.shape
    row, column = np.round(location.row), np.round(location.column)
    if source.is_regular and min(rows, columns) > 1:
        row = np.searchsorted(source.edges()[0], target.points()[0].ravel(), "right") - 1
    column = column % columns if source.is_periodic else column.clip(0, columns - 1)
    cells = (row.clip(0, rows - 1) * columns + column).astype(int)
    return sparse.csr_array((np.ones(target.size), (np.arange(target.size), cells)), (target.size, source.size))


def _require_areas(source: Grid, target: Grid) -> None:
    if target.is_stations:
        raise InputError("conservative regridding needs cells, and stations have none: use nearest or bilinear")
    if min(*source.shape, *target.shape) < 2:
        raise InputError("conservative regridding needs at least two cells each way to tell their size")


def _overlaps(source: Grid, target: Grid) -> sparse.csr_array:
    """The area that each target cell shares with each source cell."""
    if not (source.is_regular and target.is_regular):
        return _polygon_overlaps(source, target)
    (source_lat, source_lon), (target_lat, target_lon) = source.edges(), target.edges()
    by_lat = _interval_overlaps(np.sin(np.radians(source_lat)), np.sin(np.radians(target_lat)))
    by_lon = sum(_interval_overlaps(source_lon + turn, target_lon) for turn in range(-720, 721, 360))
    return sparse.csr_array(sparse.kron(sparse.csr_array(by_lat), sparse.csr_array(by_lon), format="csr"))


def _interval_overlaps(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    shared = np.minimum(source[1:], target[1:, None]) - np.maximum(source[:-1], target[:-1, None])
    return np.where(shared > _NEGLIGIBLE, shared, 0)


def _polygon_overlaps(source: Grid, target: Grid) -> sparse.csr_array:
    """Clips cells in an equal-area projection centred on the smaller grid."""
    import shapely

    centres = [unit_vectors(*grid.points()).reshape(-1, 3).mean(axis=0) for grid in (source, target)]
    centre = max(centres, key=lambda vector: float(np.linalg.norm(vector)))
    (source_cells, source_polygons), (target_cells, target_polygons) = (
        _polygons(grid, centre / np.linalg.norm(centre)) for grid in (source, target)
    )
    i, j = shapely.STRtree(source_polygons).query(target_polygons, predicate="intersects")
    areas = shapely.area(shapely.intersection(target_polygons[i], source_polygons[j]))
    return sparse.csr_array((areas, (target_cells[i], source_cells[j])), (target.size, source.size))


def _polygons(grid: Grid, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    import shapely

    cells = np.flatnonzero(unit_vectors(*grid.points()).reshape(-1, 3) @ centre > -0.5)
    i, j = np.divmod(cells, grid.shape[1])
    corners = np.stack(grid.corners(), axis=-1)[i[:, None] + [0, 0, 1, 1, 0], j[:, None] + [0, 1, 1, 0, 0]]
    if grid.is_regular:  # sides follow parallels, which curve
        along = np.linspace(0, 1, 4, endpoint=False)[:, None]
        corners = (corners[:, :-1, None] * (1 - along) + corners[:, 1:, None] * along).reshape(len(cells), -1, 2)
    vectors = unit_vectors(corners[..., 0], corners[..., 1])
    plane = np.linalg.svd(centre[None])[2][1:]
    projected = vectors @ plane.T * np.sqrt(2 / (1 + vectors @ centre))[..., None]
    return cells, shapely.make_valid(shapely.polygons(projected))
