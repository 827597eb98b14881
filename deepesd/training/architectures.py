"""The table of architectures. It is read without torch, so sizes are known before anything is allocated.

An entry holds its defaults, and its class is its family. To add a variant, list it in `ARCHITECTURES`. To add a family,
write its class here and its layers in a module that `build` imports.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, ClassVar, Literal

from deepesd.errors import RecipeError

if TYPE_CHECKING:
    from torch import nn

    from deepesd.training.data import TrainingData
    from deepesd.training.settings import Region

SMALLEST_VALID_SIDE = 13

Activation = Literal["relu", "leaky-relu", "sigmoid", "none"]


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """One entry of the table. `Network.design` gives it with the recipe's values in place of the defaults."""

    keys: ClassVar[tuple[str, ...]] = ()  # the fields that a recipe may set
    paper_training: ClassVar[dict[str, float]] = {}  # where its own paper departs from `preset: paper`

    def check(self, name: str) -> None:
        """Raise `RecipeError` for values that this family cannot use."""


@dataclass(frozen=True, kw_only=True)
class NearestCellsGlm(Architecture):
    """A regression for each site on its nearest cells."""

    cells: int


@dataclass(frozen=True, kw_only=True)
class ComponentGlm(Architecture):
    """A regression for each site on the principal components of its region."""

    keys = ("regions",)
    regions: "tuple[Region, ...]" = ()


@dataclass(frozen=True, kw_only=True)
class NeuralArchitecture(Architecture, ABC):
    """Convolutions that make maps of features, and then an output layer."""

    filters: tuple[int, ...]
    kernel_size: int = 3
    rank: int | None = None  # of a dense output layer
    single_site: bool = False  # each site has a whole network of its own

    def check(self, name: str) -> None:
        if self.kernel_size % 2 == 0:
            raise RecipeError(
                f"`kernel_size: {self.kernel_size}` has no middle cell, so it would shift the maps: use an odd number"
            )
        if self.single_site and self.rank:
            raise RecipeError("`rank` makes the sites share weights, and `single_site` forbids that: remove one")

    @abstractmethod
    def feature_shape(self, height: int, width: int) -> tuple[int, int, int]:
        """The last convolutional maps."""

    @abstractmethod
    def convolution_weights(self, channels: int) -> int:
        """About how many there are."""

    @abstractmethod
    def map_values(self, height: int, width: int, sites: int) -> int:
        """About how many values its layers make of one day, before any dense layer."""

    @abstractmethod
    def build(self, data: "TrainingData", outputs: int) -> "tuple[nn.Module, nn.Module]":
        """The body, and the output layer that gives `outputs` values at each site."""

    def dense_weights(self, features: int, outputs: int) -> int:
        """About how many lead from the features to the outputs of all sites."""
        if self.rank:
            return _chained_weights(features, self.rank, outputs)
        return features * outputs

    @property
    def has_dense_map(self) -> bool:
        """Whether each output has one weight for each cell of the last maps, which `explain` can draw."""
        return True

    def notices(self, height: int, width: int) -> list[str]:
        """Where it departs from its settings on this grid."""
        return []


@dataclass(frozen=True, kw_only=True)
class Cnn(NeuralArchitecture):
    """One convolution for each of `filters`, and then dense layers."""

    keys = ("filters", "padding", "kernel_size", "rank", "single_site")
    padding: Literal["same", "valid"]
    activation: Activation = "relu"
    hidden_units: tuple[int, ...] = ()  # of dense layers before the output layer

    def keeps_size(self, height: int, width: int) -> bool:
        """Valid convolutions would leave too little of a small grid, so there they are padded too."""
        return self.padding == "same" or min(height, width) < max(SMALLEST_VALID_SIDE, self._cells_lost + 1)

    @property
    def _cells_lost(self) -> int:
        return (self.kernel_size - 1) * len(self.filters)

    def feature_shape(self, height: int, width: int) -> tuple[int, int, int]:
        lost = 0 if self.keeps_size(height, width) else self._cells_lost
        return self.filters[-1], height - lost, width - lost

    def convolution_weights(self, channels: int) -> int:
        return self.kernel_size**2 * _chained_weights(channels, *self.filters)

    def dense_weights(self, features: int, outputs: int) -> int:
        widths = (features, *self.hidden_units)
        return _chained_weights(*widths) + super().dense_weights(widths[-1], outputs)

    def map_values(self, height: int, width: int, sites: int) -> int:
        return 2 * sum(self.filters) * height * width

    @property
    def has_dense_map(self) -> bool:
        return not self.hidden_units

    def notices(self, height: int, width: int) -> list[str]:
        if self.padding == "valid" and self.keeps_size(height, width):
            return [f"The predictor grid is only {height} by {width} cells, so the convolutions keep its size"]
        return []

    def build(self, data: "TrainingData", outputs: int) -> "tuple[nn.Module, nn.Module]":
        from deepesd.training.cnns import build_cnn

        return build_cnn(self, data, outputs)


