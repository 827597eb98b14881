"""Find a variable's grid from CF metadata, and the order that makes it canonical."""

import re
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from deepesd.errors import InputError
from deepesd.read.formats.arrays import Array, Store, as_numbers
from deepesd.read.timeaxis import is_time
from deepesd.read.units import factor
from deepesd.regrid import projection
from deepesd.regrid.grid import Grid, edges_of, longitude_order, require_size, wrap
from deepesd.storage import digest

_NAMES = {"latitude": ("lat", "latitude", "nav_lat", "xlat"), "longitude": ("lon", "longitude", "nav_lon", "xlong")}
_UNITS = {"latitude": r"degrees?[ _]?n(orth)?", "longitude": r"degrees?[ _]?e(ast)?"}
_AXIS_NAMES = dict.fromkeys(("x", "xc", "rlon", "easting"), "X") | dict.fromkeys(("y", "yc", "rlat", "northing"), "Y")
_STATION_IDS = ("station_id", "station", "stations", "station_name", "id")
_STATION_HEIGHTS = ("alt", "altitude", "elevation", "station_height")
_STATION_NAMES = ("station_names", "site_id", "site_name", "site", "location", "name")
_shared: WeakValueDictionary[str, Grid] = WeakValueDictionary()  # thousands of files hold the same grid


@dataclass(frozen=True)
class GridLayout:
    """Canonical row i and column j are `rows[i]` and `columns[j]` along the file's two dimensions."""

    grid: Grid
    row_dim: str | None
    column_dim: str | None
    rows: np.ndarray
    columns: np.ndarray

    def stored(self) -> np.ndarray:
        return self.rows[:, None] * (self.columns.max() + 1) + self.columns


def find_layout(store: Store, array: Array) -> GridLayout:
    lat, lon = (_coordinate(store, array, kind) for kind in _NAMES)
    mapping = _mapping(store, array)
    if lat is None or lon is None or (mapping and _is_projected_axis(lat, lon, array)):
        layout = _projected_only(store, array, mapping)
    elif len(lat.dims) == 2 and lat.dims == lon.dims:
        layout = _two_dimensional(store, lat, lon, mapping)
    elif lat.dims == lon.dims:
        layout = _stations(store, lat, lon)
    elif len(lat.dims) == len(lon.dims) == 1:
        layout = _regular(*_checked(lat, lon), lat.dims[0], lon.dims[0])
        layout = replace(layout, grid=replace(layout.grid, lat_edges=_stored_edges(store, lat, layout.grid.lat)))
    else:
        raise InputError(f"{lat.name}{lat.dims} and {lon.name}{lon.dims} make no grid")
    require_size(layout.grid.size, array.name)
    return replace(layout, grid=_shared.setdefault(digest(layout.grid.key, layout.grid.mapping), layout.grid))


def _is_projected_axis(lat: Array, lon: Array, array: Array) -> bool:
    """Rotated axes may be called lat and lon. But regridded files often keep a mapping that no longer applies."""
    axes = len(lat.dims) == 1 and lat.dims != lon.dims
    return axes and bool(array.text("grid_mapping")) and not _is_described(lat, "latitude")


def _is_described(array: Array, kind: str) -> bool:
    return array.text("standard_name") == kind or bool(re.fullmatch(_UNITS[kind], array.text("units").lower()))


def _coordinate(store: Store, array: Array, kind: str) -> Array | None:
    def fits(other: Array) -> bool:
        standard_name, name = other.text("standard_name"), other.name.lower()
        if standard_name.startswith(("grid_", "projection_")) or name in ("rlat", "rlon"):
            return False
        if re.search(r"_b$|bnds|bounds|vertices", name):
            return False
        if len(other.dims) == 1 and "rotated" in other.text("long_name").lower():
            return False
        return (name in _NAMES[kind] or _is_described(other, kind)) and set(other.dims) <= set(array.dims)

    listed = array.text("coordinates").split()
    candidates = [other for other in store.arrays.values() if fits(other) and len(other.dims) <= 2]
    return max(candidates, key=lambda other: (len(other.dims), other.name in listed), default=None)


def _degrees(angle: Array) -> np.ndarray:
    values, units = angle.numbers(), angle.text("units")
    # Negative values in `degrees_west` are a common slip for east. Positive ones could be either.
    if re.fullmatch(r"degree(s[ _]?|[ _])(w(est)?|s(outh)?)", units.lower()) and (values > 0).any():
        raise InputError(f"its coordinate {angle.name} is in {units}: count it towards the east or the north")
    return np.degrees(values) if re.fullmatch(r"rad(ians?)?", units.lower()) else values


