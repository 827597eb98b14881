"""The sites of a field, whether grid cells or stations: where they are, their regions, and results laid out on them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from deepesd.errors import InputError
from deepesd.regrid.grid import extent, station_label, unit_vectors, west_east, wrap

_SAME_PLACE = 1e-3  # degrees; coordinates kept as float32 differ by less

Box = tuple[float, float, float, float]  # west, east, south, north

DOMAIN = "Whole domain"
PRUDENCE: dict[str, Box] = {
    "British Isles (BI)": (-10, 2, 50, 59),
    "Iberian Peninsula (IP)": (-10, 3, 36, 44),
    "France (FR)": (-5, 5, 44, 50),
    "Mid-Europe (ME)": (2, 16, 48, 55),
    "Scandinavia (SC)": (5, 30, 55, 70),
    "Alps (AL)": (5, 15, 44, 48),
    "Mediterranean (MD)": (3, 25, 36, 44),
    "Eastern Europe (EA)": (16, 30, 44, 55),
}
_LEAST_SPAN = 0.25  # of a PRUDENCE box; the mean of one corner must not carry the region's name
_LEAST_COVER = 0.5  # of a region's area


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


def site_names(layout: xr.DataArray) -> list[str]:
    """Name every site for a table: a station by its name and id, and a cell by its place."""
    if "station_id" in layout.coords:
        names = layout["station_name"].values if "station_name" in layout.coords else [""] * layout.size
        return [
            station_label(str(each), str(name)) for each, name in zip(layout["station_id"].values, names, strict=True)
        ]
    return [f"lon {lon:.5g}, lat {lat:.5g}" for lon, lat in zip(*site_lon_lat(layout), strict=True)]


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


@dataclass(frozen=True)
class Regions:
    """The whole domain first, then each box, as area weights (site, region) that sum to one."""

    layout: xr.DataArray
    names: tuple[str, ...]
    weights: np.ndarray

    @classmethod
    def of(cls, sites: xr.DataArray, boxes: Mapping[str, Box] | None = None) -> "Regions":
        """`sites` is true where there are predictions. Without boxes, the PRUDENCE regions that they span."""
        layout = layout_of(sites)
        used = sites.transpose(*layout.dims).values.ravel().astype(bool)
        lon, lat = site_lon_lat(layout)
        chosen = {DOMAIN: used}
        for name, (west, east, south, north) in (boxes or PRUDENCE).items():
            west, east = west_east((west, east))
            eastward = (lon - west) % 360
            inside = used & (eastward <= east - west) & (lat >= south) & (lat <= north)
            if boxes and not inside.any():
                raise InputError(f"the region {name!r} holds no site; the sites lie at {extent(lat[used], lon[used])}")
            spanned = np.ptp(eastward[inside]) * np.ptp(lat[inside]) if inside.any() else 0
            spans_enough = spanned >= _LEAST_SPAN * (east - west) * (north - south)
            is_whole_domain = (inside == used).all()
            if boxes or (spans_enough and not is_whole_domain):
                chosen[name] = inside
        weights = np.stack(list(chosen.values()), axis=1) * site_areas(layout)[:, None]
        return cls(layout, tuple(chosen), weights / weights.sum(axis=0))

    @property
    def sites(self) -> np.ndarray:
        return self.weights[:, 0] > 0

    def mean(self, values: np.ndarray) -> np.ndarray:
        """(..., site) to (..., region). NaN where under half of a region has values."""
        return self.mean_of_sums(self.sums(values))

    def sums(self, values: np.ndarray, sites: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The weighted total of some sites' values, and their weight. Both add up over blocks of sites."""
        valid, weights = np.isfinite(values), self.weights[sites]
        return np.stack([np.where(valid, values, 0) @ weights, valid @ weights])

    @staticmethod
    def mean_of_sums(sums: np.ndarray) -> np.ndarray:
        total, covered = sums
        return total / np.where(covered >= _LEAST_COVER - 1e-9, covered, np.nan)
