"""The independent compliance checkers."""

import json
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import netCDF4

from tests.helpers import exit_code_of


def run_checker(*arguments):
    """Each run has a process of its own, as the plugins keep what they have seen."""
    with tempfile.NamedTemporaryFile("r") as printed:
        code = exit_code_of(_compliance_checker, list(map(str, arguments)), printed.name)
        assert code == 0, printed.read()  # one of them prints success after a crash


def _compliance_checker(arguments, printed):
    sys.stdout = sys.stderr = Path(printed).open("w")  # noqa: SIM115 - it ends with the process
    sys.argv[1:] = arguments
    runpy.run_path(Path(sys.executable).with_name("cchecker.py"), run_name="__main__")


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


def failures_without_registration(path, official, folder):
    """What both CORDEX checkers require of a file and do not find, against the official tables as they are."""
    failures = {}
    for checker, skipped in (
        ("wcrp_cordex_cmip6", []),
        ("cc6", ["-s", "check_grid_mapping", "-s", "check_lon_value_range"]),
    ):
        arguments = [
            "-t",
            checker,
            "-O",
            f"{checker}:tables:{official}",
            *skipped,
            "-f",
            "json",
            "-o",
            folder / checker,
            path,
        ]
        exit_code_of(_compliance_checker, list(map(str, arguments)), folder / "printed")
        results = json.loads((folder / checker).read_text())[checker]["all_priorities"]
        failures[checker] = [message for result in results for message in result["msgs"]]
    return failures
