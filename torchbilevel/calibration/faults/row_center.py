"""A scanner's file that counts the row of the source's level from the detector's other end."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

from torch import Tensor

from torchbilevel.calibration import small_volume
from torchbilevel.calibration.faults.base import FrameFault
from torchbilevel.calibration.small_volume import SmallVolume
from torchbilevel.geometry import ConeBeam, Geometry, binning, cones
from torchbilevel.solving.integrals import LineIntegrals, Rows
from torchbilevel.solving.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MATTERS = 0.05  # slices, by which the choice moves a ray at the rim of the coarse volume


class RowCenter(FrameFault):
    """Of ``rows`` rows, the source is level with ``row``."""

    name = kind = "row-center"

    rows: int
    row: float

    @classmethod
    def from_frames(cls, integrals: LineIntegrals) -> Self | None:
        """A small volume is tried each way. The direction of turn is not known yet either."""
        cone = integrals.geometry
        if not isinstance(cone, ConeBeam) or min(cone.detector_rows, cone.bins) < 16:
            return None
        factor = binning.factor_for(cone, small_volume.SIDE)
        other = cone.detector_rows - 1 - cone.row_center
        if abs(other - cone.row_center) / factor * cones.half_thickness(cone) < _MATTERS:
            return None
        small = SmallVolume(integrals)
        given, mirrored = (
            min(small.objective(turn, row_center=row) for turn in (1, -1))
            for row in (cone.row_center, other)
        )
        return cls(rows=cone.detector_rows, row=round(other, 3)) if mirrored < given else None

    def fits(self, integrals: LineIntegrals) -> bool:
        return isinstance(integrals.geometry, ConeBeam) and self.rows == len(integrals.starts)

    def mend(self, integrals: LineIntegrals) -> LineIntegrals:
        return _Levelled(integrals, self.row)

    def sentence(self) -> str:
        return (
            "The file counts rows from the other end, so the source is taken as level with row "
            f"{self.row:g}"
        )

    def draw(self, axes: "Axes", seen: Problem) -> None:
        axes.barh(["used", "given"], [self.row, self.rows - 1 - self.row])
        axes.set(xlabel="row of the source's level", xlim=(0, self.rows))


@dataclasses.dataclass(frozen=True)
class _Levelled:
    integrals: LineIntegrals
    row: float

    @property
    def geometry(self) -> Geometry:
        return self.integrals.geometry.replace(row_center=self.row)

    @property
    def starts(self) -> range:
        return self.integrals.starts

    def centered(self, center: float) -> Geometry:
        return self.integrals.centered(center).replace(row_center=self.row)

    def read(self, starts: Sequence[int]) -> Rows:
        return self.integrals.read(starts)

    def frames(self, views: Sequence[int]) -> Tensor:
        return self.integrals.frames(views)

    def shadowed(self, views: Sequence[int]) -> Tensor:
        return self.integrals.shadowed(views)

    def transposed(self) -> LineIntegrals:
        raise NotImplementedError
