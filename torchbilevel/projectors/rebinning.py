"""A fan beam's rays, interpolated from parallel ones.

The ray at a distance s from the axis, in the view at β, is the parallel ray at θ = β − γ(s), where
γ is its tilt in the fan. So each distance needs only a shift in angle, which is a factor on each
harmonic of the turn. A non-uniform FFT then gives any angles, and a windowed sinc the fan's bins.
"""

import math
from collections.abc import Iterator

import scipy.fft
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchbilevel.geometry import Geometry, ParallelBeam, rays
from torchbilevel.projectors.gridding import Window, numbers

REACH = 8
"""Half the width of the sinc, in bins."""

_BLOCK = 32  # distances that are taken through all the steps together, in the cache
_WINDOW = Window(1e-3)


class Rebinning:
    """A linear map from ``parallel`` to the fan with ``spare`` more bins at each side, and back.

    ``radius`` is how far from the axis the parallel rays reach. Tensors are ``(slices, views,
    bins)``, and each slice goes on its own, so that a batch does not change its bits.
    """

    def __init__(self, fan: Geometry, spare: int, radius: float, like: Tensor) -> None:
        def placed(values: Tensor) -> Tensor:
            dtype = like.dtype.to_complex() if values.is_complex() else like.dtype
            return values.to(dtype).to(like.device)

        spacing, convergence = fan.bin_size_at_axis, rays.convergence(fan)
        self.half = max(1, int(min(radius, 0.999 / convergence) / spacing + 0.5))
        # So many views tell apart all that the pixels can show, as far out as the image's sides.
        width = max(fan.image_shape) * min(fan.pixel_size / spacing, 1)
        views = scipy.fft.next_fast_len(max(math.ceil(math.pi / 2 * width), REACH), real=True)
        shared = {"image_shape": fan.image_shape, "pixel_size": fan.pixel_size, "bin_size": spacing}
        self.parallel = ParallelBeam(numbers(views) * math.pi / views, 2 * self.half, **shared)  # type: ignore[arg-type]
        self.bins, self.grid = fan.bins + 2 * spare, _WINDOW.grid(2 * views)

        tilts = ((numbers(self.half) + 0.5) * spacing * convergence).asin()
        turns = (tilts[:, None] / (2 * math.pi) * numbers(views)).frac_().to(like.dtype)
        turns *= -2 * math.pi
        sizes = _WINDOW.correction(2 * views)[views:].to(like.dtype)
        self.factors = placed(torch.complex(turns.cos() * sizes, turns.sin() * sizes))
        self.signs = placed(1 - 2 * (numbers(views) % 2))

        places = fan.angles % (2 * math.pi) * (self.grid / (2 * math.pi))
        points = (places[:, None] - _WINDOW.taps / 2).ceil() + numbers(_WINDOW.taps)
        weights, points = _WINDOW.weights(places[:, None] - points), points.long() % self.grid
        order, counts = (
            points.flatten().argsort(stable=True),
            points.flatten().bincount(None, self.grid),
        )
        self.to_views = points.to(like.device), None, placed(weights)
        self.to_grid = (
            (order // _WINDOW.taps).to(like.device),
            (counts.cumsum(0) - counts).to(like.device),
            placed(weights.flatten()[order]),
        )

        offsets = (numbers(self.bins) - spare - fan.center) * spacing
        self.places = offsets / (1 + (offsets * convergence) ** 2).sqrt() / spacing
        self.blocks = [(span, [(b, placed(m)) for b, m in pair]) for span, pair in self._blocks()]
        self.shifts = None
        if fan.shifts.any():
            cycles = torch.fft.rfftfreq(self.bins, dtype=torch.float64, device="cpu")
            self.shifts = placed(
                (-2j * math.pi * fan.shifts[:, None] * cycles).exp() * (cycles < 0.5)
            )
            inward = (numbers(self.bins).minimum(numbers(self.bins).flip(0)) + 1) / min(
                spare + 1, REACH
            )
            self.taper = placed((math.pi / 2 * inward.clamp(max=1)).sin().square())

    def to_fan(self, sinograms: Tensor) -> Tensor:
        return torch.stack([self._to_fan(one) for one in sinograms])

    def to_parallel(self, sinograms: Tensor) -> Tensor:
        """The exact transpose of :meth:`to_fan`."""
        return torch.stack([self._to_parallel(one) for one in sinograms])

    def _blocks(self) -> Iterator[tuple[slice, list[tuple[slice, Tensor]]]]:
        """Some distances, and on each side of the axis the bins near them, with their weights."""
        for first in range(0, self.half, _BLOCK):
            span, pair = slice(first, min(first + _BLOCK, self.half)), []
            for side in (1, -1):
                own = side * (numbers(self.half)[span] + 0.5)
                ends = torch.stack([own.min() - REACH, own.max() + REACH])
                bins = slice(*torch.searchsorted(self.places, ends).tolist())
                apart = self.places[bins] - own[:, None]
                window = (math.pi / 2 * (apart / REACH).clamp(-1, 1)).cos().square()
                pair.append((bins, apart.sinc() * window))
            yield span, pair

    def _sides(self, span: slice) -> tuple[Tensor, Tensor]:
        """A line on the axis's other side is one on this side, half a turn later."""
        return self.factors[span], self.factors[span].conj_physical() * self.signs

    def _to_fan(self, parallel: Tensor) -> Tensor:
        views, fine = len(parallel), parallel.new_zeros(self.grid, self.bins)
        right, left = parallel[:, self.half :], parallel[:, : self.half].flip(1)
        for span, pair in self.blocks:
            turn = torch.cat([right[:, span].T, left[:, span].T], 1)
            harmonics = torch.fft.rfft(turn, norm="forward")[:, :views]
            for factors, (bins, matrix) in zip(self._sides(span), pair, strict=True):
                shifted = torch.fft.irfft(harmonics * factors, self.grid, norm="forward")
                fine[:, bins].addmm_(shifted.T, matrix)
        fan = _combined(fine, *self.to_views)
        if self.shifts is None:
            return fan
        return torch.fft.irfft(torch.fft.rfft(fan * self.taper) * self.shifts, self.bins)

    def _to_parallel(self, fan: Tensor) -> Tensor:
        if self.shifts is not None:
            spectra = torch.fft.rfft(fan) * self.shifts.conj_physical()
            fan = torch.fft.irfft(spectra, self.bins) * self.taper
        used = [bins for _, pair in self.blocks for bins, _ in pair]
        first, past = min(bins.start for bins in used), max(bins.stop for bins in used)
        views, fine = self.parallel.views, _combined(fan[:, first:past], *self.to_grid)
        parallel = fan.new_empty(views, 2 * self.half)
        for span, pair in self.blocks:
            right, left = (
                torch.fft.rfft(matrix @ fine[:, bins.start - first : bins.stop - first].T)[
                    :, :views
                ]
                * factors.conj_physical()
                for factors, (bins, matrix) in zip(self._sides(span), pair, strict=True)
            )
            turn = torch.fft.irfft(right.add_(left), 2 * views)
            parallel[:, self.half + span.start : self.half + span.stop] = turn[:, :views].T
            parallel[:, self.half - span.stop : self.half - span.start] = turn[:, views:].flip(0).T
        return parallel


def _combined(rows: Tensor, indices: Tensor, starts: Tensor | None, weights: Tensor) -> Tensor:
    return embedding_bag(indices, rows.contiguous(), starts, mode="sum", per_sample_weights=weights)
