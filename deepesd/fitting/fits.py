"""Fit a model, on all its training days or without a fold's, as tasks that go on where they stopped.

Each of a model's networks is a task, and a last one assembles them in a model folder.
"""

import logging
import math
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import cast

import numpy as np

from deepesd.compute.executor import Task
from deepesd.days import Period
from deepesd.errors import InputError
from deepesd.harmonize.monthly import Moments, Sums
from deepesd.inputs.model_status import confirmation_of
from deepesd.model.calibrate import calibrated
from deepesd.model.folder import NETWORK, model_hash, read_card, write_folder
from deepesd.model.metadata import ModelMetadata, Provenance
from deepesd.model.runner import Runner
from deepesd.progress import tracking
from deepesd.storage import atomic, mapped, scratch
from deepesd.training.architectures import NeuralArchitecture
from deepesd.training.data import Progress, TrainingData, blocks
from deepesd.training.entry import fit_and_export, fit_one_network
from deepesd.training.settings import Network
from deepesd.training.size import training_bytes

REGRESSED_A_SECOND = 5_000_000  # observed values, on one core

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class SharedData:
    """What the fits of one model share. The large arrays travel as the paths of their files."""

    bare: TrainingData  # with its inputs and targets left empty
    inputs: Path
    targets: Path
    metadata: ModelMetadata  # of the model before it is fitted
    calendar: str

    @classmethod
    def of(cls, data: TrainingData, metadata: ModelMetadata, calendar: str) -> "SharedData":
        inputs, targets = cast(np.memmap, data.inputs), cast(np.memmap, data.targets)
        inputs.flush()  # workers on other nodes read them
        targets.flush()
        return cls(
            bare=replace(data, inputs=np.empty(0), targets=np.empty(0)),
            inputs=Path(str(inputs.filename)),
            targets=Path(str(targets.filename)),
            metadata=metadata,
            calendar=calendar,
        )

    def data(self) -> TrainingData:
        return replace(self.bare, inputs=np.load(self.inputs, "r"), targets=np.load(self.targets, "r"))

    def network_inputs(self, metadata: ModelMetadata, days: np.ndarray) -> np.ndarray:
        """Give these days' inputs with another model's context days and standardization."""
        rows = np.searchsorted(self.bare.days, days)
        inputs, offsets = np.load(self.inputs, "r")[rows], self.metadata.predictors.context_days
        by_offset = inputs.reshape(len(rows), len(offsets), -1, *inputs.shape[2:])
        chosen = by_offset[:, [offsets.index(offset) for offset in metadata.predictors.context_days]]
        ours, theirs = self.metadata.statistics.training, metadata.statistics.training
        sd = np.where(theirs.sd > 0, theirs.sd, np.inf)
        moved = chosen * (ours.sd / sd).astype(np.float32) + ((ours.mean - theirs.mean) / sd).astype(np.float32)
        return moved.reshape(len(rows), *metadata.predictors.input_shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelFit:
    """One network or GLM to fit to some rows of the shared data, and the folder that it goes to."""

    title: str
    shared: SharedData
    network: Network
    context_days: tuple[int, ...]
    seed: int
    held: np.ndarray | None = None  # the rows that it must not see
    key: str  # of all that decides it
    folder: Path
    cache: Path
    is_drawn: bool = True  # if not, it needs no spatial dependence

    @property
    def checkpoints(self) -> Path:
        return self.cache / "checkpoints" / self.key

    @property
    def is_done(self) -> bool:
        return holds_fit(self.folder, self.key)

    @property
    def held_days(self) -> np.ndarray:
        return self.shared.bare.days[slice(0) if self.held is None else self.held]

    def task(self, name: str, function: Callable[..., object], argument: object, after: tuple[Task, ...] = ()) -> Task:
        """Make a task that does some of this fit, and so needs its time, memory and device."""
        seconds = math.inf
        if not isinstance(self.network.design, NeuralArchitecture):
            seconds = len(self.shared.bare.days) * len(self.shared.metadata.sites) / REGRESSED_A_SECOND
        return Task(
            key=f"{name}-{self.key}",
            function=function,
            argument=argument,
            seconds=seconds,
            memory=self.memory,
            gpu=self.network.training.device == "cuda",
            after=after,
        )

    def tasks(self) -> list[Task]:
        """List a task for each of several networks, and last the one that assembles them."""
        numbers = range(self.network.networks if self.network.networks > 1 else 0)
        networks = [self.task(f"network {number}", fit_network, (self, number)) for number in numbers]
        return [*networks, self.task("assemble", assemble, self, after=tuple(networks))]

    @property
    def memory(self) -> int:
        """About the most that one of its tasks takes, in bytes."""
        metadata = self.shared.metadata
        shape = replace(metadata.predictors, context_days=self.context_days).input_shape
        return training_bytes(self.network, shape, len(metadata.sites))

    @cached_property
    def metadata(self) -> ModelMetadata:
        """Before it is fitted. A fold is standardized from its own days."""
        shared = self.shared.metadata
        metadata = replace(
            shared,
            distribution=self.network.output_distribution,
            ordered=self.network.constraint != "none",
            predictors=replace(shared.predictors, context_days=self.context_days),
        )
        if self.held is None:
            return metadata
        nearest_day = min(shared.predictors.context_days, key=abs)
        today = replace(shared, predictors=replace(shared.predictors, context_days=(nearest_day,)))
        kept_days = self.shared.bare.days[self._kept]
        parts = [kept_days[block] for block in blocks(len(kept_days), int(np.prod(shared.predictors.input_shape)))]
        first, *rest = (Sums.of(self.shared.network_inputs(today, days), days) for days in parts)
        own, whole = sum(rest, first).pooled(), shared.statistics.training
        training = Moments(whole.mean + whole.sd * own.mean, whole.sd * np.where(own.sd > 1e-6, own.sd, 0))
        return replace(metadata, statistics=replace(shared.statistics, training=training))

    @property
    def _kept(self) -> np.ndarray:
        every = np.arange(len(self.shared.bare.days))
        return every if self.held is None else np.delete(every, self.held)

    @contextmanager
    def data(self) -> Iterator[TrainingData]:
        whole, rows = self.shared.data(), self._kept
        if self.held is None:
            yield whole
            return
        with scratch(self.cache) as room:
            inputs = mapped(room / "inputs.npy", (len(rows), *self.metadata.predictors.input_shape))
            targets = mapped(room / "targets.npy", (len(rows), *whole.targets.shape[1:]))
            observed = np.zeros(whole.targets.shape[1:], bool)
            for block in blocks(len(rows), whole.inputs[0].size + whole.targets[0].size):
                inputs[block] = self.shared.network_inputs(self.metadata, whole.days[rows[block]])
                targets[block] = whole.targets[rows[block]]
                observed |= np.isfinite(targets[block]).any(axis=0)
            if not observed.all():
                raise InputError(
                    f"{self.title}: a site is observed only on the days held out. Raise target.min_coverage, or use "
                    "more folds"
                )
            yield replace(whole, inputs=inputs, targets=targets, days=whole.days[rows])


def holds_fit(folder: Path, key: str) -> bool:
    with suppress(InputError):
        return Runner.load(folder).metadata.provenance.fit_key == key
    return False


@contextmanager
def _epochs(title: str) -> Iterator[Progress]:
    with tracking(f"training {title}") as update:

        def progress(epoch: int, epochs: int, loss: float, validation_loss: float) -> None:
            update(epoch, epochs, f"loss {loss:.3f}, validation {validation_loss:.3f}")

        yield progress


def fit_network(task: tuple[ModelFit, int]) -> None:
    fit, number = task
    with fit.data() as data, _epochs(f"{fit.title}, network {number + 1}") as progress:
        fit_one_network(fit.network, data, fit.seed, number, checkpoints=fit.checkpoints, progress=progress)


def assemble(fit: ModelFit, regressions: Sequence[np.ndarray] | None = None) -> None:
    """Fit whatever is not fitted yet, and write `fit.folder`. Other tasks may have fitted a GLM's `regressions`."""
    with fit.data() as data, atomic(fit.folder) as folder, _epochs(fit.title) as progress:
        folder.mkdir()
        report = fit_and_export(
            fit.network, data, fit.seed, folder, checkpoints=fit.checkpoints, progress=progress, regressions=regressions
        )
        provenance = Provenance(fit_key=fit.key, fit=report)
        if fit.held is not None:
            provenance = replace(provenance, held_out=str(Period.spanning(fit.held_days)))
        complete_model(folder, fit.metadata, data, provenance=provenance, cache=fit.cache, is_drawn=fit.is_drawn)
    shutil.rmtree(fit.checkpoints, ignore_errors=True)


def complete_model(
    folder: Path,
    metadata: ModelMetadata,
    data: TrainingData,
    *,
    provenance: Provenance,
    cache: Path,
    is_drawn: bool = True,
) -> None:
    """Make a model of a folder that holds only a network: calibrate it on its training data, and write the rest."""
    with scratch(cache) as room:
        fitted = calibrated(
            metadata, folder, inputs=data.inputs, targets=data.targets, days=data.days, scratch=room, is_drawn=is_drawn
        )
    write_folder(folder, replace(fitted, provenance=provenance))


def set_aside(folder: Path, *, successor: Path, workdir: Path) -> None:
    """Keep the model that a new one replaces: published files name it by its hash, and may lie anywhere."""
    confirmation_of(folder).unlink(missing_ok=True)
    try:
        old_hash = model_hash(read_card(folder))
    except InputError:
        return
    kept = workdir / "replaced-models" / f"{folder.name}-{old_hash}"
    if old_hash != model_hash(read_card(successor)):
        if not kept.exists():
            kept.parent.mkdir(exist_ok=True)
            shutil.move(folder, kept)
        log.info("the model that %s replaces is kept as %s", folder.name, kept)


def link_network(source: Path, folder: Path) -> None:
    """Put the network's files of one model folder into another, without a copy where the file system allows."""
    for file in source.glob(f"{NETWORK}*"):
        try:
            os.link(file, folder / file.name)
        except OSError:
            shutil.copyfile(file, folder / file.name)
