"""The commands agree on what is up to date, whatever was changed or killed before."""

import itertools
import os
import random
from contextlib import suppress
from pathlib import Path

import netCDF4
import pytest

from deepesd import InputError, derive, plan, produce, run, train, verify
from tests.helpers import assert_same_files, exit_code_of, published
from tests.project import Project, training_data

KILLED = 9


@pytest.fixture
def job(tmp_path):
    project = Project(tmp_path, tmp_path)
    project.content |= training_data(tmp_path)
    project.content["periods"] = {"train": "2001/2004", "reference": "2003/2004"}
    project.content["models"] = {"tas": {"architecture": "glm1", "sampling": "stochastic"}}
    project.gcm()
    train(project.recipe())
    produce(project.recipe())
    return project


def die_at(renames, command, recipe, options):
    """End as SIGKILL would, just before the file that takes its name after so many others."""
    count, replace = itertools.count(), Path.replace
    Path.replace = lambda *paths: os._exit(KILLED) if next(count) == renames else replace(*paths)
    with suppress(InputError):
        command(recipe, **options)


def killed(renames, command, recipe, **options):
    return exit_code_of(die_at, renames, command, recipe, options) == KILLED


def warm(project, pattern, name):
    with netCDF4.Dataset(min(project.folder.glob(pattern)), "a") as file:
        file[name][::2] += 0.5


def damage(project, choose):
    if files := sorted(project.output.rglob("*.nc")):
        file = choose.choice(files)
        file.unlink() if choose.random() < 0.5 else file.write_bytes(file.read_bytes()[:-10])


CHANGES = [
    lambda project, choose: project.content.update(seed=choose.randrange(3)),
    lambda project, choose: project.content["models"]["tas"].update(architecture=choose.choice(["glm1", "glm4"])),
    lambda project, choose: project.content["models"]["tas"].update(signal=choose.choice(["network", "anchored"])),
    lambda project, choose: project.content.update(harmonization={"method": choose.choice(["mean", "none"])}),
    lambda project, choose: os.utime(choose.choice(sorted(project.folder.glob("[aro]*/**/*.nc"))), (1e9, 1e9)),
    lambda project, _: warm(project, "archive/*/ta_*rcp85*", "ta"),
    lambda project, _: warm(project, "observations/tas.nc", "tas"),
    damage,
    lambda project, choose: killed(choose.randrange(4), train, project.recipe()),
    lambda project, choose: killed(choose.randrange(8), produce, project.recipe(), overwrite=True),
    lambda project, choose: killed(choose.randrange(6), derive, project.recipe(), overwrite=True),
    lambda project, choose: killed(choose.randrange(12), run, project.recipe(), overwrite=True),
]


def check_train(project):
    card = project.folder / "work/models/tas/model.json"
    is_trained = plan(project.recipe()).models[0]["trained"]
    before = card.exists() and card.stat().st_mtime_ns
    train(project.recipe())
    assert (card.stat().st_mtime_ns == before) == is_trained
    assert plan(project.recipe()).models[0]["trained"]


def check_publishing(project, command):
    """`produce` and `run` write what `plan` has said, or refuse what it calls different."""
    recipe = project.recipe()
    states = {project.output / file["path"]: file["state"] for file in plan(recipe).files}
    if "different" in states.values():
        with pytest.raises(InputError, match=f"{list(states.values()).count('different')} published files are out of"):
            command(recipe)
        result = command(recipe, overwrite=True)
    else:
        result = command(recipe)
        written = getattr(result, "production", result).written
        assert sorted(written) == sorted(path for path, state in states.items() if state != "done")
    assert result.ok, result
    assert {file["state"] for file in plan(recipe).files} == {"done"}


def check_derive(project):
    """`verify` asks for `derive` only where that has something to replace, and is content afterwards."""
    errors = verify(project.output).errors
    written = derive(project.recipe()).written
    assert {error.partition(": ")[0] for error in errors} <= set(map(str, written))
    assert verify(project.output).errors == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_changes_and_kills(job, seed):
    choose = random.Random(seed)
    derive(job.recipe())
    for _ in range(6):
        for change in choose.sample(CHANGES, 3):
            change(job, choose)
        check_train(job)
        check_publishing(job, run if choose.random() < 0.3 else produce)
        check_derive(job)
    fresh = job.recipe(f"workdir={job.folder / 'fresh'}")
    train(fresh)
    produce(fresh)
    assert_same_files(job.output, published(derive(fresh).root))


def test_a_second_overwrite_writes_again_while_a_member_keeps_failing(job):
    job.gcm("HOT", bend=lambda dataset: dataset.assign(ta=dataset.ta + 300) if "ta" in dataset else dataset)
    for _ in range(2):
        result = produce(job.recipe(), overwrite=True)
        assert (len(result.written), result.skipped, list(result.failures)) == (2, [], ["HOT_r1i1p1"])


def test_a_new_seed_outdates_the_model_but_produce_may_draw_from_it(job, caplog):
    recipe = job.recipe("seed=1", "publish.version=v20270101")
    (model,) = plan(recipe).models
    assert (model["trained"], model["reason"]) == (False, "it was trained with other settings (seed)")
    assert len(produce(recipe).written) == 2
    assert "other settings" not in caplog.text


def test_plan_knows_that_a_later_model_follows_an_earlier_one(job):
    job.content["periods"]["folds"] = 2
    job.content["models"]["pr"] = {"architecture": "glm1"}
    train(job.recipe())
    reasons = [model["reason"] for model in plan(job.recipe("models.tas.architecture=glm4")).models]
    assert reasons[1] == "its weather is tied to that of tas, which is to be trained"


@pytest.mark.slow
def test_a_run_that_stopped_before_its_derived_files_is_finished_by_the_next(job):
    derive(job.recipe())
    recipe = job.recipe("harmonization.method=mean")
    produce(recipe, overwrite=True)  # as far as the stopped `run --overwrite` came
    assert "run `deepesd derive`" in verify(job.output).errors[0]
    assert run(recipe).ok
