"""The docs' commands run, their recipes load, and their links lead somewhere."""

import re
import runpy
import shutil
import subprocess

import pytest
from pydantic import BaseModel

from deepesd import Recipe
from deepesd.recipe import sections
from tests.helpers import ROOT, deepesd

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


def arguments_of(line):
    """What a shell would hand to the command."""
    script = f"deepesd() {{ printf '%s\\n' \"$@\"; }}; {line}"
    return subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=True).stdout.splitlines()


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "console") or blocks(p, "python")], ids=lambda p: p.name
)
def test_commands_run_after_the_demo(page, demo, tmp_path, monkeypatch):
    shutil.copytree(demo, tmp_path / "deepesd-demo")
    monkeypatch.chdir(tmp_path)
    lines = "".join(blocks(page, "console")).replace("\\\n", " ").splitlines()
    for line in (line[2:] for line in lines if line.startswith("$ ")):
        deepesd(*arguments_of(line))
    if code := "".join(blocks(page, "python")):
        (tmp_path / "page.py").write_text(code)
        runpy.run_path("page.py")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_recipes_load_and_links_resolve(page, tmp_path):
    for block in blocks(page, "yaml"):
        (tmp_path / "part.yaml").write_text(block)
        Recipe.load(tmp_path / "part.yaml")
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_every_recipe_key_is_documented():
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", "".join(page.read_text() for page in PAGES)))))
    defined = list(vars(sections).values())
    models = [value for value in defined if isinstance(value, type) and issubclass(value, BaseModel)]
    assert {key for model in [Recipe, *models] for key in model.model_fields} <= words
