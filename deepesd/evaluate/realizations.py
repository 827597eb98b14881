"""Score several realizations of the same days, a day at a time so that memory stays flat.

A day's values are (1 + realizations, sites), in model units, with the observed ones first and NaN in gaps.
"""

from collections import deque
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from deepesd.days import month_of, season_years
from deepesd.evaluate import statistics
from deepesd.evaluate.series import TimeIndex, by_site, in_model_units, time_pieces
from deepesd.evaluate.sites import layout_of, on_layout, ratio, site_areas, weighted_mean
from deepesd.targets import TargetVariable, target_variable
from deepesd.variables import WET_DAY

SPELL_LEVELS = (0.1, 0.9)  # the observed quantiles that bound the spells of a variable without dry days
_WINDOW = 5  # days

REALIZATIONS = 10
TOO_SURE = 0.8  # a spread over error below this, at the median site or of the area mean
# The area means' anomalies by day, which `with_area_correlations` turns into a score.
ANOMALIES, OBSERVED_ANOMALIES = "area_anomaly", "observed_area_anomaly"

ModelVariable = tuple[str, str]


class SkillSums:
    """With M realizations x and the observation y, over the days that are observed:

    - `crps` is the fair form, mean |x_i - y| - sum over all i and j of |x_i - x_j| / (2 M (M - 1));
    - `brier` is the same of the wet days as ones and the dry days as zeros;
    - `spread_error` is sqrt((1 + 1 / M) mean variance / mean squared error of the realizations' mean).
    """

    def __init__(self, realizations: int, sites: int, has_dry_days: bool) -> None:
        self._size, self._has_dry_days = realizations, has_dry_days
        self._days, self._crps, self._brier, self._variance, self._error = np.zeros((5, sites))
        # How often so many realizations lay below the observation (rows), and so many equalled it (columns).
        self._placings = np.zeros((realizations + 1, realizations + 1), int)

    def add(self, values: np.ndarray) -> None:
        """Take in one day."""
        size, known = self._size, ~np.isnan(values[0])
        values = np.where(known, values, 0)  # a gap then adds nothing to any sum
        observed, drawn = values[0], np.sort(values[1:], axis=0)
        self._days += known
        # Once they are sorted, the sum over the pairs is a weighted sum of the values.
        weights = (2 * np.arange(size) - size + 1) / (size * (size - 1))
        self._crps += np.abs(drawn - observed).mean(axis=0) - (weights[:, None] * drawn).sum(axis=0)
        self._variance += drawn.var(axis=0, ddof=1)
        self._error += (drawn.mean(axis=0) - observed) ** 2
        if self._has_dry_days:
            wet = values >= WET_DAY
            share = wet[1:].mean(axis=0)
            self._brier += (share - wet[0]) ** 2 - share * (1 - share) / (size - 1)
            values = np.where(wet, values, 0)  # most sampling modes draw no drizzle, so all dry days are equal
        below, equal = (values[1:] < values[0]).sum(axis=0), (values[1:] == values[0]).sum(axis=0)
        counts = np.bincount((below * (size + 1) + equal)[known], minlength=self._placings.size)
        self._placings += counts.reshape(self._placings.shape)

    def scores(self) -> dict[str, np.ndarray]:
        """Each by site."""
        found = {"crps": ratio(self._crps, self._days)}
        if self._has_dry_days:
            found["brier"] = ratio(self._brier, self._days)
        return found | {"spread_error": np.sqrt(ratio((1 + 1 / self._size) * self._variance, self._error))}

    def rank_histogram(self) -> np.ndarray:
        """The share of each rank of the observation, lowest first, over all days and sites.

        A tie is shared evenly among the ranks that it spans. Where all values are equal, as when all are dry, the day
        tells nothing and would only flatten the histogram, so it is left out.
        """
        counts = np.zeros(self._size + 1)
        for (below, equal), days in np.ndenumerate(self._placings[:, :-1]):
            counts[below : below + equal + 1] += days / (equal + 1)
        return ratio(counts, counts.sum())


def persistence_attrs(target: TargetVariable) -> dict[str, dict[str, str]]:
    """The measures of a variable, in the order in which `PersistenceSums` gives them."""
    if target.has_dry_days:
        spells = {"longest_dry_spell": "longest dry spell", "longest_wet_spell": "longest wet spell"}
    else:
        spells = {
            "longest_low_spell": "longest spell under the observed 10th percentile",
            "longest_high_spell": "longest spell over the observed 90th percentile",
        }
    kind = "total" if target.yearly_units else "mean"
    return {
        "ac1": {"long_name": "lag-1 autocorrelation", "units": "1"},
        **{name: {"long_name": text, "units": "day"} for name, text in spells.items()},
        "five_day_maximum": {
            "long_name": f"largest five-day {kind}",
            "units": target.yearly_units or target.model_units,
        },
    }


