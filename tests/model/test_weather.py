"""Weather generators, fitted to draws whose distributions and dependence are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from scipy.signal import lfilter

from deepesd.days import Period, month_of, to_ordinals
from deepesd.model.distributions import distribution_named
from deepesd.model.draws import Sampling
from deepesd.model.weather.censored import correlation
from deepesd.model.weather.fit import OutOfFold, Predictions, fit_weather
from deepesd.model.weather.recalibration import Scores

GAUSSIAN, RAIN = distribution_named("gaussian"), distribution_named("bernoulli-gamma")
DAYS = Period.parse("1991/2000").days("standard")
LAT, LON = (axis.ravel() for axis in np.meshgrid(np.arange(40, 43, 0.5), np.arange(0, 3, 0.5), indexing="ij"))
SAMPLING = Sampling("weather", member="A", experiment="historical", calendar="standard")


def persistent_scores(seed, memory):
    """Standard normal in every place, with a correlation that falls off over 3°."""
    noise = np.random.default_rng(seed).standard_normal((len(DAYS), len(LAT)))
    in_space = np.linalg.cholesky(np.exp(-np.hypot(LAT - LAT[:, None], LON - LON[:, None]) / 3))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise @ in_space.T, axis=0)


def fitted(distribution, parameters, observed, earlier=(), published=None):
    predictions = Predictions(parameters.astype("f4"), observed.astype("f4"), DAYS)
    data = OutOfFold(
        at_all_sites=predictions,
        on_all_days=predictions,
        published=predictions.parameters if published is None else published,
        some_sites=np.arange(len(LAT)),
        ordinals=to_ordinals(DAYS, "standard"),
    )
    generator = fit_weather(distribution, data, (LAT, LON), earlier)
    return generator, generator.calibration.values(
        distribution, predictions.parameters, generator.scores(SAMPLING, DAYS)
    )


@pytest.fixture(scope="module")
def temperature():
    """The network claims a standard deviation of 1 K, and errs by 1.2 to 2 K."""
    scores = persistent_scores(0, 0.5)
    observed = scores * np.linspace(1.2, 2, len(LAT))
    return observed, scores, *fitted(GAUSSIAN, np.zeros((len(DAYS), 2, len(LAT))), observed)


@pytest.fixture(scope="module")
def rain(temperature):
    """The network's logits are twice too large, and its gamma too narrow. It rains more on cold days."""
    _, heat, generator, _ = temperature
    logit = np.random.default_rng(1).normal(-0.5, 1.5, (len(DAYS), 1)) * np.ones(len(LAT))
    chance, above = special.expit(logit), special.ndtr(0.6 * heat - 0.8 * persistent_scores(2, 0.5))
    amounts = 0.99 + stats.gamma.isf(np.minimum(above / chance, 1), 1.2, scale=5)
    observed = np.where(above < chance, amounts, np.where(above < chance + 0.2 * (1 - chance), 0.4, 0))
    parameters = np.stack([2 * logit, np.full(logit.shape, np.log(3)), np.full(logit.shape, np.log(1.5))], axis=1)
    return observed, parameters, *fitted(RAIN, parameters, observed, [generator])


def lag_one(values):
    return np.mean([np.corrcoef(series[1:], series[:-1])[0, 1] for series in values.T])


def test_temperature_gets_the_spread_of_its_errors_at_sites_and_over_the_area(temperature):
    observed, _, _, drawn = temperature
    np.testing.assert_allclose(drawn.std(axis=0), np.linspace(1.2, 2, len(LAT)), rtol=0.08)
    assert drawn.mean(axis=1).std() == pytest.approx(observed.mean(axis=1).std(), rel=0.06)
    assert np.abs(np.corrcoef(drawn.T) - np.corrcoef(observed.T)).mean() < 0.04
    assert lag_one(drawn) == pytest.approx(0.5, abs=0.05)


