"""The change signals, on a toy climate whose answer is known.

The air warms steadily from 1950 to 2100, more at 500 hPa than at 850, and keeps its relative humidity. The surface
follows 60% of the weather aloft, but all of the warming. Rain amounts grow by 3.5% per K.
"""

import json
import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from deepesd import (
    InputError,
    Model,
    Recipe,
    open_ensemble,
    open_predictors,
    perfect_model,
    plan,
    produce,
    train,
    validate,
    verify,
)
from deepesd.days import Period, day_of_year, month_of, year_of
from deepesd.inputs.gcm import catalog_table
from deepesd.inputs.model_status import planned_models
from deepesd.workflows.perfect_model.command import _trials
from deepesd.workflows.perfect_model.trial import run_trial
from tests.helpers import assert_same_files, field, published, write
from tests.project import Project

pytestmark = pytest.mark.slow

LAT, LON = np.array([38.0, 42, 46]), np.array([-4.0, 0, 4])
FINE_LAT, FINE_LON = np.arange(37.0, 48, 2), np.arange(-5.0, 6, 2)
RUNS = {"historical": "1950/2005", "rcp85": "2006/2100"}
K_PER_YEAR = 0.04


def warming(days):
    """Twice as fast in July as in January."""
    return K_PER_YEAR * (year_of(days) - 1990) * (1 - np.cos(2 * np.pi * (month_of(days) - 1) / 12) / 3)


def magnus(kelvin):
    return np.exp(17.62 * (kelvin - 273.15) / (kelvin - 30.03))


def climate(period, seed, spread=1.0, lat=LAT, lon=LON):
    days = Period.parse(period).days("noleap")
    heat, flow, damp, noise = np.random.default_rng(seed).standard_normal((4, len(days), 1, 1)) * np.ones(
        (len(lat), len(lon))
    )
    slow = warming(days)[:, None, None]
    usual = 280 - 6 * np.cos(2 * np.pi * day_of_year(days, "noleap") / 365)[:, None, None]
    rain = np.where(damp - flow > 0, 2 + 3 * (damp - flow) * np.exp(0.2 * noise), 0) * np.exp(0.035 * slow)
    aloft = [usual + 2 * spread * heat + slow, usual - 25 + 2 * flow + 1.2 * slow]
    return {
        "ta": np.stack(aloft, axis=1),
        "hus": (0.004 * (1 + 0.1 * damp) * magnus(usual + slow) / magnus(usual))[:, None],
        "zg": (5600 + 40 * flow + 20 * slow)[:, None],
        "tas": usual + 8 + 0.6 * 2 * heat + 0.3 * noise + slow,
        "tasmax": usual + 8.5 + 0.6 * 2 * heat + 0.3 * noise + slow * (0.5 + (lon > 1)) + 0.01 * lon,
        "pr": rain / 86400,
    }


def save(path, name, values, period, lat=LAT, lon=LON):
    levels = {"ta": [850, 500], "hus": [850], "zg": [500]}.get(name)
    dataset = field(name, period, "noleap", lat, lon, levels)
    dataset[name].values = values.astype("f4")
    write(dataset, path)


def toy_job(folder):
    project = Project(folder, folder)
    for experiment, period in RUNS.items():
        for name, values in climate(period, len(experiment), spread=1.5).items():
            save(project.archive / f"{name}_day_A_{experiment}_r1i1p1.nc", name, values, period)
    for name, values in climate("1976/2005", 0).items():
        if name in ("ta", "hus", "zg"):
            save(folder / "reanalysis" / f"{name}.nc", name, values, "1976/2005")
    for name, values in climate("1976/2005", 0, lat=FINE_LAT, lon=FINE_LON).items():
        if name in ("tas", "tasmax", "pr"):
            save(folder / "observations" / f"{name}.nc", name, values, "1976/2005", FINE_LAT, FINE_LON)
    project.content |= {
        "predictors": {"variables": ["ta850", "ta500", "hus850", "zg500"], "reanalysis": "reanalysis/*.nc"},
        "observations": "observations/*.nc",
        "periods": {"train": "1986/1995", "reference": "1976/2005"},
        "models": {"tas": {"architecture": "glm1"}, "pr": {"architecture": "glm1", "sampling": "deterministic"}},
        "harmonization": {"window": 31},
    }
    project.content["ensemble"]["experiments"] = RUNS
    return project


@pytest.fixture(scope="module")
def toy(once):
    def fill(folder):
        train(toy_job(folder).recipe())

    folder = once("toy-trend", fill)

    class Toy:
        def recipe(self, *settings):
            return Recipe.load(folder / "recipe.yaml", overrides=settings)

        def series(self, name, *settings, signal="network"):
            recipe = self.recipe(f"models.{name}.signal={signal}", *settings)
            trained = Model.load(recipe.workdir / "models" / name)
            parts = [trained.predict(open_predictors(recipe, "A", run, model=name), signal=signal) for run in RUNS]
            return xr.concat(parts, "time")[name].load()

    Toy.folder = folder
    return Toy()


