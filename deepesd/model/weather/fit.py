"""Fit a weather generator to out-of-fold predictions. Nothing here is sites by sites."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

from deepesd.model.dependence import with_local_noise
from deepesd.model.distributions import Distribution
from deepesd.model.draws import Dependence
from deepesd.model.weather.censored import FactorSampler, correlation
from deepesd.model.weather.generator import WeatherGenerator
from deepesd.model.weather.matching import LAGS, Anomalies, Tie, persistent_weights, with_matched_ties
from deepesd.model.weather.recalibration import (
    LineCalibration,
    Scores,
    calibration_of,
    fit_seasons,
    with_seasons,
    without_seasons,
)
from deepesd.model.weather.tails import ObservedClimate, Tails
from deepesd.storage import digest
from deepesd.targets import TargetVariable
from deepesd.variables import WET_DAY

_FACTORS = 16
_ROUNDS, _AVERAGED_ROUNDS = 40, 20
_LEAST_NOISE = 0.02  # the share of a site's variance that no factor may take
_ORDER, _FACTOR_LAGS, _LOCAL_LAGS = 3, 12, 3  # days
_LEAST_RELIABILITY = 0.4
_LARGEST_CROSS_CORRELATION = 0.98  # between a combination of a variable's factors and the variables before it
_FEWEST_SHARED_DAYS = 100
_SHIFTS = (-1, -0.5, -0.25, -0.1, 0, 0.1, 0.25, 0.5, 1)  # those that are tried, in standard deviations
_DRAWS = 300_000  # at least
_DRAWS_FOR_TAILS = 2_000_000
_PROBES = 32  # sites at which the persistence is matched


@dataclass(frozen=True)
class Predictions:
    """Out-of-fold parameters (days, parameters, sites) of one variable, and what was observed (days, sites)."""

    parameters: np.ndarray
    observed: np.ndarray
    days: np.ndarray


@dataclass(frozen=True, kw_only=True)
class OutOfFold:
    """Two cuts through the predictions, as all days at all sites may not fit in memory."""

    at_all_sites: Predictions  # on some days
    on_all_days: Predictions  # at `some_sites`
    published: np.ndarray  # the parameters that the network of all days gives in the places of `on_all_days`
    some_sites: np.ndarray
    ordinals: np.ndarray  # of all days
    quantity: TargetVariable | None = None
    climate: ObservedClimate | None = None  # for `calibration: full`
    is_regressed: bool = False  # the network was not trained on this quantity, so its mean needs a regression


def fit_weather(
    distribution: Distribution,
    data: OutOfFold,
    positions: tuple[np.ndarray, np.ndarray],
    earlier: Sequence[WeatherGenerator],
) -> WeatherGenerator:
    """Fit one variable's generator, cross-correlated with the `earlier` ones. `positions` are (lat, lon)."""
    maps, series = data.at_all_sites, data.on_all_days
    kind = LineCalibration if data.is_regressed else calibration_of(distribution)
    calibration = kind.fitted(distribution, maps.parameters, maps.observed)
    scores = calibration.at(data.some_sites).scores(distribution, series.parameters, series.observed)
    seasons = fit_seasons(scores, series.days)
    scores = without_seasons(scores, series.days, seasons)
    map_scores = calibration.scores(distribution, maps.parameters, maps.observed)
    dependence = _dependence(without_seasons(map_scores, maps.days, seasons), positions)
    loadings = dependence.loadings[data.some_sites].astype(float)
    factor_scores = _factor_scores(scores, loadings)
    weights = np.stack([_moving_average(series, data.ordinals) for series in factor_scores.T])
    generator = WeatherGenerator(
        calibration=calibration,
        seasons=seasons,
        own_shift=np.zeros(1, np.float32),
        dependence=dependence,
        factor_weights=weights,
        local_weights=_local_weights(scores, data.ordinals, loadings, weights).astype(np.float32),
        streams=np.empty((0, 2), np.int64),
        mixing=np.empty(0),
        days=series.days.astype(np.int32),
        factor_scores=factor_scores,
    )
    if data.quantity and data.climate:
        generator = _with_tails(generator, distribution, data, data.quantity, data.climate)
        generator = _with_matched_persistence(generator, distribution, data)
    streams, mixing = _mixing(generator, earlier)
    # Named after its factors, so that a model which was tied to an older fit of this one is merely untied.
    own_stream = int(digest(dependence.loadings, factor_scores)[:15], 16)
    return replace(
        generator,
        own_shift=_own_shift(generator.at(data.some_sites), distribution, data),
        factor_weights=generator.factor_weights.astype(np.float32),
        streams=np.array([*streams.items(), (own_stream, len(weights))], np.int64),
        mixing=mixing.astype(np.float32),
        factor_scores=factor_scores.astype(np.float32),
    )


