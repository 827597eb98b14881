import os
import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr

from deepesd.days import Period
from deepesd.etccdi import EXTREMES, YEARLY_INDICES, extremes_of
from deepesd.evaluate import series
from deepesd.evaluate.series import TimeIndex
from deepesd.evaluate.sites import Regions
from deepesd.evaluate.summary import complete_years, summarize, very_wet_threshold, yearly_extremes
from tests.evaluate.fields import days_of, field, rain

needs_cdo = pytest.mark.skipif(not shutil.which("cdo"), reason="needs CDO")
WET = "-setrtomiss,-1,0.999"
BASELINE = f"{WET} -selyear,2003/2004 in.nc"
BY_CDO = {
    "txx": "yearmax in.nc",
    "tnn": "yearmin in.nc",
    "su": "yearsum -gtc,25 in.nc",
    "fd": "yearsum -ltc,0 in.nc",
    "rx1day": "yearmax in.nc",
    "rx5day": "--timestat_date last yearmax -runsum,5 in.nc",
    "r95p": "yearsum -mul in.nc -gt in.nc -addc,1e-5 limit.nc",  # CDO rounds its limit to float32
    "cdd": " ".join(["cat", *(f"-selvar,consec* -eca_cdd -selyear,{year} in.nc" for year in (2003, 2004, 2005))]),
    "cwd": " ".join(["cat", *(f"-selvar,consec* -eca_cwd -selyear,{year} in.nc" for year in (2003, 2004, 2005))]),
}


def weather(variable, days):
    """In tenths, as observations are, so that many days lie exactly on a limit."""
    rng, shape = np.random.default_rng(0), (len(days), 2, 3)
    values = rain(rng, shape) if variable == "pr" else rng.normal(12, 12, shape).round(1)
    if variable == "pr":
        values[np.isin(days, [20031230, 20040102]), 0, 0] = 90  # the wettest five days span the new year
    return values


def cdo(folder, values, days, calendar, operators, percentile="numpy"):
    given = field(values, "pr", days, calendar).copy(data=values).assign_attrs(units="mm")
    given.lat.attrs["units"], given.lon.attrs["units"] = "degrees_north", "degrees_east"
    given.to_netcdf(folder / "in.nc", format="NETCDF3_64BIT")  # chained operators race in HDF5
    (folder / "out.nc").unlink(missing_ok=True)
    command = ["cdo", "-s", "--double", "--percentile", percentile, *operators.split(), "out.nc"]
    subprocess.run(command, cwd=folder, check=True, env=os.environ | {"CDO_PCTL_NBINS": "5000"})  # no histogram
    found = xr.load_dataset(folder / "out.nc", decode_times=False, decode_timedelta=False)
    return next(each for each in found.data_vars.values() if "lat" in each.dims).values


def summary_of(values, variable, days, period, calendar="standard", **options):
    given = field(values, variable, days, calendar)
    regions = Regions.of(given.notnull().any("time"))
    return summarize(given, variable, [Period.parse(period)], regions, **options)


@needs_cdo
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("name", EXTREMES)
def test_the_extremes_are_cdos(name, calendar, tmp_path):
    variable, days = YEARLY_INDICES[name].variable, days_of("2003/2005", calendar)
    values = weather(variable, days)
    if "limit.nc" in BY_CDO[name]:
        cdo(tmp_path, values, days, calendar, f"timpctl,95 {BASELINE} -timmin {BASELINE} -timmax {BASELINE}", "rtype8")
        (tmp_path / "out.nc").rename(tmp_path / "limit.nc")
    expected = cdo(tmp_path, values, days, calendar, BY_CDO[name]).reshape(3, -1)

    by_site = values.reshape(len(days), -1).T
    very_wet = very_wet_threshold(by_site[:, days < 20050101], TimeIndex(days[days < 20050101], calendar))
    found = yearly_extremes(by_site, TimeIndex(days, calendar), variable, very_wet)
    np.testing.assert_allclose(found[extremes_of(variable).index(name)].T, expected, rtol=1e-6)
    # The same after being stored in CMIP units as float32, and with the baseline's limit handed on.
    limit = summary_of(values, variable, days, "2003/2004", calendar).very_wet.values
    mean = summary_of(values, variable, days, "2003/2005", calendar, very_wet=limit).extremes.sel(extreme=name)[0]
    np.testing.assert_allclose(mean, expected.mean(axis=0), atol=1e-3)


@needs_cdo
def test_seasons_and_yearly_series_are_cdos_in_any_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(series, "BLOCK_VALUES", 2000)
    days = days_of("2003/2005")
    values = weather("pr", days)
    found = summary_of(values, "pr", days, "2003/2005")
    seasons = cdo(tmp_path, values, days, "standard", "yseasmean in.nc")
    assert list(found.season) == ["DJF", "MAM", "JJA", "SON"]
    np.testing.assert_allclose(found.seasonal[0], seasons.reshape(4, -1), rtol=1e-5)
    for index, operators in {
        "mean": "yearmean in.nc",
        "r01": "yearmean -gec,1 in.nc",
        "sdii": f"yearmean {WET} in.nc",
        "p98_wet": f"yearpctl,98 {WET} in.nc -yearmin in.nc -yearmax in.nc",
    }.items():
        expected = cdo(tmp_path, values, days, "standard", f"fldmean -{operators}").ravel()
        np.testing.assert_allclose(found.yearly.sel(index=index)[0], expected, rtol=1e-4, err_msg=index)


def test_a_year_that_lacks_a_day_gives_no_index():
    days = days_of("2001-01-02/2004")
    days = days[days != 20020704]
    values = np.zeros((len(days), 2))
    values[days == 20011231], values[days == 20030101], values[days == 20040101] = 40, 30, 20
    values[days == 20030704, 0] = np.nan
    assert [days[year][0] for year in complete_years(TimeIndex(days, "standard"))] == [20030101, 20040101]
    found = summary_of(values, "tasmax", days, "2001/2004")
    np.testing.assert_allclose(found.extremes.sel(extreme="txx")[0], [20, 25], atol=1e-4)
    assert list(found.year) == [2002, 2003, 2004]


@pytest.mark.parametrize(("months", "seasons"), [((1, 2, 12), []), ((1, 2, 3, 11, 12), ["DJF"])])
def test_winters_alone_give_the_extremes_of_each_whole_winter(months, seasons):
    days = days_of("2001/2004", months=months)
    values = weather("pr", days)
    found = summary_of(values, "pr", days, "2001/2004", months=months)
    winters = days // 10000 + (days // 100 % 100 > 6)
    wettest = np.mean([values[winters == year].max(axis=0) for year in (2002, 2003, 2004)], axis=0)
    np.testing.assert_allclose(found.extremes.sel(extreme="rx1day")[0], wettest.ravel(), rtol=1e-5)
    assert list(found.season) == seasons
