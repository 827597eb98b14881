"""The commands of docs/papers.md parse and give valid recipes, and those that fit no network run."""

import re
import shlex

import pandas as pd
import pytest
import typer

from deepesd import Recipe
from deepesd.cli.app import registered_app
from deepesd.training.entry import check_size
from deepesd.workflows.compare.candidates import candidates
from deepesd.workflows.compare.trial import chosen_scores
from tests.helpers import ROOT, deepesd
from tests.project import training_data

pytestmark = pytest.mark.slow

ROWS = [line.split("|")[1:-1] for line in (ROOT / "docs/papers.md").read_text().splitlines() if line.startswith("|")][
    2:
]
COMMANDS = {row[1].strip(): row[2].strip(" `") for row in ROWS}
CHEAP = [name for name, line in COMMANDS.items() if "glm" in line and not re.search("cnn|unet", line)]


def test_every_paper_has_a_row():
    papers = " ".join(row[0] for row in ROWS)
    assert all(name in papers for name in ("Baño-Medina", "Thesis", "Quesada-Chacón", "González-Abad", "Chaudhuri"))
    assert (len(COMMANDS), len(CHEAP)) == (len(ROWS), 3)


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


@pytest.mark.parametrize("experiment", CHEAP)
def test_a_command_that_fits_no_network_runs(experiment, project):
    project.content |= training_data(project.folder)
    project.gcm()
    _, name, _, *arguments = shlex.split(COMMANDS[experiment])
    deepesd(name, project.path, *arguments)
    work = project.folder / "work"
    if name == "compare":
        assert pd.read_csv(work / "compare/pr.csv")["pr rocss"].nunique() == 2
    elif "ensemble=null" in arguments:
        assert {"glm1 (glm1)", "glm4 (glm4)"} <= set(pd.read_csv(work / "reports/validation.csv")["model"])
    else:
        found = pd.read_csv(work / "reports/ensemble-change.csv")["ensemble"]
        assert set(found) == {"Downscaled (GLM4)", "Downscaled (GLMPC)"}
