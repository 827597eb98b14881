"""The areas over which maps are averaged."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from deepesd.errors import InputError
from deepesd.evaluate.sites import layout_of, site_areas, site_lon_lat
from deepesd.regrid.grid import extent, west_east

Box = tuple[float, float, float, float]  # west, east, south, north

DOMAIN = "Whole domain"
PRUDENCE: dict[str, Box] = {
    "British Isles (BI)": (-10, 2, 50, 59),
    "Iberian Peninsula (IP)": (-10, 3, 36, 44),
    "France (FR)": (-5, 5, 44, 50),
    "Mid-Europe (ME)": (2, 16, 48, 55),
    "Scandinavia (SC)": (5, 30, 55, 70),
    "Alps (AL)": (5, 15, 44, 48),
    "Mediterranean (MD)": (3, 25, 36, 44),
    "Eastern Europe (EA)": (16, 30, 44, 55),
}
_LEAST_SPAN = 0.25  # of a PRUDENCE box; the mean of one corner must not carry the region's name
_LEAST_COVER = 0.5  # of a region's area


@dataclass(frozen=True)
class Regions:
    """The whole domain first, then each box, as area weights (site, region) that sum to one."""

    layout: xr.DataArray
    names: tuple[str, ...]
    weights: np.ndarray

    @classmethod
    def of(cls, sites: xr.DataArray, boxes: Mapping[str, Box] | None = None) -> "Regions":
        """`sites` is true where there are predictions. Without boxes, the PRUDENCE regions that they span."""
        layout = layout_of(sites)
        used = sites.transpose(*layout.dims).values.ravel().astype(bool)
        lon, lat = site_lon_lat(layout)
        chosen = {DOMAIN: used}
        for name, (west, east, south, north) in (boxes or PRUDENCE).items():
            west, east = west_east((west, east))
            eastward = (lon - west) % 360
            inside = used & (eastward <= east - west) & (lat >= south) & (lat <= north)
            if boxes and not inside.any():
                raise InputError(f"the region {name!r} holds no site; the sites lie at {extent(lat[used], lon[used])}")
            spanned = np.ptp(eastward[inside]) * np.ptp(lat[inside]) if inside.any() else 0
            spans_enough = spanned >= _LEAST_SPAN * (east - west) * (north - south)
            is_whole_domain = (inside == used).all()
            if boxes or (spans_enough and not is_whole_domain):
                chosen[name] = inside
        weights = np.stack(list(chosen.values()), axis=1) * site_areas(layout)[:, None]
        return cls(layout, tuple(chosen), weights / weights.sum(axis=0))

    @property
    def sites(self) -> np.ndarray:
        return self.weights[:, 0] > 0

    def mean(self, values: np.ndarray) -> np.ndarray:
        """(..., site) to (..., region). NaN where under half of a region has values."""
        return self.mean_of_sums(self.sums(values))

    def sums(self, values: np.ndarray, sites: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The weighted total of some sites' values, and their weight. Both add up over blocks of sites."""
        valid, weights = np.isfinite(values), self.weights[sites]
        return np.stack([np.where(valid, values, 0) @ weights, valid @ weights])

    @staticmethod
    def mean_of_sums(sums: np.ndarray) -> np.ndarray:
        total, covered = sums
        return total / np.where(covered >= _LEAST_COVER - 1e-9, covered, np.nan)
