"""A run's own temperature or rain, as against the predictors that it gives."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from deepesd.catalog.coverage import Coverage, cover
from deepesd.catalog.members import Member, Row, by_member, variable_names
from deepesd.catalog.search import search
from deepesd.days import Period
from deepesd.errors import InputError
from deepesd.inputs.gcm import request_for
from deepesd.recipe.schema import Recipe, required
from deepesd.recipe.sections import Ensemble


def rows_with(ensemble: Ensemble, table: pd.DataFrame, variable: str) -> dict[Member, list[Row]]:
    """The selected members that list the variable in one of the recipe's experiments, with those rows."""
    within = {"experiment_id": [*ensemble.experiments, "historical"], "variable_id": variable_names(variable)}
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
    """The files that give the variable in these experiments, or an error that says what is missing."""
    asked = ensemble.model_copy(update={"experiments": dict(experiments)})
    coverage = cover(member, rows, request_for(asked, (variable,), months))
    if coverage.out_of_reach:
        raise InputError(coverage.out_of_reach)
    return coverage


def own_variable_coverage(recipe: Recipe, table: pd.DataFrame, predictors: Coverage, variable: str) -> Coverage:
    """A member's own variable, over the experiments and the reference period that its predictors cover."""
    ensemble, member = required(recipe.ensemble, "ensemble", "to say which runs there are"), predictors.member
    rows = rows_with(ensemble, table[table.source_id == member.source_id], variable).get(member, [])
    experiments = {name: period for name, period in predictors.request.experiments.items() if name in predictors.days}
    try:
        coverage = cover(
            member, rows, replace(predictors.request, channels=(variable,), experiments=experiments, reach=0)
        )
    except InputError as error:
        raise InputError(f"`signal: driver` and `perfect-model` need its own {variable}, but {error}") from error
    if coverage.out_of_reach and not predictors.out_of_reach:
        raise InputError(coverage.out_of_reach)
    return coverage
