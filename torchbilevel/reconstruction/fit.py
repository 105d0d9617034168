"""The data term as the driver minimises it."""

import functools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbilevel.geometry import Geometry
from torchbilevel.objectives.data import L1, DataTerm, Huber, LeastSquares
from torchbilevel.projectors.base import Projector
from torchbilevel.projectors.ray import RayProjector
from torchbilevel.reconstruction import measures
from torchbilevel.reconstruction.problem import Problem, binned_geometry, binning_for
from torchbilevel.reconstruction.settings import Settings

_BLOCKS = 32
_POWER_ITERATIONS, _POWER_SIDE = 12, 192
_NARROWING = 0.85  # of Huber's threshold, in each iteration until it is Δ


class Fit:
    """f0 and the gradient that the solver follows.

    For least squares, that is the gradient of ½‖Rx − b‖² in a norm that damps the few broadest
    waves across each view. They make ‖R‖ large, so the stepsize can be some six times as long.
    Outliers would leak through the damping, so the robust terms go without it.
    """

    def __init__(
        self, problem: Problem, settings: Settings, projector: Projector | None = None
    ) -> None:
        arguments = projector or RayProjector(problem.geometry), problem.sinograms
        self.problem, self.delta = problem, settings.delta or 1.0
        self.data: DataTerm
        if settings.data_term == "least-squares":
            self.data = LeastSquares(*arguments, weights=problem.weights)
        elif settings.data_term == "huber":
            self.data = Huber(*arguments, weights=problem.weights, delta=self.delta)
        else:
            self.data = L1(*arguments, weights=problem.weights)
        self.damped = isinstance(self.data, LeastSquares)
        self._damping = _Damping(problem.sinograms, problem.weights)
        # From a blank image every residual is an outlier, so the threshold starts wide.
        self._widest = (settings.level or 0.0) * _side(problem.geometry)

    def value_and_gradient(
        self, x: Tensor, iteration: int, step: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """A ``step`` that is only this share of the longest needs less damping, and gets less."""
        residual = self.data._residual(x)
        if self.damped:
            slope = self._damping(residual, step)
        else:
            delta = max(self.delta, self._widest * _NARROWING**iteration)
            robust = (
                delta * residual.sign()
                if isinstance(self.data, L1)
                else residual.clamp(-delta, delta)
            )
            slope = self.data._weighted(robust)
        return self.data._total(residual), self.data.projector.adjoint(slope)

    def lipschitz(self) -> float:
        """Of the gradient, a little from above."""
        geometry, weights = self.problem.geometry, self.problem.weights
        if weights is not None:
            same = (weights == weights[:1]).all()
            return _largest_eigenvalue(geometry, self.damped, weights[:1] if same else weights)
        return _unweighted_eigenvalue(geometry, self.damped, self.problem.sinograms.device)


class _Damping:
    """√w F √w, where F scales cosine number m across the detector by m / cutoff, up to 1.

    F acts on sums over blocks of bins. Unlike an FFT or a matrix product, that gives a slice the
    same bits in any batch and on any number of threads.
    """

    def __init__(self, like: Tensor, weights: Tensor | None) -> None:
        self.bins, self.roots = like.shape[-1], None if weights is None else weights.sqrt()
        self.width = math.ceil(self.bins / _BLOCKS)
        self.blocks = math.ceil(self.bins / self.width)
        # Damping shifts the solution a little, and few views need little of it.
        cutoff = min(max(math.sqrt(like.shape[-2]) / 2.5, 3), 6)
        modes = torch.arange(min(math.ceil(cutoff), self.blocks), dtype=torch.float64)[:, None]
        waves = torch.cos(
            math.pi * modes * (torch.arange(self.blocks).double() + 0.5) / self.blocks
        )
        waves /= waves.norm(dim=1, keepdim=True)
        self.least_gain = 0.6 / cutoff
        removed = 1 - (modes / cutoff).clamp(min=self.least_gain)
        self.matrix = (waves.T @ (removed * waves) / self.width).to(like.dtype).to(like.device)

    def __call__(self, residual: Tensor, step: float = 1.0) -> Tensor:
        strength = max(1 - self.least_gain / step, 0) / (1 - self.least_gain)
        residual = residual if self.roots is None else residual * self.roots
        blocks = pad(residual, (0, self.blocks * self.width - self.bins))
        blocks = blocks.unflatten(-1, (self.blocks, self.width))
        broad = (blocks.sum(-1).unsqueeze(-2) * (strength * self.matrix)).sum(-1, keepdim=True)
        damped = (blocks - broad).flatten(-2)[..., : self.bins]
        return damped if self.roots is None else damped * self.roots


@functools.lru_cache(maxsize=8)
def _unweighted_eigenvalue(geometry: Geometry, damped: bool, device: torch.device) -> float:
    # It belongs to broad waves, so a coarse grid shows it, multiplied by the binning.
    factor = binning_for(geometry, _POWER_SIDE)
    coarse = binned_geometry(geometry, factor)
    ones = torch.ones(1, *coarse.sinogram_shape, dtype=torch.float32, device=device)
    return _largest_eigenvalue(coarse, damped, ones) / factor


def _largest_eigenvalue(geometry: Geometry, damped: bool, weights: Tensor) -> float:
    projector, unit = RayProjector(geometry), geometry.pixel_size
    weigh = _Damping(weights, weights) if damped else weights.mul
    noise = torch.randn(geometry.image_shape, generator=torch.Generator().manual_seed(0))
    x = noise.to(weights).expand(len(weights), *geometry.image_shape)
    for _ in range(_POWER_ITERATIONS):
        x = projector.adjoint(weigh(projector(x) / unit)) / unit
        length = torch.linalg.vector_norm(x.double(), dim=(-2, -1), keepdim=True)
        x = x / length.where(length > 0, 1).to(x.dtype)
    return measures.rounded(1.05 * float(length.max())) * unit**2


def _side(geometry: Geometry) -> float:
    return max(geometry.image_shape) * geometry.pixel_size
