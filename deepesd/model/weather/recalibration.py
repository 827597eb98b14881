"""Mend a network's distributions, and the annual cycle of their normal scores, by how they fared on unseen days.

Each class turns observations into normal scores, and normal scores into values. Parameters are
(days, parameters, sites) of one variable, and values and scores are (days, sites).
"""

from dataclasses import dataclass, replace

import numpy as np

from deepesd.days import month_of
from deepesd.model.distributions import Distribution, log_gamma_quantile
from deepesd.variables import GAMMA_OFFSET, WET_DAY

_PRIOR_DAYS = 30  # a site with few days leans on all sites, as if it had this many of theirs
_FITTED_VALUES = 300_000
_TRACE = 1e-3  # mm; less is no drizzle
_DRIZZLE_LEVELS = np.linspace(0, 1, 41)
_TAIL = 1e-6  # no probability is taken closer than this to 0 or 1

_PRIOR_DAYS_OF_A_MONTH = 60  # a month with few days stays near the mean 0 and the spread 1
_MOST_VALUES = 30_000


@dataclass(frozen=True)
class Scores:
    """Normal scores. A dry day tells only that its score lies below a cut."""

    values: np.ndarray  # the score, or the cut; NaN in gaps
    censored: np.ndarray


@dataclass(frozen=True)
class SpreadCalibration:
    """Widens each site's distribution. For a Gaussian, it is a factor for the standard deviation."""

    spread: np.ndarray  # (sites,)

    @classmethod
    def fitted(cls, distribution: Distribution, parameters: np.ndarray, observed: np.ndarray) -> "SpreadCalibration":
        squares = distribution.normal_score(parameters[:, None], observed[:, None])[:, 0] ** 2
        counts = np.isfinite(squares).sum(axis=0)
        spread = np.sqrt((np.nansum(squares, axis=0) + _PRIOR_DAYS * np.nanmean(squares)) / (counts + _PRIOR_DAYS))
        return cls(spread.astype(np.float32))

    def at(self, sites: np.ndarray) -> "SpreadCalibration":
        return SpreadCalibration(self.spread[sites])

    def scores(self, distribution: Distribution, parameters: np.ndarray, observed: np.ndarray) -> Scores:
        scores = distribution.normal_score(parameters[:, None], observed[:, None])[:, 0] / self.spread
        return Scores(scores, np.zeros(scores.shape, bool))

    def values(self, distribution: Distribution, parameters: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return distribution.quantile(parameters[:, None], (scores * self.spread)[:, None])[:, 0]

    def mean(self, distribution: Distribution, parameters: np.ndarray) -> np.ndarray:
        return distribution.mean(parameters[:, None])[:, 0]


@dataclass(frozen=True)
class LineCalibration(SpreadCalibration):
    """Also regresses the mean, for a Gaussian quantity that the network was not trained on, such as the daily range."""

    slope: np.ndarray  # (1,)
    intercepts: np.ndarray  # (sites,)

    @classmethod
    def fitted(cls, distribution: Distribution, parameters: np.ndarray, observed: np.ndarray) -> "LineCalibration":
        known = np.isfinite(observed)
        ours, theirs = (
            _mean_where(parameters[:, 0], known),
            _mean_where(np.where(known, observed, parameters[:, 0]), known),
        )
        x, y = (parameters[:, 0] - ours)[known].astype(float), (observed - theirs)[known].astype(float)
        slope = np.clip([(x * y).sum() / ((x * x).sum() + 1e-9)], 0, 2).astype(np.float32)
        line = cls(np.ones(len(ours), np.float32), slope, (theirs - slope * ours).astype(np.float32))
        return replace(line, spread=SpreadCalibration.fitted(distribution, line._moved(parameters), observed).spread)

    def at(self, sites: np.ndarray) -> "LineCalibration":
        return LineCalibration(self.spread[sites], self.slope, self.intercepts[sites])

    def _moved(self, parameters: np.ndarray) -> np.ndarray:
        return np.stack([self.slope * parameters[:, 0] + self.intercepts, parameters[:, 1]], axis=1)

    def scores(self, distribution: Distribution, parameters: np.ndarray, observed: np.ndarray) -> Scores:
        return super().scores(distribution, self._moved(parameters), observed)

    def values(self, distribution: Distribution, parameters: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return super().values(distribution, self._moved(parameters), scores)


@dataclass(frozen=True, kw_only=True)
class RainCalibration:
    """Straight lines for the logit, the log shape and the log mean of a Bernoulli-gamma, and drizzle.

    One score z decides all of a day. With u = Phi(z), it is wet if u > 1 - p, and then has the gamma's quantile at
    (u - 1 + p) / p. The scores just below that cut give amounts under 1 mm.
    """

    slopes: np.ndarray  # (4,): of the logit, log shape and log mean, and of drizzle's logit on the new logit
    offsets: np.ndarray  # (4, sites)
    drizzle_amounts: np.ndarray  # the quantiles at `_DRIZZLE_LEVELS`

    @classmethod
    def fitted(cls, distribution: Distribution, parameters: np.ndarray, observed: np.ndarray) -> "RainCalibration":
        logit, log_shape, log_mean = parameters[:, 0], parameters[:, 1], parameters[:, 1] + parameters[:, 2]
        known, wet = np.isfinite(observed), observed >= WET_DAY
        # The lines turn about each site's usual value, so that a slope under 1 does not level the map.
        centres = np.stack([logit.mean(axis=0), _mean_where(log_shape, wet), _mean_where(log_mean, wet)])
        slope, shift = _logistic_line(logit, centres[0], wet, known)
        gamma_slopes, gamma_shifts = _gamma_lines(log_shape, log_mean, centres[1:], observed)
        slopes, shifts = np.array([slope, *gamma_slopes]), np.array([shift, *gamma_shifts])
        offsets = (1 - slopes[:, None]) * centres + shifts[:, None]

        dry = known & ~wet
        drizzle, new_logit = dry & (observed > _TRACE), slopes[0] * logit + offsets[0]
        drizzle_slope, drizzle_offsets = _drizzle_lines(new_logit, drizzle, dry)
        amounts = np.quantile(observed[drizzle], _DRIZZLE_LEVELS) if drizzle.any() else np.zeros(len(_DRIZZLE_LEVELS))
        return cls(
            slopes=np.append(slopes, drizzle_slope).astype(np.float32),
            offsets=np.vstack([offsets, drizzle_offsets]).astype(np.float32),
            drizzle_amounts=np.minimum(amounts, GAMMA_OFFSET).astype(np.float32),
        )

    def at(self, sites: np.ndarray) -> "RainCalibration":
        return replace(self, offsets=self.offsets[:, sites])

    def _logit(self, parameters: np.ndarray) -> np.ndarray:
        return self.slopes[0] * parameters[:, 0] + self.offsets[0]

    def _gamma(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log shape and the log scale."""
        log_shape = self.slopes[1] * parameters[:, 1] + self.offsets[1]
        return log_shape, self.slopes[2] * (parameters[:, 1] + parameters[:, 2]) + self.offsets[2] - log_shape

    def scores(self, distribution: Distribution, parameters: np.ndarray, observed: np.ndarray) -> Scores:
        from scipy import special

        chance, (log_shape, log_scale) = special.expit(self._logit(parameters)), self._gamma(parameters)
        wet = observed >= WET_DAY
        above = special.gammaincc(np.exp(log_shape), np.where(wet, observed - GAMMA_OFFSET, 0) * np.exp(-log_scale))
        scores = -special.ndtri(np.clip(chance * above, _TAIL, 1 - _TAIL))
        return Scores(np.where(np.isfinite(observed), scores, np.nan), observed < WET_DAY)

    def values(self, distribution: Distribution, parameters: np.ndarray, scores: np.ndarray) -> np.ndarray:
        from scipy import special

        # Counted from the top, where the wet days are and float32 is precise.
        logit, above = self._logit(parameters), special.ndtr(-scores)
        chance = _expit(logit)
        drizzle_chance = (1 - chance) * _expit(self.slopes[3] * logit + self.offsets[3])
        values = np.zeros(scores.shape, np.float32)
        is_wet = above < chance
        wet = np.flatnonzero(is_wet)
        log_shape, log_scale = (each.take(wet) for each in self._gamma(parameters))
        amount_scores = -special.ndtri(np.clip(above.take(wet) / chance.take(wet), _TAIL, 1 - _TAIL))
        values.put(wet, np.exp(log_gamma_quantile(log_shape, amount_scores) + log_scale) + GAMMA_OFFSET)
        damp = np.flatnonzero(~is_wet & (above < chance + drizzle_chance))
        levels = 1 - (above.take(damp) - chance.take(damp)) / drizzle_chance.take(damp)
        values.put(damp, np.interp(levels, _DRIZZLE_LEVELS, self.drizzle_amounts))
        return values

    def mean(self, distribution: Distribution, parameters: np.ndarray) -> np.ndarray:
        logit, (log_shape, log_scale) = self._logit(parameters), self._gamma(parameters)
        drizzle = _expit(self.slopes[3] * logit + self.offsets[3]) * self.drizzle_amounts.mean()
        return _expit(logit) * (np.exp(log_shape + log_scale) + GAMMA_OFFSET) + _expit(-logit) * drizzle


Calibration = SpreadCalibration | RainCalibration


def calibration_of(distribution: Distribution) -> type[SpreadCalibration] | type[RainCalibration]:
    return RainCalibration if distribution.has_dry_days else SpreadCalibration


def _expit(logit: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-np.clip(logit, -60, 60)))


def _mean_where(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """For each site; over all days where none is chosen."""
    counts = chosen.sum(axis=0)
    return np.where(counts > 0, np.where(chosen, values, 0).sum(axis=0) / np.maximum(counts, 1), values.mean(axis=0))


def _some(chosen: np.ndarray) -> tuple[np.ndarray, ...]:
    """The days and sites of enough of the chosen values to fit a few numbers."""
    places = np.flatnonzero(chosen)
    if len(places) > _FITTED_VALUES:
        places = np.random.default_rng(0).choice(places, _FITTED_VALUES, replace=False)
    return np.unravel_index(places, chosen.shape)


def _logistic_line(
    logit: np.ndarray, centres: np.ndarray, happened: np.ndarray, known: np.ndarray
) -> tuple[float, float]:
    """The slope and shift of centre + slope * (logit - centre) + shift that fit the outcomes best."""
    from scipy.optimize import minimize

    places = _some(known)
    centre, outcomes = centres[places[1]].astype(float), happened[places]
    departure = logit[places] - centre

    def misfit(line: np.ndarray) -> float:
        new = centre + line[0] * departure + line[1]
        return float((np.logaddexp(0, new) - outcomes * new).sum() + (line[0] - 1) ** 2 + line[1] ** 2 / 100)

    slope, shift = minimize(misfit, [1, 0], method="L-BFGS-B", bounds=[(0, 3), (-20, 20)]).x
    return slope, shift


def _gamma_lines(
    log_shape: np.ndarray, log_mean: np.ndarray, centres: np.ndarray, observed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `_logistic_line`, for the log shape and the log mean of the wet days' amounts."""
    from scipy.optimize import minimize
    from scipy.special import gammaln

    places = _some(observed >= WET_DAY)
    amounts, centre = observed[places].astype(float) - GAMMA_OFFSET, centres[:, places[1]].astype(float)
    departures = np.stack([log_shape[places], log_mean[places]]) - centre

    def misfit(lines: np.ndarray) -> float:
        new_shape, new_mean = centre + lines[:2, None] * departures + lines[2:, None]
        shape, log_ratio = np.exp(new_shape), np.log(amounts) + new_shape - new_mean
        prior = ((lines - [1, 1, 0, 0]) ** 2).sum()
        return float((gammaln(shape) - shape * log_ratio + np.exp(log_ratio)).sum() + prior)

    lines = minimize(misfit, [1, 1, 0, 0], method="L-BFGS-B", bounds=[(0, 2), (0, 2), (-3, 3), (-3, 3)]).x
    return lines[:2], lines[2:]


def _drizzle_lines(logit: np.ndarray, drizzle: np.ndarray, dry: np.ndarray) -> tuple[float, np.ndarray]:
    """The logit of drizzle on a dry day: one slope, and an offset for each site, as gauges report it unevenly."""
    if not drizzle.any():
        return 0, np.full(logit.shape[1], -60.0)
    slope, shift = _logistic_line(logit, np.zeros(logit.shape[1]), drizzle, dry)
    offsets = np.full(logit.shape[1], shift)
    for _ in range(6):  # Newton's method, with a weak pull to the common offset
        chance = _expit(slope * logit + offsets) * dry
        step = ((drizzle - chance).sum(axis=0) - (offsets - shift) / 4) / ((chance * (1 - chance)).sum(axis=0) + 1 / 4)
        offsets += np.clip(step, -2, 2)
    return slope, offsets


def fit_seasons(scores: Scores, days: np.ndarray) -> np.ndarray:
    """Fit the scores' mean and spread in each calendar month, over all sites, as (2, 12).

    Predictors may not tell spring from autumn, and a network then errs one way in each. That is no weather, and must
    not be drawn as if it were.
    """
    seasons = np.array([[0.0] * 12, [1.0] * 12])
    for month in np.unique(month_of(days)):
        rows = month_of(days) == month
        known = np.isfinite(scores.values[rows])
        mean, log_spread = _normal_fit(scores.values[rows][known], scores.censored[rows][known])
        observed_days = known.any(axis=1).sum()
        trust = observed_days / (observed_days + _PRIOR_DAYS_OF_A_MONTH)
        seasons[:, month - 1] = trust * mean, np.exp(trust * log_spread)
    return seasons.astype(np.float32)


def without_seasons(scores: Scores, days: np.ndarray, seasons: np.ndarray) -> Scores:
    mean, spread = seasons[:, month_of(days) - 1, None]
    return Scores((scores.values - mean) / spread, scores.censored)


def with_seasons(scores: np.ndarray, days: np.ndarray, seasons: np.ndarray) -> np.ndarray:
    mean, spread = seasons[:, month_of(days) - 1, None]
    return scores * spread + mean


def _normal_fit(values: np.ndarray, censored: np.ndarray) -> np.ndarray:
    """The mean and log spread by maximum likelihood, where a censored score lies somewhere below its value."""
    from scipy import special
    from scipy.optimize import minimize

    some = np.random.default_rng(0).permutation(len(values))[:_MOST_VALUES]
    exact, cuts = values[some][~censored[some]].astype(float), values[some][censored[some]].astype(float)

    def misfit(normal: np.ndarray) -> float:
        mean, spread = normal[0], np.exp(normal[1])
        of_exact = (((exact - mean) / spread) ** 2 / 2 + normal[1]).sum()
        return float(of_exact - special.log_ndtr((cuts - mean) / spread).sum() + (normal**2).sum())

    return minimize(misfit, [0, 0], method="L-BFGS-B", bounds=[(-2, 2), (-1, 1)]).x
