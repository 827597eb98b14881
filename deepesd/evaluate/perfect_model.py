"""The numbers of a perfect-model test: predicted against true changes, and which signal they speak for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from deepesd.days import month_of
from deepesd.evaluate import statistics
from deepesd.evaluate.indices import site_indices
from deepesd.evaluate.predictors import SEASONS
from deepesd.evaluate.scores import difference, difference_units
from deepesd.evaluate.series import TimeIndex
from deepesd.evaluate.sites import Regions
from deepesd.targets import SIGNALS, target_variable

TRUTH, PAST, ALL_SEASONS = "truth", "past", "all"
_TOLERATED_SHARE = 0.1  # of the true change


def seasonal_indices(values: np.ndarray, variable: str, days: np.ndarray, calendar: str) -> xr.DataArray:
    """(season, index, site), averaged over the realizations of (realization, day, site) values in model units."""
    names = target_variable(variable).change_indices
    seasons = {name: rows for name, months in SEASONS.items() if (rows := np.isin(month_of(days), months)).any()}
    seasons = {ALL_SEASONS: np.ones(len(days), bool)} | (seasons if len(seasons) > 1 else {})
    maps = np.zeros((len(seasons), len(names), values.shape[2]))
    for place, rows in enumerate(seasons.values()):
        for realization in values:
            found = site_indices(realization[rows].T.astype(float), TimeIndex(days[rows], calendar), names)
            maps[place] += np.stack([found[name] for name in names]) / len(values)
    return xr.DataArray(maps, {"season": list(seasons), "index": list(names)}, ("season", "index", "site"))


@dataclass(frozen=True, kw_only=True)
class TrialResult:
    """One model on one GCM."""

    model: str
    signal: str  # the one that the recipe gives it
    member: str
    indices: xr.Dataset  # for each variable, (period, source, season, index, site)
    mask: xr.DataArray  # the GCM's cells that are those sites, in their order

    def changes(self, variable: str) -> xr.Dataset:
        """From the past to each future: `change` with `site` over all the mask's cells, and of the area mean."""
        indices, regions = (
            self.indices[variable].transpose("period", "source", "season", "index", "site"),
            Regions.of(self.mask),
        )
        maps = np.full((*indices.shape[:-1], self.mask.size), np.nan)
        maps[..., self.mask.values.ravel()] = indices.values
        futures, past = statistics.both_valid(maps[1:], maps[0])  # both area means must be of the same cells

        def change(new: np.ndarray, old: np.ndarray) -> np.ndarray:
            by_index = enumerate(indices["index"].values)
            return np.stack([difference(new[..., n, :], old[..., n, :], name, variable) for n, name in by_index], -2)

        at_sites = change(futures, past)
        coordinates = indices.isel(period=slice(1, None)).coords
        return xr.Dataset(
            {
                "change": (indices.dims, at_sites),
                "area_change": (indices.dims[:-1], change(regions.mean(futures), regions.mean(past))[..., 0]),
                "cell_error": (indices.dims[:-1], regions.mean(np.abs(at_sites - at_sites[:, :1]))[..., 0]),
            },
            coordinates,
        )


def change_table(results: list[TrialResult]) -> pd.DataFrame:
    """A row for each variable, GCM, future, season and index, with a column for the truth and for each signal."""
    rows = []
    for result in results:
        for variable in map(str, result.indices):
            changes = result.changes(variable)[["area_change", "cell_error"]]
            for (period, season, index), case in changes.to_dataframe().groupby(
                ["period", "season", "index"], sort=False
            ):
                by_source = case.droplevel(["period", "season", "index"])
                scenario, years = period.split(" ")
                rows.append(
                    {"model": result.model, "variable": variable, "member": result.member, "scenario": scenario}
                    | {"period": years, "season": season, "index": index, "units": difference_units(index, variable)}
                    | by_source["area_change"].to_dict()
                    | by_source["cell_error"].drop(TRUTH).add_suffix("_cell_error").to_dict()
                )
    return pd.DataFrame(rows)


def furthest_futures(table: pd.DataFrame) -> pd.DataFrame:
    """The last period of each scenario, where the change is clearest."""
    return table[table["period"] == table.groupby(["model", "member", "scenario"])["period"].transform("last")]


def misses(table: pd.DataFrame, signal: str) -> float:
    """How far a signal is from the truth in the rows of one model, where 1 is just tolerable.

    A change of the mean may be off by a tenth of itself, or by half of what the ensemble report calls a departure.
    Extremes may be off by twice that. Each index is averaged over the GCMs, and the worst counts.
    """
    least = table["variable"].map(lambda name: target_variable(name).notable_departure / 2)
    tolerated = np.maximum(_TOLERATED_SHARE * table[TRUTH].abs(), least) * np.where(table["index"] == "mean", 1, 2)
    errors = (table[signal] - table[TRUTH]).abs() / tolerated
    return float(errors.groupby([table["variable"], table["index"]]).mean().max())


def tested_signals(table: pd.DataFrame) -> list[str]:
    return [signal for signal in SIGNALS if signal in table and table[signal].notna().any()]


def best_signal(table: pd.DataFrame) -> str:
    """Choose the signal that comes closest without being given the answer, or else one that is given it."""
    unaided = [signal for signal in tested_signals(table) if not SIGNALS[signal].follows_gcm]
    closest = min(unaided, key=lambda signal: misses(table, signal))
    if misses(table, closest) <= 1:
        return closest
    return "quantile-delta" if "anchored" in unaided else "driver"
