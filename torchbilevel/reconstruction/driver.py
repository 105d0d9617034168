"""From a sinogram to an image."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbilevel import _checks, _memory
from torchbilevel.geometry import ConeBeam, Geometry, ParallelBeam, checked_geometry
from torchbilevel.objectives.constraints import Constraint, NonNegative, checked_constraint
from torchbilevel.objectives.data import measurements
from torchbilevel.objectives.priors import Prior, checked_prior
from torchbilevel.objectives.total_variation import TotalVariation
from torchbilevel.reconstruction import calibration as calibrations
from torchbilevel.reconstruction import choice, diagnosis, slabs, sources
from torchbilevel.reconstruction.calibration import Calibration
from torchbilevel.reconstruction.derivative import attached
from torchbilevel.reconstruction.problem import Problem
from torchbilevel.reconstruction.result import Reconstruction
from torchbilevel.reconstruction.settings import FIRST_FORMAT, Settings, overruled, updated
from torchbilevel.reconstruction.solve import Callback, Solution, bytes_needed, combined, solve
from torchbilevel.reconstruction.sources import InMemory
from torchbilevel.reconstruction.survey import Request, survey

_NON_NEGATIVE = NonNegative()  # this very object means that the user chose no constraint


def reconstruct(
    sinogram: Tensor,
    geometry: Geometry,
    *,
    smoothness: float | None = None,
    method: str | None = None,
    data_term: str | None = None,
    prior: Prior | None = None,
    constraint: Constraint | None = _NON_NEGATIVE,
    iterations: int | None = None,
    margin: int | None = None,
    start: Tensor | None = None,
    weights: Tensor | None = None,
    callback: Callback | None = None,
    settings: Settings | None = None,
    calibrate: str | Sequence[str] | None = None,
    photons: float | None = None,
    operator: str | None = None,
    scheme: str | None = None,
) -> Reconstruction:
    """Find and mend the scan's faults, and reconstruct with a weight that the data choose.

    A batch is taken as the slices of one volume, and gets one weight. The same input gives the same
    image. A run that diverges or meets NaN raises RuntimeError. A sinogram that requires a gradient
    gets one, with the settings that were chosen held fixed.

    With a cone beam, or a prior across slices, a volume is solved as one. A batch of volumes shares
    the settings, and is solved one after another, each with its own calls of ``callback``.

    Args:
        sinogram: line integrals, ``(..., views, bins)``, as a tensor or an array. For a cone beam,
            ``(..., detector_rows, views, bins)``.
        geometry: the scanner.
        smoothness: multiplies the chosen weight. 2 is smoother, and 0.5 sharper.
        method: ``"fiba"``, the default; ``"iiba"``; ``"fista"``; or ``"fbp"``.
        data_term: ``"least-squares"``, the default; ``"huber"``, which resists outliers; or
            ``"l1"``, which does too and needs IIBA.
        prior: f1, if not total variation: in each slice, or for a cone beam in the volume. The
            search for its weight assumes that f1(2x) = 2 f1(x).
        constraint: the feasible set, or None for all images. By default it is x ≥ 0, unless the
            object is clearly negative.
        iterations: how many to take on the way down to the chosen weight.
        margin: pixels added round the image while solving, for a sample wider than the detector.
            By default there are as many as help to fit the data.
        start: the starting image, in place of zero or FBP.
        weights: for each measurement, or a Boolean mask. Where zero, the sinogram may hold NaN.
        callback: called as ``callback(iteration, image)`` after each iteration. True stops the run.
        settings: an earlier result's, to skip the choosing. The other arguments overrule them.
        calibrate: the kinds of fault to find and mend: ``"auto"``, the default; ``"none"``; some
            of them, as in ``"stripes,levels"``; or all but some, as in ``"no-shifts"``.
        photons: the open beam's count in one bin, if the sinogram is −log(counts / photons). Rays
            are then weighted by their counts, and those that caught none may be infinite.
        operator: ``"ray"`` or ``"fourier"``. By default the problem's size decides.
        scheme: ``"plain"`` or ``"fast"``. By default the problem's size decides.
    """
    for name, value in (("weights", weights), ("start", start)):
        if _checks.needs_derivative(value):
            warnings.warn(
                f"No gradient flows to {name}. Use torchbilevel.nn, or pass {name}.detach().",
                stacklevel=2,
            )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of (iteration, image), but is {callback!r}.")
    if isinstance(calibrate, list | tuple | set | frozenset):
        calibrate = ",".join(sorted(map(str, calibrate))) or "none"
    arguments = {
        "smoothness": smoothness,
        "method": method,
        "data_term": data_term,
        "iterations": iterations,
        "margin": margin,
        "calibrate": calibrate,
        "photons": photons,
        "operator": operator,
        "scheme": scheme,
    }
    table = {name: _plain(value) for name, value in arguments.items() if value is not None}
    given = _given(settings, table)
    geometry = checked_geometry(geometry)
    chosen = (
        TotalVariation(ndim=len(geometry.image_shape)) if prior is None else checked_prior(prior)
    )
    stacks, batch = _stacks(_checks.as_tensor(sinogram), weights, geometry, chosen, given)
    source = _detached(max(stacks, key=lambda stack: _strength(stack, len(stacks))))
    request = Request(
        chosen,
        checked_constraint(constraint),
        center_is_given=geometry.center != (geometry.bins - 1) / 2 or bool(geometry.shifts.any()),
        rows_are_neighbours=len(stacks) == 1
        and (len(batch) == 1 or isinstance(geometry, ConeBeam)),
        overruled={} if constraint is _NON_NEGATIVE else {"negative": "the constraint"},
    )
    starts: Sequence[Tensor | None] = [None] * len(stacks)
    if start is not None:
        starts = _checked_start(start, source.sinograms, batch, geometry).chunk(len(stacks))
        request.overruled["orientation"] = "start"
    if request.center_is_given:
        request.overruled["orientation"] = "the geometry's center"
    given = _applicable(given, table, source, request)
    if given.method == "fbp" and source.weights is not None:
        raise ValueError("FBP cannot weigh or mask measurements. Use another method.")
    idle = {"prior": prior, "start": start, "callback": callback}
    for sentence in diagnosis.idle_options(given.method, given.data_term, table | idle):
        warnings.warn(sentence, stacklevel=2)

    if len(source.sinograms) and not choice.is_decided(given):
        given = survey(source, given, request).settings
    found = calibrations.restored(given.findings)
    if "negative" in request.overruled:
        found = calibrations.without(found, "negative")

    if "orientation" in found and not isinstance(geometry, ConeBeam):
        batch = (geometry.bins,)
    one = batch if len(stacks) == 1 else batch[-1:] * (not isinstance(geometry, ConeBeam))
    parts = [
        _solved(stack, given, found, request, first, callback, one)
        for stack, first in zip(stacks, starts, strict=True)
    ]
    solution = combined([part for part, _ in parts])
    if solution.stop_reason != "callback" and (doubt := solution.misfit.warning(given)):
        warnings.warn(doubt, stacklevel=2)
    scanner = parts[0][1]
    return Reconstruction(
        solution.image.reshape(*batch, *scanner.image_shape),
        solution.history,
        solution.stop_reason,
        given,
        solution.misfit.share,
        found,
        scanner,
    )


def _solved(
    stack: InMemory,
    settings: Settings,
    found: Calibration,
    request: Request,
    start: Tensor | None,
    callback: Callback | None,
    batch: tuple[int, ...],
) -> tuple[Solution, Geometry]:
    """One volume, or one batch of slices, and the scanner that it belongs to."""

    def read(source: InMemory) -> Problem:
        frames = calibrations.mended_source(found, source)
        whole = slabs.whole(frames.geometry, frames.starts)
        return calibrations.mended(found, whole.read(frames, request.prior, request.constraint))

    problem = read(_detached(stack))
    shape = *batch, *problem.geometry.image_shape
    start = None if start is None else start.reshape(problem.blank().shape)
    report = callback and (lambda k, image: callback(k, image.clone().reshape(shape)))
    with torch.no_grad():
        solution = solve(problem, settings, start, report)
    if _checks.needs_derivative(stack.sinograms):
        image = attached(solution.image, read(stack), settings, solution.history, start)
        solution = solution._replace(image=image)
    return solution, calibrations.mended_geometry(found, _detached(stack))


def _detached(source: InMemory) -> InMemory:
    return dataclasses.replace(source, sinograms=source.sinograms.detach())


def _strength(stack: InMemory, count: int) -> float:
    """Of several volumes, the one that shows the most is surveyed."""
    return float(sources.finite(stack.sinograms.detach()).std()) if count > 1 else 0.0


def _given(settings: Settings | None, arguments: dict[str, Any]) -> Settings:
    if not isinstance(settings, Settings | None):
        raise TypeError(f"settings must be a result's settings, but is {settings!r}.")
    table = (settings or Settings()).model_dump(exclude_none=True)
    if settings is not None and choice.is_complete(settings):
        table = FIRST_FORMAT | table  # only settings of that format are complete without these
    given = Settings.checked(overruled(table, arguments), "reconstruct")
    kinds = calibrations.kinds(given.calibrate)
    if given.photons is not None and "photons" not in kinds:
        raise ValueError(f"photons is given, but calibrate={given.calibrate!r} leaves it out.")
    return given


def _stacks(
    sinogram: Tensor, weights: Tensor | None, geometry: Geometry, prior: Prior, given: Settings
) -> tuple[list[InMemory], tuple[int, ...]]:
    """The checked data as one stack of slices, or one for each volume, and the batch's shape."""
    shape = geometry.sinogram_shape
    unlit = sinogram.isposinf() if given.photons and sinogram.is_floating_point() else None
    lit = sinogram if unlit is None else sinogram.masked_fill(unlit, 0)
    sinogram, weights = measurements(
        lit, weights.detach() if isinstance(weights, Tensor) else weights, shape
    )
    if unlit is not None:
        sinogram = sinogram.masked_fill(
            unlit if weights is None else unlit & (weights > 0), math.inf
        )
    if weights is not None and weights.numel() and not weights.any():
        raise ValueError("weights masks every measurement. Set it to True where the data are good.")
    batch = sinogram.shape[: -len(shape)]
    count = math.prod(sinogram.shape[:-3]) if slabs.is_needed(geometry, prior) else 1
    if count == 0:
        raise ValueError(f"The sinogram has shape {tuple(sinogram.shape)}, and holds no volume.")
    if sinogram.is_cpu:
        needed = math.prod(batch) // count * bytes_needed(geometry, given, sinogram.element_size())
        remedy = "Take fewer slices at once, bin the scan, or use the command, which goes by slabs."
        _memory.require(needed, "This reconstruction", remedy)
    stacks = sinogram.reshape(count, math.prod(sinogram.shape[:-2]) // count, *shape[-2:])
    masks = [None] * count if weights is None else weights.reshape(stacks.shape)
    return [InMemory(*pair, geometry) for pair in zip(stacks, masks, strict=True)], batch


def _applicable(
    given: Settings, arguments: dict[str, Any], source: InMemory, request: Request
) -> Settings:
    """Less what earlier settings decided for a scan or a method that this call does not have."""
    found = calibrations.checked(given)
    if others := calibrations.misfits(found, source):
        warnings.warn(diagnosis.foreign_findings(others), stacklevel=3)
        given = updated(given, findings=None)
    if "operator" not in arguments and not isinstance(source.geometry, ParallelBeam):
        given = updated(given, operator="ray")
    return choice.with_possible_scheme(given, request.prior, request.constraint, set(arguments))


def _plain(value: Any) -> Any:
    """NumPy's numbers as Python's."""
    is_number = isinstance(value, numbers.Number | Tensor) and hasattr(value, "item")
    return value.item() if is_number else value


def _checked_start(
    start: Tensor, like: Tensor, batch: tuple[int, ...], geometry: Geometry
) -> Tensor:
    shape = (*batch, *geometry.image_shape)
    start = _checks.floating("start", _checks.as_tensor(start), geometry.image_shape)
    _checks.finite("start", start, "Repair them.")
    if start.shape not in (shape, geometry.image_shape):
        raise ValueError(f"start has shape {tuple(start.shape)}, but the result will have {shape}.")
    return start.detach().to(like).expand(shape).reshape(-1, *geometry.image_shape)
