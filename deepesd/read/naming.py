"""Which variable of a file, and which of its pressure levels, a canonical name stands for."""

import re
from pathlib import PurePath

import numpy as np

from deepesd.brands import Brand, brand_in
from deepesd.errors import InputError
from deepesd.read.formats.arrays import Array, Store
from deepesd.read.formats.axes import is_model_level
from deepesd.read.store import AbsentError, Asset
from deepesd.read.units import factor
from deepesd.variables import Variable, known_variables, meanings, split_level

_GRID_WINDS = ("x_wind", "y_wind", "grid_eastward_wind", "grid_northward_wind")
_OTHER_STANDARD_NAMES = {
    "zg": ("geopotential",),
    "psl": ("air_pressure_at_sea_level",),
    "pr": ("lwe_thickness_of_precipitation_amount", "thickness_of_rainfall_amount", "precipitation_amount"),
}
_MEANS = ("tg", "tmean", "tavg")  # names that say what they are, whatever the description
_STATISTICS = "min|max|mean|sum|median|range|mid_range|var|std|standard_deviation"

_LEVEL_NAMES = ("plev", "level", "lev", "p", "pressure", "pressure_level", "isobaricinhpa")
_USUAL_LEVELS = {1000, 925, 850, 700, 600, 500, 400, 300, 250, 200}
_NO_ROUND_HEIGHTS = {925, 850}  # usual pressures that nobody would choose as a height in metres
_NEAR_THE_GROUND = 20  # metres


def find_variable(store: Store, fields: list[Array], variable: Variable, asset: Asset) -> tuple[Array, dict[str, int]]:
    """The array, and the position along its level dimension if it has one."""
    reasons = []
    statistics = {array.name: _statistic(store, array, asset, alone=len(fields) == 1) for array in fields}
    for array in _candidates(fields, variable, asset, statistics):
        try:
            _refuse_other_statistic(array, statistics[array.name], variable, asset)
            _refuse_partial_field(store, array, asset)
            level = find_level(store, array, variable, asset)
        except AbsentError as error:
            reasons.append(str(error))
            continue
        _refuse_look_alikes(array, variable, asset)
        return array, level
    wanted = f"no variable {asset.variable!r}" if asset.variable and not reasons else f"no {variable.name}"
    if not fields:
        raise AbsentError(f"{wanted} in it: it has no variable along a time axis")
    held = f"has {', '.join(array.name for array in fields)}. If one is meant, name it with `variable` or --name"
    if len(fields) == 1 and reasons:
        raise AbsentError(f"{wanted} in it: {reasons[0]}")
    raise AbsentError(f"{wanted} in it: {reasons[0]}. It {held}" if reasons else f"{wanted} in it: it {held}")


def short_names(array: Array) -> list[str]:
    """Its name, and those that it had before it was renamed."""
    names = (array.name, *(array.text(key) for key in ("short_name", "GRIB_cfVarName", "GRIB_shortName")))
    return [name.lower() for name in names if name]


def _candidates(fields: list[Array], variable: Variable, asset: Asset, statistics: dict[str, str]) -> list[Array]:
    if asset.variable:
        return [array for array in fields if array.name == asset.variable]
    names = [variable.name.lower(), variable.base.lower(), *variable.aliases]
    by_name = [array for name in dict.fromkeys(names) for array in fields if array.name.lower() == name]
    by_name += [array for array in fields if array.name.lower() not in names and names_the_level(array, variable)]
    if extreme := variable.extreme:
        by_name += [array for array in fields if "tas" in meanings(array.name) and statistics[array.name] == extreme]
    unfamiliar = [array for array in fields if not meanings(array.name)]
    fitting = [array for array in unfamiliar if _is_statistic(statistics[array.name], extreme)]
    standard_names = (variable.standard_name, *_OTHER_STANDARD_NAMES.get(variable.base, ()))
    by_meaning = [array for array in fitting if array.text("standard_name") in standard_names]
    by_meaning = by_meaning or [
        array
        for array in fitting
        if array.name in standard_names or {*short_names(array), array.text("standard_name")} & set(names)
    ]
    usable = [
        array for array in by_name if array.name == variable.name or _is_statistic(statistics[array.name], extreme)
    ]
    if len(by_meaning) > 1 and not usable and (asset.named or not variable.on_levels):
        choices = ", ".join(array.name for array in by_meaning)
        raise InputError(f"{choices} could each be {variable.name}: choose one with `variable` or --name")
    alone = asset.named and len(fields) == 1 and fields[0].text("standard_name") in ("", "unknown")
    return by_name + by_meaning or (unfamiliar if alone else [])


def cds_statistic(store: Store, asset: Asset) -> str:
    """The CDS's daily statistics keep the hourly variable's name and attributes. Empty for any other file."""
    match = re.search(rf"_daily-({_STATISTICS})", PurePath(asset.location).name)
    match = match or re.search(rf"daily_reduce\(.*how=\W?({_STATISTICS})", store.text("history"))
    return _in_full(match[1]) if match else ""


