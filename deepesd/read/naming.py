"""Which variable of a file, and which of its levels, a canonical name stands for."""

import re
from pathlib import PurePath

import numpy as np

from deepesd.errors import InputError
from deepesd.read.store import Array, Asset, Store
from deepesd.read.timeaxis import TimeAxis
from deepesd.read.units import factor
from deepesd.variables import Variable, meanings, split_level

_LEVEL_NAMES = ("plev", "level", "lev", "p", "pressure", "pressure_level", "isobaricinhpa")
_USUAL_LEVELS = {1000, 925, 850, 700, 600, 500, 400, 300, 250, 200}
_GRID_WINDS = ("x_wind", "y_wind", "grid_eastward_wind", "grid_northward_wind")
_OTHER_STANDARD_NAMES = {
    "zg": ("geopotential",),
    "psl": ("air_pressure_at_sea_level",),
    "pr": ("lwe_thickness_of_precipitation_amount", "thickness_of_rainfall_amount", "precipitation_amount"),
}
_EXTREMES = {"tasmin": "min", "tasmax": "max"}
_END_STAMPED = ("mtpr", "avg_tprate", "mn2t", "mx2t")


class AbsentError(InputError):
    """The file is readable, but does not hold what was asked for."""


def find_variable(store: Store, fields: list[Array], variable: Variable, asset: Asset) -> tuple[Array, dict[str, int]]:
    """The array, and the position along its level dimension if it has one."""
    reasons = []
    for array in _candidates(fields, variable, asset):
        try:
            level = _level(store, array, variable, asset)
        except AbsentError as error:
            reasons.append(str(error))
            continue
        _refuse_look_alikes(array, variable, asset)
        return array, level
    wanted = f"no variable {asset.variable!r}" if asset.variable else f"no {variable.name}"
    held = f"it has {', '.join(array.name for array in fields) or 'no variable along a time axis'}"
    raise AbsentError(f"{wanted} in it: {reasons[0] if reasons else held}")


def _candidates(fields: list[Array], variable: Variable, asset: Asset) -> list[Array]:
    if asset.variable:
        return [array for array in fields if array.name == asset.variable]
    names = [variable.name.lower(), variable.base.lower(), *variable.aliases]
    by_name = [array for name in dict.fromkeys(names) for array in fields if array.name.lower() == name]
    by_name += [array for array in fields if array.name.lower() not in names and _names_the_level(array, variable)]
    # `cdo daymax` keeps the name t2m, and says in cell_methods what it did.
    if variable.name == "tas":
        by_name = [array for array in by_name if array.name == "tas" or not _stated_extreme(array)]
    if extreme := _EXTREMES.get(variable.name):
        by_name += [array for array in fields if "tas" in meanings(array.name) and _stated_extreme(array) == extreme]
    unfamiliar = [array for array in fields if not meanings(array.name)]
    standard_names = (variable.standard_name, *_OTHER_STANDARD_NAMES.get(variable.base, ()))
    by_meaning = [
        array
        for array in unfamiliar
        if array.text("standard_name") in standard_names and _extreme(array) == _EXTREMES.get(variable.name)
    ]
    if len(by_meaning) > 1 and not by_name and (asset.named or not variable.on_levels):
        choices = ", ".join(array.name for array in by_meaning)
        raise InputError(f"{choices} could each be {variable.name}: choose one with `variable` or --name")
    alone = asset.named and len(fields) == 1 and fields[0].text("standard_name") in ("", "unknown")
    return by_name + by_meaning or (unfamiliar if alone else [])


def _names_the_level(array: Array, variable: Variable) -> bool:
    """As `T850` and `z_500` do. ECMWF's `u100` is in metres."""
    stem, level = split_level(array.name)
    if level != variable.level or stem not in (variable.base, *variable.aliases):
        return False
    return stem == variable.base or (level > 100 and not re.search(r"\d ?m(et\w+)?\b", array.text("long_name")))


def _stated_extreme(array: Array) -> str | None:
    match = re.search(r"time: ?(min|max)", array.text("cell_methods"))
    return match[1] if match else None


def _extreme(array: Array) -> str | None:
    match = re.search(r"(min|max)", array.name.lower())
    match = match or re.search(r"\b(min|max)(imum)?\b", array.text("long_name").lower())
    return _stated_extreme(array) or (match[1] if match else None)


