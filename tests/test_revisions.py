"""Pin what each stage gives on small fixed inputs, so that no change of values goes without a new revision.

`revisions.json` holds three sums of each result. They may differ by a small share of its standard deviation, as
another processor rounds differently.
"""

import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest

import deepesd
from deepesd.compute.executor import HERE
from deepesd.days import Period, to_ordinals
from deepesd.inputs.reanalysis import Reanalysis
from deepesd.model.runner import Runner
from deepesd.revisions import REVISIONS
from tests.helpers import field, projected, published, write
from tests.project import Project, toy, training_data

PINS = Path(__file__).with_name("revisions.json")


@pytest.fixture(scope="module")
def job(once):
    def fill(folder):
        project = Project(folder, folder)
        project.content |= training_data(folder)
        project.content["periods"]["folds"] = 2
        project.content["models"] = {
            "tas": {"architecture": "glm4", "sampling": "weather", "signal": "anchored"},
            "pr": {"architecture": "glm1", "sampling": "coherent", "signal": "driver"},
        }
        project.content["ensemble"]["experiments"] = {"historical": "2003/2004", "rcp85": "2006"}
        for run in (("historical", "2003/2004"), ("rcp85", "2006")):
            for name in ("ta", "psl", "pr"):
                project.file(name, *run, bias=1)
        # A stream of random numbers is named after its factors' last bits, which depend on the processor.
        streams = iter(["1" * 15, "2" * 15])
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("deepesd.model.weather.fit.digest", lambda *_: next(streams))
            deepesd.train(project.recipe())
        deepesd.produce(project.recipe())

    return deepesd.Recipe.load(once("pinned", fill) / "recipe.yaml")


def reading(_, folder):
    plain = toy("ta", "2001-01", "360_day")
    packed = plain.isel(lat=slice(None, None, -1)).assign_coords(lon=plain.lon % 360).sortby("lon")
    packed["ta"] = (packed.ta - 273.15).assign_attrs(units="degC")
    encoding = {"ta": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32767}}
    hours = toy("pr", "2001-01/2001-02").isel(time=slice(48)).drop_vars("time")
    start = to_ordinals(Period.parse("2001-01-01").days("standard"), "standard")[0]
    hours.coords["time"] = ("time", start + (np.arange(48) + 0.5) / 4, {"units": "days since 1850-01-01"})
    (folder / "tas.csv").write_text("date,a,b\n2001-01-01,1.5,\n2001-01-02,-2.25,3\n")
    results = {
        "packed": deepesd.open_field(write(packed, folder / "packed.nc", encoding=encoding), "ta850"),
        "six-hourly": deepesd.open_field(write(hours, folder / "hours.nc"), "pr"),
        "stations": deepesd.open_field(folder / "tas.csv", "tas", units="degC"),
    }
    like = field(lat=(40.5, 41.5, 42.5), lon=(-1, 0.5, 2))
    for method in ("nearest", "bilinear", "conservative"):
        results[method] = deepesd.open_field(plain, "ta850", like=like, method=method)
    results["rotated"] = deepesd.open_field(projected(field(), "rotated"), "tas", like=like, method="bilinear")
    return results


def screening(_, folder):
    project = Project(folder / "job", folder)
    project.content |= training_data(project.folder)
    recipe = project.recipe()
    planned = Reanalysis.of(recipe).screening(recipe.periods.train)
    verdict = HERE.values("", [planned.task])[planned.task.key]
    return {"scores": list(verdict.scores.values())}


def training(recipe, _):
    results = {}
    for name in recipe.models:
        runner = Runner.load(recipe.workdir / "models" / name)
        inputs = np.random.default_rng(0).standard_normal((9, *runner.metadata.predictors.input_shape), np.float32)
        results[f"{name} parameters"] = runner.parameters(inputs, np.full(9, 20010101))
        results[f"{name} factors"] = np.abs(runner.metadata.dependence.loadings)
        results[f"{name} seasons"] = runner.metadata.weather[0].seasons
    return results


def downscaling(recipe, _):
    return {name: values for name, values in published(recipe.workdir / "output").items() if "_day_" in name}


def copied(recipe, folder):
    return recipe.model_copy(update={"workdir": shutil.copytree(recipe.workdir, folder / "work")})


def deriving(recipe, folder):
    return {path.name: netCDF4.Dataset(path)[path.name.split("_")[0]][:].data for path in derived(recipe, folder)}


def derived(recipe, folder):
    return [path for path in deepesd.derive(copied(recipe, folder)).written if "rcp85" in path.name]


def scoring(recipe, folder):
    scores = deepesd.validate(copied(recipe, folder))
    return {f"{name} {score}": scores[name][name][score] for name in recipe.models for score in scores[name][name]}


def reports(recipe, folder):
    files = deepesd.report(copied(recipe, folder)).files
    return {path.name: pd.read_csv(path).select_dtypes("number") for path in files if path.suffix == ".csv"}


def sums(values):
    values = np.asarray(values, float).ravel()
    values = np.where(np.abs(values) < 1e19, values, 0)
    weights = np.cos(np.arange(len(values))) ** 2  # so that the order counts
    return [float(f"{each:.8g}") for each in (np.abs(values).mean(), values.std(), (np.abs(values) * weights).mean())]


STAGES = [
    reading,
    screening,
    training,
    downscaling,
    *(pytest.param(f, marks=pytest.mark.slow) for f in (deriving, scoring, reports)),
]


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_gives_what_its_revision_gave(stage, job, tmp_path):
    name, pins = stage.__name__, json.loads(PINS.read_text())
    now = {"revision": REVISIONS[name], "sums": {key: sums(values) for key, values in stage(job, tmp_path).items()}}
    (tmp_path / PINS.name).write_text(json.dumps(pins | {name: now}, indent=1) + "\n")
    pinned = pins.get(name, {"revision": 0, "sums": {}})
    changed = [
        key
        for key, old in pinned["sums"].items()
        if now["sums"].get(key) != pytest.approx(old, 1e-6, 2e-3 * (old[1] or old[0]))
    ]
    assert (changed, now["revision"]) == ([], pinned["revision"]), (
        f"If this stage's own code is meant to give other values, raise REVISIONS[{name!r}] in deepesd/revisions.py. "
        f"Then run this test again, and copy {tmp_path / PINS.name} to tests/."
    )


def test_a_revised_downscaling_outdates_only_the_files_whose_values_change(job, tmp_path, monkeypatch):
    monkeypatch.setitem(REVISIONS, "downscaling", 99)
    monkeypatch.setattr("deepesd.downscaling.signal.log_ratio", lambda smoothed, _: np.log(smoothed + 2))
    states = {(file["model"], file["state"]) for file in deepesd.plan(copied(job, tmp_path)).files}
    assert states == {("tas", "done"), ("pr", "different")}


def test_a_revised_training_outdates_the_models(job, monkeypatch):
    monkeypatch.setitem(REVISIONS, "training", 99)
    assert deepesd.plan(job).models[0]["reason"] == "the code that trained it has been revised"
