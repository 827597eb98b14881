"""Judge an imported network: against the recipe's observations, and against its source's own predictions."""

import shutil
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from deepesd.days import Period, month_of
from deepesd.downscaling.predict import Networks, predict
from deepesd.errors import InputError
from deepesd.inputs.reanalysis import Reanalysis
from deepesd.model.distributions import Distribution, least_wet, wet_probability
from deepesd.model.folder import NETWORK
from deepesd.model.runner import Runner, batches, open_session
from deepesd.model.sun import to_network_units
from deepesd.read.field import Field
from deepesd.read.series import assets_of, find_headers
from deepesd.read.store import Asset
from deepesd.training.data import TrainingData
from deepesd.training.export.foreign_head import ForeignHead
from deepesd.training.export.imported import NetworkLayout, wrap_model
from deepesd.variables import GAMMA_OFFSET

_MOST_DAYS = 1500
_MOST_VALUES = 5_000_000
_CLEARLY_BETTER = 0.9  # of the mean squared error
_USUAL_THRESHOLDS = (GAMMA_OFFSET, 0.5, 0.1)  # mm
_OTHER_SHARE = 0.03  # of days; a fitted network's mean chance of rain is nearer than this to its observed share
_SAME = 0.01  # of the predictions' standard deviation
_SAME_DRAWS = 0.1  # in the mean and the standard deviation of their normal scores


