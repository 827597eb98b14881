"""One job: the files of one run over five years, from cached predictors to their place in the published tree.

`downscale` is the method. Everything here runs on workers, and so imports little.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import numpy as np

from deepesd.compute.executor import Task
from deepesd.days import Period
from deepesd.downscaling.cache import count_filled
from deepesd.downscaling.harmonize import Harmonizer, Statistics, harmonize
from deepesd.downscaling.predict import Networks, predict
from deepesd.downscaling.predictors import PredictorSeries
from deepesd.downscaling.screen import Verdict
from deepesd.downscaling.signal import Signal
from deepesd.errors import WorkError
from deepesd.model.draws import Sampling
from deepesd.model.runner import Runner
from deepesd.publish.checks import ValueCheck
from deepesd.publish.methods import claiming, method_in
from deepesd.publish.profiles import Tables
from deepesd.publish.records import STATE, Record, State, output_status, publishing
from deepesd.publish.writer import FILL, writing
from deepesd.screening.findings import REANALYSIS, Finding, recorded
from deepesd.storage import digest, locked

_OPEN_FILES = 60


def downscale(job: "Job", statistics: Statistics) -> Iterator[tuple["OutputFile", np.ndarray, np.ndarray]]:
    """Yield a file, some of its days, and their values as (days, sites) in CMIP units. Each file's come in order.

    `statistics` are the monthly means and moments of the run, which earlier tasks have taken.
    """
    adjustments = {}
    signals = {}
    for name, method in job.methods.items():
        metadata = method.networks.model.metadata
        adjustments[name] = job.harmonizer.adjustments(statistics, metadata.statistics)
        signals[name] = method.signal.by_month(statistics, metadata, job.days)

    for days, year in job.predictors.years(job.days):
        regridded = year.loaded()
        for name, method in job.methods.items():
            harmonized = harmonize(regridded, adjustments[name])
            # This standardizes the predictors, applies the signal, and runs the network a quarter at a time.
            for batch in predict(method.networks, harmonized, days, signals[name], job.device):
                for sampling, files in job.realizations_of(name):
                    values = batch.sample(sampling)
                    for file in files:
                        yield file, batch.days, values[:, batch.metadata.variables.index(file.variable)]


@dataclass(frozen=True)
class RunId:
    """One experiment of one member, or of the reanalysis."""

    member: str
    experiment: str
    calendar: str


@dataclass(frozen=True)
class Method:
    """How one of the recipe's models is applied."""

    networks: Networks
    signal: Signal


@dataclass(frozen=True, eq=False, kw_only=True)
class OutputFile:
    """One daily file: a variable of one realization of one model."""

    draft: Record  # its path and fingerprints; the latter are empty until its model is trained
    model: str  # the recipe's name for it
    variable: str
    sampling: Sampling
    attributes: dict[str, str]
    day_count: int

    @property
    def path(self) -> str:
        """Below the root."""
        return self.draft.path


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """The files of one run and five-year span, and all that goes into them."""

    root: Path
    run: RunId
    days: np.ndarray
    predictors: PredictorSeries  # with the context days
    harmonizer: Harmonizer
    methods: dict[str, Method]  # by the model's name
    files: list[OutputFile]
    tables: Tables
    device: str
    sources: Sequence[tuple[str, Period]]  # the days of each experiment that its values rest on
    overwrite: bool = False
    # The tasks that come before it, which stay behind when it travels to a worker.
    reading: tuple[Task, ...]
    statistics: Mapping[str, Task]
    screenings: tuple[Task, ...] = ()  # of its whole member. A fault stops the job

    def only(self, paths: Collection[str]) -> "Job":
        """Cut the job down to these files, and to the models that they need."""
        files = [file for file in self.files if file.path in paths]
        return replace(self, files=files, methods={file.model: self.methods[file.model] for file in files})

    def in_groups(self) -> Iterator["Job"]:
        """Cut the job into parts with no more files than can be open at once."""
        for start in range(0, len(self.files), _OPEN_FILES):
            yield self.only({file.path for file in self.files[start : start + _OPEN_FILES]})

    def realizations_of(self, model: str) -> Iterator[tuple[Sampling, Iterator[OutputFile]]]:
        """Group a model's files by their draws, which joint variables share."""
        return groupby((file for file in self.files if file.model == model), lambda file: file.sampling)

    def runner_of(self, file: OutputFile) -> Runner:
        return self.methods[file.model].networks.model

    def task(self, function: Callable[["Job", Statistics], object]) -> Task:
        """Make the task that calls `function` once the predictors are read and the statistics taken."""
        keys = [*self.harmonizer.keys, *(key for method in self.methods.values() for key in method.signal.keys)]
        return Task(
            key=self.files[0].path,
            function=function,
            argument=replace(self, reading=(), statistics={}, screenings=()),
            inputs=(*self.screenings, *(self.statistics[key] for key in dict.fromkeys(keys))),
            after=self.reading,
        )


