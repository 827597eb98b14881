"""Check published files: daily and derived ones. Checks yield their faults."""

import re
import uuid
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import cftime
import netCDF4
import numpy as np

from deepesd.days import ALL_MONTHS, Period, canonical_calendar, day_of, describe_days, iso
from deepesd.errors import InputError
from deepesd.etccdi import YearlyIndex, index_named
from deepesd.model.sun import top_of_atmosphere
from deepesd.publish.attributes import spacing
from deepesd.publish.derived import described
from deepesd.publish.names import DAILY, Frequency, drs_path, file_spans, frequency_named
from deepesd.publish.profiles import Tables, read_table
from deepesd.publish.writer import FILL
from deepesd.regrid import projection
from deepesd.targets import target_variable
from deepesd.variables import lookup

_BLOCK_VALUES = 8_000_000
_STEPS = {"44": 0.44, "50": 0.44, "22": 0.22, "25": 0.22, "11": 0.11, "12": 0.11}
_REGULAR_STEPS = {0.44: 0.5, 0.22: 0.25, 0.11: 0.125}


def months_of(file: netCDF4.Dataset) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", str(getattr(file, "months", ""))))) or ALL_MONTHS


def days_at(file: netCDF4.Dataset, times: np.ndarray) -> np.ndarray:
    """The days on which these values of the file's time axis fall."""
    dates = cftime.num2date(times, file["time"].units, file["time"].calendar)
    return np.array([day_of(date.year, date.month, date.day) for date in dates])


def metadata(
    file: netCDF4.Dataset, field: netCDF4.Variable, path: Path, tables: Tables, days: np.ndarray
) -> Iterator[str]:
    attrs = {name: str(value) for name, value in file.__dict__.items()}
    if absent := [name for name in tables.vocabulary["required_global_attributes"] if not attrs.get(name)]:
        yield f"lacks the global attributes {', '.join(absent)}"
        return
    if attrs["Conventions"] != tables.header["Conventions"]:
        yield f"Conventions is {attrs['Conventions']!r}, not {tables.header['Conventions']!r}"
    if not _is_tracking_id(attrs["tracking_id"], tables.tracking_prefix):
        yield f"tracking_id {attrs['tracking_id']!r} is not of the form {tables.tracking_prefix}<version 4 UUID>"
    if not re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", attrs["creation_date"]):
        yield f"creation_date {attrs['creation_date']!r} is not YYYY-MM-DDTHH:MM:SSZ"
    try:
        expected = drs_path(
            tables, {"variable_id": field.name, **attrs, "version": path.parent.name}, days[0], days[-1]
        )
        if path.absolute().parts[-len(expected.parts) :] != expected.parts:
            yield f"by its attributes and days, its path should end in {expected}"
    except InputError as error:
        yield str(error)
    entry, filters = tables.variables[field.name], field.filters() or {}
    for name in ("standard_name", "units", *([] if "featureType" in attrs else ["cell_methods"])):
        if getattr(field, name, None) != entry.get(name):
            yield f"{field.name}:{name} is {getattr(field, name, None)!r}, not {entry.get(name)!r}"
    if file.data_model != "NETCDF4_CLASSIC" or field.dtype != np.float32 or not filters.get("zlib"):
        yield "is not deflated float32 in NETCDF4_CLASSIC"
    if any(np.float32(getattr(field, name, 0)) != FILL for name in ("_FillValue", "missing_value")):
        yield f"{field.name} needs _FillValue and missing_value of 1e20"


def height(file: netCDF4.Dataset, variable: str) -> Iterator[str]:
    metres = target_variable(variable).height
    if metres and ("height" not in file.variables or file["height"][...] != metres):
        yield f"lacks the scalar height of {metres} m"


def _is_tracking_id(text: str, prefix: str) -> bool:
    try:
        parsed = uuid.UUID(text.removeprefix(prefix))
    except ValueError:
        return False
    return parsed.version == 4 and text == f"{prefix}{parsed}"


def time_axis(file: netCDF4.Dataset, days: np.ndarray, calendar: str) -> Iterator[str]:
    time = file["time"][:]
    if (np.diff(time) <= 0).any():
        yield "its time axis does not increase"
        return
    if (time % 1 != 0.5).any():
        yield "its time stamps are not at 12:00"
    if "time_bnds" not in file.variables or not np.array_equal(file["time_bnds"][:], time[:, None] + [-0.5, 0.5]):
        yield "its time bounds do not run from midnight to midnight"
    expected = Period(days[0], days[-1]).days(calendar, months_of(file))
    if len(missing := np.setdiff1d(expected, days)):
        yield f"its time axis lacks {describe_days(missing, calendar)}"
    if len(extra := np.setdiff1d(days, expected)):
        yield f"it holds {describe_days(extra, calendar)}, outside its months"
    if len(file_spans(days)) > 1:
        yield "it spans more than one five-year block"


