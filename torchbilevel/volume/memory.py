"""How many slices a job solves at once, and whether it fits at all."""

import bisect
import math
import warnings
from pathlib import Path

import torch

from torchbilevel import _memory
from torchbilevel.calibration.resampling import needed_rows
from torchbilevel.geometry import ConeBeam, Geometry
from torchbilevel.solving import slabs
from torchbilevel.solving.integrals import LineIntegrals
from torchbilevel.solving.run import bytes_needed
from torchbilevel.volume.config import Config

_LARGEST_BATCH, _VECTOR = 16, 8  # more slices are no faster, and a kill loses more
_THINNEST, _THICKEST = 8, 64  # slabs: the first is half overlap, and the last leaves ranks work
_WORTH_TRYING = 6 * slabs.OVERLAP  # slices in memory, of which a third are then overlap
_OF_A_GPU = 0.8  # of its free memory
_REMEDY = "Make it smaller with --binning or --size."


def is_coupled(geometry: Geometry, config: Config) -> bool:
    return isinstance(geometry, ConeBeam) or (config.prior == "tv3d" and config.method != "fbp")


def check(geometry: Geometry, starts: range, config: Config, path: Path) -> None:
    if not is_coupled(geometry, config):
        _memory.require(bytes_needed(geometry, config), f"One slice of {path}", _REMEDY)
        return
    count = min(config.slab or _THINNEST, len(starts))
    needed, what = (
        slab_bytes(geometry, starts, config, count),
        f"A slab of {count} slices of {path}",
    )
    _memory.require(needed, what, _REMEDY + " Or give a smaller --slab." * (count > _THINNEST))
    if config.memory is None or needed <= config.memory * 1e9:
        return
    excess = f"{what} needs about {needed / 1e9:,.2g} GB, but --memory is {config.memory:g}."
    if config.slab is None:
        raise MemoryError(f"{excess} Raise that, or make it smaller with --binning or --size.")
    warnings.warn(f"{excess} It goes on, since a smaller --slab is another result.", stacklevel=2)


def check_ranks(geometry: Geometry, starts: range, config: Config, processes: int) -> None:
    """A slab's size is recorded, so it cannot shrink to make room for more ranks."""
    assert config.slab is not None
    busy = min(processes, math.ceil(len(starts) / config.slab))
    needed = busy * slab_bytes(geometry, starts, config, config.slab)
    _memory.require(needed, f"Solving {busy} slabs at once", "Start fewer ranks on each machine.")


def slab_bytes(geometry: Geometry, starts: range, config: Config, count: int) -> int:
    """For the dearest slab. A cone beam's is at an end, where rays are steepest."""
    count = min(count, len(starts))
    if not isinstance(geometry, ConeBeam):
        return min(count + 2 * slabs.OVERLAP, len(starts)) * bytes_needed(geometry, config)
    firsts = {0, *range(0, len(starts), count)[1:2], *range(0, len(starts), count)[-2:]}
    parts = (range(first, min(first + count, len(starts))) for first in firsts)
    return max(bytes_needed(slabs.of(geometry, starts, part).geometry, config) for part in parts)


def allows_slabs(geometry: Geometry, rows: int, config: Config) -> bool:
    """Whether slabs can be so thick that their overlap costs little."""
    needed = min(_WORTH_TRYING, rows) * bytes_needed(geometry, config)
    return needed <= _budget(config, torch.device("cpu"), 1 / 4)


def slab_size(geometry: Geometry, starts: range, config: Config, device: torch.device) -> int:
    """Equal slabs, as thick as fit. The ranks have no say, since the result would show it."""
    cone, total = isinstance(geometry, ConeBeam), len(starts)
    budget = _budget(config, device, 1 / 2 if cone else 1 / 4)
    counts = range(min(_THINNEST, total), (total if cone else min(_THICKEST, total)) + 1)
    fitting = bisect.bisect(counts, budget, key=lambda n: slab_bytes(geometry, starts, config, n))
    return math.ceil(total / math.ceil(total / counts[max(fitting - 1, 0)]))


def batch_size(frames: LineIntegrals, config: Config, device: torch.device, processes: int) -> int:
    """How many slices that do not depend on each other are read at once."""
    geometry, middle = frames.geometry, frames.starts[len(frames.starts) // 2]
    budget = _budget(config, device, 1 / 4 / processes)
    budget -= 4 * geometry.views * geometry.bins * (len(needed_rows(frames, [middle])) - 1)
    fitting = int(budget // bytes_needed(geometry, config))
    return max(1, min(fitting // _VECTOR * _VECTOR or fitting, _LARGEST_BATCH))


def _budget(config: Config, device: torch.device, share: float) -> float:
    """``share`` is of the machine's memory."""
    budget = share * _memory.total() if config.memory is None else config.memory * 1e9
    if device.type != "cuda":
        return budget
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return min(budget, _OF_A_GPU * (torch.cuda.mem_get_info(device)[0] + unused))
