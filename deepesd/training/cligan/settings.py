"""What a recipe may say about a model of annual maxima."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from deepesd.training.settings import Section

LossTerm = Literal["adversarial", "content", "structural"]
ALL_TERMS: tuple[LossTerm, ...] = ("adversarial", "content", "structural")


class MaximaModel(Section):
    """CliGAN, or a baseline: its generator on the mean absolute error, or the principal-component network."""

    method: Literal["cligan", "mae", "pca"] = "cligan"
    losses: Annotated[tuple[LossTerm, ...], Field(min_length=1)] = ALL_TERMS
    iterations: int = Field(default=300, ge=1, le=1_000_000)
    device: Literal["cpu", "cuda"] = "cpu"

    @model_validator(mode="after")
    def _losses_are_read(self) -> Self:
        if self.method != "cligan" and self.losses != ALL_TERMS:
            raise ValueError(f"`losses` switches the terms of cligan; the baseline {self.method} has its own loss")
        return self
