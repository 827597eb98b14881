"""Fit the spatial dependence of residuals: a few large factors, plus local noise at several scales.

Nothing here is sites by sites. Residuals may have gaps, as those of precipitation do on dry days, and a gap
is left out of every sum: counting it as zero would weaken the dependence.
"""

from collections.abc import Callable

import numpy as np

from deepesd.model.draws import Dependence
from deepesd.regrid.grid import unit_vectors

# Takes two lists of sites, and gives each pair's correlation and how far to trust it.
PairCorrelations = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_FACTORS = 16
_ROUNDS = 15
_TAPS = 12
_WIDTHS = (0.7, 1.5, 3, 6, 12)  # of the local kernels, in distances between neighbouring sites
_RANKS = (1, 2, 3, 4, 8, 16, 32, 64, 128)  # the n-th nearest neighbours whose correlation is matched
_SAMPLED_SITES = 1000
_LEAST_DAYS = 10


def fit_dependence(scores: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> Dependence:
    """`scores` are the residuals as normal scores, (days, sites), with NaN for gaps."""
    known = np.isfinite(scores).astype(np.float32)
    counts = known.sum(axis=0)
    known[:, counts < _LEAST_DAYS] = 0
    scores = np.nan_to_num(scores).astype(np.float32) * known
    scores = (scores - scores.sum(axis=0) / np.maximum(counts, 1)) * known
    scores /= np.sqrt(np.maximum((scores**2).sum(axis=0) / np.maximum(counts, 1), 1e-12))

    def between(sites: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        a, b, both = scores[:, sites], scores[:, others], known[:, sites] * known[:, others]
        spread = np.sqrt((a**2 * both).sum(axis=0) * (b**2 * both).sum(axis=0) + 1e-12)
        return (a * b).sum(axis=0) / spread, both.sum(axis=0)

    return with_local_noise(_factors(scores, known), between, lat, lon)


def with_local_noise(loadings: np.ndarray, between: PairCorrelations, lat: np.ndarray, lon: np.ndarray) -> Dependence:
    """The large factors, and local noise for what they leave of each site's variance."""
    rest = np.sqrt(1 - (loadings**2).sum(axis=1))
    knots, weights = _local(between, loadings, rest, unit_vectors(lat, lon))
    return Dependence(loadings.astype(np.float32), knots.astype(np.int32), (weights * rest[:, None]).astype(np.float32))


def _factors(scores: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Factor analysis by expectation-maximization, scaled so that each site's variance is one."""
    days, sites = scores.shape
    rank = max(min(_FACTORS, sites - 1, days // 20), 1)
    basis = np.random.default_rng(0).standard_normal((sites, rank), np.float32)
    for _ in range(4):
        basis = np.linalg.qr(scores.T @ (scores @ basis))[0]
    loadings = basis * np.linalg.norm(scores @ basis, axis=0) / np.sqrt(max(known.sum() / sites, 1))
    noise, identity = np.full(sites, 0.5, np.float32), np.eye(rank, dtype=np.float32)
    known_by_day = known[:1] if (known == known[0]).all() else known  # days with the same sites share a covariance
    for _ in range(_ROUNDS):
        weighted = loadings / noise[:, None]
        precision = known_by_day @ (weighted[:, :, None] * loadings[:, None]).reshape(sites, -1)
        covariance = np.linalg.inv(precision.reshape(-1, rank, rank) + identity)
        factors = np.einsum("dij,dj->di", covariance, scores @ weighted)
        moments = covariance + factors[:, :, None] * factors[:, None]
        cross = scores.T @ factors
        normal = (known.T @ moments.reshape(days, -1)).reshape(sites, rank, rank) + identity
        loadings = np.linalg.solve(normal, cross[..., None])[..., 0]
        noise = np.maximum(1 - (loadings * cross).sum(axis=1) / np.maximum(known.sum(axis=0), 1), 0.02)
        # Moving the factors' own covariance into the loadings takes many rounds off the convergence.
        loadings = loadings @ np.linalg.cholesky(moments.mean(axis=0))
    return loadings / np.sqrt((loadings**2).sum(axis=1) + noise)[:, None]


def _local(
    between: PairCorrelations, loadings: np.ndarray, rest: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mixture of kernels, and of noise of each site's own, that best gives the pair correlations."""
    from scipy.optimize import nnls  # slow to import, and `produce` has no use for it
    from scipy.spatial import KDTree

    sites = len(points)
    own = np.arange(sites)[:, None], np.ones((sites, 1))
    ranks = [rank for rank in _RANKS if rank < sites]
    if not ranks:
        return own
    sampled = np.unique(np.linspace(0, sites - 1, _SAMPLED_SITES).astype(int))
    distances, neighbours = KDTree(points).query(points[sampled], [rank + 1 for rank in ranks])
    spacing = max(float(np.median(distances[:, 0])), 1e-7)
    kernels = [own, *(_kernel(points, width * spacing) for width in _WIDTHS)]
    rows, goals = [], []
    for rank, others in zip(ranks, neighbours.T, strict=True):
        observed, days = between(sampled, others)
        trust = days / max(days.sum(), 1) / np.sqrt(rank)
        goals.append(trust @ (observed - (loadings[sampled] * loadings[others]).sum(axis=1)))
        rows.append([trust @ (rest[sampled] * rest[others] * _overlap(k, sampled, others)) for k in kernels])
    # The last row holds the shares to a sum of one.
    shares = nnls(np.array([*rows, np.ones(len(kernels))]), np.array([*goals, 1.0]))[0]
    shares[shares < 0.01] = 0
    knots, weights, first = [], [], 0
    for (its_knots, its_weights), share in zip(kernels, shares / shares.sum(), strict=True):
        if share:
            knots.append(its_knots + first)
            weights.append(its_weights * np.sqrt(share))
            first += its_knots.max() + 1
    return np.hstack(knots), np.hstack(weights)


def _kernel(points: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Each site's nearest knots, one width apart, with Gaussian weights whose squares sum to one."""
    from scipy.spatial import KDTree

    knots = points[np.unique(np.floor(points / width), axis=0, return_index=True)[1]]
    distances, nearest = KDTree(knots).query(points, list(range(1, min(_TAPS, len(knots)) + 1)))
    weights = np.exp(-((distances / width) ** 2))
    return nearest, weights / np.linalg.norm(weights, axis=1, keepdims=True)


def _overlap(kernel: tuple[np.ndarray, np.ndarray], a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The correlation that a kernel gives pairs of sites."""
    knots, weights = kernel
    return np.einsum("pi,pj,pij->p", weights[a], weights[b], knots[a][:, :, None] == knots[b][:, None])
