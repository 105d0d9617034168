"""Projection by the Fourier-slice theorem, with a non-uniform FFT made of torch operations."""

import functools
import math

import scipy.fft
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchbilevel import _checks
from torchbilevel.geometry import Geometry, ParallelBeam
from torchbilevel.projectors.base import Projector
from torchbilevel.projectors.linear import Plan


class FourierProjector(Projector):
    """Parallel-beam projection in O(n² log n), for any angles and on any device.

    The model is the ray tracer's image of square pixels, with each view limited to the frequencies
    that the finer of pixels and bins can carry. The two projectors therefore agree closely on
    smooth images, and differ at sharp edges.

    Args:
        geometry: a :class:`ParallelBeam`.
        tolerance: the relative error, in the 2-norm, against an exact evaluation of that model;
            from 1e-12 to 0.1. Rounding in float32 adds about 1e-6. The adjoint is the exact
            transpose at any tolerance.
    """

    def __init__(self, geometry: Geometry, *, tolerance: float = 1e-3) -> None:
        super().__init__(geometry)
        if not isinstance(geometry, ParallelBeam):
            raise TypeError(
                "The Fourier-slice theorem holds for parallel rays only, so FourierProjector "
                f"cannot take a {type(geometry).__name__}. Use RayProjector for a fan beam."
            )
        self.tolerance = _checks.number("tolerance", tolerance)
        if not 1e-12 <= self.tolerance <= 0.1:
            raise ValueError(f"tolerance must be between 1e-12 and 0.1, but is {tolerance}.")
        self._name = f"fourier:{self.tolerance!r}"

    @property
    def _method(self) -> str:
        return self._name


class _Axis:
    """Kaiser-Bessel interpolation of the spectrum along one axis of the image."""

    def __init__(self, size: int, tolerance: float) -> None:
        # A small grid is fastest, but its correction amplifies rounding.
        oversampling = 1.25 if tolerance >= 1e-4 else 2.0
        decay = math.pi * math.sqrt(1 - 1 / oversampling)  # of the error's logarithm, for each tap
        self.taps = math.ceil(math.log(4 / tolerance) / decay)
        self.beta = math.pi * math.sqrt((self.taps * (1 - 0.5 / oversampling)) ** 2 - 0.8)
        least = max(math.ceil(size * oversampling / 2), self.taps + 1)
        self.size, self.grid = size, 2 * scipy.fft.next_fast_len(least, real=True)
        # The middle pixel goes to index 0, so the pixels before it wrap round to the grid's end.
        middle = size // 2
        self.offset = middle - (size - 1) / 2
        self.halves = (
            (slice(middle, size), slice(0, size - middle)),
            (slice(0, middle), slice(self.grid - middle, self.grid)),
        )

    def correction(self) -> Tensor:
        """One over the kernel's transform, at each pixel."""
        places = _range(self.size) - self.size // 2
        root = (self.beta**2 - (math.pi * self.taps * places / self.grid) ** 2).sqrt()
        return root / (self.taps * root.sinh()) * math.exp(self.beta)

    def stencil(self, frequency: Tensor) -> tuple[Tensor, Tensor]:
        """The grid points, not yet wrapped, and weights for frequencies in cycles per pixel."""
        place = frequency.reshape(-1, 1) * self.grid
        points = (place - self.taps / 2).ceil() + _range(self.taps)
        inside = (1 - ((place - points) * (2 / self.taps)) ** 2).clamp(min=0)
        return points.long(), torch.special.i0(self.beta * inside.sqrt()) / math.exp(self.beta)


def _range(stop: int) -> Tensor:
    return torch.arange(stop, dtype=torch.float64, device="cpu")


