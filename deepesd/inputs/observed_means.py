"""A second line of defence against a misread: say what was understood, and compare its mean with the GCMs' own."""

import logging
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from deepesd.days import Period, season_years
from deepesd.errors import InputError
from deepesd.experiments import past_of
from deepesd.inputs.gcm import catalog_table, own_coverage, rows_with
from deepesd.read.field import Field
from deepesd.read.understood import Understanding, understood
from deepesd.recipe.schema import Recipe, required
from deepesd.regrid.grid import Grid
from deepesd.targets import target_variable

log = logging.getLogger(__name__)

_MOST_VALUES = 50_000_000  # of the observations; a longer record is sampled by whole years
_MOST_POINTS = 200
_GCMS, _TRIED_GCMS, _GCM_YEARS = 3, 10, 2
_DAYS_A_YEAR = 365.25


@dataclass(frozen=True, kw_only=True)
class ObservedMean:
    variable: str
    location: str
    understandings: tuple[Understanding, ...]  # several if its files differ
    mean: float  # in model units, over the places that have values
    months: tuple[int, ...]
    places: Grid  # some of those places

    def in_words(self, mean: float) -> str:
        """Such as `12.3 degC` or `1.7 mm/day (620 mm a year)`."""
        target = target_variable(self.variable)
        text = f"{mean:.3g} {target.model_units}"
        if not target.yearly_units:
            return text
        pace = "" if len(self.months) == 12 else " at this rate"
        return f"{text} ({mean * _DAYS_A_YEAR:,.0f} {target.yearly_units} a year{pace})"

    def __str__(self) -> str:
        readings = " or ".join(map(str, self.understandings))
        return f"{self.variable} is read from {readings}. Its mean is {self.in_words(self.mean)}"


def observed_mean(field: Field, months: tuple[int, ...]) -> ObservedMean:
    years = season_years(field.days, months)
    every = int(np.ceil(len(field.days) * field.grid.size / _MOST_VALUES))
    means = _mean_map(field.during(field.days[np.isin(years, np.unique(years)[::every])]))
    known = np.flatnonzero(np.isfinite(means))
    if not len(known):
        raise InputError(f"{field.location}: {field.name} has no value in {Period.spanning(field.days)}")
    some = known[np.unique(np.linspace(0, len(known) - 1, _MOST_POINTS).astype(int))]
    lat, lon = (points.ravel()[some] for points in field.grid.points())
    return ObservedMean(
        variable=field.name,
        location=field.location,
        understandings=tuple(dict.fromkeys(understood(each.header, field.name) for each in field.file_slices)),
        mean=float(means[known].mean()),
        months=months,
        places=Grid.of_points(lat, lon),
    )


def _mean_map(field: Field) -> np.ndarray:
    """Flat, in model units, and NaN where there is no value."""
    total, count = np.zeros((2, field.grid.size))
    for days, values in field.blocks():
        total += np.nansum(values.reshape(len(days), -1), axis=0, dtype=float)
        count += np.isfinite(values).reshape(len(days), -1).sum(axis=0)
    return target_variable(field.name).to_model_units(total / np.where(count > 0, count, np.nan))


def doubts_about(means: list[ObservedMean], recipe: Recipe) -> dict[str, str]:
    """A warning for each variable that is further from the driving GCMs' own than a bias of theirs could explain."""
    if not recipe.ensemble or not means:
        return {}
    try:
        table = catalog_table(recipe.ensemble)
        return {mean.variable: doubt for mean in means if (doubt := _doubt(mean, recipe, table))}
    except InputError as error:  # training needs no catalog
        log.info("the observations are not compared with the GCMs: %s", error)
        return {}


def _doubt(observed: ObservedMean, recipe: Recipe, table: pd.DataFrame) -> str | None:
    means = _gcm_means(observed, recipe, table)
    if not means:
        return None
    target, theirs = target_variable(observed.variable), float(np.median(list(means.values())))
    if target.change == "ratio":
        is_far = max(observed.mean, theirs) > target.implausible_gap * min(observed.mean, theirs)
    else:
        is_far = abs(observed.mean - theirs) > target.implausible_gap
    if not is_far:
        return None
    return (
        f"the observed {observed.variable} has a mean of {observed.in_words(observed.mean)}, and the driving GCMs' own "
        f"is {observed.in_words(theirs)} ({', '.join(means)}). One of them may be misread: check the units and the "
        f"window of {observed.location}"
    )


def _gcm_means(observed: ObservedMean, recipe: Recipe, table: pd.DataFrame) -> dict[str, float]:
    """Of a few members, over their last historical years, at the observed places."""
    ensemble, means = required(recipe.ensemble, "ensemble", "to say which runs there are"), {}
    experiment = past_of(ensemble.experiments, ensemble.parents)
    period = ensemble.experiments.get(experiment) or recipe.periods.reference_or_default
    if not period:
        return {}
    for member, rows in islice(rows_with(ensemble, table, observed.variable).items(), _TRIED_GCMS):
        try:
            coverage = own_coverage(
                ensemble, member, rows, observed.variable, experiments={experiment: period}, months=observed.months
            )
            days = coverage.days[experiment][-_GCM_YEARS * round(_DAYS_A_YEAR * len(observed.months) / 12) :]
            mean_map = _mean_map(coverage.field(experiment, days, observed.places, "nearest"))
        except InputError as error:
            log.debug("%s gives no mean to compare with: %s", member.id, error)
            continue
        if np.isfinite(mean_map).any():
            means[member.id] = float(np.nanmean(mean_map))
        if len(means) == _GCMS:
            break
    return means
