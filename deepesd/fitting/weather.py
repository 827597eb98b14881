"""Give a model its weather generators, from what its folds predict on the days that they did not see."""

import math

import numpy as np
from threadpoolctl import threadpool_limits

from deepesd.days import is_among, to_ordinals
from deepesd.downscaling.predict import GivenInputs, Networks, predict
from deepesd.fitting.fits import ModelFit
from deepesd.model.runner import Runner
from deepesd.model.weather.fit import OutOfFold, Predictions, fit_weather
from deepesd.model.weather.generator import WeatherGenerator

_MOST_VALUES = 8_000_000  # of days times sites, in each of the two cuts
_FEWEST_DAYS = 300


def weather_generators(
    whole: ModelFit, folds: list[ModelFit], earlier: list[WeatherGenerator]
) -> tuple[WeatherGenerator, ...]:
    """Fit a generator for each of the model's variables, each cross-correlated with those before it."""
    metadata, generators = whole.shared.metadata, list(earlier)
    for data in _out_of_fold(whole, folds):
        with threadpool_limits(1):  # the rounding must not depend on the cores at hand
            generators.append(fit_weather(metadata.distribution, data, metadata.site_lat_lon(), generators))
    return tuple(generators[len(earlier) :])


def _out_of_fold(whole: ModelFit, folds: list[ModelFit]) -> list[OutOfFold]:
    """Predict each fold's days by that fold and by the whole model, and cut the results up for each variable."""
    shared = whole.shared
    data = shared.data()
    sites = len(shared.metadata.sites)
    rows = np.concatenate([fold.held for fold in folds if fold.held is not None])
    some_sites = np.unique(np.linspace(0, sites - 1, min(_MOST_VALUES // len(rows), sites)).astype(int))
    some_rows = rows[:: math.ceil(len(rows) / max(_MOST_VALUES // sites, _FEWEST_DAYS))]
    maps, series, published = [], [], []
    whole_model = Networks(Runner.load(whole.folder))
    for fold in folds:
        for batch in predict(Networks(Runner.load(fold.folder)), shared, fold.held_days):
            maps.append(batch.parameters[is_among(batch.days, data.days[some_rows])])
            series.append(batch.parameters[..., some_sites])
        for batch in predict(whole_model, GivenInputs(data.inputs, data.days), fold.held_days):
            published.append(batch.parameters[..., some_sites])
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
