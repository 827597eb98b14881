import json
from dataclasses import replace

import numpy as np
import onnx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats

from deepesd.training.data import site_rows_and_columns
from deepesd.training.downscaler import Head, build
from deepesd.training.export import graph
from deepesd.training.export.dense_map import dense_weight_map
from deepesd.training.settings import Network
from tests.training.helpers import JOINT, fit, predict, problem, rmse

UNET = {"levels": 3, "filters": 64, "last_filters": 1}


@pytest.mark.parametrize(
    ("keys", "published"),
    [
        ({"architecture": "cnn1"}, 5_912_251),
        ({"architecture": "unet", "last_norm": True, **UNET}, 7_769_465),
        ({"architecture": "unet++", "last_norm": False, **UNET}, 7_950_389),
    ],
)
def test_published_parameter_counts(keys, published):
    data = problem(("pr",), days=4, grid=(32, 32), channels=20, target=(14, 137))
    assert data.targets.shape[2] == 1916
    network = Network(variables=("pr",), **keys).resolved()
    assert build(network.design, data, Head(network, data.targets)).count_parameters() == published


@pytest.mark.slow
@pytest.mark.parametrize(
    "architecture", ["cnn1", "cnn10", "cnn-lm", "cnn-pr", "cnn-dense", "unet", "unet++", "unet-full"]
)
def test_every_architecture_learns_and_exports(tmp_path, architecture):
    data = problem()
    training = {"max_epochs": 12, "batch_size": 16, "learning_rate": 0.01}
    report = fit(tmp_path, data, architecture=architecture, training=training)
    onnx.checker.check_model(tmp_path / "model.onnx", full_check=True)
    assert rmse(tmp_path, data) < 0.7 * np.nanstd(data.targets)
    assert predict(tmp_path, data.inputs[:1]).shape == (1, 1, 2, 28)
    assert json.loads(json.dumps(report))["export_error"] < 1e-3
    assert not report["warnings"]


def test_the_variance_is_calibrated(tmp_path):
    data = problem(days=600)
    fit(tmp_path, data, filters=[8], training={"max_epochs": 15})
    mean, log_variance = np.moveaxis(predict(tmp_path, data.inputs), 2, 0)
    assert np.nanstd((data.targets - mean) / np.exp(log_variance / 2)) == pytest.approx(1, abs=0.1)


def test_the_rain_loss_is_scipys_likelihood_of_the_known_days():
    rain = problem(("pr",), days=20).targets
    rain[0, 0, :2] = np.nextafter(np.float32(1), np.float32(0)), 0.9
    parameters = np.random.default_rng(1).normal(size=(20, 1, 3, 28)).astype("f4")
    logit, log_shape, log_scale = np.moveaxis(parameters.astype(float), 2, 0)
    amount = stats.gamma.logpdf(rain - 0.99, np.exp(log_shape), scale=np.exp(log_scale))
    expected = np.where(rain > 0.95, special.log_expit(logit) + amount, special.log_expit(-logit))
    head = Head(Network(variables=("pr",)).resolved(), rain)
    total, count = head.loss(torch.tensor(parameters), torch.tensor(rain))
    assert count == np.isfinite(rain).sum()
    assert total.item() == pytest.approx(-expected[np.isfinite(rain)].sum(), rel=1e-5)


def test_the_plain_gaussian_loss_is_scipys_likelihood_of_the_known_days():
    observed = problem(days=20).targets
    parameters = np.random.default_rng(1).normal(size=(20, 1, 2, 28)).astype("f4")
    expected = stats.norm.logpdf(observed, parameters[:, :, 0], np.exp(parameters[:, :, 1] / 2))
    head = Head(Network(variables=("tas",), training={"likelihood": "plain"}).resolved(), observed)
    total, count = head.loss(torch.tensor(parameters), torch.tensor(observed))
    assert total.item() + count.item() * np.log(2 * np.pi) / 2 == pytest.approx(-np.nansum(expected), rel=1e-5)


def test_a_random_start_knows_no_climatology_and_learns_it(tmp_path):
    data, training = problem(), {"preset": "paper", "start": "random", "likelihood": "plain", "batch_size": 16}
    fit(tmp_path / "start", data, filters=[8], training=training | {"max_epochs": 1, "learning_rate": 1e-9})
    means = predict(tmp_path / "start", data.inputs)[:, 0, 0]
    assert abs(means.mean()) < 0.5 and means.std(axis=0).min() > 0.05
    fit(tmp_path / "end", data, filters=[8], training=training | {"max_epochs": 40, "learning_rate": 0.01})
    assert rmse(tmp_path / "end", data) < 0.7 * np.nanstd(data.targets)


