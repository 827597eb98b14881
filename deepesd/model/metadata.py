"""All of a model but its network: what it is given, where it predicts, and what it needs for sampling."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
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
class Provenance:
    """How a model came to be. It stands in the model's card, outside the model hash."""

    deepesd_version: str = ""
    period: str = ""  # of training
    held_out: str = ""  # for a fold, the days that it has not seen
    settings: dict[str, Any] = field(default_factory=dict)  # the recipe's, as far as they decide the weights
    imported: dict[str, Any] = field(default_factory=dict)  # the file and layout of a network from elsewhere
    fit: dict[str, Any] = field(default_factory=dict)  # its size, losses, warnings and cost

    # What was found in the training data
    training_days: int = 0
    files: dict[str, str] = field(default_factory=dict)  # of the `predictors` and the `targets`
    target_axes: list[dict[str, Any]] = field(default_factory=list)  # as `Field.own_axes` gives them
    trained_on: dict[str, str] | None = None  # the model runs that gave either, as for an emulator
    lag_correlations: dict[str, Any] = field(default_factory=dict)
    observed_order_violations: int | None = None
    doubts: list[str] | None = None
    findings: list[dict[str, Any]] = field(default_factory=list)  # of the screening; each is a `Finding`
    relations: dict[str, float] = field(default_factory=dict)  # between the reanalysis's channels, for a GCM to meet

    # What tells whether it is up to date
    fingerprint: str = ""  # of the settings, and of the files by their names, sizes and times
    reading: str = ""  # of the reader's revision
    data: str = ""  # the checksum of the training values
    training_revision: int = 1
    fit_key: str = ""  # of all that decides the network
    fold_keys: list[str] = field(default_factory=list)
    tied_to: list[int] | None = None  # the weather generators that its own are cross-correlated with

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> "Provenance":
        """Read a card's entry, passing over the keys of a later release."""
        return cls(**{each.name: content[each.name] for each in fields(cls) if each.name in content})

    def as_json(self) -> dict[str, Any]:
        """Give the card's entry, which leaves out what is not set."""
        unset = vars(Provenance())
        return {name: value for name, value in vars(self).items() if value != unset[name]}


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
    provenance: Provenance = field(default_factory=Provenance)

    @property
    def quantity(self) -> TargetVariable:
        """The first variable's entry. The others are of its family, with the same units and bounds."""
        return target_variable(self.variables[0])

    @property
    def is_fully_calibrated(self) -> bool:
        return bool(self.weather and self.weather[0].tails)

    def at(self, sites: np.ndarray) -> "ModelMetadata":
        """Keep some of the sites, given by their places in the network's order."""
        return replace(
            self,
            sites=self.sites[sites],
            wet_logit=None if self.wet_logit is None else self.wet_logit[sites],
            dependence=self.dependence and self.dependence.at(sites),
            weather=tuple(generator.at(sites) for generator in self.weather),
        )

    def site_lat_lon(self) -> tuple[np.ndarray, np.ndarray]:
        """The latitude and longitude of each site."""
        lat, lon = self.target.points()
        return lat.ravel()[self.sites], lon.ravel()[self.sites]
