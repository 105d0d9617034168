"""Isotropic total variation, with backward differences."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbilevel import _checks
from torchbilevel.core import kernels, library
from torchbilevel.objectives.constraints import Constraint, project
from torchbilevel.objectives.priors import Prior, Size, checked_size

_PROX_TOLERANCE, _PROX_ITERATIONS, _PROX_CHECK_EVERY = 1e-4, 500, 10


class TotalVariation(Prior):
    """f1(x) = Σ √((x[i, j] − x[i−1, j])² + (x[i, j] − x[i, j−1])²), one value for each image.

    The step is J subgradient steps of sizes μ, μ/2, ..., μ/J, fused in the compiled core unless a
    derivative is needed. A pixel whose gradient vanishes adds nothing to the subgradient.

    Args:
        steps: J.
        periodic: whether the first row and column are neighbours of the last, as in the paper.
            If not, their differences are zero.
    """

    def __init__(self, *, steps: int = 10, periodic: bool = True) -> None:
        super().__init__(steps=steps)
        self.periodic = bool(periodic)

    def forward(self, x: Tensor) -> Tensor:
        x = _checks.floating("The image", x)
        if x.is_cpu and _can_fuse(x):
            return kernels.variation(_stacked(x), self.periodic).reshape(x.shape[:-2])
        down, across = self._differences(x)
        square, flat = _squared_norm(down, across)
        return square.sqrt().masked_fill(flat, 0).sum((-2, -1))

    def step(self, x: Tensor, mu: Size) -> Tensor:
        x, mu = _checks.floating("The image", x), checked_size("mu", mu)
        one_size = not isinstance(mu, Tensor) or (mu.ndim == 0 and mu.is_cpu)
        if one_size and _can_fuse(x, mu):
            images = kernels.variation_steps(_stacked(x), float(mu), self.steps, self.periodic)
            return images.reshape(x.shape)
        return super().step(x, mu)

    def prox(self, x: Tensor, weight: Size) -> Tensor:
        """The minimiser of weight · f1(y) + ½‖y − x‖², which has no closed form.

        Beck and Teboulle's dual method (IEEE Trans. Image Process. 18, 2009) runs until the duality
        gap is 1e-4 of the prior's term, or for 500 iterations.
        """
        return self._prox_within(x, weight, None)

    def _prox_within(self, x: Tensor, weight: Size, constraint: Constraint | None) -> Tensor:
        x, weight = _checks.floating("The image", x), checked_size("weight", weight)
        if not isinstance(weight, Tensor) and weight == 0:
            return project(x, constraint)
        dual = ahead = x.new_zeros(2, *x.shape)
        result, done = x, torch.zeros((), dtype=torch.bool, device=x.device)
        for k in range(1, _PROX_ITERATIONS + 1):
            y = project(x - weight * self._transposed(*ahead), constraint)
            moved = ahead + torch.stack(self._differences(y)) / (8 * weight)
            previous, dual = dual, moved * moved.square().sum(0).clamp(min=1).rsqrt()
            ahead = dual + (k - 1) / (k + 2) * (dual - previous)
            if k % _PROX_CHECK_EVERY == 0:
                y = project(x - weight * self._transposed(*dual), constraint)
                attained = (dual * torch.stack(self._differences(y))).sum((0, -2, -1))
                # An image that is done stays as it is, so that a batch's others have no say in it.
                result = torch.where(done[..., None, None], result, y)
                done = done | (attained >= (1 - _PROX_TOLERANCE) * self(y))
                if done.all():
                    break
        return result

    def _single_step(self, x: Tensor, mu: Size) -> Tensor:
        down, across = self._differences(x)
        square, flat = _squared_norm(down, across)
        # Dividing keeps the derivative in range, where that of 1 / norm would overflow.
        norm = square.sqrt()
        units = ((difference / norm).masked_fill(flat, 0) for difference in (down, across))
        return x - mu * self._transposed(*units)

    def _differences(self, x: Tensor) -> tuple[Tensor, Tensor]:
        edge = slice(-1, None) if self.periodic else slice(0, 1)
        return x.diff(dim=-2, prepend=x[..., edge, :]), x.diff(dim=-1, prepend=x[..., edge])

    @staticmethod
    def _transposed(down: Tensor, across: Tensor) -> Tensor:
        # Without the periodic boundary, the entries that roll round are zero.
        return (down - down.roll(-1, -2)) + (across - across.roll(-1, -1))

    def _lipschitz(self, pixels: int) -> float:
        return math.sqrt(8 * pixels)

    def extra_repr(self) -> str:
        return f"steps={self.steps}, periodic={self.periodic}"


def _squared_norm(down: Tensor, across: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient's squared norm, with 1 where it is flat so that no derivative is NaN."""
    square = down.square() + across.square()
    flat = square < torch.finfo(square.dtype).tiny
    return square.masked_fill(flat, 1), flat


def _stacked(x: Tensor) -> Tensor:
    return x.reshape(math.prod(x.shape[:-2]), *x.shape[-2:])


def _can_fuse(x: Tensor, *others: Any) -> bool:
    tensors = [value for value in (x, *others) if isinstance(value, Tensor)]
    return not any(
        _checks.is_traced(tensor) or _checks.needs_derivative(tensor) for tensor in tensors
    ) and library.serves(x.device)