def _checked(lat: Array, lon: Array) -> tuple[np.ndarray, np.ndarray]:
    latitudes, longitudes = _degrees(lat), _degrees(lon)
    for array, values, limit in ((lat, latitudes, 90.001), (lon, longitudes, 720)):
        if not values.size or not (np.abs(values) <= limit).all():
            raise InputError(f"its coordinate {array.name} has missing or impossible values")
    return latitudes, longitudes


def _regular(lat: np.ndarray, lon: np.ndarray, row_dim: str, column_dim: str) -> GridLayout:
    ascending, rows = np.unique(lat, return_index=True)
    eastward, columns = longitude_order(lon)
    if len(rows) < len(lat) or len(columns) < len(lon) - 1:  # a global grid may repeat its first meridian
        raise InputError("its latitudes or longitudes repeat")
    return GridLayout(Grid(ascending, eastward), row_dim, column_dim, rows, columns)


def _stored_edges(store: Store, lat: Array, centres: np.ndarray) -> np.ndarray | None:
    """The file's latitude bounds if they are sane, and if they say more than the midpoints do."""
    bounds = store.arrays.get(lat.text("bounds"))
    if bounds is None or bounds.shape != (len(centres), 2) or len(centres) < 2:
        return None
    edges = np.unique(bounds.numbers().round(6))
    if len(edges) != len(centres) + 1:
        return None
    departure = np.abs(edges - np.clip(edges_of(centres), -90, 90)).max() / np.diff(centres).min()
    return edges if 1e-4 < departure < 0.3 else None


def _mapping(store: Store, array: Array) -> dict[str, Any]:
    """The attributes of a rotated or projected grid mapping, as plain values."""
    holder = store.arrays.get(array.text("grid_mapping"))
    if holder is None:
        holder = next((other for other in store.arrays.values() if "grid_mapping_name" in other.attrs), None)
    if holder is None or holder.text("grid_mapping_name") in ("", "latitude_longitude"):
        return {}
    mapping = {
        key: value.strip() if isinstance(value, str) else np.asarray(value).squeeze().tolist()
        for key, value in holder.attrs.items()
        if not key.startswith("_") and key not in ("coordinates", "units", "long_name")
    }
    # Offsets are in the units of the axes, which become metres.
    axis = store.arrays.get(_map_dims(store, array)[-1])
    metres = (axis and factor(axis.text("units"), "m")) or 1
    return mapping | {
        key: float(as_numbers(mapping[key]).flat[0]) * metres
        for key in ("false_easting", "false_northing")
        if key in mapping
    }


def _axes(store: Store, dims: tuple[str, ...], mapping: dict[str, Any]) -> list[np.ndarray] | None:
    axes = [store.arrays[dim] for dim in dims if dim in store.arrays]
    if len(axes) < 2 or not mapping:
        return None
    if mapping["grid_mapping_name"] == "rotated_latitude_longitude":
        return [_degrees(axis) for axis in axes]
    return [axis.numbers() * (factor(axis.text("units"), "m") or 1) for axis in axes]


def _curvilinear(grid: Grid, dims: tuple[str, ...]) -> GridLayout:
    lon = wrap(grid.lon)
    across_date_line = np.ptp(lon % 360) < np.ptp(lon) - 10
    grid = replace(grid, lon=lon % 360 if across_date_line else lon)
    return GridLayout(grid, dims[0], dims[1], np.arange(grid.shape[0]), np.arange(grid.shape[1]))


def _is_x(store: Store, dim: str) -> bool:
    """Beside 2-D latitudes, which place the cells either way round. Stored models have their sites in this order."""
    axis = store.arrays.get(dim)
    return dim in ("x", "rlon") or (axis is not None and axis.text("axis") == "X")


def _axis_along(store: Store, dim: str) -> str:
    """X, Y, Z, T or empty."""
    axis = store.arrays.get(dim)
    if axis and is_time(axis):
        return "T"
    return (axis and axis.axis) or _AXIS_NAMES.get(dim.lower(), "")


def _map_dims(store: Store, array: Array) -> tuple[str, ...]:
    """The dimensions along y and x. Where nothing marks them, they are the last two, in CF's order."""
    marks = {dim: _axis_along(store, dim) for dim in array.dims}
    last_two = sorted(array.dims, key=lambda dim: (marks[dim] not in ("T", "Z"), marks[dim] in ("X", "Y")))[-2:]
    return tuple(sorted(last_two, key=lambda dim: {"Y": -1, "X": 1}.get(marks[dim], 0)))


