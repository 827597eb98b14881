"""Linear, logistic, gamma and beta regressions of many sites on one design matrix, and their solvers.

Designs are (days, terms) with the intercept first, observations are (days, sites) with NaN in gaps, and
coefficients and ridges are (terms, sites).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from deepesd.errors import InputError
from deepesd.model.distributions import CALM, fitted_share, gamma_shape
from deepesd.variables import GAMMA_OFFSET, WET_DAY

# Too small to matter in a well-posed fit; it keeps duplicate cells and separable classes solvable.
_RIDGE = 1e-2
_SCARCE_RIDGE = 30.0  # for a site with fewer than `_DAYS_PER_TERM` usable days for each coefficient
_DAYS_PER_TERM = 3

_MOST_STEPS, _MOST_HALVINGS = 50, 20
_CONVERGED = 1e-4  # twice the fall in the loss that a further step promises
_FAST_FALL = 100  # a site keeps its curvature while that promise shrinks so many times with each step

# From the linear predictor and the observations: the loss, and its first and second derivatives.
Family = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


@dataclass(frozen=True, kw_only=True)
class Regression:
    """How the parameters of one distribution are fitted."""

    # Takes the design, the observations with zero in gaps, and where those are known.
    solve: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    constant_parameters: int  # those that are one number a site, as a variance; the others have every term

    def fit(self, design: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Coefficients (parameters, terms, sites)."""
        known = np.isfinite(observed)
        return self.solve(design, np.where(known, observed, 0).astype(float), known)


def _least_squares(design: np.ndarray, observed: np.ndarray, known: np.ndarray) -> np.ndarray:
    return least_squares(design, observed, used=known, ridge=_ridge(design, known.sum(0)))[None]


def _gaussian(design: np.ndarray, observed: np.ndarray, known: np.ndarray) -> np.ndarray:
    mean = _least_squares(design, observed, known)[0]
    squares = (known * (observed - design @ mean) ** 2).sum(0)
    variance = squares / _free_days(design, known)
    return np.stack([mean, _constant(design, np.log(variance + 1e-6))])


def _bernoulli_gamma(design: np.ndarray, observed: np.ndarray, known: np.ndarray) -> np.ndarray:
    wet = observed >= WET_DAY
    wet_days, dry_days = wet.sum(0), (known & ~wet).sum(0)
    rarer_days = np.minimum(wet_days, dry_days)
    odds = _constant(design, np.log((wet_days + 0.5) / (dry_days + 0.5)))
    logit = newton(design, wet, used=known, family=_logistic, start=odds, ridge=_ridge(design, rarer_days))

    amount = np.where(wet, observed - GAMMA_OFFSET, 1)
    usual = _constant(design, np.log(((wet * amount).sum(0) + 1) / (wet_days + 1)))
    log_mean = newton(design, amount, used=wet, family=_gamma, start=usual, ridge=_ridge(design, wet_days))
    log_ratio = np.where(wet, np.log(amount) - design @ log_mean, 0)
    spread = (np.expm1(log_ratio) - log_ratio).sum(0) / np.maximum(wet_days, 1)
    log_shape = _constant(design, np.where(wet_days >= 10, np.log(gamma_shape(spread)), 0))
    return np.stack([logit, log_shape, log_mean - log_shape])


def _beta(design: np.ndarray, observed: np.ndarray, known: np.ndarray, upper: float) -> np.ndarray:
    """A logistic regression of the share gives the mean, and the variance about it gives the precision."""
    share, days = fitted_share(observed / upper), known.sum(0)
    odds = _constant(design, np.log(((known * share).sum(0) + 0.5) / ((known * (1 - share)).sum(0) + 0.5)))
    logit = newton(design, share, used=known, family=_logistic, start=odds, ridge=_ridge(design, days))
    mean = expit(design @ logit)
    widest, squares = (known * mean * (1 - mean)).sum(0), (known * (share - mean) ** 2).sum(0)
    precision = (widest + 1e-6) / (squares + 1e-6) * _free_days(design, known) / np.maximum(days, 1) - 1
    return np.stack([logit, _constant(design, np.log(precision.clip(0.5, 1e3)))])


