"""Look at a model's training data before it is fitted, and say what a user should know of them."""

import logging
from dataclasses import asdict
from pathlib import PurePath

import numpy as np
from threadpoolctl import threadpool_limits

from deepesd.days import Period, to_ordinals
from deepesd.inputs.training_set import TrainingSet
from deepesd.model.metadata import Provenance
from deepesd.model.sun import top_of_atmosphere
from deepesd.read.field import Field
from deepesd.screening.findings import Finding, accepting, warn_of_suspects
from deepesd.screening.observations import screen_observations
from deepesd.targets import target_variable
from deepesd.training.data import TrainingData

log = logging.getLogger(__name__)
_LAG_DAYS, _LAG_FEATURES, _LAG_SITES = 3000, 300, 30

LAGS = (-1, 0, 1)
_COMPONENTS = 20
_CLEARLY = 0.1
_FEWEST_TO_JUDGE = 600  # days; on fewer, chance fits about as well as the weather fits rain


def review_data(name: str, training_set: TrainingSet, data: TrainingData) -> Provenance:
    """Log the findings, and start the model's provenance with them. The reports repeat its `doubts`."""
    days, asked = len(data.days), len(training_set.reanalysis.days(training_set.period))
    level = logging.INFO if days == asked else logging.WARNING
    log.log(level, "%s: %d of %d days are observed, at %d sites", name, days, asked, len(data.site_index))
    correlations = {}
    crossed = None
    doubts = []
    findings = []
    for position, field in enumerate(training_set.observations.fields):
        findings += [case for case in screened_observations(field, data, position) if case.score >= 1]
        lags = {rows: _lags(training_set, data, position, rows) for rows in _judged_rows(training_set)}
        correlations[field.name] = next(iter(lags.values()))
        _log_lags(field, correlations[field.name])
        unrelated = [data.days[rows] for rows, by_lag in lags.items() if could_be_chance(by_lag, len(rows))]
        if unrelated:
            doubts.append(
                f"{field.name} follows the predictors no better than by chance in {Period.spanning(unrelated[0])}, so "
                "the model cannot learn its weather. Both must show the same days: a reanalysis and observations, or "
                "a GCM and the RCM that it drives, in the same member and scenario"
            )
        calendars = training_set.reanalysis.calendar, field.calendar
        if calendars.count("360_day") == 1:
            doubts.append(
                f"the predictors have the calendar {calendars[0]} and {field.name} has {calendars[1]}. Days are paired "
                "by their dates, which may not show the same weather: convert one to the other's calendar"
            )
    findings = accepting(findings, training_set.recipe.accept)
    warn_of_suspects(findings)
    for doubt in doubts:
        log.warning("%s", doubt)
    if len(training_set.observations.fields) > 1:
        crossed = sum(int((np.diff(day, axis=0) < -1e-3).any(axis=0).sum()) for day in data.targets)
        level = logging.WARNING if crossed else logging.INFO
        log.log(level, "%s: the observations are out of order %d times", name, crossed)
    return Provenance(
        period=str(training_set.period),
        training_days=days,
        files=training_set.file_names(),
        target_axes=training_set.observations.fields[0].own_axes(),
        lag_correlations=correlations,
        observed_order_violations=crossed,
        doubts=doubts,
        findings=list(map(asdict, findings)),
    )


def screened_observations(field: Field, data: TrainingData, position: int) -> list[Finding]:
    """Screen the variable at this position among the targets."""
    quantity = target_variable(field.name)

    def read(sites: np.ndarray) -> np.ndarray:
        values = data.targets[:, position, sites]
        if quantity.is_share_of_sunlight:
            return (values * top_of_atmosphere(data.days, field.calendar, data.site_lat[sites])).round(2)
        return np.ascontiguousarray(values)

    def file_on(day: int) -> str:
        holder = next((each for each in field.file_slices if each.days[-1] >= day), field.file_slices[-1])
        return PurePath(holder.header.asset.location).name

    return screen_observations(quantity, data.days, read, field.grid, data.site_index, file_on)


