"""Isotropic total variation, with backward differences."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbilevel import _checks
from torchbilevel.core import backends, cpu
from torchbilevel.objectives.constraints import Constraint, project
from torchbilevel.objectives.priors import Prior, Size, checked_size, image_axes

_PROX_TOLERANCE, _PROX_ITERATIONS, _PROX_CHECK_EVERY = 1e-4, 500, 10


class TotalVariation(Prior):
    """f1(x) = Σ √((x[i, j] − x[i−1, j])² + (x[i, j] − x[i, j−1])²), one value for each image.

    The step is J subgradient steps of sizes μ, μ/2, ..., μ/J, fused in the compiled core unless a
    derivative is needed. A pixel whose gradient vanishes adds nothing to the subgradient.

    The steps' own derivative explodes, because one of size s expands every difference that is
    shorter than 4s. So autograd is given that of a step that divides by max(|∇x|, 4s) in place of
    |∇x|, which is how the loss changes at large. With ``epsilon``, derivatives are exact.

    Args:
        steps: J.
        periodic: whether the first row and column are neighbours of the last, as in the paper.
            If not, their differences are zero.
        epsilon: makes the prior smooth. A gradient of length g < ε adds g² / 2ε, and a longer one
            g − ε / 2. Steps should then be shorter than ε / 4.
        ndim: 3 adds the difference to the slice before, and gives one value for each volume. The
            top slice is never a neighbour of the bottom one. Each 4 above is then a 6.
    """

    epsilon = 0.0

    def __init__(
        self, *, steps: int = 10, periodic: bool = True, epsilon: float = 0.0, ndim: int = 2
    ) -> None:
        super().__init__(steps=steps, ndim=_checks.count("ndim", ndim, least=2, most=3))
        self.periodic, self.epsilon = bool(periodic), _checks.non_negative("epsilon", epsilon)

    def forward(self, x: Tensor) -> Tensor:
        x = self._checked(x)
        if x.is_cpu and not self.epsilon and can_fuse(x):
            return cpu.variation(x, self.ndim, self.periodic)
        gradient, axes = differences(x, self.ndim, self.periodic), image_axes(self, x)
        if self.epsilon:
            length = _length(gradient, self.epsilon)
            return ((gradient.square().sum(0) / length + length - self.epsilon) / 2).sum(axes)
        square, flat = _squared_norm(gradient)
        return square.sqrt().masked_fill(flat, 0).sum(axes)

    def step(self, x: Tensor, mu: Size) -> Tensor:
        x, mu = self._checked(x), checked_size("mu", mu)
        one_size = not isinstance(mu, Tensor) or (mu.ndim == 0 and mu.is_cpu)
        if one_size and not self.epsilon and can_fuse(x, mu):
            kernels = backends.kernels_for(x.device)
            return kernels.variation_steps(x, self.ndim, self.periodic, self.steps, float(mu))
        return super().step(x, mu)

    def _checked(self, x: Tensor) -> Tensor:
        if (x := _checks.floating("The image", x)).ndim < self.ndim:
            raise ValueError(
                f"The prior takes volumes, but the image has shape {tuple(x.shape)}. Give it an "
                "axis of slices, or use TotalVariation(ndim=2)."
            )
        return x

    def prox(self, x: Tensor, weight: Size) -> Tensor:
        """The minimiser of weight · f1(y) + ½‖y − x‖², which has no closed form.

        Beck and Teboulle's dual method (IEEE Trans. Image Process. 18, 2009) runs until the duality
        gap is 1e-4 of the prior's term, or for 500 iterations.
        """
        return self._prox_within(x, weight, None)

    def _prox_within(self, x: Tensor, weight: Size, constraint: Constraint | None) -> Tensor:
        x, weight = self._checked(x), checked_size("weight", weight)
        if not isinstance(weight, Tensor) and weight == 0:
            return project(x, constraint)
        dual = ahead = x.new_zeros(self.ndim, *x.shape)
        curvature = torch.as_tensor(
            4 * self.ndim * weight + self.epsilon, dtype=x.dtype, device=x.device
        )
        curvature = curvature.where(curvature > 0, 1)
        result, done = x, torch.zeros((), dtype=torch.bool, device=x.device)
        for k in range(1, _PROX_ITERATIONS + 1):
            y = project(x - weight * outflow(ahead), constraint)
            moved = (
                ahead
                + (differences(y, self.ndim, self.periodic) - self.epsilon * ahead) / curvature
            )
            previous, dual = dual, shortened(moved)
            ahead = dual + (k - 1) / (k + 2) * (dual - previous)
            if k % _PROX_CHECK_EVERY == 0:
                y = project(x - weight * outflow(dual), constraint)
                attained = differences(y, self.ndim, self.periodic) - self.epsilon / 2 * dual
                attained = (dual * attained).sum((0, *image_axes(self, x)))
                # An image that is done stays as it is, so that a batch's others have no say in it.
                result = torch.where(done[(..., *[None] * self.ndim)], result, y)
                done = done | (attained >= (1 - _PROX_TOLERANCE) * self(y))
                if done.all():
                    break
        return result

    def _single_step(self, x: Tensor, mu: Size) -> Tensor:
        gradient = differences(x, self.ndim, self.periodic)
        if self.epsilon:
            return x - mu * outflow(gradient / _length(gradient, self.epsilon))
        square, flat = _squared_norm(gradient.detach())
        size = mu.detach() if isinstance(mu, Tensor) else mu
        exact = x.detach() - size * outflow(
            (gradient.detach() / square.sqrt()).masked_fill(flat, 0)
        )
        if not any(
            _checks.needs_derivative(v) or (isinstance(v, Tensor) and _checks.is_traced(v))
            for v in (x, mu)
        ):
            return exact
        smooth = x - mu * outflow(gradient / _length(gradient, 2 * self.ndim * mu))
        return exact + (smooth - smooth.detach())

    def _is_smooth(self) -> bool:
        return self.epsilon > 0

    def _lipschitz(self, pixels: int) -> float:
        return math.sqrt(4 * self.ndim * pixels)

    def extra_repr(self) -> str:
        return ", ".join(
            f"{key}={getattr(self, key)}" for key in ("steps", "periodic", "epsilon", "ndim")
        )


def differences(x: Tensor, ndim: int, periodic: bool) -> Tensor:
    """D x: the backward differences along each of the last axes, stacked in front."""

    def along(axis: int) -> Tensor:
        wraps = periodic and axis > -3  # the top slice is no neighbour of the bottom one
        return x.diff(dim=axis, prepend=x.narrow(axis, -1 if wraps else 0, 1))

    return torch.stack([along(axis) for axis in range(-ndim, 0)])


def outflow(field: Tensor) -> Tensor:
    """Dᵀ. Where an axis does not wrap, the entries that roll round are zero."""
    parts = [part - part.roll(-1, axis) for axis, part in enumerate(field, -len(field))]
    return sum(parts[1:], parts[0])


def shortened(field: Tensor) -> Tensor:
    """The nearest field whose vectors are no longer than 1."""
    return field * field.square().sum(0).clamp(min=1).rsqrt()


def can_fuse(x: Tensor, *others: Any) -> bool:
    tensors = [value for value in (x, *others) if isinstance(value, Tensor)]
    return not any(
        _checks.is_traced(tensor) or _checks.needs_derivative(tensor) for tensor in tensors
    ) and backends.serves(x.device)


def _length(gradient: Tensor, least: Size) -> Tensor:
    """max(|gradient|, least), and never so small that a derivative would leave the dtype."""
    square = gradient.square().sum(0).clamp(min=torch.finfo(gradient.dtype).tiny ** 0.5)
    return square.sqrt().clamp(min=least)


def _squared_norm(gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient's squared norm, with 1 where it is flat so that no derivative is NaN."""
    square = gradient.square().sum(0)
    flat = square < torch.finfo(square.dtype).tiny
    return square.masked_fill(flat, 1), flat
