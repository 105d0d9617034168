"""The pure-torch path: the core's matrices, made and applied a block of rows at a time.

No block has more than a fixed number of entries, so memory does not grow with the problem.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.geometry import Geometry, rays

_BLOCK_ENTRIES = 2**20
_UPRIGHT, _ON_EDGE = 1e-13, 1e-9  # as in csrc/rays.h


class Block(NamedTuple):
    """Some rows of a sparse matrix, with the same number of entries in each."""

    rows: slice
    columns: Tensor
    values: Tensor


def matrices_for(geometry: Geometry, device: torch.device) -> Tensor:
    """The views' matrices on the device, or on the CPU if it has no float64."""
    matrices = rays.matrices(geometry)
    if device.type == "cuda":  # from pinned memory, the copy does not stall the host
        return matrices.pin_memory().to(device, non_blocking=True)
    return matrices


def multiply(blocks: Iterator[Block], x: Tensor, shape: tuple[int, ...]) -> Tensor:
    x, result = x.flatten(1), x.new_empty(len(x), math.prod(shape))
    for rows, columns, values in blocks:
        result[:, rows] = (x[:, columns.to(x.device)] * values.to(x.dtype).to(x.device)).sum(-1)
    return result.unflatten(1, shape)


def multiply_transposed(blocks: Iterator[Block], y: Tensor, shape: tuple[int, ...]) -> Tensor:
    y, result = y.flatten(1), y.new_zeros(len(y), math.prod(shape))
    for rows, columns, values in blocks:
        shares = y[:, rows, None] * values.to(y.dtype).to(y.device)
        result.index_add_(1, columns.flatten().to(y.device), shares.flatten(1))
    return result.unflatten(1, shape)


def _row_ranges(total: int, entries: int, device: torch.device) -> Iterator[tuple[slice, Tensor]]:
    size = max(1, _BLOCK_ENTRIES // entries)
    for start in range(0, total, size):
        stop = min(start + size, total)
        yield slice(start, stop), torch.arange(start, stop, device=device)


def ray_blocks(geometry: Geometry, matrices: Tensor, slices: int) -> Iterator[Block]:
    """The ray tracer's matrix. Each ray steps along its dominant axis, two pixels at a time."""
    (rows, columns), bins, device = geometry.image_shape, geometry.bins, matrices.device
    steps = torch.arange(max(rows, columns), device=device)[:, None]
    for span, numbers in _row_ranges(geometry.views * bins, 2 * len(steps) * slices, device):
        top, depth = matrices[numbers // bins].unbind(1)
        a, b, c = (top - (numbers % bins)[:, None] * depth).T[..., None, None]
        steep = a.abs() >= b.abs()
        major = torch.where(steep, a, b)
        slope, start = -torch.where(steep, b, a) / major, -c / major

        middle = start + slope * (steps + 0.5).double()
        edge = middle.round()
        past = middle - edge
        share = torch.where(
            slope.abs() < _UPRIGHT,
            0.5 + 0.5 * past.sign() * (past.abs() > _ON_EDGE),
            (0.5 + past / slope.abs()).clamp(0, 1),
        )
        across = torch.cat([edge - 1, edge], -1).long()
        row, column = torch.where(steep, steps, across), torch.where(steep, across, steps)
        inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
        lengths = torch.cat([1 - share, share], -1) * (geometry.pixel_size * (1 + slope**2).sqrt())
        pixels = (row * columns + column).where(inside, 0)
        yield Block(span, pixels.flatten(1), lengths.where(inside, 0).flatten(1))


def interpolation_blocks(geometry: Geometry, matrices: Tensor, slices: int) -> Iterator[Block]:
    """FBP's backprojection: linear interpolation in each view, over the square of the depth."""
    (rows, columns), bins, device = geometry.image_shape, geometry.bins, matrices.device
    starts = bins * torch.arange(geometry.views, device=device)[:, None]
    for span, pixels in _row_ranges(rows * columns, 2 * geometry.views * slices, device):
        corners = torch.stack([pixels % columns, pixels // columns], -1).double()
        centers = torch.nn.functional.pad(corners + 0.5, (0, 1), value=1)
        top, depth = torch.einsum("vij,pj->ipv", matrices, centers)[..., None]
        place = top / depth
        taps = torch.cat([place.floor(), place.floor() + 1], -1)
        inside = (taps >= 0) & (taps < bins)
        weights = ((1 - (place - taps).abs()) / depth**2).where(inside, 0)
        yield Block(span, (starts + taps.long()).where(inside, 0).flatten(1), weights.flatten(1))
