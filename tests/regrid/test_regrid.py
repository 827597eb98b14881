import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from deepesd import InputError, open_field
from deepesd.regrid.grid import Grid
from deepesd.regrid.regridder import fill_gaps
from deepesd.regrid.weights import METHODS, weights
from tests.helpers import field, write

needs_cdo = pytest.mark.skipif(not shutil.which("cdo"), reason="cdo is not installed")
OPERATORS = dict(zip(METHODS, ("remapnn", "remapbil", "remapcon"), strict=True))


def by_cdo(method, source, like, folder):
    subprocess.run(["cdo", "-s", f"{OPERATORS[method]},{like}", source, folder / "cdo.nc"], check=True)
    return xr.load_dataset(folder / "cdo.nc")


@needs_cdo
@pytest.mark.parametrize("method", METHODS)
def test_a_global_field_across_the_seam_equals_cdo(data, tmp_path, method):
    source = next((data / "formats" / "cmip6").glob("tas_day_MIROC6*"))
    like = write(field(lat=np.arange(34.1, 77, 2), lon=np.arange(-8.1, 35, 2)), tmp_path / "like.nc")
    expected = by_cdo(method, source, like, tmp_path).tas
    np.testing.assert_allclose(open_field(source, "tas", like=like, method=method), expected, atol=1e-4)


@needs_cdo
@pytest.mark.parametrize("method", METHODS)
def test_a_rotated_field_equals_cdo(data, tmp_path, method):
    whole = next((data / "iberia" / "cordex").rglob("tas*historical*.nc"))
    with xr.open_dataset(whole, decode_times=False) as file:
        days = file.isel(time=slice(3))
        source = write(days, tmp_path / "source.nc")
        bare = write(days.drop_vars(["lat", "lon"]).drop_encoding(), tmp_path / "bare.nc")  # CDO derives the corners
    like = write(field(lat=np.arange(37.2, 43, 0.7), lon=np.arange(-8, 1, 0.7)), tmp_path / "like.nc")
    expected = by_cdo(method, bare, like, tmp_path).tas
    np.testing.assert_allclose(open_field(source, "tas", like=like, method=method), expected, atol=0.01)


@pytest.mark.parametrize(
    "case", ["CNRM-CM5_bilinear", "CNRM-CM5_conservative", "RACMO22E_bilinear", "RACMO22E_nearest_s2d"]
)
def test_weight_files_give_what_xesmf_gave(data, case):
    source = next((data / "iberia").rglob(f"tas_*historical*{'RACMO' if 'RACMO' in case else 'r1i1p1_1'}*.nc"))
    expected = xr.load_dataset(data / "expected" / "xesmf" / f"{case}_tas.nc").tas.values
    like, method = next((data / "iberia" / "eobs").glob("tg*")), data / "expected" / "xesmf" / f"{case}_weights.nc"
    result = open_field(source, "tas", period="1982-12-01/1982-12-03", like=like, method=str(method)).values
    np.testing.assert_allclose(result[np.isfinite(expected)], expected[np.isfinite(expected)], atol=1e-3)
    assert np.isfinite(result).all()


def test_weights_for_other_grids_are_refused(data):
    source, like = next((data / "iberia").rglob("tas_EUR*hist*.nc")), next((data / "iberia" / "eobs").glob("tg*"))
    with pytest.raises(InputError, match="made for other grids"):
        open_field(source, "tas", like=like, method=str(data / "expected" / "xesmf" / "CNRM-CM5_bilinear_weights.nc"))


@pytest.fixture
def two_grids(tmp_path):
    return write(field(), tmp_path / "a.nc"), write(field(lat=(41, 43), lon=(1, 3)), tmp_path / "b.nc")


def test_xesmf_gives_the_formula(two_grids):
    pytest.importorskip("xesmf")
    source, like = two_grids
    result = open_field(source, "tas", like=like, method="xesmf-bilinear")
    np.testing.assert_allclose(result, open_field(like, "tas"), atol=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "pattern", ["formats/cmip6/tas_day_MIROC6*", "iberia/**/tas_*historical*r1i1p1_1*.nc", "iberia/**/tas_EUR*hist*.nc"]
)
def test_xesmf_agrees_with_the_built_in_methods(data, pattern, method):
    pytest.importorskip("xesmf")
    source, like = next(data.glob(pattern)), next((data / "iberia" / "eobs").glob("tg*"))
    ours, theirs = (open_field(source, "tas", like=like, method=name)[:5] for name in (method, f"xesmf-{method}"))
    np.testing.assert_allclose(theirs, ours, rtol=0, atol=0.05)


@pytest.mark.parametrize("method", ["conservative", "xesmf-conservative"])
@pytest.mark.parametrize(
    ("target", "cause"),
    [
        (Grid.of_points(np.array([41.0, 43]), np.array([1.0, 3])), "stations have none"),
        (Grid(np.array([41.0]), np.array([1.0, 3])), "two cells each way"),
    ],
)
def test_area_means_need_areas(method, target, cause):
    with pytest.raises(InputError, match=cause):
        weights(Grid.spanning(lon=(0, 6), lat=(40, 44), step=2), target, method)


def test_a_missing_xesmf_is_named(two_grids, monkeypatch):
    monkeypatch.setitem(sys.modules, "xesmf", None)
    with pytest.raises(InputError, match="xesmf, which is not installed"):
        open_field(two_grids[0], "tas", like=two_grids[1], method="xesmf-nearest")


@pytest.mark.parametrize("method", METHODS)
def test_one_cell_outside_takes_the_nearest_and_further_is_an_error(tmp_path, method):
    source = write(field(), tmp_path / "a.nc")
    near = write(field(lat=(45.5, 46), lon=(7.5, 8)), tmp_path / "near.nc")
    assert (field().tas.values[:, -1, -1] == open_field(source, "tas", like=near, method=method).values.T).all()
    with pytest.raises(InputError, match=r"a\.nc.*lon 8\.5 to 8\.5"):
        open_field(source, "tas", like=write(field(lon=(4, 8.5)), tmp_path / "far.nc"), method=method)


@given(st.sampled_from([4, 9, 20]), st.sampled_from([5, 6, 30]), st.floats(0, 359))
def test_conservative_keeps_the_global_mean(source_step, target_step, west):
    def whole(step, first):
        grid = Grid(np.arange(-90 + step / 2, 90, step), first + np.arange(0, 360, step))
        return grid, np.repeat(np.diff(np.sin(np.radians(np.arange(-90, 91, step)))), len(grid.lon))

    (source, source_area), (target, target_area) = whole(source_step, -180.0), whole(target_step, west - 180)
    values = np.random.default_rng(0).random(source.size)
    regridded = weights(source, target, "conservative") @ values
    assert np.average(regridded, weights=target_area) == pytest.approx(np.average(values, weights=source_area))


def test_gaps_take_the_mean_of_their_neighbours_day_by_day():
    maps = np.float32([[[1, 2, 3], [4, np.nan, 6], [7, 8, 17]], [[5, np.nan, np.nan]] * 3, [[np.nan] * 3] * 3])
    fill_gaps(maps)
    assert (maps[0, 1, 1], maps[1].min(), maps[1].max()) == (6, 5, 5)
    assert np.isnan(maps[2]).all()
