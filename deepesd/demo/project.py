"""The demo's folder: its recipe, and the toy climate as files, each in the manner of its kind of producer."""

import importlib.util
import logging
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np

from deepesd.days import EPOCH, Period, runs_of, to_ordinals, year_of
from deepesd.demo.weather import Weather
from deepesd.errors import InputError
from deepesd.storage import atomic, sweep, write_text
from deepesd.targets import target_variable
from deepesd.variables import lookup

log = logging.getLogger(__name__)
_FIRST_LINE = "# The deepesd demo. All of its data are SYNTHETIC.\n"
_RECIPE = """name: demo
workdir: results

predictors:
  variables: [psl, ta850, hus850]
  reanalysis: synthetic/reanalysis/*.nc
observations: synthetic/observations/*.nc

periods:
  train: 1991/2001
  test: 2002/2005
  reference: {historical}
  folds: 3                  # for `sampling: weather`, which is fitted on days that a network has not seen

models:
  # Left to itself, a network finds too little of a slow warming. With quantile-delta, the change is the GCM's own.
  tas: {{architecture: {tas}, sampling: weather, calibration: full, signal: quantile-delta}}
  pr: {{architecture: {pr}, sampling: weather, calibration: full, signal: quantile-delta}}

harmonization: {{window: 31}}   # a running mean, which leaves no steps between blocks of years

ensemble:
  catalogs: [synthetic/gcms]
  experiments:              # each GCM runs the scenario of its own era
    historical: {historical}
    rcp85: {future}
    ssp585: {future}

publish:
  project: DEMO             # a project of its own: the demo is no part of CORDEX
  domain_id: DEMO-50i
  institution_id: DEMO
  institution: The deepesd demo, with synthetic data
  contact: nobody@example.org
  training_id: SYNTHETIC
"""

OBSERVED, HISTORICAL, FUTURE = (Period(19910101, 20051231), Period(19960101, 20051231), Period(20860101, 20951231))
_LABEL = {
    "title": "SYNTHETIC data for the deepesd demo",
    "comment": "Synthetic: not a real climate, model or observation.",
}
_NAMES = {"psl": "psl", "ta": "ta850", "hus": "hus850", "tas": "tas", "pr": "pr"}


def write_demo(folder: Path) -> Path:
    """Write what is not there yet, and return the recipe's path. A recipe that the user has edited is kept."""
    path = folder / "recipe.yaml"
    if path.exists() and not path.read_bytes().startswith(_FIRST_LINE.encode()):
        raise InputError(f"{path} exists and is not the demo's: name another folder")
    if not (folder / "synthetic").exists():
        log.info("writing a synthetic archive of three GCMs under %s", folder / "synthetic")
        sweep(folder)
        with atomic(folder / "synthetic", durable=False) as part:
            write_archive(part)
    if not path.exists():
        models = {
            name: f"{network}, training: {{max_epochs: 6}}" for name, network in (("tas", "cnn10"), ("pr", "cnn1"))
        }
        if not importlib.util.find_spec("torch"):
            log.info("torch is not installed, so the demo uses glm4; the `train` extra brings the networks")
            models = dict.fromkeys(models, "glm4")
        write_text(path, _FIRST_LINE + _RECIPE.format(historical=HISTORICAL, future=FUTURE, **models))
    return path


@dataclass(frozen=True)
class _Gcm:
    name: str
    variant: str
    scenario: str
    calendar: str
    step: float
    warming: float
    bias: float


_GCMS = (
    _Gcm("SYNTH-A", "r1i1p1", scenario="rcp85", calendar="360_day", step=2.5, warming=4.5, bias=-1.5),
    _Gcm("SYNTH-B", "r1i1p1f1", scenario="ssp585", calendar="noleap", step=2.8125, warming=5.2, bias=2.0),
    _Gcm("SYNTH-C", "r2i1p1f1", scenario="ssp585", calendar="proleptic_gregorian", step=1.875, warming=3.6, bias=0.8),
)


