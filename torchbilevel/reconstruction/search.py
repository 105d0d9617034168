"""Choosing the prior's weight: the one with which views that were held back are best predicted."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbilevel.geometry import FanBeam, Geometry
from torchbilevel.optim import FIBA
from torchbilevel.projectors.base import Projector
from torchbilevel.projectors.fourier import FourierProjector
from torchbilevel.projectors.ray import RayProjector
from torchbilevel.reconstruction import measures, solver
from torchbilevel.reconstruction.fit import Fit
from torchbilevel.reconstruction.problem import Problem
from torchbilevel.reconstruction.settings import Settings

_EVERY = 8
_TOP, _USUAL, _BOTTOM = 3.0, 0.5, -7.0  # weights, in octaves above the guess
_WARM_UP, _HALVING = 20, 12  # in iterations
_PATIENCE = 0.75  # octaves past the best
# The image trails the falling weight, so it belongs to a higher one, and more so at low weights.
_LAG, _SHARE_OF_FALL = 1.25, 0.96
_DOUBT, _ENOUGH_VIEWS = 0.15, 16
_FOURIER_SIDE, _FOURIER_RAYS = 1024, 2**22


def held_back(geometry: Geometry) -> Tensor:
    """A mask of every eighth direction. Views that measure the same lines stay together."""
    period = 2 * math.pi if isinstance(geometry, FanBeam) else math.pi
    ticks = ((geometry.angles - geometry.angles.min()) / period * 1e5).round() % 1e5
    directions, rank = ticks.unique(return_inverse=True)
    every = min(_EVERY, len(directions))
    return (rank % every == every // 2) & (every > 3)


def best_weight(
    problem: Problem, settings: Settings, guess: float, progress: Callable[[], object]
) -> float:
    """Lower the weight from far above ``guess`` in one run of FIBA, until prediction worsens."""
    assert settings.level is not None
    held = held_back(problem.geometry)
    seen, unseen = problem.views(~held), problem.views(held)
    fit, judge = Fit(seen, settings, _fastest(seen.geometry)), _Judge(unseen, settings, len(held))
    lr = 1 / fit.lipschitz()
    pace = 1 if fit.damped else 2
    warm_up, halving = _WARM_UP * pace, _HALVING * pace

    x = problem.blank()
    optimizer = FIBA(
        [x], lr, 0.0, prior=problem.prior, constraint=problem.constraint, zeta=solver.NO_CAP
    )
    # Few views are a noisy judge, so the fewer they are, the more it takes to leave the usual.
    doubt = _DOUBT / min(unseen.geometry.views, _ENOUGH_VIEWS) ** 2
    group, octaves, scores = optimizer.param_groups[0], [], []
    for k in range(1, warm_up + round(halving * (_TOP - _BOTTOM)) + 1):
        octave = _TOP - (k - warm_up) / halving
        longest = solver.LONGEST_STEP * settings.level * 2 ** max(octave - (_TOP - 1), 0)
        group["lr"], group["mu"] = solver.stepsizes(seen, guess * 2**octave, lr, longest)
        _, x.grad = fit.value_and_gradient(x, k)
        optimizer.step()
        progress()
        if k < warm_up or k % (2 * pace):
            continue
        if not math.isfinite(error := judge(x)):
            raise RuntimeError(
                "The search for a weight diverged to NaN or infinite values. Check the prior's "
                "step and the constraint, and that the data's squares fit their dtype."
            )
        octaves.append(octave)
        scores.append(math.log(error or 1e-300) + doubt * (octave - _USUAL) ** 2)
        if octave <= octaves[int(np.argmin(scores))] - _PATIENCE:
            break
    # The middle of the valley, which unlike its lowest point does not jump with rounding.
    best = np.average(octaves, weights=np.exp((min(scores) - np.array(scores)) / 0.002))
    return measures.rounded(_LAG * guess * 2 ** (_SHARE_OF_FALL * best))


def _fastest(geometry: Geometry) -> Projector:
    """The Fourier projector where it saves much time, and its tables stay small."""
    large = min(geometry.image_shape) >= _FOURIER_SIDE
    fits = math.prod(geometry.sinogram_shape) <= _FOURIER_RAYS
    matched = 0.99 < geometry.pixel_size / geometry.bin_size < 1.01
    if large and fits and matched and not isinstance(geometry, FanBeam):
        return FourierProjector(geometry, tolerance=5e-3)
    return RayProjector(geometry)


class _Judge:
    """The error in the unseen views.

    Projection dims fine detail, so the error is ramp-weighted, which makes it more like the error
    of the image. The weight stops rising where neighbouring views no longer overlap.
    """

    def __init__(self, unseen: Problem, settings: Settings, views: int) -> None:
        self.data = Fit(unseen, settings).data
        cycles = torch.arange(unseen.geometry.bins + 1) / 2
        self.ramp = cycles.clamp(0.5, views / 3).sqrt().to(unseen.sinograms)
        self.reach = None if settings.data_term == "least-squares" else 3 * (settings.delta or 1)

    def __call__(self, x: Tensor) -> float:
        residual = self.data._residual(x)
        if self.reach is not None:
            residual = residual.clamp(-self.reach, self.reach)
        if self.data.weights is not None:
            residual = residual * self.data.weights.sqrt()
        spectrum = torch.fft.rfft(residual, 2 * residual.shape[-1])
        return measures.root_mean_square(spectrum.abs() * self.ramp)
