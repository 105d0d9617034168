"""Solving smooth problems to a tolerance, with each image of a batch on its own."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.objectives.constraints import Constraint, project

Map = Callable[[Tensor], Tensor]

_POWER_ITERATIONS, _SAFETY = 12, 1.1
_WEAKEST_PULL = 0.01  # of the gradient at a blank image: the scale where the prior hardly pulls
_ROUNDING = 16  # units in the last place


class Problem(NamedTuple):
    data_gradient: Map
    pull: Map  # the weighted prior's gradient
    constraint: Constraint | None
    ndim: int  # of one image

    def gradient(self, x: Tensor) -> Tensor:
        return self.data_gradient(x) + self.pull(x)


def minimise(
    problem: Problem, start: Tensor, tolerance: float, most: int
) -> tuple[Tensor, Tensor, float]:
    """Accelerated projected gradients, with restarts (O'Donoghue and Candès, 2015).

    Returns the minimiser, the stepsize, and the largest residual as a share of what is tolerated.
    """
    ndim, epsilon = problem.ndim, _ROUNDING * torch.finfo(start.dtype).eps
    blank = torch.zeros_like(start)
    first, lipschitz = _norm(problem.gradient(blank), ndim), _curvature(problem, blank)
    x = y = project(start, problem.constraint)
    age, left, last = torch.zeros_like(first), torch.full_like(first, torch.inf), None
    for _ in range(most):
        pull = problem.pull(y)
        gradient = problem.data_gradient(y) + pull
        if last is not None:  # the curvature along the last move corrects the bound
            moved = _norm(y - last[0], ndim)
            seen = _norm(gradient - last[1], ndim) / moved
            steeper = (seen > lipschitz) & (moved > _ROUNDING * epsilon * _norm(y, ndim))
            lipschitz, age = (_SAFETY * seen).where(steeper, lipschitz), age.where(~steeper, 0)
        new, last = project(y - gradient / lipschitz, problem.constraint), (y, gradient)
        scale = _norm(pull, ndim).maximum(_WEAKEST_PULL * first)
        allowed = (tolerance * scale).maximum(epsilon * lipschitz * _norm(y, ndim))
        going = left > 1
        left = _share(lipschitz * _norm(new - y, ndim), allowed).where(going, left)
        age = (age + 1).where(_dot(y - new, new - x, ndim) <= 0, 0)
        new = new.where(going, x)
        x, y = new, new + (age - 1).relu() / (age + 2) * (new - x)
        if not (left > 1).any():
            break
    return x, 1 / lipschitz, float(left.max()) if left.numel() else 0.0


def solve(
    matrix: Map, right: Tensor, ndim: int, tolerance: float, most: int
) -> tuple[Tensor, float]:
    """Conjugate gradients. Also returns the largest residual as a share of what is tolerated."""
    size = _norm(right, ndim)
    residual = direction = right / size.where(size > 0, 1)
    x, square = torch.zeros_like(right), _dot(residual, residual, ndim)
    allowed = max(tolerance, _ROUNDING * torch.finfo(right.dtype).eps) ** 2
    for _ in range(most):
        if not (going := square > allowed).any():
            break
        product = matrix(direction)
        curvature = _dot(direction, product, ndim)
        if not (going := going & (curvature > 0)).any():
            break
        step = (square / curvature).where(going, 0)
        x, residual = x + step * direction, residual - step * product
        before, square = square, _dot(residual, residual, ndim)
        direction = residual + (square / before).where(going, 0) * direction
    return x * size, float((square / allowed).max().sqrt()) if square.numel() else 0.0


def _curvature(problem: Problem, blank: Tensor) -> Tensor:
    """The Hessian's norm at a blank image, where smoothed priors and likelihoods bend most."""
    generator = torch.Generator("cpu").manual_seed(0)
    v = (
        torch.rand(blank.shape[-problem.ndim :], generator=generator, device="cpu").to(blank)
        + blank
    )
    with torch.inference_mode(False), torch.enable_grad():
        at = blank.clone().requires_grad_()
        gradient = problem.gradient(at)
        for _ in range(_POWER_ITERATIONS):
            (v,) = torch.autograd.grad(gradient, at, v, retain_graph=True)
            size = _norm(v, problem.ndim)
            v = v / size.where(size > 0, 1)
    return _SAFETY * size.where(size > 0, 1)


def _share(residual: Tensor, allowed: Tensor) -> Tensor:
    return (residual / allowed).where(residual != 0, 0)


def _dot(a: Tensor, b: Tensor, ndim: int) -> Tensor:
    return (a * b).sum(tuple(range(-ndim, 0)), keepdim=True)


def _norm(x: Tensor, ndim: int) -> Tensor:
    return torch.linalg.vector_norm(x, dim=tuple(range(-ndim, 0)), keepdim=True)
