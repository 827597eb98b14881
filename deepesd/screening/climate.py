"""Hold a run to the climate that it should have: its seasons, its mean, and how its variables go together."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise

import numpy as np

from deepesd.days import month_of, runs_of, to_ordinals, year_of
from deepesd.screening.figures import RunFigures
from deepesd.screening.findings import Finding, with_plot

_LATE_SEASON = 22  # days against the reanalysis, or the run's own past
_LATE_FOR_THE_SUN = 45  # likewise, against 27 July or 26 January, where nothing else tells
_MODES = ("mean", "east", "north")
_LAGS = (-1, 0, 1)
_STRONG = 0.25  # of a correlation
_JUDGED_DAYS = 350

Relations = Mapping[str, float]  # the correlation of daily changes, by a pair such as "psl east, ta850 mean"


@dataclass(frozen=True)
class Climate:
    """What the reanalysis shows."""

    cycles: Mapping[str, np.ndarray] = field(default_factory=dict)  # each channel's mean in each calendar month
    relations: Relations = field(default_factory=dict)


def monthly_cycle(run: RunFigures) -> np.ndarray:
    """Take the mean of each calendar month, with NaN for one that the run lacks."""
    months = month_of(run.days) - 1
    counts = np.bincount(months, minlength=12)
    return np.bincount(months, run.means, 12) / np.where(counts >= 15, counts, np.nan)


def bias(run: RunFigures, expected: np.ndarray) -> Iterator[Finding]:
    """Compare the mean with that of the reanalysis. Harmonization would hide a whole run on another level."""
    own = monthly_cycle(run)
    shared = np.isfinite(own + expected)
    if shared.any() and not run.limits.has_zeros:
        mean, usual = own[shared].mean(), expected[shared].mean()
        departure = np.log(max(mean, 1e-30) / usual) if run.limits.is_ratio else mean - usual
        what = f"is {run.in_words(departure)} the reanalysis"
        score = abs(departure) / (run.limits.wild_area * (0.7 if run.limits.is_ratio else 1))
        yield run.finding("bias", np.arange(len(run.days)), what, score, is_fault=False)


def seasons(run: RunFigures, expected: np.ndarray, latitude: float, from_reanalysis: bool) -> Iterator[Finding]:
    """Hold the phase of the annual cycle, five years at a time, to the `expected` cycle, and else to the sun."""
    usual = _annual_wave(run, expected)
    if not usual:
        return
    spans = runs_of((year_of(run.days) - 1) // 5)
    cases = [(usual, _LATE_SEASON)]
    if not from_reanalysis and abs(latitude) > 30:
        cases.append((np.exp(2j * np.pi * (208 if latitude > 0 else 26) / 365), _LATE_FOR_THE_SUN))
    for wave, limit in cases:
        shifts = np.zeros(len(run.days))
        for span in spans:
            if span.stop - span.start > 700 and (own := _annual_wave(run, monthly_cycle(run.where(span)))):
                shifts[span] = np.angle(own / wave) * 365 / (2 * np.pi)
        shift = shifts[np.abs(shifts).argmax()]
        rows = np.flatnonzero(np.abs(shifts) >= min(limit, abs(shift)))
        what = f"has its seasons {abs(shift):.0f} days too {'late' if shift > 0 else 'early'} for its dates"
        shown = rows[:730:5]
        plot = with_plot(run.days[shown], run.means[shown], f"Mean, {run.units}")
        yield run.finding("season", rows, what, abs(shift) / limit, **plot)


def _annual_wave(run: RunFigures, cycle: np.ndarray) -> complex:
    """Give the amplitude and phase of a cycle, or 0 if it is weak, is no single wave, or lacks months."""
    wave = complex((cycle * np.exp(2j * np.pi * (np.arange(12) + 0.5) / 12)).sum() / 6)
    least = run.limits.least_cycle * (cycle.mean() if run.limits.is_ratio else 1)
    return wave if abs(wave) > least and abs(wave) ** 2 / 2 > 0.85 * cycle.var() else 0


@dataclass(frozen=True)
class DailyChanges:
    """The changes from day to day of each channel's mean and gradients, on the days that all channels have."""

    runs: Sequence[RunFigures]
    days: np.ndarray
    values: np.ndarray  # (days, channels * modes); 0 after a gap

    @classmethod
    def of(cls, runs: Sequence[RunFigures]) -> "DailyChanges":
        days = reduce(np.intersect1d, (run.days for run in runs))
        columns = []
        for run in runs:
            shared = run.where(np.searchsorted(run.days, days))
            levels = shared.levels() if len(days) else np.empty((0, 10))
            parts = levels[:, 1:].reshape(-1, 3, 3)
            east = (parts[:, :, 2] - parts[:, :, 0]).mean(axis=1)
            north = (parts[:, 2] - parts[:, 0]).mean(axis=1)
            columns.append(np.nan_to_num(shared.changes(np.column_stack([levels[:, 0], east, north]))).astype("f4"))
        return cls(runs, days, np.concatenate(columns, axis=1))

    @property
    def names(self) -> list[str]:
        return [f"{run.channel} {mode}" for run in self.runs for mode in _MODES]

    def correlations(self, span: slice, lag: int = 0) -> np.ndarray:
        """Correlate each column `lag` days later, along the rows, with each column, along the columns."""
        values = self.values[span].astype(float)
        norms = np.linalg.norm(values, axis=0)
        values /= np.where(norms > 0, norms, 1)
        ordinals = to_ordinals(self.days[span], self.runs[0].calendar)
        rows = np.arange(1, len(values) - 1)
        rows = rows[ordinals[rows + lag] == ordinals[rows] + lag]
        return values[rows + lag].T @ values[rows]

    def relations(self) -> Relations:
        """List the strong correlations between different channels."""
        if len(self.days) < _JUDGED_DAYS:
            return {}
        names, correlations = self.names, self.correlations(slice(None))
        return {
            f"{names[one]}, {names[other]}": round(float(correlations[one, other]), 2)
            for one, other in np.argwhere(np.abs(correlations) > _STRONG)
            if one // len(_MODES) < other // len(_MODES)
        }


