"""Parts of a volume whose slices are solved together, and the detector's rows that each needs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torchbilevel.geometry import ConeBeam, Geometry, cones
from torchbilevel.objectives.priors import Prior, spans_slices
from torchbilevel.projectors.fourier import cheapest_operator

OVERLAP = 4
"""The slices beyond each end of a slab that are solved with it, so that it leaves no seam."""

_SEARCH_WORK = 2**28  # voxels times views, which take a fraction of a second to project
THINNEST_SEARCH, _THICKEST = 6, 24  # slices: fewer are mostly ends, and more change no choice


class Slab(NamedTuple):
    starts: Sequence[int]  # of the rows that are read
    geometry: Geometry
    first: int  # the number of its first slice in the volume


def is_needed(geometry: Geometry, prior: Prior) -> bool:
    """Whether a slice depends on its neighbours."""
    return isinstance(geometry, ConeBeam) or spans_slices(prior)


def of(geometry: Geometry, starts: range, slices: range, overlap: int = OVERLAP) -> Slab:
    """A slab that has these slices. ``starts`` are those of all the scan's rows."""
    wide = range(slices.start - overlap, slices.stop + overlap)
    if not isinstance(geometry, ConeBeam):
        return Slab(starts[max(wide.start, 0) : wide.stop], geometry, max(wide.start, 0))
    rows = cones.rows_seeing(geometry, wide)
    return Slab(starts[rows.start : rows.stop], cones.part(geometry, slices, rows), slices.start)


def with_overlap(cone: ConeBeam, starts: range, slices: range, overlap: int) -> Slab:
    """The same, with the overlap among the slab's own slices."""
    wide = range(slices.start - overlap, slices.stop + overlap)
    return of(cone, starts, wide, overlap=0)


def whole(geometry: Geometry, starts: range) -> Slab:
    count = geometry.image_shape[0] if isinstance(geometry, ConeBeam) else len(starts)
    return of(geometry, starts, range(count))


def for_search(geometry: Geometry, starts: range, start: int) -> Slab:
    """As many slices round one row as are quick to solve.

    Of a large and dense cone beam, not even a few are. Its rows near the source's level are then
    taken as fan beams, which the Fourier method serves.
    """
    work = math.prod(geometry.image_shape[-2:]) * geometry.views
    count, row = min(max(_SEARCH_WORK // work, THINNEST_SEARCH), _THICKEST), starts.index(start)
    if cheapest_operator(cones.in_plane(geometry)) == "fourier":
        geometry = cones.in_plane(geometry)
    if isinstance(geometry, ConeBeam):
        below = float(cones.rows_below_horizon(geometry)[row].mean()) * cones.pitch(geometry)
        count = min(count, math.ceil(len(starts) * cones.pitch(geometry)))
        first = round(cones.source_height(geometry) + below - count / 2)
    else:
        first = max(min(row - count // 2, len(starts) - count), 0)
    return of(geometry, starts, range(first, first + count), overlap=0)
