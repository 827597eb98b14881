import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest
import typer
from packaging.requirements import Requirement

import deepesd
from tests.helpers import ROOT

pytestmark = pytest.mark.slow

DEMO_WITHOUT_TORCH = """
import sys
from importlib.machinery import PathFinder

find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *more: None if name == "torch" else find(name, *more)
import deepesd.cli

print(deepesd.__file__)
sys.argv[1:] = ["demo", "--set", "ensemble.select={source_id: SYNTH-B}"]
sys.argv += ["--set", "periods={train: 1996/1997, folds: 2}", "--workers", "1"]
sys.argv += ["--set", "ensemble.experiments={historical: 1996/1997, ssp585: 2086/2087}"]
deepesd.cli.main()
"""


def python(code, **options):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result


def test_the_public_names():
    functions = {"plan", "train", "validate", "produce", "verify", "open_field", "open_predictors", "open_ensemble"}
    functions |= {"run", "report", "derive", "perfect_model", "predict"}
    errors = {"DeepESDError", "InputError", "RecipeError", "WorkError"}
    assert set(deepesd.__all__) == functions | errors | {"Recipe", "Model"}
    assert all(callable(getattr(deepesd, name)) for name in deepesd.__all__)


def test_no_extra_admits_a_dask_cuda_older_than_our_dask():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    wanted = [Requirement(line) for lines in extras.values() for line in lines if line.startswith("dask-cuda")]
    assert wanted
    for each in wanted:
        assert list(each.specifier.filter(["0.18.0", "25.2.0", "26.10.0"])) == ["26.10.0"]


def test_help_and_workers_import_little():
    listing = "print(sorted({'numpy', 'pandas', 'xarray', 'torch', 'pydantic'} & set(sys.modules)))"
    asking = f"import atexit, sys, deepesd.cli; atexit.register(lambda: {listing}); sys.argv[1:] = ['-h']"
    assert python(f"{asking}; deepesd.cli.main()").stdout.endswith("[]\n")
    assert python(f"import sys, deepesd.downscaling.job; {listing}").stdout == "['numpy']\n"


def test_the_wheel_runs_the_demo_outside_the_checkout_and_without_torch(tmp_path):
    building = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(building, cwd=ROOT, check=True, capture_output=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path / "site", "zip")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "PYTHONDONTWRITEBYTECODE": ""}
    result = python(DEMO_WITHOUT_TORCH, cwd=tmp_path, env=environment)
    assert result.stdout.startswith(str(tmp_path / "site"))
    assert "the demo uses glm4" in result.stderr
    assert "4 files checked, 0 errors" in result.stdout
    assert (tmp_path / "deepesd-demo" / "results" / "reports" / "ensemble.html").is_file()


def test_the_help_lists_every_command_under_a_task():
    from deepesd.cli.app import registered_app

    shown = python("import sys, deepesd.cli; sys.argv[1:] = ['-h']; deepesd.cli.main()").stdout
    listed = re.findall(r"(?m)^  ([a-z][\w-]+)  ", shown.partition("Get started:")[2])
    assert sorted(listed) == sorted(typer.main.get_command(registered_app()).commands)
