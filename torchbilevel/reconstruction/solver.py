"""Running a method with settings that are all filled in.

Steps of sizes λ on the data and μ on the prior track the minimiser of f0 + γ f1 with γ = H μ / λ,
where H = 1 + 1/2 + ... + 1/J. As μ / λ vanishes, a bilevel run therefore passes through the
regularised images from smooth to sharp. μ is set such that the last iteration has the chosen γ.
"""

import collections
import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from torchbilevel.objectives.priors import total_step
from torchbilevel.optim import FIBA, FISTA, IIBA, PowerDecay, updates
from torchbilevel.optim.iiba import pass_order
from torchbilevel.projectors import coverage
from torchbilevel.reconstruction import measures
from torchbilevel.reconstruction.fit import Fit
from torchbilevel.reconstruction.problem import Problem
from torchbilevel.reconstruction.settings import Settings

NO_CAP = 1e20
"""A ζ with which neither FIBA's counter nor its cap acts. Any smaller one would have a unit."""

LONGEST_STEP = 0.025
"""The last μ, at most, as a share of the image's level: subgradient steps leave a ripple like μ."""

_SETTLING = 0.25  # the share of the run over which λ and μ shrink together, which clears the ripple
_LARGE = 1024
_ITERATIONS, _MOST_ITERATIONS = 60, 300
_IIBA_POWERS = {"lr_power": 0.1, "mu_power": 0.19}


class Iterate(NamedTuple):
    """An image, its f0, and the stepsizes of the iteration that is about to leave it."""

    image: Tensor
    f0: Tensor
    lr: float
    mu: float


def iterates(problem: Problem, settings: Settings, x: Tensor) -> Iterator[Iterate]:
    """Update ``x`` in place, and yield before each iteration."""
    assert settings.iterations is not None
    method = {"fiba": _fiba, "iiba": _iiba, "fista": _fista}[settings.method]
    return method(problem, settings, x, settings.iterations)


def trial_settings(problem: Problem) -> Settings:
    """With the weight that the noise suggests, and no search."""
    weight = measures.noise_weight(problem, measures.noise(problem))
    return Settings(weight=weight, level=measures.level(problem), iterations=_ITERATIONS)


def trial(problem: Problem, settings: Settings) -> float:
    """The f0 + γ f1 that a run reaches, by which two versions of a problem can be compared."""
    (last,) = collections.deque(iterates(problem, settings, problem.blank()), maxlen=1)
    return float((last.f0 + settings.weight * problem.prior(last.image)).sum())


def stepsizes(problem: Problem, weight: float, lr: float, longest: float) -> tuple[float, float]:
    """λ ≤ ``lr`` and μ ≤ ``longest`` that amount to this weight."""
    mu_for_lr = weight / total_step(problem.prior)
    lr = min(lr, longest / mu_for_lr) if mu_for_lr and longest else lr
    return lr, lr * mu_for_lr


def enough_iterations(problem: Problem, settings: Settings, guess: float) -> int:
    """Momentum covers a distance that grows as λ k², so a shorter λ takes more iterations."""
    lr, _ = _last_stepsizes(problem, settings, Fit(problem, settings).lipschitz())
    damped = Fit(problem, settings.model_copy(update={"data_term": "least-squares"}))
    count = _ITERATIONS / math.sqrt(lr * damped.lipschitz())
    if 0 < (share := (settings.weight or 0) * settings.smoothness / guess) < 1 / 8:
        count /= math.sqrt(8 * share)  # on nearly exact data, the prior's steps are very short
    if coverage.has_wedge(problem.geometry.angles):
        count *= 3  # in a missing wedge, only the prior moves the image
    if min(problem.geometry.image_shape) >= _LARGE and problem.geometry.views <= _LARGE / 4:
        count *= 2 / 3  # few views are well conditioned, and each large iteration is dear
    if settings.method == "iiba":
        count *= 2  # it has subsets, but no momentum
    return min(_MOST_ITERATIONS, 5 * round(count / 5))


def _last_stepsizes(problem: Problem, settings: Settings, lipschitz: float) -> tuple[float, float]:
    assert settings.weight is not None
    assert settings.level is not None
    weight, longest = settings.weight * settings.smoothness, LONGEST_STEP * settings.level
    return stepsizes(problem, weight, 1 / lipschitz, longest)


def _settle(group: dict[str, float], k: int, count: int) -> None:
    factor = min((count - k) / (_SETTLING * count), 1)
    group["lr"], group["mu"] = group["lr"] * factor, group["mu"] * factor


def _fiba(problem: Problem, settings: Settings, x: Tensor, count: int) -> Iterator[Iterate]:
    fit = Fit(problem, settings)
    lipschitz = fit.lipschitz()
    lr, mu = _last_stepsizes(problem, settings, lipschitz)
    optimizer = FIBA(
        [x], lr, mu * count, prior=problem.prior, constraint=problem.constraint, zeta=NO_CAP
    )
    scheduler, group = PowerDecay(optimizer), optimizer.param_groups[0]
    for k in range(count):
        _settle(group, k, count)
        f0, x.grad = fit.value_and_gradient(x, k, group["lr"] * lipschitz)
        yield Iterate(x, f0, group["lr"], group["mu"])
        optimizer.step()
        scheduler.step()


def _iiba(problem: Problem, settings: Settings, x: Tensor, count: int) -> Iterator[Iterate]:
    subsets = min(max(problem.geometry.views // 8, 1), 16)
    whole = Fit(problem, settings)
    fits = [Fit(problem.views(slice(i, None, subsets)), settings) for i in range(subsets)]
    lr, mu = _last_stepsizes(problem, settings, max(fit.lipschitz() for fit in fits))
    # λ starts at the safe size and falls, and the last μ must fall with it to keep the weight.
    mu *= updates.decay(count - 1, _IIBA_POWERS["lr_power"] - _IIBA_POWERS["mu_power"])
    optimizer = IIBA(
        [x], lr, mu, prior=problem.prior, subsets=subsets, constraint=problem.constraint
    )
    scheduler, group = PowerDecay(optimizer, **_IIBA_POWERS), optimizer.param_groups[0]
    for k in range(count):
        _settle(group, k, count)
        yield Iterate(x, whole.data(x), group["lr"], group["mu"])
        for i in pass_order(subsets, 0, k):
            _, x.grad = fits[i].value_and_gradient(x, k)
            optimizer.step()
        scheduler.step()


def _fista(problem: Problem, settings: Settings, x: Tensor, count: int) -> Iterator[Iterate]:
    assert settings.weight is not None
    fit = Fit(problem, settings)
    lr, weight = 1 / fit.lipschitz(), settings.weight * settings.smoothness
    optimizer = FISTA([x], lr, weight, prior=problem.prior, constraint=problem.constraint)

    def closure() -> None:
        _, x.grad = fit.value_and_gradient(x, k)

    for k in range(count):  # noqa: B007 (the closure reads it)
        yield Iterate(x, fit.data(x), lr, lr * weight)
        optimizer.step(closure)
