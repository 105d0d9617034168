"""A stage that turns the other way. In parallel rays that only mirrors the image, and is unseen."""

from typing import TYPE_CHECKING, Self

from torchbilevel.calibration.faults.base import FrameFault, plot_angles
from torchbilevel.calibration.fit import Fit
from torchbilevel.calibration.mended import OtherScanner
from torchbilevel.solving.integrals import LineIntegrals
from torchbilevel.solving.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Direction(FrameFault):
    name = kind = "direction"
    unknowns = ("direction",)

    @classmethod
    def from_fit(cls, fit: Fit) -> Self | None:
        return cls() if fit.scanner.turn < 0 else None

    def mend(self, integrals: LineIntegrals) -> LineIntegrals:
        return OtherScanner(integrals, lambda geometry: geometry.replace(angles=-geometry.angles))

    def sentence(self) -> str:
        return "The stage turns the other way than the angles say, so they are negated"

    def draw(self, axes: "Axes", seen: Problem) -> None:
        plot_angles(axes, seen.geometry.angles, -seen.geometry.angles)
