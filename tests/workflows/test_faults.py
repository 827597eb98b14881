"""Real processes, killed and starved. Afterwards the values must equal an unbroken run's, bit for bit."""

import os
import shutil
import signal
import subprocess
import time

import psutil
import pytest

from deepesd import produce, verify
from tests.helpers import COMMAND, assert_same_files, deepesd, published
from tests.project import Project

pytestmark = pytest.mark.slow

RUNS = [("historical", "2003/2005"), ("rcp85", "2006/2020")]


@pytest.fixture(scope="module")
def unbroken(once, models):
    def fill(folder):
        project = Project(folder, models)
        project.content["ensemble"]["experiments"] = dict(RUNS)
        project.content["models"]["tas"]["sampling"] = "coherent"
        for model in "AB":
            project.gcm(model, RUNS)
        produce(project.recipe())

    return once("unbroken", fill)


@pytest.fixture(scope="module")
def unbroken_values(unbroken):
    return published(unbroken / "work" / "output")


@pytest.fixture
def job(unbroken, unbroken_values, tmp_path):
    class Job:
        arguments = ("produce", unbroken / "recipe.yaml", "--workdir", tmp_path / "work", "--workers", "2")
        work, output = tmp_path / "work", tmp_path / "work" / "output"
        expected = unbroken_values

        def start(self, *more):
            command = [*COMMAND, *map(str, (*self.arguments, *more))]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            return psutil.Popen(command, text=True, start_new_session=True, **pipes)

        def wait_for(self, process, wanted):
            while not any(wanted(f"{folder}/{name}") for folder, _, names in os.walk(self.work) for name in names):
                assert process.poll() is None, process.communicate()
                time.sleep(0.02)

        def finish(self):
            """Run again: what was done stays, and nothing else is left behind."""
            for name, values in published(self.output).items():
                assert values.tobytes() == self.expected[name].tobytes()
            records = len(list(self.output.glob(".deepesd/records/*.json")))
            assert f"{records} skipped" in deepesd(*self.arguments).stdout
            self.check()

        def check(self):
            assert_same_files(self.output, self.expected)
            assert verify(self.output).errors == []
            assert list(self.work.rglob(".part-*")) == []

    return Job()


def writing(path):
    return "/output/CORDEX" in path and path.endswith("/part")


def test_sigkill_at_any_stage(job):
    for moment in (lambda path: path.endswith(".zip"), writing, lambda path: "_rcp85_" in path):
        process = job.start()
        job.wait_for(process, moment)
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
    job.finish()


@pytest.mark.parametrize(("number", "group"), [(signal.SIGTERM, False), (signal.SIGTERM, True), (signal.SIGINT, True)])
def test_wall_time_limit_and_ctrl_c(job, number, group):
    process = job.start()
    job.wait_for(process, lambda path: path.endswith(".nc"))
    children = process.children(recursive=True)
    (os.killpg if group else os.kill)(process.pid, number)
    errors = process.communicate(timeout=60)[1]
    assert (process.returncode, "Traceback" in errors) == (128 + number, False), errors
    assert not [child for child in psutil.wait_procs(children, 10)[1] if child.status() != psutil.STATUS_ZOMBIE]
    job.finish()


def test_a_killed_worker_is_replaced(job):
    process = job.start()
    job.wait_for(process, writing)
    workers = set(process.children(recursive=True)) - set(process.children())
    assert len(workers) == 2
    workers.pop().kill()
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    job.check()


@pytest.mark.parametrize("shards", [["1/1", "1/1"], ["1/3", "2/3", "3/3"]])
def test_twins_and_shards_at_once_write_each_file_once(job, shards):
    processes = [job.start("--shard", shard, "--workers", "1") for shard in shards]
    counts = [int(process.communicate()[0].split()[0]) for process in processes]
    assert [process.returncode for process in processes] == [0] * len(shards)
    assert sum(counts) == len(job.expected)
    assert len(shards) == 2 or max(counts) - min(counts) <= 2
    job.check()


def test_a_damaged_cache_and_output_are_made_again(job, unbroken):
    shutil.copytree(unbroken / "work", job.work)
    for path in [*sorted(job.work.glob("cache/*/*.zip"))[::2], min(job.output.rglob("*.nc"))]:
        content = bytearray(path.read_bytes())
        content[-500] ^= 1
        path.write_bytes(content)
    max(job.output.rglob("*.nc")).write_bytes(b"")
    assert "2 files written" in deepesd(*job.arguments).stdout
    job.check()


def test_a_full_disk(job, tmp_path):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "true"]).returncode:
        pytest.skip("this user cannot mount a small file system")
    job.output.mkdir(parents=True)
    script = 'mount -t tmpfs -o size=1500k none "$OUT" && { "$@"; code=$?; cp -a "$OUT" "$OUT.kept"; exit $code; }'
    command = ["unshare", "-rm", "sh", "-c", script, "sh", *COMMAND, *map(str, job.arguments)]
    result = subprocess.run(command, env=os.environ | {"OUT": str(job.output)}, capture_output=True, text=True)
    assert (result.returncode, "no space" in result.stderr, "Traceback" in result.stderr) == (1, True, False), (
        result.stderr
    )
    (job.work / "output.kept").replace(job.output)
    job.finish()


def test_an_interrupted_overwrite_goes_on_where_it_stopped(job, unbroken):
    shutil.copytree(unbroken / "work", job.work)

    def records():
        return {path.read_bytes() for path in job.output.glob(".deepesd/records/*.json")}

    before = records()
    process = job.start("--overwrite", "--workers", "1")
    while not any(record not in before for record in suppressed(records)):
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    renewed = records() - before
    printed = deepesd(*job.arguments, "--overwrite").stdout
    assert f"{len(job.expected) - len(renewed)} files written, {len(renewed)} skipped" in printed
    assert (records() & before, renewed <= records()) == (set(), True)
    assert not list(job.output.glob(".deepesd/overwrite*"))
    job.check()


def suppressed(listing):
    """A record may vanish between being listed and being read."""
    try:
        return listing()
    except FileNotFoundError:
        return set()
