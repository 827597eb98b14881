"""The ensemble report's work on the cluster: one task for each series, and for each driver's predictors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from distributed import Future

from deepesd.compute.cluster import cpu_workers
from deepesd.evaluate.predictors import PredictorCheck
from deepesd.evaluate.summary import summarize
from deepesd.recipe.sections import Cluster
from deepesd.workflows.report.predictor_checks import PredictorCheckTask, check_predictors
from deepesd.workflows.report.runs import Frame, Series


def summarize_series(task: tuple[Series, Frame, np.ndarray | None]) -> xr.Dataset:
    """The last part is the limit of R95p from the member's baseline."""
    series, frame, very_wet = task
    values, periods = frame.on_sites(series.field), frame.periods(series.experiment)
    return summarize(values, frame.variable, periods, frame.regions, months=frame.months, very_wet=very_wet)


def summarize_all(
    cluster: Cluster, series: Sequence[Series], frames: Mapping[str, Frame], checks: Sequence[PredictorCheckTask]
) -> tuple[dict[int, xr.Dataset], list[PredictorCheck], list[str]]:
    """The summaries by their place in `series`, the predictor checks, and what failed."""
    results: dict[Future, Any] = {}
    failures: list[str] = []
    summaries: dict[int, Future] = {}
    with cpu_workers(cluster) as workers:

        def collect(title: str, tasks: Mapping[Future, object]) -> None:
            for future, value, error in workers.completed(title, list(tasks)) if tasks else ():
                if error:
                    failures.append(f"{tasks[future]} ({error})")
                else:
                    results[future] = value

        # The baselines go first, since they say what a very wet day is in each member's scenarios.
        for number, each in enumerate(series):
            if frames[each.field.name].is_baseline(each.experiment):
                summaries[number] = workers.submit(summarize_series, (each, frames[each.field.name], None))
        checking = {workers.submit(check_predictors, task): task for task in checks}
        collect("summarizing the past", {future: series[number] for number, future in summaries.items()})
        very_wet = {
            (series[number].member, series[number].field.name): results[future]["very_wet"].values
            for number, future in summaries.items()
            if future in results
        }
        scenarios = {}
        for number, each in enumerate(series):
            if number not in summaries:
                task = each, frames[each.field.name], very_wet.get((each.member, each.field.name))
                summaries[number] = workers.submit(summarize_series, task)
                scenarios[summaries[number]] = each
        collect("summarizing the future", {**checking, **scenarios})
    done = {number: results[future] for number, future in sorted(summaries.items()) if future in results}
    return done, [results[future] for future in checking if future in results], failures
