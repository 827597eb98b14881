import zipfile
from concurrent.futures import ThreadPoolExecutor

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from deepesd import InputError, open_field
from deepesd.read.chunks import by_chunks
from deepesd.read.units import conversion
from deepesd.variables import WET_DAY, lookup
from tests.helpers import field, write


@pytest.mark.parametrize(
    ("name", "spellings", "given_value", "expected"),
    [
        ("ua850", ["m s**-1", "m/s", "m s-1", "M/S", "m.s-1", "meters per second", "ms-1"], 3, 3),
        ("ua850", ["knots"], 3600, 1852),
        ("zg500", ["m**2 s**-2", "m2/s2", "m^2 s^-2", "J kg-1"], 9.80665, 1),
        ("zg500", ["gpm", "m", "metres"], 5500, 5500),
        ("hus850", ["kg kg**-1", "kg/kg", "1", "Kg/Kg", "g/g"], 0.004, 0.004),
        ("hus850", ["g/kg", "g kg-1", "1e-3"], 4, 0.004),
        ("tas", ["degK", "K", "Kelvin", "deg K"], 280, 280),
        ("tas", ["Celsius", "degC", "C", "°C", "deg C", "degrees Celsius", "degree_Celsius"], 10, 283.15),
        ("tas", ["0.1 degC"], 100, 283.15),
        ("tas", ["degF"], 50, 283.15),
        ("psl", ["millibars", "hPa", "mb", "mbar"], 1000, 1e5),
        ("psl", ["Pascals", "Pa"], 1e5, 1e5),
        ("pr", ["mm", "mm/day", "mm d-1", "kg m-2", "kg m-2 day-1", "kg/m2"], 86.4, 0.001),
        ("pr", ["Kg/m^2/s", "kg m-2 s-1", "kg/m2/s", "mm/s", "kg m**-2 s**-1", "kgm-2s-1"], 0.001, 0.001),
    ],
)
def test_units(name, spellings, given_value, expected):
    for spelling in spellings:
        scale, offset = conversion(spelling, lookup(name), 1)
        assert given_value * scale + offset == pytest.approx(expected), spelling


@pytest.mark.parametrize("units", ["bananas", "m", ""])
def test_unknown_units_need_an_override(tmp_path, units):
    dataset = field()
    dataset.tas.attrs["units"] = units
    with pytest.raises(InputError, match=r"a\.nc.*--units"):
        open_field(write(dataset, tmp_path / "a.nc"), "tas")
    np.testing.assert_array_equal(open_field(tmp_path / "a.nc", "tas", units="K"), dataset.tas)


@pytest.mark.parametrize(
    ("name", "channel", "values"),
    [
        ("tas", "tas", lambda x: x - 273.15),
        ("psl", "psl", lambda x: x + 720),
        ("zg", "zg500", lambda x: (x + 5200) * 9.81),
        ("hus", "hus500", lambda x: x / 100),
        ("pr", "pr", lambda x: (x - 284.5).clip(0)),
        ("pr", "pr", lambda x: (x - 280) / 86400e3),
    ],
)
def test_false_units_are_refused(tmp_path, name, channel, values):
    dataset = field(name, "2000", levels=[500] if name != channel else None)
    dataset[name].values = values(dataset[name].values)
    with pytest.raises(InputError, match=f"a.nc: {channel} .*implausibl"):
        open_field(write(dataset, tmp_path / "a.nc"), channel).load()


@pytest.mark.parametrize("fill", [1e35, 9.96921e36, 1e20, 1e10, -999, 0])
def test_undeclared_fill_values_are_missing(tmp_path, fill):
    dataset = field()
    dataset.tas[2, 1, 1] = fill
    expected = dataset.tas.where(dataset.tas != np.float32(fill))
    np.testing.assert_array_equal(open_field(write(dataset, tmp_path / "a.nc"), "tas"), expected)


def test_one_millimetre_stays_wet_and_small_negatives_are_zero(tmp_path):
    dataset = field("rr")
    dataset["rr"] = xr.full_like(dataset.rr, 1.0).assign_attrs(units="mm")
    dataset.rr[0] = -0.1
    encoding = {"rr": {"dtype": "i2", "scale_factor": np.float32(0.1), "_FillValue": -9999}}
    result = open_field(write(dataset, tmp_path / "a.nc", encoding=encoding), "pr").values
    assert (result[0] == 0).all()
    assert (result[1:] * 86400 >= WET_DAY).all()


@pytest.mark.parametrize(
    ("dim", "units", "scale"), [("plev", "Pa", 1 + 1e-13), ("level", "millibars", 0.01), ("AR5PL35", "hPa", 0.01)]
)
@pytest.mark.parametrize("levels", [[1000, 850, 500], [500, 700, 850]])
def test_levels_are_found_by_value(tmp_path, dim, units, scale, levels):
    dataset = field("ta", levels=levels)
    dataset = dataset.assign_coords(plev=("plev", dataset.plev.values * scale, {"units": units})).rename(plev=dim)
    path = write(dataset, tmp_path / "a.nc")
    np.testing.assert_allclose(open_field(path, "ta850"), field().tas + 0.85, rtol=1e-6)
    with pytest.raises(InputError, match=r"no ta925.*850"):
        open_field(path, "ta925")


