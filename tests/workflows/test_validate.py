import shutil
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from deepesd import InputError, Recipe, RecipeError, run, train, validate
from deepesd.cli import printing
from deepesd.compute.cluster import Workers
from deepesd.compute.executor import Executor
from deepesd.days import Period
from deepesd.model.draws import Sampling
from deepesd.model.runner import Runner
from deepesd.model.sampling import sample
from deepesd.workflows.validate.command import validate_and_report
from tests.evaluate.test_realizations import fair_crps
from tests.project import Project, training_data

pytestmark = pytest.mark.slow

MODELS = {
    "tasmin": {"architecture": "glm1"},
    "tasmax": {"architecture": "glm1", "sampling": "weather"},
    "pr": {"architecture": "glm4", "sampling": "weather"},
}


@pytest.fixture(scope="module")
def validated(once):
    def fill(folder):
        project = Project(folder, folder)
        project.content |= training_data(folder) | {"models": MODELS}
        project.content["periods"]["folds"] = 2
        del project.content["ensemble"]
        # A maximum so near to the minimum that the two cross.
        lowest = xr.load_dataset(folder / "observations/tas.nc").tas.drop_attrs().assign_attrs(units="degC")
        gap = np.random.default_rng(0).uniform(0, 1, lowest.shape).astype("f4")
        for name, values in (("tasmin", lowest), ("tasmax", lowest.copy(data=lowest.values + gap))):
            values.to_dataset(name=name).to_netcdf(folder / f"observations/{name}.nc")
        train(project.recipe())
        validate(project.recipe())

    return once("validated", fill)


def recipe_in(folder, *overrides):
    return Recipe.load(folder / "recipe.yaml", overrides=overrides)


def copied(validated, tmp_path):
    """The recipe's inputs stay where they are."""
    return shutil.copytree(validated / "work", tmp_path / "work")


def test_the_realizations_are_those_that_the_model_draws(validated):
    channels = [xr.load_dataset(validated / f"reanalysis/{name}.nc")[name].sel(time="2005") for name in ("ta", "psl")]
    runner, days = Runner.load(validated / "work/models/pr"), Period.parse("2005").days("standard")
    moments = runner.metadata.statistics.training
    parameters = runner.parameters(
        (np.stack([each.squeeze() for each in channels], 1) - moments.mean) / moments.sd, days
    )
    keys = [Sampling("weather", 0, "reanalysis", "evaluation", number, calendar="standard") for number in range(1, 11)]
    drawn = runner.on_grid(np.concatenate([sample(runner.metadata, parameters, days, key) for key in keys], axis=1))
    np.testing.assert_allclose(xr.load_dataset(validated / "work/validation/pr.nc").pr_sampled, drawn[:, 0], atol=1e-8)
    observed = xr.load_dataset(validated / "observations/pr.nc").pr.sel(time="2005").values
    found = validate(recipe_in(validated))["pr"]["pr"]
    np.testing.assert_allclose(found.crps, fair_crps(observed, 86400 * drawn).mean(axis=0), rtol=1e-4)
    assert list(found.partner) == ["tasmin/tasmin", "tasmax/tasmax"]


def test_each_day_out_of_fold_comes_from_a_model_that_never_saw_it(validated, tmp_path):
    pooled = xr.load_dataset(validated / "work/validation/tasmin-folds.nc").tasmin
    assert pooled.sizes["time"] == 1461
    overrides = ["periods={train: 2001/2002, test: 2003/2004}", "models={tasmin: {architecture: glm1}}"]
    recipe = Recipe.load(validated / "recipe.yaml", overrides=overrides, workdir=tmp_path)
    train(recipe)
    validate(recipe)
    apart = xr.load_dataset(tmp_path / "validation/tasmin.nc").tasmin
    np.testing.assert_allclose(pooled.sel(time=slice("2003", None)), apart, atol=1e-3)
    observed = xr.load_dataset(validated / "observations/tasmin.nc").tasmin.sel(time=slice(None, "2004")).values
    rmse = np.sqrt(((pooled.values - 273.15 - observed) ** 2).mean(axis=0))
    np.testing.assert_allclose(validate(recipe_in(validated))["tasmin-folds"]["tasmin"].rmse, rmse, rtol=1e-4)


