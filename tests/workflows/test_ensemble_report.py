"""The ensemble report's seasons, extremes and yearly series, against the published files."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from deepesd import Recipe, produce
from deepesd.workflows.report.command import report

pytestmark = pytest.mark.slow


def area_mean(values):
    return values.weighted(np.cos(np.radians(values.lat))).mean(["lat", "lon"])


@pytest.mark.filterwarnings("ignore:All-NaN slice")  # the sea
def test_the_report_holds_what_the_daily_files_hold(project, models, tmp_path):
    del project.content["models"]["tas"]
    shutil.copytree(models.parents[1] / "reanalysis", project.folder / "reanalysis")
    project.content["predictors"] = {"reanalysis": "reanalysis/*.nc"}
    project.gcm()
    produce(project.recipe())
    past, future = (
        xr.concat([xr.load_dataset(path).pr for path in sorted(project.output.rglob(f"pr_*_{name}_*.nc"))], "time")
        for name in ("historical", "rcp85")
    )
    past, future = 86400 * past.sel(time=slice("2003", "2004")).astype(float), 86400 * future.astype(float)
    # What the report must pass over: files that are not daily, and the downscaled reanalysis.
    catalog = pd.read_csv(project.output / "catalog.csv")
    others = [catalog.assign(frequency=name, path=catalog.path.str.replace("day", name)) for name in ("mon", "yr")]
    others[1]["variable_id"] = "rx1day"
    others.append(catalog[:1].assign(member="NCEP_r1i1p1", driving_experiment_id="evaluation"))
    pd.concat([catalog, *others]).to_csv(project.output / "catalog.csv", index=False)

    written = report(project.recipe())
    assert not any("NCEP" in line or "Left out: pr" in line for line in written.warnings)
    found = xr.load_dataset(written.files[0], group="pr").isel(future=0, region=0)
    assert list(found.member) == ["Downscaled (DeepESD): A r1i1p1"]

    limit = past.where(past > 0.9999).quantile(0.95, "time", method="median_unbiased")
    limit = limit + 1e-9  # where it falls on a day, NumPy may round it to just below that day's value
    old, new = (each.where(each > limit, 0).groupby("time.year").sum().mean("year") for each in (past, future))
    np.testing.assert_allclose(found.r95p_ensemble_change[0], 100 * (new / old - 1), atol=1e-2)
    table = pd.read_csv(written.path.with_name("ensemble-extremes.csv")).set_index("index")
    assert table.area_change["r95p"] == pytest.approx(100 * float(area_mean(new) / area_mean(old) - 1), abs=1e-2)
    assert dict(table.units) == {"rx1day": "%", "rx5day": "%", "r95p": "%", "cdd": "day", "cwd": "day"}

    old, new = (each.groupby("time.season").mean().sel(season=found.season.values) for each in (past, future))
    np.testing.assert_allclose(found.seasonal_ensemble_change[0], 100 * (new / old - 1), atol=1e-2)
    sdii = area_mean(future.where(future > 0.9999).groupby("time.year").mean())
    np.testing.assert_allclose(found.sdii_yearly[0].sel(experiment="rcp85", year=[2006, 2007]), sdii, rtol=1e-4)

    page = written.path.read_text()
    assert (
        page.index("Needs attention")
        < page.index("Precipitation (pr): ")
        < page.index("<details>")
        < page.index("<img")
    )
    assert written.path.with_name("ensemble-ks.csv") in written.files
    # The same content in another place is no change, nor is the command's empty list of regions.
    copy = shutil.copytree(project.folder, tmp_path / "copy")
    again = report(Recipe.load(copy / "recipe.yaml"), regions={})
    assert again.verdict == written.verdict != []
    assert again.files[0].stat().st_mtime_ns == written.files[0].stat().st_mtime_ns
