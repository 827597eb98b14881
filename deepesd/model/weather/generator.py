"""Draw one variable's weather. Every day's value depends on its date alone, however the work is cut.

This is a Gaussian copula. A day's normal scores are a few spatial factors plus local noise, as in coherent sampling.
Both are moving averages of date-keyed innovations, which gives persistence. The factors also take in the innovations
of the variables fitted before this one, which cross-correlates the variables although each model is sampled alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

import numpy as np

from deepesd.days import from_ordinals, to_ordinals
from deepesd.experiments import experiment_on
from deepesd.model.distributions import Distribution
from deepesd.model.draws import Dependence, Sampling
from deepesd.model.weather.recalibration import Calibration, LineCalibration, calibration_of, with_seasons
from deepesd.model.weather.tails import Tails
from deepesd.storage import digest


@dataclass(frozen=True, kw_only=True)
class WeatherGenerator:
    calibration: Calibration
    seasons: np.ndarray  # (2, 12): the scores' mean and spread in each calendar month
    own_shift: np.ndarray  # (1,): added to that mean for the published network, and not for the folds'
    dependence: Dependence
    factor_weights: np.ndarray  # (factors, lags): weights of today and the days before, whose squares sum to one
    local_weights: np.ndarray  # (lags,)
    streams: np.ndarray  # (streams, 2): the name of each stream and how many numbers it gives. Its own is the last
    mixing: np.ndarray  # (factors, all those numbers)
    # For fitting later variables: the score of each factor on the days out of fold.
    days: np.ndarray
    factor_scores: np.ndarray
    # Only under `calibration: full`. The second serves to fit later variables, and is from `Anomalies.of_area`.
    tails: Tails | None = None
    area_anomalies: np.ndarray | None = None
    records: np.ndarray | None = None  # of joint temperatures, with the first of them

    @property
    def name(self) -> int:
        """That of its own stream, which no other fit has."""
        return int(self.streams[-1, 0])

    def is_tied_to(self, other: "WeatherGenerator") -> bool:
        """Whether either takes in the other's random numbers."""
        return other.name in self.streams[:, 0].tolist() or self.name in other.streams[:, 0].tolist()

    def values(
        self, distribution: Distribution, parameters: np.ndarray, scores: np.ndarray, days: np.ndarray
    ) -> np.ndarray:
        """Turn scores (days, sites) into values, given the network's parameters (days, parameters, sites)."""
        values = self.calibration.values(distribution, parameters, scores)
        return self.tails(values, days) if self.tails else values

    def scores(self, sampling: Sampling, days: np.ndarray) -> np.ndarray:
        """Normal scores, (days, sites)."""
        ordinals, lags = to_ordinals(days, sampling.calendar), self.factor_weights.shape[1]
        reached = np.unique(ordinals[:, None] - np.arange(lags))
        dates, today = from_ordinals(reached, sampling.calendar), np.searchsorted(reached, ordinals)
        *others, (own, factors) = self.streams.tolist()
        noise = _numbers(sampling, own, dates, self.dependence.noise_size)
        shared = np.hstack([*(_numbers(sampling, name, dates, count) for name, count in others), noise[:, :factors]])
        # No matrix product, whose rounding could depend on the number of days or threads.
        innovations = (shared[:, None, :] * self.mixing).sum(axis=2)
        averaged = np.zeros((len(days), noise.shape[1]), np.float32)
        for lag in range(lags):
            averaged[:, :factors] += innovations[today - lag] * self.factor_weights[:, lag]
        for lag, weight in enumerate(self.local_weights):
            averaged[:, factors:] += noise[today - lag, factors:] * weight
        scores = self.dependence.fields(np.ascontiguousarray(averaged.T))
        return with_seasons(scores, days, self.seasons) + self.own_shift

    def at(self, sites: np.ndarray) -> "WeatherGenerator":
        return replace(
            self,
            calibration=self.calibration.at(sites),
            dependence=self.dependence.at(sites),
            tails=self.tails and self.tails.at(sites),
            records=None if self.records is None else self.records[..., sites],
        )

    def for_a_fold(self) -> "WeatherGenerator":
        return replace(self, own_shift=np.zeros_like(self.own_shift))

    def arrays(self) -> dict[str, np.ndarray]:
        """All that it holds, by name, for the model folder."""
        arrays = {name: values for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        own = {_STORED_AS.get(name, name): values for name, values in arrays.items()}
        return vars(self.calibration) | vars(self.dependence) | (vars(self.tails) if self.tails else {}) | own

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], distribution: Distribution) -> "WeatherGenerator":
        def part(kind: type) -> dict[str, np.ndarray]:
            names = [field.name for field in fields(kind) if field.name not in _PARTS]
            return {name: arrays[_STORED_AS.get(name, name)] for name in names}

        kind = LineCalibration if "intercepts" in arrays else calibration_of(distribution)
        return cls(
            calibration=kind(**part(kind)),
            dependence=Dependence(**part(Dependence)),
            tails=Tails(**part(Tails)) if "ceilings" in arrays else None,
            area_anomalies=arrays.get("area_anomalies"),
            records=arrays.get("records"),
            **part(cls),
        )


_PARTS = ("calibration", "dependence", "tails", "area_anomalies", "records")
_STORED_AS = {"factor_weights": "pattern_memory", "local_weights": "local_memory", "factor_scores": "strengths"}


def _numbers(sampling: Sampling, stream: int, dates: np.ndarray, count: int) -> np.ndarray:
    """The first `count` standard normal numbers of a stream on each date."""
    experiments = [experiment_on(day, sampling.experiment) for day in dates.tolist()]
    keys = {
        name: int(digest(sampling.seed, sampling.member, name, stream, sampling.realization), 16)
        for name in set(experiments)
    }
    numbers = np.empty((len(dates), count), np.float32)
    for row, (name, day) in enumerate(zip(experiments, dates.tolist(), strict=True)):
        np.random.Generator(np.random.PCG64([keys[name], day])).standard_normal(dtype=np.float32, out=numbers[row])
    return numbers
