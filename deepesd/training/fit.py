"""The training loop of one network, with its optimizer and its checkpoints."""

import copy
import logging
import math
import os
import time
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepesd.errors import InputError, WorkError
from deepesd.training.data import Progress, TrainingData
from deepesd.training.downscaler import Downscaler, dense_layers
from deepesd.training.settings import FitSettings

_WARM_UP = 0.2
_FULL_RATE_FEATURES = 100
_FASTEST_SECOND_LAYER = 3  # times the rate; after only a few components, a low-rank layer would lag behind

log = logging.getLogger(__name__)

INTERVAL_SECONDS = 10.0
_WORK_PER_WRITE = 20  # so that writing takes at most a twentieth of the time
_ASSUMED_BYTES_PER_SECOND = 500e6

_RUN_DAYS = 7
_AVERAGED_STEPS = 200


@contextmanager
def repeatable_torch(device: str, threads: int) -> Iterator[None]:
    if device == "cuda":
        if not torch.cuda.is_available():
            reason = "finds no usable GPU" if torch.version.cuda else "was built without CUDA"
            raise InputError(
                f"training.device is cuda, but PyTorch {torch.__version__} {reason}: "
                "run on a GPU node with a CUDA build of PyTorch, or set training.device to cpu"
            )
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    threads_before = torch.get_num_threads()
    # On a GPU, the gradient of `index_select` is otherwise summed in any order.
    if switched := device == "cuda" and not torch.are_deterministic_algorithms_enabled():
        torch.use_deterministic_algorithms(True)
    torch.set_num_threads(threads)
    # The optimizer's averages for idle units decay into denormal numbers, which many CPUs handle slowly.
    torch.set_flush_denormal(True)
    try:
        with (
            torch.random.fork_rng(devices=[torch.cuda.current_device()] if device == "cuda" else []),
            torch.backends.cudnn.flags(enabled=True, benchmark=False, deterministic=True, allow_tf32=False),
        ):
            yield
    finally:
        if switched:
            torch.use_deterministic_algorithms(False)
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads_before)


def seed_all(*key: int) -> np.random.Generator:
    """Seed torch and a new generator from `key`, so that a checkpoint needs no random state."""
    generator = np.random.default_rng([part % 2**64 for part in key])
    seed = int(generator.integers(2**63))
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed(seed)
    return generator


def adamw_for(model: Downscaler, settings: FitSettings) -> torch.optim.AdamW:
    """One group for the body, and one for each output layer. Frozen weights are left out."""
    rates = {model.body: settings.learning_rate}
    layers = dense_layers(model.output)
    if settings.preset == "fast" and layers:
        for layer, most in zip(layers, (1, _FASTEST_SECOND_LAYER), strict=False):
            # Adam moves every weight by about the rate, so an output moves by that times its number of features.
            rates[layer] = settings.learning_rate * min(most, _FULL_RATE_FEATURES / layer.in_features)
    else:
        rates[model.output] = settings.learning_rate
    groups = [
        {"params": [values for values in part.parameters() if values.requires_grad], "lr": rate, "peak_lr": rate}
        for part, rate in rates.items()
    ]
    optimizer = torch.optim.AdamW(groups, weight_decay=settings.weight_decay, fused=True)
    # torch would make the state at the first step. A checkpoint is copied into it before that, which also keeps
    # the memory layout of the weights, as the fused update needs.
    for group in optimizer.param_groups:
        for values in group["params"]:
            optimizer.state[values] = {
                "exp_avg": torch.zeros_like(values),
                "exp_avg_sq": torch.zeros_like(values),
                "step": torch.zeros((), device=values.device),
            }
    return optimizer


def state_of(optimizer: torch.optim.AdamW) -> list[Tensor]:
    """The optimizer's own tensors, in a fixed order."""
    return [
        optimizer.state[values][key]
        for group in optimizer.param_groups
        for key in ("exp_avg", "exp_avg_sq", "step")
        for values in group["params"]
    ]


def follow_one_cycle(optimizer: torch.optim.AdamW, done: float) -> None:
    """Set the learning rates for the moment when the share `done` of the steps is behind."""
    if done < _WARM_UP:
        share = 0.04 + 0.96 * done / _WARM_UP
    else:
        share = (1 + math.cos(math.pi * (done - _WARM_UP) / (1 - _WARM_UP))) / 2
    for group in optimizer.param_groups:
        group["lr"] = group["peak_lr"] * share


