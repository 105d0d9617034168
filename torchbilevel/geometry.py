"""Scanners, as frozen values. docs/conventions.md fixes the axes and units."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchbilevel import _checks

Views = Sequence[int] | slice | Tensor | np.ndarray
"""A choice of views: their indices, a slice or a Boolean mask."""

MAX_SIDE = 2**20
"""The most bins, rows or columns; it keeps positions within the kernels' 32-bit lanes."""

_QUARTER_TURN = math.pi / 2
_FLOAT32_EPSILON = float(np.finfo(np.float32).eps)


class Geometry:
    """What all scanners share. Use :class:`ParallelBeam` or :class:`FanBeam`."""

    bins: int
    image_shape: tuple[int, int]
    pixel_size: float
    bin_size: float
    center: float
    _angles: tuple[float, ...]
    _code: Tensor
    _LENGTHS: ClassVar[tuple[str, ...]] = ("pixel_size", "bin_size", "center")

    def _define(
        self,
        angles: Any,
        bins: int,
        image_shape: Sequence[int] | None,
        pixel_size: float | None,
        bin_size: float,
        center: float | None,
    ) -> None:
        fields = vars(self)
        fields["_angles"] = checked_angles(angles)
        fields["bins"] = _checks.count("bins", bins, most=MAX_SIDE)
        fields["image_shape"] = _checked_shape((bins, bins) if image_shape is None else image_shape)
        fields["bin_size"] = _checks.positive("bin_size", bin_size)
        fields["pixel_size"] = _checks.positive(
            "pixel_size", self.bin_size_at_axis if pixel_size is None else pixel_size
        )
        fields["center"] = _checks.number("center", (bins - 1) / 2 if center is None else center)
        if not 1e-6 <= self.pixel_size / self.bin_size_at_axis <= 1e6:
            raise ValueError(
                f"pixel_size is {self.pixel_size}, but a bin is {self.bin_size_at_axis} at the "
                "axis. Give all lengths in one unit."
            )
        if abs(self.center) > 4 * MAX_SIDE:
            raise ValueError(f"center is {self.center}, far off the detector. Give it in bins.")
        self._encode()

    @property
    def angles(self) -> Tensor:
        """The angle of each view in radians, as a new float64 tensor."""
        return self._code[-len(self._angles) :].clone()

    @property
    def views(self) -> int:
        return len(self._angles)

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return (self.views, self.bins)

    @property
    def bin_size_at_axis(self) -> float:
        """The distance between neighbouring rays where they pass the axis."""
        return self.bin_size

    @property
    def _convergence(self) -> float:
        """One over the distance from the source to the axis."""
        return 0.0

    def subset(self, views: Views) -> Self:
        """The same scanner with only these views, in the order given."""
        chosen = view_indices(views, self.views).tolist()
        return self._assemble({**vars(self), "_angles": tuple(self._angles[i] for i in chosen)})

    def replace(self, **changes: Any) -> Self:
        """A copy with some of the constructor's arguments changed. The others keep their values."""
        with warnings.catch_warnings():
            if "angles" not in changes:
                warnings.filterwarnings("ignore", "The angles span")
            return type(self)(**{"angles": self._angles, **self._arguments(), **changes})

    def _matrices(self) -> Tensor:
        """Each view's 2 x 3 projection matrix, which is all that the ray tracers know of it.

        It takes (column, row, 1), counted from the image's top left corner, to (bin, 1) times the
        point's depth from the source relative to the axis's.
        """
        cos, sin = _directions(np.array(self._angles))
        rows, columns = self.image_shape
        across = np.stack([cos, -sin, (rows * sin - columns * cos) / 2], axis=-1)
        along = np.stack([-sin, -cos, (columns * sin + rows * cos) / 2], axis=-1)
        depth = along * (self.pixel_size * self._convergence) + [0, 0, 1]
        top = across * (self.pixel_size / self.bin_size_at_axis) + self.center * depth
        return torch.from_numpy(np.stack([top, depth], axis=1))

    def _rays(self) -> tuple[Tensor, Tensor]:
        """For each bin, its ray's tilt from the central ray and signed distance from the axis."""
        bins = torch.arange(self.bins, dtype=torch.float64, device="cpu")
        offsets = (bins - self.center) * self.bin_size_at_axis
        tilts = torch.atan(offsets * self._convergence)
        return tilts, offsets * tilts.cos()

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("bins", "image_shape", *self._LENGTHS)}

    def _encode(self) -> None:
        """Write the geometry into one tensor: a torch operator can take that, but not an object."""
        lengths = [getattr(self, name) for name in self._LENGTHS]
        numbers = [_KINDS.index(self._kind), self.bins, *self.image_shape, *lengths, *self._angles]
        with torch.inference_mode(False):
            vars(self)["_code"] = torch.tensor(numbers, dtype=torch.float64, device="cpu")

    @property
    def _kind(self) -> type["Geometry"]:
        return next(kind for kind in _KINDS if isinstance(self, kind))

    @staticmethod
    def _decode(code: Tensor) -> "Geometry":
        index, bins, rows, columns, *rest = code.tolist()
        kind = _KINDS[int(index)]
        return kind._assemble(
            {"bins": int(bins), "image_shape": (int(rows), int(columns))}
            | dict(zip(kind._LENGTHS, rest, strict=False))
            | {"_angles": tuple(rest[len(kind._LENGTHS) :])}
        )

    @classmethod
    def _assemble(cls, fields: dict[str, Any]) -> Self:
        geometry = cls.__new__(cls)
        geometry.__setstate__(fields)
        return geometry

    def __getstate__(self) -> dict[str, Any]:
        return {"_angles": self._angles, **self._arguments()}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        self._encode()

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A geometry is frozen. Use geometry.replace({name}=...).")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A geometry is frozen.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and self.__getstate__() == other.__getstate__()

    def __hash__(self) -> int:
        return hash(tuple(self.__getstate__().values()))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value}" for name, value in self._arguments().items())
        span = f"{self.views} angles from {self._angles[0]:.4g} to {self._angles[-1]:.4g}"
        return f"{type(self).__name__}(<{span}>, {arguments})"


