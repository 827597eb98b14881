"""Regridding weights: sparse matrices of (target cells, source cells) whose rows sum to one."""

import itertools
from dataclasses import dataclass

import netCDF4
import numpy as np
from scipy import sparse

from deepesd.errors import InputError
from deepesd.regrid.grid import SAME_PLACE, Grid, extent, unit_vectors

METHODS = ("nearest", "bilinear", "conservative")
_NEGLIGIBLE = 1e-9

_SLACK = 1e-3  # cells


@dataclass(frozen=True)
class GridPosition:
    row: np.ndarray
    column: np.ndarray
    nearest: np.ndarray  # flat index of the closest cell on the sphere
    inside: np.ndarray  # between cell centres, so that it can be interpolated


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
        matrix = from_xesmf(source, target, method.removeprefix("xesmf-"))
    else:
        matrix = from_file(method, source, target, stored)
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


def locate(source: Grid, target: Grid) -> GridPosition:
    """Refuses a target that lies more than one source cell beyond the outermost centres."""
    if source.is_stations:
        raise InputError("station data cannot be regridded")
    lat, lon = (points.ravel() for points in target.points())
    row, column, nearest = (_in_regular if source.is_regular else _in_curvilinear)(source, lat, lon)
    rows, columns = source.shape
    beyond = np.maximum(-row, row - (rows - 1))
    if not source.is_periodic:
        beyond = np.maximum(beyond, np.maximum(-column, column - (columns - 1)))
    uncovered = ~(beyond <= 1 + _SLACK)
    if uncovered.any():
        raise InputError(
            f"its grid, {source}, does not cover the target: {uncovered.sum()} of {len(lat)} points "
            f"({extent(lat[uncovered], lon[uncovered])}) lie more than one cell outside. Use a smaller domain"
        )
    return GridPosition(row, column, nearest, beyond <= _SLACK)


