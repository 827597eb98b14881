"""What an output root holds already, and what may be replaced. A published file never changes silently."""

import json
import logging
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from deepesd.errors import InputError
from deepesd.publish.names import DAILY
from deepesd.publish.records import STATE, State, read_record
from deepesd.storage import digest, write_json
from deepesd.workflows.produce.jobs import Job
from deepesd.workflows.produce.work import Work

if TYPE_CHECKING:
    from deepesd.workflows.produce.evaluation import EvaluationJob

log = logging.getLogger(__name__)

FORMAT_VERSION = 1

SomeJob = TypeVar("SomeJob", Job, "EvaluationJob")


def only(jobs: list[SomeJob], paths: Collection[str]) -> list[SomeJob]:
    """The jobs, cut down to these files."""
    cut = (replace(job, outputs=[output for output in job.outputs if output.path in paths]) for job in jobs)
    return [job for job in cut if job.outputs]


def in_state(states: Mapping[str, State], *wanted: State) -> set[str]:
    return {path for path, state in states.items() if state in wanted}


def refuse_different(root: Path, paths: Collection[str]) -> None:
    if paths:
        raise InputError(
            f"{len(paths)} published files are out of date, such as {root / min(paths)}: they were made from another "
            "source, model or setting, or from values that are now read otherwise. "
            "Keep them and set a new publish.version, or replace them with --overwrite"
        )


@dataclass(frozen=True)
class Overwriting:
    """An `--overwrite` of some jobs. It notes the checksums that it found, so that it can go on after a stop."""

    root: Path
    jobs: Sequence["Job | EvaluationJob"]

    @property
    def _note(self) -> Path:
        files = [(output.path, output.choices) for job in self.jobs for output in job.outputs]
        return self.root / STATE / f"overwrite-{digest(files)}.json"

    def begin(self) -> set[str]:
        """Returns the files that an interrupted try of it has written already."""
        outputs = [output for job in self.jobs for output in job.outputs]
        now = {output.path: record.sha256 for output in outputs if (record := read_record(self.root, output.path))}
        with suppress(OSError, ValueError, KeyError, TypeError):
            before = json.loads(self._note.read_text(encoding="utf-8"))["checksums"]
            renewed = [output for output in outputs if now.get(output.path) != before.get(output.path)]
            return {output.path for output in renewed if output.state(self.root) == State.DONE}
        write_json(self._note, {"format_version": FORMAT_VERSION, "checksums": now})
        return set()

    def finish(self) -> None:
        self._note.unlink(missing_ok=True)


def superseded_files(work: Work, jobs: Sequence["Job | EvaluationJob"], overwrite: bool) -> dict[str, str]:
    """Published files that a planned one replaces under another name, as after a change of period."""
    planned = {output.path for job in (*work.jobs, *jobs) for output in job.outputs}
    spans = {_span(output.path): output.path for job in jobs for output in job.outputs}
    folders = {folder for folder, _ in spans}
    others = sorted({f"{f}/{file.name}" for f in folders for file in (work.root / f).glob("*.nc")} - planned)
    superseded = {old: spans[_span(old)] for old in others if _span(old) in spans}
    if superseded and not overwrite:
        raise InputError(
            f"{work.root / next(iter(superseded))} covers other days than the recipe now asks for. "
            "Keep it and set a new publish.version, or replace it with --overwrite"
        )
    if kept := [old for old in others if old not in superseded]:
        log.warning("%d published files lie outside the recipe's periods and are kept, such as %s", len(kept), kept[0])
    return superseded


def _span(path: str) -> tuple[str, int | None]:
    """A file's dataset and five-year block."""
    folder, _, name = path.rpartition("/")
    return folder, DAILY.block_in_name(name)
