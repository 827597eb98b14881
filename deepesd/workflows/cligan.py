"""`cligan`: downscale annual maximum precipitation, and score it on years that training never saw."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from deepesd import __version__
from deepesd.catalog.coverage import Coverage, cover
from deepesd.catalog.members import by_member, variable_names
from deepesd.catalog.search import search
from deepesd.compute.executor import Executor
from deepesd.days import Period, day_of, season_years, shifted, to_times
from deepesd.errors import InputError, RecipeError
from deepesd.evaluate.maxima import maxima_scores
from deepesd.experiments import forcing_of
from deepesd.inputs.gcm import catalog_table, request_for
from deepesd.inputs.observations import Observations, observed
from deepesd.model.folder import CARD, NETWORK
from deepesd.model.runner import open_session, run_network
from deepesd.publish.saving import save
from deepesd.read.field import Field
from deepesd.recipe.schema import Recipe, required
from deepesd.regrid.grid import Grid
from deepesd.storage import atomic, write_json
from deepesd.targets import target_variable
from deepesd.training.cligan.settings import contenders
from deepesd.training.data import TrainingData
from deepesd.training.entry import require_torch

log = logging.getLogger(__name__)
VARIABLE = "pr"  # the only one that CliGAN downscales
_LEAST_COVERAGE = 0.9  # of a season's days; with fewer, its maximum may well have been missed
_REGRID = "bilinear"

FORMAT_VERSION = 1
_FEWEST_YEARS = 3
_SCORES = "scores.csv"
_ATTRIBUTES = {
    "standard_name": "lwe_precipitation_rate",
    "long_name": "largest daily precipitation of the year",
    "units": "mm day-1",
}


@dataclass(frozen=True)
class Maxima:
    years: np.ndarray
    values: np.ndarray  # (years, ..., rows, columns) in mm/day

    def of(self, years: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.years, years)]


def season_days(year: int, months: Sequence[int], calendar: str) -> np.ndarray:
    days = Period.of_years(year - 1, year).days(calendar, months)
    return days[season_years(days, months) == year]


def annual_maxima(task: tuple[Field, tuple[int, ...]]) -> Maxima:
    """NaN where a cell lacks too many days. A season that every cell lacks is left out."""
    field, months = task
    years = np.unique(season_years(field.days, months))
    peaks, counts = np.zeros((2, len(years), *field.grid.shape), np.float32)
    for days, values in field.blocks():
        places = np.searchsorted(years, season_years(days, months))
        for place in np.unique(places):
            peaks[place] = np.fmax(peaks[place], np.fmax.reduce(values[places == place]))
            counts[place] += np.isfinite(values[places == place]).sum(axis=0)
    for place, year in enumerate(years.tolist()):
        peaks[place][counts[place] < _LEAST_COVERAGE * len(season_days(year, months, field.calendar))] = np.nan
    kept = np.isfinite(peaks).reshape(len(years), -1).any(axis=1)
    return Maxima(years[kept], target_variable(VARIABLE).to_model_units(peaks[kept]))


def stacked_maxima(recipe: Recipe, grid: Grid) -> tuple[list[str], dict[str, Maxima]]:
    """The members, and by experiment their maxima as (years, members, rows, columns), in the years all have."""
    members = _members(recipe, grid)
    groups: dict[str, list[str]] = {}
    for name in required(recipe.ensemble, "ensemble", "to name the experiments").experiments:
        # A stack of CMIP5 and CMIP6 models joins the scenarios of one forcing, such as rcp85 and ssp585.
        groups.setdefault(forcing_of(name), []).append(name)
    fields: dict[str, list[Field]] = {}
    for names in groups.values():
        runs = [next((name for name in names if name in member.days), "") for member in members]
        if all(runs):
            label = "+".join(name for name in names if name in runs)
            pairs = zip(members, runs, strict=True)
            fields[label] = [member.field(run, member.days[run], grid, _REGRID) for member, run in pairs]
        elif any(runs):
            log.warning("%s is left out, as %s does not run it", names[0], members[runs.index("")].member.id)
    with Executor(recipe.cluster) as executor:
        tasks = [(field, recipe.months) for stack in fields.values() for field in stack]
        results = iter(executor.map("reading annual maxima", annual_maxima, tasks))
    stacks = {}
    for label in fields:
        parts = [next(results) for _ in members]
        years = np.array(sorted(set.intersection(*(set(part.years.tolist()) for part in parts))), int)
        if not len(years):
            raise InputError(f"the members share no whole year of {label}: widen ensemble.experiments")
        stacks[label] = Maxima(years, np.stack([part.of(years) for part in parts], axis=1))
        if (gaps := np.isnan(stacks[label].values).any(axis=(0, 2, 3))).any():
            raise InputError(
                f"pr of {members[gaps.argmax()].member.id} in {label} has gaps on the target grid: "
                "crop `target`, or leave the member out with cligan.select"
            )
    return [member.member.id for member in members], stacks


def _members(recipe: Recipe, grid: Grid) -> list[Coverage]:
    section, ensemble = recipe.cligan, required(recipe.ensemble, "ensemble", "to say which runs to stack")
    if section.catalogs:
        ensemble = ensemble.model_copy(update={"catalogs": section.catalogs, "select": ()})
    request = request_for(ensemble, (VARIABLE,), recipe.months)
    within = {"experiment_id": [*ensemble.experiments, request.baseline], "variable_id": variable_names(VARIABLE)}
    members = []
    for member, rows in by_member(search(catalog_table(ensemble), section.select or ensemble.select, within)).items():
        try:
            coverage = cover(member, rows, request)
            if coverage.out_of_reach:
                raise InputError(coverage.out_of_reach)
            for experiment, days in coverage.days.items():
                coverage.field(experiment, days, grid, _REGRID)  # refuses a run that does not cover the grid
            members.append(coverage)
        except InputError as error:
            log.warning("%s is left out of the stack: %s", member.id, error)
    if not members:
        raise InputError(f"no selected run in the catalogs has daily pr for {', '.join(ensemble.experiments)}")
    return members


def run_cligan(recipe: Recipe) -> pd.DataFrame:
    """Write `<workdir>/cligan`. Returns each method's scores on the test years, as medians over the sites."""
    require_torch("CliGAN")
    from deepesd.training.cligan.fit import fit_maxima

    destination = recipe.workdir / "cligan"
    if any(destination.glob("*")) and not (destination / _SCORES).exists():
        raise InputError(f"{destination} holds other files, and would be replaced: move it, or use another --workdir")
    grid, sites, training, test = _observations(recipe)
    members, stacks = stacked_maxima(recipe, grid)
    (train_years, train_inputs), (test_years, test_inputs) = (
        _matched(stacks, part, key) for part, key in ((training, "train"), (test, "test"))
    )
    log.info("stacking %s: %d years to train, %d to test", ", ".join(members), len(train_years), len(test_years))
    lat, lon = grid.points()
    targets = training.of(train_years).reshape(len(train_years), 1, -1)[..., sites]
    data = TrainingData(
        inputs=train_inputs,
        targets=targets,
        days=train_years,
        input_lat=lat,
        input_lon=lon,
        site_lat=lat.flat[sites],
        site_lon=lon.flat[sites],
        site_index=sites,
        target_shape=grid.shape,
    )

    def on_grid(values: np.ndarray, years: np.ndarray) -> xr.DataArray:
        maps = np.full((len(years), grid.size), np.nan, np.float32)
        maps[:, sites] = values
        coordinates = {"year": years, **grid.coordinates()}
        return xr.DataArray(maps.reshape(-1, *grid.shape), coordinates, ("year", *grid.dims), attrs=_ATTRIBUTES)

    truth = on_grid(test.of(test_years).reshape(len(test_years), -1)[:, sites], test_years)
    climatology = np.ma.masked_invalid(targets[:, 0]).mean(axis=0).filled(np.nan)
    section, predicted = recipe.cligan, {}
    with atomic(destination) as root:
        for name, model in contenders(section.losses, section.ablation).items():
            report = fit_maxima(
                model, data, iterations=section.iterations, device=section.device, seed=recipe.seed, folder=root / name
            )
            log.info("%s: fitted in %.0f CPU seconds", name, report["cpu_seconds"])
            card = {"format_version": FORMAT_VERSION, "members": members, "train_years": train_years.tolist()}
            write_json(root / name / CARD, card | {"seed": recipe.seed, "fit": report, "site_index": sites.tolist()})
            predicted[name] = on_grid(_predict(root / name, test_inputs, test_years), test_years)
            for experiment, stack in stacks.items():
                maxima = on_grid(_predict(root / name, stack.values, stack.years), stack.years)
                described = _described(recipe, name, experiment, members, train_years)
                save(_in_time(maxima, recipe.months).assign_attrs(described), root / name / f"rx1day_{experiment}.nc")
        return _write_scores(root, truth, predicted | {"climatology": on_grid(climatology, test_years)})


