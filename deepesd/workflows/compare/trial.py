"""Score a candidate on the days that were held out from it, and rank the candidates by their scores."""

import math
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from deepesd.downscaling.predict import Networks, predict
from deepesd.errors import RecipeError
from deepesd.evaluate.scores import score_names, scores
from deepesd.fitting.fits import ModelFit, assemble
from deepesd.model.draws import Sampling
from deepesd.model.runner import Runner
from deepesd.model.sun import from_network_units
from deepesd.read.field import labelled
from deepesd.recipe.sections import Comparison
from deepesd.regrid.grid import Grid
from deepesd.results import Result, StoredResult
from deepesd.storage import mapped, scratch
from deepesd.targets import target_variable

SAMPLED = "sampled_"

_PERFECT_AT_ONE = ("rocss", "pearson", "spearman", "std_ratio")  # the rest are perfect at zero


@dataclass(frozen=True)
class Trial:
    fit: ModelFit
    sampling: str | None
    stored: StoredResult


def run_trial(trial: Trial) -> dict[str, float]:
    """Fit the candidate, and return the median over the sites of each score, as `<variable> <score>`, and the cost."""

    def compute() -> Result:
        assemble(trial.fit)
        runner = Runner.load(trial.fit.folder)
        with scratch(trial.fit.cache) as room:
            medians = _median_scores(trial, runner, room)
        shutil.rmtree(trial.fit.folder)
        return Result(value=medians | {"cpu_seconds": runner.metadata.provenance.fit["cpu_seconds"]})

    return trial.stored.get_or_compute(compute).value


def _median_scores(trial: Trial, runner: Runner, room: Path) -> dict[str, float]:
    shared, metadata, rows = trial.fit.shared, runner.metadata, np.asarray(trial.fit.held)
    data, modes = shared.data(), metadata.distribution.sampling_modes
    days, calendar = data.days[rows], shared.calendar
    # Weather would need folds of its own. Its draws at one site are like those of `stochastic`.
    wanted = "stochastic" if trial.sampling == "weather" else trial.sampling
    samplings = {
        "": Sampling("deterministic", calendar=calendar),
        SAMPLED: Sampling(wanted if wanted in modes else modes[0], trial.fit.seed, calendar=calendar),
    }
    observed = from_network_units(metadata, data.targets[rows], days, calendar)
    predicted = {prefix: mapped(room / f"{prefix}values.npy", observed.shape) for prefix in samplings}
    chance = mapped(room / "chance.npy", observed[:, 0].shape)
    for batch in predict(Networks(runner), shared, days):
        places = np.searchsorted(days, batch.days)
        for prefix, sampling in samplings.items():
            predicted[prefix][places] = batch.sample(sampling)
        # ROCSS reads only the order of the days, so the logit serves, and for `mse` the amount.
        chance[places] = batch.parameters[:, 0, 0]
    sites, medians = Grid.of_points(data.site_lat, data.site_lon), {}
    for position, name in enumerate(metadata.variables):
        for prefix, values in predicted.items():
            series = metadata.quantity.from_model_units(observed[:, position]), values[:, position], chance
            truth, guess, probability = (labelled(each, name, days, calendar, sites) for each in series)
            for score, at_sites in scores(truth, guess, name, probability).items():
                medians[f"{name} {prefix}{score}"] = float(at_sites.to_series().median())
    return medians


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
    """Rank by the sum of the ranks over several scores, as Quesada-Chacón et al. (2022) do.

    The best comes first, with `rank`, `rank_sum` and `outside_limits`. Columns of scores are `<variable> <score>`.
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
