"""Folds and `sampling: weather`, from training to the published files."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

from deepesd import InputError, Model, open_ensemble, open_predictors, plan, produce, train, verify
from deepesd.inputs.models import load_model
from deepesd.model.runner import Runner
from tests.helpers import assert_same_files, published, write
from tests.project import Project, training_data

pytestmark = pytest.mark.slow

WEATHER = {"architecture": "glm1", "sampling": "weather"}


def with_folds(folder):
    project = Project(folder, folder)
    project.content |= training_data(folder)
    project.content["periods"]["folds"] = 2
    project.content["models"] = {"tas": dict(WEATHER), "pr": dict(WEATHER)}
    return project


@pytest.fixture
def project(once, tmp_path):
    def fill(folder):
        trained = with_folds(folder)
        trained.gcm()
        train(trained.recipe())

    project = with_folds(tmp_path)
    shutil.copytree(once("folds", fill), tmp_path, dirs_exist_ok=True)
    return project


def stamps(folder):
    return {str(path.parent.relative_to(folder)): path.stat().st_mtime_ns for path in folder.rglob("model.onnx")}


def test_each_fold_is_standardized_from_its_own_days_and_the_model_from_all(project):
    pressure = xr.load_dataset(project.folder / "reanalysis" / "psl.nc").psl.values
    for folder, rows in [
        ("models/tas", slice(0, 1461)),
        ("folds/tas/1", slice(730, 1461)),
        ("folds/tas/2", slice(730)),
    ]:
        statistics = Runner.load(project.folder / "work" / folder).metadata.statistics.training
        np.testing.assert_allclose(statistics.mean[1], pressure[rows].mean(axis=0, dtype=float), rtol=1e-7)


def test_folds_leave_the_network_and_the_other_modes_as_they_were(project):
    with_weather = Model.load(project.folder / "work" / "models" / "pr")
    predictors = open_predictors(project.recipe(), "A", "historical", model="pr").load()
    del project.content["periods"]["folds"]
    project.content |= {"workdir": "plain", "models": {"pr": {"architecture": "glm1"}}}
    plain = Model.load(train(project.recipe())["pr"])
    for mode in ("deterministic", "stochastic", "coherent"):
        xr.testing.assert_equal(*(model.predict(predictors, sampling=mode) for model in (with_weather, plain)))
    with pytest.raises(InputError, match=r"periods\.folds"):
        plain.predict(predictors, sampling="weather")


def test_only_a_lost_fold_is_trained_again_and_nothing_goes_out_of_date(project):
    work = project.folder / "work"
    before, card = stamps(work / "folds"), Runner.load(work / "models" / "pr").hash
    shutil.rmtree(work / "folds" / "pr" / "2")
    train(project.recipe("cluster.workers=2"))
    assert [name for name, stamp in stamps(work / "folds").items() if before[name] != stamp] == ["pr/2"]
    assert Runner.load(work / "models" / "pr").hash == card


def test_published_weather_is_the_same_in_shards_and_from_a_model_folder_alone(project, tmp_path):
    project.content["models"]["pr"] |= {"realizations": 2, "signal": "network"}
    produce(project.recipe())
    whole = published(project.output)
    assert verify(project.output).errors == []
    first, second = (open_ensemble(project.output)[f"A_r1i1p1/rcp85/DeepESD-r{n}"].pr.load() for n in (1, 2))
    assert ((first * 86400 >= 1) != (second * 86400 >= 1)).mean() > 0.02
    predictors = open_predictors(project.recipe(), "A", "rcp85", model="pr").load()

    alone = shutil.copytree(project.folder / "work" / "models" / "pr", tmp_path / "elsewhere")
    np.testing.assert_array_equal(Model.load(alone).predict(predictors, sampling="weather", realization=2).pr, second)
    shutil.rmtree(project.output)
    for part in (2, 1):
        produce(project.recipe(), shard=(part, 2))
    assert_same_files(project.output, whole)


def test_a_new_first_model_renews_the_ties_of_the_next_but_not_its_networks(project):
    work = project.folder / "work"
    folds, old = stamps(work / "folds" / "pr"), Runner.load(work / "models" / "pr")
    project.content["models"]["tas"]["architecture"] = "glm4"
    train(project.recipe())
    new, first = (Runner.load(work / "models" / name) for name in ("pr", "tas"))
    assert stamps(work / "folds" / "pr") == folds
    assert new.metadata.weather[0].streams[0, 0] == first.metadata.weather[0].name
    assert new.hash != old.hash  # which is part of each file's fingerprint
    assert json.loads((work / "models" / "pr" / "model.json").read_text())["format_version"] == 2


def test_weather_that_has_lost_its_ties_is_not_drawn_in_silence(project, caplog):
    load_model(project.recipe(), "pr")
    assert "not tied" not in caplog.text
    project.content["models"]["tas"]["architecture"] = "glm4"
    train(project.recipe(), model="tas")
    load_model(project.recipe(), "pr")
    assert "the weather of pr is not tied to that of tas" in caplog.text


def test_joint_temperatures_stay_in_order_under_an_anchored_signal(tmp_path):
    project = with_folds(tmp_path)
    mean = xr.load_dataset(tmp_path / "observations" / "tas.nc")
    gap = np.random.default_rng(0).gamma(1, 0.5, mean.tas.shape).astype("f4")
    highest = mean.rename(tas="tasmax")
    highest.tasmax.values = highest.tasmax.values + gap
    write(highest, tmp_path / "observations" / "tasmax.nc")
    joint = {
        "architecture": "cnn10",
        "distribution": "gaussian",
        "variables": ["tas", "tasmax"],
        "training": {"max_epochs": 1},
    }
    project.content["models"] = {"both": WEATHER | joint | {"signal": "anchored"}}
    project.gcm()
    train(project.recipe())
    produce(project.recipe())
    run = open_ensemble(project.output)["A_r1i1p1/rcp85/DeepESD-r1"].load()
    assert (run.tasmax >= run.tas).sum() == run.tas.count() > 0


def test_verify_counts_the_temperatures_of_separate_models_that_cross(tmp_path):
    project = Project(tmp_path, tmp_path)
    project.content |= training_data(tmp_path)
    write(
        xr.load_dataset(tmp_path / "observations" / "tas.nc").rename(tas="tasmax"),
        tmp_path / "observations" / "tasmax.nc",
    )
    project.content["models"] = {name: {"architecture": "glm1", "sampling": "stochastic"} for name in ("tas", "tasmax")}
    project.gcm()
    train(project.recipe())
    runs = open_ensemble(produce(project.recipe()).root).leaves
    assert verify(project.output).order_violations == sum(int((run.tas > run.tasmax).sum()) for run in runs) > 0


def test_weather_without_folds_is_refused_before_any_work(project):
    del project.content["periods"]["folds"]
    with pytest.raises(InputError, match=r"periods\.folds"):
        plan(project.recipe())
