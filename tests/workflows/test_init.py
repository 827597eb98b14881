"""Drafts of recipes. test_fetch.py takes one all the way to verified files."""

import pytest

from deepesd import Recipe, plan
from tests.helpers import deepesd, field, write

IBERIA = ("iberia/ncep/*.nc", "iberia/cmip5", "1982-12/1998-02")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observations", "reanalysis", "catalog", "train", "signals"),
    [
        ("iberia/eobs", *IBERIA, {"tas": "quantile-delta", "pr": "quantile-delta"}),
        ("spain/aemet", *IBERIA, {"temperature": "anchored", "pr": "quantile-delta", "sfcWind": "anchored"}),
        ("germany/fine/pr*", "germany/coarse", "germany/gcm", "1979/2007", {"pr": "quantile-delta"}),
    ],
)
def test_real_files_give_a_recipe_that_can_run(data, tmp_path, observations, reanalysis, catalog, train, signals):
    sources = {"observations": observations, "reanalysis": reanalysis, "catalog": catalog}
    deepesd("init", tmp_path, *(f"--{name}={data / path}" for name, path in sources.items()))
    recipe = Recipe.load(tmp_path / "recipe.yaml")
    assert str(recipe.periods.train) == train
    assert {name: model.signal for name, model in recipe.models.items()} == signals
    planned = plan(recipe)
    assert (len(planned.members), planned.unusable, planned.problems) == (1, [], [])


def test_a_predictor_that_most_gcms_lack_is_left_out_and_the_grid_fits_the_observations(project):
    for gcm in "ABC":
        project.gcm(gcm)
    for run in (("historical", "2003/2005"), ("rcp85", "2006/2007")):
        days = field("hus", run[1], levels=[850])
        write(days, project.archive / f"hus_day_A_{run[0]}_r1i1p1_{run[1].replace('/', '-')}.nc")
    for name in ("psl", "ta", "hus"):
        days = field(name, "2001/2005", lat=range(20, 61), lon=range(-20, 21), levels=None if name == "psl" else [850])
        write(days, project.folder / "era" / f"{name}.nc", encoding={name: {"zlib": True}})
    write(field("tas", "1990/2010"), project.folder / "tas.nc")
    sources = {"reanalysis": "era", "observations": "tas.nc", "catalog": "archive"}
    deepesd("init", project.folder, *(f"--{name}={project.folder / path}" for name, path in sources.items()))
    recipe, text = Recipe.load(project.folder / "recipe.yaml"), (project.folder / "recipe.yaml").read_text()
    assert recipe.predictors.variables == ("psl", "ta850")
    assert recipe.predictors.grid.model_dump() == {"lon": (-4, 10), "lat": (36, 48), "step": 2}
    assert (str(recipe.periods.test), str(recipe.periods.reference)) == (
        "2005/2005",
        "2003/2005",
    )
    assert "GCMs that have them all: 3" in text
    assert "With hus850: 1" in text
    assert "reanalysis: era\n" in text


def test_plan_warns_if_the_memory_is_short(project, monkeypatch):
    project.gcm()
    assert "warning" not in str(plan(project.recipe()))
    monkeypatch.setenv("DEEPESD_MEMORY", "700MB")
    assert "so give `produce` --workers 2" in str(plan(project.recipe("cluster.workers=4")))
