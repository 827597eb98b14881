"""The observations as targets: cropped, coarsened and masked, on the sites that have enough days."""

import logging
from dataclasses import dataclass

import numpy as np

from deepesd.days import Period
from deepesd.errors import InputError, RecipeError
from deepesd.inputs.sources import headers_of
from deepesd.read.field import Field
from deepesd.read.formats.arrays import Array
from deepesd.read.header import Header
from deepesd.read.horizontal import find_layout
from deepesd.read.remote import shown
from deepesd.read.store import open_store
from deepesd.recipe.schema import Recipe, required
from deepesd.recipe.sections import EVERY, Target
from deepesd.regrid.grid import Grid, cells_within, west_east
from deepesd.regrid.regridder import Regridder

log = logging.getLogger(__name__)
_MOST_NAMED = 30
_NAMES = ("mask", "lsm", "sftlf", "land", "landmask", "land_mask")


def observed(recipe: Recipe, variable: str, period: Period | None, like: Grid | None = None) -> Field:
    """One variable on the target grid. With `like`, a model's target, it must be on that one."""
    sources = required(recipe.observations, "observations", "to train or validate")
    headers = headers_of(sources, [variable], "observations", recipe.observed_variables <= {variable})
    _refuse_one_for_two(recipe, variable, headers)
    whole = Field.of(headers, variable, period, recipe.months)
    if whole.grid.is_stations and like and like.station_ids:
        return _on_stations(headers, whole, like, period, recipe)
    target = recipe.target
    rows, columns, _ = cells_within(whole.grid, target.lon, target.lat)
    if target.exclude:
        columns = _without_excluded(whole, columns, target.exclude)
    if target.step:
        regrid = _coarser(whole.grid.subset(rows, columns), target), "conservative"
        field = Field.of(headers, variable, period, recipe.months, regrid=regrid)
    else:
        field = Field.of(headers, variable, period, recipe.months, window=(rows, columns))
    if like and not field.grid.matches(like):
        raise InputError(f"{headers[0].asset.location}: {variable} is on {field.grid}, where {like} is needed")
    return field


def _without_excluded(whole: Field, columns: np.ndarray, excluded: tuple[str, ...]) -> np.ndarray:
    ids = whole.grid.station_ids
    if ids is None:
        raise RecipeError(f"target.exclude lists stations, and {whole.location} is a grid: use target.mask")
    if unknown := [station for station in excluded if station not in ids]:
        log.warning("target.exclude: %s has no station %s", whole.location, ", ".join(unknown))
    if not len(kept := columns[~np.isin(np.array(ids)[columns], excluded)]):
        raise RecipeError(f"target.exclude leaves no station of {whole.location}")
    return kept


def _refuse_one_for_two(recipe: Recipe, variable: str, headers: list[Header]) -> None:
    """Hourly temperatures give a minimum and a maximum. One daily series is only one of them."""
    sources = recipe.observations
    source = sources.get(EVERY) or sources[variable]
    twins = sorted(
        name for name in recipe.observed_variables - {variable} if sources.get(name, sources.get(EVERY)) == source
    )
    if source.variable and twins and any(header.time.steps == 1 for header in headers):
        raise RecipeError(
            f"observations: `variable: {source.variable}` of {headers[0].asset.location} would serve as both "
            f"{variable} and {twins[0]}. Give a source per variable, each with its own `variable`"
        )


def _on_stations(headers: list[Header], whole: Field, like: Grid, period: Period | None, recipe: Recipe) -> Field:
    """Tables may list the same stations in other orders."""
    positions = {station: column for column, station in enumerate(whole.grid.station_ids or ())}
    if lacking := [station for station in like.station_ids or () if station not in positions]:
        raise InputError(f"{headers[0].asset.location} has no {whole.name} for the stations {', '.join(lacking[:5])}")
    window = np.arange(1), np.array([positions[station] for station in like.station_ids or ()])
    return Field.of(headers, whole.name, period, recipe.months, window=window)


def _coarser(grid: Grid, target: Target) -> Grid:
    """Whole cells of the new size, counted from the south-west corner."""
    step = target.step or 0
    too_few = f"target.step {step:g} leaves fewer than two cells across {grid}"
    if grid.is_regular:
        if min(grid.shape) < 2:
            raise RecipeError(too_few)
        (south, *_, north), (west, *_, east) = (edges.round(6) for edges in grid.edges())
        if step < np.diff(grid.lat).min() - 1e-4:
            raise RecipeError(f"target.step {step:g} is finer than the observations, {grid}; it can only coarsen")
    elif grid.is_stations or not (target.lon and target.lat):
        raise RecipeError("target.step needs gridded observations, and target.lon and target.lat if they are projected")
    else:
        (west, east), (south, north) = west_east(target.lon), target.lat
    if min(east - west, north - south) < 2 * step - 1e-6:
        raise RecipeError(too_few)
    slack = step * 0.499  # float32 coordinates must not cost the last cell
    return Grid.spanning((west + step / 2, east - slack), (south + step / 2, north - slack), step)


