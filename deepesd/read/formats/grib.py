"""GRIB through cfgrib: each variable along the times for which its messages are valid."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from deepesd.errors import InputError
from deepesd.read.formats.arrays import IS_GRIB, Array, Store
from deepesd.read.formats.datasets import from_xarray
from deepesd.read.formats.groups import joined

if TYPE_CHECKING:
    from cfgrib import FileStream

_TIME = "valid_time"
_ONE_VARIABLE = ("paramId", "cfVarName", "typeOfLevel", "stepType", "md5GridSection")
_KEYS = (
    *_ONE_VARIABLE,
    *("dataDate", "dataTime", "validityDate", "validityTime", "startStep:int", "endStep:int", "stepUnits:int"),
    *("level:float", "number", "experimentVersionNumber", "gridType", "numberOfPoints", "uvRelativeToGrid"),
    *("directionNumber", "frequencyNumber"),
)
# These may differ along one series, as where analyses and forecasts take turns.
_IGNORED = ("dataType", "edition", "centre", "centreDescription", "subCentre")
_HOURS = {0: 1 / 60, 1: 1, 2: 24, 10: 3, 11: 6, 12: 12, 13: 1 / 3600, 14: 1 / 4, 15: 1 / 2}  # by `stepUnits`
_AT_THE_GROUND = ("surface", "meanSea", "heightAboveGround", "entireAtmosphere", "atmosphereSingleLayer")
_SELECT = "Select the messages that are meant, as with `grib_copy -w`"


class _Message(Mapping[str, Any]):
    """Keeps the keys that cfgrib sorts by, so that a file is scanned once and no index is written."""

    def __init__(self, stream: "FileStream", offset: Any, known: dict[str, Any]) -> None:
        self.stream, self.offset, self.known = stream, offset, known

    def __getitem__(self, key: str) -> Any:
        if key in self.known:
            return self.known[key]
        from eccodes import GribInternalError

        try:
            return self.stream[self.offset][key]
        except GribInternalError as error:
            raise OSError(str(error)) from error

    def __iter__(self) -> Iterator[str]:
        return iter(self.known)

    def __len__(self) -> int:
        return len(self.known)

    @property
    def valid_at(self) -> tuple[int, int]:
        return self["validityDate"], self["validityTime"]

    @property
    def hours(self) -> float:
        """The length of the window that it sums up, or 0."""
        return (self["endStep:int"] - self["startStep:int"]) * _HOURS.get(self["stepUnits:int"], np.inf) or 0


def open_grib(path: str, location: str) -> Store:
    """A variable that cannot be read right is refused when it is asked for, and does not stop the others."""
    try:
        import cfgrib  # noqa: F401
        from eccodes import GribInternalError
    except (ImportError, RuntimeError) as error:  # the second, if the ecCodes library is missing
        raise InputError(f"{location} is GRIB, which needs cfgrib ({error}): install the `grib` extra") from error
    status = Path(path).stat()
    try:
        return _store(str(Path(path).absolute()), (status.st_size, status.st_mtime_ns))
    except (GribInternalError, EOFError) as error:
        raise OSError(f"as GRIB: {error}") from error


@lru_cache(maxsize=8)  # a file is opened for its header, and again for each year
def _store(path: str, _version: tuple[int, int]) -> Store:
    from cfgrib import FileStream

    stream = FileStream(path, errors="raise")
    variables: dict[tuple, list[_Message]] = {}
    for offset, read in stream.items():
        message = _Message(stream, offset, {key: read.get(key) for key in _KEYS})
        variables.setdefault(tuple(message[key] for key in _ONE_VARIABLE), []).append(message)
    names = _names([messages[0] for messages in variables.values()])
    parts = {name: _variable(name, messages) for name, messages in zip(names, variables.values(), strict=True)}
    store = joined(parts) if len(parts) > 1 else parts[names[0]]
    return replace(store, attrs=store.attrs | {IS_GRIB: True})


def _names(firsts: Sequence[_Message]) -> list[str]:
    """cfgrib's names, and what tells namesakes apart: `t` on pressure levels, and `t_surface`."""
    names = []
    for message in firsts:
        name, level = message["cfVarName"], message["typeOfLevel"]
        namesakes = [other for other in firsts if other["cfVarName"] == name]
        if level != "isobaricInhPa" and (
            level not in _AT_THE_GROUND or any(o["typeOfLevel"] != level for o in namesakes)
        ):
            name += f"_{level}"
        if any(other["stepType"] != message["stepType"] for other in namesakes if other["typeOfLevel"] == level):
            name += f"_{message['stepType']}"
        names.append(name)
    uses = Counter(names)
    return [f"{name}_v{names[: at + 1].count(name)}" if uses[name] > 1 else name for at, name in enumerate(names)]


