import itertools

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper
from scipy.special import logit

from deepesd.errors import InputError
from deepesd.training.export.foreign_head import ForeignHead
from deepesd.training.export.imported import NetworkLayout, wrap_model
from tests.training.helpers import fit, predict, problem

DATA = problem(days=12)
VALUE = ForeignHead(("tas",), ("value",))


def foreign(path, heads, shape=("n", 2, 4, 5)):
    """A dense network in double precision, with one output for each (weights, bias, activation)."""
    nodes, tensors = [helper.make_node("Flatten", ["predictors"], ["flat"], doc_string="/home/someone")], []
    for number, (weights, bias, activation) in enumerate(heads):
        tensors += [numpy_helper.from_array(weights, f"w{number}"), numpy_helper.from_array(bias, f"b{number}")]
        nodes.append(helper.make_node("MatMul", ["flat", f"w{number}"], [f"product{number}"]))
        nodes.append(helper.make_node("Add", [f"product{number}", f"b{number}"], [f"sum{number}"]))
        nodes.append(helper.make_node(activation, [f"sum{number}"], [f"out{number}"]))
    inputs = [helper.make_tensor_value_info("predictors", TensorProto.DOUBLE, shape)]
    outputs = [helper.make_tensor_value_info(f"out{n}", TensorProto.DOUBLE, None) for n in range(len(heads))]
    graph = helper.make_graph(nodes, "theirs", inputs, outputs, tensors)
    onnx.save(helper.make_model(graph, ir_version=7, opset_imports=[helper.make_opsetid("", 13)]), path)
    return path


@pytest.mark.parametrize("flags", list(itertools.product([False, True], repeat=6)))
def test_every_layout_gives_the_same_parameters(tmp_path, flags):
    *arrangement, with_sea = flags
    layout = NetworkLayout(*arrangement)
    ours = np.random.default_rng(0).normal(size=(2, 4, 5, 2, 5, 6))  # channel, y, x, parameter, row, column
    weights, land = ours, np.isin(np.arange(30), DATA.site_index).reshape(5, 6) | with_sea
    if layout.input_north_first:
        weights = weights[:, ::-1]
    if layout.output_north_first:
        weights, land = weights[:, :, :, :, ::-1], land[::-1]
    if layout.by_column:
        weights, land = weights.swapaxes(4, 5), land.T
    weights = weights[..., land]
    weights = weights.swapaxes(3, 4) if layout.interleaved else weights
    weights = np.moveaxis(weights, 0, 2) if layout.channels_last else weights
    head = weights.reshape(40, -1), np.zeros(1), "Identity"
    source = foreign(tmp_path / "theirs.onnx", [head], ("n", *weights.shape[:3]))
    wrap_model(source, ForeignHead(("tas",), ("mean", "log-variance")), layout, DATA, tmp_path)
    expected = np.tensordot(DATA.inputs, ours, 3).reshape(12, 1, 2, 30)[..., DATA.site_index]
    np.testing.assert_allclose(predict(tmp_path, DATA.inputs), expected, atol=1e-4)
    assert b"someone" not in (tmp_path / "model.onnx").read_bytes()


@pytest.mark.parametrize(
    ("head", "constants", "expected"),
    [
        (ForeignHead(("tas",), ("sd", "mean"), "K"), [3, 280], [6.85, np.log(9)]),
        (ForeignHead(("tasmin", "tasmax"), ("value",)), [-2, 9], [-2, 9]),
        (ForeignHead(("pr",), ("value",), "kg m-2 s-1"), [1e-4], [8.64]),
        (
            ForeignHead(("pr",), ("shape", "scale", "probability"), "kg m-2 s-1"),
            [2, 1e-4, 0.25],
            [logit(0.25), np.log(2), np.log(8.64)],
        ),
    ],
)
def test_separate_outputs_in_other_forms_and_units(tmp_path, head, constants, expected):
    heads = [(np.zeros((40, 28)), np.full(28, float(value)), "Identity") for value in constants]
    wrap_model(foreign(tmp_path / "theirs.onnx", heads), head, NetworkLayout(), DATA, tmp_path)
    np.testing.assert_allclose(predict(tmp_path, DATA.inputs)[0, ..., 0].ravel(), expected, atol=1e-4)


