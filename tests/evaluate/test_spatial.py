import numpy as np
import pytest
import xarray as xr
from scipy import stats

from deepesd.errors import InputError
from deepesd.evaluate.maxima import maxima_scores
from deepesd.evaluate.sites import layout_of, site_areas
from deepesd.evaluate.spatial import spatial_structure
from tests.evaluate.fields import field, rain


def test_adjacent_correlation_and_area_mean_equal_a_count_by_hand():
    rng = np.random.default_rng(0)
    values = rain(rng, (300, 1, 1)) * rng.gamma(3, 1 / 3, (300, 4, 5))
    values[:, 0, 0], values[:40, 2, 2] = np.nan, np.nan
    found = spatial_structure(field(values, "pr").chunk(time=70), "pr", np.isfinite(values).any(axis=0))

    pairs = [
        np.ma.corrcoef(*np.ma.masked_invalid([values[:, row, column], values[:, row + down, column + right]]))[0, 1]
        for down, right in ((1, 0), (0, 1))
        for row, column in np.ndindex(4 - down, 5 - right)
        if row or column
    ]
    assert found.neighbour_correlation[0] == pytest.approx(np.median(pairs), abs=1e-5)
    weights = np.broadcast_to(np.cos(np.radians(38 + np.arange(4)))[:, None], values.shape)
    means = np.ma.average(np.ma.masked_invalid(values), axis=(1, 2), weights=weights)
    assert found.area_mean_p98 == pytest.approx(np.quantile(means.data, 0.98), rel=1e-4)
    assert 83 < found.distance[0] < 112


def test_seasons_do_not_correlate_temperature_stations():
    rng = np.random.default_rng(1)
    seasons = np.tile(np.repeat(20 * rng.random(12), 30), 3)[:, None]
    values = seasons + rng.normal(size=(1080, 1)) + rng.normal(size=(1080, 6))
    found = spatial_structure(field(values, calendar="360_day"), "tas", np.ones(6, bool))
    np.testing.assert_allclose(found.neighbour_correlation, 0.5, atol=0.06)


def test_cells_of_a_turned_grid_weigh_by_their_area():
    layout = layout_of(field(np.zeros((1, 20, 5)), rotated=True))
    weights = site_areas(layout) / np.cos(np.radians(layout.lat.values.ravel()))
    np.testing.assert_allclose(weights, weights.mean(), rtol=0.02)


def test_annual_maxima_scores_equal_their_formulas():
    rng = np.random.default_rng(2)
    observed, predicted = rng.gumbel(40, 10, (2, 21))
    observed[5] = np.nan

    def maxima(values, first):
        coords = {"year": first + np.arange(21), "station_id": ("station", ["A"])}
        return xr.DataArray(values[:, None], coords, ("year", "station"), attrs={"units": "mm"})

    found = maxima_scores(maxima(observed, 1980), maxima(predicted, 1981))
    o, p = np.delete(observed[1:], 4), np.delete(predicted[:-1], 4)
    expected = {
        "mae": np.abs(p - o).mean(),
        "nash_sutcliffe": 1 - ((p - o) ** 2).sum() / ((o - o.mean()) ** 2).sum(),
        "correlation": np.corrcoef(o, p)[0, 1],
        "ks_statistic": stats.ks_2samp(o, p).statistic,
        "ks_p_value": stats.ks_2samp(o, p).pvalue,
    }
    assert {name: values.item() for name, values in found.items()} == pytest.approx(expected)
    with pytest.raises(InputError, match="share no year"):
        maxima_scores(maxima(observed, 1980), maxima(predicted, 2080))
