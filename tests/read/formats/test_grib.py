import shutil
import sys

import numpy as np
import pytest

from deepesd import InputError, open_field
from deepesd.inputs.observations import read_mask
from deepesd.read.field import grid_of
from tests.helpers import days_of
from tests.read.formats.grib_files import PATTERN, daily_means, message, six_hourly, write_grib
from tests.read.server import serving


def test_the_real_file_of_the_cds(data, tmp_path):
    path = shutil.copy(data / "grib" / "era5-2mt-2019-03-uk.grib", tmp_path)
    tas = open_field(path, "tas")
    assert days_of(tas) == list(range(20190301, 20190332))
    assert tas.values.mean(dtype=float) == pytest.approx(280.774, abs=5e-4)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("edition", [1, 2])
def test_several_variables_and_levels_in_one_file(tmp_path, edition):
    messages = six_hourly("2t", 270, edition=edition) + six_hourly("msl", 1e5, range(0, 48, 3), edition=edition)
    messages += six_hourly("t", 260, level=850, edition=edition) + six_hourly("t", 230, level=500, edition=edition)
    messages += six_hourly("u", -20, level=700, edition=edition) + six_hourly("t", 280, edition=edition)
    path = write_grib(tmp_path / "download", messages[::-1])
    for name, base in {"tas": 270, "psl": 1e5 + 1.5, "ta850": 260, "ta500": 230, "ua700": -20}.items():
        np.testing.assert_allclose(open_field(path, name), daily_means(base), rtol=1e-6, atol=1e-4)
    with pytest.raises(InputError, match="levels 700"):
        open_field(path, "ua850")


def test_remote_and_from_south_to_north(tmp_path):
    keys = {"jScansPositively": 1, "latitudeOfFirstGridPointInDegrees": 40, "latitudeOfLastGridPointInDegrees": 41}
    write_grib(tmp_path / "a.grib", six_hourly("2t", 270, **keys))
    with serving(tmp_path) as server:
        np.testing.assert_allclose(open_field(f"{server.url}/a.grib", "tas"), daily_means(270)[:, ::-1], rtol=1e-6)


def test_forecast_steps_are_dated_by_when_they_are_valid(tmp_path):
    steps = [(start, step) for start in (-6, 6, 18, 30) for step in (6, 12)]
    path = write_grib(tmp_path / "a.grib", [message("2t", a, 270 + a + b + PATTERN, step=b) for a, b in steps])
    tas = open_field(path, "tas")
    assert days_of(tas) == [20200101, 20200102]
    np.testing.assert_allclose(tas, daily_means(270), rtol=1e-6)


def test_an_extreme_counts_for_the_window_before_its_time(tmp_path):
    messages = [message("mx2t", hour, 280 + hour / 6, stepType="max", stepRange="0-6") for hour in range(0, 48, 6)]
    np.testing.assert_allclose(open_field(write_grib(tmp_path / "a.grib", messages), "tasmax")[:, 0, 0], [283, 287])


def test_the_final_release_comes_before_the_preliminary(tmp_path):
    messages = six_hourly("2t", 250, experimentVersionNumber="0005") + six_hourly("2t", 270, range(0, 24, 6))
    tas = open_field(write_grib(tmp_path / "a.grib", messages), "tas")
    np.testing.assert_allclose(tas, [daily_means(270)[0], daily_means(250)[1]], rtol=1e-6)


def windows(name, kind, starts, ranges):
    return [message(name, start, 280, stepType=kind, stepRange=steps) for start in starts for steps in ranges]


