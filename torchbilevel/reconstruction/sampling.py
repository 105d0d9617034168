"""Which few frames and rows of a scan to look at."""

import math

import torch
from torch import Tensor

from torchbilevel.geometry import ConeBeam, cones
from torchbilevel.reconstruction import measures
from torchbilevel.reconstruction.sources import Source

GLIMPSE = 12
"""How many whole frames are looked at, unless they give reason to look at all."""

_JUDGED_ROWS = 256
_FLAT = 0.5  # rows by which a ray climbs from the axis to the rim
_ENOUGH = 1 / 4  # of the contrast of the row that shows the most


def glimpse(source: Source) -> Tensor:
    return source.frames(_glimpsed(source))


def informative(source: Source, most: int) -> list[int]:
    """The indices of a few slices, spread over those that show the most."""
    stride = math.ceil(len(source.starts) / _JUDGED_ROWS)
    return (stride * measures.informative(glimpse(source)[::stride], most)).tolist()


def surveyed(source: Source, most: int) -> list[int]:
    """The starts of the rows that choices are made from.

    A cone beam is a fan beam only at the source's level, so its rows are as near to that as can be.
    """
    starts, geometry = source.starts, source.geometry
    if len(starts) <= most:
        return list(starts)
    if not isinstance(geometry, ConeBeam):
        return [starts[i] for i in informative(source, most)]
    contrasts = measures.contrast(glimpse(source)).median(-1).values.cpu()
    distances = cones.rows_below_horizon(geometry).mean(1).abs()
    distances += len(starts) * (contrasts < _ENOUGH * contrasts.max())
    return [starts[i] for i in sorted(torch.argsort(distances, stable=True)[:most].tolist())]


def are_flat(source: Source, starts: list[int]) -> bool:
    """Whether these rows' rays keep so nearly to one slice that each can pass for a fan beam's."""
    if not isinstance(cone := source.geometry, ConeBeam):
        return True
    below = cones.rows_below_horizon(cone)[[source.starts.index(start) for start in starts]]
    return float(below.mean(1).abs().min()) * cones.half_thickness(cone) < _FLAT


def most_shadowed(source: Source) -> int | None:
    """The start of the row with the most rays that caught no photon, if a glimpse shows any."""
    counts = source.shadowed(_glimpsed(source))
    return source.starts[int(counts.argmax())] if counts.any() else None


def _glimpsed(source: Source) -> list[int]:
    return measures.spread_out(source.geometry.views, GLIMPSE).tolist()
