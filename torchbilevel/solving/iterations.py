"""The iterations of each method, with settings that are all filled in.

Steps of sizes λ on the data and μ on the prior track the minimiser of f0 + γ f1 with γ = H μ / λ,
where H = 1 + 1/2 + ... + 1/J. As μ / λ vanishes, a bilevel run therefore passes through the
regularised images from smooth to sharp. μ is set such that the last iteration has the chosen γ.
"""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from torchbilevel.objectives.constraints import Constraint
from torchbilevel.objectives.denoising import ResumedProx
from torchbilevel.objectives.priors import Prior
from torchbilevel.optim import FIBA, FISTA, IIBA, PowerDecay, updates
from torchbilevel.optim.iiba import pass_order
from torchbilevel.solving import stepsizes
from torchbilevel.solving.data_term import DataFit
from torchbilevel.solving.problem import Problem
from torchbilevel.solving.settings import Settings

USUAL_COUNT = 60
"""The iterations that a run from zero takes, if its stepsize is the longest."""

NO_CAP = 1e20
"""A ζ with which neither FIBA's counter nor its cap acts. Any smaller one would have a unit."""


_SETTLING = 0.25  # the share of the run over which λ and μ shrink together, which clears the ripple
_VIEWS_IN_SUBSET, _MOST_SUBSETS = 8, 16
_FAST_MU_POWER = 0.5  # a start from FBP needs less of a descent
_IIBA_POWERS = {"lr_power": 0.1, "mu_power": 0.19}  # the slowest decay that Theorem 2 allows for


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


def operators(
    problem: Problem, settings: Settings, mu: float | None
) -> tuple[Prior, Constraint | None]:
    """The prior and the constraint that FIBA is given."""
    if settings.scheme != "fast" or mu == 0:
        return problem.prior, problem.constraint
    # The prox keeps the constraint. Clipping the noise before it would brighten the air.
    return ResumedProx.of(problem.prior, problem.constraint), None


def subset_fits(problem: Problem, settings: Settings) -> list[DataFit]:
    count = min(max(problem.geometry.views // _VIEWS_IN_SUBSET, 1), _MOST_SUBSETS)
    return [DataFit(problem.views(slice(i, None, count)), settings) for i in range(count)]


def optimizer_for(
    problem: Problem, settings: Settings, x: Tensor, lr: float, mu: float | None = None
) -> FIBA:
    """FIBA with the scheme's operator on the prior. With no ``mu``, the caller sets it."""
    prior, constraint = operators(problem, settings, mu)
    return FIBA([x], lr, mu or 0.0, prior=prior, constraint=constraint, zeta=NO_CAP)


def _settle(group: dict[str, float], k: int, count: int) -> None:
    factor = min((count - k) / (_SETTLING * count), 1)
    group["lr"], group["mu"] = group["lr"] * factor, group["mu"] * factor


def _fiba(problem: Problem, settings: Settings, x: Tensor, count: int) -> Iterator[Iterate]:
    fit, fast = DataFit(problem, settings), settings.scheme == "fast"
    lipschitz, power = stepsizes.lipschitz(problem, settings), _FAST_MU_POWER if fast else 1.0
    lr, mu = stepsizes.last(problem, settings, lipschitz)
    optimizer = optimizer_for(problem, settings, x, lr, mu * count**power)
    scheduler, group = PowerDecay(optimizer, mu_power=power), optimizer.param_groups[0]
    for k in range(count):
        if not fast:
            _settle(group, k, count)
        f0, x.grad = fit.value_and_gradient(x, k, group["lr"] * lipschitz)
        yield Iterate(x, f0, group["lr"], group["mu"])
        optimizer.step()
        scheduler.step()


def _iiba(problem: Problem, settings: Settings, x: Tensor, count: int) -> Iterator[Iterate]:
    whole, parts = DataFit(problem, settings), subset_fits(problem, settings)
    subsets = len(parts)
    lipschitz = max(stepsizes.lipschitz(fit.problem, settings) for fit in parts)
    lr, mu = stepsizes.last(problem, settings, lipschitz)
    # λ starts at the safe size and falls, and the last μ must fall with it to keep the weight.
    mu *= updates.decay(count - 1, _IIBA_POWERS["lr_power"] - _IIBA_POWERS["mu_power"])
    optimizer = IIBA(
        [x], lr, mu, prior=problem.prior, subsets=subsets, constraint=problem.constraint
    )
    scheduler, group = PowerDecay(optimizer, **_IIBA_POWERS), optimizer.param_groups[0]
    for k in range(count):
        _settle(group, k, count)
        yield Iterate(x, whole.value(whole.prediction(x)), group["lr"], group["mu"])
        for i in pass_order(subsets, 0, k):
            _, x.grad = parts[i].value_and_gradient(x, k)
            optimizer.step()
        scheduler.step()


def _fista(problem: Problem, settings: Settings, x: Tensor, count: int) -> Iterator[Iterate]:
    assert settings.weight is not None
    fit = DataFit(problem, settings)
    lr, weight = 1 / stepsizes.lipschitz(problem, settings), settings.weight * settings.smoothness
    optimizer = FISTA([x], lr, weight, prior=problem.prior, constraint=problem.constraint)

    def closure() -> None:
        _, x.grad = fit.value_and_gradient(x, k)

    for k in range(count):  # noqa: B007 (the closure reads it)
        yield Iterate(x, fit.value(fit.prediction(x)), lr, lr * weight)
        optimizer.step(closure)
