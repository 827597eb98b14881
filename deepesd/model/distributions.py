"""The distributions that a network can predict, and the tables that make their quantiles fast.

To add one, write its class and list it in `DISTRIBUTIONS`, and give it a loss in `training/losses.py`.

Parameters are arrays of (days, variables, parameters, sites), and values are (days, variables, sites) in model units,
or in shares for a variable that is a share of the sunlight. Probabilities travel as normal scores, z = Phi^-1(p),
which keep their precision in both tails.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from deepesd.errors import InputError
from deepesd.model.draws import Draws
from deepesd.variables import GAMMA_OFFSET, WET_DAY

# Takes a function of the observations, and gives its mean over the training days as (variables, sites).
SiteMeans = Callable[[Callable[[np.ndarray], np.ndarray]], np.ndarray]

# Zero has no logarithm, so a fit takes a calm as this speed: the step in which wind is reported.
CALM = 0.1

# The axes of the gamma quantile's table: first, last and count.
_GAMMA_LOG_SHAPES = (-3.0, 6.0, 289)
_GAMMA_SCORES = (-6.0, 6.0, 193)

# The density is zero or infinite on a bound, so a fit takes an observation as at least this share away from it.
# That is half of the step in which humidity is reported.
SHARE_MARGIN = 0.005
LOG_SHAPE_LIMIT = 12.0  # either way; far from the training days a shape would overflow

# The axes of the beta quantile's table: first, last and count.
_BETA_LOG_SHAPES = (-1.5, 7.5, 37)
_BETA_SCORES = (-6.0, 6.0, 49)


@dataclass(frozen=True)
class StartingValues:
    """Where training starts: each site's climatology."""

    parameters: np.ndarray  # (variables, parameters, sites)
    spread: float = 1.0  # how far the first parameter moves from day to day


