"""Choosing the prior's weight: the one with which views that were held back are best predicted."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbilevel.geometry import Geometry, ParallelBeam
from torchbilevel.reconstruction import fit as fits
from torchbilevel.reconstruction import measures, solver
from torchbilevel.reconstruction.fit import Fit
from torchbilevel.reconstruction.problem import Problem
from torchbilevel.reconstruction.settings import Settings, updated

_EVERY = 8  # directions, of which one is held back: fewer would make the seen scan another one
_USUAL, _BOTTOM = 0.5, -7.0  # the weights that usually win and that end the search, in octaves
_PATIENCE = 0.75  # octaves past the best, which outlasts the ripple of momentum
_DOUBT = 0.15  # the excess error that one view must show, to move the weight by an octave
_VALLEY = 0.002  # errors that differ by less than this share count as alike
_SURE, _WORTH = 3.0, 0.2  # standard errors, and a share of what two predictions differ by


class _Descent(NamedTuple):
    """How the weight falls. The image trails it, so it belongs to a higher one."""

    top: float  # in octaves above the guess, as all weights here
    warm_up: int  # iterations to get there
    halving: int  # iterations for an octave
    lag: float  # the factor by which the image's weight is higher


_DESCENTS = {"plain": _Descent(3.0, 20, 12, 1.25), "fast": _Descent(2.0, 10, 8, 1.15)}


class Search(NamedTuple):
    best: float
    weights: list[float]  # that it passed
    errors: list[float]  # in the held-back views at each of them, relative to the least
    image: Tensor  # that it ended with
    missed: Tensor  # the judge's spectrum of each held-back view's error, at the best weight


def held_back(geometry: Geometry) -> Tensor:
    """A mask of every eighth direction. Views that measure the same lines stay together."""
    period = math.pi if isinstance(geometry, ParallelBeam) else 2 * math.pi
    ticks = ((geometry.angles - geometry.angles.min()) / period * 1e5).round() % 1e5
    directions, rank = ticks.unique(return_inverse=True)
    every = min(_EVERY, len(directions))
    return (rank % every == every // 2) & (every > 3)


def best_weight(
    problem: Problem, settings: Settings, guess: float, progress: Callable[[], object]
) -> Search:
    """Lower the weight from far above ``guess`` in one run of FIBA, until prediction worsens."""
    held = held_back(problem.geometry)
    seen, unseen = problem.views(~held), problem.cleaned().views(held)
    fit, judge = Fit(seen, settings), _Judge(unseen, settings, len(held))
    fast, pace = settings.scheme == "fast", 1 if fit.damped and problem.slowness == 1 else 2
    top, warm_up, halving, lag = _DESCENTS[settings.scheme or "plain"]
    warm_up, halving = warm_up * pace, halving * pace
    # All the views bound the seen ones, and at full size the bound is worth sharing with the solve.
    lr = 1 / fits.lipschitz(problem if fast else seen, settings)

    x = solver.first_image(seen, updated(settings, weight=guess))
    optimizer = solver.optimizer_for(seen, settings, x, lr)
    # Few views are a noisy judge, so the fewer they are, the more it takes to leave the usual.
    doubt = _DOUBT / unseen.geometry.views**2
    group, octaves, errors, scores = optimizer.param_groups[0], [], [], []
    for k in range(1, warm_up + round(halving * (top - _BOTTOM)) + 1):
        octave = top - (k - warm_up) / halving
        stretch = 2 ** max(octave - (top - 1), 0)
        group["lr"], group["mu"] = solver.stepsizes(seen, settings, guess * 2**octave, lr, stretch)
        _, x.grad = fit.value_and_gradient(x, k, group["lr"] / lr if fast else 1.0)
        optimizer.step()
        progress()
        if k < warm_up or k % (2 * pace):
            continue
        if not math.isfinite(error := measures.root_mean_square((spectra := judge(x)).abs())):
            raise RuntimeError(
                "The search for a weight diverged to NaN or infinite values. Check the prior's "
                "step and the constraint, and that the data's squares fit their dtype."
            )
        octaves.append(octave)
        errors.append(error)
        scores.append(math.log(error or 1e-300) + doubt * (octave - _USUAL) ** 2)
        if scores[-1] == min(scores):
            # A ring that stands in for a stripe predicts all views well, and is no merit.
            missed = spectra - spectra.mean(-2, keepdim=True) if problem.nuisances else spectra
        if octave <= octaves[int(np.argmin(scores))] - _PATIENCE:
            break

    def weight_at(octave: float) -> float:
        return measures.rounded(lag * guess * 2**octave)

    # The middle of the valley, which unlike its lowest point does not jump with rounding.
    best = np.average(octaves, weights=np.exp((min(scores) - np.array(scores)) / _VALLEY))
    errors = [round(error / (min(errors) or 1), 4) for error in errors]
    return Search(weight_at(float(best)), [*map(weight_at, octaves)], errors, x, missed)


def is_clearly_better(missed: Tensor, other: Tensor) -> bool:
    """Whether one image predicts the held-back views better than another, and not by chance.

    The noise of those views is in both errors, and drops out of each view's difference.
    """
    scale = measures.root_mean_square(other.abs()) or 1.0
    own, others, apart = (
        (m / scale).abs().square().sum(-1) for m in (missed, other, missed - other)
    )
    gains = (others - own).flatten()
    chance = _SURE * gains.std() / math.sqrt(len(gains))
    return bool(gains.mean() > chance.maximum(_WORTH * apart.mean()))


class _Judge:
    """The error in the unseen views.

    Projection dims fine detail, so the error is ramp-weighted, which makes it more like the error
    of the image. The weight stops rising where neighbouring views no longer overlap. Where they all
    do, they also share what square pixels miss at edges, so the finest waves count less.

    A true image's pixels are means, so its projection is more blurred than the data may be.
    Only an image that overshoots at its edges would make up for that, and too low a weight would be
    rewarded. So the prediction is sharpened by as much of that blur as helps it.
    """

    def __init__(self, unseen: Problem, settings: Settings, views: int) -> None:
        self.fit = Fit(unseen, settings)
        bins = unseen.geometry.bins
        cycles, overlap = torch.arange(bins + 1, device="cpu") / 2, min(views / bins, 1) ** 4
        taper = (math.pi * cycles / bins).cos().clamp(min=0) ** (2 * overlap)
        self.ramp = (cycles.clamp(0.5, views / fits.VIEWS_FOR_A_WAVE).sqrt() * taper).to(
            unseen.sinograms
        )
        pixel = unseen.geometry.pixel_size / unseen.geometry.bin_size_at_axis
        self.blur = (
            min(pixel, 1) ** 2 / 16
        )  # between 1/24 for bins that average, and 1/12 for lines
        self.reach = None if settings.data_term == "least-squares" else 3 * (settings.delta or 1)

    def __call__(self, x: Tensor) -> Tensor:
        data, prediction = self.fit.data, self.fit.prediction(x)
        residual, sharpening = (
            data.residual(prediction),
            pad(prediction.diff(2), (1, 1)) * self.blur,
        )
        if self.reach is not None:
            residual = residual.clamp(-self.reach, self.reach)
        both = torch.stack([residual, sharpening])
        both = both if data.weights is None else both * data.weights.sqrt()
        missed, change = torch.fft.rfft(both, 2 * both.shape[-1]) * self.ramp
        unit = change / change.abs().max()
        share = (missed * unit.conj()).real.sum() / (change * unit.conj()).real.sum()
        return missed - share.nan_to_num().clamp(0, 1) * change