def mean_of(series, first, last):
    return series.sel(time=slice(str(first), str(last)))


def true_change(first, last, month=None):
    past, future = (
        Period.parse(text).days("noleap", [month] if month else range(1, 13))
        for text in ("1976/2005", f"{first}/{last}")
    )
    return warming(future).mean() - warming(past).mean()


def test_anchored_finds_the_warming_of_every_season_to_both_ends_of_the_run(toy):
    network, anchored = toy.series("tas"), toy.series("tas", signal="anchored")
    baseline = mean_of(network, 1976, 2005)
    assert float(mean_of(network, 2071, 2100).mean() - baseline.mean()) < 0.8 * true_change(2071, 2100)
    for years in ((1950, 1959), (2031, 2060), (2091, 2100)):
        change = mean_of(anchored, *years).groupby("time.month").mean() - baseline.groupby("time.month").mean()
        expected = [true_change(*years, month) for month in range(1, 13)]
        np.testing.assert_allclose(change.mean(["lat", "lon"]), expected, atol=0.4)
        assert float(change.mean()) == pytest.approx(np.mean(expected), abs=0.12)
    reference = mean_of(anchored, 1976, 2005).groupby("time.month").mean()
    np.testing.assert_allclose(reference, baseline.groupby("time.month").mean(), atol=0.01)


def test_anchored_rain_grows_at_its_rate_and_keeps_its_wet_days(toy):
    rain = toy.series("pr", signal="anchored") * 86400
    past, future = mean_of(rain, 1976, 2005), mean_of(rain, 2071, 2100)
    assert float(future.mean() / past.mean()) == pytest.approx(np.exp(0.035 * true_change(2071, 2100)), abs=0.04)
    assert float((future > 0).mean()) == pytest.approx(float((past > 0).mean()), abs=0.02)
    assert rain.values[rain.values > 0].min() >= 0.99


def test_a_window_leaves_no_step_where_blocks_do(toy):
    def steps(*settings):
        recipe = toy.recipe(*settings)
        raw, adjusted = (
            xr.concat([open_predictors(recipe, "A", run, stage=stage, model="tas").ta850 for run in RUNS], "time")[
                :, 0, 0
            ]
            for stage in ("regridded", "harmonized")
        )
        raw, adjusted = (each[each.time.dt.month == 7].values.reshape(-1, 31) for each in (raw, adjusted))
        # What is left of x' = gain * x + offset is the offset of each July.
        gain = np.polyfit(raw[0], adjusted[0], 1)[0]
        return np.diff((adjusted - gain * raw).mean(axis=1))[np.array([2006, 2041, 2071]) - 1951]

    assert (steps("harmonization={}") > 0.4).all()
    assert (abs(steps()) < 0.05).all()


def test_driver_gives_each_gcm_cell_its_own_change_and_keeps_the_order(toy, tmp_path):
    network = "architecture: cnn1, constraint: additive, training: {max_epochs: 1}"
    joint = f"models={{t: {{variables: [tas, tasmax], {network}, signal: driver}}}}"
    runs = "ensemble.experiments={historical: 1986/2005, rcp85: 2081/2100}"
    recipe = toy.recipe(joint, runs, f"workdir={tmp_path}", "periods={train: 1990/1991, reference: 1986/2005}")
    train(recipe)
    production = produce(recipe)
    root = production.root
    assert production.failures == {}
    assert (found := verify(root)).errors == [] and found.order_violations == 0
    ours = open_ensemble(root)["A_r1i1p1"]
    change = (
        ours["rcp85/DeepESD-r1"].to_dataset().mean("time") - ours["historical/DeepESD-r1"].to_dataset().mean("time")
    ).load()
    own = [xr.load_dataset(toy.folder / f"archive/tasmax_day_A_{run}_r1i1p1.nc").tasmax for run in RUNS]
    expected = mean_of(own[1], 2081, 2100).mean("time") - mean_of(own[0], 1986, 2005).mean("time")
    # In the west the GCM's tasmax falls below its tas, so only the east can follow it.
    assert float(change.tasmax[:, 4:].mean()) == pytest.approx(float(expected[:, 2].mean()), abs=0.1)
    predicted = Model.load(tmp_path / "models/t").predict(open_predictors(recipe, "A", "rcp85"), signal="driver")
    xr.testing.assert_equal(predicted.tas, ours["rcp85/DeepESD-r1"].tas)


