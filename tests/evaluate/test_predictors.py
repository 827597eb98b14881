import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from deepesd.days import Period
from deepesd.evaluate.predictors import compare_distributions, share_outside
from tests.evaluate.fields import days_of, field

samples = st.lists(st.integers(0, 9), min_size=2, max_size=50)


def predictors(values, **options):
    return field(values, **options).to_dataset(name="ta850")


@given(samples, samples)
def test_the_distance_equals_scipy_even_with_ties(first, second):
    found = compare_distributions(predictors(first), predictors(second, calendar="360_day"), predictors(first))
    assert list(found.season) == ["DJF"]
    expected = [stats.ks_2samp(first, second, method="asymp").statistic, 0]
    np.testing.assert_allclose(found.ks_statistic.values.ravel(), expected, atol=1e-6)


def test_persistent_weather_is_not_mistaken_for_another_climate():
    days, rng = days_of("1981/2000"), np.random.default_rng(0)
    reanalysis, same = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(2, len(days), 6, 6)), axis=1)
    hot_summers = same + np.isin(days // 100 % 100, (6, 7, 8))[:, None, None]
    found = compare_distributions(*(predictors(each, days=days) for each in (reanalysis, hot_summers, same)))
    rejected = (found.ks_p_value < 0.05).mean(["channel", "lat", "lon"])
    assert rejected.sel(stage="raw", season="JJA") == 1
    assert rejected.sel(stage="raw", season="DJF") < 0.1
    assert rejected.sel(stage="harmonized").mean() < 0.06
    assert (stats.ks_2samp(reanalysis, same).pvalue < 0.05).mean() > 0.2


def test_each_cell_has_its_own_training_range():
    lowest, highest = np.float32(273.15 + np.array([[[0, 10]], [[2, 12]]]))
    future = predictors([[1, 1], [2, 12], [11, 13], [-1, 11]], start=20401230)
    shares = share_outside(future, lowest, highest, [Period.parse("2040"), Period.parse("2041")])
    assert shares.values.ravel() == pytest.approx([1 / 4, 3 / 4])
