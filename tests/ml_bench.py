"""A synthetic copy of CORDEX-ML-Bench: its folders and its headers, with the toy climate as values."""

import zlib

import numpy as np
import pyproj
import xarray as xr

from deepesd.days import Period, to_ordinals
from deepesd.demo.weather import Weather
from tests.helpers import write

GCMS = {"ALPS": ("CNRM-CM5", "MPI-ESM-LR"), "NZ": ("ACCESS-CM2", "EC-Earth3"), "SA": ("ACCESS-CM2", "NorESM2-MM")}
CENTRES = {"ALPS": (46, 10), "NZ": (-41, 176), "SA": (-29, 26)}
EXPERIMENTS = {"ESD_pseudo_reality": [1961], "Emulator_hist_future": [1961, 2080]}  # the first years
HORIZONS = {"historical": 1981, "mid_century": 2041, "end_century": 2080}


def _days(domain, starts, years):
    days = np.concatenate([Period.of_years(start, start + years - 1).days("standard") for start in starts])
    return days[days % 10000 != 229] if domain == "SA" else days


def _time(domain, days):
    stamps = to_ordinals(days, "standard") + (0 if domain == "NZ" else 0.5)
    return "time", stamps, {"units": "days since 1850-01-01", "calendar": "standard", "bounds": "time_bnds"}


def _axes(lat, lon):
    return {
        "lat": ("lat", lat, {"units": "degrees_north", "bounds": "lat_bnds"}),
        "lon": ("lon", lon, {"units": "degrees_east", "bounds": "lon_bnds"}),
    }


def _around(domain, cells, width):
    return [centre + np.linspace(-width / 2, width / 2, cells) for centre in CENTRES[domain]]


def _predictors(domain, days, weather, cells, has_gaps):
    lat, lon = _around(domain, cells, 30)
    toy = weather.coarse(np.linspace(36, 50, cells), np.linspace(-6, 8, cells))
    pressure = toy["psl"] - 101300
    fields = {}
    for level in (850, 700, 500):
        height = 7500 * np.log(1013 / level)
        on_level = {
            "u": (height / 500 - np.gradient(pressure, axis=1) / 100, "m s-1"),
            "v": (height / 2000 + np.gradient(pressure, axis=2) / 100, "m s-1"),
            "q": (toy["hus"] * np.exp((1400 - height) / 2500), "1"),
            "t": (toy["ta"] - 0.0065 * (height - 1400), "K"),
            "z": (height + pressure / 12, "m"),
        }
        for name, (values, units) in on_level.items():
            values = values.astype("f4")
            if has_gaps and level == 850:
                values[::50, 1, 2] = np.nan
            fields[f"{name}_{level}"] = (("time", "lat", "lon"), values, {"units": units, "grid_mapping": "crs"})
    return xr.Dataset(fields, {"time": _time(domain, days), **_axes(lat, lon)})


def _target(domain, days, weather, cells):
    toy = weather.observed(np.linspace(41, 45, cells), np.linspace(-1, 3, cells))
    pr, tas = (
        np.where(np.isnan(toy[name]), toy[name][:, [cells // 2], [cells // 2]][..., None], toy[name])
        for name in ("pr", "tas")
    )
    dims, coords = ("time", "lat", "lon"), _axes(*_around(domain, cells, 13))
    if domain == "ALPS":
        km = np.linspace(-790, 790, cells)
        lon, lat = pyproj.Proj(proj="lcc", lat_1=49.5, lat_0=46, lon_0=10)(
            *np.meshgrid(km * 1000, km * 1000), inverse=True
        )
        dims = ("time", "y", "x")
        coords = {name: (name, km + 2500, {"units": "km", "axis": name.upper()}) for name in "yx"}
        coords |= {
            "lat": (dims[1:], lat, {"units": "degrees_north"}),
            "lon": (dims[1:], lon, {"units": "degrees_east"}),
        }
    mapped = {"grid_mapping": "Lambert_Conformal"} if domain == "ALPS" else {}
    fields = {
        "pr": (dims, pr.astype("f4"), mapped or {"units": "mm/day"}),
        "tasmax": (dims, (tas + 278).astype("f4"), mapped | {"units": "K"}),
    }
    return xr.Dataset(fields, {"time": _time(domain, days), **coords})


def write_domain(root, domain, *, years, coarse, fine, experiments=EXPERIMENTS, horizons=HORIZONS):
    """Write one domain, with `years` in each period, and `coarse` and `fine` cells along each side."""
    folder = root / f"{domain}_domain"

    def run(gcm, starts, label):
        days = _days(domain, starts, years)
        name = "_".join([gcm, *(f"{start}-{start + years - 1}" for start in starts)])
        return f"{name}.nc", days, Weather.of(days, "standard", [zlib.crc32(f"{label}{name}".encode())], warming=3)

    for experiment in experiments:
        name, days, weather = run(GCMS[domain][0], EXPERIMENTS[experiment], domain)
        write(_predictors(domain, days, weather, coarse, False), folder / "train" / experiment / "predictors" / name)
        write(
            target := _target(domain, days, weather, fine),
            folder / "train" / experiment / "target" / f"pr_tasmax_{name}",
        )
        orography = target.tasmax[0].drop_vars("time").rename("orog").assign_attrs(units="m")
        write(orography, folder / "train" / experiment / "predictors" / "Static_fields.nc")
    for horizon in horizons:
        for case in ("perfect", "imperfect"):
            for gcm in GCMS[domain]:
                name, days, weather = run(gcm, [HORIZONS[horizon]], domain + case)
                has_gaps = domain == "SA" and case == "imperfect"
                write(
                    _predictors(domain, days, weather, coarse, has_gaps),
                    folder / "test" / horizon / "predictors" / case / name,
                )
