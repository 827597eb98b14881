"""What runs around every task on a worker."""

import logging
import threading
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
from distributed import get_worker

from deepesd.compute.executor import Task
from deepesd.compute.memory import reserved
from deepesd.compute.processes import beside_gpu_workers
from deepesd.compute.progress import reporting_to

_one_at_a_time = threading.Lock()  # HDF5 is not thread-safe, and a user's own workers may have threads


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
