"""The recipe's models: where each is, what it was trained with, and its folds."""

import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from deepesd.days import Period, parse_periods
from deepesd.downscaling.predict import Networks
from deepesd.errors import InputError, RecipeError
from deepesd.model.distributions import Distribution
from deepesd.model.folder import CARD
from deepesd.model.metadata import PredictorChoice, Predictors, Provenance
from deepesd.model.runner import Runner
from deepesd.model.weather.generator import WeatherGenerator
from deepesd.read import remote
from deepesd.recipe.folder_methods import applied_method, write_method
from deepesd.recipe.schema import Recipe, required
from deepesd.recipe.sections import ModelSection
from deepesd.regrid.grid import Grid
from deepesd.training.settings import Network

log = logging.getLogger(__name__)

_HOLD_OUT_SHARE = 0.2
_FEWEST_DAYS = 30


@dataclass(frozen=True, eq=False, kw_only=True)
class PlannedModel:
    """One of the recipe's models. Before training it has no runner, and its grids may be unknown."""

    name: str
    section: ModelSection
    variables: tuple[str, ...]
    sampling: str
    predictors: PredictorChoice
    target: Grid | None
    runner: Runner | None


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainedModel(PlannedModel):
    predictors: Predictors  # the model's own, narrowed to the recipe's months
    target: Grid
    runner: Runner

    @property
    def provenance(self) -> Provenance:
        return self.runner.metadata.provenance

    @property
    def training_period(self) -> Period:
        """The model's own, since a folder from elsewhere owes nothing to this recipe's periods."""
        return parse_periods(self.provenance.period)


def chosen(recipe: Recipe, name: str | None = None) -> dict[str, ModelSection]:
    models = required(recipe.models, "models", "to say what to downscale")
    if name is not None and name not in models:
        raise InputError(f"the recipe has no model {name!r}; it has {', '.join(models)}")
    return {key: model for key, model in models.items() if name in (None, key)}


def folder_of(recipe: Recipe, name: str) -> Path:
    return recipe.models[name].path or recipe.workdir / "models" / name


def is_trained(recipe: Recipe, name: str) -> bool:
    return bool(recipe.models[name].path) or (folder_of(recipe, name) / CARD).exists()


def training_settings(recipe: Recipe, name: str) -> dict[str, Any]:
    """Collect all that the recipe says about a model's weights, apart from the data files."""
    network = recipe.models[name].model_dump(mode="json", include=set(Network.model_fields), exclude_none=True)
    predictors = recipe.predictors.model_dump(mode="json", include={"variables", "grid", "context_days"})
    target = recipe.target.model_dump(mode="json", exclude={"mask"})
    target |= {"mask": Path(remote.shown(recipe.target.mask)).name} if recipe.target.mask else {}
    target |= {"exclude": sorted(recipe.target.exclude)} if recipe.target.exclude else {}
    if folds := recipe.periods.folds:
        network["folds"] = folds if isinstance(folds, int) else [str(period) for period in folds]
    if recipe.models[name].calibration != "basic":
        network["calibration"] = recipe.models[name].calibration
    return network | {
        "seed": recipe.seed,
        "train": str(recipe.periods.train),
        "predictors": predictors,
        "target": target,
    }


def changed_settings(recipe: Recipe, name: str, provenance: Provenance) -> list[str]:
    """List the keys in which the recipe has moved on from its own trained model."""
    if not provenance.settings or recipe.models[name].path or not recipe.predictors.variables:
        return []
    now = training_settings(recipe, name)
    return [key for key in now | provenance.settings if provenance.settings.get(key) != now.get(key)]


def sampling_mode(name: str, section: ModelSection, distribution: Distribution) -> str:
    mode = section.sampling or distribution.sampling_modes[0]
    if mode not in distribution.all_modes:
        raise RecipeError(
            f"models.{name}.sampling: a model with the distribution {distribution.name} offers "
            f"{', '.join(distribution.all_modes)}, and not {mode}. Change `sampling` or `distribution`"
        )
    if mode == "deterministic" and section.realizations > 1:
        raise RecipeError(
            f"models.{name}: deterministic realizations would all be the same; choose a `sampling` that draws"
        )
    return mode


def sampling_to_train_for(recipe: Recipe, name: str) -> str:
    """Choose the sampling of a model that is not trained yet."""
    section = recipe.models[name]
    mode = sampling_mode(name, section, section.output_distribution)
    if section.calibration == "full" and not (recipe.periods.folds and section.output_distribution.can_be_drawn):
        raise RecipeError(
            f"models.{name}.calibration: full calibrates `sampling: weather`, which needs periods.folds and a "
            "`distribution` other than mse"
        )
    if mode == "weather" and not recipe.periods.folds:
        raise RecipeError(
            f"models.{name}.sampling: weather is fitted on days out of fold. Set periods.folds, such as 5"
        )
    return mode


