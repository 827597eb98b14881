"""Start the dask cluster that a recipe names. The CUDA paths have never run on a GPU."""

import difflib
import importlib
import inspect
import logging
import math
import shutil
from contextlib import ExitStack
from types import ModuleType
from typing import Any

import dask
from distributed import Client, LocalCluster, Nanny, SpecCluster, Worker

from deepesd.compute.batch import BatchScheduler, JobGroup, JobKeeper, last_line
from deepesd.compute.job_options import batch_options, check_worker_command
from deepesd.compute.processes import allowed_cpus, deaf_to_ctrl_c, start_fork_server
from deepesd.errors import InputError, RecipeError, WorkError
from deepesd.recipe.sections import Cluster

log = logging.getLogger(__name__)
_CONNECT_TIMEOUT, _WORKER_TIMEOUT = 10, 600  # seconds


def has_gpu_workers(section: Cluster) -> bool:
    return section.kind == "cuda" or (section.kind in ("slurm", "pbs") and section.device == "cuda")


def connect(section: Cluster, stack: ExitStack) -> Client:
    if section.kind == "address":
        return _running_scheduler(section, stack)
    try:
        with deaf_to_ctrl_c():
            cluster = {"local": _local, "cuda": _cuda, "slurm": _batch, "pbs": _batch}[section.kind](section, stack)
    except (TypeError, ValueError) as error:
        raise RecipeError(f"cluster: dask refuses these settings: {str(error).splitlines()[0]}") from error
    client = stack.enter_context(Client(cluster, set_as_default=False))
    if section.kind == "local":  # only now, since a client waits for the workers that its cluster has
        cluster.scale(section.workers or (section.model_extra or {}).get("n_workers") or allowed_cpus())
    return client


def _running_scheduler(section: Cluster, stack: ExitStack) -> Client:
    options = {"timeout": _CONNECT_TIMEOUT} | _passed_on(section, Client)
    try:
        client = stack.enter_context(Client(section.address, set_as_default=False, **options))
    except (OSError, ValueError) as error:
        raise InputError(f"cluster.address: no dask scheduler answers at {section.address}") from error
    try:
        if not client.nthreads():
            log.info("waiting for a worker to join %s", section.address)
        client.wait_for_workers(section.workers or 1, _WORKER_TIMEOUT)
    except TimeoutError as error:
        raise WorkError(f"too few workers joined {section.address} in {_WORKER_TIMEOUT} s") from error
    return client


def _passed_on(section: Cluster, *takers: type) -> dict[str, Any]:
    """The keys for dask. A wrong one would otherwise surface only inside a worker."""
    options = dict(section.model_extra or {})
    valid = {name for taker in takers for name in inspect.signature(taker).parameters}
    for key in set(options) - valid:
        close = difflib.get_close_matches(key, [*Cluster.model_fields, *valid], 1)
        raise RecipeError(
            f"cluster.{key}: neither deepesd nor dask knows this key" + "".join(f"; did you mean {c}?" for c in close)
        )
    return options


def node_options() -> dict[str, Any]:
    return {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "memory_limit": 0,  # dask would count memory-mapped weights, and pause the worker for good
        "silence_logs": logging.INFO if log.isEnabledFor(logging.DEBUG) else logging.CRITICAL,
    }


def _local(section: Cluster, stack: ExitStack) -> SpecCluster:
    options = _passed_on(section, LocalCluster, Nanny, Worker)
    quiet = {} if "dashboard_address" in options else {"scheduler_kwargs": {"dashboard": False}}
    start_fork_server()
    stack.enter_context(dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}))
    return stack.enter_context(LocalCluster(**node_options() | quiet | options | {"n_workers": 0}))


def _extra(name: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"this cluster needs {name}, which cannot be imported ({error}): install the `{extra}` extra"
        ) from error


def cuda_options(section: Cluster) -> dict[str, Any]:
    """For LocalCUDACluster. No RMM pool: ONNX Runtime manages the GPU's memory."""
    options = _passed_on(section, _extra("dask_cuda", "gpu").LocalCUDACluster, LocalCluster, Nanny, Worker)
    count = {"n_workers": section.gpus} if "gpus" in section.model_fields_set else {}
    return node_options() | {"resources": {"GPU": 1}} | count | options


def _cuda(section: Cluster, stack: ExitStack) -> SpecCluster:
    options, dask_cuda = cuda_options(section), _extra("dask_cuda", "gpu")
    try:
        cluster = stack.enter_context(dask_cuda.LocalCUDACluster(**options))
    except Exception as error:  # NVML, the driver and dask-cuda each have errors of their own
        raise WorkError(
            f"cluster.kind cuda: dask-cuda finds no GPU that works ({error}). `deepesd doctor` says what to fix"
        ) from error
    add_cpu_workers(cluster, section.workers or max(allowed_cpus() - len(cluster.worker_spec), 1))
    return cluster


def add_cpu_workers(cluster: SpecCluster, count: int) -> None:
    """They read, sample and write. The GPU workers only run the networks."""
    options = {
        key: value for key, value in node_options().items() if key not in ("threads_per_worker", "dashboard_address")
    }
    spec = {
        "cls": Nanny,
        "options": options | {"nthreads": 1, "resources": {"CPU": 1}, "env": {"CUDA_VISIBLE_DEVICES": ""}},
    }

    async def start() -> None:
        await cluster

    cluster.worker_spec.update({f"cpu-{number}": spec for number in range(count)})
    cluster.sync(start)


def _batch(section: Cluster, stack: ExitStack) -> SpecCluster:
    jobqueue = _extra("dask_jobqueue", "hpc")
    kind = jobqueue.SLURMCluster if section.kind == "slurm" else jobqueue.PBSCluster
    if not shutil.which(command := kind.job_cls.submit_command):
        raise InputError(f"cluster.kind {section.kind} needs the command {command}, which is not on the PATH")
    cpu, gpu = batch_options(section)
    jobs = math.ceil((section.workers or cpu.pop("n_workers", 1)) / cpu["processes"])
    cluster = stack.enter_context(kind(**cpu | {"n_workers": 0, "scheduler_cls": BatchScheduler}))
    options = cluster.new_spec["options"]
    groups = [JobGroup("CPU", options, size=jobs)]
    if has_gpu_workers(section):
        groups.append(JobGroup("GPU", options | gpu, size=section.gpu_jobs))
    for group in groups:
        check_worker_command(kind.job_cls("tcp://scheduler:1", name="w", **group.options).job_script(), group.resource)
    keeper = JobKeeper(cluster, section.kind, groups)
    stack.callback(cluster.sync, keeper.close)
    try:
        cluster.sync(keeper.start)
    except RuntimeError as error:
        raise InputError(f"{command} refused the workers' job: {last_line(error)}") from error
    log.info("submitted %d jobs with %s; the work starts as they do", sum(group.size for group in groups), command)
    return cluster
