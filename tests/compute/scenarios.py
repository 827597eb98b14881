"""What test_slurm.py runs inside SLURM's name spaces. Workers import their tasks from here too."""

import os
import subprocess
import time
from pathlib import Path

import dask
from distributed import get_worker

from deepesd.compute.executor import Executor, Task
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
    with one_more_try, Executor(Cluster(**LOOPBACK, cores=2)) as executor:
        executor.start().client.wait_for_workers(2)
        tasks = [Task(key=key, function=outlast_jobs, argument=jobs) for key, jobs in (("once", 1), ("always", 99))]
        found = {task.key: value or error for task, value, error in executor.run("test", tasks)}
    states = subprocess.check_output(["squeue", "-h", "--states=all", "--sort=i", "-o", "%T"], text=True).split()
    assert states[0] == "TIMEOUT", states
    assert not {"RUNNING", "PENDING"} & set(states), states
    assert found["once"] == {"job": 2, "dask's limit": None}, found
    assert "cluster.walltime" in str(found["always"]), found


def gpu_job_dies():
    # This SLURM has no GPUs to give, so the job asks for none.
    dying = {"job_extra_directives": ["-G 0"], "job_script_prologue": ["echo no module cuda >&2; exit 1"]}
    with Executor(Cluster(**LOOPBACK, gpus=1, gpu_options=dying)) as executor:
        try:
            executor.map("test", abs, [-1], gpu=True)
        except WorkError as error:
            Path("error.txt").write_text(str(error))
