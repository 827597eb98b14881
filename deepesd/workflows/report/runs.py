"""The runs that the ensemble report summarizes: the published ones, their raw drivers, and CORDEX RCMs."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array
import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from deepesd.catalog import members as catalog
from deepesd.catalog.coverage import cover
from deepesd.catalog.missing import NotListedError
from deepesd.catalog.search import search
from deepesd.days import Period
from deepesd.errors import InputError
from deepesd.evaluate.ensemble import EVALUATION, HISTORICAL, WARMING, EnsembleMember, Run
from deepesd.evaluate.series import READ_VALUES
from deepesd.evaluate.sites import Regions
from deepesd.evaluate.summary import future_periods, summarize
from deepesd.experiments import is_scenario
from deepesd.inputs.gcm import request_for
from deepesd.publish.datasets import Published
from deepesd.publish.warming import LEVELS, NotReachedError, WarmingLevels
from deepesd.read.field import Field, labelled
from deepesd.recipe.sections import Ensemble
from deepesd.regrid.grid import Grid
from deepesd.storage import digest


@dataclass(frozen=True)
class Series:
    """One experiment of one member, not yet read. Observations have no member."""

    member: EnsembleMember | None
    experiment: str
    field: Field
    has_findings: bool = False  # its files record some
    level: float = 0  # of global warming, if it holds only the years of one

    def __str__(self) -> str:
        if not self.member:
            return f"observed {self.field.name}"
        return f"{self.field.name} of {self.member.label}, {self.experiment}"


@dataclass(frozen=True, kw_only=True)
class Frame:
    """Where and when one variable is compared."""

    variable: str
    grid: Grid
    regions: Regions
    months: tuple[int, ...]
    experiments: Mapping[str, Period]
    past: str = HISTORICAL  # the experiment that the scenarios continue
    baseline: Period | None

    def is_baseline(self, experiment: str) -> bool:
        return experiment == self.past or (experiment == EVALUATION and self.baseline is not None)

    def periods(self, experiment: str) -> list[Period]:
        if self.is_baseline(experiment) and self.baseline:
            return [self.baseline]
        return future_periods(self.experiments[experiment])

    def placement(self, source: catalog.Member) -> tuple[Grid, str]:
        """How a raw run comes onto the sites, and onto what. Interpolating would blur its extremes."""
        if self.grid.is_stations:
            return self._points(), "holding"
        if source.rcm_id:
            return self._points(), "nearest"
        if min(self.grid.shape) < 2:  # such cells have no size
            return self._points(), "holding"
        return self.grid.subset(*self._window()), "conservative"

    def _points(self) -> Grid:
        """Every cell as a point, with those that are no site moved onto one: a run need only cover the sites."""
        sites = self.regions.sites
        lat, lon = (np.where(sites, each.ravel(), each.ravel()[sites][0]) for each in self.grid.points())
        return Grid.of_points(lat, lon)

    def _window(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns that the sites span: at least two each way, which tell the size of a cell."""
        spans = []
        for used, size in zip(np.nonzero(self.regions.sites.reshape(self.grid.shape)), self.grid.shape, strict=True):
            first = min(used.min(), size - 2)
            spans.append(np.arange(first, max(used.max(), first + 1) + 1))
        return spans[0], spans[1]

    def on_sites(self, field: Field) -> xr.DataArray:
        """Lazily on the frame's grid, with NaN where there is no site."""
        values = field.lazy().data
        if field.grid.size < self.grid.size:
            spans = zip(self._window(), self.grid.shape, strict=True)
            margins = [(0, 0), *((int(span[0]), int(size - 1 - span[-1])) for span, size in spans)]
            values = values.rechunk({0: min(max(READ_VALUES // self.grid.size, 1), 366)})
            values = dask.array.pad(values, margins, constant_values=np.nan).rechunk({1: -1, 2: -1})
        values = np.where(self.regions.sites, values.reshape(len(field.days), -1), np.float32(np.nan))
        return labelled(values.reshape(-1, *self.grid.shape), field.name, field.days, field.calendar, self.grid)


def summarize_series(task: tuple[Series, Frame], baseline: Mapping[str, Any]) -> xr.Dataset:
    """Summarize one run. The summary of its member's `baseline`, if there is one, gives the limit of R95p."""
    series, frame = task
    very_wet = next((each["very_wet"].values for each in baseline.values() if isinstance(each, xr.Dataset)), None)
    values = frame.on_sites(series.field)
    periods = [Period.spanning(series.field.days)] if series.level else frame.periods(series.experiment)
    return summarize(values, frame.variable, periods, frame.regions, months=frame.months, very_wet=very_wet)


def at_warming_levels(
    every: list[Series], frames: Mapping[str, Frame], table: WarmingLevels, left_out: list[str]
) -> Iterator[Series]:
    """Cut the years of each level out of each scenario. A downscaled run that lacks them is named in `left_out`."""
    pasts = {
        (each.member, each.field.name): each.field for each in every if each.experiment == frames[each.field.name].past
    }
    for series in every:
        if not series.member or not is_scenario(series.experiment):
            continue
        run, past = (
            (*series.member.driver.split()[:2], series.experiment),
            pasts.get((series.member, series.field.name)),
        )
        for level in LEVELS:
            try:
                yield replace(series, field=table.select(run, level, series.field, past), level=level)
            except NotReachedError as error:
                left_out += [str(error)] if series.member.kind == "downscaled" else []


def runs_by_level(summaries: list[tuple[Series, xr.Dataset]], runs: list[Run]) -> list[Run]:
    """Make each scenario of a run a run of its own, with its baseline, and with the levels as its periods."""
    baselines = {(run.member, run.variable): run for run in runs if run.experiment == HISTORICAL}
    by_level: dict[tuple, Run] = {}
    for series, summary in summaries:
        if series.member and (baseline := baselines.get((series.member, series.field.name))):
            member = replace(baseline.member, driver=f"{baseline.member.driver} {series.experiment}")
            labelled_summary = summary.assign_coords(period=[f"{series.level:g} K"])
            by_level[member, baseline.variable, 0] = replace(baseline, member=member)
            by_level[member, baseline.variable, series.level] = Run(
                member, baseline.variable, WARMING, labelled_summary
            )
    downscaled = {run.variable for run in by_level.values() if run.member.kind == "downscaled"}
    return [run for run in by_level.values() if run.variable in downscaled]


def driver_name(member_id: str) -> str:
    return member_id.replace("_", " ")


def published_series(dataset: Published, with_training_id: bool) -> tuple[Series, tuple[int, ...]]:
    """The series and its months. How it was made is read from its file, since its model may be long gone."""
    field = dataset.field()
    with netCDF4.Dataset(dataset.paths[0]) as file:
        attributes = file.__dict__
    settings = json.loads(attributes["deepesd_model_settings"])
    seed, predictors = settings.pop("seed", 0), settings.pop("predictors", None)
    harmonization = attributes["deepesd_harmonization"].partition(";")[0]
    how = attributes["deepesd_sampling"], attributes.get("deepesd_signal", "network"), harmonization
    member = EnsembleMember(
        kind="downscaled",
        driver=driver_name(dataset.member),
        model=f"{dataset.method_id}, {dataset.training_id}" if with_training_id else dataset.method_id,
        realization=dataset.realization,
        method=digest(settings if "architecture" in settings else attributes["deepesd_model_hash"], how),
        predictors=digest(predictors, dataset.training_id),
        seed=seed,
    )
    has_findings = attributes.get("deepesd_findings", "none") != "none"
    return Series(member, dataset.experiment, field, has_findings), tuple(map(int, attributes["months"].split()))


def raw_series(
    ensemble: Ensemble, table: pd.DataFrame, frame: Frame, ran: set[tuple[str, str]], notes: list[str]
) -> Iterator[Series]:
    """The drivers in the (driver, experiment) pairs that `ran`, and every RCM whatever `select` says.

    A run that is listed but cannot be used gets a line in `notes`.
    """
    within = {"experiment_id": [*frame.experiments, frame.past], "variable_id": catalog.variable_names(frame.variable)}
    selected = catalog.by_member(search(table, ensemble.select, within))
    drivers = {driver for driver, _ in ran}
    for source, rows in catalog.by_member(search(table, [], within)).items():
        if (name := driver_name(source.id)) in drivers:
            member, rows = EnsembleMember("gcm", name), selected.get(source, rows)
            experiments = [experiment for experiment in frame.experiments if (name, experiment) in ran]
        elif source.rcm_id:
            model = " ".join(filter(None, [source.rcm_id, source.rcm_version, source.domain_id]))
            member = EnsembleMember("rcm", driver_name(f"{source.source_id}_{source.member_id}"), model)
            experiments = [each for each in frame.experiments if any(row.experiment == each.lower() for row in rows)]
        else:
            continue
        for experiment in experiments:
            try:
                yield Series(member, experiment, _raw_field(ensemble, source, rows, frame, experiment=experiment))
            except NotListedError:
                continue
            except InputError as error:
                notes.append(f"{frame.variable} of {member.label}, {experiment} ({error})")


def _raw_field(
    ensemble: Ensemble, source: catalog.Member, rows: list[catalog.Row], frame: Frame, *, experiment: str
) -> Field:
    """The whole experiment; of a historical run that lacks some of it, as many RCMs do, the baseline."""
    attempts = [{experiment: frame.experiments[experiment]}]
    if experiment == frame.past and frame.baseline:
        # A historical period may reach into a scenario, which must then be asked for too.
        listed = {row.experiment for row in rows}
        scenarios = [item for item in frame.experiments.items() if is_scenario(item[0]) and item[0].lower() in listed]
        attempts += [attempts[0] | dict(scenarios[:1]), {experiment: frame.baseline}]
    request, errors = request_for(ensemble, (frame.variable,), frame.months), []
    for experiments in attempts:
        try:
            coverage = cover(source, rows, replace(request, experiments=experiments))
        except InputError as error:
            errors.append(error)
            continue
        if coverage.out_of_reach:
            raise InputError(coverage.out_of_reach)
        headers = {file_slice.header for file_slice in coverage.file_slices(experiment, coverage.days[experiment])}
        return Field.of(
            list(headers), frame.variable, experiments[experiment], frame.months, regrid=frame.placement(source)
        )
    raise errors[-1]
