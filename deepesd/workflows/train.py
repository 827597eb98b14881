"""`train`: find the models that are out of date, fit them with their folds, and put them in place."""

import logging
import shutil
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from deepesd.compute.executor import Executor
from deepesd.downscaling.screen import Verdict
from deepesd.errors import InputError
from deepesd.fitting.fits import ModelFit, SharedData, holds_fit, link_network, set_aside
from deepesd.fitting.review import review_data
from deepesd.fitting.weather import weather_generators
from deepesd.inputs.model_status import ModelStatus, model_statuses, stamps
from deepesd.inputs.models import (
    chosen,
    fold_folder,
    folder_of,
    generators_to_tie_to,
    held_out,
    is_trained,
    keep_methods,
    sampling_to_train_for,
    training_settings,
)
from deepesd.inputs.observed_means import doubts_about, observed_mean
from deepesd.inputs.training_set import TrainingSet, training_checksum
from deepesd.model.folder import write_folder
from deepesd.model.metadata import Provenance, ReanalysisStatistics
from deepesd.model.runner import Runner
from deepesd.outputs.published import resting_on
from deepesd.outputs.work import output_root
from deepesd.publish.records import records
from deepesd.recipe.schema import Recipe
from deepesd.revisions import REVISIONS, raised
from deepesd.screening.findings import FaultError, refuse_faults, warn_of_suspects
from deepesd.storage import atomic, digest, locked, sweep
from deepesd.training.data import TrainingData
from deepesd.training.entry import check_size

log = logging.getLogger(__name__)


def train(recipe: Recipe, *, model: str | None = None) -> dict[str, Path]:
    """Fit the recipe's models and export them to ONNX. A model that is up to date is left as it is.

    Parameters
    ----------
    recipe : Recipe
    model : str, optional
        The name of one of the recipe's models. By default, all of them.

    Returns
    -------
    dict of str to pathlib.Path
        The folder of each model.

    Raises
    ------
    InputError
        If the reanalysis or the observations cannot be used. Every model is checked before any is fitted.
    WorkError
        If a fit fails.

    Examples
    --------
    >>> folders = deepesd.train(deepesd.Recipe.load("deepesd-demo/recipe.yaml"), model="tas")
    """
    with Executor(recipe.cluster) as executor:
        fit_models(recipe, outdated_models(recipe, executor, model), executor)
    keep_methods(recipe, chosen(recipe, model))
    return {name: folder_of(recipe, name) for name in chosen(recipe, model)}


@dataclass(frozen=True)
class OutdatedModel:
    name: str
    training_set: TrainingSet
    sites: np.ndarray
    folds: list[np.ndarray]  # the rows that each holds out


def outdated_models(recipe: Recipe, executor: Executor, model: str | None = None) -> list[OutdatedModel]:
    """List the models that `train` would fit, each checked for what would stop it. No model is touched."""
    outdated = []
    statuses = model_statuses(recipe, chosen(recipe, model), executor)
    _refuse_known_faults(recipe, statuses)
    for name, (reason, training_set, _) in statuses.items():
        if not training_set:  # it has a `path`, or is imported
            continue
        if recipe.periods.test and recipe.periods.test.overlaps(training_set.period):
            log.warning("periods.test overlaps periods.train, so its scores will flatter the models")
        sampling_to_train_for(recipe, name)
        if not reason:
            log.info("%s is up to date", name)
            continue
        if is_trained(recipe, name):
            log.info("%s is out of date: %s", name, reason)
        folds = held_out(training_set.days, recipe.periods.folds) if recipe.periods.folds else []
        sites = training_set.sites()
        check_size(recipe.models[name], training_set.input_shape, len(sites))
        outdated.append(OutdatedModel(name, training_set, sites, folds))
    return outdated


def _refuse_known_faults(recipe: Recipe, statuses: dict[str, ModelStatus]) -> None:
    """Refuse what the headers or the cache show of the reanalysis, also for models that are up to date."""
    training_sets = {name: status.training_set for name, status in statuses.items() if status.training_set}
    try:
        for training_set in list(training_sets.values())[:1]:  # they share the reanalysis
            refuse_faults(training_set.screening().known_findings())
    except FaultError as error:
        if not (trained := [name for name in training_sets if not statuses[name].reason]):
            raise
        variables = {variable for name in trained for variable in recipe.models[name].variables}
        root = output_root(recipe)
        paths = [record.path for record in records(root) if record.facets["variable_id"] in variables]
        raise InputError(f"{error}\n  {', '.join(trained)} learnt from these days{resting_on(root, paths)}") from None


