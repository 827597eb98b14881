"""What a file holds, from its metadata and coordinates alone."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from deepesd.days import distinct, is_among, iso
from deepesd.errors import InputError
from deepesd.read.accumulation import Totals, decide, describe_totals, units_of, window_of
from deepesd.read.formats.arrays import IS_GRIB, Array, Store
from deepesd.read.horizontal import GridLayout, find_layout
from deepesd.read.naming import cds_statistic, find_variable, refuse_daily_mean
from deepesd.read.store import AbsentError, Asset, identity, is_table, open_store
from deepesd.read.timeaxis import (
    TimeAxis,
    bounds_of,
    clock_of,
    clock_rank,
    is_time,
    read_time,
    refuse_described_as_coarse,
)
from deepesd.read.units import conversion
from deepesd.variables import lookup

_DATASET = {
    "model": ("source_id", "model_id"),
    "driving model": ("driving_source_id", "driving_model_id"),
    "model version": ("version_realization", "rcm_version_id"),
    "variant": ("driving_variant_label", "variant_label", "driving_model_ensemble_member"),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Header:
    """One variable of one file, and the channels that its levels give."""

    asset: Asset
    identity: str
    name: str
    levels: dict[str, dict[str, int]]  # channel: its position along the level dimension, if there is one
    time_dim: str
    time: TimeAxis
    layout: GridLayout
    units: str
    days_per_chunk: int
    tracking_id: str
    institution: str
    description: str  # of the GCM
    parts: tuple["Header", ...] = ()  # of a day that is split over files: each file with its steps of that day
    totals: Totals | None = None  # while it is open what time its values were summed over
    companions: tuple[tuple[Asset, str], ...] = ()  # with their identities: the files that a short one is judged with
    snapshot: str = ""  # what shows that each day is one moment, and no mean
    is_preliminary: bool = False  # it holds ERA5T
    dataset: dict[str, str] = field(default_factory=dict)  # the attributes that say whose run it is
    parent: tuple[str, str] = ("", "")  # the experiment and the variant that it continues, by its attributes

    def filling(self, days: np.ndarray) -> "Header":
        """Let the day before stand in for each of these days that the file lacks, or at its start, the day after."""
        absent = days[~is_among(days, self.time.days)]
        if not len(absent):
            return self
        every = distinct(self.time.days, absent)
        records = self.time.records[np.maximum(np.searchsorted(self.time.days, every, "right") - 1, 0)]
        filled = tuple(sorted([*self.time.filled, *absent.tolist()]))
        return replace(self, time=replace(self.time, days=every, records=records, filled=filled))


@contextmanager
def opened(asset: Asset, channel: str, locked: bool = True) -> Iterator[Store]:
    if is_table(asset.location):
        from deepesd.read.stations.tables import table_store

        yield table_store(asset, lookup(channel))
    else:
        with open_store(asset, locked) as store:
            yield _with_time_dimension(store)


def _with_time_dimension(store: Store) -> Store:
    """A file of one time step may hold its time as a scalar."""
    clocks = [array for array in store.arrays.values() if is_time(array)]
    scalars = [clock for clock in clocks if not clock.dims]
    if not scalars:
        return store
    time = max(scalars, key=clock_rank)
    bounds = bounds_of(store, time)
    if any(clock.dims and clock is not bounds for clock in clocks):
        return store

    def widened(array: Array) -> Array:
        def get(key: Any) -> np.ndarray:
            return np.asarray(array.get(key if key is ... else key[1:]))[None]

        return replace(array, dims=(time.name, *array.dims), shape=(1, *array.shape), get=get, chunks=None)

    coordinates = {name for array in store.arrays.values() for name in array.text("coordinates").split()}
    coordinates |= {array.text("bounds") for array in store.arrays.values()}
    maps = [
        array
        for array in store.arrays.values()
        if (len(array.dims) > 1 or time.name in array.text("coordinates").split()) and array.name not in coordinates
    ]
    timed = {array.name: widened(array) for array in (time, bounds, *maps) if array}
    return Store(store.attrs, store.arrays | timed)


def inspect(asset: Asset, channels: Sequence[str]) -> tuple[list[Header], dict[str, str]]:
    """Headers for the channels that the file has, and for each other one the reason."""
    headers, absent = inspect_part(asset, channels)
    for header in () if asset.split_day else headers:
        try:
            if not len(header.time.days):
                raise InputError("it holds no complete day: merge the files, as with `cdo mergetime`")
            if header.totals and (window := decide(header.totals, header.time.steps, header.time.minute is None, ())):
                return inspect(replace(asset, accumulation=window), channels)
        except InputError as error:
            raise InputError(f"{asset.location}: {error}") from error
    return headers, absent


def inspect_part(asset: Asset, channels: Sequence[str]) -> tuple[list[Header], dict[str, str]]:
    """As `inspect`, for one file of a series, which may complete its days and show what its totals are."""
    if asset.split_day:
        files = [replace(asset, location=place, more=(), split_day=0) for place in (asset.location, *asset.more)]
        return [
            whole_day([header for file in files for header in inspect_part(file, channels)[0]], asset.split_day)
        ], {}
    with opened(asset, channels[0]) as store:
        try:
            return _headers(store, asset, channels)
        except InputError as error:
            raise InputError(f"{asset.location}: {error}") from error


def whole_day(headers: Sequence[Header], day: int) -> Header:
    """The day that these files' fragments add up to. A step that two of them hold comes from the first."""
    steps = len({minute for header in headers for minute in header.time.fragments.get(day, {})})
    days, parts, seen = np.array([day]), [], set[int]()
    for header in headers:
        fragment = header.time.fragments.get(day, {})
        if records := [record for minute, record in fragment.items() if minute not in seen]:
            parts.append(
                replace(header, time=replace(header.time, days=days, records=np.array([records]), steps=steps))
            )
        seen.update(fragment)
    if not parts:
        raise InputError(f"a file that held a part of {iso(day)} has changed: run again")
    asset = replace(headers[0].asset, more=tuple(header.asset.location for header in headers[1:]), split_day=day)
    return replace(parts[0], asset=asset, identity=identity(asset), parts=tuple(parts))


