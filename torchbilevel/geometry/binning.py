"""The same scanner with larger bins and pixels."""

import math
from typing import TypeVar

from torchbilevel.geometry.beams import Geometry

G = TypeVar("G", bound=Geometry)


def rebinned(place: float, factor: float) -> float:
    """A place on the detector, counted in bins that are ``factor`` times as large."""
    return (place - (factor - 1) / 2) / factor


def binned(geometry: G, factor: int) -> G:
    """With bins and pixels this many times as large. Bins left over at the far end are dropped."""
    return geometry.replace(
        bins=geometry.bins // factor,
        bin_size=geometry.bin_size * factor,
        center=rebinned(geometry.center, factor),
        shifts=geometry.shifts / factor,
        image_shape=[max(1, side // factor) for side in geometry.image_shape],
        pixel_size=geometry.pixel_size * factor,
    )


def factor_for(geometry: Geometry, side: int) -> int:
    """The least factor that leaves at most ``side`` bins, or rows, or columns."""
    return math.ceil(min(geometry.bins, *geometry.image_shape[-2:]) / side)
