"""Rank by the sum of the ranks over several scores, as Quesada-Chacón et al. (2022) do."""

import math
from collections.abc import Mapping, Sequence

import pandas as pd

from deepesd.errors import RecipeError
from deepesd.evaluate.scores import score_names
from deepesd.recipe.sections import Comparison
from deepesd.targets import target_variable
from deepesd.workflows.compare.trial import SAMPLED

_PERFECT_AT_ONE = ("rocss", "pearson", "spearman", "std_ratio")  # the rest are perfect at zero


def chosen_scores(name: str, section: Comparison, variables: Sequence[str]) -> tuple[str, ...]:
    """The scores to rank by. The variables of a model are of one family, so the first speaks for all."""
    known = score_names(variables[0])
    for score in (*section.scores, *section.limits):
        if score.removeprefix(SAMPLED) not in known:
            raise RecipeError(
                f"compare.{name}: {variables[0]} has no score {score!r}. It has {', '.join(known)}, "
                f"and each of them after {SAMPLED}"
            )
    return section.scores or target_variable(variables[0]).ranking_scores


def ranked(
    table: pd.DataFrame, scores: Sequence[str], limits: Mapping[str, tuple[float | None, float | None]]
) -> pd.DataFrame:
    """The best first, with `rank`, `rank_sum` and `outside_limits`. Columns of scores are `<variable> <score>`.

    Ties share a rank, and a missing score ranks last. A row outside a limit follows all that are within.
    """
    rank_sum, outside = pd.Series(0.0, table.index), pd.Series("", table.index)
    for column in table.columns:
        score = column.partition(" ")[2]
        if score in scores:
            perfect = 1 if score.endswith(_PERFECT_AT_ONE) else 0
            distance = (table[column] - perfect).abs()
            rank_sum += distance.rank(na_option="bottom")
        if score in limits:
            low, high = limits[score]
            within = table[column].between(-math.inf if low is None else low, math.inf if high is None else high)
            outside = outside.where(within, outside + f"{column}, ")
    order = rank_sum.where(outside == "", rank_sum + rank_sum.max())
    result = table.assign(rank_sum=rank_sum, outside_limits=outside.str.removesuffix(", "))
    result.insert(0, "rank", order.rank(method="min").astype(int))
    return result.sort_values("rank", kind="stable")
