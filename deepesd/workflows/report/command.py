"""`report`: summarize the published runs and their comparisons on the cluster, and write the ensemble report."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from deepesd.attention import Attention, concern
from deepesd.compute.executor import Executor, Task
from deepesd.days import Period
from deepesd.errors import InputError, WorkError
from deepesd.evaluate.ensemble import EVALUATION, HISTORICAL, EnsembleMember, Run
from deepesd.evaluate.predictors import PredictorCheck
from deepesd.evaluate.sites import DOMAIN, Box, Regions
from deepesd.evaluate.summary import month_names
from deepesd.experiments import past_of
from deepesd.inputs.gcm import catalog_table
from deepesd.inputs.models import TrainedModel, load_model
from deepesd.inputs.observations import observed
from deepesd.outputs.work import WorkFinder, output_root
from deepesd.publish.datasets import Selection, mixed_datasets, odd_ones_out, select_version
from deepesd.publish.warming import WarmingLevels
from deepesd.recipe.schema import Recipe, required
from deepesd.reports.ensemble import write_ensemble_report
from deepesd.reports.page import Report, some_of
from deepesd.reports.stored import (
    credit,
    doubts_of,
    findings_of,
    keep_other_version,
    perfect_model_verdict,
    report_path,
    stored_report,
)
from deepesd.screening.findings import Finding
from deepesd.targets import TARGETS
from deepesd.workflows.report.baseline import baseline_tasks
from deepesd.workflows.report.predictor_checks import PredictorCheckTask, check_predictors, predictor_checks
from deepesd.workflows.report.runs import (
    Frame,
    Series,
    at_warming_levels,
    driver_name,
    published_series,
    raw_series,
    runs_by_level,
    summarize_series,
)

log = logging.getLogger(__name__)


def parse_regions(texts: Sequence[str]) -> dict[str, Box]:
    """Read boxes from `NAME=WEST,EAST,SOUTH,NORTH`."""
    boxes: dict[str, Box] = {}
    for text in texts:
        number = r"\s*([-+]?\d+\.?\d*)\s*"
        if not (match := re.fullmatch(rf"\s*([^=]*[^=\s])\s*={','.join([number] * 4)}", text)):
            raise InputError(f"--region {text}: write NAME=W,E,S,N in degrees, as in --region Alps=5,15,44,48")
        name, (west, east, south, north) = match[1], map(float, match.groups()[1:])
        if not -90 <= south <= north <= 90:
            raise InputError(f"--region {text}: the last two are the south and then the north, from -90 to 90")
        if name in (*boxes, DOMAIN):
            raise InputError(f"--region {text}: the name {name!r} is taken; choose another")
        boxes[name] = west, east, south, north
    return boxes


@dataclass
class _ReportInputs:
    selection: Selection
    frames: dict[str, Frame] = field(default_factory=dict)
    series: list[Series] = field(default_factory=list)
    predictor_checks: list[PredictorCheckTask] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    doubts: list[Attention] = field(default_factory=list)  # of the observations
    findings: list[Finding] = field(default_factory=list)
    seen: list[Period] = field(default_factory=list)  # by training or harmonization
    at_levels: list[Series] = field(default_factory=list)  # of global warming
    short_of_levels: list[str] = field(default_factory=list)


def report(
    recipe: Recipe,
    *,
    regions: Mapping[str, Box] | None = None,
    version: str | None = None,
    warming_levels: str | PathLike[str] | None = None,
) -> Report:
    """Write `<workdir>/reports/ensemble.html`, unless it is up to date. What cannot be read is named in it.

    Parameters
    ----------
    recipe : Recipe
        One whose ensemble has been produced.
    regions : dict, optional
        Boxes to average over, by name, each as (west, east, south, north). By default, the PRUDENCE regions.
    version : str, optional
        The version to report on, as for `open_ensemble`. An older one's page is `ensemble-<version>.html`.
    warming_levels : str or path, optional
        A table of the years in which each run reaches each level of global warming, as for `open_ensemble`. The report
        then also gives the change at 1.5, 2, 3 and 4 K.

    Returns
    -------
    Report
        The page's `path`, the `files` beside it, its `verdict` and its `warnings`.

    Raises
    ------
    InputError
        If nothing of the recipe is published.

    Examples
    --------
    >>> recipe = deepesd.Recipe.load("deepesd-demo/recipe.yaml")
    >>> written = deepesd.report(recipe, regions={"North": (-5, 5, 42, 46)})
    """
    levels = WarmingLevels.read(Path(warming_levels)) if warming_levels else None
    with Executor(recipe.cluster) as executor:
        return report_on(executor, recipe, regions, version, levels)


def report_on(
    executor: Executor,
    recipe: Recipe,
    regions: Mapping[str, Box] | None = None,
    version: str | None = None,
    levels: WarmingLevels | None = None,
) -> Report:
    """Do what `report` does."""
    ensemble = required(recipe.ensemble, "ensemble", "to say which periods to report on")
    selection = select_version(output_root(recipe), version)
    work = _ReportInputs(selection, left_out=list(selection.left_out))
    models = _models(recipe, work.left_out)
    work.doubts = doubts_of(model.provenance for model in models)
    work.seen = [period for model in models for period in (model.training_period, model.predictors.reference)]
    _add_published(recipe, models, regions, work)
    work.findings = [
        *findings_of(recipe, (model.provenance for model in models)),
        *_findings_in_members(recipe, models, work.series, executor),
    ]
    ran = {(each.member.driver, each.experiment) for each in work.series if each.member}
    for frame in work.frames.values():
        _add_observed(recipe, frame, work)
    try:
        table = catalog_table(ensemble)
        for frame in work.frames.values():
            work.series += raw_series(ensemble, table, frame, ran, work.left_out)
        drivers = {driver for driver, _ in ran}
        work.predictor_checks += predictor_checks(recipe, table, models, drivers, work.left_out, executor)
    except InputError as error:
        work.left_out.append(f"the raw GCMs, the RCMs and the predictors ({error})")
    work.at_levels = list(at_warming_levels(work.series, work.frames, levels, work.short_of_levels)) if levels else []
    inputs = [
        [(each.member, each.level, each.field.fingerprint) for each in work.at_levels],
        work.short_of_levels,
        [(each.member, each.experiment, each.field.fingerprint, each.field.placement) for each in work.series],
        [
            (frame.baseline, frame.experiments, frame.regions.names, frame.regions.weights)
            for frame in work.frames.values()
        ],
        [each.fingerprint for each in work.predictor_checks],
        work.left_out,
        list(map(vars, work.doubts)),
        list(map(vars, work.findings)),
        perfect_model_verdict(recipe),
        selection.version,
        work.seen,
    ]
    if selection.is_newest:
        keep_other_version(report_path(recipe, "ensemble"), selection.version)
    name = "ensemble" if selection.is_newest else f"ensemble-{selection.version}"
    return stored_report(recipe, name, inputs, partial(_write, recipe, work, executor))


def _models(recipe: Recipe, left_out: list[str]) -> list[TrainedModel]:
    models = []
    for name in recipe.models:
        try:
            models.append(load_model(recipe, name))
        except InputError as error:
            left_out.append(f"the predictors of {name} ({error})")
    return models


def _findings_in_members(
    recipe: Recipe, models: list[TrainedModel], published: list[Series], executor: Executor
) -> list[Finding]:
    """List what the screening has found. Only a member whose files record findings is read again for that."""
    try:
        screenings = WorkFinder(recipe).find(models, executor).screenings
    except InputError:  # the report names the catalog or the member among what it leaves out
        return []
    noted = {series.member.driver for series in published if series.member and series.has_findings}
    lost = [each.task for name in screenings if driver_name(name) in noted for each in screenings[name]]
    list(executor.run("screening the members", lost))
    return [finding for own in screenings.values() for each in own for finding in each.known_findings()]


def _add_published(
    recipe: Recipe, models: list[TrainedModel], boxes: Mapping[str, Box] | None, work: _ReportInputs
) -> None:
    """All that the root holds, so that runs with other seeds or predictors add to the spread."""
    root, methods = output_root(recipe), {model.method_id for model in recipe.models.values()}
    training_id = recipe.publish and recipe.publish.training_id
    # The recipe's own come first, since the first of each variable decides the sites and the months.
    datasets = sorted(work.selection.datasets, key=lambda d: (d.training_id != training_id, d.method_id not in methods))
    # The downscaled reanalysis is no member. Only a recipe that downscales an RCM's evaluation run names it.
    if not (recipe.ensemble and EVALUATION in recipe.ensemble.experiments):
        datasets = [dataset for dataset in datasets if dataset.experiment != EVALUATION]
    found: dict[str, list[tuple[Series, tuple[int, ...]]]] = {}
    mixed = mixed_datasets(datasets)
    mixed |= odd_ones_out([dataset for dataset in datasets if dataset not in mixed])
    work.left_out += dict.fromkeys(mixed.values())
    for dataset in (dataset for dataset in datasets if dataset not in mixed):
        try:
            opened = published_series(dataset, len({each.training_id for each in datasets}) > 1)
            found.setdefault(dataset.variable, []).append(opened)
        except InputError as error:
            work.left_out.append(f"{dataset.variable} of {dataset.member}, {dataset.experiment} ({error})")
    if not found:
        raise InputError(f"{root} holds nothing fit to report on: {some_of(work.left_out)}")
    reference = models[0].predictors.reference if models else recipe.periods.reference_or_default
    for variable in sorted(found, key=list(TARGETS).index):
        (first, months), own = found[variable][0], []
        for series, its_months in found[variable]:
            if series.field.grid.matches(first.field.grid) and its_months == months:
                own.append(series)
            else:
                work.left_out.append(f"{series} (other sites or months than {first})")
        sites = first.field.during(first.field.days[:1]).lazy()[0].notnull().compute(scheduler="synchronous")
        experiments = _experiments(recipe, own)
        past = past_of(experiments.keys() - {EVALUATION}, recipe.ensemble.parents if recipe.ensemble else {})
        baseline = _baseline(experiments.get(past) or experiments.get(EVALUATION), reference)
        work.frames[variable] = Frame(
            variable=variable,
            grid=first.field.grid,
            regions=Regions.of(sites, boxes),
            months=months,
            experiments=experiments,
            past=past,
            baseline=baseline,
        )
        work.series += own


def _experiments(recipe: Recipe, published: list[Series]) -> dict[str, Period]:
    """The recipe's periods, so that a member that ends early is still compared with the rest."""
    stated, periods = recipe.ensemble.experiments if recipe.ensemble else {}, {}
    for name in sorted({series.experiment for series in published}):
        days = np.concatenate([series.field.days[[0, -1]] for series in published if series.experiment == name])
        held = Period.spanning(days)
        periods[name] = stated[name] if name in stated and stated[name].overlaps(held) else held
    return periods


