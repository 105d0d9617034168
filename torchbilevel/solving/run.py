"""Running settings that are all filled in. Nothing is decided here."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchbilevel.geometry import ConeBeam, Geometry, cones
from torchbilevel.monitoring.history import History
from torchbilevel.objectives.constraints import project
from torchbilevel.solving import iterations
from torchbilevel.solving.data_term import DataFit, fittable
from torchbilevel.solving.misfit import Misfit
from torchbilevel.solving.problem import Problem
from torchbilevel.solving.settings import Settings
from torchbilevel.solving.start import filtered, first_image

StopReason = Literal["weight reached", "callback", "empty", "direct"]
Callback = Callable[[int, Tensor], object]

_IMAGES_HELD, _SINOGRAMS_HELD = {"fbp": 5, "plain": 11, "fast": 15}, 7
_DIVERGED = 100  # times the f0 of the start, or of a blank image


class Solution(NamedTuple):
    image: Tensor
    history: History
    stop_reason: StopReason
    residual: Tensor  # Rx − b, less what the nuisances explain
    misfit: Misfit


def bytes_needed(geometry: Geometry, settings: Settings, element_size: int = 4) -> int:
    """The memory that solving takes for a cone beam's volume, or for each slice of a batch."""
    rows, columns = (side + 2 * (settings.margin or 0) for side in geometry.image_shape[-2:])
    slices = cones.lengthened(geometry).image_shape[0] if isinstance(geometry, ConeBeam) else 1
    images = _IMAGES_HELD["fbp" if settings.method == "fbp" else settings.scheme or "fast"]
    sinograms = _SINOGRAMS_HELD * math.prod(geometry.sinogram_shape)
    return element_size * (images * slices * rows * columns + sinograms)


def solve(
    problem: Problem,
    settings: Settings,
    start: Tensor | None = None,
    callback: Callback | None = None,
) -> Solution:
    margin, rows = settings.margin or 0, list[dict[str, Any]]()
    problem = fittable(problem, settings)
    wide = problem.widened(margin)
    x = wide.blank()
    inner = problem.cropped(x, wide)
    reason: StopReason
    if settings.method == "fbp":
        reason = "direct"
        # A cone beam's misfit needs all the slices that its rays pass.
        whole = problem.widened(0).cleaned()
        whole.cropped(x, wide).copy_(filtered(whole, settings))
    elif settings.iterations is None or settings.weight is None or settings.level is None:
        reason = "empty"  # only then is there nothing to choose from
        x.copy_(project(x, problem.constraint))
    else:
        record = _recorder(wide, x, rows)
        x.copy_(first_image(wide, settings) if start is None else problem.padded(start, wide))
        reason = _iterate(wide, settings, x, record, lambda k: callback and callback(k, inner))

    fit = DataFit(wide, settings)
    prediction, history = fit.prediction(x), History()
    if rows:
        record(fit.value(prediction))
        for row in rows:
            history.append(**row)
        _check_convergence(x, history["f0"], float(fit.value(torch.zeros_like(prediction)).sum()))
    residual = fit.data.residual(prediction)
    return Solution(inner.contiguous(), history, reason, residual, Misfit.of(problem, residual))


def combined(solutions: Sequence[Solution]) -> Solution:
    """Of volumes that were solved one after another: their values add up, as a batch's do."""
    first, history = solutions[0], History()
    if len(solutions) == 1:
        return first
    for i in range(min(one.history.rows for one in solutions)):
        row: dict[str, Any] = {name: column[i] for name, column in first.history.items()}
        summed = {"time", "f0", "f1"} & row.keys()
        history.append(**row | {k: sum(one.history[k][i] for one in solutions) for k in summed})
    stopped = any(one.stop_reason == "callback" for one in solutions)
    return Solution(
        torch.stack([one.image for one in solutions]),
        history,
        "callback" if stopped else first.stop_reason,
        first.residual,
        sum((one.misfit for one in solutions), Misfit()),
    )


def _recorder(problem: Problem, x: Tensor, rows: list[dict[str, Any]]) -> Callable[..., None]:
    began = time.perf_counter()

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
        rows.append(({k: float(v) for k, v in row.items()} if x.is_cpu else row) | stepsizes)

    return record


def _iterate(
    problem: Problem,
    settings: Settings,
    x: Tensor,
    record: Callable[..., None],
    callback: Callable[[int], object],
) -> StopReason:
    for k, step in enumerate(iterations.iterates(problem, settings, x)):
        if k and _is_true(callback(k)):
            return "callback"
        record(step.f0, lr=step.lr, mu=step.mu)
    callback(k + 1)
    return "weight reached"


def _check_convergence(x: Tensor, f0: list[float], blank: float) -> None:
    if not x.isfinite().all() or not f0[-1] <= _DIVERGED * max(f0[0], f0[1], blank):
        raise RuntimeError(
            f"The run diverged: f0 went from {f0[0]:.4g} to {f0[-1]:.4g} in {len(f0) - 1} "
            "iterations. Check the prior's step and the constraint, and that the data's squares "
            "fit their dtype."
        )


def _is_true(answer: object) -> bool:
    """Only a Boolean stops a run: a callback may well return the loss that it has just logged."""
    return str(getattr(answer, "dtype", type(answer).__name__)).endswith("bool") and bool(answer)