def publish(job: Job, statistics: Statistics) -> list[str]:
    """Write the job's files, check their values, and give them their names and records. Returns their paths."""
    # Another process may be writing these files. Wait for its lock, then skip those that it finished.
    with locked(job.root / STATE / f"{digest(job.run.member, job.run.experiment, job.days[0])}.lock"):
        job = job.only({file.path for file in job.files if job.overwrite or _is_left(job.root, file)})
        for group in job.in_groups():
            checksums = predictor_checksums(group, statistics)
            drafts = [replace(file.draft, inputs=checksums[file.model]) for file in group.files]
            methods = [(file.draft, method_in(file.attributes)) for file in group.files]
            with publishing(job.root, drafts, claiming(job.root, methods, job.overwrite)) as parts:
                _write(group, statistics, parts)
    return [file.path for file in job.files]


def _is_left(root: Path, file: OutputFile) -> bool:
    state = output_status(root, file.draft).state
    if state == State.DIFFERENT:
        raise WorkError(
            f"another run, with other settings, has just published {root / file.path}: set a new publish.version"
        )
    return state in (State.NEW, State.DAMAGED)


def _write(job: Job, statistics: Statistics, parts: dict[str, Path]) -> None:
    """Stream the values into the files at `parts`."""
    filled = count_filled(job.predictors.cached, job.days)
    noted = {"deepesd_filled_values": filled_text(filled)}
    noted["deepesd_device"] = job.device  # it decides the last bits of the values, but no fingerprint
    if job.harmonizer.reference:
        noted["deepesd_reference_checksum"] = statistics[job.harmonizer.reference].checksum
    with ExitStack() as open_files:
        append = {}
        for file in job.files:
            opened = writing(
                parts[file.path],
                job.tables,
                file.attributes | noted | {"deepesd_findings": recorded(findings_of(job, file, statistics))},
                grid=job.runner_of(file).metadata.target,
                days=job.days,
                calendar=job.run.calendar,
            )
            append[file] = open_files.enter_context(opened)
        for file, _, maps in checked_maps(job, statistics):
            append[file](maps)


def checked_maps(job: Job, statistics: Statistics) -> Iterator[tuple[OutputFile, np.ndarray, np.ndarray]]:
    """As `downscale`, with the values laid out on the target. An impossible value stops the job."""
    checks = {file: ValueCheck(file.variable) for file in job.files}
    for file, days, values in downscale(job, statistics):
        _refuse(job, file, checks[file].fault_in(values, days))
        yield file, days, job.runner_of(file).on_grid(values, FILL)
    for file in job.files:
        _refuse(job, file, checks[file].fault_of_all())


def filled_text(counts: Mapping[str, int]) -> str:
    """Say how many missing values of each channel were filled, for a file's attribute."""
    return ", ".join(f"{name}: {count}" for name, count in counts.items()) or "none"


def findings_of(job: Job, file: OutputFile, statistics: Statistics) -> list[Finding]:
    """List what the screening found in a file's member, and in the reanalysis that its model learnt from."""
    verdicts = [each for each in statistics.values() if isinstance(each, Verdict)]
    of_training = [Finding(**each) for each in job.runner_of(file).metadata.provenance.findings]
    of_member = [finding for verdict in verdicts for finding in verdict.findings]
    return [*of_member, *(finding for finding in of_training if finding.subject == REANALYSIS)]


def _refuse(job: Job, file: OutputFile, fault: str | None) -> None:
    if fault:
        raise WorkError(
            f"{Path(file.path).name} is not written, as {fault}. The model {job.runner_of(file).folder.name} is "
            "given predictors far from those it learnt, or learnt from misread observations: see `deepesd plan` and "
            "`deepesd predictors --stage standardized`"
        )


def predictor_checksums(job: Job, statistics: Statistics) -> dict[str, str]:
    """Hash, for each model, all the GCM's values that shape its files, whatever files they came from."""
    shared = job.predictors.checksum(), [statistics[key].checksum for key in job.harmonizer.keys]
    return {
        name: digest(shared, [statistics[key].checksum for key in method.signal.keys])
        for name, method in job.methods.items()
    }
