"""A recording as the source that the survey and the solve read from."""

import collections
import contextlib
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from torchbilevel.geometry import Geometry, binning
from torchbilevel.scans import preprocessing
from torchbilevel.scans.raw import RawScan, resized
from torchbilevel.solving.integrals import Rows


@dataclasses.dataclass(frozen=True)
class ScanIntegrals:
    """``center`` counts the detector's own bins. ``size`` is the slices' side, if not the usual."""

    scan: RawScan
    device: torch.device
    center: float | None = None
    size: int | None = None
    unlit: bool = False
    scratch: Path | None = None  # where scattered rows of compressed frames are decoded to
    repairs: preprocessing.Repairs = dataclasses.field(default_factory=collections.Counter)
    _last: dict[str, tuple[list[int], Tensor]] = dataclasses.field(default_factory=dict, init=False)

    @property
    def geometry(self) -> Geometry:
        geometry = self.scan.geometry(self.center)
        return resized(geometry, self.size) if self.size else geometry

    @property
    def starts(self) -> range:
        return range(0, self.scan.shape[1] - self.scan.height + 1, self.scan.height)

    def centered(self, center: float) -> Geometry:
        return dataclasses.replace(self, center=self.detector_bin(center)).geometry

    def detector_bin(self, binned: float) -> float:
        return round(binning.rebinned(binned, 1 / self.scan.options.binning), 3)

    def read(self, starts: Sequence[int]) -> Rows:
        if self.scratch is not None:
            known, values = self._last.get("rows", ([], None))
            if values is not None and set(starts) <= set(known):
                return Rows(values[[known.index(start) for start in starts]], None)
        staged = self.scan.staged(starts, self.scratch) if self.scratch else None
        with staged or contextlib.nullcontext(self.scan) as scan:
            read = preprocessing.sinograms(scan, starts, self.repairs, unlit=self.unlit)
        sinograms = torch.from_numpy(read).to(self.device)
        if self.scratch is not None:
            self._last["rows"] = list(starts), sinograms
        return Rows(sinograms, None)

    def frames(self, views: Sequence[int]) -> Tensor:
        if self._last.get("frames", [None])[0] != list(views):
            self._last.pop("frames", None)
            frames = torch.from_numpy(preprocessing.frames(self.scan.views(list(views))))
            self._last["frames"] = list(views), frames
        return self._last["frames"][1]

    def shadowed(self, views: Sequence[int]) -> Tensor:
        frames = preprocessing.frames(self.scan.views(list(views)), unlit=True)
        return torch.from_numpy(frames).isposinf().sum((1, 2))

    def transposed(self) -> Self:
        return dataclasses.replace(self, scan=self.scan.transposed())
