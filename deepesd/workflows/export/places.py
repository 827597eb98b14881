"""The places and regions that a user asks for, and the cells or stations that stand for them."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyproj
import shapely
from shapely.geometry import shape

from deepesd.errors import InputError
from deepesd.read.stations.headings import with_role
from deepesd.read.stations.positions import positions_in
from deepesd.regrid.grid import Grid, extent, parse_point, unit_vectors, wrap
from deepesd.text import parse_table, read_text

_EARTH_RADIUS = 6371  # km
_STATION_REACH = 25  # km


@dataclass(frozen=True)
class Place:
    """A name in the table, and the weights of the sites whose mean it is."""

    name: str
    sites: np.ndarray  # flat positions in the grid
    weights: np.ndarray
    remark: str  # what was taken


@dataclass(frozen=True)
class Wanted:
    points: dict[str, tuple[float, float]]  # longitude and latitude
    stations: Sequence[str]
    regions: dict[str, shapely.Geometry]

    @classmethod
    def of(cls, at: Sequence[str], places: Path | None, stations: Sequence[str], regions: Path | None) -> "Wanted":
        typed = [parse_point(text, "--at") for text in at]
        points = {f"lon {lon:g}, lat {lat:g}": (lon, lat) for lon, lat in typed}
        points |= _unique(_listed_points(places), places) if places else {}
        return cls(points, stations, _unique(_shapes(regions), regions) if regions else {})

    def __bool__(self) -> bool:
        return bool(self.points or self.stations or self.regions)


def _unique(named: Iterator[tuple], path: Path) -> dict:
    by_name = {}
    for name, value in named:
        if name in by_name:
            raise InputError(f"{path} has the name {name!r} twice, and their rows could not be told apart")
        by_name[name] = value
    if not by_name:
        raise InputError(f"{path} holds no place")
    return by_name


def _listed_points(path: Path) -> Iterator[tuple[str, tuple[float, float]]]:
    def is_header(keys: list[str]) -> bool:
        return all(with_role(keys, role) for role in ("latitude", "longitude"))

    table = parse_table(read_text(path), str(path), is_header, "name, longitude and latitude")
    positions = [at for role in ("latitude", "longitude") for at in with_role(table.header, role)]
    naming = with_role(table.header, "name") + [at for at in range(len(table.header)) if at not in positions]
    for row, line, (lat, lon) in zip(table.rows, table.lines, positions_in(table), strict=True):
        if not (abs(lon) <= 360 and abs(lat) <= 90):
            raise InputError(f"{path}, line {line}: the place has no possible position")
        yield (row[naming[0]] if naming else "") or f"lon {lon:g}, lat {lat:g}", (lon, lat)


def _shapes(path: Path) -> Iterator[tuple[str, shapely.Geometry]]:
    """Read the polygons of a GeoJSON file or a shapefile, in longitude and latitude."""
    import shapefile

    try:
        if path.suffix.lower() == ".shp":
            with shapefile.Reader(path.absolute(), encodingErrors="replace") as reader:
                content = dict(reader.__geo_interface__)
            crs = read_text(path.with_suffix(".prj")) if path.with_suffix(".prj").exists() else None
        else:
            content = json.loads(read_text(path))
            crs = (content.get("crs") or {}).get("properties", {}).get("name")
        to_degrees = pyproj.Transformer.from_crs(crs or "OGC:CRS84", "OGC:CRS84", always_xy=True).transform
        features = content.get("features", [content])
        shapes = [shape(feature.get("geometry", feature)) for feature in features]
    except (
        ValueError,
        KeyError,
        AttributeError,
        TypeError,
        OSError,
        shapely.errors.ShapelyError,
        shapefile.ShapefileException,
        pyproj.exceptions.CRSError,
    ) as error:
        raise InputError(f"{path} cannot be read as GeoJSON or a shapefile: {error}") from error
    for number, (feature, geometry) in enumerate(zip(features, shapes, strict=True), 1):
        texts = {
            key.lower(): value for key, value in (feature.get("properties") or {}).items() if isinstance(value, str)
        }
        name = texts.get("name") or next(filter(None, texts.values()), f"region {number}")
        area = shapely.make_valid(shapely.transform(geometry, lambda points: np.column_stack(to_degrees(*points.T))))
        if not area.area or np.abs(area.bounds).max() > 360:
            raise InputError(f"{path}: {name} is no polygon in degrees. A projected shapefile needs its .prj file")
        yield name, area


@dataclass(frozen=True)
class Sites:
    """A grid or stations, and which of them have values."""

    grid: Grid
    has_values: np.ndarray  # flat

    def places(self, wanted: Wanted) -> list[Place]:
        """With nothing wanted, every station. One that this variable lacks is passed over."""
        ids = self.grid.station_ids or ()
        if not ids and (wanted.stations or not wanted):
            raise InputError("this output is on a grid: say where with --at, --places or --regions")
        asked = {name.casefold() for name in (wanted.stations if wanted else ids)}
        chosen = [site for site in range(len(ids)) if asked & self._called(site) and self.has_values[site]]
        return [
            *(Place(self.grid.site_name(site), np.array([site]), np.ones(1), "") for site in chosen),
            *(self._nearest(name, *point) for name, point in wanted.points.items()),
            *(self._mean_over(name, area) for name, area in wanted.regions.items()),
        ]

    def _called(self, site: int) -> set[str]:
        """Give a station's id and name, in lower case."""
        return {each[site].casefold() for each in (self.grid.station_ids, self.grid.station_names) if each}

    @cached_property
    def _lat_lon(self) -> tuple[np.ndarray, np.ndarray]:
        lat, lon = self.grid.points()
        return lat.ravel(), lon.ravel()

    @cached_property
    def _vectors(self) -> np.ndarray:
        return unit_vectors(*self._lat_lon)

    def _cells(self, sites: np.ndarray, around: float) -> np.ndarray:
        """Make the polygons of some cells, with longitudes near `around`."""
        rows, columns = np.unravel_index(sites, self.grid.shape)
        corners = rows[:, None] + np.array([0, 0, 1, 1]), columns[:, None] + np.array([0, 1, 1, 0])
        lat, lon = (each[corners] for each in self._corners)
        centres = around + wrap(self._lat_lon[1][sites, None] - around)
        return shapely.polygons(np.stack([centres + wrap(lon - centres), lat], axis=-1))

    @cached_property
    def _corners(self) -> tuple[np.ndarray, np.ndarray]:
        return self.grid.corners()

    def _nearest(self, name: str, lon: float, lat: float) -> Place:
        """Take the cell that holds a point, or the station beside it."""
        cosines = self._vectors @ unit_vectors(np.array(lat), np.array(lon))
        distances = _EARTH_RADIUS * np.arccos(cosines.clip(-1, 1))
        site = nearest = int(np.where(self.has_values, distances, np.inf).argmin())
        problem = f"is over {_STATION_REACH} km from any station" if distances[site] > _STATION_REACH else ""
        if not self.grid.is_stations:
            around = np.argsort(distances)[:9]
            holding = around[shapely.intersects(self._cells(around, lon), shapely.Point(lon, lat))]
            problem = "lies in a cell without values, as in the sea" if len(holding) else f"lies outside {self.grid}"
            if self.has_values[holding].any():
                site, problem = int(holding[self.has_values[holding]][0]), ""
        if problem:
            raise InputError(
                f"{name} {problem}. The nearest is {self.grid.site_name(nearest)}, {distances[nearest]:.0f} km away"
            )
        return Place(name, np.array([site]), np.ones(1), f"{self.grid.site_name(site)}, {distances[site]:.1f} km away")

    def _mean_over(self, name: str, area: shapely.Geometry) -> Place:
        """Weigh each cell by the area that it shares with the region. Stations count equally."""
        sites, middle = np.flatnonzero(self.has_values), area.centroid
        lat, lon = (each[sites] for each in self._lat_lon)
        shapely.prepare(area)
        if self.grid.is_stations:
            weights = shapely.intersects_xy(area, middle.x + wrap(lon - middle.x), lat).astype(float)
            remark = f"the mean of {weights.sum():.0f} stations"
        else:
            cells, weights = self._cells(sites, middle.x), np.zeros(len(sites))
            touched = shapely.intersects(area, cells)
            weights[touched] = shapely.area(shapely.intersection(cells[touched], area))
            remark = f"the mean of {(weights > 0).sum()} cells, which cover {weights.sum() / area.area:.0%} of it"
            weights *= np.cos(np.radians(lat))
        if not weights.any():
            raise InputError(f"the region {name} holds no site; the sites lie at {extent(lat, lon)}")
        return Place(name, sites[weights > 0], weights[weights > 0] / weights.sum(), remark)
