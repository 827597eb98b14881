"""A recipe's reanalysis and observations, as training gets them."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
import yaml

from deepesd import InputError, Recipe
from deepesd.days import Period
from deepesd.inputs.observations import Observations, observed
from deepesd.inputs.reanalysis import Reanalysis, stated_predictors
from tests.helpers import field, write


def recipe(folder, **content):
    (folder / "r.yaml").write_text(yaml.safe_dump({"workdir": "work", "periods": {"train": "2000-01"}} | content))
    return Recipe.load(folder / "r.yaml")


def test_a_w5e5_like_grid_is_cropped_masked_and_not_converted_twice(tmp_path):
    whole = field("pr", "2000-01-01/2000-01-02", lat=np.arange(89.75, -90, -0.5), lon=np.arange(-179.75, 180, 0.5))
    whole.pr.values = (whole.pr.values - 260) / 86400
    write(whole, tmp_path / "pr.nc")
    write((whole.pr[0] * 0 + 1).where(whole.lon < 0).to_dataset(name="mask"), tmp_path / "mask.nc")
    box = {"lon": [-1, 1], "lat": [40, 42], "mask": "mask.nc"}
    expected = whole.pr.sel(lat=slice(42, 40), lon=slice(-1, 1)).sortby("lat")
    job = recipe(tmp_path, observations="pr.nc", target=box)
    targets = Observations.of(job, ("pr",), job.periods.train)
    np.testing.assert_array_equal(targets.fields[0].load(), expected)
    assert targets.sites(job.target, targets.fields[0].days).tolist() == [0, 1, 4, 5, 8, 9, 12, 13]
    coarse = observed(recipe(tmp_path, observations="pr.nc", target=box | {"step": 1}), "pr", None)
    assert (coarse.grid.lat.tolist(), coarse.grid.lon.tolist()) == ([40.5, 41.5], [-0.5, 0.5])
    np.testing.assert_allclose(coarse.load(), expected.coarsen(lat=2, lon=2).mean(), rtol=1e-5)


def test_a_folder_of_tables_is_told_apart_by_name(tmp_path):
    (tmp_path / "value").mkdir()
    for name, value in (("temp_min", 1), ("tmean", 2), ("temp_max", 3)):
        (tmp_path / "value" / f"{name}.txt").write_text(f"YYYYMMDD, 007\n20000101, {value}\n")
    job = recipe(tmp_path, observations={"files": "value", "units": "degC"})
    found = [observed(job, name, None).load().item() - 273.15 for name in ("tasmin", "tas", "tasmax")]
    assert found == pytest.approx([1, 2, 3], abs=1e-4)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_global_sub_daily_reanalysis_is_streamed_across_its_files(tmp_path, form):
    """Files run from 06:00 to 00:00, so a day lies on the seam."""
    lat, lon = np.arange(90, -91, -2.0), np.arange(0, 360, 2.0)
    values = np.float32(1e5 + np.arange(4 * 730)[:, None, None] % 97 + lat[:, None] + lon / 8)
    time = ("time", 6.0 * np.arange(len(values)), {"units": "hours since 2001-01-01"})
    dataset = xr.Dataset({"msl": (("time", "latitude", "longitude"), values, {"units": "Pa"})})
    dataset = dataset.assign_coords(time=time, latitude=lat, longitude=lon)
    encoding = {"msl": {"zlib": True, "complevel": 1, "chunksizes": (4, 91, 180)}} if form == "NETCDF4" else None
    for name, part in (("a", slice(401)), ("b", slice(401, None))):
        write(dataset.isel(time=part), tmp_path / "era" / f"{name}.nc", format=form, encoding=encoding)
    predictors = {"variables": "psl", "reanalysis": "era", "grid": {"lon": [-4, 4], "lat": [40, 44], "step": 4}}
    reanalysis = Reanalysis.of(recipe(tmp_path, predictors=predictors))
    tracemalloc.start()
    try:
        result = reanalysis.series(Period.parse("2001/2002")).values()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    expected = dataset.msl.sel(latitude=[40, 44], longitude=[356, 0, 4]).coarsen(time=4).mean()
    np.testing.assert_allclose(result[:, 0], expected, rtol=1e-7)
    assert peak < values.nbytes / 4


def test_impossible_steps_are_refused(tmp_path):
    write(field(), tmp_path / "tas.nc")
    with pytest.raises(InputError, match="fewer than two cells"):
        observed(recipe(tmp_path, observations="tas.nc", target={"lat": [41, 43], "step": 4}), "tas", None)
    grid = {"lon": [0, 9], "lat": [0, 9], "step": 1e-3}
    with pytest.raises(InputError, match="the limit is"):
        stated_predictors(recipe(tmp_path, predictors={"variables": "psl", "grid": grid}))