def _pressures(axis: Array) -> np.ndarray | None:
    """The axis in hPa, if it is one of pressure."""
    if scale := factor(axis.text("units"), "hPa"):
        return np.atleast_1d(axis.numbers()) * scale
    named = axis.name.lower() in ("plev", "pressure_level") or axis.text("standard_name") == "air_pressure"
    if axis.text("units") or not (named or axis.name.lower() in _LEVEL_NAMES):
        return None
    values = np.atleast_1d(axis.numbers())
    values = values / 100 if values.max() > 1100 else values
    return values if named or _USUAL_LEVELS.intersection(values.tolist()) else None  # model levels count from 1


def _level(store: Store, array: Array, variable: Variable, asset: Asset) -> dict[str, int]:
    listed = array.text("coordinates").split()
    axes = [
        other
        for other in store.arrays.values()
        if len(other.dims) <= 1 and set(other.dims) <= set(array.dims) and other is not array
        if other.name in (*array.dims, *listed) or other.name.lower() in _LEVEL_NAMES
    ]
    axis, levels = next(((a, p) for a in axes if (p := _pressures(a)) is not None), (None, np.empty(0)))
    in_file_name = {int(n) for n in re.findall(r"(?<!\d)(\d{2,4})(?!\d|m(?!b))", PurePath(asset.location).name)}
    if variable.level is None:
        shared_name = len(meanings(array.name)) != 1
        aloft = (axis is not None and (axis.dims or shared_name)) or (shared_name and in_file_name & _USUAL_LEVELS)
        if aloft and not (asset.variable and len(levels) <= 1):
            raise AbsentError(f"{array.name} is on pressure levels")
        return {}
    if axis is not None:
        match = np.flatnonzero(np.abs(levels - variable.level) < 0.02)
        if not len(match):
            raise AbsentError(f"{array.name} has the levels {', '.join(f'{p:.6g}' for p in levels)} hPa")
        return {dim: int(match[0]) for dim in axis.dims}
    if _names_the_level(array, variable) or asset.variable:
        return {}
    if any(size > 1 for dim, size in zip(array.dims, array.shape, strict=True) if dim in ("lev", "level")):
        raise AbsentError(f"{array.name} is on model levels, and pressure levels are needed")
    near_ground = any(a.name == "height" for a in axes) or re.match("surface|2 m", array.text("level_desc").lower())
    stated = variable.level in in_file_name or (asset.named and not in_file_name & _USUAL_LEVELS)
    if near_ground or not stated or split_level(array.name)[1] not in (0, variable.level):
        raise AbsentError(
            f"{array.name} has no pressure level. If it is {variable.name}, say so with `variable: "
            f"{array.name}` in the recipe or --name {array.name}"
        )
    return {}


def _refuse_look_alikes(array: Array, variable: Variable, asset: Asset) -> None:
    along_grid = array.text("GRIB_uvRelativeToGrid") == "1" and not array.text("GRIB_gridType").startswith("regular")
    if variable.base in ("ua", "va", "uas", "vas") and (along_grid or array.text("standard_name") in _GRID_WINDS):
        raise InputError(
            f"{array.name} is a grid-relative wind: rotate it to east and north first, as with `cdo rotuvb`"
        )
    description = f"{PurePath(asset.location).name} {array.text('long_name')}".lower()
    if re.search(r"(?<!wide)spread(?!sheet)|stderr|standard error", description):
        raise InputError("it holds an ensemble spread or a standard error, not the values: use the ens_mean file")


def is_end_stamped(array: Array) -> bool:
    """ECMWF dates a mean or an extreme by the end of its step, and gives no bounds."""
    return array.name.lower() in _END_STAMPED or array.text("GRIB_stepType") in ("avg", "min", "max")


def refuse_accumulation(array: Array, asset: Asset, time: TimeAxis) -> None:
    """No choice of units makes daily totals of sub-daily accumulations."""
    accumulated = array.name.lower() == "tp" or array.text("GRIB_stepType") == "accum"
    as_delivered = not asset.units and factor(array.text("units"), "m") == 1
    if accumulated and (as_delivered or (time.steps > 1 and time.minute is not None)):
        raise InputError(
            f"{array.name} is an ECMWF accumulation, whose window differs between ERA5, ERA5-Land and "
            "ERA-Interim. Make daily totals first, and give their units, such as m/day"
        )
