"""Views that are shifted along the axis. A slice's mass is the same from every side."""

import math
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor

from torchbilevel.geometry import ConeBeam
from torchbilevel.reconstruction import measures, registration, sampling
from torchbilevel.reconstruction.faults.base import FrameFault, plot_by_view
from torchbilevel.reconstruction.problem import Problem
from torchbilevel.reconstruction.sources import Moved, Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEAST_ROWS = 8
_MATTERS = 0.2  # rows
_EXPLAINED = 0.5  # of the profiles' disagreement, in the root mean square


class RowShifts(FrameFault):
    """What belongs in slice i, view v shows in slice i + ``values[v]``."""

    name, kind = "row-shifts", "shifts"

    rows: int
    values: list[float]

    @classmethod
    def measure(cls, source: Source) -> Self | None:
        views = source.geometry.views
        if len(source.starts) < LEAST_ROWS or views < LEAST_ROWS:
            return None
        # In a cone beam, what is off the axis moves up and down as it turns, but only slowly.
        cone = isinstance(source.geometry, ConeBeam)
        frames = (
            source.frames(range(min(sampling.GLIMPSE, views))) if cone else sampling.glimpse(source)
        )
        shifts, before, after = aligned(masses(frames))
        shifts = np.diff(shifts, 2) / math.sqrt(6) if cone else shifts
        if measures.deviation(torch.from_numpy(shifts)) < _MATTERS or after > _EXPLAINED * before:
            return None
        return cls.of_all_views(source)

    @classmethod
    def of_all_views(cls, source: Source) -> Self:
        parts = torch.arange(source.geometry.views, device="cpu").split(sampling.GLIMPSE)
        shifts, _, _ = aligned(np.concatenate([masses(source.frames(p.tolist())) for p in parts]))
        if isinstance(source.geometry, ConeBeam):
            shifts = registration.erratic(shifts, source.geometry.angles.numpy())
        return cls(rows=len(source.starts), values=(shifts.round(3) + 0.0).tolist())

    def after(self, earlier: Self | None) -> Self:
        """The whole shifts, if these were measured on frames that ``earlier`` had mended."""
        values = np.add(self.values, earlier.values if earlier else 0).round(3) + 0.0
        return type(self)(rows=self.rows, values=values.tolist())

    def fits(self, source: Source) -> bool:
        return (self.rows, len(self.values)) == (len(source.starts), source.geometry.views)

    def mend(self, source: Source) -> Source:
        return Moved(source, torch.tensor(self.values, dtype=torch.float64, device="cpu"))

    def sentence(self) -> str:
        size = np.std(self.values)
        return f"The views are shifted along the axis by {size:.2g} rows RMS, and are aligned"

    def draw(self, axes: "Axes", seen: Problem) -> None:
        plot_by_view(axes, self.values, "shift along the axis (rows)")


def masses(frames: Tensor) -> np.ndarray:
    """Each view's profile along the axis: ``(views, slices)``."""
    return registration.array(frames.mean(-1).T)


def aligned(profiles: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Each profile's shift, and how far a usual one is from the others before and after."""

    def disagreement(expected: np.ndarray) -> float:
        return float(np.median((profiles - expected).std(1)))

    usual = np.median(profiles - profiles.mean(1, keepdims=True), 0)
    before = disagreement(usual)
    for _ in range(3):
        expected = np.broadcast_to(usual, (1, *profiles.shape))
        shifts = registration.shifts(profiles[None], expected)
        left = profiles - registration.shifted(expected, shifts)[0]
        # A view that is nothing like the others has no shift to speak of.
        shifts = np.where(left.std(1) < max(usual.std(), 3 * before), shifts - np.median(shifts), 0)
        moved = registration.shifted((profiles - left.mean(1, keepdims=True))[None], -shifts)[0]
        usual = np.median(moved, 0)
    return (
        shifts,
        before,
        disagreement(registration.shifted(np.broadcast_to(usual, expected.shape), shifts)[0]),
    )
