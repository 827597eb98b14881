"""The sites of a field, whether grid cells or stations: where they are, and results laid out on them."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from deepesd.errors import InputError
from deepesd.regrid.grid import unit_vectors, wrap

_SAME_PLACE = 1e-3  # degrees; coordinates kept as float32 differ by less


def layout_of(field: xr.DataArray) -> xr.DataArray:
    """An empty map with the field's horizontal coordinates. Sites count through it in C order."""
    dims = next((dims for dims in (("station",), ("lat", "lon"), ("y", "x")) if set(dims) <= set(field.dims)), None)
    if dims is None:
        raise InputError(
            f"{field.name or 'the field'} has the dimensions {field.dims}, without (lat, lon), (y, x) or "
            "(station); open it with deepesd.open_field"
        )
    coords = {
        name: (coord.dims, coord.values, coord.attrs)
        for name, coord in field.coords.items()
        if name == "crs" or (coord.dims and set(coord.dims) <= set(dims))
    }
    return xr.DataArray(np.full([field.sizes[dim] for dim in dims], np.nan, np.float32), coords, dims)


def on_layout(layout: xr.DataArray, values: np.ndarray) -> xr.DataArray:
    """One value per site, as a map."""
    return layout.copy(data=values.reshape(layout.shape))


def unflatten(flat: xr.Dataset, layout: xr.DataArray) -> xr.Dataset:
    """Turn the dimension `site` back into the layout's own."""
    result = flat.drop_dims("site").assign_coords(layout.coords)
    for name, values in flat.data_vars.items():
        if "site" in values.dims:
            result[name] = values.variable.unstack(site={str(dim): n for dim, n in layout.sizes.items()})
            result[name].attrs = values.attrs
    return result


def site_lon_lat(layout: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude of every site."""
    lon, lat = (layout[name].broadcast_like(layout).transpose(*layout.dims) for name in ("lon", "lat"))
    return lon.values.astype(float).ravel(), lat.values.astype(float).ravel()


def site_areas(layout: xr.DataArray) -> np.ndarray:
    """Weights in proportion to each cell's area. Stations count equally."""
    lon, lat = site_lon_lat(layout)
    if layout.ndim == 1:
        return np.ones(layout.size)
    if min(layout.shape) == 1:
        return np.cos(np.radians(lat))
    points = unit_vectors(lat, lon).reshape(*layout.shape, 3)
    return np.linalg.norm(np.cross(np.gradient(points, axis=0), np.gradient(points, axis=1)), axis=-1).ravel()


def weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean over the last axis of the values that exist. Weights are (site) or (site, region)."""
    valid = np.isfinite(values)
    return ratio(np.where(valid, values, 0) @ weights, valid @ weights)


def ratio(top: np.ndarray | np.number, bottom: np.ndarray | np.number) -> np.ndarray:
    """A quotient that is NaN where the divisor is zero."""
    return top / np.where(bottom == 0, np.nan, bottom)


def on_same_sites(fields: Mapping[str, xr.DataArray]) -> list[xr.DataArray]:
    """The fields, with stations in the order of the first. The keys name them if their sites differ."""
    (first_name, first), *others = fields.items()
    result, wanted = [first], layout_of(first)
    for name, field in others:
        layout = layout_of(field)
        if "station_id" in wanted.coords and "station_id" in layout.coords:
            result.append(field.isel(station=_station_order(wanted, layout, first_name, name)))
            continue
        if layout.shape != wanted.shape or _largest_shift(wanted, layout) > _SAME_PLACE:
            shift = f", up to {_largest_shift(wanted, layout):.3g}° apart" if layout.shape == wanted.shape else ""
            raise InputError(
                f"the {first_name} values are on {_describe(wanted)} and the {name} values on "
                f"{_describe(layout)}{shift}; bring one to the other's sites with `deepesd extract --like`"
            )
        result.append(field)
    return result


def _station_order(wanted: xr.DataArray, layout: xr.DataArray, first: str, second: str) -> slice | list[int]:
    ids, others = ([str(name) for name in each["station_id"].values] for each in (wanted, layout))
    if ids == others:
        return slice(None)
    position = {name: index for index, name in enumerate(others)}
    if sorted(ids) == sorted(position) and len(position) == len(others):
        return [position[name] for name in ids]
    only = {first: sorted(set(ids) - set(others)), second: sorted(set(others) - set(ids))}
    how = []
    for side, names in only.items():
        if names:
            shown = names if len(names) <= 5 else [*names[:5], "..."]
            how.append(f"{len(names)} only in the {side} values ({', '.join(shown)})")
    raise InputError(f"the stations differ: {'; '.join(how) or 'an id repeats'}; keep the same ones in both")


def _largest_shift(first: xr.DataArray, second: xr.DataArray) -> float:
    (lon, lat), (other_lon, other_lat) = site_lon_lat(first), site_lon_lat(second)
    return float(max(np.abs(wrap(lon - other_lon)).max(), np.abs(lat - other_lat).max()))


def _describe(layout: xr.DataArray) -> str:
    lon, lat = site_lon_lat(layout)
    kind = f"{layout.size} stations" if layout.ndim == 1 else f"a {layout.shape[0]}x{layout.shape[1]} grid"
    return f"{kind} (lon {lon.min():g} to {lon.max():g}, lat {lat.min():g} to {lat.max():g})"
