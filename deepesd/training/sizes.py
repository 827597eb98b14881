"""The size of a network, known before torch is imported or anything is allocated."""

import math
from itertools import pairwise

from deepesd.errors import InputError
from deepesd.training.settings import PARAMETER_COUNTS, Network

SMALLEST_VALID_SIDE = 13
HIDDEN_UNITS = 50  # of cnn-dense
MOST_WEIGHT_BYTES = 8e9


def padding_of(network: Network, height: int, width: int) -> str:
    """Valid convolutions would leave too little of a small grid, so there they keep its size."""
    least = max(SMALLEST_VALID_SIDE, 2 * len(network.filters or ()) + 1)
    return "valid" if network.padding == "valid" and min(height, width) >= least else "same"


def feature_shape(network: Network, height: int, width: int) -> tuple[int, int, int]:
    """The last convolutional maps, which the dense layers read."""
    assert network.filters
    if network.is_unet:
        return network.last_filters or network.filters[0], height, width
    lost = 2 * len(network.filters) * (padding_of(network, height, width) == "valid")
    return network.filters[-1], height - lost, width - lost


def check_weights(network: Network, input_shape: tuple[int, ...], sites: int) -> None:
    assert network.filters
    channels, height, width = input_shape
    features = math.prod(feature_shape(network, height, width))
    outputs = len(network.variables) * PARAMETER_COUNTS[network.distribution] * sites
    dense = features * outputs
    if network.architecture == "cnn-dense":
        dense = HIDDEN_UNITS * (features + outputs)
    elif network.architecture == "unet-full":
        dense = 0
    if network.levels:
        # The two lowest levels hold nearly all of a U-Net's weights: about 30 times the widest squared.
        convolutions = 30 * (network.filters[0] << (network.levels - 1)) ** 2
    else:
        convolutions = sum(9 * before * after for before, after in pairwise((channels, *network.filters)))
    size = 4 * (dense + convolutions) * network.networks
    if size > MOST_WEIGHT_BYTES:
        cause = f"a dense layer from {features:,} features to {outputs:,} outputs"
        way_out = "coarsen `predictors.grid`, crop `target`, end `filters` with fewer maps, or use unet-full"
        if convolutions > dense:
            cause, way_out = "its convolutions", "lower `filters` or `levels`"
        times = f" in each of {network.networks} networks" if network.networks > 1 else ""
        raise InputError(
            f"{network.architecture} would have {size / 1e9:,.1f} GB of weights ({cause}{times}). "
            f"The limit is {MOST_WEIGHT_BYTES / 1e9:.0f} GB, as training needs six times as much: {way_out}"
        )
