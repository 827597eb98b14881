"""The variables that can be downscaled, and all that differs between them.

To add one, give it an entry here and one in each daily table of `cmor_tables/`. The reader must know its name too:
see `variables.py`.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from deepesd.errors import InputError
from deepesd.variables import SECONDS_PER_DAY, ZERO_CELSIUS

Values = TypeVar("Values", np.ndarray, float)

RAIN_RATE = 3.5  # per cent per K, by which `signal: anchored` scales amounts: half of Clausius-Clapeyron


class SignalKind(NamedTuple):
    """What a change signal needs. `downscaling/signal.py` has what each does."""

    anchors_inputs: bool  # and so needs a temperature predictor
    follows_gcm: bool  # and so needs the GCM's own variable


SIGNALS = {
    "network": SignalKind(anchors_inputs=False, follows_gcm=False),
    "anchored": SignalKind(anchors_inputs=True, follows_gcm=False),
    "driver": SignalKind(anchors_inputs=False, follows_gcm=True),
    "quantile-delta": SignalKind(anchors_inputs=True, follows_gcm=True),
}


@dataclass(frozen=True, kw_only=True)
class TargetVariable:
    """One entry of the table of targets."""

    name: str
    title: str
    family: str  # variables of one family can share a model, and never cross in the order of this table
    height: int | None  # metres above the ground

    # Networks, indices and reports work in model units: the value in CMIP units, times `scale`, plus `offset`.
    model_units: str
    yearly_units: str | None = None  # of its total over a year, if it has one
    scale: float = 1
    offset: float = 0
    lowest: float | None = None  # in model units; predictions are held within these bounds
    highest: float | None = None
    # Networks and distributions work in shares of the day's radiation at the top of the atmosphere, which bounds it.
    is_share_of_sunlight: bool = False

    distributions: tuple[str, ...]  # the first is the default
    architecture: str  # the default
    weight_decay: float  # of the fast preset

    change: Literal["difference", "ratio"]  # how a bias or a change is told; a ratio is shown in per cent
    follows_warming: bool = False  # `signal: anchored` adds the slow warming to it, or scales it by that
    has_dry_days: bool = False  # it is zero on many days, so that occurrence is scored as well as amount
    indices: tuple[str, ...]  # names in `evaluate/indices.py`; "mean" must be among them
    summary_indices: tuple[str, ...]  # those that the ensemble report maps, "mean" among them
    change_indices: tuple[str, ...]  # those whose change a perfect-model test judges, "mean" among them
    extremes: tuple[str, ...]  # the indices, in the variable's own units, by which validation judges the extremes
    headline_scores: tuple[str, ...]  # those in the validation report's summary
    ranking_scores: tuple[str, ...]  # those by which `compare` ranks, unless the recipe names others

    # Beyond these a report warns. They are in model units for a difference, and in per cent for a ratio.
    notable_bias: float  # of the mean in the test period, at the median site
    notable_extreme_bias: float  # likewise, of each of `extremes`
    notable_historical_bias: float  # of a member's mean: the area mean of its absolute value
    notable_departure: float  # of a member's change from its driver's

    implausible_gap: float  # between the observed mean and the GCMs': a difference, or a factor for a ratio
    smallest_break: float  # in a station's series that is a finding; likewise a difference or a factor
    colours: str  # a diverging colour map, from less to more
    rising_colours: str | None = None  # a sequential one to take its place where the change is upward at every site

    @property
    def network_units(self) -> str:
        """Of the values that a network's distribution describes."""
        return "1" if self.is_share_of_sunlight else self.model_units

    def to_model_units(self, values: Values) -> Values:
        """From CMIP units."""
        scaled = values * self.scale if self.scale != 1 else values
        return scaled + self.offset if self.offset else scaled

    def from_model_units(self, values: Values) -> Values:
        """To CMIP units."""
        shifted = values - self.offset if self.offset else values
        return shifted / self.scale if self.scale != 1 else shifted

    def within_bounds(self, values: np.ndarray) -> np.ndarray:
        """Values in model units, with those beyond a bound moved onto it."""
        if self.lowest is not None:
            values = np.maximum(values, self.lowest)
        if self.highest is not None:
            values = np.minimum(values, self.highest)
        return values


_MEAN_TEMPERATURE = TargetVariable(
    name="tas",
    title="Mean temperature",
    family="temperature",
    height=2,
    model_units="degC",
    offset=-ZERO_CELSIUS,
    distributions=("gaussian", "mse"),
    architecture="cnn10",
    weight_decay=0.1,
    change="difference",
    follows_warming=True,
    indices=("mean", "p02", "p98", "ac1", "warm_spell", "cold_spell"),
    summary_indices=("mean", "p02", "p98"),
    change_indices=("mean", "p02", "p98"),
    extremes=("p02", "p98"),
    headline_scores=("rmse", "bias", "pearson"),
    ranking_scores=("rmse", "pearson", "bias", "p02_bias", "p98_bias"),
    notable_bias=0.5,
    notable_extreme_bias=1.0,
    notable_historical_bias=0.5,
    notable_departure=0.5,
    implausible_gap=10,
    smallest_break=2.5,
    colours="RdBu_r",
    rising_colours="YlOrRd",
)

