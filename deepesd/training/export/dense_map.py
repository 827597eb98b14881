"""Read from an exported network the maps that its dense layer is given, and where a site's weights look in them."""

import itertools
import json
import tempfile
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from onnx.external_data_helper import ExternalDataInfo, uses_external_data

from deepesd.errors import InputError
from deepesd.model.runner import open_session

TO_COMPONENTS = ".to_components"  # after `weights_name`, for the first factor of a low-rank layer
FEATURE_SHAPE = "deepesd.feature_shape"


def weights_name(network: int, site: int | None = None) -> str:
    """Of the weights that give a network's outputs. `site` is for a single-site network."""
    return f"dense_weights{network}" if site is None else f"dense_weights{network}.site{site}"


def dense_weight_map(path: Path, site: int) -> np.ndarray | None:
    """The size of a site's weights, as (variables, parameters, height, width) on the predictor grid.

    It is the root mean square over the last feature maps and the networks, and NaN on the rim that valid
    convolutions remove. None for a model whose outputs are not a dense layer on maps.
    """
    model = onnx.load(path, load_external_data=False)
    notes = {note.key: note.value for note in model.metadata_props}
    if FEATURE_SHAPE not in notes:
        return None
    maps, rows, columns = json.loads(notes[FEATURE_SHAPE])
    variables, parameters, sites = _shape(model.graph.output[0])
    if not 0 <= site < sites:
        raise InputError(f"the model has {sites} sites, so there is no site {site}")
    tensors, weights = {tensor.name: tensor for tensor in model.graph.initializer}, []
    for name in _output_layers(model, site):
        layer = _values(tensors[name], path.parent)
        by_site = layer.reshape(variables, parameters, -1, layer.shape[1])
        own = by_site[:, :, site if by_site.shape[2] == sites else 0]
        if name + TO_COMPONENTS in tensors:
            own = own @ _values(tensors[name + TO_COMPONENTS], path.parent)
        weights.append(own.reshape(variables, parameters, maps, rows, columns))
    return _on_predictor_grid(np.sqrt(np.square(weights).mean(axis=(0, 3))), model)


def last_feature_maps(path: Path, inputs: np.ndarray, site: int) -> np.ndarray | None:
    """What the last convolution makes of standardized inputs, as (days, maps, height, width) on the predictor grid.

    They are those of the first network that predicts `site`: the maps of different networks do not correspond.
    None for a model without a dense layer, or an imported one.
    """
    model = onnx.load(path, load_external_data=False)
    layers = _output_layers(model, site)
    if not layers:
        return None
    makers = {name: node for node in model.graph.node for name in node.output}
    node = next(node for node in model.graph.node if layers[0] in node.input)
    while node.op_type != "Flatten":
        if not node.input or node.input[0] not in makers:
            return None
        node = makers[node.input[0]]
    with tempfile.TemporaryDirectory() as folder:
        body = Path(folder) / "body.onnx"
        onnx.save(_up_to(node.input[0], model, path.parent), body)
        maps = open_session(body).run(None, {model.graph.input[0].name: np.asarray(inputs, np.float32)})[0]
    return _on_predictor_grid(maps, model)


def _output_layers(model: onnx.ModelProto, site: int) -> list[str]:
    """The names of the weights that give this site's outputs, one for each network."""
    held, names = {tensor.name for tensor in model.graph.initializer}, []
    for network in itertools.count():
        found = held & {weights_name(network), weights_name(network, site)}
        if not found:
            break
        names.append(found.pop())
    return names


def _up_to(value: str, model: onnx.ModelProto, folder: Path) -> onnx.ModelProto:
    """The part of the model that makes `value`. ONNX's own extractor would load the dense weights too."""
    needed, nodes = {value}, []
    for node in reversed(model.graph.node):
        if needed.intersection(node.output):
            needed.update(node.input)
            nodes.append(node)
    weights = [
        numpy_helper.from_array(_values(tensor, folder), tensor.name)
        for tensor in model.graph.initializer
        if tensor.name in needed
    ]
    output = helper.make_tensor_value_info(value, TensorProto.FLOAT, None)
    graph = helper.make_graph(nodes[::-1], "body", model.graph.input, [output], weights)
    return helper.make_model(graph, ir_version=model.ir_version, opset_imports=model.opset_import)


def _on_predictor_grid(maps: np.ndarray, model: onnx.ModelProto) -> np.ndarray:
    """Put NaN on the rim that valid convolutions remove. The maps have four axes."""
    (_, height, width), (rows, columns) = _shape(model.graph.input[0]), maps.shape[2:]
    rim = [(0, 0), (0, 0), ((height - rows) // 2,) * 2, ((width - columns) // 2,) * 2]
    return np.pad(maps, rim, constant_values=np.nan)


def _shape(end: onnx.ValueInfoProto) -> list[int]:
    """Without the batch."""
    return [axis.dim_value for axis in end.type.tensor_type.shape.dim[1:]]


def _values(tensor: onnx.TensorProto, folder: Path) -> np.ndarray:
    if not uses_external_data(tensor):
        return numpy_helper.to_array(tensor)
    place = ExternalDataInfo(tensor)
    return np.memmap(folder / Path(place.location).name, np.float32, "r", place.offset or 0, tuple(tensor.dims))
