"""An axis that lies across the frames, along their rows, as many electron microscopes have it."""

import math
from typing import TYPE_CHECKING, Self

from torchbilevel.geometry import cones
from torchbilevel.objectives.total_variation import TotalVariation
from torchbilevel.reconstruction import air, center, measures, registration, sampling, sources
from torchbilevel.reconstruction.faults import row_shifts
from torchbilevel.reconstruction.faults.base import Facts, FrameFault
from torchbilevel.reconstruction.faults.shifts import Shifts
from torchbilevel.reconstruction.pilot import Pilot
from torchbilevel.reconstruction.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIDE = 64
_CLEARLY = 2.0  # times as large a misfit


class Orientation(FrameFault):
    name = kind = "orientation"

    @classmethod
    def measure(cls, source: sources.Source) -> Self | None:
        """The profile along the axis is steady. If the other is steadier, both ways are tried."""
        if min(len(source.starts), source.geometry.bins) < 2 * row_shifts.LEAST_ROWS:
            return None
        frames = sampling.glimpse(source)
        upright, across = (
            row_shifts.aligned(row_shifts.masses(f))[2] for f in (frames, frames.transpose(0, 2))
        )
        noise = measures.deviation(
            measures.roughness(frames[:: 1 + len(frames) // 32])
        ) / math.sqrt(frames.shape[-1])
        if upright < max(across, 2 * noise):
            return None
        return cls() if _misfit(source) > _CLEARLY * _misfit(source.transposed()) else None

    def mend(self, source: sources.Source) -> sources.Source:
        return source.transposed()

    def sentence(self) -> str:
        return "The axis lies across the frames, so their columns are taken as the slices"

    def draw(self, axes: "Axes", seen: Problem) -> None:
        axes.imshow(sources.finite(seen.sinograms)[0].cpu().numpy(), cmap="gray", aspect="auto")
        axes.set(xlabel="row of the frames", ylabel="view")


def _misfit(source: sources.Source) -> float:
    """What a rough reconstruction of a few slices leaves of them, beyond noise, once aligned."""
    rows = sampling.surveyed(source, center.MOST_SLICES)
    sinograms = sources.finite(source.read(rows).sinograms)
    if seen := air.level(sinograms):
        sinograms = sinograms - seen.value
    problem = Problem(sinograms, cones.in_plane(source.geometry), TotalVariation(), None)
    found = center.estimate(problem, quick=True)
    if found.error < source.geometry.bins / 8:
        problem = problem.replace(geometry=problem.geometry.replace(center=found.center))
    pilot = Pilot.run(problem, _SIDE)
    if shifts := Shifts.suspect(pilot, Facts(problem.geometry.views), None):
        pilot = min(pilot, pilot.again(shifts.mend(problem)), key=lambda one: one.f0)
    residual = registration.array(pilot.residual)
    pattern = max(float((residual[..., 1:] * residual[..., :-1]).mean()), 0)
    return math.sqrt(pattern) / (measures.root_mean_square(pilot.problem.sinograms) or 1)
