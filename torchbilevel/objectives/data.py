"""Data terms: how far an image's projection is from the measurements."""

from typing import Self

import torch
from torch import Tensor, nn

from torchbilevel import _checks
from torchbilevel.geometry import Views, view_indices
from torchbilevel.projectors.base import Projector


class DataTerm(nn.Module):
    """f0(x) = Σᵢ wᵢ h((Rx − b)ᵢ), one value for each image.

    Args:
        projector: R.
        sinogram: b, ``(..., views, bins)``. Its batch axes broadcast against the image's.
        weights: w ≥ 0 or a Boolean mask, which broadcasts against ``sinogram``. Where it is zero,
            the sinogram may hold anything, NaN included.
    """

    sinogram: Tensor
    weights: Tensor | None

    def __init__(
        self, projector: Projector, sinogram: Tensor, *, weights: Tensor | None = None
    ) -> None:
        super().__init__()
        shape = checked_projector(projector).geometry.sinogram_shape
        sinogram, weights = measurements(sinogram, weights, shape)
        self.projector = projector
        self._axes = tuple(range(-len(shape), 0))
        self.register_buffer("sinogram", sinogram)
        self.register_buffer("weights", weights)

    def forward(self, image: Tensor) -> Tensor:
        return self._total(self._residual(image))

    def subset(self, views: Views) -> Self:
        """The term of these views alone. The terms of a partition add up to the whole."""
        chosen = view_indices(views, self.projector.geometry.views)
        return self._part(self.projector.subset(chosen), chosen.to(self.sinogram.device))

    def _part(self, projector: Projector, views: Tensor | slice) -> Self:
        index = (..., views, *[slice(None)] * (len(self._axes) - 1))
        weights = None if self.weights is None else self.weights[index]
        return type(self)(projector, self.sinogram[index], weights=weights)

    def lipschitz(self) -> float:
        """A Lipschitz constant of the gradient, at most 4% above the least for a single image."""
        if self.weights is None:
            return self.projector.norm(device=self.sinogram.device) ** 2
        shape = self.projector.geometry.sinogram_shape
        largest = self.weights.detach().reshape(-1, *shape).amax(0)
        return self.projector._weighted_norm(largest) ** 2

    def _residual(self, image: Tensor) -> Tensor:
        projection = self.projector(image)
        return projection - self.sinogram.to(projection.dtype)

    def _total(self, residual: Tensor) -> Tensor:
        return self._weighted(self._penalty(residual)).sum(self._axes)

    def _gradient(self, residual: Tensor) -> Tensor:
        """A subgradient of f0, without autograd, which can then differentiate through it."""
        return self.projector.adjoint(self._weighted(self._slope(residual)))

    def _weighted(self, values: Tensor) -> Tensor:
        return values if self.weights is None else values * self.weights.to(values.dtype)

    def _penalty(self, residual: Tensor) -> Tensor:
        raise NotImplementedError

    def _slope(self, residual: Tensor) -> Tensor:
        raise NotImplementedError


class LeastSquares(DataTerm):
    """f0(x) = ½ Σᵢ wᵢ (Rx − b)ᵢ², one value for each image.

    ``weights`` is w ≥ 0 or a Boolean mask, and broadcasts against ``sinogram``. Where it is zero,
    the sinogram may hold anything, NaN included.
    """

    def _penalty(self, residual: Tensor) -> Tensor:
        return residual.square() / 2

    def _slope(self, residual: Tensor) -> Tensor:
        return residual


class Huber(DataTerm):
    """Like :class:`LeastSquares` for residuals up to Δ, and linear beyond.

    The default Δ is the paper's: ‖b‖ for each image, the residual of a zero image. That bounds the
    gradient, as the convergence theorem needs, and otherwise acts as least squares. To resist
    outliers, set ``delta`` near the noise level.
    """

    delta: Tensor

    def __init__(
        self,
        projector: Projector,
        sinogram: Tensor,
        *,
        weights: Tensor | None = None,
        delta: float | None = None,
    ) -> None:
        super().__init__(projector, sinogram, weights=weights)
        if delta is None:
            threshold = torch.linalg.vector_norm(self.sinogram, dim=self._axes, keepdim=True)
        else:
            threshold = self.sinogram.new_full((), _checks.positive("delta", delta))
        self.register_buffer("delta", threshold)

    def _part(self, projector: Projector, views: Tensor | slice) -> Self:
        part = super()._part(projector, views)
        part.delta = self.delta
        return part

    def _penalty(self, residual: Tensor) -> Tensor:
        slope = self._slope(residual)
        return slope * (residual - slope / 2)

    def _slope(self, residual: Tensor) -> Tensor:
        delta = self.delta.to(residual.dtype)
        return residual.clamp(-delta, delta)


class L1(DataTerm):
    """f0(x) = Σᵢ wᵢ |Rx − b|ᵢ, which resists outliers. It is not smooth: minimise it with IIBA."""

    def lipschitz(self) -> float:
        raise ValueError(
            "L1 is not smooth, so its gradient has no Lipschitz constant. Use IIBA with "
            "optim.incremental_lr, or use Huber."
        )

    def _penalty(self, residual: Tensor) -> Tensor:
        return residual.abs()

    def _slope(self, residual: Tensor) -> Tensor:
        return residual.sign()


def checked_projector(projector: Projector) -> Projector:
    if not isinstance(projector, Projector):
        raise TypeError(
            "projector must be a RayProjector or a FourierProjector, but is a "
            f"{type(projector).__name__}. Make one with RayProjector(geometry)."
        )
    return projector


def measurements(
    sinogram: Tensor, weights: Tensor | None, shape: tuple[int, ...]
) -> tuple[Tensor, Tensor | None]:
    """Check both. Return the sinogram with zeros where it is masked, and weights of its shape."""
    sinogram = _checks.floating("The sinogram", sinogram, shape)
    if weights is not None:
        weights = _checks.as_tensor(weights).to(sinogram.device, sinogram.dtype)
        try:
            weights = weights.expand(sinogram.shape).contiguous()
        except RuntimeError:
            raise ValueError(
                f"weights has shape {tuple(weights.shape)}, which does not broadcast to the "
                f"sinogram's, {tuple(sinogram.shape)}. For one weight a view, use (views, 1)."
            ) from None
        _checks.finite("weights", weights, "Set those to zero.")
        if not _checks.is_traced(weights) and (weights < 0).any():
            raise ValueError("weights must not be negative. Use zero to mask a measurement.")
        # A weight that is being learned needs the measurement behind it, even while it is zero.
        hidden = ~sinogram.isfinite() if weights.requires_grad else True
        sinogram = sinogram.masked_fill((weights == 0) & hidden, 0)
    _checks.finite("The sinogram", sinogram, "Repair them, or pass weights=sinogram.isfinite().")
    return sinogram, weights
