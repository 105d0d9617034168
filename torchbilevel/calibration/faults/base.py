"""What every kind of fault offers. An instance is a finding: plain data that settings record."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from torch import Tensor

from torchbilevel._text import Options
from torchbilevel.calibration.fit import Fit
from torchbilevel.calibration.trial import Trial
from torchbilevel.geometry import Geometry
from torchbilevel.solving.integrals import LineIntegrals
from torchbilevel.solving.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True)
class ScanFacts:
    """What a fault's measurement may need to know beside the data."""

    views: int  # of the whole scan
    center_is_open: bool = True
    from_counts: bool = False  # whether the data are the logarithms of measured intensities
    photons: float | None = None
    view_numbers: Sequence[int] | None = None  # that the user knows them by, if some were chosen
    rows_are_flat: bool = True  # whether the surveyed ones can be reconstructed on their own


class Fault(Options):
    name: ClassVar[str]
    """Its key in the settings."""
    kind: ClassVar[str]
    """Its name in ``calibrate``."""
    against_center: ClassVar[bool] = False
    """Whether the centre must be known to measure it."""

    def sentence(self) -> str | None:
        """What was found and done. None for what every scan has."""
        raise NotImplementedError

    def observation(self) -> str | None:
        """The first half of the sentence, which joins what was found to what was done."""
        return (sentence := self.sentence()) and re.split(", so |, and are ", sentence)[0]

    def draw(self, axes: "Axes", seen: Problem) -> None:
        """A small plot of the finding. ``seen`` is the slice of the report, before any mending."""
        raise NotImplementedError

    def fits(self, integrals: LineIntegrals) -> bool:
        """Whether the finding can belong to a scan of this shape."""
        return True


class FrameFault(Fault):
    """A fault of whole frames, or of the scanner that took them."""

    unknowns: ClassVar[tuple[str, ...]] = ()
    """The numbers of the fit that belong to it."""

    @classmethod
    def from_fit(cls, fit: Fit) -> Self | None:
        return None

    @classmethod
    def from_frames(cls, integrals: LineIntegrals, known: Self | None) -> Self | None:
        """What they show at their full size. What is ``known`` is already mended in them."""
        return None

    def mend(self, integrals: LineIntegrals) -> LineIntegrals:
        raise NotImplementedError


class SliceFault(Fault):
    """A fault that a slice's own f0 can allow for. It may show in any of four places."""

    sets_center: ClassVar[bool] = False
    """Whether the finding holds the centre too. It is then refined at the detector's full size."""

    @classmethod
    def from_data(cls, problem: Problem, facts: ScanFacts) -> Self | None:
        """What the data show with no reconstruction. It is taken on trust."""
        return None

    @classmethod
    def from_residual(cls, trial: Trial, facts: ScanFacts, known: Self | None) -> Self | None:
        """What a trial's residual suggests. It is taken only if it makes a better trial."""
        return None

    @classmethod
    def from_outliers(
        cls, trial: Trial, sharper: Callable[[], Trial], facts: ScanFacts, known: Self | None
    ) -> Self | None:
        """What stands out in a trial's residual once no other fault explains it."""
        return None

    @classmethod
    def from_cone(cls, integrals: LineIntegrals, row: Problem, facts: ScanFacts) -> Self | None:
        """What a cone beam shows only away from the source's level. ``row`` is a surveyed one."""
        return None

    def less_center(self, problem: Problem) -> tuple[Self, float]:
        """With ``sets_center``: the finding less what all views share, and that share in bins."""
        raise NotImplementedError

    def is_borne_out(self, trial: Trial) -> bool:
        """Whether a better trial is better for the reason that this finding claims."""
        return True

    def mend(self, problem: Problem) -> Problem:
        raise NotImplementedError

    def scanner(self, geometry: Geometry) -> Geometry:
        """The geometry of the whole scan, as the finding has it."""
        return geometry


class OnlyNamed(SliceFault):
    """A fault that the user is told of, and that is left as it is."""

    def mend(self, problem: Problem) -> Problem:
        return problem


class OfEachView(SliceFault):
    """One number for each view, which a trial and its residual refine in turns."""

    values: list[float] = []  # noqa: RUF012 (pydantic copies it)

    def fits(self, integrals: LineIntegrals) -> bool:
        return len(self.values) in (0, integrals.geometry.views)

    def correction(self, trial: Trial) -> np.ndarray:
        """What the trial's residual adds, for the trial's own views."""
        raise NotImplementedError

    def at(self, values: np.ndarray, problem: Problem, facts: ScanFacts) -> Self:
        """With these values for the problem's views, less any part that the data cannot show."""
        raise NotImplementedError

    def anchored(self, mended: Problem) -> Self:
        """With what all views share set from a problem that this finding has already mended."""
        return self

    def least(self, trial: Trial) -> float:
        """The root mean square below which the values, or a correction, change no image."""
        raise NotImplementedError

    def own(self, problem: Problem) -> np.ndarray:
        """The values of the problem's views."""
        numbers = problem.view_numbers.numpy()
        return np.array(self.values)[numbers] if self.values else np.zeros(len(numbers))


def for_all_views(
    values: np.ndarray, problem: Problem, facts: ScanFacts, digits: int
) -> list[float]:
    """The values of the problem's views, with zero for those that are left out."""
    result = np.zeros(facts.views)
    result[problem.view_numbers.numpy()] = values
    return (result.round(digits) + 0.0).tolist()


def per_view(values: np.ndarray, like: Tensor) -> Tensor:
    return like.new_tensor(values.tolist())[:, None]


def plot_by_view(axes: "Axes", values: Iterable[float], label: str) -> None:
    axes.plot(list(values), ".-", linewidth=0.6, markersize=2)
    axes.set(xlabel="view", ylabel=label)


def plot_angles(axes: "Axes", used: Tensor, given: Tensor) -> None:
    plot_by_view(axes, used.rad2deg().tolist(), "angle (degrees)")
    axes.plot(given.rad2deg().tolist(), ":", color="grey")
    axes.legend(["used", "given"], fontsize=8)
