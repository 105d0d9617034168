"""What every kind of fault offers. An instance is a finding: plain data that settings record."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from torch import Tensor

from torchbilevel._text import Options
from torchbilevel.geometry import Geometry
from torchbilevel.reconstruction.pilot import Pilot
from torchbilevel.reconstruction.problem import Problem
from torchbilevel.reconstruction.sources import Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True)
class Facts:
    """What a fault's measurement may need to know beside the data."""

    views: int  # of the whole scan
    center_is_open: bool = True
    from_counts: bool = False  # whether the data are the logarithms of measured intensities
    photons: float | None = None
    view_numbers: Sequence[int] | None = None  # that the user knows them by, if some were chosen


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

    def fits(self, source: Source) -> bool:
        """Whether the finding can belong to a scan of this shape."""
        return True


class FrameFault(Fault):
    """A fault that moves what a row should have seen into other rows."""

    @classmethod
    def measure(cls, source: Source) -> Self | None:
        raise NotImplementedError

    def mend(self, source: Source) -> Source:
        raise NotImplementedError


class SliceFault(Fault):
    """A fault that a slice's own f0 can allow for."""

    @classmethod
    def glance(cls, problem: Problem, facts: Facts) -> Self | None:
        """What the data show with no reconstruction. It is taken on trust."""
        return None

    @classmethod
    def suspect(cls, pilot: Pilot, facts: Facts, known: Self | None) -> Self | None:
        """What a pilot's residual suggests. It is taken only if it makes a better pilot."""
        return None

    def is_borne_out(self, trial: Pilot) -> bool:
        """Whether a better pilot is better for the reason that this finding claims."""
        return True

    def mend(self, problem: Problem) -> Problem:
        raise NotImplementedError

    def scanner(self, geometry: Geometry) -> Geometry:
        """The geometry of the whole scan, as the finding has it."""
        return geometry


class OfEachView(SliceFault):
    """One number for each view, which a pilot and its residual refine in turns."""

    values: list[float] = []  # noqa: RUF012 (pydantic copies it)

    def fits(self, source: Source) -> bool:
        return len(self.values) in (0, source.geometry.views)

    def correction(self, pilot: Pilot) -> np.ndarray:
        """What the pilot's residual adds, for the pilot's own views."""
        raise NotImplementedError

    def at(self, values: np.ndarray, problem: Problem, facts: Facts) -> Self:
        """With these values for the problem's views, less any part that the data cannot show."""
        raise NotImplementedError

    def least(self, pilot: Pilot) -> float:
        """The root mean square below which the values, or a correction, change no image."""
        raise NotImplementedError

    def own(self, problem: Problem) -> np.ndarray:
        """The values of the problem's views."""
        numbers = problem.view_numbers.numpy()
        return np.array(self.values)[numbers] if self.values else np.zeros(len(numbers))


def for_all_views(values: np.ndarray, problem: Problem, facts: Facts, digits: int) -> list[float]:
    """The values of the problem's views, with zero for those that are left out."""
    result = np.zeros(facts.views)
    result[problem.view_numbers.numpy()] = values
    return (result.round(digits) + 0.0).tolist()


def per_view(values: np.ndarray, like: Tensor) -> Tensor:
    return like.new_tensor(values.tolist())[:, None]


def plot_by_view(axes: "Axes", values: Iterable[float], label: str) -> None:
    axes.plot(list(values), ".-", linewidth=0.6, markersize=2)
    axes.set(xlabel="view", ylabel=label)
