"""A first reconstruction, on a simulated scan."""

import itertools
import math
import time
from pathlib import Path

import torch

from torchbilevel import _files
from torchbilevel.core import backends
from torchbilevel.geometry import ParallelBeam
from torchbilevel.monitoring import plots
from torchbilevel.projectors.filtered import fbp
from torchbilevel.reconstruction.function import reconstruct
from torchbilevel.simulation import Phantom, add_noise

_SIZE, _VIEWS, _NOISE = 256, 48, 0.02


def run(folder: Path) -> str:
    """Save the images side by side under a name that is free, and return what to tell the user."""
    folder.mkdir(parents=True, exist_ok=True)
    geometry, phantom = (
        ParallelBeam(torch.arange(_VIEWS) * math.pi / _VIEWS, _SIZE),
        Phantom.shepp_logan(),
    )
    truth, sinogram = phantom.image(geometry), add_noise(phantom.sinogram(geometry), _NOISE)
    kernels = backends.describe().splitlines()[0].removeprefix("cpu").strip()
    lines = [
        f"A head phantom of {_SIZE} x {_SIZE}, in {_VIEWS} views with {_NOISE:.0%} noise.",
        f"Backend: {kernels}",
    ]
    images = {"truth": truth}
    methods = {
        "FBP": lambda: fbp(sinogram, geometry, filter="hann"),
        "FIBA": lambda: reconstruct(sinogram, geometry).image,
    }
    for name, method in methods.items():
        start, image = time.perf_counter(), method()
        error = float((image - truth).norm() / truth.norm())
        lines.append(
            f"{name:<4}  relative error {error:.3f}  in {time.perf_counter() - start:.1f} s"
        )
        images[f"{name}, error {error:.3f}"] = image

    names = itertools.chain(["demo.png"], (f"demo-{i}.png" for i in itertools.count(2)))
    path = next(folder / name for name in names if not (folder / name).exists())
    with _files.atomic(path) as file:
        plots.panels(images, limits=(0, 0.6)).savefig(file, format="png")
    return "\n".join([*lines, f"The picture is {path}."])
