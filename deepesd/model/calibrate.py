"""What a trained network needs before it can be sampled: wet-day thresholds and spatial dependence."""

from pathlib import Path

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from deepesd.model.dependence import fit_dependence
from deepesd.model.folder import Dependence
from deepesd.model.runner import batches, run_network
from deepesd.model.session import open_session
from deepesd.variables import GAMMA_OFFSET, WET_DAY

_RESIDUAL_DAYS, _RESIDUAL_VALUES = 2000, 40_000_000
_BLOCK_VALUES = 20_000_000


def calibrate(
    network: Path,
    distribution: str,
    inputs: np.ndarray,
    targets: np.ndarray,
    days: np.ndarray,
    positions: tuple[np.ndarray, np.ndarray],
    scratch: Path,
) -> tuple[np.ndarray | None, Dependence | None]:
    """Run over the training period. `targets` are (days, variables, sites), in degC or mm/day."""
    session, sites = open_session(network), targets.shape[2]
    is_rain = distribution == "bernoulli-gamma"
    logits = np.lib.format.open_memmap(scratch / "logits.npy", "w+", np.float32, (len(days) * is_rain, sites))
    stride = -(-len(days) // min(_RESIDUAL_DAYS, _RESIDUAL_VALUES // sites))
    scores, middle = [], targets.shape[1] // 2
    for batch in batches(days, sites):
        parameters = run_network(session, inputs[batch], days[batch], "the trained network")[:, middle]
        if is_rain:
            logits[batch] = parameters[:, 0]
        if distribution != "mse":
            kept = np.arange(batch.start, batch.stop) % stride == 0
            scores.append(_normal_scores(parameters[kept], targets[batch, middle][kept], is_rain))
    if distribution == "mse":
        return None, None
    with threadpool_limits(1):  # the rounding must not depend on the cores at hand
        dependence = fit_dependence(np.concatenate(scores), *positions)
    return wet_thresholds(logits, targets[:, 0]) if is_rain else None, dependence


def _normal_scores(parameters: np.ndarray, observed: np.ndarray, is_rain: bool) -> np.ndarray:
    if not is_rain:
        return np.clip((observed - parameters[:, 0]) * np.exp(-parameters[:, 1] / 2), -5, 5)
    excess = np.where(observed >= WET_DAY, observed - GAMMA_OFFSET, np.nan)
    probability = special.gammainc(np.exp(parameters[:, 1]), excess * np.exp(-parameters[:, 2]))
    return special.ndtri(np.clip(probability, 1e-5, 1 - 1e-5))


def wet_thresholds(logits: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Per site, the quantile of the predicted logit at the observed share of dry days. Both are (days, sites)."""
    thresholds = np.empty(logits.shape[1], np.float32)
    width = max(_BLOCK_VALUES // len(logits), 1)
    for start in range(0, len(thresholds), width):
        block = slice(start, start + width)
        amounts = np.array(observed[:, block])
        known = np.isfinite(amounts)
        ordered = np.sort(np.where(known, logits[:, block], np.inf), axis=0)
        count = known.sum(axis=0)
        dry_share = (amounts < WET_DAY).sum(axis=0) / count
        position, sites = dry_share * (count - 1), np.arange(len(count))
        below, above = (ordered[rounded(position).astype(int), sites] for rounded in (np.floor, np.ceil))
        quantile = below + position % 1 * (above - below)
        # A saturated ReLU gives many days one value. If the cut falls among them, they go where most belong.
        under, up_to = ((side(ordered, quantile)).sum(axis=0) for side in (np.less, np.less_equal))
        mostly_dry = (below == above) & (up_to - position < position - under) & (up_to < count)
        quantile = np.where(mostly_dry, (quantile + ordered[np.minimum(up_to, count - 1), sites]) / 2, quantile)
        thresholds[block] = np.select([dry_share == 1, dry_share == 0], [np.inf, -np.inf], quantile)
    return thresholds
