"""The sunlight at the top of the atmosphere, of which a network predicts the share that reaches the ground."""

import numpy as np

from deepesd.days import Period, day_of_year, year_of
from deepesd.model.metadata import ModelMetadata
from deepesd.targets import TargetVariable

SOLAR_CONSTANT = 1361  # W m-2
# Under this daily mean, in W m-2, twilight and an instrument's offset outweigh the sun, and a share means nothing.
_NEARLY_DARK = 5

# Spencer's (1971) series in the angle of the year: for each harmonic from 0, the weights of its cosine and sine.
_DECLINATION = ((0.006918, 0), (-0.399912, 0.070257), (-0.006758, 0.000907), (-0.002697, 0.00148))  # radians
_NEARNESS = ((1.000110, 0), (0.034221, 0.001280), (0.000719, 0.000077))  # (mean distance / distance) squared


def top_of_atmosphere(days: np.ndarray, calendar: str, lat: np.ndarray) -> np.ndarray:
    """The daily mean on a level surface, as (days, sites) in W m-2. It is zero in the polar night.

    A year of any calendar is one orbit, so the seasons of a 360-day year stay in their months.
    """
    years, year_of_day = np.unique(year_of(days), return_inverse=True)
    lengths = np.array([len(Period.of_years(year, year).days(calendar)) for year in years.tolist()])
    angle = (2 * np.pi * day_of_year(days, calendar) / lengths[year_of_day])[:, None]
    declination = _series(_DECLINATION, angle)
    parallels, parallel_of_site = np.unique(np.radians(lat, dtype=float), return_inverse=True)
    # The sine of the sun's height is `steady + swing * cos(hour angle)`.
    steady, swing = np.sin(parallels) * np.sin(declination), np.cos(parallels) * np.cos(declination)
    sunset = np.arccos(np.clip(-steady / swing, -1, 1))
    mean = SOLAR_CONSTANT / np.pi * _series(_NEARNESS, angle) * (steady * sunset + swing * np.sin(sunset))
    return np.maximum(mean, 0).astype(np.float32)[:, parallel_of_site]


def _series(weights: tuple[tuple[float, float], ...], angle: np.ndarray) -> np.ndarray:
    return np.sum([a * np.cos(k * angle) + b * np.sin(k * angle) for k, (a, b) in enumerate(weights)], axis=0)


def to_network_units(
    quantity: TargetVariable, values: np.ndarray, days: np.ndarray, calendar: str, lat: np.ndarray
) -> np.ndarray:
    """From (days, variables, sites) in model units to what a distribution describes. A dark day becomes a gap."""
    if not quantity.is_share_of_sunlight:
        return values
    sunlight = top_of_atmosphere(days, calendar, lat)[:, None]
    return values / np.where(sunlight >= _NEARLY_DARK, sunlight, np.nan)


def from_network_units(metadata: ModelMetadata, values: np.ndarray, days: np.ndarray, calendar: str) -> np.ndarray:
    """The way back from `to_network_units`, at all of a model's sites."""
    if not metadata.quantity.is_share_of_sunlight:
        return values
    return values * _sunlight_at_sites(metadata, days, calendar)


def possible_values(metadata: ModelMetadata, values: np.ndarray, days: np.ndarray, calendar: str) -> np.ndarray:
    """Values in model units, held within the variable's bounds and under the top of the atmosphere."""
    if metadata.quantity.is_share_of_sunlight:
        values = np.minimum(values, _sunlight_at_sites(metadata, days, calendar))
    return metadata.quantity.within_bounds(values)


def _sunlight_at_sites(metadata: ModelMetadata, days: np.ndarray, calendar: str) -> np.ndarray:
    return top_of_atmosphere(days, calendar, metadata.site_lat_lon()[0])[:, None]
