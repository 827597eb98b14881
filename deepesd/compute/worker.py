"""What runs around every task on a worker."""

import logging
import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
from distributed import get_worker

from deepesd.compute.memory import reserved
from deepesd.compute.networks import beside_gpu_workers
from deepesd.compute.progress import report_to_client

_one_at_a_time = threading.Lock()  # HDF5 is not thread-safe, and a user's own workers may have threads


@dataclass(frozen=True)
class Outcome:
    value: Any
    log_lines: list[tuple[int, str]]  # with their levels


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.lines: list[tuple[int, str]] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append((record.levelno, record.getMessage()))


def run_task(call: Callable[..., Any], topic: str, memory: int, has_gpu_workers: bool, *earlier: Any) -> Outcome:
    """Log lines travel back with the value, and progress as events of `topic`: nobody reads a worker's own log."""
    collector, logger, worker = _Collector(), logging.getLogger("deepesd"), get_worker()

    def report(title: str, done: int, total: int, remark: str) -> None:
        worker.log_event(topic, (title, int(done), int(total), remark))

    with _one_at_a_time, ExitStack() as stack:
        # A thread-safe HDF5, such as conda-forge's, prints errors that netCDF expects unless each thread says not to.
        h5py._errors.silence_errors()
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
        stack.callback(logger.removeHandler, collector)
        logger.addHandler(collector)
        stack.callback(report_to_client.reset, report_to_client.set(report))
        is_beside = has_gpu_workers and not worker.state.total_resources.get("GPU")
        stack.callback(beside_gpu_workers.reset, beside_gpu_workers.set(is_beside))
        if memory:
            stack.enter_context(reserved(memory, folder=Path(worker.local_directory).parent))
        return Outcome(call(*map(_value, earlier)), collector.lines)


def _value(result: Any) -> Any:
    if isinstance(result, list):
        return [_value(item) for item in result]
    return result.value if isinstance(result, Outcome) else result
