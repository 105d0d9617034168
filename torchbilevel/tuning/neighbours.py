"""Whether the rows of a batch are slices of one volume, or unrelated images."""

import math

from torchbilevel import _statistics
from torchbilevel.solving.problem import Problem

FEWEST = 3
"""With fewer rows, none has a neighbour on both sides."""

_BINS = 3
_SLACK = 1.02  # where noise is all that either shows


def are_alike(problem: Problem) -> bool:
    """Whether the data change no more from one row to the next than over a few bins.

    Means over blocks of that many bins have the same noise in both differences, so it drops out.
    """
    problem = problem.cleaned()
    if len(problem.sinograms) < FEWEST or problem.geometry.bins < 2 * _BINS:
        return False
    means = problem.sinograms.unfold(-1, _BINS, _BINS).mean(-1)
    if problem.weights is not None:
        means = means.masked_fill(problem.weights.unfold(-1, _BINS, _BINS).amin(-1) == 0, math.nan)
    across, along = (means.diff(dim=axis) for axis in (0, -1))
    across, along = across[across.isfinite()], along[along.isfinite()]
    rows, bins = (_statistics.root_mean_square(changes) for changes in (across, along))
    return across.numel() > 0 and rows <= _SLACK * bins and bins > 0
