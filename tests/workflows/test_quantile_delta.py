"""`signal: quantile-delta` gives each quantile the GCM's own change, smoothly and whatever the shards."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from deepesd import open_ensemble, perfect_model, plan, produce, report, train
from deepesd.model.quantile_map import QuantileMap
from tests.helpers import assert_same_files, published
from tests.project import LON, Project, training_data

pytestmark = pytest.mark.slow

RUNS = [("historical", "1995/2004"), ("rcp85", "2081/2090")]
WARMING = 3 + 0.5 * LON  # K, from west to east


def changed(dataset):
    """The GCM's own variables change in ways that its predictors do not tell."""
    if "tas" in dataset:
        by_year = dataset.tas.values.reshape(10, 360, *dataset.tas.shape[1:])
        anomaly = (by_year - by_year.mean(axis=0)).reshape(dataset.tas.shape)
        dataset["tas"].values += (0.4 * anomaly + WARMING).astype("f4")
    else:
        millimetres = dataset.pr.values * 86400
        dataset["pr"].values = (0.6 * millimetres**1.3 / 86400).astype("f4")
    return dataset


@pytest.fixture(scope="module")
def job(tmp_path_factory, models):
    project = Project(tmp_path_factory.mktemp("quantile-delta"), models)
    project.gcm(runs=RUNS, calendar="360_day")
    for name in ("tas", "pr"):
        project.file(name, *RUNS[0], calendar="360_day")
        project.file(name, *RUNS[1], calendar="360_day", bend=changed)
        project.content["models"][name] |= {"signal": "quantile-delta", "sampling": "coherent", "realizations": 2}
    project.content["ensemble"]["experiments"] = dict(RUNS)
    assert produce(project.recipe()).ok
    return project


def both_periods(job, name, realization):
    tree = open_ensemble(job.output)
    ours = [tree[f"A_r1i1p1/{experiment}/DeepESD-r{realization}"][name].load() for experiment, _ in RUNS]
    files = [next(job.archive.rglob(f"{name}_*_{experiment}_*")) for experiment, _ in RUNS]
    return ours, [xr.load_dataset(file)[name].sel(lat=slice(40, 44), lon=slice(-2, 2)) for file in files]


def change(periods, level, months=slice(None)):
    past, future = (
        each[months].mean("time") if level == "mean" else each[months].quantile(level, "time") for each in periods
    )
    return float(future.mean()), float(past.mean())


@pytest.mark.parametrize("realization", [1, 2])
def test_the_mean_and_the_tails_change_as_the_gcms(job, realization):
    january = np.arange(3600) % 360 < 30
    changes = []
    for level, tolerance in (("mean", 0.25), (0.05, 0.6), (0.95, 0.6)):
        ours, gcm = (np.subtract(*change(each, level, january)) for each in both_periods(job, "tas", realization))
        assert ours == pytest.approx(gcm, abs=tolerance)
        changes.append(ours)
    assert changes[2] - changes[1] > 2  # the warm days warm more than the cold ones
    for level in ("mean", 0.98):
        ours, gcm = (np.divide(*change(each, level)) for each in both_periods(job, "pr", realization))
        assert ours == pytest.approx(gcm, abs=0.08)  # the mean falls while the wettest days gain


def test_the_change_has_no_edges_of_gcm_cells(job):
    (past, future), _ = both_periods(job, "tas", 1)
    steps = (future.mean("time") - past.mean("time")).diff("lon")
    assert 0.1 < float(steps.mean()) < float(steps.max()) < 0.7  # a GCM cell warms by 1 K more than the next


def test_shards_and_fewer_realizations_give_the_same_bits(job):
    settings = ["models.tas.realizations=1", "models.pr.realizations=1"]
    for shard in (3, 1, 2):
        root = produce(job.recipe(f"publish.root={job.folder}/again", *settings), shard=(shard, 3)).root
    assert_same_files(root, {name: values for name, values in published(job.output).items() if "-r2" not in name})


def test_a_gcm_that_lacks_the_variable_is_named(project):
    project.gcm()
    (member,) = plan(project.recipe("models.tas.signal=quantile-delta")).unusable
    assert "need its own tas" in member["reason"]


def test_perfect_model_says_what_is_true_by_construction(job):
    recipe = job.recipe(f"models={{tas: {{path: {job.content['models']['tas']['path']}, signal: quantile-delta}}}}")
    (verdict,) = perfect_model(recipe).verdict
    assert "by construction. Keep signal: quantile-delta." in verdict


def test_the_report_scores_the_years_that_nothing_saw_beside_qdm(tmp_path):
    project = Project(tmp_path, tmp_path)
    project.content |= training_data(tmp_path) | {"periods": {"train": "2001/2002"}}
    project.content["ensemble"]["experiments"] = {"historical": "2001/2005"}
    for name in ("ta", "psl", "tas", "pr"):
        project.file(name, "historical", "2001/2005", bias=3)
    train(project.recipe())
    produce(project.recipe())
    (file,) = [file for file in report(project.recipe()).files if file.name.endswith("-qdm.csv")]
    table = pd.read_csv(file).set_index(["variable", "index"])
    assert set(table.period) == {"2003/2005"}
    ours = open_ensemble(project.output)["A_r1i1p1/historical/DeepESD-r1"].tas.sel(time=slice("2003", None))
    observed = xr.load_dataset(tmp_path / "observations/tas.nc").tas.sel(time=slice("2003", None)) + 273.15
    mean = table.loc["tas", "mean"]
    assert mean.downscaled == pytest.approx(float(abs(ours.mean("time") - observed.mean("time")).mean()), abs=1e-3)
    assert mean.raw > 2 > 1 > mean.qdm


@given(st.lists(st.floats(0, 50), min_size=6, max_size=6), st.booleans())
def test_a_map_keeps_the_order_and_meets_its_knots(numbers, is_ratio):
    old, new = (np.cumsum(np.array(numbers[part : part + 3]) + 0.1)[:, None] for part in (0, 3))
    mapped = QuantileMap(old, new, is_ratio)
    np.testing.assert_allclose(mapped(old.astype("f4")), new, rtol=1e-3, atol=0.02)
    assert (np.diff(mapped(np.linspace(0, 200, 99, dtype="f4")[:, None]), axis=0) >= -1e-3).all()