def test_our_own_export_passes_through_unchanged(tmp_path):
    fit(tmp_path / "ours", problem(), architecture="unet++", training={"max_epochs": 1})
    head = ForeignHead(("tas",), ("mean", "log-variance"))
    wrap_model(tmp_path / "ours" / "model.onnx", head, NetworkLayout(), DATA, tmp_path)
    np.testing.assert_allclose(predict(tmp_path, DATA.inputs), predict(tmp_path / "ours", DATA.inputs), atol=1e-5)


@pytest.mark.parametrize(
    ("shape", "outputs", "bias", "head", "message"),
    [
        (("n", 4, 5, 2), 28, 0, VALUE, "its channels come last"),
        (("n", 1, 8, 5), 28, 0, VALUE, "2 channels on 4 by 5 cells"),
        ((1, 2, 4, 5), 28, 0, VALUE, "dynamic first axis"),
        (("n", 2, 4, 5), 29, 0, VALUE, "gives 29 values a day.*make 28, or 30"),
        (("n", 2, 4, 5), 28, 280, VALUE, "give its units"),
        (("n", 2, 4, 5), 84, 2, ForeignHead(("pr",), ("probability", "shape", "scale")), "possible probability"),
    ],
)
def test_mismatches_are_named(tmp_path, shape, outputs, bias, head, message):
    dense = np.zeros((40, outputs)), np.full(outputs, float(bias)), "Identity"
    with pytest.raises(InputError, match=message):
        wrap_model(foreign(tmp_path / "theirs.onnx", [dense], shape), head, NetworkLayout(), DATA, tmp_path)
    assert not (tmp_path / "model.onnx").exists()


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 not a protobuf"])
def test_other_files_are_refused(tmp_path, content):
    (tmp_path / "weights.pt").write_bytes(content)
    with pytest.raises(InputError, match=r"weights\.pt.*ONNX"):
        wrap_model(tmp_path / "weights.pt", VALUE, NetworkLayout(), DATA, tmp_path)


@pytest.mark.parametrize(
    ("outputs", "units", "message"),
    [(("mean",), None, "not a head"), (("logit", "shape", "scale"), None, "not suit"), (("value",), "F", "degC or K")],
)
def test_impossible_heads_are_refused(outputs, units, message):
    with pytest.raises(InputError, match=message):
        ForeignHead(("tas",), outputs, units)


@pytest.mark.parametrize(
    ("head", "constants", "distribution", "expected"),
    [
        (ForeignHead(("hurs",), ("value",), "1"), [0.8], "mse", [80]),
        (ForeignHead(("hurs",), ("precision", "share")), [10, 0.8], "beta-percent", [logit(0.8), np.log(10)]),
        (ForeignHead(("hurs",), ("alpha", "beta")), [8, 2], "beta-percent", [logit(0.8), np.log(10)]),
        (ForeignHead(("rsds",), ("log-beta", "log-alpha")), np.log([6, 4]), "beta", [logit(0.4), np.log(10)]),
        (ForeignHead(("sfcWind",), ("shape", "mean")), [8, 4], "gamma", np.log([4, 8])),
        (ForeignHead(("sfcWind",), ("scale", "shape")), [0.5, 8], "gamma", np.log([4, 8])),
    ],
)
def test_heads_of_bounded_variables(tmp_path, head, constants, distribution, expected):
    heads = [(np.zeros((40, 28)), np.full(28, float(value)), "Identity") for value in constants]
    wrap_model(foreign(tmp_path / "theirs.onnx", heads), head, NetworkLayout(), DATA, tmp_path)
    assert head.distribution == distribution
    np.testing.assert_allclose(predict(tmp_path, DATA.inputs)[0, ..., 0].ravel(), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("variable", "outputs", "constants", "message"),
    [
        ("hurs", ("value",), [0.8], "give its units, % or 1"),
        ("hurs", ("alpha", "beta"), [2, -1], "a possible alpha and beta"),
        ("rsds", ("value",), [120], "must predict a share of the radiation"),
    ],
)
def test_bounded_heads_in_other_units_are_refused(tmp_path, variable, outputs, constants, message):
    heads = [(np.zeros((40, 28)), np.full(28, float(value)), "Identity") for value in constants]
    source = foreign(tmp_path / "theirs.onnx", heads)
    with pytest.raises(InputError, match=message):
        wrap_model(source, ForeignHead((variable,), outputs), NetworkLayout(), DATA, tmp_path)