def _headers(store: Store, asset: Asset, channels: Sequence[str]) -> tuple[list[Header], dict[str, str]]:
    times = {array.dims[0] for array in store.arrays.values() if len(array.dims) == 1 and is_time(array)}
    bounds = {array.text("bounds") for array in store.arrays.values()}
    along_time = [a for a in store.arrays.values() if set(a.dims) & times and not is_time(a)]
    along_time = [a for a in along_time if a.name not in bounds and not a.name.endswith(("_bnds", "_bounds"))]
    fields = [array for array in along_time if len(array.dims) > 1] or along_time
    found: dict[str, dict[str, dict[str, int]]] = {}
    absent = {}
    for channel in channels:
        try:
            array, level = find_variable(store, fields, lookup(channel), asset)
            found.setdefault(array.name, {})[channel] = level
        except AbsentError as error:
            absent[channel] = f"{asset.location}: {error}"
    headers = []
    for name, levels in found.items():
        try:
            headers.append(_header(store, asset, store.arrays[name], levels))
        except AbsentError as error:
            absent |= dict.fromkeys(levels, f"{asset.location}: {error}")
    return headers, absent


def _header(store: Store, asset: Asset, array: Array, levels: dict[str, dict[str, int]]) -> Header:
    clock = clock_of(store, array.dims)
    time_dim = clock.dims[0]
    channel, level = next(iter(levels.items()))
    variable = lookup(channel)
    units = units_of(store, array, asset, variable)
    totals = describe_totals(store, array, clock, asset, variable)
    time = read_time(store, clock, asset.shift, window_of(store, array, asset, variable, totals))
    layout = find_layout(store, array)
    for dim, size in zip(array.dims, array.shape, strict=True):
        if size > 1 and dim not in (time_dim, layout.row_dim, layout.column_dim, "expver", *level):
            raise InputError(
                f"{array.name} has a dimension {dim!r} of {size} that is neither time, pressure nor the grid: "
                "select one value of it first"
            )
    refuse_described_as_coarse(store, array, time, units)
    if time.steps == 1 and (not time.fragments or cds_statistic(store, asset)):
        refuse_daily_mean(store, array, variable, asset)
    conversion(units, variable, time.steps)
    chunk = array.chunks[array.dims.index(time_dim)] // time.steps if array.chunks else 1
    return Header(
        asset=asset,
        identity=identity(asset),
        name=array.name,
        levels=levels,
        time_dim=time_dim,
        time=time,
        layout=layout,
        units=units,
        days_per_chunk=chunk,
        tracking_id=store.text("tracking_id"),
        institution=store.text("driving_institution_id", "institution_id", "institute_id"),
        description=store.text("driving_source", "source"),
        totals=totals,
        snapshot=_snapshot(store, array, asset, time) if not variable.totals and not variable.extreme else "",
        is_preliminary=_is_preliminary(store, array),
        dataset={name: store.text(*names) for name, names in _DATASET.items() if store.text(*names)},
        parent=(store.text("parent_experiment_id"), store.text("parent_variant_label", "parent_experiment_rip")),
    )


def _snapshot(store: Store, array: Array, asset: Asset, time: TimeAxis) -> str:
    """Say what shows one value a day to be of one moment. Daily means keep many attributes of their hours."""
    methods, history = array.text("cell_methods"), store.text("history")
    is_reduced = "time: mean" in methods or re.search("mean|avg|resample", history) or cds_statistic(store, asset)
    if time.steps > 1 or time.minute is None or time.minute % 60 or is_reduced:
        return ""
    is_instant = array.text("GRIB_stepType") == "instant" or "grib_to_netcdf" in history
    # xarray stamps daily means at midnight too, but drops what else lies along the time axis.
    is_as_fetched = store.attrs.get(IS_GRIB) or "grib_to_netcdf" in history or _versions(store, array) is not None
    if "time: point" in methods or (is_instant and (time.minute or is_as_fetched)):
        return f"is a snapshot at {time.minute // 60:02d}:00 UTC of each day"
    return ""


def _versions(store: Store, array: Array) -> Array | None:
    """Find the `expver` that the CDS gives each time step."""
    versions = store.arrays.get("expver")
    return versions if versions and "expver" not in array.dims and versions.dims else None


def _is_preliminary(store: Store, array: Array) -> bool:
    stated = store.arrays.get("expver")
    labels = np.ravel(stated.get(...)).tolist() if stated else [array.text("GRIB_experimentVersionNumber")]
    return any(re.fullmatch(r"(b')?0*5(\.0)?'?", str(label)) for label in labels)
