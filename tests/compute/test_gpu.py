"""`make test-gpu`: the first thing to run on a GPU node.

Each test also runs on a stand-in, which is a worker that carries the resource `GPU` and computes on the CPU.
"""

import os
import re
import shutil
import signal
import threading
import time
from contextlib import ExitStack

import numpy as np
import pytest
from distributed import Client, LocalCluster

from deepesd import produce, train
from deepesd.compute import backends
from deepesd.recipe.sections import Cluster
from tests.helpers import deepesd, published
from tests.project import Project, training_data

pytestmark = pytest.mark.slow
needs_gpu = pytest.mark.skipif(not shutil.which("nvidia-smi"), reason="there is no GPU here: nvidia-smi is not found")
DEVICES = [pytest.param("cuda", marks=needs_gpu, id="real-gpu"), pytest.param("cpu", id="stand-in")]
TOLERANCES = {"tas": 0.001, "pr": 0.01 / 86400}  # a thousandth of a kelvin, and a hundredth of a millimetre a day


@pytest.mark.parametrize("device", DEVICES)
def test_doctor_finds_that_the_device_works(device):
    assert re.search(rf"inference on {device} +works", deepesd("doctor").stdout)


@pytest.mark.parametrize("device", DEVICES)
def test_training_twice_gives_the_same_networks(tmp_path, device):
    project = Project(tmp_path, tmp_path)
    project.content |= training_data(tmp_path)
    training = {"max_epochs": 1, "device": device}
    project.content["periods"]["train"] = "2003"
    project.content["models"] = {
        "tas": {"architecture": "cnn10", "training": training},
        "pr": {"architecture": "unet-full", "training": training},
    }
    first, second = (
        [
            (folder / "model.onnx").read_bytes()
            for folder in train(project.recipe(f"workdir={tmp_path / name}")).values()
        ]
        for name in ("first", "second")
    )
    assert first == second


def connect(device, stack):
    if device == "cuda":
        return backends.connect(Cluster(kind="cuda", gpus=1, workers=1), stack)
    cluster = stack.enter_context(LocalCluster(**backends.node_options(), n_workers=1, resources={"GPU": 1}))
    backends.add_cpu_workers(cluster, 1)
    return stack.enter_context(Client(cluster, set_as_default=False))


def kill_when_it_has_worked(client, killed):
    workers = client.scheduler_info(n_workers=-1)["workers"]
    address = next(address for address, worker in workers.items() if "GPU" in worker["resources"])
    process = client.run(os.getpid, workers=[address])[address]
    while not client.run(lambda dask_worker: dask_worker.state.executed_count, workers=[address])[address]:
        time.sleep(0.05)
    os.kill(process, signal.SIGKILL)
    killed.set()


@pytest.mark.parametrize("device", DEVICES)
def test_produce_gives_the_values_of_the_cpu_though_a_gpu_worker_is_killed(project, device):
    project.gcm()
    project.content["models"]["pr"]["sampling"] = "deterministic"
    start = time.perf_counter()
    expected = published(produce(project.recipe()).root)
    print(f"on the CPU: {time.perf_counter() - start:.1f} s")
    shutil.rmtree(project.folder / "work")
    with ExitStack() as stack:
        client = connect(device, stack)
        client.wait_for_workers(2)
        killed = threading.Event()
        threading.Thread(target=kill_when_it_has_worked, args=(client, killed), daemon=True).start()
        start = time.perf_counter()
        assert produce(project.recipe(f"cluster={{address: '{client.scheduler.address}', device: {device}}}")).ok
        print(f"with {device} on the GPU worker, and one kill: {time.perf_counter() - start:.1f} s")
    assert killed.is_set()
    for name, values in published(project.output).items():
        is_close = np.abs(values - expected[name]) <= TOLERANCES[name.partition("_")[0]]
        assert is_close.mean() > 0.9999  # a day that is just wet on one device may be dry on the other
