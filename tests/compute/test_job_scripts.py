"""The scripts that dask-jobqueue makes of our options, read by the workers' own command-line parsers."""

import shlex

import dask
import pytest
from distributed.cli import dask_worker

from deepesd.compute.job_options import batch_options, check_worker_command
from deepesd.errors import RecipeError
from deepesd.recipe.sections import Cluster

jobqueue = pytest.importorskip("dask_jobqueue")


def scripts(kind="slurm", **settings):
    cpu, gpu = batch_options(Cluster(kind=kind, gpus=2, **settings))
    del cpu["scheduler_options"]
    job = {"slurm": jobqueue.SLURMCluster, "pbs": jobqueue.PBSCluster}[kind].job_cls
    return [job("tcp://127.0.0.1:1", name="w", **options).job_script() for options in (cpu, cpu | gpu)]


def arguments(script):
    module, *words = shlex.split(script.rpartition(" -m ")[2])
    command = pytest.importorskip(module).worker if module == "dask_cuda.cli" else dask_worker.main
    return command.make_context("worker", words).params


@pytest.mark.parametrize(("kind", "request_line"), [("slurm", "#SBATCH --gres=gpu:2"), ("pbs", ":ngpus=2:")])
def test_gpu_jobs_start_dask_cuda_workers(kind, request_line):
    cpu, gpu = scripts(kind, cores="4", queue="normal", gpu_options={"queue": "gpu", "cores": 8})
    assert "--nthreads 1" in cpu
    assert "--nworkers 4" in cpu
    assert request_line in gpu
    assert "-m dask_cuda.cli" in gpu
    assert (arguments(gpu)["resources"], arguments(gpu)["nthreads"]) == ("GPU=1", 1)


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_dask_gets_no_memory_limit_unless_the_user_gives_one(kind):
    assert [arguments(script)["memory_limit"] for script in scripts(kind)] == ["0", "0"]
    cpu, _ = scripts(kind, worker_extra_args=["--memory-limit", "3GB"])
    assert arguments(cpu)["memory_limit"] == "3GB"


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["--gres=lscratch:10"], ["--gres=lscratch:10,gpu:2"]),  # of two --gres, sbatch keeps only the last
        (["--qos=long --gres lscratch:10"], ["--qos=long --gres lscratch:10,gpu:2"]),
        (["--gres-flags=enforce-binding"], ["--gres-flags=enforce-binding", "--gres=gpu:2"]),
        (["--partition=gpus", "--comment=progress"], ["--partition=gpus", "--comment=progress", "--gres=gpu:2"]),
        (["--gres=lscratch:10,gpu:a100:2"], ["--gres=lscratch:10,gpu:a100:2"]),
        (["--gpus-per-node=2"], ["--gpus-per-node=2"]),
        (["-G 2"], ["-G 2"]),
    ],
)
def test_gpus_are_requested_once(given, expected):
    _, gpu = scripts(job_extra_directives=given)
    directives = [line.removeprefix("#SBATCH ") for line in gpu.splitlines() if line.startswith("#SBATCH")]
    assert directives[directives.index("-t 00:30:00") + 1 :] == expected


def test_gpu_options_add_to_what_workers_need():
    own = {"job_script_prologue": ["module load cuda"], "worker_extra_args": ["--death-timeout", "7"]}
    cpu, gpu = scripts(job_script_prologue=["module load netcdf"], gpu_options=own)
    assert "export OMP_NUM_THREADS=1" in gpu
    assert "module load cuda" in gpu
    assert "module load cuda" not in cpu
    assert (arguments(gpu)["death_timeout"], arguments(gpu)["resources"]) == ("7", "GPU=1")


def test_the_size_of_cpu_jobs_stays_out_of_gpu_jobs():
    with dask.config.set({"jobqueue.slurm.job-cpu": 128, "jobqueue.slurm.job-mem": "200G"}):
        from_the_site = scripts()
    for cpu, gpu in (from_the_site, scripts(job_cpu=128, job_mem="200G")):
        assert "--cpus-per-task=128\n#SBATCH --mem=200G\n" in cpu
        assert "--cpus-per-task=2\n#SBATCH --mem=15G\n" in gpu
    assert "--cpus-per-task=6\n#SBATCH --mem=9G\n" in scripts(gpu_options={"job_cpu": 6, "job_mem": "9G"})[1]


def test_a_site_configuration_holds_where_the_recipe_is_silent():
    site = {
        "cores": 8,
        "processes": 1,
        "memory": "30GiB",
        "python": "apptainer exec site.sif python",
        "job-script-prologue": ["module load site"],
        "job-extra-directives": ["--qos=site"],
        "worker-extra-args": ["--death-timeout", "7"],
        "scheduler-options": {"port": 8999},
    }
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in site.items()}):
        cpu, gpu = scripts()
        assert batch_options(Cluster(kind="slurm"))[0]["scheduler_options"]["port"] == 8999
        assert "--cpus-per-task=3\n" in scripts(cores=3)[0]
    assert "--cpus-per-task=8\n#SBATCH --mem=30G\n" in cpu
    assert "--nthreads 1" in cpu
    for script in (cpu, gpu):
        assert all(text in script for text in ("module load site", "--qos=site", "site.sif python -m", "export OMP_"))
        assert arguments(script)["death_timeout"] == "7"


@pytest.mark.filterwarnings("ignore:.*has been renamed:FutureWarning")
def test_the_older_names_of_dask_jobqueue_hold_too():
    with dask.config.set({"jobqueue.slurm.env-extra": ["module load site"]}):
        for script in scripts(job_extra=["--qos=long"]):
            assert "module load site" in script
            assert "--qos=long" in script


def test_pbs_workers_are_told_the_memory_of_their_job():
    cpu, gpu = scripts("pbs", resource_spec="select=1:ncpus=4:mem=6gb")
    assert f"export DEEPESD_MEMORY={6 * 2**30}\n" in cpu
    assert f"export DEEPESD_MEMORY={15259 * 2**20}\n" in gpu


def test_gpus_on_this_node_get_a_worker_each():
    assert Cluster(gpus=2).kind == Cluster(kind="local", gpus=2).kind == "cuda"
    assert Cluster(gpus=2, device="cpu").kind == "local"
    assert Cluster(gpus=2, address="tcp://127.0.0.1:1").kind == "address"


def test_a_lifetime_for_all_workers_is_kept_from_those_of_dask_cuda():
    cpu, gpu = scripts(worker_extra_args=["--lifetime", "55m", "--lifetime-stagger=4m", "--death-timeout 7"])
    assert (arguments(cpu)["lifetime"], arguments(gpu)["death_timeout"]) == ("55m", "7")
    check_worker_command(cpu, "CPU")
    check_worker_command(gpu, "GPU")


def test_a_command_that_its_worker_would_refuse_is_not_queued():
    _, gpu = scripts(gpu_options={"worker_extra_args": ["--lifetime", "55m"]})
    with pytest.raises(RecipeError, match=r"--lifetime.*gpu_options\.worker_extra_args"):
        check_worker_command(gpu, "GPU")


@pytest.mark.parametrize(("typed", "megabytes"), [("16 GB", 15259), ("1.5GiB", 1536)])
def test_sizes_are_written_as_pbs_reads_them(typed, megabytes):
    assert f":mem={megabytes}mb\n" in scripts("pbs", gpu_options={"memory": typed})[1]
