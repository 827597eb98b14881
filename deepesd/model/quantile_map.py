"""Monotone maps of daily values, as piecewise straight lines through some knots."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class QuantileMap:
    """Takes each of the `old` values to the `new` one. Both are (knots, ...), and broadcast against the values.

    Beyond the outer knots a value is shifted as they are, or for a ratio, scaled.
    """

    old: np.ndarray
    new: np.ndarray
    is_ratio: bool

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Map (days, ...) values. Their order is kept."""
        old = np.maximum.accumulate(self.old, axis=0).astype(np.float32)
        new = np.maximum.accumulate(self.new, axis=0).astype(np.float32)
        ends = new[[0, -1]] / np.maximum(old[[0, -1]], 1e-6) if self.is_ratio else np.ones_like(old[[0, -1]])
        slopes = np.concatenate([ends[:1], np.diff(new, axis=0) / np.maximum(np.diff(old, axis=0), 1e-6), ends[1:]])
        offsets = np.concatenate([new[:1], new]) - slopes * np.concatenate([old[:1], old])
        segments = np.zeros(values.shape, np.int8)
        for knot in old:
            segments += values > knot
        places = segments * np.intp(old[0].size) + np.arange(old[0].size).reshape(old[0].shape)
        mapped = slopes.take(places) * values + offsets.take(places)
        return np.where(values > 0, mapped, 0) if self.is_ratio else mapped
