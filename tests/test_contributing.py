"""The examples in CONTRIBUTING.md work, on a copy of the code."""

import gzip
import os
import re
import shutil

import numpy as np
import pytest
import xarray as xr

from tests.helpers import ROOT, deepesd_process, published
from tests.project import Project, training_data

pytestmark = pytest.mark.slow


def apply(change, folder):
    title, *lines = change.splitlines()
    file = folder / title.removeprefix("# ")
    before = "\n".join(line[1:] for line in lines if not line.startswith("+"))
    assert file.read_text().count(before) == 1, change
    file.write_text(file.read_text().replace(before, "\n".join(line[1:] for line in lines)))


def test_a_new_variable_distribution_architecture_and_format_are_trained_and_published(tmp_path):
    for name in ("deepesd", "catalogs", "cmor_tables"):
        shutil.copytree(ROOT / name, tmp_path / "code" / name)
    for change in re.findall(r"(?ms)^```diff\n(.*?)^```", (ROOT / "CONTRIBUTING.md").read_text()):
        apply(change, tmp_path / "code")

    project = Project(tmp_path, tmp_path)
    project.content |= training_data(tmp_path)
    observed = xr.load_dataset(tmp_path / "observations" / "tas.nc", decode_times=False)
    dew_point = observed.assign(tdps=observed.tas.copy(data=observed.tas.values - 15).assign_attrs(units="degC"))
    (tmp_path / "tdps.nc.gz").write_bytes(gzip.compress(dew_point.drop_vars("tas").to_netcdf(engine="scipy")))
    model = {"architecture": "cnn-deep", "sampling": "coherent", "training": {"max_epochs": 8}}
    project.content |= {"observations": "tdps.nc.gz", "models": {"tdps": model}}
    project.gcm()
    for command in ("train", "produce"):
        deepesd_process(
            command, project.path, cwd=tmp_path / "code", env=os.environ | {"PYTHONPATH": str(tmp_path / "code")}
        )

    values = np.concatenate(list(published(project.output).values()))
    values = values[values < 1e19] - 273.15
    assert abs(values.mean() - dew_point.tdps.mean()) < 1
    assert 0.7 < values.std() / dew_point.tdps.std() < 1.3
