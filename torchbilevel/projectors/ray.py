"""The ray tracer: exact intersection lengths (Siddon's model), and their transpose."""

from torch import Tensor

from torchbilevel import _checks
from torchbilevel.core import backends
from torchbilevel.geometry import Geometry
from torchbilevel.projectors import sparse
from torchbilevel.projectors.base import Projector
from torchbilevel.projectors.linear import Plan

BACKENDS = ("auto", "native", "torch")


class RayProjector(Projector):
    """Projection by ray tracing, for parallel, fan and cone beams.

    An entry of R is the length of a ray inside a pixel or voxel, in the unit of ``bin_size``. A ray
    along an edge counts half for each side.

    Args:
        geometry: the scanner.
        backend: ``"native"`` is the compiled core, and raises where that cannot serve the tensor's
            device. ``"torch"`` is a slow path that runs anywhere. ``"auto"`` takes the first
            where it can. Otherwise it warns once, and takes the CPU's core or else the second.
    """

    def __init__(self, geometry: Geometry, *, backend: str = "auto") -> None:
        super().__init__(geometry)
        self.backend = _checks.choice("backend", backend, BACKENDS)

    @property
    def _method(self) -> str:
        return "ray:" + self.backend

    def _eigenvalue_bound(
        self, x: Tensor, y: Tensor, below: float, previous: float
    ) -> tuple[float, bool]:
        # No entry of RᵀR is negative, so no eigenvalue exceeds max(y / x) (Collatz and Wielandt).
        # Pixels where x has died out carry only rounding error.
        above = 1.0001 * float((y / x).where(x > 1e-6, 0).max())
        return above, above <= 1.03 * below


def beam_for(geometry: Geometry, like: Tensor, backend: str = "auto") -> backends.Beam:
    """The kernels of this geometry, for tensors of this device and dtype."""
    if backend == "native":
        return backends.kernels_for(like.device).Beam(geometry, like)
    return (backend == "auto" and backends.beam(geometry, like)) or sparse.Beam(geometry, like)


class _RayPlan(Plan, kind="ray"):
    def __init__(self, geometry: Geometry, option: str, like: Tensor) -> None:
        self.beam = beam_for(geometry, like, option)

    def to_sinograms(self, images: Tensor) -> Tensor:
        return self.beam.project(images)

    def to_images(self, sinograms: Tensor) -> Tensor:
        return self.beam.backproject(sinograms)
