"""What a reconstruction cannot mend, put into words."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Self

from torch import Tensor

from torchbilevel.projectors import coverage
from torchbilevel.reconstruction import margin, measures
from torchbilevel.reconstruction.problem import Problem
from torchbilevel.reconstruction.settings import Settings

_UNEXPLAINED = 0.5  # of the data: a misfit that is worth a word even if it is all noise
_PATTERN, _PATTERN_IN_MISFIT = 0.05, 0.5  # of the data, and of the misfit
_FEATURE = 1 / 256  # of the detector: farther than this, and 2 bins, noise is taken as unrelated
_SLACK = 1.03
_OF_ITERATIONS = (
    *("smoothness", "weight", "level", "iterations", "margin", "scheme"),
    *("data_term", "delta", "prior", "constraint", "start", "callback"),
)


@dataclasses.dataclass(frozen=True)
class Misfit:
    """Sums of weighted squares, which add up over slabs."""

    data: float = 0.0
    residual: float = 0.0
    pattern: float = 0.0  # the part of the residual that nearby bins share, which noise does not

    @classmethod
    def of(cls, problem: Problem, residual: Tensor) -> Self:
        problem = problem if problem.weights is None else problem.cleaned()
        data = problem.sinograms
        if problem.weights is not None:
            data, residual = (part * problem.weights.sqrt() for part in (data, residual))
        whole, left = (measures.root_mean_square(part) for part in (data, residual))
        lag, unit = max(2, round(_FEATURE * data.shape[-1])), residual / (left or 1)
        shared = float((unit[..., lag:] * unit[..., :-lag]).sum()) * left**2
        return cls(whole**2 * data.numel(), left**2 * data.numel(), shared)

    def __add__(self, other: Self) -> Self:
        pairs = zip(dataclasses.astuple(self), dataclasses.astuple(other), strict=True)
        return type(self)(*map(sum, pairs))

    @property
    def share(self) -> float:
        """‖Rx − b‖ / ‖b‖."""
        return math.sqrt(self.residual / self.data) if self.data else 0.0

    @property
    def has_pattern(self) -> bool:
        return self.pattern > max(_PATTERN**2 * self.data, _PATTERN_IN_MISFIT**2 * self.residual)

    def warning(self, settings: Settings) -> str | None:
        if self.share > _UNEXPLAINED and settings.method != "fbp":
            return (
                f"The image leaves {self.share:.0%} of the data unexplained. Unless the slice is "
                "empty, check that they are line integrals, that the geometry is theirs, and that "
                "the constraint holds."
            )
        if not self.has_pattern or settings.method == "fbp":  # FBP does not try to fit the data
            return None
        causes = [
            "wrong angles, centre or distances",
            "a sample that moved or changed",
            "values that are not line integrals",
            *["faults that calibrate leaves out"] * (settings.calibrate != "auto"),
            "too much smoothing, or too few iterations",
        ]
        return (
            f"The image leaves {self.share:.0%} of the data unexplained, and what is left is not "
            f"noise. Likely causes: {'; '.join(causes)}."
        )


def cut_off(sample: Problem) -> str | None:
    """Whether rays from all sides meet the sample outside the slice."""
    geometry = sample.geometry
    sides = geometry.center + 0.5, geometry.bins - 0.5 - geometry.center
    seen = (max if coverage.is_full_turn(geometry.angles) else min)(sides)
    coarse = sample.views(measures.spread_out(geometry.views, 64))
    coarse = coarse.binned(math.ceil(geometry.bins / 128))
    reach = min(margin.seen_extent(coarse)[0], seen * geometry.bin_size_at_axis)
    side, needed = min(geometry.image_shape[-2:]), math.ceil(2 * reach / geometry.pixel_size)
    if needed <= _SLACK * max(geometry.image_shape[-2:]) + 1:
        return None
    return (
        f"The slice is {side} pixels wide, but the scan sees the sample over {needed}. The rest is "
        f"cut off. To keep it, give a larger image_shape, or --size {needed}."
    )


def foreign_findings(names: Sequence[str]) -> str:
    return (
        f"The settings' findings ({', '.join(names)}) belong to a scan with other views or rows, "
        "so this one is calibrated afresh."
    )


def idle_options(method: str, data_term: str, given: Mapping[str, object]) -> Iterator[str]:
    """A sentence for each group of given options that can have no effect."""
    if method == "fbp":
        if idle := [name for name in _OF_ITERATIONS if given.get(name) is not None]:
            yield f"FBP has no use for {', '.join(idle)}. Choose another method, or leave it out."
    elif given.get("delta") is not None and data_term == "least-squares":
        yield "delta has no effect on least squares. Choose the data term huber, or leave it out."
