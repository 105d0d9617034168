"""Choosing the centre and the regularisation once, for the whole volume."""

import collections
import math
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torchbilevel import _memory
from torchbilevel.geometry import Geometry
from torchbilevel.objectives.constraints import NonNegative
from torchbilevel.objectives.total_variation import TotalVariation
from torchbilevel.reconstruction import choice, driver, measures
from torchbilevel.reconstruction.center import find_center
from torchbilevel.reconstruction.problem import Problem
from torchbilevel.scans.scan import Scan
from torchbilevel.volume.config import Config

_JUDGED_ROWS, _JUDGED_VIEWS = 256, 6
_LARGEST_SLAB, _VECTOR = 16, 8


def problem(sinograms: Tensor, geometry: Geometry, config: Config) -> Problem:
    constraint = NonNegative() if config.constraint == "non-negative" else None
    if config.prior == "tv":
        return Problem(sinograms, geometry, TotalVariation(), constraint)
    from torchbilevel.objectives.wavelet import WaveletL1

    return Problem(sinograms, geometry, WaveletL1(), constraint)


def check(scan: Scan, config: Config) -> None:
    """Refuse at once what cannot work."""
    if config.center is not None and not -1 <= config.center <= scan.shape[2]:
        raise ValueError(f"--center is {config.center}, but the bins are 0 to {scan.shape[2] - 1}.")
    needed = driver.bytes_for_slice(scan.geometry(config.center), config)
    _memory.require(needed, f"One slice of {scan.path}", "Make it smaller with --binning.")


def resolve(
    scan: Scan, config: Config, scratch: Path, device: torch.device, progress: Callable[[], object]
) -> Config:
    """Fill in what is open. ``slices`` has no say, so that a trial slice is the volume's own."""
    rows = scan._rows(slice(None))
    rows = rows[:: math.ceil(len(rows) / _JUDGED_ROWS)]
    if len(rows) > choice.MOST_SLICES:
        glimpsed = _read(scan._glimpse(_JUDGED_VIEWS), rows, scratch)
        rows = [rows[i] for i in measures.informative(glimpsed, choice.MOST_SLICES)]
    sinograms = _read(scan, rows, scratch).to(device)
    if not sinograms.any():
        raise ValueError(
            f"{scan.path} shows nothing after correction. Check --flats, --darks and --kind."
        )
    center = config.center
    if center is None:
        center = scan._detector_bin(find_center(sinograms, scan.geometry()))
    with torch.no_grad():
        sample = problem(sinograms, scan.geometry(center), config)
        settings = choice.choose(sample, config.settings, progress)
    return config.model_copy(update=settings.model_dump() | {"center": center})


def slab_size(scan: Scan, config: Config, device: torch.device, processes: int) -> int:
    """As many slices as fit the budget. More than 16 are no faster, and a kill loses more."""
    if config.memory is not None:
        budget = config.memory * 1e9
    elif device.type == "cuda":
        budget = min(torch.cuda.mem_get_info(device)[1] / 2, _memory.total() / 4 / processes)
    else:
        budget = _memory.total() / 4 / processes
    fitting = int(budget // driver.bytes_for_slice(scan.geometry(config.center), config))
    return max(1, min(fitting // _VECTOR * _VECTOR or fitting, _LARGEST_SLAB))


def _read(scan: Scan, rows: list[int], scratch: Path) -> Tensor:
    with scan._staged(rows, scratch):
        return scan._sinograms(rows, collections.Counter())
