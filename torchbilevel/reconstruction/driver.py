"""From a sinogram to an image."""

import contextlib
import dataclasses
import math
import numbers
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbilevel import _checks, _memory
from torchbilevel.geometry import Geometry, checked_geometry
from torchbilevel.monitoring.history import History
from torchbilevel.objectives.constraints import Constraint, NonNegative, checked_constraint, project
from torchbilevel.objectives.data import measurements
from torchbilevel.objectives.priors import Prior, checked_prior
from torchbilevel.objectives.total_variation import TotalVariation
from torchbilevel.projectors.filtered import fbp
from torchbilevel.projectors.ray import RayProjector
from torchbilevel.reconstruction import choice, measures, solver
from torchbilevel.reconstruction.fit import Fit
from torchbilevel.reconstruction.problem import Problem
from torchbilevel.reconstruction.result import Reconstruction, StopReason
from torchbilevel.reconstruction.settings import Settings

Callback = Callable[[int, Tensor], object]

_NON_NEGATIVE = NonNegative()
_IMAGES_HELD, _SINOGRAMS_HELD = 11, 7
POOR_MISFIT = 0.5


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
) -> Reconstruction:
    """Reconstruct with total variation, whose weight is chosen from the data.

    A batch is taken as the slices of one volume, and gets one weight. The same input gives the same
    image. A run that diverges or meets NaN raises RuntimeError.

    Args:
        sinogram: line integrals, ``(..., views, bins)``, as a tensor or an array.
        geometry: the scanner.
        smoothness: multiplies the chosen weight. 2 is smoother, and 0.5 sharper.
        method: ``"fiba"``, the default; ``"iiba"``; ``"fista"``; or ``"fbp"``.
        data_term: ``"least-squares"``, the default; ``"huber"``, which resists outliers; or
            ``"l1"``, which does too and needs IIBA.
        prior: f1, if not total variation. The search for its weight assumes that f1(2x) = 2 f1(x).
        constraint: the feasible set, or None for all images.
        iterations: how many to take on the way down to the chosen weight.
        margin: pixels added round the image while solving, for a sample wider than the detector.
            By default there are as many as help to fit the data.
        start: the starting image, if not zero.
        weights: for each measurement, or a Boolean mask. Where zero, the sinogram may hold NaN.
        callback: called as ``callback(iteration, image)`` after each iteration. True stops the run.
        settings: an earlier result's, to skip the choosing. The arguments above overrule them.
    """
    if _checks.needs_derivative(sinogram):
        warnings.warn(
            "No gradient flows through reconstruct. Use torchbilevel.nn for one, or pass "
            "sinogram.detach().",
            stacklevel=2,
        )
    if not isinstance(settings, Settings | None):
        raise TypeError(f"settings must be a result's settings, but is {settings!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of (iteration, image), but is {callback!r}.")
    arguments = {
        "smoothness": smoothness,
        "method": method,
        "data_term": data_term,
        "iterations": iterations,
        "margin": margin,
    }
    table = {name: _plain(value) for name, value in arguments.items() if value is not None}
    given = Settings.checked((settings or Settings()).model_dump() | table, "reconstruct")

    shape = checked_geometry(geometry).sinogram_shape
    sinogram, weights = measurements(_checks.as_tensor(sinogram).detach(), weights, shape)
    batch, weights = sinogram.shape[:-2], None if weights is None else weights.detach()
    if weights is not None and weights.numel() and not weights.any():
        raise ValueError("weights masks every measurement. Set it to True where the data are good.")
    problem = Problem(
        sinogram.reshape(-1, *shape),
        geometry,
        TotalVariation() if prior is None else checked_prior(prior),
        checked_constraint(constraint),
        None if weights is None else weights.reshape(-1, *shape),
    )
    if start is not None:
        start = _checked_start(start, sinogram, geometry)
    if sinogram.is_cpu:
        needed = len(problem.sinograms) * bytes_for_slice(geometry, given, sinogram.element_size())
        _memory.require(
            needed, "This reconstruction", "Take fewer slices at once, or bin the scan."
        )

    def unflattened(image: Tensor) -> Tensor:
        return image.reshape(*batch, *geometry.image_shape)

    report = callback and (lambda k, image: callback(k, unflattened(image.clone())))
    with torch.no_grad():
        result = solve(problem, choice.choose(problem, given), start, report)
    if result.misfit > POOR_MISFIT and result.stop_reason == "weight reached":
        warnings.warn(describe_misfit(result.misfit), stacklevel=2)
    return dataclasses.replace(result, image=unflattened(result.image))


