"""A level that a whole view has too much: a beam that is not the flats', or a vacuum's signal."""

import math
from typing import TYPE_CHECKING, Self

import numpy as np
from torch import Tensor

from torchbilevel.reconstruction import air, measures, registration, sources
from torchbilevel.reconstruction.faults import base
from torchbilevel.reconstruction.faults.base import Facts, OfEachView
from torchbilevel.reconstruction.pilot import Pilot
from torchbilevel.reconstruction.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MATTERS = 0.005  # of the data's root mean square
_AIR_MATTERS = 0.02  # the same for a constant level, which changes the image by about as much
_DEVIATIONS = 3.0


class Levels(OfEachView):
    """View v reads ``air + values[v]`` where there is no sample."""

    name = kind = "levels"

    air: float = 0.0

    @classmethod
    def glance(cls, problem: Problem, facts: Facts) -> Self | None:
        sinograms = sources.finite(problem.sinograms)
        if problem.weights is not None and not problem.weights[..., [0, -1]].any():
            return None
        if (seen := air.level(sinograms)) is None:
            return None
        size = measures.root_mean_square(sinograms - seen.value)
        if abs(seen.value) < max(_AIR_MATTERS * size, _DEVIATIONS * seen.error):
            return None
        return cls(air=round(seen.value, _digits(size)))

    @classmethod
    def suspect(cls, pilot: Pilot, facts: Facts, known: Self | None) -> Self | None:
        if known and known.values:
            return None
        found = known or cls()
        levels, sinograms = found.correction(pilot), pilot.problem.sinograms
        if levels.std() < found.least(pilot):
            return None
        if air.level(sinograms):
            # A pilot takes up much of a slow change. The air shows all of it, unless the sample
            # covers the edges in some views, and then the masses do not agree with it.
            edges, masses = air.edge_levels(sinograms), registration.array(sinograms.mean((0, 2)))
            levels = edges if (masses - edges).std() < masses.std() else levels
        elif registration.sudden(levels, pilot.problem.geometry.angles.numpy()).std() < found.least(
            pilot
        ):
            return None
        return found.at(levels, pilot.problem, facts)

    def correction(self, pilot: Pilot) -> np.ndarray:
        weights = pilot.problem.weights
        if weights is None:
            return registration.array(pilot.residual.mean((0, 2)))
        total = weights.sum((0, 2))
        return registration.array(
            (pilot.residual * weights.sqrt()).sum((0, 2)) / total.where(total > 0, 1)
        )

    def at(self, values: np.ndarray, problem: Problem, facts: Facts) -> Self:
        """A usual view stays as it was. :meth:`anchored` sets what all views share."""
        sinograms = problem.sinograms
        values = values - np.median(values)
        digits = _digits(measures.root_mean_square(sinograms))
        return type(self)(air=self.air, values=base.for_all_views(values, problem, facts, digits))

    def anchored(self, mended: Problem, facts: Facts) -> Self:
        """With the air of a problem that this finding has already mended brought to zero."""
        seen = air.level(sources.finite(mended.sinograms))
        digits = _digits(measures.root_mean_square(mended.sinograms))
        return (
            self.model_copy(update={"air": round(self.air + seen.value, digits)}) if seen else self
        )

    def least(self, pilot: Pilot) -> float:
        chance = pilot.noise / math.sqrt(pilot.residual[:, 0].numel())
        size = measures.root_mean_square(pilot.problem.sinograms)
        return max(_MATTERS * size, _DEVIATIONS * chance)

    def mend(self, problem: Problem) -> Problem:
        sinograms: Tensor = problem.sinograms
        sinograms = sinograms - base.per_view(self.air + self.own(problem), sinograms)
        if problem.weights is not None:
            sinograms = sinograms.masked_fill(problem.weights == 0, 0)
        return problem.replace(sinograms=sinograms)

    def sentence(self) -> str:
        if not self.values:
            return f"Air reads {self.air:.5g} and not 0, so that level is taken off"
        low, high = (self.air + end(self.values) for end in (min, max))
        digits = _digits(high - low) - 3
        return (
            f"The beam's level changes from view to view, so that air would read from "
            f"{round(low, digits) + 0:g} to {round(high, digits) + 0:g}, and each view's level is "
            "taken off"
        )

    def draw(self, axes: "Axes", seen: Problem) -> None:
        base.plot_by_view(axes, self.air + self.own(seen), "level taken off")


def _digits(size: float) -> int:
    """The decimals that keep a level to a hundred-thousandth of data of this size."""
    return 5 - math.ceil(math.log10(size or 1))
