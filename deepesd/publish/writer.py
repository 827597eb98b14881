"""Write CMOR files: their coordinates, their attributes, and their packed layout on disk.

All of HDF5's metadata come first, then the coordinates, then one chunk for each time step. A reader over HTTP then
finds any day from the start of the file. netCDF4 lays out the header without any values, and h5py reserves room for
the chunks' index before it writes the first. So no second pass is needed.
"""

import os
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import deflate
import h5py
import netCDF4
import numpy as np

from deepesd import __version__
from deepesd.days import Period, iso, to_ordinals
from deepesd.publish.attributes import FORMAT_VERSION
from deepesd.publish.profiles import Tables
from deepesd.regrid.grid import HEIGHT_ATTRIBUTES, NAME_ATTRIBUTES, Grid, edges_of
from deepesd.regrid.projection import with_earth
from deepesd.targets import target_variable

FILL = np.float32(1e20)

# HDF5 indexes chunks in a B-tree. A node has room for 64, and keeps nine tenths of them when it is split.
_CHUNKS_PER_NODE = 56
_NODE_BYTES = 3136  # of a field with three dimensions
_OTHER_NODES = 4  # the last leaf, the root, and one each for time and its bounds


@dataclass(frozen=True)
class Coordinate:
    """Any variable of a file but its field."""

    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    attrs: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class FileHeader:
    attributes: Mapping[str, Any]
    coordinates: Sequence[Coordinate]  # time first
    name: str  # of the field
    dims: tuple[str, ...]  # of the field, time first
    field_attributes: Mapping[str, Any]

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: size for each in self.coordinates for dim, size in zip(each.dims, each.values.shape, strict=True)}


def writing(
    path: Path, tables: Tables, attributes: Mapping[str, str], *, grid: Grid, days: np.ndarray, calendar: str
) -> AbstractContextManager[Callable[[np.ndarray], None]]:
    """Yield a function that appends (days, *grid) float32 values, which hold `FILL` where there is none."""
    name, file_attributes = attributes["variable_id"], {**attributes, **identity(tables)}
    entry = tables.variables[name]
    time = time_coordinates(tables, days, days, calendar=calendar, run_start=attributes["deepesd_first_day"])
    places, listed = site_coordinates(tables, grid)
    if metres := target_variable(name).height:
        places.append(height_coordinate(tables, metres))
        listed.append("height")
    described = {key: entry[key] for key in ("standard_name", "long_name", "units", "cell_methods")}
    if entry.get("positive"):  # the direction of a flux
        described["positive"] = entry["positive"]
    if tables.profile.has_units_metadata and entry["units"] == "K":
        described["units_metadata"] = "temperature: on_scale"
    if grid.is_stations:
        described["cell_methods"] = f"time: {entry['cell_methods'].split()[-1]}"
    elif entry.get("cell_measures"):
        described["cell_measures"] = entry["cell_measures"]
        file_attributes["external_variables"] = entry["cell_measures"].split()[-1]
    described["grid_mapping"] = "crs"
    if listed:
        described["coordinates"] = " ".join(listed)
    header = FileHeader(
        attributes=file_attributes,
        coordinates=[*time, *places, crs_coordinate(grid)],
        name=name,
        dims=("time", *dimensions_of(grid)),
        field_attributes=described,
    )
    return packed_file(path, header)


def identity(tables: Tables) -> dict[str, str]:
    """The attributes that are new each time a file is written."""
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    return {
        "creation_date": now,
        "tracking_id": f"{tables.tracking_prefix}{uuid.uuid4()}",
        "history": f"{now} written by deepesd {__version__}",
        "deepesd_version": __version__,
        "deepesd_format_version": str(FORMAT_VERSION),
    }


