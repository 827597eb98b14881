"""The variables that have bounds, from observations that touch those bounds to published files."""

import re
import shutil
from itertools import product

import netCDF4
import numpy as np
import pytest
import xarray as xr

from deepesd import Model, Recipe, open_field, open_predictors, produce, train, validate, verify
from deepesd.cli import printing
from deepesd.targets import TARGETS
from deepesd.workflows.compare.command import compare
from deepesd.workflows.explain import explain
from tests.bounded import BOUNDED, FINE_LAT, RUNS, arctic_job, sunlight
from tests.checkers import check_cordex, run_checker
from tests.helpers import deepesd, published

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(once):
    def fill(folder):
        recipe = arctic_job(folder).recipe()
        train(recipe)
        produce(recipe)

    return once("arctic", fill)


@pytest.fixture(params=BOUNDED)
def name(request):
    return request.param


def recipe_in(folder, *settings):
    return Recipe.load(folder / "recipe.yaml", overrides=settings)


def future(folder, name, signal, sampling="stochastic"):
    predictors = open_predictors(recipe_in(folder, f"models.{name}.signal={signal}"), "A", "ssp585", model=name)
    return Model.load(folder / "work/models" / name).predict(predictors, sampling=sampling, signal=signal)[name].values


def highest(name):
    return BOUNDED[name].highest(sunlight(RUNS["ssp585"], "360_day", FINE_LAT))


def assert_like_observed(folder, name, *, expected, drawn):
    """Of the last days of the observations."""
    observed = open_field(folder / "observations" / f"{name}.nc", name).values[-len(drawn) :]
    np.testing.assert_allclose([drawn.mean(), drawn.std()], [observed.mean(), observed.std()], rtol=0.15)
    assert np.sqrt(np.mean((expected - observed) ** 2)) < 0.6 * observed.std(), name


def test_a_glm_draws_the_observed_mean_and_spread(folder, name):
    predictors = xr.Dataset({each: open_field(folder / "reanalysis" / f"{each}.nc", each) for each in ("psl", "tas")})
    model = Model.load(folder / "work/models" / name)
    expected, drawn = (model.predict(predictors, sampling=mode)[name].values for mode in ("deterministic", "coherent"))
    assert_like_observed(folder, name, expected=expected, drawn=drawn)


def test_networks_draw_the_observed_mean_and_spread_in_validation(folder, tmp_path, capsys):
    models = ", ".join(f"{name}: {{sampling: coherent, training: {{max_epochs: 4}}}}" for name in BOUNDED)
    recipe = recipe_in(folder, f"workdir={tmp_path}", f"models={{{models}}}")
    train(recipe)
    printing.scores(validate(recipe))
    assert re.search(r"hurs +hurs +%-points", capsys.readouterr().out)
    for name in BOUNDED:
        found = xr.load_dataset(tmp_path / "validation" / f"{name}.nc")
        assert_like_observed(folder, name, expected=found[name].values, drawn=found[f"{name}_sampled"].values)


def test_score_prints_errors_of_humidity_in_points_and_stores_cf_units(folder, tmp_path):
    observed = folder / "observations/hurs.nc"
    printed = deepesd("score", observed, observed, "--variable", "hurs", "-o", tmp_path / "scores.nc").stdout
    assert re.search(r"rmse +0.000 +%-points", printed)
    assert xr.load_dataset(tmp_path / "scores.nc").rmse.units == "%"


def test_published_values_are_within_bounds_and_those_of_the_python_api(folder, name):
    files = published(folder / "work/output")
    values = np.concatenate([each for file, each in files.items() if file.startswith(name) and "ssp585" in file])
    assert values.min() >= 0
    assert (values <= highest(name)).all()
    np.testing.assert_array_equal(values, future(folder, name, "network"))


def test_driver_follows_the_gcm_up_to_the_bounds(folder, name):
    network, driver = (future(folder, name, signal) for signal in ("network", "driver"))
    assert driver.mean() > 1.08 * network.mean()
    assert (driver <= highest(name)).all()
    assert np.isinf(highest(name)).all() or (driver == highest(name))[driver > 0].any()


def test_anchored_changes_the_inputs_and_corrects_nothing(folder, name):
    # The toy's variables do not depend on the air's 4 K of warming.
    network, anchored = (future(folder, name, signal, "deterministic") for signal in ("network", "anchored"))
    assert not np.array_equal(network, anchored)
    assert anchored.mean() == pytest.approx(network.mean(), rel=0.02)


def test_both_profiles_pass_verify_and_the_checkers(folder, data, tmp_path):
    # One checker objects to a year of 360 days, so the reanalysis serves as a GCM of each era.
    (archive := tmp_path / "archive").mkdir()
    for path, member in product((folder / "reanalysis").glob("*.nc"), ("r1i1p1", "r1i1p1f1_gn")):
        dataset = xr.load_dataset(path, decode_times=False).assign_attrs(institution_id="INST")
        dataset.to_netcdf(archive / f"{path.stem}_day_B_historical_{member}_20010101-20051231.nc")
    models = ", ".join(f"{name}: {{path: {folder / 'work/models' / name}}}" for name in BOUNDED)
    ensemble = f"ensemble={{catalogs: [{archive}], experiments: {{historical: 2001/2005}}}}"
    produce(recipe_in(folder, f"workdir={tmp_path}", f"models={{{models}}}", ensemble))
    assert verify(tmp_path / "output").ok
    assert verify(folder / "work/output").ok
    for project, version in (("CORDEX", "1.6"), ("CORDEX-CMIP6", "1.11")):
        paths = {name: next((tmp_path / "output" / project).rglob(f"{name}_*.nc")) for name in BOUNDED}
        run_checker("-c", "strict", "-t", f"cf:{version}", *paths.values())
        for name, path in paths.items():
            with netCDF4.Dataset(path) as file:
                assert (file["height"][...] if "height" in file.variables else None) == TARGETS[name].height
    check_cordex(list(paths.values()), data / "cordex-cmip6-tables", tmp_path / "tables")


def test_compare_scores_radiation_and_not_its_share(folder, tmp_path):
    grid = "compare={rsds: {folds: 1, grid: {architecture: [glm1]}}}"
    (ranking,) = compare(recipe_in(folder, f"workdir={tmp_path}", grid))
    spread = open_field(folder / "observations/rsds.nc", "rsds").values.std()
    assert 0.1 * spread < ranking.table["rsds rmse"].item() < 0.6 * spread


def test_explain_gives_the_relevance_for_radiation_as_a_share(folder, tmp_path):
    models = f"models={{rsds: {{path: {folder / 'work/models/rsds'}}}}}"
    explain(recipe_in(folder, f"workdir={tmp_path}", models), "rsds", ["16,68"], days=4)
    relevance = xr.load_dataset(tmp_path / "reports/explain-rsds.nc", group="rsds").relevance
    assert relevance.units == "1"
    assert 0 < relevance.max() < 1


def test_verify_finds_sunshine_in_the_polar_night(folder, tmp_path):
    shutil.copytree(folder / "work/output", tmp_path / "output")
    with netCDF4.Dataset(next(tmp_path.rglob("rsds_*_20060101-*.nc")), "a") as file:
        assert file["rsds"].positive == "down"
        file["rsds"][355] = 5
    assert any("top of the atmosphere on 2006-12-26" in error for error in verify(tmp_path / "output").errors)
