"""Estimates from normal scores of which some are known only to lie below a cut, as those of dry days are."""

import numpy as np
from scipy import special
from scipy.optimize import minimize_scalar

from deepesd.model.weather.recalibration import Scores

_MOST_PAIRS = 20_000
_TAIL = 1e-12


def correlation(first: Scores, second: Scores) -> float:
    """The maximum-likelihood correlation of standard normal pairs, pooled over all places of the two arrays."""
    places = np.flatnonzero(np.isfinite(first.values + second.values))
    if len(places) < 10:
        return 0.0
    if len(places) > _MOST_PAIRS:
        places = np.random.default_rng(0).choice(places, _MOST_PAIRS, replace=False)
    a, b = (each.values.take(places).astype(float) for each in (first, second))
    a_cut, b_cut = (each.censored.take(places) for each in (first, second))
    neither, both, one = ~a_cut & ~b_cut, a_cut & b_cut, a_cut != b_cut
    cut, seen = np.where(a_cut, a, b)[one], np.where(a_cut, b, a)[one]

    def misfit(r: float) -> float:
        rest = np.sqrt(1 - r**2)
        total = (
            np.log(rest) + (a[neither] ** 2 - 2 * r * a[neither] * b[neither] + b[neither] ** 2) / (2 * rest**2)
        ).sum()
        total -= special.log_ndtr((cut - r * seen) / rest).sum()
        return total - np.log(np.maximum(_both_below(a[both], b[both], r), _TAIL)).sum()

    return float(minimize_scalar(misfit, bounds=(-0.9, 0.999), method="bounded", options={"xatol": 5e-4}).x)


def _both_below(a: np.ndarray, b: np.ndarray, r: float) -> np.ndarray:
    """The bivariate normal CDF, by Owen's formula."""
    a, b, rest = np.where(a == 0, 1e-9, a), np.where(b == 0, 1e-9, b), np.sqrt(1 - r**2)
    corners = special.owens_t(a, (b / a - r) / rest) + special.owens_t(b, (a / b - r) / rest)
    return (special.ndtr(a) + special.ndtr(b) - (a * b < 0)) / 2 - corners


def drawn_below(
    cuts: np.ndarray, mean: np.ndarray | float, sd: np.ndarray | float, rng: np.random.Generator
) -> np.ndarray:
    """Normal draws that lie below the cuts."""
    below = special.ndtr(np.maximum((cuts - mean) / sd, -5))
    return np.minimum(mean + sd * special.ndtri(np.maximum(below * rng.random(cuts.shape, np.float32), 1e-30)), cuts)


class FactorSampler:
    """Alternates between the factor scores of each day, and the scores that are censored or missing."""

    def __init__(self, scores: Scores) -> None:
        self._rng = np.random.default_rng(0)
        self._hidden = np.nonzero(scores.censored | np.isnan(scores.values))
        self._cuts = np.nan_to_num(scores.values[self._hidden], nan=np.inf).astype(np.float32)
        self.scores = scores.values.astype(np.float32)
        self.scores[self._hidden] = drawn_below(self._cuts, 0.0, 1.0, self._rng)

    @property
    def is_complete(self) -> bool:
        return not len(self._cuts)

    def step(self, loadings: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the factor scores' expected values (days, factors), and their covariance about those."""
        weighted = loadings / noise[:, None]
        covariance = np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ weighted)
        expected = self.scores @ (weighted @ covariance).astype(np.float32)
        if not self.is_complete:
            drawn = expected + self._rng.standard_normal(expected.shape) @ np.linalg.cholesky(covariance).T
            means = (drawn.astype(np.float32) @ loadings.T.astype(np.float32))[self._hidden]
            sd = np.sqrt(noise, dtype=np.float32)[self._hidden[1]]
            self.scores[self._hidden] = drawn_below(self._cuts, means, sd, self._rng)
        return expected, covariance
