"""What test_slurm.py runs inside SLURM's name spaces. Workers import their tasks from here too."""

import os
import subprocess
import time
from pathlib import Path

import dask
from distributed import get_worker

from deepesd.compute.cluster import open_workers
from deepesd.errors import WorkError
from deepesd.recipe.sections import Cluster

LOOPBACK = {"kind": "slurm", "scheduler_options": {"host": "127.0.0.1"}}


def outlast_jobs(jobs):
    """Run into the wall time of the first `jobs` jobs."""
    job = os.environ["SLURM_JOB_ID"]
    if int(job) > jobs:
        return {"job": int(job), "dask's limit": get_worker().memory_manager.memory_limit}
    # The shortest wall time that sbatch takes is a minute. SLURM looks for jobs past theirs every 30 s.
    subprocess.run(["scontrol", "update", f"JobId={job}", "EndTime=now+3"], check=True)
    return time.sleep(600)


def wall_time():
    one_more_try = dask.config.set({"distributed.scheduler.allowed-failures": 1})
    with one_more_try, open_workers(Cluster(**LOOPBACK, cores=2)) as workers:
        workers.start().wait_for_workers(2)
        futures = {workers.submit(outlast_jobs, 1, priority=1): "once", workers.submit(outlast_jobs, 99): "always"}
        found = {futures[future]: value or error for future, value, error in workers.completed("test", list(futures))}
    states = subprocess.check_output(["squeue", "-h", "--states=all", "--sort=i", "-o", "%T"], text=True).split()
    assert states[0] == "TIMEOUT", states
    assert not {"RUNNING", "PENDING"} & set(states), states
    assert found["once"] == {"job": 2, "dask's limit": None}, found
    assert "cluster.walltime" in str(found["always"]), found


def gpu_job_dies():
    # This SLURM has no GPUs to give, so the job asks for none.
    dying = {"job_extra_directives": ["-G 0"], "job_script_prologue": ["echo no module cuda >&2; exit 1"]}
    with open_workers(Cluster(**LOOPBACK, gpus=1, gpu_options=dying)) as workers:
        try:
            workers.map("test", abs, [-1], inference=True)
        except WorkError as error:
            Path("error.txt").write_text(str(error))
