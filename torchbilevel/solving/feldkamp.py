"""FDK of a cone beam of any size: slab by slab, and a few views at a time.

Each row is read and filtered once, and is kept for as long as a slab needs it. A voxel adds up the
same numbers in the same order in any slab, so the memory has no say in the result.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import IO, NamedTuple

import torch
from torch import Tensor

from torchbilevel.geometry import ConeBeam, cones
from torchbilevel.projectors import ramp, ray
from torchbilevel.solving.row_store import RowStore

Parts = Sequence[tuple[Tensor, ConeBeam]]
"""Sets of views that are reconstructed apart, each with its scanner."""

_VECTOR, _THICKEST = 16, 256  # slices: thicker slabs are no faster, and a kill loses more
_MOST_VIEWS = 256  # at a time, which is enough to pay for reading and writing the slab
_FOR_SLICES, _FOR_VIEWS, _FOR_ROWS = 0.3, 0.2, 0.25  # shares of the memory
_COPIES = 2.5  # of the views at hand: the kernel reorders them, and continues their outer rows


class Plan(NamedTuple):
    slabs: list[range]
    rows: list[range]  # that each slab needs
    views: int  # at a time
    store_bytes: int
    needs_file: bool


def plan(cone: ConeBeam, slices: Sequence[int], parts: int, budget: float) -> Plan:
    """For these increasing slices, within ``budget`` bytes or as near to that as can be."""
    fitting = int(_FOR_SLICES * budget / (4 * parts * math.prod(cone.image_shape[1:])))
    slabs = list(_slabs(slices, min(max(fitting // _VECTOR * _VECTOR or fitting, 1), _THICKEST)))
    rows = [cones.rows_seeing(cone, slab, corners=True) for slab in slabs]
    view_bytes = 4 * max(map(len, rows)) * ramp.widened(cone).bins
    views = min(max(int(_FOR_VIEWS * budget / (_COPIES * view_bytes)), 1), _MOST_VIEWS)
    stored = view_bytes * cone.views
    return Plan(slabs, rows, views, stored, stored > _FOR_ROWS * budget)


def slabs(
    read: Callable[[Sequence[int]], Iterator[Tensor]],
    parts: Parts,
    plan: Plan,
    like: Tensor,
    file: IO[bytes] | None,
    advance: Callable[[float], object],
) -> Iterator[tuple[range, list[Tensor]]]:
    """Each slab's slices, and its image from each part. ``read`` yields the rows that it is given.

    ``advance`` is told each further share of a slice.
    """
    filters = [ramp.RampFilter(cone, "ramp", like) for _, cone in parts]
    ends = [0, *itertools.accumulate(len(views) for views, _ in parts)]
    store = RowStore(max(map(len, plan.rows)), ends[-1], filters[0].wide.bins, file)
    needed = sorted({row for rows in plan.rows for row in rows})
    arriving, last = zip(needed, read(needed), strict=True), -1
    for slices, rows in zip(plan.slabs, plan.rows, strict=True):
        while last < rows[-1]:
            last, sinogram = next(arriving)
            own = (sinogram[None, views] for views, _ in parts)
            store.put(last, torch.cat([f(s, last)[0] for f, s in zip(filters, own, strict=True)]))
        images = []
        for filter, (first, past) in zip(filters, itertools.pairwise(ends), strict=True):
            assert isinstance(filter.wide, ConeBeam)
            part, image = cones.part(filter.wide, slices, rows), None
            for start in range(first, past, plan.views):
                views = range(start, min(start + plan.views, past))
                beam = ray.beam_for(part.subset([view - first for view in views]), like)
                image = beam.interpolate(store.get(rows, views)[None].to(like.device), image)
                advance(len(slices) * len(views) / ends[-1])
            assert image is not None
            images.append(image[0])
        yield slices, images
        del images, image


def _slabs(slices: Sequence[int], thickness: int) -> Iterator[range]:
    """Runs of at most so many slices. A gap that is less than a vector costs nothing to fill."""
    first = previous = slices[0]
    for number in slices:
        if number - first >= thickness or number - previous > _VECTOR:
            yield range(first, previous + 1)
            first = number
        previous = number
    yield range(first, previous + 1)
