"""Today's code gives what a release gave, bit for bit, and takes what that release stored as up to date."""

import json
import os
import re
import shutil
import subprocess
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest

from deepesd import plan
from tests import small_jobs
from tests.helpers import ROOT
from tests.project import Project, training_data

RELEASE = "08fff19"
# What tells the time of writing, or names a file that does.
VOLATILE = {"creation_date", "tracking_id", "history", "deepesd_daily_tracking_ids", "cpu_seconds", "sha256", "size"}

pytestmark = pytest.mark.slow


def run_jobs(source, folder, work):
    command = [sys.executable, "-P", small_jobs.__file__, folder, folder / work]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(source)}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def released(once):
    """A folder with the inputs, and under `then` what the release made of them."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout lacks the commit {RELEASE}")

    def fill(folder):
        project = Project(folder, folder)
        project.content |= training_data(folder)
        for name in ("ta", "psl", "tas", "pr"):
            for run in (("historical", "2003/2005"), ("rcp85", "2006/2011")):
                project.file(name, *run, calendar="360_day", bias=1)
        project.content["ensemble"]["experiments"]["rcp85"] = "2006/2011"
        project.recipe()
        (folder / "code").mkdir()
        subprocess.run(["tar", "-x", "-C", folder / "code"], input=archive.stdout, check=True)
        run_jobs(folder / "code", folder, "then")

    return once("released", fill)


def steady(content):
    if isinstance(content, dict):
        return {key: steady(value) for key, value in content.items() if key not in VOLATILE}
    return content


def stored_in(group):
    values = {name: np.ma.filled(variable[...]) for name, variable in group.variables.items()}
    values = {name: each.tolist() if each.dtype == object else each.tobytes() for name, each in values.items()}
    return values | {name: stored_in(child) for name, child in group.groups.items()}


def results(work):
    """The values of every NetCDF file, with the attributes of daily files, model cards, records and rankings."""
    found = {}
    for path in sorted(set(work.rglob("*.nc")) - set(work.glob("*/cache/**/*.nc"))):
        with netCDF4.Dataset(path) as file:
            found[path] = stored_in(file)
            if "_day_" in path.name:
                found[path] |= steady(file.__dict__)
    for path in [*work.glob("*/models/*/model.json"), *work.glob("*/output/.deepesd/records/*.json")]:
        content = steady(json.loads(path.read_text()))
        if content.get("facets", {}).get("frequency", "day") == "day":
            found[path] = content
    for path in work.glob("*/compare/*-runs.csv"):
        found[path] = pd.read_csv(path, dtype=str).drop(columns="cpu_seconds").to_csv()
    return {str(path.relative_to(work)): content for path, content in found.items()}


def test_every_value_fingerprint_and_model_hash_is_the_same(released):
    shutil.rmtree(released / "now", ignore_errors=True)
    run_jobs(ROOT, released, "now")
    then, now = results(released / "then"), results(released / "now")
    assert len(then) > 150
    assert set(then) <= set(now)
    # The release cut spells at New Year, which was wrong.
    assert [place for place in differences(then, now) if not re.search("/c[dw]d_", place)] == []


def differences(then, now, place=""):
    """Name what differs. A later release may add to a file, and to its groups."""
    if not isinstance(then, dict) or not isinstance(now, dict):
        return [] if then == now else [place]
    return [each for key in then for each in differences(then[key], now.get(key), f"{place}/{key}")]


def test_its_models_and_files_are_up_to_date_without_reading_a_source(released, tmp_path, monkeypatch):
    work = shutil.copytree(released / "then", tmp_path / "work", ignore=shutil.ignore_patterns("cache"))
    models = {path: path.stat().st_ino for path in work.glob("*/models/*/model.json")}
    with monkeypatch.context() as patch:
        patch.setattr("deepesd.read.values.raw_blocks", lambda header, *_: pytest.fail(f"{header.asset} was read"))
        assert small_jobs.publish_all(released, work) == []
    assert not list(work.glob("*/cache/**/*.zip"))
    assert {path: path.stat().st_ino for path in models} == models
    found = plan(small_jobs.recipe_of(released, work, "folds"))
    assert {model["trained"] for model in found.models} == {True}
    assert {file["state"] for file in found.files} == {"done"}
