"""A job's decisions, made once for the whole volume: its settings, and the size of its slabs."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import torch

from torchbilevel import _memory, _text
from torchbilevel.objectives.constraints import Constraint, NonNegative
from torchbilevel.objectives.priors import Prior
from torchbilevel.objectives.total_variation import TotalVariation
from torchbilevel.reconstruction import calibration as calibrations
from torchbilevel.reconstruction import choice, diagnosis, sources
from torchbilevel.reconstruction.problem import Problem
from torchbilevel.reconstruction.solve import bytes_for_slice
from torchbilevel.reconstruction.survey import Request, Survey, survey
from torchbilevel.scans.recording import Recording
from torchbilevel.scans.source import ScanSource
from torchbilevel.volume.config import Config

_LARGEST_SLAB, _VECTOR = 16, 8


def prior(config: Config) -> Prior:
    if config.prior == "wavelet":
        from torchbilevel.objectives.wavelet import WaveletL1

        return WaveletL1()
    return TotalVariation()


def constraint(config: Config) -> Constraint | None:
    return None if config.constraint == "none" else NonNegative()


def source(scan: Recording, config: Config, device: torch.device) -> ScanSource:
    """Rays that caught no photon are filled in only where no finding deals with them."""
    unlit = bool({"photons", "bad-views"} & (config.findings or {}).keys())
    return ScanSource(scan, device, config.center, config.size, unlit)


def problem(source: sources.Source, rows: Sequence[int], config: Config) -> Problem:
    """These slices as they are read from a source, with no fault of a slice mended yet."""
    sinograms, weights = source.read(rows)
    return Problem(sinograms, source.geometry, prior(config), constraint(config), weights)


def oriented(scan: Recording, config: Config) -> Recording:
    return scan.transposed() if "orientation" in (config.findings or {}) else scan


def rows(scan: Recording, config: Config) -> list[int]:
    return list(oriented(scan, config).starts(_text.parse_range(config.slices)))


def check(scan: Recording, config: Config) -> None:
    """Refuse at once what cannot work."""
    found = calibrations.checked(config)
    choice.with_possible_scheme(config, prior(config), constraint(config), config.given)
    bins = oriented(scan, config).shape[2]
    if config.center is not None and not -1 <= config.center <= bins:
        raise ValueError(f"--center is {config.center}, but the bins are 0 to {bins - 1}.")
    geometry = calibrations.mended_source(found, source(scan, config, torch.device("cpu"))).geometry
    needed = bytes_for_slice(geometry, config)
    _memory.require(needed, f"One slice of {scan.path}", "Make it smaller with --binning.")


def resolve(
    scan: Recording,
    config: Config,
    scratch: Path,
    device: torch.device,
    progress: Callable[[], object],
) -> tuple[Config, Survey]:
    """Fill in what is open. ``slices`` has no say, so that a trial slice is the volume's own."""
    for sentence in diagnosis.idle_options(config.method, config.data_term, config.given):
        warnings.warn(sentence, stacklevel=2)
    unlit = bool({"photons", "bad-views"} & calibrations.kinds(config.calibrate))
    reader = ScanSource(scan, device, config.center, config.size, unlit, scratch)
    if others := calibrations.misfits(calibrations.restored(config.findings), reader):
        warnings.warn(diagnosis.foreign_findings(others), stacklevel=2)
        config = config.model_copy(update={"findings": None})
    settings = choice.with_possible_scheme(config.settings, prior(config), constraint(config), ())
    request = Request(
        prior(config),
        constraint(config),
        finds_center=config.center is None,
        center_is_given=config.center is not None,
        from_counts=scan.options.kind != "line-integrals" and not scan.options.paganin,
        view_numbers=scan.numbers.tolist(),
        overruled=_overruled(config),
    )
    found = survey(reader, settings, request, progress)
    center = reader.detector_bin(found.center) if config.center is None else config.center
    return config.model_copy(update=found.settings.model_dump() | {"center": center}), found


def _overruled(config: Config) -> dict[str, str]:
    options = {
        "constraint": "negative",
        "stripes": "stripes",
        "center": "orientation",
        "axes": "orientation",
    }
    overruled = {
        fault: f"--{key}" for key, fault in options.items() if config.given.get(key) is not None
    }
    return overruled | ({"erratic-bins": "--stripes"} if "stripes" in overruled else {})


def slab_size(frames: sources.Source, config: Config, device: torch.device, processes: int) -> int:
    """As many slices as fit the budget. More than 16 are no faster, and a kill loses more."""
    if config.memory is not None:
        budget = config.memory * 1e9
    elif device.type == "cuda":
        budget = min(torch.cuda.mem_get_info(device)[1] / 2, _memory.total() / 4 / processes)
    else:
        budget = _memory.total() / 4 / processes
    geometry, middle = frames.geometry, frames.starts[len(frames.starts) // 2]
    budget -= 4 * geometry.views * geometry.bins * (len(sources.needed_rows(frames, [middle])) - 1)
    fitting = int(budget // bytes_for_slice(geometry, config))
    return max(1, min(fitting // _VECTOR * _VECTOR or fitting, _LARGEST_SLAB))
