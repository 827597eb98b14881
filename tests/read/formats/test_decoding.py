import fcntl

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from deepesd import InputError, open_field
from deepesd.read.chunks import by_chunks, direct_dataset
from deepesd.read.formats.arrays import Array
from deepesd.read.store import open_store
from tests.helpers import field, write
from tests.read.server import serving


@st.composite
def variables(draw):
    """Stored numbers, and attributes in their type, as CF asks."""
    dtype = np.dtype(draw(st.sampled_from(["i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"])))
    if dtype.kind == "f":
        number = st.floats(-1e4, 1e4, width=32)
    else:
        number = st.integers(np.iinfo(dtype).min, np.iinfo(dtype).max)
    pool = np.array(draw(st.lists(number, min_size=7, max_size=7)), dtype)
    attrs = {}
    if dtype.kind == "i" and draw(st.booleans()):
        attrs["_Unsigned"] = "true"
    if dtype.itemsize == 1 or attrs or draw(st.booleans()):  # bytes have no default fill value
        attrs["_FillValue"] = pool[0]
    if draw(st.booleans()):
        attrs["missing_value"] = pool[1 : draw(st.integers(2, 3))]
    order = pool[3:5].view(dtype.str.replace("i", "u")) if "_Unsigned" in attrs else pool[3:5]
    limits = pool[3:5][np.argsort(order)]
    stated = {"valid_range": limits, "valid_min": limits[0], "valid_max": limits[1]}
    stated |= {"scale_factor": draw(st.sampled_from([0.1, -0.5, 3.0])), "add_offset": draw(st.floats(-300, 300))}
    attrs |= {key: value for key, value in stated.items() if draw(st.booleans())}
    pool = np.append(pool, dtype.type(netCDF4.default_fillvals[dtype.str[1:]]))
    return np.resize(pool, (4, 6)), attrs


@settings(max_examples=200)
@given(variables(), st.booleans())
def test_values_are_those_that_netcdf4_decodes(tmp_path_factory, variable, shuffle):
    (raw, attrs), path = variable, tmp_path_factory.getbasetemp() / "decoded.nc"
    with netCDF4.Dataset(path, "w") as file:
        dims = [file.createDimension(name, size) for name, size in zip("yx", raw.shape, strict=True)]
        options = {"zlib": True, "shuffle": shuffle, "chunksizes": (3, 4), "fill_value": attrs.get("_FillValue")}
        stored = file.createVariable("v", raw.dtype, dims, **options)
        stored.set_auto_maskandscale(False)
        stored.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
        stored[:] = raw
    with netCDF4.Dataset(path) as file:
        expected = np.ma.filled(file["v"][:].astype(float), np.nan)
    with open_store(str(path)) as store, direct_dataset(store.hdf5, "v") as dataset:
        array = store.arrays["v"]
        for read in (array.get(...), by_chunks(dataset, [np.arange(4), np.arange(6)])):
            np.testing.assert_allclose(array.unpack(read, np.float64), expected, rtol=1e-6, atol=1e-3)


NCEP = {"scale_factor": np.float32(0.01), "add_offset": np.float32(477.66)}


@pytest.mark.parametrize(
    ("raw", "attrs", "gaps"),
    [
        (np.float32([0, 0.1, 999.9]), {"valid_range": np.float64([0, 0.1])}, [2]),
        (np.float32([0, 5, 999.9]), {"valid_range": "0, 900"}, [2]),
        (np.float32([999.9, 999.9]), {"valid_max": 900}, [0, 1]),
        (np.int16([-19766, -12766, 0]), NCEP | {"valid_range": np.float32([150, 350])}, [2]),
        (np.int16([-19766, -14650, 0]), NCEP | {"valid_range": np.float32([185.16, 331.16])}, [2]),
        (np.int16([5, 9000, 9999]), {"scale_factor": 0.1, "valid_range": [0, 9000]}, [2]),
        (np.arange(20.0), {"valid_range": [185.0, 331.0]}, []),
    ],
    ids=["double", "text", "all gaps", "unpacked", "unpacked at the limit", "packed", "from other units"],
)
def test_valid_ranges_as_producers_write_them(raw, attrs, gaps):
    values = Array("v", ("x",), raw.shape, attrs, get=raw.__getitem__).unpack(raw, np.float32)
    assert np.flatnonzero(np.isnan(values)).tolist() == gaps


