"""The ray tracer: exact intersection lengths (Siddon's model), and their transpose."""

from torch import Tensor

from torchbilevel import _checks
from torchbilevel.core import kernels, library
from torchbilevel.geometry import Geometry
from torchbilevel.projectors import sparse
from torchbilevel.projectors.base import Projector
from torchbilevel.projectors.linear import Plan

BACKENDS = ("auto", "native", "torch")


class RayProjector(Projector):
    """Projection by ray tracing, for parallel and fan beams.

    An entry of R is the length of a ray inside a square pixel, in the unit of ``bin_size``. A ray
    along an edge counts half for each side.

    Args:
        geometry: the scanner.
        backend: ``"native"`` is the compiled core, and raises where that cannot serve the tensor's
            device. ``"torch"`` is a slow path that runs anywhere. ``"auto"`` takes the first
            where it can, and otherwise warns once and takes the second.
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


class _RayPlan(Plan, kind="ray"):
    def __init__(self, geometry: Geometry, option: str, like: Tensor) -> None:
        self.geometry = geometry
        self.native = option == "native" or (option == "auto" and library.serves(like.device))
        self.matrices = sparse.matrices_for(geometry, like.device)

    def to_sinograms(self, images: Tensor) -> Tensor:
        geometry = self.geometry
        if self.native:
            return kernels.project(images, self.matrices, geometry.bins, geometry.pixel_size)
        blocks = sparse.ray_blocks(geometry, self.matrices, len(images))
        return sparse.multiply(blocks, images, geometry.sinogram_shape)

    def to_images(self, sinograms: Tensor) -> Tensor:
        shape = self.geometry.image_shape
        if self.native:
            return kernels.backproject(sinograms, self.matrices, shape, self.geometry.pixel_size)
        blocks = sparse.ray_blocks(self.geometry, self.matrices, len(sinograms))
        return sparse.multiply_transposed(blocks, sinograms, shape)
