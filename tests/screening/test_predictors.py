"""The checks on their own: faults that are planted in sound maps are found and placed, and sound maps pass."""

import zlib
from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from deepesd.days import ALL_MONTHS, Period, year_of
from deepesd.demo.weather import Weather
from deepesd.regrid.grid import Grid
from deepesd.screening.climate import Climate
from deepesd.screening.figures import RunFigures, daily_figures
from deepesd.screening.predictors import screen_run
from tests.helpers import CFTIME, days_of

GRID = Grid.spanning((-8, 6), (34, 48), 2)
CHANNELS = {"ta850": "ta", "psl": "psl", "hus850": "hus"}
PAST, FUTURE = "1991/2002", "2083/2094"


@cache
def toy_maps(period, calendar="standard", months=ALL_MONTHS, warming=4):
    days = Period.parse(period).days(calendar, months)
    fields = Weather.of(days, calendar, [int(days[0])], warming=warming).coarse(GRID.lat, GRID.lon)
    return days, {channel: fields[name].astype("f4") for channel, name in CHANNELS.items()}


def figures(experiment, days, maps, calendar):
    """As the cache would give them, from files of four years."""
    return [
        RunFigures(
            subject="A",
            channel=channel,
            calendar=calendar,
            days=days,
            experiments=np.full(len(days), experiment, object),
            files=np.array([f"{channel}_{(year + 1) // 4}.nc" for year in year_of(days)], object),
            checksums=np.array([zlib.crc32(each.tobytes()) for each in values], "u4"),
            means=values.mean(axis=(1, 2)),
            figures=daily_figures(values[:, None])[:, 0],
        )
        for channel, values in maps.items()
    ]


def findings(past, future, calendar="standard", grid=GRID):
    runs = figures("historical", *past, calendar), figures("ssp585", *future, calendar)
    return [case for case in screen_run(*runs, grid, Climate())[0] if case.score >= 1]


@pytest.mark.parametrize(
    "options", [{}, {"warming": 9}, {"calendar": "360_day"}, {"months": (12, 1, 2)}, {"months": (7,), "warming": 9}]
)
def test_a_sound_run_gives_no_finding(options):
    calendar = options.get("calendar", "standard")
    assert findings(toy_maps(PAST, **options), toy_maps(FUTURE, **options), calendar) == []


def test_a_run_that_warms_by_8_kelvin_without_a_gap_gives_no_finding():
    assert findings(toy_maps("1985/2014", warming=8), toy_maps("2015/2100", warming=8)) == []


# Each plants a fault from a row on, whose size is 1 at its smallest. It returns the kind that is to be found.


def constant(values, row, size):
    values[row : row + int(size**3)] = values[row].mean()
    return "dead"


def stuck(values, row, size):
    values[row : row + int(size**3)] = values[row - 1]
    return "dead"


def copied(values, row, size):
    values[row : row + int(10 * size)] = values[row - 200 : row - 200 + int(10 * size)]
    return "dead"


def wild_day(values, row, size):
    values[row : row + int(size)] += 10 * size * values.std()
    return "wild"


def wild_cell(values, row, size):
    values[row, 3, 4] += 17 * size * values.std()
    return "wild"


def other_level(values, row, size):
    values[row:] += 3 * size * values.std()
    return "step"


def other_spread(values, row, size):
    values[row:] = values.mean(axis=0) + (values[row:] - values.mean(axis=0)) / (2.5 * size)
    return "step"


def shuffled_cells(values, row, _):
    shuffled = np.random.default_rng(0).permutation(values[row:].reshape(len(values) - row, -1), axis=1)
    values[row:] = shuffled.reshape(values[row:].shape)
    return "step"


FAULTS = [constant, stuck, copied, wild_day, wild_cell, other_level, other_spread, shuffled_cells]


@pytest.mark.slow
@settings(max_examples=50)
@given(
    st.sampled_from(FAULTS), st.sampled_from(list(CHANNELS)), st.booleans(), st.integers(1200, 3600), st.floats(1, 3)
)
def test_a_fault_of_any_kind_size_and_place_is_found_there(plant, channel, in_future, row, size):
    runs = [toy_maps(PAST), toy_maps(FUTURE)]
    days, maps = runs[in_future]
    runs[in_future] = days, maps | {channel: maps[channel].copy()}
    kind = plant(runs[in_future][1][channel], row, size)
    found = findings(*runs)
    assert {each.variable for each in found} == {channel}
    slack = 370 if kind == "step" else 0
    starts = [np.searchsorted(days, each.first) for each in found if each.kind == kind and each.is_fault]
    assert any(abs(start - row) <= slack for start in starts), [str(each) for each in found]


def test_a_map_that_is_turned_upside_down_is_a_step_in_the_pattern():
    days, maps = toy_maps(FUTURE)
    (finding,) = findings(toy_maps(PAST), (days, maps | {"ta850": maps["ta850"][:, ::-1]}))[:1]
    assert (finding.kind, finding.variable, finding.first, finding.is_fault) == ("step", "ta850", 20830101, True)
    assert "spatial pattern" in finding.what


def test_seasons_that_are_two_months_late_are_a_fault():
    days, maps = toy_maps(FUTURE)
    late = {channel: np.roll(values, 61, axis=0) for channel, values in maps.items()}
    (finding,) = [each for each in findings(toy_maps(PAST), (days, late)) if each.kind == "season"][:1]
    assert finding.is_fault
    assert int(finding.what.split()[3]) == pytest.approx(61, abs=8)
    assert "too late" in finding.what


@pytest.fixture(scope="module")
def cnrm(data):
    """The real maps of both experiments."""
    runs = []
    for experiment in ("historical", "rcp85"):
        maps = {}
        for channel, name in CHANNELS.items():
            files = sorted((data / "iberia/cmip5").rglob(f"{name}_*_{experiment}_*.nc"))
            field = xr.concat([xr.load_dataset(file, decode_times=CFTIME)[name].squeeze() for file in files], "time")
            maps[channel] = field.values
        runs.append((np.array(days_of(field)), maps))
    return runs, Grid(lat=field.lat.values, lon=field.lon.values)


@pytest.mark.parametrize(("days_late", "advice"), [(1, "shift: -1"), (-1, "shift: 1"), (450, "correlation is lost")])
def test_a_variable_of_another_day_or_run_is_named(cnrm, days_late, advice):
    (past, (days, maps)), grid = cnrm
    assert findings(past, (days, maps), grid=grid) == []
    (finding,) = findings(past, (days, maps | {"ta850": np.roll(maps["ta850"], days_late, axis=0)}), grid=grid)
    assert (finding.kind, finding.variable, finding.is_fault) == ("unrelated", "ta850", False)
    assert advice in finding.what
