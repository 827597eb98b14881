"""Run a model folder's network on arrays."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from deepesd.days import iso, month_count_of, runs_of
from deepesd.errors import WorkError
from deepesd.model.folder import NETWORK, check_files, model_hash, read_card, read_folder
from deepesd.model.metadata import ModelMetadata
from deepesd.model.session import open_session

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

_MANY_SITES = 20_000


def batches(days: np.ndarray, sites: int) -> list[slice]:
    """Calendar quarters, or months on a large target.

    Rounding can depend on a batch's size, so nothing about a run, such as its workers, may decide it.
    """
    months_each = 3 if sites <= _MANY_SITES else 1
    return runs_of(month_count_of(days) // months_each)


def run_network(session: "InferenceSession", inputs: np.ndarray, days: np.ndarray, name: str) -> np.ndarray:
    """(days, variables, parameters, sites) for one batch of standardized inputs."""
    if not np.isfinite(inputs).all():
        raise WorkError(f"the predictors of {name} have missing values on {_first_bad(inputs, days)}")
    parameters = session.run(None, {"predictors": np.ascontiguousarray(inputs, np.float32)})[0]
    if not np.isfinite(parameters).all():
        raise WorkError(
            f"{name} predicts non-finite values on {_first_bad(parameters, days)}, from inputs of up to "
            f"{np.abs(inputs).max():.3g} standard deviations"
        )
    return parameters


def _first_bad(values: np.ndarray, days: np.ndarray) -> str:
    return iso(days[np.isfinite(values).reshape(len(days), -1).all(axis=1).argmin()])


@dataclass(frozen=True, eq=False)
class Runner:
    """A model folder. It travels to a worker as its path and hash, and is opened where it is first used."""

    folder: Path
    hash: str
    _sessions: dict[str, "InferenceSession"] = field(default_factory=dict)

    @classmethod
    def load(cls, folder: Path, check: bool = True) -> "Runner":
        """Open a model folder. With `check`, its files must have their checksums."""
        card = read_card(folder)
        if check:
            check_files(folder, card)
        runner = cls(folder.absolute(), model_hash(card))
        vars(runner)["metadata"] = read_folder(folder, card)  # now, so that damage shows here
        return runner

    def __reduce__(self) -> tuple[Any, ...]:
        return _runner_at, (self.folder, self.hash)

    @cached_property
    def metadata(self) -> ModelMetadata:
        return read_folder(self.folder, self._unchanged_card())

    def parameters(self, inputs: np.ndarray, days: np.ndarray, device: str = "cpu") -> np.ndarray:
        """Run the network on one batch of standardized inputs, and return (days, variables, parameters, sites)."""
        if device not in self._sessions:
            session = open_session(self.folder / NETWORK, device)
            self._unchanged_card()
            self._sessions[device] = session
        return run_network(self._sessions[device], inputs, days, str(self.folder))

    def close(self) -> None:
        """Free the network's weights until it is next run."""
        self._sessions.clear()

    def on_grid(self, values: np.ndarray, fill: float | np.float32 = np.nan) -> np.ndarray:
        """Lay (..., sites) out as (..., *target grid)."""
        filled = np.full((*values.shape[:-1], 1), fill, np.float32)
        maps = np.concatenate([values, filled], axis=-1, dtype=np.float32).take(self._site_of_cell, axis=-1)
        return maps.reshape(*values.shape[:-1], *self.metadata.target.shape)

    @cached_property
    def _site_of_cell(self) -> np.ndarray:
        """One past the last for a cell that is no site. To gather by it is quicker than to scatter the sites."""
        sites = self.metadata.sites
        places = np.full(self.metadata.target.size, len(sites))
        places[sites] = np.arange(len(sites))
        return places

    def _unchanged_card(self) -> dict[str, Any]:
        card = read_card(self.folder)
        if model_hash(card) != self.hash:
            raise WorkError(f"{self.folder} changed while it was in use: load or run it again")
        return card


_runners: dict[Path, Runner] = {}


def _runner_at(folder: Path, expected_hash: str) -> Runner:
    """Keep one for each folder, so that a worker opens its session once."""
    if folder not in _runners or _runners[folder].hash != expected_hash:
        _runners[folder] = Runner(folder, expected_hash)
    return _runners[folder]
