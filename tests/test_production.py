"""Every recipe in production/ runs, on a small synthetic archive that lies where the recipe looks."""

import itertools
import runpy
import shutil

import numpy as np
import pytest
import xarray as xr

from deepesd import Recipe, plan, produce, train, verify
from deepesd.catalog import scan
from deepesd.days import Period
from deepesd.demo.weather import Weather
from deepesd.variables import lookup
from tests import ml_bench
from tests.helpers import ROOT, field, write

pytestmark = pytest.mark.slow

LAT, LON = np.arange(36.0, 51, 2), np.arange(-6.0, 9, 2)
TARGET_LAT, TARGET_LON = np.arange(41.125, 42, 0.25), np.arange(-0.875, 1, 0.25)
LEVELS = np.array([1000, 850, 700, 500])
PAST = "2004/2005"
SCENARIOS = {"rcp85": "2006", "ssp126": "2015", "ssp370": "2015", "ssp585": "2015"}


def weather(period):
    days = Period.parse(period).days("standard")
    return Weather.of(days, "standard", [int(days[0])])


def predictors(period):
    """A dataset for each variable that some recipe names."""
    toy = weather(period).coarse(LAT, LON)
    ta, hus, pressure = toy["ta"][:, None], toy["hus"][:, None], toy["psl"][:, None] - 101300
    height = 7500 * np.log(1013 / LEVELS)[:, None, None]
    on_levels = {
        "ta": ta - 0.0065 * (height - 1400),
        "hus": hus * np.exp((1400 - height) / 2500),
        "zg": height + pressure / 12,
        "ua": height / 500 - np.gradient(pressure, axis=2) / 30,
        "va": height / 2000 + np.gradient(pressure, axis=3) / 30,
    }
    for name, values in ({"psl": toy["psl"]} | on_levels).items():
        dataset = field(name, period, lat=LAT, lon=LON, levels=list(LEVELS) if name in on_levels else None)
        units = lookup(f"{name}850" if name in on_levels else name).units
        yield name, dataset.assign({name: (dataset[name].dims, values.astype("f4"), {"units": units})})


def observations(period):
    toy = weather(period).observed(TARGET_LAT, TARGET_LON)
    for name, values in (toy | {"tasmin": toy["tas"] - 4, "tasmax": toy["tas"] + 5}).items():
        dataset = field(name, period, lat=TARGET_LAT, lon=TARGET_LON)
        yield name, dataset.assign({name: (dataset[name].dims, values, {"units": "mm" if name == "pr" else "degC"})})


def own_variables(period):
    toy = weather(period).coarse(LAT, LON)
    for name, values in {
        "tasmin": toy["tas"] - 4,
        "tas": toy["tas"],
        "tasmax": toy["tas"] + 5,
        "pr": toy["pr"],
    }.items():
        dataset = field(name, period, lat=LAT, lon=LON)
        yield name, dataset.assign({name: (dataset[name].dims, values.astype("f4"), dataset[name].attrs)})


def write_run(folder, datasets, period, pattern):
    days = Period.parse(period)
    for name, dataset in datasets(period):
        write(dataset.assign_attrs(institution_id="INST"), folder / f"{name}_{pattern}_{days.start}-{days.end}.nc")


def write_data(data):
    write_run(data / "era5", predictors, PAST, "synthetic")
    write_run(data / "eobs", observations, PAST, "synthetic")
    for experiment, period in ({"historical": PAST} | SCENARIOS).items():
        if not experiment.startswith("rcp"):
            for datasets in (predictors, own_variables):
                write_run(data / "cmip6", datasets, period, f"day_MPI-ESM1-2-HR_{experiment}_r1i1p1f1_gn")
        if not experiment.startswith("ssp"):
            write_run(data / "cmip5", predictors, period, f"day_CNRM-CM5_{experiment}_r1i1p1")
            regional = f"EUR-11_CNRM-CERFACS-CNRM-CM5_{experiment}_r1i1p1_CNRM-ALADIN63_v2_day"
            write_run(data / "cordex", observations, period, regional)
    for era in ("cmip5", "cmip6"):
        scan.build([data / era], data / f"{era}.json")
    for name, same in (("era-interim", "era5"), ("eobs-0.5deg", "eobs"), ("observations", "eobs")):
        (data / name).symlink_to(same)