def blocks(field: netCDF4.Variable) -> Iterator[tuple[int, np.ndarray]]:
    step = max(_BLOCK_VALUES // int(np.prod(field.shape[1:])), 1)
    for start in range(0, len(field), step):
        yield start, field[start : start + step].reshape(-1, np.prod(field.shape[1:]))


def possible_range(name: str) -> tuple[float, float]:
    """In CMIP units."""
    variable, target = lookup(name), target_variable(name)
    low = variable.low if target.lowest is None else target.from_model_units(target.lowest)
    return low, variable.high if target.highest is None else target.from_model_units(target.highest)


class ValueCheck:
    """Whether the values of one file are possible. `produce` asks before it publishes, and `verify` afterwards."""

    def __init__(self, name: str) -> None:
        self._variable = lookup(name)
        self._low, self._high = possible_range(name)
        self._peak, self._days = 0.0, 0

    def fault_in(self, values: np.ndarray, days: np.ndarray) -> str | None:
        """Of the next (days, sites), in CMIP units."""
        peak = values.max()
        self._peak, self._days = max(self._peak, peak), self._days + len(days)
        if values.min() >= self._low and peak <= self._high:
            return None
        fine = (values >= self._low) & (values <= self._high)
        day = fine.all(axis=1).argmin()
        return (
            f"{self._variable.name} has implausible values from {iso(days[day])} on, such as "
            f"{values[day][~fine[day]][0]:.5g}, where {self._low:.5g} to {self._high:.5g} {self._variable.units} "
            "is possible"
        )

    def fault_of_all(self) -> str | None:
        if 0 < self._peak < self._variable.least_peak and self._days > 27:
            return f"{self._variable.name} is implausibly small, at most {self._peak:.3g} {self._variable.units}"
        return None


def values(field: netCDF4.Variable, days: np.ndarray) -> Iterator[str]:
    check, sites = ValueCheck(field.name), field[0].ravel() != FILL
    if not sites.any():
        yield f"it has no value on {iso(days[0])}"
        return
    for start, block in blocks(field):
        if len(changed := np.flatnonzero(((block != FILL) != sites).any(axis=1))):
            yield f"its mask on {iso(days[start + changed[0]])} differs from that of its first day"
            return
        if fault := check.fault_in(block[:, sites], days[start : start + len(block)]):
            yield fault
            return
    if fault := check.fault_of_all():
        yield fault


def sunlight(file: netCDF4.Dataset, field: netCDF4.Variable, days: np.ndarray, calendar: str) -> Iterator[str]:
    if not target_variable(field.name).is_share_of_sunlight:
        return
    lat = file["lat"][:]
    lat = np.broadcast_to(lat[:, None] if field.dimensions[1] == "lat" else lat, field.shape[1:]).ravel()
    for start, block in blocks(field):
        own = days[start : start + len(block)]
        too_bright = (block != FILL) & (block > top_of_atmosphere(own, calendar, lat) + 0.1)
        if too_bright.any():
            day = own[too_bright.any(axis=1).argmax()]
            yield f"{field.name} exceeds the radiation at the top of the atmosphere on {iso(day)}"
            return


def grid(file: netCDF4.Dataset, field: netCDF4.Variable) -> Iterator[str]:
    if "crs" not in file.variables:
        yield "has no crs variable"
        return
    lat, lon, mapping = file["lat"][:], file["lon"][:], _mapping(file)
    if not (np.abs(lat) <= 90).all() or not (np.abs(lon) <= 360).all():
        yield "its lat or lon is impossible"
    elif field.dimensions[1:] == ("lat", "lon") and ((np.diff(lat) <= 0).any() or (np.diff(lon) <= 0).any()):
        yield "its lat and lon do not increase"
    elif lat.ndim == 2 and field.dimensions[1] in file.variables:
        y, x = (file[dim][:] for dim in field.dimensions[1:])
        if not projection.describes(mapping, y, x, lat, lon):
            yield "its crs and axes contradict lat and lon: the pole or origin is wrong"


def _mapping(file: netCDF4.Dataset) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in file["crs"].__dict__.items()}


def notes(file: netCDF4.Dataset, field: netCDF4.Variable, tables: Tables) -> Iterator[str]:
    """What stands between the file and ESGF, though its format is right."""
    attrs, vocabulary = file.__dict__, tables.vocabulary
    if not tables.profile.is_cordex:
        return
    if "featureType" in attrs:
        yield "station series are outside the CORDEX rules"
        return
    for name in (
        "source_id",
        "source_type",
        "domain_id",
        "institution_id",
        "driving_source_id",
        "driving_experiment_id",
        "experiment_id",
    ):
        if name in attrs and name in vocabulary and attrs[name] not in vocabulary[name]:
            yield f"{name} {attrs[name]} is not registered with CORDEX"
    own = "source_id" if "source_id" in attrs else "model_id"
    if own not in vocabulary:
        yield f"{own} {attrs.get(own)} conforms, pending its registration with CORDEX"
    domain = str(attrs.get("domain_id", attrs.get("CORDEX_domain")))
    if problem := _domain_problem(file, field, domain):
        yield f"the grid is not that of the domain {domain}: {problem}"


