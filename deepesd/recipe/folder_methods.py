"""The method that a model folder carries: what can be chosen after training, such as the sampling and the signal.

It stands in `method.json`, outside the model hash. A recipe that names the folder with `path` repeats it.
"""

import json
import logging
from collections.abc import Iterator
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepesd.errors import RecipeError
from deepesd.model.metadata import Predictors
from deepesd.storage import write_json

if TYPE_CHECKING:
    from deepesd.recipe.schema import Recipe

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
METHOD = "method.json"
_OF_A_MODEL = ("sampling", "realizations", "signal", "rain_rate", "method_id")
# What a job has only once. The first three are None where the model's own hold, or blocks take the window's place.
_OF_A_JOB = (
    "months",
    "predictors.regrid",
    "harmonization.window",
    "harmonization.breaks",
    "harmonization.method",
    "seed",
)
_BLOCKS_OR_WINDOW = ("harmonization.window", "harmonization.breaks")

Method = dict[str, Any]  # by the recipe's keys


def method_of(recipe: "Recipe", name: str) -> Method:
    """Collect what a recipe says, or implies, of how one of its models is applied."""
    method = {key: getattr(recipe.models[name], key) for key in _OF_A_MODEL}
    method |= {key: reduce(getattr, key.split("."), recipe) for key in _OF_A_JOB}
    method |= {key: None for key in ("months", "predictors.regrid") if not _is_given(recipe, key)}
    if recipe.harmonization.window:
        method["harmonization.breaks"] = None
    return json.loads(json.dumps(method))


def applied_method(recipe: "Recipe", name: str, sampling: str, trained_on: Predictors) -> Method:
    """Give `method_of` with the sampling written out, and without what only repeats the model's card."""
    method = method_of(recipe, name) | {"sampling": sampling}
    of_card = {"months": list(trained_on.months), "predictors.regrid": trained_on.regrid}
    return method | {key: None for key, value in of_card.items() if method[key] == value}


def write_method(folder: Path, method: Method) -> None:
    try:
        write_json(folder / METHOD, {"format_version": FORMAT_VERSION} | method)
    except OSError as error:
        log.warning("%s cannot record its method, so a copy of it may be applied otherwise: %s", folder, error)


def read_method(folder: Path) -> Method | None:
    """Load a folder's method, or give None if it has none."""
    path = folder / METHOD
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        if content["format_version"] > FORMAT_VERSION:
            raise RecipeError(f"{path} was written by a newer deepesd: upgrade")
        return {key: content[key] for key in (*_OF_A_MODEL, *_OF_A_JOB)}
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise RecipeError(f"{path} is damaged ({error}): copy the model folder again") from error


def inherited(recipe: "Recipe") -> Iterator[tuple[list[str], Any]]:
    """Yield each key that the recipe leaves open and its folders settle, as a path of names, with its value."""
    stored = {
        name: method for name, model in recipe.models.items() if model.path and (method := read_method(model.path))
    }
    if not stored:
        return
    methods = {name: stored.get(name) or method_of(recipe, name) for name in recipe.models}
    drawing = []
    for name, model in recipe.models.items():
        is_drawn = (model.sampling or methods[name]["sampling"]) != "deterministic"
        drawing += [name] if is_drawn or not model.path else []  # the seed also trains the recipe's own models
        for key in _OF_A_MODEL if name in stored else ():
            if key not in model.model_fields_set and (is_drawn or key != "realizations"):
                yield ["models", name, key], stored[name][key]
    for key in _OF_A_JOB:
        if any(_is_given(recipe, each) for each in (_BLOCKS_OR_WINDOW if key in _BLOCKS_OR_WINDOW else [key])):
            continue
        values = {name: methods[name][key] for name in (drawing if key == "seed" else methods)}
        first = next(iter(values.values()), None)
        if any(value != first for value in values.values()):
            said = ", ".join(f"{name} has {_shown(value)}" for name, value in values.items())
            raise RecipeError(f"the models disagree on `{key}`, of which a job has one: {said}. Set it in the recipe")
        if first is not None:
            yield key.split("."), first


def method_notes(recipe: "Recipe", name: str, applied: Method) -> list[str]:
    """Say which method a folder from elsewhere gets, and where the recipe departs from the folder's."""
    if not (folder := recipe.models[name].path):
        return []
    stored = read_method(folder)
    keys = ("sampling", "signal", "realizations", "seed", "harmonization.method", *_BLOCKS_OR_WINDOW)
    if not stored:
        open_keys = [key for key in keys if key not in recipe.models[name].model_fields_set]
        defaults = _listed(applied, [key for key in open_keys if key in _OF_A_MODEL or not _is_given(recipe, key)])
        return [f"its folder states no method, so it gets the defaults {defaults}"] if defaults else []
    differing = [key for key in stored if stored[key] != applied[key]]
    if applied["sampling"] == "deterministic":
        differing = [key for key in differing if key != "seed"]
    return [
        f"it repeats its folder's {_listed(stored, [key for key in keys if stored[key] == applied[key]]) or 'model'}",
        *(
            f"the recipe gives {key}: {_shown(applied[key])}, where its folder has {_shown(stored[key])}"
            for key in differing
        ),
    ]


def _is_given(recipe: "Recipe", key: str) -> bool:
    section, _, name = key.rpartition(".")
    return name in (getattr(recipe, section) if section else recipe).model_fields_set


def _shown(value: Any) -> str:
    return "none" if value is None else str(value)


def _listed(method: Method, keys: list[str]) -> str:
    return ", ".join(f"{key}: {method[key]}" for key in keys if method[key] is not None)
