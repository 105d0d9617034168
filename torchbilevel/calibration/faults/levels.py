"""A level that a whole view has too much: a beam that is not the flats', or a vacuum's signal."""

import math
from typing import TYPE_CHECKING, Self

import numpy as np
from torch import Tensor

from torchbilevel import _statistics
from torchbilevel.calibration import air, registration
from torchbilevel.calibration.faults import base
from torchbilevel.calibration.faults.base import OfEachView, ScanFacts
from torchbilevel.calibration.trial import Trial
from torchbilevel.solving.integrals import finite
from torchbilevel.solving.problem import Problem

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
    def from_data(cls, problem: Problem, facts: ScanFacts) -> Self | None:
        sinograms = finite(problem.sinograms)
        if problem.weights is not None and not problem.weights[..., [0, -1]].any():
            return None
        if (seen := air.level(sinograms)) is None:
            return None
        size = _statistics.root_mean_square(sinograms - seen.value)
        if abs(seen.value) < max(_AIR_MATTERS * size, _DEVIATIONS * seen.error):
            return None
        return cls(air=round(seen.value, _digits(size)))

    @classmethod
    def from_residual(cls, trial: Trial, facts: ScanFacts, known: Self | None) -> Self | None:
        if known and known.values:
            return None
        found = known or cls()
        levels, sinograms = found.correction(trial), trial.problem.sinograms
        if levels.std() < found.least(trial):
            return None
        if air.level(sinograms):
            # A trial takes up much of a slow change. The air shows all of it, unless the sample
            # covers the edges in some views, and then the masses do not agree with it.
            edges, masses = air.edge_levels(sinograms), registration.array(sinograms.mean((0, 2)))
            levels = edges if (masses - edges).std() < masses.std() else levels
        elif registration.sudden(levels, trial.problem.geometry.angles.numpy()).std() < found.least(
            trial
        ):
            return None
        return found.at(levels, trial.problem, facts)

    def correction(self, trial: Trial) -> np.ndarray:
        weights = trial.problem.weights
        if weights is None:
            return registration.array(trial.residual.mean((0, 2)))
        total = weights.sum((0, 2))
        return registration.array(
            (trial.residual * weights.sqrt()).sum((0, 2)) / total.where(total > 0, 1)
        )

    def at(self, values: np.ndarray, problem: Problem, facts: ScanFacts) -> Self:
        """A usual view stays as it was. :meth:`anchored` sets what all views share."""
        sinograms = problem.sinograms
        values = values - np.median(values)
        digits = _digits(_statistics.root_mean_square(sinograms))
        return type(self)(air=self.air, values=base.for_all_views(values, problem, facts, digits))

    def anchored(self, mended: Problem) -> Self:
        """Air is brought to zero."""
        seen = air.level(finite(mended.sinograms))
        digits = _digits(_statistics.root_mean_square(mended.sinograms))
        return (
            self.model_copy(update={"air": round(self.air + seen.value, digits)}) if seen else self
        )

    def least(self, trial: Trial) -> float:
        chance = trial.noise / math.sqrt(trial.residual[:, 0].numel())
        size = _statistics.root_mean_square(trial.problem.sinograms)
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
