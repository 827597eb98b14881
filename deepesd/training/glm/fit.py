"""The generalized linear benchmarks, fitted and exported without torch."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from deepesd.errors import InputError
from deepesd.training.architectures import ComponentGlm, NearestCellsGlm
from deepesd.training.data import TrainingData, blocks, nearest_cells
from deepesd.training.export.graph import INPUT, Graph, check_export
from deepesd.training.glm.regression import regression_for
from deepesd.training.settings import Network, Region

_CHECKED_DAYS = 8
_READ_TOGETHER = 12  # neighbourhoods

Neighbourhood = tuple[np.ndarray, np.ndarray]  # the columns of a set of nearest cells, and the sites that have it

EXPLAINED = 0.95
_POWER_STEPS = 4


def fit_glm(
    network: Network, data: TrainingData, path: Path, fitted: Sequence[np.ndarray] | None = None
) -> dict[str, Any]:
    """`fitted` is what `fit_neighbourhoods` has given for these data, part after part, and is not fitted again."""
    graph, sample = Graph(), data.sample(_CHECKED_DAYS)
    flat_sample = sample.reshape(len(sample), -1)
    match network.design:
        case NearestCellsGlm(cells=count):
            result, expected, terms = _fit_on_nearest_cells(
                network, count, data, graph, flat_sample, fitted=fitted or fit_neighbourhoods(network, data)
            )
        case ComponentGlm(regions=boxes):
            result, expected, terms = _fit_on_components(network, boxes, data, graph, flat_sample)
        case _:
            raise InputError(f"{network.architecture_name} is not one of the GLMs")
    _, variables, sites = data.targets.shape
    shape = (variables, len(network.output_distribution.parameters), sites)
    graph.reshape(result, -1, *shape)
    graph.save(path, data.inputs.shape[1:], shape)
    constants = regression_for(network.output_distribution.name).constant_parameters
    return {
        "parameters": variables * ((shape[1] - constants) * terms + constants * sites),
        "history": [],
        "warnings": [],
        "export_error": check_export(path, sample, expected.reshape(-1, *shape)),
    }


def _regress(network: Network, features: np.ndarray, targets: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Coefficients (sites, variables x parameters, 1 + features)."""
    design = np.column_stack([np.ones(len(features)), features])
    regression, parts = regression_for(network.output_distribution.name), []
    for block in blocks(len(sites), 4 * max(len(design), design.shape[1] ** 2)):
        observed = np.moveaxis(targets[:, :, sites[block]], 1, 0)
        parts.append(np.concatenate([regression.fit(design, y) for y in observed]))
    return np.concatenate(parts, axis=2).transpose(2, 0, 1).astype(np.float32)