def _baseline(historical: Period | None, reference: Period | None) -> Period | None:
    """The part of the reference period that the historical runs cover, or all of them if they miss it."""
    if historical and reference and historical.overlaps(reference):
        return Period(max(historical.start, reference.start), min(historical.end, reference.end))
    return historical


def _add_observed(recipe: Recipe, frame: Frame, work: _ReportInputs) -> None:
    """Over the whole historical period, for the yearly series."""
    if recipe.observations and (period := frame.experiments.get(frame.past, frame.baseline)):
        try:
            in_months = recipe.model_copy(update={"months": frame.months})
            work.series.append(Series(None, HISTORICAL, observed(in_months, frame.variable, period, frame.grid)))
        except InputError as error:
            work.left_out.append(f"observed {frame.variable} ({error})")


def _summarize_all(
    work: _ReportInputs, executor: Executor
) -> tuple[dict[int, xr.Dataset], list[PredictorCheck], list[pd.DataFrame], list[str]]:
    """Return the summaries by their place among the series, the predictor checks, the comparisons, and what failed."""
    every = [*work.series, *work.at_levels]
    summaries: dict[int, Task] = {}
    baselines: dict[tuple[EnsembleMember | None, str], tuple[Task]] = {}
    # The baselines go first, since they say what a very wet day is in each member's scenarios.
    for is_past in (True, False):
        for number, series in enumerate(every):
            frame = work.frames[series.field.name]
            if frame.is_baseline(series.experiment) == is_past:
                summaries[number] = Task(
                    key=f"summary {number}",
                    function=summarize_series,
                    argument=(series, frame),
                    inputs=() if is_past else baselines.get((series.member, frame.variable), ()),
                    may_fail=True,
                )
                if is_past:
                    baselines[series.member, frame.variable] = (summaries[number],)
    checks = [Task(key=str(check), function=check_predictors, argument=check) for check in work.predictor_checks]
    comparisons = list(baseline_tasks(work.series, work.frames, work.seen))
    names = {task: every[number] for number, task in summaries.items()}
    values = {}
    failures = []
    for task, value, error in executor.run("summarizing the runs", [*checks, *comparisons, *summaries.values()]):
        if error:
            failures.append(f"{names.get(task, task.key)} ({error})")
        else:
            values[task] = value
    done = {number: values[task] for number, task in sorted(summaries.items()) if task in values}
    checked, compared = ([values[task] for task in tasks if task in values] for tasks in (checks, comparisons))
    return done, checked, compared, failures


