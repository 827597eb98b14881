"""An ensemble keeps one method through new GCMs, corrections and withdrawals."""

import json
import random
import shutil
from contextlib import suppress

import netCDF4
import pandas as pd
import pytest

from deepesd import InputError, RecipeError, derive, open_ensemble, plan, produce, report, train, verify
from deepesd.compute.executor import HERE
from deepesd.downscaling.job import publish
from deepesd.inputs.models import load_model
from deepesd.outputs.work import WorkFinder
from tests.helpers import assert_same_files, deepesd, published
from tests.project import Project, training_data

pytestmark = pytest.mark.slow

V1, V2 = "v20260101", "v20260201"
CORRECTION = ["models.tas.signal=anchored", "models.tas.realizations=1", f"publish.version={V2}"]


@pytest.fixture
def job(project):
    """Two realizations of tas and one of rain, from a GCM that warms."""
    project.content["models"]["tas"] |= {"sampling": "stochastic", "realizations": 2}
    for name in ("tas", "pr"):  # the shared folders carry a method of their own
        project.content["models"][name]["signal"] = "network"
    project.gcm(warming=30)
    produce(project.recipe())
    return project


def test_a_folder_alone_repeats_its_job_and_is_never_written_to(tmp_path):
    first = Project(tmp_path / "first", tmp_path)
    first.content |= training_data(first.folder) | {"seed": 5, "models": {"tas": {"architecture": "glm1"}}}
    first.gcm(warming=30)
    train(first.recipe())
    first.content["models"]["tas"] |= {
        "signal": "anchored",
        "sampling": "coherent",
        "realizations": 2,
        "method_id": "X",
    }
    first.content |= {"harmonization": {"window": 5}, "months": [6, 7]}
    produce(first.recipe())

    second = Project(tmp_path / "second", tmp_path)
    folder = shutil.copytree(first.folder / "work/models/tas", tmp_path / "tas")
    del second.content["models"]["pr"]
    second.gcm(warming=30)
    produce(second.recipe())
    assert_same_files(second.output, published(first.output))

    before = {file: file.read_bytes() for file in folder.iterdir()}
    recipe = second.recipe("models.tas.signal=network", "harmonization.breaks=[2041]", f"publish.version={V2}")
    notes = plan(recipe).models[0]["notes"]
    assert "the recipe gives signal: network, where its folder has anchored" in notes
    assert "the recipe gives harmonization.window: none, where its folder has 5" in notes
    assert produce(recipe).ok
    assert {file: file.read_bytes() for file in folder.iterdir()} == before


def test_folders_that_disagree_need_the_key_and_one_without_a_method_gets_the_defaults(project, models):
    for name in ("tas", "pr"):
        project.content["models"][name]["path"] = str(shutil.copytree(models / name, project.folder / name))
    project.gcm()
    (project.folder / "pr/method.json").unlink()
    assert "defaults sampling: stochastic-amount, signal: network" in plan(project.recipe()).models[1]["notes"][0]
    method = project.folder / "tas/method.json"
    method.write_text(json.dumps(json.loads(method.read_text()) | {"harmonization.method": "mean"}))
    with pytest.raises(RecipeError, match=r"`harmonization\.method`.*tas has mean, pr has mean-variance"):
        project.recipe()
    assert project.recipe("harmonization.method=none").harmonization.method == "none"


@pytest.mark.parametrize("setting", ["models.tas.signal=anchored", "harmonization.breaks=[2050]", "seed=3"])
def test_a_second_method_under_the_same_name_is_refused(job, setting):
    job.gcm("B")
    shutil.rmtree(job.output / ".deepesd/methods")  # as in a tree of an earlier release
    assert "stands for another method" in plan(job.recipe(setting), member="B").conflicts[0]
    for overwrite in (False, True):
        with pytest.raises(InputError, match=r"stands for another method.*`method_id`"):
            produce(job.recipe(setting), member="B", overwrite=overwrite)
    assert produce(job.recipe(setting, "models.tas.method_id=X", "models.pr.method_id=X"), member="B").ok
    for shard in (1, 2):
        assert produce(job.recipe(setting), shard=(shard, 2), overwrite=True).ok
    assert verify(job.output).errors == []


def test_shards_that_start_together_cannot_slip_past(project):
    project.gcm("A")
    project.gcm("B")
    recipe = project.recipe("models.tas.signal=anchored")
    late = WorkFinder(recipe, "B").find([load_model(recipe, "tas")]).jobs[0]  # planned while the root is empty
    produce(project.recipe(), member="A")
    ((_, _, error),) = HERE.run("", [late.task(publish)])
    assert "another run has just published tas of DeepESD-T in v20260101 with another method (signal" in str(error)
    assert not list(project.output.rglob("*INST-B*.nc"))


def test_verify_finds_two_methods_under_one_name(job):
    job.gcm("B")
    other = produce(job.recipe("models.tas.signal=anchored", f"publish.root={job.folder / 'other'}"), member="B").root
    shutil.copytree(other, job.output, dirs_exist_ok=True)
    produce(job.recipe(), member="A")
    (error,) = verify(job.output).errors
    assert "stands for two methods (signal: anchored against network" in error


