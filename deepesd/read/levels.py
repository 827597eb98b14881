"""The pressure level of a variable: from its vertical axis, or else from its name or its file's."""

import re
from pathlib import PurePath

import numpy as np

from deepesd.read.formats.arrays import Array, Store
from deepesd.read.formats.axes import is_model_level
from deepesd.read.store import AbsentError, Asset
from deepesd.read.units import factor
from deepesd.variables import Variable, meanings, split_level

_LEVEL_NAMES = ("plev", "level", "lev", "p", "pressure", "pressure_level", "isobaricinhpa")
_USUAL_LEVELS = {1000, 925, 850, 700, 600, 500, 400, 300, 250, 200}
_NO_ROUND_HEIGHTS = {925, 850}  # usual pressures that nobody would choose as a height in metres
_NEAR_THE_GROUND = 20  # metres


def find_level(store: Store, array: Array, variable: Variable, asset: Asset) -> dict[str, int]:
    """The position along the array's level dimension, if it has one. Raises `AbsentError` if it lacks the level."""
    axes = _own_axes(store, array)
    axis, levels = _pressure_axis(axes, array, variable, asset)
    others = [other for other in axes if _is_other_vertical(other, array)]
    in_file_name = {int(n) for n in re.findall(r"(?<!\d)(\d{2,4})(?!\d|m(?!b))", PurePath(asset.location).name)}
    if variable.level is None:
        shared_name = len(meanings(array.name)) != 1
        aloft = (axis is not None and (axis.dims or shared_name)) or (shared_name and in_file_name & _USUAL_LEVELS)
        if aloft and not (asset.variable and len(levels) <= 1):
            raise AbsentError(f"{array.name} is on pressure levels")
        if variable.near_surface and not asset.variable:
            _refuse_far_from_the_ground(array, others, variable)
        return {}
    if axis is not None:
        match = np.flatnonzero(np.abs(levels - variable.level) < 0.02)
        if not len(match):
            raise AbsentError(f"{array.name} has the levels {', '.join(f'{p:.6g}' for p in levels)} hPa")
        return {dim: int(match[0]) for dim in axis.dims}
    if names_the_level(array, variable) or asset.variable:
        return {}
    if any(size > 1 for dim, size in zip(array.dims, array.shape, strict=True) if dim in ("lev", "level")):
        raise AbsentError(f"{array.name} is on model levels, and pressure levels are needed")
    near_ground = any(a.name == "height" for a in axes) or re.match("surface|2 m", array.text("level_desc").lower())
    if others and not near_ground:
        raise AbsentError(f"{array.name} is on levels of {others[0].name}, and pressure levels are needed")
    stated = variable.level in in_file_name or (asset.named and not in_file_name & _USUAL_LEVELS)
    if near_ground or not stated or split_level(array.name)[1] not in (0, variable.level):
        raise AbsentError(f"{array.name} has no pressure level. {_way_out(array, variable)}")
    return {}


def _way_out(array: Array, variable: Variable) -> str:
    return f"If it is {variable.name}, say so with `variable: {array.name}` in the recipe or --name {array.name}"


def names_the_level(array: Array, variable: Variable) -> bool:
    """As `T850` and `z_500` do. ECMWF's `u100` is in metres."""
    stem, level = split_level(array.name)
    if level != variable.level or stem not in (variable.base, *variable.aliases):
        return False
    return stem == variable.base or (level > 100 and not re.search(r"\d ?m(et\w+)?\b", array.text("long_name")))


def _own_axes(store: Store, array: Array) -> list[Array]:
    """Its coordinates of at most one dimension. The terms of model levels, such as p0, are no levels themselves."""
    listed = array.text("coordinates").split()
    claimed = {name for other in store.arrays.values() for name in other.text("coordinates").split()}
    terms = {
        name for other in store.arrays.values() for name in other.text("formula_terms").split() if name != other.name
    }
    return [
        other
        for other in store.arrays.values()
        if len(other.dims) <= 1 and set(other.dims) <= set(array.dims) and other is not array
        if other.name in (*array.dims, *listed) or (other.name.lower() in _LEVEL_NAMES and other.name not in claimed)
        if other.name not in terms
    ]