def test_per_level_names_are_anchored(tmp_path):
    dataset = field("ua100m")
    dataset["ua100m"] = (dataset.ua100m - 280).assign_attrs(units="m s-1", standard_name="eastward_wind")
    with pytest.raises(InputError, match="no ua100"):
        open_field(write(dataset, tmp_path / "ua100m_day.nc"), "ua100")
    dataset["ua100"] = (dataset.ua100m + 20).assign_attrs(units="m s-1")
    np.testing.assert_array_equal(open_field(write(dataset, tmp_path / "b.nc"), "ua100"), dataset.ua100)


@pytest.mark.parametrize(
    ("held", "levels", "asked"),
    [("air", [850], "tas"), ("air", None, "ta850"), ("rhum", [850], "hus850"), ("tasmax", None, "tas")],
)
def test_look_alikes_are_not_taken(tmp_path, held, levels, asked):
    dataset = field(held, levels=levels)
    dataset[held].attrs["standard_name"] = "air_temperature"
    with pytest.raises(InputError, match=f"no {asked}"):
        open_field(write(dataset, tmp_path / "a.nc"), asked)


def test_height_dimension_odd_order_and_big_endian(tmp_path):
    dataset = field().expand_dims(height=[10.0]).transpose("lon", "time", "height", "lat")
    dataset.tas.attrs["units"] = " K  "
    dataset["average_DT"] = ("time", np.ones(10), {"units": "days"})
    path = write(dataset, tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    result = open_field(path, "tas")
    assert (result.dtype, result.dims) == (np.float32, ("time", "lat", "lon"))
    np.testing.assert_array_equal(result, field().tas)


def test_both_cds_layouts_with_own_packing_and_expver(tmp_path):
    old = field("t", levels=[500, 850]).rename(plev="level", lat="latitude", lon="longitude")
    old = old.isel(latitude=slice(None, None, -1))
    final, early = old.t.where(old.time < old.time[6]), (old.t + 5 * (old.time < old.time[6]))
    old["t"] = xr.concat([early, final], xr.Variable("expver", [5, 1])).transpose("time", ...).assign_attrs(units="K")
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 285.0, "_FillValue": -32767}
    write(old, tmp_path / "old.nc", encoding={"t": packing}, format="NETCDF3_64BIT")
    new = field("t", "2000-01-11/2000-01-12", levels=[850]).rename(time="valid_time", plev="pressure_level")
    new["t"] = (new.t + 50).assign_attrs(units="K")
    write(new.assign_coords(number=0, expver=("valid_time", ["0001", "0005"])), tmp_path / "new.nc")
    expected = field(period="2000-01-01/2000-01-12").tas.values + 0.85
    expected[10:] += 50
    np.testing.assert_allclose(open_field(tmp_path / "*.nc", "ta850"), expected, atol=1e-3)


def test_refusals_name_the_file_and_the_cause(tmp_path):
    with zipfile.ZipFile(tmp_path / "zip.nc", "w") as archive:
        archive.writestr("data.nc", "")
    wind = field("ua", levels=[850])
    wind.ua.attrs["standard_name"] = "x_wind"
    write(wind, tmp_path / "wind.nc")
    write(field("tg"), tmp_path / "tg_ens_spread.nc")
    write(field().expand_dims(member=3), tmp_path / "members.nc")
    write(field().mean("lon", keep_attrs=True), tmp_path / "zonal.nc")
    write(field().stack(cell=["lat", "lon"]).reset_index("cell"), tmp_path / "mesh.nc")
    write(field().assign_coords(lon=np.full(4, np.nan)), tmp_path / "nan.nc")
    for name, form in (("cut3", "NETCDF3_CLASSIC"), ("cut4", "NETCDF4")):
        path = write(field(), tmp_path / f"{name}.nc", format=form)
        path.write_bytes(path.read_bytes()[:-16])
    causes = {
        "zip": "ZIP",
        "wind": "grid-relative",
        "tg_ens_spread": "spread",
        "members": "dimension 'member'",
        "zonal": "Zonal",
        "mesh": "unstructured",
        "nan": "lon has missing",
        "cut3": "truncated",
        "cut4": "cannot be read",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}.nc.*{cause}"):
            open_field(tmp_path / f"{name}.nc", "ua850" if name == "wind" else "tas")


@given(st.data())
def test_direct_chunks_equal_the_library(tmp_path_factory, data):
    shape = data.draw(st.lists(st.integers(1, 7), min_size=3, max_size=4))
    chunks = tuple(data.draw(st.integers(1, size)) for size in shape)
    positions = [np.array(data.draw(st.lists(st.integers(0, size - 1), min_size=1, max_size=6))) for size in shape]
    values = np.random.default_rng(0).normal(0, 99, shape).astype(data.draw(st.sampled_from(["<f4", ">f8", "<i2"])))
    with h5py.File(tmp_path_factory.mktemp("chunks") / "a.h5", "w") as file:
        dataset = file.create_dataset("a", data=values, chunks=chunks, compression=1, shuffle=data.draw(st.booleans()))
        file.flush()
        np.testing.assert_array_equal(by_chunks(dataset, positions), values[np.ix_(*positions)])


