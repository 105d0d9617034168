"""Filtered backprojection."""

import math
from collections.abc import Callable, Iterator

import scipy.fft
import torch
from torch import Tensor

from torchbilevel import _checks
from torchbilevel.geometry import ConeBeam, Geometry, checked_geometry, cones, rays
from torchbilevel.projectors import coverage, fourier, linear, ray, sparse

WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {  # of the frequency, in cycles per bin
    "ramp": torch.ones_like,
    "shepp-logan": torch.sinc,
    "cosine": lambda frequency: torch.cos(math.pi * frequency),
    "hann": lambda frequency: torch.cos(math.pi * frequency) ** 2,
}
_PLANS = {"ray": "fbp", "fourier": "gridded-fbp"}
_FILTERED_AT_ONCE = 2**20  # elements of a cone beam's padded rows, which then stay in cache


def fbp(
    sinogram: Tensor, geometry: Geometry, *, filter: str = "ramp", operator: str | None = None
) -> Tensor:
    """Reconstruct by filtered backprojection, differentiably, in attenuation per unit length.

    Views are weighted by their real gaps, so any angles will do: uneven, repeated, half a turn or
    a whole one, a short fan-beam scan, or a whole turn with the axis near the detector's edge.
    Each view is continued smoothly past the detector, so that a wider sample gets no bright rim.

    For a cone beam this is FDK (Feldkamp, Davis and Kress, J. Opt. Soc. Am. A 1, 1984). Beyond the
    detector its outer rows go on unchanged, which suits an object that is longer than it sees.

    Args:
        sinogram: line integrals, ``(..., views, bins)``, or for a cone beam with
            ``detector_rows`` before the views.
        geometry: the scanner.
        filter: ``"ramp"``, ``"shepp-logan"``, ``"cosine"`` or ``"hann"``, from sharp to smooth.
        operator: ``"ray"`` interpolates in each view. ``"fourier"`` backprojects by the
            Fourier-slice theorem, as gridrec does, and is the default for large parallel scans.
    """
    if not torch.compiler.is_compiling():
        checked_geometry(geometry)
        _checks.choice("filter", filter, WINDOWS)
        if operator is not None and _checks.choice("operator", operator, _PLANS) == "fourier":
            fourier.require_parallel(geometry)
    sinogram = _checks.floating("The sinogram", sinogram, geometry.sinogram_shape)
    _checks.finite("The sinogram", sinogram, "Repair them, or mask them in reconstruct.")
    kind = _PLANS[operator or fourier.cheapest_operator(geometry)]
    kind = "fdk" if isinstance(geometry, ConeBeam) else kind
    return linear.apply(sinogram, geometry, f"{kind}:{filter}", to_images=True)


def ramp_response(length: int) -> Tensor:
    """The ramp filter at the frequencies of ``rfft``.

    It is built in space: a ramp sampled in frequency has no mean, which offsets the whole image.
    """
    steps = torch.arange(length, dtype=torch.float64, device="cpu")
    distance = torch.minimum(steps, length - steps)
    kernel = torch.where(distance % 2 == 1, -1 / (math.pi * distance) ** 2, 0)
    kernel[0] = 0.25
    return torch.fft.rfft(kernel).real


def _overhang(geometry: Geometry) -> tuple[int, int]:
    """How many bins of a filtered view are used beyond each end of the detector.

    Its negative tails cancel in pixels that some views miss, such as the image's corners.
    """
    sides = geometry.center, geometry.bins - 1 - geometry.center
    radius = math.hypot(*geometry.image_shape[-2:]) / 2 * geometry.pixel_size
    reach = radius / math.sqrt(1 - (radius * rays.convergence(geometry)) ** 2)
    reach /= geometry.bin_size_at_axis
    before, after = (math.ceil(min(max(reach - side, 0), 2 * geometry.bins)) for side in sides)
    return before, after


