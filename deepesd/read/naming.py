"""Which variable of a file, and which of its levels, a canonical name stands for."""

import re
from pathlib import PurePath

import numpy as np

from deepesd.errors import InputError
from deepesd.read.store import Array, Asset, Store
from deepesd.read.units import factor
from deepesd.variables import Variable, meanings

_LEVEL_NAMES = ("plev", "level", "lev", "p", "pressure", "pressure_level", "isobaricinhpa")
_USUAL_LEVELS = {1000, 925, 850, 700, 600, 500, 400, 300, 250, 200}
_GRID_WINDS = ("x_wind", "y_wind", "grid_eastward_wind", "grid_northward_wind")
_OTHER_STANDARD_NAMES = {
    "zg": ("geopotential",),
    "psl": ("air_pressure_at_sea_level",),
    "pr": ("lwe_thickness_of_precipitation_amount", "thickness_of_rainfall_amount", "precipitation_amount"),
}
_EXTREMES = {"tasmin": "minimum", "tasmax": "maximum"}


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
    unfamiliar = [array for array in fields if not meanings(array.name)]
    standard_names = (variable.standard_name, *_OTHER_STANDARD_NAMES.get(variable.base, ()))
    by_meaning = [
        array
        for array in unfamiliar
        if array.text("standard_name") in standard_names and _extreme(array) == _EXTREMES.get(variable.name)
    ]
    if len(by_meaning) > 1 and not by_name and not variable.on_levels:
        choices = ", ".join(array.name for array in by_meaning)
        raise InputError(f"{choices} could each be {variable.name}: choose one with `variable` or --name")
    alone = asset.named and len(fields) == 1 and fields[0].text("standard_name") in ("", "unknown")
    return by_name + by_meaning or (unfamiliar if alone else [])


def _extreme(array: Array) -> str | None:
    match = re.search(r"time: (minimum|maximum)", array.text("cell_methods"))
    return match[1] if match else None


def _pressures(axis: Array) -> np.ndarray | None:
    """The axis in hPa, if it is one of pressure."""
    if scale := factor(axis.text("units"), "hPa"):
        return np.atleast_1d(axis.numbers()) * scale
    named = axis.name.lower() in ("plev", "pressure_level") or axis.text("standard_name") == "air_pressure"
    if named and not axis.text("units"):
        values = np.atleast_1d(axis.numbers())
        return values / 100 if values.max() > 1100 else values
    return None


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
    if array.name.lower() == variable.name.lower() or asset.variable:
        return {}
    if any(size > 1 for dim, size in zip(array.dims, array.shape, strict=True) if dim in ("lev", "level")):
        raise AbsentError(f"{array.name} is on model levels, and pressure levels are needed")
    near_ground = any(a.name == "height" for a in axes) or re.match("surface|2 m", array.text("level_desc").lower())
    stated = variable.level in in_file_name or (asset.named and not in_file_name & _USUAL_LEVELS)
    if near_ground or not stated:
        raise AbsentError(
            f"{array.name} has no pressure level. If it is {variable.name}, say so with `variable: "
            f"{array.name}` in the recipe or --name {array.name}"
        )
    return {}


def _refuse_look_alikes(array: Array, variable: Variable, asset: Asset) -> None:
    if variable.base in ("ua", "va", "uas", "vas") and array.text("standard_name") in _GRID_WINDS:
        raise InputError(
            f"{array.name} is a grid-relative wind ({array.text('standard_name')}): "
            "rotate it to east and north first, as with `cdo rotuvb`"
        )
    if "spread" in f"{PurePath(asset.location).name} {array.text('long_name')}".lower():
        raise InputError("it holds an ensemble spread, not the values: use the ens_mean file")
    accumulated = array.name == "tp" or array.text("GRIB_stepType") == "accum"
    if variable.base == "pr" and accumulated and not asset.units and factor(array.text("units"), "m"):
        raise InputError(
            f"{array.name} is an ECMWF accumulation, whose window differs between ERA5, ERA5-Land and "
            "ERA-Interim. Make daily totals first, and give their units, such as m/day"
        )
