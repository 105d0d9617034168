"""Data terms: how far an image's projection is from the measurements."""

import copy
import warnings
from typing import Self, TypeVar

import torch
from torch import Tensor, nn

from torchbilevel import _autodiff, _checks
from torchbilevel.geometry import Views, view_indices
from torchbilevel.projectors.base import Projector, weighted_norm

Term = TypeVar("Term", bound="DataTerm")


class DataTerm(nn.Module):
    """f0(x) = Σᵢ wᵢ hᵢ((Rx)ᵢ), one value for each image: the base class for a term of your own.

    Define :meth:`penalty`, or :meth:`forward` if the term is no sum over measurements. Autograd
    finds the gradient. :meth:`subset` keeps every attribute, and takes its views from each tensor
    whose shape ends in ``(views, bins)`` or ``(views, 1)``.

    >>> class Cauchy(DataTerm):
    ...     def penalty(self, projection):
    ...         return self.residual(projection).square().log1p()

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
        self.register_buffer("sinogram", sinogram)
        self.register_buffer("weights", weights)

    def forward(self, image: Tensor) -> Tensor:
        return total(self, self.penalty(self._projection(image)))

    def penalty(self, projection: Tensor) -> Tensor:
        """h: what each measurement adds to f0, before its weight, given Rx."""
        raise NotImplementedError(f"{type(self).__name__} must define penalty or forward.")

    def residual(self, projection: Tensor) -> Tensor:
        """Rx − b, given Rx."""
        return projection - self.sinogram.to(projection.dtype)

    def gradient(self, image: Tensor) -> Tensor:
        """A subgradient of f0, which autograd can differentiate in turn."""
        if not self._is_built_in():
            return _autodiff.gradient(self, image)
        return self.projector.adjoint(weighted(self, self._slope(self._projection(image))))

    def subset(self, views: Views) -> Self:
        """The term of these views alone. The terms of a partition add up to the whole."""
        chosen = view_indices(views, self.projector.geometry.views)
        return part(self, self.projector.subset(chosen), chosen.to(self.sinogram.device))

    def lipschitz(self) -> float:
        """A Lipschitz constant of the gradient, at most 4% above the least for a single image."""
        if not self._is_built_in():
            if not isinstance(self, LeastSquares | Huber | Poisson):
                raise NotImplementedError(
                    f"{type(self).__name__} does not know its gradient's Lipschitz constant. "
                    "Define lipschitz: projector.norm() ** 2 times the penalty's largest curvature."
                )
            warnings.warn(
                f"{type(self).__name__} changes f0, but inherits lipschitz from a term that it may "
                "not bound. Define lipschitz as well.",
                stacklevel=2,
            )
        if (curvatures := self._curvatures()) is None:
            return self.projector.norm(device=self.sinogram.device) ** 2
        shape = self.projector.geometry.sinogram_shape
        return weighted_norm(self.projector, curvatures.detach().reshape(-1, *shape).amax(0)) ** 2

    def _slope(self, projection: Tensor) -> Tensor:
        raise NotImplementedError

    def _curvatures(self) -> Tensor | None:
        """A bound on wᵢ hᵢ″ for each measurement, unless all are 1."""
        return self.weights

    def _is_built_in(self) -> bool:
        """Whether f0 is still the function that ``_slope`` was written for."""
        kind = type(self)
        return kind.forward is DataTerm.forward and kind.penalty in _BUILT_IN_PENALTIES

    def _projection(self, image: Tensor) -> Tensor:
        projection = self.projector(image)
        _checks.warn_if_crossed(projection, self.sinogram, len(axes(self)))
        return projection


class LeastSquares(DataTerm):
    """f0(x) = ½ Σᵢ wᵢ (Rx − b)ᵢ², one value for each image.

    ``weights`` is w ≥ 0 or a Boolean mask, and broadcasts against ``sinogram``. Where it is zero,
    the sinogram may hold anything, NaN included.
    """

    def penalty(self, projection: Tensor) -> Tensor:
        return self.residual(projection).square() / 2

    def _slope(self, projection: Tensor) -> Tensor:
        return self.residual(projection)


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
            threshold = torch.linalg.vector_norm(self.sinogram, dim=axes(self), keepdim=True)
        else:
            threshold = self.sinogram.new_full((), _checks.positive("delta", delta))
        self.register_buffer("delta", threshold)

    def penalty(self, projection: Tensor) -> Tensor:
        slope = self._slope(projection)
        return slope * (self.residual(projection) - slope / 2)

    def _slope(self, projection: Tensor) -> Tensor:
        delta = self.delta.to(projection.dtype)
        return self.residual(projection).clamp(-delta, delta)


class L1(DataTerm):
    """f0(x) = Σᵢ wᵢ |Rx − b|ᵢ, which resists outliers. It is not smooth: minimise it with IIBA."""

    def lipschitz(self) -> float:
        raise ValueError(
            "L1 is not smooth, so its gradient has no Lipschitz constant. Use IIBA with "
            "optim.incremental_lr, or use Huber."
        )

    def penalty(self, projection: Tensor) -> Tensor:
        return self.residual(projection).abs()

    def _slope(self, projection: Tensor) -> Tensor:
        return self.residual(projection).sign()


class Poisson(DataTerm):
    """f0(x) = Σᵢ wᵢ (mᵢ − yᵢ log mᵢ) for counts y, whose means are m = flat · exp(−Rx) + dark.

    A constant is taken off, so that f0 is zero where m = y. A ray that caught no photon still says
    that its integral is large. The term is convex if ``dark`` is zero, and :meth:`lipschitz` holds
    for images whose projections are not negative.

    Args:
        projector: R.
        counts: y ≥ 0, ``(..., views, bins)``. The attribute ``sinogram`` holds them.
        flat: the mean count with no sample, less ``dark``. It broadcasts against ``counts``.
        dark: the mean count with no beam. So does this.
        weights: as for :class:`LeastSquares`.
    """

    flat: Tensor
    dark: Tensor

    def __init__(
        self,
        projector: Projector,
        counts: Tensor,
        *,
        flat: Tensor | float,
        dark: Tensor | float = 0.0,
        weights: Tensor | None = None,
    ) -> None:
        if isinstance(counts, Tensor) and not counts.is_floating_point():
            counts = counts.to(torch.get_default_dtype())
        super().__init__(projector, counts, weights=weights)
        self.register_buffer("flat", _like_sinogram("flat", flat, self.sinogram))
        self.register_buffer("dark", _like_sinogram("dark", dark, self.sinogram))
        if _checks.is_traced(self.sinogram):
            return
        if (self.sinogram < 0).any() or (self.dark < 0).any() or (self.flat <= 0).any():
            raise ValueError(
                "counts and dark must not be negative, and flat must be positive. Give the "
                "detector's readings in photons, with nothing subtracted from the counts."
            )

    def residual(self, projection: Tensor) -> Tensor:
        """m − y, given Rx."""
        return super().residual(self._means(projection)[1])

    def penalty(self, projection: Tensor) -> Tensor:
        means, counts = self._means(projection)[1], self.sinogram.to(projection.dtype)
        return means - counts - counts * (means / counts.where(counts > 0, 1)).log()

    def _slope(self, projection: Tensor) -> Tensor:
        transmitted, means = self._means(projection)
        return transmitted / means * -super().residual(means)

    def _means(self, projection: Tensor) -> tuple[Tensor, Tensor]:
        """The photons that pass, and m. Beyond the limit, their squares would leave the dtype."""
        limit = _OPAQUE[projection.dtype]
        held = projection + (projection.clamp(max=limit) - projection).detach()
        transmitted = self.flat.to(projection.dtype) * (-held).exp()
        return transmitted, transmitted + self.dark.to(projection.dtype)

    def _curvatures(self) -> Tensor:
        return weighted(self, self.flat)


_OPAQUE = {torch.float32: 40.0, torch.float64: 300.0}
_BUILT_IN_PENALTIES = tuple(kind.penalty for kind in (LeastSquares, Huber, L1, Poisson))


def axes(term: DataTerm) -> tuple[int, ...]:
    """The axes of the sinogram that belong to one image."""
    return tuple(range(-len(term.projector.geometry.sinogram_shape), 0))


def weighted(term: DataTerm, values: Tensor) -> Tensor:
    return values if term.weights is None else values * term.weights.to(values.dtype)


def total(term: DataTerm, values: Tensor) -> Tensor:
    """The weighted sum over each image's measurements."""
    return weighted(term, values).sum(axes(term))


