"""Hand tasks to dask workers: to the CPU workers, unless a task needs a GPU all to itself."""

import logging
import os
import sys
import types
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

import dask
from dask.utils import funcname
from distributed import Client, Future, KilledWorker, as_completed
from distributed.scheduler import NoValidWorkerError, NoWorkerError

from deepesd.compute import backends
from deepesd.compute.batch import BatchScheduler
from deepesd.compute.processes import WORKER_ENVIRONMENT, kept_environment
from deepesd.compute.progress import Report, display
from deepesd.compute.worker import run_task
from deepesd.errors import DeepESDError, WorkError
from deepesd.recipe.sections import Cluster

log = logging.getLogger(__name__)
Task = TypeVar("Task")
Result = TypeVar("Result")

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
    """A cluster. A local one starts at once; any other, which may cost an allocation, when first needed."""

    def __init__(self, section: Cluster) -> None:
        self._section, self._stack = section, ExitStack()
        self._client: Client | None = None
        self._routes: dict[bool, dict[str, Any]] = {}
        self._topic = f"deepesd-progress-{os.urandom(8).hex()}"  # others may use the same scheduler
        self._report: Report | None = None

    def start(self) -> Client:
        if self._client is None:
            self._stack.enter_context(_isolated())
            self._client = backends.connect(self._section, self._stack)
            self._routes = routes(self._client, self._section)
            self._client.subscribe_topic(self._topic, self._show_progress)
        return self._client

    def close(self) -> None:
        self._client = None
        self._stack.close()

    def submit(
        self,
        function: Callable[..., Any],
        task: object,
        *earlier: Future | list[Future],
        priority: int = 0,
        inference: bool = False,
        memory: int = 0,
    ) -> Future:
        """Run `function(task, *values of the earlier futures)`.

        A task that states its `memory`, in bytes, waits on its worker until the node has that much to spare.
        """
        client = self.start()
        # As a partial, the task is opaque to dask, which would otherwise search all of it for futures.
        call, key = partial(function, task), f"{funcname(function)}-{os.urandom(8).hex()}"
        wrapped = partial(run_task, call, self._topic, int(memory), bool(self._routes[True]))
        return client.submit(wrapped, *earlier, key=key, priority=priority, **self._routes[inference])

    def completed(self, title: str, futures: Sequence[Future]) -> Iterator[tuple[Future, Any, DeepESDError | None]]:
        """Each future as it finishes, with its value or its error. It can then be given to no further task."""
        with display(title) as report:
            self._report = report
            try:
                for done, future in enumerate(as_completed(futures, loop=self.start().loop), 1):
                    report(title, done, len(futures), "")
                    yield future, *self._collect(future)
            finally:
                self._report = None

    def _collect(self, future: Future) -> tuple[Any, DeepESDError | None]:
        try:
            outcome = future.result()
        except (NoWorkerError, NoValidWorkerError) as error:
            scheduler = getattr(self.start().cluster, "scheduler", None)
            failure = scheduler.failure if isinstance(scheduler, BatchScheduler) else ""
            raise WorkError(failure or str(error)) from error
        except Exception as error:  # one task's failure, of whatever kind, must not stop the rest
            log.debug("a task failed", exc_info=True)
            return None, _explained(error, self._section)
        future.release()  # or dask would run the task again when the worker that holds its value goes
        for level, line in outcome.log_lines:
            log.log(level, "%s", line)
        return outcome.value, None

    def _show_progress(self, event: tuple[float, tuple[str, int, int, str]]) -> None:
        if report := self._report:
            report(*event[1])

    def map(
        self,
        title: str,
        function: Callable[[Task], Result],
        tasks: Sequence[Task],
        inference: bool = False,
        memory: int = 0,
    ) -> list[Result]:
        """`function` of each task, in order. The first failure is raised."""
        futures = [self.submit(function, task, inference=inference, memory=memory) for task in tasks]
        values = {}
        for future, value, error in self.completed(title, futures):
            if error:
                raise error
            values[future] = value
        return [values[future] for future in futures]


def _explained(error: Exception, section: Cluster) -> DeepESDError:
    if isinstance(error, KilledWorker) and section.kind in ("slurm", "pbs"):
        return WorkError(
            "its task was cut off again and again, by its job's wall time or for want of memory, as the jobs' logs "
            "say. Raise cluster.walltime or cluster.memory, or those in cluster.gpu_options for GPU jobs"
        )
    if isinstance(error, KilledWorker):
        return WorkError("its workers died again and again; the usual cause is too little memory")
    return error if isinstance(error, DeepESDError) else WorkError(f"{type(error).__name__}: {error}")


@contextmanager
def open_workers(section: Cluster) -> Iterator[Workers]:
    workers = Workers(section)
    try:
        if section.kind == "local":
            workers.start()
        yield workers
    finally:
        workers.close()


def cpu_workers(section: Cluster) -> AbstractContextManager[Workers]:
    """The recipe's cluster, for work that needs no GPU."""
    if section.kind == "cuda":
        return open_workers(Cluster(workers=section.workers))
    return open_workers(section.model_copy(update={"device": "cpu"}))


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
