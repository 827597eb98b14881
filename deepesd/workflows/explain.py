"""`explain`: relevance maps of a trained model at chosen sites, one task per predictor."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from deepesd.compute.executor import Executor
from deepesd.days import Period, iso
from deepesd.errors import InputError
from deepesd.evaluate.explain import Occlusion, relevance
from deepesd.harmonize.context import context_names
from deepesd.inputs.models import TrainedModel, chosen, load_model
from deepesd.inputs.reanalysis import Reanalysis
from deepesd.model.folder import NETWORK
from deepesd.model.metadata import ModelMetadata
from deepesd.model.runner import Runner
from deepesd.recipe.schema import Recipe
from deepesd.regrid.grid import extent, parse_point, unit_vectors, wrap
from deepesd.reports.explanation import write_explanation
from deepesd.reports.page import Report
from deepesd.reports.stored import credit, report_path
from deepesd.targets import target_variable
from deepesd.training.export.dense_map import dense_weight_map, last_feature_maps

log = logging.getLogger(__name__)
_BACKGROUND_DAYS = 2000
_USUAL_PASSES, _USUAL_DAYS = 300_000, (2, 30)  # through the network; the least and the most days by default
_OUTPUT_VALUES = 4_000_000  # in one batch
_NEAR = 0.5  # degrees of arc; a point is also near a site within that site's distance to the next


@dataclass(frozen=True, kw_only=True)
class _Channel:
    runner: Runner
    sites: list[int]
    inputs: np.ndarray
    background: np.ndarray
    number: int
    occlusion: Occlusion
    day: int  # the first, for messages
    seed: int


def explain(recipe: Recipe, name: str, places: Sequence[str], days: int | None = None) -> Report:
    """Write `<workdir>/reports/explain-<name>.html` for the sites nearest to the places, each `LON,LAT`."""
    with Executor(recipe.cluster) as executor:
        return _explain(executor, recipe, name, places, days)


def _explain(executor: Executor, recipe: Recipe, name: str, places: Sequence[str], days: int | None) -> Report:
    model = load_model(recipe, next(iter(chosen(recipe, name))))
    metadata, reanalysis = model.runner.metadata, Reanalysis.of(recipe, model.predictors)
    sites = list(dict.fromkeys(_nearest_site(metadata, place) for place in places))
    grid, channels = model.predictors.grid, context_names(model.predictors.channels, model.predictors.context_days)
    occlusion, period = Occlusion.for_grid(grid.shape), recipe.periods.test or model.training_period
    passes = len(channels) * grid.size * occlusion.samples
    dates, inputs = _inputs(
        executor, reanalysis, model, period, days or int(np.clip(_USUAL_PASSES // passes, *_USUAL_DAYS))
    )
    background = _inputs(executor, reanalysis, model, model.training_period, _BACKGROUND_DAYS)[1]
    log.info(
        "%d days of %s take %s passes through the network; --days changes that",
        len(dates),
        period,
        f"{passes * len(dates):,}",
    )
    tasks = [
        _Channel(
            runner=model.runner,
            sites=sites,
            inputs=inputs,
            background=background[:, number].copy(),
            number=number,
            occlusion=occlusion,
            day=dates[0],
            seed=recipe.seed,
        )
        for number in range(len(channels))
    ]
    maps = np.stack(executor.map("explaining", _relevance_of, tasks), axis=2)
    weights = [dense_weight_map(model.runner.folder / NETWORK, site) for site in sites]
    middle = len(dates) // 2
    inside = _inside_the_network(model, inputs[middle], dates[middle], sites[0], channels)
    explained = {}
    for number, variable in enumerate(metadata.variables):
        attrs = {
            "long_name": "mean absolute change of the expected value",
            "units": target_variable(variable).network_units,
        }
        found = xr.Dataset(
            {"relevance": (("site", "channel", *grid.dims), maps[number], attrs)},
            {**grid.coordinates(), **_site_coordinates(metadata, sites), "channel": channels},
        )
        if held := [each[number] for each in weights if each is not None]:
            found["dense_weights"] = ("site", "parameter", *grid.dims), np.array(held), {"units": "1"}
            found.coords["parameter"] = list(metadata.distribution.parameters)
        explained[variable] = found.assign(inside)
    target = metadata.target
    mask = xr.DataArray(model.runner.on_grid(np.ones(len(metadata.sites))) == 1, target.coordinates(), target.dims)
    facts = credit(recipe) | {
        "Days": f"{len(dates)}, evenly spread over {period}",
        "Patch": f"{occlusion.patch}x{occlusion.patch} cells",
        "Window": f"{occlusion.window}x{occlusion.window} cells",
        "Draws": str(occlusion.samples),
    }
    return write_explanation(
        report_path(recipe, f"explain-{name}"), f"the model {name}", explained, sites=mask, facts=facts
    )


def _inside_the_network(
    model: TrainedModel, inputs: np.ndarray, day: int, site: int, channels: Sequence[str]
) -> dict[str, xr.DataArray]:
    """One day's `predictors` and the `feature_maps` made of them. Nothing for a model that has no such maps."""
    maps = last_feature_maps(model.runner.folder / NETWORK, inputs[None], site)
    if maps is None:
        return {}
    dims, attrs = model.predictors.grid.dims, {"units": "1", "day": iso(day)}
    return {
        "predictors": xr.DataArray(
            inputs, {"channel": channels}, ("channel", *dims), attrs=attrs | {"long_name": "standardized predictors"}
        ),
        "feature_maps": xr.DataArray(
            maps[0],
            {"map": np.arange(1, maps.shape[1] + 1)},
            ("map", *dims),
            attrs=attrs | {"long_name": "last feature maps of the first network that predicts the first site"},
        ),
    }


