"""An axis that lies across the frames, along their rows, as many electron microscopes have it."""

import math
from typing import TYPE_CHECKING, Self

from torchbilevel import _statistics
from torchbilevel.calibration import air, center, registration, selection
from torchbilevel.calibration.faults import row_shifts
from torchbilevel.calibration.faults.base import FrameFault, ScanFacts
from torchbilevel.calibration.faults.shifts import Shifts
from torchbilevel.calibration.trial import Trial
from torchbilevel.geometry import cones
from torchbilevel.objectives.total_variation import TotalVariation
from torchbilevel.solving.integrals import LineIntegrals, finite
from torchbilevel.solving.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIDE = 64
_CLEARLY = 2.0  # times as large a misfit


class Orientation(FrameFault):
    name = kind = "orientation"

    @classmethod
    def from_frames(cls, integrals: LineIntegrals, known: Self | None) -> Self | None:
        """The profile along the axis is steady. If the other is steadier, both ways are tried."""
        if min(len(integrals.starts), integrals.geometry.bins) < 2 * row_shifts.LEAST_ROWS:
            return None
        frames = selection.few_frames(integrals)
        upright, across = (
            row_shifts.aligned(row_shifts.masses(f))[2] for f in (frames, frames.transpose(0, 2))
        )
        noise = _statistics.deviation(
            _statistics.roughness(frames[:: 1 + len(frames) // 32])
        ) / math.sqrt(frames.shape[-1])
        if upright < max(across, 2 * noise):
            return None
        return cls() if _misfit(integrals) > _CLEARLY * _misfit(integrals.transposed()) else None

    def mend(self, integrals: LineIntegrals) -> LineIntegrals:
        return integrals.transposed()

    def sentence(self) -> str:
        return "The axis lies across the frames, so their columns are taken as the slices"

    def draw(self, axes: "Axes", seen: Problem) -> None:
        axes.imshow(finite(seen.sinograms)[0].cpu().numpy(), cmap="gray", aspect="auto")
        axes.set(xlabel="row of the frames", ylabel="view")


def _misfit(integrals: LineIntegrals) -> float:
    """What a rough reconstruction of a few slices leaves of them, beyond noise, once aligned."""
    rows = selection.surveyed(integrals, center.MOST_SLICES)
    sinograms = finite(integrals.read(rows).sinograms)
    if seen := air.level(sinograms):
        sinograms = sinograms - seen.value
    problem = Problem(sinograms, cones.in_plane(integrals.geometry), TotalVariation(), None)
    found = center.estimate(problem, quick=True)
    if found.error < integrals.geometry.bins / 8:
        problem = problem.replace(geometry=problem.geometry.replace(center=found.center))
    trial = Trial.run(problem, _SIDE)
    if shifts := Shifts.from_residual(trial, ScanFacts(problem.geometry.views), None):
        trial = min(trial, trial.again(shifts.mend(problem)), key=lambda one: one.f0)
    residual = registration.array(trial.residual)
    pattern = max(float((residual[..., 1:] * residual[..., :-1]).mean()), 0)
    return math.sqrt(pattern) / (_statistics.root_mean_square(trial.problem.sinograms) or 1)
