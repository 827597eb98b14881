"""The header of a monthly or yearly file, which is made from that of a daily one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from deepesd.etccdi import SPELL_RULE, index_named
from deepesd.publish.names import Frequency
from deepesd.publish.profiles import Tables
from deepesd.publish.writer import Coordinate, FileHeader, identity, time_coordinates

# These describe the days of one daily file. A derived file names its daily files instead.
_OF_ONE_FILE = ("deepesd_source_", "deepesd_splice", "deepesd_filled_values")
_KEPT_BY_AN_INDEX = ("grid_mapping", "coordinates", "cell_measures")


def described(name: str, daily: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of an index or of a monthly mean, from those of the daily variable."""
    if index := index_named(name):
        kept = [*_KEPT_BY_AN_INDEX, "units_metadata"] if index.units == daily["units"] else _KEPT_BY_AN_INDEX
        own = {"long_name": index.long_name, "units": index.units, "cell_methods": f"time: {index.statistic}"}
        if index.standard_name:
            own["standard_name"] = index.standard_name
        if index.in_spell:
            own["comment"] = SPELL_RULE
        return own | {key: daily[key] for key in kept if key in daily}
    attributes = {key: value for key, value in daily.items() if key not in ("_FillValue", "missing_value")}
    if not attributes["cell_methods"].endswith("time: mean"):
        attributes["cell_methods"] += " within days time: mean over days"
    return attributes


def derived_header(
    daily_file: Path, tables: Tables, attributes: Mapping[str, str], *, frequency: Frequency, days: np.ndarray
) -> FileHeader:
    """For the time steps that `days` make up. `attributes` replace the daily file's, and name the variable."""
    with netCDF4.Dataset(daily_file) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        field = file[file.variable_id]
        inherited = {key: value for key, value in file.__dict__.items() if not key.startswith(_OF_ONE_FILE)}
        inherited["deepesd_harmonization"] = inherited["deepesd_harmonization"].partition("; blocks ")[0]
        time = time_coordinates(
            tables, *frequency.ends(days), calendar=file["time"].calendar, run_start=file.deepesd_first_day
        )
        places = [
            Coordinate(name, variable.dimensions, np.asarray(variable[...]), variable.__dict__)
            for name, variable in file.variables.items()
            if "time" not in variable.dimensions
        ]
        return FileHeader(
            attributes={**inherited, **attributes, "frequency": frequency.name, **identity(tables)},
            coordinates=[*time, *places],
            name=attributes["variable_id"],
            dims=field.dimensions,
            field_attributes=described(attributes["variable_id"], field.__dict__),
        )
