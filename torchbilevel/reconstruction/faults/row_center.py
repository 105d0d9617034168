"""A scanner's file that counts the row of the source's level from the detector's other end."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

from torch import Tensor

from torchbilevel.geometry import ConeBeam, Geometry, binning, cones
from torchbilevel.reconstruction import miniature
from torchbilevel.reconstruction.faults.base import FrameFault
from torchbilevel.reconstruction.problem import Problem
from torchbilevel.reconstruction.sources import Rows, Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MATTERS = 0.05  # slices, by which the choice moves a ray at the rim of the coarse volume


class RowCenter(FrameFault):
    """Of ``rows`` rows, the source is level with ``row``."""

    name = kind = "row-center"

    rows: int
    row: float

    @classmethod
    def measure(cls, source: Source) -> Self | None:
        """A small volume is tried each way. The direction of turn is not known yet either."""
        cone = source.geometry
        if not isinstance(cone, ConeBeam) or min(cone.detector_rows, cone.bins) < 16:
            return None
        factor = binning.factor_for(cone, miniature.SIDE)
        other = cone.detector_rows - 1 - cone.row_center
        if abs(other - cone.row_center) / factor * cones.half_thickness(cone) < _MATTERS:
            return None
        small = miniature.Miniature(source)
        given, mirrored = (
            min(small.objective(turn, row_center=row) for turn in (1, -1))
            for row in (cone.row_center, other)
        )
        return cls(rows=cone.detector_rows, row=round(other, 3)) if mirrored < given else None

    def fits(self, source: Source) -> bool:
        return isinstance(source.geometry, ConeBeam) and self.rows == len(source.starts)

    def mend(self, source: Source) -> Source:
        return _Levelled(source, self.row)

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
    source: Source
    row: float

    @property
    def geometry(self) -> Geometry:
        return self.source.geometry.replace(row_center=self.row)

    @property
    def starts(self) -> range:
        return self.source.starts

    def centered(self, center: float) -> Geometry:
        return self.source.centered(center).replace(row_center=self.row)

    def read(self, starts: Sequence[int]) -> Rows:
        return self.source.read(starts)

    def frames(self, views: Sequence[int]) -> Tensor:
        return self.source.frames(views)

    def shadowed(self, views: Sequence[int]) -> Tensor:
        return self.source.shadowed(views)

    def transposed(self) -> Source:
        raise NotImplementedError
