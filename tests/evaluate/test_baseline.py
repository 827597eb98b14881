"""Our quantile delta mapping is that of xsdba, and the errors are what they say."""

import numpy as np
import pytest
import xarray as xr

from deepesd.days import Period, to_times
from deepesd.evaluate.baseline import OURS, QDM, Sample, climate_of, errors_against, quantile_delta_mapping
from deepesd.evaluate.series import TimeIndex
from deepesd.reports.baseline import baseline_section

DAYS = TimeIndex(Period.parse("1971/2000").days("noleap"), "noleap")


def gamma(seed, shape, scale, sites=2):
    return Sample(np.random.default_rng(seed).gamma(shape, scale, (sites, len(DAYS.days))), DAYS)


@pytest.mark.slow
@pytest.mark.parametrize(("variable", "kind"), [("tas", "+"), ("sfcWind", "*")])
def test_qdm_is_that_of_xsdba(variable, kind):
    import xsdba

    observed, past, now = gamma(0, 6, 1), gamma(1, 9, 1.2), gamma(2, 8, 1.6)
    time = to_times(DAYS.days, DAYS.calendar)
    january = [
        xr.DataArray(each.values, {"time": time}, ("site", "time"), attrs={"units": "K"}).isel(
            time=DAYS.days // 100 % 100 == 1
        )
        for each in (observed, past, now)
    ]
    trained = xsdba.QuantileDeltaMapping.train(*january[:2], nquantiles=50, kind=kind)
    expected = trained.adjust(january[2], interp="linear").transpose("site", "time").values
    ours = quantile_delta_mapping(variable, observed, past, now).in_month(1)
    assert np.abs(ours - expected).mean() < 0.01
    np.testing.assert_allclose(ours, expected, atol=0.15)


def test_qdm_gives_the_observed_dry_days_to_a_gcm_that_drizzles():
    observed, drizzle = gamma(0, 0.3, 8), gamma(1, 1, 2)
    observed.values[observed.values < 0.5] = 0
    adjusted = quantile_delta_mapping("pr", observed, drizzle, drizzle).values
    assert (adjusted >= 1).mean() == pytest.approx((observed.values >= 1).mean(), abs=0.01)
    assert adjusted.mean() == pytest.approx(observed.values.mean(), rel=0.04)


def errors(**biases):
    tas, pr = gamma(0, 6, 1, 4), gamma(1, 0.5, 4, 4)
    places = {"tas": 0, "pr": 0}

    def bent(size):
        noise = size * np.random.default_rng(5).standard_normal(tas.values.shape)
        return climate_of(
            {"tas": Sample(tas.values + size + noise, DAYS), "pr": Sample(pr.values * (1 + size), DAYS)}, places
        )

    table = errors_against(bent(0), {name: [bent(size)] for name, size in biases.items()})
    return table.assign(ensemble="Ours", period="1971/2000", held_out=True, variability=0.0, raw=1.0)


def test_errors_are_in_the_units_that_they_name_and_compound_days_are_counted():
    table = errors(qdm=0.2).set_index(["variable", "index"])
    assert table.loc[("tas", "mean"), QDM] == pytest.approx(0.2, abs=0.01)
    assert tuple(table.loc[("pr", "mean"), [QDM, "units"]]) == (pytest.approx(20), "%")
    assert table.loc[("tas and pr", "share of hot and dry days"), "units"] == "%-points"


@pytest.mark.parametrize(
    ("ours", "words"), [(0.6, "plain bias adjustment does better"), (0.2, "cannot tell"), (0.05, "it does better")]
)
def test_the_verdict_follows_the_figures(ours, words):
    section = baseline_section(errors(**{QDM: 0.2, OURS: ours}))
    (verdict,) = section.results
    assert [each.message for each in section.warnings] == [verdict] * (ours > 0.2)
    assert words in verdict
    assert ("It loses in mean of tas" in verdict) == (ours > 0.2)
