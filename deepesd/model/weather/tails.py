"""Under `calibration: full`: give the drawn values the observed tails, and hold them under what is possible.

One monotone map for each calendar month takes the quantiles of the out-of-fold draws to the observed ones. It is pooled
over the sites, after scaling by each one's climate, and leaves the middle of the distribution alone.
"""

from dataclasses import dataclass, replace

import numpy as np

from deepesd.days import month_of, runs_of
from deepesd.targets import TargetVariable
from deepesd.variables import WET_DAY

_UPPER = np.array([0.85, 0.95, 0.98, 0.995, 0.999, 0.9999])
_LEVELS = np.concatenate([1 - _UPPER[::-1], _UPPER])
_FEWEST_DAYS = 60  # that tell a site's clear sky
_BEYOND_THE_RECORD = 1.5  # for rain: of the largest scaled amount at any site


@dataclass(frozen=True)
class ObservedClimate:
    """Sums over the training days, as (12, sites). The first three count only wet days, if there are dry ones."""

    count: np.ndarray
    total: np.ndarray
    squares: np.ndarray
    highest: np.ndarray

    @classmethod
    def empty(cls, sites: int) -> "ObservedClimate":
        return cls(*np.zeros((4, 12, sites)))

    def add(self, month: int, values: np.ndarray, quantity: TargetVariable) -> None:
        """Take in (days, sites) of one calendar month."""
        counted = values >= WET_DAY if quantity.has_dry_days else np.isfinite(values)
        values = np.where(counted, values, 0).astype(float)
        self.count[month - 1] += counted.sum(axis=0)
        self.total[month - 1] += values.sum(axis=0)
        self.squares[month - 1] += (values**2).sum(axis=0)
        self.highest[month - 1] = np.maximum(self.highest[month - 1], values.max(axis=0))


def _of_season(monthly: np.ndarray) -> np.ndarray:
    """Stack each calendar month with the one before and the one after."""
    return np.stack([np.roll(monthly, shift, axis=0) for shift in (-1, 0, 1)])


@dataclass(frozen=True, kw_only=True)
class Tails:
    centres: np.ndarray  # (12, sites): the map works on (value - centre) / scale
    scales: np.ndarray
    ceilings: np.ndarray
    quantiles: np.ndarray  # (12, 2, levels): the drawn and the observed quantiles

    def __call__(self, values: np.ndarray, days: np.ndarray) -> np.ndarray:
        """Map (days, sites). Beyond the last quantile they are only shifted, so that a change of climate passes."""
        mapped = np.empty_like(values)
        for run in runs_of(month_of(days)):
            month = month_of(days[run.start]) - 1
            scaled = (values[run] - self.centres[month]) / self.scales[month]
            old, new = self.quantiles[month]
            steps = np.interp(scaled, old, new - old).astype(np.float32)
            mapped[run] = np.minimum(values[run] + steps * self.scales[month], self.ceilings[month])
        return mapped

    def at(self, sites: np.ndarray) -> "Tails":
        return replace(self, **{name: vars(self)[name][:, sites] for name in ("centres", "scales", "ceilings")})

    @classmethod
    def unfitted(cls, quantity: TargetVariable, climate: ObservedClimate) -> "Tails":
        """Take the scaling and the ceilings from the observations. The map changes nothing yet."""
        count, total, squares = (
            _of_season(each).sum(axis=0) for each in (climate.count, climate.total, climate.squares)
        )
        centres = total / np.maximum(count, 1)
        scales = np.sqrt(np.maximum(squares / np.maximum(count, 1) - centres**2, 1e-8))
        scales = np.where(count >= 10, scales, 1e-4)  # so that a season without observations stays as it is
        ceilings = np.full_like(centres, np.inf)
        if quantity.has_dry_days:
            centres = np.zeros_like(centres)
            scales = centres + (climate.total.sum(axis=0) + 5) / (climate.count.sum(axis=0) + 1)
            ceilings = _BEYOND_THE_RECORD * max((climate.highest / scales).max(), 10) * scales
        if quantity.is_share_of_sunlight:
            ceilings = np.where(count >= _FEWEST_DAYS, _of_season(climate.highest).max(axis=0), 1)
        knots = np.broadcast_to(_LEVELS, (12, 2, len(_LEVELS)))
        arrays = {"centres": centres, "scales": scales, "ceilings": ceilings, "quantiles": knots}
        return cls(**{name: values.astype(np.float32) for name, values in arrays.items()})

    def fitted_quantiles(
        self, quantity: TargetVariable, drawn: np.ndarray, observed: np.ndarray, days: np.ndarray
    ) -> np.ndarray:
        """Compare (draws, days, sites) with the (days, sites) that were observed. Rain has one map for the year."""
        months = month_of(days) - 1
        drawn, observed = ((each - self.centres[months]) / self.scales[months] for each in (drawn, observed))
        knots = self.quantiles.copy()
        for month in range(1 if quantity.has_dry_days else 12):
            rows = np.isin((months - month) % 12, range(12) if quantity.has_dry_days else (11, 0, 1))
            known = np.isfinite(observed[rows])
            if known.sum() < _FEWEST_DAYS:
                continue
            old = np.quantile(drawn[:, rows][:, known], _LEVELS)
            steps = np.quantile(observed[rows][known], _LEVELS) - old
            # Neighbouring sites share their extremes, so each adds less than a whole series to the evidence.
            beyond = np.minimum(_LEVELS, 1 - _LEVELS) * known.sum() / np.sqrt(known.shape[1])
            old, steps = _tapered(old, steps, trust=beyond / (beyond + 0.5))
            if quantity.has_dry_days:
                steps[old * self.scales.min() <= WET_DAY] = 0
            knots[month] = old, old + steps
        return np.broadcast_to(knots[0], knots.shape).copy() if quantity.has_dry_days else knots


def _tapered(old: np.ndarray, steps: np.ndarray, trust: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Go outwards from no step at the inner knots. One with little evidence stays near the one before."""
    old = old + 1e-5 * np.arange(len(old))
    tapered = np.zeros_like(steps)
    inner = len(_UPPER)
    for way, places in ((1, range(inner + 1, len(old))), (-1, range(inner - 2, -1, -1))):
        for place in places:
            gain = way * trust[place] * (steps[place] - tapered[place - way])
            tapered[place] = tapered[place - way] + way * max(gain, -0.85 * abs(old[place] - old[place - way]))
    return old, tapered
