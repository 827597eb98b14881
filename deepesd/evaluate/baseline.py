"""Score a historical run against the observations, beside the raw GCM and plain quantile delta mapping (QDM).

A GCM's days do not match the observed ones, so only climates are compared. Values are (sites, days) in model units.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from deepesd.days import month_of
from deepesd.evaluate import statistics
from deepesd.evaluate.indices import INDICES, site_indices
from deepesd.evaluate.scores import is_relative
from deepesd.evaluate.series import TimeIndex
from deepesd.evaluate.sites import ratio
from deepesd.targets import target_variable
from deepesd.variables import WET_DAY

VARIABILITY, RAW, QDM, OURS = "variability", "raw", "qdm", "downscaled"
_QUANTILES = 50
_TRACE = 0.05  # mm
_LARGEST_RATIO = 2  # where the GCM's past has hardly more than a trace
_COMPOUND_SHARE = 0.25


@dataclass(frozen=True)
class Sample:
    """One variable at some sites."""

    values: np.ndarray  # (sites, days)
    time_index: TimeIndex

    def on(self, is_kept: np.ndarray) -> "Sample":
        return Sample(self.values[:, is_kept], TimeIndex(self.time_index.days[is_kept], self.time_index.calendar))

    def in_month(self, month: int) -> np.ndarray:
        return self.values[:, month_of(self.time_index.days) == month]


def quantile_delta_mapping(variable: str, observed: Sample, past: Sample, now: Sample) -> Sample:
    """Give `now` the observed quantiles, changed as the GCM's are from `past` to `now` (Cannon et al. 2015).

    Each site and calendar month has 50 quantiles, with straight lines between them and no further change beyond.
    """
    quantity = target_variable(variable)
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    random = np.random.default_rng(0)
    adjusted = np.full(now.values.shape, np.nan)

    def of_month(sample: Sample, month: int) -> np.ndarray:
        values = sample.in_month(month)
        if quantity.has_dry_days:  # a random trace gives dry days an order and a ratio
            return np.where(values < _TRACE, random.uniform(1e-6, _TRACE, values.shape), values)
        return values

    for month in np.unique(month_of(now.time_index.days)):
        if not observed.in_month(month).size or not past.in_month(month).size:
            continue
        wanted, old = (statistics.quantiles(of_month(each, month), *levels).T for each in (observed, past))
        values = of_month(now, month)
        steps = wanted - old if quantity.change == "difference" else wanted / np.maximum(old, 1e-6)
        ranks = (statistics.ranks(values) - 0.5) / values.shape[1]
        step = np.stack([np.interp(own, levels, its_steps) for own, its_steps in zip(ranks, steps, strict=True)])
        result = values + step if quantity.change == "difference" else values * step
        if quantity.has_dry_days:
            at_rank = [
                np.stack([np.interp(r, levels, q) for r, q in zip(ranks, each, strict=True)]) for each in (wanted, old)
            ]
            result = np.where(at_rank[1] < 10 * _TRACE, np.minimum(result, _LARGEST_RATIO * at_rank[0]), result)
            result = np.where(result < _TRACE, 0, result)
        adjusted[:, month_of(now.time_index.days) == month] = quantity.within_bounds(result)
    return Sample(adjusted, now.time_index)


Climate = dict[tuple[str, str, str], np.ndarray]  # by the variables, the index, and the units of its error


def climate_of(samples: Mapping[str, Sample], places: Mapping[str, object]) -> Climate:
    """Take each variable's indices at each site, and those of each pair of variables whose `places` are equal."""
    climate: Climate = {}
    anomalies = {}
    for variable, sample in samples.items():
        quantity = target_variable(variable)
        names = [name for name in dict.fromkeys([*quantity.indices, "ac1"]) if name != "annual_amplitude"]
        for name, values in site_indices(sample.values, sample.time_index, names).items():
            units = "per cent" if is_relative(name, variable) else INDICES[name].units or quantity.model_units
            climate[variable, INDICES[name].description, units] = values
        anomalies[variable] = statistics.anomalies(sample.values, sample.time_index)
        if len(sample.values) > 1:
            partners = np.roll(anomalies[variable], len(sample.values) // 3 or 1, axis=0)
            climate[variable, "correlation between sites", "1"] = statistics.correlation(anomalies[variable], partners)
    for one, other in combinations(samples, 2):
        if target_variable(one).family == target_variable(other).family or places[one] != places[other]:
            continue
        _, *columns = np.intersect1d(samples[one].time_index.days, samples[other].time_index.days, return_indices=True)
        first, second = anomalies[one][:, columns[0]], anomalies[other][:, columns[1]]
        climate[f"{one} and {other}", "correlation", "1"] = statistics.correlation(first, second)
        (high, high_rows), (low, low_rows) = sorted(
            zip((one, other), columns, strict=True), key=lambda each: target_variable(each[0]).has_dry_days
        )
        above = anomalies[high][:, high_rows] > statistics.quantiles(anomalies[high], 1 - _COMPOUND_SHARE)[0][:, None]
        if target_variable(low).has_dry_days:
            below, words = samples[low].values[:, low_rows] < WET_DAY, "dry"
        else:
            below = anomalies[low][:, low_rows] < statistics.quantiles(anomalies[low], _COMPOUND_SHARE)[0][:, None]
            words = f"low {low}"
        share = ratio((above & below).sum(axis=1), np.isfinite(first + second).sum(axis=1))
        what = "hot" if target_variable(high).family == "temperature" else f"high {high}"
        climate[f"{one} and {other}", f"share of {what} and {words} days", "%-points"] = 100 * share
    return climate


def errors_against(truth: Climate, candidates: Mapping[str, Sequence[Climate]]) -> pd.DataFrame:
    """Tabulate each candidate's mean absolute error over the sites and its realizations, with a row for each index."""
    rows = []
    for (variables, index, units), observed in truth.items():
        scale = 100 / statistics.mean(observed) if units == "per cent" else 1
        row: dict[str, object] = {"variable": variables, "index": index, "units": "%" if units == "per cent" else units}
        for name, climates in candidates.items():
            errors = [
                np.abs(each[variables, index, units] - observed)
                for each in climates
                if (variables, index, units) in each
            ]
            row[name] = float(statistics.mean(np.concatenate(errors)) * scale) if errors else np.nan
        rows.append(row)
    return pd.DataFrame(rows)


def multiple_of_qdm(errors: pd.DataFrame) -> float:
    """Take the geometric mean of our errors over QDM's. No single row counts as more than twenty to one."""
    return float(np.exp(np.log((errors[OURS] / errors[QDM]).clip(0.05, 20)).mean()))
