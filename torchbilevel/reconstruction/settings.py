"""What a reconstruction is run with. Each field is also a config key and a flag."""

from typing import Literal, Self

from pydantic import Field, model_validator

from torchbilevel._text import Options


class Settings(Options):
    """The settings of :func:`reconstruct`. One that is None is chosen from the data.

    A result's settings are all filled in. With them, a slice's image depends on that slice alone.
    """

    method: Literal["fiba", "iiba", "fista", "fbp"] = Field(
        default="fiba", description="The algorithm."
    )
    data_term: Literal["least-squares", "huber", "l1"] = Field(
        default="least-squares", description="huber resists outliers. So does l1, which needs iiba."
    )
    smoothness: float = Field(
        default=1.0, gt=0, description="Multiplies the prior's weight: 2 is smoother, 0.5 sharper."
    )
    iterations: int | None = Field(default=None, ge=1, description="How many iterations to take.")
    margin: int | None = Field(
        default=None, ge=0, description="Pixels round the image that take up a wider sample."
    )
    weight: float | None = Field(
        default=None,
        ge=0,
        description="The prior's weight at the last iteration, before smoothness.",
    )
    level: float | None = Field(
        default=None,
        ge=0,
        description="A typical value of the image, which bounds the prior's steps.",
    )
    delta: float | None = Field(
        default=None,
        gt=0,
        description="For huber and l1: the residual beyond which outliers begin.",
    )

    @model_validator(mode="after")
    def _smooth_enough(self) -> Self:
        if self.data_term == "l1" and self.method in ("fiba", "fista"):
            raise ValueError(
                f"{self.method} needs a smooth data term, and l1 is not. Use huber, or iiba"
            )
        return self
