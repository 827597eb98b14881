"""Downscale climate model archives into a published high-resolution ensemble.

The names in `__all__` are the public interface. Everything else is internal, and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from deepesd.errors import DeepESDError, InputError, RecipeError, WorkError

if TYPE_CHECKING:
    from deepesd.downscaling.api import Model
    from deepesd.inputs.lazy_predictors import open_predictors
    from deepesd.publish.datasets import open_ensemble
    from deepesd.read.api import open_field
    from deepesd.recipe import Recipe
    from deepesd.workflows.derive.command import derive
    from deepesd.workflows.perfect_model.command import perfect_model
    from deepesd.workflows.plan.command import plan
    from deepesd.workflows.predict.command import predict
    from deepesd.workflows.produce import produce
    from deepesd.workflows.report.command import report
    from deepesd.workflows.run import run
    from deepesd.workflows.train import train
    from deepesd.workflows.validate.command import validate
    from deepesd.workflows.verify import verify

__version__ = "0.1.0"
__all__ = [
    "DeepESDError",
    "InputError",
    "Model",
    "Recipe",
    "RecipeError",
    "WorkError",
    "derive",
    "open_ensemble",
    "open_field",
    "open_predictors",
    "perfect_model",
    "plan",
    "predict",
    "produce",
    "report",
    "run",
    "train",
    "validate",
    "verify",
]

# Imported on first use, so that `deepesd --help` and the workers start quickly.
_HOMES = {
    "Model": "downscaling.api",
    "Recipe": "recipe",
    "derive": "workflows.derive.command",
    "open_ensemble": "publish.datasets",
    "open_field": "read.api",
    "open_predictors": "inputs.lazy_predictors",
    "perfect_model": "workflows.perfect_model.command",
    "plan": "workflows.plan.command",
    "predict": "workflows.predict.command",
    "produce": "workflows.produce",
    "report": "workflows.report.command",
    "run": "workflows.run",
    "train": "workflows.train",
    "validate": "workflows.validate.command",
    "verify": "workflows.verify",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'deepesd' has no attribute {name!r}")
    return getattr(importlib.import_module(f"deepesd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
