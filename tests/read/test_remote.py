import numpy as np
import pytest

from deepesd import InputError, open_field
from tests.helpers import field, write
from tests.read.server import serving

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture
def server(tmp_path):
    write(field(), tmp_path / "four.nc", encoding={"tas": {"zlib": True}})
    write(field(), tmp_path / "three.nc", format="NETCDF3_CLASSIC")
    field().to_zarr(tmp_path / "two.zarr", zarr_format=2)
    field().to_zarr(tmp_path / "three.zarr", zarr_format=3)
    with serving(tmp_path) as server:
        yield server


@pytest.mark.parametrize("name", ["four.nc", "three.nc", "two.zarr", "three.zarr"])
@pytest.mark.parametrize("ranges", [True, False])
def test_over_http_after_passing_faults(server, tmp_path, name, ranges):
    server.ranges, server.failures = ranges, 2
    np.testing.assert_array_equal(open_field(f"{server.url}/{name}", "tas"), field().tas)
    np.testing.assert_array_equal(open_field(tmp_path / name, "tas"), field().tas)


def test_retries_are_bounded(server):
    server.failures = 1000
    with pytest.raises(InputError, match=r"four\.nc is out of reach: 4 tries"):
        open_field(f"{server.url}/four.nc", "tas")
    assert 4 <= server.requests <= 8


def test_a_missing_file_is_not_tried_again(server):
    with pytest.raises(InputError, match=r"none\.nc does not exist"):
        open_field(f"{server.url}/none.nc", "tas")
    assert server.requests <= 2
