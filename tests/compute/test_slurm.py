import pytest

from deepesd import verify
from tests.compute.slurm import run_under_slurm
from tests.helpers import ROOT, assert_same_files, published

pytestmark = pytest.mark.slow

PRODUCE = """
deepesd produce "$RECIPE" --workdir backend \\
    --set 'cluster={kind: slurm, cores: 2, scheduler_options: {host: 127.0.0.1}}'
sbatch --wait --array=1-2 --cpus-per-task=1 "$SCRIPT" "$RECIPE" --workdir array
"""


def test_jobs_are_replaced_at_their_wall_time_but_not_for_ever(tmp_path):
    logs = run_under_slurm(tmp_path, "python -c 'from tests.compute import scenarios; scenarios.wall_time()'")
    assert logs.count("DUE TO TIME LIMIT") == 2


def test_the_back_end_and_the_array_script(project, tmp_path):
    project.gcm()
    logs = run_under_slurm(tmp_path, PRODUCE, RECIPE=project.path, SCRIPT=ROOT / "production" / "slurm-array.sh")
    assert logs.count("2 files written") == 2
    assert_same_files(tmp_path / "array" / "output", published(tmp_path / "backend" / "output"))
    assert verify(tmp_path / "array" / "output").errors == []


def test_a_gpu_job_that_dies_at_its_start_ends_the_run(tmp_path):
    run_under_slurm(tmp_path, "python -c 'from tests.compute import scenarios; scenarios.gpu_job_dies()'")
    error = (tmp_path / "error.txt").read_text()
    assert "GPU job" in error
    assert str(tmp_path / "slurm-2.out") in error
    assert "no module cuda" in error
