"""The GCM runs in a recipe's catalogs: which of them can drive the networks, and why not the others."""

from dataclasses import asdict, dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from deepesd.catalog.corrections import FileCorrection, check_corrections
from deepesd.catalog.coverage import Coverage, Request, cover, first_queries
from deepesd.catalog.members import Member, Row, by_member, variable_names
from deepesd.catalog.missing import Missing, NotListedError, esgf_searches, missing_in
from deepesd.catalog.search import search
from deepesd.catalog.table import read_catalog, read_datastore
from deepesd.compute.progress import counted
from deepesd.days import Period, distinct, month_of
from deepesd.errors import InputError
from deepesd.inputs.driving_run import DrivingRun
from deepesd.inputs.gcm_headers import header_cache, read_ahead
from deepesd.model.metadata import PredictorChoice, Predictors
from deepesd.read.field import regridder_for
from deepesd.recipe.schema import Recipe, required
from deepesd.recipe.sections import Catalog, Ensemble

if TYPE_CHECKING:
    from deepesd.compute.cluster import Workers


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
    )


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
    recipe: Recipe, table: pd.DataFrame, predictors: Predictors, glob: str | None = None
) -> tuple[list[DrivingRun], list[Unusable]]:
    """The members whose files are at hand and usable, and why each other one is not."""
    covered, unusable = find_members(recipe, table, predictors, glob)
    runs = [DrivingRun(recipe, predictors, coverage) for coverage in covered if not coverage.out_of_reach]
    return runs, [*(Unusable(c.member, c.out_of_reach, is_failure=True) for c in covered if c.out_of_reach), *unusable]


def find_members(
    recipe: Recipe, table: pd.DataFrame, predictors: PredictorChoice, glob: str | None = None
) -> tuple[list[Coverage], list[Unusable]]:
    """As `find_driving_runs`, but a member whose files are out of reach is judged by its rows of the catalog."""
    return judge_members(recipe, list_members(recipe, table, predictors, glob))


@dataclass(frozen=True)
class Listing:
    """What the catalogs say of the selected members, for one set of predictors. No file is opened for it."""

    predictors: PredictorChoice
    request: Request
    rows: dict[Member, list[Row]]


def list_members(recipe: Recipe, table: pd.DataFrame, predictors: PredictorChoice, glob: str | None) -> Listing:
    ensemble = required(recipe.ensemble, "ensemble", "to say which runs to downscale")
    needs_reference = recipe.harmonization.method != "none" or recipe.uses_signal("anchored", "driver")
    reference = predictors.reference if needs_reference else None
    reach = max(map(abs, predictors.context_days))
    request = request_for(ensemble, predictors.channels, predictors.months, reference=reference, reach=reach)
    check_corrections(request.corrections, dict(zip(table.path, table.storage_options, strict=True)))
    experiments = {"experiment_id": [*ensemble.experiments, request.baseline]}
    names = [name for channel in predictors.channels for name in variable_names(channel)]
    rows = by_member(search(table, ensemble.select, experiments | {"variable_id": names}))
    # Runs with no daily predictor at all are listed too, so that the plan can say what they lack.
    found = search(table, [{"table_id": ["*"]} | query for query in ensemble.select or [{}]], experiments)
    listed = by_member(found.drop_duplicates([field.name for field in fields(Member)]))
    members = [member for member in listed if member.matches(glob or "*")]
    if not members:
        sources, held = (", ".join(sorted(table[role].unique())[:30]) for role in ("source_id", "experiment_id"))
        wanted = f"--member {glob}" if len(found) else "ensemble.select and ensemble.experiments"
        raise InputError(f"no run in the catalogs matches {wanted}. They hold {sources}, with the experiments {held}")
    return Listing(predictors, request, {member: rows.get(member, []) for member in members})


def judge_members(
    recipe: Recipe, listing: Listing, workers: "Workers | None" = None
) -> tuple[list[Coverage], list[Unusable]]:
    """By the headers of their files. `workers` may read those."""
    queries = [query for member, rows in listing.rows.items() for query in first_queries(member, rows, listing.request)]
    if cache := header_cache(recipe, len(queries)):
        read_ahead(cache, queries, recipe.cluster, workers)
    request, usable, unusable = replace(listing.request, header_cache=cache), [], []
    for member, rows in counted("checking the members' days", list(listing.rows.items())):
        try:
            coverage = cover(member, rows, request)
            _refuse_early(recipe, listing.predictors, coverage)
            usable.append(coverage)
        except InputError as error:
            is_failure = not isinstance(error, NotListedError)
            unusable.append(Unusable(member, str(error), is_failure=is_failure, missing=missing_in(error)))
    return usable, unusable


def _refuse_early(recipe: Recipe, predictors: PredictorChoice, coverage: Coverage) -> None:
    """What would otherwise fail after hours."""
    if coverage.request.reference:
        wanted = {month for days in coverage.days.values() for month in distinct(month_of(days)).tolist()}
        if lacking := sorted(wanted - set(month_of(coverage.reference_days).tolist())):
            raise InputError(f"the reference period {predictors.reference} has no day in the months {lacking}")
    if isinstance(predictors, Predictors) and not coverage.out_of_reach:
        for file_slice in DrivingRun(recipe, predictors, coverage).file_slices:
            regridder_for(file_slice.header, predictors.grid, predictors.regrid)