class ParallelBeam(Geometry):
    """Parallel rays: bin j of the view at θ is x cos θ + y sin θ = (j − center) · bin_size.

    Args:
        angles: one angle for each view, in radians, in any order.
        bins: the number of bins in a view.
        image_shape: (rows, columns); ``bins`` x ``bins`` by default.
        pixel_size: a pixel's side; one bin by default.
        bin_size: the distance between bins. Projections are line integrals in its unit.
        center: the bin on which the rotation axis falls; ``(bins - 1) / 2`` by default.
    """

    def __init__(
        self,
        angles: Any,
        bins: int,
        *,
        image_shape: Sequence[int] | None = None,
        pixel_size: float | None = None,
        bin_size: float = 1.0,
        center: float | None = None,
    ) -> None:
        self._define(angles, bins, image_shape, pixel_size, bin_size, center)


class FanBeam(Geometry):
    """Rays from a point source at ``source_to_axis`` · (sin θ, −cos θ) to a flat detector.

    The detector is perpendicular to the ray through the axis, which falls on bin ``center``.
    The source must lie outside the circle round the image. The other arguments are those of
    :class:`ParallelBeam`; the default pixel is one bin as seen at the axis.
    """

    source_to_axis: float
    source_to_detector: float
    _LENGTHS = (*Geometry._LENGTHS, "source_to_axis", "source_to_detector")

    def __init__(
        self,
        angles: Any,
        bins: int,
        *,
        source_to_axis: float,
        source_to_detector: float,
        image_shape: Sequence[int] | None = None,
        pixel_size: float | None = None,
        bin_size: float = 1.0,
        center: float | None = None,
    ) -> None:
        vars(self).update(
            source_to_axis=_checks.positive("source_to_axis", source_to_axis),
            source_to_detector=_checks.positive("source_to_detector", source_to_detector),
        )
        if self.source_to_detector < self.source_to_axis:
            raise ValueError(
                f"source_to_detector ({source_to_detector}) is less than source_to_axis "
                f"({source_to_axis}). Measure both from the source."
            )
        self._define(angles, bins, image_shape, pixel_size, bin_size, center)
        radius = math.hypot(*self.image_shape) * self.pixel_size / 2
        if self.source_to_axis <= 1.001 * radius:
            raise ValueError(
                f"source_to_axis is {source_to_axis}, but the image's corners reach {radius:.6g} "
                "from the axis, so the source would pass through it. Give all lengths in the unit "
                "of bin_size, or a smaller image_shape."
            )

    @property
    def bin_size_at_axis(self) -> float:
        return self.bin_size * self.source_to_axis / self.source_to_detector

    @property
    def _convergence(self) -> float:
        return 1 / self.source_to_axis