def time_coordinates(
    tables: Tables, first_days: np.ndarray, last_days: np.ndarray, *, calendar: str, run_start: str
) -> list[Coordinate]:
    """Each step runs from the midnight before its first day to that after its last, and is stamped midway."""
    profile, start = tables.profile, Period.parse(run_start).start
    origin = next((day for day in profile.time_origins if day <= start), profile.time_origins[-1])
    edges = np.column_stack([to_ordinals(first_days, calendar), to_ordinals(last_days, calendar) + 1])
    bounds = (edges - to_ordinals(np.array([origin]), calendar)).astype(float)
    units = f"days since {iso(origin)}{profile.origin_clock}"
    attrs = _axis(tables.axes["time"]) | {"units": units, "calendar": calendar, "bounds": "time_bnds"}
    if profile.has_units_metadata and calendar in ("standard", "proleptic_gregorian", "julian"):
        attrs["units_metadata"] = "leap_seconds: none"
    return [
        Coordinate("time", ("time",), bounds.mean(axis=1), attrs),
        Coordinate("time_bnds", ("time", "bnds"), bounds),
    ]


def height_coordinate(tables: Tables, metres: int) -> Coordinate:
    entry = tables.axes[f"height{metres}m"]
    return Coordinate("height", (), np.array(float(entry["value"])), _axis(entry) | {"positive": entry["positive"]})


def crs_coordinate(grid: Grid) -> Coordinate:
    mapping = with_earth(grid.mapping or {"grid_mapping_name": "latitude_longitude"})
    return Coordinate("crs", (), np.array(0, np.int32), mapping)


def dimensions_of(grid: Grid) -> tuple[str, ...]:
    return ("rlat", "rlon") if grid.is_rotated and grid.lat.ndim == 2 else grid.dims


def site_coordinates(tables: Tables, grid: Grid) -> tuple[list[Coordinate], list[str]]:
    """With the names of those that the field must list, as they are no axes."""
    if grid.is_stations:
        stations = _stations(tables, grid)
        return stations, [coordinate.name for coordinate in stations]
    if grid.is_regular:
        return _regular_cells(tables, grid), []
    return _projected_cells(tables, grid), ["lat", "lon"]


def _axis(entry: Mapping[str, str], with_axis: bool = True) -> dict[str, str]:
    described = {key: entry[key] for key in ("standard_name", "long_name", "units")}
    return described | {"axis": entry["axis"]} if with_axis else described


def _bounded(name: str, values: np.ndarray, edges: np.ndarray, attrs: Mapping[str, str]) -> list[Coordinate]:
    return [
        Coordinate(name, (name,), values.astype(float), {**attrs, "bounds": f"{name}_bnds"}),
        Coordinate(f"{name}_bnds", (name, "bnds"), np.column_stack([edges[:-1], edges[1:]]).astype(float)),
    ]


def _regular_cells(tables: Tables, grid: Grid) -> list[Coordinate]:
    entries, found = (tables.axes["latitude"], tables.axes["longitude"]), []
    for entry, values, edges in zip(entries, (grid.lat, grid.lon), grid.edges(), strict=True):
        found += _bounded(entry["out_name"], values, edges, _axis(entry))
    return found


def _projected_cells(tables: Tables, grid: Grid) -> list[Coordinate]:
    entries, dims, found = (tables.axes["latitude"], tables.axes["longitude"]), dimensions_of(grid), []
    for dim, axis, attrs, letter in zip(dims, (grid.y, grid.x), grid.axis_attributes(), "YX", strict=True):
        if axis is not None:
            named = attrs | {"long_name": attrs["standard_name"].replace("_", " "), "axis": letter}
            found += _bounded(dim, axis, edges_of(axis), named)
    for entry, values, corners in zip(entries, (grid.lat, grid.lon), grid.corners(), strict=True):
        name = entry["out_name"]
        vertices = np.stack([corners[:-1, :-1], corners[:-1, 1:], corners[1:, 1:], corners[1:, :-1]], axis=-1)
        vertices -= 360 * np.round((vertices - values[..., None]) / 360)
        described = _axis(entry, with_axis=False) | {"bounds": f"vertices_{name}"}
        found.append(Coordinate(name, dims, values.astype(float), described))
        found.append(Coordinate(f"vertices_{name}", (*dims, "vertices"), vertices.astype(float)))
    return found