def test_an_error_that_follows_the_seasons_is_not_drawn_as_weather():
    cycle = np.sin(2 * np.pi * month_of(DAYS) / 12)[:, None]
    _, drawn = fitted(GAUSSIAN, np.zeros((len(DAYS), 2, len(LAT))), cycle + persistent_scores(3, 0.2))
    assert (drawn - cycle).std() == pytest.approx(1, abs=0.08)
    assert drawn[month_of(DAYS) == 3].mean() == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_the_published_network_gets_the_observed_mean_although_its_bias_is_not_the_folds(rain):
    observed, parameters, _, _ = rain
    drier = (parameters - np.array([1, 0, 0.1])[:, None]).astype("f4")
    generator, _ = fitted(RAIN, parameters, observed, published=drier)

    def mean_with(generator):
        return generator.calibration.values(RAIN, drier, generator.scores(SAMPLING, DAYS)).mean() / observed.mean()

    assert mean_with(generator.for_a_fold()) < 0.8
    assert mean_with(generator) == pytest.approx(1, abs=0.06)


def test_rain_gets_its_wet_days_amounts_and_drizzle(rain):
    observed, parameters, generator, drawn = rain
    assert generator.calibration.slopes[0] == pytest.approx(0.5, abs=0.05)
    assert (drawn >= 1).mean() == pytest.approx((observed >= 1).mean(), abs=0.02)
    assert np.quantile(drawn, 0.98) == pytest.approx(np.quantile(observed, 0.98), rel=0.07)
    is_drizzle = (drawn > 0) & (drawn < 0.99)
    assert is_drizzle.mean() == pytest.approx((observed == 0.4).mean(), abs=0.015)
    assert np.median(drawn[is_drizzle]) == pytest.approx(0.4)
    assert generator.calibration.mean(RAIN, parameters).mean() == pytest.approx(drawn.mean(), rel=0.06)


def test_rain_holds_together_in_space_in_time_and_with_temperature(rain, temperature):
    (observed, _, _, drawn), (observed_heat, _, _, drawn_heat) = rain, temperature
    for kind in (lambda values: values, lambda values: (values >= 1) * 1.0):
        assert np.abs(np.corrcoef(kind(drawn).T) - np.corrcoef(kind(observed).T)).mean() < 0.04
        assert lag_one(kind(drawn)) == pytest.approx(lag_one(kind(observed)), abs=0.05)
    expected = np.corrcoef(observed.mean(axis=1), observed_heat.mean(axis=1))[0, 1]
    assert expected < -0.4
    assert np.corrcoef(drawn.mean(axis=1), drawn_heat.mean(axis=1))[0, 1] == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("true", [-0.6, 0, 0.9])
def test_a_correlation_is_found_although_most_scores_are_hidden(true):
    pairs = np.random.default_rng(0).multivariate_normal([0, 0], [[1, true], [true, 1]], 20_000).T
    first, second = (Scores(np.maximum(each, 0.4), each < 0.4) for each in pairs)
    assert correlation(first, second) == pytest.approx(true, abs=0.03)


@given(rows=st.sets(st.integers(0, 99), min_size=1))
def test_a_day_gets_the_same_bits_whichever_other_days_are_drawn(rain, rows):
    generator, rows = rain[2], sorted(rows)
    np.testing.assert_array_equal(generator.scores(SAMPLING, DAYS[rows]), generator.scores(SAMPLING, DAYS[:100])[rows])


@pytest.mark.parametrize(("scenario", "days"), [("rcp85", [20051231, 20060101]), ("ssp245", [20141231, 20150101])])
def test_a_scenario_continues_the_weather_of_the_historical_run(temperature, scenario, days):
    def area_means(experiment, day, count=150):
        runs = [Sampling("weather", 0, "A", experiment, number, calendar="noleap") for number in range(count)]
        return [temperature[2].scores(run, np.array([day])).mean() for run in runs]

    last, first = area_means("historical", days[0]), area_means(scenario, days[1])
    assert np.corrcoef(last, first)[0, 1] == pytest.approx(0.5, abs=0.15)
    assert area_means("historical", days[1], 1) != first[:1]
