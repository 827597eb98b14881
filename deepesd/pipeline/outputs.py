"""The files that a member gives: their paths, attributes and fingerprints."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from deepesd.days import iso
from deepesd.errors import InputError
from deepesd.model.folder import Predictors
from deepesd.model.runner import Runner
from deepesd.model.sampling import Sampling
from deepesd.pipeline.downscale import Output
from deepesd.pipeline.drivers import Driver, Window
from deepesd.publish import attributes as cordex
from deepesd.publish.names import drs_path, file_spans
from deepesd.publish.tables import Tables, load_tables
from deepesd.recipe.sections import ModelSection, Publish
from deepesd.regrid.grid import Grid
from deepesd.storage import digest


@dataclass(frozen=True)
class Product:
    """A model as the plan sees it. Before training it has no runner."""

    name: str
    section: ModelSection
    variables: tuple[str, ...]
    sampling: str
    predictors: Predictors
    target: Grid | None
    runner: Runner | None


@dataclass(frozen=True, eq=False)
class Job:
    """One member, experiment and five-year span. It has no window while its files are out of reach."""

    driver: Driver
    experiment: str
    days: np.ndarray
    window: Window | None
    tables: Tables
    outputs: list[Output]


def jobs_of(driver: Driver, products: list[Product], publish: Publish, version: str) -> Iterator[Job]:
    coverage, member = driver.coverage, driver.coverage.member
    tables = load_tables(member.era, publish.tables)
    domain = publish.domain_id if isinstance(publish.domain_id, str) else publish.domain_id.get(member.era)  # type: ignore[call-overload]
    if not domain:
        raise InputError(f"publish.domain_id gives no id for {member.era}")
    regional = "-".join(filter(None, [member.rcm_id, member.rcm_version, member.domain_id]))
    for experiment, days in coverage.days.items():
        source = cordex.Driver(
            member.era, member.source_id, member.member_id, coverage.institution, regional, experiment
        )
        described = [
            (
                product,
                variable,
                sampling,
                _described(tables, publish, domain, source, product, variable, sampling),
            )
            for product in products
            for realization in range(1, product.section.realizations + 1)
            for sampling in [Sampling(product.sampling, driver.recipe.seed, member.id, experiment, realization)]
            for variable in product.variables
        ]
        for span in file_spans(days):
            window = (
                None if coverage.out_of_reach or not driver.predictors.grid else driver.window(experiment, days[span])
            )
            inputs, lineage = _inputs(driver, experiment, window) if window else ("", {})
            outputs = []
            for product, variable, sampling, attributes in described:
                first, last = days[span][[0, -1]]
                path = drs_path(tables, attributes | {"version": version}, first, last)
                model = (product.runner.folder, product.runner.hash) if product.runner else (Path(), "")
                fingerprint = digest(inputs, days[span], attributes)
                dated = {"deepesd_first_day": iso(days[0]), "deepesd_fingerprint": fingerprint}
                facets = _facets(attributes, source, path.parts, domain) | {"time_range": f"{first:08d}-{last:08d}"}
                outputs.append(
                    Output(
                        str(path),
                        model,
                        variable,
                        sampling,
                        fingerprint,
                        attributes | lineage | dated,
                        facets,
                    )
                )
            yield Job(driver, experiment, days[span], window, tables, outputs)


def _described(
    tables: Tables,
    publish: Publish,
    domain: str,
    source: cordex.Driver,
    product: Product,
    variable: str,
    sampling: Sampling,
) -> dict[str, str]:
    """Every attribute here is in the fingerprint, so only those that two equal runs share belong here."""
    provenance = product.runner.contents.provenance if product.runner else {}
    settings, predictors = provenance.get("settings", {}), product.predictors
    training = f"{', '.join(predictors.channels)} from a reanalysis, against observations, {provenance.get('period')}"
    publisher = cordex.Publisher(
        domain,
        publish.domain,
        publish.institution_id,
        publish.institution,
        publish.contact,
        publish.training_id,
        publish.training or training,
        publish.license,
    )
    drawn = sampling.mode != "deterministic"
    method = cordex.Method(product.section.method_id, drawn, sampling.realization)
    return cordex.global_attributes(tables, publisher, source, method, variable, product.target) | {
        "months": " ".join(map(str, predictors.months)),
        "deepesd_member": sampling.member,
        "deepesd_experiment": sampling.experiment,
        "deepesd_realization": str(sampling.realization),
        "deepesd_model_hash": product.runner.hash if product.runner else "",
        "deepesd_model_settings": json.dumps(settings, sort_keys=True),
        "deepesd_networks": str(settings.get("networks", 1)),
        "deepesd_context_days": " ".join(map(str, predictors.context_days)),
        "deepesd_ordered": "yes" if product.runner and product.runner.contents.ordered else "no",
        "deepesd_sampling": sampling.mode,
        "deepesd_seed": str(sampling.seed if drawn else settings.get("seed", 0)),
    }


def _inputs(driver: Driver, experiment: str, window: Window) -> tuple[str, dict[str, str]]:
    """The fingerprint of all that goes into the network, and the attributes that tell of it."""
    coverage, method = driver.coverage, driver.recipe.harmonization.method
    stretches = [window.stretch, *window.statistics]
    fingerprint = digest([stretch.fingerprint for stretch in stretches], window.blocks, method, driver.regridding.key)
    own = dict.fromkeys(piece.header for piece in window.stretch.pieces)
    versions = {
        f"{row.experiment} {row.variable} {row.version or 'unversioned'}"
        for row in (coverage.origin(piece.header) for stretch in stretches for piece in stretch.pieces)
    }
    spans = [f"{iso(stretch.days[0])}/{iso(stretch.days[-1])}" for stretch in window.statistics]
    return fingerprint, {
        "deepesd_harmonization": method + (f"; reference {spans[0]}; blocks {', '.join(spans[1:])}" if spans else ""),
        "deepesd_regridding": Path(driver.predictors.regrid).name,
        "deepesd_source_files": ", ".join(sorted(Path(header.asset.location).name for header in own)),
        "deepesd_source_versions": ", ".join(sorted(versions)),
        "deepesd_source_tracking_ids": " ".join(sorted({h.tracking_id for h in own if h.tracking_id})) or "none",
        "deepesd_splice": "; ".join(coverage.splices(experiment, window.stretch.pieces)) or "none",
    }


def _facets(attributes: dict[str, str], source: cordex.Driver, parts: tuple[str, ...], domain: str) -> dict[str, str]:
    """The columns of the output's catalog, in CORDEX-CMIP6 terms for both profiles."""
    return {
        "project_id": parts[0],
        "activity_id": parts[1],
        "domain_id": domain,
        "institution_id": parts[3],
        "driving_source_id": source.source_id,
        "driving_experiment_id": source.experiment,
        "driving_variant_label": source.variant,
        "source_id": attributes.get("source_id") or attributes["model_id"],
        "version_realization": attributes.get("version_realization") or attributes["rcm_version_id"],
        "frequency": "day",
        "variable_id": attributes["variable_id"],
        "version": parts[-2],
        "member": attributes["deepesd_member"],
        "esd_method_id": attributes["esd_method_id"],
        "training_id": attributes["training_id"],
        "realization": attributes["deepesd_realization"],
    }
