"""The one file that `predict` writes. Each job deflates its maps into a part, and the command copies those in."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from deepesd.days import iso
from deepesd.downscaling.cache import count_filled
from deepesd.downscaling.harmonize import Statistics
from deepesd.downscaling.job import Job, checked_maps, filled_text, findings_of
from deepesd.inputs.models import TrainedModel
from deepesd.model.metadata import ModelMetadata
from deepesd.publish import writer
from deepesd.publish.profiles import Tables
from deepesd.publish.writer import Coordinate
from deepesd.read.units import factor
from deepesd.screening.findings import Finding, recorded
from deepesd.storage import digest, needing_space
from deepesd.targets import target_variable

_MEMBER = "member"


@dataclass
class Part:
    """The deflated maps of one job, end to end in the file at `path`."""

    path: Path
    findings: list[Finding]
    filled: Mapping[str, int]
    maps: list[tuple[str, int, int, int]] = field(default_factory=list)  # variable, realization, day and bytes


def write_part(job: Job, statistics: Statistics) -> Part:
    """Downscale a job into its root. The files' attribute `units` says which units are wanted."""
    findings = [finding for file in job.files for finding in findings_of(job, file, statistics)]
    part = Part(job.root / digest(job.files[0].path), findings, count_filled(job.predictors.cached, job.days))
    with needing_space(part.path), part.path.open("wb") as stream:
        for file, days, maps in checked_maps(job, statistics):
            quantity = target_variable(file.variable)
            if file.attributes["units"] == quantity.model_units:
                maps = np.where(maps == writer.FILL, maps, quantity.to_model_units(maps))
            axes = job.runner_of(file).metadata.provenance.target_axes
            maps = np.flip(maps, tuple(1 + number for number, axis in enumerate(axes) if axis["is_reversed"]))
            for day, chunk in zip(days.tolist(), writer.deflated(maps), strict=True):
                part.maps.append((file.variable, file.sampling.realization, day, stream.write(chunk)))
    return part


def lay_out(
    path: Path,
    tables: Tables,
    models: Sequence[TrainedModel],
    attributes: Mapping[str, Mapping[str, str]],
    *,
    days: np.ndarray,
    calendar: str,
    minute: int,
) -> None:
    """Write all but the values. `attributes` are by variable, and `minute` is the time of day of each stamp."""
    time, bounds = writer.time_coordinates(tables, days, days, calendar=calendar, run_start=iso(days[0]))
    coordinates = [replace(time, values=bounds.values[:, 0] + minute / 1440), bounds]
    if (realizations := max(model.section.realizations for model in models)) > 1:
        numbers = np.arange(1, realizations + 1, dtype=np.int32)
        coordinates.append(Coordinate(_MEMBER, (_MEMBER,), numbers, {"standard_name": "realization"}))
    dims, places, placed = _target_coordinates(tables, models[0].runner.metadata)
    with netCDF4.Dataset(path, "w") as file:
        for each in (*coordinates, *places):
            for dim, size in zip(each.dims, each.values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            variable = file.createVariable(each.name, each.values.dtype, each.dims)
            variable[...] = each.values
            variable.setncatts(each.attrs)
        for model in models:
            leading = ["time", _MEMBER] if model.section.realizations > 1 else ["time"]
            chunks = (1,) * len(leading) + model.target.shape
            for name in model.variables:
                named = {key: tables.variables[name][key] for key in ("standard_name", "long_name")}
                named["cell_methods"] = f"time: {tables.variables[name]['cell_methods'].split()[-1]}"
                if attributes[name]["units"] == "mm/day":  # the standard name is tied to its units
                    named["standard_name"] = "lwe_precipitation_rate"
                if attributes[name]["units"] in ("K", "degC"):
                    named["units_metadata"] = "temperature: on_scale"
                writer.add_field(file, name, [*leading, *dims], chunks, {**named, **placed, **attributes[name]})


def _target_coordinates(tables: Tables, metadata: ModelMetadata) -> tuple[Sequence[str], list[Coordinate], dict]:
    """Give the target's dimensions and coordinates, and the attributes by which a field refers to them."""
    grid, axes = metadata.target, metadata.provenance.target_axes
    if not axes:
        places, listed = writer.site_coordinates(tables, grid)
        placed = {"grid_mapping": "crs"} | ({"coordinates": " ".join(listed)} if listed else {})
        return writer.dimensions_of(grid), [*places, writer.crs_coordinate(grid)], placed
    dims = tuple(axis["name"] for axis in axes)
    places = [
        Coordinate(axis["name"], (axis["name"],), np.array(axis["values"]), axis["attrs"] | {"axis": letter})
        for axis, letter in zip(axes, "YX", strict=True)
    ]
    if grid.is_regular:
        return dims, places, {}
    names = [name if name not in dims else f"true_{name}" for name in ("lat", "lon")]  # rotated axes may have these
    for name, ours in zip(names, ("lat", "lon"), strict=True):
        places.append(Coordinate(name, dims, *grid.coordinates()[ours][1:]))
    placed = {"coordinates": " ".join(names)}
    metres = factor(axes[0]["attrs"].get("units", ""), "m") or 1
    if grid.y is not None and np.allclose(places[0].values * metres, grid.y, atol=1e-3 * np.abs(grid.y).max()):
        crs = writer.crs_coordinate(grid)
        offsets = {key: crs.attrs[key] / metres for key in ("false_easting", "false_northing") if key in crs.attrs}
        places.append(replace(crs, attrs={**crs.attrs, **offsets}))
        placed["grid_mapping"] = "crs"
    return dims, places, placed


def fill(path: Path, parts: Iterable[Part], days: np.ndarray, attributes: Mapping[str, Any]) -> None:
    """Copy the maps of these days from each part as it comes, and then add the global attributes."""
    rows = {day: row for row, day in enumerate(days.tolist())}
    findings = []
    filled: Counter[str] = Counter()
    with writer.open_unbuffered(path, len(days)) as file:
        for part in parts:
            findings += part.findings
            filled.update(part.filled)
            fields = {name: file[name] for name in {name for name, *_ in part.maps}}
            for name, realization, day, chunk in _chunks(part):
                if day in rows:
                    # A field without members has only realization 1, which leaves its second index at 0.
                    place = (rows[day], realization - 1, 0, 0)[: fields[name].ndim]
                    fields[name].id.write_direct_chunk(place, chunk)
            part.path.unlink()
    noted = {"deepesd_findings": recorded(findings), "deepesd_filled_values": filled_text(filled)}
    with netCDF4.Dataset(path, "a") as dataset:
        dataset.setncatts({**attributes, **noted})


def _chunks(part: Part) -> Iterator[tuple[str, int, int, bytes]]:
    with part.path.open("rb") as stream:
        for name, realization, day, size in part.maps:
            yield name, realization, day, stream.read(size)
