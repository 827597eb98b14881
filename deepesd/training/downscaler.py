"""A network: a body that makes features, an output layer, and a head that gives a distribution's parameters."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from deepesd.model.distributions import StartingValues
from deepesd.training.architectures import Activation, NeuralArchitecture
from deepesd.training.data import TrainingData, blocks
from deepesd.training.export.graph import Graph
from deepesd.training.losses import loss_for, plain_gaussian
from deepesd.training.settings import Network
from deepesd.variables import ZERO_CELSIUS

RATIO_ZERO = 150 - ZERO_CELSIUS  # degC; ratios are taken from a temperature colder than any weather
# Far from the training days a log variance grows without bound, and a draw would overflow and have no order.
_LARGEST_LOG_VARIANCE = 2 * math.log(20)

ACTIVATIONS: dict[Activation, Callable[[], nn.Module]] = {
    "relu": nn.ReLU,
    "leaky-relu": partial(nn.LeakyReLU, 0.3),
    "sigmoid": nn.Sigmoid,
    "none": nn.Identity,
}


class Head(nn.Module):
    """Scales raw outputs so that zero is each site's climatology, and puts the temperatures in order.

    After a random start, the raw outputs are in model units already.
    """

    scale: Tensor
    offset: Tensor

    def __init__(self, network: Network, targets: np.ndarray) -> None:
        super().__init__()
        distribution = network.output_distribution
        self.summed_loss, self.constraint = loss_for(distribution.name), network.constraint
        if network.fit_settings.likelihood == "plain":
            self.summed_loss = plain_gaussian
        start = distribution.starting_values(partial(_site_means, targets))
        self.spread = start.spread
        if network.fit_settings.start == "random":
            start = StartingValues(np.zeros_like(start.parameters))
        offset = start.parameters.copy()
        scale = np.ones_like(offset)
        scale[:, 0] = start.spread
        if self.constraint != "none":
            # Later variables are steps up from the one before: in degrees, or as a share of it.
            mean = start.parameters[:, 0]
            unit = mean[:-1] - RATIO_ZERO if self.constraint == "multiplicative" else 1
            offset[1:, 0] = np.diff(mean, axis=0).clip(0.1) / unit
            scale[1:, 0] *= 0.5 / unit
        self.register_buffer("scale", torch.tensor(scale, dtype=torch.float32), persistent=False)
        self.register_buffer("offset", torch.tensor(offset, dtype=torch.float32), persistent=False)

    def forward(self, raw: Tensor) -> Tensor:
        """(batch, variables x parameters x sites) to (batch, variables, parameters, sites)."""
        free = torch.addcmul(self.offset, raw.reshape(-1, *self.offset.shape), self.scale)
        if self.constraint == "none":
            return free
        first, *steps = free[:, :, :1].split(1, dim=1)
        ordered = [first]
        for step in steps:
            unit = (ordered[-1] - RATIO_ZERO).relu() if self.constraint == "multiplicative" else 1
            ordered.append(ordered[-1] + step.relu() * unit)
        return torch.cat([torch.cat(ordered, dim=1), free[:, :, 1:].clamp(max=_LARGEST_LOG_VARIANCE)], dim=2)

    def write_constraint(self, graph: Graph, free: str) -> str:
        """As `forward`. Each value is the one before plus a non-negative step, so rounding keeps order."""
        if self.constraint == "none":
            return free
        variables, parameters, _ = self.offset.shape

        def part(variable: slice, parameter: slice) -> str:
            starts, stops = np.array([[variable.start, parameter.start], [variable.stop, parameter.stop]])
            return graph.add("Slice", free, starts, stops, np.array([1, 2]))

        ordered = [part(slice(0, 1), slice(0, 1))]
        for variable in range(1, variables):
            step = graph.add("Relu", part(slice(variable, variable + 1), slice(0, 1)))
            if self.constraint == "multiplicative":
                step = graph.add("Mul", step, graph.add("Relu", graph.add("Sub", ordered[-1], np.array(RATIO_ZERO))))
            ordered.append(graph.add("Add", ordered[-1], step))
        means = graph.add("Concat", *ordered, axis=1)
        if parameters == 1:
            return means
        log_variance = graph.add("Min", part(slice(0, variables), slice(1, 2)), np.array(_LARGEST_LOG_VARIANCE))
        return graph.add("Concat", means, log_variance, axis=2)

    def loss(self, parameters: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The loss summed over the observations that exist, and their number."""
        known = ~targets.isnan()
        return self.summed_loss(parameters, targets.nan_to_num(0.0), known, self.spread), known.sum()


def _site_means(targets: np.ndarray, transform: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Means over the days, skipping NaN. A site with no value takes the mean of all sites."""
    total, count = np.zeros(targets.shape[1:]), np.zeros(targets.shape[1:])
    for days in blocks(len(targets), targets[0].size):
        values = transform(np.asarray(targets[days]))
        total += np.nansum(values, axis=0, dtype=float)
        count += np.isfinite(values).sum(axis=0)
    pooled = total.sum(1, keepdims=True) / count.sum(1, keepdims=True).clip(1)
    return np.where(count > 0, total / count.clip(1), pooled)


class Downscaler(nn.Module):
    def __init__(self, body: nn.Module, output: nn.Module, head: Head) -> None:
        super().__init__()
        self.body, self.output, self.head = body, output, head

    def forward(self, predictors: Tensor) -> Tensor:
        return self.head(self.output(self.body(predictors.contiguous(memory_format=torch.channels_last))))

    def count_parameters(self) -> int:
        """Batch norm's running mean and variance count too, as in the papers."""
        return sum(values.numel() for values in self.state_dict().values() if values.is_floating_point())


def build(design: NeuralArchitecture, data: TrainingData, head: Head) -> Downscaler:
    """A new network, with weights from torch's current random state."""
    variables, parameters, _ = head.offset.shape
    body, output = design.build(data, variables * parameters)
    return Downscaler(body, output, head)


def randomize(model: Downscaler) -> None:
    """Start as Keras does, in which the papers' networks were written: Glorot's uniform weights, and no biases."""
    for layer in model.modules():
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d | nn.Linear):
            nn.init.xavier_uniform_(layer.weight)
            if layer.bias is not None:
                nn.init.zeros_(layer.bias)


class LowRank(nn.Module):
    """A dense layer as the product of two thin ones: features to a few components, and those to the outputs."""

    def __init__(self, features: int, rank: int, outputs: int) -> None:
        super().__init__()
        # This one starts at random: if both were zero, neither would get a gradient.
        self.to_components = nn.Linear(features, rank, bias=False)
        self.to_outputs = _zero_layer(rank, outputs)

    def forward(self, features: Tensor) -> Tensor:
        return self.to_outputs(self.to_components(features))


def dense_output(features: int, outputs: int, rank: int | None) -> nn.Module:
    """An output layer that gives zeros, so that training starts from the climatology."""
    return LowRank(features, rank, outputs) if rank else _zero_layer(features, outputs)


def _zero_layer(features: int, outputs: int) -> nn.Linear:
    dense = nn.Linear(features, outputs)
    nn.init.zeros_(dense.weight)
    nn.init.zeros_(dense.bias)
    return dense


def dense_layers(output: nn.Module) -> list[nn.Linear]:
    """The layers of a dense output, in their order. Empty for any other kind of output."""
    if type(output) is LowRank:
        return [output.to_components, output.to_outputs]
    if type(output) is nn.Linear and output.bias is not None:
        return [output]
    return []
