"""All of a model but its network: what it is given, where it predicts, and what it needs for sampling."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from deepesd.days import Period
from deepesd.harmonize.monthly import Moments
from deepesd.model.distributions import Distribution
from deepesd.model.draws import Dependence
from deepesd.model.weather.generator import WeatherGenerator
from deepesd.regrid.grid import Grid
from deepesd.storage import digest
from deepesd.targets import TargetVariable, target_variable


@dataclass(frozen=True, kw_only=True)
class PredictorChoice:
    """What a recipe says of the predictors before their grid is known."""

    channels: tuple[str, ...]
    context_days: tuple[int, ...]
    months: tuple[int, ...]
    reference: Period
    regrid: str

    @property
    def key(self) -> str:
        return digest(self.channels, self.context_days, self.months, self.reference, self.regrid)

    def on(self, grid: Grid) -> "Predictors":
        return Predictors(
            channels=self.channels,
            context_days=self.context_days,
            months=self.months,
            reference=self.reference,
            regrid=self.regrid,
            grid=grid,
        )


@dataclass(frozen=True, kw_only=True)
class Predictors(PredictorChoice):
    """What a network is given. Models that agree on this share one pass over a GCM."""

    grid: Grid

    @property
    def key(self) -> str:
        return digest(self.channels, self.context_days, self.months, self.reference, self.regrid, self.grid.key)

    @property
    def input_shape(self) -> tuple[int, ...]:
        """Of one day: every channel on every context day, and the grid."""
        return len(self.channels) * len(self.context_days), *self.grid.shape


@dataclass(frozen=True)
class ReanalysisStatistics:
    """The reanalysis, per channel and cell."""

    training: Moments  # over the training period, all months pooled
    reference: Moments  # over the reference period, per calendar month
    lowest: np.ndarray  # in the training period
    highest: np.ndarray


@dataclass(frozen=True, kw_only=True)
class ModelMetadata:
    """All of a model but its network."""

    variables: tuple[str, ...]
    distribution: Distribution
    ordered: bool  # the variables never cross
    predictors: Predictors
    statistics: ReanalysisStatistics
    target: Grid
    sites: np.ndarray  # flat positions in the target grid, in the network's order
    wet_logit: np.ndarray | None = None  # a day is wet from this logit of p upwards
    dependence: Dependence | None = None
    weather: tuple[WeatherGenerator, ...] = ()  # one for each variable, if it was trained with folds
    provenance: dict[str, Any] = field(default_factory=dict)

    @property
    def quantity(self) -> TargetVariable:
        """The first variable's entry. The others are of its family, with the same units and bounds."""
        return target_variable(self.variables[0])

    def site_lat_lon(self) -> tuple[np.ndarray, np.ndarray]:
        """The latitude and longitude of each site."""
        lat, lon = self.target.points()
        return lat.ravel()[self.sites], lon.ravel()[self.sites]