def slope(term: DataTerm, projection: Tensor) -> Tensor:
    """h′ for each measurement of a built-in term, before its weight."""
    return term._slope(projection)


def line_integrals(term: DataTerm) -> Tensor:
    """What the measurements say that Rx is."""
    if not isinstance(term, Poisson):
        return term.sinogram
    return (term.flat / (term.sinogram - term.dark).clamp(min=0.5)).log()


def part(term: Term, projector: Projector, views: Tensor | slice) -> Term:
    """The term of some views, given their projector. It shares the whole term's parameters."""
    if torch.compiler.is_compiling() and type(term) in (LeastSquares, Huber, L1):  # it copies none
        weights = None if term.weights is None else term.weights[..., views, :]
        rebuilt = type(term)(projector, term.sinogram[..., views, :], weights=weights)
        if isinstance(term, Huber):
            rebuilt.delta = term.delta
        return rebuilt
    geometry, result = term.projector.geometry, copy.copy(term)
    per_view = ((geometry.views, geometry.bins), (geometry.views, 1))
    for key in ("_modules", "_parameters", "_buffers"):
        vars(result)[key] = dict(vars(term)[key])
    result.projector = projector
    for table in (vars(result), *(vars(result)[key] for key in ("_buffers", "_parameters"))):
        for name, value in list(table.items()):
            if isinstance(value, Tensor) and tuple(value.shape[-2:]) in per_view:
                table[name] = value[..., views, :]
    return result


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
        weights = _like_sinogram("weights", weights, sinogram).contiguous()
        if not _checks.is_traced(weights) and (weights < 0).any():
            raise ValueError("weights must not be negative. Use zero to mask a measurement.")
        # A weight that is being learned needs the measurement behind it, even while it is zero.
        hidden = ~sinogram.isfinite() if weights.requires_grad else True
        sinogram = sinogram.masked_fill((weights == 0) & hidden, 0)
    _checks.finite("The sinogram", sinogram, "Repair them, or pass weights=sinogram.isfinite().")
    return sinogram, weights


def _like_sinogram(name: str, value: Tensor | float, sinogram: Tensor) -> Tensor:
    tensor = _checks.as_tensor(value).to(sinogram.dtype).to(sinogram.device)
    try:
        expanded = tensor.expand(sinogram.shape)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to the "
            f"sinogram's, {tuple(sinogram.shape)}. For one number a view, use (views, 1)."
        ) from None
    _checks.finite(name, tensor, "Set the weights of those measurements to zero.")
    return expanded