@dataclass(frozen=True, kw_only=True)
class UNetArchitecture(NeuralArchitecture):
    """What the U-Nets share. `filters` is the width of the first level."""

    keys: ClassVar[tuple[str, ...]] = ("filters", "levels", "kernel_size", "activation", "dropout")
    paper_training: ClassVar[dict[str, float]] = {"batch_size": 512, "learning_rate": 5e-4, "patience": 75}
    filters: tuple[int, ...] = (16,)
    levels: int = 3
    nested: bool = False  # U-Net++
    activation: Activation = "leaky-relu"
    dropout: float = 0.25

    def check(self, name: str) -> None:
        super().check(name)
        if len(self.filters) != 1:
            raise RecipeError(
                f"`filters` of {name} is one number, the width of its first level, as in "
                "`filters: 64`; the width doubles at each of the `levels`"
            )

    def convolution_weights(self, channels: int) -> int:
        # The two lowest levels hold nearly all of a U-Net's weights: with 3x3 kernels, 30 times the widest squared.
        return 30 * self.kernel_size**2 // 9 * (self.filters[0] * 2 ** (self.levels - 1)) ** 2

    def map_values(self, height: int, width: int, sites: int) -> int:
        # A block makes about ten maps for each of its filters, and each level holds half of the one above.
        blocks_above_lowest = [self.levels - level if self.nested else 2 for level in range(self.levels - 1)]
        blocks = sum(count / 2**level for level, count in enumerate([*blocks_above_lowest, 1]))
        return round(10 * blocks * self.filters[0] * height * width)


@dataclass(frozen=True, kw_only=True)
class DenseUNet(UNetArchitecture):
    """A U-Net that ends in a 1x1 convolution and a dense layer."""

    keys = (*UNetArchitecture.keys, "last_filters", "last_norm", "last_activation", "rank", "single_site")
    last_filters: int = 3
    last_norm: bool = True
    last_activation: Activation | None = None  # as `activation`

    def feature_shape(self, height: int, width: int) -> tuple[int, int, int]:
        return self.last_filters, height, width

    def build(self, data: "TrainingData", outputs: int) -> "tuple[nn.Module, nn.Module]":
        from deepesd.training.unets import build_dense_unet

        return build_dense_unet(self, data, outputs)


@dataclass(frozen=True, kw_only=True)
class FullUNet(UNetArchitecture):
    """A U-Net that is upsampled to the sites, with no dense layer."""

    def feature_shape(self, height: int, width: int) -> tuple[int, int, int]:
        return self.filters[0], height, width

    def dense_weights(self, features: int, outputs: int) -> int:
        return 0

    def map_values(self, height: int, width: int, sites: int) -> int:
        # Upsampling makes four maps for each of at least 16 filters, at about three pixels a site, sea included.
        return super().map_values(height, width, sites) + 4 * 16 * 3 * sites

    @property
    def has_dense_map(self) -> bool:
        return False

    def build(self, data: "TrainingData", outputs: int) -> "tuple[nn.Module, nn.Module]":
        from deepesd.training.unets import build_full_unet

        return build_full_unet(self, data, outputs)


ARCHITECTURES: dict[str, Architecture] = {
    "cnn1": Cnn(filters=(50, 25, 1), padding="same"),
    "cnn10": Cnn(filters=(50, 25, 10), padding="valid"),
    "cnn-lm": Cnn(filters=(50, 25, 1), padding="same", activation="none"),
    "cnn-pr": Cnn(filters=(10, 25, 50), padding="valid"),
    "cnn-dense": Cnn(filters=(50, 25, 10), padding="valid", hidden_units=(50, 50)),
    "glm1": NearestCellsGlm(cells=1),
    "glm4": NearestCellsGlm(cells=4),
    "glm-pc": ComponentGlm(),
    "unet": DenseUNet(),
    "unet++": DenseUNet(nested=True),
    "unet-full": FullUNet(),
}
ARCHITECTURE_KEYS = tuple(dict.fromkeys(key for entry in ARCHITECTURES.values() for key in entry.keys))


def architecture_named(name: str) -> Architecture:
    """The table's entry for a name, or an error that lists the names."""
    if name not in ARCHITECTURES:
        raise RecipeError(f"the architecture {name!r} is unknown; known are {', '.join(ARCHITECTURES)}")
    return ARCHITECTURES[name]


def unused_keys(name: str) -> set[str]:
    """The keys of a model that this architecture does not read."""
    entry = architecture_named(name)
    unused = set(ARCHITECTURE_KEYS) - set(entry.keys)
    if not isinstance(entry, NeuralArchitecture):
        unused |= {"training", "networks", "constraint"}
    return unused


def _chained_weights(*widths: int) -> int:
    return sum(math.prod(pair) for pair in pairwise(widths))
