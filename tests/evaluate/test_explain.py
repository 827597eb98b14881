import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper
from scipy import ndimage

from deepesd.errors import InputError
from deepesd.evaluate.explain import Occlusion, relevance
from deepesd.model.runner import open_session

SHAPE = (3, 11, 12)


@pytest.fixture(scope="module")
def predict(tmp_path_factory):
    """Site 0 is twice channel 1 at (4, 5). Site 1 is channel 2 at (0, 11), where that is positive."""
    weights = np.zeros((*SHAPE, 2), np.float32)
    weights[1, 4, 5, 0], weights[2, 0, 11, 1] = 2, 1
    constants = {"weights": weights.reshape(-1, 2), "floor": np.array([-1e6, 0], np.float32)}
    graph = helper.make_graph(
        [
            helper.make_node("Flatten", ["x"], ["flat"]),
            helper.make_node("MatMul", ["flat", "weights"], ["sums"]),
            helper.make_node("Max", ["sums", "floor"], ["y"]),
        ],
        "known",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, ["day", *SHAPE])],
        [helper.make_tensor_value_info("y", TensorProto.FLOAT, ["day", 2])],
        [numpy_helper.from_array(values, name) for name, values in constants.items()],
    )
    path = tmp_path_factory.mktemp("network") / "model.onnx"
    onnx.save(helper.make_model(graph, ir_version=9, opset_imports=[helper.make_opsetid("", 18)]), path)
    session = open_session(path)
    return lambda inputs: session.run(None, {"x": inputs})[0]


@pytest.fixture(scope="module")
def weather():
    noise = np.random.default_rng(0).normal(size=(1500, *SHAPE))
    return ndimage.gaussian_filter(noise, (0, 0, 0.8, 0.8)).astype(np.float32)


def test_relevance_lies_exactly_on_the_true_dependence(predict, weather):
    maps = [relevance(predict, weather[:8], weather[:, n], channel=n, occlusion=Occlusion()) for n in range(3)]
    expected = np.zeros((2, *SHAPE), bool)
    expected[0, 1, 3:6, 4:7] = expected[1, 2, :2, 10:] = True
    np.testing.assert_array_equal(np.stack(maps, axis=1) > 1e-5, expected)


def test_a_linear_dependence_gives_the_residual_of_a_regression_on_the_rim(predict, weather):
    found = relevance(predict, weather[:8], weather[:, 1], channel=1, occlusion=Occlusion(3, 5))
    rim = np.zeros(SHAPE[1:], bool)
    rim[2:7, 3:8], rim[3:6, 4:7] = True, False
    known, hidden = np.c_[weather[:, 1][:, rim], np.ones(len(weather))], weather[:, 1, 4, 5]
    residual = hidden - known @ np.linalg.lstsq(known, hidden)[0]
    assert found[0, 4, 5] == pytest.approx(2 * np.abs(residual[:8]).mean(), rel=1e-3)


def test_the_draws_have_the_conditional_spread():
    background = np.random.default_rng(1).normal(0, 3, (4000, 3, 3))
    calm = np.zeros((200, 1, 3, 3), np.float32)
    found = relevance(lambda inputs: inputs[:, :, 1, 1] ** 2, calm, background, channel=0, occlusion=Occlusion(1, 3))
    assert found[0, 1, 1] == pytest.approx(9, rel=0.1)


def test_repeated_and_constant_cells_are_no_obstacle(predict, weather):
    blocky = weather[:, :, :, ::2].repeat(2, axis=3)
    blocky[:, 2] = 0
    assert relevance(predict, blocky[:2], blocky[:, 1], channel=1, occlusion=Occlusion(1, 3)).max() < 1e-3
    assert relevance(predict, blocky[:2], blocky[:, 2], channel=2, occlusion=Occlusion(1, 3)).max() < 1e-6


def test_sizes_shrink_with_the_grid_and_need_enough_days(predict, weather):
    sizes = [Occlusion.for_grid(shape) for shape in ((19, 22), (8, 30), (5, 7), (1, 2))]
    assert [(each.patch, each.window) for each in sizes] == [(3, 11), (3, 7), (1, 5), (1, 3)]
    with pytest.raises(InputError, match="100 days are too few"):
        relevance(predict, weather[:2], weather[:100, 0], channel=0, occlusion=Occlusion())
