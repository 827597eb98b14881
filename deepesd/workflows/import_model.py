"""`import-model`: a model folder around a network that was trained elsewhere."""

import logging
from dataclasses import replace
from pathlib import Path

from deepesd.compute.executor import Executor
from deepesd.errors import InputError
from deepesd.fitting.fits import complete_model, set_aside
from deepesd.fitting.import_checks import compared_with_source, import_doubts
from deepesd.fitting.review import review_data
from deepesd.inputs.models import chosen, folder_of, keep_methods, sampling_mode
from deepesd.inputs.reanalysis import Reanalysis
from deepesd.inputs.training_set import TrainingSet
from deepesd.model.distributions import distribution_named
from deepesd.model.runner import Runner
from deepesd.recipe.schema import Recipe
from deepesd.storage import atomic, locked, scratch, sha256
from deepesd.training.export.foreign_head import ForeignHead
from deepesd.training.export.imported import NetworkLayout, wrap_model
from deepesd.variables import GAMMA_OFFSET

log = logging.getLogger(__name__)


def import_model(
    recipe: Recipe,
    name: str,
    source: Path,
    *,
    outputs: tuple[str, ...],
    units: str | None,
    layout: NetworkLayout,
    wet_threshold: float,
    check: str | None,
    overwrite: bool,
) -> Path:
    """Make `source` the recipe's model `name`. Statistics and thresholds come from the training period.

    `check` names a file of the source's own predictions. A model that does not repeat them is not kept.
    """
    section, destination = chosen(recipe, name)[name], folder_of(recipe, name)
    if section.path:
        raise InputError(f"models.{name} has a `path`, which is only ever read: remove it to import into the workdir")
    if not source.is_file():
        raise InputError(f"{source} is not a file")
    if destination.exists() and not overwrite:
        raise InputError(f"{destination} already holds a model: use --overwrite to replace it")
    head = ForeignHead(section.variables, outputs, units)
    if wet_threshold != GAMMA_OFFSET and not (
        distribution_named(head.distribution).has_dry_days and 0 <= wet_threshold <= 1
    ):
        raise InputError("--wet-threshold is for a head with a probability of rain, and lies between 0 and 1 mm")
    distribution = distribution_named(head.distribution, wet_threshold)
    sampling_mode(name, section, distribution)

    origin = {"file": source.name, "sha256": sha256(source), "head": outputs, "units": units, **vars(layout)}
    training_set = TrainingSet.of(recipe, Reanalysis.of(recipe), section.variables)
    network = section.model_copy(update={"distribution": head.distribution})
    with locked(destination.with_name(f".{name}.lock")):
        with Executor(recipe.cluster) as executor:
            statistics = training_set.reanalysis.statistics(training_set.period, executor)
        sites = training_set.sites()
        metadata = replace(training_set.metadata(network, statistics, sites), distribution=distribution)
        with training_set.arrays(statistics, sites) as data, atomic(destination) as folder:
            folder.mkdir()
            provenance = review_data(name, training_set, data)
            provenance = replace(provenance, imported=origin, fit=wrap_model(source, head, layout, data, folder))
            with scratch(recipe.workdir / "cache") as room:
                doubts = list(import_doubts(source, head, layout, distribution, data, room))
            for doubt in doubts:
                log.warning("%s", doubt)
            provenance = replace(provenance, doubts=[*(provenance.doubts or ()), *doubts])
            complete_model(folder, metadata, data, provenance=provenance, cache=recipe.workdir / "cache")
            for line in compared_with_source(Runner.load(folder), training_set.reanalysis, check) if check else ():
                log.info("%s", line)
            set_aside(destination, successor=folder, workdir=recipe.workdir)
    keep_methods(recipe, [name])
    return destination