def _variable(name: str, messages: list[_Message]) -> Store:
    import xarray as xr

    if any(message.hours for message in messages):  # a forecast's step 0 sums up nothing
        messages = [message for message in messages if message.hours]
    messages, clash = _each_once(messages)
    dataset = xr.open_dataset(
        messages,  # type: ignore[arg-type]
        engine="cfgrib",
        decode_cf=False,
        indexpath=None,
        errors="raise",
        time_dims=(_TIME,),
        ignore_keys=_IGNORED,
        squeeze=False,
    )
    first = messages[0]
    own = next(key for key, variable in dataset.variables.items() if "GRIB_paramId" in variable.attrs)
    dataset = dataset.rename_vars({own: name})
    attrs = dataset.variables[name].attrs
    if name != first["cfVarName"]:  # only its full name may find it
        for key in ("standard_name", "GRIB_cfVarName", "GRIB_shortName"):
            attrs.pop(key, None)
    if not first["typeOfLevel"].startswith("isobaricIn"):
        attrs["level_desc"] = "surface, or another level that is no pressure"
    if first["gridType"].startswith("regular") and not _odd_grid(attrs):
        # ecCodes sorts the distinct longitudes of GRIB2 from 0 to 360, and leaves the values in their order.
        in_order = np.atleast_1d(first["longitudes"])[: dataset.sizes["longitude"]]
        dataset = dataset.assign_coords(longitude=dataset["longitude"].copy(data=in_order))
        attrs = dataset.variables[name].attrs
    attrs["GRIB_experimentVersionNumber"] = max(str(message["experimentVersionNumber"]) for message in messages)
    seconds = dataset[_TIME].values
    hours = np.array([length for _, length in sorted({m.valid_at: m.hours for m in messages}.items())])
    problem = clash or _odd_grid(attrs) or _odd_windows(first["stepType"], seconds, hours)
    if not problem and _has_sure_windows(messages, hours):
        edges = np.column_stack([seconds - round(hours[0] * 3600), seconds])
        dataset[f"{_TIME}_bnds"] = ((_TIME, "bnds"), edges)
        dataset.variables[_TIME].attrs["bounds"] = f"{_TIME}_bnds"
    store = from_xarray(dataset, "")  # the file is local by now
    arrays = store.arrays | {name: _in_few_messages(store.arrays[name])}
    if problem:

        def refuse(_key: Any) -> np.ndarray:
            raise InputError(f"{name} {problem}")

        arrays[_TIME] = replace(arrays[_TIME], get=refuse)
    return Store(store.attrs, arrays)


def _in_few_messages(array: Array) -> Array:
    """cfgrib decodes whole messages before it crops them, so a small window of many would fill the memory."""
    axis = array.dims.index(_TIME)
    most = max(2**24 * array.shape[axis] // int(np.prod(array.shape)), 1)

    def get(key: Any) -> np.ndarray:
        if key is ... or not all(isinstance(part, slice) for part in key):
            return array.get(key)
        wanted = range(array.shape[axis])[key[axis]]
        parts = [wanted[at : at + most] for at in range(0, len(wanted), most)]
        keys = [(*key[:axis], slice(part.start, part.stop, part.step), *key[axis + 1 :]) for part in parts]
        return np.concatenate([array.get(one).copy() for one in keys], axis)

    return replace(array, get=get)


def _each_once(messages: list[_Message]) -> tuple[list[_Message], str]:
    """One message for each time, level and member, and what is wrong if others say something else."""
    kept: dict[tuple, _Message] = {}
    problem = ""
    # ERA5 (version 0001) comes before its preliminary release (0005).
    for message in sorted(messages, key=lambda message: str(message["experimentVersionNumber"]) == "0005"):
        first = kept.setdefault((message.valid_at, message["level:float"], message["number"]), message)
        superseded = str(message["experimentVersionNumber"]) == "0005" != str(first["experimentVersionNumber"])
        if first is message or superseded or problem:
            continue
        when = "{} {:04d}".format(*message.valid_at)
        if first["endStep:int"] != message["endStep:int"]:
            steps = f"{first['endStep:int']} and {message['endStep:int']}"
            problem = f"has forecasts that overlap: the steps {steps} are both valid at {when}. {_SELECT}"
        elif not np.array_equal(first["values"], message["values"]):
            problem = f"has two messages with different values for {when}. {_SELECT}"
    return list(kept.values()), problem


def _odd_grid(attrs: Mapping[str, Any]) -> str:
    """cfgrib would put these values in the wrong places."""
    regular = attrs["GRIB_gridType"].startswith("regular")
    if attrs.get("GRIB_jPointsAreConsecutive") or (regular and attrs.get("GRIB_iScansNegatively")):
        return "is stored by columns, or from east to west: convert it first, as with `cdo -f nc4 copy`"
    if attrs["GRIB_gridType"] == "sh" or attrs["GRIB_gridType"].startswith("reduced"):
        return f"is on a spectral or reduced grid ({attrs['GRIB_gridType']}): fetch it on a regular one, or regrid it"
    return ""


def _odd_windows(step_type: str, seconds: np.ndarray, hours: np.ndarray) -> str:
    """Why the windows of sums, means or extremes do not add up to days."""
    longest = hours.max()
    if longest > 24 or step_type not in ("instant", "accum", "avg", "min", "max"):
        return f"covers more than a day in one message (stepType {step_type}), and daily or sub-daily values are needed"
    if hours.min() < longest:
        # Totals that start anew at midnight, or at even parts of the day, are told by their values.
        starts = seconds / 3600 - hours
        if step_type != "accum" or 24 % longest or (starts % longest).any():
            return (
                f"covers from {hours.min():g} to {longest:g} hours of a forecast (stepType {step_type}): "
                "keep the steps whose windows do not overlap, or take differences first"
            )
    elif step_type in ("min", "max") and len(seconds) > 1 and 0 < longest * 3600 < np.diff(seconds).min():
        return f"is an extreme of {longest:g} of every {np.diff(seconds).min() / 3600:g} hours: fetch every step"
    return ""


def _has_sure_windows(messages: Sequence[_Message], hours: np.ndarray) -> bool:
    """Totals of forecasts from midnight may run since then whatever their steps say, so their values must tell."""
    doubtful = messages[0]["stepType"] == "accum" and all(message["dataTime"] == 0 for message in messages)
    return bool(hours.min() == hours.max() > 0) and not (doubtful and hours[0] == 1)