def test_other_filters_and_unwritten_chunks_take_the_ordinary_path(tmp_path):
    path = write(field(), tmp_path / "a.nc", encoding={"tas": {"zlib": True, "fletcher32": True}})
    np.testing.assert_array_equal(open_field(path, "tas"), field().tas)
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("tasmax", "f4", file["tas"].dimensions, zlib=True, chunksizes=(1, 3, 4)).units = "K"
        file["tasmax"][:5] = 290
    assert open_field(path, "tasmax").isnull().sum(["lat", "lon"]).values.tolist() == [0] * 5 + [12] * 5


@pytest.mark.parametrize("pattern", ["t_{}", "T{}", "ta_{}hPa"])
def test_levels_in_variable_names(tmp_path, pattern):
    dataset = field()
    for level in (500, 850):
        dataset[pattern.format(level)] = (dataset.tas - level / 100).assign_attrs(standard_name="air_temperature")
    path = write(dataset.drop_vars("tas"), tmp_path / "predictors_700_850.nc")
    np.testing.assert_array_equal(open_field(path, "ta850"), field().tas - 8.5)
    for absent in ("tas", "ta700"):
        with pytest.raises(InputError, match=f"no {absent}"):
            open_field(path, absent)


@pytest.mark.parametrize("asked", ["uas", "ua100"])
def test_ecmwf_wind_at_100_metres_is_neither(tmp_path, asked):
    dataset = field("u100")
    dataset.u100.attrs = {"units": "m s-1", "standard_name": "eastward_wind"}
    with pytest.raises(InputError, match=f"no {asked}"):
        open_field(write(dataset, tmp_path / "wind_100.nc"), asked)


@pytest.mark.parametrize(
    ("name", "attrs"), [("t2m", {"cell_methods": "time: maximum"}), ("TMAX_2M", {"standard_name": "air_temperature"})]
)
def test_a_maximum_is_no_mean(tmp_path, name, attrs):
    dataset = field(name)
    dataset[name].attrs |= attrs
    np.testing.assert_array_equal(open_field(write(dataset, tmp_path / "a.nc"), "tasmax"), dataset[name])
    with pytest.raises(InputError, match="no tas "):
        open_field(tmp_path / "a.nc", "tas")


def test_levels_without_units_and_a_missing_value_as_text(tmp_path):
    dataset = field("t", levels=[500, 850]).rename(plev="level").assign_coords(level=[500, 850])
    dataset.t[0] = 250
    with netCDF4.Dataset(write(dataset, tmp_path / "a.nc"), "a") as file:
        file["t"].setncattr_string("missing_value", "250.f")
    result = open_field(tmp_path / "a.nc", "ta850")
    assert result[0].isnull().all()
    np.testing.assert_array_equal(result[1:], dataset.t[1:, 1])
    with pytest.raises(InputError, match="model levels"):
        open_field(write(dataset.assign_coords(level=[50, 100]), tmp_path / "b.nc"), "ta100")


def test_a_damaged_zarr_chunk_is_named(tmp_path):
    field().to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding={"tas": {"compressors": None}})
    (tmp_path / "a.zarr" / "tas" / "0.0.0").write_bytes(b"short")
    with pytest.raises(InputError, match=r"a\.zarr cannot be read"):
        open_field(tmp_path / "a.zarr", "tas").load()


def test_headers_can_be_read_while_threads_read_values(tmp_path):
    path = write(field(period="1990/1999"), tmp_path / "a.nc", encoding={"tas": {"zlib": True}})
    with ThreadPoolExecutor(1) as pool:
        loading = pool.submit(open_field(path, "tas").load)
        for _ in range(20):
            assert len(open_field(path, "tas")) == 3652
    np.testing.assert_array_equal(loading.result(), field(period="1990/1999").tas)


def test_text_where_numbers_belong(tmp_path):
    with netCDF4.Dataset(write(field().assign_coords(level="surface"), tmp_path / "a.nc"), "a") as file:
        file["tas"].add_offset = "2.f"
    np.testing.assert_array_equal(open_field(tmp_path / "a.nc", "tas"), field().tas + 2)


def test_no_thread_reads_on_after_an_error(tmp_path):
    dataset = field(period="1990/1999")
    dataset.tas[365:] -= 273
    result = open_field(write(dataset, tmp_path / "a.nc"), "tas")
    for _ in range(3):
        with pytest.raises(InputError, match="implausible"):
            result.compute(num_workers=8)
        write(dataset, tmp_path / "b.nc")  # would crash beside a reader
        np.testing.assert_array_equal(result[:365], dataset.tas[:365])
