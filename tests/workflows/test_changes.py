"""After any input changes, a workdir in use must give what a fresh one gives."""

import json
import os
import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr
import yaml

from deepesd import InputError, Model, open_ensemble, open_predictors, plan, produce, run, train, verify
from deepesd.model.runner import Runner
from deepesd.workflows.report.command import report
from tests.helpers import ROOT, assert_same_files, deepesd_process, published
from tests.project import Project, training_data

pytestmark = pytest.mark.slow

# One file for each period, so that each can change alone.
RUNS = [("historical", "2003/2004"), ("historical", "2005"), ("rcp85", "2006/2010"), ("rcp85", "2011")]
COARSE = {"lat": np.arange(35.0, 50, 3), "lon": np.arange(-7.5, 8, 3)}

NEW_KEYS = ("choices", "reader", "inputs", "reading", "data", "doubts")
FIX = """
_read_blocks = read_blocks

def read_blocks(header, *arguments, **options):
    for days, values in _read_blocks(header, *arguments, **options):
        yield days, values + np.float32(4 if {condition} else 0)
"""


def job(folder):
    project = Project(folder, folder)
    project.content |= training_data(folder)
    project.content["models"] = {"tas": {"architecture": "glm1"}}
    project.content["ensemble"]["experiments"] = {"rcp85": "2006/2011"}
    project.gcm(runs=RUNS, **COARSE)
    return project


@pytest.fixture
def used(once, tmp_path):
    """A job that has been trained and published."""

    def fill(folder):
        recipe = job(folder).recipe()
        train(recipe)
        produce(recipe)

    project = Project(tmp_path / "job", tmp_path)
    shutil.copytree(once("used-workdir", fill), project.folder, dirs_exist_ok=True)
    project.content = yaml.safe_load((project.folder / "recipe.yaml").read_text())
    open_predictors(project.recipe(), "A", "rcp85").load()  # the cache knows files by their place, so fill it here
    return project


def warm(pattern, name="ta"):
    def change(project):
        with netCDF4.Dataset(next(project.folder.glob(pattern)), "a") as file:
            file[name][::2] += 2

    return change


def set_key(section, key, value):
    return lambda project: project.content.setdefault(section, {}).update({key: value})


