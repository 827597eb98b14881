"""The whole job on real data: NCEP and E-OBS train the networks, and CNRM-CM5 is downscaled."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from deepesd import Recipe, open_ensemble, open_field, open_predictors, produce, validate
from tests.checkers import check_cf
from tests.helpers import deepesd

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def eobs(data):
    files = xr.merge([xr.load_dataset(path) for path in (data / "iberia" / "eobs").iterdir()], compat="override")
    return files.rename(latitude="lat", longitude="lon", tg="tas", rr="pr")


def complete_sites(workdir, eobs, variable, name):
    """Observed and predicted (days, lat, lon) in the test period, with NaN at sites that have a gap."""
    observed = eobs[variable].sel(time=slice("1997-12", None)).where(eobs[variable].notnull().all("time")).values
    return observed, np.where(
        np.isnan(observed), np.nan, xr.load_dataset(workdir / "validation" / f"{variable}.nc")[name]
    )


def test_harmonized_predictors_equal_the_reference(data, iberia_recipe, tmp_path):
    arguments = "--member", "CNRM*", "--experiment", "rcp85", "--stage", "harmonized", "--workdir", tmp_path
    deepesd("predictors", iberia_recipe, *arguments, "-o", tmp_path / "h.nc")
    result, expected = map(xr.load_dataset, (tmp_path / "h.nc", data / "expected" / "harmonized_CNRM-CM5_rcp85.nc"))
    for name in expected:
        assert (abs(result[name].values - expected[name]) / expected[name].std("time")).max() < 0.001
    historical = open_predictors(Recipe.load(iberia_recipe, workdir=tmp_path), "*", "historical", stage="standardized")
    np.testing.assert_allclose(historical.ta850.std("time"), 1, atol=0.1)


def test_skill_in_the_test_period(iberia, eobs):
    observed, predicted = complete_sites(iberia, eobs, "tas", "tas")
    assert np.nanmedian(np.sqrt(((predicted - 273.15 - observed) ** 2).mean(axis=0))) <= 1.63
    observed, probability = (x[:, np.isfinite(x[0])] for x in complete_sites(iberia, eobs, "pr", "wet_probability"))
    areas = [
        stats.mannwhitneyu(p[wet], p[~wet]).statistic / wet.sum() / (~wet).sum()
        for p, wet in zip(probability.T, observed.T > 0.99, strict=True)
    ]
    assert 2 * np.median(areas) - 1 >= 0.828


def test_the_published_climate(iberia, eobs):
    runs = open_ensemble(iberia / "output")["CNRM-CM5_r1i1p1"]
    past, future = (runs[name]["DeepESD-r1"].to_dataset().mean("time") for name in ("historical", "rcp85"))
    assert abs(past.tas - 273.15 - eobs.tas.mean("time")).mean() < 0.35
    assert float(past.pr.mean() * 86400 / eobs.pr.mean()) == pytest.approx(1, abs=0.15)
    assert 2.3 < (future.tas - past.tas).mean() < 3.8
    check_cf(min((iberia / "output").rglob("pr_*.nc")), "1.6")


def test_coherent_rain_holds_together(iberia, iberia_recipe, eobs, tmp_path):
    shutil.copytree(iberia / "cache", tmp_path / "cache")
    model = json.dumps({"pr": {"path": str(iberia / "models" / "pr"), "sampling": "coherent"}})
    validate(Recipe.load(iberia_recipe, overrides=[f"models={model}"], workdir=tmp_path))
    observed, sampled = complete_sites(tmp_path, eobs, "pr", "pr_sampled")
    scores = (sampled - sampled.mean(axis=0)) / sampled.std(axis=0)
    pairs = [(scores[:, 1:] * scores[:, :-1]).mean(axis=0), (scores[:, :, 1:] * scores[:, :, :-1]).mean(axis=0)]
    assert np.nanmedian(np.concatenate([pair.ravel() for pair in pairs])) >= 0.90
    extremes = [np.nanmedian(np.quantile(values, 0.98, axis=0)) for values in (sampled * 86400, observed)]
    assert extremes[0] == pytest.approx(extremes[1], rel=0.1)


def test_a_second_run_does_nothing(iberia, iberia_recipe, tmp_path):
    workdir = shutil.copytree(iberia, tmp_path / "copy")
    kept = [path for folder in ("models", "validation", "output/CORDEX") for path in (workdir / folder).rglob("*.*")]
    before = [path.stat().st_mtime_ns for path in kept]
    assert "0 files written, 20 skipped" in deepesd("run", iberia_recipe, "--workdir", workdir).stdout
    assert [path.stat().st_mtime_ns for path in kept] == before


def test_driver_gives_the_raw_gcms_warming(iberia, iberia_recipe, data, tmp_path):
    model = json.dumps({"tas": {"path": str(iberia / "models" / "tas"), "signal": "driver"}})
    runs = open_ensemble(
        produce(Recipe.load(iberia_recipe, overrides=[f"models={model}"], workdir=tmp_path, workers=1)).root
    )
    past, future = (runs[f"CNRM-CM5_r1i1p1/{name}/DeepESD-r1"].tas.mean("time") for name in ("historical", "rcp85"))
    like = next((data / "iberia" / "eobs").glob("tg*"))
    raw = [
        open_field(next((data / "iberia" / "cmip5").rglob(f"tas_*_{name}_*")), "tas", like=like, method="bilinear")
        for name in ("historical", "rcp85")
    ]
    expected = (raw[1].mean("time") - raw[0].mean("time")).where(past.notnull())
    assert float((future - past).mean()) == pytest.approx(float(expected.mean()), abs=0.15)
