"""The datasets that a run gives: their paths, attributes and facets. No fingerprint holds their wording."""

import itertools
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from deepesd.catalog.members import Member
from deepesd.days import iso
from deepesd.downscaling.job import RunId
from deepesd.inputs.models import PlannedModel
from deepesd.model.draws import Sampling
from deepesd.model.metadata import ModelMetadata, Provenance
from deepesd.publish import attributes as cordex
from deepesd.publish.attributes import DriverAttributes, MethodAttributes
from deepesd.publish.names import drs_path
from deepesd.publish.profiles import Tables, load_tables, profile_for
from deepesd.recipe.schema import Recipe, required
from deepesd.recipe.sections import Publish
from deepesd.targets import target_variable
from deepesd.training.architectures import ARCHITECTURE_KEYS, ARCHITECTURES, NeuralArchitecture

_OUT_OF_FOLD = "In this run, each day is predicted from the reanalysis by a model that was trained without its fold."


@dataclass(frozen=True, kw_only=True)
class OutputDataset:
    """One variable of one realization of one model, for one run: a folder of five-year files."""

    model: PlannedModel
    variable: str
    sampling: Sampling
    tables: Tables
    attributes: dict[str, str]
    facets: dict[str, str]

    def path(self, version: str, days: np.ndarray) -> str:
        """Name the file of these days, below the root."""
        return str(drs_path(self.tables, self.attributes | {"version": version}, days[0], days[-1]))


def datasets_of(
    recipe: Recipe, run: RunId, driver: DriverAttributes, model: PlannedModel, *, first_day: int, is_out_of_fold: bool
) -> Iterator[OutputDataset]:
    """Yield a dataset for each realization and variable that a model gives for a run."""
    publish = required(recipe.publish, "publish", "to name the files")
    tables = load_tables(profile_for(publish.project, driver.era).name, publish.tables)
    training = publish.training
    description = ""
    if model.runner:  # without one, only the paths are asked for
        metadata = model.runner.metadata
        reanalysis = publish.evaluation.source_id if publish.evaluation else None
        adjustment = _OUT_OF_FOLD if is_out_of_fold else harmonization_text(recipe.harmonization.method, metadata)
        training = training or training_text(metadata, reanalysis=reanalysis, adjustment=adjustment)
        description = method_text(metadata)
    publisher = _publisher(publish, driver.era, training)
    for realization, variable in itertools.product(range(1, model.section.realizations + 1), model.variables):
        sampling = Sampling(model.sampling, recipe.seed, run.member, run.experiment, realization, calendar=run.calendar)
        method = MethodAttributes(
            method_id=model.section.method_id,
            description=description,
            sampled=model.sampling != "deterministic",
            realization=realization,
        )
        attributes = cordex.global_attributes(tables, publisher, driver, method, variable=variable, grid=model.target)
        attributes |= model_attributes(model, sampling) | {"deepesd_first_day": iso(first_day)}
        yield OutputDataset(
            model=model,
            variable=variable,
            sampling=sampling,
            tables=tables,
            attributes=attributes,
            facets=facets_of(attributes),
        )


def follows_rain_rate(model: PlannedModel) -> bool:
    quantity = target_variable(model.variables[0])
    return model.section.signal == "anchored" and quantity.follows_warming and quantity.change == "ratio"


def _signal_text(model: PlannedModel) -> str:
    return f"anchored, {model.section.rain_rate:g} % per K" if follows_rain_rate(model) else model.section.signal


def _trained_on(model: PlannedModel) -> str:
    provenance = model.runner.metadata.provenance if model.runner else Provenance()
    origin = {"predictors": "a reanalysis", "targets": "observations"} | (provenance.trained_on or {})
    channels = ", ".join(model.predictors.channels)
    return f"{channels} from {origin['predictors']}, against {origin['targets']}, {provenance.period}"


def _publisher(publish: Publish, era: str, training: str) -> cordex.Publisher:
    return cordex.Publisher(
        project=publish.project,
        domain_id=publish.domain_for(era),
        domain=publish.domain,
        institution_id=publish.institution_id,
        institution=publish.institution,
        contact=publish.contact,
        training_id=publish.training_id,
        training=training,
        license=publish.license,
        rerun=publish.rerun,
    )


