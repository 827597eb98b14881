import inspect
import os
import shutil
import subprocess
import sys

import psutil
import pytest
from distributed import LocalCluster, Nanny, Worker

from deepesd import InputError, RecipeError, produce
from deepesd.compute import backends
from deepesd.compute.executor import Executor
from deepesd.recipe.sections import Cluster
from tests.helpers import deepesd

pytestmark = pytest.mark.slow

without_gpu = pytest.mark.skipif(bool(shutil.which("nvidia-smi")), reason="this machine may have a GPU")


def test_a_local_cluster_listens_on_loopback_only():
    with Executor(Cluster(workers=2)) as executor:
        assert executor.map("test", abs, [-1, -2]) == [1, 2]
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        hosts = {c.laddr.ip for process in processes for c in process.net_connections() if c.status == "LISTEN"}
    assert hosts == {"127.0.0.1"}


def test_the_allocation_and_the_affinity_limit_the_workers(monkeypatch):
    allowed = os.sched_getaffinity(0)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert backends.allowed_cpus() == 1
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "64")
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert backends.allowed_cpus() == 1
    finally:
        os.sched_setaffinity(0, allowed)


@without_gpu
@pytest.mark.parametrize("setting", ["cluster.device=cuda", "cluster.kind=cuda"])
def test_cuda_never_falls_back_to_the_cpu(project, setting):
    project.gcm()
    if setting == "cluster.kind=cuda":
        pytest.importorskip("dask_cuda")
    assert "deepesd doctor" in deepesd("produce", project.path, "--set", setting, expect=1).stderr
    assert not list(project.output.rglob("*.nc"))


@without_gpu
def test_doctor_tries_the_devices():
    lines = [" ".join(line.split()) for line in deepesd("doctor").stdout.splitlines()]
    assert "inference on cpu works" in lines
    assert any(line.startswith("inference on cuda does not work") for line in lines)


def test_a_wrong_key_or_address_is_named(project):
    project.gcm()
    with pytest.raises(RecipeError, match="did you mean memory_limit"):
        produce(project.recipe("cluster.memory_limt=1GB"))
    with LocalCluster(**backends.node_options() | {"n_workers": 0}) as cluster:
        closed = cluster.scheduler_address
    with pytest.raises(InputError, match="no dask scheduler answers"):
        produce(project.recipe(f"cluster={{address: '{closed}', timeout: 1}}"))


def test_our_options_suit_the_installed_dask_cuda():
    dask_cuda = pytest.importorskip("dask_cuda")
    takers = (dask_cuda.LocalCUDACluster, LocalCluster, Nanny, Worker)
    options = backends.cuda_options(Cluster(kind="cuda", gpus=2))
    assert set(options) <= {name for taker in takers for name in inspect.signature(taker).parameters}
    assert (options["n_workers"], options["resources"]) == (2, {"GPU": 1})


def test_workers_start_with_the_tasks_imported_and_no_slow_library():
    code = "import sys, deepesd.downscaling.preload; print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout.split()
    )
    assert {"deepesd.downscaling.job", "deepesd.compute.worker"} <= loaded
    assert not loaded & {"xarray", "pandas", "pydantic", "torch"}
