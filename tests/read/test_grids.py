import numpy as np
import pytest

from deepesd import InputError, open_field
from tests.helpers import days_of, field, formula, projected, write


@pytest.mark.parametrize(
    ("stored", "canonical"),
    [
        ([0, 2, 356, 358], [-4, -2, 0, 2]),
        ([0, 90, 180, 270, 360], [-180, -90, 0, 90]),
        ([176, 178, -180, -178], [176, 178, 180, 182]),
        ([6, 4, 2, 0], [0, 2, 4, 6]),
    ],
)
def test_axes_ascend_and_stay_contiguous(tmp_path, stored, canonical):
    result = open_field(write(field(lat=(44, 42, 40), lon=stored), tmp_path / "a.nc"), "tas")
    assert (result.lat.values.tolist(), result.lon.values.tolist()) == ([40, 42, 44], canonical)
    np.testing.assert_allclose(result, formula(days_of(result), result.lat, result.lon), rtol=1e-7)


def test_last_digits_and_two_dimensional_years_join(tmp_path):
    second = field(period="2000-01-11/2000-01-12", lat=np.array([40, 42, 44]) + 1e-6)
    lon, lat = np.meshgrid(second.lon, second.lat)
    second = second.drop_vars(["lat", "lon"]).rename_dims(lat="j", lon="i")
    second = second.assign_coords(nav_lat=(("j", "i"), lat), nav_lon=(("j", "i"), lon))
    result = open_field([write(field(), tmp_path / "a.nc"), write(second, tmp_path / "b.nc")], "tas")
    np.testing.assert_allclose(result, field(period="2000-01-01/2000-01-12").tas, rtol=1e-6)


def test_staggered_grids_join_only_by_regridding(tmp_path):
    files = [
        write(field(), tmp_path / "a.nc"),
        write(field(period="2000-01-11", lat=(39, 41, 43, 45), lon=(-1, 1, 3, 5, 7)), tmp_path / "b.nc"),
    ]
    with pytest.raises(InputError, match="grids differ"):
        open_field(files, "tas")
    result = open_field(files, "tas", like=files[0], method="bilinear")
    np.testing.assert_allclose(result, field(period="2000-01-01/2000-01-11").tas, atol=1e-3)


@pytest.mark.parametrize("kind", ["rotated", "lambert"])
@pytest.mark.parametrize("fault", [None, "zero axes", "wrong mapping", "no mapping", "no lat and lon", "lon to 360"])
def test_projected_grids_follow_lat_and_lon(tmp_path, kind, fault):
    dataset = projected(field(), kind)
    lat, (y, x) = dataset.lat.values, dataset.tas.dims[1:]
    if fault == "zero axes":
        dataset = dataset.assign_coords({dim: dataset[dim].copy(data=np.zeros(dataset.sizes[dim])) for dim in (y, x)})
    if fault == "wrong mapping":
        dataset.mapping.attrs |= {"grid_north_pole_latitude": 20.0, "longitude_of_central_meridian": 60.0}
    if fault == "lon to 360":
        dataset["lon"] = dataset.lon % 360
    dataset = dataset.drop_vars({"no mapping": ["mapping"], "no lat and lon": ["lat", "lon"]}.get(fault, []))
    path = write(dataset, tmp_path / "a.nc")
    result = open_field(path, "tas")
    assert result.dims == ("time", "y", "x")
    assert ("crs" in result.coords) == (fault not in ("wrong mapping", "no mapping"))
    np.testing.assert_allclose(result.lat, lat, atol=1e-6)
    regridded = open_field(path, "tas", like=write(field(), tmp_path / "like.nc"), method="bilinear")
    np.testing.assert_allclose(regridded, field().tas, atol=2e-3)
