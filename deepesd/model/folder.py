"""The model folder: `model.onnx`, `model.json` and `statistics.nc`. It stands alone, and holds no pickle."""

import json
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from deepesd import __version__
from deepesd.days import Period
from deepesd.errors import InputError
from deepesd.harmonize.monthly import Moments
from deepesd.model.distributions import distribution_named
from deepesd.model.draws import Dependence
from deepesd.model.metadata import ModelMetadata, Predictors, Provenance, ReanalysisStatistics
from deepesd.model.weather.generator import WeatherGenerator
from deepesd.regrid.grid import Grid
from deepesd.storage import digest, sha256, write_json
from deepesd.targets import target_variable
from deepesd.variables import GAMMA_OFFSET, lookup

# Version 2 adds weather generators, and 3 their full calibration or a wet threshold of its own. A model is written in
# the lowest that holds it.
FORMAT_VERSION = 3
NETWORK, CARD, STATISTICS = "model.onnx", "model.json", "statistics.nc"
_CELL = ("channel", "predictor_y", "predictor_x")


def write_folder(folder: Path, metadata: ModelMetadata) -> None:
    """Complete a folder that already holds the network."""
    predictors, statistics = metadata.predictors, metadata.statistics
    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        **_grid_arrays("predictor", predictors.grid),
        **_grid_arrays("target", metadata.target),
        "site_index": (("site",), metadata.sites.astype(np.int32)),
        "training_mean": (_CELL, statistics.training.mean),
        "training_sd": (_CELL, statistics.training.sd),
        "training_min": (_CELL, statistics.lowest),
        "training_max": (_CELL, statistics.highest),
        "reference_mean": (("month", *_CELL), statistics.reference.mean),
        "reference_sd": (("month", *_CELL), statistics.reference.sd),
    }
    if metadata.wet_logit is not None:
        arrays["wet_logit"] = (("site",), metadata.wet_logit)
    if dependence := metadata.dependence:
        arrays["loadings"] = (("site", "factor"), dependence.loadings)
        arrays["knots"] = (("site", "tap"), dependence.knots)
        arrays["knot_weights"] = (("site", "tap"), dependence.weights)
    for variable, generator in zip(metadata.variables, metadata.weather, strict=False):
        for name, values in generator.arrays().items():
            stored = f"weather_{variable}_{name}"
            arrays[stored] = (tuple(f"{stored}_{axis}" for axis in range(values.ndim)), values)
    with netCDF4.Dataset(folder / STATISTICS, "w") as file:
        for name, (dims, values) in arrays.items():
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            file.createVariable(name, values.dtype, dims, fill_value=False)[...] = values
    card: dict[str, Any] = {
        "format_version": 1 + bool(metadata.weather) + metadata.is_fully_calibrated,
        "variables": metadata.variables,
        "distribution": metadata.distribution.name,
        "parameters": metadata.distribution.parameters,
        "output_units": metadata.quantity.network_units,
        "ordered": metadata.ordered,
        "channels": predictors.channels,
        "channel_units": [lookup(channel).units for channel in predictors.channels],
        "context_days": predictors.context_days,
        "months": predictors.months,
        "reference": str(predictors.reference),
        "regrid": predictors.regrid,
        "predictor_mapping": predictors.grid.mapping,
        "target_mapping": metadata.target.mapping,
        "station_ids": metadata.target.station_ids,
        "files": {path.name: sha256(path) for path in sorted(folder.iterdir())},
    }
    if metadata.distribution.wet_threshold != GAMMA_OFFSET:
        card |= {"format_version": 3, "wet_threshold": metadata.distribution.wet_threshold}
    provenance = {"deepesd_version": __version__} | metadata.provenance.as_json()
    if names := metadata.target.station_names:
        provenance["station_names"] = names
    if heights := metadata.target.station_heights:
        provenance["station_heights"] = [None if np.isnan(height) else height for height in heights]
    write_json(folder / CARD, card | {"provenance": provenance})


