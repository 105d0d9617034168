"""Looking at a few slices once, and deciding all that the settings record."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from torchbilevel.geometry import ConeBeam, Geometry, cones
from torchbilevel.objectives.constraints import Constraint
from torchbilevel.objectives.priors import Prior
from torchbilevel.reconstruction import calibration as calibrations
from torchbilevel.reconstruction import (
    center,
    choice,
    diagnosis,
    faults,
    sampling,
    search,
    slabs,
    sources,
)
from torchbilevel.reconstruction.calibration import Calibration
from torchbilevel.reconstruction.faults import row_shifts, shifts
from torchbilevel.reconstruction.faults.base import Facts, Fault
from torchbilevel.reconstruction.inquiry import Inquiry
from torchbilevel.reconstruction.miniature import Miniature
from torchbilevel.reconstruction.pilot import Pilot
from torchbilevel.reconstruction.problem import Problem
from torchbilevel.reconstruction.settings import Settings, updated
from torchbilevel.reconstruction.sources import Source

_SUSPECT_CENTER, _WRONG_CENTER = 0.1, 0.75  # bins
_OTHER_WAY = 0.95  # of the objective; a narrow cone looks nearly alike both ways


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asks for, beside the settings."""

    prior: Prior
    constraint: Constraint | None
    other_prior: Prior | None = None  # across slices, which is taken if it is clearly better
    finds_center: bool = False
    center_is_given: bool = False
    row_center_is_open: bool = False  # whether it may be counted from the other end
    from_counts: bool = False
    rows_are_neighbours: bool = True
    view_numbers: Sequence[int] | None = None
    overruled: dict[str, str] = dataclasses.field(default_factory=dict)
    """Kinds of fault that may not be mended, each with the option that stands in the way."""


class _Decision(NamedTuple):
    settings: Settings
    searched: search.Search | None
    prior: Prior


class Survey(NamedTuple):
    settings: Settings
    searched: search.Search | None
    prior: Prior
    center: float
    rows: list[int]  # that it looked at


