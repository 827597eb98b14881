"""The networks: a body that makes features, an output layer, and the head."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from deepesd.training.data import TrainingData
from deepesd.training.geometry import site_positions
from deepesd.training.heads import Head
from deepesd.training.settings import Network
from deepesd.training.sizes import HIDDEN_UNITS, feature_shape, padding_of
from deepesd.training.unets import UNet, unit, upsampler


class Downscaler(nn.Module):
    def __init__(self, body: nn.Module, output: nn.Module, head: Head) -> None:
        super().__init__()
        self.body, self.output, self.head = body, output, head

    def forward(self, predictors: Tensor) -> Tensor:
        return self.head(self.output(self.body(predictors.contiguous(memory_format=torch.channels_last))))

    def count_parameters(self) -> int:
        """Batch norm's running mean and variance count too, as in the papers."""
        return sum(values.numel() for values in self.state_dict().values() if values.is_floating_point())


def build(network: Network, data: TrainingData, head: Head) -> Downscaler:
    """A new network, with weights from torch's current random state."""
    assert network.filters
    channels, height, width = data.inputs.shape[1:]
    maps, *_ = shape = feature_shape(network, height, width)
    if network.levels:
        nested = network.architecture == "unet++"
        layers: list[nn.Module] = [UNet((channels, height, width), network.filters[0], network.levels, nested)]
        if network.architecture == "unet-full":
            output = upsampler(maps, head.offset[..., 0].numel(), (height, width), site_positions(data))
            return Downscaler(layers[0], output, head)
        layers.append(unit(network.filters[0], maps, kernel=1, norm=bool(network.last_norm), dropout=False))
    else:
        layers = _convolutions(network, channels, padding_of(network, height, width))
    layers.append(nn.Flatten())
    features = math.prod(shape)
    if network.architecture == "cnn-dense":
        layers += [nn.Linear(features, HIDDEN_UNITS), nn.ReLU(), nn.Linear(HIDDEN_UNITS, HIDDEN_UNITS), nn.ReLU()]
        features = HIDDEN_UNITS
    dense = nn.Linear(features, head.offset.numel())
    # Training starts from the climatology.
    nn.init.zeros_(dense.weight)
    nn.init.zeros_(dense.bias)
    return Downscaler(nn.Sequential(*layers), dense, head)


def _convolutions(network: Network, channels: int, padding: str) -> list[nn.Module]:
    layers: list[nn.Module] = []
    for before, after in pairwise((channels, *(network.filters or ()))):
        convolution = nn.Conv2d(before, after, 3, padding=int(padding == "same"))
        if after < 4 and convolution.bias is not None:
            # With so few maps, a ReLU that starts at zero everywhere would end all learning.
            nn.init.constant_(convolution.bias, 0.5)
        layers += [convolution] if network.architecture == "cnn-lm" else [convolution, nn.ReLU()]
    return layers
