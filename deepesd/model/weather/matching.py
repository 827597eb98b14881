"""Under `calibration: full`: fit persistence and the ties between variables to the values, and not to the residuals.

A network's error today is correlated with what it predicts tomorrow, and with what another network predicts today.
Draws know nothing of that, so residuals with the right correlations give values with too weak ones. Here the draws make
up for it. Each day's value is expanded in Hermite polynomials of its normal score, which gives the values' covariance
for any correlation of the scores without drawing them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter
from scipy.special import eval_hermitenorm

from deepesd.days import month_of

LAGS = 60  # days
_SLOW_DAYS = 25  # in which the slow part of the weather fades by 1/e
_SCORES = np.linspace(-3.6, 3.6, 25)
_ORDER = 3


@dataclass(frozen=True)
class Anomalies:
    """Values at some sites, standardized for each site and calendar month."""

    observed: np.ndarray  # (days, sites), with NaN in gaps
    terms: np.ndarray  # (orders, days, sites) of the drawn ones. The first is their expected value

    @classmethod
    def of(cls, observed: np.ndarray, values_at: Callable[[float], np.ndarray], days: np.ndarray) -> "Anomalies":
        """`values_at` gives all (days, sites) that are drawn with one normal score."""
        weights = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
        terms = np.zeros((_ORDER + 1, *observed.shape))
        squares = np.zeros(observed.shape)
        for score, weight in zip(_SCORES, weights, strict=True):
            values = values_at(score).astype(float)
            squares += weight * values**2
            for order in range(_ORDER + 1):
                terms[order] += weight * eval_hermitenorm(order, score) / math.sqrt(math.factorial(order)) * values
        observed = observed.astype(float)
        for month in np.unique(month_of(days)):
            rows = month_of(days) == month
            mean = terms[0, rows].mean(axis=0)
            terms[0, rows] -= mean
            terms[:, rows] /= np.sqrt(np.maximum(squares[rows].mean(axis=0) - mean**2, 1e-8))
            known = np.ma.masked_invalid(observed[rows])
            observed[rows] = ((known - known.mean(axis=0)) / np.maximum(known.std(axis=0), 1e-4)).filled(np.nan)
        return cls(observed, terms)

    def of_area(self, loadings: np.ndarray) -> np.ndarray:
        """Average over the sites, with a column for the observed values, each term and the answer to each factor."""
        observed = np.ma.masked_invalid(self.observed).mean(axis=1).filled(np.nan)
        return np.column_stack([observed, *self.terms.mean(axis=2), self.terms[1] @ loadings / len(loadings)])


def autocorrelation(weights: np.ndarray) -> np.ndarray:
    """Give that of moving averages with (..., lags) weights, at the lags from 0 to `LAGS` - 1."""
    padded = np.concatenate([weights, np.zeros((*weights.shape[:-1], LAGS))], axis=-1)
    length = weights.shape[-1]
    return np.stack([(weights * padded[..., lag : lag + length]).sum(axis=-1) for lag in range(LAGS)], axis=-1)


def persistent_weights(
    aspects: Sequence[Anomalies],
    pairs: Sequence[tuple[np.ndarray, np.ndarray]],
    *,
    loadings: np.ndarray,
    weights: np.ndarray,
    local_weights: np.ndarray,
) -> np.ndarray:
    """Refit the factors' moving averages, so that the values have the observed autocorrelation up to `LAGS` days.

    Two numbers are fitted: how much longer their memory lasts, and the share of a slow part. `pairs` are the rows that
    lie 1, 2, ... days apart.
    """
    lags = np.array([lag for lag, (earlier, _) in enumerate(pairs, 1) if len(earlier) >= 100], int)
    observed = np.zeros((len(aspects), len(lags)))
    products = np.zeros((len(aspects), len(lags), _ORDER + 1))
    for (number, aspect), (place, lag) in product(enumerate(aspects), enumerate(lags)):
        earlier, later = pairs[lag - 1]
        known = np.ma.masked_invalid(aspect.observed[earlier] * aspect.observed[later])
        observed[number, place] = known.mean() if known.count() else 0
        products[number, place] = np.einsum("ods,ods->o", aspect.terms[:, earlier], aspect.terms[:, later]) / known.size
    shares = (loadings**2).mean(axis=0)
    of_local = (1 - shares.sum()) * autocorrelation(local_weights)
    basic = autocorrelation(weights)

    def of_factors(longer: float, slow: float) -> np.ndarray:
        decay = np.exp(-np.arange(LAGS) / _SLOW_DAYS) * (1 - np.arange(LAGS) / LAGS)
        # A mixture of autocorrelations is one itself. A negative `longer` mixes in white noise.
        other = (0.7 if longer > 0 else 0.0) ** np.arange(LAGS)
        return (1 - slow) * ((1 - abs(longer)) * basic + abs(longer) * other) + slow * decay

    def misfit(candidate: tuple[float, float]) -> float:
        of_scores = (shares @ of_factors(*candidate) + of_local)[lags]
        expected = (products * of_scores[:, None] ** np.arange(_ORDER + 1)).sum(axis=-1)
        return float(((expected - observed) ** 2 / lags).sum()) + 1e-6 * (abs(candidate[0]) + candidate[1])

    best = min(product(np.linspace(-0.8, 0.9, 35), np.linspace(0, 0.5, 51)), key=misfit)
    steps = [solve_toeplitz(each[:-1], each[1:]) for each in of_factors(*best)]
    fitted = np.stack([lfilter([1], [1, *-each], np.eye(LAGS)[0]) for each in steps])
    return fitted / np.linalg.norm(fitted, axis=1, keepdims=True)


class Tie(NamedTuple):
    """This variable and an earlier one, on the days that they share."""

    own: np.ndarray  # as `Anomalies.of_area` gives them
    theirs: np.ndarray
    overlap: np.ndarray  # (factors, their factors): of the weights of the moving averages
    mixing: np.ndarray  # (their factors, numbers): how the earlier one mixes the streams


def with_matched_ties(cross: np.ndarray, ties: Sequence[Tie]) -> np.ndarray:
    """Change the mixing of the earlier streams as little as gives the area means their observed covariances."""
    terms, factors = slice(1, _ORDER + 2), slice(_ORDER + 2, None)
    gradients, lacking = [], []
    for own, theirs, overlap, mixing in ties:
        observed = np.ma.masked_invalid(own[:, 0] * theirs[:, 0])
        if observed.count() < 100:
            continue
        products = (own[:, terms] * theirs[:, terms]).mean(axis=0)
        correlations = np.linspace(-1, 1, 201)  # of the scores
        best = correlations[np.abs(np.polyval(products[::-1], correlations) - observed.mean()).argmin()]
        gradient = (own[:, factors].T @ theirs[:, factors] / len(own) * overlap) @ mixing
        gradients.append(gradient.ravel())
        lacking.append(products[1] * best - (gradient * cross).sum())
    if not gradients:
        return cross
    return cross + (np.linalg.pinv(np.array(gradients), rcond=0.05) @ np.array(lacking)).reshape(cross.shape)