CHANGES = {
    "model": set_key("models", "tas", {"architecture": "glm4"}),
    "reanalysis": warm("reanalysis/ta.nc"),
    "observations": warm("observations/tas.nc", "tas"),
    "source": warm("archive/*/ta_*20110101-*"),
    "reference source": warm("archive/*/ta_*20030101-*"),
    "block source": warm("archive/*/ta_*20060101-*"),
    "regridding": set_key("predictors", "regrid", "bilinear"),
    "harmonization": set_key("harmonization", "method", "mean"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_input_gives_the_values_of_a_fresh_workdir(used, change):
    before = published(used.output)
    CHANGES[change](used)
    fresh = used.recipe(f"workdir={used.folder / 'fresh'}")
    train(fresh)
    expected = published(produce(fresh).root)
    assert all((expected[name] != before[name]).any() for name in before)

    recipe = used.recipe()
    train(recipe)
    assert {file["state"] for file in plan(recipe).files} == {"different"}
    with pytest.raises(InputError, match=r"publish\.version"):
        produce(recipe)
    produce(recipe, overwrite=True)
    assert_same_files(used.output, expected)


@pytest.mark.parametrize("method", ["mean", "mean-variance"])
def test_a_gcm_that_warms_by_three_kelvin_does_so_after_harmonization(project, models, method):
    def three_warmer(dataset):
        past = next(project.archive.glob(f"*/{next(iter(dataset))}_*historical*"))
        with netCDF4.Dataset(past) as file:
            for name in dataset:
                dataset[name].values = file[name][:].data + np.float32(3 if name == "ta" else 0)
        return dataset

    project.gcm(runs=[("historical", "2003/2004")], calendar="noleap", bias=5)
    project.gcm(runs=[("rcp85", "2081/2082")], calendar="noleap", bend=three_warmer)
    recipe = project.recipe(
        "ensemble.experiments={historical: 2003/2004, rcp85: 2081/2082}", f"harmonization.method={method}"
    )
    past, future = (open_predictors(recipe, "A", name).ta850 for name in ("historical", "rcp85"))
    np.testing.assert_allclose(future.values - past.values, 3, atol=1e-3)
    reanalysis = Runner.load(models / "tas").metadata.statistics.reference.mean[:, 0]
    np.testing.assert_allclose(past.groupby("time.month").mean(), reanalysis, atol=1e-3)


def test_predictors_standardized_for_another_training_period_are_refused(used, tmp_path):
    model = Model.load(used.folder / "work/models/tas")
    open_predictors(used.recipe(), "A", "rcp85", stage="standardized").to_netcdf(tmp_path / "own.nc")
    expected = model.predict(open_predictors(used.recipe(), "A", "rcp85")).tas
    np.testing.assert_allclose(model.predict(xr.load_dataset(tmp_path / "own.nc")).tas, expected, atol=1e-3)
    other = open_predictors(used.recipe("periods.train=2001/2002"), "A", "rcp85", stage="standardized")
    with pytest.raises(InputError, match="ta850 was standardized by other statistics"):
        model.predict(other)


def test_a_scenario_beyond_a_gap_moves_the_window_and_outdates_the_past(project):
    project.gcm(runs=[("historical", "2001/2005"), ("rcp85", "2009")])
    alone = project.recipe("harmonization.window=5", "ensemble.experiments={historical: 2001/2005}")
    joined = project.recipe("harmonization.window=5", "ensemble.experiments={historical: 2001/2005, rcp85: 2009}")
    assert not open_predictors(alone, "A", "historical").equals(open_predictors(joined, "A", "historical"))
    produce(alone)
    assert {file["state"] for file in plan(joined).files if "historical" in file["path"]} == {"different"}


def touch_all(project):
    for pattern in ("archive/**/*.nc", "reanalysis/*.nc", "observations/*.nc"):
        for path in project.folder.glob(pattern):
            os.utime(path, (1e9, 1e9))


def stored_bytes(project):
    patterns = ("work/models/*/*", "work/output/**/*.nc")
    return {path: (path.read_bytes(), path.stat().st_ino) for each in patterns for path in project.folder.glob(each)}


def as_the_first_release_left_it(project):
    """Its records and cards had no checksum of the inputs."""
    for path in project.output.glob(".deepesd/records/*.json"):
        record = {key: value for key, value in json.loads(path.read_text()).items() if key not in NEW_KEYS}
        path.write_text(json.dumps(record | {"format_version": 1}))
    card = json.loads((path := project.folder / "work/models/tas/model.json").read_text())
    card["provenance"] = {key: value for key, value in card["provenance"].items() if key not in NEW_KEYS}
    path.write_text(json.dumps(card))


@pytest.mark.parametrize("first_release", [False, True])
def test_the_same_content_is_no_change(used, first_release, caplog):
    if first_release:
        as_the_first_release_left_it(used)
        train(used.recipe())
        assert not produce(used.recipe()).written
    before = stored_bytes(used)
    touch_all(used)
    found = plan(used.recipe())
    assert (found.models[0]["trained"], {file["state"] for file in found.files}) == (True, {"done"})
    train(used.recipe())
    assert len(produce(used.recipe()).skipped) == 2
    assert stored_bytes(used) == before
    with caplog.at_level("INFO", "deepesd"):
        caplog.clear()
        train(used.recipe())
        produce(used.recipe())
    assert "compar" not in caplog.text


def with_a_fixed_reader(project, fix, *arguments, expect=0):
    """Run a copy of the package whose reader has been edited."""
    package = project.folder / "fixed"
    if not package.exists():
        for name in ("deepesd", "catalogs", "cmor_tables"):
            shutil.copytree(ROOT / name, package / name)
        with (package / "deepesd/read/values.py").open("a") as file:
            file.write(FIX.format(condition=fix))
        with (package / "deepesd/revisions.py").open("a") as file:
            file.write(f"REVISIONS['reading'] = {2 if fix == 'False' else 3}\n")
    environment = os.environ | {"PYTHONPATH": str(package)}
    return deepesd_process(*arguments, project.path, expect=expect, env=environment, cwd=project.folder)


@pytest.mark.parametrize("first_release", [False, True])
def test_a_fix_of_the_reader_outdates_files_only_if_it_changes_them(used, first_release):
    if first_release:
        as_the_first_release_left_it(used)
    fix = "'_20110101' in header.asset.location"
    assert "2 published files are out of date" in with_a_fixed_reader(used, fix, "produce", expect=2).stderr
    shutil.rmtree(used.folder / "fixed")
    assert "0 files written, 2 skipped" in with_a_fixed_reader(used, "False", "produce").stdout


@pytest.mark.parametrize("first_release", [False, True])
def test_a_fix_that_changes_the_observations_outdates_the_model(used, first_release):
    if first_release:
        as_the_first_release_left_it(used)
    found = json.loads(with_a_fixed_reader(used, "header.name == 'tas'", "plan", "--json").stdout)
    assert (found["models"][0]["trained"], {file["state"] for file in found["files"]}) == (False, {"different"})


def test_run_refuses_before_it_trains_and_train_keeps_the_published_model(used):
    before = stored_bytes(used)
    used.content["models"]["tas"]["architecture"] = "glm4"
    with pytest.raises(InputError, match="2 published files are out of date"):
        run(used.recipe())
    assert stored_bytes(used) == before
    train(used.recipe())
    with netCDF4.Dataset(next(used.output.rglob("*.nc"))) as file:
        kept = used.folder / "work" / "replaced-models" / f"tas-{file.deepesd_model_hash}"
        assert Runner.load(kept).hash == file.deepesd_model_hash


@pytest.mark.parametrize("setting", ["harmonization.method=mean", "harmonization.breaks=[2011]"])
def test_half_an_overwrite_is_a_mixture_until_it_is_finished(used, setting):
    recipe = used.recipe(setting)
    assert len(produce(recipe, shard=(2, 2), overwrite=True).written) == 1
    assert "is a mixture" in "".join(verify(used.output).errors)
    with pytest.raises(InputError, match="tas of A_r1i1p1 is a mixture"):
        open_ensemble(used.output)
    produce(recipe, shard=(1, 2), overwrite=True)
    assert verify(used.output).errors == []


def test_experiments_from_two_models_are_refused_by_name(project):
    project.content |= training_data(project.folder) | {"models": {"tas": {"architecture": "glm1"}}}
    project.gcm()
    train(project.recipe())
    produce(project.recipe())
    recipe = project.recipe("models.tas.architecture=glm4", "publish.version=v20270101")
    train(recipe)
    produce(recipe, shard=(2, 2))
    assert "tas of A_r1i1p1: its experiments were not made alike" in "".join(verify(project.output).errors)
    tree = open_ensemble(project.output)
    assert list(tree["A_r1i1p1"].children) == ["rcp85"]
    for said in (tree.left_out, " ".join(report(recipe).warnings)):
        assert (
            "tas of A_r1i1p1, historical, DeepESD-r1, v20260101 was made otherwise than v20270101 (model hash" in said
        )