def _write_scores(root: Path, truth: xr.DataArray, predicted: dict[str, xr.DataArray]) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "ks_2samp")  # on ties it says that it took the asymptotic p-value
        scored = {name: maxima_scores(truth, maxima) for name, maxima in predicted.items()}
    save(xr.concat(scored.values(), "method").assign_coords(method=list(scored)), root / "scores.nc")
    table = pd.DataFrame({name: maps.to_dataframe()[list(maps)].median() for name, maps in scored.items()}).T
    table = table.rename_axis("method").reset_index()
    table.to_csv(root / _SCORES, index=False, float_format="%.6g")
    return table


def _observations(recipe: Recipe) -> tuple[Grid, np.ndarray, Maxima, Maxima]:
    train = required(recipe.periods.train, "periods.train", "to train on")
    test = required(recipe.periods.test, "periods.test", "to score CliGAN on")
    if train.overlaps(test):
        raise RecipeError(f"periods.test, {test}, overlaps periods.train, {train}: CliGAN is scored on unseen years")
    targets = Observations.of(recipe, (VARIABLE,), train)
    if targets.grid.is_stations:
        raise InputError("CliGAN compares maps, so its observations must be on a grid, and these are stations")
    fields = targets.fields[0], observed(recipe, VARIABLE, test, targets.grid)
    sites = targets.sites(recipe.target, fields[0].days)
    return targets.grid, sites, annual_maxima((fields[0], recipe.months)), annual_maxima((fields[1], recipe.months))