def _two_dimensional(store: Store, lat: Array, lon: Array, mapping: dict[str, Any]) -> GridLayout:
    (latitudes, longitudes), dims = _checked(lat, lon), lat.dims
    for a, b, (row_dim, column_dim) in ((latitudes, longitudes, dims), (latitudes.T, longitudes.T, dims[::-1])):
        if np.abs(a - a[:, :1]).max() < 1e-5 and np.abs(wrap(b - b[:1])).max() < 1e-5:
            return _regular(a[:, 0], b[0], row_dim, column_dim)
    if _is_x(store, dims[0]):
        latitudes, longitudes, dims = latitudes.T, longitudes.T, dims[::-1]
    grid = Grid(latitudes, longitudes)
    # Axes are often zeros or shifted, and poles wrong: lat and lon decide.
    axes = _axes(store, dims, mapping)
    if mapping and not (axes and projection.describes(mapping, axes[0], axes[1], latitudes, longitudes)):
        axes = projection.axes_of(mapping, latitudes, longitudes)
    if axes:
        grid = replace(grid, y=axes[0], x=axes[1], mapping=mapping)
    return _curvilinear(grid, dims)


def _projected_only(store: Store, array: Array, mapping: dict[str, Any]) -> GridLayout:
    dims = _map_dims(store, array)
    axes = _axes(store, dims, mapping)
    points = projection.unproject(mapping, *axes) if axes else None
    if not axes or points is None or any(len(np.unique(axis)) < len(axis) for axis in axes):
        raise InputError(
            f"{array.name}{array.dims} has no latitude and longitude, nor a grid mapping that gives them. "
            "Zonal means and unstructured meshes cannot be used"
        )
    if dims != array.dims[-2:] and not any(_axis_along(store, dim) for dim in dims):
        raise InputError(f'either of {" and ".join(dims)} could be x: give the right one the attribute axis = "X"')
    return _curvilinear(Grid(points[0], points[1], y=axes[0], x=axes[1], mapping=mapping), dims)


def _stations(store: Store, lat: Array, lon: Array) -> GridLayout:
    dim = lat.dims[0] if lat.dims else None
    along = [other for other in store.arrays.values() if other.dims[: len(lat.dims)] == lat.dims]
    ids = next((other for other in along if other.text("cf_role") == "timeseries_id"), None)
    labels = _labels(along, dim)
    declared = store.text("featureType").lower() == "timeseries" or any("station" in other.name for other in along)
    named = labels is not None and np.asarray(labels.get(...)).dtype.kind in "OSUT"
    if not (ids or named or declared or dim is None or re.search("stat|site|^loc", dim.lower())):
        raise InputError(
            f"it is an unstructured mesh along {dim!r}: regrid it first, as with `cdo remapcon`. "
            'If these are stations, give the file featureType = "timeSeries"'
        )
    if any({"sample_dimension", "instance_dimension"} & set(other.attrs) for other in store.arrays.values()):
        raise InputError("it is a ragged station file: rewrite it with the dimensions time and station")
    ids = ids or next((other for name in _STATION_IDS for other in along if other.name == name), labels)
    latitudes, longitudes = (np.atleast_1d(_degrees(array)) for array in (lat, lon))
    count = len(latitudes)
    names = _texts(ids, count) if ids else tuple(str(number) for number in range(1, count + 1))
    if len(set(names)) < count:
        raise InputError(f"the station id {next(name for name in names if names.count(name) > 1)} is used twice")
    others = {other.name.lower(): other for other in along if other is not ids and len(other.dims) <= 2}
    named_by = next((others[name] for name in ("station_name", *_STATION_NAMES) if name in others), None)
    heights = next((others[name] for name in _STATION_HEIGHTS if name in others), None)
    in_metres = heights and heights.shape == (count,) and heights.text("units") in ("m", "meters", "metres")
    grid = Grid(
        latitudes,
        wrap(longitudes),
        names,
        station_names=_texts(named_by, count) if named_by else None,
        station_heights=tuple(heights.numbers().tolist()) if heights and in_metres else None,
    )
    return GridLayout(grid, None, dim, np.arange(1), np.arange(count))


def _labels(along: list[Array], dim: str | None) -> Array | None:
    """The coordinate of the stations' dimension, or else a list of names, if it tells them apart and is no count."""
    for name in (dim, *_STATION_NAMES) if dim else ():
        for array in (array for array in along if array.name.lower() == str(name).lower() and len(array.dims) <= 2):
            values, count = np.asarray(array.get(...)), array.shape[0]
            if values.dtype.kind == "f" and not (values % 1 == 0).all():
                continue
            texts = _texts(array, count)
            if len(set(texts)) == count and texts != tuple(map(str, range(count))):
                return array
    return None


def _texts(array: Array, count: int) -> tuple[str, ...]:
    values = np.asarray(array.get(...)).reshape(count, -1)
    if isinstance(values.flat[0], bytes):
        return tuple(b"".join(row).decode(errors="replace").strip() for row in values)
    return tuple(str(int(row[0]) if values.dtype.kind == "f" else row[0]).strip() for row in values)
