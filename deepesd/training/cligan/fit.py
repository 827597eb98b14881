"""Train a model of annual maxima, and export it with the input and output of the daily models."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepesd.errors import WorkError
from deepesd.model.folder import NETWORK
from deepesd.training.cligan.architectures import Critic, Generator
from deepesd.training.cligan.settings import MaximaModel
from deepesd.training.cligan.similarity import ms_ssim
from deepesd.training.data import TrainingData
from deepesd.training.export.graph import INPUT, Graph, check_export
from deepesd.training.export.translate import EXAMPLE_DAYS, GraphValue, array, try_export, write_layer
from deepesd.training.fit import repeatable_torch, seed_all

_L2 = 1e-5


class GeneratorLosses:
    """The terms of the generator's loss on the training years, each ignoring missing observations."""

    def __init__(self, data: TrainingData, generator: Generator) -> None:
        device = generator.climatology.device
        observed = torch.tensor(data.targets[:, 0], dtype=torch.float32, device=device)
        self.known, self.observed = observed.isfinite(), observed.nan_to_num()
        self.climatology, self.spread = generator.climatology, generator.spread
        self.index, self.shape = torch.tensor(data.site_index, device=device), data.target_shape
        self.critic = Critic(*self.shape).to(device)
        self.critic_optimizer = torch.optim.Adadelta(self.critic.parameters())

    def _on_grid(self, values: Tensor) -> Tensor:
        cells = values.new_zeros(len(values), self.shape[0] * self.shape[1])
        return cells.index_copy(1, self.index, values).reshape(-1, 1, *self.shape)

    def _distance(self, generated: Tensor) -> Tensor:
        fields = ((values - self.climatology) * self.known / self.spread for values in (self.observed, generated))
        return self.critic(*map(self._on_grid, fields))

    def adversarial(self, generated: Tensor) -> Tensor:
        """Gives the critic its step, then returns the distance as the critic now sees it."""
        self.critic_optimizer.zero_grad()
        (-self._distance(generated.detach())).backward()
        self.critic_optimizer.step()
        with torch.no_grad():
            for values in self.critic.parameters():
                values.clamp_(-1, 1)
        return self._distance(generated)

    def content(self, generated: Tensor) -> Tensor:
        """1 - Nash-Sutcliffe efficiency, against each site's mean."""
        errors, anomalies = (((self.observed - x) * self.known).square().sum() for x in (generated, self.climatology))
        return errors / anomalies.clamp(min=1e-6)

    def structural(self, generated: Tensor) -> Tensor:
        similarity = ms_ssim(*map(self._on_grid, (generated, self.observed, self.known)))
        return (1 - similarity[self.known.any(1)].mean()) / 2

    def absolute(self, generated: Tensor) -> Tensor:
        return (generated - self.observed)[self.known].abs().mean() / self.spread


def fit_maxima(
    model: MaximaModel, data: TrainingData, *, iterations: int, device: str, seed: int, folder: Path
) -> dict[str, Any]:
    """Write `folder/model.onnx`. A row of `data` is a year, with inputs in mm/day on the target grid."""
    started, inputs = time.process_time(), np.array(data.inputs, np.float32)
    terms = sorted(model.terms)
    history: dict[str, list[float]] = {term: [] for term in terms}
    with repeatable_torch(device, 1):
        seed_all(seed)
        generator = Generator(inputs, data.targets[:, 0], model.principal)
        example = generator.standardized(torch.from_numpy(inputs[:EXAMPLE_DAYS]))
        try_export(generator.layers, example)
        generator.to(device).train()
        losses, maxima = GeneratorLosses(data, generator), torch.from_numpy(inputs).to(device)
        trained = [values for values in generator.parameters() if values.requires_grad]
        optimizer = torch.optim.Adamax(trained, lr=0.02, betas=(0.5, 0.999), weight_decay=2 * _L2)
        for iteration in range(1, iterations + 1):
            generated = generator(maxima)
            values = torch.stack([getattr(losses, term)(generated) for term in terms])
            for term, value in zip(terms, values.tolist(), strict=True):
                if not np.isfinite(value):
                    raise WorkError(
                        f"the {term} loss became {value} in iteration {iteration}, so nothing was exported: "
                        "check the units of the inputs, or try another seed"
                    )
                history[term].append(value)
            optimizer.zero_grad()
            values.sum().backward()
            optimizer.step()
        with torch.no_grad():
            expected = array(generator.cpu().eval()(maxima.cpu()))[:, None, None]
    path = folder / NETWORK
    _write(generator, example).save(path, inputs.shape[1:], expected.shape[1:])
    return {
        "parameters": sum(values.numel() for values in trained),
        "losses": history,
        "export_error": check_export(path, inputs, expected),
        "cpu_seconds": round(time.process_time() - started, 2),
    }


def _write(generator: Generator, example: Tensor) -> Graph:
    graph = Graph()
    value = graph.add("Div", graph.add("Sub", INPUT, array(generator.input_mean)), np.array(generator.input_spread))
    anomalies = write_layer(graph, generator.layers, GraphValue(value, example))
    value = graph.add("Mul", anomalies.name, np.array(generator.spread))
    graph.reshape(graph.add("Relu", graph.add("Add", value, array(generator.climatology))), 0, 1, 1, -1)
    return graph
