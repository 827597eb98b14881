import io
import json
import os
import pickle
import re
import traceback
from pathlib import Path

import fsspec
import numpy as np
import pytest
import zarr
from fsspec.implementations.reference import LazyReferenceMapper
from kerchunk.hdf import SingleHdf5ToZarr

from deepesd import InputError, open_field
from deepesd.read import remote
from deepesd.read.remote import garbage_left_alone
from deepesd.read.store import Asset, identity, open_store
from deepesd.storage import digest
from tests.helpers import field, write
from tests.read.server import serving, serving_opendap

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


@pytest.mark.parametrize("name", ["four.nc", "three.nc", "two.zarr", "three.zarr"])
def test_a_query_is_sent_but_not_shown(server, name):
    server.token = "se+cr/et"
    url = f"{server.url}/{name}?download=1&sig=se%2Bcr%2Fet"
    np.testing.assert_array_equal(open_field(url, "tas"), field().tas)
    with pytest.raises(InputError, match=f"{name}: no pr") as raised:
        open_field(url, "pr")
    assert "sig=" not in str(raised.value)


@pytest.mark.parametrize("name", ["four.nc", "two.zarr", "download"])
@pytest.mark.parametrize(("failures", "said"), [(0, "denied .HTTP 403.*storage_options"), (99, "4 tries")])
def test_a_refusal_is_no_missing_file_and_shows_no_secret(server, monkeypatch, name, failures, said):
    monkeypatch.setattr(remote, "PAUSES", (0, 0, 0))
    server.token, server.failures = "another", failures
    login, query = "me:PASSWORD@", "?k=TOKEN"
    url = f"{server.url.replace('//', '//' + login)}/{name}{query}"
    with pytest.raises(InputError, match=said) as raised:
        open_field(url, "tas")
    assert not re.search("PASSWORD|TOKEN", "".join(traceback.format_exception(raised.value)))


def test_an_asset_keeps_its_secret_for_requests_alone(server):
    first, renewed, other = (
        Asset(f"{server.url}/four.nc?id={number}&token={token}", storage_options=json.dumps({"headers": {"K": token}}))
        for number, token in ((1, "SECRET"), (1, "RENEWED"), (2, "SECRET"))
    )
    assert "SECRET" not in f"{first} {first.location} {Path(first.location).name}"
    assert identity(first) == identity(renewed) != identity(other)
    assert first != other
    server.token = "SECRET"
    with open_store(pickle.loads(pickle.dumps(first)).location) as store:  # as it travels to a worker
        assert "tas" in store.arrays


def test_a_server_that_denies_what_it_lacks(server):
    server.absent = 403
    np.testing.assert_array_equal(open_field(f"{server.url}/three.zarr", "tas"), field().tas)


def test_a_login_page_is_named(server, tmp_path):
    (tmp_path / "page.nc").write_text("<!DOCTYPE html><html>Sign in</html>")
    with pytest.raises(InputError, match="is a web page"):
        open_field(f"{server.url}/page.nc", "tas")


@pytest.mark.parametrize("name", ["four.nc", "three.zarr"])
def test_proxy_settings(server, tmp_path, monkeypatch, name):
    (tmp_path / "empty").mkdir()
    monkeypatch.setenv("http_proxy", server.url)
    monkeypatch.setenv("no_proxy", "")
    with serving(tmp_path / "empty") as behind:
        np.testing.assert_array_equal(open_field(f"{behind.url}/{name}", "tas"), field().tas)
        assert behind.requests == 0
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        with pytest.raises(InputError, match="does not exist"):
            open_field(f"{behind.url}/{name}", "tas")


@pytest.mark.parametrize("name", ["four.nc", "two.zarr"])
def test_the_configuration_of_fsspec(server, monkeypatch, name):
    server.token = "SECRET"
    monkeypatch.setitem(fsspec.config.conf, "http", {"client_kwargs": {"headers": {"Authorization": "Bearer SECRET"}}})
    np.testing.assert_array_equal(open_field(f"{server.url}/{name}", "tas"), field().tas)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("place", ["local", "http", "listed"])
def test_the_identity_of_zarr_follows_its_values(server, tmp_path, place, version):
    path = tmp_path / "changing.zarr"
    field().to_zarr(path, zarr_format=version, encoding={"tas": {"chunks": (2, 3, 4), "compressors": None}})
    asset = Asset({"local": str(path), "http": f"{server.url}/{path.name}", "listed": f"local://{path}"}[place])
    before = identity(asset)
    assert identity(asset) == before
    zarr.open_array(path / "tas", mode="r+")[5, 1, 1] = 290  # no size changes, and no metadata
    assert identity(asset) != before


def test_the_identity_of_a_local_file_is_that_of_format_1(tmp_path):
    path = write(field(), tmp_path / "a.nc")
    stamp = [[("a.nc", path.stat().st_size, path.stat().st_mtime_ns)]]
    assert identity(Asset(str(path), format="netcdf", storage_options='{"anon": true}')) == digest(stamp, None, None, 0)
    assert identity(Asset(str(path), accumulation="step")) != identity(Asset(str(path)))


def references_to(path, target):
    with garbage_left_alone():  # kerchunk waits for zarr's thread in the same way
        return SingleHdf5ToZarr(io.BytesIO(path.read_bytes()), url=str(target), inline_threshold=0).translate()


@pytest.mark.parametrize("remote_target", [False, True])
@pytest.mark.parametrize("name", ["refs.json", "refs.parq"])
def test_kerchunk_references(server, tmp_path, name, remote_target):
    write(field(), tmp_path / "four.nc", encoding={"tas": {"zlib": True, "chunksizes": (1, 2, 4)}})
    references = references_to(tmp_path / "four.nc", f"{server.url if remote_target else tmp_path}/four.nc")
    if name.endswith("json"):
        (tmp_path / name).write_text(json.dumps(references))
    else:
        table = LazyReferenceMapper.create(str(tmp_path / name), record_size=4, engine="pyarrow")
        for key in sorted(references["refs"]):
            table[key] = references["refs"][key]
        table.flush()
    for folder in (tmp_path, server.url):
        np.testing.assert_array_equal(open_field(f"{folder}/{name}", "tas"), field().tas)
    before = identity(Asset(str(tmp_path / name)))
    os.utime(tmp_path / "four.nc", (1e9, 1e9))
    assert identity(Asset(str(tmp_path / name))) != before
    (tmp_path / "four.nc").unlink()
    with pytest.raises(InputError, match=r"four\.nc"):
        open_field(tmp_path / name, "tas").load()


def test_generated_references_are_refused(server, tmp_path):
    references = references_to(tmp_path / "four.nc", tmp_path / "four.nc") | {"gen": [{"key": "tas/{{i}}.0.0"}]}
    (tmp_path / "refs.json").write_text(json.dumps(references))
    with pytest.raises(InputError, match="`gen`"):
        open_field(tmp_path / "refs.json", "tas")


def test_opendap_is_known_by_its_address():
    with serving_opendap({"/thredds/dodsC/a.nc": field()}) as server:
        np.testing.assert_array_equal(open_field(f"{server.url}/thredds/dodsC/a.nc", "tas"), field().tas)
        with pytest.raises(InputError, match=r"b\.nc does not exist"):
            open_field(f"{server.url}/thredds/dodsC/b.nc", "tas")
