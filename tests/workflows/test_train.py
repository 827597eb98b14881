import json

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from deepesd import (
    InputError,
    Model,
    Recipe,
    WorkError,
    open_ensemble,
    open_field,
    open_predictors,
    plan,
    produce,
    train,
    verify,
)
from deepesd.inputs.observations import observed
from deepesd.model.runner import Runner
from tests.checkers import check_cf
from tests.helpers import field, projected, write
from tests.project import TARGET_LAT, TARGET_LON, toy, training_data

pytestmark = pytest.mark.slow


@pytest.fixture
def project(project):
    project.content |= training_data(project.folder)
    del project.content["models"]["pr"]
    return project


def trained(project, *overrides):
    return Runner.load(train(project.recipe(*overrides))["tas"])


def bend(project, name, change):
    path = project.folder / name
    write(change(xr.load_dataset(path, decode_times=False)), path)


def test_training_is_repeatable_and_only_redone_when_out_of_date(project, models):
    first = trained(project)
    assert first.hash == Runner.load(models / "tas").hash
    stamp = (first.folder / "model.json").stat().st_mtime_ns
    assert (trained(project).folder / "model.json").stat().st_mtime_ns == stamp
    bend(project, "observations/tas.nc", lambda d: d.assign(tas=(d.tas + 1).assign_attrs(units="degC")))
    assert trained(project).hash != first.hash


def test_crop_coarsen_mask_and_coverage(project):
    fine = open_field(project.folder / "observations/tas.nc", "tas").load()
    recipe = project.recipe("target={lon: [-1, 1], lat: [41, 44], step: 1}")
    box = fine.sel(lon=slice(-1, 1), lat=slice(41, 43))
    area = np.cos(np.radians(box.lat)).rename("area")
    expected = (box * area).coarsen(lat=2, lon=2).mean() / area.coarsen(lat=2).mean()
    np.testing.assert_allclose(observed(recipe, "tas", None).lazy()[:, :2], expected, atol=1e-4)
    mask = field("mask", lat=TARGET_LAT[::-1], lon=TARGET_LON).isel(time=0, drop=True)
    write(mask.assign(mask=(mask.mask * 0 + (mask.lon < 0))), project.folder / "mask.nc")
    bend(project, "observations/tas.nc", lambda d: d.where((d.lat != 42.25) | (d.time % 3 > 1)))
    project.content["target"] = {"mask": "mask.nc"}
    land = fine[0].notnull() & (fine.lon < 0)
    assert trained(project).metadata.sites.tolist() == np.flatnonzero(land & (fine.lat != 42.25)).tolist()
    assert trained(project, "target.min_coverage=0.5").metadata.sites.tolist() == np.flatnonzero(land).tolist()


def test_a_global_reanalysis_is_coarsened_and_may_come_from_a_catalog(project):
    lat, lon = np.arange(60.0, 30, -1), np.arange(0.0, 360, 4)
    for name in ("ta", "psl"):
        write(toy(name, "2001/2004", lat=lat, lon=lon), project.folder / f"{name}.nc")
    (project.folder / "era.csv").write_text("variable,path\nta,ta.nc\npsl,psl.nc\n")
    project.content["predictors"] |= {"reanalysis": {"catalog": "era.csv"}, "regrid": "conservative"}
    metadata = trained(project, "predictors.grid={lon: [-8, 8], lat: [38, 46], step: 4}").metadata
    assert metadata.predictors.grid.lon.tolist() == [-8, -4, 0, 4, 8]
    np.testing.assert_allclose(metadata.statistics.training.mean[0, :, 2], [281, 279, 277], atol=0.5)
    assert trained(project, "predictors.grid={lon: [-8, 8], lat: [38, 40]}").metadata.predictors.grid.shape == (3, 5)


def test_targets_of_other_weather_or_another_calendar_are_doubted(project, caplog):
    def doubts(*settings):
        return trained(project, *settings).metadata.provenance.doubts

    two_periods = "periods={train: [2001/2002, 2004/2005]}"
    assert doubts(two_periods) == []
    for name in ("ta", "psl"):  # the same past, and then another run
        parts = [toy(name, "2001/2005").isel(time=slice(1095)), toy(name, "2004/2005", seed=5)]
        write(xr.concat(parts, "time"), project.folder / "reanalysis" / f"{name}.nc")
    (doubt,) = doubts(two_periods)
    assert "no better than by chance in 2004/2005" in doubt and doubt in caplog.text
    for name in ("ta", "psl"):
        write(toy(name, "2001/2005", "360_day"), project.folder / "reanalysis" / f"{name}.nc")
    assert "the calendar 360_day and tas has standard" in doubts()[-1]


