import gc
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from deepesd.compute.processes import start_fork_server
from deepesd.storage import locked
from tests.helpers import ROOT, deepesd
from tests.project import Project, train_models

settings.register_profile("seeded", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("seeded")

# For the processes that the tests start: idle threads that spin would take the cores from other tests.
os.environ.update(OMP_WAIT_POLICY="passive", OPENBLAS_THREAD_TIMEOUT="4")
gc.set_threshold(50_000)  # as the command does: the libraries make millions of objects, and free none


def pytest_collection_modifyitems(items):
    """The demo, which the docs' tests start with, can use the core that Slurm's tests leave idle as they wait."""
    items.sort(key=lambda item: item.path.name not in ("test_docs.py", "test_slurm.py"))


def pytest_collection_finish():
    gc.freeze()
    if "PYTEST_XDIST_WORKER" in os.environ:  # a long run, in which a hundred workers would each import these anew
        start_fork_server("tests.preload")


@pytest.fixture(scope="session", autouse=True)
def small_figures():
    """The reports' figures are all drawn, but with a few of the pixels, which no test looks at."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("deepesd.reports.page._DPI", 40)
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real test data, which is other people's and so is not in the repository."""
    folder = Path(os.environ.get("DEEPESD_TEST_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not folder.is_dir():
        pytest.skip(f"no real test data at {folder}: set DEEPESD_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """Fill a folder once for all test processes."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def made(name, fill):
        folder = base / name
        with locked(base / f"{name}.lock"):
            if not (base / f"{name}.done").exists():
                shutil.rmtree(folder, ignore_errors=True)
                fill(folder)
                (base / f"{name}.done").touch()
        return folder

    return made


@pytest.fixture(scope="session")
def iberia_recipe(data):
    if not (path := data.parent / "recipes" / "iberia.yaml").is_file():
        pytest.skip(f"no recipe at {path}, beside the test data")
    return path


@pytest.fixture(scope="session")
def iberia(once, iberia_recipe):
    """The workdir of a whole run on real data. Copy it before changing it."""
    return once("iberia", lambda folder: deepesd("run", iberia_recipe, "--workdir", folder))


@pytest.fixture(scope="session")
def demo(once):
    """The folder of a finished demo. Copy it before changing it."""
    return once("deepesd-demo", lambda folder: deepesd("demo", folder))


@pytest.fixture(scope="session")
def models(once):
    """GLMs of tas and pr, trained on a toy climate."""
    return once("small-models", train_models) / "work" / "models"


@pytest.fixture
def project(tmp_path, models):
    """A recipe that has only model folders and an archive, which the test fills."""
    return Project(tmp_path / "a [b] & 'c'", models)
