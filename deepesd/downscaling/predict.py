"""Run networks over days. This is the one loop that predicts, for every command.

The networks run in the task's own process, or on the cluster's GPU workers. A GPU worker has one core: if it also
sampled, deflated and hashed, that core would set the pace of the whole run.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from deepesd.compute.processes import beside_gpu_workers
from deepesd.days import is_among, runs_of, year_of
from deepesd.model.draws import Sampling
from deepesd.model.metadata import ModelMetadata
from deepesd.model.runner import Runner, batches
from deepesd.model.sampling import OutputCorrection, sample

if TYPE_CHECKING:
    from distributed import Future

_PARCEL_BYTES = 32 * 2**20  # a batch at a time would keep the scheduler busy, and a year can be too large


class Inputs(Protocol):
    """Predictors that a network can be given."""

    def network_inputs(self, metadata: ModelMetadata, days: np.ndarray) -> np.ndarray:
        """Give these days as this model takes them: standardized, as (days, context days * channels, y, x)."""


@dataclass(frozen=True, eq=False)
class GivenInputs:
    """Predictors that are standardized and stacked already, with a row for each of the sorted `days`."""

    values: np.ndarray
    days: np.ndarray

    def network_inputs(self, metadata: ModelMetadata, days: np.ndarray) -> np.ndarray:
        return self.values if len(days) == len(self.days) else self.values[np.searchsorted(self.days, days)]


class Correction(Protocol):
    """What a change signal does to a network's inputs and to its outputs."""

    def inputs(self, metadata: ModelMetadata, inputs: np.ndarray, days: np.ndarray) -> np.ndarray: ...

    def correction(self, days: np.ndarray) -> OutputCorrection: ...


@dataclass(frozen=True, eq=False)
class Networks:
    """Which network predicts which day: the model's own, or that of the fold which never saw the day."""

    model: Runner
    folds: tuple[tuple[Runner, np.ndarray], ...] = ()  # each with its days, in order of time
    folds_keep_shift: bool = False  # their weather is shifted like that of the model's own network

    def on(self, days: np.ndarray) -> list[tuple[Runner, np.ndarray]]:
        """Pair each network with its part of these days."""
        if not self.folds:
            return [(self.model, days)]
        parts = [(fold, days[is_among(days, held_out)]) for fold, held_out in self.folds]
        return [(fold, part) for fold, part in parts if len(part)]

    def metadata_of(self, network: Runner) -> ModelMetadata:
        """Give a network's metadata. A fold has no weather generators of its own, and takes the model's."""
        if network is self.model:
            return network.metadata
        weather = self.model.metadata.weather
        if not self.folds_keep_shift:
            weather = tuple(generator.for_a_fold() for generator in weather)
        return replace(network.metadata, weather=weather)

    def close(self, but: Runner | None = None) -> None:
        """Free the networks' weights."""
        for network in (self.model, *(fold for fold, _ in self.folds)):
            if network is not but:
                network.close()


@dataclass(frozen=True, eq=False)
class Batch:
    """The distributions that a network predicts for a quarter of a year, or for a month on a large target."""

    metadata: ModelMetadata
    days: np.ndarray
    parameters: np.ndarray  # (days, variables, parameters, sites)
    correction: OutputCorrection  # of the change signal

    def sample(self, sampling: Sampling) -> np.ndarray:
        """Draw values, as (days, variables, sites) in CMIP units."""
        return sample(self.metadata, self.parameters, self.days, sampling, self.correction)


def predict(
    networks: Networks, inputs: Inputs, days: np.ndarray, signal: Correction | None = None, device: str = "cpu"
) -> Iterator[Batch]:
    """Run the networks over sorted days, and yield their batches in order.

    Inputs are taken a year at a time, which keeps memory flat. The batches are the same wherever they run.
    """

    def by_year() -> Iterator[_Parcel]:
        for year in runs_of(year_of(days)):
            for network, its_days in networks.on(days[year]):
                networks.close(but=network)
                values = inputs.network_inputs(network.metadata, its_days)
                if signal:
                    values = signal.inputs(network.metadata, values, its_days)
                yield _Parcel(network, values, its_days)

    run = _on_gpu_workers if beside_gpu_workers.get() else _here
    for network, its_days, parameters in run(by_year(), device):
        correction = signal.correction(its_days) if signal else None
        yield Batch(networks.metadata_of(network), its_days, parameters, correction)


def try_network(device: str, network: Runner) -> None:
    """Run a network on one made-up day, to see that the device works."""
    inputs = np.zeros((1, *network.metadata.predictors.input_shape), np.float32)
    network.parameters(inputs, np.array([20000101]), device)


class _Parcel(NamedTuple):
    network: Runner
    inputs: np.ndarray
    days: np.ndarray


_Predicted = tuple[Runner, np.ndarray, np.ndarray]  # a network, a batch's days, and their parameters


def _here(parcels: Iterable[_Parcel], device: str) -> Iterator[_Predicted]:
    for network, inputs, days in parcels:
        for batch in batches(days, len(network.metadata.sites)):
            yield network, days[batch], network.parameters(inputs[batch], days[batch], device)


def infer(network: Runner, inputs: np.ndarray, days: np.ndarray, device: str) -> list[_Predicted]:
    """Predict one parcel. It is all that a GPU worker does."""
    return list(_here([_Parcel(network, inputs, days)], device))


def _on_gpu_workers(years: Iterable[_Parcel], device: str) -> Iterator[_Predicted]:
    """Each parcel is a dask task, so it runs again if its worker dies, and is forgotten if ours does."""
    from distributed import get_client

    client = get_client()
    sent: deque[tuple[Runner, Future]] = deque()

    def oldest() -> Iterator[_Predicted]:
        network, future = sent.popleft()
        for _, days, parameters in client.gather(future, direct=True):
            yield network, days, parameters

    for year in years:
        for network, inputs, days in _cut(year):
            # Scattered values stay on this worker until the GPU's fetches them, so none pass through the scheduler.
            scattered = client.scatter(inputs, hash=False, direct=True)
            future = client.submit(partial(infer, network), scattered, days, device, pure=False, resources={"GPU": 1})
            sent.append((network, future))
            if len(sent) > 1:  # the GPU works on one parcel while we sample and write the one before
                yield from oldest()
    while sent:
        yield from oldest()


def _cut(year: _Parcel) -> Iterator[_Parcel]:
    """Cut a year into runs of whole batches."""
    metadata = year.network.metadata
    sites = len(metadata.sites)
    a_day = year.inputs[0].nbytes + 4 * len(metadata.variables) * len(metadata.distribution.parameters) * sites
    every = batches(year.days, sites)
    for run in runs_of(np.array([batch.start * a_day // _PARCEL_BYTES for batch in every])):
        rows = slice(every[run.start].start, every[run.stop - 1].stop)
        yield _Parcel(year.network, year.inputs[rows], year.days[rows])
