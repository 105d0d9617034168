"""The iterations of each method, with settings that are all filled in.

Steps of sizes λ on the data and μ on the prior track the minimiser of f0 + γ f1 with γ = H μ / λ,
where H = 1 + 1/2 + ... + 1/J. As μ / λ vanishes, a bilevel run therefore passes through the
regularised images from smooth to sharp. μ is set such that the last iteration has the chosen γ.
"""

import collections
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchbilevel.geometry import binning
from torchbilevel.objectives.constraints import Constraint
from torchbilevel.objectives.denoising import ResumedProx
from torchbilevel.objectives.priors import Prior, total_step
from torchbilevel.optim import FIBA, FISTA, IIBA, PowerDecay, updates
from torchbilevel.optim.iiba import pass_order
from torchbilevel.projectors import coverage
from torchbilevel.projectors.filtered import fbp
from torchbilevel.reconstruction import fit as fits
from torchbilevel.reconstruction import measures
from torchbilevel.reconstruction.fit import Fit
from torchbilevel.reconstruction.problem import Problem
from torchbilevel.reconstruction.settings import Settings, updated

NO_CAP = 1e20
"""A ζ with which neither FIBA's counter nor its cap acts. Any smaller one would have a unit."""

# The last μ, at most, as a share of the image's level. Subgradient steps leave a ripple like μ.
# The prox leaves none, but its longer steps need more damping, which costs contrast.
_LONGEST_STEP = {"plain": 0.025, "fast": 0.1}

_SETTLING = 0.25  # the share of the run over which λ and μ shrink together, which clears the ripple
_ITERATIONS, _MOST_ITERATIONS = 60, 300  # at the longest stepsize, and whatever slows a run
_LARGE, _HASTE = 1024, 2 / 3  # from this side on, few views get by with this share of them
_NEARLY_EXACT = 1 / 8  # of the weight that the noise suggests: below it the prior's steps crawl
_WEDGE_SLOWNESS = 3  # in a missing wedge, only the prior moves the image
_SUBSET_SLOWNESS, _VIEWS_IN_SUBSET, _MOST_SUBSETS = 2, 8, 16  # IIBA has subsets, but no momentum
_FAST_PACE = 3.0  # iterations for the root of each bin in the shortest damped wave
_FAST_MU_POWER = 0.5  # a start from FBP needs less of a descent
_OUTLINE_SIDE, _OUTLINE_VIEWS = 64, 128  # enough for the broad shape, which FBP gets wrong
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


def trial_settings(problem: Problem) -> Settings:
    """With the weight that the noise suggests, and no search."""
    weight = measures.noise_weight(problem, measures.noise(problem))
    return Settings(weight=weight, level=measures.level(problem), iterations=_ITERATIONS)


def trial(problem: Problem, settings: Settings) -> float:
    """The f0 + γ f1 that a run reaches, by which two versions of a problem can be compared."""
    (last,) = collections.deque(iterates(problem, settings, problem.blank()), maxlen=1)
    return float((last.f0 + settings.weight * problem.prior(last.image)).sum())


def filtered(problem: Problem, settings: Settings, filter: str = "ramp") -> Tensor:
    return fbp(problem.sinograms, problem.geometry, filter=filter, operator=settings.operator)


def first_image(problem: Problem, settings: Settings) -> Tensor:
    """Zero, or for the fast scheme FBP, of what an outline leaves where FBP alone would mislead."""
    if settings.scheme != "fast":
        return problem.blank()
    problem = problem.cleaned()
    geometry, weights = problem.geometry, problem.weights
    if weights is None and not settings.margin and not coverage.has_wedge(geometry.angles):
        return filtered(problem, settings, "hann")
    outline = _outline(problem, settings)
    left = problem.sinograms - fits.projector(geometry, settings)(outline)
    left = left if weights is None else left * weights.sign()
    return outline + filtered(problem.replace(sinograms=left), settings, "hann")


@torch.no_grad()
def _outline(problem: Problem, settings: Settings) -> Tensor:
    """A coarse image, enlarged. Unlike FBP it knows of masks, missing wedges and cut-off views."""
    assert settings.weight is not None
    stride = math.ceil(problem.geometry.views / _OUTLINE_VIEWS)
    coarse = problem.views(slice(None, None, stride))
    coarse = coarse.binned(binning.factor_for(problem.geometry, _OUTLINE_SIDE))
    plain = Settings(weight=settings.weight / stride, level=settings.level)
    x = coarse.blank()
    collections.deque(_fiba(coarse, plain, x, _ITERATIONS), maxlen=0)
    shape = problem.geometry.image_shape
    mode = "bilinear" if len(shape) == 2 else "trilinear"
    large = interpolate(x.reshape(-1, 1, *coarse.geometry.image_shape), shape, mode=mode)
    return large.reshape(*x.shape[: -len(shape)], *shape)