class PersistenceSums:
    """Takes the days in order, each as (series, sites) in model units, with NaN in gaps.

    `ac1` is the index of that name. The others are means over the years of each year's greatest value. No pair, spell
    or window spans a gap, and no spell or window spans the end of a year.
    """

    def __init__(self, target: TargetVariable, shape: tuple[int, int], limits: np.ndarray | None) -> None:
        """`limits` are the observed `SPELL_LEVELS`, (2, sites), or None to count dry and wet spells."""
        self._target, self._limits = target, limits
        self._days, self._total, self._squares, self._pairs, self._pair_total, self._products = np.zeros((6, *shape))
        self._yesterday = np.full(shape, np.nan)
        self._window: deque[np.ndarray] = deque(maxlen=_WINDOW)
        self._spells = np.zeros((2, *shape))
        # Of the two spells and the window: the greatest of this year, and the sum and count over the years before.
        self._greatest = np.full((3, *shape), np.nan)
        self._yearly_total, self._years = np.zeros((2, 3, *shape))

    def add(self, values: np.ndarray, *, follows: bool, starts_year: bool) -> None:
        """Take in one day. `follows` says whether it comes straight after the last one."""
        if starts_year:
            self._close_year()
        if starts_year or not follows:
            self._spells[:] = 0
            self._window.clear()
        known = ~np.isnan(values)
        today = np.where(known, values, 0)
        self._days += known
        self._total += today
        self._squares += today**2
        if follows:
            both = known & ~np.isnan(self._yesterday)
            yesterday = np.where(both, self._yesterday, 0)
            self._pairs += both
            self._pair_total += yesterday + today * both
            self._products += yesterday * today
        self._yesterday = values

        if self._limits is None:
            holds = np.stack([values < WET_DAY, values >= WET_DAY])
        else:
            holds = np.stack([values < self._limits[0], values > self._limits[1]])
        self._spells += 1
        self._spells *= holds
        np.fmax(self._greatest[:2], self._spells, out=self._greatest[:2], where=known)
        self._window.append(values)
        if len(self._window) == _WINDOW:
            np.fmax(self._greatest[2], sum(self._window), out=self._greatest[2])

    def _close_year(self) -> None:
        self._yearly_total += np.nan_to_num(self._greatest)
        self._years += ~np.isnan(self._greatest)
        self._greatest[:] = np.nan

    def measures(self) -> dict[str, np.ndarray]:
        """Each as (series, sites). Call it after the last day."""
        self._close_year()
        mean = ratio(self._total, self._days)
        squares = self._squares - self._days * mean**2
        products = self._products - mean * self._pair_total + self._pairs * mean**2
        is_defined = (self._pairs > 0) & (squares > 1e-10 * self._squares)  # less is the rounding of a constant
        low, high, total = ratio(self._yearly_total, self._years)
        found = (
            ratio(products, np.where(is_defined, squares, 0)),
            low,
            high,
            total if self._target.yearly_units else total / _WINDOW,
        )
        return dict(zip(persistence_attrs(self._target), found, strict=True))