class Distribution(ABC):
    """One entry of the table of distributions."""

    name: str
    parameters: tuple[str, ...]
    sampling_modes: tuple[str, ...]  # the first is the default
    has_dry_days = False  # its first parameter is the logit of a wet day
    wet_threshold = GAMMA_OFFSET  # mm; where there are dry days, what a wet day has beyond its drawn amount

    @property
    def can_be_drawn(self) -> bool:
        return self.sampling_modes != ("deterministic",)

    @property
    def all_modes(self) -> tuple[str, ...]:
        """With `weather`, which any distribution with a CDF and a quantile offers."""
        return (*self.sampling_modes, "weather") if self.can_be_drawn else self.sampling_modes

    @abstractmethod
    def starting_values(self, site_means: SiteMeans) -> StartingValues: ...

    @abstractmethod
    def mean(self, parameters: np.ndarray) -> np.ndarray:
        """The expected value."""

    @abstractmethod
    def normal_score(self, parameters: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The CDF at the values, as a normal score. NaN where a value has none."""

    @abstractmethod
    def quantile(self, parameters: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The values at these normal scores."""

    def sample(self, parameters: np.ndarray, draws: Draws) -> np.ndarray:
        """Values in the sampling mode of `draws`."""
        if draws.mode == "deterministic":
            return self.mean(parameters)
        # Joint temperatures share one draw: a day is warm or cold for all of them.
        return self.quantile(parameters, draws.normal_scores()[:, None])


class PointValue(Distribution):
    """One value and no spread, fitted by its mean squared error."""

    name = "mse"
    parameters = ("value",)
    sampling_modes = ("deterministic",)

    def starting_values(self, site_means: SiteMeans) -> StartingValues:
        mean, variance = _mean_and_variance(site_means)
        return StartingValues(mean[:, None], spread=float(np.sqrt(variance.mean())))

    def mean(self, parameters: np.ndarray) -> np.ndarray:
        return parameters[:, :, 0]

    def normal_score(self, parameters: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.full_like(values, np.nan)

    def quantile(self, parameters: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return self.mean(parameters)


class Gaussian(Distribution):
    name = "gaussian"
    parameters = ("mean", "log_variance")
    sampling_modes = ("deterministic", "stochastic", "coherent")

    def starting_values(self, site_means: SiteMeans) -> StartingValues:
        mean, variance = _mean_and_variance(site_means)
        # A network explains about three quarters of the variance.
        return StartingValues(np.stack([mean, np.log(variance / 4)], axis=1), spread=float(np.sqrt(variance.mean())))

    def mean(self, parameters: np.ndarray) -> np.ndarray:
        return parameters[:, :, 0]

    def normal_score(self, parameters: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.clip((values - parameters[:, :, 0]) * np.exp(-parameters[:, :, 1] / 2), -5, 5)

    def quantile(self, parameters: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return parameters[:, :, 0] + np.exp(parameters[:, :, 1] / 2) * scores


class BernoulliGamma(Distribution):
    """A day is wet with probability p, and then has the wet threshold plus a gamma-distributed amount.

    Only an imported network has another threshold than 0.99 mm. `normal_score` and `quantile` describe wet days.
    """

    name = "bernoulli-gamma"
    parameters = ("logit_p", "log_shape", "log_scale")
    sampling_modes = ("stochastic-amount", "deterministic", "stochastic", "coherent")
    has_dry_days = True

    def __init__(self, wet_threshold: float = GAMMA_OFFSET) -> None:
        self.wet_threshold = wet_threshold

    def starting_values(self, site_means: SiteMeans) -> StartingValues:
        wet = site_means(lambda rain: np.where(np.isnan(rain), np.nan, rain >= WET_DAY)).clip(1e-3, 1 - 1e-3)
        mean = site_means(self._excess).clip(1e-2)
        mean_log = site_means(lambda rain: np.log(self._excess(rain)))
        shape = gamma_shape(np.log(mean) - mean_log).clip(0.3, 3)
        return StartingValues(np.stack([np.log(wet / (1 - wet)), np.log(shape), np.log(mean / shape)], axis=1))

    def mean(self, parameters: np.ndarray) -> np.ndarray:
        return wet_probability(parameters) * (np.exp(parameters[:, :, 1] + parameters[:, :, 2]) + self.wet_threshold)

    def normal_score(self, parameters: np.ndarray, values: np.ndarray) -> np.ndarray:
        from scipy import special

        in_scales = self._excess(values) * np.exp(-parameters[:, :, 2])
        probability = special.gammainc(np.exp(parameters[:, :, 1]), in_scales)
        return special.ndtri(np.clip(probability, 1e-5, 1 - 1e-5))

    def quantile(self, parameters: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return np.exp(log_gamma_quantile(parameters[:, :, 1], scores) + parameters[:, :, 2]) + self.wet_threshold

    def sample(self, parameters: np.ndarray, draws: Draws) -> np.ndarray:
        if draws.mode == "stochastic":
            wet = draws.uniform()[:, None] < wet_probability(parameters)
        else:
            wet = parameters[:, :, 0] >= draws.wet_logit
        # Amounts are costly, so only wet days get one.
        where = np.flatnonzero(wet)
        log_shape, log_scale = parameters[:, :, 1].take(where), parameters[:, :, 2].take(where)
        if draws.mode == "deterministic":
            amounts = np.exp(log_shape + log_scale)
        elif draws.mode == "coherent":
            amounts = np.exp(log_gamma_quantile(log_shape, draws.normal_scores().take(where)) + log_scale)
        else:
            amounts = draws.gamma(np.exp(log_shape), counts=wet.sum(axis=(1, 2))) * np.exp(log_scale)
        values = np.zeros(wet.shape, np.float32)
        values.put(where, amounts + self.wet_threshold)
        return values

    def _excess(self, rain: np.ndarray) -> np.ndarray:
        """The amount that the gamma describes; NaN on dry days."""
        return np.where(rain >= least_wet(self.wet_threshold), np.maximum(rain - self.wet_threshold, 1e-3), np.nan)


class Gamma(Distribution):
    """For a variable with no dry days, such as the speed of the wind. Its scale is the mean over the shape."""

    name = "gamma"
    parameters = ("log_mean", "log_shape")
    sampling_modes = ("deterministic", "stochastic", "coherent")

    def starting_values(self, site_means: SiteMeans) -> StartingValues:
        mean = site_means(lambda values: values.clip(CALM)).clip(CALM)
        shape = mean**2 / (site_means(lambda values: (values - mean) ** 2) + 1e-4)
        # A network explains about half of the variance.
        return StartingValues(np.log(np.stack([mean, 2 * shape], axis=1)), spread=float(np.median(shape**-0.5)))

    def mean(self, parameters: np.ndarray) -> np.ndarray:
        return np.exp(parameters[:, :, 0])

    def normal_score(self, parameters: np.ndarray, values: np.ndarray) -> np.ndarray:
        from scipy import special

        shape = np.exp(parameters[:, :, 1], dtype=float)
        probability = special.gammainc(shape, np.where(values <= 0, CALM, values) * shape / self.mean(parameters))
        return special.ndtri(probability).clip(-5, 5)

    def quantile(self, parameters: np.ndarray, scores: np.ndarray) -> np.ndarray:
        log_shape, scores = np.broadcast_arrays(parameters[:, :, 1], scores)
        return np.exp(log_gamma_quantile(log_shape, scores) - log_shape + parameters[:, :, 0])


class Beta(Distribution):
    """The value is `upper` times a share of mean m and precision k, whose shapes are k m and k (1 - m)."""

    parameters = ("logit_mean", "log_precision")
    sampling_modes = ("deterministic", "stochastic", "coherent")

    def __init__(self, name: str, upper: float) -> None:
        self.name, self.upper = name, upper

    def starting_values(self, site_means: SiteMeans) -> StartingValues:
        mean = site_means(lambda values: fitted_share(values / self.upper)).clip(SHARE_MARGIN)
        variance = site_means(lambda values: (fitted_share(values / self.upper) - mean) ** 2) + 1e-4
        widest = mean * (1 - mean)
        # A network explains about half of the variance.
        parameters = np.stack([np.log(mean / (1 - mean)), np.log(2 * widest / variance)], axis=1)
        return StartingValues(parameters, spread=float(np.median(np.sqrt(variance) / widest)))

    def mean(self, parameters: np.ndarray) -> np.ndarray:
        return self.upper * _share_of(parameters[:, :, 0])

    def normal_score(self, parameters: np.ndarray, values: np.ndarray) -> np.ndarray:
        from scipy import special

        share = values.astype(float) / self.upper
        inside = np.where((share > 0) & (share < 1), share, fitted_share(share))
        return special.ndtri(special.betainc(*np.exp(_log_shapes(parameters), dtype=float), inside)).clip(-5, 5)

    def quantile(self, parameters: np.ndarray, scores: np.ndarray) -> np.ndarray:
        log_a, log_b = _log_shapes(parameters)
        return self.upper * _share_of(_beta_logit_quantile(*np.broadcast_arrays(log_a, log_b, scores)))


DISTRIBUTIONS = {
    entry.name: entry
    for entry in (
        PointValue(),
        Gaussian(),
        BernoulliGamma(),
        Gamma(),
        Beta("beta", upper=1),
        Beta("beta-percent", upper=100),
    )
}


def distribution_named(name: str, wet_threshold: float = GAMMA_OFFSET) -> Distribution:
    """The table's entry for a name, or an error that lists the names."""
    if name not in DISTRIBUTIONS:
        raise InputError(f"the distribution {name!r} is unknown; known are {', '.join(DISTRIBUTIONS)}")
    return DISTRIBUTIONS[name] if wet_threshold == GAMMA_OFFSET else BernoulliGamma(wet_threshold)


def least_wet(wet_threshold: float) -> float:
    """Give the least observed amount, in mm, that a network with this threshold counts as wet."""
    return WET_DAY if wet_threshold == GAMMA_OFFSET else max(wet_threshold - (1 - WET_DAY), 1 - WET_DAY)


def chance_of_1_mm(distribution: Distribution, parameters: np.ndarray) -> np.ndarray:
    """As `wet_probability`, for the wet day that scores and indices count, whatever the network's threshold."""
    if distribution.wet_threshold >= GAMMA_OFFSET:
        return wet_probability(parameters)
    from scipy import special

    in_scales = (1 - distribution.wet_threshold) * np.exp(-parameters[:, :, 2])
    return wet_probability(parameters) * special.gammaincc(np.exp(parameters[:, :, 1]), in_scales)


def wet_probability(parameters: np.ndarray) -> np.ndarray:
    """(days, variables, sites), from the parameters of a distribution that has dry days."""
    return np.exp(-np.logaddexp(0, -parameters[:, :, 0]))


def _mean_and_variance(site_means: SiteMeans) -> tuple[np.ndarray, np.ndarray]:
    mean = site_means(lambda values: values)
    return mean, site_means(lambda values: (values - mean) ** 2) + 1e-4


def log_gamma_quantile(log_shape: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The log quantile of a unit-scale gamma at a normal score, within 0.4%."""
    table = _gamma_table().ravel()
    row, down = _place_on_axis(log_shape, *_GAMMA_LOG_SHAPES)
    column, across = _place_on_axis(scores, *_GAMMA_SCORES)
    corner = row * _GAMMA_SCORES[2] + column
    below, above = (
        (1 - across) * table.take(at) + across * table.take(at + 1) for at in (corner, corner + _GAMMA_SCORES[2])
    )
    result = below + down * (above - below) + log_shape
    outside = (log_shape < _GAMMA_LOG_SHAPES[0]) | (log_shape > _GAMMA_LOG_SHAPES[1])
    if outside.any():
        result[outside] = _exact_log_gamma_quantile(log_shape[outside].astype(float), scores[outside].astype(float))
    return result


def _exact_log_gamma_quantile(log_shape: np.ndarray, scores: np.ndarray) -> np.ndarray:
    from scipy import special

    return np.log(np.maximum(special.gammaincinv(np.exp(log_shape), special.ndtr(scores)), 1e-300))


@cache
def _gamma_table() -> np.ndarray:
    """The log of the gamma quantile over its mean, which is smooth in log shape and normal score."""
    log_shape, score = np.meshgrid(np.linspace(*_GAMMA_LOG_SHAPES), np.linspace(*_GAMMA_SCORES), indexing="ij")
    return (_exact_log_gamma_quantile(log_shape, score) - log_shape).astype(np.float32)


def _place_on_axis(values: np.ndarray, first: float, last: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The step of a table's axis below each value, and the share of the way to the next."""
    position = np.clip((values - first) * ((count - 1) / (last - first)), 0, count - 1.001)
    whole = np.floor(position)
    return whole.astype(np.intp), position - whole


def gamma_shape(spread: np.ndarray) -> np.ndarray:
    """The maximum-likelihood shape k, from log k - digamma(k) = `spread` = log(mean) - mean(log)."""
    from scipy.special import digamma, polygamma

    spread = np.maximum(spread, 1e-2)
    shape = (3 - spread + np.sqrt((spread - 3) ** 2 + 24 * spread)) / (12 * spread)
    for _ in range(3):
        shape = shape - (np.log(shape) - digamma(shape) - spread) / (1 / shape - polygamma(1, shape))
    return shape


def fitted_share(share: np.ndarray) -> np.ndarray:
    """An observed share, moved inside its bounds."""
    return share.clip(SHARE_MARGIN, 1 - SHARE_MARGIN)


def _share_of(logit: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-logit.clip(min=-80)))


def _log_shapes(parameters: np.ndarray) -> np.ndarray:
    """Both, along a new first axis."""
    logit, log_precision = parameters[:, :, 0], parameters[:, :, 1]
    log_b = log_precision - np.maximum(logit, 0) - np.log1p(np.exp(-np.abs(logit)))
    return np.stack([log_b + logit, log_b]).clip(-LOG_SHAPE_LIMIT, LOG_SHAPE_LIMIT)


def _beta_logit_quantile(log_a: np.ndarray, log_b: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Interpolated in the table, and exact for shapes beyond it."""
    table, strides = _beta_table().ravel(), (_BETA_LOG_SHAPES[2] * _BETA_SCORES[2], _BETA_SCORES[2])
    (row, down), (column, across) = _place_on_axis(log_a, *_BETA_LOG_SHAPES), _place_on_axis(log_b, *_BETA_LOG_SHAPES)
    layer, up = _place_on_axis(scores, *_BETA_SCORES)
    first = row * strides[0] + column * strides[1] + layer
    corners = [first + i * strides[0] + j * strides[1] for i, j in product((0, 1), repeat=2)]
    at_score = [_between(table.take(corner), table.take(corner + 1), up) for corner in corners]
    standard = _between(_between(at_score[0], at_score[1], across), _between(at_score[2], at_score[3], across), down)
    result = log_a - log_b + standard * _logit_spread(log_a, log_b)
    outside = (np.minimum(log_a, log_b) < _BETA_LOG_SHAPES[0]) | (np.maximum(log_a, log_b) > _BETA_LOG_SHAPES[1])
    if outside.any():
        a, b, score = (values[outside].astype(float) for values in (log_a, log_b, scores))
        result[outside] = _exact_log_beta_quantile(a, b, score) - _exact_log_beta_quantile(b, a, -score)
    return result


def _between(low: np.ndarray, high: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return low + weight * (high - low)


def _logit_spread(log_a: np.ndarray, log_b: np.ndarray) -> np.ndarray:
    """About the standard deviation of the share's logit."""
    over_a, over_b = np.exp(-log_a), np.exp(-log_b)
    return np.sqrt(over_a * (1 + over_a) + over_b * (1 + over_b))


def _exact_log_beta_quantile(log_a: np.ndarray, log_b: np.ndarray, scores: np.ndarray) -> np.ndarray:
    from scipy import special

    return np.log(np.maximum(special.betaincinv(np.exp(log_a), np.exp(log_b), special.ndtr(scores)), 1e-300))


@cache
def _beta_table() -> np.ndarray:
    """The quantile's logit, centred and scaled, which is smooth in the log shapes and the normal score."""
    shapes = np.linspace(*_BETA_LOG_SHAPES)
    log_a, log_b, score = np.meshgrid(shapes, shapes, np.linspace(*_BETA_SCORES), indexing="ij")
    log_share = _exact_log_beta_quantile(log_a, log_b, score)
    # One minus the share has the shapes swapped and the opposite score, and keeps its precision near the upper bound.
    logit = log_share - log_share.transpose(1, 0, 2)[:, :, ::-1]
    return ((logit - log_a + log_b) / _logit_spread(log_a, log_b)).astype(np.float32)
