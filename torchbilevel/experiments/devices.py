"""Every kernel and a whole reconstruction on each device, checked against the CPU and timed."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbilevel.geometry import ConeBeam, Geometry, ParallelBeam, cones
from torchbilevel.objectives.total_variation import TotalVariation
from torchbilevel.projectors.filtered import fbp
from torchbilevel.projectors.ray import RayProjector
from torchbilevel.reconstruction.function import reconstruct
from torchbilevel.simulation import Ellipsoids, add_noise

_OF_A_MAP, _OF_A_RUN = 1e-3, 3e-2  # relative differences; a run's steps amplify rounding


def run(say: Callable[[str], None], side: int = 128) -> None:
    """Raises if a device disagrees with the CPU."""
    devices = [f"cuda:{i}" for i in range(torch.cuda.device_count())]
    devices += ["mps"] * torch.backends.mps.is_available()
    failures = []
    say(f"{'':<34}{'cpu':>10}" + "".join(f"{name:>10}{'differs':>9}" for name in devices))
    for name, function, given, tolerance in _cases(side):
        expected, seconds = _timed(function, given)
        line = f"{name:<34}{1e3 * seconds:>7.1f} ms"
        for device in devices:
            result, seconds = _timed(function, given.to(device))
            difference = float(torch.dist(result, expected) / expected.norm())
            line += f"{1e3 * seconds:>7.1f} ms{difference:>9.0e}"
            failures += [f"{name} on {device}"] * (not difference < tolerance)
        say(line)
    if failures:
        raise RuntimeError(f"These differ from the CPU's: {'; '.join(failures)}. Use --device cpu.")
    say("Every device agrees with the CPU." if devices else "There is no GPU to check.")


def _cases(side: int) -> Iterator[tuple[str, Callable[[Tensor], Tensor], Tensor, float]]:
    angles, slices = torch.arange(side // 2).double() * (4 * math.pi / side), side // 4
    distances: dict[str, Any] = {"source_to_axis": 3.0 * side, "source_to_detector": 3.0 * side}
    cone = ConeBeam(angles, side, slices, **distances)
    volume = Ellipsoids.random().image(cone, samples=1)
    beams = {"parallel": ParallelBeam(angles / 2, side), "fan": cones.in_plane(cone), "cone": cone}
    for name, beam in beams.items():
        R = RayProjector(beam)
        data = add_noise(R(volume), 0.02, ndim=3)
        yield f"{name} beam: projection", R, volume, _OF_A_MAP
        yield f"{name} beam: its transpose", R.adjoint, data, _OF_A_MAP
        yield f"{name} beam: FBP", partial(fbp, geometry=beam), data, _OF_A_MAP
        if name != "fan":
            yield f"{name} beam: reconstruct", partial(_reconstructed, beam), data, _OF_A_RUN
    for ndim in (2, 3):
        step = TotalVariation(ndim=ndim).step
        yield f"total variation in {ndim}D", partial(step, mu=1e-3), data / side, _OF_A_MAP


def _reconstructed(beam: Geometry, data: Tensor) -> Tensor:
    return reconstruct(data, beam).image


def _timed(function: Callable[[Tensor], Tensor], given: Tensor) -> tuple[Tensor, float]:
    """The second call, with the wait for its result."""
    function(given).cpu()
    began = time.perf_counter()
    result = function(given)
    result.flatten()[0].item()
    seconds = time.perf_counter() - began
    return result.cpu(), seconds
