"""Under `calibration: full`, joint temperatures are drawn as a midrange, a daily range, and the mean's place in it.

Drawn one by one, their range would be the difference of two noisy values: too often near zero, and sometimes huge.
Arrays have the variables, or these components, along their second axis.
"""

import numpy as np

_LEAST_RANGE = 0.3  # K; in a smaller one, the mean has no place to speak of
_LOG_VARIANCES = (
    0,
    np.log(0.1**2),
)  # first guesses for the root of the range and for the place. Each site's are fitted


def components_of(temperatures: np.ndarray) -> np.ndarray:
    """Give the midrange, the root of the range and, if there are three temperatures, the place from 0 to 1."""
    low, high = temperatures[:, 0], temperatures[:, -1]
    width = np.maximum(high - low, 0)
    components = [(low + high) / 2, np.sqrt(width)]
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


def temperatures_of(components: np.ndarray) -> np.ndarray:
    """The way back from `components_of`."""
    width = components[:, 1] ** 2
    low = components[:, 0] - width / 2
    middle = [low + width * components[:, 2].clip(0, 1)] if components.shape[1] == 3 else []
    return np.stack([low, *middle, low + width], axis=1)
