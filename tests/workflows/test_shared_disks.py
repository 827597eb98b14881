"""File systems of a computing centre. FUSE stands in for NFS: both keep a file that is deleted while it is open."""

import errno
import fcntl
import resource
import shutil
import subprocess

import pytest

from deepesd import storage, verify
from tests.helpers import COMMAND, deepesd, deepesd_process
from tests.project import Project, training_data


def mounted(folder, mount, unmount):
    if not shutil.which(mount[0]) or subprocess.run([*mount, folder], capture_output=True).returncode:
        pytest.skip(f"{mount[0]} cannot mount here")
    yield folder
    subprocess.run([*unmount, folder], check=True)


@pytest.fixture
def like_nfs(tmp_path_factory):
    below, folder = (tmp_path_factory.mktemp(name) for name in ("below", "mounted"))
    yield from mounted(folder, ["bindfs", below], ["fusermount3", "-uz"])


@pytest.fixture
def small_disk(tmp_path_factory):
    yield from mounted(
        tmp_path_factory.mktemp("small"), ["mount", "-t", "tmpfs", "-osize=300k", "none"], ["umount", "-l"]
    )


@pytest.fixture
def untrained(tmp_path):
    project = Project(tmp_path, tmp_path)
    project.content |= training_data(tmp_path)
    return project


@pytest.mark.slow
def test_a_job_with_shards_leaves_nothing_behind(untrained, like_nfs):
    untrained.gcm()
    arguments = [untrained.path, "--workdir", like_nfs]
    (like_nfs / "output" / "CORDEX" / ".part-0123abcd-left-by-a-release").mkdir(parents=True)
    deepesd("train", *arguments)
    shards = [subprocess.Popen([*COMMAND, "produce", *arguments, "--shard", f"{number}/2"]) for number in (1, 2)]
    assert [shard.wait() for shard in shards] == [0, 0]
    deepesd("derive", *arguments)
    assert verify(like_nfs / "output").ok
    assert [path for pattern in (".part-*", ".fuse_hidden*") for path in like_nfs.rglob(pattern)] == []


def test_a_stale_lock_is_opened_again(tmp_path, monkeypatch):
    """Only NFS gives ESTALE, so here the first call is made to."""
    flock = fcntl.flock

    def stale_once(*_):
        monkeypatch.setattr(fcntl, "flock", flock)
        raise OSError(errno.ESTALE, "Stale file handle")

    monkeypatch.setattr(fcntl, "flock", stale_once)
    with storage.locked(tmp_path / "lock"), (tmp_path / "lock").open() as other, pytest.raises(BlockingIOError):
        flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)


@pytest.mark.slow
def test_a_disk_that_fills_in_training_is_named(untrained, small_disk):
    said = deepesd_process("train", untrained.path, "--workdir", small_disk, expect=1).stderr
    assert f"no space to write {small_disk}" in said


@pytest.mark.slow
def test_a_limit_on_file_sizes_is_named(untrained):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    said = deepesd_process("train", untrained.path, expect=1, preexec_fn=limit).stderr
    assert f"no space to write {untrained.folder}" in said
    assert "ulimit -f" in said