def test_the_result_the_table_and_the_files_agree(validated, capsys):
    found, reports = validate(recipe_in(validated)), validated / "work/reports"
    key = ["variable", "held_out", "model", "mode", "score"]
    table = pd.read_csv(reports / "validation.csv", index_col=key)["median"]
    assert table.index.is_unique
    printing.scores(found)
    printed = capsys.readouterr().out
    for name, held_out in (("pr", "test"), ("pr-folds", "folds")):
        stored = xr.load_dataset(reports / "validation.nc", group=name).sel(model="pr (glm4)", mode="deterministic")
        for mode, score in (("deterministic", "rocss"), ("realizations", "crps"), ("realizations", "brier")):
            median = found[name]["pr"][score].median().item()
            assert table["pr", held_out, "pr (glm4)", mode, score] == pytest.approx(median, rel=1e-5)
            np.testing.assert_array_equal(stored[score], found[name]["pr"][score])
            assert f"{median:.3f}" in printed
    assert "pr (glm4), out of fold" in (reports / "validation.html").read_text()


def test_the_benchmark_is_the_glm4_that_train_gives(validated):
    benchmark, own = (
        xr.load_dataset(validated / "work" / path) for path in ("cache/benchmarks/glm4-pr.nc", "validation/pr.nc")
    )
    for name in ("pr", "wet_probability"):
        np.testing.assert_array_equal(benchmark[name], own[name])


def test_crossing_temperatures_are_counted_by_year(validated):
    table = pd.read_csv(validated / "work/reports/validation-order.csv", index_col=["held_out", "mode", "year"])
    low, high = (xr.load_dataset(validated / f"work/validation/{name}-folds.nc") for name in ("tasmin", "tasmax"))
    crossed = (low.tasmin_sampled > high.tasmax_sampled).where(low.tasmin.notnull())
    expected = 100 * crossed.groupby("time.year").mean(...)
    np.testing.assert_allclose(table["percent"].sort_index()["folds", "sampled"], expected, rtol=1e-5)
    assert expected.min() > 5
    assert table["percent"].xs("observed", level="mode").max() == 0
    assert any("temperatures cross" in each for each in validate_and_report(recipe_in(validated))[1].warnings)


def test_workers_give_the_same_numbers_and_flag_a_model_that_is_too_sure(validated, tmp_path, monkeypatch):
    overrides = [f"models={{pr: {{path: {validated}/work/models/pr, sampling: stochastic-amount}}}}"]
    recipes = [
        Recipe.load(validated / "recipe.yaml", overrides=overrides, workdir=tmp_path / n, workers=2) for n in "ab"
    ]
    with patch("deepesd.compute.cluster.Workers", wraps=Workers) as start:
        alone, report = validate_and_report(recipes[0], Executor(recipes[0].cluster))
        assert not start.called  # too small to start them
        monkeypatch.setattr("deepesd.compute.executor.QUICK_SECONDS", 0)
        monkeypatch.setattr("deepesd.workflows.validate.benchmark._VALUES_PER_PART", 30_000)
        shared = validate(recipes[1])
        assert start.call_count == 1
    for name in ("pr", "pr-folds"):
        xr.testing.assert_identical(shared[name]["pr"], alone[name]["pr"])
    assert len({(each.workdir / "reports/validation.csv").read_text() for each in recipes}) == 1
    assert any("stochastic-amount realizations are too sure" in warning for warning in report.warnings)


def test_folds_alone_are_enough_for_a_run(validated, tmp_path):
    workdir = copied(validated, tmp_path)
    shutil.rmtree(workdir / "validation")
    overrides = ["periods.test=", "models={tasmin: {architecture: glm1}}"]
    result = run(Recipe.load(validated / "recipe.yaml", overrides=overrides, workdir=workdir))
    assert list(result.scores) == ["tasmin-folds"]
    assert [path.name for path in (workdir / "validation").iterdir()] == ["tasmin-folds.nc"]
    assert "in the test period" not in result.reports[0].path.read_text()


def test_damaged_scores_in_the_cache_are_made_again(validated, tmp_path):
    workdir = copied(validated, tmp_path)
    (workdir / "cache/scores/realizations/pr.nc").write_bytes(b"cut short")
    found = validate(Recipe.load(validated / "recipe.yaml", workdir=workdir))
    xr.testing.assert_identical(found["pr"]["pr"], validate(recipe_in(validated))["pr"]["pr"])


def test_without_held_out_days_or_a_free_name_it_says_what_to_do(validated, models):
    with pytest.raises(RecipeError, match=r"periods\.test"):
        validate(recipe_in(validated, "periods={train: 2001/2004}"))
    with pytest.raises(InputError, match="no model has folds"):
        validate(recipe_in(validated, "periods.test=", f"models={{pr: {{path: {models}/pr}}}}"))
    twice = f"{{path: {validated}/work/models/pr}}"
    with pytest.raises(InputError, match=r"models\.pr-folds.*rename it"):
        validate(recipe_in(validated, f"models={{pr: {twice}, pr-folds: {twice}}}"))