_KINDS: tuple[type[Geometry], ...] = (ParallelBeam, FanBeam)


def checked_geometry(geometry: Any) -> Geometry:
    if not isinstance(geometry, Geometry):
        raise TypeError(
            f"geometry must be a ParallelBeam or a FanBeam, but is a {type(geometry).__name__}. "
            "Make one with ParallelBeam(angles, bins)."
        )
    return geometry


def view_indices(views: Views, total: int) -> Tensor:
    """The indices of the chosen views, as a CPU tensor."""
    if not isinstance(views, slice):
        views = np.atleast_1d(views.cpu() if isinstance(views, Tensor) else np.asarray(views))
    try:
        chosen = np.arange(total)[views if isinstance(views, slice) or views.size else slice(0)]
    except IndexError as error:
        raise IndexError(
            f"views must be indices below {total}, a slice or a mask: {error}"
        ) from None
    if chosen.ndim != 1 or chosen.size == 0:
        raise ValueError(f"views must choose a row of one or more views, but is {views!r}.")
    return torch.from_numpy(chosen.copy())


def checked_angles(angles: Any) -> tuple[float, ...]:
    _checks.refuse_gradient("angles", angles)
    try:
        listed = angles.tolist() if isinstance(angles, Tensor) else angles
        values = np.asarray(listed, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"angles must be a sequence of numbers, in radians: {error}") from None
    if values.ndim != 1 or values.size == 0:
        raise ValueError(
            f"angles must hold one angle for each view, but has shape {values.shape}. "
            "For n views over half a turn, use torch.arange(n) * math.pi / n."
        )
    if not (np.abs(values) < 1e9).all():
        raise ValueError("angles holds NaN, infinite or absurd values. Leave those views out.")
    if 4.1 * math.pi < (span := np.ptp(values)) <= 720:
        warnings.warn(
            f"The angles span {span:.4g}, so they look like degrees, but are taken as radians. "
            "Convert them with torch.deg2rad; if they are radians, take them modulo 2π.",
            stacklevel=4,
        )
    if np.array_equal(values, values.astype(np.float32)):
        # float32 cannot hold a right angle, and whether a ray runs along an edge depends on it.
        values = _snapped(values, 2 * _FLOAT32_EPSILON)
    return tuple(values.tolist())


def _snapped(angles: np.ndarray, tolerance: float) -> np.ndarray:
    """Move the angles that are right angles within a relative tolerance exactly there."""
    nearest = np.round(angles / _QUARTER_TURN) * _QUARTER_TURN
    close = np.abs(angles - nearest) <= tolerance * np.maximum(np.abs(angles), 1)
    return np.where(close, nearest, angles)


def _directions(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cosines and sines, exact at right angles."""
    noise = 4 * np.spacing(np.maximum(np.abs(angles), 2))
    cos, sin = np.cos(angles), np.sin(angles)
    return np.where(np.abs(cos) < noise, 0, cos), np.where(np.abs(sin) < noise, 0, sin)


def _checked_shape(shape: Any) -> tuple[int, int]:
    if not hasattr(shape, "__len__") or len(shape) != 2:
        raise ValueError(f"image_shape must be (rows, columns), but is {shape!r}.")
    rows, columns = (_checks.count("A side of image_shape", side, most=MAX_SIDE) for side in shape)
    return rows, columns
