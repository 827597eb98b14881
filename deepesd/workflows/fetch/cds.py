"""The requests to the Copernicus Climate Data Store for a recipe's ERA5 predictors."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from deepesd.days import describe_days, month_of, year_of
from deepesd.downscaling.predictors import with_context
from deepesd.errors import InputError, RecipeError
from deepesd.inputs.reanalysis import Reanalysis
from deepesd.read.remote import is_remote
from deepesd.recipe.schema import Recipe, required
from deepesd.recipe.sections import EVERY
from deepesd.regrid.grid import west_east
from deepesd.storage import write_json
from deepesd.variables import lookup

_NAMES = {
    "ta": "temperature",
    "zg": "geopotential",
    "hus": "specific_humidity",
    "hur": "relative_humidity",
    "ua": "u_component_of_wind",
    "va": "v_component_of_wind",
    "wap": "vertical_velocity",
    "psl": "mean_sea_level_pressure",
    "ps": "surface_pressure",
    "tas": "2m_temperature",
    "tdps": "2m_dewpoint_temperature",
    "uas": "10m_u_component_of_wind",
    "vas": "10m_v_component_of_wind",
    "prw": "total_column_water_vapour",
}
_LEVELS = (1, 2, 3, 5, 7, 10, 20, 30, 50, 70, *range(100, 250, 25), *range(250, 750, 50), *range(750, 1001, 25))
_FIRST_YEAR = 1940
SUBMIT = """import json, os, cdsapi
client = cdsapi.Client()
for each in json.load(open({path!r}))["requests"]:
    if not os.path.exists(each["target"]):
        os.makedirs(os.path.dirname(each["target"]), exist_ok=True)
        client.retrieve(each["dataset"], each["request"], each["target"] + ".partial")
        os.rename(each["target"] + ".partial", each["target"])"""


def write_requests(recipe: Recipe, dry_run: bool) -> list[str]:
    """Write the requests if the recipe's reanalysis is incomplete, and say how to submit them."""
    periods = [each for each in (recipe.periods.train, recipe.periods.test, recipe.periods.reference) if each]
    if not recipe.predictors.reanalysis or not periods:
        return []
    try:
        reanalysis = Reanalysis.of(recipe)
        for period in periods:
            expected = period.days(reanalysis.calendar, recipe.months)
            if len(lacking := np.setdiff1d(expected, reanalysis.days(period))):  # training would do with a short one
                raise InputError(f"it lacks {describe_days(lacking, reanalysis.calendar)}")
        return ["The reanalysis is complete."]
    except InputError as error:
        lines = [f"The reanalysis is incomplete: {error}"]
    days = np.unique(np.concatenate([period.days("standard", recipe.months) for period in periods]))
    around = with_context(days, recipe.predictors.context_days, "standard", recipe.months)
    days = np.union1d(days, around[year_of(around) >= _FIRST_YEAR])
    try:
        requests = [each for channel in recipe.predictors.variables for each in _requests(recipe, channel, days)]
    except RecipeError as error:
        return [*lines, f"No request for ERA5 can be written: {error}"]
    path = recipe.workdir / "cds-requests.json"
    if dry_run:
        return [*lines, f"{len(requests)} requests for ERA5 would be written to {path}."]
    write_json(path, {"format_version": 1, "requests": requests})
    return [
        *lines,
        f"{path} has {len(requests)} requests for ERA5. Do not mix their files with those of another reanalysis.",
        "Put your key into ~/.cdsapirc, accept the datasets' licence on the CDS website, and run this in Python:",
        "",
        SUBMIT.format(path=str(path)),
    ]


def _requests(recipe: Recipe, channel: str, days: np.ndarray) -> list[dict[str, Any]]:
    """One for each year: the CDS limits the fields in a request, and zips those of several variables."""
    variable = lookup(channel)
    if variable.base not in _NAMES or (variable.level and variable.level not in _LEVELS):
        raise RecipeError(f"{channel} is not among the daily means that deepesd knows how to ask for")
    if year_of(days[0]) < _FIRST_YEAR:
        raise RecipeError(f"it starts in {_FIRST_YEAR}, and `periods` in {year_of(days[0])}")
    box = required(recipe.predictors.grid, "predictors.grid", "to say which area to ask for")
    (west, east), margin = west_east(box.lon), box.step or 0
    area = [min(box.lat[1] + margin, 90), west - margin, max(box.lat[0] - margin, -90), east + margin]
    return [
        {
            "dataset": f"derived-era5-{'pressure' if variable.level else 'single'}-levels-daily-statistics",
            "request": {
                "product_type": "reanalysis",
                "variable": [_NAMES[variable.base]],
                **({"pressure_level": [str(variable.level)]} if variable.level else {}),
                "year": str(year),
                "month": [f"{month:02d}" for month in np.unique(month_of(days[year_of(days) == year]))],
                "day": [f"{day:02d}" for day in range(1, 32)],
                "daily_statistic": "daily_mean",
                "time_zone": "utc+00:00",
                "frequency": "6_hourly",
                "area": area,
            },
            "target": _target(recipe, channel, f"era5_{channel}_{_name_of(days[year_of(days) == year])}"),
        }
        for year in np.unique(year_of(days))
    ]


def _name_of(days: np.ndarray) -> str:
    """Name a year, with its months unless it has all, so that a longer period later asks for another file."""
    months = np.unique(month_of(days))
    return str(year_of(days[0])) + ("".join(f"-{month:02d}" for month in months) if len(months) < 12 else "")


def _target(recipe: Recipe, channel: str, stem: str) -> str:
    """Name a file so that the recipe's own pattern finds it."""
    sources = recipe.predictors.reanalysis
    source = sources.get(channel) or sources.get(EVERY)
    pattern = source.files[0] if source and source.files else ""
    if re.fullmatch(r"[^*?]*\*[^*?/]*", pattern) and not is_remote(pattern):
        return pattern.replace("*", stem) + ("" if Path(pattern).suffix else ".nc")
    if pattern and not is_remote(pattern) and not Path(pattern).suffix and "*" not in pattern:
        return f"{pattern}/{stem}.nc"
    raise RecipeError("give predictors.reanalysis as a folder, or as a pattern such as data/era5/*.nc")
