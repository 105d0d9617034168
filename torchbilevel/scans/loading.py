"""From a path and options to a recording: what the file says, the user says, or must be assumed."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from torchbilevel import _text
from torchbilevel.scans import assumptions, beam, formats
from torchbilevel.scans.formats import tiff
from torchbilevel.scans.formats.base import Contents, Request
from torchbilevel.scans.frames import Frames, Stored
from torchbilevel.scans.options import ScanOptions
from torchbilevel.scans.raw import RawScan

_REFERENCES = ("flats", "flats_after", "darks")
_AIR = 1 / 25  # of the detector, at each edge


def load(path: Path, options: ScanOptions, resources: contextlib.ExitStack) -> RawScan:
    """Only what describes the scan is read. Its files stay open as long as ``resources``."""
    given = [Path(name) for key in _REFERENCES if (name := getattr(options, key))]
    taken = {file.resolve() for name in given for file in tiff.files(name)}
    found = formats.read(path, Request(options, resources, taken))

    listed = assumptions.listed_angles(found, options)
    frames = Frames(found.frames, assumptions.axes(found, options, listed and len(listed[0])))
    frames = frames.mirrored(found.mirrored)
    frames = frames if found.views is None else frames.select(found.views)
    views, _, bins = frames.shape
    angles = assumptions.view_angles(found, options, listed, views)
    if not (chosen := _text.parse_ranges(options.views, views)):
        raise ValueError(f"--views is {options.views}, but the views are 0 to {views - 1}.")
    if options.binning > bins:
        raise ValueError(f"--binning is {options.binning}, but there are {bins} bins.")

    flats, darks = _references(found, frames, options, resources)
    exposures, flat_exposures = _exposures(found, flats, options, views)
    resolved = _resolved(found, frames.select(chosen), bool(flats), bool(darks), options, path)
    if found.mirrored:
        found.notes.append(
            f"The detector is mirrored, so {' and '.join(sorted(found.mirrored))} are read "
            "backward."
        )
    notes = [note for note in found.notes if not _is_overruled(note, options)]
    numbers = np.arange(views)
    lists = angles, (numbers + 0.5) / views, numbers, exposures
    whole = RawScan(
        path, found.format, resolved, notes, frames, flats, flat_exposures, darks, *lists
    )
    return whole.views(chosen)


def _exposures(
    found: Contents, flats: dict[float, Frames], options: ScanOptions, views: int
) -> tuple[np.ndarray, list[float]]:
    """Of each view and each group of flats. All are 1 unless the file knows better."""
    known = {own.place: own.exposure for own in found.flats}
    if found.exposures is None or len(found.exposures) != views or not flats:
        return np.ones(views), [1.0] * len(flats)
    usual = float(np.median(found.exposures))
    given = {0.0: options.flats, 1.0: options.flats_after}
    of_flats = [1.0 if given.get(place) else known[place] / usual for place in flats]
    ratios = found.exposures[:, None] / usual / of_flats
    if (ratios != 1).any():
        span = " to ".join(dict.fromkeys(f"{ratio:.4g}" for ratio in (ratios.min(), ratios.max())))
        found.notes.append(
            f"By the file's times and monitor, views got {span} times the flats' beam, which is "
            "allowed for."
        )
    return found.exposures / usual, of_flats


def _references(
    found: Contents, frames: Frames, options: ScanOptions, resources: contextlib.ExitStack
) -> tuple[dict[float, Frames], Frames | None]:
    given = {
        key: formats.references(name, key.replace("_", "-"), found, resources)
        for key in _REFERENCES
        if (name := getattr(options, key)) is not None
    }
    flats: dict[float, Stored | Frames] = (
        {0.0: given["flats"]}
        if "flats" in given
        else {own.place: own.frames for own in found.flats}
    )
    flats |= {1.0: given["flats_after"]} if "flats_after" in given else {}
    darks = given.get("darks", found.darks)
    if options.kind not in (None, "counts"):
        if given:
            raise ValueError(f"Flats and darks correct counts, but --kind is {options.kind}.")
        return {}, None

    def shaped(stack: Stored | Frames) -> Frames:
        return assumptions.reference_frames(stack, frames).mirrored(found.mirrored)

    return {place: shaped(flats[place]) for place in sorted(flats)}, shaped(
        darks
    ) if darks else None


def _resolved(
    found: Contents,
    frames: Frames,
    has_flats: bool,
    has_darks: bool,
    options: ScanOptions,
    path: Path,
) -> ScanOptions:
    notes = found.notes
    kind = (
        options.kind
        or found.kind
        or ("counts" if has_flats or has_darks else assumptions.kind(frames, notes))
    )
    filled: dict[str, Any] = {"kind": kind, "axes": ",".join(frames.axes)}
    if kind == "counts" and not has_flats:
        filled["air_bins"] = options.air_bins or max(1, int(_AIR * frames.shape[2]))
        notes.append(
            f"There are no flats, so the outer {filled['air_bins']} bins of each view are taken as "
            "open beam (--flats, --air-bins)."
        )
    if kind == "counts" and not has_darks and (found.white is None or options.flats):
        notes.append("There are no darks, so they are taken as zero (--darks).")
    if kind == "line-integrals" and options.paganin:
        raise ValueError("--paganin filters intensities, but the scan holds line integrals.")
    filled |= beam.resolved(found, options, frames.shape)
    return ScanOptions.checked(options.model_dump(exclude_none=True) | filled, path)


def _is_overruled(note: str, options: ScanOptions) -> bool:
    """Whether a reader's note is about something that the user gave instead."""
    flags = [
        f"--{key.replace('_', '-')}"
        for key in (*_REFERENCES, "angles", "source_to_axis", "bin_size")
        if getattr(options, key)
    ]
    return note.endswith(tuple(end for flag in flags for end in (f"({flag}).", f"{flag}.")))