@pytest.mark.parametrize("signal", ["anchored", "driver"])
def test_shards_and_python_give_the_same_values_and_the_signal_is_recorded(toy, tmp_path, signal):
    models = {"pr": {"path": str(toy.folder / "work/models/pr"), "signal": signal, "sampling": "coherent"}}
    runs = "ensemble.experiments={historical: 2001/2005, rcp85: 2006/2015}"
    settings = f"models={json.dumps(models)}", runs, f"workdir={tmp_path}"
    recipe = toy.recipe(*settings)
    whole = published(produce(recipe).root)
    shutil.rmtree(tmp_path)
    for shard in (2, 1):
        root = produce(recipe, shard=(shard, 2)).root
    assert_same_files(root, whole)
    predicted = Model.load(models["pr"]["path"]).predict(
        open_predictors(recipe, "A", "rcp85"), sampling="coherent", signal=signal
    )
    xr.testing.assert_equal(predicted.pr, open_ensemble(root)["A_r1i1p1/rcp85/DeepESD-r1"].pr)
    with netCDF4.Dataset(next(root.rglob("*.nc"))) as file:
        assert file.deepesd_signal.startswith(signal)
        assert file.deepesd_harmonization.startswith("mean-variance, window of 31 years")
    changes = [
        "models.pr.signal=network",
        "harmonization.window=21",
    ]
    if signal == "anchored":
        changes.append("models.pr.rain_rate=7")
    for change in changes:
        assert {file["state"] for file in plan(toy.recipe(*settings, change)).files} == {"different"}


def test_the_plan_names_what_a_signal_lacks(toy, project, models):
    with pytest.raises(InputError, match="hus850, zg500 hold none"):
        plan(toy.recipe("predictors.variables=[hus850, zg500]", "models.tas.signal=anchored"))
    project.gcm()
    (unusable,) = plan(project.recipe("models.tas.signal=driver")).unusable
    assert "need its own tas, but historical has no daily tas" in unusable["reason"]
    with pytest.raises(InputError, match="take them from open_predictors"):
        Model.load(models / "tas").predict(open_predictors(project.recipe(), "A", "rcp85"), signal="anchored")


def test_the_perfect_model_test_finds_the_known_answer_and_resumes(toy, tmp_path):
    recipe = toy.recipe(f"workdir={tmp_path}", "ensemble.experiments={historical: 1976/2005, rcp85: 2041/2100}")
    report = perfect_model(recipe)
    assert report.verdict[0].endswith("Set models.tas.signal: anchored.")
    table = (
        pd.read_csv(report.path.with_suffix(".csv")).set_index(["variable", "period", "season", "index"]).sort_index()
    )
    summer, winter = (table.loc["tas", "2071/2100", season, "mean"] for season in ("JJA", "DJF"))
    assert summer["truth"] == pytest.approx(np.mean([true_change(2071, 2100, month) for month in (6, 7, 8)]), abs=0.1)
    for season in (summer, winter):
        assert season["anchored"] == pytest.approx(season["truth"], abs=0.2)
        assert season["network"] < 0.8 * season["truth"]
    stamps = {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/perfect-model/*.nc")}
    assert perfect_model(recipe).verdict == report.verdict
    assert len(stamps) == 2 and stamps == {path: path.stat().st_mtime_ns for path in stamps}


def test_the_perfect_model_test_reads_the_context_days_around_the_reference_period(toy, tmp_path):
    settings = "predictors.context_days=[-1, 0, 1]", "models={tas: {architecture: glm1}}", f"workdir={tmp_path}"
    recipe = toy.recipe(*settings, "periods={train: 1990/1991}", "ensemble.experiments={rcp85: 2099/2100}")
    (model,), _ = planned_models(recipe, [])
    (trial,) = _trials(recipe, catalog_table(recipe.ensemble), model, model.predictors, None, [])
    run_trial(trial)
    summer = xr.load_dataset(trial.stored.path(".nc")).tas.sel(source="truth", season="JJA", index="mean").mean("site")
    expected = warming(Period.parse("2099/2100").days("noleap", [6, 7, 8])).mean()
    assert float(summer[1] - summer[0]) == pytest.approx(expected, abs=0.4)


def test_an_emulator_learns_from_two_experiments_in_their_own_calendar(toy, tmp_path):
    run = json.dumps({"catalog": str(toy.folder / "archive"), "select": {"experiment_id": ["historical", "rcp85"]}})
    periods = "periods={train: [1961/1970, 2090/2099], test: [2001/2010, 2050]}"
    runs = "ensemble.experiments={historical: 1961/1970, rcp85: 2041/2045}"
    settings = (
        f"predictors.reanalysis={run}",
        f"observations={run}",
        periods,
        runs,
        "models={tas: {architecture: glm1}}",
    )
    recipe = toy.recipe(*settings, f"workdir={tmp_path}")
    train(recipe)
    scores = validate(recipe)["tas"]["tas"]
    assert (scores.attrs["matched_days"], float(abs(scores.bias).max()) < 0.3) == (11 * 365, True)
    with netCDF4.Dataset(produce(recipe).written[0]) as file:
        named = "A r1i1p1 (historical, rcp85)"
        assert file.training.startswith("Trained on 1961/1970, 2090/2099") and file.training.count(f"from {named}") == 2