@pytest.mark.parametrize("variable", ["tas", "pr"])
def test_missing_observations_give_no_gradient(variable):
    targets = problem((variable,), days=20).targets
    head = Head(Network(variables=(variable,)).resolved(), targets)
    parameters = torch.full((20, *head.offset.shape), 0.5, requires_grad=True)
    head.loss(parameters, torch.tensor(targets))[0].backward()
    np.testing.assert_array_equal((parameters.grad == 0).all(2), np.isnan(targets))


@pytest.fixture(
    scope="module",
    params=[
        {"constraint": "additive", "filters": [8], "networks": 3, "distribution": "gaussian"},
        {"constraint": "multiplicative", "filters": [8]},
        {"constraint": "additive", "architecture": "unet-full", "levels": 2},
        {"constraint": "multiplicative", "architecture": "unet-full", "levels": 2},
    ],
)
def constrained(request, tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("constrained"), problem(JOINT)
    fit(folder, data, JOINT, training={"max_epochs": 10, "learning_rate": 0.01}, **request.param)
    assert rmse(folder, data) < 2.2
    return folder


@pytest.mark.slow
@given(arrays("f4", (6, 2, 4, 5), elements=st.floats(width=32, allow_nan=False, allow_infinity=False)))
def test_temperatures_stay_in_order_for_any_input(constrained, inputs):
    inputs[0] = np.random.default_rng(0).normal(0, 30, inputs[0].shape)
    means = predict(constrained, inputs)[:, :, 0]
    assert np.isfinite(means).all() and (np.diff(means, axis=1) >= 0).all()


def test_constrained_networks_can_be_colder_than_any_training_day(constrained):
    coldest = np.nanmin(problem(JOINT).targets)
    assert predict(constrained, np.full((1, 2, 4, 5), -20.0) * [[[1]], [[0]]]).min() < coldest


def test_several_networks_are_averaged(tmp_path):
    data, keys = problem(), {"filters": [4], "training": {"max_epochs": 2, "validation_fraction": 0}}
    one, two = (fit(tmp_path / str(count), data, networks=count, **keys) for count in (1, 2))
    assert two["history"][0] == one["history"][0] != two["history"][1]
    model = onnx.load(tmp_path / "2" / "model.onnx")
    members = next(node.input for node in model.graph.node if node.op_type == "Sum")
    model.graph.output.extend(onnx.ValueInfoProto(name=name) for name in members)
    onnx.save(model, tmp_path / "opened.onnx")
    mean, first, second = graph.open_session(tmp_path / "opened.onnx").run(None, {"predictors": data.inputs})
    np.testing.assert_allclose(first, predict(tmp_path / "1", data.inputs), atol=1e-5)
    np.testing.assert_allclose(mean, (first + second) / 2, atol=1e-5)


def test_a_network_that_ignores_its_inputs_is_reported_and_exported(tmp_path):
    data = problem(("pr",))
    report = fit(tmp_path, replace(data, inputs=data.inputs * 0), ("pr",), training={"max_epochs": 1})
    assert "ReLU" in report["warnings"][0]
    assert special.expit(predict(tmp_path, data.inputs[:1] * 0)[0, 0, 0]).mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("external", [False, True])
def test_dense_weights_peak_at_the_cell_a_site_depends_on(tmp_path, monkeypatch, external):
    if external:
        monkeypatch.setattr(graph, "EMBEDDED_BYTES", 0)
    data = problem(days=600, grid=(13, 14), channels=1)
    data.targets[:, 0, 5] = 5 * data.inputs[:, 0, 9, 4]
    fit(tmp_path, data, filters=[4], training={"max_epochs": 6})
    assert (tmp_path / "model.onnx.data").exists() == external
    weights = dense_weight_map(tmp_path / "model.onnx", 5)[0, 0]
    assert np.isnan(weights[0]).all() and np.isfinite(weights[1:-1, 1:-1]).all()
    assert np.abs(np.subtract(np.unravel_index(np.nanargmax(weights), (13, 14)), (9, 4))).max() <= 1


def test_a_model_without_dense_weights_has_no_map(tmp_path):
    fit(tmp_path, problem(), architecture="glm1")
    assert dense_weight_map(tmp_path / "model.onnx", 0) is None


def test_sites_are_placed_on_a_grid_across_the_date_line():
    data = problem()
    moved = replace(data, input_lon=data.input_lon + 180, site_lon=(data.site_lon + 360) % 360 - 180)
    expected = np.column_stack([data.site_lat - 40, data.site_lon + 2])
    np.testing.assert_allclose(site_rows_and_columns(moved), expected, atol=0.01)