def _judged_rows(training_set: TrainingSet) -> list[range]:
    """The first days, and the last of each period, since two runs may share their past and then part."""
    judged = [range(len(training_set.days))[:_LAG_DAYS]]
    for part in training_set.period.parts:
        if len(rows := np.flatnonzero(part.contains(training_set.days))):
            judged.append(range(rows[0], rows[-1] + 1)[-_LAG_DAYS:])
    return list(dict.fromkeys(judged))


def _lags(training_set: TrainingSet, data: TrainingData, position: int, rows: range) -> dict[int, float]:
    offsets, days = training_set.reanalysis.predictors.context_days, slice(rows.start, rows.stop)
    if 0 not in offsets:
        return {}
    inputs = _some_columns(data.inputs[days].reshape(len(rows), len(offsets), -1)[:, offsets.index(0)], _LAG_FEATURES)
    targets = _some_columns(data.targets[days, position], _LAG_SITES)
    with threadpool_limits(1):  # many small problems, which threads only slow down
        return lag_correlations(inputs, targets, to_ordinals(data.days[days], training_set.reanalysis.calendar))


def _some_columns(values: np.ndarray, most: int) -> np.ndarray:
    return np.array(values[:, np.unique(np.linspace(0, values.shape[1] - 1, most).astype(int))], np.float64)


def _log_lags(field: Field, correlations: dict[int, float]) -> None:
    described = ", ".join(f"{value:.2f} at lag {lag:+d}" for lag, value in correlations.items())
    if lag := better_lag(correlations):
        shift = field.file_slices[0].header.asset.shift + lag
        message = "%s correlates best with the predictors of another day (%s). If its days are dated"
        log.warning(f"{message} differently, give its observations `shift: %d`", field.name, described, shift)
    elif correlations:
        log.info("%s: correlation with the predictors is %s", field.name, described)


def lag_correlations(inputs: np.ndarray, targets: np.ndarray, ordinals: np.ndarray) -> dict[int, float]:
    """For each lag, how well the predictors of day t + lag fit the targets of day t; the median over sites.

    Day-to-day changes are fitted, since the seasons and persistence look alike at every lag.
    `inputs` are (days, features) and `targets` (days, sites). Empty if there are too few days.
    """
    rows = np.flatnonzero(ordinals[3:] - ordinals[:-3] == 3) + 2
    if len(rows) < 10 * _COMPONENTS:
        return {}
    changes = np.diff(inputs, axis=0, prepend=inputs[:1])
    components = changes @ np.linalg.eigh(changes[rows].T @ changes[rows])[1][:, -_COMPONENTS:]
    goals = targets[rows] - targets[rows - 1]
    correlations: dict[int, list[float]] = {lag: [] for lag in LAGS}
    for goal in goals.T:
        known = np.isfinite(goal)
        if known.sum() < 10 * _COMPONENTS or goal[known].std() == 0:
            continue
        for lag in LAGS:
            x, y = components[rows[known] + lag], goal[known] - goal[known].mean()
            correlations[lag].append(float((x @ np.linalg.lstsq(x, y)[0]).std() / y.std()))
    return {lag: round(float(np.median(values)), 3) for lag, values in correlations.items() if values}


def better_lag(correlations: dict[int, float]) -> int:
    """The lag that is clearly better than none, or 0."""
    best = max(correlations, key=correlations.__getitem__, default=0)
    return best if best and correlations[best] > correlations[0] + _CLEARLY else 0


def could_be_chance(correlations: dict[int, float], days: int) -> bool:
    """Whether unrelated series could fit as well. By chance, each component explains about 1 / days of the variance."""
    if not correlations or days < _FEWEST_TO_JUDGE:
        return False
    return max(correlations.values()) ** 2 < 3 * _COMPONENTS / days
