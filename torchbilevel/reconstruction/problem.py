"""A scan with its prior and constraint, and the smaller versions on which choices are tried."""

import dataclasses
import math
from typing import Any, Self

import torch
from torch import Tensor

from torchbilevel.geometry import Geometry, Views
from torchbilevel.objectives.constraints import Constraint
from torchbilevel.objectives.priors import Prior


@dataclasses.dataclass(frozen=True)
class Problem:
    """``sinograms`` and ``weights`` are ``(slices, views, bins)``. What is masked is zero."""

    sinograms: Tensor
    geometry: Geometry
    prior: Prior
    constraint: Constraint | None
    weights: Tensor | None = None

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def blank(self) -> Tensor:
        return self.sinograms.new_zeros(len(self.sinograms), *self.geometry.image_shape)

    def slices(self, chosen: Tensor | slice) -> Self:
        weights = None if self.weights is None else self.weights[chosen]
        return self.replace(sinograms=self.sinograms[chosen], weights=weights)

    def views(self, chosen: Views) -> Self:
        return self.replace(
            sinograms=self.sinograms[:, chosen],
            geometry=self.geometry.subset(chosen),
            weights=None if self.weights is None else self.weights[:, chosen],
        )

    def widened(self, margin: int) -> Self:
        shape = [side + 2 * margin for side in self.geometry.image_shape]
        return self.replace(geometry=self.geometry.replace(image_shape=shape)) if margin else self

    def binned(self, factor: int) -> Self:
        """With bins and pixels this many times as large. A bin's weight is its parts' mean."""
        geometry = binned_geometry(self.geometry, factor)

        def means(values: Tensor) -> Tensor:
            return values[..., : geometry.bins * factor].unflatten(-1, (-1, factor)).mean(-1)

        if self.weights is None:
            return self.replace(sinograms=means(self.sinograms), geometry=geometry)
        weights = means(self.weights)
        sinograms = torch.where(weights > 0, means(self.weights * self.sinograms) / weights, 0)
        return self.replace(sinograms=sinograms, geometry=geometry, weights=weights)


def binned_geometry(geometry: Geometry, factor: int) -> Geometry:
    return geometry.replace(
        bins=geometry.bins // factor,
        bin_size=geometry.bin_size * factor,
        center=(geometry.center - (factor - 1) / 2) / factor,
        image_shape=[max(1, side // factor) for side in geometry.image_shape],
        pixel_size=geometry.pixel_size * factor,
    )


def binning_for(geometry: Geometry, side: int) -> int:
    """The least factor that leaves at most ``side`` bins, rows and columns."""
    return math.ceil(min(geometry.bins, *geometry.image_shape) / side)
