"""From a network's distribution parameters to values."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from deepesd.days import iso, month_of
from deepesd.errors import InputError, WorkError
from deepesd.model.draws import Draws, Sampling
from deepesd.model.metadata import ModelMetadata
from deepesd.model.sun import from_network_units, possible_values
from deepesd.model.weather.joint import component_parameters, temperatures_of
from deepesd.targets import TargetVariable
from deepesd.variables import GAMMA_OFFSET, WET_DAY

_CLEANER_AIR = np.float32(1.04)  # how far a change signal may take the sunshine beyond the clearest observed sky
OutputCorrection = np.ndarray | Callable[[np.ndarray, np.ndarray, int], np.ndarray] | None


def sample(
    metadata: ModelMetadata,
    parameters: np.ndarray,
    days: np.ndarray,
    sampling: Sampling,
    correction: OutputCorrection = None,
) -> np.ndarray:
    """Turn parameters (days, variables, parameters, sites) into values (days, variables, sites), float32 in CMIP units.

    `correction` is that of a change signal: as for `corrected`, or a function of values, days and realization.
    """
    require_mode(metadata, sampling.mode)
    with np.errstate(over="ignore", invalid="ignore"):
        values = from_network_units(metadata, _drawn(metadata, parameters, days, sampling), days, sampling.calendar)
    # Under weather, joint temperatures each have draws of their own, which could cross.
    ordered = metadata.ordered or (sampling.mode == "weather" and len(metadata.variables) > 1)
    if ordered:
        values = np.sort(values, axis=1)
    if correction is not None:
        if callable(correction):
            values = correction(values, days, sampling.realization)
        else:
            values = corrected(values, correction, metadata.quantity)
        if ordered:  # each variable may have a correction of its own
            values = np.sort(values, axis=1)
    if sampling.mode == "weather" and metadata.quantity.is_share_of_sunlight and (tails := metadata.weather[0].tails):
        clear_sky = _CLEANER_AIR * tails.ceilings[month_of(days) - 1, None]
        values = np.minimum(values, from_network_units(metadata, clear_sky, days, sampling.calendar))
    values = possible_values(metadata, values, days, sampling.calendar)
    if not np.isfinite(values).all():
        day = iso(days[np.isfinite(values).all(axis=(1, 2)).argmin()])
        raise WorkError(f"the predicted distribution of {metadata.variables[0]} overflows on {day}")
    return metadata.quantity.from_model_units(values).astype(np.float32, copy=False)


def expected_values(
    metadata: ModelMetadata, parameters: np.ndarray, days: np.ndarray, sampling: Sampling
) -> np.ndarray:
    """The mean of all that a sampling mode could draw, in model units."""
    if sampling.mode == "weather":
        by_variable = enumerate(metadata.weather)
        values = np.stack(
            [each.calibration.mean(metadata.distribution, parameters[:, n]) for n, each in by_variable], 1
        )
    elif sampling.mode == "stochastic":
        values = metadata.distribution.mean(parameters)
    else:  # the other modes take their wet days from a threshold, as the deterministic one does
        values = _drawn(metadata, parameters, days, replace(sampling, mode="deterministic"))
    values = from_network_units(metadata, values, days, sampling.calendar)
    return possible_values(metadata, values, days, sampling.calendar)


def _drawn(metadata: ModelMetadata, parameters: np.ndarray, days: np.ndarray, sampling: Sampling) -> np.ndarray:
    """(days, variables, sites), as the network's distribution describes them."""
    if sampling.mode == "weather":
        records = metadata.weather[0].records  # only joint temperatures that are drawn as components have them
        drawn = parameters if records is None else component_parameters(parameters)
        by_variable = [
            generator.values(metadata.distribution, drawn[:, place], generator.scores(sampling, days), days)
            for place, generator in enumerate(metadata.weather)
        ]
        values = np.stack(by_variable, axis=1)
        return values if records is None else temperatures_of(values, parameters, records[month_of(days) - 1])
    draws = Draws(
        sampling=sampling,
        variables=metadata.variables,
        days=days,
        sites=len(metadata.sites),
        wet_logit=metadata.wet_logit,
        dependence=metadata.dependence,
    )
    return metadata.distribution.sample(parameters, draws)


def corrected(values: np.ndarray, correction: np.ndarray, quantity: TargetVariable) -> np.ndarray:
    """Add a difference to values in model units, or multiply them by a ratio that is given as its logarithm."""
    if quantity.change == "difference":
        return values + correction
    scaled = values * np.exp(correction)
    if not quantity.has_dry_days:
        return scaled
    # Which days are wet is the network's to say.
    return np.where(values >= WET_DAY, np.maximum(scaled, 1), np.minimum(scaled, np.maximum(values, GAMMA_OFFSET)))


def require_mode(metadata: ModelMetadata, mode: str) -> None:
    if mode not in metadata.distribution.all_modes:
        raise InputError(f"sampling {mode!r} is not among {', '.join(metadata.distribution.all_modes)}")
    if mode == "weather" and not metadata.weather:
        raise InputError("sampling 'weather' needs a model that was trained with periods.folds")
