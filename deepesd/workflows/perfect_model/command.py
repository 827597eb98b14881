"""`perfect-model`: find the GCMs that can be tested, run the trials, and write the report."""

import logging
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from deepesd.compute.executor import Executor
from deepesd.downscaling.predictors import GcmPredictors
from deepesd.downscaling.signal import nearest_temperature
from deepesd.errors import InputError, WorkError
from deepesd.evaluate.perfect_model import TrialResult
from deepesd.evaluate.summary import month_names
from deepesd.experiments import is_scenario
from deepesd.inputs.gcm import catalog_table, find_driving_runs, own_variable_coverage, rows_with
from deepesd.inputs.model_status import planned_models
from deepesd.inputs.models import PlannedModel
from deepesd.inputs.observations import Observations
from deepesd.model.metadata import Predictors
from deepesd.recipe.schema import Recipe, required
from deepesd.recipe.sections import Harmonization, ModelSection
from deepesd.regrid.coarse import CoarseCells
from deepesd.reports.page import Report, some_of
from deepesd.reports.perfect_model import write_perfect_model_report
from deepesd.reports.stored import PERFECT_MODEL, credit, report_path, tested_settings
from deepesd.storage import sweep
from deepesd.training.entry import check_size
from deepesd.training.settings import Network
from deepesd.workflows.perfect_model.trial import PerfectModelTrial

log = logging.getLogger(__name__)


def perfect_model(recipe: Recipe, *, member: str | None = None) -> Report:
    """Test the change signal against a known future: train on each GCM's own past, and predict its scenarios.

    Writes `<workdir>/reports/perfect-model.html`, with its numbers as CSV and NetCDF. The recipe's own models are not
    touched. If it is stopped, the same call goes on from there.

    Parameters
    ----------
    recipe : Recipe
        With a scenario in `ensemble.experiments`, and catalogs that hold the GCMs' own target variables.
    member : str, optional
        A glob over member ids, GCMs, variants or RCMs. By default, all that can be tested.

    Returns
    -------
    Report
        The page's `path`, the `files` beside it, the `verdict` on each model, and `warnings`.

    Raises
    ------
    InputError
        If no member has both the predictors and a model's variables.
    WorkError
        If a trial fails. The report is written first, from the others.

    Examples
    --------
    >>> recipe = deepesd.Recipe.load("deepesd-demo/recipe.yaml")
    >>> verdict = deepesd.perfect_model(recipe, member="SYNTH-A").verdict
    """
    ensemble = required(recipe.ensemble, "ensemble", "to say which GCMs to test on")
    if not any(map(is_scenario, ensemble.experiments)):
        raise InputError("the test needs a known future: add a scenario to ensemble.experiments")
    table = catalog_table(ensemble)
    problems: list[str] = []
    left_out: list[str] = []
    trials = []
    for model in planned_models(recipe, problems)[0]:
        if not isinstance(model.predictors, Predictors):
            raise InputError(f"the predictor grid of {model.name} is unknown: {problems[0]}")
        trials += _trials(recipe, table, model, model.predictors, member, left_out)
    if not trials:
        raise InputError("\n  ".join(["no GCM can be tested", *left_out[:10]]))
    for line in left_out:
        log.warning("left out: %s", line)
    sweep(recipe.workdir / "cache")
    tasks = [trial.task for trial in trials if not trial.stored.get()]
    with Executor(recipe.cluster) as executor:
        outcomes = executor.run(f"training and testing {len(tasks)} models", tasks)
        failures = [f"{task.argument} ({error})" for task, _, error in outcomes if error]
    results = [_result(recipe, trial) for trial in trials if trial.stored.get()]
    if not results:
        raise WorkError(f"every trial failed: {some_of(failures)}")
    first = trials[0].run.predictors
    written = write_perfect_model_report(
        report_path(recipe, PERFECT_MODEL),
        recipe.name,
        results,
        facts=credit(recipe) | {"Trained on": str(first.reference), "Months": month_names(first.months)},
        warnings=[f"Left out: {some_of([*failures, *left_out])}."] if failures or left_out else [],
        settings=tested_settings(recipe),
    )
    if failures:
        raise WorkError(f"{written.path} lacks {len(failures)} trials that failed: {some_of(failures)}")
    return written


