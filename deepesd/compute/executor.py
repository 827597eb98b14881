"""Run tasks, in this process or on dask workers. The values are the same either way."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

from deepesd.compute.processes import allowed_cpus
from deepesd.errors import DeepESDError, InputError, WorkError
from deepesd.progress import display, reporting_to

if TYPE_CHECKING:
    from deepesd.compute.cluster import Workers
    from deepesd.recipe.sections import Cluster

log = logging.getLogger(__name__)

Argument = TypeVar("Argument")
Value = TypeVar("Value")

QUICK_SECONDS = 4  # of work on one core; less is over before workers would pay for their start


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """A call of `function(argument)`, or with `inputs`, of `function(argument, their values by key)`."""

    key: str  # tasks with one key are the same, and run once
    function: Callable[..., Any]
    argument: object
    inputs: tuple["Task", ...] | None = None
    after: tuple["Task", ...] = ()  # only waited for
    seconds: float = math.inf  # about how long it takes on one core; by default, long
    memory: int = 0  # bytes; on a worker, it waits until the node has that much to spare
    gpu: bool = False  # it runs on a GPU worker, if the cluster has any
    may_fail: bool = False  # the tasks that need it then run all the same, and get its error as its value

    @property
    def needs(self) -> tuple["Task", ...]:
        return *self.after, *(self.inputs or ())

    def alone(self) -> "Task":
        """Copy it without the tasks that it needs, to travel to a worker."""
        return replace(self, inputs=None if self.inputs is None else (), after=())

    def call(self, values: Mapping[str, Any]) -> Any:
        """Run it, given the values of its inputs."""
        try:
            return self.function(self.argument) if self.inputs is None else self.function(self.argument, values)
        except DeepESDError as error:
            if self.may_fail:
                return error
            raise


class Outcome(NamedTuple):
    """A task that has ended, with its value or its error."""

    task: Task
    value: Any
    error: DeepESDError | None


def in_order(tasks: Iterable[Task]) -> list[Task]:
    """List the tasks and all that they need, each once and after its needs."""
    ordered: dict[str, Task] = {}

    def visit(task: Task) -> None:
        if task.key not in ordered:
            for need in task.needs:
                visit(need)
            ordered[task.key] = task

    for task in tasks:
        visit(task)
    return list(ordered.values())


def is_quick(tasks: Iterable[Task]) -> bool:
    return sum(task.seconds for task in tasks) <= QUICK_SECONDS


class Executor:
    """Runs tasks on a recipe's cluster where that pays, and otherwise here. Workers start when first needed.

    A command opens one in a `with` block and passes it down. Without a cluster, all tasks run in this process.
    """

    def __init__(self, cluster: "Cluster | None" = None) -> None:
        self._cluster = cluster
        self._workers: Workers | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()

    def run(self, title: str, tasks: Sequence[Task], *, with_gpus: bool = False) -> Iterator[Outcome]:
        """Run the tasks and all that they need, and yield each listed one as it ends. A failure stops no other.

        Those listed first are started first. `with_gpus` says that they hand their networks to GPU workers.
        """
        ordered = in_order(tasks)
        listed = {task.key for task in tasks}
        if self._workers_pay(ordered):
            workers = self.start(with_gpus=with_gpus or any(task.gpu for task in ordered))
            outcomes = workers.run(title, ordered, listed)
        else:
            outcomes = _run_here(title if self._cluster and not is_quick(ordered) else None, ordered, listed)
        for task, value in outcomes:
            yield Outcome(task, None, _explained(value)) if isinstance(value, Exception) else Outcome(task, value, None)

    def values(self, title: str, tasks: Sequence[Task]) -> dict[str, Any]:
        """Run the tasks, and return their values by key. The first failure is raised."""
        values = {}
        for task, value, error in self.run(title, tasks):
            if error:
                raise error
            values[task.key] = value
        return values

    def map(
        self, title: str, function: Callable[[Argument], Value], arguments: Sequence[Argument], **options: Any
    ) -> list[Value]:
        """Return `function` of each argument, in order. `options` are those of each `Task`."""
        tasks = [Task(key=str(n), function=function, argument=each, **options) for n, each in enumerate(arguments)]
        values = self.values(title, tasks)
        return [values[task.key] for task in tasks]

    def start(self, *, with_gpus: bool = False) -> "Workers":
        """Start the workers. GPUs are held only for work that needs them, so other work gets a cluster without."""
        from deepesd.compute.cluster import Workers, without_gpus

        if not self._cluster:
            raise ValueError("this executor has no cluster")
        cluster = self._cluster if with_gpus else without_gpus(self._cluster)
        if not self._workers or self._workers.section != cluster:
            self.close()
            self._workers = Workers(cluster)
        return self._workers

    def start_early(self) -> None:
        """Let local workers start while the tasks are planned. Others would cost an allocation."""
        if self._cluster and self._cluster.kind == "local" and not self._is_one_process():
            self.start()

    def close(self) -> None:
        """Stop the workers. The next tasks start new ones."""
        if self._workers:
            self._workers.close()
        self._workers = None

    @contextmanager
    def on_this_node(self) -> Iterator["Executor"]:
        """Yield an executor that waits in no queue: this one if it is local, and otherwise one with local workers."""
        if not self._cluster or self._cluster.kind == "local":
            yield self
            return
        workers = self._cluster.workers if self._cluster.kind == "cuda" else None
        with Executor(type(self._cluster)(workers=workers)) as local:
            yield local

    def _workers_pay(self, tasks: Sequence[Task]) -> bool:
        """The one rule: the work is not quick, and workers would share it or do it somewhere else."""
        if not self._cluster or is_quick(tasks):
            return False
        if self._workers or self._cluster.kind != "local" or self._cluster.model_extra:
            return True
        return len(tasks) > 1 and not self._is_one_process()

    def _is_one_process(self) -> bool:
        """Whether the cluster is one local worker with no settings for dask, which this process can stand in for."""
        cluster = self._cluster
        return not cluster or (not cluster.model_extra and (cluster.workers or allowed_cpus()) == 1)


HERE = Executor()  # for work inside a task, or inside a lazy array


def _run_here(title: str | None, ordered: list[Task], listed: set[str]) -> Iterator[tuple[Task, Any]]:
    """Run the tasks in turn, and yield each listed one with its value or exception. A title shows their progress."""
    values: dict[str, Any] = {}
    failures: dict[str, Exception] = {}
    uses_left = Counter(need.key for task in ordered for need in task.inputs or ())
    with ExitStack() as stack:
        report = stack.enter_context(display(title)) if title else None
        for done, task in enumerate(ordered, 1):
            try:
                for need in task.needs:
                    if need.key in failures:
                        raise failures[need.key]
                with reporting_to(report):
                    value = task.call({need.key: values[need.key] for need in task.inputs or ()})
            except Exception as error:  # one task's failure, of whatever kind, must not stop the rest
                log.debug("a task failed", exc_info=True)
                value = failures[task.key] = error
            values[task.key] = value
            uses_left.subtract(need.key for need in task.inputs or ())
            values = {key: kept for key, kept in values.items() if uses_left[key]}  # so that memory stays flat
            if title and report:
                report(title, done, len(ordered), "")
            if task.key in listed:
                yield task, value


def _explained(error: Exception) -> DeepESDError:
    if isinstance(error, DeepESDError):
        return error
    is_bad_place = isinstance(error, PermissionError | NotADirectoryError | FileExistsError)
    explained = InputError(str(error)) if is_bad_place else WorkError(f"{type(error).__name__}: {error}")
    explained.__cause__ = error
    return explained
