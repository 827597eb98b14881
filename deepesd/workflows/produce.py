"""`produce`: downscale the ensemble and publish it."""

import logging
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, cast

from deepesd.compute.executor import Executor
from deepesd.downscaling.cache import Extraction
from deepesd.downscaling.job import Job, publish
from deepesd.downscaling.predict import try_network
from deepesd.errors import InputError
from deepesd.inputs.models import chosen, keep_methods, load_model
from deepesd.outputs.names import check_version, conflicts
from deepesd.outputs.published import (
    Overwriting,
    Production,
    in_state,
    only,
    reading_of,
    refuse_outdated,
    run_jobs,
    screened,
    settle_unchecked,
    superseded_files,
    with_files_resting_on,
)
from deepesd.outputs.sources import evaluation_member
from deepesd.outputs.work import Work, WorkFinder, no_usable_member
from deepesd.publish.records import State, forget, output_status, write_manifests
from deepesd.recipe.schema import Recipe, required
from deepesd.recipe.sections import Ensemble
from deepesd.storage import sweep

if TYPE_CHECKING:
    from intake_esm import esm_datastore

log = logging.getLogger(__name__)


def produce(
    recipe: Recipe,
    *,
    catalog: "esm_datastore | None" = None,
    member: str | None = None,
    shard: tuple[int, int] | None = None,
    overwrite: bool = False,
) -> Production:
    """Downscale the ensemble and publish it. Files that are done are skipped.

    Parameters
    ----------
    recipe : Recipe
        With trained models, and the sections `ensemble` and `publish`. With `publish.evaluation`, that run is
        published too, and needs no `ensemble`.
    catalog : intake_esm.esm_datastore, optional
        In place of `ensemble.catalogs`, so that your own `search` chooses the runs.
    member : str, optional
        A glob over member ids, GCMs, variants or RCMs. By default, all that the recipe selects.
    shard : (int, int), optional
        (I, N) does part I of N, counted from 1, as in a job array. It opens, and reports on, only its own members.
    overwrite : bool
        Write every file again, also where it is published. If it is stopped, the same call goes on from there.

    Returns
    -------
    Production
        A member that fails is in its `failures`, and stops no other.

    Raises
    ------
    InputError
        If no member is usable, or published files of the same names were made from other inputs or settings.

    Examples
    --------
    >>> deepesd.produce(deepesd.Recipe.load("deepesd-demo/recipe.yaml"), member="SYNTH-A").ok
    True
    """
    if shard and not 1 <= shard[0] <= shard[1]:
        raise InputError(f"shard {shard[0]}/{shard[1]}: I/N counts from 1, so I must lie between 1 and N")
    with Executor(recipe.cluster) as executor:
        return produce_found(WorkFinder(recipe.with_catalog(catalog), member, shard), executor, overwrite=overwrite)


def produce_found(finder: WorkFinder, executor: Executor, *, overwrite: bool) -> Production:
    """Do what `produce` does, with whatever `finder` knows already."""
    recipe = finder.recipe
    if not evaluation_member(recipe):
        required(recipe.ensemble, "ensemble", "to say which runs to downscale")
    required(recipe.publish, "publish", "to name the files")
    models = [load_model(recipe, name) for name in chosen(recipe)]
    executor.start_early()
    work = finder.find(models, executor, keep_version=True)
    result = Production(work.root)
    if recipe.ensemble and finder.wants_gcms:
        result.failures = _failed_members(recipe.ensemble, work)
    if work.evaluation_error:
        raise work.evaluation_error

    drafts = [file.draft for job in work.jobs for file in job.files]
    superseded = superseded_files(work, overwrite)
    done = set() if overwrite else _done_already(work, executor, result)
    if to_write := [file for job in work.jobs for file in job.files if file.path not in done]:
        check_version(work)
        if refusals := list(conflicts(work, to_write, overwrite)):
            raise InputError("\n  ".join(refusals))
    keep_methods(recipe, recipe.models)
    overwriting = Overwriting(work.root, drafts)
    done = overwriting.begin() if overwrite else done
    result.skipped = [work.root / draft.path for draft in drafts if draft.path in done]
    left = [replace(job, overwrite=overwrite) for job in only(work.jobs, {draft.path for draft in drafts} - done)]
    left = screened(work, left, result)
    _clear_leftovers(recipe, work.root)
    try:
        if left:
            _check_room(recipe, left)
            _try_device(left[0], executor)
        title = f"producing {sum(len(job.files) for job in left)} files"
        shard = finder.shard[0] if finder.shard else 1
        for member, paths, error in run_jobs(executor, title, publish, left, shard=shard):
            result.add(member, paths, with_files_resting_on(error, work, member))
        overwriting.finish()
    except BaseException:
        executor.close()  # no worker may write while the root is tidied
        raise
    finally:
        for old, new in superseded.items():
            if work.root / new in result.written or new in done:
                forget(work.root, old)
                (work.root / old).unlink(missing_ok=True)
        _clear_leftovers(recipe, work.root)
        write_manifests(work.root)
    return result


