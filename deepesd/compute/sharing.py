"""Tasks and steps, on the workers if they are worth starting and otherwise in this process."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from deepesd.compute.steps import Step, compute_here, submit_step
from deepesd.recipe.sections import Cluster

if TYPE_CHECKING:
    from distributed import Future

    from deepesd.compute.cluster import Workers

# Takes a title, a function and its tasks, and gives the results in order.
MapTasks = Callable[[str, Callable[[Any], Any], Sequence[Any]], list[Any]]


def map_here(_title: str, function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    return [function(task) for task in tasks]


@dataclass(frozen=True)
class SharedWork:
    """Gives the same values with workers as without. The first failure is raised."""

    workers: "Workers | None"

    @property
    def map(self) -> MapTasks:
        return self.workers.map if self.workers else map_here

    def compute(self, title: str, steps: Sequence[Step]) -> dict[str, Any]:
        """The values of the steps and of all before them, by key. Those listed first are started first."""
        if not self.workers:
            return dict(compute_here(tuple(steps), {}))
        futures: dict[str, Future] = {}
        for rank, step in enumerate(steps):
            submit_step(self.workers, step, futures, priority=-rank)
        values = {}
        for future, value, error in self.workers.completed(title, list(futures.values())):
            if error:
                raise error
            values[future] = value
        return {key: values[future] for key, future in futures.items()}


@contextmanager
def shared_work(section: Cluster, *, is_large: bool) -> Iterator[SharedWork]:
    """For work that needs no GPU. A small job takes less time than workers take to start."""
    if not is_large or (section.kind == "local" and section.workers == 1):
        yield SharedWork(None)
        return
    from deepesd.compute.cluster import cpu_workers

    with cpu_workers(section) as workers:
        yield SharedWork(workers)
