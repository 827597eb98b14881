"""The way in to training: check that a model can be fitted, then fit and export it."""

import importlib.util
import logging
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from deepesd.errors import InputError, WorkError
from deepesd.model.folder import NETWORK
from deepesd.training.architectures import NeuralArchitecture
from deepesd.training.data import Progress, TrainingData, blocks
from deepesd.training.settings import Network
from deepesd.training.size import check_weights, rank_advice

log = logging.getLogger(__name__)

FEWEST_DAYS = 10


def require_torch(method: str) -> None:
    if importlib.util.find_spec("torch") is None:
        raise InputError(
            f"training {method} needs PyTorch, which is not installed: install the `train` extra. "
            "The architectures glm1, glm4 and glm-pc work without it"
        )


def check_size(network: Network, input_shape: tuple[int, ...], sites: int) -> None:
    """Refuse a network that is too large or cannot be trained here, and warn of one that `rank` would shrink much.

    `input_shape` is (C, H, W).
    """
    _check_trainable(network.resolved(), input_shape, sites)
    if advice := rank_advice(network, input_shape, sites):
        log.warning("%s for %s: %s", network.architecture_name, ", ".join(network.variables), advice)


def _check_trainable(network: Network, input_shape: tuple[int, ...], sites: int) -> None:
    if isinstance(network.design, NeuralArchitecture):
        check_weights(network, input_shape, sites)
        require_torch(network.architecture_name)
    else:
        from deepesd.training.glm.regression import regression_for

        regression_for(network.output_distribution.name)


def fit_one_network(
    network: Network,
    data: TrainingData,
    seed: int,
    number: int,
    checkpoints: Path,
    progress: Progress | None = None,
) -> None:
    """Fit one of the model's `networks`, counted from 0, and leave it finished in `checkpoints`.

    The networks may be fitted in any order, in separate processes at once. `fit_and_export` with the same arguments
    then only assembles them. A GLM has no networks, so nothing is done for it here.
    """
    network = network.resolved()
    if not 0 <= number < network.networks:
        raise InputError(f"the model has the networks 0 to {network.networks - 1}, so there is no network {number}")
    _check_trainable(network, data.inputs.shape[1:], data.targets.shape[2])
    _check_data(network, data)
    design = network.design
    if isinstance(design, NeuralArchitecture):
        from deepesd.training.networks import NetworkTrainer

        NetworkTrainer(
            network=network, design=design, data=data, seed=seed, checkpoints=checkpoints, progress=progress
        ).finish(number)


def fit_and_export(
    network: Network,
    data: TrainingData,
    seed: int,
    folder: Path,
    checkpoints: Path,
    progress: Progress | None = None,
    regressions: Sequence[np.ndarray] | None = None,
) -> dict[str, Any]:
    """Write `folder/model.onnx`, and return a report of the fit that JSON can hold.

    An interrupted fit resumes from `checkpoints`, which must belong to these data, settings and seed alone.
    Under `single_site`, `progress` is told the sites that are done in place of the epochs. `cpu_seconds` includes what
    the checkpoints cost. `regressions` are those of a GLM, if `fit_neighbourhoods` has given them already.
    """
    started, network, path = time.process_time(), network.resolved(), folder / NETWORK
    _check_trainable(network, data.inputs.shape[1:], data.targets.shape[2])
    _check_data(network, data)
    design = network.design
    if isinstance(design, NeuralArchitecture):
        from deepesd.training.networks import NetworkTrainer

        report = NetworkTrainer(
            network=network, design=design, data=data, seed=seed, checkpoints=checkpoints, progress=progress
        ).export(path)
    else:
        from deepesd.training.glm.fit import fit_glm

        # The last bits of the weights would otherwise depend on the number of cores.
        with threadpool_limits(1):
            report = fit_glm(network, data, path, regressions)
    seconds = report.pop("earlier_seconds", 0) + time.process_time() - started
    return report | {"cpu_seconds": round(seconds, 2)}


def _check_data(network: Network, data: TrainingData) -> None:
    observed_days = np.zeros(len(network.variables), int)
    values_a_day = math.prod(data.inputs.shape[1:]) + math.prod(data.targets.shape[1:])
    for days in blocks(len(data.inputs), values_a_day):
        targets = data.targets[days]
        faults = {"predictors": ~np.isfinite(data.inputs[days]), "observations": np.isinf(targets)}
        for name, bad in faults.items():
            if bad.any():
                day = data.days[days][np.nonzero(bad)[0][0]]
                raise WorkError(f"the {name} of the day {day} are not finite, so nothing was trained")
        observed_days += np.isfinite(targets).any(axis=2).sum(axis=0)
    if observed_days.min() < FEWEST_DAYS:
        raise InputError(
            f"{network.variables[observed_days.argmin()]} is observed on {observed_days.min()} days of the "
            f"training period, and a fit needs at least {FEWEST_DAYS}: widen `periods.train`"
        )
