"""The datasets that a member gives: their paths, attributes and facets."""

import itertools
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from deepesd.catalog.coverage import Coverage
from deepesd.days import iso
from deepesd.model.draws import Sampling
from deepesd.model.metadata import ModelMetadata, PredictorChoice
from deepesd.model.runner import Runner
from deepesd.publish import attributes as cordex
from deepesd.publish.names import drs_path
from deepesd.publish.profiles import profile_for
from deepesd.publish.tables import Tables, load_tables
from deepesd.recipe.schema import Recipe
from deepesd.recipe.sections import ModelSection, Publish
from deepesd.regrid.grid import Grid
from deepesd.targets import target_variable
from deepesd.workflows.produce.descriptions import harmonization_text, method_text, training_text


@dataclass(frozen=True, kw_only=True)
class PlannedModel:
    """A model as the plan sees it. Before training it has no runner, and its grids may be unknown."""

    name: str
    section: ModelSection
    variables: tuple[str, ...]
    sampling: str
    predictors: PredictorChoice
    target: Grid | None
    runner: Runner | None


@dataclass(frozen=True, kw_only=True)
class OutputDataset:
    """One variable of one realization of one model, for one member and experiment."""

    model: PlannedModel
    variable: str
    sampling: Sampling
    tables: Tables
    attributes: dict[str, str]
    facets: dict[str, str]

    def path(self, version: str, days: np.ndarray) -> str:
        return str(drs_path(self.tables, self.attributes | {"version": version}, days[0], days[-1]))


@dataclass(frozen=True, kw_only=True)
class DrivenRun:
    """One experiment of a member, or of the reanalysis."""

    member: str
    driver: cordex.DrivingModel
    calendar: str
    days: np.ndarray


def datasets_of(
    recipe: Recipe, publish: Publish, coverage: Coverage, experiment: str, models: list[PlannedModel]
) -> Iterator[OutputDataset]:
    member = coverage.member
    driver = cordex.DrivingModel(
        era=member.era,
        source_id=member.gcm,
        variant=member.member_id,
        institution_id=coverage.institution,
        description=coverage.description,
        regional="-".join(filter(None, [member.rcm_id, member.rcm_version, member.domain_id])),
        experiment=experiment,
    )
    run = DrivenRun(member=member.id, driver=driver, calendar=coverage.calendar, days=coverage.days[experiment])
    for model in models:
        yield from model_datasets(recipe, publish, run, model, partial(harmonization_text, recipe.harmonization.method))


def model_datasets(
    recipe: Recipe, publish: Publish, run: DrivenRun, model: PlannedModel, adjustment: Callable[[ModelMetadata], str]
) -> Iterator[OutputDataset]:
    """`adjustment` says, for the attribute `training`, how the run's predictors are treated."""
    tables = load_tables(profile_for(publish.project, run.driver.era).name, publish.tables)
    training, description = publish.training, ""
    if model.runner:  # without one, only the paths are asked for
        metadata = model.runner.metadata
        reanalysis = publish.evaluation.source_id if publish.evaluation else None
        training = training or training_text(metadata, reanalysis=reanalysis, adjustment=adjustment(metadata))
        description = method_text(metadata)
    publisher = _publisher(publish, run.driver.era, training)
    for realization, variable in itertools.product(range(1, model.section.realizations + 1), model.variables):
        sampling = Sampling(
            model.sampling,
            seed=recipe.seed,
            member=run.member,
            experiment=run.driver.experiment,
            realization=realization,
            calendar=run.calendar,
        )
        method = cordex.Method(
            method_id=model.section.method_id,
            description=description,
            sampled=model.sampling != "deterministic",
            realization=realization,
        )
        attributes = cordex.global_attributes(
            tables, publisher, run.driver, method, variable=variable, grid=model.target
        )
        attributes |= _model_attributes(model, sampling) | {"deepesd_first_day": iso(run.days[0])}
        yield OutputDataset(
            model=model,
            variable=variable,
            sampling=sampling,
            tables=tables,
            attributes=attributes,
            facets=_facets(attributes, run.driver),
        )


def follows_rain_rate(model: PlannedModel) -> bool:
    quantity = target_variable(model.variables[0])
    return model.section.signal == "anchored" and quantity.follows_warming and quantity.change == "ratio"


def _signal_text(model: PlannedModel) -> str:
    return f"anchored, {model.section.rain_rate:g} % per K" if follows_rain_rate(model) else model.section.signal


def _provenance(model: PlannedModel) -> dict[str, Any]:
    return model.runner.metadata.provenance if model.runner else {}


def _trained_on(model: PlannedModel) -> str:
    provenance = _provenance(model)
    origin = {"predictors": "a reanalysis", "targets": "observations"} | provenance.get("trained_on", {})
    channels = ", ".join(model.predictors.channels)
    return f"{channels} from {origin['predictors']}, against {origin['targets']}, {provenance.get('period')}"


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
    )


def _model_attributes(model: PlannedModel, sampling: Sampling) -> dict[str, str]:
    settings = _provenance(model).get("settings", {})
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


def _facets(attributes: dict[str, str], driver: cordex.DrivingModel) -> dict[str, str]:
    """The columns of the output's catalog, in CORDEX-CMIP6 terms for every profile."""
    return {
        "project_id": attributes["project_id"],
        "activity_id": attributes.get("activity_id") or attributes["product"],
        "domain_id": attributes.get("domain_id") or attributes["CORDEX_domain"],
        "institution_id": attributes.get("institution_id") or attributes["institute_id"],
        "driving_source_id": driver.source_id,
        "driving_experiment_id": driver.experiment,
        "driving_variant_label": driver.variant,
        "source_id": attributes.get("source_id") or attributes["model_id"],
        "version_realization": attributes.get("version_realization") or attributes["rcm_version_id"],
        "frequency": "day",
        "variable_id": attributes["variable_id"],
        "member": attributes["deepesd_member"],
        "esd_method_id": attributes["esd_method_id"],
        "training_id": attributes["training_id"],
        "realization": attributes["deepesd_realization"],
    }
