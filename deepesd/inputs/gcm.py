"""The GCM runs in a recipe's catalogs: which of them can drive the networks, and why not the others."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from deepesd.catalog.corrections import FileCorrection, check_corrections
from deepesd.catalog.coverage import Coverage, Request, cover, first_queries
from deepesd.catalog.header_cache import HeaderCache
from deepesd.catalog.members import Member, Row, by_member, variable_names
from deepesd.catalog.missing import Missing, NotListedError, esgf_searches, missing_in, where_they_are
from deepesd.catalog.scan import files_passed_over
from deepesd.catalog.search import search
from deepesd.catalog.table import read_catalog, read_datastore
from deepesd.compute.executor import HERE, Executor
from deepesd.days import Period, distinct, month_of
from deepesd.downscaling.predictors import GcmPredictors
from deepesd.downscaling.signal import SignalPlanner
from deepesd.errors import InputError
from deepesd.experiments import PASTS, past_of
from deepesd.inputs.models import TrainedModel
from deepesd.model.metadata import PredictorChoice, Predictors
from deepesd.progress import counted
from deepesd.read.field import regridder_for
from deepesd.recipe.schema import Recipe, required
from deepesd.recipe.sections import Catalog, Ensemble

_FEW_FILES = 100


def catalog_table(ensemble: Ensemble) -> pd.DataFrame:
    purpose = "to say where the runs are. In Python, an esm_datastore may be given as `catalog` instead"
    tables = [_table_of(catalog) for catalog in required(ensemble.catalogs, "ensemble.catalogs", purpose)]
    return pd.concat(tables, ignore_index=True).fillna("")


def _table_of(catalog: Catalog) -> pd.DataFrame:
    if catalog.datastore is not None:
        return read_datastore(catalog.datastore)
    return read_catalog(catalog.path, catalog.columns, storage_options=catalog.storage_options)


def request_for(
    ensemble: Ensemble,
    channels: tuple[str, ...],
    months: tuple[int, ...],
    reference: Period | None = None,
    reach: int = 0,
) -> Request:
    corrections = [
        FileCorrection(glob=item.files, from_recipe=item.from_recipe, units=item.units, shift=item.shift)
        for item in ensemble.corrections
    ]
    return Request(
        channels=channels,
        experiments=ensemble.experiments,
        reference=reference,
        months=months,
        reach=reach,
        corrections=corrections,
        mix_versions=ensemble.mix_versions,
        max_missing_days=ensemble.max_missing_days,
        parents=ensemble.parents,
    )


def predictor_request(recipe: Recipe, ensemble: Ensemble, predictors: PredictorChoice) -> Request:
    """Say what a set of predictors asks of a run, with the reference period if the recipe's method needs it."""
    is_corrected = recipe.harmonization.method != "none" or recipe.uses_signal("anchored", "driver", "quantile-delta")
    reference = predictors.reference if is_corrected else None
    reach = max(map(abs, predictors.context_days))
    return request_for(ensemble, predictors.channels, predictors.months, reference=reference, reach=reach)


