import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from deepesd import InputError, open_predictors
from deepesd.days import Period, month_of
from deepesd.fitting.review import better_lag, lag_correlations
from deepesd.harmonize.context import context_rows
from deepesd.harmonize.monthly import Adjustment, Moments, Sums, standardize
from tests.project import toy

DAYS = Period.parse("2001/2003").days("noleap")


@given(st.integers(0, 99), st.sampled_from(["mean", "mean-variance"]), st.integers(1, len(DAYS) - 1))
def test_the_formulas_hold_however_the_sums_are_cut(seed, method, cut):
    rng = np.random.default_rng(seed)
    series = [
        rng.normal(1e5 + shift, sd, (len(DAYS), 2)).astype("f4") for shift, sd in ((0, 900), (300, 600), (500, 700))
    ]
    moments = [(Sums.of(x[:cut], DAYS[:cut]) + Sums.of(x[cut:], DAYS[cut:])).monthly() for x in series]
    r, h, p = (x[month_of(DAYS) == 7].astype(float) for x in series)
    expected = p - h.mean(0) + r.mean(0)
    if method == "mean-variance":
        expected = (p - p.mean(0)) * r.std(0) / h.std(0) + r.mean(0) + (p.mean(0) - h.mean(0))
    np.testing.assert_allclose(
        Adjustment.of(method, *moments[:2], moments[2].mean)(p.astype("f4"), 7), expected, atol=0.05
    )


def test_a_constant_cell_gives_no_infinity():
    flat = np.full((len(DAYS), 1), 101325.1, "f4")
    sums = Sums.of(flat, DAYS)
    assert (
        Adjustment.of("mean-variance", sums.monthly(), sums.monthly(), sums.monthly().mean)(flat + 5, 1)[0]
        == flat[0] + 5
    )
    assert not standardize(flat + 5, sums.pooled()).any()


def test_context_stops_at_gaps_and_ends():
    ordinals = np.array([1, 2, 3, 5, 6])
    rows = context_rows(ordinals, ordinals, [-2, 0, 1])
    assert ordinals[rows].tolist() == [[1, 1, 2], [1, 2, 3], [1, 3, 3], [5, 5, 6], [5, 6, 6]]


@given(st.sampled_from([-1, 0, 1]))
def test_a_wrong_day_is_found(lag):
    inputs = np.random.default_rng(0).standard_normal((600, 5))
    assert better_lag(lag_correlations(inputs, np.roll(inputs[:, :2], -lag, axis=0), np.arange(600))) == lag


def test_an_unknown_method_is_refused():
    moments = Moments(np.zeros(12), np.ones(12))
    with pytest.raises(InputError, match="'quantile' is unknown"):
        Adjustment.of("quantile", moments, moments, moments.mean)


@given(st.integers(0, 99), st.sampled_from([range(1, 13), (12, 1, 2)]))
def test_own_statistics_give_the_network_the_gcms_own_standard_scores(seed, months):
    rng, days = np.random.default_rng(seed), DAYS[np.isin(month_of(DAYS), months)]
    month = month_of(days)
    r, h, p = (
        (rng.normal(level, sd, (len(days), 2)) + cycle * np.cos(month / 2)[:, None]).astype("f4")
        for level, sd, cycle in ((280, 3, 8), (283, 5, 4), (287, 6, 5))
    )
    shift = np.array([r[month == m].mean(0, float) - h[month == m].mean(0, float) for m in month])
    expected = (p + shift - (h + shift).mean(0)) / (h + shift).std(0)

    reanalysis, historical, block = (Sums.of(x, days) for x in (r, h, p))
    adjust = Adjustment.of("own-statistics", reanalysis.monthly(), historical.monthly(), block.monthly().mean)
    for m in months:
        found = standardize(adjust(p[month == m], m), reanalysis.pooled())
        np.testing.assert_allclose(found, expected[month == m], atol=1e-4)


def test_own_statistics_reach_a_gcms_predictors_whatever_the_blocks(project, models):
    project.gcm(bias=5)
    recipe = project.recipe("harmonization={method: own-statistics, breaks: [2007]}")
    raw = [open_predictors(recipe, "A", name, stage="regridded").ta850 for name in ("historical", "rcp85")]
    past, future = raw[0].sel(time=slice("2003", "2004")).astype(float), raw[1].astype(float)
    observed = xr.decode_cf(toy("ta", "2001/2005")).ta.squeeze(drop=True).sel(time=slice("2003", "2004")).astype(float)
    shift = past.groupby("time.month").mean()
    shift = shift.copy(data=observed.groupby("time.month").mean().values - shift.values)
    past, future = (each.groupby("time.month") + shift for each in (past, future))
    expected = ((future - past.mean("time")) / past.std("time")).values

    found = open_predictors(recipe, "A", "rcp85").ta850.values
    np.testing.assert_allclose((found - observed.values.mean(0)) / observed.values.std(0), expected, atol=1e-4)
    with pytest.raises(InputError, match="scales that change"):
        project.recipe("harmonization.method=own-statistics", "models.tas.signal=anchored")
