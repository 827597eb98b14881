import numpy as np
import pytest

from deepesd import InputError, open_field
from deepesd.inputs.observations import read_mask
from deepesd.regrid.grid import Grid, cells_within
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


def test_a_mapping_left_over_from_regridding_is_ignored(tmp_path):
    dataset = field().assign(mapping=projected(field(), "rotated").mapping)
    dataset.tas.attrs["grid_mapping"] = "mapping"
    result = open_field(write(dataset, tmp_path / "a.nc"), "tas")
    assert (result.dims, result.lat.values.tolist()) == (("time", "lat", "lon"), [40, 42, 44])


def test_rotated_axes_called_lat_and_lon(tmp_path):
    dataset = projected(field(), "rotated")
    renamed = dataset.drop_vars(["lat", "lon"]).rename(rlat="lat", rlon="lon")
    for name in ("lat", "lon"):
        del renamed[name].attrs["standard_name"]
    np.testing.assert_allclose(open_field(write(renamed, tmp_path / "a.nc"), "tas").lat, dataset.lat, atol=1e-6)


def with_bounds(dataset, **bounds):
    for name, values in bounds.items():
        dataset[f"{name}_bnds"] = ((name, "bnds"), values, {"units": dataset[name].units})
        dataset[name].attrs["bounds"] = f"{name}_bnds"
    return dataset


@pytest.mark.parametrize("fault", ["beyond the pole", "half cells", "missing"])
def test_bad_cell_bounds_do_not_change_area_means(tmp_path, fault):
    lat, lon = np.arange(-90.0, 91, 30), np.arange(0.0, 360, 30)
    lat_bounds, lon_bounds = (axis[:, None] + [-15, 15] for axis in (lat, lon))
    if fault == "half cells":
        lon_bounds = lon_bounds.clip(0, 330)
    if fault == "missing":
        lat_bounds *= np.nan
    dataset = with_bounds(field(lat=lat, lon=lon), lat=lat_bounds, lon=lon_bounds)
    like = with_bounds(field(lat=(45, 75), lon=(-15, 15)), lat=[[30, 60], [60, 90]], lon=[[-30, 0], [0, 30]])
    source, like = write(dataset, tmp_path / "a.nc"), write(like, tmp_path / "like.nc")
    areas = np.diff(np.sin(np.radians([60, 75, 90])))
    expected = np.average(dataset.tas.sel(lat=[60, 90], lon=[330, 0]).mean("lon"), 1, areas)
    np.testing.assert_allclose(open_field(source, "tas", like=like, method="conservative")[:, 1, 0], expected, 1e-6)


@pytest.mark.parametrize(("land", "sea"), [(1, 0), (1, np.nan), (1, 1e20), (1, -999), (80, 30), (0.6, 0.4)])
def test_masks(tmp_path, land, sea):
    is_land = np.arange(12).reshape(3, 4) % 5 < 2
    mask = field("lsm").isel(time=[0])
    mask.lsm[0] = np.where(is_land, land, sea)
    path = write(mask.isel(lat=slice(None, None, -1)), tmp_path / "mask.nc")
    np.testing.assert_array_equal(read_mask(str(path), Grid(mask.lat.values, mask.lon.values)), is_land)


def test_heights_are_no_mask_and_a_reversed_box_is_named(tmp_path):
    grid = Grid(field().lat.values, field().lon.values)
    with pytest.raises(InputError, match="no share of land"):
        read_mask(str(write(field("elevation"), tmp_path / "a.nc")), grid)
    with pytest.raises(InputError, match="west first"):
        cells_within(grid, (5, 1), None)
