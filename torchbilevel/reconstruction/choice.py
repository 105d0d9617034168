"""Filling in the settings that the user left open."""

import warnings
from collections.abc import Callable

from torchbilevel.reconstruction import margin, measures, search, solver
from torchbilevel.reconstruction.problem import Problem
from torchbilevel.reconstruction.settings import Settings

MOST_SLICES = 3
"""How many slices the choices are made from."""

_OUTLIER_DEVIATIONS = 3.0


def choose(
    problem: Problem, given: Settings, progress: Callable[[], object] = lambda: None
) -> Settings:
    """The same settings for all slices. Each iteration of the search calls ``progress``."""
    if given.method == "fbp" or not problem.sinograms.any():
        return given
    settings, robust = given, given.data_term != "least-squares"

    def fill(name: str, find: Callable[[], float]) -> None:
        nonlocal settings
        if getattr(settings, name) is None:
            settings = settings.model_copy(update={name: find()})

    if all(value is not None for name, value in given if robust or name != "delta"):
        return given
    sample = problem.slices(measures.informative(problem.sinograms, MOST_SLICES))
    clean = (
        sample.replace(sinograms=measures.without_outliers(sample.sinograms)) if robust else sample
    )

    fill("level", lambda: measures.level(clean))
    fill("margin", lambda: margin.needed_margin(clean))
    if robust:
        unweighted = sample.replace(
            weights=None if sample.weights is None else sample.weights.sign()
        )
        fill("delta", lambda: _OUTLIER_DEVIATIONS * measures.noise(unweighted, robust=True))
    sample = sample.widened(settings.margin or 0)
    guess = measures.noise_weight(sample, measures.noise(sample, robust=robust))
    fill("weight", lambda: _weight(sample, settings, guess, progress))
    fill("iterations", lambda: solver.enough_iterations(sample, settings, guess))
    return settings


def _weight(
    problem: Problem, settings: Settings, guess: float, progress: Callable[[], object]
) -> float:
    if search.held_back(problem.geometry).any():
        return search.best_weight(problem, settings, guess, progress)
    warnings.warn(
        "The scan has fewer than four directions, too few to hold any back, so the prior's weight "
        "is guessed from the noise. Change it with smoothness.",
        stacklevel=2,
    )
    return guess
