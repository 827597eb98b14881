"""What an output root holds already, and what may be replaced. A published file never changes silently."""

import json
import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

from deepesd.compute.executor import Executor, Task, in_order
from deepesd.days import Period
from deepesd.downscaling.cache import extract
from deepesd.downscaling.harmonize import Statistics
from deepesd.downscaling.job import Job, predictor_checksums, publish
from deepesd.downscaling.screen import Verdict
from deepesd.errors import DeepESDError, InputError
from deepesd.inputs.format1 import files_with_todays_values
from deepesd.outputs.work import Work
from deepesd.publish.names import span_of
from deepesd.publish.records import STATE, Record, State, Status, output_status, read_record, save_record
from deepesd.readable import Readable
from deepesd.revisions import has_todays_downscaling
from deepesd.screening.findings import FaultError, refuse_faults, warn_of_suspects
from deepesd.storage import digest, write_json

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_STAGGER = 7  # files by which shards that share a member start apart, so that they do not wait for each other
_MOST_NAMED = 24
_OTHER_VALUES = "its sources now give other values"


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

    def add(self, member: str, paths: Iterable[str] | None, error: DeepESDError | None) -> None:
        """Note what one task wrote, or the first error of its member."""
        self.written += [self.root / path for path in paths or ()]
        if error:
            self.failures.setdefault(member, str(error))


def only(jobs: Iterable[Job], paths: Collection[str]) -> list[Job]:
    """Cut the jobs down to these files."""
    cut = (job.only(paths) for job in jobs)
    return [job for job in cut if job.files]


def in_state(statuses: Mapping[str, Status], *wanted: State) -> dict[str, Status]:
    return {path: status for path, status in statuses.items() if status.state in wanted}


def reading_of(jobs: Iterable[Job]) -> tuple[Task, ...]:
    """List every task that reads a source for these jobs or for their statistics."""
    return tuple(task for task in in_order(job.task(publish) for job in jobs) if task.function is extract)


def run_jobs(
    executor: Executor, title: str, function: Callable[[Job, Statistics], Any], jobs: Iterable[Job], shard: int = 1
) -> Iterator[tuple[str, Any, DeepESDError | None]]:
    """Call `function` on each job, and yield its member with its value or its error. A read yields no value."""
    by_member: dict[str, list[Job]] = {}
    for job in jobs:
        by_member.setdefault(job.run.member, []).append(job)
    # Earlier members go first, so that a run which is cut short leaves whole members.
    members: dict[Task, str] = {}
    for member, its_jobs in by_member.items():
        reading = reading_of(its_jobs)
        start = (shard - 1) * _STAGGER % len(reading)
        members |= dict.fromkeys(reading[start:] + reading[:start], member)
        members |= dict.fromkeys(its_jobs[0].screenings, member)
        # A job waits for all of the member's reading: long tasks that start together leave no worker idle at the end.
        members |= dict.fromkeys((replace(job.task(function), after=reading) for job in its_jobs), member)
    for task, value, error in executor.run(title, list(members), with_gpus=True):
        if isinstance(value, Verdict):
            warn_of_suspects(value.findings)
        yield members[task], value if task.function is function else None, error


def screened(work: Work, left: Sequence[Job], result: Production) -> list[Job]:
    """Make each job wait for the screening of its member. A fault that is known already fails the member at once.

    A member with nothing left to write is judged only as far as that reads no source.
    """
    with_work = {job.run.member for job in left}
    faulty = set()
    for member, screenings in work.screenings.items():
        known = (each.of_headers if member in with_work else each.known_findings() for each in screenings)
        findings = list(chain(*known))
        warn_of_suspects(findings)
        try:
            refuse_faults(findings)
        except FaultError as error:
            result.add(member, None, with_files_resting_on(error, work, member))
            faulty.add(member)
    tasks = {member: tuple(each.task for each in work.screenings[member]) for member in with_work - faulty}
    return [replace(job, screenings=tasks[job.run.member]) for job in left if job.run.member in tasks]


def with_files_resting_on(error: DeepESDError | None, work: Work, member: str) -> DeepESDError | None:
    """Add to a fault in a member's inputs which of its published files were made from those days."""
    if not isinstance(error, FaultError):
        return error
    hit = [(fault.experiment, Period(fault.first, fault.last)) for fault in error.faults]
    paths = [
        file.path
        for job in work.jobs
        if job.run.member == member
        and any(name == other and days.overlaps(faulty) for name, days in job.sources for other, faulty in hit)
        for file in job.files
        if (work.root / file.path).exists()
    ]
    return InputError(f"{error}{resting_on(work.root, paths)}")


