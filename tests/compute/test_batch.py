"""Who is blamed for a lost worker, and the answers of a batch system. A script stands in for qstat and squeue."""

import asyncio
import json
import os
import shutil
import sys
import threading
import time
from types import SimpleNamespace

import pytest
from distributed import Client, Scheduler, Worker

from deepesd.compute.batch import BatchScheduler, still_queued

pytestmark = pytest.mark.slow

RELEASE = threading.Event()


def block():
    RELEASE.wait(60)


async def states_after_four_lost_workers(scheduler_class):
    async with (
        scheduler_class(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0") as scheduler,
        Client(scheduler.address, asynchronous=True, set_as_default=False) as client,
    ):
        RELEASE.clear()
        futures = [
            client.submit(block, key="long", priority=1, resources={"CPU": 1}),
            client.submit(abs, -1, key="waiting", resources={"CPU": 1}),
        ]
        while len(scheduler.tasks) < len(futures):
            await asyncio.sleep(0.01)
        try:
            for _ in range(4):
                worker = await Worker(
                    scheduler.address, nthreads=1, resources={"CPU": 1}, dashboard_address="127.0.0.1:0"
                )
                while not scheduler.workers[worker.address].executing:
                    await asyncio.sleep(0.01)
                    await worker.heartbeat()
                await scheduler.remove_worker(worker.address, stimulus_id="lost", close=False)
                await worker.close(executor_wait=False)
        finally:
            RELEASE.set()
        return {key: task.state for key, task in scheduler.tasks.items()}


@pytest.mark.parametrize(("scheduler_class", "waiting"), [(Scheduler, "erred"), (BatchScheduler, "no-worker")])
def test_only_the_task_that_was_cut_off_fails(scheduler_class, waiting):
    assert asyncio.run(states_after_four_lost_workers(scheduler_class)) == {"long": "erred", "waiting": waiting}


@pytest.mark.parametrize(
    ("kind", "script", "expected"),
    [
        ("pbs", "echo '7.head dask me 0 Q main'; echo 'qstat: 8.head Job has finished' >&2; exit 35", {"7"}),
        ("pbs", "echo '7.head dask me 0 R main'; echo '8.head dask me 0 C main'", {"7"}),
        ("pbs", "echo 'qstat: cannot connect to server' >&2; exit 1", {"7", "8"}),
        ("slurm", "echo 'slurm_load_jobs error: Socket timed out' >&2; exit 1", {"7", "8"}),
        ("slurm", "echo 'slurm_load_jobs error: Invalid job id specified' >&2; exit 1", set()),
        ("slurm", 'case "$*" in *--clusters=other*) echo 8;; esac', {"8"}),
    ],
)
def test_a_job_has_ended_only_if_the_batch_system_says_so(tmp_path, monkeypatch, kind, script, expected):
    command = tmp_path / {"pbs": "qstat", "slurm": "squeue"}[kind]
    command.write_text(f"#!/bin/sh\n{script}\n")
    command.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    jobs = [SimpleNamespace(job_id=number, job_header="#SBATCH -M other") for number in "78"]
    assert still_queued(kind, jobs) == expected


def test_the_cached_qstat_of_ncar(tmp_path, monkeypatch):
    """The real package qstat-cache, on a cache with job 7 running and job 8 ended. It has never seen job 9."""
    import qscache

    site = shutil.copytree(qscache.__path__[0], tmp_path / "qscache")
    (site / "cfg" / "site.cfg").write_text(
        f"[paths]\nData = {tmp_path}\n[filters]\n[filter_help]\n[servermap]\nsite = head\n"
    )
    keys = "|-Job_Name=dask|-Job_Owner=me@head|-job_state=R|-queue=main|-server=head|-resources_used.cput=00:00:01"
    for source, number in (("active", 7), ("history", 8)):
        (tmp_path / f"site-{source}.dat").write_text(f"Job Id: {number}.head{keys}\n")
        (tmp_path / f"site-{source}.age").write_text(json.dumps({"timestamp": int(time.time())}))
    (tmp_path / "qstat").write_text(f"#!{sys.executable}\nfrom qscache.qscache import main\nraise SystemExit(main())\n")
    (tmp_path / "qstat").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    for numbers in ("78", "79", "8"):
        assert still_queued("pbs", [SimpleNamespace(job_id=number) for number in numbers]) == {"7"} & set(numbers)