def _columns_of(cells: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Where every channel of these cells lies in a day's flattened inputs."""
    return (np.arange(inputs.shape[1])[:, None] * inputs[0, 0].size + cells).ravel()


def _neighbourhoods(data: TrainingData, count: int) -> list[Neighbourhood]:
    nearest = np.sort(nearest_cells(data, count))
    cells, group_of, sizes = np.unique(nearest, axis=0, return_inverse=True, return_counts=True)
    groups = np.split(np.argsort(group_of.ravel(), kind="stable"), np.cumsum(sizes)[:-1])
    return [(_columns_of(own, data.inputs), sites) for own, sites in zip(cells, groups, strict=True)]


def _fit_adjacent(network: Network, data: TrainingData, adjacent: Sequence[Neighbourhood]) -> list[np.ndarray]:
    """They share most of their cells, so one pass over the inputs serves them all."""
    shared = np.unique([columns for columns, _ in adjacent])
    inputs = data.inputs.reshape(len(data.inputs), -1).take(shared, axis=1)
    return [
        _regress(network, inputs.take(shared.searchsorted(columns), axis=1), data.targets, sites)
        for columns, sites in adjacent
    ]


def fit_neighbourhoods(network: Network, data: TrainingData, part: int = 0, parts: int = 1) -> list[np.ndarray]:
    """A part of a nearest-cells GLM, for `fit_glm`. The parts are independent, so workers can share them."""
    if not isinstance(design := network.design, NearestCellsGlm):
        raise InputError(f"{network.architecture_name} is not a regression on the nearest cells")
    every = _neighbourhoods(data, design.cells)
    own = every[len(every) * part // parts : len(every) * (part + 1) // parts]
    batches = (own[start : start + _READ_TOGETHER] for start in range(0, len(own), _READ_TOGETHER))
    return [coefficients for batch in batches for coefficients in _fit_adjacent(network, data, batch)]


def _fit_on_nearest_cells(
    network: Network,
    count: int,
    data: TrainingData,
    graph: Graph,
    sample: np.ndarray,
    *,
    fitted: Sequence[np.ndarray],
) -> tuple[str, np.ndarray, int]:
    """Sites with the same nearest cells share a design matrix, and in the graph a matrix product."""
    neighbourhoods, site_count = _neighbourhoods(data, count), len(data.site_lat)
    outputs = data.targets.shape[1] * len(network.output_distribution.parameters)

    # One batched product needs equal sizes, so groups are cut into tiles of `tile` sites, padded with zeros.
    tile = int(np.ceil(site_count / len(neighbourhoods)))
    tile_columns: list[np.ndarray] = []
    tile_weights: list[np.ndarray] = []
    slot, bias = np.empty(site_count, int), np.empty((outputs, site_count))
    expected = np.empty((len(sample), outputs, site_count))
    for (columns, sites), coefficients in zip(neighbourhoods, fitted, strict=True):
        slopes, bias[:, sites] = coefficients[..., 1:], coefficients[..., 0].T
        expected[..., sites] = (slopes @ sample[:, columns].T).T + bias[:, sites]
        slot[sites] = len(tile_columns) * tile + np.arange(len(sites))
        padded = np.pad(slopes, ((0, -len(sites) % tile), (0, 0), (0, 0)))
        tile_weights.extend(padded.reshape(-1, tile * outputs, len(columns)))
        tile_columns.extend(columns for _ in range(len(padded) // tile))

    # With the batch last, both gathers copy whole rows.
    by_column = graph.add("Transpose", graph.add("Flatten", INPUT))
    tiles = graph.add("MatMul", np.stack(tile_weights), graph.add("Gather", by_column, np.stack(tile_columns)))
    rows = (slot * outputs + np.arange(outputs)[:, None]).ravel()
    ordered = graph.add("Gather", graph.add("Flatten", tiles, axis=2), rows)
    result = graph.add("Add", graph.add("Transpose", ordered), bias.ravel())
    return result, expected, site_count * (len(tile_columns[0]) + 1)


def _fit_on_components(
    network: Network, boxes: tuple[Region, ...], data: TrainingData, graph: Graph, sample: np.ndarray
) -> tuple[str, np.ndarray, int]:
    outputs = data.targets.shape[1] * len(network.output_distribution.parameters)
    flat, results, expected, terms = graph.add("Flatten", INPUT), [], [], 0
    regions = _regions(boxes, data)
    for cells, sites in regions:
        columns = _columns_of(cells, data.inputs)
        projection, offset = principal_components(data.inputs, columns)
        coefficients = _regress(network, project(data.inputs, columns, projection, offset), data.targets, sites)
        terms += len(sites) * coefficients.shape[2]
        weights = coefficients.T.reshape(-1, outputs * len(sites))
        components = graph.add("Gemm", graph.add("Gather", flat, columns, axis=1), projection, offset)
        results.append(graph.reshape(graph.add("Gemm", components, weights[1:], weights[0]), 0, outputs, -1))
        values = (sample[:, columns] @ projection + offset) @ weights[1:] + weights[0]
        expected.append(values.reshape(len(sample), outputs, -1))
    order = np.argsort(np.concatenate([sites for _, sites in regions]))
    if len(results) > 1:
        results = [graph.add("Gather", graph.add("Concat", *results, axis=2), order, axis=2)]
    return results[0], np.concatenate(expected, axis=2)[..., order], terms


def _regions(boxes: tuple[Region, ...], data: TrainingData) -> list[tuple[np.ndarray, np.ndarray]]:
    """The cells and sites of each region. A site takes the first box that holds it, else the domain."""
    regions, free = [], np.ones(len(data.site_lat), bool)
    for box in boxes:
        sites = np.flatnonzero(free & _inside(box, data.site_lat, data.site_lon))
        cells = np.flatnonzero(_inside(box, data.input_lat, data.input_lon))
        if len(sites) and not len(cells):
            raise InputError(f"the region lon {box.lon}, lat {box.lat} holds no predictor cell: widen it")
        free[sites] = False
        regions.append((cells, sites))
    if regions and free.all():
        raise InputError("no site lies in any of the model's `regions`: check the boxes, or remove them")
    regions.append((np.arange(data.input_lat.size), np.flatnonzero(free)))
    return [(cells, sites) for cells, sites in regions if len(sites)]


def _inside(box: Region, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    west, east = box.lon
    return ((lon - west) % 360 <= ((east - west) % 360 or 360)) & (lat >= box.lat[0]) & (lat <= box.lat[1])


def principal_components(inputs: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The projection (columns, components) and offset that give the leading components, at unit variance.

    `columns` index a day's flattened inputs. Subspace iteration never forms the covariance matrix, and
    widens its basis until the components that explain 95% of the variance lie well inside it.
    """
    mean = sum(block.sum(0) for block in _rows(inputs, columns)) / len(inputs)
    total = sum(((block - mean) ** 2).sum() for block in _rows(inputs, columns)) / len(inputs)

    def covariance_times(basis: np.ndarray) -> np.ndarray:
        product = np.zeros_like(basis)
        for block in _rows(inputs, columns):
            block -= mean
            product += block.T @ (block @ basis)
        return product / len(inputs)

    width, full = 64, min(len(columns), len(inputs))
    while True:
        basis = np.random.default_rng(0).standard_normal((len(columns), min(width, full)))
        for _ in range(_POWER_STEPS):
            basis = np.linalg.qr(covariance_times(basis))[0]
        variances, rotation = np.linalg.eigh(basis.T @ covariance_times(basis))
        variances, rotation = variances[::-1].clip(1e-12), rotation[:, ::-1]
        count = int(np.searchsorted(np.cumsum(variances), EXPLAINED * total)) + 1
        if count <= 0.75 * width or width >= full:
            projection = basis @ rotation[:, :count] / np.sqrt(variances[:count])
            return projection, -mean @ projection
        width *= 2


def project(inputs: np.ndarray, columns: np.ndarray, projection: np.ndarray, offset: np.ndarray) -> np.ndarray:
    return np.concatenate([block @ projection + offset for block in _rows(inputs, columns)])


def _rows(inputs: np.ndarray, columns: np.ndarray) -> Iterator[np.ndarray]:
    for days in blocks(len(inputs), inputs[0].size):
        yield inputs[days].reshape(days.stop - days.start, -1)[:, columns].astype(float)
