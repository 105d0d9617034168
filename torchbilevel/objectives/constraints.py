"""Feasible sets, with their projections. ``constraint=None`` stands for the whole space."""

import math
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from torchbilevel import _checks


class Constraint(Protocol):
    def project(self, x: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Box:
    """Images whose values lie between ``low`` and ``high``, either of which may be infinite."""

    low: float
    high: float

    def __post_init__(self) -> None:
        for name, open_end in (("low", -math.inf), ("high", math.inf)):
            value = getattr(self, name)
            vars(self)[name] = open_end if value == open_end else _checks.number(name, value)
        if self.low > self.high:
            raise ValueError(f"low is {self.low}, above high, {self.high}. Swap them.")

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high)


class NonNegative(Box):
    """Images without negative values."""

    def __init__(self) -> None:
        super().__init__(0.0, math.inf)

    def __repr__(self) -> str:
        return "NonNegative()"


def project(x: Tensor, constraint: Constraint | None) -> Tensor:
    return x if constraint is None else constraint.project(x)


def checked_constraint(constraint: Constraint | None) -> Constraint | None:
    if constraint is not None and (
        isinstance(constraint, type) or not hasattr(constraint, "project")
    ):
        raise TypeError(
            "constraint must be None or an object with a project method, such as NonNegative(), "
            f"but is {constraint!r}."
        )
    return constraint
