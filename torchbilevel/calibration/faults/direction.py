"""A stage that turns the other way. In parallel rays that only mirrors the image, and is unseen."""

from typing import TYPE_CHECKING, Self

from torchbilevel.calibration.faults.base import ScanFacts, SliceFault, plot_by_view
from torchbilevel.calibration.small_volume import SmallVolume
from torchbilevel.calibration.trial import Trial
from torchbilevel.geometry import Geometry, ParallelBeam
from torchbilevel.solving.integrals import LineIntegrals
from torchbilevel.solving.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OTHER_WAY = 0.95  # of the objective; a narrow cone looks nearly alike both ways


class Direction(SliceFault):
    name = kind = "direction"

    @classmethod
    def from_residual(cls, trial: Trial, facts: ScanFacts, known: Self | None) -> Self | None:
        return None if known or isinstance(trial.problem.geometry, ParallelBeam) else cls()

    @classmethod
    def from_cone(
        cls, integrals: LineIntegrals, row: Problem, facts: ScanFacts, had_trial: bool
    ) -> Self | None:
        if had_trial:
            return None
        small = SmallVolume(integrals)
        return cls() if small.objective(turn=-1) < _OTHER_WAY * small.objective() else None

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
