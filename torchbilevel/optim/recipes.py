"""The paper's recipes for the starting image and the stepsizes."""

import itertools
import math
import time
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchbilevel import _checks
from torchbilevel.objectives.constraints import Constraint, project
from torchbilevel.objectives.data import DataTerm, line_integrals, total
from torchbilevel.objectives.priors import Prior
from torchbilevel.optim import updates
from torchbilevel.optim.iiba import IIBA, Subsets
from torchbilevel.optim.schedules import PowerDecay

Objective = Callable[[Tensor], Tensor]


@torch.no_grad()
def constant_start(data: DataTerm) -> Tensor:
    """The constant image whose projections have the data's sum: Σb / Σ(R1) in every pixel."""
    ones = data.sinogram.new_ones(data.projector.geometry.image_shape)
    measured, lengths = (
        total(data, values)[(..., *[None] * ones.ndim)]
        for values in (line_integrals(data), data.projector(ones))
    )
    return (measured / lengths).where(lengths > 0, 0) * ones


@torch.no_grad()
def relative_mu(
    data: Objective | Iterable[Objective],
    x: Tensor,
    lr: float,
    *,
    prior: Prior,
    constraint: Constraint | None = None,
    ratio: float = 1e-2,
) -> float:
    """μ = ratio · ‖x_0 − x_{1/3}‖ / ‖x_{1/3} − O_f1(1, x_{1/3})‖.

    The first step on the prior is then about ``ratio`` times as long as that on the data. The trial
    step of size 1 makes this depend on the data's scale, and on noisy data it is far too small.

    Args:
        data: f0 for FIBA, or its subsets in their order for IIBA (where the paper's ratio is 0.1).
        x: the starting image.
        lr: λ.
        prior: f1.
        constraint: FIBA's, which projects x_{1/3}. IIBA does not.
        ratio: the relative length.
    """
    descended = x
    for term in [data] if callable(data) else data:
        descended = updates.descend(descended, value_and_gradient(term, descended)[1], lr)
    if callable(data):
        descended = project(descended, constraint)
    trial = float(torch.dist(descended, prior.step(descended, 1.0)))
    if trial == 0:
        raise ValueError("The prior's trial step did not move, so it gives no scale. Choose mu.")
    return _checks.positive("ratio", ratio) * float(torch.dist(x, descended)) / trial


def incremental_lr(data: Objective, x: Tensor, subsets: int, *, alpha: float = 0.5) -> float:
    """λ = α s f0(x) / ‖∇f0(x)‖², for IIBA with s subsets."""
    value, gradient = value_and_gradient(data, x)
    if (square := float(gradient.double().square().sum())) == 0:
        raise ValueError("The gradient vanishes at x, which already minimises f0: no step is due.")
    return _checks.positive("alpha", alpha) * _checks.count("subsets", subsets) * value / square


def search_incremental(
    data: DataTerm,
    x: Tensor,
    subsets: int,
    *,
    constraint: Constraint | None = None,
    alphas: Iterable[float] = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0),
    epsilons: Iterable[float] = (0.5, 0.6, 0.7, 0.8, 0.9),
    passes: int = 10,
    seconds: float | None = None,
    order: str = "contiguous",
    seed: int | None = 0,
) -> tuple[float, float]:
    """The (α, ε) with which INC, with λ_k = λ(α) / (k+1)^ε, gets f0 lowest.

    Each pair runs for ``passes`` passes, or for ``seconds`` if that is given. The paper gives each
    4 seconds, which makes the answer depend on the machine. ``order`` and ``seed`` are those of
    :class:`Subsets`.
    """
    unit = incremental_lr(data, x, subsets, alpha=1)
    parts = Subsets(data, subsets, order=order, seed=seed)
    unused = Prior(step=lambda image, mu: image)

    def reached(pair: tuple[float, float]) -> float:
        image, parts.passes = x.detach().clone().requires_grad_(), 0
        optimizer = IIBA(
            [image], pair[0] * unit, 0, prior=unused, subsets=subsets, constraint=constraint
        )
        scheduler, start = PowerDecay(optimizer, lr_power=pair[1]), time.perf_counter()
        while parts.passes < passes if seconds is None else time.perf_counter() - start < seconds:
            run_pass(optimizer, parts, image)
            scheduler.step()
        value = float(data(image.detach()).sum())
        return value if math.isfinite(value) else math.inf

    return min(itertools.product(alphas, epsilons), key=reached)


@torch.no_grad()
def sufficient_decrease(
    data: Objective, x: Tensor, lr: float, *, constraint: Constraint | None = None
) -> bool:
    """Whether f0(y) ≤ f0(x) + ∇f0(x)ᵀ(y − x) + ‖y − x‖² / (2λ) at y = P(x − λ ∇f0(x)).

    It always holds for λ ≤ 1/L. Where it holds at every iterate, Theorem 1 covers a larger λ too.
    """
    value, gradient = value_and_gradient(data, x)
    y = project(updates.descend(x, gradient, _checks.positive("lr", lr)), constraint)
    model = value + float((gradient * (y - x)).sum() + (y - x).square().sum() / (2 * lr))
    return float(data(y).sum()) <= model + 16 * torch.finfo(x.dtype).eps * abs(value)


def value_and_gradient(function: Objective, x: Tensor) -> tuple[float, Tensor]:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = function(x).sum()
        return value.item(), torch.autograd.grad(value, x)[0]


def run_pass(optimizer: IIBA, terms: Iterable[Objective], x: Tensor) -> None:
    with torch.enable_grad():
        for term in terms:
            optimizer.zero_grad()
            term(x).sum().backward()
            optimizer.step()
