"""The methods from end to end: every architecture, joint temperatures, imports, comparisons and CliGAN."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from deepesd import Model, Recipe, open_field, open_predictors, produce, train, verify
from deepesd.errors import InputError
from deepesd.evaluate.scores import scores
from deepesd.inputs.models import load_model
from deepesd.inputs.observations import observed
from deepesd.training.architectures import ARCHITECTURES
from deepesd.workflows.cligan import run_cligan
from deepesd.workflows.validate.hindcast import Hindcast
from tests.helpers import ROOT, deepesd, published
from tests.training.helpers import JOINT

pytestmark = pytest.mark.slow

SHORT = ["periods={train: 1996/1997, test: 2002}", "ensemble.select={source_id: SYNTH-A}"]
ONE_YEAR = "ensemble.experiments={historical: 1996}"
QUICK = {"max_epochs": 1}


def options(workdir, *settings):
    return ["--workdir", workdir, "--workers", 1, *(part for setting in settings for part in ("--set", setting))]


def predictions(recipe, name):
    """The validation file alone: `validate` would spend most of its time on the report."""
    return xr.open_dataset(
        Hindcast.of_test_period(recipe, load_model(recipe, name)).write(recipe.workdir / f"{name}.nc")
    )


@pytest.mark.parametrize("name", ["unet-1km", "best-skill"])
def test_the_production_recipes_load(name):
    recipe = Recipe.load(ROOT / "production" / f"{name}.yaml")
    assert recipe.models["pr"].distribution == "bernoulli-gamma"


def test_every_architecture_is_validated_and_published(demo, tmp_path):
    models = {
        f"model{number}": {"variables": ["pr"], "architecture": name, "method_id": f"M{number}"}
        | ({} if name.startswith("glm") else {"training": QUICK})
        for number, name in enumerate(ARCHITECTURES)
    }
    settings = [*SHORT, ONE_YEAR, f"models={json.dumps(models)}"]
    recipe = Recipe.load(demo / "recipe.yaml", overrides=settings, workdir=tmp_path, workers=1)
    for name in train(recipe):
        with predictions(recipe, name) as predicted:
            assert 0.2 < float(predicted.pr_sampled.mean()) * 86400 < 10
    assert len(produce(recipe).written) == len(models)
    assert verify(tmp_path / "output").ok


def test_temperatures_stay_in_order_far_outside_the_training_range(demo, tmp_path):
    """The reanalysis is shrunk towards its mean and the GCM is not adjusted, so inputs reach hundreds of sd."""
    for path in (demo / "synthetic" / "reanalysis").glob("*.nc"):
        with xr.open_dataset(path, decode_times=False) as source:
            fields = {name: field for name, field in source.data_vars.items() if field.ndim > 2}
            for name, field in fields.items():
                mean = field.mean(field.dims[0])
                source[name] = ((field - mean) / 200 + mean).assign_attrs(field.attrs)
            source.to_netcdf(tmp_path / f"reanalysis-{path.name}")
    tas = open_field(str(demo / "synthetic" / "observations" / "*.nc"), "tas").sel(time=slice("1996", "1997")).load()
    for name, sign in zip(JOINT, (-1, 0, 1), strict=True):
        spread = np.random.default_rng(sign + 1).uniform(0, 0.2, tas.shape)
        tas.copy(data=tas.values + sign * spread).rename(name).to_netcdf(tmp_path / f"observed-{name}.nc")
    variants = {
        "additive": {"constraint": "additive", "distribution": "gaussian", "sampling": "stochastic"},
        "multiplicative": {"constraint": "multiplicative", "architecture": "unet-full"},
        "none": {},
    }
    models = {
        name: keys | {"variables": JOINT, "method_id": name, "training": QUICK} for name, keys in variants.items()
    }
    settings = [
        *SHORT,
        ONE_YEAR,
        f"predictors.reanalysis={tmp_path}/reanalysis-*.nc",
        f"observations={tmp_path}/observed-*.nc",
        "harmonization.method=none",
        f"models={json.dumps(models)}",
    ]
    recipe = Recipe.load(demo / "recipe.yaml", overrides=settings, workdir=tmp_path / "work", workers=1)
    folders, crossed = train(recipe), {}
    predictors = open_predictors(recipe, "SYNTH-A", "historical").load()
    for name, keys in variants.items():
        predicted = Model.load(folders[name]).predict(predictors, sampling=keys.get("sampling", "deterministic")).load()
        low, middle, high = (predicted[variable] for variable in JOINT)
        crossed[name] = int(((low > middle) | (middle > high)).sum())
    assert crossed["additive"] == crossed["multiplicative"] == 0 < crossed["none"]
    assert "is not written" in produce(recipe).failures["SYNTH-A_r1i1p1"]  # in order, but impossible


def test_spain_trains_with_its_gaps_and_without_a_violation(data, tmp_path):
    settings = ["models.temperature.training.max_epochs=2"]
    recipe = Recipe.load(data.parent / "recipes" / "spain.yaml", overrides=settings, workdir=tmp_path)
    train(recipe)
    with predictions(recipe, "temperature") as predicted:
        assert ((predicted.tasmin <= predicted.tas) & (predicted.tas <= predicted.tasmax)).all()


def test_an_imported_network_gives_the_files_of_the_original(demo, tmp_path):
    recipe, original = demo / "recipe.yaml", demo / "results"
    shared = options(tmp_path, "models={pr: {}}")
    command = ["import-model", recipe, original / "models" / "pr" / "model.onnx", "--model", "pr", *shared]
    deepesd(*command, "--head", "logit,log-shape,log-scale")
    assert "--overwrite" in deepesd(*command, "--head", "logit,log-shape,log-scale", expect=2).stderr
    card = (tmp_path / "models" / "pr" / "model.json").read_bytes()
    assert "is imported, and is kept" in deepesd("train", recipe, *shared).stderr
    assert (tmp_path / "models" / "pr" / "model.json").read_bytes() == card
    shutil.copytree(original / "cache", tmp_path / "cache", dirs_exist_ok=True)
    deepesd("produce", recipe, "--member", "SYNTH-A", *shared)
    as_trained = [
        f"models={{pr: {{path: {original}/models/pr, sampling: stochastic-amount, signal: network}}}}",
        f"publish.root={tmp_path / 'as-trained'}",
    ]
    produce(Recipe.load(recipe, overrides=as_trained, workdir=tmp_path, workers=1), member="SYNTH-A")
    expected, found = published(tmp_path / "as-trained"), published(tmp_path / "output")
    assert found
    for name, values in found.items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-4)


def test_compare_ranks_by_folds_and_repeats_no_run(demo, tmp_path):
    grid = "{architecture: [glm1, glm4, cnn10], training: {max_epochs: 1, learning_rate: 1e-6}}"
    shared = options(tmp_path, *SHORT, f"compare.tas={{grid: {grid}, folds: 2, seeds: [0, 1], scores: [rmse]}}")
    first = deepesd("compare", demo / "recipe.yaml", *shared)
    table, runs = (pd.read_csv(tmp_path / "compare" / f"{name}.csv") for name in ("tas", "tas-runs"))
    assert len(runs) == 12 and table["tas rmse"].is_monotonic_increasing
    assert "cnn10" in table.settings.iloc[-1]  # at that rate it has learnt nothing
    np.testing.assert_allclose(table["tas rmse"], runs.groupby("settings")["tas rmse"].mean()[table.settings], 1e-4)
    again = deepesd("compare", demo / "recipe.yaml", *shared)
    assert again.stdout == first.stdout and "comparing" not in again.stderr

    # The second fold is a plain fit on the first year, scored on the second.
    settings = ["periods={train: 1996, test: 1997}", "models={tas: {architecture: glm4}}"]
    recipe = Recipe.load(demo / "recipe.yaml", overrides=settings, workdir=tmp_path)
    train(recipe)
    with predictions(recipe, "tas") as predicted:
        expected = scores(observed(recipe, "tas", recipe.periods.test).lazy(), predicted.tas, "tas").rmse.median()
    found = runs[(runs.settings == "architecture=glm4") & (runs.fold == 2)]["tas rmse"]
    np.testing.assert_allclose(found, float(expected), rtol=1e-4)


def test_cligan_on_winters_that_span_the_new_year(data, iberia_recipe, tmp_path):
    catalogs = f"cligan={{catalogs: [{data}/iberia/cmip5, {data}/iberia/cordex], iterations: 3, ablation: true}}"
    table = run_cligan(Recipe.load(iberia_recipe, overrides=[catalogs], workdir=tmp_path, workers=1))
    assert len(table) == 7 and np.isfinite(table.mae).all()
    assert len(json.loads((tmp_path / "cligan" / "mae" / "model.json").read_text())["members"]) == 2
    with xr.open_dataset(data / "iberia" / "eobs" / "rr_0.50deg_reg_v14.0.nc") as eobs:
        rain = eobs.rr.load()
    winters = rain.groupby((rain.time.dt.year + (rain.time.dt.month == 12)).rename("year")).max()
    error = abs(winters.sel(year=slice(1998, 2002)) - winters.sel(year=slice(1983, 1997)).mean("year")).mean("year")
    assert table.set_index("method").mae["climatology"] == pytest.approx(float(error.median()), rel=0.01)
    with xr.open_dataset(tmp_path / "cligan" / "cligan" / "rx1day_rcp85.nc") as future:
        assert future.time_bnds.values[0].astype("M8[D]").astype(str).tolist() == ["2080-12-01", "2081-03-01"]
        assert future.sizes["time"] == 20 and 5 < float(future.rx1day.mean()) < 80


def test_cligan_joins_the_scenarios_of_both_eras(demo, tmp_path):
    settings = "cligan={iterations: 3, select: {source_id: [SYNTH-A, SYNTH-B]}}", "periods.train=1996/1998"
    result = deepesd("cligan", demo / "recipe.yaml", *options(tmp_path, *settings))
    assert "3 years to train, 4 to test" in result.stderr and "climatology" in result.stdout
    assert (tmp_path / "cligan" / "pca" / "rx1day_rcp85+ssp585.nc").exists()


def test_cligan_refuses_to_score_its_training_years(demo, tmp_path):
    with pytest.raises(InputError, match="unseen years"):
        run_cligan(Recipe.load(demo / "recipe.yaml", overrides=["periods.test=2000/2005"], workdir=tmp_path))
