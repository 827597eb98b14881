"""How raw GCMs and RCMs come onto the sites of the ensemble report."""

import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr

from deepesd.catalog.members import Member
from deepesd.days import ALL_MONTHS
from deepesd.evaluate.sites import Regions
from deepesd.read.field import Field, labelled
from deepesd.read.series import find_headers
from deepesd.read.store import Asset
from deepesd.regrid.grid import Grid
from deepesd.workflows.report.runs import Frame
from tests.helpers import field, write

GCM, RCM = Member("A", "r1i1p1"), Member("A", "r1i1p1", "RCA4")


@pytest.fixture
def raw(tmp_path):
    dataset = field("tas", "2001-01", lat=np.arange(36.0, 47, 2), lon=np.arange(-6.0, 5, 2))
    dataset.tas.values[:] = np.random.default_rng(0).normal(280, 5, dataset.tas.shape)
    return write(dataset, tmp_path / "raw.nc")


def on_sites(path, source, grid, sites):
    mask = labelled(sites[None], "tas", np.array([20010101]), "standard", grid)[0]
    frame = Frame(variable="tas", grid=grid, regions=Regions.of(mask), months=ALL_MONTHS, experiments={}, baseline=None)
    headers = find_headers([Asset(str(path))], ["tas"])
    return frame.on_sites(Field.of(headers, "tas", regrid=frame.placement(source))).values


@pytest.mark.skipif(not shutil.which("cdo"), reason="needs CDO")
@pytest.mark.parametrize(("source", "operator"), [(GCM, "remapcon"), (RCM, "remapnn")])
def test_a_grid_gets_what_cdo_gives_though_the_run_covers_only_the_sites(raw, tmp_path, source, operator):
    grid = Grid(38.2 + 0.7 * np.arange(8), -3.1 + 0.7 * np.arange(30))
    sites = np.zeros(grid.shape, bool)
    sites[1:, 2:8] = True
    sites[3, 4] = False
    description = "gridtype=lonlat xsize=30 ysize=8 xfirst=-3.1 xinc=0.7 yfirst=38.2 yinc=0.7"
    (tmp_path / "grid").write_text(description.replace(" ", "\n"))
    subprocess.run(["cdo", "-s", f"{operator},grid", raw, "cdo.nc"], cwd=tmp_path, check=True)
    expected = np.where(sites, xr.load_dataset(tmp_path / "cdo.nc").tas.values, np.nan)
    np.testing.assert_allclose(on_sites(raw, source, grid, sites), expected, atol=0.01)


@pytest.mark.parametrize("source", [GCM, RCM])
def test_a_station_takes_the_cell_that_holds_it(raw, source):
    # On the sphere, the first is nearer to the centre at 42N than to that of its own cell.
    stations = Grid(np.array([40.998, 44.2, 60]), np.array([0.99, -4.9, 30]), ("a", "b", "no site"))
    found = on_sites(raw, source, stations, np.array([True, True, False]))
    values = xr.load_dataset(raw).tas
    np.testing.assert_array_equal(found[:, :2].T, [values.sel(lat=40, lon=0), values.sel(lat=44, lon=-4)])
