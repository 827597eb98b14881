"""Sites at a coarser grid's resolution, and the smooth way back."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from deepesd.regrid.grid import Grid
from deepesd.regrid.weights import locate, weights

_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class CoarseCells:
    """The cells of a coarse grid that are the nearest of some site."""

    index: np.ndarray  # flat positions in that grid
    centres: Grid
    averaging: sparse.csr_array  # (cells, sites)
    bilinear: sparse.csr_array  # (sites, cells)

    @classmethod
    def of(cls, coarse: Grid, lat: np.ndarray, lon: np.ndarray) -> "CoarseCells":
        sites = Grid.of_points(lat, lon)
        index, cell_of_site, counts = np.unique(locate(coarse, sites).nearest, return_inverse=True, return_counts=True)
        membership = sparse.csr_array((np.ones(len(lat)), (cell_of_site, np.arange(len(lat)))))
        bilinear = weights(coarse, sites, "bilinear")[:, index] + 1e-9 * membership.T
        return cls(
            index,
            centres=Grid.of_points(*(points.ravel()[index] for points in coarse.points())),
            averaging=sparse.csr_array(sparse.diags_array(1 / counts) @ membership),
            bilinear=sparse.csr_array(sparse.diags_array(1 / bilinear.sum(axis=1)) @ bilinear),
        )

    def means(self, values: np.ndarray) -> np.ndarray:
        """(..., sites) to (..., cells)."""
        return (self.averaging @ values.reshape(-1, values.shape[-1]).T).T.reshape(*values.shape[:-1], -1)

    def interpolated(self, values: np.ndarray) -> np.ndarray:
        """(..., cells) to (..., sites), bilinearly."""
        return (self.bilinear @ values.reshape(-1, values.shape[-1]).T).T.reshape(*values.shape[:-1], -1)

    def thinned(self, most: int) -> tuple[np.ndarray, "CoarseCells"]:
        """Choose at most so many sites of each cell, evenly. Returns them, and cells that average over them alone."""
        members = np.split(self.averaging.sorted_indices().indices, self.averaging.indptr[1:-1])
        chosen = [
            own[((np.arange(min(most, len(own))) + 0.5) * len(own) / min(most, len(own))).astype(int)]
            for own in members
        ]
        sites = np.sort(np.concatenate(chosen))
        weights = sparse.diags_array([len(own) / len(some) for own, some in zip(members, chosen, strict=True)])
        return sites, replace(
            self, averaging=sparse.csr_array(weights @ self.averaging[:, sites]), bilinear=self.bilinear[sites]
        )

    def at_sites(self, values: np.ndarray) -> np.ndarray:
        """(..., cells) to (..., sites): a surface without steps at the cells' edges that keeps each cell's mean.

        Bilinear interpolation alone flattens the peaks, so what it loses is interpolated again a few times.
        """
        wanted = values.reshape(-1, values.shape[-1]).T
        surface = self.bilinear @ wanted
        for _ in range(_ROUNDS):
            surface += self.bilinear @ (wanted - self.averaging @ surface)
        return surface.T.reshape(*values.shape[:-1], -1)
