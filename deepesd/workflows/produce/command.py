"""`produce`: the main job."""

import logging
import shutil
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, cast

from deepesd.compute.cluster import Workers, open_workers
from deepesd.errors import InputError
from deepesd.inputs.predictor_cache import Extraction
from deepesd.inputs.trained_models import chosen
from deepesd.publish.records import State, forget, save_record, write_manifests
from deepesd.readable import Readable
from deepesd.recipe.schema import Recipe, required
from deepesd.recipe.sections import Ensemble
from deepesd.storage import sweep
from deepesd.workflows.produce.evaluation import EvaluationJob, is_evaluation_alone, plan_evaluation
from deepesd.workflows.produce.evaluation_tasks import evaluation_done, run_evaluation
from deepesd.workflows.produce.graph import run_jobs, run_rechecks
from deepesd.workflows.produce.jobs import Job, all_reading
from deepesd.workflows.produce.published import Overwriting, in_state, only, refuse_different, superseded_files
from deepesd.workflows.produce.work import Work, WorkFinder, no_usable_member, no_work, planned_trained_model

if TYPE_CHECKING:
    from intake_esm import esm_datastore

log = logging.getLogger(__name__)


@dataclass(repr=False)
class Production(Readable):
    """What `produce` did under `root`: the files `written`, those `skipped` as done, and the `failures` by member."""

    root: Path
    written: list[Path] = field(default_factory=list)
    skipped: list[Path] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        return not self.failures

    def lines(self) -> list[str]:
        """The counts, and then each failure."""
        counts = f"{len(self.written)} files written, {len(self.skipped)} skipped as already done, under {self.root}"
        return [counts, *(f"error: {member} failed: {cause}" for member, cause in self.failures.items())]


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
        If no member is usable, or published files were made from other inputs or settings.

    Examples
    --------
    >>> deepesd.produce(deepesd.Recipe.load("deepesd-demo/recipe.yaml"), member="SYNTH-A").ok
    True
    """
    if shard and not 1 <= shard[0] <= shard[1]:
        raise InputError(f"shard {shard[0]}/{shard[1]}: I/N counts from 1, so I must lie between 1 and N")
    return produce_found(WorkFinder(recipe.with_catalog(catalog), member, shard), overwrite=overwrite)


def produce_found(finder: WorkFinder, *, overwrite: bool) -> Production:
    """As `produce`, with whatever `finder` knows already."""
    recipe, shard = finder.recipe, finder.shard
    ensemble = None
    if not is_evaluation_alone(recipe, finder.member):
        ensemble = required(recipe.ensemble, "ensemble", "to say which runs to downscale")
    required(recipe.publish, "publish", "to name the files")
    models = [planned_trained_model(recipe, name) for name in chosen(recipe)]
    with open_workers(recipe.cluster) as workers:  # local ones start while the plan is made
        at_hand = workers if recipe.cluster.kind in ("local", "address") else None
        work = (
            finder.find(models, workers=at_hand, keep_version=True) if ensemble else no_work(recipe, keep_version=True)
        )
        result = Production(work.root, failures=_triage(ensemble, work) if ensemble else {})
        is_first_shard = not shard or shard[0] == 1
        evaluation = plan_evaluation(recipe, models, work.version, finder.member)[1] if is_first_shard else []
        jobs = work.own_jobs
        every_job: list[Job | EvaluationJob] = [*jobs, *evaluation]
        superseded = superseded_files(work, every_job, overwrite)
        overwriting = Overwriting(work.root, every_job)
        if overwrite:
            done = overwriting.begin()
        else:
            done = evaluation_done(workers, work.root, evaluation)
            done |= _done_already(workers, work.root, jobs, result.failures)
        paths = [output.path for job in every_job for output in job.outputs]
        result.skipped = [work.root / path for path in paths if path in done]
        _clear_leftovers(recipe, work.root)
        try:
            outcomes = run_evaluation(workers, work.root, only(evaluation, set(paths) - done), overwrite=overwrite)
            if left := only(jobs, set(paths) - done):
                _check_room(recipe, left)
                of_gcms = run_jobs(workers, work.root, left, overwrite=overwrite, shard=shard[0] if shard else 1)
                outcomes = chain(outcomes, of_gcms)
            for name, written, error in outcomes:
                result.written += written
                if error:
                    result.failures.setdefault(name, str(error))
            if len(result.written) + len(result.skipped) == len(paths):
                overwriting.finish()
        finally:
            workers.close()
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


def _triage(ensemble: Ensemble, work: Work) -> dict[str, str]:
    """A run that the catalog lists too little of is passed over, unless the recipe asked for it by name."""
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


def _done_already(workers: Workers, root: Path, jobs: list[Job], failures: dict[str, str]) -> set[str]:
    """The files to leave alone. If any is out of date, nothing is written."""
    states = {output.path: output.state(root) for job in jobs for output in job.outputs}
    refuse_different(root, in_state(states, State.DIFFERENT))
    outdated = []
    if unchecked := only(jobs, in_state(states, State.UNCHECKED)):
        for member, records, error in run_rechecks(workers, root, unchecked):
            if error:
                failures.setdefault(member, str(error))
            for path, record in records.items():
                if record:
                    save_record(root, record)
                else:
                    outdated.append(path)
    refuse_different(root, outdated)
    for path in sorted(in_state(states, State.DAMAGED)):
        log.warning("%s is damaged or was never recorded, and is written again", root / path)
    return in_state(states, State.DONE, State.UNCHECKED)


def _check_room(recipe: Recipe, jobs: list[Job]) -> None:
    tasks = [cast(Extraction, step.argument) for step in all_reading(jobs)]
    entries = {entry: task.regridding.grid.size for task in tasks for entry in task.entries}
    needed = sum(4 * cells * len(e.days) * len(e.channels) for e, cells in entries.items() if not e.path.exists())
    (cache := recipe.workdir / "cache").mkdir(parents=True, exist_ok=True)
    if needed > (free := shutil.disk_usage(cache).free):
        raise InputError(
            f"no space for the cache in {cache}: it needs {needed / 1e6:,.1f} MB, "
            f"and the disk has {free / 1e6:,.1f} MB free"
        )
