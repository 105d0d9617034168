"""A beam that multiplies each view's signal, as in an electron microscope or in fluorescence."""

from typing import TYPE_CHECKING, Self

import numpy as np

from torchbilevel.calibration import air, registration
from torchbilevel.calibration.faults import base
from torchbilevel.calibration.faults.base import OfEachView, ScanFacts
from torchbilevel.calibration.trial import Trial
from torchbilevel.solving.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MATTERS = 0.01  # of the signal
_DEVIATIONS = 3.0


class Gains(OfEachView):
    """View v is exp(``values[v]``) times too strong."""

    name, kind = "gains", "levels"

    @classmethod
    def from_residual(cls, trial: Trial, facts: ScanFacts, known: Self | None) -> Self | None:
        """In the logarithm of counts a beam only adds, and beside no air a gain cannot be seen."""
        if known or facts.from_counts:
            return None
        gains = cls().correction(trial)
        flicker = registration.sudden(gains, trial.problem.geometry.angles.numpy()).std()
        if flicker < cls().least(trial) or not air.level(trial.problem.sinograms):
            return None
        return cls().at(gains, trial.problem, facts)

    def correction(self, trial: Trial) -> np.ndarray:
        """By the views' sums, which the blur of a trial does not change."""
        seen, expected = trial.problem.sinograms, trial.prediction
        weights = 1 if trial.problem.weights is None else trial.problem.weights
        left = registration.array(((seen - expected) * weights).sum((0, 2)))
        whole = registration.array((expected.abs() * weights).sum((0, 2)))
        return (left / np.where(whole > 0, whole, np.inf)).clip(-0.5, 0.5)

    def at(self, values: np.ndarray, problem: Problem, facts: ScanFacts) -> Self:
        return type(self)(values=base.for_all_views(values - np.median(values), problem, facts, 5))

    def least(self, trial: Trial) -> float:
        rays, mean = trial.residual[:, 0].numel(), float(trial.prediction.abs().mean())
        return max(_MATTERS, _DEVIATIONS * trial.noise / rays**0.5 / (mean or 1e-30))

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