def fit_models(recipe: Recipe, models: list[OutdatedModel], executor: Executor) -> None:
    """Fit the models and their folds, and put in place those that succeed. Then the first failure is raised."""
    if not models:
        return
    sweep(recipe.workdir)
    doubts = _review_observations(recipe, models)
    first = models[0].training_set
    screening = first.screening().task
    verdict = executor.values("reading the reanalysis", [screening])[screening.key]
    warn_of_suspects(verdict.findings)
    statistics = first.reanalysis.statistics(first.period, executor)  # the same for every model
    with ExitStack() as stack:
        for name in sorted(model.name for model in models):  # the same run may have been started twice
            stack.enter_context(locked(recipe.workdir / "models" / f".{name}.lock"))
        prepared = []
        for model in models:
            data = stack.enter_context(model.training_set.arrays(statistics, model.sites))
            prepared.append(_prepared(recipe, model, data, statistics, doubts[model.name], verdict))
        # The largest go first, so that none is left to run alone at the end.
        fits = sorted((fit for each in prepared for fit in each.fits if not fit.is_done), key=lambda fit: -fit.memory)
        tasks = {task: fit for fit in fits for task in fit.tasks()}
        with executor:  # workers that have trained hold much memory, so later work gets new ones
            outcomes = executor.run(f"training {len(fits)} models", list(tasks))
            errors = {tasks[task]: error for task, _, error in outcomes if error}
        for each in prepared:
            if not errors.keys() & set(each.fits):
                _put_in_place(recipe, each)
    if errors:
        raise next(iter(errors.values()))


def _review_observations(recipe: Recipe, models: list[OutdatedModel]) -> dict[str, list[str]]:
    """Say what was understood of each observed variable. Returns the doubts about each model's."""
    fields = {field.name: field for model in models for field in model.training_set.observations.fields}
    means = [observed_mean(field, recipe.months) for field in fields.values()]
    for mean in means:
        log.info("%s", mean)
    doubts = doubts_about(means, recipe)
    for doubt in doubts.values():
        log.warning("%s", doubt)
    return {model.name: [doubts[v] for v in recipe.models[model.name].variables if v in doubts] for model in models}


@dataclass(frozen=True)
class _PreparedModel:
    name: str
    fits: list[ModelFit]  # on all days, and then without each fold
    provenance: Provenance


def _prepared(
    recipe: Recipe,
    model: OutdatedModel,
    data: TrainingData,
    statistics: ReanalysisStatistics,
    doubts: list[str],
    verdict: Verdict,
) -> _PreparedModel:
    """Review a model's data, and describe its fit on all days and without each fold."""
    name = model.name
    section = recipe.models[name]
    training_set = model.training_set
    settings = training_settings(recipe, name)
    checksum = training_checksum(data, statistics)
    fingerprint, reading = stamps(name, training_set)
    review = review_data(name, training_set, data)
    provenance = replace(
        review,
        settings=settings,
        fingerprint=fingerprint,
        reading=reading,
        data=checksum,
        training_revision=REVISIONS["training"],
        trained_on=training_set.model_runs(),
        doubts=[*doubts, *(review.doubts or ())],
        findings=[*map(asdict, verdict.findings), *review.findings],
        relations=dict(verdict.relations),
    )
    metadata = training_set.metadata(section, statistics, model.sites)
    of_network = {key: value for key, value in settings.items() if key not in ("folds", "calibration")}
    key = digest(of_network, checksum, metadata.predictors.key, *raised("training"))
    place = folder_of(recipe, name)
    cache = recipe.workdir / "cache"
    whole = ModelFit(
        title=f"{name} ({section.architecture})",
        shared=SharedData.of(data, metadata, training_set.reanalysis.calendar),
        network=section,
        context_days=metadata.predictors.context_days,
        seed=recipe.seed,
        key=digest(name, key),
        # Where only the folds or the ties to other models have changed, its network stays.
        folder=place if holds_fit(place, digest(name, key)) else cache / "fitted" / digest(name, key),
        cache=cache,
    )
    folds = [
        replace(whole, title=f"{name}, fold {n}", held=rows, key=digest(name, key, rows), folder=fold_folder(place, n))
        for n, rows in enumerate(model.folds, 1)
    ]
    return _PreparedModel(name, [whole, *folds], provenance)


def _put_in_place(recipe: Recipe, model: _PreparedModel) -> None:
    """Give a fitted model its weather generators and its provenance, and replace the model before it."""
    whole, *folds = model.fits
    destination = folder_of(recipe, model.name)
    metadata = replace(Runner.load(whole.folder).metadata, weather=())
    report = metadata.provenance.fit
    provenance = replace(model.provenance, fit=report, fit_key=whole.key, fold_keys=[fold.key for fold in folds])
    for warning in report["warnings"]:
        log.warning("%s: %s", model.name, warning)
    log.info(
        "%s: %s parameters, fitted in %.0f CPU seconds", model.name, f"{report['parameters']:,}", report["cpu_seconds"]
    )
    if folds and metadata.distribution.can_be_drawn:
        earlier = generators_to_tie_to(recipe, model.name)
        provenance = replace(provenance, tied_to=[generator.name for generator in earlier])
        is_full = recipe.models[model.name].calibration == "full"
        metadata = replace(metadata, weather=weather_generators(whole, folds, earlier, is_full=is_full))
    with atomic(destination) as folder:
        folder.mkdir()
        link_network(whole.folder, folder)
        write_folder(folder, replace(metadata, provenance=provenance))
        set_aside(destination, successor=folder, workdir=recipe.workdir)
    keep_methods(recipe, [model.name])
    if whole.folder != destination:
        shutil.rmtree(whole.folder, ignore_errors=True)
