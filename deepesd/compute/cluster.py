"""Hand tasks to dask workers: to the CPU workers, unless a task needs a GPU all to itself."""

import logging
import os
import sys
import types
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import dask
from dask.utils import funcname
from distributed import Client, Future, KilledWorker, as_completed
from distributed.scheduler import NoValidWorkerError, NoWorkerError

from deepesd.compute import backends
from deepesd.compute.batch import BatchScheduler
from deepesd.compute.executor import Task
from deepesd.compute.processes import WORKER_ENVIRONMENT, kept_environment
from deepesd.compute.worker import run_task
from deepesd.errors import WorkError
from deepesd.progress import Report, display
from deepesd.recipe.sections import Cluster

log = logging.getLogger(__name__)

_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.nanny.pre-spawn-environ": WORKER_ENVIRONMENT,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.admin.tick.interval": "500ms",  # every process would otherwise wake fifty times a second
    "distributed.admin.large-graph-warning-threshold": "1GB",
}


class Workers:
    """A running dask cluster, for the `Executor`."""

    def __init__(self, section: Cluster) -> None:
        self.section = section
        self._topic = f"deepesd-progress-{os.urandom(8).hex()}"  # others may use the same scheduler
        self._report: Report | None = None
        with ExitStack() as stack:
            stack.enter_context(_isolated())
            self.client = backends.connect(section, stack)
            self._routes = routes(self.client, section)
            self.client.subscribe_topic(self._topic, self._show_progress)
            self.close = stack.pop_all().close

    def run(self, title: str, ordered: Sequence[Task], listed: set[str]) -> Iterator[tuple[Task, Any]]:
        """Submit the tasks, and yield each listed one as it ends, with its value or its exception."""
        submitted = {future: task for future, task in self._submit(ordered).items() if task.key in listed}
        total = len(submitted)
        with display(title) as report:
            self._report = report
            try:
                for done, future in enumerate(as_completed(list(submitted), loop=self.client.loop), 1):
                    report(title, done, total, "")
                    yield submitted.pop(future), self._collect(future)
            finally:
                self._report = None
                for future in submitted:
                    future.release()

    def _submit(self, ordered: Sequence[Task]) -> dict[Future, Task]:
        futures: dict[str, Future] = {}
        for rank, task in enumerate(ordered):
            input_keys = [need.key for need in task.inputs or ()]
            futures[task.key] = self.client.submit(
                # As a partial, the task is opaque to dask, which would otherwise search all of it for futures.
                partial(run_task, task.alone(), input_keys, self._topic, bool(self._routes[True])),
                [futures[key] for key in input_keys],
                *(futures[need.key] for need in task.after),
                key=f"{funcname(task.function)}-{os.urandom(8).hex()}",
                priority=-rank,
                **self._routes[task.gpu],
            )
        return {futures[task.key]: task for task in ordered}

    def _collect(self, future: Future) -> Any:
        """Fetch a task's value or exception, and log what it logged."""
        try:
            returned = future.result()
        except (NoWorkerError, NoValidWorkerError) as error:
            scheduler = getattr(self.client.cluster, "scheduler", None)
            failure = scheduler.failure if isinstance(scheduler, BatchScheduler) else ""
            raise WorkError(failure or str(error)) from error
        except KilledWorker:
            if self.section.kind not in ("slurm", "pbs"):
                return WorkError("its workers died again and again; the usual cause is too little memory")
            return WorkError(
                "its task was cut off again and again, by its job's wall time or for want of memory, as the jobs' "
                "logs say. Raise cluster.walltime or cluster.memory, or those in cluster.gpu_options for GPU jobs"
            )
        except Exception as error:  # one task's failure, of whatever kind, must not stop the rest
            log.debug("a task failed", exc_info=True)
            return error
        future.release()  # or dask would run the task again when the worker that holds its value goes
        for level, line in returned.log_lines:
            log.log(level, "%s", line)
        return returned.value

    def _show_progress(self, event: tuple[float, tuple[str, int, int, str]]) -> None:
        if report := self._report:
            report(*event[1])


def without_gpus(section: Cluster) -> Cluster:
    """Give the recipe's cluster as it is needed for work on the CPU."""
    if section.kind == "cuda":
        return Cluster(workers=section.workers)
    return section.model_copy(update={"device": "cpu"}) if backends.has_gpu_workers(section) else section


def routes(client: Client, section: Cluster) -> dict[bool, dict[str, Any]]:
    """Where inference (True) and other tasks (False) may run, by the dask resources `GPU` and `CPU`."""
    both = {True: {"resources": {"GPU": 1}}, False: {"resources": {"CPU": 1}}}
    if section.kind != "address":
        return both if backends.has_gpu_workers(section) else {True: {}, False: {}}
    workers = {address: info["resources"] for address, info in client.scheduler_info(n_workers=-1)["workers"].items()}
    plain = [address for address, resources in workers.items() if not resources.get("GPU")]
    if len(plain) == len(workers):
        return {True: {}, False: {}}
    if any(resources.get("CPU") for resources in workers.values()):
        return both
    return {True: both[True], False: {"workers": plain} if plain else {}}


@contextmanager
def _isolated() -> Iterator[None]:
    """Our dask settings, and the caller's environment and logging as they were afterwards."""
    main = sys.modules["__main__"]
    dask_log = logging.getLogger("distributed")
    level = dask_log.level
    # A spawned worker imports the main script again, which would rerun one that has no `__main__` guard.
    sys.modules["__main__"] = types.ModuleType("__main__")
    dask_log.setLevel(logging.INFO if log.isEnabledFor(logging.DEBUG) else logging.CRITICAL)
    try:
        with dask.config.set(_SETTINGS), kept_environment():
            yield
    finally:
        sys.modules["__main__"] = main
        dask_log.setLevel(level)
