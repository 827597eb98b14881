"""Make the jobs of plain files, as `produce` makes those of a catalog, and gather their values in one file."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from deepesd.catalog.coverage import Coverage
from deepesd.catalog.plain_files import PlainRun
from deepesd.compute.executor import Executor
from deepesd.days import Period, describe_days, distinct, is_among
from deepesd.downscaling.job import Job, OutputFile, RunId
from deepesd.downscaling.predictors import GcmPredictors
from deepesd.errors import InputError
from deepesd.inputs.gcm import predictor_request, refuse_early, signal_planner
from deepesd.inputs.models import TrainedModel, load_model
from deepesd.model.draws import Sampling
from deepesd.model.folder import CARD
from deepesd.outputs.datasets import harmonization_text, model_attributes
from deepesd.outputs.published import run_jobs
from deepesd.outputs.sources import gcm_inputs
from deepesd.outputs.work import screenings_of
from deepesd.publish.names import file_spans
from deepesd.publish.profiles import CORDEX, Tables, load_tables, profile_for
from deepesd.publish.records import Record
from deepesd.publish.writer import identity
from deepesd.read.api import Name, as_names
from deepesd.recipe.folder_methods import read_method
from deepesd.recipe.schema import Recipe, recipe_of, required
from deepesd.screening.findings import refuse_faults, warn_of_suspects
from deepesd.storage import atomic, scratch, sweep_folder
from deepesd.targets import target_variable
from deepesd.variables import lookup
from deepesd.workflows.predict.output import Part, fill, lay_out, write_part

log = logging.getLogger(__name__)
_NOON = 720  # minutes


def predict(
    models: Name | Sequence[Name],
    files: Name | Sequence[Name],
    output: Name,
    *,
    reference: Name | Sequence[Name] = (),
    period: str | None = None,
    member: str | None = None,
    experiment: str | None = None,
    units: Mapping[str, str] | None = None,
    overrides: Sequence[str] = (),
    workdir: Name | None = None,
    workers: int | None = None,
) -> Path:
    """Downscale plain predictor files into one NetCDF file, with no recipe and no catalog.

    Parameters
    ----------
    models : str, path or a list of them
        Model folders, or a folder of them. They must share their target and their months.
    files : str, path or a list of them
        The predictors of one run: files, globs, folders or URLs.
    output : str or path
        The file to write. It appears only when it is whole.
    reference : str, path or a list of them, optional
        The same run's past, which holds the models' reference period. With it, the predictors are harmonized and
        the signal is applied, as the folders say. Without it, the networks take the predictors as they are.
    period : str, optional
        `START/END`, the days to write. By default, every day of `files`. It does not change their values.
    member, experiment : str, optional
        The run that keys the random draws, in place of the one that the files name.
    units : dict, optional
        By variable: the true units of a predictor, or `mm/day` or `degC` for an output in place of CMIP units.
    overrides : list of str
        Recipe keys, each `dotted.key=YAML`. A model has its folder's name.
    workdir : str or path, optional
        Where to keep the cache of predictors. By default it is removed at the end.
    workers : int, optional
        By default, one for each CPU.

    Returns
    -------
    pathlib.Path
        The output.

    Raises
    ------
    InputError
        If a predictor or a day of the reference period is missing, or the screening finds a fault.

    Examples
    --------
    >>> models, files = "deepesd-demo/results/models", "deepesd-demo/synthetic/reanalysis"
    >>> path = deepesd.predict(models, files, "downscaled.nc", period="2000")
    """
    output = Path(output)
    if output.suffix != ".nc" or output.is_dir():
        raise InputError(f"{output}: the output is a NetCDF file, so its name must end in .nc")
    run = PlainRun.of(as_names(files), as_names(reference), member=member, experiment=experiment)
    inputs = [Path(asset.location) for assets in run.experiments.values() for asset in assets]
    if output.resolve() in map(Path.resolve, inputs):
        raise InputError(f"{output} is one of the predictor files: write to another")
    content = _recipe_content(_model_folders(as_names(models)), is_corrected=bool(reference))
    sweep_folder(output.parent)
    with scratch(output.parent) as room:
        recipe = recipe_of(
            Recipe, content, Path("predict"), overrides=overrides, workdir=workdir or room, workers=workers
        )
        trained = [load_model(recipe, name) for name in recipe.models]
        _check_together(trained)
        of_outputs, of_predictors = _sorted_units(units or {}, trained)
        asked = Period.parse(str(period)) if period else None
        _write(output, room, recipe, trained, replace(run, units=of_predictors), period=asked, units=of_outputs)
    return output


def _model_folders(given: Sequence[str]) -> dict[str, Path]:
    """Name each model after its folder, as a recipe could."""
    folders: dict[str, Path] = {}
    for path in (Path(each).absolute() for each in given):
        inside = [] if (path / CARD).exists() else sorted(card.parent for card in path.glob(f"[!.]*/{CARD}"))
        for folder in inside or [path]:
            is_fit = re.fullmatch(r"[A-Za-z0-9][\w-]*", folder.name, re.ASCII) and folder.name not in folders
            folders[folder.name if is_fit else f"model{len(folders) + 1}"] = folder
    return folders


def _recipe_content(folders: Mapping[str, Path], *, is_corrected: bool) -> dict[str, Any]:
    """Write the recipe that repeats these folders' method, or without a reference, only their sampling."""
    models = {name: {"path": str(folder)} for name, folder in folders.items()}
    content = {"models": models, "ensemble": {"experiments": {"unused": "2000"}}}  # the files give the periods
    if is_corrected:
        return content
    if any(read_method(folder) for folder in folders.values()):
        log.info("without --reference, the predictors are not harmonized and no signal is applied")
    plain = {name: model | {"signal": "network"} for name, model in models.items()}
    return content | {"models": plain, "harmonization": {"method": "none", "breaks": []}}


