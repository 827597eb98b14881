"""The commands of docs/papers.md give valid recipes at their own size, and run at a small one."""

import itertools
import json
import shlex

import pandas as pd
import pytest
import typer
import xarray as xr

from deepesd import Recipe
from deepesd.cli.app import registered_app
from deepesd.training.entry import check_size
from deepesd.workflows.compare.candidates import candidates
from deepesd.workflows.compare.trial import chosen_scores
from tests.helpers import ROOT, deepesd, write
from tests.project import Project, training_data

pytestmark = pytest.mark.slow

ROWS = [line.split("|")[1:-1] for line in (ROOT / "docs/papers.md").read_text().splitlines() if line.startswith("|")][
    2:
]
COMMANDS = {row[1].strip(): row[2].strip(" `") for row in ROWS}
PAPER_OF = dict(zip(COMMANDS, itertools.accumulate((row[0].strip() for row in ROWS), lambda a, b: b or a), strict=True))


def test_every_paper_has_a_row():
    papers = " ".join(row[0] for row in ROWS)
    assert all(name in papers for name in ("Baño-Medina", "Thesis", "Quesada-Chacón", "González-Abad", "Chaudhuri"))
    assert len(COMMANDS) == len(ROWS)


@pytest.mark.parametrize("experiment", COMMANDS)
def test_a_command_parses_and_its_keys_are_valid(experiment):
    program, name, *arguments = shlex.split(COMMANDS[experiment])
    given = typer.main.get_command(registered_app()).commands[name].make_context(name, arguments).params
    assert (program, str(given["recipe"])) == ("deepesd", "recipe.yaml")
    recipe = Recipe.load(ROOT / "production/eur44-cmip5.yaml", overrides=given["settings"] or ())
    assert bool(recipe.compare) == (name == "compare")
    for model, section in recipe.compare.items():
        chosen_scores(model, section, recipe.models[model].variables)
        assert len(candidates(recipe, model)) > 1
    if experiment.startswith("96 U-Nets"):
        recipe = Recipe.load(ROOT / "production/unet-1km.yaml", overrides=given["settings"])
        assert len(candidates(recipe, "pr")) == 100
        for candidate in candidates(recipe, "pr"):
            check_size(candidate.network, (20, 32, 32), 1916)


def made_small(recipe):
    """Overrides for one epoch of each network, the two ends of each grid, and the toy climate's years."""
    small = ["periods.train=2001/2004", "periods.test=2005", "periods.reference=2003/2004", "cligan.iterations=2"]
    small += ["periods.folds=[2001/2002, 2003/2004]"] if recipe.periods.folds else []
    for name, model in recipe.models.items():
        if not model.architecture.startswith("glm"):
            small += [f"models.{name}.training.max_epochs=1"]
    for name, section in recipe.compare.items():
        grids = [{key: values[end] for key, values in section.grid[end].items()} for end in (0, -1)]
        for grid in grids:
            grid |= {"filters": 4} if isinstance(grid.get("filters"), int) else {}
        grids = json.dumps([{key: [value] for key, value in grid.items()} for grid in grids], default=str)
        small += [f"compare.{name}.grid={grids}", f"compare.{name}.seeds=0", f"compare.{name}.folds=1"]
    return small


def write_job(folder):
    project = Project(folder, folder)
    project.content |= training_data(folder) | {
        "models": {"tas": {}, "pr": {}},
        "target": {"lon": [-0.5, 0.5], "lat": [41.5, 42.5]},
    }
    tas, rain = (xr.load_dataset(folder / "observations" / f"{name}.nc", decode_times=False) for name in ("tas", "pr"))
    later = rain.isel(time=slice(365)).assign_coords(
        time=rain.time[:365].copy(data=rain.time[:365] + rain.sizes["time"])
    )
    write(later, folder / "observations" / "pr_2006.nc")  # CliGAN needs six years
    for name, step in (("tasmin", -4), ("tasmax", 5)):
        write((tas.tas + step).assign_attrs(units="degC").rename(name), folder / "observations" / f"{name}.nc")
    project.gcm(runs=[("historical", "2003/2005"), ("rcp85", "2006/2007")])
    project.file("pr", "historical", "2001/2006", model="B", member="r1i1p1f1")
    project.recipe()


@pytest.mark.parametrize("experiment", COMMANDS)
def test_a_command_runs_at_a_small_size(experiment, once, tmp_path, monkeypatch):
    path = once("papers", write_job) / "recipe.yaml"
    monkeypatch.chdir(tmp_path)
    _, name, _, *arguments = shlex.split(COMMANDS[experiment])
    settings = [value for option, value in itertools.pairwise(arguments) if option == "--set"]
    small = made_small(recipe := Recipe.load(path, overrides=settings))
    # An experiment is about held-out days or about the projections, and each report takes seconds to draw.
    is_of_projections = name == "run" and PAPER_OF[experiment].startswith(("Thesis 5", "Thesis 7"))
    if name == "run":
        small += ["periods.test=null" if is_of_projections else "ensemble=null"]
    if name == "cligan":
        small += [
            "periods={train: 2001/2003, test: 2004/2006}",
            "ensemble.experiments={historical: 2001/2006}",
            "target={}",
        ]
    options = [path, "--workdir", work := tmp_path / "again", *(f"--set={each}" for each in small)]
    if name == "explain":
        deepesd("train", *options)
        arguments = [each.replace("-3.7,40.4", "0,42").replace("2.35,48.85", "0.3,42.3") for each in arguments]
    deepesd(name, *arguments, *options)
    if name == "compare":
        for model in recipe.compare:
            ranking = pd.read_csv(work / "compare" / f"{model}.csv")
            assert len(ranking) == 2
            assert ranking.filter(like="rmse").notna().all(axis=None)
    elif is_of_projections:
        ensembles = set(pd.read_csv(work / "reports" / "ensemble-change.csv")["ensemble"])
        assert ensembles == {f"Downscaled ({model.method_id})" for model in recipe.models.values()}
    elif name == "run":
        scored = set(pd.read_csv(work / "reports" / "validation.csv")["model"])
        assert {f"{key} ({model.architecture})" for key, model in recipe.models.items()} <= scored
    else:
        made = {"train": "models/pr/model.onnx", "explain": "reports/explain-pr.html", "cligan": "cligan/scores.csv"}
        assert (work / made[name]).stat().st_size
