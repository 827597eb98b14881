import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from deepesd.evaluate.realizations import RealizationScorer, with_area_correlations
from deepesd.evaluate.validation import violations_by_year
from deepesd.targets import target_variable
from tests.evaluate.fields import days_of, field, rain

WINTERS = days_of("2000-12/2003-02", months=(12, 1, 2))


def scored(observed, drawn, variable="tas", days=WINTERS, at_once=40):
    """`observed` is (day, station) and `drawn` (day, realization, station), in °C or mm/day."""
    scorer = RealizationScorer(field(observed, variable, days), variable, np.arange(drawn.shape[2]), drawn.shape[1])
    drawn = target_variable(variable).from_model_units(drawn).astype(np.float32)
    for start in range(0, len(days), at_once):
        scorer.add(days[start : start + at_once], drawn[start : start + at_once])
    return scorer.scores()


def fair_crps(observed, drawn):
    size = drawn.shape[1]
    between = np.abs(drawn[:, :, None] - drawn[:, None]).sum(axis=(1, 2))
    return np.abs(drawn - observed[:, None]).mean(axis=1) - between / (2 * size * (size - 1))


def spread_over_error(observed, drawn):
    variance, error = drawn.var(axis=1, ddof=1), (drawn.mean(axis=1) - observed) ** 2
    return np.sqrt((1 + 1 / drawn.shape[1]) * variance[np.isfinite(observed)].mean() / np.nanmean(error))


@pytest.fixture(scope="module")
def wet_winters():
    rng = np.random.default_rng(0)
    observed, drawn = rain(rng, (len(WINTERS), 2)), rain(rng, (len(WINTERS), 10, 2))
    observed[rng.random(observed.shape) < 0.1] = 0.4
    observed[30:45, 0] = observed[200] = np.nan
    return observed, drawn, scored(observed, drawn, "pr")


def test_skill_with_gaps_equals_the_formulas(wet_winters):
    observed, drawn, found = wet_winters
    wet = np.where(np.isnan(observed), np.nan, observed >= 1)
    np.testing.assert_allclose(found.crps, np.nanmean(fair_crps(observed, drawn), axis=0), rtol=1e-5)
    np.testing.assert_allclose(found.brier, np.nanmean(fair_crps(wet, 1.0 * (drawn >= 1)), axis=0), rtol=1e-5)
    by_site = [spread_over_error(observed[:, site], drawn[..., site]) for site in (0, 1)]
    np.testing.assert_allclose(found.spread_error, by_site, rtol=1e-5)
    seen = np.isfinite(observed).any(axis=1)
    area = np.nanmean(np.where(np.isnan(observed)[:, None], np.nan, drawn)[seen], axis=2)
    assert found.area_spread_error == pytest.approx(spread_over_error(np.nanmean(observed[seen], 1), area), rel=1e-5)


def test_ranks_share_ties_and_count_drizzle_as_dry(wet_winters):
    observed, drawn, found = wet_winters
    counts = np.zeros(11)
    for day, site in np.argwhere(np.isfinite(observed)):
        values = np.r_[observed[day, site], drawn[day, :, site]]
        low, high = (stats.rankdata(np.where(values < 1, 0, values), how)[0] for how in ("min", "max"))
        if values.max() >= 1:
            counts[int(low) - 1 : int(high)] += 1 / (high - low + 1)
    np.testing.assert_allclose(found.rank_histogram, counts / counts.sum())


def persistence(values, low, high):
    """Of one series over the winters, with pandas."""
    series = pd.Series(values, pd.to_datetime(WINTERS.astype(str))).asfreq("D")
    departure = series - series.mean()
    winters = [series[f"{year}-12" : f"{year + 1}-02"] for year in (2000, 2001, 2002)]

    def longest(holds):
        return max((len(list(run)) for is_on, run in itertools.groupby(holds) if is_on), default=0)

    return [
        (departure * departure.shift()).sum() / (departure**2).sum(),
        np.mean([longest(low(winter)) for winter in winters]),
        np.mean([longest(high(winter)) for winter in winters]),
        np.mean([winter.rolling(5).sum().max() for winter in winters]),
    ]


