"""Comparing two versions of a problem, by the objective that a short run reaches on each."""

import collections

from torchbilevel.solving import scales
from torchbilevel.solving.iterations import USUAL_COUNT, iterates
from torchbilevel.solving.problem import Problem
from torchbilevel.solving.settings import Settings


def untuned_settings(problem: Problem) -> Settings:
    """With the weight that the noise suggests, and no search."""
    weight = scales.noise_weight(problem, scales.noise(problem))
    return Settings(weight=weight, level=scales.level(problem), iterations=USUAL_COUNT)


def objective(problem: Problem, settings: Settings) -> float:
    """The f0 + γ f1 that a run reaches, by which two versions of a problem can be compared."""
    (last,) = collections.deque(iterates(problem, settings, problem.blank()), maxlen=1)
    return float((last.f0 + settings.weight * problem.prior(last.image)).sum())