def _pressure_axis(
    axes: list[Array], array: Array, variable: Variable, asset: Asset
) -> tuple[Array | None, np.ndarray]:
    """The axis, and its levels in hPa."""
    listed = array.text("coordinates").split()
    found = [(axis, levels) for axis in axes if (levels := _pressures(axis)) is not None]
    found = [pair for pair in found if pair[0].dims] or [pair for pair in found if pair[0].name in listed] or found
    if len({float(levels[0]) for axis, levels in found if not axis.dims}) > 1:  # as xarray lists them after a merge
        if variable.level and not (asset.variable or names_the_level(array, variable)):
            raise AbsentError(
                f"{array.name} could be on any of the levels {', '.join(f'{p[0]:.6g}' for _, p in found)} hPa. "
                f"If it is {variable.name}, say so with `variable` or --name"
            )
        found.sort(key=lambda pair: abs(pair[1][0] - (variable.level or 0)))
    return found[0] if found else (None, np.empty(0))


def _pressures(axis: Array) -> np.ndarray | None:
    """The axis in hPa, if it is one of pressure."""
    if scale := factor(axis.text("units"), "hPa"):
        return np.atleast_1d(axis.numbers()) * scale
    name, standard_name, kind = axis.name.lower(), axis.text("standard_name"), axis.text("_CoordinateAxisType")
    is_pressure = name in ("plev", "pressure_level") or standard_name == "air_pressure" or kind == "Pressure"
    may_be = axis.axis == "Z" and not standard_name and kind != "Height" and axis.text("positive") != "up"
    if axis.text("units") or not (is_pressure or name in _LEVEL_NAMES or may_be):
        return None
    values = np.atleast_1d(axis.numbers())
    values = values / 100 if values.max() > 1100 else values
    telling = _USUAL_LEVELS if name in _LEVEL_NAMES or axis.text("positive") == "down" else _NO_ROUND_HEIGHTS
    return values if is_pressure or telling.intersection(values.tolist()) else None  # model levels count from 1


def _is_other_vertical(axis: Array, array: Array) -> bool:
    """Whether it puts a map at a height, a depth or a model level. Beside a station, it may be the elevation."""
    is_map = len(set(array.dims) - set(axis.dims)) >= 3
    if axis.axis != "Z" or not is_map or _pressures(axis) is not None:
        return False
    # CDO and GrADS give a field without levels an axis that holds only 0 or 1.
    is_described = axis.text("standard_name") or factor(axis.text("units"), "m")
    return bool(is_described) or not np.isin(axis.numbers(), (0, 1)).all()


def _refuse_far_from_the_ground(array: Array, axes: list[Array], variable: Variable) -> None:
    """A name such as `tas` or `t2m` says where it is, whatever level a merge has put beside it."""
    if array.name == variable.name or re.search(r"(?<!\d)(2|10)(?!\d)", array.name):
        return
    if axes and not any(map(_may_be_near_the_ground, axes)):
        place = f"{axes[0].name} = {axes[0].numbers().flat[0]:g} {axes[0].text('units')}".strip()
        raise AbsentError(f"{array.name} is at {place}, and not near the ground. {_way_out(array, variable)}")


def _may_be_near_the_ground(axis: Array) -> bool:
    metres = factor(axis.text("units"), "m")
    if not metres:
        return not is_model_level(axis.text("standard_name"))
    is_depth = axis.text("positive") == "down" and "height" not in (axis.name, axis.text("standard_name"))
    heights = axis.numbers() * (-metres if is_depth else metres)
    return bool(((heights >= 0) & (heights <= _NEAR_THE_GROUND)).any())
