"""The perfect-prognosis checks: do a GCM's predictors look like those that the network learnt from?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special

from deepesd.days import Period, month_of
from deepesd.evaluate import statistics
from deepesd.evaluate.series import TimeIndex, by_site
from deepesd.evaluate.sites import layout_of, on_same_sites, ratio, unflatten

SEASONS = {"DJF": (12, 1, 2), "MAM": (3, 4, 5), "JJA": (6, 7, 8), "SON": (9, 10, 11)}
STAGES = ("raw", "harmonized")
SIGNIFICANCE = 0.05

_Sample = tuple[np.ndarray, np.ndarray]  # each cell's sorted values, and their effective number


@dataclass(frozen=True)
class PredictorCheck:
    """One driver's `compare_distributions`, and its `share_outside` for each scenario."""

    driver: str
    tests: xr.Dataset | None
    outside: dict[str, xr.DataArray]
    anchored: tuple[str, ...] = ()  # the channels whose slow change no network sees


def compare_distributions(reanalysis: xr.Dataset, raw: xr.Dataset, harmonized: xr.Dataset) -> xr.Dataset:
    """Two-sample Kolmogorov-Smirnov tests against the reanalysis, per stage, channel, season and cell.

    Each dataset has one variable per channel over the reference period. Days are not independent, so the
    p-value counts n (1 - r) / (1 + r) of them, with r the lag-1 autocorrelation of the anomalies.
    """
    channels = [str(name) for name in reanalysis.data_vars]
    time_indexes = [TimeIndex.of(each[channels[0]]) for each in (reanalysis, raw, harmonized)]
    rows = {name: [np.isin(month_of(each.days), months) for each in time_indexes] for name, months in SEASONS.items()}
    rows = {name: chosen for name, chosen in rows.items() if all(each.any() for each in chosen)}

    def of_block(*blocks: np.ndarray) -> dict[str, np.ndarray]:
        samples = [
            _samples(block, time_index, [chosen[number] for chosen in rows.values()])
            for number, (block, time_index) in enumerate(zip(blocks, time_indexes, strict=True))
        ]
        tests = [[_test(*pair) for pair in zip(samples[0], stage, strict=True)] for stage in samples[1:]]
        return {"tests": np.array(tests)}

    found = []
    for name in channels:
        fields = {"reanalysis": reanalysis[name], "raw": raw[name], "harmonized": harmonized[name]}
        found.append(by_site(of_block, on_same_sites(fields))["tests"])
    tests, dims = np.stack(found, axis=1).astype(np.float32), ("stage", "channel", "season", "site")
    flat = xr.Dataset(
        {
            "ks_statistic": (dims, tests[..., 0, :], {"long_name": "Kolmogorov-Smirnov distance", "units": "1"}),
            "ks_p_value": (dims, tests[..., 1, :], {"long_name": "p-value of that distance", "units": "1"}),
        },
        {"stage": list(STAGES), "channel": channels, "season": list(rows)},
    )
    return unflatten(flat, layout_of(reanalysis[channels[0]]))


def _samples(block: np.ndarray, time_index: TimeIndex, seasons: list[np.ndarray]) -> list[_Sample]:
    values = block.astype(np.float64)
    anomalies = statistics.anomalies(values, time_index)
    result = []
    for days in seasons:
        in_season = TimeIndex(time_index.days[days], time_index.calendar)
        persistence = np.nan_to_num(statistics.lag_one_autocorrelation(anomalies[:, days], in_season)).clip(0, 1)
        count = np.isfinite(block[:, days]).sum(axis=1)
        result.append((np.sort(block[:, days]), np.maximum(count * (1 - persistence) / (1 + persistence), 1)))
    return result


def _test(first: _Sample, second: _Sample) -> np.ndarray:
    distance = np.array([_ks_distance(*pair) for pair in zip(first[0], second[0], strict=True)])
    size = first[1] * second[1] / (first[1] + second[1])
    return np.stack([distance, special.kolmogorov(np.sqrt(size) * distance)])


def _ks_distance(first: np.ndarray, second: np.ndarray) -> float:
    """Of two sorted samples. Ten times faster than `scipy.stats.ks_2samp`, which a report calls too often."""
    first, second = first[: first.searchsorted(np.inf)], second[: second.searchsorted(np.inf)]
    if not (first.size and second.size):
        return np.nan
    both = np.concatenate([first, second])
    below = first.searchsorted(both, "right") / first.size - second.searchsorted(both, "right") / second.size
    return float(np.abs(below).max())


def share_outside(
    inputs: xr.Dataset, lowest: np.ndarray, highest: np.ndarray, periods: Sequence[Period]
) -> xr.DataArray:
    """The share of the values (period, channel) beyond their own cell's range, given as (channel, y, x)."""
    stacked = inputs.to_dataarray("channel").transpose("time", "channel", ...)
    time_index = TimeIndex.of(stacked)
    outside = np.zeros(stacked.shape[:2])
    for year in time_index.years:
        values = stacked.variable[year].compute(scheduler="synchronous").values
        outside[year] = ((values < lowest) | (values > highest)).reshape(*values.shape[:2], -1).mean(axis=2)
    within = np.array([period.contains(time_index.days) for period in periods])
    return xr.DataArray(
        ratio(within @ outside, within.sum(axis=1, keepdims=True)),
        {"period": [str(period) for period in periods], "channel": stacked["channel"].values},
        ("period", "channel"),
    )
