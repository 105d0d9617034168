"""A stage that turns the other way. In parallel rays that only mirrors the image, and is unseen."""

from typing import TYPE_CHECKING, Self

from torchbilevel.geometry import Geometry, ParallelBeam
from torchbilevel.reconstruction.faults.base import Facts, SliceFault, plot_by_view
from torchbilevel.reconstruction.pilot import Pilot
from torchbilevel.reconstruction.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Direction(SliceFault):
    name = kind = "direction"

    @classmethod
    def suspect(cls, pilot: Pilot, facts: Facts, known: Self | None) -> Self | None:
        return None if known or isinstance(pilot.problem.geometry, ParallelBeam) else cls()

    def mend(self, problem: Problem) -> Problem:
        return problem.replace(geometry=self.scanner(problem.geometry))

    def scanner(self, geometry: Geometry) -> Geometry:
        return geometry.replace(angles=-geometry.angles)

    def sentence(self) -> str:
        return "The stage turns the other way than the angles say, so they are negated"

    def draw(self, axes: "Axes", seen: Problem) -> None:
        degrees = seen.geometry.angles.rad2deg()
        plot_by_view(axes, (-degrees).tolist(), "angle (degrees)")
        axes.plot(degrees.tolist(), ":", color="grey")
        axes.legend(["used", "given"], fontsize=8)
