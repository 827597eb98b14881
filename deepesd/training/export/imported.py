"""Wrap a network trained elsewhere, so that it has the input and output of our own."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import TensorProto, compose

from deepesd.errors import InputError
from deepesd.model.folder import NETWORK
from deepesd.model.runner import open_session
from deepesd.training.data import TrainingData
from deepesd.training.export.foreign_head import ForeignHead
from deepesd.training.export.graph import INPUT, Graph, remove_model

_OLDEST_OPSET = 8
_FLOATS = (TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.FLOAT16)
_PREFIX = "imported/"
_RANDOM = {"RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike", "Multinomial", "Bernoulli"}
_WHY_NO_NOISE = (
    "Its values would change with each run, whatever the seed, and would then be sampled a second time. Export the "
    "network in evaluation mode, and end it at the parameters of its distribution"
)


@dataclass(frozen=True)
class NetworkLayout:
    """How the foreign network arranges its numbers. The defaults are those of our own networks."""

    channels_last: bool = False  # the input is (batch, height, width, channels)
    input_north_first: bool = False  # rows run from north to south
    output_north_first: bool = False
    by_column: bool = False  # sites run down each column in turn, as R and Fortran store a (lat, lon) array
    interleaved: bool = False  # each site's parameters lie together, rather than each parameter's sites


def wrap_model(
    source: Path, head: ForeignHead, layout: NetworkLayout, data: TrainingData, folder: Path, *, is_checked: bool = True
) -> dict[str, Any]:
    """Write `folder/model.onnx`, and return a report like that of a fit. `data` gives the shapes."""
    model, path, sample = _load(source), folder / NETWORK, data.sample(3)
    entry = _check_input(source, model, sample, layout)
    sizes = _output_sizes(source, entry, _arranged(sample, layout))
    picks = _picks(source, sizes, head, layout, data)
    parameters = sum(math.prod(tensor.dims) for tensor in model.graph.initializer if tensor.data_type in _FLOATS)

    graph, value = Graph(), INPUT
    if layout.input_north_first:
        value = graph.add("Gather", value, np.arange(sample.shape[2])[::-1], axis=2)
    if layout.channels_last:
        value = graph.add("Transpose", value, perm=[0, 2, 3, 1])
    graph.add("Cast", value, to=entry.type.tensor_type.elem_type)
    graph.nodes[-1].output[0] = _PREFIX + entry.name
    compose.add_prefix(model, _PREFIX, rename_functions=False, inplace=True)
    graph.adopt(model)
    outputs = [
        graph.add("Cast", graph.add("Flatten", output.name), to=TensorProto.FLOAT) for output in model.graph.output
    ]
    flat = graph.add("Concat", *outputs, axis=1)
    head.write(graph, [graph.add("Gather", flat, pick[:, None], axis=1) for pick in picks.swapaxes(0, 1)])
    graph.save(path, sample.shape[1:], picks.shape, host=model)
    try:
        if is_checked:
            head.check(source, open_session(path).run(None, {INPUT: data.sample(64)})[0])
    except InputError:
        remove_model(path)
        raise
    return {"parameters": parameters, "cpu_seconds": 0.0, "history": [], "warnings": [], "export_error": 0.0}


def _load(source: Path) -> onnx.ModelProto:
    try:
        model = onnx.load(source, format="protobuf")
    except (OSError, ValueError, DecodeError, onnx.checker.ValidationError) as error:
        raise InputError(
            f"{source} cannot be read as an ONNX file ({error}). Export the network with torch.onnx.export "
            "or tf2onnx, and keep any file of external weights beside it"
        ) from error
    opset = max((used.version for used in model.opset_import if used.domain in ("", "ai.onnx")), default=0)
    if not model.graph.node or opset < _OLDEST_OPSET:
        raise InputError(f"{source} holds no ONNX network of opset {_OLDEST_OPSET} or later: export it again")
    nodes = [*model.graph.node, *(node for function in model.functions for node in function.node)]
    if random := sorted(_RANDOM.intersection(node.op_type for node in nodes)):
        raise InputError(f"{source} draws its own random numbers ({', '.join(random)}). {_WHY_NO_NOISE}")
    return model


def _arranged(inputs: np.ndarray, layout: NetworkLayout) -> np.ndarray:
    inputs = inputs[:, :, ::-1] if layout.input_north_first else inputs
    return np.ascontiguousarray(np.moveaxis(inputs, 1, -1) if layout.channels_last else inputs)


def _check_input(
    source: Path, model: onnx.ModelProto, sample: np.ndarray, layout: NetworkLayout
) -> onnx.ValueInfoProto:
    weights = {tensor.name for tensor in model.graph.initializer}
    entries = [entry for entry in model.graph.input if entry.name not in weights]
    if len(entries) != 1 or entries[0].type.tensor_type.elem_type not in _FLOATS:
        names = ", ".join(entry.name for entry in entries) or "none"
        raise InputError(f"{source} must have one floating-point input, the predictors; it has: {names}")
    declared = [max(axis.dim_value, 0) for axis in entries[0].type.tensor_type.shape.dim]

    def fits(shape: tuple[int, ...]) -> bool:
        return len(declared) == 4 and all(declared[axis] in (0, shape[axis]) for axis in (1, 2, 3))

    if declared and not fits(_arranged(sample, layout).shape):
        other = "first" if layout.channels_last else "last"
        swapped = fits(_arranged(sample, NetworkLayout(channels_last=not layout.channels_last)).shape)
        raise InputError(
            f"{source} takes ({', '.join(str(size or 'any') for size in declared)}), but the recipe gives "
            "{} channels on {} by {} cells: ".format(*sample.shape[1:])
            + (f"its channels come {other}" if swapped else "set predictors.variables and predictors.grid to its own")
        )
    if declared and declared[0]:
        raise InputError(f"{source} takes batches of exactly {declared[0]}: export it with a dynamic first axis")
    return entries[0]


def _output_sizes(source: Path, entry: onnx.ValueInfoProto, inputs: np.ndarray) -> list[int]:
    """The values a day in each output. Declared shapes are often vague, so the network is run."""
    session = open_session(source)
    kind = onnx.helper.tensor_dtype_to_np_dtype(entry.type.tensor_type.elem_type)
    for batch in (inputs[:1], inputs):
        try:
            outputs = session.run(None, {entry.name: batch.astype(kind)})
        except Exception as error:  # ONNX Runtime's errors share no base class
            raise InputError(f"{source} fails on predictors of shape {batch.shape}: {error}") from error
        if any(np.shape(output)[:1] != (len(batch),) for output in outputs):
            shapes = ", ".join(str(np.shape(output)) for output in outputs)
            raise InputError(f"{source} gives {shapes} for {len(batch)} days: the batch must be the first axis")
    # Dropout in training mode, and random nodes inside a branch or a loop, show only when they run.
    again = session.run(None, {entry.name: inputs.astype(kind)})
    if not all(np.array_equal(*pair, equal_nan=True) for pair in zip(outputs, again, strict=True)):
        raise InputError(f"{source} draws its own random numbers: the same day gives two results. {_WHY_NO_NOISE}")
    return [output[0].size for output in outputs]


def _picks(source: Path, sizes: list[int], head: ForeignHead, layout: NetworkLayout, data: TrainingData) -> np.ndarray:
    """For each (variable, parameter, site) of ours, its place in the network's outputs laid end to end."""
    shape = (len(head.variables), len(head.outputs))
    fields, sites, cells = math.prod(shape), len(data.site_index), math.prod(data.target_shape)
    if sum(sizes) not in (fields * sites, fields * cells) or len(set(sizes)) > 1 or fields % len(sizes):
        whole = f", or {fields * cells:,} with the masked cells" if cells != sites else ""
        raise InputError(
            f"{source} gives {' + '.join(f'{size:,}' for size in sizes)} values a day, but "
            f"{', '.join(head.outputs)} of {', '.join(head.variables)} at {sites:,} sites make "
            f"{fields * sites:,}{whole}: check the head, and that `target` gives the sites it was trained on"
        )
    place = data.site_index
    if len(data.target_shape) == 2:
        row, column = np.unravel_index(place, data.target_shape)
        row = data.target_shape[0] - 1 - row if layout.output_north_first else row
        place = np.ravel_multi_index((row, column), data.target_shape, order="F" if layout.by_column else "C")
    count = sum(sizes) // fields
    if count != cells:
        place = place.argsort().argsort()
    slots: np.ndarray = np.arange(fields * count)
    if layout.interleaved:
        slots = slots.reshape(len(sizes), count, -1).swapaxes(1, 2)
    return slots.reshape(*shape, count)[:, head.order][..., place]
