"""Downscale climate model archives into a published high-resolution ensemble.

The names in `__all__` are the public interface. Everything else is internal, and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from deepesd.errors import DeepESDError, InputError, RecipeError, WorkError

if TYPE_CHECKING:
    from deepesd.model.api import Model
    from deepesd.pipeline.opening import open_ensemble, open_field, open_predictors
    from deepesd.pipeline.planning import plan
    from deepesd.pipeline.production import produce
    from deepesd.pipeline.training import train
    from deepesd.pipeline.validation import validate
    from deepesd.publish.verification import verify
    from deepesd.recipe import Recipe

__version__ = "0.1.0"
__all__ = [
    "DeepESDError",
    "InputError",
    "Model",
    "Recipe",
    "RecipeError",
    "WorkError",
    "open_ensemble",
    "open_field",
    "open_predictors",
    "plan",
    "produce",
    "train",
    "validate",
    "verify",
]

# Imported on first use, so that `deepesd --help` and the workers start quickly.
_HOMES = {
    "Model": "model.api",
    "Recipe": "recipe",
    "open_ensemble": "pipeline.opening",
    "open_field": "pipeline.opening",
    "open_predictors": "pipeline.opening",
    "plan": "pipeline.planning",
    "produce": "pipeline.production",
    "train": "pipeline.training",
    "validate": "pipeline.validation",
    "verify": "publish.verification",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'deepesd' has no attribute {name!r}")
    return getattr(importlib.import_module(f"deepesd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