def _write(recipe: Recipe, work: _ReportInputs, executor: Executor, path: Path) -> tuple[Report, bool]:
    summaries, checks, comparisons, failures = _summarize_all(work, executor)
    runs, observations, levelled = [], {}, []
    for number, summary in summaries.items():
        series = [*work.series, *work.at_levels][number]
        if series.level:
            levelled.append((series, summary))
        elif series.member:
            is_baseline = work.frames[series.field.name].is_baseline(series.experiment)
            runs.append(
                Run(series.member, series.field.name, HISTORICAL if is_baseline else series.experiment, summary)
            )
        else:
            observations[series.field.name] = summary
    if not any(run.member.kind == "downscaled" for run in runs):
        raise WorkError(f"no published run could be summarized: {some_of(sorted(failures))}")
    for line in (left_out := [*sorted(failures), *work.left_out]):
        log.warning("left out of the report: %s", line)
    log.info("writing the ensemble report")
    frames = work.frames.values()
    facts = credit(recipe) | {
        "Version": work.selection.version,
        "Baseline": ", ".join(dict.fromkeys(str(frame.baseline or "none") for frame in frames)),
        "Months": "; ".join(dict.fromkeys(month_names(frame.months) for frame in frames)),
        "GCMs": str(len({run.member.gcm for run in runs if run.member.kind == "downscaled"})),
        "Driving runs": str(len({run.member.driver for run in runs if run.member.kind == "downscaled"})),
        "RCM runs": str(len({run.member for run in runs if run.member.kind == "rcm"}) or "none usable in the catalogs"),
    }
    written = write_ensemble_report(
        path,
        recipe.name,
        runs,
        observations,
        {frame.variable: frame.regions for frame in frames},
        checks=checks,
        comparisons=comparisons,
        findings=work.findings,
        facts=facts,
        results=perfect_model_verdict(recipe),
        warnings=[*work.doubts, concern("left out", f"Left out: {some_of(left_out)}")] if left_out else work.doubts,
        at_levels=runs_by_level(levelled, runs),
        short_of_levels=list(dict.fromkeys(work.short_of_levels)),
    )
    return written, not failures