def _with_tails(
    generator: WeatherGenerator,
    distribution: Distribution,
    data: OutOfFold,
    quantity: TargetVariable,
    climate: ObservedClimate,
) -> WeatherGenerator:
    """Draw the days out of fold a few times, and fit the map from their tails to the observed."""
    series = data.on_all_days
    at_sites = generator.at(data.some_sites)
    random = np.random.default_rng(0)
    drawn = []
    for _ in range(min(math.ceil(_DRAWS_FOR_TAILS / series.observed.size), 50)):
        scores = with_seasons(random.standard_normal(series.observed.shape, np.float32), series.days, generator.seasons)
        drawn.append(at_sites.values(distribution, series.parameters, scores, series.days))
    tails = Tails.unfitted(quantity, climate)
    quantiles = tails.at(data.some_sites).fitted_quantiles(quantity, np.stack(drawn), series.observed, series.days)
    return replace(generator, tails=replace(tails, quantiles=quantiles))


def _with_matched_persistence(
    generator: WeatherGenerator, distribution: Distribution, data: OutOfFold
) -> WeatherGenerator:
    """Give the values, and for rain also the wet days, their observed autocorrelation."""
    series = data.on_all_days
    probes = np.unique(np.linspace(0, len(data.some_sites) - 1, _PROBES).astype(int))
    at_probes = generator.at(data.some_sites[probes])
    parameters, observed = series.parameters[..., probes], series.observed[:, probes]

    @cache
    def values_at(score: float) -> np.ndarray:
        scores = with_seasons(np.full(observed.shape, score, np.float32), series.days, generator.seasons)
        return at_probes.values(distribution, parameters, scores, series.days)

    aspects = [Anomalies.of(observed, values_at, series.days)]
    if distribution.has_dry_days:
        is_wet = np.where(np.isfinite(observed), observed >= WET_DAY, np.nan)
        aspects.append(Anomalies.of(is_wet, lambda score: values_at(score) >= WET_DAY, series.days))
    loadings = at_probes.dependence.loadings.astype(float)
    weights = persistent_weights(
        aspects,
        [_pairs_apart(data.ordinals, lag) for lag in range(1, LAGS)],
        loadings=loadings,
        weights=generator.factor_weights,
        local_weights=generator.local_weights,
    )
    return replace(generator, factor_weights=weights, area_anomalies=aspects[0].of_area(loadings).astype(np.float32))


def _own_shift(generator: WeatherGenerator, distribution: Distribution, data: OutOfFold) -> np.ndarray:
    """The shift of the scores that gives the published network the observed mean, as (1,).

    Each training ends with a bias of its own, so the folds say little about this one's. It is one number: on days
    that a network has seen, its finer errors, such as those of a season, look smaller than they are.
    """
    series = data.on_all_days
    count = math.ceil(_DRAWS / series.observed.size)
    rows = np.tile(np.arange(len(series.days)), count)
    parameters, observed = data.published[rows], series.observed[rows]
    noise = np.random.default_rng(0).standard_normal(observed.shape, np.float32)
    scores, known = with_seasons(noise, series.days[rows], generator.seasons), np.isfinite(observed)
    shifted = (generator.values(distribution, parameters, scores + shift, series.days[rows]) for shift in _SHIFTS)
    means = [values[known].mean(dtype=float) for values in shifted]
    return np.array(
        [np.interp(observed[known].mean(dtype=float), means, _SHIFTS) if means[0] < means[-1] else 0], np.float32
    )


def _part(scores: Scores, where: tuple[slice | np.ndarray, ...]) -> Scores:
    return Scores(scores.values[where], scores.censored[where])


