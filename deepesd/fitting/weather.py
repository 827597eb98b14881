"""Give a model its weather generators, from what its folds predict on the days that they did not see."""

import math
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from deepesd.days import is_among, month_count_of, month_of, runs_of, to_ordinals
from deepesd.downscaling.predict import GivenInputs, Networks, predict
from deepesd.fitting.fits import ModelFit
from deepesd.model.runner import Runner
from deepesd.model.weather.fit import OutOfFold, Predictions, fit_weather
from deepesd.model.weather.generator import WeatherGenerator
from deepesd.model.weather.joint import component_parameters, components_of, records_of
from deepesd.model.weather.tails import ObservedClimate
from deepesd.targets import TargetVariable
from deepesd.training.data import TrainingData

_MOST_VALUES = 8_000_000  # of days times sites, in each of the two cuts
_FEWEST_DAYS = 300


def weather_generators(
    whole: ModelFit, folds: list[ModelFit], earlier: list[WeatherGenerator], *, is_full: bool
) -> tuple[WeatherGenerator, ...]:
    """Fit a generator for each of the model's variables, each cross-correlated with those before it."""
    metadata, generators = whole.shared.metadata, list(earlier)
    for data in _out_of_fold(whole, folds, is_full):
        with threadpool_limits(1):  # the rounding must not depend on the cores at hand
            generators.append(fit_weather(metadata.distribution, data, metadata.site_lat_lon(), generators))
    first, *others = generators[len(earlier) :]
    if is_full and others:
        training = whole.shared.data()
        first = replace(first, records=records_of(training.targets, training.days))
    return first, *others


def _out_of_fold(whole: ModelFit, folds: list[ModelFit], is_full: bool) -> list[OutOfFold]:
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
    observed_maps = data.targets[some_rows]
    observed_series = data.targets[np.ix_(rows, np.arange(data.targets.shape[1]), some_sites)]
    as_components = is_full and len(shared.metadata.variables) > 1
    if as_components:
        on_some_days, at_some_sites, of_published = map(
            component_parameters, (on_some_days, at_some_sites, of_published)
        )
        observed_maps, observed_series = map(components_of, (observed_maps, observed_series))
    climates = _observed_climates(data, shared.metadata.quantity, as_components) if is_full else None
    return [
        OutOfFold(
            at_all_sites=Predictions(on_some_days[:, place], observed_maps[:, place].copy(), data.days[some_rows]),
            on_all_days=Predictions(at_some_sites[:, place], observed_series[:, place].copy(), data.days[rows]),
            published=of_published[:, place],
            some_sites=some_sites,
            ordinals=to_ordinals(data.days[rows], shared.calendar),
            quantity=shared.metadata.quantity,
            climate=climates[place] if climates else None,
            is_regressed=as_components and place > 0,
        )
        for place in range(len(shared.metadata.variables))
    ]


def _observed_climates(data: TrainingData, quantity: TargetVariable, as_components: bool) -> list[ObservedClimate]:
    """Sum up each variable's observations, a month at a time."""
    climates = [ObservedClimate.empty(data.targets.shape[2]) for _ in range(data.targets.shape[1])]
    for month in runs_of(month_count_of(data.days)):
        values = components_of(data.targets[month]) if as_components else data.targets[month]
        for place, climate in enumerate(climates):
            climate.add(month_of(data.days[month.start]), values[:, place], quantity)
    return climates