def load_model(recipe: Recipe, name: str) -> TrainedModel:
    """Open a trained model as it is, and check that the recipe can use it."""
    section = recipe.models[name]
    folder = folder_of(recipe, name)
    if not is_trained(recipe, name):
        raise InputError(f"the model {name} is not trained: {folder} does not exist. Run `deepesd train` first")
    runner = Runner.load(folder)
    metadata = runner.metadata
    predictors = metadata.predictors
    if section.variables and set(section.variables) != set(metadata.variables):
        raise InputError(f"{folder} predicts {', '.join(metadata.variables)}, and not {', '.join(section.variables)}")
    if "months" in recipe.model_fields_set:
        if unseen := sorted(set(recipe.months) - set(predictors.months)):
            raise InputError(f"{folder} was not trained on the months {unseen}: change `months`, or train again")
        predictors = replace(predictors, months=recipe.months)
    if recipe.periods.reference not in (None, predictors.reference):
        raise InputError(
            f"{folder} holds the reanalysis statistics of {predictors.reference}, and periods.reference is "
            f"{recipe.periods.reference}: change it back, or train again"
        )
    if "regrid" in recipe.predictors.model_fields_set:
        predictors = replace(predictors, regrid=recipe.predictors.regrid)
    changed = changed_settings(recipe, name, metadata.provenance)
    if changed and changed != ["seed"]:  # a new seed alone may only ask for new draws
        message = "%s was trained with other settings (%s), and is used as it is; `deepesd train` renews it"
        log.warning(message, folder, ", ".join(changed))
    sampling = sampling_mode(name, section, metadata.distribution)
    if sampling == "weather" and not metadata.weather:
        raise InputError(
            f"models.{name}.sampling: weather needs a model that was trained with periods.folds, and {folder} was not: "
            "set that and train again, or choose another sampling"
        )
    if section.path and section.calibration == "full" and not metadata.is_fully_calibrated:
        raise InputError(f"{folder} was trained without `calibration: full`: remove the key, or train it again")
    if sampling == "weather":
        _warn_if_untied(recipe, name, metadata.weather[0])
    return TrainedModel(
        name=name,
        section=section,
        variables=metadata.variables,
        sampling=sampling,
        predictors=predictors,
        target=metadata.target,
        runner=runner,
    )


def keep_methods(recipe: Recipe, names: Iterable[str]) -> None:
    """Record in the recipe's own model folders how it applies them. A folder with a `path` is never written to."""
    for name in names:
        if not recipe.models[name].path and is_trained(recipe, name):
            metadata = Runner.load(folder_of(recipe, name), check=False).metadata
            sampling = sampling_mode(name, recipe.models[name], metadata.distribution)
            write_method(folder_of(recipe, name), applied_method(recipe, name, sampling, metadata.predictors))


def earlier_weather(recipe: Recipe, name: str) -> dict[str, tuple[WeatherGenerator, ...]]:
    """Load the generators of the trained models that stand before this one in the recipe."""
    generators = {}
    for other in takewhile(lambda other: other != name, recipe.models):
        with suppress(InputError):
            generators[other] = Runner.load(folder_of(recipe, other), check=False).metadata.weather
    return generators


def _warn_if_untied(recipe: Recipe, name: str, generator: WeatherGenerator) -> None:
    """Warn of independent draws, as after one model alone was trained anew, or with folders from two trainings."""
    for other, theirs in earlier_weather(recipe, name).items():
        if recipe.models[other].sampling == "weather" and theirs and not generator.is_tied_to(theirs[0]):
            log.warning(
                "the weather of %s is not tied to that of %s, so their draws are independent of each other. "
                "`deepesd train` renews the ties of all models that have no `path`",
                name,
                other,
            )


def generators_to_tie_to(recipe: Recipe, name: str) -> list[WeatherGenerator]:
    return [generator for generators in earlier_weather(recipe, name).values() for generator in generators]


def held_out(days: np.ndarray, folds: int | tuple[Period, ...]) -> list[np.ndarray]:
    """Find the rows of each fold: those of a period, or consecutive stretches. A single stretch is the last fifth."""
    if isinstance(folds, int):
        edges = np.linspace(0, len(days), folds + 1) if folds > 1 else np.array([1 - _HOLD_OUT_SHARE, 1]) * len(days)
        rows = [np.arange(start, stop) for start, stop in pairwise(edges.round().astype(int).tolist())]
    else:
        rows = [np.flatnonzero(period.contains(days)) for period in folds]
    if any(min(len(fold), len(days) - len(fold)) < _FEWEST_DAYS for fold in rows):
        raise RecipeError(
            f"{len(days)} training days leave under {_FEWEST_DAYS} inside or outside a fold: widen periods.train, or "
            "use fewer `folds`, each within it"
        )
    return rows


def fold_folder(model_folder: Path, number: int) -> Path:
    """`<workdir>/folds/<name>/<number>`, counted from 1. The model's own folder does without it."""
    return model_folder.parent.parent / "folds" / model_folder.name / str(number)


def fold_runners(runner: Runner) -> list[Runner]:
    """Load the models that were trained beside this one. One that is lost, or of another training, is an error."""
    runners = []
    for number, key in enumerate(runner.metadata.provenance.fold_keys, 1):
        runners.append(Runner.load(fold_folder(runner.folder, number)))
        if runners[-1].metadata.provenance.fit_key != key:
            raise InputError(f"{runners[-1].folder} belongs to another training of {runner.folder.name}")
    return runners


def listed_folds(folds: int | Sequence[object] | None) -> list[Period]:
    """Read the periods of `periods.folds`, as a recipe or a card gives it. Folds that are only counted have none."""
    return [] if folds is None or isinstance(folds, int) else [Period.parse(str(fold)) for fold in folds]


def fold_networks(runner: Runner, days: np.ndarray, *, unbroken: bool = False) -> Networks:
    """Pair each of a model's folds with those of these days that were held out from it.

    Days between two folds had no observations, so no fold saw them. With `unbroken`, they go to the fold before.
    """
    folds = fold_runners(runner)
    periods = [Period.parse(fold.metadata.provenance.held_out) for fold in folds]
    if unbroken:
        periods = listed_folds(runner.metadata.provenance.settings.get("folds")) or periods
        parts = np.split(days, np.searchsorted(days, [period.start for period in periods[1:]]))
    else:
        parts = [days[period.contains(days)] for period in periods]
    return Networks(runner, tuple((fold, part) for fold, part in zip(folds, parts, strict=True) if len(part)))
