"""The data term as the solver minimises it: with its nuisances fitted, and preconditioned."""

import functools
import math

import torch
from torch import Tensor

from torchbilevel.geometry import ConeBeam, Geometry, binning, cones
from torchbilevel.objectives import data as terms
from torchbilevel.projectors.base import Projector
from torchbilevel.projectors.fourier import FourierProjector
from torchbilevel.projectors.ray import RayProjector
from torchbilevel.reconstruction import measures
from torchbilevel.reconstruction.damping import Damping
from torchbilevel.reconstruction.problem import Problem
from torchbilevel.reconstruction.settings import Settings

VIEWS_FOR_A_WAVE = 3
"""Beyond a third of the views, a wave across the detector is seen by one view alone."""

# Damping shifts the solution a little, and few views need little of it.
_FEWEST_WAVES, _MOST_WAVES, _ROOT_VIEWS_FOR_A_WAVE = 3, 6, 2.5
_BINS_FOR_A_WAVE = 24  # in the fast scheme; damping finer waves costs contrast
_POWER_SIDE, _POWER_ROWS = 192, 8  # of the small problem that the stepsize is found on
# Iterations, and the factor that covers what they fall short by. Where many waves are damped, the
# top of the spectrum is flat, and a few iterations come as near to it as many.
_POWER = {"plain": (12, 1.05), "fast": (6, 1.2)}
_CROWDING = 1.2  # covers the rows of a cone that are more crowded than those that are tried
_NARROWING = 0.85  # of Huber's threshold, in each iteration until it is Δ


def projector(geometry: Geometry, settings: Settings) -> Projector:
    return (FourierProjector if settings.operator == "fourier" else RayProjector)(geometry)


def fittable(problem: Problem, settings: Settings) -> Problem:
    """Nuisances are fitted by least squares, which outliers would mislead. Then guesses serve."""
    return problem if settings.data_term == "least-squares" else problem.cleaned()


def cutoff(geometry: Geometry, settings: Settings) -> float:
    """How many cosines across the detector are damped, at the longest step."""
    plain = min(max(math.sqrt(geometry.views) / _ROOT_VIEWS_FOR_A_WAVE, _FEWEST_WAVES), _MOST_WAVES)
    if settings.scheme != "fast":
        return plain
    return max(plain, min(geometry.bins / _BINS_FOR_A_WAVE, geometry.views / VIEWS_FOR_A_WAVE))


class Fit:
    """f0 and the gradient that the solver follows.

    Least squares is damped. Outliers would leak through that, so the robust terms go without it.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        arguments = projector(problem.geometry, settings), problem.sinograms
        self.problem, self.settings, self.delta = problem, settings, settings.delta or 1.0
        self.data: terms.DataTerm
        if settings.data_term == "least-squares":
            self.data = terms.LeastSquares(*arguments, weights=problem.weights)
        elif settings.data_term == "huber":
            self.data = terms.Huber(*arguments, weights=problem.weights, delta=self.delta)
        else:
            self.data = terms.L1(*arguments, weights=problem.weights)
        self.damped = settings.data_term == "least-squares"
        self._nuisances = [nuisance.fitted(problem) for nuisance in problem.nuisances]
        self._damping = functools.lru_cache(1)(
            functools.partial(Damping, problem.sinograms, problem.weights)
        )

    def prediction(self, x: Tensor) -> Tensor:
        """Rx, plus the nuisances that fit it best."""
        prediction = self.data.projector(x)
        for explained in self._nuisances:
            prediction = prediction - explained(self.data.residual(prediction))
        return prediction

    def value(self, prediction: Tensor) -> Tensor:
        return terms.total(self.data, self.data.penalty(prediction))

    def value_and_gradient(
        self, x: Tensor, iteration: int, step: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """``step`` is the stepsize as a share of the longest."""
        prediction = self.prediction(x)
        if self.damped:
            residual, waves = (
                self.data.residual(prediction),
                cutoff(self.problem.geometry, self.settings),
            )
            if self.settings.scheme == "fast":
                slope = self._damping(waves * step)(residual)
            else:
                slope = self._damping(waves)(residual, step)
        else:
            slope = terms.weighted(self.data, self._robust_slope(prediction, iteration))
        return self.value(prediction.detach()), self.data.projector.adjoint(slope)

    def _robust_slope(self, prediction: Tensor, iteration: int) -> Tensor:
        # From a blank image every residual is an outlier, so the threshold starts wide.
        geometry = self.problem.geometry
        widest = (self.settings.level or 0.0) * max(geometry.image_shape) * geometry.pixel_size
        delta = max(self.delta, widest * _NARROWING**iteration)
        if isinstance(self.data, terms.L1):
            return delta * terms.slope(self.data, prediction)
        wider = terms.part(self.data, self.data.projector, slice(None))
        wider.delta = prediction.new_full((), delta)
        return terms.slope(wider, prediction)

    def lipschitz(self) -> float:
        return lipschitz(self.problem, self.settings)


def lipschitz(problem: Problem, settings: Settings) -> float:
    """Of the gradient that :class:`Fit` gives, a little from above."""
    geometry, weights = problem.geometry, problem.weights
    method = Settings(
        data_term=settings.data_term,
        operator=settings.operator,
        scheme=settings.scheme,
        method="iiba",
    )
    # Leaving whole views out only lowers it, and that bound is the same for every slice.
    if weights is None or (weights == (weights[..., :1] > 0)).all():
        return _unweighted(geometry.replace(shifts=None), method, problem.sinograms.device)
    weights = weights.detach().reshape(-1, *geometry.sinogram_shape)
    return _largest_eigenvalue(
        geometry, method, weights[:1] if (weights == weights[:1]).all() else weights
    )


@functools.lru_cache(maxsize=16)
def _unweighted(geometry: Geometry, method: Settings, device: torch.device) -> float:
    # Unless many waves are damped it belongs to broad ones, and a coarse grid shows it.
    factor = (
        1 if method.scheme == "fast" else binning.factor_for(cones.in_plane(geometry), _POWER_SIDE)
    )
    coarse: Geometry
    if isinstance(geometry, ConeBeam):  # so do a few rows, although steeper rays are longer
        coarse = cones.most_crowded(geometry, _POWER_ROWS, factor)
        growth = _CROWDING * math.hypot(1, cones.steepest(geometry))
    else:
        coarse, growth = binning.binned(geometry, factor), 1.0
    ones = torch.ones(1, *coarse.sinogram_shape, dtype=torch.float32, device=device)
    return growth * _largest_eigenvalue(coarse, method, ones) / factor


@torch.no_grad()
def _largest_eigenvalue(geometry: Geometry, method: Settings, weights: Tensor) -> float:
    R, unit = projector(geometry, method), geometry.pixel_size
    damped = method.data_term == "least-squares"
    weigh = Damping(weights, weights, cutoff(geometry, method)) if damped else weights.mul
    generator = torch.Generator("cpu").manual_seed(0)
    noise = torch.randn(geometry.image_shape, generator=generator, device="cpu")
    x = noise.to(weights).expand(len(weights), *geometry.image_shape)
    iterations, safety = _POWER[method.scheme or "plain"]
    for _ in range(iterations):
        x = R.adjoint(weigh(R(x) / unit)) / unit
        largest = x.flatten(1).abs().amax(1, keepdim=True)
        x = x.flatten(1) / largest.where(largest > 0, 1)
        length = torch.linalg.vector_norm(x, dim=1, keepdim=True)
        x = (x / length.where(length > 0, 1)).unflatten(1, geometry.image_shape)
    return measures.rounded(safety * float((length * largest).max())) * unit**2
