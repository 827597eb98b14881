"""Give a model its weather generators, from what its folds predict on the days that they did not see."""

import math

import numpy as np
from threadpoolctl import threadpool_limits

from deepesd.days import to_ordinals
from deepesd.model.runner import Runner, batches
from deepesd.model.weather.fit import OutOfFold, Predictions, fit_weather
from deepesd.model.weather.generator import WeatherGenerator
from deepesd.workflows.train.fits import ModelFit

_MOST_VALUES = 8_000_000  # of days times sites, in each of the two cuts
_FEWEST_DAYS = 300


def weather_generators(
    whole: ModelFit, folds: list[ModelFit], earlier: list[WeatherGenerator]
) -> tuple[WeatherGenerator, ...]:
    """One for each of the model's variables, each tied to those before it."""
    metadata, generators = whole.shared.metadata, list(earlier)
    for data in _out_of_fold(whole, folds):
        with threadpool_limits(1):  # the rounding must not depend on the cores at hand
            generators.append(fit_weather(metadata.distribution, data, metadata.site_lat_lon(), generators))
    return tuple(generators[len(earlier) :])


def _out_of_fold(whole: ModelFit, folds: list[ModelFit]) -> list[OutOfFold]:
    """For each variable."""
    shared, published_runner = whole.shared, Runner.load(whole.folder)
    data, sites = shared.data(), len(shared.metadata.sites)
    held = [fold.held for fold in folds if fold.held is not None]
    rows = np.concatenate(held)
    some_sites = np.unique(np.linspace(0, sites - 1, min(_MOST_VALUES // len(rows), sites)).astype(int))
    some_rows = rows[:: math.ceil(len(rows) / max(_MOST_VALUES // sites, _FEWEST_DAYS))]
    maps, series, published = [], [], []
    for fold, own in zip(folds, held, strict=True):
        runner = Runner.load(fold.folder)
        for batch in batches(data.days[own], sites):
            unseen, days = own[batch], data.days[own[batch]]
            parameters = runner.parameters(shared.inputs_for(runner.metadata, unseen), days)
            maps.append(parameters[np.isin(unseen, some_rows)])
            series.append(parameters[..., some_sites])
            published.append(published_runner.parameters(data.inputs[unseen], days)[..., some_sites])
    on_some_days, at_some_sites, of_published = map(np.concatenate, (maps, series, published))
    return [
        OutOfFold(
            at_all_sites=Predictions(on_some_days[:, place], data.targets[some_rows, place], data.days[some_rows]),
            on_all_days=Predictions(
                at_some_sites[:, place], data.targets[rows[:, None], place, some_sites], data.days[rows]
            ),
            published=of_published[:, place],
            some_sites=some_sites,
            ordinals=to_ordinals(data.days[rows], shared.calendar),
        )
        for place in range(len(shared.metadata.variables))
    ]
