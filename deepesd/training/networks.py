"""Train a model's networks, and export their mean as one ONNX graph."""

import json
import logging
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepesd.training.architectures import NeuralArchitecture
from deepesd.training.data import Progress, TrainingData
from deepesd.training.downscaler import Downscaler, Head, build, dense_layers, randomize
from deepesd.training.export.dense_map import FEATURE_SHAPE, TO_COMPONENTS, weights_name
from deepesd.training.export.graph import INPUT, Graph, check_export
from deepesd.training.export.translate import EXAMPLE_DAYS, GraphValue, array, try_export, write_layer
from deepesd.training.fit import Checkpoint, Fit, repeatable_torch, seed_all
from deepesd.training.settings import Network

log = logging.getLogger(__name__)

_CHECKED_DAYS = 32
_LARGEST_INPUT = 1e4  # standard deviations; beyond this a constrained network could overflow into NaN


@dataclass(frozen=True)
class FittedNetwork:
    model: Downscaler  # on the CPU
    history: dict[str, Any]
    earlier_seconds: float  # of CPU time, in the runs that wrote its checkpoint


@dataclass(frozen=True, kw_only=True)
class NetworkTrainer:
    """Fits the networks of one model. Each depends on the seed and on its own number, never on the others."""

    network: Network
    design: NeuralArchitecture
    data: TrainingData
    seed: int
    checkpoints: Path
    progress: Progress | None

    def finish(self, member: int) -> None:
        """Leave one network's finished checkpoint."""
        settings = self.network.fit_settings
        with repeatable_torch(settings.device, settings.threads):
            for _ in self._parts(member, keep_result=True):
                pass

    def export(self, path: Path) -> dict[str, Any]:
        """Fit what the checkpoints lack, and write the mean of the networks. `earlier_seconds` is what they held."""
        height, width = self.data.inputs.shape[2:]
        for notice in self.design.notices(height, width):
            log.info(notice)
        graph, sample, settings = Graph(), self.data.sample(_CHECKED_DAYS), self.network.fit_settings
        report: dict[str, Any] = {"parameters": 0, "history": [], "warnings": [], "earlier_seconds": 0.0}
        results, total = [], np.zeros((), np.float32)
        with repeatable_torch(settings.device, settings.threads):
            for member in range(self.network.networks):
                result, expected = self._append(graph, member, torch.from_numpy(sample), report)
                results.append(result)
                total = total + expected
        if len(results) > 1:
            graph.add("Div", graph.add("Sum", *results), np.array(float(len(results))))
        if self.design.has_dense_map:
            graph.notes[FEATURE_SHAPE] = json.dumps(self.design.feature_shape(height, width))
        graph.save(path, sample.shape[1:], total.shape[1:])
        del graph  # before ONNX Runtime loads its own copy of the weights
        return report | {"export_error": check_export(path, sample, total / len(results))}

    def _append(self, graph: Graph, member: int, sample: Tensor, report: dict[str, Any]) -> tuple[str, np.ndarray]:
        """Add one network to the graph and to the report. Returns its result's name, and its value on the sample."""
        results, expected, histories = [], [], []
        keep_result = self.design.single_site or member + 1 < self.network.networks
        for site, fitted in enumerate(self._parts(member, keep_result)):
            name = weights_name(member, site if self.design.single_site else None)
            with torch.no_grad():
                expected.append(array(fitted.model(sample)))
                results.append(_write_network(graph, fitted.model, name, sample[:EXAMPLE_DAYS]))
            histories.append(fitted.history)
            report["parameters"] += fitted.model.count_parameters()
            report["earlier_seconds"] += fitted.earlier_seconds
        if constant := sum(np.ptp(values, axis=0).max() < 1e-5 for values in expected):
            where = f" at {constant} of {len(expected)} sites" if self.design.single_site else ""
            report["warnings"].append(
                f"network {member + 1} predicts the same for every day{where}, because its ReLU maps died or "
                "the predictors say nothing about the target: try another seed, a lower "
                "training.learning_rate, or more maps in the last of `filters`"
            )
        report["history"].append(_mean_history(histories))
        if len(results) == 1:
            return results[0], expected[0]
        return graph.add("Concat", *results, axis=3), np.concatenate(expected, axis=3)

    def _parts(self, member: int, keep_result: bool) -> Iterator[FittedNetwork]:
        """One network for all sites, or one for each site in turn."""
        if not self.design.single_site:
            yield self._fit(self.data, member, f"network{member}", self.progress, keep_result, is_first=True)
            return
        sites = len(self.data.site_index)
        for site in range(sites):
            name = f"network{member}-site{site}"
            fitted = self._fit(self.data.at_site(site), member, name, None, keep_result, is_first=site == 0)
            if self.progress:
                training = fitted.history["train"]
                self.progress(site + 1, sites, training[-1], (fitted.history["validation"] or training)[-1])
            yield fitted

    def _fit(
        self, data: TrainingData, member: int, name: str, progress: Progress | None, keep_result: bool, is_first: bool
    ) -> FittedNetwork:
        settings, head = self.network.fit_settings, Head(self.network, data.targets)
        seed_all(self.seed, member, 0)
        model = build(self.design, data, head)
        if settings.start == "random":
            randomize(model)
        if is_first:
            _try_export(model, torch.from_numpy(data.sample(EXAMPLE_DAYS)))
        model.to(settings.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        fit = Fit(model, data, settings, (self.seed, member))
        history = fit.run(Checkpoint(self.checkpoints / f"{name}.npz"), progress, keep_result)
        return FittedNetwork(model.cpu(), history, fit.earlier_seconds)


def _mean_history(histories: list[dict[str, Any]]) -> dict[str, Any]:
    """The mean losses of the sites' networks, and the median of their best epochs. One that stopped keeps its last."""
    mean: dict[str, Any] = {}
    for key in ("train", "validation"):
        curves = [history[key] for history in histories]
        epochs = max(map(len, curves))
        mean[key] = np.mean([np.pad(curve, (0, epochs - len(curve)), "edge") for curve in curves], axis=0).tolist()
    return mean | {"best_epoch": statistics.median_low(history["best_epoch"] for history in histories)}


def _try_export(model: Downscaler, example: Tensor) -> None:
    """Fail now if the trained network could not be exported.

    The body is checked by itself, as an untrained output layer gives zeros whatever it is fed. A dense output layer
    is always written the same way, and may be gigabytes, so it is left out.
    """
    features = try_export(model.body, example)
    if not dense_layers(model.output):
        try_export(model.output, features)


def _write_network(graph: Graph, model: Downscaler, name: str, example: Tensor) -> str:
    """Append one network. Its dense weights get `name`, and are rescaled in place, so it cannot be used afterwards."""
    value = INPUT
    if model.head.constraint != "none":
        value = graph.add("Clip", value, np.array(-_LARGEST_INPUT), np.array(_LARGEST_INPUT))
    features = write_layer(graph, model.body, GraphValue(value, example))
    scale, offset = array(model.head.scale).ravel(), array(model.head.offset).ravel()
    if layers := dense_layers(model.output):
        value = features.name
        for layer in layers[:-1]:
            value = graph.add("Gemm", value, graph.constant(array(layer.weight), name + TO_COMPONENTS), transB=1)
        weights, bias = array(layers[-1].weight), array(layers[-1].bias)
        weights *= scale[:, None]
        value = graph.add("Gemm", value, graph.constant(weights, name), bias * scale + offset, transB=1)
    else:
        value = graph.add("Add", graph.add("Mul", write_layer(graph, model.output, features).name, scale), offset)
    return model.head.write_constraint(graph, graph.reshape(value, -1, *model.head.offset.shape))
