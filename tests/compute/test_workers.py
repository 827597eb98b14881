import logging
import os
import re
import time
from itertools import combinations
from types import SimpleNamespace

import netCDF4
import pytest

from deepesd import progress
from deepesd.compute import worker
from deepesd.compute.executor import Executor, Task
from deepesd.recipe.sections import Cluster

pytestmark = pytest.mark.slow

GB = 10**9


@pytest.fixture(scope="module")
def executor(tmp_path_factory):
    settings = {"env": {"DEEPESD_MEMORY": "1GB"}, "local_directory": str(tmp_path_factory.mktemp("scratch"))}
    with Executor(Cluster(workers=2, **settings)) as executor:
        executor.start().client.wait_for_workers(2)
        yield executor


def say(text):
    for level in (logging.DEBUG, logging.INFO, logging.WARNING):
        logging.getLogger("deepesd.anything").log(level, "%s", text)


def test_log_lines_come_back_with_their_levels(executor, caplog):
    with caplog.at_level(logging.DEBUG, "deepesd"):
        executor.map("test", say, ["100% done"])
    assert [record.levelname for record in caplog.records if record.message == "100% done"] == ["INFO", "WARNING"]


def printed_while_writing(folder):
    errors = os.dup(2)
    with (folder / "printed").open("w") as printed:
        os.dup2(printed.fileno(), 2)
        netCDF4.Dataset(folder / "new.nc", "w").close()
        os.dup2(errors, 2)
    os.close(errors)
    return (folder / "printed").read_text()


def test_a_new_file_draws_no_complaint_from_hdf5(executor, tmp_path):
    """Only a thread-safe HDF5, such as conda-forge's, would complain."""
    assert executor.map("test", printed_while_writing, [tmp_path]) == [""]


def report_until_seen(seen):
    with progress.tracking("training tas") as update:
        for _ in range(600):
            if seen.exists():
                return True
            update(3, 40, "loss 0.5")
            time.sleep(0.05)
    return False


def test_progress_reaches_the_client_while_the_task_runs(executor, caplog, tmp_path):
    def notice(record):
        if record.getMessage() == "training tas: 3 of 40, loss 0.5":
            (tmp_path / "seen").touch()
        return True

    with caplog.at_level(logging.INFO, "deepesd"), caplog.filtering(notice):
        assert executor.map("test", report_until_seen, [tmp_path / "seen"]) == [True]


def test_the_time_left_leaves_out_the_wait_for_the_first_step(monkeypatch, caplog):
    clock = [0]
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    with caplog.at_level(logging.INFO, "deepesd"), progress.tracking("work") as update:
        for clock[0], done in ((1000, 10), (1060, 12)):
            update(done, 20, "")
    assert caplog.messages == ["work", "work: 10 of 20", "work: 12 of 20, about 0:04:00 left"]


def test_a_terminal_shows_a_bar_for_each_running_task(monkeypatch, caplog, capsys):
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    with caplog.at_level(logging.INFO, "deepesd"), progress.display("training") as report:
        for step in (("tas", 1, 9, ""), ("tas", 2, 9, "[b]"), ("rsds", 9, 9, "")):
            report(*step)
    shown = re.sub(r"\x1b\[[\d;]*m", "", capsys.readouterr().err)
    assert re.search(r"tas .* 2/9 .* left, \[b\]", shown)
    assert "rsds" not in shown


def interval(seconds):
    start = time.monotonic()
    time.sleep(seconds)
    return start, time.monotonic()


def meet(folder):
    (folder / str(os.getpid())).touch()
    for _ in range(600):
        if len(list(folder.iterdir())) == 2:
            return True
        time.sleep(0.05)
    return False


def test_tasks_run_together_only_if_their_memory_fits(executor, tmp_path):
    assert executor.map("test", meet, [tmp_path, tmp_path], memory=0.35 * GB) == [True, True]
    tasks = [Task(key=str(need), function=interval, argument=0.3, memory=need * GB) for need in (0.5, 0.6, 100, 0.4)]
    intervals = sorted(executor.values("test", tasks).values())
    assert all(first[1] <= second[0] for first, second in combinations(intervals, 2))


def test_a_worker_that_dies_gives_its_memory_back(executor, tmp_path):
    def die_once(marker):
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return "done"

    assert executor.map("test", die_once, [tmp_path / "died"], memory=GB) == ["done"]


def test_the_batch_job_limits_the_memory(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert worker.allowed_memory() > 300 * 2**20
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "300")
    assert worker.allowed_memory() == 300 * 2**20
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "50")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert worker.allowed_memory() == 200 * 2**20


@pytest.mark.parametrize(
    ("line", "folder", "name"), [("0::", "", "memory.max"), ("4:memory:", "memory", "memory.limit_in_bytes")]
)
def test_the_limit_of_a_cgroup_above_ours_is_found(tmp_path, line, folder, name):
    (tmp_path / "cgroup").write_text(f"3:cpuset:/other\n{line}/job/step\n")
    (tmp_path / folder / "job" / "step").mkdir(parents=True)
    (tmp_path / folder / "job" / name).write_text("4096\n")
    (tmp_path / folder / "job" / "step" / name).write_text("max\n")
    assert worker.cgroup_limits(tmp_path / "cgroup", root=tmp_path) == [4096]