def test_misdated_observations_are_noticed_and_can_be_shifted(project, caplog):
    bend(project, "observations/tas.nc", lambda d: d.assign_coords(time=d.time.copy(data=d.time.values + 1)))
    trained(project)
    assert "give its observations `shift: -1`" in caplog.text
    lags = trained(project, "observations.shift=-1").metadata.provenance.lag_correlations["tas"]
    assert max(lags, key=lags.get) == "0"


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("predictors.grid={lon: [-180, 180], lat: [-90, 90], step: 0.001}", "GB for each year"),
        ("predictors.grid={lon: [-180, 180], lat: [-90, 90], step: 0.25}", "limit is 500,000"),
        ("periods.train=1990/2004", "reanalysis lacks ta850 on 1990-01-01 to 2000-12-31"),
        ("predictors.variables=[hus850]", "none of 2 files holds hus850"),
        ("target={lon: [20, 30]}", "no cell"),
        ("models.tas.sampling=stochastic-amount", "offers deterministic, stochastic, coherent"),
    ],
)
def test_refusals_come_before_any_work(project, setting, message):
    with pytest.raises(InputError, match=message):
        train(project.recipe(setting))
    assert not (project.folder / "work").exists()


@pytest.mark.parametrize("kind", ["rotated", "lambert"])
def test_from_a_cordex_driver_to_a_projected_target(project, kind):
    def on(grid, dataset, name):
        values = dataset[name].squeeze(drop=True).interp(lat=grid.lat, lon=grid.lon)
        return (
            values.assign_attrs(dataset[name].attrs, grid_mapping="mapping").to_dataset().assign(mapping=grid.mapping)
        )

    target = projected(field(), kind, 0.5)
    bend(project, "observations/tas.nc", lambda dataset: on(target, dataset, "tas"))
    source, wide = projected(field(), kind), {"lat": np.arange(20.0, 62, 3), "lon": np.arange(-30.0, 31, 3)}
    for experiment, period in (("historical", "2003/2005"), ("rcp85", "2006/2007")):
        for name, stored in (("ta", "ta850"), ("psl", "psl")):
            dataset = on(source, toy(name, period, seed=len(experiment), bias=3, **wide), name).rename({name: stored})
            write(dataset, project.archive / f"{stored}_EUR-44_INST-G_{experiment}_r1i1p1_INST-R_v1_day.nc")
    recipe = project.recipe("target={lon: [-1.5, 1.5], lat: [40.5, 43.5]}", "predictors.regrid=bilinear")
    train(recipe)
    first = min(produce(recipe).written)
    assert "INST-G-INST-R-v1-EUR-44" in first.parts
    assert verify(project.output).errors == []
    check_cf(first, "1.6")
    truth, result = observed(recipe, "tas", recipe.periods.reference).lazy(), open_field(first, "tas")
    assert result.crs.grid_mapping_name == target.mapping.grid_mapping_name
    assert abs(float((result.mean("time") - truth.mean("time")).mean())) < 0.3
    with netCDF4.Dataset(first, "a") as file:
        file["crs"].setncatts({"grid_north_pole_latitude": 40.25, "longitude_of_central_meridian": 1.0})
    assert any("pole or origin is wrong" in error for error in verify(project.output).errors)


def test_stations_from_tables_to_published_files(project, data, iberia_recipe):
    folder = data / "iberia" / "stations"
    sources = {n: {"files": str(folder / f"{n}.csv"), "units": u} for n, u in (("tas", "degC"), ("pr", "mm"))}
    settings = [f"observations={json.dumps(sources)}", "models={tas: {architecture: glm4}, pr: {architecture: glm4}}"]
    recipe = Recipe.load(iberia_recipe, overrides=settings, workdir=project.folder / "work", workers=1)
    train(recipe)
    path = min(produce(recipe).written)
    assert (found := verify(project.output)).ok
    assert "station series are outside the CORDEX rules" in found.notes
    check_cf(path, "1.6")
    table = pd.read_csv(folder / "tas.csv", index_col=0)
    result = open_ensemble(project.output)["CNRM-CM5_r1i1p1/historical/DeepESD-r1"].tas
    assert result.station_id.values.tolist() == list(table)
    np.testing.assert_allclose(result.mean("time") - 273.15, table.mean(), atol=0.4)


def test_the_plan_follows_the_recipe_and_a_loaded_model_notices_retraining(project):
    project.gcm()
    recipe = project.recipe("predictors.context_days=[1]")
    model, predictors = Model.load(train(recipe)["tas"]), open_predictors(recipe, "A", "rcp85")
    assert [plan(each).models[0]["trained"] for each in (recipe, project.recipe())] == [True, False]
    train(project.recipe())
    with pytest.raises(WorkError, match="changed while it was in use"):
        model.predict(predictors).compute()