WESTWARD = {"iScansNegatively": 1, "longitudeOfFirstGridPointInDegrees": 2, "longitudeOfLastGridPointInDegrees": 0}
REFUSED = {
    "overlap": ("tas", lambda: six_hourly("2t", 270) + six_hourly("2t", 270, step=6)),
    "different values": ("tas", lambda: six_hourly("2t", 270) + six_hourly("2t", 271)),
    "number' of 2": ("tas", lambda: six_hourly("2t", 270, number=0) + six_hourly("2t", 271, number=1)),
    "east to west": ("tas", lambda: six_hourly("2t", 270, **WESTWARD)),
    "by columns": ("tas", lambda: six_hourly("2t", 270, jPointsAreConsecutive=1)),
    "t_hybrid": ("ta850", lambda: six_hourly("t", 270, typeOfLevel="hybrid", level=85)),
    "no pressure level": ("ua850", lambda: six_hourly("u", 0, typeOfLevel="heightAboveGround", level=80)),
    "1 of every 6 hours": ("tasmax", lambda: windows("mx2t", "max", (0, 12, 24), ("5-6", "11-12"))),
    "from 6 to 12 hours": ("pr", lambda: windows("tp", "accum", (6, 18, 30), ("0-6", "0-12"))),
    "more than a day": ("pr", lambda: windows("tp", "accum", (0,), ("0-24", "0-48"))),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_could_be_read_wrong_is_refused_and_spares_the_other_variables(tmp_path, reason):
    variable, messages = REFUSED[reason]
    path = write_grib(tmp_path / "a_850.grib", messages() + six_hourly("msl", 1e5))
    with pytest.raises(InputError, match=reason):
        open_field(path, variable)
    np.testing.assert_allclose(open_field(path, "psl"), daily_means(1e5), rtol=1e-6)


def test_a_truncated_file_is_refused(tmp_path):
    path = write_grib(tmp_path / "a.grib", [b"".join(six_hourly("2t", 270))[:-30]])
    with pytest.raises(InputError, match=r"a\.grib cannot be read"):
        open_field(path, "tas")


def test_the_extra_is_named_where_it_is_missing(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    with pytest.raises(InputError, match="install the `grib` extra"):
        open_field(write_grib(tmp_path / "a.grib", six_hourly("2t", 270)), "tas")


HOURLY_RAIN = np.array([(7 * hour + 3) % 11 * (hour % 3 != 1) for hour in range(-5, 91)]) / 1e4  # m, to each hour's end
DAILY_RAIN = HOURLY_RAIN[6:78].reshape(3, 24).sum(axis=1) * 1000 / 86400


def test_era5_rain_by_forecast_and_step(tmp_path):
    messages = [
        message("tp", start, HOURLY_RAIN[start + step + 5], stepType="accum", stepRange=f"{step - 1}-{step}")
        for start in range(-6, 72, 12)
        for step in range(1, 13)
    ]
    pr = open_field(write_grib(tmp_path / "a.grib", messages + six_hourly("2t", 270)), "pr")
    assert days_of(pr) == [20200101, 20200102, 20200103]
    np.testing.assert_allclose(pr[:, 0, 0], DAILY_RAIN, rtol=1e-5)


@pytest.mark.parametrize("steps", ["0-{step}", "{before}-{step}", "{step}"])
def test_rain_that_runs_since_midnight_however_its_steps_are_labelled(tmp_path, steps):
    messages = [
        message(
            "tp",
            start,
            HOURLY_RAIN[start + 6 : start + step + 6].sum(),
            stepType="accum" if "-" in steps else "instant",
            stepRange=steps.format(before=step - 1, step=step),
        )
        for start in (0, 24, 48)
        for step in range(1, 25)
    ]
    pr = open_field(write_grib(tmp_path / "a.grib", messages), "pr")
    assert days_of(pr) == [20200101, 20200102, 20200103]
    np.testing.assert_allclose(pr[:, 0, 0], DAILY_RAIN, rtol=1e-5)


def test_rain_of_one_hour_in_six_is_refused(tmp_path):
    path = write_grib(tmp_path / "a.grib", windows("tp", "accum", (-6, 6, 18, 30), ("5-6", "11-12")))
    with pytest.raises(InputError, match="1 of every 6 hours"):
        open_field(path, "pr")


def test_a_mask_and_a_grid_from_grib(tmp_path):
    path = str(write_grib(tmp_path / "lsm.grib", [message("lsm", 0, PATTERN / 4)]))
    np.testing.assert_array_equal(read_mask(path, grid_of(path)), [[False] * 3, [True] * 3])