def _check_together(models: Sequence[TrainedModel]) -> None:
    """Refuse models whose fields cannot stand in one file."""
    first, seen = models[0], set[str]()
    for model in models:
        problem = ""
        if seen.intersection(model.variables):
            problem = f"gives {', '.join(model.variables)}, as another does"
        elif not model.target.matches(first.target):
            problem = f"predicts on {model.target}, and {first.name} on {first.target}"
        elif model.runner.metadata.provenance.target_axes != first.runner.metadata.provenance.target_axes:
            problem = f"learnt from a target with other axes than {first.name}"
        elif model.predictors.months != first.predictors.months:
            problem = f"has other months than {first.name}"
        elif model.section.realizations not in (1, max(other.section.realizations for other in models)):
            problem = "has fewer realizations than another"
        if problem:
            raise InputError(f"{model.runner.folder} {problem}: predict with it into a file of its own")
        seen.update(model.variables)


def _sorted_units(units: Mapping[str, str], models: Sequence[TrainedModel]) -> tuple[dict[str, str], dict[str, str]]:
    """Give the units of every output, and those that are stated for predictors."""
    of_outputs = {name: units.get(name, lookup(name).units) for model in models for name in model.variables}
    for name, given in of_outputs.items():
        if given not in (possible := {lookup(name).units, target_variable(name).model_units}):
            raise InputError(f"{name} can be written in {' or '.join(sorted(possible))}, and not in {given!r}")
    channels = {channel for model in models for channel in model.predictors.channels}
    if unknown := sorted(set(units) - set(of_outputs) - channels):
        raise InputError(
            f"--units names {unknown[0]}, and the models know {', '.join(sorted({*channels, *of_outputs}))}"
        )
    return of_outputs, {name: given for name, given in units.items() if name not in of_outputs}


def _write(
    output: Path,
    room: Path,
    recipe: Recipe,
    models: Sequence[TrainedModel],
    run: PlainRun,
    *,
    period: Period | None,
    units: Mapping[str, str],
) -> None:
    tables = load_tables(profile_for(CORDEX, "CMIP6").name, None)
    groups: dict[str, list[TrainedModel]] = {}
    for model in models:
        groups.setdefault(model.predictors.key, []).append(model)
    ensemble = required(recipe.ensemble, "ensemble", "for its keys")
    jobs: list[Job] = []
    stamps = []
    for group in groups.values():
        coverage = run.cover(predictor_request(recipe, ensemble, group[0].predictors), period)
        refuse_early(recipe, group[0].predictors, coverage)
        for note in coverage.notes:
            log.warning("%s", note)
        wanted = _wanted_days(run, coverage, period)
        gcm = GcmPredictors(recipe, group[0].predictors, coverage)
        jobs += _jobs(gcm, group, run, wanted, output=room / output.name, tables=tables, units=units)
        stamps.append(distinct(*wanted.values()))
    days = stamps[0]
    if any(not np.array_equal(others, days) for others in stamps):
        raise InputError("the models' predictors do not have the same days: give --period")
    time = next(header.time for name in wanted for header in run.wanted_headers(coverage, name))
    minute = time.minute if time.steps == 1 and time.minute is not None else _NOON
    described = {file.variable: file.attributes for job in jobs for file in job.files}
    attributes = {"Conventions": "CF-1.11", "title": "Daily values downscaled with DeepESD"} | identity(tables)
    attributes["comment"] = harmonization_text(recipe.harmonization.method, models[0].runner.metadata)
    attributes |= {"deepesd_member": run.member.id, "deepesd_experiment": " ".join(wanted)}
    del attributes["tracking_id"]  # its prefix is for published files
    with atomic(output) as part, Executor(recipe.cluster) as executor:
        lay_out(part, tables, models, described, days=days, calendar=coverage.calendar, minute=minute)
        fill(part, _parts(executor, jobs), days, attributes)


