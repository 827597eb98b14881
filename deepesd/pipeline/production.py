"""`produce`: the main job."""

import logging
import shutil
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from deepesd.errors import InputError
from deepesd.pipeline.cache import Extraction, extract
from deepesd.pipeline.cluster import Workers, open_workers
from deepesd.pipeline.downscale import Downscaling, downscale, probe
from deepesd.pipeline.drivers import Driver, Stretch
from deepesd.pipeline.models import chosen
from deepesd.pipeline.outputs import Job
from deepesd.pipeline.planning import Work, find_work, trained_product
from deepesd.pipeline.timeline import monthly_moments
from deepesd.publish.manifests import write_manifests
from deepesd.publish.records import State, forget, state_of
from deepesd.recipe.schema import Recipe, required
from deepesd.storage import sweep

log = logging.getLogger(__name__)


@dataclass
class Production:
    root: Path
    written: list[Path] = field(default_factory=list)
    skipped: list[Path] = field(default_factory=list)  # already done
    failures: dict[str, str] = field(default_factory=dict)  # member: cause

    @property
    def ok(self) -> bool:
        return not self.failures


def produce(
    recipe: Recipe,
    *,
    member: str | None = None,
    shard: tuple[int, int] | None = None,
    overwrite: bool = False,
) -> Production:
    """Downscale and publish what is not done yet. A member that fails is in `failures`, and stops no other.

    `member` is a glob, and `shard` is (I, N), with I counted from 1.
    """
    if shard and not 1 <= shard[0] <= shard[1]:
        raise InputError(f"shard {shard[0]}/{shard[1]}: I/N counts from 1, so I must lie between 1 and N")
    required(recipe.ensemble, "ensemble", "to say which runs to downscale")
    required(recipe.publish, "publish", "to name the files")
    products = [trained_product(recipe, name) for name in chosen(recipe)]
    with open_workers(recipe.cluster) as workers:  # local ones start while the plan is made
        work = find_work(recipe, products, member, keep_version=True)
        result = Production(work.root, failures=_triage(recipe, work))
        jobs = [job for job in work.jobs if job.window]
        jobs = _left_to_do(work, share_of(jobs, *shard) if shard else jobs, overwrite, result)
        superseded = _superseded(work, jobs, overwrite)
        _clear_leftovers(recipe, work.root)
        try:
            if jobs:
                _check_room(recipe, jobs)
                _run(recipe, work.root, jobs, workers, overwrite, shard[0] if shard else 1, result)
        finally:
            workers.close()
            for old, new in superseded.items():
                if all(work.root / path in result.written + result.skipped for path in new):
                    forget(work.root, old)
                    (work.root / old).unlink(missing_ok=True)
            _clear_leftovers(recipe, work.root)
            write_manifests(work.root)
    return result


def _clear_leftovers(recipe: Recipe, root: Path) -> None:
    sweep(root)
    sweep(recipe.workdir / "cache")


def _triage(recipe: Recipe, work: Work) -> dict[str, str]:
    """A run that the catalog lists too little of is passed over, unless the recipe asked for it by name."""
    usable = [driver.coverage for driver in work.drivers if not driver.coverage.out_of_reach]
    failures = {d.coverage.member.id: d.coverage.out_of_reach for d in work.drivers if d.coverage.out_of_reach}
    if not usable:
        reasons = [
            f"{name}: {why}" for name, why in [*failures.items(), *((u.member.id, u.reason) for u in work.unusable)]
        ]
        more = [f"and {len(reasons) - 10} more; `deepesd plan` lists them"] * (len(reasons) > 10)
        raise InputError("\n  ".join(["no member is usable", *reasons[:10], *more]))
    assert recipe.ensemble
    named = {name.lower() for query in recipe.ensemble.select for name in query.get("source_id", ())}
    unmet = named - {coverage.member.source_id.lower() for coverage in usable}
    for item in work.unusable:
        if item.is_failure or (item.member.source_id.lower() in unmet and not item.member.rcm_id):
            failures[item.member.id] = item.reason
        else:
            log.warning("%s is passed over: %s", item.member.id, item.reason)
    for coverage in usable:
        for note in coverage.notes:
            log.warning("%s: %s", coverage.member.id, note)
    return failures


