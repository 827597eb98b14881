"""Neighbouring days as extra channels."""

from collections.abc import Sequence

import numpy as np


def context_rows(ordinals: np.ndarray, wanted: np.ndarray, offsets: Sequence[int]) -> np.ndarray:
    """For each wanted day and offset, the row of `ordinals` (sorted day numbers) to use.

    An offset never reaches across a gap or past an end: the last day before it stands in.
    """
    rows = np.arange(len(ordinals))
    stretch = ordinals - rows
    own = np.searchsorted(ordinals, wanted)
    first, last = np.searchsorted(stretch, stretch[own]), np.searchsorted(stretch, stretch[own], "right") - 1
    return np.clip(own[:, None] + np.asarray(offsets), first[:, None], last[:, None])


def stack_context(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(days, channels, y, x) to (wanted days, offsets * channels, y, x), all channels of one offset together."""
    return values[rows].reshape(len(rows), -1, *values.shape[2:])


def context_names(channels: Sequence[str], offsets: Sequence[int]) -> list[str]:
    """`ta850` for the day itself, `ta850_m1` for the day before and `ta850_p1` for the day after."""
    suffixes = [f"_{'m' if offset < 0 else 'p'}{abs(offset)}" if offset else "" for offset in offsets]
    return [channel + suffix for suffix in suffixes for channel in channels]