def _dependence(scores: Scores, positions: tuple[np.ndarray, np.ndarray]) -> Dependence:
    def between(sites: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pooled = correlation(_part(scores, np.s_[:, sites]), _part(scores, np.s_[:, others]))
        return np.full(len(sites), pooled), np.ones(len(sites))

    return with_local_noise(_factor_loadings(scores), between, *positions)


def _factor_loadings(scores: Scores) -> np.ndarray:
    """Fit loadings (sites, factors), the largest first, drawing the censored scores anew in each round."""
    days, sites = scores.values.shape
    count, sampler = max(min(_FACTORS, sites // 2, days // 20), 1), FactorSampler(scores)
    basis = np.random.default_rng(0).standard_normal((sites, count), np.float32)
    for _ in range(4):
        basis = np.linalg.qr(sampler.scores.T @ (sampler.scores @ basis))[0]
    loadings, noise = basis * np.linalg.norm(sampler.scores @ basis, axis=0) / np.sqrt(days), np.full(sites, 0.5)
    for _ in range(_ROUNDS):
        before = sampler.scores.copy()
        expected, covariance = sampler.step(loadings, noise)
        moments, cross = expected.T @ expected / days + covariance, before.T @ expected / days
        # Moving the factors' own covariance into the loadings takes many rounds off the convergence.
        loadings = cross @ np.linalg.inv(np.linalg.cholesky(moments)).T
        variance = np.einsum("ds,ds->s", before, before) / days
        noise = np.maximum(variance - (loadings**2).sum(axis=1), _LEAST_NOISE * variance)
        total = (loadings**2).sum(axis=1) + noise
        loadings, noise = loadings / np.sqrt(total)[:, None], noise / total
    return loadings @ np.linalg.svd(loadings, full_matrices=False)[2].T


def _factor_scores(scores: Scores, loadings: np.ndarray) -> np.ndarray:
    """Estimate each factor's score on each day, scaled to give unbiased covariances with other days and variables."""
    sampler, noise = FactorSampler(scores), np.maximum(1 - (loadings**2).sum(axis=1), _LEAST_NOISE)
    rounds = [sampler.step(loadings, noise)[0] for _ in range(1 if sampler.is_complete else _ROUNDS)]
    expected = np.mean(rounds[-_AVERAGED_ROUNDS:], axis=0)
    expected -= expected.mean(axis=0)
    # An expected value is shrunk towards zero by the share of the variance that it holds.
    reliability = np.clip(expected.var(axis=0), _LEAST_RELIABILITY, None)
    return expected / np.where(reliability < 1, reliability, np.sqrt(reliability))


def _pairs_apart(ordinals: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the days that are `lag` days apart."""
    _, later, earlier = np.intersect1d(ordinals, ordinals + lag, return_indices=True)
    return earlier, later


def _moving_average(series: np.ndarray, ordinals: np.ndarray) -> np.ndarray:
    """Fit the weights of a moving average with this series' first autocorrelations: an autoregression, cut short."""
    pairs = [_pairs_apart(ordinals, lag) for lag in range(1, _ORDER + 1)]
    lagged = [series[earlier] * series[later] for earlier, later in pairs]
    correlations = np.clip([products.mean() if len(products) else 0 for products in lagged], -0.5, 0.9)
    steps = solve_toeplitz([1, *correlations[:-1]], correlations)
    if np.abs(np.roots([1, *-steps])).max(initial=0) >= 0.98:  # estimates that no steady series could have
        steps = correlations[:1]
    weights = lfilter([1], [1, *-steps], np.eye(_FACTOR_LAGS)[0])
    return weights / np.linalg.norm(weights)


def _local_weights(scores: Scores, ordinals: np.ndarray, loadings: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fit the weights that give the local noise what the factors leave of the scores' lag-1 autocorrelation."""
    earlier, later = _pairs_apart(ordinals, 1)
    wanted = correlation(_part(scores, (earlier,)), _part(scores, (later,)))
    shares = (loadings**2).mean(axis=0)
    left = (wanted - shares @ (weights[:, 1:] * weights[:, :-1]).sum(axis=1)) / (1 - shares.sum())
    candidates = np.linspace(0, 1, 101)[:, None] ** np.arange(_LOCAL_LAGS)
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    return candidates[np.abs((candidates[:, 1:] * candidates[:, :-1]).sum(axis=1) - left).argmin()]


def _mixing(own: WeatherGenerator, earlier: Sequence[WeatherGenerator]) -> tuple[dict[int, int], np.ndarray]:
    """Fit the cross-correlation: the earlier variables' streams, and the matrix that mixes them with this one's."""
    days, weights = own.days, own.factor_weights
    earlier = [other for other in earlier if len(np.intersect1d(days, other.days)) >= _FEWEST_SHARED_DAYS]
    streams = {name: count for other in earlier for name, count in other.streams.tolist()}
    if not streams:
        return {}, np.eye(len(weights))
    starts = dict(zip(streams, np.cumsum([0, *streams.values()]).tolist(), strict=False))
    theirs, covariances, ties = [], [], []
    for other in earlier:
        columns = np.concatenate([starts[name] + np.arange(count) for name, count in other.streams.tolist()])
        theirs.append(np.zeros((len(other.mixing), sum(streams.values()))))
        theirs[-1][:, columns] = other.mixing
        _, own_rows, their_rows = np.intersect1d(days, other.days, return_indices=True)
        same_day = own.factor_scores[own_rows].T @ other.factor_scores[their_rows] / len(own_rows)
        # Averages with unlike weights pass on only a part of their innovations' covariance.
        lags = min(weights.shape[1], other.factor_weights.shape[1])
        overlap = weights[:, :lags] @ other.factor_weights[:, :lags].T
        covariances.append(same_day / np.maximum(overlap, 0.5))
        if own.area_anomalies is not None and other.area_anomalies is not None:
            ties.append(Tie(own.area_anomalies[own_rows], other.area_anomalies[their_rows], overlap, theirs[-1]))
    cross = np.hstack(covariances) @ np.linalg.pinv(np.vstack(theirs), rcond=0.1).T
    cross = with_matched_ties(cross, ties)
    left, sizes, right = np.linalg.svd(cross, full_matrices=False)
    cross = left * np.minimum(sizes, _LARGEST_CROSS_CORRELATION) @ right
    return streams, np.hstack([cross, np.linalg.cholesky(np.eye(len(cross)) - cross @ cross.T)])