class _FilteredPlan(linear.Plan, kind="fbp"):
    def __init__(self, geometry: Geometry, option: str, like: Tensor) -> None:
        bins = geometry.bins
        tilts, _ = rays.tilts_and_distances(geometry)
        weights = coverage.ray_weights(geometry) * tilts.cos() / geometry.bin_size_at_axis
        self.weights = weights.to(like.dtype).to(like.device)

        before, after = _overhang(geometry)
        self.wide = geometry.replace(bins=before + bins + after, center=geometry.center + before)

        fade = torch.linspace(0, math.pi / 2, bins // 4 + 2, dtype=torch.float64, device="cpu")
        self.fade = fade[1:-1].cos().square().to(like.dtype).to(like.device)
        self.start = max(before, len(self.fade))  # of the measured bins in a padded view
        self.kept = slice(self.start - before, self.start + bins + after)
        self.length = scipy.fft.next_fast_len(2 * (self.wide.bins + len(self.fade)), real=True)
        frequency = torch.fft.rfftfreq(self.length, dtype=torch.float64, device="cpu")
        response = ramp_response(self.length) * WINDOWS[option](frequency)
        self.response = response.to(like.dtype).to(like.device)
        self._prepare(like)

    def _parts(self, padded: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The fade before the measured bins, those bins, and the fade after them."""
        fade, stop = len(self.fade), self.start + self.weights.shape[-1]
        return (
            padded[..., self.start - fade : self.start],
            padded[..., self.start : stop],
            padded[..., stop : stop + fade],
        )

    def _filter(self, padded: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(padded) * self.response, self.length)

    def _filtered(self, sinograms: Tensor) -> Tensor:
        padded = sinograms.new_zeros(*sinograms.shape[:-1], self.length)
        before, measured, after = self._parts(padded)
        measured.copy_(sinograms * self.weights)
        before.copy_(measured[..., :1] * self.fade.flip(0))
        after.copy_(measured[..., -1:] * self.fade)
        return self._filter(padded)[..., self.kept]

    def _filtered_transposed(self, wide: Tensor) -> Tensor:
        padded = wide.new_zeros(*wide.shape[:-1], self.length)
        padded[..., self.kept] = wide
        before, measured, after = self._parts(self._filter(padded))
        measured[..., 0] += before @ self.fade.flip(0)
        measured[..., -1] += after @ self.fade
        return measured * self.weights

    def to_images(self, sinograms: Tensor) -> Tensor:
        return self._backproject(self._filtered(sinograms))

    def to_sinograms(self, images: Tensor) -> Tensor:
        return self._filtered_transposed(self._project(images))

    def _prepare(self, like: Tensor) -> None:
        self.beam = ray.beam_for(self.wide, like)

    def _backproject(self, filtered: Tensor) -> Tensor:
        return self.beam.interpolate(filtered)

    def _project(self, images: Tensor) -> Tensor:
        """The transpose of ``_backproject``. The core has it for volumes, where speed matters."""
        beam = self.beam if isinstance(self.wide, ConeBeam) else sparse.Beam(self.wide, images)
        return beam.interpolate_transposed(images)


class _FeldkampPlan(_FilteredPlan, kind="fdk"):
    """Each ray is weighted by the cosine of its climb, and each row filtered as a fan beam's."""

    def __init__(self, geometry: ConeBeam, option: str, like: Tensor) -> None:
        super().__init__(geometry, option, like)
        tilts, _ = rays.tilts_and_distances(geometry)
        self.scales = (tilts.cos() * geometry.bin_size / geometry.source_to_detector).to(like)
        self.below = cones.rows_below_horizon(geometry).to(like)
        self.rows = max(1, _FILTERED_AT_ONCE // (geometry.views * self.length))

    def _pieces(self) -> Iterator[tuple[slice, Tensor]]:
        for first in range(0, len(self.below), self.rows):
            rows = slice(first, first + self.rows)
            yield rows, (1 + (self.below[rows, :, None] * self.scales) ** 2).rsqrt()

    def to_images(self, sinograms: Tensor) -> Tensor:
        wide = sinograms.new_empty(len(sinograms), *self.wide.sinogram_shape)
        for rows, cosines in self._pieces():
            wide[:, rows] = self._filtered(sinograms[:, rows] * cosines)
        return self._backproject(wide)

    def to_sinograms(self, images: Tensor) -> Tensor:
        wide = self._project(images)
        parts = [self._filtered_transposed(wide[:, rows]) * c for rows, c in self._pieces()]
        return torch.cat(parts, 1)


class _GriddedPlan(_FilteredPlan, kind="gridded-fbp"):
    def _prepare(self, like: Tensor) -> None:
        self.fourier = fourier.FourierPlan(self.wide, "1e-3", like)
        self.weights *= self.wide.bin_size / self.wide.pixel_size**2
        # Linear interpolation blurs by the square of this. The projector's pixels give the rest.
        self.response *= torch.fft.rfftfreq(self.length, device="cpu").sinc().to(self.response)

    def _backproject(self, filtered: Tensor) -> Tensor:
        return self.fourier.to_images(filtered)

    def _project(self, images: Tensor) -> Tensor:
        return self.fourier.to_sinograms(images)