class Checkpoint:
    def __init__(self, path: Path) -> None:
        self.path, self._written, self._write_seconds = path, time.monotonic(), 0.0

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the saved arrays, by name; none if the file is absent or fails its checksums."""
        try:
            return {name: values.shape for name, values in self.arrays()}
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, EOFError, KeyError, NotImplementedError, zipfile.BadZipFile) as error:
            log.warning("The checkpoint %s is damaged (%s), so this network starts again", self.path, error)
            return {}

    def arrays(self, names: Iterable[str] | None = None) -> Iterator[tuple[str, np.ndarray]]:
        """One at a time: all at once, they would double the memory of a fit that resumes."""
        with self.path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
            for name in saved.files if names is None else names:
                yield name, saved[name]

    def is_due(self, size: int) -> bool:
        """Whether enough work has been done to be worth writing `size` bytes."""
        cost = self._write_seconds or size / _ASSUMED_BYTES_PER_SECOND
        return time.monotonic() - self._written >= max(INTERVAL_SECONDS, _WORK_PER_WRITE * cost)

    def save(self, arrays: dict[str, np.ndarray]) -> None:
        started, partial = time.monotonic(), self.path.with_suffix(f".{os.getpid()}.partial")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                np.savez(file, allow_pickle=False, **arrays)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)
        finally:
            partial.unlink(missing_ok=True)
        self._written = time.monotonic()
        self._write_seconds = self._written - started


def split_days(count: int, fraction: float, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Rows to train on and to validate on. Whole weeks are held out, as a day is much like the next."""
    run = np.arange(count) // (_RUN_DAYS if count * fraction >= 10 * _RUN_DAYS else 1)
    held = np.isin(run, generator.permutation(run[-1] + 1)[: math.ceil(fraction * (run[-1] + 1))])
    return np.flatnonzero(~held), np.flatnonzero(held)


