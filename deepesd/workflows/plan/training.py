"""Find what `train` would refuse, from the headers and from a sample of the values."""

from collections.abc import Iterator, Mapping

import numpy as np

from deepesd.days import Period
from deepesd.errors import InputError
from deepesd.inputs.model_status import ModelStatus
from deepesd.inputs.models import held_out
from deepesd.inputs.reanalysis import Reanalysis
from deepesd.inputs.training_set import TrainingSet
from deepesd.read.field import Field
from deepesd.recipe.schema import Recipe
from deepesd.screening.findings import refuse_faults
from deepesd.training.size import check_weights

_FILES, _DAYS = 4, 31  # of each predictor, and of each of those files
_OBSERVED_VALUES = 20_000_000


def training_problems(recipe: Recipe, statuses: Mapping[str, ModelStatus]) -> Iterator[str]:
    """Yield what stands in the way of each model that the recipe trains itself, also if it is trained already."""
    is_sampled = False
    for name, status in statuses.items():
        try:
            if status.problem and (status.reason or recipe.observations or recipe.predictors.reanalysis):
                raise InputError(status.problem)
            if status.training_set:
                refuse_faults(status.training_set.screening().known_findings())
            if status.training_set and status.reason:
                if not is_sampled:  # the models share the reanalysis
                    is_sampled = True
                    _read_some(status.training_set.reanalysis, status.training_set.period)
                _check_model(recipe, name, status.training_set)
        except InputError as error:
            yield str(error)


def _read_some(reanalysis: Reanalysis, period: Period) -> None:
    """Read a month from some files of each predictor. The reader refuses values that cannot be in their units."""
    regrid = reanalysis.regridding.grid, reanalysis.regridding.method
    slices = reanalysis.file_slices(period)
    for channel in reanalysis.predictors.channels:
        headers = [each.header for each in slices if channel in each.channels]
        for place in np.unique(np.linspace(0, len(headers) - 1, _FILES).astype(int)):
            field = Field.of([headers[place]], channel, regrid=regrid)
            field.during(field.days[:_DAYS]).load()


def _check_model(recipe: Recipe, name: str, training_set: TrainingSet) -> None:
    if recipe.periods.folds:
        held_out(training_set.days, recipe.periods.folds)
    observations = training_set.observations
    days, target = training_set.days, recipe.target
    if (most := max(_OBSERVED_VALUES // observations.grid.size, 1)) < len(days):
        # A site's coverage cannot be told from a part of the days, so any value counts.
        days, target = days[-most:], target.model_copy(update={"min_coverage": 1 / most})
    sites = observations.sites(target, days, is_quiet=True)
    check_weights(recipe.models[name], training_set.input_shape, len(sites))
