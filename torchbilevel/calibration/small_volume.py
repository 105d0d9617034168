"""A whole cone-beam scan made small, on which two versions of its geometry can be compared."""

from typing import Any

from torchbilevel import _statistics
from torchbilevel.calibration import air, center, selection
from torchbilevel.geometry import binning, cones
from torchbilevel.objectives.constraints import NonNegative
from torchbilevel.objectives.total_variation import TotalVariation
from torchbilevel.solving.integrals import LineIntegrals, finite
from torchbilevel.solving.problem import Problem
from torchbilevel.solving.settings import updated
from torchbilevel.tuning import comparison, margin

SIDE = 80
"""The most bins that it has."""

_VIEWS, _ITERATIONS = 48, 25  # enough to fit what is consistent


class SmallVolume:
    """It finds its own centre and level of air, so it can be made before anything is known."""

    def __init__(self, integrals: LineIntegrals) -> None:
        cone, rows = integrals.geometry, selection.surveyed(integrals, center.MOST_SLICES)
        sinograms = finite(integrals.read(rows).sinograms)
        level = seen.value if (seen := air.level(sinograms)) else 0.0
        flat = Problem(sinograms - level, cones.in_plane(cone), TotalVariation(), NonNegative())
        flat = flat.replace(geometry=flat.geometry.replace(center=center.estimate(flat).center))
        views = _statistics.spread_out(cone.views, _VIEWS)
        frames = integrals.frames(views.tolist()).to(sinograms) - level
        cone = cone.replace(center=flat.geometry.center).subset(views)
        self._problem = Problem(frames, cone, TotalVariation(ndim=3), NonNegative())
        self._factor = binning.factor_for(cone, SIDE)
        self._margin = margin.likely_margin(flat) // self._factor
        settings = comparison.untuned_settings(self._problem.binned(self._factor))
        self._settings = updated(settings, iterations=_ITERATIONS)

    def objective(self, turn: int = 1, **changes: Any) -> float:
        """The f0 + γ f1 that a short run reaches. A ``turn`` of −1 negates the angles."""
        cone = self._problem.geometry
        problem = self._problem.replace(geometry=cone.replace(angles=turn * cone.angles, **changes))
        return comparison.objective(
            problem.binned(self._factor).widened(self._margin), self._settings
        )