@dataclass(frozen=True)
class Unusable:
    member: Member
    reason: str
    is_failure: bool  # and not merely a run that was never a candidate
    missing: tuple[Missing, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        """As the plan lists it."""
        searches = esgf_searches(self.member, self.missing)
        return {"id": self.member.id, **asdict(self.member), "reason": self.reason, "esgf": searches}


def find_driving_runs(
    recipe: Recipe, table: pd.DataFrame, predictors: Predictors, glob: str | None = None, executor: Executor = HERE
) -> tuple[list[GcmPredictors], list[Unusable]]:
    """Find the members whose files are at hand and usable, and why each other one is not."""
    covered, unusable = judge_members(recipe, list_members(recipe, table, predictors, glob), executor)
    runs = [GcmPredictors(recipe, predictors, coverage) for coverage in covered if not coverage.out_of_reach]
    return runs, [*(Unusable(c.member, c.out_of_reach, is_failure=True) for c in covered if c.out_of_reach), *unusable]


@dataclass(frozen=True)
class Listing:
    """What the catalogs say of the selected members, for one set of predictors. No file is opened for it."""

    predictors: PredictorChoice
    request: Request
    rows: dict[Member, list[Row]]
    selected: dict[Member, list[Row]]  # also those that a glob or a shard leaves out, whose past may be needed


def list_members(recipe: Recipe, table: pd.DataFrame, predictors: PredictorChoice, glob: str | None) -> Listing:
    ensemble = required(recipe.ensemble, "ensemble", "to say which runs to downscale")
    request = predictor_request(recipe, ensemble, predictors)
    check_corrections(request.corrections, dict(zip(table.path, table.storage_options, strict=True)))
    experiments = {"experiment_id": [*ensemble.experiments, past_of(ensemble.experiments, ensemble.parents)]}
    names = [name for channel in predictors.channels for name in variable_names(channel)]
    rows = by_member(search(table, ensemble.select, _with_pasts(ensemble) | {"variable_id": names}))
    # Runs with no daily predictor at all are listed too, so that the plan can say what they lack.
    found = search(table, [{"table_id": ["*"]} | query for query in ensemble.select or [{}]], experiments)
    listed = by_member(found.drop_duplicates([field.name for field in fields(Member)]))
    members = [member for member in listed if member.matches(glob or "*")]
    if not members:
        sources, held = (", ".join(sorted(table[role].unique())[:30]) for role in ("source_id", "experiment_id"))
        wanted = f"--member {glob}" if len(found) else "ensemble.select and ensemble.experiments"
        raise InputError(f"no run in the catalogs matches {wanted}. They hold {sources}, with the experiments {held}")
    return Listing(predictors, request, {member: rows.get(member, []) for member in members}, rows)


def _with_pasts(ensemble: Ensemble) -> dict[str, list[str]]:
    """Make a search for the recipe's experiments, and for the runs that they may continue."""
    return {"experiment_id": [*ensemble.experiments, *ensemble.parents.values(), *PASTS]}


def judge_members(recipe: Recipe, listing: Listing, executor: Executor) -> tuple[list[Coverage], list[Unusable]]:
    """Sort the members into usable and not, by their files' headers. One out of reach is judged by its rows."""
    queries = [query for member, rows in listing.rows.items() for query in first_queries(member, rows, listing.request)]
    cache = None
    if len(queries) >= _FEW_FILES or recipe.workdir.exists():  # a first look at a small catalog leaves no workdir
        cache = HeaderCache(recipe.workdir / "cache" / "headers")
        cache.read_ahead(queries, executor)
    request, usable, unusable = replace(listing.request, header_cache=cache), [], []
    folders = [Path(catalog.path) for catalog in recipe.ensemble.catalogs if catalog.path] if recipe.ensemble else []
    passed_over = functools.cache(lambda: [each for folder in folders for each in files_passed_over(folder)])
    for member, rows in counted("checking the members' days", list(listing.rows.items())):
        try:
            coverage = cover(member, rows, request, listing.selected)
            refuse_early(recipe, listing.predictors, coverage)
            usable.append(coverage)
        except InputError as error:
            is_failure = not isinstance(error, NotListedError)
            missing = missing_in(error)
            reason = ". ".join([str(error), *(where_they_are(member, missing, passed_over()) if missing else ())])
            unusable.append(Unusable(member, reason, is_failure=is_failure, missing=missing))
    return usable, unusable


def refuse_early(recipe: Recipe, predictors: PredictorChoice, coverage: Coverage) -> None:
    """Refuse what would otherwise fail after hours."""
    if coverage.request.reference:
        wanted = {month for days in coverage.days.values() for month in distinct(month_of(days)).tolist()}
        if lacking := sorted(wanted - set(month_of(coverage.reference_days).tolist())):
            raise InputError(f"the reference period {predictors.reference} has no day in the months {lacking}")
    if isinstance(predictors, Predictors) and not coverage.out_of_reach:
        for file_slice in GcmPredictors(recipe, predictors, coverage).file_slices:
            regridder_for(file_slice.header, predictors.grid, predictors.regrid)


def rows_with(ensemble: Ensemble, table: pd.DataFrame, variable: str) -> dict[Member, list[Row]]:
    """Find the selected members that list the variable in one of the recipe's experiments, with those rows."""
    within = _with_pasts(ensemble) | {"variable_id": list(variable_names(variable))}
    return by_member(search(table, ensemble.select, within))


def own_coverage(
    ensemble: Ensemble,
    member: Member,
    rows: list[Row],
    variable: str,
    *,
    experiments: Mapping[str, Period],
    months: tuple[int, ...],
) -> Coverage:
    """Find the files that give the variable in these experiments, or an error that says what is missing."""
    asked = ensemble.model_copy(update={"experiments": dict(experiments)})
    coverage = cover(member, rows, request_for(asked, (variable,), months))
    if coverage.out_of_reach:
        raise InputError(coverage.out_of_reach)
    return coverage


def own_variable_coverage(recipe: Recipe, table: pd.DataFrame, predictors: Coverage, variable: str) -> Coverage:
    """Find a member's own variable, over the experiments and the reference period that its predictors cover."""
    ensemble, member = required(recipe.ensemble, "ensemble", "to say which runs there are"), predictors.member
    rows = rows_with(ensemble, table[table.source_id == member.source_id], variable)
    experiments = {name: period for name, period in predictors.request.experiments.items() if name in predictors.days}
    try:
        request = replace(predictors.request, channels=(variable,), experiments=experiments, reach=0)
        coverage = cover(member, rows.get(member, []), request, rows)
    except InputError as error:
        raise InputError(
            f"`signal: driver`, `quantile-delta` and `perfect-model` need its own {variable}, but {error}"
        ) from error
    if coverage.out_of_reach and not predictors.out_of_reach:
        raise InputError(coverage.out_of_reach)
    return coverage


def signal_planner(run: GcmPredictors, model: TrainedModel, own_variable: Callable[[str], Coverage]) -> SignalPlanner:
    """Prepare a model's change signal for a run. One that follows the GCM asks `own_variable` for the GCM's files."""
    needed = model.variables if model.section.signal_kind.follows_gcm else ()
    return SignalPlanner(
        run=run,
        runner=model.runner,
        name=model.section.signal,
        rain_rate=model.section.rain_rate,
        sampling=model.sampling,
        realizations=model.section.realizations,
        gcm_variables=[own_variable(name) for name in needed],
    )
