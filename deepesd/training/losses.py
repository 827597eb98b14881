"""The loss of each distribution in `model/distributions.py`."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from deepesd.errors import InputError
from deepesd.model.distributions import CALM, LOG_SHAPE_LIMIT, SHARE_MARGIN
from deepesd.variables import GAMMA_OFFSET, WET_DAY

# Takes the parameters (batch, variables, parameters, sites), the observations (batch, variables, sites) with zero in
# gaps, where those are known, and the spread of the starting values. Gives the sum over the known observations.
Loss = Callable[[Tensor, Tensor, Tensor, float], Tensor]

# The variance's own weights learn at full speed whatever this is, as Adam rescales each gradient.
# A small share keeps it from pulling the shared layers away from the mean.
_VARIANCE_SHARE = 0.05


def _squared_error(parameters: Tensor, observed: Tensor, known: Tensor, spread: float) -> Tensor:
    return ((parameters[:, :, 0] - observed) * known).square().sum() / spread**2


def _split_gaussian(parameters: Tensor, observed: Tensor, known: Tensor, spread: float) -> Tensor:
    """The squared error fits the mean, and the likelihood fits the variance alone."""
    mean, log_variance = parameters.unbind(2)
    squares = ((mean - observed) * known).square()
    misfit = log_variance * known + squares.detach() * torch.exp(-log_variance)
    return squares.sum() / spread**2 + _VARIANCE_SHARE * misfit.sum()


def plain_gaussian(parameters: Tensor, observed: Tensor, known: Tensor, spread: float) -> Tensor:
    """The negative log-likelihood, without its constant. `training.likelihood: plain` asks for it."""
    mean, log_variance = parameters.unbind(2)
    squares = ((mean - observed) * known).square()
    return (log_variance * known + squares * torch.exp(-log_variance)).sum() / 2


def _bernoulli_gamma(parameters: Tensor, rain: Tensor, known: Tensor, spread: float) -> Tensor:
    """The negative log-likelihood. The costly gamma terms are computed for wet days alone."""
    logit, log_shape, log_scale = (values.flatten() for values in parameters.unbind(2))
    rain = rain.flatten()
    wet = rain >= WET_DAY
    occurrence = functional.binary_cross_entropy_with_logits(
        logit, wet.float(), weight=known.flatten().float(), reduction="sum"
    )
    where = wet.nonzero()[:, 0]
    log_amount = (rain[where] - GAMMA_OFFSET).log()
    shape, log_ratio = log_shape.index_select(0, where).exp(), log_amount - log_scale.index_select(0, where)
    return occurrence + (shape.lgamma() - shape * log_ratio + log_ratio.exp() + log_amount).sum()


def _beta(parameters: Tensor, observed: Tensor, known: Tensor, spread: float, upper: float) -> Tensor:
    """The negative log-likelihood of the share of `upper`."""
    logit, log_precision = parameters.unbind(2)
    log_shapes = log_precision + functional.logsigmoid(torch.stack([logit, -logit]))
    a, b = log_shapes.clamp(-LOG_SHAPE_LIMIT, LOG_SHAPE_LIMIT).exp()
    share = (observed / upper).clamp(SHARE_MARGIN, 1 - SHARE_MARGIN)
    log_density = (a - 1) * share.log() + (b - 1) * (-share).log1p() + (a + b).lgamma() - a.lgamma() - b.lgamma()
    return -(log_density * known).sum()


def _split_gamma(parameters: Tensor, observed: Tensor, known: Tensor, spread: float) -> Tensor:
    """The gamma deviance fits the mean, and the squared errors fit the shape.

    The likelihood's shape would answer to the calms, and give storms that are far too strong.
    """
    log_mean, log_shape = parameters.unbind(2)
    log_ratio = (observed.clamp(min=CALM).log() - log_mean) * known
    deviance = 2 * (log_ratio.expm1() - log_ratio)
    misfit = log_ratio.detach().expm1().square() * log_shape.exp() - log_shape * known
    return deviance.sum() / spread**2 + _VARIANCE_SHARE * misfit.sum()


LOSSES: dict[str, Loss] = {
    "mse": _squared_error,
    "gaussian": _split_gaussian,
    "bernoulli-gamma": _bernoulli_gamma,
    "gamma": _split_gamma,
    "beta": partial(_beta, upper=1),
    "beta-percent": partial(_beta, upper=100),
}


def loss_for(distribution: str) -> Loss:
    if distribution not in LOSSES:
        raise InputError(f"networks have no loss for the distribution {distribution}: use one of {', '.join(LOSSES)}")
    return LOSSES[distribution]