class RealizationScorer:
    """Is given the realizations of the days of `observed`, in order and some days at a time.

    `sites` are the flat positions in `observed` that the realizations have. These count only where there is an
    observation, so that both sides of a comparison have the same gaps.
    """

    def __init__(self, observed: xr.DataArray, variable: str, sites: np.ndarray, size: int = REALIZATIONS) -> None:
        self._target, self._sites = target_variable(variable), sites
        self._time_index, self._layout = TimeIndex.of(observed), layout_of(observed)
        days = self._time_index.days
        years = season_years(days, np.unique(month_of(days)).tolist())  # a winter is not cut at the new year
        self._starts_year = np.diff(years, prepend=years[0]) > 0
        self._weights = site_areas(self._layout)[sites]
        self._observed = _days_of(observed, sites)
        self._skill = SkillSums(size, len(sites), self._target.has_dry_days)
        limits = None if self._target.has_dry_days else _spell_limits(observed, variable)[:, sites]
        self._persistence = PersistenceSums(self._target, (1 + size, len(sites)), limits)
        self._area_means = np.full((len(days), 1 + size), np.nan)
        self._next_day = 0

    def add(self, days: np.ndarray, drawn: np.ndarray) -> None:
        """`drawn` is (days, realizations, sites) in CMIP units. Days that `observed` lacks are passed over."""
        for row in np.flatnonzero(np.isin(days, self._time_index.days)):
            day, observed = self._next_day, next(self._observed)
            values = in_model_units(self._target.name, np.vstack([observed, drawn[row]]))
            values[:, ~np.isfinite(observed)] = np.nan
            self._skill.add(values)
            self._persistence.add(values, follows=self._time_index.follows[day], starts_year=self._starts_year[day])
            self._area_means[day] = weighted_mean(values, self._weights)
            self._next_day += 1

    def scores(self) -> xr.Dataset:
        """Maps of the scores, and those of the area mean. Call it after the last day."""
        units = self._target.model_units
        attrs = {
            "crps": {"long_name": "fair CRPS", "units": units},
            "brier": {"long_name": "fair Brier score of wet days", "units": "1"},
            "spread_error": {"long_name": "spread over error", "units": "1"},
        }
        found = xr.Dataset({name: self._map(values, attrs[name]) for name, values in self._skill.scores().items()})
        for name, values in self._persistence.measures().items():
            described = persistence_attrs(self._target)[name]
            found[f"sampled_{name}"] = self._map(statistics.mean(values[1:].T), described)
            found[f"observed_{name}"] = self._map(values[0], described)

        # An area's mean is seldom quite dry, and has no threshold of a wet day.
        area = SkillSums(self._area_means.shape[1] - 1, 1, has_dry_days=False)
        for means in self._area_means:
            area.add(means[:, None])
        described = {"long_name": "spread over error of the area mean", "units": "1"}
        found["area_spread_error"] = ((), area.scores()["spread_error"][0], described)
        ratios = np.array([statistics.median(found["spread_error"].values.ravel()), found["area_spread_error"].item()])
        described = {"long_name": f"whether spread over error is under {TOO_SURE}", "units": "1"}
        found["too_sure"] = ((), np.int8((ratios < TOO_SURE).any()), described)
        for name, sums, place in (("rank_histogram", self._skill, "sites"), ("area_rank_histogram", area, "area mean")):
            described = {"long_name": f"share of each rank of the observation, {place}", "units": "1"}
            found[name] = ("rank", sums.rank_histogram(), described)
        anomalies = statistics.anomalies(self._area_means.T, self._time_index)
        found[ANOMALIES], found[OBSERVED_ANOMALIES] = (("realization", "day"), anomalies[1:]), ("day", anomalies[0])
        return found.assign_coords(rank=np.arange(1, len(anomalies) + 1), day=self._time_index.days)

    def _map(self, values: np.ndarray, attrs: dict[str, str]) -> xr.DataArray:
        everywhere = np.full(self._layout.size, np.nan)
        everywhere[self._sites] = values
        return on_layout(self._layout, everywhere).assign_attrs(attrs)


def _days_of(field: xr.DataArray, sites: np.ndarray) -> Iterator[np.ndarray]:
    for _, values in time_pieces(field):
        for day in values:
            yield day[sites]


def _spell_limits(observed: xr.DataArray, variable: str) -> np.ndarray:
    def of_block(values: np.ndarray) -> dict[str, np.ndarray]:
        return {"limits": statistics.quantiles(in_model_units(variable, values), *SPELL_LEVELS)}

    return by_site(of_block, [observed])["limits"]


def with_area_correlations(scored: Mapping[ModelVariable, xr.Dataset]) -> dict[ModelVariable, xr.Dataset]:
    """Each dataset with `area_correlation` and `observed_area_correlation` in place of its daily anomalies.

    These lie along `partner`, which names every other variable as `<model>/<variable>`. A realization is paired with
    the one of the same number, and the correlations are averaged over the realizations.
    """
    results = {}
    for (model, variable), own in scored.items():
        partners, sampled, observed = [], [], []
        for (other_model, other_variable), other in scored.items():
            if other_variable == variable:
                continue
            first, second = xr.align(*(each[[ANOMALIES, OBSERVED_ANOMALIES]] for each in (own, other)), join="inner")
            partners.append(f"{other_model}/{other_variable}")
            sampled.append(statistics.mean(statistics.correlation(first[ANOMALIES].values, second[ANOMALIES].values)))
            observed.append(statistics.correlation(first[OBSERVED_ANOMALIES].values, second[OBSERVED_ANOMALIES].values))
        result = own.drop_dims("day")
        if partners:
            attrs = {"long_name": "correlation of the area means' anomalies", "units": "1"}
            result = result.assign_coords(partner=partners).assign(
                area_correlation=("partner", sampled, attrs), observed_area_correlation=("partner", observed, attrs)
            )
        results[model, variable] = result
    return results
