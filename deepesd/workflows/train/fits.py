"""One fit of a model, on all its training days or without a fold's, as tasks that go on where they stopped.

Each of a model's networks is a task, and a last one assembles them in a model folder. `compare` shares all of this.
"""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
from distributed import Future

from deepesd.compute.cluster import cpu_workers, open_workers
from deepesd.compute.progress import tracking
from deepesd.days import Period
from deepesd.errors import DeepESDError, InputError
from deepesd.harmonize.monthly import Moments, Sums
from deepesd.inputs.training_set import mapped
from deepesd.model.metadata import ModelMetadata
from deepesd.model.runner import Runner
from deepesd.recipe.sections import Cluster
from deepesd.storage import atomic, scratch
from deepesd.training.architectures import NeuralArchitecture
from deepesd.training.data import Progress, TrainingData, blocks
from deepesd.training.entry import fit_and_export, fit_one_network
from deepesd.training.settings import Network
from deepesd.training.size import training_bytes
from deepesd.workflows.train.folders import complete_model

_WORTH_A_CLUSTER = 20_000_000  # observed values in all regressions; fewer are fitted before workers have started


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

    def inputs_for(self, metadata: ModelMetadata, rows: np.ndarray) -> np.ndarray:
        """These days' inputs with another model's context days and standardization."""
        inputs, offsets = np.load(self.inputs, "r")[rows], self.metadata.predictors.context_days
        by_offset = inputs.reshape(len(rows), len(offsets), -1, *inputs.shape[2:])
        chosen = by_offset[:, [offsets.index(offset) for offset in metadata.predictors.context_days]]
        ours, theirs = self.metadata.statistics.training, metadata.statistics.training
        sd = np.where(theirs.sd > 0, theirs.sd, np.inf)
        moved = chosen * (ours.sd / sd).astype(np.float32) + ((ours.mean - theirs.mean) / sd).astype(np.float32)
        return moved.reshape(len(rows), *metadata.predictors.input_shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelFit:
    title: str
    shared: SharedData
    network: Network
    context_days: tuple[int, ...]
    seed: int
    held: np.ndarray | None  # the rows that it must not see
    key: str  # of all that decides it
    folder: Path
    cache: Path

    @property
    def checkpoints(self) -> Path:
        return self.cache / "checkpoints" / self.key

    @property
    def is_done(self) -> bool:
        return holds_fit(self.folder, self.key)

    @property
    def separate_networks(self) -> int:
        """How many tasks come before the last. One network is fitted where it is assembled."""
        return self.network.networks if self.network.networks > 1 else 0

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
        parts = [self._kept[block] for block in blocks(len(self._kept), int(np.prod(shared.predictors.input_shape)))]
        first, *rest = (Sums.of(self.shared.inputs_for(today, rows), self.shared.bare.days[rows]) for rows in parts)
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
                inputs[block] = self.shared.inputs_for(self.metadata, rows[block])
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
        return Runner.load(folder).metadata.provenance.get("fit_key") == key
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


def assemble(fit: ModelFit, *_after: object) -> None:
    """Fit whatever is not fitted yet, and write `fit.folder`."""
    with fit.data() as data, atomic(fit.folder) as folder, _epochs(fit.title) as progress:
        folder.mkdir()
        report = fit_and_export(fit.network, data, fit.seed, folder, checkpoints=fit.checkpoints, progress=progress)
        provenance = {"fit_key": fit.key, "fit": report}
        if fit.held is not None:
            provenance["held_out"] = str(Period.spanning(fit.shared.bare.days[fit.held]))
        complete_model(folder, fit.metadata, data, provenance=provenance, cache=fit.cache)
    shutil.rmtree(fit.checkpoints, ignore_errors=True)


def run_fits(cluster: Cluster, fits: list[ModelFit]) -> dict[ModelFit, DeepESDError]:
    """Returns the errors. A fit that fails stops no other."""
    if _is_better_here(cluster, fits):
        errors = {}
        for fit in fits:
            try:
                assemble(fit)
            except DeepESDError as error:
                errors[fit] = error
        return errors
    on_gpu = {fit: fit.network.training.device == "cuda" for fit in fits}
    futures: dict[Future, ModelFit] = {}
    with (open_workers if any(on_gpu.values()) else cpu_workers)(cluster) as workers:
        # The largest go first, so that none is left to run alone at the end.
        for rank, fit in enumerate(sorted(fits, key=lambda fit: fit.memory, reverse=True)):
            options: dict[str, Any] = {"inference": on_gpu[fit], "memory": fit.memory, "priority": -rank}
            networks = [workers.submit(fit_network, (fit, n), **options) for n in range(fit.separate_networks)]
            futures |= dict.fromkeys([*networks, workers.submit(assemble, fit, *networks, **options)], fit)
        outcomes = workers.completed(f"training {len(fits)} models", list(futures))
        return {futures[future]: error for future, _, error in outcomes if error}


def _is_better_here(cluster: Cluster, fits: list[ModelFit]) -> bool:
    """Whether workers would gain less than they take to start. The model's bytes are the same either way."""
    has_networks = any(isinstance(fit.network.design, NeuralArchitecture) for fit in fits)
    values = sum(len(fit.shared.bare.days) * len(fit.shared.metadata.sites) for fit in fits)
    if not has_networks and values < _WORTH_A_CLUSTER:
        return True
    tasks = sum(max(fit.separate_networks, 1) for fit in fits)
    return cluster.kind == "local" and (tasks == 1 or cluster.workers == 1)
