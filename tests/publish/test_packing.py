"""Files are packed as they are written."""

import http.client
import io
import subprocess
import sys

import h5py
import netCDF4
import numpy as np
import pyfive
import pytest

from deepesd.publish.writer import Coordinate, FileHeader, packed_file
from tests.helpers import ROOT
from tests.read.server import serving

FIVE_YEARS = 1830  # days, if every year is a leap year
BLOCK = 256 * 1024


def write_packed(path, steps, shape):
    dims = ("y", "x")[: len(shape)]
    time = np.arange(steps) + 0.5
    coordinates = [
        Coordinate("time", ("time",), time),
        Coordinate("time_bnds", ("time", "bnds"), time[:, None] + [-0.5, 0.5]),
        *(Coordinate(dim, (dim,), np.arange(float(size))) for dim, size in zip(dims, shape, strict=True)),
    ]
    coordinates.append(Coordinate("label", ("letter",), np.array([b"a", b"b"])))
    values = np.random.default_rng(0).normal(280, 5, (steps, *shape)).astype("f4")
    header = FileHeader(attributes={}, coordinates=coordinates, name="tas", dims=("time", *dims), field_attributes={})
    with packed_file(path, header) as append:
        for part in np.array_split(values, min(steps, 20)):
            append(part)
    return values


@pytest.mark.parametrize("shape", [(7,), (3, 4)])
@pytest.mark.parametrize("steps", [1, 64, 65, 122, 365, 1826, FIVE_YEARS])
def test_all_metadata_come_first(tmp_path, steps, shape):
    values = write_packed(path := tmp_path / "tas.nc", steps, shape)
    with pyfive.File(path) as file:
        assert file.consolidated_metadata
        assert [file[name].id.get_num_chunks() for name in ("time", "time_bnds", "tas")] == [1, 1, steps]
    with netCDF4.Dataset(path) as file:
        assert (file.data_model, file.dimensions["time"].isunlimited()) == ("NETCDF4_CLASSIC", True)
        assert np.array_equal(file["tas"][:], values)
        assert file["label"][:].tobytes() == b"ab"
        assert file["time_bnds"][-1].tolist() == [steps - 1, steps]


class RemoteFile(io.RawIOBase):
    """Reads blocks by range requests and keeps them, as remote readers do."""

    def __init__(self, server, path):
        self.server, self.name, self.size = server, path.name, path.stat().st_size
        self.position, self.blocks = 0, {}

    def seek(self, offset, whence=0):
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def tell(self):
        return self.position

    def readinto(self, buffer):
        first, last = self.position // BLOCK, (self.position + len(buffer) - 1) // BLOCK
        content = b"".join(map(self.block, range(first, last + 1)))[self.position % BLOCK :][: len(buffer)]
        buffer[: len(content)] = content
        self.position += len(content)
        return len(content)

    def block(self, number):
        if number not in self.blocks:
            connection = http.client.HTTPConnection("127.0.0.1", self.server.server_port)
            wanted = f"bytes={number * BLOCK}-{(number + 1) * BLOCK - 1}"
            connection.request("GET", f"/{self.name}", headers={"Range": wanted})
            self.blocks[number] = connection.getresponse().read()
            connection.close()
        return self.blocks[number]


@pytest.mark.parametrize("reader", [h5py.File, pyfive.File])
def test_one_day_of_five_years_takes_two_range_requests(tmp_path, reader):
    values = write_packed(path := tmp_path / "tas.nc", 1826, (40, 50))
    assert path.stat().st_size > 30 * BLOCK
    with serving(tmp_path) as server, reader(RemoteFile(server, path)) as file:
        assert file["time"][1000] == 1000.5
        assert np.array_equal(file["tas"][1000], values[1000])
        assert server.requests == 2


@pytest.mark.parametrize("shortage", ["brief", "lasting"])
def test_wherever_room_runs_out_a_file_is_whole_or_refused(tmp_path, shortage):
    command = [sys.executable, "-m", "tests.publish.short_of_room", tmp_path, shortage]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (result.returncode, result.stderr, set(result.stdout.split("\n")[:-1])) == (0, "", {"refused", "whole"})
