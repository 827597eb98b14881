"""The task graph of `produce`: extractions, then statistics, then one downscaling per job."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

from deepesd.errors import DeepESDError
from deepesd.pipeline.cache import Extraction, extract
from deepesd.pipeline.cluster import Workers
from deepesd.pipeline.downscale import Downscaling, downscale, probe
from deepesd.pipeline.drivers import Driver, Stretch
from deepesd.pipeline.outputs import Job
from deepesd.pipeline.timeline import monthly_moments

_STAGGER = 7  # files by which shards that share a member start apart, so that they do not wait for each other


def run_jobs(
    workers: Workers, root: Path, jobs: list[Job], overwrite: bool, shard: int
) -> Iterator[tuple[str, list[Path], DeepESDError | None]]:
    """Yield each task's member as it ends, with the files that it wrote or its error."""
    if (device := jobs[0].driver.recipe.cluster.device) != "cpu":
        workers.map(f"trying {device}", partial(probe, device=device), [jobs[0].outputs[0].model], inference=True)
    members: dict[Any, str] = {}
    writes = set()
    for rank, (driver, its_jobs) in enumerate(groupby(jobs, lambda job: job.driver)):
        # Earlier members go first, so that a run which is cut short leaves whole members.
        graph = _MemberGraph(workers, driver, -2 * rank, shard)
        own = [graph.downscaling(root, job, overwrite) for job in its_jobs]
        writes.update(own)
        members |= dict.fromkeys([*graph.reads.values(), *own], driver.coverage.member.id)
    files = sum(len(job.outputs) for job in jobs)
    for future, value, error in workers.completed(f"producing {files} files", list(members)):
        yield members[future], [root / path for path in value] if future in writes and not error else [], error


class _MemberGraph:
    """Submits each extraction and each block's statistics once, however many jobs need them."""

    def __init__(self, workers: Workers, driver: Driver, priority: int, shard: int) -> None:
        self._workers, self._driver, self._priority, self._shard = workers, driver, priority, shard
        self.reads: dict[Extraction, Any] = {}
        self._statistics: dict[str, Any] = {}

    def downscaling(self, root: Path, job: Job, overwrite: bool) -> Any:
        recipe, window = self._driver.recipe, job.window
        assert window
        timeline, method = self._driver.timeline(window.stretch, window.blocks), recipe.harmonization.method
        task = Downscaling(root, job.outputs, job.tables, timeline, job.days, method, recipe.cluster.device, overwrite)
        needs = [self._moments(stretch) for stretch in window.statistics], *self._reading(window.stretch)
        return self._workers.submit(downscale, task, *needs, priority=self._priority, inference=True)

    def _moments(self, stretch: Stretch) -> Any:
        if stretch.fingerprint not in self._statistics:
            arguments = self._driver.timeline(stretch), *self._reading(stretch)
            future = self._workers.submit(monthly_moments, *arguments, priority=self._priority + 1)
            self._statistics[stretch.fingerprint] = future
        return self._statistics[stretch.fingerprint]

    def _reading(self, stretch: Stretch) -> list[Any]:
        tasks = self._driver.extractions([stretch])
        start = (self._shard - 1) * _STAGGER % len(tasks)
        for task in tasks[start:] + tasks[:start]:
            if task not in self.reads:
                self.reads[task] = self._workers.submit(extract, task, priority=self._priority + 1)
        return [self.reads[task] for task in tasks]