@torch.no_grad()
def survey(
    source: Source, given: Settings, request: Request, progress: Callable[[], object] = lambda: None
) -> Survey:
    """Fill in whatever ``given`` leaves open."""
    kinds = calibrations.kinds(given.calibrate) if given.findings is None else set()
    kinds -= set() if request.row_center_is_open else {"row-center"}
    found = calibrations.restored(given.findings)
    if request.rows_are_neighbours and kinds:
        found = _faults_of_frames(source, kinds, request)
    source = calibrations.mended_source(found, source)

    rows = sampling.surveyed(source, center.MOST_SLICES)
    sinograms, weights = source.read(rows)
    if request.finds_center and not sinograms.any():
        raise ValueError(
            "The scan shows nothing after correction. Check --flats, --darks and --kind."
        )
    flat = cones.in_plane(source.geometry)
    sample = Problem(sinograms, flat, request.prior, request.constraint, weights)
    facts = Facts(
        sample.geometry.views,
        not request.center_is_given,
        request.from_counts,
        given.photons,
        request.view_numbers,
    )
    centered = (lambda at: cones.in_plane(source.centered(at))) if request.finds_center else None
    inquiry = Inquiry(sample, facts, kinds, centered, progress, found)
    inquiry.glance(against_center=False)
    inquiry.locate()
    inquiry.glance(against_center=True)
    if "stripes" in inquiry.found and "stripes" in kinds:
        inquiry.locate()
    are_flat = sampling.are_flat(source, rows)
    pilot = inquiry.examine() if are_flat else None
    if isinstance(source.geometry, ConeBeam):
        _faults_of_the_cone(source, inquiry, is_examined=are_flat)

    def decided() -> tuple[Problem, _Decision]:
        allowed = (f for f in inquiry.found.values() if f.name in found or _is_allowed(f, request))
        findings = calibrations.recorded(kept := Calibration(allowed))
        filled = updated(given, calibrate=given.calibrate or "auto", findings=findings)
        place = inquiry.sample.geometry.center
        geometry = source.centered(place) if request.finds_center else source.geometry

        def slab(prior: Prior) -> Problem:
            part = slabs.for_search(geometry, source.starts, rows[len(rows) // 2])
            seen = calibrations.mended(kept, part.read(source, prior, request.constraint))
            return seen.replace(sinograms=sources.finite(seen.sinograms))

        problem = inquiry.problem(kept)
        return problem, _decision(problem, slab, geometry, filled, request, progress)

    # Shifts too small for a coarse pilot show in an image at full size. The search ends with one,
    # but on a slab it is too dear to repeat.
    middle = [len(rows) // 2]
    coarse = pilot is not None and pilot.factor > 1 and given.method != "fbp"
    on_slab = request.other_prior is not None or slabs.is_needed(source.geometry, request.prior)
    if coarse and on_slab:
        pilot = Pilot.run(inquiry.problem().slices(middle), flat.bins)
        inquiry.finds_fine_shifts(pilot)
    problem, decision = decided()
    if coarse and not on_slab:
        one, searched = problem.slices(middle), decision.searched
        pilot = (
            Pilot.of(one, decision.settings, searched.image[middle])
            if searched
            else Pilot.run(one, flat.bins)
        )
        if inquiry.finds_fine_shifts(pilot):
            problem, decision = decided()

    doubts = [inquiry.centering and center.doubts(inquiry.centering, problem.sinograms)]
    if pilot and not request.finds_center and abs(shifts.common_shift(pilot)) > _SUSPECT_CENTER:
        doubts.append(_wrong_center(problem))
    if given.margin is None and problem.sinograms.any():
        doubts.append(diagnosis.cut_off(problem))
    for doubt in filter(None, doubts):
        warnings.warn(doubt, stacklevel=3)
    return Survey(*decision, inquiry.sample.geometry.center, rows)


def _decision(
    sample: Problem,
    slab: Callable[[Prior], Problem],
    geometry: Geometry,
    given: Settings,
    request: Request,
    progress: Callable[[], object],
) -> _Decision:
    """``slab`` reads some neighbouring slices, with a prior."""
    prior, other = request.prior, request.other_prior
    if slabs.is_needed(geometry, prior):
        return _Decision(*choice.choose(sample, given, progress, slab(prior)), prior)
    if other is not None and search.held_back(sample.geometry).any():
        together = slab(other)
        settings, coupled = choice.choose(sample, given, progress, together)
        # The slab's outer slices lack neighbours that they will have.
        inner = slice(len(together.sinograms) // 4, -(len(together.sinograms) // 4))
        alone = together.slices(inner).replace(prior=prior)
        _, single = choice.choose(sample, updated(given, margin=settings.margin), progress, alone)
        if coupled and single and search.is_clearly_better(coupled.missed[inner], single.missed):
            return _Decision(settings, coupled, other)
    return _Decision(*choice.choose(sample, given, progress), prior)


def _faults_of_frames(source: Source, kinds: set[str], request: Request) -> Calibration:
    found, mended = Calibration(), source
    for fault in faults.OF_FRAMES:
        finding = fault.measure(mended) if fault.kind in kinds else None
        if finding and _is_allowed(finding, request):
            found, mended = calibrations.with_finding(found, finding), finding.mend(mended)
    # Turning the frames makes a part of each shift across the axis one along it.
    if "lean" in found and "shifts" in kinds:
        earlier, kind = found.get("row-shifts"), row_shifts.RowShifts
        if more := kind.of_all_views(mended) if earlier else kind.measure(mended):
            found = calibrations.with_finding(found, more.after(earlier))
    return found


def _faults_of_the_cone(source: Source, inquiry: Inquiry, is_examined: bool) -> None:
    """What the surveyed rows cannot show, although it would spoil the whole volume."""
    if "direction" in inquiry.kinds and not is_examined:
        small = Miniature(source)
        if small.objective(turn=-1) < _OTHER_WAY * small.objective():
            inquiry.found = calibrations.with_finding(inquiry.found, faults.Direction())
    is_open = "photons" in inquiry.kinds and "photons" not in inquiry.found
    if is_open and (start := sampling.most_shadowed(source)) is not None:
        sinograms, weights = source.read([start])
        row = inquiry.sample.replace(sinograms=sinograms, weights=weights)
        row = calibrations.mended(calibrations.only(inquiry.found, "bad-views"), row)
        if row.sinograms.isinf().any() and (finding := faults.Photons.glance(row, inquiry.facts)):
            inquiry.found = calibrations.with_finding(inquiry.found, finding)


def _is_allowed(finding: Fault, request: Request) -> bool:
    if (option := request.overruled.get(finding.name)) and (seen := finding.observation()):
        warnings.warn(f"{seen}. That is not mended, because {option} was given.", stacklevel=4)
    return option is None


def _wrong_center(problem: Problem) -> str | None:
    """A warning, if the data put the centre elsewhere and a pilot agrees."""
    geometry = problem.geometry
    found = center.estimate(problem, quick=True)
    center_used = geometry.center + float(geometry.shifts.mean())
    if not abs(found.center - center_used) > _WRONG_CENTER + 3 * found.error:
        return None
    pilot = Pilot.run(problem, geometry.bins)
    moved = pilot.again(
        problem.replace(
            geometry=geometry.replace(center=geometry.center + found.center - center_used)
        )
    )
    if moved.objective > pilot.objective - pilot.f0 / 20:
        return None
    return (
        f"The data put the centre near {found.center:.2f}, but {geometry.center:.2f} is used as "
        "given. If the image has arcs or doubled edges, use find_center, or leave out --center."
    )