def bytes_for_slice(geometry: Geometry, settings: Settings, element_size: int = 4) -> int:
    """The memory that solving takes for each slice of a batch."""
    pixels = math.prod(side + 2 * (settings.margin or 0) for side in geometry.image_shape)
    rays = math.prod(geometry.sinogram_shape)
    return element_size * (_IMAGES_HELD * pixels + _SINOGRAMS_HELD * rays)


def describe_misfit(misfit: float) -> str:
    return (
        f"The image leaves {misfit:.0%} of the data unexplained. Unless the slice is empty, check "
        "that they are line integrals, that the geometry is theirs, and that the constraint holds."
    )


def solve(
    problem: Problem,
    settings: Settings,
    start: Tensor | None = None,
    callback: Callback | None = None,
) -> Reconstruction:
    """Run settings that are all filled in."""
    margin, history = settings.margin or 0, History()
    rows, columns = problem.geometry.image_shape
    wide = problem.widened(margin)
    x = wide.blank()
    inner = x[:, margin : margin + rows, margin : margin + columns]
    reason: StopReason
    if settings.method == "fbp":
        if problem.weights is not None:
            raise ValueError("FBP cannot weigh or mask measurements. Use another method.")
        reason = "direct"
        inner.copy_(fbp(problem.sinograms, problem.geometry))
    elif settings.iterations is None or settings.weight is None or settings.level is None:
        reason = "empty"  # only then is there nothing to choose from
        x.copy_(project(x, problem.constraint))
    else:
        if start is not None:
            x.copy_(pad(start, [margin] * 4, mode="replicate"))
        reason = _iterate(wide, settings, x, history, lambda k: callback and callback(k, inner))

    residual = RayProjector(wide.geometry)(x) - problem.sinograms
    roots = 1 if problem.weights is None else problem.weights.sqrt()
    left, whole = (
        measures.root_mean_square(roots * part) for part in (residual, problem.sinograms)
    )
    return Reconstruction(
        inner.contiguous(), history, reason, settings, left / whole if whole else 0.0
    )


def _iterate(
    problem: Problem,
    settings: Settings,
    x: Tensor,
    history: History,
    callback: Callable[[int], object],
) -> StopReason:
    began, data = time.perf_counter(), Fit(problem, settings).data
    rows: list[dict[str, Any]] = []

    def record(f0: Tensor, **stepsizes: float) -> None:
        row: dict[str, Any] = {
            "iteration": len(rows),
            "time": time.perf_counter() - began,
            "f0": f0.sum(),
        }
        if callable(problem.prior):
            with contextlib.suppress(NotImplementedError):  # a denoiser has a step, and no value
                row["f1"] = problem.prior(x).sum()
        # On a GPU the values stay tensors until the end, so that it is not waited for. On the CPU,
        # small tensors that live on would pin the heap between the large ones.
        rows.append(
            {k: float(v) for k, v in row.items()} | stepsizes if x.is_cpu else row | stepsizes
        )

    reason: StopReason = "weight reached"
    for k, step in enumerate(solver.iterates(problem, settings, x)):
        if k and _is_true(callback(k)):
            reason = "callback"
            break
        record(step.f0, lr=step.lr, mu=step.mu)
    else:
        callback(len(rows))
    record(data(x))
    for row in rows:
        history.append(**row)

    values = history["f0"]
    blank = float(data._total(data.sinogram).sum())
    if not x.isfinite().all() or not values[-1] <= 100 * max(values[0], values[1], blank):
        raise RuntimeError(
            f"The run diverged: f0 went from {values[0]:.4g} to {values[-1]:.4g} in "
            f"{len(rows) - 1} iterations. Check the prior's step and the constraint, and that the "
            "data's squares fit their dtype."
        )
    return reason


def _is_true(answer: object) -> bool:
    """Only a Boolean stops a run: a callback may well return the loss that it has just logged."""
    return str(getattr(answer, "dtype", type(answer).__name__)).endswith("bool") and bool(answer)


def _plain(value: Any) -> Any:
    """NumPy's numbers as Python's."""
    is_number = isinstance(value, numbers.Number | Tensor) and hasattr(value, "item")
    return value.item() if is_number else value


def _checked_start(start: Tensor, sinogram: Tensor, geometry: Geometry) -> Tensor:
    shape = (*sinogram.shape[:-2], *geometry.image_shape)
    start = _checks.floating("start", _checks.as_tensor(start), geometry.image_shape)
    _checks.finite("start", start, "Repair them.")
    if start.shape not in (shape, geometry.image_shape):
        raise ValueError(f"start has shape {tuple(start.shape)}, but the result will have {shape}.")
    return start.detach().to(sinogram).expand(shape).reshape(-1, *geometry.image_shape)
