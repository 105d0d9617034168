"""A beam that multiplies each view's signal, as in an electron microscope or in fluorescence."""

from typing import TYPE_CHECKING, Self

import numpy as np

from torchbilevel.reconstruction import air, registration
from torchbilevel.reconstruction.faults import base
from torchbilevel.reconstruction.faults.base import Facts, OfEachView
from torchbilevel.reconstruction.pilot import Pilot
from torchbilevel.reconstruction.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MATTERS = 0.01  # of the signal
_DEVIATIONS = 3.0


class Gains(OfEachView):
    """View v is exp(``values[v]``) times too strong."""

    name, kind = "gains", "levels"

    @classmethod
    def suspect(cls, pilot: Pilot, facts: Facts, known: Self | None) -> Self | None:
        """In the logarithm of counts a beam only adds, and beside no air a gain cannot be seen."""
        if known or facts.from_counts:
            return None
        gains = cls().correction(pilot)
        flicker = registration.sudden(gains, pilot.problem.geometry.angles.numpy()).std()
        if flicker < cls().least(pilot) or not air.level(pilot.problem.sinograms):
            return None
        return cls().at(gains, pilot.problem, facts)

    def correction(self, pilot: Pilot) -> np.ndarray:
        """By the views' sums, which the blur of a pilot does not change."""
        seen, expected = pilot.problem.sinograms, pilot.prediction
        weights = 1 if pilot.problem.weights is None else pilot.problem.weights
        left = registration.array(((seen - expected) * weights).sum((0, 2)))
        whole = registration.array((expected.abs() * weights).sum((0, 2)))
        return (left / np.where(whole > 0, whole, np.inf)).clip(-0.5, 0.5)

    def at(self, values: np.ndarray, problem: Problem, facts: Facts) -> Self:
        return type(self)(values=base.for_all_views(values - np.median(values), problem, facts, 5))

    def least(self, pilot: Pilot) -> float:
        rays, mean = pilot.residual[:, 0].numel(), float(pilot.prediction.abs().mean())
        return max(_MATTERS, _DEVIATIONS * pilot.noise / rays**0.5 / (mean or 1e-30))

    def mend(self, problem: Problem) -> Problem:
        factors = base.per_view(np.exp(-self.own(problem)), problem.sinograms)
        return problem.replace(sinograms=problem.sinograms * factors)

    def sentence(self) -> str:
        return (
            f"The signal's strength changes from view to view by {np.std(self.values):.1%} RMS, so "
            "each view is scaled"
        )

    def draw(self, axes: "Axes", seen: Problem) -> None:
        base.plot_by_view(axes, np.exp(self.values), "strength")
