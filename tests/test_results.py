import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from deepesd.results import Result, StoredResult
from deepesd.revisions import REVISIONS


@pytest.fixture
def stored(tmp_path):
    return StoredResult(tmp_path, "scores", "tas", "key")


@pytest.fixture
def compute(tmp_path):
    def counting(is_complete=True):
        counting.calls += 1
        time.sleep(0.02)
        (tmp_path / "file").write_text("content")
        return Result([tmp_path / "file"], {"call": counting.calls}, is_complete)

    counting.calls = 0
    return counting


def test_two_at_once_compute_it_once(stored, compute):
    with ThreadPoolExecutor(2) as pool:
        assert [each.value for each in pool.map(stored.get_or_compute, [compute] * 2)] == [{"call": 1}] * 2


def test_it_is_computed_again_for_another_key_a_damaged_file_or_a_revision(stored, compute, monkeypatch):
    stored.get_or_compute(compute).files[0].write_text("contend")
    assert stored.get_or_compute(compute).value == {"call": 2}
    assert replace(stored, key="other").get() is None
    monkeypatch.setitem(REVISIONS, "reports", 99)
    assert stored.get()
    monkeypatch.setitem(REVISIONS, "scoring", 99)
    assert stored.get() is None


def test_an_incomplete_result_is_given_but_not_kept(stored, compute):
    assert stored.get_or_compute(lambda: compute(is_complete=False)).value == {"call": 1}
    assert stored.get() is None