@pytest.fixture
def beside_data(once, tmp_path):
    (tmp_path / "data").symlink_to(once("production-data", write_data))
    return lambda path: shutil.copy(path, tmp_path)


def made_small(recipe):
    """Overrides that shrink the periods, the grids and the training, and leave the rest as it is."""
    experiments = ", ".join(f"{name}: {SCENARIOS.get(name, PAST)}" for name in recipe.ensemble.experiments)
    folds = ", folds: [2004/2004, 2005/2005]" if recipe.periods.folds else ""
    overrides = [f"periods={{train: {PAST}{folds}}}", f"ensemble.experiments={{{experiments}}}"]
    overrides += ["predictors.grid={lon: [-6, 8], lat: [36, 50], step: 2}"]
    for name in recipe.models:
        overrides += [f"models.{name}.training.max_epochs=1", f"models.{name}.training.device=cpu"]
        overrides += [f"models.{name}.filters=4"] if recipe.models[name].architecture == "unet" else []
    return overrides


PUBLISHING = sorted(path for path in (ROOT / "production").glob("*.yaml") if path.stem != "ml-bench")


@pytest.mark.parametrize("path", PUBLISHING, ids=lambda path: path.stem)
def test_it_trains_and_publishes(path, beside_data, tmp_path):
    recipe = Recipe.load(
        beside_data(path), overrides=made_small(Recipe.load(path)), workdir=tmp_path / "work", workers=1
    )
    assert "-" not in recipe.publish.training_id
    train(recipe)
    result = produce(recipe)
    assert result.failures == {}
    experiments = len(recipe.ensemble.experiments) + bool(recipe.publish.evaluation)
    assert len(result.written) == experiments * len(recipe.observed_variables)
    assert verify(result.root).errors == []


def test_the_protocols_set_up_leaves_only_its_drivers_and_registration_to_ask(beside_data, tmp_path):
    path = beside_data(ROOT / "production" / "cordex-esd-europe.yaml")
    asked = plan(Recipe.load(path, workdir=tmp_path / "work")).protocol
    assert [line.partition(":")[0] for line in asked] == ["drivers", "registration"]


def test_the_benchmark_gets_its_72_files(tmp_path):
    data, out = tmp_path / "the data", tmp_path / "out"
    for domain in ml_bench.GCMS:
        ml_bench.write_domain(data, domain, years=1, coarse=4, fine=5)
    script = runpy.run_path(ROOT / "production" / "ml-bench.py")
    few = ["predictors.variables=[ua850, hus850, ta700, zg500]", "cluster.workers=1"]
    script["main"](data, out, [f"models.{name}.training.max_epochs=1" for name in ("pr", "tasmax")] + few)
    assert len(list((out / "predictions").rglob("*.nc"))) == 72
    for domain, experiment in itertools.product(ml_bench.GCMS, ml_bench.EXPERIMENTS):
        target = xr.open_dataset(next(data.glob(f"{domain}_domain/train/{experiment}/target/*.nc")))
        axes = ("y", "x") if domain == "ALPS" else ("lat", "lon")
        for file in data.glob(f"{domain}_domain/test/*/predictors/*/*.nc"):
            folder = out / "predictions" / f"{domain}_Domain" / experiment / file.parents[2].name / file.parent.name
            with xr.open_dataset(folder / f"Predictions_pr_tasmax_{file.name}") as ours, xr.open_dataset(file) as given:
                assert ours.pr.dims == ours.tasmax.dims == ("time", "member", *axes)
                assert (ours.sizes["member"], ours.pr.units, ours.tasmax.units) == (5, "mm/day", "K")
                np.testing.assert_array_equal(ours.time, given.time)
                for name in {*axes, "lat", "lon"}:
                    np.testing.assert_allclose(ours[name].values, target[name].values)
                assert 0.5 < ours.pr.mean(skipna=False) / target.pr.mean() < 2
                assert target.tasmax.min() < ours.tasmax.mean(skipna=False) < target.tasmax.max()
