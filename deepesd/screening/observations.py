"""Find faulty stations and cells, each against its own climate and its neighbours. These are only ever warnings.

The checks are those of GHCN-Daily, with thresholds set by the harm done: real networks have many small flaws.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deepesd.days import iso, month_count_of, month_of, runs_of
from deepesd.regrid.grid import Grid, unit_vectors
from deepesd.screening.figures import around
from deepesd.screening.findings import Finding, with_plot
from deepesd.targets import TargetVariable

_NEIGHBOURS = 5
_VALUES_AT_ONCE = 1_000_000
_MOST_OF_A_KIND = 20  # stations; of a grid only the worst cell is named
_WET = 1  # mm
_SHORTEST_BREAK = 9  # months


class Case(NamedTuple):
    """A check's strongest case at one site. From a score of 1 it is a finding."""

    site: int
    rows: slice
    what: str
    score: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Sites:
    """Some sites with their neighbours. Arrays are (days or months, sites) in model units, with NaN in gaps."""

    quantity: TargetVariable
    days: np.ndarray
    values: np.ndarray  # the sites that are judged come first
    neighbours: np.ndarray  # (judged sites, neighbours), as columns of `values`

    @property
    def own(self) -> np.ndarray:
        return self.values[:, : len(self.neighbours)]

    def amount(self, value: float) -> str:
        return f"{round(float(value), 3):z.4g} {self.quantity.model_units}"

    @cached_property
    def months(self) -> list[slice]:
        return runs_of(month_count_of(self.days))

    @cached_property
    def climate(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of each calendar month, as (13, sites)."""
        mean, sd = np.full((2, 13, self.values.shape[1]), np.nan, np.float32)
        for month in np.unique(month_of(self.days)):
            values = self.values[month_of(self.days) == month]
            mean[month], sd[month] = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        return mean, sd

    @cached_property
    def monthly(self) -> tuple[np.ndarray, np.ndarray]:
        """Each month's mean if it has 15 days, and the mean that is usual in that month."""
        starts = [month.start for month in self.months]
        counts = np.add.reduceat(np.isfinite(self.values), starts, dtype=int)
        means = np.add.reduceat(np.nan_to_num(self.values), starts, dtype=float) / np.where(
            counts >= 15, counts, np.nan
        )
        return means, self.climate[0][month_of(self.days[starts])]


def _run_sums(is_inside: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Add weights up along the days, starting anew wherever `is_inside` is false."""
    total = np.cumsum(weights * is_inside, axis=0, dtype=np.float32)
    return total - np.maximum.accumulate(total * ~is_inside, axis=0)


def _strongest(scores: np.ndarray) -> Iterator[tuple[int, int, float]]:
    """Yield site, row and score of each site that reaches 1, or else of the one that comes nearest."""
    best = np.nan_to_num(np.fmax.reduce(scores, axis=0))
    for site in np.flatnonzero((best >= min(best.max(), 1)) & (best > 0)):
        yield int(site), int(np.nanargmax(scores[:, site])), float(best[site])


def stuck(sites: Sites) -> Iterator[Case]:
    """Find one value on more days in a row than the site's resolution explains."""
    values, quantity = sites.own, sites.quantity
    is_free = (values[1:] >= _WET) if quantity.has_dry_days else np.isfinite(values[1:])
    repeats = is_free & (np.abs(np.diff(values, axis=0)) <= 1e-6 * np.abs(values[1:]))
    # Counting only where a run starts keeps a long one from hiding itself.
    chance = ((repeats[1:] & ~repeats[:-1]).sum(axis=0) + 1) / ((is_free[1:] & ~repeats[:-1]).sum(axis=0) + 2)
    longest = np.maximum(np.log(1e-9 / len(values)) / np.log(chance), 5 if quantity.has_dry_days else 10)
    lengths = _run_sums(repeats, np.ones(1))
    is_at_a_bound = np.isin(values[1:], [bound for bound in (quantity.lowest, quantity.highest) if bound is not None])
    for site, row, score in _strongest(lengths / np.where(is_at_a_bound, np.maximum(2 * longest, 30), longest)):
        days = int(lengths[row, site]) + 1
        what = f"is {sites.amount(values[row, site])} on {days} days in a row"
        yield Case(site, slice(row + 2 - days, row + 2), what, score)


def copied(sites: Sites) -> Iterator[Case]:
    """Find a month that holds the very values of another."""
    months = [month for month in sites.months if month.stop - month.start >= 28]
    if len(months) < 2:
        return
    values = np.stack([sites.own[month][:28] for month in months])
    sums = np.einsum("mds,d->ms", values.astype(float), np.sqrt(np.arange(2, 30) + np.pi))
    sums[(np.diff(values, axis=1) != 0).sum(axis=1) < 8] = np.nan  # a dry or stuck month
    order = np.argsort(sums, axis=0, kind="stable")
    is_twin = np.diff(np.take_along_axis(sums, order, 0), axis=0) == 0
    for site in np.flatnonzero(is_twin.any(axis=0)):
        first, second = (months[each] for each in order[is_twin[:, site].argmax() :, site][:2])
        what = f"repeats the month of {iso(sites.days[first.start])}"
        what += f"; it has {count} such months" if (count := is_twin[:, site].sum()) > 1 else ""
        yield Case(int(site), second, what, 1)


def outliers(sites: Sites) -> Iterator[Case]:
    """Find values far outside the site's climate for the month, which no neighbour shares."""
    judged = len(sites.neighbours)
    if sites.quantity.has_dry_days:
        wet = np.sort(np.where(sites.values >= _WET, sites.values, 0), axis=0)
        rank = np.maximum((wet > 0).sum(axis=0) // 20, 5).clip(max=len(wet))
        distances = sites.values / np.maximum(wet[-rank, np.arange(wet.shape[1])], 10)  # in 95th percentiles
        least, beyond = 9, 8
    else:
        mean, sd = (each[month_of(sites.days)] for each in sites.climate)
        distances = (sites.values - mean) / np.where(sd > 0, sd, np.nan)
        least, beyond = (10, 8) if sites.quantity.family == "wind" else (6, 5)  # gales have a long tail
    own = distances[:, :judged]
    scores = np.abs(own) / least
    rows, columns = np.nonzero(scores > 0.6)
    theirs = distances[rows[:, None], sites.neighbours[columns]] * np.sign(own[rows, columns])[:, None]
    shared = np.nan_to_num(np.fmax.reduce(theirs, axis=1, initial=0))
    scores[rows, columns] = np.minimum(scores[rows, columns], (np.abs(own[rows, columns]) - shared) / beyond)
    for site, row, score in _strongest(scores):
        what = f"is {sites.amount(sites.own[row, site])}, far outside its climate, and its neighbours are not"
        what += f"; it has {count} such days" if (count := (scores[:, site] >= 1).sum()) > 1 else ""
        yield Case(site, slice(row, row + 1), what, score)


def false_droughts(sites: Sites) -> Iterator[Case]:
    """Find runs of zeros through many days on which most neighbours were wet."""
    if not sites.quantity.has_dry_days or not sites.neighbours.size:
        return
    is_wet = sites.values >= _WET
    wet_around = sum(is_wet[:, column].astype(np.int8) for column in sites.neighbours.T) > sites.neighbours.shape[1] / 2
    known = wet_around & np.isfinite(sites.own)
    stays_dry = ((known & (sites.own <= 0)).sum(axis=0) + 1) / (known.sum(axis=0) + 2)
    missed = _run_sums(~(sites.own > 0), known)
    needed = np.maximum(np.log(1e-12) / np.log(np.minimum(stays_dry, 0.5)), 15)
    for site, row, score in _strongest(missed / needed):
        first = np.flatnonzero(np.r_[True, sites.own[:row, site] > 0])[-1]
        what = f"is zero throughout, while most of its neighbours are wet on {missed[row, site]:.0f} of those days"
        yield Case(site, slice(first, row + 1), what, score)


def breaks(sites: Sites) -> Iterator[Case]:
    """Find the months from which, or the year in which, a site stands otherwise to its neighbours than in the rest."""
    means, usual = sites.monthly
    judged, count, is_ratio = len(sites.neighbours), len(means), sites.quantity.change == "ratio"
    if count < 2 * _SHORTEST_BREAK:
        return
    spans = [(start, count) for start in range(count)] + [(start, start + 12) for start in range(1, count - 12)]
    starts, stops = np.array(spans).T

    def inside_and_outside(values: np.ndarray) -> np.ndarray:
        sums = np.concatenate([np.zeros_like(values[:1]), np.cumsum(np.nan_to_num(values), axis=0)])
        return np.stack([sums[stops] - sums[starts], sums[-1] - sums[stops] + sums[starts]])

    anomalies = means / np.where(usual > 0, usual, np.nan) if is_ratio else means - usual
    expected = np.full_like(means[:, :judged], is_ratio)  # without neighbours, its own climate
    if sites.neighbours.size:
        expected = np.nanmedian(anomalies[:, sites.neighbours], axis=2)
    expected = expected * usual[:, :judged] if is_ratio else expected + usual[:, :judged]
    known = np.isfinite(means[:, :judged] + expected)
    months = inside_and_outside(known.astype(float))
    own, theirs = (inside_and_outside(np.where(known, each, 0)) / months for each in (means[:, :judged], expected))
    trace = 0.03 * np.nanmean(usual[:, :judged], axis=0)
    levels = np.log((own + trace) / (theirs + trace)) if is_ratio else own - theirs
    smallest = np.log(sites.quantity.smallest_break) if is_ratio else sites.quantity.smallest_break
    scale = np.nanmean(expected, axis=0) if is_ratio else 1
    noise = 1.05 * np.nanmedian(np.abs(np.diff(means[:, :judged] - expected, axis=0)), axis=0) / scale
    step = np.where(months.min(axis=0) >= _SHORTEST_BREAK, levels[0] - levels[1], np.nan)
    certainty = np.abs(step) / np.maximum(noise, 1e-6) / np.sqrt((1 / months).sum(axis=0))
    scores = np.minimum(np.abs(step) / smallest, certainty / (9 if sites.neighbours.size else 14))
    for site, _, score in _strongest(scores):
        span = np.nanargmax(np.where(scores[:, site] >= min(score, 1), certainty[:, site], np.nan))
        size = (
            f"{np.exp(step[span, site]):.2g} times" if is_ratio else f"{sites.amount(round(step[span, site], 1))} from"
        )
        against = ", against its neighbours" if sites.neighbours.size else ""
        rows = slice(sites.months[starts[span]].start, sites.months[stops[span] - 1].stop)
        yield Case(site, rows, f"is {size} what it is in the other years{against}", score)


CHECKS = {"stuck": stuck, "copied": copied, "outlier": outliers, "dry": false_droughts, "break": breaks}


def screen_observations(
    quantity: TargetVariable,
    days: np.ndarray,
    read: Callable[[np.ndarray], np.ndarray],
    grid: Grid,
    sites: np.ndarray,
    file_on: Callable[[int], str],
) -> list[Finding]:
    """Give each check's findings, or its strongest case if there is none.

    `read` gives (days, sites) in model units for some positions in `sites`, and `file_on` the file of a day.
    """
    from scipy.spatial import KDTree

    places = unit_vectors(*(points.ravel()[sites] for points in grid.points()))
    nearest = KDTree(places).query(places, list(range(1, min(_NEIGHBOURS + 2, len(sites) + 1))))[1][:, 1:]
    cases: dict[str, list[Case]] = {kind: [] for kind in CHECKS}
    total, count = np.zeros((2, len(days)))
    with warnings.catch_warnings(action="ignore"):  # of months without values
        for judged in np.array_split(np.arange(len(sites)), -(-len(sites) * len(days) // _VALUES_AT_ONCE)):
            columns = np.concatenate([judged, np.setdiff1d(nearest[judged], judged)])
            order = np.argsort(columns)
            neighbours = order[np.searchsorted(columns[order], nearest[judged])]
            some = Sites(quantity=quantity, days=days, values=read(columns), neighbours=neighbours)
            for kind, check in CHECKS.items():
                cases[kind] += [case._replace(site=judged[case.site]) for case in check(some)]
            total += np.nansum(some.own, axis=1)
            count += np.isfinite(some.own).sum(axis=1)
        # What all sites share, their neighbours cannot show.
        mean = np.where(count > len(sites) / 2, total / count, np.nan)[:, None]
        whole = Sites(quantity=quantity, days=days, values=mean, neighbours=np.empty((1, 0), int))
        shared = [("break", case) for case in breaks(whole)] + [("outlier", case) for case in outliers(whole)]

    def finding(kind: str, case: Case, subject: str, series: np.ndarray) -> Finding:
        shown = slice(None, None, max(len(days) // 400, 1)) if kind == "break" else around(case.rows.start)
        first, last = days[case.rows][[0, -1]].tolist()
        return Finding(
            kind=kind,
            subject=subject,
            variable=quantity.name,
            file=file_on(first),
            first=first,
            last=last,
            what=case.what,
            score=round(case.score, 2),
            **with_plot(days[shown], series[shown, 0], quantity.model_units),
        )

    findings = [finding(kind, case, "the mean of all sites", mean) for kind, case in shared if len(sites) > 1]
    for kind, own in cases.items():
        found = sorted(own, key=lambda case: -case.score)[: max(sum(case.score >= 1 for case in own), 1)]
        named = found[: _MOST_OF_A_KIND if grid.is_stations else 1]
        findings += [finding(kind, c, grid.site_name(sites[c.site]), read(np.array([c.site]))) for c in named]
        if more := len(found) - len(named):
            findings[-1] = replace(findings[-1], what=f"{findings[-1].what}; {more} more sites have such a finding")
    return findings