def _stations(tables: Tables, grid: Grid) -> list[Coordinate]:
    found = [
        Coordinate(entry["out_name"], ("station",), values.astype(float), _axis(entry, with_axis=False))
        for entry, values in ((tables.axes["latitude"], grid.lat), (tables.axes["longitude"], grid.lon))
    ]
    of_ids = {"cf_role": "timeseries_id", "long_name": "station id"}
    found.append(_texts("station_id", "id_length", grid.station_ids or (), of_ids))
    if grid.station_names:
        found.append(_texts("station_name", "name_length", grid.station_names, NAME_ATTRIBUTES))
    if grid.station_heights:
        found.append(Coordinate("alt", ("station",), np.array(grid.station_heights), HEIGHT_ATTRIBUTES))
    return found


def _texts(name: str, length: str, texts: Sequence[str], attrs: Mapping[str, str]) -> Coordinate:
    characters = np.array([text.encode() for text in texts]).view("S1").reshape(len(texts), -1)
    return Coordinate(name, ("station", length), characters, {**attrs, "_Encoding": "utf-8"})


@contextmanager
def packed_file(path: Path, header: FileHeader) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that appends (steps, *grid) float32 values, which hold `FILL` where there is none."""
    steps, *shape = (header.sizes[dim] for dim in header.dims)
    _lay_out(path, header)
    file = open_unbuffered(path, steps)
    try:
        for coordinate in header.coordinates:
            _store(file[coordinate.name], coordinate)
        dataset, written = file[header.name], 0
        origin = (0,) * len(shape)

        def append(values: np.ndarray) -> None:
            nonlocal written
            for chunk in deflated(values):
                dataset.id.write_direct_chunk((written, *origin), chunk)
                written += 1

        dataset.resize(steps, axis=0)
        yield append
        if written != steps:
            raise RuntimeError(f"{path}: {written} of {steps} time steps were written")
    except BaseException:
        with suppress(OSError, RuntimeError):  # the first error is the one to report
            file.close()
        raise
    file.close()


def deflated(values: np.ndarray) -> Iterator[bytearray]:
    """Yield each map of (steps, *grid) values as the chunk that a field of `add_field` stores."""
    shuffled = np.empty((4, values[0].size), np.uint8)
    for step in np.ascontiguousarray(values, "<f4").view(np.uint8).reshape(len(values), -1, 4):
        shuffled[...] = step.T
        yield deflate.zlib_compress(shuffled, 1)


def open_unbuffered(path: Path, chunks: int) -> h5py.File:
    """Values that HDF5 holds back are written when h5py lets go of their variable, where an error is only printed."""
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_sieve_buf_size(0)
    access.set_cache(0, 0, 0, 0.0)  # of chunks
    access.set_meta_block_size((chunks // _CHUNKS_PER_NODE + _OTHER_NODES) * _NODE_BYTES)
    access.set_file_locking(False, False)
    access.set_libver_bounds(h5py.h5f.LIBVER_EARLIEST, h5py.h5f.LIBVER_LATEST)
    return h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDWR, fapl=access))


def _store(dataset: h5py.Dataset, coordinate: Coordinate) -> None:
    if "time" in coordinate.dims:
        dataset.resize(coordinate.values.shape)
    # In the file's own type: h5py would convert each character of a station's id to an empty string.
    values = np.asarray(coordinate.values, order="C")
    dataset.id.write(h5py.h5s.ALL, h5py.h5s.ALL, values, mtype=dataset.id.get_type())


def _lay_out(path: Path, header: FileHeader) -> None:
    sizes = header.sizes
    with netCDF4.Dataset(path, "w", format="NETCDF4_CLASSIC") as file:
        file.setncatts(header.attributes)
        for dim, size in sizes.items():
            file.createDimension(dim, None if dim == "time" else size)
        for each in header.coordinates:
            chunks = each.values.shape if "time" in each.dims else None
            file.createVariable(each.name, each.values.dtype, each.dims, chunksizes=chunks).setncatts(each.attrs)
        chunks = (1, *(sizes[dim] for dim in header.dims[1:]))
        add_field(file, header.name, header.dims, chunks, header.field_attributes)


def add_field(
    file: netCDF4.Dataset, name: str, dims: Sequence[str], chunks: Sequence[int], attributes: Mapping[str, Any]
) -> None:
    """Add an empty, deflated float32 variable."""
    variable = file.createVariable(
        name, "f4", tuple(dims), zlib=True, complevel=1, shuffle=True, chunksizes=chunks, fill_value=FILL
    )
    variable.setncatts({**attributes, "missing_value": FILL})
