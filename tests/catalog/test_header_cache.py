import gzip
from dataclasses import fields, is_dataclass
from unittest.mock import patch

import numpy as np
import pytest

from deepesd.catalog.header_cache import HeaderCache, HeaderQuery
from deepesd.read.header import inspect
from deepesd.read.store import Asset, UnreachableError
from deepesd.revisions import REVISIONS
from tests.helpers import write
from tests.project import toy


def plain(value):
    """With every type and dtype, so that equal means the same."""
    if is_dataclass(value):
        return type(value), [plain(getattr(value, each.name)) for each in fields(value)]
    if isinstance(value, np.ndarray | np.generic):
        return type(value), value.dtype, value.shape, value.tobytes()
    if isinstance(value, dict):
        return [(plain(key), plain(item)) for key, item in value.items()]
    return type(value), [plain(item) for item in value] if isinstance(value, list | tuple) else value


def rotated(dataset):
    lat, lon = np.meshgrid(dataset.lat, dataset.lon, indexing="ij")
    dataset = dataset.rename(lat="rlat", lon="rlon")
    dataset.rlat.attrs, dataset.rlon.attrs = ({"standard_name": f"grid_{n}"} for n in ("latitude", "longitude"))
    pole = {"grid_north_pole_latitude": np.float32(90), "grid_north_pole_longitude": 180.0}
    dataset["crs"] = (), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}
    dataset.ta.attrs["grid_mapping"] = "crs"
    return dataset.assign_coords(lat=(("rlat", "rlon"), lat), lon=(("rlat", "rlon"), lon))


@pytest.fixture
def query(tmp_path):
    return HeaderQuery(Asset(str(write(toy("ta", "2001"), tmp_path / "ta.nc"))), ("ta850", "ta500"))


def cache(tmp_path):
    return HeaderCache(tmp_path / "headers")


@pytest.mark.parametrize("bend", [lambda dataset: dataset, rotated])
def test_a_stored_header_is_the_one_that_was_read(tmp_path, bend):
    path = write(bend(toy("ta", "2001", "360_day")), tmp_path / "ta.nc")
    query = HeaderQuery(Asset(str(path), shift=1, storage_options='{"secret": "hush"}'), ("ta850", "ta500"))
    cache(tmp_path).inspect(query)
    assert (later := cache(tmp_path)).load(query)
    assert plain(later.inspect(query)) == plain(inspect(*query))
    assert not any(b"hush" in gzip.decompress(entry.read_bytes()) for entry in tmp_path.rglob("*.gz"))


def test_another_file_reader_or_correction_is_read_anew(tmp_path, query):
    cache(tmp_path).inspect(query)
    with patch.dict(REVISIONS, reading=99):
        assert not cache(tmp_path).load(query)
    assert not cache(tmp_path).load(query._replace(asset=Asset(query.asset.location, shift=1)))
    assert not cache(tmp_path).load(query._replace(channels=("ta850",)))
    write(toy("ta", "2002"), tmp_path / "ta.nc")
    assert cache(tmp_path).inspect(query)[0][0].time.days[0] == 20020101
    (tmp_path / "ta.nc").unlink()
    with pytest.raises(UnreachableError, match="does not exist"):
        cache(tmp_path).inspect(query)


@pytest.mark.parametrize("damage", [lambda whole: b"", lambda whole: whole[:-9], lambda whole: whole[:40] + whole[41:]])
def test_a_damaged_entry_is_made_again(tmp_path, query, damage):
    expected = plain(cache(tmp_path).inspect(query))
    entries = list(tmp_path.rglob("*.gz"))
    assert len(entries) == 2
    for entry in entries:
        entry.write_bytes(damage(whole := entry.read_bytes()))
        assert not cache(tmp_path).load(query)
        assert plain(cache(tmp_path).inspect(query)) == expected
        assert entry.read_bytes() == whole


def test_a_cache_that_cannot_be_written_stops_nothing(tmp_path, query):
    (tmp_path / "headers").touch()
    assert plain(cache(tmp_path).inspect(query)) == plain(inspect(*query))
