"""The `evaluation` experiment, and what `plan` says of the CORDEX protocol."""

import json
import os
import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr

from deepesd import InputError, Model, Recipe, open_ensemble, open_field, plan, produce, train, verify
from tests.checkers import check_cf, check_cordex, failures_without_registration
from tests.helpers import assert_same_files, deepesd, published, write
from tests.project import Project, training_data

pytestmark = pytest.mark.slow

EVALUATION = "publish.evaluation={source_id: ERA5, institution_id: ECMWF}"


@pytest.fixture(scope="module")
def evaluated(once):
    def fill(folder):
        project = Project(folder, folder)
        project.content |= training_data(folder)
        project.content["periods"] = {
            "train": "2001/2005",
            "reference": "2003/2004",
            "folds": ["2001/2002", "2003/2005"],
        }
        project.content["models"]["tas"]["signal"] = "anchored"
        project.content["models"]["pr"] |= {"sampling": "weather", "realizations": 2}
        project.content["ensemble"]["experiments"] = {"historical": "2003/2005", "ssp585": "2015"}
        project.gcm("B", [("historical", "2003/2005"), ("ssp585", "2015")], member="r1i1p1f1")
        train(project.recipe())
        earlier = produce(project.recipe()).written
        result = produce(project.recipe(EVALUATION))
        assert (result.failures, len(result.written), set(result.skipped)) == ({}, 3, set(earlier))

    return once("evaluated", fill)


@pytest.fixture
def load(evaluated, tmp_path):
    """Loads the recipe of a copy."""
    folder = shutil.copytree(evaluated, tmp_path / "copy")
    return lambda *more: Recipe.load(folder / "recipe.yaml", overrides=[EVALUATION, *more])


def test_each_day_comes_from_the_fold_that_never_saw_it(evaluated):
    runs = open_ensemble(evaluated / "work" / "output")["ERA5_r1i1p1f1/evaluation"]
    predictors = xr.Dataset({name: open_field(evaluated / "reanalysis", name) for name in ("ta850", "psl")})
    by_fold = [Model.load(evaluated / "work" / "folds" / "tas" / number).predict(predictors).tas for number in "12"]
    tas = runs["DeepESD-r1"].tas
    np.testing.assert_allclose(tas[:730], by_fold[0][:730], atol=1e-4)
    np.testing.assert_allclose(tas[730:], by_fold[1][730:], atol=1e-4)
    assert float(abs(by_fold[0] - by_fold[1]).max()) > 0.05

    first, second = (runs[f"DeepESD-r{number}"].pr.load() for number in (1, 2))
    assert float((first != second).where(first.notnull()).mean()) > 0.2
    observed = open_field(evaluated / "observations" / "pr.nc", "pr")
    assert float(first.mean()) == pytest.approx(float(observed.mean()), rel=0.15)


def test_its_files_are_verified_and_pass_the_three_checkers(evaluated, data, tmp_path):
    assert verify(evaluated / "work" / "output").errors == []
    paths = sorted(evaluated.rglob("*_ERA5_evaluation_r1i1p1f1_*_day_20010101-20051231.nc"))
    with netCDF4.Dataset(paths[-1]) as file:
        assert (file.driving_institution_id, file.deepesd_sampling) == ("ECMWF", "weather")
        assert "from ERA5" in file.training
        assert file.version_realization_info.startswith("Realization 2")
    check_cf(paths[-1], "1.11")
    check_cordex(paths[-1:], data / "cordex-cmip6-tables", tmp_path / "tables")


def test_without_tables_only_the_registration_is_lacking(evaluated, data, tmp_path):
    path = sorted(evaluated.rglob("tas_*_ERA5_evaluation_r1i1p1f1_*_day_20010101-20051231.nc"))[0]
    with netCDF4.Dataset(path) as file:
        assert file.driving_source == "ECMWF Reanalysis v5"
    for failures in failures_without_registration(path, data / "cordex-cmip6-tables", tmp_path).values():
        assert {failure.split("'")[1] for failure in failures} == {
            "institution_id",
            "source_id",
            "source_type",
            "source",
        }
    asked = plan(Recipe.load(evaluated / "recipe.yaml", overrides=[EVALUATION])).protocol
    assert (
        "tables: the vocabulary prescribes the `driving_source` of B; give the official ones as publish.tables" in asked
    )


def test_it_resumes_and_is_out_of_date_only_when_its_values_would_change(load):
    root, reanalysis = load().workdir / "output", load().workdir.parent / "reanalysis" / "ta.nc"
    before = published(root)
    (lost := next(root.rglob("pr_*_evaluation_*v1-r2*.nc"))).unlink()
    os.utime(reanalysis, (1e9, 1e9))
    assert produce(load(), member="ERA5").written == [lost]
    assert_same_files(root, before)
    assert {file["state"] for file in plan(load(), member="ERA5").files} == {"done"}

    with pytest.raises(InputError, match="2 published files are out of date"):
        produce(load("seed=1"), member="ERA5")
    warmer = xr.load_dataset(reanalysis, decode_times=False)
    warmer["ta"][100] += 1
    write(warmer, reanalysis)
    with pytest.raises(InputError, match="3 published files are out of date"):
        produce(load())
    assert len(produce(load("ensemble="), overwrite=True).written) == 3
    assert verify(root).errors == []


def test_only_the_first_shard_publishes_it(load):
    shutil.rmtree(load().workdir / "output")
    counts = [sum("evaluation" in path.name for path in produce(load(), shard=(n, 2)).written) for n in (2, 1)]
    assert counts == [0, 3]


def test_folds_that_are_absent_lost_or_broken_are_refused_before_the_work(load):
    without_folds = load("periods.folds=", "models.pr.sampling=stochastic")
    assert "tas has none: set periods.folds" in plan(without_folds).problems[0]
    assert "no fold holds 2003-01-01 to 2003-12-31" in plan(load("periods.folds=[2001/2002, 2004/2005]")).problems[0]
    shutil.rmtree(load().workdir / "folds" / "pr" / "2")
    with pytest.raises(InputError, match=r"needs the folds of .*pr.*Run `deepesd train`"):
        produce(load())


def test_plan_lists_what_the_protocol_still_asks(evaluated, load):
    asked = json.loads(deepesd("plan", evaluated / "recipe.yaml", "--json").stdout)["protocol"]
    for demand in (
        "set publish.evaluation",
        "periods.folds [1979/1999, 2000/2020]",
        "historical over all of 1950/2014",
        "ssp370 over 2015/2100",
        "ssp126 over 2015/2100",
        "variables: tasmin, tasmax too",
        "0.5 degree grid spacing",
        "UKESM1-0-LL_r1i1p1f2",
        "institution_id TEST and source_id DeepESD-T",
    ):
        assert sum(demand in line for line in asked) == 1, demand
    assert len(asked) == 10
    assert plan(load("publish.project=ATLAS")).protocol == []