def unrelated(changes: DailyChanges, relations: Relations) -> Iterator[Finding]:
    """Find the channel that has lost most of its usual correlations with the others, and the days on which it has."""
    names = changes.names
    expected = np.zeros((len(names), len(names)))
    for pair, correlation in relations.items():
        if set(pair.split(", ")) <= set(names):
            one, other = map(names.index, pair.split(", "))
            expected[one, other] = expected[other, one] = correlation
    strengths = _by_channel(expected**2)
    cases = []
    for span in _spans(changes.days) if expected.any() else ():
        shares = np.array([_by_channel(changes.correlations(span, lag) * expected) for lag in _LAGS])
        shares /= np.where(strengths > 0, strengths, np.inf)  # of the usual correlations that is left, at each lag
        chance = 3 / np.sqrt(np.maximum(strengths, 1e-9) * (span.stop - span.start))
        lost = (1 - shares[1]) / (0.55 + chance)
        moved = np.where(shares.max(axis=0) > 0.6, (shares.max(axis=0) - shares[1]) / (0.2 + chance), 0)
        scores = np.maximum(lost, moved)
        cases += [(scores[at], span, at, _LAGS[shares[:, at].argmax()] * (moved[at] >= 1)) for at in range(len(scores))]
    if not cases:
        return
    # The channel that is off has lost all its partners, and each of them only one.
    score, _, at, lag = max(cases, key=lambda case: case[0])
    days = np.concatenate([changes.days[span] for its, span, other, _ in cases if other == at and its >= min(score, 1)])
    run = changes.runs[at]
    with_it = np.abs(expected[at * len(_MODES) : (at + 1) * len(_MODES)]).sum(axis=0)
    partners = ", ".join(other.channel for other, tie in zip(changes.runs, _by_channel(with_it), strict=True) if tie)
    what = f"does not show the same weather as {partners}: their usual correlation is lost"
    if lag:
        what = f"shows the weather of the day {'before' if lag > 0 else 'after'} that of {partners}: "
        what += f"they have their usual correlation only with `shift: {-lag}`"
    yield run.finding("unrelated", np.flatnonzero(np.isin(run.days, days)), what, score, is_fault=False)


def _by_channel(values: np.ndarray) -> np.ndarray:
    """Sum over all that lies along each channel's rows."""
    return values.reshape(len(values) // len(_MODES), -1).sum(axis=1)


def _spans(days: np.ndarray) -> list[slice]:
    """Cut the days into stretches of about one year's worth, and again of five."""
    spans = []
    for length in (_JUDGED_DAYS, 5 * _JUDGED_DAYS):
        edges = np.linspace(0, len(days), max(len(days) // length, 1) + 1).astype(int)
        spans += [slice(start, stop) for start, stop in pairwise(edges)]
    return [span for span in spans if span.stop - span.start >= _JUDGED_DAYS]
