"""Projection with angles and centres that are tensors, and have gradients.

The lengths in square pixels are jagged functions of the geometry, and their own derivatives are of
no use. Those of the object that the image samples are taken instead. Turning the scanner is turning
the object back, and moving the centre is moving the view along the detector. Each derivative enters
as a term whose value is zero, so autograd needs no rule of its own, in either mode.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbilevel import _checks
from torchbilevel.geometry import Geometry

Apply = Callable[[Tensor, Geometry], Tensor]


class Motion(NamedTuple):
    """A geometry, and columns of zeros that carry the derivatives of its angles and centres."""

    geometry: Geometry
    turn: Tensor | None
    slide: Tensor | None


def moved(geometry: Geometry, angles: Any, center: Any, like: Tensor) -> Motion:
    changes: dict[str, Any] = {}
    if angles is not None:
        angles = _checked("angles", angles, [(geometry.views,)])
        changes["angles"] = angles.detach()
    if center is not None:
        center = _checked("center", center, [(), (1,), (geometry.views,)])
        centers = center.detach().cpu().double().flatten()
        changes |= {"center": centers[0], "shifts": geometry.shifts + (centers - centers[0])}
    turn, slide = (
        (value - value.detach()).to(like).reshape(-1, 1)
        if _checks.needs_derivative(value)
        else None
        for value in (angles, center)
    )
    return Motion(geometry.replace(**changes), turn, slide)


def project(apply: Apply, image: Tensor, motion: Motion) -> Tensor:
    result = apply(image, motion.geometry)
    if motion.turn is not None:
        result = result + motion.turn * apply(_turning(image), motion.geometry)
    if motion.slide is not None:
        result = result - motion.slide * apply(image, _between_bins(motion.geometry)).diff()
    return result


def backproject(apply: Apply, sinogram: Tensor, motion: Motion) -> Tensor:
    """The transpose of :func:`project`, term by term."""
    result = apply(sinogram, motion.geometry)
    if motion.turn is not None:
        result = result - _turning(apply(motion.turn * sinogram, motion.geometry))
    if motion.slide is not None:
        slopes = pad(motion.slide * sinogram, (1, 1)).diff()
        result = result + apply(slopes, _between_bins(motion.geometry))
    return result


def _turning(image: Tensor) -> Tensor:
    """x ∂/∂y − y ∂/∂x by central differences, which is its own negated transpose."""
    rows, columns = (torch.arange(n, device=image.device) - (n - 1) / 2 for n in image.shape[-2:])
    wide = pad(image, (1, 1, 1, 1))
    across, down = (
        wide[..., 1:-1, 2:] - wide[..., 1:-1, :-2],
        wide[..., 2:, 1:-1] - wide[..., :-2, 1:-1],
    )
    return (rows[:, None] * across - columns * down) / 2


def _between_bins(geometry: Geometry) -> Geometry:
    return geometry.replace(bins=geometry.bins + 1, center=geometry.center + 0.5)


def _checked(name: str, value: Any, shapes: list[tuple[int, ...]]) -> Tensor:
    tensor = _checks.as_tensor(value)
    if tuple(tensor.shape) not in shapes:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but the geometry has {shapes[-1][0]} views. "
            f"Give one number{'' if len(shapes) == 1 else ', or one'} for each view."
        )
    return tensor
