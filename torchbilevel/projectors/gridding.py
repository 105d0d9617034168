"""Kaiser-Bessel interpolation of an image's half spectrum along lines through its origin."""

import functools
import math
from typing import Protocol

import scipy.fft
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchbilevel.core import backends, cpu

_PHASES = 512  # of the kernel's table: linear interpolation in it errs by about 1e-6
_RING_WIDTH = 32  # in grid points: over twice a stencil's reach, and a few lines of the cache


class Window:
    """The interpolation kernel that reaches a tolerance, and the grid that it needs."""

    def __init__(self, tolerance: float) -> None:
        # A small grid is fastest, but its correction amplifies rounding.
        self.oversampling = 1.25 if tolerance >= 1e-4 else 2.0
        decay = math.pi * math.sqrt(1 - 1 / self.oversampling)  # of the error's log, for each tap
        self.taps = math.ceil(math.log(4 / tolerance) / decay)
        self.beta = math.pi * math.sqrt((self.taps * (1 - 0.5 / self.oversampling)) ** 2 - 0.8)

    def grid(self, size: int) -> int:
        least = max(math.ceil(size * self.oversampling / 2), self.taps + 1)
        return 2 * scipy.fft.next_fast_len(least, real=True)

    def correction(self, size: int) -> Tensor:
        """One over the kernel's transform, at each pixel of an axis."""
        places = numbers(size) - size // 2
        root = (self.beta**2 - (math.pi * self.taps * places / self.grid(size)) ** 2).sqrt()
        return root / (self.taps * root.sinh()) * math.exp(self.beta)

    def weights(self, distances: Tensor) -> Tensor:
        inside = (1 - (distances * (2 / self.taps)) ** 2).clamp(min=0)
        return torch.special.i0(self.beta * inside.sqrt()) / math.exp(self.beta)


class Gridding(Protocol):
    """From ``(slices, rows, columns // 2 + 1)`` to ``(slices, views, frequencies)``, and back."""

    def sample(self, spectra: Tensor) -> Tensor: ...

    def spread(self, samples: Tensor, shape: tuple[int, int]) -> Tensor: ...


def gridding(window: Window, grid: tuple[int, int], steps: Tensor, factors: Tensor) -> Gridding:
    """Sample j of view v lies at j · ``steps[v]`` and is multiplied by ``factors[v, j]``.

    ``steps`` is in cycles per pixel, across and down. ``factors`` gives the dtype and the device.
    """
    on_grid = steps * steps.new_tensor(grid[::-1])
    if window.oversampling > 1.25 or not (factors.is_cpu and backends.serves(factors.device)):
        return _Tables(window, grid, on_grid, factors)
    step, count = float(steps[0].norm()), factors.shape[1]
    wraps = step * (count - 1) > 0.5001  # and then any two rings may meet
    ring = count if wraps else math.ceil(_RING_WIDTH / (step * min(grid)))
    distances = numbers(_PHASES + 2)[:, None] / _PHASES + numbers(window.taps) - window.taps / 2
    kernel = torch.nn.functional.pad(window.weights(distances), (0, cpu.MOST_TAPS - window.taps))
    kernel = kernel.repeat_interleave(2, 1).to(factors.dtype.to_real())
    return cpu.Gridding(window.taps, ring, on_grid.contiguous(), kernel, factors.contiguous())


def numbers(stop: int) -> Tensor:
    return torch.arange(stop, dtype=torch.float64, device="cpu")


class _Tables:
    """The same in torch's own operations, with every weight stored.

    Conjugates are physical, because compiled graphs run an operator with lazy ones ignored.
    """

    def __init__(
        self, window: Window, grid: tuple[int, int], steps: Tensor, factors: Tensor
    ) -> None:
        self.factors, self.margin = factors, window.taps // 2 + 1  # of mirrored columns
        self.shape = grid[0], grid[1] // 2 + 1 + 2 * self.margin
        real, device = factors.dtype.to_real(), factors.device

        # A real image's spectrum at -k is the conjugate of that at k, so half of it is enough.
        across, down = (steps.T[..., None] * numbers(factors.shape[1])).flatten(1)
        across = across - grid[1] * (across / grid[1]).round()
        side = torch.where(across < 0, -1.0, 1.0).double()
        self.conjugation = (
            torch.stack([torch.ones_like(side), side], -1)[:, None].to(real).to(device)
        )

        def stencil(places: Tensor) -> tuple[Tensor, Tensor]:
            points = (places[:, None] - window.taps / 2).ceil() + numbers(window.taps)
            return points.long(), window.weights(places[:, None] - points).to(real).to(device)

        (row, row_weight), (column, column_weight) = stencil(down * side), stencil(across * side)
        small = max(math.prod(self.shape), row.numel() * window.taps) < 2**31
        row, column = (
            index.to(device, torch.int32 if small else torch.int64)
            for index in (row % grid[0] * self.shape[1], column + self.margin)
        )
        self.points = (row[:, :, None] + column[:, None, :]).flatten(1)
        self.weights = (row_weight[:, :, None] * column_weight[:, None, :]).flatten(1)

    @functools.cached_property
    def _transposed(self) -> tuple[Tensor, Tensor, Tensor]:
        """The same entries by grid point, so that the adjoint gathers too and is deterministic."""
        points, order = self.points.flatten().sort(stable=True)
        counts = points.bincount(minlength=math.prod(self.shape))
        samples = order // self.points.shape[1]
        starts = counts.cumsum(0) - counts
        return samples.to(points.dtype), starts.to(points.dtype), self.weights.flatten()[order]

    def sample(self, spectra: Tensor) -> Tensor:
        slices, m = len(spectra), self.margin
        before, after = _opposite(spectra[..., 1 : m + 1]), _opposite(spectra[..., -m - 1 : -1])
        table = torch.view_as_real(torch.cat([before, spectra, after], -1))
        table = table.movedim(0, 2).reshape(-1, 2 * slices)
        samples = embedding_bag(self.points, table, mode="sum", per_sample_weights=self.weights)
        samples = torch.view_as_complex(samples.view(-1, slices, 2) * self.conjugation)
        return samples.T.unflatten(1, self.factors.shape) * self.factors

    def spread(self, samples: Tensor, shape: tuple[int, int]) -> Tensor:
        slices, m = len(samples), self.margin
        table = torch.view_as_real((samples * self.factors.conj_physical()).flatten(1).T)
        indices, starts, weights = self._transposed
        table = (table * self.conjugation).reshape(-1, 2 * slices)
        wide = embedding_bag(indices, table, starts, mode="sum", per_sample_weights=weights)
        wide = torch.view_as_complex(wide.view(*self.shape, slices, 2)).movedim(2, 0)
        spectra = wide[..., m:-m]
        spectra[..., 1 : m + 1] += _opposite(wide[..., :m])
        spectra[..., -m - 1 : -1] += _opposite(wide[..., -m:])
        return spectra


def _opposite(columns: Tensor) -> Tensor:
    """What a real image's spectrum holds at the negated frequencies."""
    return columns.flip(-2, -1).roll(1, -2).conj_physical()
