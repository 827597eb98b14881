import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from deepesd import InputError, Recipe
from deepesd.workflows.explain import explain
from deepesd.workflows.report.command import parse_regions, report
from deepesd.workflows.validate.command import validate_and_report
from tests.helpers import deepesd

pytestmark = pytest.mark.slow


def published_mean(workdir, variable, experiment):
    """Straight from the files, with none of the package's readers."""
    files = sorted((workdir / "output").rglob(f"{variable}_*_{experiment}_*.nc"))
    return xr.concat([xr.load_dataset(file)[variable] for file in files], "time").astype(float).mean("time")


def area_mean(values):
    return values.weighted(np.cos(np.radians(values.lat))).mean().item()


def changes(workdir, region):
    table = pd.read_csv(workdir / "reports/ensemble-change.csv")
    return table[(table["index"] == "mean") & (table["region"] == region)].set_index(["variable", "ensemble"])


def test_a_run_ends_with_the_changes_that_its_files_hold(iberia):
    found = changes(iberia, "Whole domain")["area_change"]
    tas, pr = ([area_mean(published_mean(iberia, v, e)) for e in ("historical", "rcp85")] for v in ("tas", "pr"))
    assert found["tas", "Downscaled (DeepESD)"] == pytest.approx(tas[1] - tas[0], abs=1e-3)
    assert found["pr", "Downscaled (DeepESD)"] == pytest.approx(100 * (pr[1] / pr[0] - 1), abs=1e-2)
    assert found["tas", "Raw GCMs"] == pytest.approx(3.25, abs=0.05)
    rejected = pd.read_csv(iberia / "reports/ensemble-ks.csv").groupby("stage")["rejected_percent"].mean()
    assert rejected["harmonized"] < 5 < 25 < rejected["raw"]


def test_the_benchmark_has_the_known_skill_and_is_not_among_the_users_models(iberia):
    medians = pd.read_csv(iberia / "reports/validation.csv").query("model == 'GLM4 benchmark'")
    medians = medians.set_index(["variable", "score"])["median"]
    assert (medians["tas", "rmse"], medians["pr", "rocss"]) == pytest.approx((1.65, 0.825), abs=0.02)
    assert sorted(path.name for path in (iberia / "validation").iterdir()) == ["pr.nc", "tas.nc"]
    assert sorted(path.name for path in (iberia / "models").glob("[!.]*")) == ["pr", "tas"]


def test_the_demo_reports_each_scenario_and_says_that_it_is_synthetic(demo):
    for name in ("validation", "ensemble"):
        assert "synthetic data" in (demo / f"results/reports/{name}.html").read_text()
    warming = changes(demo / "results", "Whole domain").query("variable == 'tas'").dropna(subset="driver_change")
    assert sorted(warming["scenario"]) == ["rcp85", "ssp585", "ssp585"]
    np.testing.assert_allclose(warming["area_change"], warming["driver_change"], atol=0.5)


def test_a_report_is_remade_only_when_it_is_out_of_date(iberia, iberia_recipe, tmp_path):
    workdir = shutil.copytree(iberia, tmp_path / "copy")
    page = workdir / "reports/validation.html"
    before = page.stat().st_mtime_ns
    validate_and_report(Recipe.load(iberia_recipe, workdir=workdir))
    assert page.stat().st_mtime_ns == before
    other = ["periods.test=1996-12/1999-02", "models={tas: {architecture: cnn10}}"]
    written = validate_and_report(Recipe.load(iberia_recipe, workdir=workdir, overrides=other))[1]
    assert "1996-12/1999-02" in page.read_text()
    assert any("trained on part of the test period" in warning for warning in written.warnings)