def _wanted_days(run: PlainRun, coverage: Coverage, period: Period | None) -> dict[str, np.ndarray]:
    """List each experiment's days to write: those that the wanted files hold. A day that was filled in is none."""
    wanted = {}
    for experiment, days in coverage.days.items():
        times = [header.time for header in run.wanted_headers(coverage, experiment)]
        held = [time.days[~np.isin(time.days, time.filled)] for time in times]
        days = days[is_among(days, distinct(*held)) & (period.contains(days) if period else True)] if held else days[:0]
        if len(days):
            wanted[experiment] = days
    if not wanted:
        raise InputError(f"{run.wanted[0].location} and the files beside it have no day in {period}")
    if sum(map(len, wanted.values())) > len(distinct(*wanted.values())):
        raise InputError(f"the files are of {' and '.join(wanted)}, which share days: predict each on its own")
    return wanted


def _jobs(
    gcm: GcmPredictors,
    models: Sequence[TrainedModel],
    run: PlainRun,
    wanted: Mapping[str, np.ndarray],
    *,
    output: Path,
    tables: Tables,
    units: Mapping[str, str],
) -> Iterator[Job]:
    """Yield a job for each five years of models that share their predictors."""
    recipe, coverage = gcm.recipe, gcm.coverage
    planners = {model: signal_planner(gcm, model, partial(_own_variable, run, coverage)) for model in models}
    screenings = list(screenings_of(planners))
    of_headers = [finding for screening in screenings for finding in screening.of_headers]
    warn_of_suspects(of_headers)
    refuse_faults(of_headers)
    for experiment, days in coverage.days.items():
        run_id = RunId(run.member.id, experiment, coverage.calendar)
        for span in file_spans(days):
            if is_among(days[span], wanted.get(experiment, days[:0])).any():
                files = list(_fields(recipe, models, run_id, days[span], output.name, units))
                inputs = gcm_inputs(gcm, planners, experiment, days[span])
                job = inputs.job(output.parent, run_id, days[span], files, tables=tables, device=recipe.cluster.device)
                yield replace(job, screenings=tuple(screening.task for screening in screenings))


def _own_variable(run: PlainRun, predictors: Coverage, variable: str) -> Coverage:
    """Find the GCM's own variable among the files, on all the days of the predictors."""
    try:
        coverage = run.cover(replace(predictors.request, channels=(variable,), reach=0), None)
        for experiment, days in predictors.days.items():
            if len(lacking := days[~is_among(days, coverage.days[experiment])]):
                raise InputError(f"it lacks {describe_days(lacking, coverage.calendar)}")
    except InputError as error:
        raise InputError(f"the model's signal needs the run's own {variable} among the files, but {error}") from error
    return replace(coverage, days=predictors.days)


def _fields(
    recipe: Recipe, models: Sequence[TrainedModel], run: RunId, days: np.ndarray, name: str, units: Mapping[str, str]
) -> Iterator[OutputFile]:
    """Yield what would be a published file each: a variable of one realization."""
    for model in models:
        for number in range(1, model.section.realizations + 1):
            sampling = Sampling(model.sampling, recipe.seed, run.member, run.experiment, number, calendar=run.calendar)
            of_run = ("deepesd_member", "deepesd_experiment", "deepesd_realization")
            attributes = {key: text for key, text in model_attributes(model, sampling).items() if key not in of_run}
            for variable in model.variables:
                yield OutputFile(
                    draft=Record(path=f"{variable}-{number}-{days[0]}/{name}", fingerprint="", facets={}),
                    model=model.name,
                    variable=variable,
                    sampling=sampling,
                    attributes={"units": units[variable]} | attributes,
                    day_count=len(days),
                )


def _parts(executor: Executor, jobs: Sequence[Job]) -> Iterator[Part]:
    for _, part, error in run_jobs(executor, "predicting", write_part, jobs):
        if error:
            raise error
        if part:
            yield part