def import_doubts(
    source: Path, head: ForeignHead, layout: NetworkLayout, distribution: Distribution, data: TrainingData, room: Path
) -> Iterator[str]:
    """Score the network on some training days, also with its rows turned round, and yield what looks wrong."""
    count = min(_MOST_DAYS, max(_MOST_VALUES // data.targets[0].size, 60))
    rows = np.unique(np.linspace(0, len(data.days) - 1, count).astype(int))
    observed, days = np.array(data.targets[rows]), data.days[rows]
    known = np.isfinite(observed)
    errors = {}
    output_orders = (False, True) if len(data.target_shape) == 2 else (layout.output_north_first,)
    for of_input, of_output in product((False, True), output_orders):
        tried = replace(layout, input_north_first=of_input, output_north_first=of_output)
        (folder := room / "tried").mkdir()
        wrap_model(source, head, tried, data, folder, is_checked=False)
        session = open_session(folder / NETWORK)
        parts = [
            session.run(None, {"predictors": data.inputs[rows[part]]})[0] for part in batches(days, observed.shape[2])
        ]
        parameters = np.concatenate(parts)
        del session
        shutil.rmtree(folder)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = (distribution.mean(parameters).astype(float) - observed)[known] ** 2
        errors[tried] = np.nan_to_num(squares.mean(), nan=np.inf)
        if tried == layout and distribution.has_dry_days:
            chance = wet_probability(parameters)[known].mean()
    best = min(errors, key=errors.__getitem__)
    if errors[best] < _CLEARLY_BETTER * errors[layout]:
        yield (
            f"{source.name} fits the observations clearly better with {_flags(best)}: its RMSE is then "
            f"{errors[best] ** 0.5:.3g}, and not {errors[layout] ** 0.5:.3g}. Import it again that way"
        )
    elif errors[layout] >= (of_climate := _climate_error(observed, days)):
        yield (
            f"{source.name} has no skill on the training days: its RMSE is {errors[layout] ** 0.5:.3g}, and that of "
            f"each month's mean is {of_climate**0.5:.3g}. Check the order of predictors.variables, the head, the "
            "units, --by-column and --interleaved"
        )
    elif distribution.has_dry_days:
        yield from _threshold_doubts(source, distribution.wet_threshold, chance, observed[known])


def _flags(layout: NetworkLayout) -> str:
    flags = {
        (True, True): "--north-first",
        (True, False): "--input-north-first alone",
        (False, True): "--output-north-first alone",
    }
    return flags.get((layout.input_north_first, layout.output_north_first), "no north-first flag")


def _climate_error(observed: np.ndarray, days: np.ndarray) -> float:
    """Give the mean squared error of each site's mean in each calendar month."""
    squares = 0.0
    freedom = 0
    for month in np.unique(month_of(days)):
        values = np.ma.masked_invalid(observed[month_of(days) == month])
        squares += float(((values - values.mean(axis=0)) ** 2).filled(0).sum(dtype=float))
        freedom += int(np.maximum(values.count(axis=0) - 1, 0).sum())
    return squares / freedom if freedom else np.inf


def _threshold_doubts(source: Path, given: float, chance: float, observed: np.ndarray) -> Iterator[str]:
    """Compare the network's mean chance of rain with the observed share of days above each usual threshold."""
    shares = {threshold: (observed >= least_wet(threshold)).mean() for threshold in (given, *_USUAL_THRESHOLDS)}
    best = min(shares, key=lambda threshold: abs(shares[threshold] - chance))
    if abs(shares[given] - chance) > max(_OTHER_SHARE, 2 * abs(shares[best] - chance)):
        yield (
            f"{source.name} expects rain on {chance:.0%} of days. {shares[given]:.0%} reached {given} mm, "
            f"and {shares[best]:.0%} reached {best} mm. If it was trained with that, give --wet-threshold {best}"
        )


def compared_with_source(runner: Runner, reanalysis: Reanalysis, file: str) -> Iterator[str]:
    """Refuse a model that does not give the values in a file of its source's predictions. Yields what agrees."""
    metadata = runner.metadata
    headers = find_headers(assets_of([file], Asset("")), metadata.variables)
    for position, name in enumerate(metadata.variables):
        regrid = None if metadata.target.is_stations else (metadata.target, "nearest")
        field = Field.of(headers, name, months=metadata.predictors.months, regrid=regrid)
        if not field.grid.matches(metadata.target):
            raise InputError(f"{file} holds {field.grid}, and the model predicts {metadata.target}")
        days = field.days[: min(366, max(_MOST_VALUES // len(metadata.sites), 30))]
        theirs = field.during(days).load().reshape(len(days), 1, -1)[..., metadata.sites]
        theirs = metadata.quantity.to_model_units(theirs)
        theirs = to_network_units(metadata.quantity, theirs, days, field.calendar, metadata.site_lat_lon()[0])
        predicted = predict(Networks(runner), reanalysis.series(Period.spanning(days)), days)
        parameters = np.concatenate([batch.parameters[:, [position]] for batch in predicted])
        agreement, difference = _agreement(metadata.distribution, parameters, theirs)
        if not agreement:
            raise InputError(
                f"{name} in {file} is not what the imported network gives in {Period.spanning(days)}: they differ by "
                f"an RMS of {difference:.3g} {metadata.quantity.network_units}. Check the north-first flags, "
                "--wet-threshold, and that periods.train is the period that standardized its predictors"
            )
        yield f"{name} in {Path(file).name} holds the model's {agreement}, on {len(days)} days"


def _agreement(distribution: Distribution, parameters: np.ndarray, theirs: np.ndarray) -> tuple[str, float]:
    """Say which of ours their values are, if any, and give their RMS difference from our expected values."""
    known = np.isfinite(theirs)
    expected = distribution.mean(parameters)
    candidates = {"expected values": expected}
    if distribution.has_dry_days:
        candidates["expected amounts of wet days"] = np.where(theirs > 0, expected / wet_probability(parameters), 0)
    differences = {name: float(np.sqrt(np.mean((ours - theirs)[known] ** 2))) for name, ours in candidates.items()}
    same = [name for name, difference in differences.items() if difference <= _SAME * theirs[known].std()]
    if not same and distribution.can_be_drawn and _are_draws(distribution, parameters, theirs):
        same = ["distribution, as random draws"]
    return next(iter(same), ""), differences["expected values"]


def _are_draws(distribution: Distribution, parameters: np.ndarray, theirs: np.ndarray) -> bool:
    if distribution.has_dry_days:
        known, wet = np.isfinite(theirs), theirs > 0
        chance = wet_probability(parameters)
        # Draws are wet as often as we expect, on likely and on unlikely days alike, and never under the threshold.
        parts = [known & (chance < np.median(chance)), known & (chance >= np.median(chance))]
        is_off = any(abs(wet[part].mean() - chance[part].mean()) > _OTHER_SHARE for part in parts if part.any())
        if is_off or (theirs[wet] < distribution.wet_threshold - 1e-3).any():
            return False
    scores = distribution.normal_score(parameters, theirs)
    scores = scores[np.isfinite(scores)]
    return bool(len(scores) and abs(scores.mean()) < _SAME_DRAWS and abs(scores.std() - 1) < _SAME_DRAWS)