def _grid_arrays(prefix: str, grid: Grid) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    y, x = (f"{prefix}_y",), (f"{prefix}_x",)
    lat_dims: tuple[str, ...]
    lon_dims: tuple[str, ...]
    if grid.is_stations:
        lat_dims = lon_dims = x
    elif grid.is_regular:
        lat_dims, lon_dims = y, x
    else:
        lat_dims = lon_dims = y + x
    arrays = {"lat": (lat_dims, grid.lat), "lon": (lon_dims, grid.lon), "y": (y, grid.y), "x": (x, grid.x)}
    return {f"{prefix}_{name}": (dims, values) for name, (dims, values) in arrays.items() if values is not None}


def read_card(folder: Path) -> dict[str, Any]:
    try:
        card = json.loads((folder / CARD).read_text(encoding="utf-8"))
        version = int(card["format_version"])
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} is not a model folder: it has no {CARD}") from None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / CARD} is damaged ({error}): copy or train the model again") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{folder} has format version {version}, and this deepesd reads {FORMAT_VERSION}: upgrade")
    return card


def model_hash(card: dict[str, Any]) -> str:
    """Covers all that decides the values: the files, and the card without its provenance."""
    return digest({key: value for key, value in card.items() if key != "provenance"})


def check_files(folder: Path, card: dict[str, Any]) -> None:
    files = card.get("files", {})
    for name in {NETWORK, STATISTICS, *files}:
        path = folder / Path(name).name
        if not path.is_file() or sha256(path) != files.get(name):
            state = "has changed since it was written" if path.is_file() else "is missing"
            raise InputError(f"{path} {state}: copy or train the model again")


def read_folder(folder: Path, card: dict[str, Any]) -> ModelMetadata:
    with netCDF4.Dataset(folder / STATISTICS) as file:
        file.set_auto_mask(False)
        arrays = {name: variable[...] for name, variable in file.variables.items()}

    try:
        return _metadata(card, arrays)
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder / CARD} is damaged ({error}): copy or train the model again") from error
    except InputError as error:
        raise InputError(f"{folder / CARD}: {error}. If a newer deepesd wrote it, upgrade") from error


def _metadata(card: dict[str, Any], arrays: dict[str, np.ndarray]) -> ModelMetadata:
    predictors = Predictors(
        channels=tuple(card["channels"]),
        context_days=tuple(card["context_days"]),
        months=tuple(card["months"]),
        reference=Period.parse(card["reference"]),
        regrid=card["regrid"],
        grid=_grid("predictor", card, arrays),
    )
    statistics = ReanalysisStatistics(
        training=Moments(arrays["training_mean"], arrays["training_sd"]),
        reference=Moments(arrays["reference_mean"], arrays["reference_sd"]),
        lowest=arrays["training_min"],
        highest=arrays["training_max"],
    )
    dependence = None
    if "loadings" in arrays:
        dependence = Dependence(arrays["loadings"], arrays["knots"], arrays["knot_weights"])
    distribution = distribution_named(card["distribution"], card.get("wet_threshold", GAMMA_OFFSET))
    weather = []
    for prefix in (f"weather_{variable}_" for variable in card["variables"]):
        if own := {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}:
            weather.append(WeatherGenerator.from_arrays(own, distribution))
    return ModelMetadata(
        variables=tuple(target_variable(name).name for name in card["variables"]),
        distribution=distribution,
        ordered=card["ordered"],
        predictors=predictors,
        statistics=statistics,
        target=_grid("target", card, arrays, card["station_ids"]),
        sites=arrays["site_index"],
        wet_logit=arrays.get("wet_logit"),
        dependence=dependence,
        weather=tuple(weather),
        provenance=Provenance.from_json(card["provenance"]),
    )


def _grid(prefix: str, card: dict[str, Any], arrays: dict[str, np.ndarray], stations: list[str] | None = None) -> Grid:
    described = card["provenance"] if stations else {}
    return Grid(
        arrays[f"{prefix}_lat"],
        arrays[f"{prefix}_lon"],
        station_ids=tuple(stations) if stations else None,
        station_names=tuple(described.get("station_names", ())) or None,
        station_heights=tuple(np.array(described.get("station_heights", ()), float).tolist()) or None,
        y=arrays.get(f"{prefix}_y"),
        x=arrays.get(f"{prefix}_x"),
        mapping=card[f"{prefix}_mapping"],
    )
