"""What CORDEX's draft protocol for statistical downscaling still asks of a recipe."""

from collections.abc import Iterator, Sequence

from deepesd.catalog.coverage import Coverage
from deepesd.days import ALL_MONTHS, Period
from deepesd.inputs.models import PlannedModel
from deepesd.publish.attributes import describe_grid, spacing
from deepesd.publish.profiles import CORDEX, load_tables
from deepesd.recipe.schema import Recipe
from deepesd.recipe.sections import Publish

_REANALYSIS = "ERA5"
_FOLDS = (Period.of_years(1979, 1999), Period.of_years(2000, 2020))
_EXPERIMENTS = {
    "historical": Period.of_years(1950, 2014),
    "ssp370": Period.of_years(2015, 2100),
    "ssp126": Period.of_years(2015, 2100),
}
_VARIABLES = ("tas", "tasmin", "tasmax", "pr")
_COARSEST = 0.25  # degrees
_FIRST_MEMBERS = (
    "GFDL-ESM4_r1i1p1f1",
    "IPSL-CM6A-LR_r1i1p1f1",
    "MPI-ESM1-2-HR_r1i1p1f1",
    "MRI-ESM2-0_r1i1p1f1",
    "UKESM1-0-LL_r1i1p1f2",
)


def still_asked(recipe: Recipe, models: Sequence[PlannedModel], members: Sequence[Coverage] | None) -> list[str]:
    """A line for each demand that is not met, and none under a project of one's own.

    `members` are the usable ones, or None where only some were looked at.
    """
    publish = recipe.publish
    if not publish or publish.project != CORDEX:
        return []
    lines = [
        *_evaluation(recipe, publish),
        *_experiments(recipe, models),
        *_outputs(models),
        *(_drivers(members) if members is not None else ()),
        *_registration(publish, models),
        *_descriptions(publish, members or ()),
    ]
    return list(dict.fromkeys(lines))


def _evaluation(recipe: Recipe, publish: Publish) -> Iterator[str]:
    if not publish.evaluation:
        yield f"evaluation: a cross-validated run from {_REANALYSIS} comes first; set publish.evaluation"
    elif publish.evaluation.source_id != _REANALYSIS:
        yield f"evaluation: its predictors are those of {_REANALYSIS}, and not of {publish.evaluation.source_id}"
    if recipe.periods.folds != _FOLDS or recipe.periods.train != Period(_FOLDS[0].start, _FOLDS[-1].end):
        yield f"periods: train on 1979/2020, with periods.folds [{', '.join(map(str, _FOLDS))}]"


def _experiments(recipe: Recipe, models: Sequence[PlannedModel]) -> Iterator[str]:
    stated = recipe.ensemble.experiments if recipe.ensemble else {}
    for name, wanted in _EXPERIMENTS.items():
        if name not in stated:
            yield f"experiments: {name} over {wanted}"
        elif stated[name].start > wanted.start or stated[name].end < wanted.end:
            yield f"periods: {name} over all of {wanted}, and not only {stated[name]}"
    if any(model.predictors.months != ALL_MONTHS for model in models):
        yield "periods: every month of the year"


def _outputs(models: Sequence[PlannedModel]) -> Iterator[str]:
    given = {variable for model in models for variable in model.variables}
    if lacking := [variable for variable in _VARIABLES if variable not in given]:
        yield f"variables: {', '.join(lacking)} too"
    for grid in (model.target for model in models if model.target):
        if not grid.is_regular or max(spacing(grid.lat), spacing(grid.lon)) > _COARSEST * 1.001:
            yield f"resolution: a regular grid of {_COARSEST} degrees or finer; this is: {describe_grid(grid)}"


def _drivers(members: Sequence[Coverage]) -> Iterator[str]:
    usable = {coverage.member.id for coverage in members}
    if lacking := [member for member in _FIRST_MEMBERS if member not in usable]:
        yield f"drivers: these CMIP6 runs come first: {', '.join(lacking)}"


def _registration(publish: Publish, models: Sequence[PlannedModel]) -> Iterator[str]:
    vocabulary = load_tables("CMIP6", publish.tables).vocabulary
    standard = {name.partition("-")[0] for name in vocabulary["domain_id"]}
    for domain in [publish.domain_id] if isinstance(publish.domain_id, str) else publish.domain_id.values():
        if domain.partition("-")[0] not in standard:
            yield f"domain: {domain} is no standard domain, and a sub-domain must be agreed with CORDEX"
    if "-" in publish.training_id:
        yield f"ids: no dash in publish.training_id, which is {publish.training_id}"
    ids = [("institution_id", publish.institution_id)]
    ids += [("source_id", f"{model.section.method_id}-{publish.training_id}") for model in models]
    if unknown := dict.fromkeys(f"{kind} {name}" for kind, name in ids if name not in vocabulary.get(kind, ())):
        yield (
            f"registration: {' and '.join(unknown)} in CORDEX's vocabulary. "
            "Work that is not coordinated with CORDEX needs a publish.project of its own"
        )


def _descriptions(publish: Publish, members: Sequence[Coverage]) -> Iterator[str]:
    drivers = [coverage.member.source_id for coverage in members if coverage.member.era == "CMIP6"]
    drivers += [publish.evaluation.source_id] if publish.evaluation else []
    if lacking := dict.fromkeys(name for name in drivers if name not in load_tables("CMIP6", publish.tables).drivers):
        way_out = "they are not in publish.tables" if publish.tables else "give the official ones as publish.tables"
        yield f"tables: the vocabulary prescribes the `driving_source` of {', '.join(lacking)}; {way_out}"
