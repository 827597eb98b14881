"""How worker processes start on this node: forked from one server that has imported what they need."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from multiprocessing import forkserver, resource_tracker

# What libraries read as they load. The command sets it too, unless the user has.
LIBRARY_ENVIRONMENT = {
    "HDF5_USE_FILE_LOCKING": "FALSE",  # many cluster file systems refuse locks, and each file has one writer
    "ORT_DISABLE_TELEMETRY": "1",  # or every process opens one database in the home folder
    "THP_MEM_ALLOC_ENABLE": "1",  # torch asks for huge pages: each step of training maps a large gradient anew
}
WORKER_ENVIRONMENT = LIBRARY_ENVIRONMENT | {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # dask's own setting hands every freed chunk buffer back to the kernel, which doubles the time of reading.
    "MALLOC_TRIM_THRESHOLD_": str(128 * 2**20),
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
}


# True while a task runs on a CPU worker of a cluster that also has GPU workers.
beside_gpu_workers: ContextVar[bool] = ContextVar("beside_gpu_workers", default=False)


def allowed_cpus() -> int:
    """Count the CPUs: the least of the CPU affinity, the cgroup's quota and the batch allocation."""
    from dask.system import cpu_count

    stated = next(filter(None, map(os.environ.get, ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS"))), "")
    return max(min([cpu_count(), *([int(stated)] if stated.isdigit() else [])]), 1)


def start_fork_server(*modules: str) -> None:
    """Returns at once. The sooner it is called, the more of the server's imports overlap with ours.

    Workers start with what `produce` needs, and with the `modules` of the first call.
    """
    forkserver.set_forkserver_preload([*modules, "deepesd.downscaling.preload"])
    with kept_environment(), deaf_to_ctrl_c():
        # The server must import the same packages as we do, whatever lies in the current folder.
        os.environ.update(WORKER_ENVIRONMENT, PYTHONSAFEPATH="1", PYTHONPATH=os.pathsep.join(sys.path))
        forkserver.ensure_running()


@contextmanager
def kept_environment() -> Iterator[None]:
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def deaf_to_ctrl_c() -> Iterator[None]:
    """Threads and workers started here inherit the mask, so only we hear Ctrl-C, and stop them in order."""
    resource_tracker.ensure_running()  # starting it later would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