def test_a_valid_range_masks_plausible_values_but_no_coordinate(tmp_path):
    dataset = field()
    dataset.tas[:, 0] = 300
    dataset.tas.attrs["valid_max"] = np.float32(299)
    dataset.lon.attrs["valid_range"] = [0.0, 3.0]
    values = open_field(write(dataset, tmp_path / "a.nc"), "tas")
    np.testing.assert_array_equal(values, dataset.tas.where(dataset.tas < 299))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("name", ["a.HDF5", "a.zarr"])
@pytest.mark.parametrize("inherited", [False, True])
def test_a_variable_in_a_group(tmp_path, name, inherited):
    dataset = field()
    groups = {"/": dataset.drop_vars("tas"), "a/Grid": dataset.drop_vars(list(dataset.coords))}
    tree = xr.DataTree.from_dict(groups if inherited else {"Grid": dataset})
    tree.to_zarr(tmp_path / name) if name.endswith("zarr") else tree.to_netcdf(tmp_path / name)
    with serving(tmp_path) as server:
        for folder in (tmp_path, server.url):
            np.testing.assert_array_equal(open_field(f"{folder}/{name}", "tas"), dataset.tas)


@pytest.mark.parametrize(("variable", "name"), [("tas", "tas"), ("ta850", "ta")])
def test_namesakes_in_groups_must_be_named_and_keep_their_own_coordinates(tmp_path, variable, name):
    levels = [850] if name == "ta" else None
    groups = {
        "one": field(name, levels=levels),
        "two": field(name, "2001-03-05/2001-03-14", lat=(1, 2, 3), levels=levels),
    }
    for dataset in groups.values():
        dataset[name].attrs["standard_name"] = "air_temperature"
    xr.DataTree.from_dict(groups).to_netcdf(path := tmp_path / "a.nc")
    with pytest.raises(InputError, match=f"one/{name}, two/{name}"):
        open_field(path, variable)
    values = open_field(path, variable, name=f"two/{name}")
    np.testing.assert_array_equal(values, groups["two"][name].squeeze())
    assert (values.lat.values.tolist(), values.time.dt.year[0]) == ([1, 2, 3], 2001)


def test_a_field_at_the_root_comes_before_any_in_a_group(tmp_path):
    write(field("t2m"), path := tmp_path / "a.nc", encoding={"t2m": {"zlib": True}})
    other = field(lat=(1, 2))
    other.to_netcdf(path, mode="a", group="spare", encoding={"tas": {"zlib": True}})
    np.testing.assert_array_equal(open_field(path, "tas"), field().tas)
    np.testing.assert_array_equal(open_field(path, "tas", name="spare/tas"), other.tas)


@pytest.mark.parametrize("locking", [None, False, True, "best-effort"])
def test_a_file_that_the_user_has_open(tmp_path, locking):
    path = write(field(), tmp_path / "a.nc", encoding={"tas": {"zlib": True}})
    with h5py.File(path, "r", locking=locking):
        np.testing.assert_array_equal(open_field(path, "tas"), field().tas)
        with direct_dataset(str(path), "tas") as dataset:
            assert dataset is not None


def test_a_file_whose_lock_netcdf4_cannot_take(tmp_path):
    path = write(field(), tmp_path / "a.nc", encoding={"tas": {"zlib": True}})
    with path.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        np.testing.assert_array_equal(open_field(path, "tas"), field().tas)