def _speed(design: np.ndarray, observed: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A log-linear regression gives the mean, and the variance about it gives the shape.

    The gamma likelihood would bend both to the calms, and give storms that are far too strong.
    """
    speed, days = observed.clip(CALM), known.sum(0)
    usual = _constant(design, np.log(((known * speed).sum(0) + 1) / (days + 1)))
    log_mean = newton(design, speed, used=known, family=_poisson, start=usual, ridge=_ridge(design, days))
    mean = np.exp(design @ log_mean)
    variance = (known * (speed - mean) ** 2).sum(0) / _free_days(design, known)
    shape = (known * mean**2).sum(0) / np.maximum(days, 1) / (variance + 1e-6)
    return np.stack([log_mean, _constant(design, np.log(shape.clip(0.5, 1e3)))])


def _free_days(design: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The degrees of freedom that a fit leaves to each site's variance."""
    return np.maximum(known.sum(0) - design.shape[1], known.sum(0) / 2 + 1)


REGRESSIONS = {
    "mse": Regression(solve=_least_squares, constant_parameters=0),
    "gaussian": Regression(solve=_gaussian, constant_parameters=1),
    "bernoulli-gamma": Regression(solve=_bernoulli_gamma, constant_parameters=1),
    "gamma": Regression(solve=_speed, constant_parameters=1),
    "beta": Regression(solve=partial(_beta, upper=1), constant_parameters=1),
    "beta-percent": Regression(solve=partial(_beta, upper=100), constant_parameters=1),
}


def regression_for(distribution: str) -> Regression:
    if distribution not in REGRESSIONS:
        raise InputError(
            f"the GLMs have no regression for the distribution {distribution}: "
            f"choose a network such as cnn10, or one of the distributions {', '.join(REGRESSIONS)}"
        )
    return REGRESSIONS[distribution]


def _logistic(linear: np.ndarray, wet: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    linear = linear.clip(-500, 500)
    inverse_chance = 1 + np.exp(-linear)  # SciPy's expit and NumPy's logaddexp take several times as long
    chance = 1 / inverse_chance
    return np.log(inverse_chance) + (1 - wet) * linear, chance - wet, chance * (1 - chance)


def _gamma(linear: np.ndarray, amount: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    # The observed information as the weight: it converges in a few steps, the expected one in dozens.
    ratio = amount * np.exp(-linear.clip(-50, 50))
    return linear + ratio, 1 - ratio, ratio


def _poisson(linear: np.ndarray, speed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    mean = np.exp(linear.clip(-50, 50))
    return mean - speed * linear, mean - speed, mean


def _ridge(design: np.ndarray, usable_days: np.ndarray) -> np.ndarray:
    terms = design.shape[1]
    ridge = np.tile(np.where(usable_days < _DAYS_PER_TERM * terms, _SCARCE_RIDGE, _RIDGE), (terms, 1))
    ridge[0] = 1e-6
    return ridge


def _constant(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    coefficients = np.zeros((design.shape[1], len(values)))
    coefficients[0] = values
    return coefficients


def least_squares(design: np.ndarray, observed: np.ndarray, *, used: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """`observed` is zero where it is not used."""
    right = design.T @ observed
    if (used == used[:, :1]).all() and (ridge == ridge[:, :1]).all():
        return np.linalg.solve(_weighted_products(design, used[:, 0]) + np.diag(ridge[:, 0]), right)
    return _solve(np.stack([_weighted_products(design, own) for own in used.T]), ridge, right)


def newton(
    design: np.ndarray, observed: np.ndarray, *, used: np.ndarray, family: Family, start: np.ndarray, ridge: np.ndarray
) -> np.ndarray:
    """The ridge pulls towards `start`. A site whose loss would rise takes a shorter step.

    The curvature is most of the work, and only steers: the gradient alone decides where the steps end. So it starts
    as a guess, and is worked out only for the sites that converge slowly.
    """
    observed, used = np.ascontiguousarray(observed.T, float), np.ascontiguousarray(used.T, float)

    def evaluate(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        loss, slope, weight = family(coefficients.T @ design.T, observed)
        pull = ridge * (coefficients - start)
        penalty = (pull * (coefficients - start)).sum(0) / 2
        return np.vecdot(used, loss) + penalty, ((used * slope) @ design).T + pull, used * weight

    coefficients, curvature = start, _Curvature(design)
    loss, gradient, weight = evaluate(start)
    matrices, promised = curvature.guess(weight), np.full(len(observed), np.inf)
    for _ in range(_MOST_STEPS):
        step = _solve(matrices, ridge, gradient)
        if (slow := (step * gradient).sum(0) > np.maximum(promised / _FAST_FALL, _CONVERGED / _FAST_FALL)).any():
            matrices[slow] = [curvature.exact(own) for own in weight[slow]]
            step = _solve(matrices, ridge, gradient)
        promised = (step * gradient).sum(0)
        if promised.max() < _CONVERGED:
            return coefficients - step
        for _ in range(_MOST_HALVINGS):
            trial, gradient, weight = evaluate(coefficients - step)
            worse = trial > loss + 1e-8
            if not worse.any():
                break
            step[:, worse] /= 2
        coefficients, loss = coefficients - step, trial
    return coefficients


class _Curvature:
    """X' W X of one design, for the weights W of a site's days."""

    def __init__(self, design: np.ndarray) -> None:
        self._products = design.T @ design
        # Single precision is twice as fast, and is enough once the terms of neighbouring cells are uncorrelated.
        self._factor = np.linalg.cholesky(self._products + np.eye(design.shape[1]))
        self._uncorrelated = design.astype(np.float32) @ np.linalg.inv(self._factor).T.astype(np.float32)

    def guess(self, weights: np.ndarray) -> np.ndarray:
        """For (sites, days), as if all the days of a site had the same weight."""
        return weights.mean(axis=1)[:, None, None] * self._products

    def exact(self, weights: np.ndarray) -> np.ndarray:
        return self._factor @ _weighted_products(self._uncorrelated, weights) @ self._factor.T


def _weighted_products(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(weights)
    weighted = design.take(rows, axis=0)
    weighted *= np.sqrt(weights[rows, None].astype(design.dtype))
    return weighted.T @ weighted


def _solve(matrices: np.ndarray, ridge: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve (matrix + ridge) b = right for each site."""
    ridged = matrices + ridge.T[:, None] * np.eye(len(ridge))
    return np.linalg.solve(ridged, right.T[..., None])[..., 0].T