def test_persistence_of_rain_keeps_a_winter_whole_and_stops_at_gaps(wet_winters):
    observed, drawn, found = wet_winters
    names, limits = (
        ("ac1", "longest_dry_spell", "longest_wet_spell", "five_day_maximum"),
        (lambda x: x < 1, lambda x: x >= 1),
    )
    gappy = np.where(np.isnan(observed[:, :1]), np.nan, drawn[..., 0])
    expected = {
        "observed": persistence(observed[:, 0], *limits),
        "sampled": np.mean([persistence(each, *limits) for each in gappy.T], axis=0),
    }
    for side, values in expected.items():
        np.testing.assert_allclose([found[f"{side}_{name}"][0] for name in names], values, rtol=1e-4)
    assert found.sampled_five_day_maximum.units == "mm"


def test_spells_of_temperature_are_beyond_the_observed_percentiles():
    rng = np.random.default_rng(1)
    observed, drawn = (rng.normal(size=(len(WINTERS), *shape)).cumsum(axis=0) / 3 for shape in ((1,), (3, 1)))
    found, (low, high) = scored(observed, drawn), np.quantile(observed, [0.1, 0.9])
    expected = np.mean([persistence(each, lambda x: x < low, lambda x: x > high) for each in drawn[..., 0].T], axis=0)
    names = ("ac1", "longest_low_spell", "longest_high_spell", "five_day_maximum")
    np.testing.assert_allclose([found[f"sampled_{name}"].item() for name in names], expected / [1, 1, 1, 5], rtol=1e-4)
    assert "brier" not in found
    assert found.identical(scored(observed, drawn, at_once=1))


def test_calibrated_draws_pass_and_too_sure_ones_are_flagged():
    rng, days = np.random.default_rng(2), days_of("2001/2004")
    values = rng.normal(size=(len(days), 11, 1)) + rng.normal(size=(len(days), 11, 8))
    found = scored(values[:, 0], values[:, 1:], days=days)
    assert found.crps.mean() == pytest.approx(np.sqrt(2 / np.pi), rel=0.04)  # sigma / sqrt(pi), whatever the size
    assert (found.spread_error.median(), found.area_spread_error) == pytest.approx((1, 1), abs=0.05)
    np.testing.assert_allclose(found.rank_histogram, 1 / 11, atol=0.015)
    assert not found.too_sure

    apart = scored(values[:, 0], rng.normal(0, np.sqrt(2), (len(days), 10, 8)), days=days)
    assert apart.spread_error.median() == pytest.approx(1, abs=0.05)
    assert apart.too_sure  # right at each site, but the noise cancels over the area
    assert apart.area_rank_histogram[0] > 2 * apart.area_rank_histogram[5]


def test_variables_are_correlated_within_a_realization_and_without_the_seasons():
    rng, days = np.random.default_rng(3), days_of("2001/2004")
    season = 10 * np.sin(np.arange(len(days)) * 2 * np.pi / 365.25)[:, None, None]
    first, noise = rng.normal(size=(2, len(days), 4, 1))
    ties = np.array([0.8, -0.5, -0.5, -0.5])[:, None]
    second = ties * first + np.sqrt(1 - ties**2) * noise
    found = with_area_correlations(
        {
            (model, variable): scored((season + values)[:, 0], (season + values)[:, 1:], variable, days)
            for model, variable, values in (("a", "tasmin", first), ("b", "tasmax", second), ("c", "tasmax", first))
        }
    )
    own = found["a", "tasmin"]
    assert own.area_correlation.to_series().to_dict() == pytest.approx({"b/tasmax": -0.5, "c/tasmax": 1}, abs=0.05)
    assert own.observed_area_correlation.sel(partner="b/tasmax") == pytest.approx(0.8, abs=0.05)
    assert list(found["b", "tasmax"].partner) == ["a/tasmin"]


def test_violations_are_counted_by_winter_among_the_values_that_exist():
    lower, upper = np.zeros((2, len(WINTERS), 2))
    lower[20:38, 0], upper[:90, 1], lower[-9:, 1] = 1, np.nan, 1
    found = violations_by_year(field(lower, "tasmin", WINTERS), field(upper, "tasmax", WINTERS))
    assert found.to_series().to_dict() == pytest.approx({2001: 20, 2002: 0, 2003: 5})