def test_model_folders_alone_give_a_report_with_rcms_and_boxes(iberia, data, tmp_path):
    root = shutil.copytree(iberia / "output", tmp_path / "work/output")
    next(root.rglob("pr_*_rcp85_*.nc")).write_bytes(b"damaged")
    ensemble = {
        "catalogs": [str(data / "iberia" / name) for name in ("cmip5", "cordex")],
        "select": {"source_id": "CNRM-CM5"},
        "experiments": {"historical": "1982-12/2002-02", "rcp85": "2080-12/2100-02"},
    }
    models = {"tas": {"path": str(iberia / "models/tas")}}
    (recipe := tmp_path / "recipe.yaml").write_text(
        yaml.dump({"workdir": "work", "models": models, "ensemble": ensemble})
    )

    printed = deepesd("report", recipe, "--workers", 1, "--region", "North=-10,3,42,44").stdout
    assert "Left out: pr of CNRM-CM5_r1i1p1, rcp85" in printed
    assert "its bias is unknown" in printed
    found = changes(tmp_path / "work", "North")["area_change"]
    warming = published_mean(iberia, "tas", "rcp85") - published_mean(iberia, "tas", "historical")
    north = area_mean(warming.sel(lon=slice(-10, 3), lat=slice(42, 44)))
    assert found["tas", "Downscaled (DeepESD)"] == pytest.approx(north, abs=1e-3)
    assert 2.5 < found["tas", "RCMs"] < 4
    assert (tmp_path / "work/reports/ensemble-outside.csv").is_file()


def test_explain_finds_more_relevance_near_the_site_than_far_away(iberia, iberia_recipe, tmp_path):
    models = f"models={{tas: {{path: {iberia / 'models/tas'}}}}}"
    where = "--model", "tas", "--site", "-3.7,40.4", "--days", 6
    deepesd("explain", iberia_recipe, *where, "--workdir", tmp_path, "--workers", 1, "--set", models)
    found = xr.load_dataset(tmp_path / "reports/explain-tas.nc", group="tas").squeeze("site")
    assert (found.site_lon, found.site_lat) == (-3.75, 40.25)
    relevance = found.relevance.sel(channel=["ta850", "hus850"]).sum("channel")
    assert relevance.sel(lon=slice(-6, -2), lat=slice(37, 43)).mean() > relevance.sel(lon=slice(2, 6)).mean()
    assert found.dense_weights.sel(parameter="mean").max() > 0


def test_score_and_indices_work_on_files(iberia, data, tmp_path):
    observed = next((data / "iberia/eobs").glob("rr*"))
    deepesd("score", observed, iberia / "validation/pr.nc", "--variable", "pr", "-o", tmp_path / "scores.nc")
    reported = xr.load_dataset(iberia / "reports/validation.nc", group="pr").isel(model=0).sel(mode="deterministic")
    for name in ("rocss", "rmse"):
        np.testing.assert_allclose(xr.load_dataset(tmp_path / "scores.nc")[name], reported[name], rtol=1e-6)

    (table := tmp_path / "table.csv").write_text("date,A\n" + "".join(f"2001-01-0{n},{n}\n" for n in range(1, 6)))
    deepesd("indices", table, "--variable", "tas", "--units", "degC", "-o", tmp_path / "indices.nc")
    found = xr.load_dataset(tmp_path / "indices.nc")
    assert (found["mean"].item(), found["ac1"].item()) == pytest.approx((3, 0.4), abs=1e-4)


@pytest.mark.parametrize(
    ("texts", "message"),
    [(["Alps=5,15,44"], "write NAME=W,E,S,N"), (["A=5,15,48,44"], "south and then"), (["A=0,1,0,1"] * 2, "is taken")],
)
def test_a_bad_region_is_named(texts, message):
    with pytest.raises(InputError, match=message):
        parse_regions(texts)


def test_a_bad_site_and_an_empty_root_are_named(iberia, iberia_recipe, tmp_path):
    for place, message in (("Madrid", "write LON,LAT"), ("40.4,-3.7", "The longitude comes first")):
        with pytest.raises(InputError, match=message):
            explain(Recipe.load(iberia_recipe, workdir=iberia), "tas", [place])
    with pytest.raises(InputError, match="run `deepesd produce`"):
        report(Recipe.load(iberia_recipe, workdir=tmp_path))