@dataclass(frozen=True)
class Observations:
    fields: list[Field]

    @classmethod
    def of(cls, recipe: Recipe, variables: tuple[str, ...], period: Period) -> "Observations":
        first = observed(recipe, variables[0], period)
        if np.isnan(first.grid.lat).any():
            raise InputError(f"{first.location}: its stations have no positions; name their list with `stations`")
        if first.grid.size > 1 and not first.grid.is_stations and min(first.grid.shape) < 2:
            raise InputError(f"{first.location}: the target, {first.grid}, needs at least two cells each way")
        return cls([first, *(observed(recipe, variable, period, first.grid) for variable in variables[1:])])

    @property
    def grid(self) -> Grid:
        return self.fields[0].grid

    def sites(self, target: Target, days: np.ndarray, *, is_quiet: bool = False) -> np.ndarray:
        """Flat positions of the cells inside the box and mask that every variable covers on enough of the days."""
        usable = cells_within(self.grid, target.lon, target.lat)[2] | bool(target.step)
        if target.mask:
            usable &= read_mask(target.mask, self.grid)
        asked = usable
        for field in self.fields:
            counts = sum(np.isfinite(values).sum(axis=0) for _, values in field.during(days).blocks())
            coverage = np.where(usable, counts / len(days), 0)
            usable = coverage >= target.min_coverage - 1e-9
            if not usable.any():
                raise InputError(
                    f"{field.location}: no site has {field.name} on {target.min_coverage:.0%} "
                    f"of the training days; the best has {coverage.max():.0%}. Check `target` and periods.train"
                )
            if not is_quiet:
                _name_dropped(field, np.where(usable, 0, coverage), asked & (counts == 0), target.min_coverage)
            asked = usable
        return np.flatnonzero(usable)


def _name_dropped(field: Field, coverage: np.ndarray, is_empty: np.ndarray, least: float) -> None:
    """Warn of the sites with too few days. An empty cell of a grid is sea, and an empty station a loss."""
    if len(dropped := np.flatnonzero((coverage > 0) | (is_empty & field.grid.is_stations))):
        names = [f"{field.grid.site_name(site)} ({coverage.flat[site]:.0%})" for site in dropped[:_MOST_NAMED]]
        more = f" and {len(dropped) - len(names)} more" if len(dropped) > len(names) else ""
        message = "left out, as they have %s on under %.0f%% of the training days (target.min_coverage): %s%s"
        log.log(
            logging.WARNING if field.grid.is_stations else logging.INFO,
            message,
            field.name,
            100 * least,
            ", ".join(names),
            more,
        )


def read_mask(location: str, grid: Grid) -> np.ndarray:
    """True where at least half of a cell is land. The file may hold 0 and 1, fractions, per cent, or gaps."""
    with open_store(location) as store:
        coordinates = {name for array in store.arrays.values() for name in array.text("coordinates").split()}
        bounds = {array.text("bounds") for array in store.arrays.values()}
        maps = [
            a for a in store.arrays.values() if len(a.dims) > 1 and a.name not in coordinates | bounds | {"lat", "lon"}
        ]
        maps = [array for array in maps if array.name.lower() in _NAMES] or maps
        try:
            if len(maps) != 1:
                raise InputError(f"it needs one map, or one named mask, and has {[array.name for array in maps]}")
            array, layout = maps[0], find_layout(store, maps[0])
            dims = [dim for dim in array.dims if dim in (layout.row_dim, layout.column_dim)]
            raw = np.asarray(array.get(tuple(slice(None) if dim in dims else 0 for dim in array.dims)))
            if len(dims) != 2:
                raise InputError(f"{array.name} is not on a grid")
            land = _land_share(array, raw if dims[0] == layout.row_dim else raw.T)[np.ix_(layout.rows, layout.columns)]
            regridder = Regridder.between(layout.grid, grid, "nearest" if grid.is_stations else "conservative")
        except InputError as error:
            raise InputError(f"the mask {shown(location)}: {error}") from error
    return regridder(np.minimum(land, 1)[np.ix_(regridder.rows, regridder.columns)]) >= 0.5 - 1e-6


def _land_share(array: Array, raw: np.ndarray) -> np.ndarray:
    values = array.unpack(raw, np.float32)
    values[~(np.abs(values) < 1e9) | (values <= -99)] = 0  # gaps, declared or not, are sea
    if values.min() < -0.01 or values.max() > 100.1:
        raise InputError(f"{array.name} runs from {values.min():g} to {values.max():g}, so it is no share of land")
    return (
        values / 100 if values.max() > 50 or (array.text("units") in ("%", "percent") and values.max() > 1) else values
    )