def _clear_leftovers(recipe: Recipe, root: Path) -> None:
    sweep(root)
    sweep(recipe.workdir / "cache")


def _failed_members(ensemble: Ensemble, work: Work) -> dict[str, str]:
    """Say why members fail. One that the catalog lists too little of is passed over, unless it was named."""
    usable = [coverage for coverage, _ in work.members if not coverage.out_of_reach]
    failures = {coverage.member.id: coverage.out_of_reach for coverage, _ in work.members if coverage.out_of_reach}
    elsewhere = work.share.elsewhere if work.share else frozenset()  # their own shards judge them
    if not usable and not elsewhere:
        raise no_usable_member([*failures.items(), *((item.member.id, item.reason) for item in work.unusable)])
    named = {name.lower() for query in ensemble.select for name in query.get("source_id", ())}
    unmet = named - {member.source_id.lower() for member in [*elsewhere, *(coverage.member for coverage in usable)]}
    for item in work.unusable:
        if item.is_failure or (item.member.source_id.lower() in unmet and not item.member.rcm_id):
            failures[item.member.id] = item.reason
        else:
            log.warning("%s is passed over: %s", item.member.id, item.reason)
    for coverage in usable:
        for note in coverage.notes:
            log.warning("%s: %s", coverage.member.id, note)
    return failures


def _done_already(work: Work, executor: Executor, result: Production) -> set[str]:
    """Find the files to leave alone. If any is out of date, nothing is written."""
    statuses = {file.path: output_status(work.root, file.draft) for job in work.jobs for file in job.files}
    if not in_state(statuses, State.DIFFERENT):
        result.failures = settle_unchecked(work.jobs, statuses, executor, keep=True) | result.failures
    refuse_outdated(work.root, {path: status.reason for path, status in in_state(statuses, State.DIFFERENT).items()})
    for path, status in in_state(statuses, State.DAMAGED).items():
        log.warning("%s is written again, as %s", work.root / path, status.reason)
    return set(in_state(statuses, State.DONE, State.UNCHECKED))


def _check_room(recipe: Recipe, jobs: list[Job]) -> None:
    tasks = [cast(Extraction, task.argument) for task in reading_of(jobs)]
    entries = {entry: task.regridding.grid.size for task in tasks for entry in task.entries}
    needed = sum(4 * cells * len(e.days) * len(e.channels) for e, cells in entries.items() if not e.path.exists())
    (cache := recipe.workdir / "cache").mkdir(parents=True, exist_ok=True)
    if needed > (free := shutil.disk_usage(cache).free):
        raise InputError(
            f"no space for the cache in {cache}: it needs {needed / 1e6:,.1f} MB, "
            f"and the disk has {free / 1e6:,.1f} MB free"
        )


def _try_device(job: Job, executor: Executor) -> None:
    """Fail at once where the GPU does not work, and not after the reading."""
    if job.device != "cpu":
        executor.map(f"trying {job.device}", partial(try_network, job.device), [job.runner_of(job.files[0])], gpu=True)
