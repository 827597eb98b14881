"""Which files a plan and a shard open, and how shards divide the work."""

import re
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from deepesd import plan, produce
from deepesd.compute.executor import HERE, Executor
from deepesd.inputs.models import load_model
from deepesd.outputs.work import WorkFinder
from deepesd.read import store
from deepesd.recipe.sections import Cluster
from deepesd.workflows.plan.command import plan_found
from deepesd.workflows.produce import produce_found
from tests.helpers import deepesd, write
from tests.project import Project, toy, training_data

RUNS = [("historical", "2003/2005"), ("rcp85", "2006/2012")]


@pytest.fixture
def opened(project, monkeypatch):
    """The names of the archive's files that this process opens."""
    names, open_netcdf = [], store.open_netcdf

    def noting(path, *arguments, **options):
        if project.archive in Path(path).parents:
            names.append(Path(path).name)
        return open_netcdf(path, *arguments, **options)

    monkeypatch.setattr(store, "open_netcdf", noting)
    return names


@pytest.fixture
def four(project):
    """A and D are usable, B has a damaged file, and C lists no scenario."""
    project.content["ensemble"]["experiments"] = dict(RUNS)
    project.gcm("A", RUNS)
    project.gcm("B", RUNS)[-1].write_bytes(b"CDF\x01 damaged")
    project.gcm("C", RUNS[:1])
    project.gcm("D", RUNS, calendar="360_day")
    (project.folder / "work").mkdir()
    return project


def test_the_next_plan_opens_only_what_has_changed(four, opened):
    shutil.rmtree(four.folder / "work")
    assert not plan(four.recipe()).problems
    assert not (four.folder / "work").exists()
    (four.folder / "work").mkdir()
    first = plan(four.recipe())
    changed = four.file("psl", *RUNS[1])
    opened.clear()
    assert plan(four.recipe()) == first
    assert {name for name in opened if "_B_" not in name} == {changed.name}


def test_workers_read_the_headers_only_when_they_pay(four, opened, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Executor, "start", lambda *_, **__: pytest.fail("workers were started for a small catalog"))
        expected = plan(four.recipe("cluster.workers=2"))
    shutil.rmtree(four.folder / "work" / "cache")
    monkeypatch.setattr("deepesd.catalog.header_cache._TRIAL_SECONDS", 0)
    monkeypatch.setattr("deepesd.compute.executor.QUICK_SECONDS", 0)
    opened.clear()
    assert plan(four.recipe("cluster.workers=2")) == expected
    assert len({name for name in opened if "_B_" not in name}) == 1


@pytest.mark.parametrize("count", [1, 2, 3, 5, 20])
def test_shards_give_every_file_once(four, count):
    recipe = four.recipe()
    models = [load_model(recipe, name) for name in recipe.models]
    works = [WorkFinder(recipe, shard=(index, count)).find(models) for index in range(1, count + 1)]
    given = Counter(file.path for work in works for job in work.jobs for file in job.files)
    assert given == Counter(file["path"] for file in plan(recipe).files)
    assert len(given) == 12
    assert {item.member.source_id for work in works for item in work.unusable} == {"B", "C"}
    if count == 20:
        assert max(len(work.jobs) for work in works) == 1


def test_a_shard_opens_and_answers_for_its_own_members_only(four, opened):
    recipe = four.recipe("ensemble.select={source_id: [A, B, D]}")
    result = produce(recipe, shard=(3, 3))
    assert (result.failures, len(result.written)) == ({}, 6)
    assert all("INST-D" in path.name for path in result.written)
    assert {name.split("_")[2] for name in opened} == {"D"}
    result = produce(recipe, shard=(2, 3))
    assert (list(result.failures), result.written) == (["B_r1i1p1"], [])


def test_what_a_plan_has_found_serves_produce(project, opened):
    project.gcm()
    finder = WorkFinder(project.recipe())
    planned = plan_found(finder, HERE)
    opened.clear()
    with Executor(Cluster(workers=2)) as executor:
        result = produce_found(finder, executor, overwrite=False)
    assert sorted(result.written) == sorted(result.root / file["path"] for file in planned.files)
    assert opened == []


def test_what_train_would_refuse_is_found_and_exits_2(tmp_path):
    project = Project(tmp_path, tmp_path)
    project.content |= training_data(tmp_path)
    project.gcm()
    days = pd.date_range("2001", "2005-12-31", name="date")
    pd.DataFrame({"a": 12 + 8 * np.cos(days.dayofyear / 58)}, days).round(1).to_csv(tmp_path / "tas.csv")
    (tmp_path / "stations.csv").write_text("id,lat,lon\na,41,0\n")
    write(toy("psl", "2001/2005").map(lambda psl: psl / 100, keep_attrs=True), tmp_path / "hpa.nc")
    for setting, message in [
        ("observations={tas: {files: tas.csv, units: K}, pr: observations/pr.nc}", "tas.csv"),
        ("predictors.reanalysis=[reanalysis/ta.nc, hpa.nc]", "hpa.nc"),
        ("periods.folds=50", "leave under 30 inside or outside a fold"),
        ("target.mask=absent.nc", "absent.nc"),
    ]:
        key, _, value = setting.partition("=")
        setting = f"--set={key}={re.sub(r'[a-z/]+[.](nc|csv)', lambda name: str(tmp_path / name[0]), value)}"
        for command in ("plan", "train"):
            assert message in deepesd(command, project.path, setting, expect=2).stderr
    deepesd("train", project.path)
    deepesd("plan", project.path)
    shutil.rmtree(tmp_path / "observations")
    said = deepesd("plan", project.path, expect=2)
    assert "no file matches" in said.stderr
    assert "Usable members: 1" in said.stdout
    del project.content["observations"], project.content["predictors"]
    deepesd("plan", project.path)
