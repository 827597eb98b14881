"""Running the real command, and writing small files in the manner of real producers."""

import io
import logging
import multiprocessing
import signal
import subprocess
import sys
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr

from deepesd.cli import main
from deepesd.compute.processes import kept_environment, start_fork_server
from deepesd.days import Period, to_ordinals

ROOT = Path(__file__).resolve().parent.parent
COMMAND = [sys.executable, "-m", "deepesd"]
CFTIME = xr.coders.CFDatetimeCoder(use_cftime=True)
UNITS = {"ta": "K", "tas": "K", "psl": "Pa", "zg": "m", "hus": "1", "pr": "kg m-2 s-1", "ua": "m s-1"}


def deepesd(*args, expect=0):
    """The command's own `main`, in this process, where its libraries and those of its workers are imported already."""
    out, errors, logger = io.StringIO(), io.StringIO(), logging.getLogger("deepesd")
    with ExitStack() as stack:
        for context in (redirect_stdout(out), redirect_stderr(errors), kept_environment()):
            stack.enter_context(context)
        stack.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
        stack.callback(logger.setLevel, logger.level)
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setattr(logger, "handlers", [])
        patch.setattr(logger, "propagate", logger.propagate)
        patch.setattr(sys, "argv", ["deepesd", *map(str, args)])
        with pytest.raises(SystemExit) as stop:
            main()
    return _checked(subprocess.CompletedProcess(args, stop.value.code, out.getvalue(), errors.getvalue()), expect)


def deepesd_process(*args, expect=0, **options):
    """The command in a process of its own, which takes seconds longer."""
    return _checked(subprocess.run([*COMMAND, *map(str, args)], capture_output=True, text=True, **options), expect)


def exit_code_of(function, *args):
    """Call it in a process of its own, forked as workers are, so that it need not import its libraries."""
    start_fork_server()
    process = multiprocessing.get_context("forkserver").Process(target=function, args=args, daemon=True)
    process.start()
    process.join()
    return process.exitcode


def _checked(result, expect):
    assert result.returncode == expect, result.stdout + result.stderr
    assert "Traceback" not in result.stderr, result.stderr
    return result


def field(
    name="tas", period="2000-01-01/2000-01-10", calendar="standard", lat=(40, 42, 44), lon=(0, 2, 4, 6), levels=None
):
    """An undecoded dataset whose values are 280 + day/100 + lat/10 + cos(lon) + hPa/1000, for a test to bend."""
    days = Period.parse(period).days(calendar)
    lat, lon = np.array(lat, float), np.array(lon, float)
    dataset = xr.Dataset(
        coords={
            "time": (
                "time",
                to_ordinals(days, calendar) + 0.5,
                {"units": "days since 1850-01-01", "calendar": calendar},
            ),
            "lat": ("lat", lat, {"units": "degrees_north"}),
            "lon": ("lon", lon, {"units": "degrees_east"}),
        }
    )
    values, dims = formula(days, lat, lon), ("time", "lat", "lon")
    if levels:
        dataset.coords["plev"] = ("plev", np.array(levels) * 100.0, {"units": "Pa"})
        values, dims = np.stack([values + level / 1000 for level in levels], axis=1), ("time", "plev", "lat", "lon")
    dataset[name] = (dims, values.astype("f4"), {"units": UNITS.get(name, "K")})
    return dataset


def formula(days, lat, lon):
    lat, lon = np.asarray(lat, float), np.asarray(lon, float)
    space = (lat[:, None] if lat.ndim == 1 else lat) / 10 + np.cos(np.radians(lon))
    return 280 + (np.asarray(days) % 100)[:, None, None] / 100 + space


def write(dataset, path, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    dataset.to_netcdf(path, **options)
    return path


def days_of(array):
    return (array.time.dt.year * 10000 + array.time.dt.month * 100 + array.time.dt.day).values.tolist()


def published(root):
    """The raw values of every published file, by its name."""
    values = {}
    for path in sorted(Path(root).rglob("*.nc")):
        with netCDF4.Dataset(path) as file:
            file.set_auto_mask(False)
            values[path.name] = file[path.name.split("_")[0]][:]
    return values


def assert_same_files(root, expected):
    found = published(root)
    assert list(found) == list(expected)
    for name, values in expected.items():
        assert found[name].tobytes() == values.tobytes(), name


def projected(dataset, kind, step=1.0):
    """The dataset's days on a rotated or a Lambert grid around Iberia, with the values of `formula`."""
    if kind == "rotated":
        mapping = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 39.25}
        mapping |= {"grid_north_pole_longitude": -162.0}
        y, x, scale = np.arange(-19, 5, step), np.arange(-29, 2, step), 1
        axes = {"rlat": (y, "grid_latitude", "degrees"), "rlon": (x, "grid_longitude", "degrees")}
    else:
        mapping = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": 42.0}
        mapping |= {"longitude_of_central_meridian": 0.0, "latitude_of_projection_origin": 42.0}
        y, x, scale = np.arange(-1000, 1001, 100 * step), np.arange(-1100, 1101, 100 * step), 1000
        axes = {"y": (y, "projection_y_coordinate", "km"), "x": (x, "projection_x_coordinate", "km")}
    crs = pyproj.CRS.from_cf(mapping | {"earth_radius": 6371229.0, "longitude_of_prime_meridian": 0.0})
    to_sphere = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True)
    lon, lat = to_sphere.transform(*np.meshgrid(x * scale, y * scale))
    coords = {dim: (dim, at, {"standard_name": name, "units": units}) for dim, (at, name, units) in axes.items()}
    coords |= {
        "lat": (tuple(axes), lat, {"units": "degrees_north"}),
        "lon": (tuple(axes), lon, {"units": "degrees_east"}),
    }
    values = formula(days_of(xr.decode_cf(dataset[["time"]], decode_times=CFTIME)), lat, lon).astype("f4")
    variables = {
        "tas": (("time", *axes), values, {"units": "K", "grid_mapping": "mapping"}),
        "mapping": ((), 0, mapping),
    }
    return xr.Dataset(variables, coords | {"time": dataset.time})