def operators(
    problem: Problem, settings: Settings, mu: float | None
) -> tuple[Prior, Constraint | None]:
    """The prior and the constraint that FIBA is given."""
    if settings.scheme != "fast" or mu == 0:
        return problem.prior, problem.constraint
    # The prox keeps the constraint. Clipping the noise before it would brighten the air.
    return ResumedProx.of(problem.prior, problem.constraint), None


def subset_fits(problem: Problem, settings: Settings) -> list[Fit]:
    count = min(max(problem.geometry.views // _VIEWS_IN_SUBSET, 1), _MOST_SUBSETS)
    return [Fit(problem.views(slice(i, None, count)), settings) for i in range(count)]


def optimizer_for(
    problem: Problem, settings: Settings, x: Tensor, lr: float, mu: float | None = None
) -> FIBA:
    """FIBA with the scheme's operator on the prior. With no ``mu``, the caller sets it."""
    prior, constraint = operators(problem, settings, mu)
    return FIBA([x], lr, mu or 0.0, prior=prior, constraint=constraint, zeta=NO_CAP)


def stepsizes(
    problem: Problem, settings: Settings, weight: float, lr: float, stretch: float = 1.0
) -> tuple[float, float]:
    """λ ≤ ``lr``, and μ up to ``stretch`` times its usual limit, that amount to this weight."""
    assert settings.level is not None
    longest = stretch * _LONGEST_STEP[settings.scheme or "plain"] * settings.level
    mu_for_lr = weight / (1 if settings.scheme == "fast" else total_step(problem.prior))
    lr = min(lr, longest / mu_for_lr) if mu_for_lr and longest else lr
    return lr, lr * mu_for_lr


def enough_iterations(problem: Problem, settings: Settings, guess: float) -> int:
    """Momentum covers a distance that grows as λ k², so a shorter λ takes more iterations."""
    geometry, lipschitz = problem.geometry, fits.lipschitz(problem, settings)
    lr, _ = _last_stepsizes(problem, settings, lipschitz)
    if settings.data_term != "least-squares":
        lipschitz = fits.lipschitz(problem, updated(settings, data_term="least-squares"))
    count = _ITERATIONS / math.sqrt(lr * lipschitz)
    if settings.scheme == "fast":  # where only the finest waves are left to settle
        waves = fits.cutoff(geometry, settings) * lr * lipschitz
        count = min(_FAST_PACE * math.sqrt(geometry.bins / waves), _ITERATIONS * _HASTE)
    elif min(geometry.image_shape[-2:]) >= _LARGE and geometry.views <= _LARGE / 4:
        count *= _HASTE  # few views are well conditioned, and each large iteration is dear
    if 0 < (share := (settings.weight or 0) * settings.smoothness / guess) < _NEARLY_EXACT:
        count /= math.sqrt(share / _NEARLY_EXACT)
    if coverage.has_wedge(geometry.angles):
        count *= _WEDGE_SLOWNESS
    count *= problem.slowness
    if settings.method == "iiba":
        count *= _SUBSET_SLOWNESS
    return min(_MOST_ITERATIONS, 5 * round(count / 5))


def _last_stepsizes(problem: Problem, settings: Settings, lipschitz: float) -> tuple[float, float]:
    assert settings.weight is not None
    return stepsizes(problem, settings, settings.weight * settings.smoothness, 1 / lipschitz)


def _settle(group: dict[str, float], k: int, count: int) -> None:
    factor = min((count - k) / (_SETTLING * count), 1)
    group["lr"], group["mu"] = group["lr"] * factor, group["mu"] * factor


def _fiba(problem: Problem, settings: Settings, x: Tensor, count: int) -> Iterator[Iterate]:
    fit, fast = Fit(problem, settings), settings.scheme == "fast"
    lipschitz, power = fit.lipschitz(), _FAST_MU_POWER if fast else 1.0
    lr, mu = _last_stepsizes(problem, settings, lipschitz)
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
    whole, parts = Fit(problem, settings), subset_fits(problem, settings)
    subsets = len(parts)
    lr, mu = _last_stepsizes(problem, settings, max(fit.lipschitz() for fit in parts))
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
    fit = Fit(problem, settings)
    lr, weight = 1 / fit.lipschitz(), settings.weight * settings.smoothness
    optimizer = FISTA([x], lr, weight, prior=problem.prior, constraint=problem.constraint)

    def closure() -> None:
        _, x.grad = fit.value_and_gradient(x, k)

    for k in range(count):  # noqa: B007 (the closure reads it)
        yield Iterate(x, fit.value(fit.prediction(x)), lr, lr * weight)
        optimizer.step(closure)
