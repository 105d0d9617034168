"""Looking at a few slices once, and deciding all that the settings record."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch

from torchbilevel.calibration import findings
from torchbilevel.calibration.procedure import Calibrator, Circumstances
from torchbilevel.objectives.constraints import Constraint
from torchbilevel.objectives.priors import Prior
from torchbilevel.reconstruction import doubts
from torchbilevel.reconstruction.pipeline import Pipeline
from torchbilevel.solving import slabs
from torchbilevel.solving.integrals import LineIntegrals
from torchbilevel.solving.problem import Problem
from torchbilevel.solving.settings import Settings, updated
from torchbilevel.tuning import choice
from torchbilevel.tuning.prior import Tuned, tune
from torchbilevel.tuning.weight import Search


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asks for, beside the settings."""

    prior: Prior
    constraint: Constraint | None
    circumstances: Circumstances
    rival: Prior | None = None  # across slices, which is taken if it is clearly better


class Survey(NamedTuple):
    settings: Settings
    searched: Search | None
    prior: Prior
    center: float
    rows: list[int]  # that it looked at


@torch.no_grad()
def survey(
    integrals: LineIntegrals,
    given: Settings,
    request: Request,
    progress: Callable[[], object] = lambda: None,
) -> Survey:
    """Fill in whatever ``given`` leaves open."""
    calibrator = Calibrator(integrals, given, request.constraint, request.circumstances, progress)
    tuned = _tuned(calibrator, given, request, progress)
    if calibrator.refine(tuned.settings, tuned.images):
        tuned = _tuned(calibrator, given, request, progress)
    for doubt in (*calibrator.doubts(), doubts.cut_off(calibrator.problem(tuned.prior), given)):
        if doubt:
            warnings.warn(doubt, stacklevel=3)
    return Survey(tuned.settings, tuned.searched, tuned.prior, calibrator.center, calibrator.rows)


def applicable(
    given: Settings, explicit: Mapping[str, object], integrals: LineIntegrals, request: Request
) -> Settings:
    """Less what earlier settings decided for another scan or method. ``explicit`` is the user's."""
    for sentence in doubts.idle_options(given.method, given.data_term, explicit):
        warnings.warn(sentence, stacklevel=3)
    if others := findings.foreign(findings.checked(given), integrals):
        warnings.warn(doubts.foreign_findings(others), stacklevel=3)
        given = updated(given, findings=None)
    return choice.with_possible_scheme(given, request.prior, request.constraint, explicit)


def _tuned(
    calibrator: Calibrator, given: Settings, request: Request, progress: Callable[[], object]
) -> Tuned:
    found, frames, geometry = calibrator.found, calibrator.frames, calibrator.geometry
    given = updated(given, calibrate=given.calibrate or "auto", findings=findings.recorded(found))

    def slab(prior: Prior) -> Problem:
        part = slabs.for_search(geometry, frames.starts, calibrator.rows[len(calibrator.rows) // 2])
        pipeline = Pipeline(given, found, prior, request.constraint)
        return pipeline.mended(pipeline.read(frames, part))

    sample = calibrator.problem(request.prior)
    return tune(sample, slab, geometry, given, request.rival, progress)
