import json
import os
import re
import shutil
import subprocess
import sys

import intake_esm
import netCDF4
import numpy as np
import pytest
import xarray as xr

from deepesd import InputError, Model, RecipeError, open_ensemble, open_predictors, plan, produce, train, verify
from tests.helpers import assert_same_files, deepesd, published
from tests.project import training_data


def stamps(root):
    return {path: path.stat().st_mtime_ns for path in root.rglob("*.nc")}


def test_a_new_gcm_without_torch_leaves_the_others_untouched(project):
    project.gcm("A")
    produce(project.recipe())
    before = stamps(project.output)
    project.gcm("B", calendar="360_day")
    (blocker := project.folder / "no-torch" / "torch.py").parent.mkdir()
    blocker.write_text("raise SystemExit('torch was imported')")
    script = project.folder / "unguarded.py"
    script.write_text("import deepesd\nprint(len(deepesd.produce(deepesd.Recipe.load('recipe.yaml')).written))")
    environment = os.environ | {"PYTHONPATH": str(blocker.parent)}
    run = subprocess.run([sys.executable, script], cwd=project.folder, env=environment, capture_output=True, text=True)
    assert (run.stdout, run.stderr) == ("4\n", "")
    assert before.items() < stamps(project.output).items()
    assert verify(project.output).errors == []
    assert len(intake_esm.esm_datastore(project.output / "catalog.json").df) == 8
    subprocess.run(["sha256sum", "--check", "--quiet", "SHA256SUMS"], cwd=project.output, check=True)
    assert len(list((project.output / "mapfiles").iterdir())) == 8


def test_the_python_api_is_lazy_and_gives_the_published_values(project, models):
    project.gcm(calendar="noleap")
    recipe = project.recipe("models.pr.realizations=2", "seed=3")
    predictors = open_predictors(recipe, "A", "rcp85")
    predicted = Model.load(models / "pr").predict(predictors, sampling="stochastic-amount", seed=3, realization=2)
    assert predicted.pr.chunks
    assert not recipe.workdir.exists()
    produce(recipe)
    runs = open_ensemble(shutil.move(project.output, project.folder / "moved"))["A_r1i1p1/rcp85"]
    assert runs["DeepESD-r2"].pr.chunks
    xr.testing.assert_equal(runs["DeepESD-r2"].pr, predicted.pr)
    assert not runs["DeepESD-r1"].pr.equals(predicted.pr)
    with pytest.raises(InputError, match="lack psl"):
        Model.load(models / "tas").predict(predictors.drop_vars("psl"))
    with pytest.raises(InputError, match="the model takes"):
        Model.load(models / "tas").predict(predictors.isel(lat=slice(1, None)))


def test_failing_members_do_not_stop_the_others(project):
    def holed(share):
        def bend(dataset):
            if "ta" in dataset:
                dataset.ta[3, 0, 0, :share] = np.nan
                dataset.ta[3, 0, 1:, : share - 2] = np.nan
            return dataset

        return bend

    project.gcm("FILLED", bend=holed(2))
    project.gcm("HOLLOW", bend=holed(5))
    project.gcm("CELSIUS", bend=lambda d: d.assign(ta=(d.ta - 273).assign_attrs(units="K")) if "ta" in d else d)
    cut = project.gcm("CUT")[0]
    cut.write_bytes(cut.read_bytes()[:-900])
    project.file("ta", "historical", "2003", model="PARTIAL")
    errors = deepesd("produce", project.path, expect=1).stderr
    for expected in (
        "68% of ta850 is missing on 200",
        "ta850 has implausible",
        f"{cut} cannot",
        "PARTIAL_r1i1p1 is passed",
    ):
        assert expected in errors
    files = list(project.output.rglob("*.nc"))
    assert [path.name.split("_")[2] for path in files] == ["INST-FILLED"] * 4
    assert {netCDF4.Dataset(path).deepesd_filled_values for path in files} == {"ta850: 2"}
    assert verify(project.output).ok


def test_changes_are_noticed_and_never_published_silently(project, models):
    source = project.gcm()[-1]
    produce(project.recipe())
    first = published(project.output)
    other_model = json.dumps(str(models / "tas"))
    for setting in ("seed=1", "harmonization.method=mean", "harmonization.breaks=[2007]", "predictors.regrid=bilinear"):
        assert "different" in {file["state"] for file in plan(project.recipe(setting)).files}, setting
    with pytest.raises(RecipeError, match="own `method_id`"):
        plan(project.recipe(f"models.twin={{path: {other_model}}}"))
    with netCDF4.Dataset(source, "a") as file:
        file["psl"][0] += 500
    with pytest.raises(InputError, match=r"2 published files.*publish\.version.*--overwrite"):
        produce(project.recipe())
    assert_same_files(project.output, first)
    assert len(produce(project.recipe("ensemble.experiments.rcp85=2006"), overwrite=True).written) == 4
    assert sum("20071231" in name for name in published(project.output)) == 0
    assert verify(project.output).errors == []


def test_the_default_version_outlives_the_day(project):
    project.gcm()
    del project.content["publish"]["version"]
    (state := project.output / ".deepesd").mkdir(parents=True)
    (state / "version.json").write_text('{"format_version": 1, "version": "v20250102"}')
    assert {file["path"].split("/")[-2] for file in plan(project.recipe()).files} == {"v20250102"}


def test_a_damaged_or_newer_model_folder_is_refused(tmp_path, models):
    folder = shutil.copytree(models / "tas", tmp_path / "tas")
    with (folder / "model.onnx").open("ab") as file:
        file.write(b"\0")
    with pytest.raises(InputError, match=r"model\.onnx has changed"):
        Model.load(folder)
    (folder / "model.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="upgrade"):
        Model.load(folder)


def test_context_days_cross_files_blocks_and_experiments(project):
    project.content |= training_data(project.folder)
    project.gcm(runs=[("historical", "2003/2004"), ("historical", "2005"), ("rcp85", "2006/2007")], bias=2)
    settings = "predictors.context_days=[-1, 0, 1]", "harmonization.breaks=[2007]"
    recipe = project.recipe(*settings)
    whole = xr.concat([open_predictors(recipe, "A", name) for name in ("historical", "rcp85")], "time").load()
    np.testing.assert_array_equal(whole.ta850_m1, whole.ta850[np.r_[0, : whole.sizes["time"] - 1]])
    np.testing.assert_array_equal(whole.psl_p1, whole.psl[np.r_[1 : whole.sizes["time"], -1]])
    folders = train(recipe)
    for shard in (2, 1):
        produce(recipe, shard=(shard, 2))
    expected = Model.load(folders["tas"]).predict(whole[["ta850", "psl"]]).tas
    runs = open_ensemble(project.output)["A_r1i1p1"]
    xr.testing.assert_equal(xr.concat([runs[name]["DeepESD-r1"].tas for name in runs], "time"), expected)


def test_an_impossible_value_is_not_published(project):
    def heat(dataset):
        if "ta" in dataset and dataset.attrs["tracking_id"].endswith("rcp85"):
            dataset.ta[400] = 349
        return dataset

    project.gcm(bend=heat)
    del project.content["models"]["pr"]
    project.content["harmonization"] = {"method": "none"}
    project.content["accept"] = re.findall(r"add (\S+) to", produce(project.recipe()).failures["A_r1i1p1"])
    result = produce(project.recipe())
    assert "tas has implausible values from 2007-02-05 on" in result.failures["A_r1i1p1"]
    assert [path.name.split("_")[3] for path in project.output.rglob("*.nc")] == ["historical"]
