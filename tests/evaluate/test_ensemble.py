import numpy as np
import pytest

from deepesd.days import Period
from deepesd.errors import InputError
from deepesd.evaluate.ensemble import EnsembleMember, Run, combine, spread_by_source
from deepesd.evaluate.sites import DOMAIN, Regions
from deepesd.evaluate.summary import future_periods, summarize
from tests.evaluate.fields import days_of, field

TWO_STATIONS = Regions.of(field([[1, 1]]).notnull().any("time"))
PERIODS = {"historical": "2001", "ssp585": "2091"}


def steady(member, variable, calendar="standard", **levels):
    """Runs in which each of two stations has one value on every day."""
    for experiment, level in levels.items():
        days = days_of(PERIODS[experiment], calendar)
        values = field(np.broadcast_to(level, (len(days), 2)), variable, days, calendar)
        summary = summarize(values, variable, [Period.parse(PERIODS[experiment])], TWO_STATIONS)
        yield Run(member, variable, experiment, summary)


def test_a_gcm_counts_once_whatever_its_realizations_and_calendar():
    runs = [
        *steady(EnsembleMember("downscaled", "A", "cnn", 1), "tas", historical=10, ssp585=[11, 12]),
        *steady(EnsembleMember("downscaled", "A", "cnn", 2), "tas", historical=10, ssp585=[13, 12]),
        *steady(EnsembleMember("downscaled", "B", "cnn"), "tas", "360_day", historical=12, ssp585=[18, 11]),
        *steady(EnsembleMember("downscaled", "C", "cnn"), "tas", ssp585=40),
        *steady(EnsembleMember("gcm", "B"), "tas", "360_day", historical=5, ssp585=9),
    ]
    observed = next(steady(None, "tas", historical=10.5)).summary
    found = combine(runs, observed, TWO_STATIONS).sel(index="mean").isel(future=0, region=0)
    ours = found.sel(ensemble="Downscaled (cnn)")
    np.testing.assert_allclose(ours.ensemble_change, [4, 0.5], atol=1e-4)
    np.testing.assert_allclose(ours.ensemble_bias, 0.5, atol=1e-4)
    assert (list(ours.agreement), ours.simulations) == ([1, 0.5], 2)
    np.testing.assert_allclose(found.area_change, [1.5, 2.5, 2.5, np.nan, 4], atol=1e-4)
    np.testing.assert_allclose(found.driver_change, [np.nan, np.nan, 4, np.nan, np.nan], atol=1e-4)
    assert found.agreement.sel(ensemble="Raw GCMs").isnull().all()


def test_the_regional_change_of_rain_is_that_of_the_area_mean():
    runs = list(steady(EnsembleMember("downscaled", "A", "cnn"), "pr", historical=[0.1, 9.9], ssp585=[0.2, 9.9]))
    found = combine(runs, None, TWO_STATIONS).sel(index="mean").isel(member=0, future=0, region=0)
    assert [*found.change.values, found.area_change] == pytest.approx([100, 0, 1], abs=1e-3)
    assert found.bias.isnull().all()


def test_each_source_of_spread_is_told_apart():
    members, values = [], []
    for driver, seed, realization in np.ndindex(3, 2, 2):
        members.append(EnsembleMember("downscaled", str(driver), f"seed{seed}", realization + 1, seed=seed))
        values.append(10 * driver + 2 * seed + 0.2 * realization)
    members.append(EnsembleMember("gcm", "9"))
    found = spread_by_source(members, np.array([*values, 99]))
    assert found == pytest.approx({"GCM": 10, "training seed": 2 / 2**0.5, "sampling": 0.2 / 2**0.5})


def test_winters_are_whole_and_a_closing_station_makes_no_trend():
    days = days_of("2001/2006", months=(12, 1, 2))
    values = np.tile([0.0, 10.0], (len(days), 1))
    values[days > 20040301, 0] = np.nan
    found = summarize(field(values, days=days), "tas", [Period.parse("2001/2012")], TWO_STATIONS, months=(12, 1, 2))
    assert list(found.year) == [2002, 2003, 2004, 2005, 2006]
    np.testing.assert_allclose(found.yearly[:, 0], 5, atol=1e-4)
    np.testing.assert_allclose(found.maps.sel(index="mean")[0], [np.nan, 10], atol=1e-4)
    assert found.coverage.item() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [
        ("2006/2100", ["2006/2040", "2041/2070", "2071/2100"]),
        ("2041/2073", ["2041/2070", "2071/2073"]),
        ("2080-12/2100-02", ["2080-12/2100-02"]),
    ],
)
def test_a_scenario_is_cut_at_the_breaks(scenario, expected):
    assert list(map(str, future_periods(Period.parse(scenario)))) == expected


def test_regions_are_those_that_the_sites_span():
    sites = field(np.zeros((1, 14, 12))).notnull().any("time")  # 8W to 3E, 38N to 51N
    assert Regions.of(sites).names == (DOMAIN, "Iberian Peninsula (IP)", "France (FR)")
    pacific = sites.assign_coords(lon=sites.lon + 182)
    across = Regions.of(pacific, {"Date line": (179, -179, 38, 38)})
    assert across.mean(np.tile(pacific.lon.values, 14))[1] == pytest.approx(180)
    with pytest.raises(InputError, match=r"'Alps' holds no site.*lon -8 to 3"):
        Regions.of(sites, {"Alps": (5, 15, 44, 48)})


@pytest.mark.parametrize("scenario", ["2070-12/2100-02", "2041-12/2071-02", "2069/2098"])
def test_a_stray_december_or_year_is_no_future_period(scenario):
    assert future_periods(Period.parse(scenario)) == [Period.parse(scenario)]
