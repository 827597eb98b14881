"""Networks on a worker of their own. It carries the resource `GPU`, and computes on the CPU."""

import os
import shutil
import signal

import netCDF4
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream

from deepesd import produce, verify
from deepesd.compute import backends
from deepesd.compute.executor import Executor
from deepesd.days import Period, year_of
from deepesd.downscaling import predict
from deepesd.model.runner import Runner
from deepesd.recipe.sections import Cluster
from tests.helpers import assert_same_files, published

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    options = backends.node_options() | {"n_workers": 1, "resources": {"GPU": 1}}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        backends.add_cpu_workers(cluster, 1)
        client.wait_for_workers(2)
        yield client


def kinds(client):
    return {address: next(iter(info["resources"])) for address, info in client.scheduler_info()["workers"].items()}


def test_gpu_workers_run_the_networks_and_nothing_else(project, client):
    project.gcm()
    for run in ("historical", "2003/2005"), ("rcp85", "2006/2007"):
        project.file("tas", *run)
    project.content["models"]["tas"]["signal"] = "driver"
    expected = published(produce(project.recipe()).root)
    shutil.rmtree(project.folder / "work")
    with get_task_stream(client) as stream:
        assert produce(project.recipe(f"cluster={{address: '{client.scheduler.address}'}}")).ok
    ran = [(task["key"].split("-")[0], kinds(client)[task["worker"]]) for task in stream.data]
    assert {name for name, kind in ran if kind == "GPU"} == {"infer"}
    # Five years of two models, and those of tas once more for its own change.
    assert ran.count(("infer", "GPU")) == 15
    assert ("infer", "CPU") not in ran
    assert_same_files(project.output, expected)
    assert verify(project.output).ok
    with netCDF4.Dataset(next(project.output.rglob("*.nc"))) as file:
        assert file.deepesd_device == "cpu"


class RandomInputs:
    """Notes the last year that it was asked for."""

    latest = None

    def network_inputs(self, metadata, days):
        self.latest = year_of(days[0])
        return np.random.default_rng(self.latest).standard_normal((len(days), *metadata.predictors.input_shape), "f4")


def batches_of(folder, inputs):
    return predict.predict(predict.Networks(Runner.load(folder)), inputs, Period.of_years(2001, 2006).days("standard"))


def infer_and_kill(task):
    """Each batch's days and parameters, and how many years had been taken beyond its own."""
    folder, gpu_process = task
    predict._PARCEL_BYTES, usual = 200_000, predict._PARCEL_BYTES
    inputs, found = RandomInputs(), []
    try:
        for batch in batches_of(folder, inputs):
            found.append((batch.days, batch.parameters, inputs.latest - year_of(batch.days[0])))
            if len(found) == 5:
                os.kill(gpu_process, signal.SIGKILL)
    finally:
        predict._PARCEL_BYTES = usual
    return found


def test_little_is_sent_ahead_and_a_killed_gpu_worker_changes_no_value(models, client):
    gpu_process = next(pid for address, pid in client.run(os.getpid).items() if kinds(client)[address] == "GPU")
    with Executor(Cluster(address=client.scheduler.address)) as executor:
        [found] = executor.map("test", infer_and_kill, [(models / "pr", gpu_process)])
    expected = list(batches_of(models / "pr", RandomInputs()))
    assert len(expected) == 24
    for (days, parameters, ahead), batch in zip(found, expected, strict=True):
        assert (days.tolist(), parameters.tobytes()) == (batch.days.tolist(), batch.parameters.tobytes())
        assert ahead <= 1
