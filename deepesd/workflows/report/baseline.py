"""Compare each member's historical run with bias adjustment of its own GCM, as a task."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from deepesd.compute.executor import Task
from deepesd.days import Period, distinct, season_years
from deepesd.evaluate.baseline import (
    OURS,
    QDM,
    RAW,
    VARIABILITY,
    Sample,
    climate_of,
    errors_against,
    quantile_delta_mapping,
)
from deepesd.evaluate.series import TimeIndex, in_model_units, time_pieces
from deepesd.workflows.report.runs import Frame, Series

_MOST_SITES = 200
_MOST_REALIZATIONS = 3
_FEWEST_YEARS = 3


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """One driver and one method. Series are by variable."""

    driver: str
    ensemble: str
    frames: Mapping[str, Frame]
    realizations: list[dict[str, Series]]
    raw: dict[str, Series]
    seen: Sequence[Period]  # by training or harmonization


def baseline_tasks(series: Sequence[Series], frames: Mapping[str, Frame], seen: Sequence[Period]) -> Iterator[Task]:
    """Plan a comparison for each driver and method, of the variables that are observed and that the GCM has."""
    observed = {
        each.field.name: Task(key=f"sample of {each}", function=read_sample, argument=(each, frames[each.field.name]))
        for each in series
        if not each.member and frames[each.field.name].baseline
    }
    past = [each for each in series if each.field.name in observed and each.experiment == frames[each.field.name].past]
    raw = {(each.member.driver, each.field.name): each for each in past if each.member and each.member.kind == "gcm"}
    runs: dict[tuple[str, str], dict[int, dict[str, Series]]] = {}
    for each in past:
        if each.member and each.member.kind == "downscaled" and (each.member.driver, each.field.name) in raw:
            realizations = runs.setdefault((each.member.driver, each.member.ensemble), {})
            realizations.setdefault(each.member.realization, {})[each.field.name] = each
    for (driver, ensemble), realizations in runs.items():
        variables = [name for name in observed if any(name in each for each in realizations.values())]
        comparison = Comparison(
            driver=driver,
            ensemble=ensemble,
            frames={name: frames[name] for name in variables},
            realizations=[realizations[number] for number in sorted(realizations)[:_MOST_REALIZATIONS]],
            raw={name: raw[driver, name] for name in variables},
            seen=seen,
        )
        inputs = tuple(observed[name] for name in variables)
        yield Task(
            key=f"the comparison of {driver} with QDM, for {ensemble}",
            function=compare,
            argument=comparison,
            inputs=inputs,
        )


def read_sample(task: tuple[Series, Frame]) -> Sample:
    """Read a series at evenly chosen sites of its frame."""
    series, frame = task
    sites = _chosen_sites(frame)
    values = np.concatenate([piece[:, sites] for _, piece in time_pieces(frame.on_sites(series.field))])
    return Sample(in_model_units(frame.variable, values.T), TimeIndex(series.field.days, series.field.calendar))


def _chosen_sites(frame: Frame) -> np.ndarray:
    sites = np.flatnonzero(frame.regions.sites)
    return sites[np.unique(np.linspace(0, len(sites) - 1, _MOST_SITES).astype(int))]


def compare(task: Comparison, samples: Mapping[str, Any]) -> pd.DataFrame:
    """Tabulate the errors in the years that nothing was fitted to, or over the baseline if there are too few."""
    observed = dict(zip(task.frames, samples.values(), strict=True))
    raw = {name: read_sample((series, task.frames[name])) for name, series in task.raw.items()}
    first = next(iter(task.frames.values()))
    both = Period.spanning(
        np.intersect1d(observed[first.variable].time_index.days, raw[first.variable].time_index.days)
    )
    baseline = first.baseline or both

    def is_unseen(days: np.ndarray) -> np.ndarray:
        return both.contains(days) & ~np.any([period.contains(days) for period in (baseline, *task.seen)], axis=0)

    days = raw[first.variable].time_index.days
    is_held_out = len(distinct(season_years(days[is_unseen(days)], first.months))) >= _FEWEST_YEARS
    is_scored = is_unseen if is_held_out else baseline.contains

    def scored(sample: Sample) -> Sample:
        return sample.on(is_scored(sample.time_index.days))

    def fitted(sample: Sample) -> Sample:
        return sample.on(baseline.contains(sample.time_index.days))

    adjusted = {
        name: quantile_delta_mapping(name, fitted(observed[name]), fitted(each), scored(each))
        for name, each in raw.items()
    }
    candidates = {
        VARIABILITY: [{name: fitted(each) for name, each in observed.items()}] if is_held_out else [],
        RAW: [{name: scored(each) for name, each in raw.items()}],
        QDM: [adjusted],
        OURS: [
            {name: scored(read_sample((run[name], frame))) for name, frame in task.frames.items() if name in run}
            for run in task.realizations
        ],
    }
    places = {name: _chosen_sites(frame).tobytes() for name, frame in task.frames.items()}
    truth = climate_of({name: scored(each) for name, each in observed.items()}, places)
    errors = errors_against(
        truth, {name: [climate_of(run, places) for run in runs] for name, runs in candidates.items()}
    )
    period = str(Period.spanning(days[is_scored(days)]))
    return errors.assign(ensemble=task.ensemble, driver=task.driver, period=period, held_out=is_held_out)
