"""What keeps the package easy to change."""

import ast
import inspect
import re

import pytest

import deepesd
from deepesd.model.distributions import DISTRIBUTIONS
from deepesd.publish.profiles import load_tables
from deepesd.targets import TARGETS
from deepesd.variables import lookup
from tests.helpers import ROOT

MODULES = {path: ast.parse(path.read_text()) for path in (ROOT / "deepesd").rglob("*.py")}
PUBLIC = [getattr(deepesd, name) for name in deepesd.__all__ if inspect.isfunction(getattr(deepesd, name))]


def nodes(kind):
    return [(path, node) for path, tree in MODULES.items() for node in ast.walk(tree) if isinstance(node, kind)]


def test_nothing_is_decided_by_the_name_pr():
    def names_pr(comparison):
        return any(isinstance(part, ast.Constant) and part.value == "pr" for part in ast.walk(comparison))

    assert [f"{path}:{node.lineno}" for path, node in nodes(ast.Compare) if names_pr(node)] == []


def test_no_assert_stands_in_for_a_type():
    assert [f"{path}:{node.lineno}" for path, node in nodes(ast.Assert)] == []


@pytest.mark.parametrize("name", TARGETS)
def test_every_target_is_known_to_the_other_tables(name):
    target = TARGETS[name]
    assert set(target.distributions) <= set(DISTRIBUTIONS)
    for era in ("CMIP5", "CMIP6"):
        entry = load_tables(era).variables[name]
        assert entry["units"] == lookup(name).units
        assert re.findall(r"height(\d+)m", entry["dimensions"]) == ([str(target.height)] if target.height else [])


@pytest.mark.parametrize("function", [*PUBLIC, deepesd.Recipe.load, deepesd.Model.load, deepesd.Model.predict])
def test_public_functions_document_their_parameters(function):
    text = inspect.getdoc(function)
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"(?m)^([\w, ]+) : ", text))))
    assert set(inspect.signature(function).parameters) - {"self"} <= documented
    assert all(f"\n{heading}\n---" in text for heading in ("Returns", "Raises", "Examples"))