class Fit:
    """Trains `model` in place, and leaves it with the weights of its best epoch."""

    def __init__(self, model: Downscaler, data: TrainingData, settings: FitSettings, key: tuple[int, int]) -> None:
        self.model, self.data, self.settings, self.key = model, data, settings, key
        self.training_rows, self.validation_rows = split_days(
            len(data.inputs), settings.validation_fraction, seed_all(*key, 0, 1)
        )
        self.fast = settings.preset == "fast"
        # The fast preset steps a copy, and `model` follows it as a running average, which generalizes better.
        self.stepped = copy.deepcopy(model) if self.fast else model
        self.optimizer = adamw_for(self.stepped, settings)
        self.weights: list[Tensor] = list(model.state_dict().values())
        self.stepped_weights: list[Tensor] = list(self.stepped.state_dict().values()) if self.fast else []
        # Left unwritten, and so taking no memory, until an epoch before the last is the best.
        self.best = [torch.empty_like(values, device="cpu") for values in self.weights]
        self.losses: list[list[float]] = []  # training and validation, by epoch
        self.earlier_seconds = 0.0  # of CPU time, which other runs spent on the epochs in the checkpoint

    def run(self, checkpoint: Checkpoint, progress: Progress | None, keep_result: bool) -> dict[str, Any]:
        """Returns the loss history. With `keep_result`, a later run finds this network finished."""
        self._restore(checkpoint)
        started = time.process_time()
        while not self._finished():
            training = self._train_epoch()
            self.losses.append([training, self._validate() if len(self.validation_rows) else training])
            is_best = self._best_epoch() == len(self.losses)
            if self._finished():
                if not is_best:
                    _copy(self.best, self.weights)
                if keep_result:
                    checkpoint.save(self._state(started))
            else:
                if is_best:
                    _copy(self.weights, self.best)
                if checkpoint.is_due(sum(values.nbytes for values in self._tensors())):
                    checkpoint.save(self._state(started))
            if progress:
                progress(len(self.losses), self.settings.max_epochs, self.losses[-1][0], self.losses[-1][1])
        self.model.eval()
        training_losses, validation_losses = map(list, zip(*self.losses, strict=True))
        if not len(self.validation_rows):
            validation_losses = []
        return {"train": training_losses, "validation": validation_losses, "best_epoch": self._best_epoch()}

    def _best_epoch(self) -> int:
        """Counted from 1. Without validation days, the last."""
        if not (self.losses and len(self.validation_rows)):
            return len(self.losses)
        return int(np.argmin([validation for _, validation in self.losses])) + 1

    def _finished(self) -> bool:
        return len(self.losses) >= min(self.settings.max_epochs, self._best_epoch() + self.settings.patience)

    def _train_epoch(self) -> float:
        epoch = len(self.losses)
        batches = self._batches(seed_all(*self.key, epoch + 1).permutation(self.training_rows))
        self.stepped.train()
        sums = np.zeros(2)
        for step, rows in enumerate(batches, epoch * len(batches)):
            total, count = self._loss(self.stepped, rows)
            (total / max(count, 1)).backward()
            if self.fast:
                follow_one_cycle(self.optimizer, step / len(batches) / self.settings.max_epochs)
            self.optimizer.step()
            self.optimizer.zero_grad()
            if self.fast:
                self._average(step + 1)
            sums += total.item(), count
        return float(sums[0] / max(sums[1], 1))

    def _average(self, steps: int) -> None:
        # Early on the memory is a fifth of the steps so far, so the starting weights are soon forgotten.
        share = 1 / min(_AVERAGED_STEPS, max(1, steps / 5))
        for average, latest in zip(self.weights, self.stepped_weights, strict=True):
            if average.is_floating_point():
                average.lerp_(latest, share)

    def _validate(self) -> float:
        self.model.eval()
        with torch.no_grad():
            parts = [self._loss(self.model, rows) for rows in self._batches(self.validation_rows)]
        count = sum(count for _, count in parts)
        if not count:
            raise WorkError(
                "none of the days held out for validation has an observation: "
                "narrow `periods.train` to the observed years, or raise training.validation_fraction"
            )
        return sum(total.item() for total, _ in parts) / count

    def _batches(self, rows: np.ndarray) -> list[np.ndarray]:
        """Nearly equal sizes, so that batch norm never meets a lone day; sorted, for reading from disk."""
        count = max(1, min(math.ceil(len(rows) / self.settings.batch_size), len(rows) // 2))
        return [np.sort(batch) for batch in np.array_split(rows, count)]

    def _loss(self, model: Downscaler, rows: np.ndarray) -> tuple[Tensor, int]:
        inputs, targets = (
            torch.from_numpy(np.asarray(values[rows], np.float32)).to(self.settings.device)
            for values in (self.data.inputs, self.data.targets)
        )
        total, count = model.head.loss(model(inputs), targets)
        if not math.isfinite(total.item()):
            raise WorkError(
                f"the loss became {total.item()} in epoch {len(self.losses) + 1}, on days whose standardized "
                f"predictors reach {inputs.abs().max():.3g} and whose observations reach "
                f"{targets.nan_to_num().abs().max():.3g}, so nothing was exported. If those are plausible, "
                f"lower training.learning_rate from {self.settings.learning_rate:g}"
            )
        return total, int(count)

    def _tensors(self) -> list[Tensor]:
        """What a checkpoint holds."""
        if self._finished():
            return self.weights
        return [*self.weights, *self.stepped_weights, *self.best, *state_of(self.optimizer)]

    def _state(self, started: float) -> dict[str, np.ndarray]:
        arrays = {str(number): values.cpu().numpy() for number, values in enumerate(self._tensors())}
        seconds = self.earlier_seconds + time.process_time() - started
        return arrays | {"losses": np.array(self.losses), "cpu_seconds": np.array(seconds)}

    def _restore(self, checkpoint: Checkpoint) -> None:
        shapes = checkpoint.shapes()
        if "losses" not in shapes:
            return
        numbered = [name for name in shapes if name.isdigit()]
        facts = dict(checkpoint.arrays(shapes.keys() - numbered))
        self.losses = facts["losses"].tolist()
        if [shapes[name] for name in numbered] != [values.shape for values in self._tensors()]:
            log.warning("The checkpoint belongs to another network, so this one starts again")
            self.losses = []
            return
        for (_, saved), values in zip(checkpoint.arrays(numbered), self._tensors(), strict=True):
            values.copy_(torch.from_numpy(saved))
        self.earlier_seconds = float(facts.get("cpu_seconds", 0))
        if not self._finished():
            log.info("Resuming from the checkpoint of epoch %d", len(self.losses))


def _copy(sources: list[Tensor], destinations: list[Tensor]) -> None:
    for source, destination in zip(sources, destinations, strict=True):
        destination.copy_(source)
