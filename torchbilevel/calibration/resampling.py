"""Frames that are moved along the axis and turned, to mend shifts and a leaning axis."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbilevel.geometry import Geometry
from torchbilevel.solving.integrals import LineIntegrals, Rows

_AT_ONCE = 2**28  # rays


@dataclasses.dataclass(frozen=True)
class Resampled:
    """Frames that are moved along the axis, each by its own amount, and all turned by one angle.

    Slice i of view v shows what the detector saw at i + ``lifts[v]``. Interpolation is cubic, and
    a slice's values do not depend on which others are read with it.
    """

    integrals: LineIntegrals
    lifts: Tensor | None = None
    turn: float = 0.0  # in radians: the bin of the axis grows by its tangent from row to row

    @property
    def geometry(self) -> Geometry:
        return self.integrals.geometry

    @property
    def starts(self) -> range:
        return self.integrals.starts

    def centered(self, center: float) -> Geometry:
        return self.integrals.centered(center)

    def transposed(self) -> LineIntegrals:
        raise NotImplementedError

    def frames(self, views: Sequence[int]) -> Tensor:
        frames = self.integrals.frames(views)
        lifts = self._lifts()[list(views)]
        return torch.stack([self._resampled(frames, 0, i, lifts) for i in range(len(frames))])

    def shadowed(self, views: Sequence[int]) -> Tensor:
        return self.integrals.shadowed(views)

    def read(self, starts: Sequence[int]) -> Rows:
        step, count, lifts = self.starts.step, len(self.starts), self._lifts()
        near = [self.neighbours(start) for start in starts]
        rows = sorted({row for neighbours in near for row in neighbours})
        is_large = len(rows) * self.geometry.views * self.geometry.bins > _AT_ONCE
        if is_large and len(rows) > len(starts) + max(map(len, near)):  # slices that are far apart
            each, masked = zip(*(self.read([start]) for start in starts), strict=True)
            return Rows(torch.cat(each), None if masked[0] is None else torch.cat(masked))
        values, weights = self.integrals.read(rows)
        places, sinograms, masks = {row: i for i, row in enumerate(rows)}, [], []
        for start, neighbours in zip(starts, near, strict=True):
            own: Any = [places[row] for row in neighbours]
            own = slice(own[0], own[-1] + 1) if own[-1] - own[0] < len(own) else own  # no copy
            arguments = neighbours[0] // step, start // step, lifts
            sinograms.append(self._resampled(values[own], *arguments))
            # Where a view was moved off the detector, nothing is known of this slice.
            seen = (start // step + lifts - (count - 1) / 2).abs() < (count + 1) / 2
            masks.append(seen[:, None].to(values).expand_as(sinograms[-1]))
            if weights is not None:
                masks[-1] = masks[-1] * self._resampled(weights[own], *arguments, least=True)
        if weights is None and self.lifts is None:
            return Rows(torch.stack(sinograms), None)
        mask = torch.stack(masks)
        return Rows(torch.stack(sinograms).masked_fill(mask == 0, 0), mask)

    def neighbours(self, start: int) -> range:
        """The slices of the unmoved frames that this one is made from."""
        step, lifts = self.starts.step, self._lifts()
        reach = abs(math.tan(self.turn)) * self.geometry.bins / 2 + 3
        reach += (1 / math.cos(self.turn) - 1) * len(self.starts) / 2
        low, high = math.floor(lifts.min() - reach), math.ceil(lifts.max() + reach)
        aligned = range(start % step, self.starts.stop, step)
        first = min(max(start // step + low, 0), len(aligned) - 1)
        return aligned[first : max(start // step + high, first) + 1]

    def _lifts(self) -> Tensor:
        return torch.zeros_like(self.geometry.angles) if self.lifts is None else self.lifts

    def _resampled(
        self, rows: Tensor, first: int, slice_: int, lifts: Tensor, *, least: bool = False
    ) -> Tensor:
        """One slice, from ``rows``, which start at slice ``first``."""
        middle, bins = (len(self.starts) - 1) / 2, rows.shape[-1]
        across = torch.arange(bins, dtype=torch.float64, device="cpu") - (bins - 1) / 2
        cos, sin, down = math.cos(self.turn), math.sin(self.turn), slice_ - middle
        # First where the slice's line crosses each column, and then along that line.
        places = (
            middle + (down - across * sin) / cos
            if self.turn
            else torch.full_like(across[:1], slice_)
        )
        line = _cubic(rows, 0, (places + lifts[:, None])[None], first, least)[0]
        if not self.turn:
            return line
        return _cubic(line, 1, ((bins - 1) / 2 + across * cos + down * sin)[None], 0, least)


def _cubic(values: Tensor, axis: int, places: Tensor, first: int, least: bool) -> Tensor:
    """Catmull and Rom's interpolation. The outer values go on unchanged."""
    whole = places.floor()
    t = (places - whole).to(values.dtype).to(values.device)
    shape = [*values.shape[:axis], places.shape[axis], *values.shape[axis + 1 :]]
    indices = whole.long().to(values.device) - first
    a, b, c, d = (
        values.gather(axis, (indices + k).clamp(0, values.shape[axis] - 1).expand(shape))
        for k in (-1, 0, 1, 2)
    )
    if least:
        return a.minimum(b).minimum(c.minimum(d))
    smooth = b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))
    return smooth.where(smooth.isfinite(), b.where(t < 0.5, c))


def needed_rows(integrals: LineIntegrals, starts: Sequence[int]) -> list[int]:
    """The slices of the frames as they were recorded that reading these takes."""
    if not isinstance(integrals, Resampled):
        return list(starts)
    return sorted({row for start in starts for row in integrals.neighbours(start)})
