import numpy as np
import pytest

from deepesd import InputError, open_field
from tests.helpers import field, write
from tests.read.formats.grib_files import daily_means, six_hourly, write_grib
from tests.read.server import serving

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def test_a_folder_of_grib_files(tmp_path):
    write_grib(tmp_path / "a.grib", six_hourly("2t", 270, range(0, 36, 6)))
    write_grib(tmp_path / "b.GRB2", six_hourly("2t", 270, range(36, 48, 6), edition=2))
    (tmp_path / "a.grib.5b7b6.idx").write_bytes(b"left by another program")
    (tmp_path / "README.txt").write_text("ERA5")
    np.testing.assert_allclose(open_field(tmp_path, "tas"), daily_means(270), rtol=1e-6)


@pytest.mark.parametrize("name", ["a.nc", "*.nc", "a.zarr"])
def test_storage_options(tmp_path, name):
    write(field(), tmp_path / "a.nc")
    field().to_zarr(tmp_path / "a.zarr")
    with serving(tmp_path) as server:
        server.token = "SECRET"
        url = f"{server.url}/{name}"
        right, wrong = ({"headers": {"Authorization": f"Bearer {token}"}} for token in ("SECRET", "WRONG"))
        np.testing.assert_array_equal(open_field(url, "tas", storage_options=right), field().tas)
        np.testing.assert_array_equal(open_field(f"{url}?token=SECRET", "tas"), field().tas)
        with pytest.raises(InputError, match="denied") as raised:
            open_field(f"{url}?token=WRONG", "tas", storage_options=wrong)
        assert "WRONG" not in str(raised.value)
