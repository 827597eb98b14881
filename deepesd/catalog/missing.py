"""The files that a member lacks, and the searches that would find them on ESGF."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from deepesd.brands import branded
from deepesd.catalog.members import Member, variable_names
from deepesd.errors import InputError
from deepesd.experiments import EMISSION_DRIVEN_HISTORICAL
from deepesd.variables import lookup

Facets = dict[str, str | list[str]]


class Missing(NamedTuple):
    experiment: str
    channel: str
    grid_label: str  # that of the member's other files; empty if it has none


class MissingFilesError(InputError):
    """More files would mend it."""

    def __init__(self, message: str, missing: Iterable[Missing] = ()) -> None:
        super().__init__(message)
        self.missing = tuple(missing)


class NotListedError(MissingFilesError):
    """The catalog does not list what the member would need, so the member is no candidate."""


def missing_in(error: BaseException | None) -> tuple[Missing, ...]:
    """What the error, or the one that caused it, says is missing."""
    if error is None:
        return ()
    return error.missing if isinstance(error, MissingFilesError) else missing_in(error.__cause__)


def where_they_are(member: Member, missing: Sequence[Missing], passed_over: Iterable[tuple[str, str]]) -> list[str]:
    """Say which files that a scan has passed over bear the name of what a member lacks."""
    ways_out = []
    for name, way_out in passed_over:
        variable, *facets = name.lower().split("_")
        wanted = [item.experiment.lower() for item in missing if variable in variable_names(item.channel)]
        if {member.source_id.lower(), member.member_id} <= set(facets) and set(wanted) & set(facets):
            ways_out.append(way_out)
    ways_out = list(dict.fromkeys(ways_out))
    more = f"; and {len(ways_out) - 3} more" if len(ways_out) > 3 else ""
    return [f"Files with their names are at hand: {'; '.join(ways_out[:3])}{more}"] if ways_out else []


def esgf_searches(member: Member, missing: Sequence[Missing]) -> list[Facets]:
    """Keywords for intake-esgf's `search`, one set for each experiment and variable."""
    searches: list[Facets] = []
    for item in missing:
        if member.could_run(item.experiment) and (facets := _facets(member, item)) and facets not in searches:
            searches.append(facets)
    return searches


def _facets(member: Member, missing: Missing) -> Facets | None:
    """None for the projects that intake-esgf does not know, such as CORDEX with CMIP5 drivers."""
    facets_of = (_REGIONAL if member.rcm_id else _GLOBAL).get(member.era)
    return {name: value for name, value in facets_of(member, missing).items() if value} if facets_of else None


def _cmip5(member: Member, missing: Missing) -> Facets:
    return {
        "project": "CMIP5",
        "model": member.source_id,
        "experiment": missing.experiment,
        "ensemble": member.member_id,
        "cmor_table": "day",
        "variable": lookup(missing.channel).base,
    }


def _cmip6(member: Member, missing: Missing) -> Facets:
    return {
        "project": "CMIP6",
        "source_id": member.source_id,
        "experiment_id": missing.experiment,
        "member_id": member.member_id,
        "table_id": ["day", "Eday"],
        "variable_id": lookup(missing.channel).base,
        "grid_label": missing.grid_label,
    }


def _cmip7(member: Member, missing: Missing) -> Facets:
    root, suffixes = branded(missing.channel)
    is_esm_hist = member.emission_driven and missing.experiment == "historical"
    return {
        "project": "CMIP7",
        "source_id": member.source_id,
        "experiment_id": EMISSION_DRIVEN_HISTORICAL if is_esm_hist else missing.experiment,
        "variant_label": member.member_id,
        "frequency": "day",
        "region": "glb",
        "variable_id": root,
        "variable_branding_suffix": suffixes,
    }


def _cordex_cmip6(member: Member, missing: Missing) -> Facets:
    return {
        "project": "CORDEX-CMIP6",
        "domain_id": member.domain_id,
        "driving_source_id": member.source_id,
        "driving_experiment_id": missing.experiment,
        "driving_variant_label": member.member_id,
        "source_id": member.rcm_id,
        "version_realization": member.rcm_version,
        "frequency": "day",
        "variable_id": missing.channel,  # each level is a variable of its own
    }


_GLOBAL = {"CMIP5": _cmip5, "CMIP6": _cmip6, "CMIP7": _cmip7}
_REGIONAL = {"CMIP6": _cordex_cmip6}
