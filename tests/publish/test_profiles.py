"""A project of one's own, and what the files say of themselves."""

import shutil

import intake
import netCDF4
import pyfive
import pytest

from deepesd import RecipeError, open_ensemble, produce, verify
from deepesd.publish.profiles import profile_for
from deepesd.publish.records import default_version, write_manifests
from tests.checkers import check_cf
from tests.helpers import ROOT
from tests.project import Project


@pytest.fixture(scope="module")
def output(once, models):
    def fill(folder):
        project = Project(folder, models)
        project.gcm("A", calendar="360_day")
        project.gcm("B", [("historical", "2003/2005"), ("ssp585", "2015")], member="r1i1p1f1")
        settings = "publish.project=ATLAS", "models.pr.sampling=stochastic", "models.pr.realizations=2"
        assert produce(project.recipe(*settings, "ensemble.experiments.ssp585=2015")).ok

    return once("own-project", fill) / "work" / "output"


def test_a_project_takes_any_era_and_makes_no_claim_to_be_cordex(output):
    folder = "ATLAS/ESD/EUR-50i/TEST/A/rcp85/r1i1p1/DeepESD-T/v1-r2/day/pr/v20260101"
    assert (output / folder / "pr_EUR-50i_A_rcp85_r1i1p1_TEST_DeepESD-T_v1-r2_day_20060101-20071230.nc").is_file()
    eras = set()
    for path in output.rglob("*.nc"):
        with netCDF4.Dataset(path) as file, pyfive.File(path) as hdf5:
            assert hdf5.consolidated_metadata
            assert file.project_id == "ATLAS"
            assert "cordex" not in str(file.__dict__).lower()
            assert "hdl:" not in file.tracking_id
            assert hasattr(file, "version_realization_info") == (file.version_realization != "v1-r1")
            eras.add(file.mip_era)
    assert eras == {"CMIP5", "CMIP6"}
    check_cf(next((output / folder).iterdir()), "1.11")


def test_verify_the_catalog_and_open_ensemble_know_a_project(output, tmp_path):
    found = verify(output)
    assert (found.errors, found.notes) == ([], [])
    assert set(intake.open_esm_datastore(str(output / "catalog.json")).df.project_id) == {"ATLAS"}
    moved = shutil.copytree(output, tmp_path / "moved", ignore=shutil.ignore_patterns(".deepesd"))
    assert open_ensemble(moved)["A_r1i1p1/rcp85/DeepESD-r2"].pr.sizes["time"] == 720
    assert default_version(moved, keep=False) == "v20260101"
    with netCDF4.Dataset(next(moved.rglob("*.nc")), "a") as file:
        file.project_id = "OTHER"
    assert "path should end in OTHER/ESD" in "".join(verify(moved).errors)


def test_the_method_and_the_training_are_told_from_the_model_card(output):
    with netCDF4.Dataset(next(output.rglob("pr_*.nc"))) as file:
        assert "the generalized linear model glm1" in file.esd_method
        assert "bernoulli-gamma" in file.esd_method
        for fact in (
            "2001/2004",
            "ta850, psl",
            "lon -4 to 4, lat 38 to 46",
            "mean and variance",
            "2003/2004",
            "observations (pr.nc)",
        ):
            assert fact in file.training


def test_cordex_refuses_an_era_that_it_has_no_rules_for():
    assert not profile_for("ATLAS", "CMIP7").is_cordex
    with pytest.raises(RecipeError, match=r"no rules for drivers from CMIP7: set publish\.project"):
        profile_for("CORDEX", "CMIP7")


def test_a_name_like_cordex_is_refused_and_a_dash_in_the_training_is_warned_of(project, caplog):
    with pytest.raises(RecipeError, match="could be taken for CORDEX"):
        project.recipe("publish.project=cordex-cmip6")
    project.recipe()
    assert not caplog.text
    assert project.recipe("publish.training_id=ERA5-EOBS").publish.training_id == "ERA5-EOBS"
    assert "Use ERA5EOBS" in caplog.text


def test_a_cmip5_mapfile_has_the_id_that_esgf_uses(tmp_path):
    root = shutil.copytree(ROOT / "tests" / "formats" / "1" / "output", tmp_path / "output")
    write_manifests(root)
    (mapfile,) = (root / "mapfiles").iterdir()
    dataset = "cordex.output.EUR-50i.TEST.INST-A.historical.r1i1p1.DeepESD.v1.day.pr"
    assert mapfile.name == f"{dataset}.v20261220.map"
    assert mapfile.read_text().startswith(f"{dataset}#20261220 | ")
