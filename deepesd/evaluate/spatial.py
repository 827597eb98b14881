"""Whether a day's map hangs together: correlation between sites, and extremes of the area mean."""

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from deepesd.days import month_of
from deepesd.evaluate import statistics
from deepesd.evaluate.series import TimeIndex, in_model_units, time_pieces
from deepesd.evaluate.sites import layout_of, ratio, site_areas, site_lon_lat, weighted_mean
from deepesd.regrid.grid import unit_vectors
from deepesd.targets import target_variable

_EARTH_RADIUS = 6371.0  # km
_LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # cells
_MOST_ADJACENT, _MOST_PER_DISTANCE = 8000, 400  # pairs; a median needs no more
_STATION_CLASSES = 6
_DAYS_AT_ONCE = 128


def spatial_structure(field: xr.DataArray, variable: str, sites: np.ndarray) -> xr.Dataset:
    """The median Pearson correlation of pairs of sites by distance, and the 98th percentile of the area mean.

    `sites` marks those to use. The first distance is that of adjacent cells, or of each station's nearest.
    Values are taken about their calendar month's mean, or the seasons would correlate everything. Those of a
    variable with dry days are taken as they are.
    """
    layout, sites = layout_of(field), np.ravel(sites)
    lon, lat = site_lon_lat(layout)
    points = unit_vectors(lat, lon)
    classes = _pairs(layout.shape, points, sites)
    first, second = np.concatenate([np.empty((2, 0), int), *classes], axis=1)
    days = TimeIndex.of(field).days
    season = np.zeros_like(days) if target_variable(variable).has_dry_days else month_of(days) - 1
    sums, weights = np.zeros((6, 12, len(first))), site_areas(layout)[sites]
    area_mean = np.empty(len(days))
    for piece, values in time_pieces(field):
        for start in range(0, len(values), _DAYS_AT_ONCE):
            block = in_model_units(variable, values[start : start + _DAYS_AT_ONCE])
            rows = piece.start + start + np.arange(len(block))
            area_mean[rows] = weighted_mean(block[:, sites], weights)
            for group in np.unique(season[rows]):
                in_group = block[season[rows] == group]
                sums[:, group] += _pair_sums(in_group[:, first], in_group[:, second])
    correlation = _pooled_correlation(sums)
    distance = 2 * _EARTH_RADIUS * np.arcsin(np.linalg.norm(points[first] - points[second], axis=1) / 2)
    members = np.split(np.arange(len(first)), np.cumsum([pairs.shape[1] for pairs in classes]))[:-1]
    return xr.Dataset(
        {
            "neighbour_correlation": (
                "distance",
                np.array([statistics.median(correlation[each]) for each in members]),
                {"long_name": "median correlation between sites", "units": "1"},
            ),
            "area_mean_p98": (
                (),
                statistics.quantiles(area_mean, 0.98)[0],
                {"long_name": "98th percentile of the area mean", "units": target_variable(variable).model_units},
            ),
        },
        {"distance": ("distance", np.array([np.median(distance[each]) for each in members]), {"units": "km"})},
    )


def _pair_sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    valid = np.isfinite(first + second)
    first, second = np.where(valid, first, 0), np.where(valid, second, 0)
    return np.array([each.sum(axis=0) for each in (valid, first, second, first**2, second**2, first * second)])


def _pooled_correlation(sums: np.ndarray) -> np.ndarray:
    count, x, y, xx, yy, xy = sums
    count = np.maximum(count, 1)
    spreads = [(square - total**2 / count).sum(axis=0) for total, square in ((x, xx), (y, yy))]
    varies = (spreads[0] > 1e-10 * xx.sum(axis=0)) & (spreads[1] > 1e-10 * yy.sum(axis=0))
    return ratio((xy - x * y / count).sum(axis=0), np.sqrt(np.where(varies, spreads[0] * spreads[1], 0)))


def _pairs(shape: tuple[int, ...], points: np.ndarray, sites: np.ndarray) -> list[np.ndarray]:
    """Site numbers (2, pair) for each class of distance, nearest first."""
    rng = np.random.default_rng(0)
    classes = _grid_pairs(shape, sites) if len(shape) == 2 else _station_pairs(points, sites, rng)
    return [
        rng.permutation(pairs, axis=1)[:, : _MOST_PER_DISTANCE if number else _MOST_ADJACENT]
        for number, pairs in enumerate(classes)
        if pairs.size
    ]


def _grid_pairs(shape: tuple[int, ...], sites: np.ndarray) -> list[np.ndarray]:
    number, classes = np.arange(sites.size).reshape(shape), []
    for lag in _LAGS:
        both_ways = [np.stack([cells[:-lag].ravel(), cells[lag:].ravel()]) for cells in (number, number.T)]
        pairs = np.concatenate(both_ways, axis=1)
        classes.append(pairs[:, sites[pairs].all(axis=0)])
    return classes


def _station_pairs(points: np.ndarray, sites: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    placed = np.flatnonzero(sites & np.isfinite(points).all(axis=1))
    if len(placed) < 2:
        return []
    two = placed[KDTree(points[placed]).query(points[placed], k=2)[1]]
    nearest = np.unique(np.sort(two, axis=1), axis=0).T
    some = rng.permutation(placed)[:300]
    pairs = some[np.array(np.triu_indices(len(some), 1))]
    apart = np.linalg.norm(points[pairs[0]] - points[pairs[1]], axis=1)
    order = np.argsort(apart)
    usual_nearest = np.median(np.linalg.norm(points[nearest[0]] - points[nearest[1]], axis=1))
    further = order[apart[order] > usual_nearest]
    return [nearest, *np.array_split(pairs[:, further], _STATION_CLASSES, axis=1)]
