import io
import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

from deepesd import InputError, open_field
from tests.helpers import field, write

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


class Handler(SimpleHTTPRequestHandler):
    def send_head(self):
        self.server.requests += 1
        if self.server.requests <= self.server.failures:
            return self.send_error(503)
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if not (wanted and self.server.ranges):
            return super().send_head()
        part = Path(self.translate_path(self.path)).read_bytes()[int(wanted[1]) : int(wanted[2]) + 1]
        self.send_response(206)
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        return io.BytesIO(part)

    def log_message(self, *args):
        pass


@pytest.fixture
def server(tmp_path):
    write(field(), tmp_path / "four.nc", encoding={"tas": {"zlib": True}})
    write(field(), tmp_path / "three.nc", format="NETCDF3_CLASSIC")
    field().to_zarr(tmp_path / "two.zarr", zarr_format=2)
    field().to_zarr(tmp_path / "three.zarr", zarr_format=3)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.requests, server.failures, server.ranges = 0, 0, True
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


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