def resting_on(root: Path, paths: Sequence[str]) -> str:
    """Name the published files that a fault has gone into, as the end of its message."""
    if not paths:
        return ""
    names = [Path(path).name for path in paths[:_MOST_NAMED]]
    more = f", and {len(paths) - len(names)} more" if len(paths) > len(names) else ""
    return (
        f"\n  {len(paths)} published files under {root} rest on this, and are left as they are: "
        f"{', '.join(names)}{more}. Mend the input, and publish a new version"
    )


def settle_unchecked(
    jobs: Iterable[Job], statuses: dict[str, Status], executor: Executor, *, keep: bool
) -> dict[str, str]:
    """Read the sources of unchecked files again, and mark each as done or as different. Returns errors by member.

    With `keep`, the records are renewed, so that the next run need not compare them.
    """
    unchecked = only(jobs, in_state(statuses, State.UNCHECKED))
    count = sum(len(job.files) for job in unchecked)
    title = f"comparing {count} published files with their sources, as those or the reader have changed"
    failures: dict[str, str] = {}
    for member, records, error in run_jobs(executor, title, _recheck, unchecked):
        if error:
            failures.setdefault(member, str(error))
        for path, record in (records or {}).items():
            statuses[path] = Status(State.DONE) if record else Status(State.DIFFERENT, _OTHER_VALUES)
            if record and keep:
                save_record(unchecked[0].root, record)
    return failures


def _recheck(job: Job, statistics: Statistics) -> dict[str, Record | None]:
    """Give each file's renewed record, or None if it is out of date.

    The checksum of the predictors decides. Where that cannot tell, the values are computed again and compared.
    """
    checksums = predictor_checksums(job, statistics)
    records = {file.path: record for file in job.files if (record := read_record(job.root, file.path))}
    by_values = {path for path, each in records.items() if not each.inputs or not has_todays_downscaling(each.reader)}
    same = files_with_todays_values(job.only(by_values), statistics)
    renewed: dict[str, Record | None] = {}
    for file in job.files:
        record = records.get(file.path)
        renewed[file.path] = None
        if record and (file.path in same if file.path in by_values else record.inputs == checksums[file.model]):
            renewed[file.path] = replace(
                file.draft, sha256=record.sha256, size=record.size, inputs=checksums[file.model]
            )
    return renewed


def refuse_outdated(root: Path, reasons: Mapping[str, str]) -> None:
    """Refuse to go on if any published file is out of date. `reasons` says why, by path."""
    if reasons:
        raise InputError(
            f"{len(reasons)} published files are out of date, such as {root / min(reasons)}: {reasons[min(reasons)]}. "
            "Keep them and set a new publish.version, or replace them with --overwrite"
        )


@dataclass(frozen=True)
class Overwriting:
    """An `--overwrite` of some files. It notes the checksums that it found, so that it can go on after a stop."""

    root: Path
    drafts: Sequence[Record]

    @property
    def _note(self) -> Path:
        return self.root / STATE / f"overwrite-{digest([(each.path, each.settings_hash) for each in self.drafts])}.json"

    def begin(self) -> set[str]:
        """Return the files that an interrupted try has written already."""
        now = {draft.path: record.sha256 for draft in self.drafts if (record := read_record(self.root, draft.path))}
        with suppress(OSError, ValueError, KeyError, TypeError):
            before = json.loads(self._note.read_text(encoding="utf-8"))["checksums"]
            renewed = [draft for draft in self.drafts if now.get(draft.path) != before.get(draft.path)]
            done = {draft.path for draft in renewed if output_status(self.root, draft).state == State.DONE}
            if done:
                log.warning("an --overwrite was stopped after %d files, and this one goes on from there", len(done))
            return done
        write_json(self._note, {"format_version": FORMAT_VERSION, "checksums": now})
        return set()

    def finish(self) -> None:
        """Forget it, once every task has had its turn. The next `--overwrite` starts anew, also after failures."""
        self._note.unlink(missing_ok=True)


def superseded_files(work: Work, overwrite: bool) -> dict[str, str]:
    """Map published files to the planned ones that replace them under another name, as after a change of period."""
    planned = {file.path for file in work.files}
    spans = {span_of(file.path): file.path for job in work.jobs for file in job.files}
    folders = {folder for folder, _ in spans}
    others = sorted({f"{f}/{file.name}" for f in folders for file in (work.root / f).glob("*.nc")} - planned)
    superseded = {old: spans[span_of(old)] for old in others if span_of(old) in spans}
    if superseded and not overwrite:
        raise InputError(
            f"{work.root / next(iter(superseded))} covers other days than the recipe now asks for. "
            "Keep it and set a new publish.version, or replace it with --overwrite"
        )
    if kept := [old for old in others if old not in superseded]:
        log.warning("%d published files lie outside the recipe's periods and are kept, such as %s", len(kept), kept[0])
    return superseded
