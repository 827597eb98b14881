"""Random numbers for sampling. Each day has a stream of its own, so no value depends on how the work was cut."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from deepesd.errors import InputError
from deepesd.storage import digest


@dataclass(frozen=True)
class Sampling:
    """How to turn distributions into values, and which run's random numbers to take."""

    mode: str
    seed: int = 0
    member: str = ""
    experiment: str = ""
    realization: int = 1
    calendar: str = field(kw_only=True)  # of the days; it places the sun, and is no part of the random key

    def generators(self, variables: tuple[str, ...], days: np.ndarray) -> list[np.random.Generator]:
        key = int(digest(self.seed, self.member, self.experiment, variables, self.realization), 16)
        return [np.random.Generator(np.random.PCG64([key, int(day)])) for day in days]


@dataclass(frozen=True)
class Dependence:
    """Unit-variance normal fields: `loadings` @ a few factors, plus a sparse kernel @ local noise."""

    loadings: np.ndarray  # (sites, factors)
    knots: np.ndarray  # (sites, taps): which local noise each site takes
    weights: np.ndarray  # (sites, taps)

    @property
    def noise_size(self) -> int:
        """How many independent numbers make one field."""
        return self.loadings.shape[1] + int(self.knots.max()) + 1

    def at(self, sites: np.ndarray) -> "Dependence":
        """Keep some sites, which then get the same numbers as before."""
        return Dependence(self.loadings[sites], self.knots[sites], self.weights[sites])

    def fields(self, noise: np.ndarray) -> np.ndarray:
        """(days, sites), from independent standard normal numbers of (noise_size, days)."""
        from scipy import sparse

        sites, factors = self.loadings.shape
        # One sparse product for both parts: unlike BLAS, its rounding does not depend on the number of threads.
        weights = np.hstack([self.loadings, self.weights])
        factor_columns = np.broadcast_to(np.arange(factors, dtype=np.int32), (sites, factors))
        columns = np.hstack([factor_columns, self.knots + factors])
        starts = np.arange(sites + 1, dtype=np.int32) * weights.shape[1]
        return (sparse.csr_array((weights.ravel(), columns.ravel(), starts), (sites, len(noise))) @ noise).T


@dataclass(frozen=True, kw_only=True)
class Draws:
    """The random numbers of some days at a model's sites, with what the model has learnt for sampling."""

    sampling: Sampling
    variables: tuple[str, ...]
    days: np.ndarray
    sites: int
    wet_logit: np.ndarray | None  # a day is wet from this logit of p upwards
    dependence: Dependence | None

    @property
    def mode(self) -> str:
        return self.sampling.mode

    @cached_property
    def _generators(self) -> list[np.random.Generator]:
        return self.sampling.generators(self.variables, self.days)

    def uniform(self) -> np.ndarray:
        """(days, sites), independent."""
        return np.stack([generator.random(self.sites, np.float32) for generator in self._generators])

    def normal_scores(self) -> np.ndarray:
        """(days, sites). In the mode `coherent` they have the spatial dependence of the training residuals."""
        if self.mode != "coherent":
            return np.stack([generator.standard_normal(self.sites, np.float32) for generator in self._generators])
        if self.dependence is None:
            raise InputError("coherent sampling needs a model that holds a spatial dependence: train it again")
        size = self.dependence.noise_size
        noise = [generator.standard_normal(size, np.float32) for generator in self._generators]
        return self.dependence.fields(np.stack(noise, axis=1))

    def gamma(self, shapes: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """One unit-scale gamma draw for each shape. `counts` says how many of them belong to each day."""
        by_day = zip(self._generators, np.split(shapes, np.cumsum(counts)[:-1]), strict=True)
        return np.concatenate([generator.standard_gamma(own) for generator, own in by_day])