def model_attributes(model: PlannedModel, sampling: Sampling) -> dict[str, str]:
    """Say which model made a field, and how it was drawn."""
    settings = model.runner.metadata.provenance.settings if model.runner else {}
    return {
        "months": " ".join(map(str, model.predictors.months)),
        "deepesd_member": sampling.member,
        "deepesd_experiment": sampling.experiment,
        "deepesd_realization": str(sampling.realization),
        "deepesd_model_hash": model.runner.hash if model.runner else "",
        "deepesd_model_settings": json.dumps(settings, sort_keys=True),
        "deepesd_trained_on": _trained_on(model),
        "deepesd_networks": str(settings.get("networks", 1)),
        "deepesd_context_days": " ".join(map(str, model.predictors.context_days)),
        "deepesd_ordered": "yes" if model.runner and model.runner.metadata.ordered else "no",
        "deepesd_sampling": sampling.mode,
        "deepesd_signal": _signal_text(model),
        "deepesd_seed": str(settings.get("seed", 0) if sampling.mode == "deterministic" else sampling.seed),
    }


def facets_of(attributes: dict[str, str]) -> dict[str, str]:
    """Fill the columns of the output's catalog, in CORDEX-CMIP6 terms for every profile."""
    member = Member.from_id(attributes["deepesd_member"])
    return {
        "project_id": attributes["project_id"],
        "activity_id": attributes.get("activity_id") or attributes["product"],
        "domain_id": attributes.get("domain_id") or attributes["CORDEX_domain"],
        "institution_id": attributes.get("institution_id") or attributes["institute_id"],
        "driving_source_id": member.gcm,
        "driving_experiment_id": attributes["deepesd_experiment"],
        "driving_variant_label": member.member_id,
        "source_id": attributes.get("source_id") or attributes["model_id"],
        "version_realization": attributes.get("version_realization") or attributes["rcm_version_id"],
        "frequency": attributes["frequency"],
        "variable_id": attributes["variable_id"],
        "member": attributes["deepesd_member"],
        "esd_method_id": attributes["esd_method_id"],
        "training_id": attributes["training_id"],
        "realization": attributes["deepesd_realization"],
    }


def method_text(metadata: ModelMetadata) -> str:
    """Describe the model, for the attribute `esd_method`."""
    settings = metadata.provenance.settings
    fit = metadata.provenance.fit
    sentences = [f"Perfect-prognosis regression on large-scale predictor fields by {_architecture_text(settings)}"]
    if settings.get("networks", 1) > 1:
        sentences.append(f"The mean of {settings['networks']} such networks")
    if fit.get("parameters"):
        sentences.append(f"{fit['parameters']:,} parameters")
    distribution = metadata.distribution
    sentences.append(
        f"It predicts {', '.join(metadata.variables)} for each day and site, with the distribution "
        f"{distribution.name} ({', '.join(distribution.parameters)})"
    )
    return ". ".join(sentences) + "."


def _architecture_text(settings: Mapping[str, Any]) -> str:
    if (name := settings.get("architecture")) not in ARCHITECTURES:
        return "an imported network"
    is_neural = isinstance(ARCHITECTURES[name], NeuralArchitecture)
    keys = [f"{key} {settings[key]}" for key in ARCHITECTURE_KEYS if settings.get(key)]
    kind = "the convolutional neural network" if is_neural else "the generalized linear model"
    return f"{kind} {name} ({', '.join(keys)})" if keys else f"{kind} {name}"


def training_text(metadata: ModelMetadata, *, reanalysis: str | None, adjustment: str) -> str:
    """Describe the training, for the attribute `training`. `adjustment` says how the predictors were treated."""
    predictors, provenance = metadata.predictors, metadata.provenance
    origin = {"predictors": reanalysis or "a reanalysis", "targets": "observations"} | (provenance.trained_on or {})
    origin |= {role: f"{origin[role]} ({names})" for role, names in provenance.files.items()}
    context = f", on the days {list(predictors.context_days)} about each day" if any(predictors.context_days) else ""
    months = f", in the months {list(predictors.months)}" if len(predictors.months) < 12 else ""
    return (
        f"Trained on {provenance.period}{months}. "
        f"Predictors: {', '.join(predictors.channels)} from {origin['predictors']}, on {predictors.grid}{context}, "
        "each cell standardized by its mean and standard deviation in training. "
        f"Predictands: {', '.join(metadata.variables)} from {origin['targets']}, at {len(metadata.sites)} sites of "
        f"{metadata.target}. {adjustment}"
    )


def harmonization_text(method: str, metadata: ModelMetadata) -> str:
    adjusted = {"mean": "mean", "mean-variance": "mean and variance", "own-statistics": "mean", "none": None}[method]
    if not adjusted:
        return "The driving model's predictors are not adjusted."
    then = ", and then standardized by their own statistics" if method == "own-statistics" else ""
    return (
        f"The driving model's predictors are adjusted, month by month, to the {adjusted} of the training predictors "
        f"over {metadata.predictors.reference}{then}."
    )
