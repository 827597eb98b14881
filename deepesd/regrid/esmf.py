"""Weights made by ESMF: from a file that xESMF wrote, or from xESMF itself."""

import itertools

import netCDF4
import numpy as np
from scipy import sparse

from deepesd.errors import InputError
from deepesd.regrid.grid import Grid, unit_vectors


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