TARGETS = {
    entry.name: entry
    for entry in (
        replace(_MEAN_TEMPERATURE, name="tasmin", title="Minimum temperature"),
        _MEAN_TEMPERATURE,
        replace(_MEAN_TEMPERATURE, name="tasmax", title="Maximum temperature"),
        TargetVariable(
            name="pr",
            title="Precipitation",
            family="precipitation",
            height=None,
            model_units="mm/day",
            yearly_units="mm",
            scale=SECONDS_PER_DAY,
            lowest=0,
            distributions=("bernoulli-gamma", "mse"),
            architecture="cnn1",
            weight_decay=0.4,  # rain is noisier, and is overfitted sooner
            change="ratio",
            follows_warming=True,
            has_dry_days=True,
            indices=("mean", "p98", "r01", "sdii", "p98_wet", "wet_spell", "dry_spell", "annual_amplitude"),
            summary_indices=("mean", "r01", "sdii", "p98_wet"),
            change_indices=("mean", "sdii", "p99"),
            extremes=("p98", "p98_wet"),
            headline_scores=("rocss", "spearman", "rmse", "mean_bias"),
            ranking_scores=("rocss", "spearman", "rmse", "mean_bias", "sampled_p98_bias"),
            notable_bias=15,
            notable_extreme_bias=15,
            notable_historical_bias=20,
            notable_departure=10,
            implausible_gap=2.5,
            smallest_break=2.5,
            colours="BrBG",
        ),
        TargetVariable(
            name="hurs",
            title="Relative humidity",
            family="humidity",
            height=2,
            model_units="%",
            lowest=0,
            highest=100,
            distributions=("beta-percent", "mse"),
            architecture="cnn10",
            weight_decay=0.1,
            change="difference",
            indices=("mean", "p02", "p98", "ac1"),
            summary_indices=("mean", "p02", "p98"),
            change_indices=("mean", "p02"),
            extremes=("p02", "p98"),
            headline_scores=("rmse", "bias", "pearson"),
            ranking_scores=("rmse", "pearson", "bias", "sampled_p02_bias"),
            notable_bias=3,
            notable_extreme_bias=4,
            notable_historical_bias=3,
            notable_departure=2,
            implausible_gap=30,
            smallest_break=15,
            colours="BrBG",
        ),
        TargetVariable(
            name="rsds",
            title="Solar radiation",
            family="radiation",
            height=None,
            model_units="W m-2",
            lowest=0,
            is_share_of_sunlight=True,
            distributions=("beta", "mse"),
            architecture="cnn10",
            weight_decay=0.1,
            change="ratio",
            indices=("mean", "p98", "ac1", "annual_amplitude"),
            summary_indices=("mean", "p98"),
            change_indices=("mean", "p98"),
            extremes=("p98",),
            headline_scores=("rmse", "mean_bias", "pearson"),
            ranking_scores=("rmse", "pearson", "mean_bias", "sampled_p98_bias"),
            notable_bias=5,
            notable_extreme_bias=10,
            notable_historical_bias=5,
            notable_departure=3,
            implausible_gap=1.8,
            smallest_break=1.35,
            colours="PuOr_r",
        ),
        TargetVariable(
            name="sfcWind",
            title="Wind speed",
            family="wind",
            height=10,
            model_units="m s-1",
            lowest=0,
            distributions=("gamma", "mse"),
            architecture="cnn10",
            weight_decay=0.1,
            change="ratio",
            indices=("mean", "p98", "ac1"),
            summary_indices=("mean", "p98"),
            change_indices=("mean", "p98"),
            extremes=("p98",),
            headline_scores=("rmse", "mean_bias", "pearson"),
            ranking_scores=("rmse", "pearson", "mean_bias", "sampled_p98_bias"),
            notable_bias=5,
            notable_extreme_bias=10,
            notable_historical_bias=5,
            notable_departure=3,
            implausible_gap=2.5,
            smallest_break=2.5,
            colours="PRGn",
        ),
    )
}


def target_variable(name: str) -> TargetVariable:
    """The table's entry for a name, or an error that lists the names."""
    if name not in TARGETS:
        raise InputError(f"{name!r} is not a variable that can be downscaled; those are {', '.join(TARGETS)}")
    return TARGETS[name]


def above(name: str) -> list[str]:
    """The variables that must never lie below this one, as tas and tasmax for tasmin."""
    family = [entry.name for entry in TARGETS.values() if entry.family == target_variable(name).family]
    return family[family.index(name) + 1 :]
