"""AdamW and its schedule."""

import math

import torch
from torch import Tensor
from torch.optim.adamw import adamw

_WARM_UP = 0.2


class AdamW:
    """torch's fused update. Its optimizer classes would first import the compiler, for two seconds."""

    def __init__(self, parameters: list[Tensor], rate: float, weight_decay: float) -> None:
        self.parameters, self.rate, self.weight_decay = parameters, rate, weight_decay
        self.means = [torch.zeros_like(values) for values in parameters]
        self.squares = [torch.zeros_like(values) for values in parameters]
        self.steps = [torch.zeros((), device=values.device) for values in parameters]

    def state(self) -> list[Tensor]:
        return [*self.means, *self.squares, *self.steps]

    def step(self, share_of_rate: float) -> None:
        """Apply the gradients, and free them."""
        gradients = [values.grad for values in self.parameters if values.grad is not None]
        with torch.no_grad():
            adamw(
                self.parameters,
                gradients,
                self.means,
                self.squares,
                [],
                self.steps,
                fused=True,
                amsgrad=False,
                beta1=0.9,
                beta2=0.999,
                lr=self.rate * share_of_rate,
                weight_decay=self.weight_decay,
                eps=1e-8,
                maximize=False,
            )
        for values in self.parameters:
            values.grad = None


def one_cycle(done: float) -> float:
    """The share of the peak learning rate when the share `done` of the steps is behind."""
    if done < _WARM_UP:
        return 0.04 + 0.96 * done / _WARM_UP
    return (1 + math.cos(math.pi * (done - _WARM_UP) / (1 - _WARM_UP))) / 2
