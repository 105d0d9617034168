"""A finished run once more, in functions that autograd can follow.

The settings and every stepsize are those of the run, so only the data vary. Each iteration is a
checkpoint: the backward pass keeps a few images for each, and does its work again.
"""

import itertools
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchbilevel import _checks
from torchbilevel.monitoring.history import History
from torchbilevel.objectives.denoising import ResumedProx
from torchbilevel.objectives.priors import prox_within
from torchbilevel.optim import updates
from torchbilevel.optim.iiba import pass_order
from torchbilevel.solving import direct, iterations, learned_steps, stepsizes
from torchbilevel.solving.data_term import DataFit, fittable
from torchbilevel.solving.problem import Problem
from torchbilevel.solving.settings import Settings, is_direct
from torchbilevel.solving.start import first_image

Iteration = Callable[..., tuple[Any, ...]]
"""From (k, λ, μ, image, *state) to the next (image, *state)."""


def attached(
    image: Tensor, problem: Problem, settings: Settings, history: History, start: Tensor | None
) -> Tensor:
    """The image that the run gave, with the derivative in ``problem.sinograms``."""
    problem, margin = fittable(problem, settings), settings.margin or 0
    if settings.method != "fbp" and not history.rows:  # the data are all zero, and so is the image
        return image + 0 * problem.sinograms.sum()
    if is_direct(settings):
        x, noise = direct.backprojected(direct.prepared(problem, settings), settings)
        x = direct.all_finished(x, noise, settings, problem.constraint)
    else:
        wide = problem.widened(margin)
        x = first_image(wide, settings) if start is None else problem.padded(start, wide)
        iteration, state = _METHODS[settings.method](wide, settings, x)
        count = min(history.rows - 1, settings.iterations or 0)
        for k, sizes in enumerate(zip(history["lr"][:count], history["mu"][:count], strict=True)):
            if _checks.has_tangent(problem.sinograms):
                x, *state = iteration(k, *sizes, x, *state)
            else:
                x, *state = checkpoint(iteration, k, *sizes, x, *state, use_reentrant=False)
        if steps := history.rows - 1 - count:
            *_, x = itertools.islice(learned_steps.iterates(wide, settings, x), steps)
        x = problem.cropped(x, wide)
    return image + (x - x.detach())


def _fiba(problem: Problem, settings: Settings, start: Tensor) -> tuple[Iteration, list[Any]]:
    fit = DataFit(problem, settings)
    lipschitz = stepsizes.lipschitz(problem, settings)

    def iteration(
        k: int, lr: float, mu: float, x: Tensor, previous: Tensor, t: float, dual: Any
    ) -> tuple[Any, ...]:
        prior, constraint = iterations.operators(problem, settings, mu)
        if isinstance(prior, ResumedProx):
            prior.dual = dual
        _, gradient = fit.value_and_gradient(x, k, lr * lipschitz)
        sizes: dict[str, Any] = {"lr": lr, "mu": mu, "zeta": iterations.NO_CAP}
        steps, t, _ = updates.fiba(
            x, gradient, previous, t, prior=prior, constraint=constraint, **sizes
        )
        return steps.projected, steps.descended, t, getattr(prior, "dual", None)

    return iteration, [start, 1.0, None]


def _iiba(problem: Problem, settings: Settings, start: Tensor) -> tuple[Iteration, list[Any]]:
    parts = iterations.subset_fits(problem, settings)

    def iteration(k: int, lr: float, mu: float, x: Tensor) -> tuple[Tensor]:
        for i in pass_order(len(parts), 0, k):
            x = updates.descend(x, parts[i].value_and_gradient(x, k)[1], lr)
        return (updates.finish(x, x, mu, problem.prior, problem.constraint).projected,)

    return iteration, []


def _fista(problem: Problem, settings: Settings, start: Tensor) -> tuple[Iteration, list[Any]]:
    fit = DataFit(problem, settings)

    def iteration(
        k: int, lr: float, mu: float, x: Tensor, ahead: Tensor, t: float
    ) -> tuple[Any, ...]:
        descended = updates.descend(ahead, fit.value_and_gradient(ahead, k)[1], lr)
        new, (t, share) = (
            prox_within(problem.prior, descended, mu, problem.constraint),
            updates.nesterov(t),
        )
        return new, updates.add_scaled(new, share, new - x), t

    return iteration, [start, 1.0]


_METHODS = {"fiba": _fiba, "iiba": _iiba, "fista": _fista}
