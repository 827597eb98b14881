"""The independent compliance checkers."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4


def run_checker(*arguments):
    command = [Path(sys.executable).with_name("compliance-checker"), *arguments]
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr  # one of them prints success after a crash


def check_cf(path, version):
    run_checker("-c", "strict", "-t", f"cf:{version}", path)


def check_cordex(paths, official, folder, regular=True):
    """Against a copy of the official tables in which the files' own ids are registered."""
    shutil.copytree(official, folder, copy_function=shutil.copyfile)
    vocabulary = json.loads((folder / "CORDEX-CMIP6_CV.json").read_text())
    with netCDF4.Dataset(paths[0]) as file:
        own, entries = file.__dict__, vocabulary["CV"]
    entries["institution_id"][own["institution_id"]] = own["institution"]
    entries["source_type"]["ESD-PP"] = "perfect prognosis"
    entries["source_id"][own["source_id"]] = {
        key: own[key] for key in ("source_id", "source_type", "source", "license")
    }
    entries["source_id"][own["source_id"]] |= {
        "institution_id": [own["institution_id"]],
        "activity_participation": ["ESD"],
    }
    driver = {"driving_institution_id": [own["driving_institution_id"]], "driving_source_id": own["driving_source_id"]}
    entries["driving_source_id"][own["driving_source_id"]] = driver | {"driving_source": own["driving_source"]}
    (folder / "CORDEX-CMIP6_CV.json").write_text(json.dumps(vocabulary))
    run_checker("-t", "wcrp_cordex_cmip6", "-O", f"wcrp_cordex_cmip6:tables:{folder}", *paths)
    skipped = ["-s", "check_grid_mapping", "-s", "check_lon_value_range"] * regular
    run_checker("-t", "cc6", "-O", f"cc6:tables:{folder}", *skipped, *paths)
