"""Running a job from start to end."""

import collections
import contextlib
import shutil
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import torch

import torchbilevel
from torchbilevel import _text
from torchbilevel.reconstruction import driver
from torchbilevel.scans import description, writers
from torchbilevel.scans.scan import Scan
from torchbilevel.volume import pictures, plan, ranks
from torchbilevel.volume.config import MACHINE_KEYS, PATH_KEYS, Config, Record
from torchbilevel.volume.folder import Folder


class Reporter(Protocol):
    def say(self, message: str) -> None: ...

    def progress(
        self, task: str, total: int | None, done: int = 0
    ) -> AbstractContextManager[Callable[[float], object]]:
        """Yields a function that is told each further amount done."""


@dataclass
class _Tally:
    repairs: collections.Counter[str] = field(default_factory=collections.Counter)
    misfits: list[float] = field(default_factory=list)


def run(path: Path, output: Path, config: Config, reporter: Reporter, *, overwrite: bool) -> None:
    folder = Folder(output)
    folder.check_apart([path, *(Path(name) for key in PATH_KEYS if (name := getattr(config, key)))])
    with contextlib.ExitStack() as stack:
        team = stack.enter_context(ranks.joined())
        scan = stack.enter_context(Scan(path, config.scan_options))
        config = config.model_copy(update=scan.options.model_dump())
        plan.check(scan, config)
        rows, device = scan._rows(_text.parse_range(config.slices)), team.device(config.device)
        missing: list[int] = []
        if team.own == 0:
            reporter.say(scan.describe())
            stack.enter_context(folder.locked())
            config = _begin(scan, folder, config, rows, device, reporter, overwrite)
            missing = folder.missing(rows)
            folder.slices.mkdir(exist_ok=True)
        config, missing = team.gather((config, missing))[0]

        own = team.share(missing)
        task = "slices" if team.count == 1 else f"slices of rank 0 of {team.count}"
        done, tally = (len(rows) - len(missing)) // team.count, _Tally()
        size = plan.slab_size(scan, config, device, team.on_this_machine)
        with reporter.progress(task, done + len(own), done) as advance, torch.no_grad():
            for slab in _slabs(scan, own, size, folder, team.count):
                _do_slab(scan, slab, config, device, folder, tally, advance, log=team.own == 0)
        tallies = team.gather(tally)
        if team.own == 0:
            _finish(scan, folder, config, rows, bool(missing))
            _summarise(tallies, folder, len(rows), reporter)


def _begin(
    scan: Scan,
    folder: Folder,
    config: Config,
    rows: list[int],
    device: torch.device,
    reporter: Reporter,
    overwrite: bool,
) -> Config:
    """The settings of the folder's own run, or of a new one, which are then recorded."""
    fingerprint, earlier = scan._fingerprint(), None
    with contextlib.suppress(*(FileExistsError, ValueError) if overwrite else ()):
        earlier = folder.earlier_run(config, fingerprint)
    # An interrupted run goes on even with --overwrite, so that its own command loses nothing.
    if earlier is not None and (not overwrite or folder.missing(rows)):
        reporter.say(
            f"{len(rows) - len(folder.missing(rows))} of {len(rows)} slices are already done."
        )
        resolved = earlier[0].model_copy(update=config.model_dump(include={*MACHINE_KEYS, "hdf5"}))
    else:
        with reporter.progress("choosing settings", None) as advance:
            resolved = plan.resolve(scan, config, folder.path, device, lambda: advance(1))
        plan.check(scan, resolved)
        record = Record(
            scan=str(scan.path.absolute()).encode(errors="replace").decode(),
            fingerprint=fingerprint,
            chosen=[key for key, value in config if value != getattr(resolved, key)],
            torchbilevel=torchbilevel.__version__,
        )
        folder.begin(resolved, record)
    shown = {"center", "method", "weight", "iterations", "margin"}
    reporter.say(description.text(resolved.model_dump(include=shown, exclude_none=True)))
    return resolved


def _slabs(
    scan: Scan, rows: Sequence[int], size: int, folder: Folder, ranks: int
) -> Iterator[Sequence[int]]:
    """Compressed frames are decoded to a scratch file, as many slabs at once as fit the disk."""
    views, _, bins = scan.shape
    slab_bytes = size * scan._binned_rows * views * bins * scan._frames.stored.dtype.itemsize
    while rows:
        count = size * max(1, shutil.disk_usage(folder.path).free // (4 * ranks * slab_bytes))
        portion, rows = rows[:count], rows[count:]
        with (
            scan._staged(portion, folder.path) if len(portion) > size else contextlib.nullcontext()
        ):
            yield from (portion[start : start + size] for start in range(0, len(portion), size))


def _do_slab(
    scan: Scan,
    rows: Sequence[int],
    config: Config,
    device: torch.device,
    folder: Folder,
    tally: _Tally,
    advance: Callable[[float], object],
    *,
    log: bool,
) -> None:
    assert config.unit is not None
    geometry = scan.geometry(config.center)
    problem = plan.problem(scan._sinograms(rows, tally.repairs).to(device), geometry, config)
    share = len(rows) / (config.iterations or 1)
    result = driver.solve(problem, config.settings, callback=lambda *_: advance(share) and None)
    if log and not pictures.has_board(folder):
        pictures.write_board(folder, result)
    for row, image in zip(rows, result.image.cpu().numpy(), strict=True):
        writers.write_slice(folder.slice_path(row), image, geometry.pixel_size, config.unit)
    tally.misfits.append(result.misfit)
    if result.stop_reason == "direct":
        advance(len(rows))


def _finish(scan: Scan, folder: Folder, config: Config, rows: list[int], changed: bool) -> None:
    assert config.unit is not None
    if lost := folder.missing(rows):
        raise RuntimeError(
            f"{len(lost)} slices of other ranks are not in {folder.path}. All machines must share "
            "that folder."
        )
    if changed or not folder.preview.exists():
        pictures.write_preview(folder, rows, f"{scan.path.name}: attenuation per {config.unit}")
    if config.hdf5 and (changed or not folder.volume.exists()):
        pixel = scan.geometry().pixel_size
        spacing = pixel * (rows[1] - rows[0]) / config.binning if len(rows) > 1 else pixel
        paths = [folder.slice_path(row) for row in rows]
        writers.write_volume(folder.volume, paths, rows, (spacing, pixel, pixel), config.unit)


def _summarise(tallies: list[_Tally], folder: Folder, count: int, reporter: Reporter) -> None:
    if repairs := sum((tally.repairs for tally in tallies), collections.Counter()):
        reporter.say(description.repairs(repairs))
    if misfits := sorted(misfit for tally in tallies for misfit in tally.misfits):
        typical = misfits[len(misfits) // 2]
        reporter.say(f"The slices fit the data within {typical:.2%}.")
        if misfits[0] > driver.POOR_MISFIT:
            warnings.warn(driver.describe_misfit(typical), stacklevel=2)
    reporter.say(f"{folder.path} holds {count} slice{'s' * (count > 1)}. See {folder.preview}.")
