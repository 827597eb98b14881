"""Under `calibration: full`, joint temperatures are drawn as a midrange, a daily range, and the mean's place in it.

Drawn one by one, their range would be the difference of two noisy values: too often near zero, and sometimes huge.
Arrays have the variables, or these components, along their second axis.
"""

import numpy as np

from deepesd.days import month_of, runs_of

_LEAST_RANGE = 0.3  # K; in a smaller one, the mean has no place to speak of
_SMALL_RANGE = 4  # K; below this the range is drawn like its logarithm, and above like itself
_BEYOND_A_RECORD = 0.25  # the share of the way beyond it that is kept
_USUAL_CHANCE = 1  # standard deviations from what the network expects, which are never held back
_LOG_VARIANCES = (0, np.log(0.1**2))  # first guesses for the range and for the place. Each site's are fitted


def components_of(temperatures: np.ndarray) -> np.ndarray:
    """Give the midrange, the range on an unbounded scale and, of three temperatures, the place from 0 to 1."""
    low, high = temperatures[:, 0], temperatures[:, -1]
    width = high - low
    components = [(low + high) / 2, np.log(np.expm1(np.clip(width, _LEAST_RANGE, 100) / _SMALL_RANGE))]
    if temperatures.shape[1] == 3:
        components.append(np.clip((temperatures[:, 1] - low) / np.where(width >= _LEAST_RANGE, width, np.nan), 0, 1))
    return np.stack(components, axis=1)


def component_parameters(parameters: np.ndarray) -> np.ndarray:
    """Turn the temperatures' Gaussian (days, variables, parameters, sites) into those of the components."""
    converted = np.empty_like(parameters)
    converted[:, :, 0] = np.nan_to_num(components_of(parameters[:, :, 0]), nan=0.5)
    converted[:, 0, 1] = parameters[:, :, 1].mean(axis=1)
    for place in range(1, parameters.shape[1]):
        converted[:, place, 1] = _LOG_VARIANCES[place - 1]
    return converted


def temperatures_of(components: np.ndarray, parameters: np.ndarray, records: np.ndarray) -> np.ndarray:
    """The way back from `components_of`, given the temperatures' `parameters` and each day's `records_of`.

    A warm midrange and a wide range can add up to a day that neither is alone. So chance takes a day only a little
    beyond a record. What the network itself expects is not held back, and so a change of climate passes.
    """
    highest, lowest, narrowest = records[:, 0], -records[:, 1], -records[:, 2]
    width = _SMALL_RANGE * np.logaddexp(0, components[:, 1])
    width += (1 - _BEYOND_A_RECORD) * np.maximum(narrowest - width, 0)
    reach = _USUAL_CHANCE * np.exp(parameters[:, :, 1] / 2)
    low, high = components[:, 0] - width / 2, components[:, 0] + width / 2
    too_cold = np.maximum(np.minimum(lowest, parameters[:, 0, 0] - reach[:, 0]) - low, 0)
    too_hot = np.maximum(high - np.maximum(highest, parameters[:, -1, 0] + reach[:, -1]), 0)
    # The whole day moves, so that its range stays as it was drawn.
    low += (1 - _BEYOND_A_RECORD) * (too_cold - too_hot)
    middle = [low + width * components[:, 2].clip(0, 1)] if components.shape[1] == 3 else []
    return np.stack([low, *middle, low + width], axis=1)


def records_of(temperatures: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Find each season's highest maximum, and negated, its lowest minimum and narrowest range: (12, 3, sites)."""
    records = np.full((12, 3, temperatures.shape[2]), np.nan, np.float32)
    for run in runs_of(month_of(days)):
        low, high = temperatures[run, 0], temperatures[run, -1]
        season = (month_of(days[run.start]) + np.arange(-2, 1)) % 12
        records[season] = np.fmax(records[season], np.fmax.reduce(np.stack([high, -low, low - high], axis=1)))
    return np.where(np.isnan(records), np.inf, records)