def share_of(jobs: list[Job], index: int, count: int) -> list[Job]:
    """Equal runs of months, in order of member and time, so that a member's files mostly stay together."""
    months = np.array([len(np.unique(job.days // 100)) for job in jobs])
    shards = ((np.cumsum(months) - months / 2) / months.sum() * count).astype(int)
    return [job for job, shard in zip(jobs, shards, strict=True) if shard == index - 1]


def _left_to_do(work: Work, jobs: list[Job], overwrite: bool, result: Production) -> list[Job]:
    if overwrite:
        return jobs
    outputs = [output for job in jobs for output in job.outputs]
    states = {o.path: state_of(work.root, o.path, o.fingerprint) for o in outputs}
    if different := [path for path, state in states.items() if state == State.DIFFERENT]:
        raise InputError(
            f"{len(different)} published files were made from another source, model or setting, such as "
            f"{work.root / different[0]}. Keep them and set a new publish.version, or replace them with --overwrite"
        )
    for path, state in states.items():
        if state == State.DAMAGED:
            log.warning("%s is damaged or was never recorded, and is written again", work.root / path)
    result.skipped = [work.root / path for path, state in states.items() if state == State.DONE]
    left = (replace(job, outputs=[o for o in job.outputs if states[o.path] != State.DONE]) for job in jobs)
    return [job for job in left if job.outputs]


def _superseded(work: Work, jobs: list[Job], overwrite: bool) -> dict[str, list[str]]:
    """Files of the same dataset and five-year span under another name, as after a change of period."""

    def span(path: PurePosixPath) -> int | None:
        year = path.stem.rpartition("_")[2][:4]
        return (int(year) - 1) // 5 if year.isdigit() else None

    superseded = {}
    for new in (PurePosixPath(output.path) for job in jobs for output in job.outputs):
        for old in (new.parent / file.name for file in (work.root / new.parent).glob("*.nc")):
            if old != new and span(old) == span(new):
                superseded[str(old)] = [str(new)]
    if superseded and not overwrite:
        raise InputError(
            f"{work.root / next(iter(superseded))} covers other days than the recipe now asks for. "
            "Keep it and set a new publish.version, or replace it with --overwrite"
        )
    return superseded


def _check_room(recipe: Recipe, jobs: list[Job]) -> None:
    entries = {entry: task.regridding.grid.size for job in jobs for task in _extractions(job) for entry in task.entries}
    needed = sum(4 * cells * len(e.days) * len(e.channels) for e, cells in entries.items() if not e.path.exists())
    (cache := recipe.workdir / "cache").mkdir(parents=True, exist_ok=True)
    if needed > (free := shutil.disk_usage(cache).free):
        raise InputError(
            f"no space for the cache in {cache}: it needs {needed / 1e6:,.1f} MB, "
            f"and the disk has {free / 1e6:,.1f} MB free"
        )


def _extractions(job: Job) -> list[Extraction]:
    assert job.window
    return job.driver.extractions([job.window.stretch, *job.window.statistics])


def _run(
    recipe: Recipe,
    root: Path,
    jobs: list[Job],
    workers: Workers,
    overwrite: bool,
    turn: int,
    result: Production,
) -> None:
    device = recipe.cluster.device
    if device != "cpu":
        workers.submit(probe, jobs[0].outputs[0].model, device, inference=True).result()
    reads: dict[Extraction, Any] = {}
    statistics: dict[str, Any] = {}
    members: dict[Any, str] = {}
    writes = set()
    # Earlier members go first, so that a run which is cut short leaves whole members.
    ranks = {driver: -2 * rank for rank, driver in enumerate(dict.fromkeys(job.driver for job in jobs))}

    def after(driver: Driver, stretch: Stretch) -> list[Any]:
        tasks = driver.extractions([stretch])
        start = (turn - 1) * 7 % len(tasks)  # shards that share a member begin with different files
        for task in tasks[start:] + tasks[:start]:
            if task not in reads:
                reads[task] = workers.submit(extract, task, priority=ranks[driver] + 1)
                members[reads[task]] = driver.coverage.member.id
        return [reads[task] for task in tasks]

    def moments(driver: Driver, stretch: Stretch) -> Any:
        key = f"{driver.predictors.key} {driver.coverage.member.id} {stretch.fingerprint}"
        if key not in statistics:
            timeline, earlier = driver.timeline(stretch), after(driver, stretch)
            statistics[key] = workers.submit(monthly_moments, timeline, *earlier, priority=ranks[driver] + 1)
        return statistics[key]

    for job in jobs:
        driver, window = job.driver, job.window
        assert window
        timeline, method = driver.timeline(window.stretch, window.blocks), recipe.harmonization.method
        task = Downscaling(root, job.outputs, job.tables, timeline, job.days, method, device, overwrite)
        needs = [moments(driver, stretch) for stretch in window.statistics], *after(driver, window.stretch)
        future = workers.submit(downscale, task, *needs, priority=ranks[driver], inference=True)
        members[future] = driver.coverage.member.id
        writes.add(future)
    statistics.clear()  # so that dask can drop each once it is used
    files = sum(len(job.outputs) for job in jobs)
    for future, value, error in workers.completed(f"producing {files} files", list(members)):
        if error:
            result.failures.setdefault(members[future], str(error))
        elif future in writes:
            result.written += [root / path for path in value]
