"""The minimiser of f0 + weight · f1 as a layer, differentiated by the implicit function theorem."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from torchbilevel import _autodiff, _checks
from torchbilevel.nn import smooth
from torchbilevel.objectives.constraints import Constraint, checked_constraint, project
from torchbilevel.objectives.data import L1, DataTerm, LeastSquares, checked_projector
from torchbilevel.objectives.priors import Prior, checked_prior, is_smooth
from torchbilevel.projectors.base import Projector


class Minimizer(nn.Module):
    """x(b) = argmin f0(x) + weight · f1(x) over the constraint, for smooth f0 and f1.

    With g the objective's gradient and H its Hessian on the pixels that the constraint leaves free,
    dx = −H⁻¹ dg. The backward pass solves that by conjugate gradients, so no iteration is stored.
    Gradients reach the sinogram, ``weights``, ``weight`` and the prior's parameters. They are of
    first order only. Either solve warns if it has not converged.

    Args:
        projector: R.
        prior: a smooth, convex f1, such as ``TotalVariation(epsilon=...)`` or :class:`RidgePrior`.
        weight: a number or a tensor, with one value or one for each image. An ``nn.Parameter``
            becomes one of the layer's.
        data_term: called as ``data_term(projector, sinogram, weights=weights)``.
        constraint: None, or a set with flat sides, such as :class:`NonNegative`.
        tolerance: what may be left of each solve's residual, relative to the prior's pull.
        iterations: the most that each solve takes.
    """

    def __init__(
        self,
        projector: Projector,
        *,
        prior: Prior,
        weight: float | Tensor,
        data_term: Callable[..., DataTerm] = LeastSquares,
        constraint: Constraint | None = None,
        tolerance: float = 1e-4,
        iterations: int = 10_000,
    ) -> None:
        super().__init__()
        if not is_smooth(checked_prior(prior)):
            raise ValueError(
                f"Minimizer needs a prior with a second derivative, and {prior!r} has none. Use "
                "TotalVariation(epsilon=...), RidgePrior, Prior(function), or an unrolled method."
            )
        self.projector, self.prior, self.data_term = checked_projector(projector), prior, data_term
        self.weight = (
            weight if isinstance(weight, Tensor) else _checks.non_negative("weight", weight)
        )
        self.constraint = checked_constraint(constraint)
        self.tolerance = _checks.positive("tolerance", tolerance)
        self.iterations = _checks.count("iterations", iterations)

    def forward(
        self,
        sinogram: Tensor,
        start: Tensor | None = None,
        *,
        weights: Tensor | None = None,
        weight: float | Tensor | None = None,
    ) -> Tensor:
        """``start`` only saves iterations. ``weight`` stands in for the layer's in this call."""
        data = self.data_term(self.projector, sinogram, weights=weights)
        if isinstance(data, L1):
            raise ValueError("Minimizer needs a smooth data term, and L1 is not. Use Huber.")
        shape = self.projector.geometry.image_shape
        blank = data.sinogram.new_zeros(*data.sinogram.shape[: -len(shape)], *shape)
        factor = _checked_weight(self.weight if weight is None else weight, blank, len(shape))

        def pull(x: Tensor) -> Tensor:
            return factor * _autodiff.gradient(self.prior, x)

        problem = smooth.Problem(
            data.gradient, pull, self.constraint, max(len(shape), self.prior.ndim)
        )
        with torch.no_grad():
            start = blank if start is None else blank + _checks.floating("start", start, shape)
            x, step, left = smooth.minimise(problem, start, self.tolerance, self.iterations)
        self._warn_if_short("The minimiser", left)
        if not torch.is_grad_enabled():
            return x
        with torch.no_grad():
            outside = x - step * problem.gradient(x)
        if not problem.gradient(x).requires_grad:
            return x
        at = x.clone().requires_grad_()
        gradient = problem.gradient(at)

        def solve(direction: Tensor) -> Tensor:
            free = _freedom(self.constraint, outside, direction)

            def curvature(v: Tensor) -> Tensor:
                return free(torch.autograd.grad(gradient, at, v, retain_graph=True)[0])

            result, left = smooth.solve(
                curvature, free(direction), problem.ndim, self.tolerance, self.iterations
            )
            self._warn_if_short("The minimiser's gradient", left)
            return result

        return _Implicit.apply(gradient, x, solve)

    def _warn_if_short(self, what: str, left: float) -> None:
        if not left <= 1:
            warnings.warn(
                f"{what} has not converged in {self.iterations} iterations: its residual is "
                f"{left:.3g} times the tolerance. Raise iterations or the tolerance, or make the "
                "prior smoother.",
                stacklevel=2,
            )

    def extra_repr(self) -> str:
        return f"constraint={self.constraint}, tolerance={self.tolerance:g}"


class _Implicit(torch.autograd.Function):
    """Gives the minimiser, and passes −H⁻¹ times its gradient on to the objective's gradient."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, x: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, direction: Tensor) -> tuple[Tensor, None, None]:
        return -ctx.solve(direction), None, None


def _freedom(
    constraint: Constraint | None, outside: Tensor, probe: Tensor
) -> Callable[[Tensor], Tensor]:
    """The projection onto the directions in which the minimiser may move."""
    if constraint is None:
        return lambda v: v
    pulled_back = torch.func.vjp(lambda y: project(y, constraint), outside)[1]
    (once,) = pulled_back(probe)
    if torch.dist(pulled_back(once)[0], once) > 1e-4 * once.norm():
        raise ValueError(
            f"The minimiser lies on a curved side of {constraint!r}, where Minimizer has no "
            "gradient. Use a Box, or an unrolled method."
        )
    return lambda v: pulled_back(v)[0]


def _checked_weight(weight: float | Tensor, blank: Tensor, ndim: int) -> Tensor:
    factor = torch.as_tensor(weight, dtype=blank.dtype, device=blank.device)
    if not (factor >= 0).all() or not factor.isfinite().all():
        raise ValueError(
            f"weight must be finite and not negative, but is {factor.min().item():.4g}. To learn "
            "it, learn its logarithm, and call the layer with weight=log_weight.exp()."
        )
    if factor.numel() == 1:
        return factor.reshape(())
    if factor.numel() != blank.shape[:-ndim].numel():
        raise ValueError(
            f"weight has shape {tuple(factor.shape)}, but the batch is "
            f"{tuple(blank.shape[:-ndim])}. Give one weight, or one for each image."
        )
    return factor.reshape(*blank.shape[:-ndim], *[1] * ndim)