def _matched(stacks: dict[str, Maxima], observations: Maxima, period: str) -> tuple[np.ndarray, np.ndarray]:
    """The observed years that the models ran, and the stack of each from the first experiment that has it."""
    by_year = {
        year: values
        for stack in reversed(stacks.values())
        for year, values in zip(stack.years, stack.values, strict=True)
    }
    years = np.intersect1d(observations.years, list(by_year))
    if len(years) < _FEWEST_YEARS:
        raise InputError(
            f"the observations and the members share {len(years)} whole years of periods.{period}, and CliGAN needs "
            f"{_FEWEST_YEARS}: widen it, or ensemble.experiments"
        )
    return years, np.stack([by_year[year] for year in years])


def _predict(folder: Path, inputs: np.ndarray, years: np.ndarray) -> np.ndarray:
    return run_network(open_session(folder / NETWORK), inputs, day_of(years, 1, 1), folder.name)[:, 0, 0]


def _in_time(maxima: xr.DataArray, months: tuple[int, ...]) -> xr.Dataset:
    """Years as a CF time axis, with each season's start and end as its bounds."""
    seasons = [season_days(year, months, "standard") for year in maxima["year"].values.tolist()]
    first, middle, last = np.array([days[[0, len(days) // 2, -1]] for days in seasons]).T
    noons = np.stack([to_times(first, "standard"), to_times(shifted(last, 1, "standard"), "standard")], axis=1)
    bounds = np.vectorize(lambda noon: noon.replace(hour=0))(noons)
    axis = {"standard_name": "time", "axis": "T", "bounds": "time_bnds", "units_metadata": "leap_seconds: none"}
    time = ("time", to_times(middle, "standard"), axis)
    field = maxima.drop_vars("year").rename(year="time").assign_attrs(cell_methods="time: maximum")
    return xr.Dataset({"rx1day": field, "time_bnds": (("time", "bnds"), bounds)}, {"time": time})


def _described(recipe: Recipe, method: str, experiment: str, members: list[str], years: np.ndarray) -> dict[str, str]:
    return {
        "title": f"Annual maximum daily precipitation, {experiment}, downscaled with {method}",
        "source": f"deepesd {__version__}, from {', '.join(members)}",
        "history": f"deepesd cligan, trained on {years[0]} to {years[-1]} with the seed {recipe.seed}",
        "comment": "Values of the training years are fits, and not predictions.",
        "deepesd_months": " ".join(map(str, recipe.months)),
        "deepesd_format_version": str(FORMAT_VERSION),
    }