def change_in(written):
    table = pd.read_csv(next(file for file in written.files if file.name.endswith("-change.csv")))
    return table.query("variable == 'tas' and `index` == 'mean' and region == 'Whole domain'").area_change.tolist()


def test_a_correction_stands_alone_and_the_older_report_is_kept(job, caplog):
    old = change_in(report(job.recipe()))
    del job.content["models"]["pr"]
    recipe = job.recipe(*CORRECTION)
    produce(recipe)
    tree = open_ensemble(job.output)
    assert list(tree["A_r1i1p1/rcp85"].children) == ["DeepESD-r1"]
    run = tree["A_r1i1p1/rcp85/DeepESD-r1"]
    assert (run.attrs["version"], run.tas.signal, run.pr.signal) == (f"pr: {V1}; tas: {V2}", "anchored", "network")
    assert f"DeepESD-r2, {V1} was made otherwise than {V2} (signal: network against anchored)" in tree.left_out
    assert len(open_ensemble(job.output, version=V1)["A_r1i1p1/rcp85"].children) == 2

    written = report(recipe)
    past = tree["A_r1i1p1/historical/DeepESD-r1"].tas.sel(time=slice("2003", "2004"))
    assert change_in(written) == [pytest.approx(float(run.tas.mean() - past.mean()), abs=0.02)]
    kept = written.path.with_stem(f"ensemble-{V1}")
    assert f'href="ensemble-{V1}-change.csv"' in kept.read_text()
    assert (V2 in written.path.read_text(), written.path.name) == (True, "ensemble.html")
    again = report(recipe, version=V1)
    assert (again.path, change_in(again)) == (kept, old)
    assert not [path for path in derive(recipe).written if "v1-r2" in path.name]

    job.gcm("B")
    produce(job.recipe())
    assert f"holds the newer {V2}" in caplog.text


def test_a_version_is_withdrawn_brought_back_and_deleted(job):
    said = deepesd("withdraw", job.output, V1, "--reason", "x", expect=2).stderr
    assert "only version of 6 datasets" in said
    produce(job.recipe(f"publish.version={V2}"))
    said = deepesd("withdraw", job.output, V2, "--reason", "Wrong humidity").stdout
    manifests = [job.output / "catalog.csv", job.output / "SHA256SUMS", *job.output.glob("mapfiles/*")]
    assert not any(V2 in path.name + path.read_text() for path in manifests)
    assert (open_ensemble(job.output).version, verify(job.output).errors) == (V1, [])
    with pytest.raises(InputError, match="withdrawn: Wrong humidity"):
        open_ensemble(job.output, version=V2)
    deepesd("withdraw", job.output, V2, "--undo")
    assert open_ensemble(job.output).version == V2

    for folder in said.splitlines()[2:]:
        shutil.rmtree(folder.strip())
    assert sum("files that are gone" in error for error in verify(job.output).errors) == 6
    produce(job.recipe())
    assert (len(list(job.output.glob("mapfiles/*"))), verify(job.output).errors) == (6, [])


def test_a_rerun_has_the_id_that_cordex_asks_for(job):
    job.gcm(member="r1i1p1f1", runs=[("historical", "2003/2005")])
    written = produce(job.recipe("publish.rerun=2", "ensemble.experiments={historical: 2003/2005}")).written
    assert {path.parts[-5] for path in written} == {"v2", "v2-r1", "v2-r2"}
    with netCDF4.Dataset(next(path for path in written if "v2-r1" in path.name)) as file:
        assert (file.version_realization, file.version_realization_info) == ("v2-r1", "A rerun, which replaces v1")
    assert verify(job.output).errors == []
    assert list(open_ensemble(job.output)["A_r1i1p1/historical"].children) == ["DeepESD-r1", "DeepESD-r2"]


@pytest.mark.parametrize("seed", range(2))
def test_no_sequence_of_gcms_corrections_and_withdrawals_mixes_methods(project, seed):
    choose = random.Random(seed)
    del project.content["models"]["pr"]
    for name in "ABC":
        project.gcm(name, warming=30)
    versions = [V1]
    produce(project.recipe(), member="A")
    for _ in range(14):
        versions += [f"v2026{len(versions) + 1:02}01"] * (choose.random() < 0.3)
        settings = [
            f"models.tas.signal={choose.choice(['network', 'anchored'])}",
            f"publish.version={choose.choice(versions)}",
        ]
        settings += ["models.tas.sampling=stochastic", f"models.tas.realizations={choose.choice([1, 2])}"]
        with suppress(InputError, AssertionError):  # a refusal is one of the right answers
            if choose.random() < 0.25:
                deepesd("withdraw", project.output, choose.choice(versions), choose.choice(["--reason=x", "--undo"]))
            else:
                produce(project.recipe(*settings), member=choose.choice("ABC*"), overwrite=choose.random() < 0.3)
        assert verify(project.output).errors == []
        runs = open_ensemble(project.output).leaves
        assert len({(run.attrs["signal"], run.attrs["sampling"]) for run in runs}) == 1
    assert len(change_in(report(project.recipe()))) == len(runs) / 2
