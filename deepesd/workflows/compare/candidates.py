"""From a grid of settings to the distinct models that it describes."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

from pydantic import ValidationError

from deepesd.errors import RecipeError
from deepesd.recipe.schema import Recipe, explain
from deepesd.recipe.sections import PredictorSection
from deepesd.training.architectures import unused_keys
from deepesd.training.settings import Network

MOST_RUNS = 10_000
# The keys of a grid that are not the model's, and their names in the recipe's `predictors`.
_PREDICTOR_KEYS = {"context_days": "context_days", "predictors.variables": "variables", "predictors.grid": "grid"}


@dataclass(frozen=True)
class Candidate:
    label: str
    network: Network
    recipe: Recipe  # with the candidate's predictors


def candidates(recipe: Recipe, name: str) -> list[Candidate]:
    """Each grid's combinations, laid over the model. A key is left out where the architecture has no use for it."""
    section = recipe.compare[name]
    count = sum(math.prod(map(len, grid.values())) for grid in section.grid)
    if (runs := count * max(len(section.seeds), 1) * section.folds) > MOST_RUNS:
        raise RecipeError(f"compare.{name} asks for {runs:,} runs, and the limit is {MOST_RUNS:,}: thin the grid")
    found: dict[tuple[str, str], Candidate] = {}
    for grid in section.grid:
        if "variables" in grid:
            raise RecipeError(f"compare.{name}.grid: `variables` cannot vary, as the scores would not be comparable")
        if fixed := [key for key in grid if key.startswith("predictors") and key not in _PREDICTOR_KEYS]:
            raise RecipeError(
                f"compare.{name}.grid: `{fixed[0]}` cannot vary, but these can: {', '.join(_PREDICTOR_KEYS)}"
            )
        used: set[str] = set()
        for values in product(*grid.values()):
            candidate, keys = _candidate(recipe, name, dict(zip(grid, values, strict=True)))
            predictors = candidate.recipe.predictors.model_dump_json(include=set(_PREDICTOR_KEYS.values()))
            found.setdefault((candidate.network.model_dump_json(), predictors), candidate)
            used |= keys
        if idle := sorted(set(grid) - used):
            raise RecipeError(f"compare.{name}.grid: none of its architectures has a use for `{idle[0]}`")
    return list(found.values())


def _candidate(recipe: Recipe, name: str, choice: dict[str, Any]) -> tuple[Candidate, set[str]]:
    model = recipe.models[name]
    keys = model.model_dump(include=set(Network.model_fields), exclude_unset=True)
    architecture = str(choice.get("architecture") or model.architecture_name)
    try:
        unused = unused_keys(architecture)
    except RecipeError as error:
        raise RecipeError(f"compare.{name}.grid, with architecture={architecture}: {error}") from None
    choice = {key: value for key, value in choice.items() if key.partition(".")[0] not in unused}
    keys = {key: value for key, value in keys.items() if key not in unused}
    keys |= {
        key: value for key, value in choice.items() if not key.startswith("training.") and key not in _PREDICTOR_KEYS
    }
    if training := {key[len("training.") :]: value for key, value in choice.items() if key.startswith("training.")}:
        keys["training"] = keys.get("training", {}) | training
    label = " ".join(f"{key}={_as_text(value)}" for key, value in choice.items()) or "as in the recipe"
    try:
        return Candidate(label, Network.model_validate(keys).resolved(), _with_predictors(recipe, choice)), set(choice)
    except (ValidationError, RecipeError) as error:
        problem = explain(error, Network)[0] if isinstance(error, ValidationError) else error
        raise RecipeError(f"compare.{name}.grid, with {label}: {problem}") from None


def _with_predictors(recipe: Recipe, choice: dict[str, Any]) -> Recipe:
    given = {own_key: choice[key] for key, own_key in _PREDICTOR_KEYS.items() if key in choice}
    try:
        checked = PredictorSection.model_validate(given)
        if "variables" in given and not checked.variables:
            raise ValueError("a set of predictors needs at least one")
        changes = {key: getattr(checked, key) for key in given}
        return recipe.with_predictors(recipe.predictors.model_copy(update=changes))
    except ValidationError as error:
        raise RecipeError(explain(error, PredictorSection)[0]) from None
    except ValueError as error:
        raise RecipeError(str(error)) from None


def _as_text(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_as_text(each)}" for key, each in value.items()) + "}"
    return f"[{','.join(map(_as_text, value))}]" if isinstance(value, list | tuple) else str(value)
