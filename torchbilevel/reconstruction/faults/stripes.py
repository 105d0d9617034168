"""Stripes in the sinogram, which become rings: an offset for each bin, fitted with the image.

The trap is that a tube round the axis casts stripes too. But its shadow is the same on both sides
of the axis, and a detector's fault is on one. So an offset may exceed what the two sides differ by
only as much as the usual stripe is large. Compare Paleo and Mirone, J. Synchrotron Rad. 22, 2015.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, interpolate, max_pool1d, softshrink

from torchbilevel.geometry import Geometry
from torchbilevel.projectors import coverage
from torchbilevel.reconstruction import measures, sources
from torchbilevel.reconstruction.faults.base import Facts, SliceFault
from torchbilevel.reconstruction.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SPELLS = 12  # parts of the scan, within which a stripe is taken as steady
_VIEWS_IN_SPELL = 24  # that a glance looks at
_SURE = 6.0  # deviations
_ALLOWANCE = 2.0  # usual stripes
_FAINT = 0.5  # of one ray's noise: a handful of flats leaves as much in every scan
_BROAD = 1 / 8  # of the detector: wider offsets cannot be told from the object


class Stripes(SliceFault):
    """The sizes are deviations, in the data's unit."""

    name = kind = "stripes"
    against_center = True

    noise: float  # of one ray
    size: float  # of the usual stripe
    drift: float  # of its change during the scan
    largest: float

    @classmethod
    def glance(cls, problem: Problem, facts: Facts) -> Self | None:
        """Look for one-sided detail that stays in its bin while the sample turns."""
        geometry, sinograms = problem.geometry, sources.finite(problem.sinograms)
        _, arc = coverage.view_shares(geometry.angles, math.pi)
        if geometry.views < _SPELLS or geometry.bins < 24 or (arc and arc[1] < math.pi / 2):
            return None
        scale = measures.root_mean_square(sinograms) or 1.0
        spells = _spells(sinograms) / scale
        lasting = measures.roughness(sinograms[:, : 8 * _VIEWS_IN_SPELL]).diff(dim=1) / scale
        noise = measures.deviation(lasting) / math.sqrt(2)
        fine = measures.roughness(spells)
        lopsided = fine - _mirrored(fine, round(2 * geometry.center) / 2 - 1)
        mirrors = _has_mirror(geometry)[1:-1].to(fine)
        near, far = (_shared(lopsided / (1 + mirrors).sqrt(), lags) for lags in ([2], [4, 8]))
        largest = _largest(spells, geometry, max(measures.deviation(fine), 1e-4))
        # The pixel model's own error must not pass for stripes on data that have no noise.
        least = measures.noise(problem.replace(sinograms=sinograms)) / scale / math.sqrt(geometry.views)
        if near < 1.5 * least and largest < _SURE * least:
            return None
        drift = math.sqrt(max(near**2 - far**2, 0))
        sizes = {"noise": noise, "size": near, "drift": drift * (drift > near / 4), "largest": largest}
        return cls(**{key: measures.rounded(scale * value) for key, value in sizes.items()})

    def mend(self, problem: Problem) -> Problem:
        return problem.replace(nuisances=(*problem.nuisances, self))

    def guess(self, problem: Problem) -> Tensor:
        sinograms = problem.sinograms
        profile = _spells(sinograms).median(1, keepdim=True).values
        width = max(9, problem.geometry.bins // 128 | 1)
        narrow = profile - measures.running_median(profile, width)
        return self._bounded(narrow, problem.geometry, narrow.abs())

    def fitted(self, problem: Problem) -> Callable[[Tensor], Tensor]:
        geometry, weights = problem.geometry, problem.weights
        spells = max(1, min(_SPELLS // 2, geometry.views // 8))
        alone = 2 * self.guess(problem).abs()

        def means(values: Tensor) -> Tensor:
            return adaptive_avg_pool2d(values, (spells, geometry.bins))

        shares = 1.0 if weights is None else means(weights).clamp(min=1e-3 * float(weights.max()))

        def offsets(residual: Tensor) -> Tensor:
            parts = means(residual if weights is None else residual * weights) / shares
            mean = sum(parts.split(1, 1), torch.zeros_like(parts[:, :1])) / spells
            steady = softshrink(_narrow(mean, _BROAD), self.noise / math.sqrt(geometry.views))
            steady = self._bounded(steady, geometry, alone)
            if spells == 1:
                return steady
            change = _narrow(parts - mean, _BROAD / 4)
            change = softshrink(change, self.noise / math.sqrt(geometry.views / spells))
            limit = _ALLOWANCE * self.drift + (steady.abs() - _ALLOWANCE * self.size).relu()
            both = steady + change.clamp(-limit, limit)
            return interpolate(both[None], residual.shape[1:], mode="bilinear")[0]

        return offsets

    def _bounded(self, offsets: Tensor, geometry: Geometry, alone: Tensor) -> Tensor:
        """``alone`` bounds the bins that have no counterpart across the axis."""
        odd = (offsets - _mirrored(offsets, geometry.center)) / 2
        paired, allowance = _has_mirror(geometry).to(offsets.device), _ALLOWANCE * self.size
        limit = odd.abs() + allowance / math.sqrt(2)
        lone = offsets.clamp(-alone - allowance, alone + allowance)
        return (odd + (offsets - odd).clamp(-limit, limit)).where(paired, lone)

    def sentence(self) -> str | None:
        if self.size < _FAINT * self.noise and self.largest < _SURE * _FAINT * self.noise:
            return None
        sizes = [f"typically {self.size:.2g}"] * bool(self.size)
        sizes += [f"up to {self.largest:.2g}"] * (self.largest > self.size)
        return (
            f"The detector leaves stripes ({', '.join(sizes)}), which would become rings, so each "
            "bin's offset is fitted with the image"
        )

    def draw(self, axes: "Axes", seen: Problem) -> None:
        offsets = self.guess(seen.replace(sinograms=sources.finite(seen.sinograms)))
        axes.plot(offsets.flatten().cpu().numpy(), linewidth=0.6)
        axes.set(xlabel="bin", ylabel="stripe")


def _spells(sinograms: Tensor) -> Tensor:
    """The median view of each part of the scan."""
    spells = min(_SPELLS, sinograms.shape[1])
    each = min(sinograms.shape[1] // spells, _VIEWS_IN_SPELL)
    views = measures.spread_out(sinograms.shape[1], spells * (each - 1 + each % 2))
    return sinograms[:, views].unflatten(1, (spells, -1)).median(2).values


def _shared(spells: Tensor, lags: list[int]) -> float:
    """The deviation of what spells this far apart have in common, or zero if it may be chance."""
    typical = measures.deviation(spells)
    clipped = (spells / (typical or 1)).clamp(-3, 3)
    products = torch.cat([clipped[:, lag:] * clipped[:, :-lag] for lag in lags], 1).mean(1)
    # Neighbouring and mirrored bins share their noise, so one in four is independent.
    chance = float(products.std()) / math.sqrt(products.numel() / 4)
    mean = float(products.mean())
    return typical * math.sqrt(mean) if mean > _SURE * 2 / 3 * chance else 0.0


def _largest(spells: Tensor, geometry: Geometry, noise: float) -> float:
    """The largest offset that all spells have, and that nothing across the axis accounts for."""
    narrow = spells - measures.running_median(spells, 9)
    ordered = narrow.sort(1).values
    lasting = ordered[:, 1:2].relu() + (-ordered[:, -2:-1]).relu()
    opposite = _mirrored(max_pool1d(lasting, 5, 1, 2), round(2 * geometry.center) / 2)
    found = (lasting > 2 * opposite) & (lasting > noise)
    return float((narrow.mean(1, keepdim=True).abs() * found).max())


def _narrow(values: Tensor, share: float) -> Tensor:
    """Less the running median over this share of the detector, which a coarser grid serves for."""
    bins = values.shape[-1]
    stride = math.ceil(share * bins / 17)
    broad = measures.running_median(values[..., stride // 2 :: stride], max(5, round(share * bins / stride) | 1))
    return values - interpolate(broad, bins, mode="linear")


def _has_mirror(geometry: Geometry) -> Tensor:
    places = 2 * geometry.center - torch.arange(geometry.bins, device="cpu")
    return (places >= 0) & (places <= geometry.bins - 1)


def _mirrored(values: Tensor, center: float) -> Tensor:
    """Along the last axis, linearly, with zeros beyond the detector."""
    bins, whole = values.shape[-1], math.floor(2 * center)
    padded = torch.nn.functional.pad(values, (1, 1))
    places = whole + 1 - torch.arange(bins, device=values.device)
    before, after = (padded[..., (places + k).clamp(0, bins + 1)] for k in (0, 1))
    return before + (2 * center - whole) * (after - before)