def can_be_tested(recipe: Recipe) -> bool:
    """Whether the catalogs list a GCM's own target variable in a scenario. No file is opened."""
    if not recipe.ensemble:
        return False
    with suppress(InputError):
        table = catalog_table(recipe.ensemble)
        for variable in recipe.observed_variables:
            for rows in rows_with(recipe.ensemble, table, variable).values():
                if any(is_scenario(row.experiment) for row in rows):
                    return True
    return False


def _trials(
    recipe: Recipe,
    table: pd.DataFrame,
    model: PlannedModel,
    predictors: Predictors,
    member: str | None,
    left_out: list[str],
) -> list[PerfectModelTrial]:
    """Plan a trial of one model on each member. A member that cannot be tested gets a line in `left_out`."""
    name = model.name
    if not (section := _trainable(model)):
        left_out.append(f"{name} is imported, so it cannot be trained again")
        return []
    signals: tuple[str, ...] = ("network",)
    with suppress(InputError):
        nearest_temperature(model.predictors.channels)
        signals = ("network", "anchored", *(["quantile-delta"] if section.signal == "quantile-delta" else []))
    # A trial predicts the reference period, as `driver` does, so its runs must cover that with its context days.
    models = {name: section.model_copy(update={"signal": "driver"})}
    as_it_is = recipe.model_copy(update={"harmonization": Harmonization(method="none"), "models": models})
    runs, unusable = find_driving_runs(as_it_is, table, predictors, member)
    left_out += [f"{name} on {item.member.id} ({item.reason})" for item in unusable if item.is_failure]
    sites, trials = _site_lat_lon(recipe, model, predictors), []
    for run in runs:
        try:
            trials.append(_trial(run, table, model, section=section, signals=signals, sites=sites))
        except InputError as error:
            left_out.append(f"{name} on {run.coverage.member.id} ({error})")
    return trials


def _trainable(model: PlannedModel) -> ModelSection | None:
    """The model's settings. Those of a folder from elsewhere are in its card."""
    settings = model.runner.metadata.provenance.settings if model.runner else {}
    if model.runner and not settings:
        return None
    if not model.section.path:
        return model.section
    keys = {key: value for key, value in settings.items() if key in Network.model_fields}
    return ModelSection.model_validate(keys | model.section.model_dump(include={"signal", "rain_rate"})).resolved()


def _site_lat_lon(recipe: Recipe, model: PlannedModel, predictors: Predictors) -> tuple[np.ndarray, np.ndarray]:
    """The model's sites; without observations, the predictors' cells."""
    if model.runner:
        return model.runner.metadata.site_lat_lon()
    grid, sites = predictors.grid, np.arange(predictors.grid.size)
    if model.target:
        observations = Observations.of(recipe, model.variables, recipe.periods.train or predictors.reference)
        grid, sites = observations.grid, observations.sites(recipe.target, observations.fields[0].days)
    lat, lon = grid.points()
    return lat.ravel()[sites], lon.ravel()[sites]


def _trial(
    run: GcmPredictors,
    table: pd.DataFrame,
    model: PlannedModel,
    *,
    section: ModelSection,
    signals: tuple[str, ...],
    sites: tuple[np.ndarray, np.ndarray],
) -> PerfectModelTrial:
    truth = {variable: own_variable_coverage(run.recipe, table, run.coverage, variable) for variable in model.variables}
    grid = next(iter(truth.values())).reference_grid
    cells = CoarseCells.of(grid, *sites)
    check_size(section, run.predictors.input_shape, cells.centres.size)
    return PerfectModelTrial(
        name=model.name,
        section=section,
        # Weather would need folds. Its draws at one site are like those of `stochastic`.
        sampling="stochastic" if model.sampling == "weather" else model.sampling,
        signals=signals,
        run=run,
        truth=truth,
        gcm_grid=grid,
        cells=cells,
    )


def _result(recipe: Recipe, trial: PerfectModelTrial) -> TrialResult:
    """With the cells on the part of the GCM's grid that holds them."""
    rows, columns = np.unravel_index(trial.cells.index, trial.gcm_grid.shape)
    grid = trial.gcm_grid.subset(np.arange(rows.min(), rows.max() + 1), np.arange(columns.min(), columns.max() + 1))
    mask = np.zeros(grid.shape, bool)
    mask[rows - rows.min(), columns - columns.min()] = True
    return TrialResult(
        model=trial.name,
        signal=recipe.models[trial.name].signal,
        member=trial.run.coverage.member.id,
        indices=xr.load_dataset(trial.stored.path(".nc")),
        mask=xr.DataArray(mask, grid.coordinates(), grid.dims),
    )
