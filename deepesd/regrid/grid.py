"""Where values lie: a regular grid, a rotated or projected one, or stations."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from deepesd.errors import InputError
from deepesd.storage import digest

MAX_CELLS = 30_000_000
SAME_PLACE = 1e-4  # degrees; files of one run differ in their last digits

NAME_ATTRIBUTES = {"standard_name": "platform_name", "long_name": "station name"}
HEIGHT_ATTRIBUTES = {"standard_name": "surface_altitude", "long_name": "station height", "units": "m"}


@dataclass(frozen=True, eq=False)
class Grid:
    """`lat` and `lon` are the axes of a regular grid, 2-D on a projected grid, and per station otherwise."""

    lat: np.ndarray
    lon: np.ndarray
    station_ids: tuple[str, ...] | None = None
    y: np.ndarray | None = None  # the projection's own axes, where they can be trusted
    x: np.ndarray | None = None
    mapping: dict[str, Any] = field(default_factory=dict)  # CF grid mapping attributes
    lat_edges: np.ndarray | None = None  # of a Gaussian grid, whose cells do not end midway
    # These only describe stations. No key or comparison holds them, so giving them outdates nothing.
    station_names: tuple[str, ...] | None = None
    station_heights: tuple[float, ...] | None = None  # m; NaN where it is unknown

    @classmethod
    def spanning(cls, lon: tuple[float, float], lat: tuple[float, float], step: float) -> "Grid":
        """Centres from west to east and from south to north. An east below the west crosses the date line."""
        west, east = west_east(lon)
        counts = [int(min((last - first) / step, 1e12) + 1e-6) + 1 for first, last in (lat, (west, east))]
        require_size(counts[0] * counts[1], f"a step of {step:g} degrees")
        return cls((lat[0] + step * np.arange(counts[0])).round(9), (west + step * np.arange(counts[1])).round(9))

    @classmethod
    def of_points(cls, lat: np.ndarray, lon: np.ndarray) -> "Grid":
        """Places without names, as numbered stations."""
        return cls(lat, lon, tuple(map(str, range(len(lat)))))

    @property
    def is_stations(self) -> bool:
        return self.station_ids is not None

    @property
    def is_regular(self) -> bool:
        return self.lat.ndim == 1 and not self.is_stations

    @property
    def is_rotated(self) -> bool:
        return self.mapping.get("grid_mapping_name") == "rotated_latitude_longitude"

    @property
    def is_periodic(self) -> bool:
        if not self.is_regular or len(self.lon) < 3:
            return False
        return bool(self.lon[0] + 360 - self.lon[-1] <= 1.5 * np.diff(self.lon).max())

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.lat), len(self.lon)) if self.is_regular else self.lat.shape

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def dims(self) -> tuple[str, ...]:
        if self.is_stations:
            return ("station",)
        return ("lat", "lon") if self.is_regular else ("y", "x")

    @cached_property
    def key(self) -> str:
        return digest(self.lat, self.lon, self.station_ids, self.lat_edges)

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """The latitude and longitude of every cell, in the grid's shape."""
        if self.is_regular:
            lat, lon = np.meshgrid(self.lat, self.lon, indexing="ij")
            return lat, lon
        return self.lat, self.lon

    def site_name(self, site: int) -> str:
        """Name a station or a cell, by its flat position, for a message."""
        if self.station_ids is not None:
            return station_label(self.station_ids[site], self.station_names[site] if self.station_names else "")
        lat, lon = (points.flat[site] for points in self.points())
        return f"the cell at lon {lon:.5g}, lat {lat:.5g}"

    def matches(self, other: "Grid") -> bool:
        if self.shape != other.shape or self.station_ids != other.station_ids:
            return False
        pairs = zip(self.points(), other.points(), strict=True)
        return all(np.allclose(wrap(a - b), 0, atol=SAME_PLACE) or np.isnan(a).all() for a, b in pairs)

    def subset(self, rows: np.ndarray, columns: np.ndarray) -> "Grid":
        """The given rows and columns. Stations are the columns of a single row."""
        if self.station_ids is not None:
            return Grid(
                self.lat[columns],
                self.lon[columns],
                tuple(self.station_ids[i] for i in columns),
                station_names=self.station_names and tuple(self.station_names[i] for i in columns),
                station_heights=self.station_heights and tuple(self.station_heights[i] for i in columns),
            )
        if self.is_regular:
            return Grid(self.lat[rows], np.unwrap(self.lon[columns], period=360))
        block = np.ix_(rows, columns)
        y, x = (None, None) if self.y is None or self.x is None else (self.y[rows], self.x[columns])
        return replace(self, lat=self.lat[block], lon=self.lon[block], y=y, x=x)

    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        """Cell corners, one more than the cells each way. Rebuilt from the centres: stored ones often lie."""
        if min(self.shape) < 2:
            raise InputError(f"{self} is too narrow to tell the size of its cells")
        if self.is_regular:
            lat, lon = np.meshgrid(*self.edges(), indexing="ij")
            return lat, lon
        vectors = edges_of(edges_of(unit_vectors(self.lat, self.lon)).swapaxes(0, 1)).swapaxes(0, 1)
        lat = np.degrees(np.arctan2(vectors[..., 2], np.hypot(vectors[..., 0], vectors[..., 1])))
        return lat, np.degrees(np.arctan2(vectors[..., 1], vectors[..., 0]))

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The cell edges along both axes of a regular grid."""
        return np.clip(edges_of(self.lat) if self.lat_edges is None else self.lat_edges, -90, 90), edges_of(self.lon)

    def coordinates(self) -> dict[str, Any]:
        """Coordinates for an xarray object, with CF attributes."""
        lat_dims, lon_dims = (("lat",), ("lon",)) if self.is_regular else (self.dims, self.dims)
        coordinates: dict[str, Any] = {
            "lat": (lat_dims, self.lat, {"standard_name": "latitude", "units": "degrees_north"}),
            "lon": (lon_dims, self.lon, {"standard_name": "longitude", "units": "degrees_east"}),
        }
        if self.is_regular:
            coordinates["lat"][2]["axis"], coordinates["lon"][2]["axis"] = "Y", "X"
        if self.is_stations:
            coordinates["station_id"] = ("station", np.array(self.station_ids), {"cf_role": "timeseries_id"})
        if self.station_names:
            coordinates["station_name"] = ("station", np.array(self.station_names), NAME_ATTRIBUTES)
        if self.station_heights:
            coordinates["alt"] = ("station", np.array(self.station_heights), HEIGHT_ATTRIBUTES)
        if self.y is not None:
            y_attributes, x_attributes = self.axis_attributes()
            coordinates |= {
                "y": ("y", self.y, y_attributes | {"axis": "Y"}),
                "x": ("x", self.x, x_attributes | {"axis": "X"}),
            }
        if self.mapping:
            coordinates["crs"] = ((), np.int32(0), self.mapping)
        return coordinates

    def axis_attributes(self) -> list[dict[str, str]]:
        if self.is_rotated:
            return [{"standard_name": f"grid_{name}", "units": "degrees"} for name in ("latitude", "longitude")]
        return [{"standard_name": f"projection_{name}_coordinate", "units": "m"} for name in "yx"]

    def __str__(self) -> str:
        size = f"{self.size} stations" if self.is_stations else f"{self.shape[0]} x {self.shape[1]} cells"
        return f"{size} ({extent(self.lat, self.lon)})"


def parse_point(text: str, option: str) -> tuple[float, float]:
    """Read the longitude and latitude that a command's option gives."""
    try:
        lon, lat = map(float, text.split(","))
    except ValueError:
        lon = lat = np.nan
    if not (abs(lon) <= 360 and abs(lat) <= 90):
        raise InputError(f"{option} {text}: write LON,LAT in degrees, as in {option} -3.7,40.4")
    return lon, lat


