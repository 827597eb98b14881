"""What a trained network needs before it can be sampled: wet-day thresholds and spatial dependence."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from deepesd.model.dependence import fit_dependence
from deepesd.model.distributions import least_wet
from deepesd.model.folder import NETWORK
from deepesd.model.metadata import ModelMetadata
from deepesd.model.runner import batches, open_session, run_network
from deepesd.storage import mapped
from deepesd.variables import WET_DAY

_RESIDUAL_DAYS, _RESIDUAL_VALUES = 2000, 40_000_000
_BLOCK_VALUES = 20_000_000


def calibrated(
    metadata: ModelMetadata,
    folder: Path,
    *,
    inputs: np.ndarray,
    targets: np.ndarray,
    days: np.ndarray,
    scratch: Path,
    is_drawn: bool = True,
) -> ModelMetadata:
    """Add what sampling needs to the metadata, from a run of the folder's network over the training period.

    `targets` are (days, variables, sites), as the network was given them. `scratch` is a folder for large arrays.
    A model that is never drawn from gets no spatial dependence.
    """
    distribution, sites = metadata.distribution, len(metadata.sites)
    if not distribution.can_be_drawn or not (is_drawn or distribution.has_dry_days):
        return metadata
    logit_days = len(days) if distribution.has_dry_days else 0
    logits = mapped(scratch / "logits.npy", (logit_days, sites))
    stride = math.ceil(len(days) / min(_RESIDUAL_DAYS, _RESIDUAL_VALUES // sites))
    middle = len(metadata.variables) // 2  # joint temperatures share one dependence
    scores = []
    session = open_session(folder / NETWORK)
    for batch in batches(days, sites):
        parameters = run_network(session, inputs[batch], days[batch], "the trained network")
        if distribution.has_dry_days:
            logits[batch] = parameters[:, 0, 0]
        if is_drawn:
            kept = np.arange(batch.start, batch.stop) % stride == 0
            scores.append(distribution.normal_score(parameters[kept], targets[batch][kept])[:, middle])
    del session
    dependence = None
    if is_drawn:
        residuals = np.concatenate(scores)
        del scores  # on a large target, they hold hundreds of megabytes
        with threadpool_limits(1):  # the rounding must not depend on the cores at hand
            dependence = fit_dependence(residuals, *metadata.site_lat_lon())
    wet_logit = None
    if distribution.has_dry_days:
        wet_logit = wet_thresholds(logits, targets[:, 0], least_wet(distribution.wet_threshold))
    return replace(metadata, wet_logit=wet_logit, dependence=dependence)


def wet_thresholds(logits: np.ndarray, observed: np.ndarray, wet_day: float = WET_DAY) -> np.ndarray:
    """Per site, the quantile of the predicted logit at the observed share of dry days. Both are (days, sites)."""
    thresholds = np.empty(logits.shape[1], np.float32)
    width = max(_BLOCK_VALUES // len(logits), 1)
    for start in range(0, len(thresholds), width):
        block = slice(start, start + width)
        amounts = np.array(observed[:, block])
        known = np.isfinite(amounts)
        ordered = np.sort(np.where(known, logits[:, block], np.inf), axis=0)
        count = known.sum(axis=0)
        dry_share = (amounts < wet_day).sum(axis=0) / count
        position, sites = dry_share * (count - 1), np.arange(len(count))
        below, above = (ordered[rounded(position).astype(int), sites] for rounded in (np.floor, np.ceil))
        quantile = below + position % 1 * (above - below)
        # A saturated ReLU gives many days one value. If the cut falls among them, they go where most belong.
        under, up_to = ((side(ordered, quantile)).sum(axis=0) for side in (np.less, np.less_equal))
        mostly_dry = (below == above) & (up_to - position < position - under) & (up_to < count)
        quantile = np.where(mostly_dry, (quantile + ordered[np.minimum(up_to, count - 1), sites]) / 2, quantile)
        thresholds[block] = np.select([dry_share == 1, dry_share == 0], [np.inf, -np.inf], quantile)
    return thresholds
