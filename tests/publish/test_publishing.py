import json
import shutil
import subprocess
from unittest.mock import patch

import netCDF4
import pytest

from deepesd import InputError, produce, verify
from deepesd.compute.cluster import Workers
from deepesd.publish.profiles import load_tables
from tests.checkers import check_cf, check_cordex
from tests.helpers import deepesd
from tests.project import Project

NAME = "tas_EUR-50i_B_historical_r1i1p1f1_TEST_DeepESD-T_v1-r1_day_20030101-20051231.nc"


@pytest.fixture(scope="module")
def output(once, models):
    def fill(folder):
        project = Project(folder, models)
        project.gcm("A", calendar="360_day")
        project.gcm("B", [("historical", "2003/2005"), ("ssp585", "2015/2021")], member="r1i1p1f1")
        produce(project.recipe("ensemble.experiments.ssp585=2015/2021"))

    return once("published", fill) / "work" / "output"


def test_paths_follow_both_profiles(output):
    cmip6 = "CORDEX-CMIP6/ESD/EUR-50i/TEST/B/historical/r1i1p1f1/DeepESD-T/v1-r1/day/tas/v20260101"
    cmip5 = "CORDEX/output/EUR-50i/TEST/INST-A/rcp85/r1i1p1/TEST-DeepESD/v1/day/pr/v20260101"
    assert (output / cmip5 / "pr_EUR-50i_INST-A_rcp85_r1i1p1_TEST-DeepESD_v1_day_20060101-20071230.nc").is_file()
    assert sorted(path.name[-20:-16] for path in output.rglob("tas_*ssp585*.nc")) == ["2015", "2016", "2021"]
    with netCDF4.Dataset(output / cmip6 / NAME) as file:
        assert file["time"][0] == 19358.5
        assert file.deepesd_source_tracking_ids == "id-psl-historical id-ta-historical"
        assert file.deepesd_source_versions == "historical psl v1, historical ta v1"


def test_cmip6_files_pass_the_three_checkers(output, data, tmp_path):
    paths = sorted(output.rglob("*_B_historical*.nc"))
    for path in paths:
        check_cf(path, "1.11")
    check_cordex(paths, data / "cordex-cmip6-tables", tmp_path / "tables")
    notes = verify(output / "CORDEX-CMIP6", tables=tmp_path / "tables").notes
    assert [note[:30] for note in notes] == ["the grid is not that of the do"]


def test_a_checker_that_objects_fails_its_test(output, tmp_path):
    path = shutil.copy(next(output.rglob(NAME)), tmp_path)
    with netCDF4.Dataset(path, "a") as file:
        file["tas"].units = "m"
    with pytest.raises(AssertionError, match="must be convertible"):
        check_cf(path, "1.11")


def test_cmip5_files_pass_cf_and_open_in_cdo(output):
    check_cf(path := next(output.rglob("tas_*_INST-A_rcp85*.nc")), "1.6")
    if shutil.which("cdo"):
        listing = subprocess.run(["cdo", "sinfo", path], capture_output=True, text=True, check=True)
        assert ("lonlat" in listing.stdout, "720 steps" in listing.stdout) == (True, True)


@pytest.mark.parametrize(("era", "folder"), [("CMIP5", "cordex-cmip5-tables"), ("CMIP6", "cordex-cmip6-tables")])
def test_our_tables_agree_with_the_official_ones(data, era, folder):
    ours, official = load_tables(era), load_tables(era, data / folder)
    for kind in ("variables", "axes"):
        for name, entry in getattr(ours, kind).items():
            theirs = {"frequency": "day", "cell_measures": ""} | getattr(official, kind)[name]
            assert entry.items() <= theirs.items()
    if era == "CMIP6":
        assert set(ours.vocabulary["required_global_attributes"]) == set(
            official.vocabulary["required_global_attributes"]
        )
        assert ours.vocabulary["DRS"] == official.vocabulary["DRS"]


def set_item(name, key, value):
    return lambda file: file[name].__setitem__(key, value(file[name][key]))


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (set_item("tas", slice(None), lambda x: x - 273.15), "implausible values"),
        (set_item("tas", (9, 4, 4), lambda x: 1e20), "mask on 2003-01-10"),
        (set_item("tas", (9, 4, 4), lambda x: float("nan")), "implausible values"),
        (set_item("time", slice(500, None), lambda x: x + 1), "lacks 2004-05-15"),
        (lambda file: file.setncattr("tracking_id", "hdl:21.14103/1234"), "UUID"),
        (lambda file: file.setncattr("driving_source_id", "C"), "path should end in"),
        (lambda file: file.delncattr("contact"), "lacks the global attributes contact"),
        (lambda file: file["tas"].setncattr("units", "degC"), "units is 'degC'"),
    ],
)
def test_verify_finds_faults_that_checkers_miss(output, tmp_path, change, fault):
    root = shutil.copytree(output, tmp_path / "copy")
    with netCDF4.Dataset(next(root.rglob(NAME)), "a") as file:
        change(file)
    errors = "\n".join(verify(root).errors)
    assert "checksum differs" in errors
    assert fault in errors


def test_verify_notes_ids_and_finds_a_missing_file(output, tmp_path):
    assert "source_type ESD-PP is not registered" in deepesd("verify", output).stdout
    root = shutil.copytree(output, tmp_path / "copy")
    next(root.rglob("tas_*20160101*.nc")).unlink()
    with netCDF4.Dataset(next(root.rglob("pr_*20160101*.nc")), "a") as file:
        file.deepesd_model_hash = "another"
    errors = deepesd("verify", root, expect=1).stderr
    assert "model hash differs" in errors
    assert "but missing" in errors
    assert "no file holds 2016-01-01 to 2020-12-31" in errors
    assert json.loads((root / "catalog.json").read_text())["deepesd_format_version"] == 1


def test_workers_find_what_one_process_finds(output, tmp_path, monkeypatch):
    root = shutil.copytree(output, tmp_path / "copy")
    with netCDF4.Dataset(next(root.rglob(NAME)), "a") as file:
        file["tas"][9, 4, 4] = 1e20
    next(root.rglob("pr_*.nc")).write_bytes(b"cut short")
    monkeypatch.chdir(tmp_path)
    with patch("deepesd.compute.cluster.Workers", wraps=Workers) as start:
        alone = verify("copy", workers=2)
        assert not start.called  # too small to start them
        monkeypatch.setattr("deepesd.compute.executor.QUICK_SECONDS", 0)
        assert verify("copy", workers=2) == alone
        assert start.call_count == 1
    for fault in ("checksum differs", "mask on 2003-01-10", "cannot be read"):
        assert any(fault in error and error.startswith("copy/") for error in alone.errors)
    with pytest.raises(InputError, match="workers is 0"):
        verify("copy", workers=0)
