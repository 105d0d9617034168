"""An open scan: raw frames in, line integrals out."""

import collections
import contextlib
import copy
import hashlib
import math
import os
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchbilevel import _memory, _text
from torchbilevel.geometry import FanBeam, Geometry, ParallelBeam
from torchbilevel.projectors import coverage
from torchbilevel.scans import corrections, description, formats, inference, staging
from torchbilevel.scans.frames import Contents, Frames
from torchbilevel.scans.options import ScanOptions

_READ_BYTES, _HASHED_BYTES = 2**26, 2**26
_REFERENCES = ("flats", "flats_after", "darks")


def open_scan(path: str | os.PathLike[str], **options: Any) -> "Scan":
    """Open a file, a folder or a pattern of TIFFs, reading only what describes it.

    The keywords are the command line's options for scans, with underscores; docs/scans.md lists
    them. Use the result in a ``with`` block, or close it.
    """
    plain = {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in options.items()}
    return Scan(Path(path), ScanOptions.checked(plain, "open_scan"))


class Scan:
    """What :func:`open_scan` returns.

    Attributes:
        shape: (views, slices, bins) on the detector, after the choice of views and before binning.
        angles: one for each view, in radians.
        notes: each assumption that was made, with the option that overrules it.
        options: all options, with what was found or inferred filled in.
    """

    def __init__(self, path: Path, options: ScanOptions) -> None:
        with contextlib.ExitStack() as resources:
            given = [Path(name) for key in _REFERENCES if (name := getattr(options, key))]
            taken = {file.resolve() for name in given for file in formats.tiff_files(name)}
            found = formats.read(path, options.dataset, taken, resources)
            self.path, self._format, self.notes = path, found.format, found.notes
            self._find_views(found, options)
            self._find_references(found, options, resources)
            self.options = self._resolved(found, options)
            self._resources = resources.pop_all()
        self.notes[:] = [note for note in self.notes if not _is_overruled(note, options)]

    def _find_views(self, found: Contents, options: ScanOptions) -> None:
        listed = inference.listed_angles(found, options)
        frames = Frames(found.frames, inference.axes(found, options, listed and len(listed[0])))
        frames = frames if found.views is None else frames.select(found.views)
        views = frames.shape[0]
        angles, chosen = (
            inference.view_angles(found, options, listed, views),
            _text.parse_range(options.views),
        )
        if not len(angles[chosen]):
            raise ValueError(f"--views is {options.views}, but the views are 0 to {views - 1}.")
        if options.binning > frames.shape[2]:
            raise ValueError(
                f"--binning is {options.binning}, but there are {frames.shape[2]} bins."
            )
        self._frames, self._places = (
            frames.select(chosen),
            ((np.arange(views) + 0.5) / views)[chosen],
        )
        self.shape, self.angles = self._frames.shape, torch.from_numpy(angles[chosen].copy())

    def _find_references(
        self, found: Contents, options: ScanOptions, resources: contextlib.ExitStack
    ) -> None:
        given = {
            key: formats.references(name, key.replace("_", "-"), found, resources)
            for key in _REFERENCES
            if (name := getattr(options, key)) is not None
        }
        flats = {0.0: given["flats"]} if "flats" in given else dict(found.flats)
        flats |= {1.0: given["flats_after"]} if "flats_after" in given else {}
        darks = given.get("darks", found.darks)
        if options.kind not in (None, "counts"):
            if given:
                raise ValueError(f"Flats and darks correct counts, but --kind is {options.kind}.")
            flats, darks = {}, None
        self._flats = {p: inference.reference_frames(flats[p], self._frames) for p in sorted(flats)}
        self._darks = darks and inference.reference_frames(darks, self._frames)

    def _resolved(self, found: Contents, options: ScanOptions) -> ScanOptions:
        kind = options.kind or (
            "counts" if self._flats or self._darks else inference.kind(self._frames, self.notes)
        )
        filled: dict[str, Any] = {"kind": kind, "axes": ",".join(self._frames.axes)}
        if kind == "counts" and not self._flats:
            filled["air_bins"] = options.air_bins or max(1, self.shape[2] // 25)
            self.notes.append(
                f"There are no flats, so the outer {filled['air_bins']} bins of each view are "
                "taken as open beam (--flats, --air-bins)."
            )
        if kind == "counts" and not self._darks:
            self.notes.append("There are no darks, so they are taken as zero (--darks).")
        if kind == "line-integrals" and options.paganin:
            raise ValueError("--paganin filters intensities, but the scan holds line integrals.")

        lengths = {"bin_size": 1.0, "unit": "pixel"} | found.lengths
        if options.bin_size is not None:
            lengths = {"unit": "mm"} | found.lengths
            if options.unit is None:
                self.notes.append(f"Lengths are taken to be in {lengths['unit']} (--unit).")
        elif options.unit not in (None, lengths["unit"]) or (
            options.source_to_axis and not found.lengths
        ):
            raise ValueError("--unit and the distances of a fan beam need --bin-size as well.")
        elif found.lengths:
            stored = ", ".join(f"{key} = {value}" for key, value in found.lengths.items())
            self.notes.append(f"The file gives {stored} (--bin-size).")
        return ScanOptions.checked(
            lengths | options.model_dump(exclude_none=True) | filled, self.path
        )

    def geometry(self, center: float | None = None) -> Geometry:
        """The scanner after binning. ``center`` counts the detector's own bins.

        The image is as wide as the detector, or as all that a whole turn sees with an offset axis.
        """
        options, factor = self.options, self.options.binning
        assert options.bin_size is not None
        center = (self.shape[2] - 1) / 2 if center is None else center
        angles = (
            self.angles % (2 * math.pi)
            if self.angles.max() - self.angles.min() > 4 * math.pi
            else self.angles
        )
        shared: dict[str, Any] = {
            "bin_size": options.bin_size * factor,
            "center": (center - (factor - 1) / 2) / factor,
        }
        geometry: Geometry
        if options.source_to_axis is None or options.source_to_detector is None:
            geometry = ParallelBeam(angles, self.shape[2] // factor, **shared)
        else:
            distances = {"source_to_axis", "source_to_detector"}
            geometry = FanBeam(
                angles, self.shape[2] // factor, **shared, **options.model_dump(include=distances)
            )
        if not coverage.is_offset_scan(geometry):
            return geometry
        side = round(2 * max(geometry.center, geometry.bins - 1 - geometry.center)) + 1
        return geometry.replace(image_shape=(side, side))

    def _detector_bin(self, binned: float) -> float:
        """The inverse of what :meth:`geometry` does to ``center``."""
        return round((binned + 0.5) * self.options.binning - 0.5, 3)

    def sinograms(self, rows: slice | Sequence[int] = slice(None)) -> Tensor:
        """Corrected line integrals, ``(slices, views, bins)`` in float32, for detector rows.

        With binning, a slice is named by its first row. Repairs are counted in a warning.
        """
        repairs: collections.Counter[str] = collections.Counter()
        result = self._sinograms(self._rows(rows), repairs)
        if repairs.total():
            warnings.warn(description.repairs(repairs), stacklevel=2)
        return result

    def _rows(self, rows: slice | Sequence[int]) -> list[int]:
        height = self._binned_rows
        starts = range(self.shape[1] - height + 1)
        chosen = list(starts[rows][::height] if isinstance(rows, slice) else rows)
        if not chosen or any(row not in starts for row in chosen):
            raise ValueError(f"Choose slices among the detector's rows, 0 to {starts[-1]}.")
        return chosen

    @property
    def _binned_rows(self) -> int:
        return min(self.options.binning, self.shape[1])

    def _sinograms(self, starts: Sequence[int], repairs: collections.Counter[str]) -> Tensor:
        options, height, factor = self.options, self._binned_rows, self.options.binning
        views, _, bins = self.shape
        needed = 4 * views * bins * (len(starts) * height * (4 if options.paganin else 2) + 8)
        _memory.require(needed, f"Correcting {len(starts)} slices", "Take fewer at a time.")
        rows = sorted({start + i for start in starts for i in range(height)})
        values = dict(
            self._retrieved(rows, repairs)
            if options.paganin
            else self._repaired(rows, rows, repairs)
        )
        result = np.empty((len(starts), views, bins // factor), np.float32)
        for sinogram, start in zip(result, starts, strict=True):
            block = np.stack(
                [values[start + i][:, : bins // factor * factor] for i in range(height)]
            )
            sinogram[:] = block.reshape(height, views, -1, factor).mean((0, 3))
            if options.kind != "line-integrals":
                sinogram[:] = -np.log(sinogram.clip(min=np.finfo(np.float32).tiny))
            if options.stripes != "none":
                sinogram[:] = corrections.remove_stripes(
                    sinogram, strong=options.stripes == "strong"
                )
        return torch.from_numpy(result)

    def _retrieved(
        self, rows: list[int], repairs: collections.Counter[str]
    ) -> Iterator[tuple[int, np.ndarray]]:
        reach, last = corrections.paganin_reach(self.options.paganin), self.shape[1] - 1
        near = sorted({row + i for row in rows for i in range(-reach, reach + 1)})

        def continued() -> Iterator[tuple[int, np.ndarray]]:  # the outer rows go on unchanged
            for row, values in self._repaired([r for r in near if 0 <= r <= last], rows, repairs):
                yield from ((r, values) for r in near if min(max(r, 0), last) == row)

        return zip(rows, corrections.paganin(continued(), rows, self.options.paganin), strict=True)

    def _repaired(
        self, rows: list[int], counted: Sequence[int], repairs: collections.Counter[str]
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each row's transmissions, or its line integrals if that is what the file holds."""
        views, _, bins = self.shape
        most = max(1, _READ_BYTES // (views * bins * self._frames.stored.dtype.itemsize))
        intensities = self.options.kind != "line-integrals"
        for run in np.split(np.array(rows), np.flatnonzero(np.diff(rows) != 1) + 1):
            for first in range(int(run[0]), int(run[-1]) + 1, most):
                span = slice(first, min(first + most, int(run[-1]) + 1))
                raw, flats = self._frames.read(span), [f.read(span) for f in self._flats.values()]
                darks = self._darks.read(span) if self._darks else None
                for i in range(raw.shape[1]):
                    dark = 0.0 if darks is None else corrections.average(darks[:, i])
                    values = self._normalized(raw[:, i], [flat[:, i] for flat in flats], dark)
                    values[
                        :, corrections.stuck_bins(raw[:, i]) | corrections.failing_bins(values)
                    ] = np.nan
                    found = {"bad": int((~np.isfinite(values)).sum())}
                    found["blank"] = int(found["bad"] == values.size)
                    values = corrections.repair(values, blank=float(intensities))
                    if intensities and self.options.zingers:
                        values, before = corrections.remove_zingers(values), values
                        found["zingers"] = int((values != before).sum())
                    repairs.update(found if first + i in counted else {})
                    yield first + i, values

    def _normalized(
        self, raw: np.ndarray, flats: list[np.ndarray], dark: np.ndarray | float
    ) -> np.ndarray:
        if self.options.kind == "line-integrals":
            with np.errstate(over="ignore"):
                return raw.astype(np.float32)
        if self.options.kind == "transmissions":
            return corrections.normalize(raw, np.ones(1))
        if not flats:
            assert self.options.air_bins is not None
            air = corrections.air_level(raw - np.float32(dark), self.options.air_bins)
            return corrections.normalize(raw, air + dark, dark)
        means = [corrections.average(flat) for flat in flats]
        return corrections.normalize(
            raw, corrections.drifting(means, list(self._flats), self._places), dark
        )

    def _glimpse(self, views: int) -> Self:
        """The same scan through about this many views, to judge many rows quickly."""
        glimpse, chosen = copy.copy(self), slice(None, None, math.ceil(self.shape[0] / views))
        glimpse._frames, glimpse._places = self._frames.select(chosen), self._places[chosen]
        glimpse.shape, glimpse.angles = glimpse._frames.shape, self.angles[chosen]
        glimpse.options = self.options.model_copy(update={"paganin": 0.0, "stripes": "none"})
        return glimpse

    @property
    def _stacks(self) -> list[Frames]:
        return [self._frames, *self._flats.values(), *([self._darks] if self._darks else [])]

    @contextlib.contextmanager
    def _staged(self, starts: Sequence[int], folder: Path) -> Iterator[None]:
        """Within this block, compressed frames of these slices come from a scratch file."""
        reach = corrections.paganin_reach(self.options.paganin)
        near = {start + i for start in starts for i in range(-reach, self._binned_rows + reach)}
        rows = sorted(near.intersection(range(self.shape[1])))
        before = self._frames, self._flats, self._darks
        with tempfile.TemporaryFile(dir=folder) as file:  # nameless, so no kill leaves it behind

            def stage(frames: Frames) -> Frames:
                return staging.staged(frames, rows, file) if frames.block_shape[1] > 1 else frames

            try:
                self._frames, self._darks = stage(self._frames), self._darks and stage(self._darks)
                self._flats = {place: stage(flats) for place, flats in self._flats.items()}
                yield
            finally:
                self._frames, self._flats, self._darks = before

    def _fingerprint(self) -> str:
        """A digest of the angles and of evenly spread frames: all of them, in a small scan."""
        digest = hashlib.sha256(self.angles.numpy().round(9).tobytes() + repr(self.shape).encode())
        for frames in self._stacks:
            count, slices, bins = frames.shape
            most = max(3, _HASHED_BYTES // (4 * slices * bins))
            chosen = np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
            stride = math.ceil(4 * slices * bins / _HASHED_BYTES)
            digest.update(frames.select(chosen).read(slice(None, None, stride)).data)
        return digest.hexdigest()[:32]

    def describe(self) -> str:
        """What was found, as ``torchbilevel info`` shows it."""
        return description.text(self._facts(), self.notes)

    def _facts(self) -> dict[str, object]:
        (views, slices, bins), options = self.shape, self.options
        degrees, flats = self.angles.rad2deg(), [str(f.shape[0]) for f in self._flats.values()]
        beam = f"fan, {options.source_to_axis} to the axis, {options.source_to_detector} in all"
        return {
            "scan": self.path,
            "format": self._format,
            "frames": self._frames.stored.name,
            "size": f"{views} views, {slices} slice{'s' * (slices > 1)}, {bins} bins",
            "type": self._frames.stored.dtype.name,
            "kind": options.kind,
            "angles": f"{degrees[0]:.6g} to {degrees[-1]:.6g} degrees",
            "flats": " + ".join(flats) + (", following drift" if len(flats) > 1 else "") or "none",
            "darks": self._darks.shape[0] if self._darks else "none",
            "beam": beam if options.source_to_axis else "parallel",
            "bin size": f"{options.bin_size:g} {options.unit}",
        }

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def describe(path: Path, options: ScanOptions) -> str:
    """As much of a description as can be given, with a note on each option that is still needed."""
    stand_ins, needed = {"angles": "0:180", "kind": "line-integrals"}, dict[str, str]()
    while True:
        try:
            with Scan(path, options.model_copy(update={k: stand_ins[k] for k in needed})) as scan:
                facts = scan._facts() | dict.fromkeys(needed, "unknown")
                return description.text(facts, [*scan.notes, *needed.values()])
        except inference.Unknown as unknown:
            needed[unknown.option] = str(unknown)


def _is_overruled(note: str, options: ScanOptions) -> bool:
    """Whether a reader's note is about something that the user gave instead."""
    flags = [
        f"--{key.replace('_', '-')}" for key in (*_REFERENCES, "angles") if getattr(options, key)
    ]
    return note.endswith(tuple(end for flag in flags for end in (f"({flag}).", f"{flag}.")))
