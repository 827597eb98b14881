"""Whether a trained model still answers to the recipe and to its data. Every command asks `model_statuses`.

A fingerprint knows a file by its name, size and time. Where only those differ, or the reader has been revised, the
training data are read again and their checksum decides.
"""

import json
import logging
from collections.abc import Iterable
from contextlib import nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from deepesd.compute.executor import HERE, QUICK_SECONDS, Executor
from deepesd.errors import InputError
from deepesd.inputs.format1 import v1_model_matches_data
from deepesd.inputs.models import (
    PlannedModel,
    changed_settings,
    chosen,
    fold_runners,
    folder_of,
    generators_to_tie_to,
    is_trained,
    load_model,
    sampling_to_train_for,
    training_settings,
)
from deepesd.inputs.observations import Observations
from deepesd.inputs.reanalysis import Reanalysis, stated_predictors
from deepesd.inputs.training_set import TrainingSet, training_checksum
from deepesd.model.folder import read_card
from deepesd.model.metadata import Provenance
from deepesd.model.runner import Runner
from deepesd.recipe.schema import Recipe
from deepesd.revisions import REVISIONS
from deepesd.storage import digest, write_json

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


class ModelStatus(NamedTuple):
    """Why `train` would fit a model, and on what. The reason is empty for one that it leaves as it is."""

    reason: str
    training_set: TrainingSet | None = None
    problem: str = ""  # why its training data are not at hand


def model_statuses(recipe: Recipe, names: Iterable[str], executor: Executor | None) -> dict[str, ModelStatus]:
    """Judge these models in the recipe's order.

    Without an `executor` this is a quick look, as for `plan`: training data that are large or not at hand count as
    unchanged, since a model may be used far from them. With one, data that are not at hand are an error.
    """
    statuses: dict[str, ModelStatus] = {}
    reanalysis = cache(partial(Reanalysis.of, recipe))
    for name in names:
        if recipe.models[name].path or _is_imported(recipe, name):
            statuses[name] = ModelStatus("")
            continue
        training_set = None
        problem = ""
        try:
            at_hand = TrainingSet.of(recipe, reanalysis(), recipe.models[name].variables)
            at_hand.fingerprint()  # refuses a reference period that the reanalysis lacks
            training_set = at_hand
        except InputError as error:
            if executor:
                raise
            problem = str(error)
        earlier = [other for other, status in statuses.items() if status.reason]
        if recipe.periods.folds and earlier and is_trained(recipe, name):
            reason = f"its weather is tied to that of {earlier[0]}, which is to be trained"
        else:
            reason = model_status(recipe, name, training_set, executor)
        statuses[name] = ModelStatus(reason, training_set, problem)
    return statuses


def model_status(recipe: Recipe, name: str, training_set: TrainingSet | None, executor: Executor | None) -> str:
    """Say why one of the recipe's own models is out of date, or nothing if it is not."""
    if not is_trained(recipe, name):
        return "it is not trained yet"
    try:
        runner = Runner.load(folder_of(recipe, name))
    except InputError as error:
        return str(error)
    provenance = runner.metadata.provenance
    if changed := changed_settings(recipe, name, provenance):
        return f"it was trained with other settings ({', '.join(changed)})"
    if not training_set:
        return ""
    if runner.metadata.predictors.key != training_set.reanalysis.predictors.key:
        return "it was trained with other predictors, months or reference period"
    if provenance.training_revision != REVISIONS["training"]:
        return "the code that trained it has been revised"
    if provenance.tied_to not in (None, [generator.name for generator in generators_to_tie_to(recipe, name)]):
        return "its weather is not tied to that of the models before it"
    try:
        fold_runners(runner)
    except InputError as error:
        return f"its folds are not in place: {error}"
    with nullcontext() if executor else suppress(InputError):
        if not _has_same_data(name, runner, training_set, executor):
            return "its training data have changed"
    return ""


def stamps(name: str, training_set: TrainingSet) -> tuple[str, str]:
    """Give a model's `fingerprint` and `reading`: what its provenance records of inputs without reading them."""
    return digest(training_settings(training_set.recipe, name), training_set.fingerprint()), training_set.reading()


def _is_imported(recipe: Recipe, name: str) -> bool:
    folder = folder_of(recipe, name)
    with suppress(InputError):
        if "imported" in read_card(folder).get("provenance", {}):
            log.info("%s is imported, and is kept; remove %s to train it from the recipe", name, folder)
            return True
    return False


def _has_same_data(name: str, runner: Runner, training_set: TrainingSet, executor: Executor | None) -> bool:
    known = _last_confirmed(runner)
    fingerprint, reading = stamps(name, training_set)
    if (known.fingerprint, known.reading) == (fingerprint, reading):
        return True
    if not known.data and known.fingerprint != fingerprint:
        return False
    if not executor and training_set.seconds_to_read > QUICK_SECONDS:
        return True
    log.info("%s: its files or the reader have changed, so its data are read again to compare", name)
    statistics = training_set.reanalysis.statistics(training_set.period, executor or HERE)
    with training_set.arrays(statistics, training_set.sites()) as data:
        checksum = training_checksum(data, statistics)
        if known.data:
            is_same = checksum == known.data
        else:
            is_same = v1_model_matches_data(runner, data, statistics, training_set.recipe.workdir / "cache")
    if is_same:
        confirmed = {"model": runner.hash, "data": checksum, "fingerprint": fingerprint, "reading": reading}
        with suppress(OSError):  # in a read-only workdir the data are compared each time
            write_json(confirmation_of(runner.folder), {"format_version": FORMAT_VERSION} | confirmed)
    return is_same


def confirmation_of(folder: Path) -> Path:
    """Name the note that a model's data were found unchanged. It lies beside the folder, which never changes."""
    return folder.with_name(f".{folder.name}.json")


def _last_confirmed(runner: Runner) -> Provenance:
    with suppress(OSError, ValueError, KeyError, TypeError):
        confirmed = json.loads(confirmation_of(runner.folder).read_text(encoding="utf-8"))
        if confirmed["model"] == runner.hash:
            return Provenance.from_json(confirmed)
    return runner.metadata.provenance


def planned_models(recipe: Recipe, problems: list[str]) -> tuple[list[PlannedModel], dict[str, ModelStatus]]:
    """Give each model as it is trained, or else as it would be. What would stop training is added to `problems`."""
    statuses = model_statuses(recipe, chosen(recipe), executor=None)
    models = [
        _untrained(recipe, name, problems) if status.reason else load_model(recipe, name)
        for name, status in statuses.items()
    ]
    return models, statuses


def _untrained(recipe: Recipe, name: str, problems: list[str]) -> PlannedModel:
    section = recipe.models[name]
    predictors = stated_predictors(recipe)
    period = recipe.periods.train or predictors.reference
    target = None
    try:
        reanalysis = Reanalysis.of(recipe)
        predictors = reanalysis.predictors
        for needed in filter(None, (period, predictors.reference, recipe.periods.test)):
            reanalysis.file_slices(needed)
    except InputError as error:
        problems.append(str(error))
    try:
        target = Observations.of(recipe, section.variables, period).grid
    except InputError as error:
        problems.append(str(error))
    return PlannedModel(
        name=name,
        section=section,
        variables=section.variables,
        sampling=sampling_to_train_for(recipe, name),
        predictors=predictors,
        target=target,
        runner=None,
    )
