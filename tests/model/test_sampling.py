import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from deepesd import InputError, WorkError
from deepesd.days import Period
from deepesd.model.calibrate import wet_thresholds
from deepesd.model.dependence import fit_dependence
from deepesd.model.distributions import DISTRIBUTIONS, distribution_named, log_gamma_quantile
from deepesd.model.draws import Sampling
from deepesd.model.metadata import ModelMetadata
from deepesd.model.sampling import sample

DAYS, SIDE = Period.parse("2001/2004").days("noleap"), 12


@pytest.fixture(scope="module")
def residuals():
    noise = np.random.default_rng(0).standard_normal((len(DAYS), SIDE + 12, SIDE + 12))
    smooth = ndimage.gaussian_filter(noise, (0, 1.5, 1.5))[:, 6:-6, 6:-6]
    return (smooth / smooth.std()).reshape(len(DAYS), -1)


@pytest.fixture(scope="module")
def dependence(residuals):
    """Fitted with half of the values missing, as on dry days."""
    lat, lon = np.indices((SIDE, SIDE)).reshape(2, -1) * 0.5
    return fit_dependence(np.where(np.random.default_rng(1).random(residuals.shape) < 0.5, residuals, np.nan), lat, lon)


def drawn(distribution, parameters, mode, dependence, variables=("pr",), days=DAYS, **stream):
    sites = np.arange(SIDE**2)
    metadata = ModelMetadata(
        variables=variables,
        distribution=distribution_named(distribution),
        ordered=len(variables) > 1,
        predictors=None,
        statistics=None,
        target=None,
        sites=sites,
        wet_logit=np.zeros(len(sites)),
        dependence=dependence,
    )
    shape = (len(days), len(variables), len(np.transpose(parameters)), len(sites))
    return sample(
        metadata,
        np.broadcast_to(np.float32(parameters)[..., None], shape),
        days,
        Sampling(mode, calendar="standard", **stream),
    )


@given(st.floats(-5, 8), st.floats(-4, 4))
def test_the_gamma_quantile_equals_scipy(log_shape, score):
    fast = np.exp(log_gamma_quantile(np.float32([log_shape]), np.float32([score])))
    assert fast == pytest.approx(stats.gamma.ppf(stats.norm.cdf(score), np.exp(log_shape)), rel=4e-3, abs=1e-4)


def test_coherent_fields_have_unit_variance_and_the_training_dependence(residuals, dependence):
    scores = dependence.fields(np.random.default_rng(2).standard_normal((dependence.noise_size, len(DAYS))))
    np.testing.assert_allclose((dependence.loadings**2).sum(1) + (dependence.weights**2).sum(1), 1, atol=1e-5)
    for apart in (1, 2, 5):
        observed, sampled = (np.diagonal(np.corrcoef(x.T), apart * SIDE).mean() for x in (residuals, scores))
        assert sampled == pytest.approx(observed, abs=0.04)


@pytest.mark.parametrize(("mode", "wet"), [("stochastic-amount", 1), ("coherent", 1), ("stochastic", 0.7)])
def test_precipitation_follows_its_distribution(dependence, mode, wet):
    amounts = drawn("bernoulli-gamma", np.log([0.7 / 0.3, 0.8, 6]), mode, dependence) * 86400
    assert (amounts > 0).mean() == pytest.approx(wet, abs=0.01)
    assert stats.kstest(amounts[amounts > 0] - 0.99, stats.gamma(0.8, scale=6).cdf).statistic < 0.015


def test_deterministic_values():
    np.testing.assert_allclose(drawn("bernoulli-gamma", np.log([2, 0.8, 6]), "deterministic", None) * 86400, 5.79, 1e-6)
    assert not drawn("bernoulli-gamma", np.log([0.5, 0.8, 6]), "deterministic", None).any()
    assert not drawn("mse", [-3], "deterministic", None).any()


@pytest.mark.parametrize("mode", ["stochastic", "coherent"])
def test_temperature_draws_depend_only_on_their_key_and_day(dependence, mode):
    def draw(**options):
        return drawn("gaussian", [10, np.log(4)], mode, dependence, ("tas",), **options)

    assert stats.kstest(draw().ravel(), stats.norm(283.15, 2).cdf).statistic < 0.015
    np.testing.assert_array_equal(draw(days=DAYS[40:43]), draw()[40:43])
    for other in ({"seed": 1}, {"member": "B"}, {"experiment": "ssp126"}, {"realization": 2}):
        assert (draw(days=DAYS[:3], **other) != draw(days=DAYS[:3])).mean() > 0.99


def test_joint_draws_stay_in_order_and_overflow_stops():
    values = drawn("gaussian", [[9, 3], [10, -3]], "stochastic", None, ("tasmin", "tasmax"))
    assert (values[:, 0] <= values[:, 1]).all()
    with pytest.raises(WorkError, match="overflows on 2001-01-01"):
        drawn("bernoulli-gamma", [1, 60, 60], "deterministic", None)


def test_thresholds_are_the_quantile_at_the_dry_share():
    rng = np.random.default_rng(0)
    logits, observed = rng.standard_normal((200, 3)), rng.choice([0, 0.9, 1.0, 5], (200, 3))
    observed[:50, 0], observed[:, 1], observed[:, 2] = np.nan, 0, 2
    expected = np.quantile(logits[50:, 0], (observed[50:, 0] < 1).mean())
    np.testing.assert_allclose(wet_thresholds(logits, observed), [expected, np.inf, -np.inf], rtol=1e-6)


def test_tied_probabilities_do_not_make_every_day_wet():
    logits, observed = np.repeat([-2.0, 1], [80, 20])[:, None], np.repeat([0.0, 5], [75, 25])[:, None]
    assert (logits >= wet_thresholds(logits, observed)).sum() == 20


def test_an_unknown_distribution_or_mode_is_refused():
    with pytest.raises(InputError, match="'weibul' is unknown"):
        drawn("weibul", [1, 1], "stochastic", None)
    with pytest.raises(InputError, match="'stochastic-amount' is not among"):
        drawn("gaussian", [1, 1], "stochastic-amount", None, ("tas",))


@pytest.mark.parametrize("name", [name for name, entry in DISTRIBUTIONS.items() if entry.can_be_drawn])
@given(score=st.floats(-1.5, 3), parameter=st.floats(0, 1))
def test_the_cdf_undoes_the_quantile(name, score, parameter):
    distribution = DISTRIBUTIONS[name]
    parameters = np.full((1, 1, len(distribution.parameters), 1), parameter, np.float32)
    value = distribution.quantile(parameters, np.full((1, 1, 1), score, np.float32))
    assert distribution.normal_score(parameters, value).item() == pytest.approx(score, abs=0.01)