class _FourierPlan(Plan, kind="fourier"):
    """Conjugates are physical, because compiled graphs run an operator with lazy ones ignored."""

    def __init__(self, geometry: Geometry, option: str, like: Tensor) -> None:
        self.rows, self.columns = (_Axis(size, float(option)) for size in geometry.image_shape)
        self.margin = self.columns.taps // 2 + 1  # mirrored columns beside the half spectrum
        self.width = self.columns.grid // 2 + 1 + 2 * self.margin

        def placed(tensor: Tensor) -> Tensor:
            dtype = like.dtype.to_complex() if tensor.is_complex() else like.dtype
            return tensor.to(dtype).to(like.device)

        self.correction = placed(self.rows.correction()[:, None] * self.columns.correction())

        # Views are sampled at least as finely as pixels, over a period that the image's corners
        # cannot wrap round into the detector.
        self.stride = math.ceil(geometry.bin_size / geometry.pixel_size - 1e-9)
        spacing = geometry.bin_size / self.stride / geometry.pixel_size
        center = geometry.center * self.stride
        self.samples = (geometry.bins - 1) * self.stride + 1
        radius = math.hypot(*geometry.image_shape) / 2 / spacing
        reach = max(radius + max(center, self.samples - 1 - center) + 8, self.samples)
        self.period = 2 * scipy.fft.next_fast_len(math.ceil(reach / 2), real=True)

        cycles = _range(self.period // 2) / self.period  # for each sample; Nyquist's is left out
        angles = geometry.angles[:, None]
        across, down = cycles / spacing * angles.cos(), -cycles / spacing * angles.sin()
        shift = across * self.columns.offset + down * self.rows.offset + cycles * center
        pixel = across.sinc() * down.sinc() * (geometry.pixel_size / spacing)
        self.factor = placed(pixel * torch.exp(-2j * math.pi * shift))

        # A real image's spectrum at -k is the conjugate of that at k, so half of it is enough.
        across = across - across.round()
        side = torch.where(across < 0, -1.0, 1.0).double()
        self.conjugation = placed(torch.stack([torch.ones_like(side), side], -1).view(-1, 1, 2))
        row, row_weight = self.rows.stencil(down * side)
        column, column_weight = self.columns.stencil(across * side)
        small = max(self.rows.grid * self.width, row.numel() * self.columns.taps) < 2**31
        row, column = (
            index.to(like.device, torch.int32 if small else torch.int64)
            for index in (row % self.rows.grid * self.width, column + self.margin)
        )
        self.points = (row[:, :, None] + column[:, None, :]).flatten(1)
        self.weights = (placed(row_weight)[:, :, None] * placed(column_weight)[:, None, :]).flatten(
            1
        )

    @functools.cached_property
    def _transposed_stencils(self) -> tuple[Tensor, Tensor, Tensor]:
        """The same entries by grid point, so that the adjoint gathers too and is deterministic."""
        points, order = self.points.flatten().sort(stable=True)
        counts = points.bincount(minlength=self.rows.grid * self.width)
        samples = order // self.points.shape[1]
        starts = counts.cumsum(0) - counts
        return samples.to(points.dtype), starts.to(points.dtype), self.weights.flatten()[order]

    def _mirrors(self, spectrum: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each margin, with the columns that it mirrors."""
        m = self.margin
        return [
            (spectrum[..., :m], spectrum[..., m + 1 : 2 * m + 1]),
            (spectrum[..., -m:], spectrum[..., -2 * m - 1 : -m - 1]),
        ]

    def to_sinograms(self, images: Tensor) -> Tensor:
        slices, m = len(images), self.margin
        padded = images.new_zeros(slices, self.rows.size, self.columns.grid)
        for pixels, grid in self.columns.halves:
            torch.mul(images[..., pixels], self.correction[:, pixels], out=padded[..., grid])
        by_row = torch.fft.rfft(padded)
        spectrum = by_row.new_zeros(slices, self.rows.grid, self.width)
        for pixels, grid in self.rows.halves:
            spectrum[:, grid, m:-m] = by_row[:, pixels]
        for margin, mirrored in self._mirrors(spectrum):
            margin.copy_(mirrored.flip(-1).conj_physical())
        spectrum = torch.fft.fft(spectrum, dim=1)

        table = torch.view_as_real(spectrum).movedim(0, 2).reshape(-1, 2 * slices)
        samples = embedding_bag(self.points, table, mode="sum", per_sample_weights=self.weights)
        samples = torch.view_as_complex(samples.view(-1, slices, 2) * self.conjugation)
        views = samples.T.unflatten(1, self.factor.shape) * self.factor
        return torch.fft.irfft(views, self.period)[..., : self.samples : self.stride]

    def to_images(self, sinograms: Tensor) -> Tensor:
        slices, m = len(sinograms), self.margin
        padded = sinograms.new_zeros(*sinograms.shape[:-1], self.period)
        padded[..., : self.samples : self.stride] = sinograms
        views = torch.fft.rfft(padded, norm="forward")[..., :-1] * self.factor.conj_physical()
        views[..., 1:] *= 2  # irfft counts these twice
        table = (torch.view_as_real(views.flatten(1).T) * self.conjugation).reshape(-1, 2 * slices)
        samples, starts, weights = self._transposed_stencils
        spectrum = embedding_bag(samples, table, starts, mode="sum", per_sample_weights=weights)
        spectrum = torch.view_as_complex(spectrum.view(self.rows.grid, self.width, slices, 2))

        spectrum = torch.fft.ifft(spectrum.movedim(2, 0), dim=1, norm="forward")
        for margin, mirrored in self._mirrors(spectrum):
            mirrored += margin.flip(-1).conj_physical()
        spectrum[..., (m, -m - 1)] *= 2  # and these once
        by_row = torch.cat([spectrum[:, grid, m:-m] for _, grid in self.rows.halves[::-1]], 1)
        padded = torch.fft.irfft(by_row, self.columns.grid, norm="forward")
        images = torch.cat([padded[..., grid] for _, grid in self.columns.halves[::-1]], -1)
        return images.mul_(self.correction).div_(2)
