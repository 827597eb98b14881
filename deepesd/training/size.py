"""How large a model's weights are, and how much memory its fit takes. Known without torch, before any is allocated."""

import math
from dataclasses import dataclass, replace

from deepesd.errors import InputError
from deepesd.training.architectures import NeuralArchitecture
from deepesd.training.settings import Network

MOST_WEIGHT_BYTES = 8e9
_MOST_SINGLE_SITE_BYTES = 1e9  # small arrays stay inside the ONNX file, which cannot exceed 2 GB
_LARGE_LAYER_BYTES = 250e6
_SUGGESTED_RANK = 128

_VALUE_BYTES = 4
_TORCH_PROCESS_BYTES = 550e6  # Python with torch, ONNX Runtime and xarray loaded, and blocks of data
_GLM_PROCESS_BYTES = 500e6
# The weights, their gradient, Adam's two moments and the best epoch's; under `fast` also the running average.
_WEIGHT_COPIES = {"fast": 6, "paper": 5}
_OUTPUT_COPIES = 8  # in the head, the loss and their gradients
_MAP_COPIES = 2  # the values and their gradients


@dataclass(frozen=True, kw_only=True)
class _Size:
    """The counts of what is fitted at one time: a network of all sites, or of one under `single_site`."""

    features: int
    outputs: int
    dense: int
    convolutions: int
    map_values: int
    parts: int  # how many such fits make one of the `networks`

    @classmethod
    def of(cls, network: Network, design: NeuralArchitecture, input_shape: tuple[int, ...], sites: int) -> "_Size":
        channels, height, width = input_shape
        parts = sites if design.single_site else 1
        features = math.prod(design.feature_shape(height, width))
        outputs = len(network.variables) * len(network.output_distribution.parameters) * sites // parts
        return cls(
            features=features,
            outputs=outputs,
            dense=design.dense_weights(features, outputs),
            convolutions=design.convolution_weights(channels),
            map_values=math.prod(input_shape) + design.map_values(height, width, sites),
            parts=parts,
        )

    @property
    def weight_bytes(self) -> int:
        return _VALUE_BYTES * (self.dense + self.convolutions)


def training_bytes(network: Network, input_shape: tuple[int, ...], sites: int) -> int:
    """About the peak memory of a process that fits one of the model's `networks` on the CPU.

    `input_shape` is (C, H, W). The mapped training data are left out, as the system drops their pages when it must.
    A GLM is fitted in blocks of sites, and gets a flat figure.
    """
    design = network.design
    if not isinstance(design, NeuralArchitecture):
        return round(_GLM_PROCESS_BYTES)
    size, settings = _Size.of(network, design, input_shape, sites), network.fit_settings
    batch = _VALUE_BYTES * settings.batch_size * (_OUTPUT_COPIES * size.outputs + _MAP_COPIES * size.map_values)
    return round(_TORCH_PROCESS_BYTES + _WEIGHT_COPIES[settings.preset] * size.weight_bytes + batch)


def weight_bytes(network: Network, input_shape: tuple[int, ...], sites: int) -> int:
    """Give the size of all the model's weights. Those of a GLM are next to nothing."""
    design = network.design
    if not isinstance(design, NeuralArchitecture):
        return 0
    size = _Size.of(network, design, input_shape, sites)
    return size.weight_bytes * size.parts * network.networks


def check_weights(network: Network, input_shape: tuple[int, ...], sites: int) -> None:
    """Refuse a model whose weights are too large to train."""
    design = network.design
    if not isinstance(design, NeuralArchitecture):
        return
    size = _Size.of(network, design, input_shape, sites)
    total = weight_bytes(network, input_shape, sites)
    times = f" in each of {network.networks} networks" if network.networks > 1 else ""
    start = f"{network.architecture_name} would have {total / 1e9:,.1f} GB of weights"
    if design.single_site and total > _MOST_SINGLE_SITE_BYTES:
        raise InputError(
            f"{start} (a network for each of {sites:,} sites{times}). The limit with `single_site` is "
            f"{_MOST_SINGLE_SITE_BYTES / 1e9:.0f} GB: crop `target`, or remove `single_site`"
        )
    if total > MOST_WEIGHT_BYTES:
        cause = f"a dense layer from {size.features:,} features to {size.outputs:,} outputs"
        way_out = "coarsen `predictors.grid`, crop `target`, end `filters` with fewer maps, or use unet-full"
        if size.convolutions > size.dense:
            cause, way_out = "its convolutions", "lower `filters` or `levels`"
        elif design.rank:
            way_out = f"lower `rank`, {way_out}"
        elif advice := rank_advice(network, input_shape, sites):
            way_out = f"{advice}. Or {way_out}"
        raise InputError(
            f"{start} ({cause}{times}). "
            f"The limit is {MOST_WEIGHT_BYTES / 1e9:.0f} GB, as training needs six times as much: {way_out}"
        )


def rank_advice(network: Network, input_shape: tuple[int, ...], sites: int) -> str | None:
    """What `rank` would save, if the model has a large full layer that it would at least halve."""
    design = network.design
    if not isinstance(design, NeuralArchitecture) or "rank" not in design.keys or design.rank or design.single_site:
        return None
    size = _Size.of(network, design, input_shape, sites)
    full = _VALUE_BYTES * size.dense
    low = _VALUE_BYTES * replace(design, rank=_SUGGESTED_RANK).dense_weights(size.features, size.outputs)
    if full * network.networks < _LARGE_LAYER_BYTES or low > full / 2:
        return None
    return (
        f"`rank: {_SUGGESTED_RANK}` would shrink the output layer from {full / 1e6:,.0f} MB to {low / 1e6:,.0f} MB, "
        "and train faster; `deepesd compare` shows what a rank costs in skill"
    )
