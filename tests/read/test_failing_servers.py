"""Every remote route, with real clients, against a stand-in on loopback that spoils one answer at a time."""

import json
import os
import re

import numpy as np
import pytest

from deepesd import InputError, open_field
from deepesd.read import remote
from tests.helpers import field, write
from tests.read.server import serving, serving_opendap
from tests.read.test_remote import references_to

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
ROUTES = ["four.nc", "three.nc", "two.zarr", "three.zarr", "refs.json", "dodsC/a.nc", "s3://bucket/four.nc"]
ROUTES += ["gs://bucket/four.nc"]


@pytest.fixture(autouse=True)
def no_other_service(tmp_path, monkeypatch):
    for name in [name for name in os.environ if re.match("(?i)AWS_|GOOGLE_|.*_proxy$", name)]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")  # it would ask Google for the bucket's kind
    for name in ("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "none"))
    monkeypatch.setattr(remote, "PAUSES", (0, 0, 0))
    monkeypatch.setattr(remote, "_RESPITE", 0)


def address(server, route):
    if route.startswith("s3"):
        return route, {"endpoint_url": server.url, "anon": True, "config_kwargs": {"read_timeout": remote.TIMEOUT}}
    if route.startswith("gs"):
        return route, {"endpoint_url": server.url, "token": "anon"}
    return f"{server.url}/{route}", {}


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_one_spoilt_answer_never_gives_a_wrong_value(tmp_path, monkeypatch, route):
    monkeypatch.setattr(remote, "TIMEOUT", 0.3)
    days = field(period="2000")  # not compressed, so that no codec notices what is missing
    for folder in (tmp_path, tmp_path / "bucket"):
        write(days, folder / "four.nc")
    write(days, tmp_path / "three.nc", format="NETCDF3_CLASSIC")
    for version, name in ((2, "two.zarr"), (3, "three.zarr")):
        days.to_zarr(tmp_path / name, zarr_format=version, encoding={"tas": {"compressors": None}})
    with serving_opendap({"/dodsC/a.nc": days}) if "dods" in route else serving(tmp_path) as server:
        (tmp_path / "refs.json").write_text(json.dumps(references_to(tmp_path / "four.nc", f"{server.url}/four.nc")))
        url, options = address(server, route)
        np.testing.assert_array_equal(open_field(url, "tas", storage_options=options), days.tas)
        count = server.requests
        faults = [(number, "closed") for number in range(1, count + 1)]
        faults += [(number, fault) for number in (count // 2, count) for fault in ("cut", "stall", "503")]
        for number, fault in faults:
            server.requests, server.faults = 0, {number: fault}
            try:
                np.testing.assert_array_equal(open_field(url, "tas", storage_options=options), days.tas)
            except InputError as error:
                assert fault == "closed", f"{fault} in answer {number} is not tried again: {error}"
                assert url.rpartition("/")[0] in str(error)


def test_opendap_that_always_cuts_its_answers_is_named():
    with serving_opendap({"/dodsC/a.nc": field(period="2000")}) as server:
        lazy = open_field(f"{server.url}/dodsC/a.nc", "tas")
        server.faults = dict.fromkeys(range(1000), "closed")
        with pytest.raises(InputError, match=r"dodsC/a\.nc"):
            lazy.load()


def test_a_public_s3_bucket(tmp_path):
    write(field(), tmp_path / "bucket" / "a.nc")
    field().to_zarr(tmp_path / "bucket" / "a.zarr", zarr_format=2)
    with serving(tmp_path) as server:
        options = {"endpoint_url": server.url}
        for name in ("a.nc", "a.zarr"):
            values = open_field(f"s3://bucket/{name}", "tas", storage_options=options | {"anon": True})
            np.testing.assert_array_equal(values, field().tas)
        assert not any("Authorization" in headers for _, headers in server.seen)
        with pytest.raises(InputError, match="anon: true"):
            open_field("s3://bucket/a.nc", "tas", storage_options=options)
        with pytest.raises(InputError, match="does not exist"):
            open_field("s3://bucket/b.nc", "tas", storage_options=options | {"anon": True})


def test_a_refusal_of_google_is_no_outage(tmp_path):
    with serving(tmp_path) as server:
        server.token = "another"
        url, options = address(server, "gs://bucket/a.nc")
        with pytest.raises(InputError, match=r"access is denied .HTTP 403.*token: anon"):
            open_field(url, "tas", storage_options=options)


@pytest.mark.parametrize(
    ("name", "units", "zero"), [("pr", "mm/day", 0), ("tas", "degC", 273.15), ("tas", "K", np.nan)]
)
def test_zeros_of_zarr_2_are_values_where_they_can_be(tmp_path, name, units, zero):
    days = field(name)
    days[name] = (days[name] - (0 if units == "K" else 275)).assign_attrs(units=units)
    days[name][:, 1, 2] = 0
    days.to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding={each: {"_FillValue": 0} for each in (name, "lon")})
    np.testing.assert_allclose(open_field(tmp_path / "a.zarr", name).sel(lat=42, lon=4), zero)


def test_a_chunk_that_was_cut_in_copying_is_named(tmp_path):
    field().to_zarr(tmp_path / "a.zarr", zarr_format=2)
    (chunk := tmp_path / "a.zarr" / "lat" / "0").write_bytes(chunk.read_bytes()[:-8])
    with pytest.raises(InputError, match=r"a\.zarr cannot be read .its chunk lat/0 has"):
        open_field(tmp_path / "a.zarr", "tas")
