"""The global attributes of each profile."""

import re
from dataclasses import dataclass

import numpy as np

from deepesd.publish.profiles import OWN, Tables
from deepesd.regrid.grid import Grid

FORMAT_VERSION = 1
REFERENCES = (
    "Bano-Medina, J. (2021): Deep convolutional neural networks for statistical downscaling of climate change "
    "projections. PhD thesis, Universidad de Cantabria"
)


@dataclass(frozen=True, kw_only=True)
class Publisher:
    project: str
    domain_id: str
    domain: str
    institution_id: str
    institution: str
    contact: str
    training_id: str
    training: str
    license: str
    rerun: int = 1


@dataclass(frozen=True, kw_only=True)
class DriverAttributes:
    era: str
    source_id: str
    variant: str
    institution_id: str
    description: str  # as its files give it
    regional: str  # the RCM between the GCM and us, if there is one
    experiment: str

    @property
    def id(self) -> str:
        return "-".join(filter(None, [self.source_id, self.regional]))


@dataclass(frozen=True, kw_only=True)
class MethodAttributes:
    method_id: str
    description: str
    sampled: bool
    realization: int


def global_attributes(
    tables: Tables,
    publisher: Publisher,
    driver: DriverAttributes,
    method: MethodAttributes,
    *,
    variable: str,
    grid: Grid | None,
) -> dict[str, str]:
    attributes = {
        "Conventions": tables.header["Conventions"],
        "project_id": tables.profile.project_id or publisher.project,
        "product": tables.header["product"],
        "frequency": "day",
        "variable_id": variable,
        "title": f"{driver.source_id} {driver.experiment} downscaled with {method.method_id}",
        "institution": publisher.institution or publisher.institution_id,
        "contact": publisher.contact,
        "references": REFERENCES,
        # One text for all variables: the vocabulary registers it with the source_id.
        "source": f"{method.method_id}, perfect-prognosis statistical downscaling",
        "esd_method": method.description,
        "esd_method_id": method.method_id,
        "training": publisher.training,
        "training_id": publisher.training_id,
    }
    attributes |= _BY_PROFILE[tables.profile.name](tables, publisher, driver, method)
    if method.sampled:
        attributes["stochastic_output"] = "yes"
    if grid:
        attributes["grid"] = describe_grid(grid)
    if grid and grid.is_stations:
        attributes["featureType"] = "timeSeries"
        if tables.profile.is_cordex:
            attributes["comment"] = "Station series are outside the CORDEX rules, which cover only grids."
    return attributes


def _own(tables: Tables, publisher: Publisher, driver: DriverAttributes, method: MethodAttributes) -> dict[str, str]:
    """The terms of CORDEX-CMIP6, which suit drivers of any era, without its vocabulary or its licence."""
    attributes = {
        "activity_id": "ESD",
        "mip_era": driver.era,
        "source_type": "ESD-PP",
        "domain_id": publisher.domain_id,
        "domain": publisher.domain or publisher.domain_id,
        "institution_id": publisher.institution_id,
        "driving_institution_id": driver.institution_id or "unknown",
        "driving_source_id": driver.id,
        "driving_source": driver.description or driver.id,
        "driving_experiment_id": driver.experiment,
        "driving_experiment": driver.experiment,
        "driving_variant_label": driver.variant,
        "source_id": f"{method.method_id}-{publisher.training_id}",
        "version_realization": f"v{publisher.rerun}-r{method.realization}",
    }
    info = []
    if publisher.rerun > 1:
        info.append(f"A rerun, which replaces v{publisher.rerun - 1}")
    if method.realization > 1:
        first = f"v{publisher.rerun}-r1"
        info.append(
            f"Realization {method.realization}: the same model and predictors as in {first}, with other random draws"
        )
    if info:
        attributes["version_realization_info"] = ". ".join(info)
    if publisher.license:
        attributes["license"] = publisher.license
    return attributes


def _cmip6(tables: Tables, publisher: Publisher, driver: DriverAttributes, method: MethodAttributes) -> dict[str, str]:
    domain = tables.vocabulary["domain_id"].get(publisher.domain_id, {}).get("domain", publisher.domain_id)
    experiment = tables.vocabulary["driving_experiment_id"].get(driver.experiment, {})
    registered = tables.drivers.get(driver.id, {})
    return _own(tables, publisher, driver, method) | {
        "domain": publisher.domain or domain,
        "driving_source": registered.get("driving_source") or driver.description or driver.id,
        "driving_experiment": experiment.get("driving_experiment", driver.experiment),
        "license": publisher.license or tables.vocabulary["license"][0],
    }


def _cmip5(tables: Tables, publisher: Publisher, driver: DriverAttributes, method: MethodAttributes) -> dict[str, str]:
    # A CORDEX run already names its GCM with the institute in front.
    institute = "" if driver.regional else re.sub(r"[^A-Za-z0-9]+", "-", driver.institution_id).strip("-")
    model = "-".join(filter(None, [institute, driver.id]))
    return {
        "CORDEX_domain": publisher.domain_id,
        "institute_id": publisher.institution_id,
        "driving_model_id": model,
        "driving_model_ensemble_member": driver.variant,
        "experiment_id": driver.experiment,
        "experiment": driver.experiment,
        "driving_experiment_name": driver.experiment,
        "driving_experiment": f"{model}, {driver.experiment}, {driver.variant}",
        "model_id": f"{publisher.institution_id}-{method.method_id}",
        "rcm_version_id": f"v{publisher.rerun}" + (f"-r{method.realization}" if method.realization > 1 else ""),
    } | ({"license": publisher.license} if publisher.license else {})


_BY_PROFILE = {"CMIP5": _cmip5, "CMIP6": _cmip6, OWN: _own}


def describe_grid(grid: Grid) -> str:
    if grid.is_stations:
        return f"{grid.size} stations"
    if grid.is_regular or grid.is_rotated:
        axis = grid.lat if grid.is_regular else grid.y
        kind = "Regular" if grid.is_regular else "Rotated-pole"
        return f"{kind} latitude-longitude with {spacing(axis):.4g} degree grid spacing"
    if grid.y is not None:
        kind = grid.mapping["grid_mapping_name"].replace("_", " ").capitalize()
        return f"{kind} with {spacing(grid.y) / 1000:.4g} km grid spacing"
    return f"Curvilinear with about {spacing(grid.lat[:, 0]):.2g} degree grid spacing"


def spacing(axis: np.ndarray | None) -> float:
    return float(np.median(np.abs(np.diff(axis)))) if axis is not None and len(axis) > 1 else 0.0
