from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from deepesd.errors import InputError
from deepesd.training.glm.fit import principal_components, project
from deepesd.training.glm.regression import _logistic, newton
from tests.training.helpers import JOINT, fit, predict, problem


def design_of(data, site, cells):
    """An intercept and the channels of the nearest cells, by the spherical law of cosines."""
    lat, site_lat = np.radians(data.input_lat.ravel()), np.radians(data.site_lat[site])
    east = np.radians(data.input_lon.ravel() - data.site_lon[site])
    nearest = np.argsort(-np.sin(lat) * np.sin(site_lat) - np.cos(lat) * np.cos(site_lat) * np.cos(east))
    features = data.inputs.reshape(*data.inputs.shape[:2], -1)[:, :, nearest[:cells]]
    return np.column_stack([np.ones(len(features)), features.reshape(len(features), -1)])


def least_squares(design, observed):
    known = np.isfinite(observed)
    return design @ np.linalg.lstsq(design[known], observed[known])[0]


@pytest.mark.parametrize(("architecture", "cells"), [("glm1", 1), ("glm4", 4)])
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_temperatures_match_least_squares_at_every_site(tmp_path, architecture, cells, gaps):
    data = problem(JOINT, gaps=gaps)
    fit(tmp_path, data, JOINT, architecture=architecture, distribution="gaussian")
    found = predict(tmp_path, data.inputs)
    for variable, site in np.ndindex(data.targets.shape[1:]):
        expected = least_squares(design_of(data, site, cells), data.targets[:, variable, site])
        np.testing.assert_allclose(found[:, variable, 0, site], expected, atol=2e-3)
    assert np.exp(found[:, :, 1] / 2).mean() == pytest.approx(0.5, abs=0.02)


def test_rain_matches_the_maximum_of_scipys_likelihoods(tmp_path):
    data, site = problem(("pr",), days=500), 11
    fit(tmp_path, data, ("pr",), architecture="glm1")
    design, rain = design_of(data, site, 1), data.targets[:, 0, site].astype(float)
    known, wet = np.isfinite(rain), rain >= 1

    def occurrence(b):
        return -stats.bernoulli.logpmf(wet[known], special.expit(design[known] @ b)).sum()

    def amount(b):
        return -stats.gamma.logpdf(rain[wet] - 0.99, np.exp(b[0]), scale=np.exp(design[wet] @ b[1:])).sum()

    logit, gamma = optimize.minimize(occurrence, np.zeros(3)).x, optimize.minimize(amount, np.zeros(4)).x
    expected = np.column_stack([design @ logit, np.full(len(design), gamma[0]), design @ gamma[1:]])
    np.testing.assert_allclose(predict(tmp_path, data.inputs)[:, 0, :, site], expected, atol=0.01)


@given(
    seed=st.integers(0, 1000),
    days=st.sampled_from([40, 400, 4000]),
    signal=st.sampled_from([0.1, 3, 30]),
    apart=st.sampled_from([0, 1e-3, 0.3]),
)
def test_newton_ends_at_the_least_loss_although_its_curvature_is_rough(seed, days, signal, apart):
    random = np.random.default_rng(seed)
    weather = random.normal(size=(days, 5, 1))
    cells = (weather + apart * random.normal(size=(days, 5, 4))).reshape(days, -1)
    design = np.column_stack([np.ones(days), cells])
    wet = signal * weather[:, :, 0] @ random.normal(size=(5, 3)) + random.logistic(size=(days, 3)) > 1
    used, ridge = random.random((days, 3)) < [1, 0.9, 0.2], np.full((21, 3), 0.01)
    found = newton(design, wet, used=used, family=_logistic, start=np.zeros((21, 3)), ridge=ridge)
    for site, coefficients in enumerate(found.T):
        rows = design[used[:, site]]
        chance = special.expit(rows @ coefficients)
        gradient = rows.T @ (chance - wet[used[:, site], site]) + 0.01 * coefficients
        curvature = (rows.T * chance * (1 - chance)) @ rows + 0.01 * np.eye(21)
        assert gradient @ np.linalg.solve(curvature, gradient) < 1e-5  # twice what the loss could still fall


def test_deserts_separable_sites_and_duplicate_channels_stay_finite(tmp_path):
    data = problem(("pr",))
    data.inputs[:, 1] = data.inputs[:, 0]
    data.targets[:, 0, 0], data.targets[:, 0, 1], data.targets[:, 0, 2] = 0, 1, np.nan
    data.targets[:, 0, 3] = 5 * (design_of(data, 3, 1)[:, 1] > 0)
    fit(tmp_path, data, ("pr",), architecture="glm4")
    found = predict(tmp_path, data.inputs)[:, 0]
    assert np.isfinite(found).all()
    assert found[:, 0, 0].max() < -5 and found[:, 0, 1].min() > 5
    assert ((found[:, 0, 3] > 0) == (data.targets[:, 0, 3] > 0)).mean() > 0.98


@pytest.mark.parametrize("decay", [0.5, 0.98])
def test_components_match_a_full_decomposition(decay):
    inputs = 3 + np.random.default_rng(0).normal(size=(400, 200)) * decay ** np.arange(200)
    left, singular, _ = np.linalg.svd(inputs - inputs.mean(0), full_matrices=False)
    count = np.argmax(np.cumsum(singular**2) >= 0.95 * np.sum(singular**2)) + 1
    columns = np.arange(200)
    scores = project(inputs, columns, *principal_components(inputs, columns))
    np.testing.assert_allclose(np.abs(scores), np.abs(left[:, :count]) * 20, atol=0.05)


def test_a_region_sees_only_its_own_cells(tmp_path):
    data = problem()
    fit(tmp_path, data, architecture="glm-pc", regions=[{"lon": [357, 359.6], "lat": [39, 45]}])
    changed = data.inputs.copy()
    changed[..., 2:] += 1
    same = (predict(tmp_path, changed) == predict(tmp_path, data.inputs)).all(axis=(0, 1, 2))
    np.testing.assert_array_equal(same, data.site_lon < -0.4)
    errors = predict(tmp_path, data.inputs)[:, 0, 0] - data.targets[:, 0]
    assert np.sqrt(np.nanmean(errors**2, axis=0)).max() < 1.5


@pytest.mark.parametrize(
    ("box", "message"),
    [({"lon": [50, 60], "lat": [0, 9]}, "no site lies"), ({"lon": [-0.9, -0.1], "lat": [39, 45]}, "widen it")],
)
def test_useless_regions_are_refused(tmp_path, box, message):
    with pytest.raises(InputError, match=message):
        fit(tmp_path, problem(), architecture="glm-pc", regions=[box])


def test_a_period_without_observations_is_refused(tmp_path):
    data = problem()
    with pytest.raises(InputError, match="tas is observed on 0 days"):
        fit(tmp_path, replace(data, targets=data.targets * np.nan), architecture="glm1")