def write_archive(folder: Path) -> None:
    days = OBSERVED.days("standard")
    weather = Weather.of(days, "standard", [0])
    lat, lon = np.arange(48.0, 35, -2), np.arange(-8.0, 9, 2)
    fields = weather.coarse(lat, lon)
    for name in ("psl", "ta", "hus"):
        _write(
            folder / "reanalysis" / f"synthetic_{name}.nc",
            name,
            fields[name],
            days=days,
            calendar="standard",
            lat=lat,
            lon=lon,
        )
    lat, lon = np.arange(38.25, 46, 0.5), np.arange(-4.75, 5, 0.5)
    for name, values in weather.observed(lat, lon).items():
        path, units = folder / "observations" / f"synthetic_{name}.nc", target_variable(name).model_units
        _write(path, name, values, days=days, calendar="standard", lat=lat, lon=lon, units=units)
    for number, gcm in enumerate(_GCMS, 1):
        for experiment, period in (("historical", HISTORICAL), (gcm.scenario, FUTURE)):
            _write_run(folder, gcm, experiment, period, number)


def _write_run(folder: Path, gcm: _Gcm, experiment: str, period: Period, number: int) -> None:
    days = period.days(gcm.calendar)
    lat, lon = np.arange(33, 52, gcm.step), np.sort(np.arange(-6, 7) * gcm.step % 360)
    warming = 0 if experiment == "historical" else gcm.warming
    fields = Weather.of(days, gcm.calendar, [number, period.start], warming, gcm.bias).coarse(lat, lon)
    for name, values in fields.items():
        stem = f"{name}_day_{gcm.name}_{experiment}_{gcm.variant}"
        if "f" in gcm.variant:
            activity = "CMIP" if experiment == "historical" else "ScenarioMIP"
            tree, stem = (
                f"CMIP6/{activity}/SYNTH/{gcm.name}/{experiment}/{gcm.variant}/day/{name}/gn/v20200101",
                f"{stem}_gn",
            )
        else:
            tree = f"cmip5/output1/SYNTH/{gcm.name}/{experiment}/day/atmos/day/{gcm.variant}/v20120101/{name}"
        for span in runs_of((year_of(days) - 1) // 5):
            path = folder / "gcms" / tree / f"{stem}_{days[span][0]}-{days[span][-1]}.nc"
            _write(path, name, values[span], days=days[span], calendar=gcm.calendar, lat=lat, lon=lon)


def _write(
    path: Path,
    name: str,
    values: np.ndarray,
    *,
    days: np.ndarray,
    calendar: str,
    lat: np.ndarray,
    lon: np.ndarray,
    units: str = "",
) -> None:
    variable = lookup(_NAMES[name])
    axes = {
        "time": (to_ordinals(days, calendar) + 0.5, {"units": EPOCH, "calendar": calendar, "standard_name": "time"}),
        "plev": (np.array([85000.0]), {"units": "Pa", "standard_name": "air_pressure"}),
        "lat": (lat, {"units": "degrees_north", "standard_name": "latitude"}),
        "lon": (lon, {"units": "degrees_east", "standard_name": "longitude"}),
    }
    dims = [dim for dim in axes if variable.on_levels or dim != "plev"]
    with atomic(path, durable=False) as part, netCDF4.Dataset(part, "w") as file:
        file.setncatts({"Conventions": "CF-1.7", "institution_id": "SYNTH", **_LABEL})
        for dim in dims:
            file.createDimension(dim, len(axes[dim][0]))
            file.createVariable(dim, "f8", (dim,)).setncatts(axes[dim][1])
            file[dim][:] = axes[dim][0]
        chunks = [min(len(days), 366), *(len(axes[dim][0]) for dim in dims[1:])]
        field = file.createVariable(name, "f4", dims, zlib=True, complevel=1, chunksizes=chunks, fill_value=1e20)
        field.setncatts(
            {"units": units or variable.units} | ({} if units else {"standard_name": variable.standard_name})
        )
        field[:] = np.ma.masked_invalid(values.reshape(field.shape))