def _position(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    if len(axis) == 1:
        return np.where(np.abs(values - axis[0]) < SAME_PLACE, 0.0, np.inf)
    before = np.clip(np.searchsorted(axis, values, "right") - 1, 0, len(axis) - 2)
    return before + (values - axis[before]) / (axis[before + 1] - axis[before])


def _in_regular(source: Grid, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, ...]:
    rows, columns = source.shape
    axis = np.append(source.lon, source.lon[0] + 360) if source.is_periodic else source.lon
    lon = lon - 360 * np.round((lon - (axis[0] + axis[-1]) / 2) / 360)
    row, column = _position(source.lat, lat), _position(axis, lon)
    near_column = np.clip(np.ceil(column - 0.5), 0, len(axis) - 1).astype(int) % columns
    # Meridians converge, so the closest row on the sphere is not always the closest in latitude.
    near_rows = np.clip(np.floor(row)[:, None] + [0, 1, -1, 2], 0, rows - 1).astype(int)
    cell_lat, point_lat = np.radians(source.lat[near_rows]), np.radians(lat)[:, None]
    across = np.cos(np.radians(source.lon[near_column] - lon))[:, None]
    closeness = np.sin(cell_lat) * np.sin(point_lat) + np.cos(cell_lat) * np.cos(point_lat) * across
    near_row = near_rows[np.arange(len(lat)), closeness.round(14).argmax(axis=1)]
    return row, column, near_row * columns + near_column


def _in_curvilinear(source: Grid, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, ...]:
    """Newton's method on the bilinear surface through the cell centres, from the nearest centre."""
    from scipy.spatial import KDTree

    rows, columns = source.shape
    if min(rows, columns) < 2:
        raise InputError(f"its grid, {source}, is too narrow to regrid from")
    cells, points = unit_vectors(source.lat, source.lon), unit_vectors(lat, lon)
    nearest = KDTree(cells.reshape(-1, 3)).query(points)[1]
    row, column = (index.astype(float) for index in np.divmod(nearest, columns))
    east = np.stack([-np.sin(np.radians(lon)), np.cos(np.radians(lon)), np.zeros(len(lon))], axis=-1)
    plane = np.stack([east, np.cross(points, east)], axis=1)
    for _ in range(8):
        i, j = np.clip(row, 0, rows - 2).astype(int), np.clip(column, 0, columns - 2).astype(int)
        a, b, c, d = (np.einsum("nij,nj->in", plane, cells[i + di, j + dj]) for di in (0, 1) for dj in (0, 1))
        v, u = row - i, column - j
        along_u, along_v = (1 - v) * (b - a) + v * (d - c), (1 - u) * (c - a) + u * (d - b)
        miss = a + v * (c - a) + u * along_u
        with np.errstate(all="ignore"):
            determinant = along_u[0] * along_v[1] - along_u[1] * along_v[0]
            step_u = (miss[0] * along_v[1] - miss[1] * along_v[0]) / determinant
            step_v = (miss[1] * along_u[0] - miss[0] * along_u[1]) / determinant
        row = np.clip(np.nan_to_num(row - step_v, nan=-9), -9, rows + 9)
        column = np.clip(np.nan_to_num(column - step_u, nan=-9), -9, columns + 9)
    far_side = np.einsum("nj,nj->n", points, cells.reshape(-1, 3)[nearest]) < 0.5
    return np.where(far_side, np.inf, row), column, nearest


def from_xesmf(source: Grid, target: Grid, method: str) -> sparse.csr_array:
    import xarray as xr

    try:
        import xesmf
    except ImportError as error:
        raise InputError(
            f"xesmf-{method} needs xesmf, which is not installed: "
            f"`conda install -c conda-forge xesmf`, or use the built-in {method}"
        ) from error

    def described(grid: Grid) -> xr.Dataset:
        coordinates = {name: grid.coordinates()[name] for name in ("lat", "lon")}
        if method == "conservative":
            lat, lon = grid.edges() if grid.is_regular else grid.corners()
            dims = (["lat_b"], ["lon_b"]) if grid.is_regular else (["y_b", "x_b"],) * 2
            coordinates |= {"lat_b": (dims[0], lat), "lon_b": (dims[1], lon)}
        return xr.Dataset(coords=coordinates)

    options = {"periodic": True} if source.is_periodic and method != "conservative" else {}
    options |= {"locstream_out": True} if target.is_stations else {}
    name = "nearest_s2d" if method == "nearest" else method
    made = xesmf.Regridder(described(source), described(target), name, unmapped_to_nan=True, **options)
    matrix = made.weights.data
    return sparse.csr_array((np.nan_to_num(matrix.data), tuple(matrix.coords)), (target.size, source.size))


def from_file(path: str, source: Grid, target: Grid, stored: np.ndarray | None) -> sparse.csr_array:
    """The file holds no coordinates, so its cell order is found by where the weights point."""
    try:
        with netCDF4.Dataset(path) as file:
            shares = np.nan_to_num(np.ma.filled(file["S"][:], np.nan))
            rows, columns = (np.asarray(file[name][:]) - 1 for name in ("row", "col"))
    except (OSError, IndexError) as error:
        raise InputError(f"{path} is not an ESMF weight file with S, row and col: {error}") from error
    source_orders = [] if stored is None else [np.argsort(stored.ravel())]
    if rows.max() < target.size and columns.max() < source.size:
        for to_source, to_target in itertools.product(source_orders + _orders(source), _orders(target)):
            matrix = sparse.csr_array((shares, (to_target[rows], to_source[columns])), (target.size, source.size))
            if _lands_on_target(matrix, source, target):
                return matrix
    raise InputError(f"the weights in {path} were made for other grids than from {source} to {target}")


def _orders(grid: Grid) -> list[np.ndarray]:
    """The usual ways to store a grid: either way up, with longitudes from -180 or from 0."""
    cells = np.arange(grid.size).reshape(grid.shape)
    if not grid.is_regular:
        return [cells.ravel()]
    from_zero = cells[:, np.argsort(grid.lon % 360)]
    return [layout.ravel() for layout in (cells, cells[::-1], from_zero, from_zero[::-1])]


def _lands_on_target(matrix: sparse.csr_array, source: Grid, target: Grid) -> bool:
    cells, points = unit_vectors(*source.points()), unit_vectors(*target.points())
    spacing = max(
        np.linalg.norm(np.diff(vectors, axis=axis), axis=-1).max(initial=0)
        for vectors in ([cells] if target.is_stations else [cells, points])
        for axis in (0, 1)
    )
    totals = matrix.sum(axis=1)
    mapped = totals > 0
    centres = (matrix @ cells.reshape(-1, 3))[mapped] / totals[mapped, None]
    misses = np.linalg.norm(centres - points.reshape(-1, 3)[mapped], axis=-1)
    return bool(mapped.mean() > 0.5 and misses.max() < 1.5 * spacing and np.median(misses) < 0.6 * spacing)