def station_label(station_id: str, name: str) -> str:
    """Name a station in words that no spreadsheet takes for a number."""
    return f"{name} ({station_id})" if name else f"station {station_id}"


def cells_within(
    grid: Grid, lon: tuple[float, float] | None, lat: tuple[float, float] | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns that span a box, and which of the grid's cells have their centre in it."""
    latitudes, longitudes = grid.points()
    inside = np.ones(grid.shape, bool)
    if lat:
        inside &= (latitudes >= lat[0] - SAME_PLACE) & (latitudes <= lat[1] + SAME_PLACE)
    if lon:
        west, east = west_east(lon)
        eastward = (longitudes - west + SAME_PLACE) % 360
        inside &= eastward <= east - west + 2 * SAME_PLACE
    if not inside.any():
        raise InputError(f"no cell of {grid} lies in the box with lon {lon} and lat {lat}")
    rows, columns = (np.flatnonzero(np.atleast_2d(inside).any(axis=axis)) for axis in (1, 0))
    if grid.is_regular and lon and not grid.is_periodic and np.ptp(columns) >= len(columns):
        raise InputError(f"the box with lon {lon} takes two separate ends of {grid}: give its west first")
    if grid.is_regular and lon and grid.is_periodic:
        columns = columns[np.argsort(eastward[0, columns])]  # the box may lie across the grid's seam
    elif not grid.is_stations:
        rows, columns = np.arange(rows[0], rows[-1] + 1), np.arange(columns[0], columns[-1] + 1)
    return rows, columns, inside


def require_size(cells: int, cause: str) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"{cause} gives a grid of {cells:,} cells, {cells * 4 * 365 / 1e9:,.0f} GB for each year of "
            f"one variable; the limit is {MAX_CELLS:,} cells"
        )


def extent(lat: np.ndarray, lon: np.ndarray) -> str:
    return f"lon {lon.min():.6g} to {lon.max():.6g}, lat {lat.min():.6g} to {lat.max():.6g}"


def wrap(lon: Any) -> Any:
    """Longitudes into -180..180, leaving those already there exactly as they are."""
    return lon - 360 * np.floor((lon + 180) / 360)


def west_east(lon: tuple[float, float]) -> tuple[float, float]:
    width = lon[1] - lon[0] if lon[1] >= lon[0] else lon[1] - lon[0] + 360
    west = float(wrap(lon[0]))
    return west, west + width


def longitude_order(lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ascending longitudes, contiguous even across the date line, and where each stands in `lon`."""
    ascending, order = np.unique(wrap(lon), return_index=True)
    gaps = np.diff(ascending)
    if len(gaps) and gaps.max() > 1.5 * (ascending[0] + 360 - ascending[-1]):
        start = int(gaps.argmax()) + 1
        return np.concatenate([ascending[start:], ascending[:start] + 360]), np.roll(order, -start)
    return ascending, order


def edges_of(centres: np.ndarray) -> np.ndarray:
    """Midpoints along the first axis, and half a step beyond both ends."""
    padded = np.concatenate([2 * centres[:1] - centres[1:2], centres, 2 * centres[-1:] - centres[-2:-1]])
    return (padded[:-1] + padded[1:]) / 2


def unit_vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
