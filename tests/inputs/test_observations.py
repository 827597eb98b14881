"""What is said of the observations before training, and one series that must not serve as two."""

import numpy as np
import pytest
import xarray as xr

from deepesd import InputError, plan, train, validate
from deepesd.inputs.observations import observed
from deepesd.inputs.reanalysis import Reanalysis
from tests.helpers import field, write
from tests.project import training_data


@pytest.fixture
def project(project):
    project.content |= training_data(project.folder)
    project.gcm()
    for name in ("tas", "pr"):
        project.file(name, "historical", "2003/2005")
    return project


def test_the_plan_says_what_was_understood(project):
    rain = xr.load_dataset(project.folder / "observations/pr.nc").pr.sel(time=slice("2001", "2004"))
    tas, pr = plan(project.recipe()).observations
    assert (tas["name_in_file"], tas["units"], tas["warning"], pr["warning"]) == ("tas", "degC", None, None)
    assert "273.15" in tas["conversion"]
    assert pr["mean"] == pytest.approx(float(rain.mean()), rel=1e-5)
    assert f"({float(rain.mean()) * 365.25:,.0f} mm a year)" in pr["summary"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "units"), [("pr", "0.1 mm"), ("tas", "degF")])
def test_a_mean_far_from_the_gcms_is_a_warning_that_opens_the_report(project, name, units, caplog):
    source = {"files": f"observations/{name}.nc", "units": units}
    project.content |= {"observations": {name: source}, "models": {name: {"architecture": "glm1"}}}
    recipe = project.recipe()
    assert "One of them may be misread" in plan(recipe).observations[0]["warning"]
    train(recipe)
    assert f"the observed {name} has a mean of" in caplog.text
    validate(recipe)
    first_item = (recipe.workdir / "reports/validation.html").read_text().split("<li>")[1]
    assert first_item.startswith(f"<strong>Warning:</strong> The observed {name} has a mean of")


def test_one_daily_variable_is_not_both_extremes_but_an_hourly_one_is(project):
    write(field("tg", "2001"), project.folder / "daily.nc")
    hourly = field("t", "2001-01-01/2001-02-17")
    hourly["time"] = ("time", np.arange(48), {"units": "hours since 2001-01-01"})
    write(hourly, project.folder / "hourly.nc")
    project.content["models"] = {"tasmin": {}, "tasmax": {}}
    project.content["observations"] = {"files": "daily.nc", "variable": "tg"}
    with pytest.raises(InputError, match="would serve as both tasmin and tasmax"):
        observed(project.recipe(), "tasmin", None)
    project.content["observations"] = {"files": "hourly.nc", "variable": "t"}
    low, high = (observed(project.recipe(), name, None).load() for name in ("tasmin", "tasmax"))
    np.testing.assert_allclose((high - low)[0], 0.23, atol=1e-4)


def test_one_level_is_not_two(project):
    write(field("air", "2001/2004"), project.folder / "air.nc")
    project.content["predictors"] = {
        "variables": ["ta850", "ta500"],
        "reanalysis": {"files": "air.nc", "variable": "air"},
    }
    with pytest.raises(InputError, match="would serve as both ta850 and ta500"):
        Reanalysis.of(project.recipe())
