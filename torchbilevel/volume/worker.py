"""Reading, solving and writing a rank's slices, a slab at a time."""

import collections
import contextlib
import dataclasses
import itertools
import shutil
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch

from torchbilevel.calibration import findings
from torchbilevel.calibration.resampling import needed_rows
from torchbilevel.geometry import ConeBeam, cones
from torchbilevel.projectors.filtered import fbp
from torchbilevel.scans import writers
from torchbilevel.scans.raw import RawScan
from torchbilevel.solving import slabs
from torchbilevel.solving.integrals import LineIntegrals, finite
from torchbilevel.solving.misfit import Misfit
from torchbilevel.solving.problem import Problem
from torchbilevel.solving.run import Solution
from torchbilevel.volume import memory, pictures, plan, report
from torchbilevel.volume.config import Config, Record
from torchbilevel.volume.folder import Folder


@dataclasses.dataclass
class Tally:
    repairs: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    misfit: Misfit = Misfit()  # noqa: RUF009 (it is frozen)


class _Piece(NamedTuple):
    slab: slabs.Slab
    rows: list[int]  # whose slices are written
    places: list[int]  # of those in the slab's image


@dataclasses.dataclass
class Worker:
    """``shown`` is the slice of the report. ``advance`` is told each further share of a slice."""

    scan: RawScan
    config: Config
    record: Record
    folder: Folder
    device: torch.device
    shown: int | None
    advance: Callable[[float], object]
    tally: Tally = dataclasses.field(default_factory=Tally)

    @torch.no_grad()
    def run(self, rows: Sequence[int], ranks: int, ranks_here: int) -> None:
        frames, config = self._frames(self.scan), self.config
        if config.slab:
            memory.check_ranks(frames.geometry, frames.starts, config, ranks_here)
            groups = by_slab(rows, self.scan, config)
        else:
            size = memory.batch_size(frames, config, self.device, ranks_here)
            groups = [list(rows[i : i + size]) for i in range(0, len(rows), size)]
        pieces = [self._piece(frames, group) for group in groups]
        for scan, piece in self._staged(frames, pieces, ranks):
            seen = plan.pipeline(config).read(self._frames(scan), piece.slab)
            # A slice's weights set its stepsize, and FFTs gain nothing by a batch.
            if config.slab or not (
                "photons" in (config.findings or {}) or config.operator == "fourier"
            ):
                self._solve(seen, piece)
                continue
            for i, row in enumerate(piece.rows):
                self._solve(seen.slices(slice(i, i + 1)), self._piece(frames, [row]))

    def _piece(self, frames: LineIntegrals, rows: list[int]) -> _Piece:
        if not (count := self.config.slab):
            return _Piece(slabs.Slab(rows, frames.geometry, 0), rows, list(range(len(rows))))
        numbers = [frames.starts.index(row) for row in rows]
        first = numbers[0] // count * count
        own = range(first, min(first + count, len(frames.starts)))
        slab = slabs.of(frames.geometry, frames.starts, own)
        return _Piece(slab, rows, [number - slab.first for number in numbers])

    def _frames(self, scan: RawScan) -> LineIntegrals:
        """``scan`` is already oriented."""
        integrals = plan.integrals(scan, self.config, self.device)
        counting = dataclasses.replace(integrals, repairs=self.tally.repairs)
        return plan.pipeline(self.config).frames(counting)

    def _staged(
        self, frames: LineIntegrals, pieces: list[_Piece], ranks: int
    ) -> Iterator[tuple[RawScan, _Piece]]:
        """Compressed frames are decoded to a scratch file, for as many pieces as fit the disk."""
        scan, (views, _, bins) = self.scan, self.scan.shape
        rows = max((len(piece.slab.starts) for piece in pieces), default=1) * scan.height
        piece_bytes = rows * views * bins * scan.frames.stored.dtype.itemsize
        while pieces:
            count = max(1, shutil.disk_usage(self.folder.path).free // (4 * ranks * piece_bytes))
            portion, pieces = pieces[:count], pieces[count:]
            starts = sorted({start for piece in portion for start in piece.slab.starts})
            staged = scan.staged(needed_rows(frames, starts), self.folder.path)
            with staged if len(starts) > 1 else contextlib.nullcontext(scan) as ready:
                yield from ((ready, piece) for piece in portion)

    def _solve(self, seen: Problem, piece: _Piece) -> None:
        config, folder, rows = self.config, self.folder, piece.rows
        assert config.unit is not None
        found, share = findings.restored(config.findings), len(rows) / (config.iterations or 1)
        pipeline = plan.pipeline(config)
        problem = pipeline.mended(seen)
        if "photons" not in found:
            self.tally.repairs["shadow"] += int(
                seen.sinograms[:, problem.view_numbers].isinf().sum()
            )
        solution = pipeline.solve(problem, callback=lambda *_: self.advance(share) and None)
        if self.shown is not None and self.shown in rows:
            if not pictures.has_board(folder):
                pictures.write_board(folder, solution, config.method)
            shown = _shown(self.shown, piece, seen, solution)
            report.write(folder, self.scan.path.name, shown, found, config, self.record)
        for row, place in zip(rows, piece.places, strict=True):
            image = solution.image[place].cpu().numpy()
            writers.write_slice(
                folder.slice_path(row), image, seen.geometry.pixel_size, config.unit
            )
        self.tally.misfit += solution.misfit
        if solution.stop_reason == "direct":
            self.advance(len(rows))


def by_slab(rows: Sequence[int], scan: RawScan, config: Config) -> list[list[int]]:
    """The rows in groups that one rank must solve together."""
    span = config.slab * scan.height if config.slab else 1
    return [list(group) for _, group in itertools.groupby(rows, lambda row: row // span)]


def _shown(row: int, piece: _Piece, seen: Problem, solution: Solution) -> report.Slice:
    place, i = piece.places[piece.rows.index(row)], piece.slab.starts.index(row)
    one, geometry = seen.slices([i]).replace(geometry=cones.in_plane(seen.geometry)), seen.geometry
    if isinstance(geometry, ConeBeam):
        geometry = cones.part(geometry, range(place, place + 1), range(geometry.detector_rows))
    sinograms = seen.sinograms if isinstance(geometry, ConeBeam) else one.sinograms
    plain = fbp(finite(sinograms), geometry, filter="shepp-logan")[0]
    return report.Slice(row, one, solution.image[place], plain, solution.residual[i])
