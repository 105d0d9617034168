"""Reading, solving and writing a rank's slices, a slab at a time."""

import collections
import contextlib
import dataclasses
import shutil
from collections.abc import Callable, Iterator, Sequence

import torch

from torchbilevel.reconstruction import calibration as calibrations
from torchbilevel.reconstruction import sources
from torchbilevel.reconstruction.diagnosis import Misfit
from torchbilevel.reconstruction.problem import Problem
from torchbilevel.reconstruction.solve import solve
from torchbilevel.scans import writers
from torchbilevel.scans.recording import Recording
from torchbilevel.volume import pictures, plan, report
from torchbilevel.volume.config import Config, Record
from torchbilevel.volume.folder import Folder


@dataclasses.dataclass
class Tally:
    repairs: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    misfit: Misfit = Misfit()  # noqa: RUF009 (it is frozen)


@dataclasses.dataclass
class Worker:
    """``shown`` is the slice of the report. ``advance`` is told each further share of a slice."""

    scan: Recording
    config: Config
    record: Record
    folder: Folder
    device: torch.device
    shown: int | None
    advance: Callable[[float], object]
    tally: Tally = dataclasses.field(default_factory=Tally)

    @torch.no_grad()
    def run(self, rows: Sequence[int], ranks: int, ranks_here: int) -> None:
        frames = self._frames(self.scan)
        size = plan.slab_size(frames, self.config, self.device, ranks_here)
        for scan, slab in self._slabs(frames, rows, size, ranks):
            problem = plan.problem(self._frames(scan), slab, self.config)
            # A slice's weights set its stepsize, and FFTs gain nothing by a batch.
            alone = "photons" in (self.config.findings or {})
            batch = 1 if alone or self.config.operator == "fourier" else size
            for first in range(0, len(slab), batch):
                chosen = slice(first, first + batch)
                self._solve(problem.slices(chosen), slab[chosen])

    def _frames(self, scan: Recording) -> sources.Source:
        """``scan`` is already oriented."""
        source = plan.source(scan, self.config, self.device)
        found = calibrations.without(calibrations.restored(self.config.findings), "orientation")
        return calibrations.mended_source(
            found, dataclasses.replace(source, repairs=self.tally.repairs)
        )

    def _slabs(
        self, frames: sources.Source, rows: Sequence[int], size: int, ranks: int
    ) -> Iterator[tuple[Recording, Sequence[int]]]:
        """Compressed frames are decoded to a scratch file, as many slabs as fit the disk."""
        scan, (views, _, bins) = self.scan, self.scan.shape
        slab_bytes = size * scan.height * views * bins * scan.frames.stored.dtype.itemsize
        while rows:
            count = size * max(
                1, shutil.disk_usage(self.folder.path).free // (4 * ranks * slab_bytes)
            )
            portion, rows = rows[:count], rows[count:]
            staged = scan.staged(sources.needed_rows(frames, portion), self.folder.path)
            with staged if len(portion) > 1 else contextlib.nullcontext(scan) as ready:
                yield from ((ready, portion[i : i + size]) for i in range(0, len(portion), size))

    def _solve(self, seen: Problem, rows: Sequence[int]) -> None:
        config, folder = self.config, self.folder
        assert config.unit is not None
        found, share = calibrations.restored(config.findings), len(rows) / (config.iterations or 1)
        problem = calibrations.mended(found, seen)
        lit = [sources.finite(one) for one in problem.sinograms]  # each by its own darkest ray
        problem = problem.replace(sinograms=torch.stack(lit))
        solution = solve(problem, config.settings, callback=lambda *_: self.advance(share) and None)
        if self.shown is not None and self.shown in rows:
            if not pictures.has_board(folder):
                pictures.write_board(folder, solution, config.method)
            i = rows.index(self.shown)
            shown = report.Slice(
                self.shown, seen.slices([i]), solution.image[i], solution.residual[i]
            )
            report.write(folder, self.scan.path.name, shown, found, config, self.record)
        for row, image in zip(rows, solution.image.cpu().numpy(), strict=True):
            writers.write_slice(
                folder.slice_path(row), image, seen.geometry.pixel_size, config.unit
            )
        self.tally.misfit += solution.misfit
        if solution.stop_reason == "direct":
            self.advance(len(rows))
