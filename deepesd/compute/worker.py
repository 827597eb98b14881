"""What runs around every task on a worker: its log, its progress, and its share of the node's memory."""

import fcntl
import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
from dask.utils import parse_bytes
from distributed import get_worker
from distributed.system import memory_limit

from deepesd.compute.executor import Task
from deepesd.compute.processes import beside_gpu_workers
from deepesd.errors import InputError
from deepesd.progress import reporting_to

_one_at_a_time = threading.Lock()  # HDF5 is not thread-safe, and a user's own workers may have threads

log = logging.getLogger(__name__)
MEMORY_VARIABLE = "DEEPESD_MEMORY"
_SHARE = 0.8  # the rest is for the workers themselves, and the tasks that state no need
_RETRY = 0.2  # seconds


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.lines: list[tuple[int, str]] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append((record.levelno, record.getMessage()))


@dataclass(frozen=True)
class Returned:
    """A task's value, and what it logged, with the levels."""

    value: Any
    log_lines: list[tuple[int, str]]


def run_task(
    task: Task, input_keys: list[str], topic: str, has_gpu_workers: bool, inputs: list[Returned], *_after: Returned
) -> Returned:
    """Run a task on this worker. Log lines travel back with the value, and progress as events of `topic`."""
    collector = _Collector()
    logger = logging.getLogger("deepesd")
    worker = get_worker()

    def report(title: str, done: int, total: int, remark: str) -> None:
        worker.log_event(topic, (title, int(done), int(total), remark))

    with _one_at_a_time, reporting_to(report), ExitStack() as stack:
        # A thread-safe HDF5, such as conda-forge's, prints errors that netCDF expects unless each thread says not to.
        with suppress(AttributeError):  # it is private, and only saves noise
            h5py._errors.silence_errors()
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
        stack.callback(logger.removeHandler, collector)
        logger.addHandler(collector)
        is_beside = has_gpu_workers and not worker.state.total_resources.get("GPU")
        stack.callback(beside_gpu_workers.reset, beside_gpu_workers.set(is_beside))
        if task.memory:
            stack.enter_context(reserved(int(task.memory), folder=Path(worker.local_directory).parent))
        values = {key: returned.value for key, returned in zip(input_keys, inputs, strict=True)}
        return Returned(task.call(values), collector.lines)


def allowed_memory() -> int:
    """In bytes, the least of the node's memory, the cgroups' limits, the batch job's, and DEEPESD_MEMORY."""
    limits = [memory_limit(), *cgroup_limits(), *_slurm_limits()]
    if stated := os.environ.get(MEMORY_VARIABLE):
        try:
            limits.append(parse_bytes(stated))
        except ValueError as error:
            raise InputError(f"{MEMORY_VARIABLE} is {stated!r}; give a size, such as 16GB") from error
    return min(limit for limit in limits if limit > 0)  # to SLURM, 0 means all of the node's


def cgroup_limits(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> list[int]:
    """The limits of our cgroup and those above it. dask reads only the topmost, which is a container's."""
    files = []
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, name = line.split(":", 2)
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            if not controllers:  # version 2
                files.append(root / group / "memory.max")
            elif "memory" in controllers.split(","):
                files.append(root / "memory" / group / "memory.limit_in_bytes")
    limits = []
    for file in files:
        with suppress(OSError, ValueError):  # no file, or "max"
            limits.append(int(file.read_text()))
    return limits


def _slurm_limits() -> list[int]:
    def number(name: str) -> int:
        return int(text) if (text := os.environ.get(name, "")).isdigit() else 0

    megabytes = (number("SLURM_MEM_PER_NODE"), number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE"))
    return [each * 2**20 for each in megabytes]


@contextmanager
def reserved(need: int, folder: Path) -> Iterator[None]:
    """Wait until `need` bytes are free in this node or batch job. A need beyond all there is gets all of it.

    A range of bytes in one empty file under `folder` stands for as much memory. Its lock ends with its process.
    """
    total = int(_SHARE * allowed_memory())
    job = os.environ.get("SLURM_JOB_ID") or os.environ.get("PBS_JOBID", "")
    path = folder / f"deepesd-memory-{os.getuid()}-{socket.gethostname()}-{job}"
    with path.open("ab") as file:
        try:
            while not _lock_a_range(file.fileno(), size=min(need, total), total=total):
                time.sleep(_RETRY)
        except OSError as error:
            log.warning("%s has no locks (%s), so tasks may together take too much memory", folder, error)
        yield


def _lock_a_range(descriptor: int, size: int, total: int) -> bool:
    for start in range(0, total - size + 1, max(size, total // 1000)):
        with suppress(BlockingIOError, PermissionError):
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, size, start)
            return True
    return False
