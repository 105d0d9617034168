"""Views that are shifted across the axis. Each shift goes into its view's matrix."""

from typing import TYPE_CHECKING, Self

import numpy as np

from torchbilevel.geometry import Geometry, ParallelBeam
from torchbilevel.reconstruction import air, registration
from torchbilevel.reconstruction.faults import base
from torchbilevel.reconstruction.faults.base import Facts, OfEachView
from torchbilevel.reconstruction.pilot import Pilot
from torchbilevel.reconstruction.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MATTERS = 0.1  # bins of the pilot
_DEVIATIONS = 1.5
_LEAST_VIEWS = 8


class Shifts(OfEachView):
    """In view v the axis falls ``values[v]`` bins past the centre."""

    name = kind = "shifts"

    @classmethod
    def suspect(cls, pilot: Pilot, facts: Facts, known: Self | None) -> Self | None:
        problem, found = pilot.problem, known or cls()
        if problem.geometry.views < _LEAST_VIEWS:
            return None
        if _unexplained(found.correction(pilot), problem).std() < found.least(pilot):
            return None
        seen, expected = _seen_and_expected(pilot)
        shifts = None if known else _by_masses(seen, problem)
        shifts = registration.shifts(seen, expected) if shifts is None else shifts
        return found.at(found.own(problem) + pilot.factor * shifts, problem, facts)

    def correction(self, pilot: Pilot) -> np.ndarray:
        return pilot.factor * registration.step(*_seen_and_expected(pilot)).clip(-2, 2)

    def at(self, values: np.ndarray, problem: Problem, facts: Facts) -> Self:
        kept = _unexplained(values, problem, keep_mean=facts.center_is_open)
        return type(self)(values=base.for_all_views(kept, problem, facts, 3))

    def least(self, pilot: Pilot) -> float:
        chance = registration.uncertainty(registration.array(pilot.prediction), pilot.noise)
        return pilot.factor * max(_MATTERS, _DEVIATIONS * chance)

    def mend(self, problem: Problem) -> Problem:
        geometry = problem.geometry
        shifts = geometry.shifts.numpy() + self.own(problem)
        return problem.replace(geometry=geometry.replace(shifts=shifts))

    def scanner(self, geometry: Geometry) -> Geometry:
        return geometry.replace(shifts=geometry.shifts.numpy() + (self.values or 0))

    def sentence(self) -> str:
        size = np.std(self.values)
        return f"The views are shifted across the axis by {size:.2g} bins RMS, and are aligned"

    def draw(self, axes: "Axes", seen: Problem) -> None:
        base.plot_by_view(axes, self.values, "shift across the axis (bins)")


def common_shift(pilot: Pilot) -> float:
    """What a pilot's residual shows of a wrong centre, in the scan's bins. It shows only a part."""
    shifts = Shifts().correction(pilot)
    return float(_unexplained(shifts, pilot.problem, keep_mean=True).mean())


def _seen_and_expected(pilot: Pilot) -> tuple[np.ndarray, np.ndarray]:
    seen, weights = pilot.problem.sinograms, pilot.problem.weights
    if weights is not None:
        seen = pilot.prediction.lerp(seen, weights / weights.max())
    return registration.array(seen), registration.array(pilot.prediction)


def _unexplained(shifts: np.ndarray, problem: Problem, *, keep_mean: bool = False) -> np.ndarray:
    """Less a cos θ + b sin θ, which only moves the object, and a constant: the centre."""
    angles = problem.geometry.angles.numpy()
    basis = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)
    factors = np.linalg.lstsq(basis, shifts, rcond=1e-3)[0]
    return shifts - basis @ factors + keep_mean * factors[0]


def _by_masses(seen: np.ndarray, problem: Problem) -> np.ndarray | None:
    """If parallel views see all of the sample, their centres of mass show their shifts at once."""
    profiles, geometry = seen.mean(0), problem.geometry
    profiles = profiles - air.edge_levels(problem.sinograms)[:, None]
    masses = profiles.sum(1)
    whole = masses.min() > 0 and masses.std() < 0.05 * masses.mean()
    edges = np.abs(profiles[:, [0, -1]]).mean() < 0.05 * profiles.max()
    if not (
        whole and edges and isinstance(geometry, ParallelBeam) and air.level(problem.sinograms)
    ):
        return None
    return profiles @ np.arange(geometry.bins) / masses - geometry.center - geometry.shifts.numpy()