def _nearest_site(metadata: ModelMetadata, place: str) -> int:
    east, north = parse_point(place, "--site")
    lat, lon = metadata.site_lat_lon()
    points = unit_vectors(lat, lon)
    apart = np.linalg.norm(points - unit_vectors(np.array(north), np.array(east)), axis=1)
    site = int(apart.argmin())
    spacing = np.sort(np.linalg.norm(points - points[site], axis=1))[:2].max()
    if apart[site] > max(np.radians(_NEAR), spacing):
        raise InputError(
            f"--site {place} is near none of the model's sites, which lie at {extent(lat, lon)}; "
            f"the closest is {lon[site]:g},{lat[site]:g}. The longitude comes first"
        )
    return site


def _site_coordinates(metadata: ModelMetadata, sites: list[int]) -> dict[str, object]:
    lat, lon = (each[sites] for each in metadata.site_lat_lon())
    names = [
        f"{abs(x):.5g}°{'WE'[int(x >= 0)]} {abs(y):.5g}°{'SN'[int(y >= 0)]}"
        for x, y in zip(wrap(lon), lat, strict=True)
    ]
    if ids := metadata.target.station_ids:
        names = [f"{ids[metadata.sites[site]]} ({name})" for site, name in zip(sites, names, strict=True)]
    return {"site": names, "site_lon": ("site", lon), "site_lat": ("site", lat)}


def _inputs(
    executor: Executor, reanalysis: Reanalysis, model: TrainedModel, period: Period, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Days spread evenly over the period, and what the network is given on them."""
    days, statistics = reanalysis.days(period), model.runner.metadata.statistics
    # The golden ratio's multiples fill the period evenly without falling in step with the seasons.
    days = days[np.sort(np.argsort(np.arange(len(days)) * (5**0.5 - 1) / 2 % 1)[:most])]
    years = reanalysis.series(period, executor).years(days)
    return days, np.concatenate([year.standardized(statistics, its_days) for its_days, year in years])


def _relevance_of(task: _Channel) -> np.ndarray:
    """(variable, site, y, x)."""
    metadata = task.runner.metadata
    step = int(np.clip(_OUTPUT_VALUES // (len(metadata.sites) * 3 * len(metadata.variables)), 1, 128))

    def expected(batch: np.ndarray) -> np.ndarray:
        parameters = task.runner.parameters(batch, np.full(len(batch), task.day))[..., task.sites]
        return metadata.distribution.mean(parameters).reshape(len(batch), -1)

    def predict(inputs: np.ndarray) -> np.ndarray:
        return np.concatenate([expected(inputs[start : start + step]) for start in range(0, len(inputs), step)])

    maps = relevance(
        predict, task.inputs, task.background, channel=task.number, occlusion=task.occlusion, seed=task.seed
    )
    return maps.reshape(len(metadata.variables), len(task.sites), *maps.shape[1:])