def _statistic(store: Store, array: Array, asset: Asset, alone: bool) -> str:
    """What was taken of each day, such as `maximum`, or empty. Hints do not count if the user names the variable."""
    name, history = array.name.lower(), store.text("history")
    meant = meanings(name)
    if extreme := _extreme_named(name):
        return extreme
    by_cdo = set(re.findall(r"\bday(min|max|mean|sum)\b", history))
    brand = _brand(store, asset)
    if brand and brand.extreme and alone:  # CMIP7's tasmax is called tas
        return brand.extreme
    # Before CMIP7, CMOR's names are surer than its cell_methods.
    if array.name in meant and store.text("table_id") and not by_cdo and not brand:
        return ""
    methods = re.findall(rf"time: ?({_STATISTICS})", array.text("cell_methods"))
    if stated := next((method for method in methods if method not in ("mean", "sum")), ""):
        return _in_full(stated)
    in_name = "" if meant else _extreme_in(re.sub(r"(min|max)", r" \1 ", name))
    if name in _MEANS or in_name:
        return "" if asset.variable else in_name
    if (alone or not asset.variable) and (stated := cds_statistic(store, asset)):
        return stated
    if asset.variable or array.name in meant:
        return "mean" if methods == ["mean"] else ""
    hints = [array.text(key) for key in ("long_name", "description", "GRIB_stepType", "statistic")]
    if alone:
        stem = PurePath(asset.location).stem.lower()
        hints += [" ".join(by_cdo), re.sub(r"(?<![a-z])(t|tas|t2m|temp|day|daily)(?=min|max|mean)", " ", stem)]
    return next(filter(None, map(_extreme_in, hints)), "")


def _brand(store: Store, asset: Asset) -> Brand | None:
    return brand_in(store.text("branding_suffix", "branded_variable")) or brand_in(PurePath(asset.location).name)


def _refuse_partial_field(store: Store, array: Array, asset: Asset) -> None:
    if (brand := _brand(store, asset)) and not brand.is_whole_field and not asset.variable:
        raise AbsentError(
            f"{array.name} has the brand {brand.suffix}, so it does not stand for whole grid cells. "
            "Use a file whose brand ends in hxy-u or hxy-air"
        )


def _extreme_in(text: str) -> str:
    """`minimum` or `maximum`, if the text speaks of that alone. Minutes, as in `30 min`, do not count."""
    text = re.sub(r"(?<![\d.])\d\d?[ _-]?min(?!imum)|arc.?min|max.planck", "", text.lower())
    found = set(re.findall(r"(?<![a-z])(min|max)(?:imum)?(?![a-z])", text))
    return _in_full(found.pop()) if len(found) == 1 else ""


def _in_full(statistic: str) -> str:
    """As CF and the table of variables spell it."""
    return {"min": "minimum", "max": "maximum"}.get(statistic, statistic)


def _is_statistic(statistic: str, extreme: str | None) -> bool:
    return statistic == extreme if extreme else statistic in ("", "mean", "sum")


def _refuse_other_statistic(array: Array, statistic: str, variable: Variable, asset: Asset) -> None:
    """A mean is left to `refuse_daily_mean`, since the extreme of hourly means is the day's."""
    if statistic in ("", "mean", "sum", variable.extreme) or (asset.variable and _extreme_named(array.name)):
        return
    others = [other for other in known_variables() if other.standard_name == variable.standard_name]
    instead = next((f", which is {other.name}" for other in others if other.extreme == statistic), "")
    raise AbsentError(
        f"{array.name} is a {statistic}{instead}, by its attributes or the file's name or history. If it is not, "
        "name it with `variable` or --name, and mend any cell_methods or CDS file name that says so"
    )


def _extreme_named(name: str) -> str | None:
    """The extreme that a name such as `tx` stands for."""
    return next((known.extreme for known in known_variables() if {known.base} == meanings(name)), None)


def refuse_daily_mean(store: Store, array: Array, variable: Variable, asset: Asset) -> None:
    """For a variable with one value a day."""
    generic = "tas" in meanings(array.name)
    if variable.extreme and generic and _statistic(store, array, asset, alone=True) == "mean":
        raise AbsentError(f"no {variable.name} in it: {array.name} is a daily mean, which is tas")


def _refuse_look_alikes(array: Array, variable: Variable, asset: Asset) -> None:
    along_grid = array.text("GRIB_uvRelativeToGrid") == "1" and not array.text("GRIB_gridType").startswith("regular")
    if variable.standard_name in ("eastward_wind", "northward_wind") and (
        along_grid or array.text("standard_name") in _GRID_WINDS
    ):
        raise InputError(
            f"{array.name} is a grid-relative wind: rotate it to east and north first, as with `cdo rotuvb`"
        )
    description = f"{PurePath(asset.location).name} {array.text('long_name')}".lower()
    if re.search(r"(?<!wide)spread(?!sheet)|stderr|standard error", description):
        raise InputError("it holds an ensemble spread or a standard error, not the values: use the ens_mean file")
    if variable.follows_the_sun and "daylight" in array.text("long_name").lower():
        raise InputError(f"{array.name} is a mean over daylight: multiply it by the day's share of daylight first")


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
