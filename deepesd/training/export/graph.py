"""Write ONNX files node by node, so that they hold the arithmetic and nothing about this machine.

Every daily model has one input, `predictors` (batch, channels, height, width), and one output,
`parameters` (batch, variables, parameters, sites), in model units.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from deepesd.errors import WorkError
from deepesd.model.runner import open_session

INPUT, OUTPUT = "predictors", "parameters"
OPSET, IR_VERSION = 17, 8
EMBEDDED_BYTES = 256 << 20  # more weights than this go to a file of their own, which ONNX Runtime can map
_PAGE = 1 << 16
_TOLERANCE = 2e-3


class Graph:
    """Nodes in the order they run. Arrays given as inputs become weights, and are not copied until saved."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.weights: dict[str, np.ndarray] = {}
        self.notes: dict[str, str] = {}
        self.opset = OPSET

    def constant(self, values: np.ndarray, name: str | None = None) -> str:
        name = name or f"constant{len(self.weights)}"
        self.weights[name] = np.asarray(values, np.int64 if values.dtype.kind in "iu" else np.float32)
        return name

    def add(self, operator: str, *inputs: str | np.ndarray, **attributes: Any) -> str:
        """Append a node, and return the name of its result."""
        names = [given if isinstance(given, str) else self.constant(given) for given in inputs]
        result = f"{operator}{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [result], **attributes))
        return result

    def reshape(self, value: str, *shape: int) -> str:
        return self.add("Reshape", value, np.array(shape))

    def adopt(self, model: onnx.ModelProto) -> None:
        """Take over the nodes of `model`, and move its float weights here, where they may exceed 2 GB."""
        _remove_origins(model.graph)
        self.nodes.extend(model.graph.node)
        for number, tensor in reversed(list(enumerate(model.graph.initializer))):
            if tensor.data_type == TensorProto.FLOAT:
                self.constant(numpy_helper.to_array(tensor), tensor.name)
                del model.graph.initializer[number]

    def save(
        self, path: Path, input_shape: Sequence[int], output_shape: Sequence[int], host: onnx.ModelProto | None = None
    ) -> None:
        """Write the graph, with its last node as the output. Shapes leave the batch out.

        `host` is the model that some nodes were taken from: it gives the operator sets and their weights.
        """
        self.nodes[-1].output[0] = OUTPUT
        ends = [
            [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", *map(int, shape)])]
            for name, shape in ((INPUT, input_shape), (OUTPUT, output_shape))
        ]
        host = host or onnx.ModelProto(opset_import=[helper.make_opsetid("", self.opset)])
        tensors = [*host.graph.initializer, *_store_weights(self.weights, path)]
        model = helper.make_model(
            helper.make_graph(self.nodes, "deepesd", ends[0], ends[1], tensors),
            producer_name="deepesd",
            ir_version=max(IR_VERSION, host.ir_version),
            opset_imports=host.opset_import,
            functions=host.functions,
        )
        helper.set_model_props(model, self.notes)
        path.write_bytes(model.SerializeToString(deterministic=True))


def _remove_origins(graph: onnx.GraphProto) -> None:
    """Exporters note the author's stack traces and paths on each node, also inside branches and loops."""
    for node in graph.node:
        node.ClearField("doc_string")
        node.ClearField("metadata_props")
        for attribute in node.attribute:
            if attribute.HasField("g"):
                _remove_origins(attribute.g)


def _store_weights(weights: dict[str, np.ndarray], path: Path) -> list[TensorProto]:
    """Tensors for the model at `path`. In a large model, the big ones are written to `<path>.data`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    beside = path.with_name(f"{path.name}.data")
    beside.unlink(missing_ok=True)
    large = sum(values.nbytes for values in weights.values()) > EMBEDDED_BYTES
    tensors = []
    for name, values in weights.items():
        if not large or values.nbytes < _PAGE:
            tensors.append(numpy_helper.from_array(values, name))
            continue
        with beside.open("ab") as file:
            file.write(bytes(-file.tell() % _PAGE))
            place = {"location": beside.name, "offset": file.tell(), "length": values.nbytes}
            file.write(np.ascontiguousarray(values).data)
        kind = helper.np_dtype_to_tensor_dtype(values.dtype)
        tensor = TensorProto(name=name, dims=values.shape, data_type=kind, data_location=TensorProto.EXTERNAL)
        for key, value in place.items():
            tensor.external_data.add(key=key, value=str(value))
        tensors.append(tensor)
    return tensors


def check_export(path: Path, inputs: np.ndarray, expected: np.ndarray) -> float:
    """The largest difference between ONNX Runtime and `expected`. A file that fails is removed."""
    found = open_session(path, device="cpu").run(None, {INPUT: inputs})[0]
    if not (np.isfinite(expected).all() and np.isfinite(found).all()):
        problem = "the fitted model predicts non-finite values: check the inputs, or lower training.learning_rate"
    elif not np.allclose(found, expected, rtol=_TOLERANCE, atol=_TOLERANCE):
        problem = f"ONNX Runtime differs from the fitted model by {np.abs(found - expected).max():.3g}"
    else:
        return float(np.abs(found - expected).max())
    remove_model(path)
    raise WorkError(f"nothing was exported, because {problem}")


def remove_model(path: Path) -> None:
    path.unlink(missing_ok=True)
    path.with_name(f"{path.name}.data").unlink(missing_ok=True)