def _domain_problem(file: netCDF4.Dataset, field: netCDF4.Variable, domain: str) -> str | None:
    if not all(name in file.variables for name in (*field.dimensions[1:], "crs")):
        return None
    (y, x), mapping = (file[dim][:] for dim in field.dimensions[1:]), _mapping(file)
    regular = field.dimensions[1] == "lat"
    if (named := re.fullmatch(r"[A-Z]+-(\d\d)(i?)", domain)) and named[1] in _STEPS:
        step = _REGULAR_STEPS[_STEPS[named[1]]] if named[2] else _STEPS[named[1]]
        if regular != bool(named[2]):
            return f"it is {'' if regular else 'not '}a regular latitude-longitude grid"
        if field.dimensions[1] != "y" and abs(spacing(y) - step) > 0.01:
            return f"its spacing is {spacing(y):.4g} degrees, not {step}"
    if (known := read_table("domain_grids").get(domain)) and field.dimensions[1] != "y":
        pole = [mapping.get(f"grid_north_pole_{name}", 0) for name in ("latitude", "longitude")]
        if not np.allclose(pole, known.get("pole", [0, 0])):
            return f"its pole is at {pole}, not {known['pole']}"
        if [len(y), len(x)] != known["shape"] or not np.allclose([y[0], x[0]], known["first"], atol=0.01):
            cells = "{} x {} cells from {:g}, {:g}".format
            return f"it has {cells(len(y), len(x), y[0], x[0])}, not {cells(*known['shape'], *known['first'])}"
    return None


def derived_faults(file: netCDF4.Dataset, path: Path, tables: Tables) -> Iterator[str]:
    frequency, name = frequency_named(file.frequency), str(file.variable_id)
    index, field = index_named(name), file[name]
    daily_name = index.variable if index else name
    entry = described(name, tables.variables[lookup(daily_name).name])
    bounds = file["time_bnds"][:]
    first_days, last_days = days_at(file, bounds[:, 0]), days_at(file, bounds[:, 1] - 0.5)
    ends = np.array([first_days[0], last_days[-1]])
    yield from metadata(file, field, path, replace(tables, variables={name: entry}), ends)
    yield from height(file, daily_name)
    yield from _derived_time_axis(file, frequency, first_days, last_days)
    yield from grid(file, field)
    yield from _derived_values(field, first_days, index)
    yield from _daily_files(file, path, tables)


def _derived_time_axis(
    file: netCDF4.Dataset, frequency: Frequency, first_days: np.ndarray, last_days: np.ndarray
) -> Iterator[str]:
    time, bounds, calendar = file["time"][:], file["time_bnds"][:], canonical_calendar(file["time"].calendar)
    if (np.diff(time) <= 0).any():
        yield "its time axis does not increase"
        return
    if not np.array_equal(time, bounds.mean(axis=1)):
        yield "its time stamps are not midway between their bounds"
    every = frequency.days_around(np.append(first_days, last_days), calendar)
    steps = set(zip(*frequency.ends(every), strict=True))
    if (bounds % 1).any() or not set(zip(first_days, last_days, strict=True)) <= steps:
        yield f"its time bounds are not those of whole steps of the frequency {frequency.name}"
    if len(frequency.file_spans(first_days)) > 1:
        yield f"it spans more than one block of {frequency.years_per_file} years"


def _derived_values(field: netCDF4.Variable, first_days: np.ndarray, index: YearlyIndex | None) -> Iterator[str]:
    sites = field[0].ravel() != FILL
    low, high = index.possible if index else possible_range(field.name)
    has_gaps = bool(index and index.in_spell)  # a year in the middle of a spell has no value
    for start, block in blocks(field):
        if not has_gaps and len(changed := np.flatnonzero(((block != FILL) != sites).any(axis=1))):
            yield f"its mask from {iso(first_days[start + changed[0]])} differs from that of its first step"
            return
        values = block[block != FILL]
        if len(wrong := values[~((values >= low) & (values <= high))]):
            yield f"{field.name} has implausible values, such as {wrong[0]:.5g}, where {low:g} to {high:g} is possible"
            return


def _daily_files(file: netCDF4.Dataset, path: Path, tables: Tables) -> Iterator[str]:
    """Daily files that are simply gone are no fault: the derived ones may be handed over alone."""
    folders_above = path.absolute().parents
    if len(folders_above) <= (depth := len(tables.template("directory_path"))):
        return
    root, names, ids = folders_above[depth], file.deepesd_daily_files.split(), file.deepesd_daily_tracking_ids.split()
    for name, tracking_id in zip(map(PurePosixPath, names), ids, strict=True):
        for daily in (root / name.parent).glob("*.nc"):
            is_in_its_place = DAILY.block_in_name(daily.name) == DAILY.block_in_name(name.name)
            if is_in_its_place and _tracking_id(daily) != tracking_id:
                yield f"is out of date, as {daily.name} has changed since: run `deepesd derive`"
                return


def _tracking_id(path: Path) -> str | None:
    try:
        with netCDF4.Dataset(path) as file:
            return getattr(file, "tracking_id", None)
    except OSError:
        return None
