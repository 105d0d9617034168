"""From a path and options to a recording: what the file says, the user says, or must be assumed."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from torchbilevel import _text
from torchbilevel.scans import formats, inference, scanner
from torchbilevel.scans.frames import Contents, Frames
from torchbilevel.scans.options import ScanOptions
from torchbilevel.scans.recording import Recording

_REFERENCES = ("flats", "flats_after", "darks")
_AIR = 1 / 25  # of the detector, at each edge


def opened(path: Path, options: ScanOptions, resources: contextlib.ExitStack) -> Recording:
    """Only what describes the scan is read. Its files stay open as long as ``resources``."""
    given = [Path(name) for key in _REFERENCES if (name := getattr(options, key))]
    taken = {file.resolve() for name in given for file in formats.tiff_files(name)}
    found = formats.read(path, options.dataset, taken, resources)

    listed = inference.listed_angles(found, options)
    frames = Frames(found.frames, inference.axes(found, options, listed and len(listed[0])))
    frames = frames if found.views is None else frames.select(found.views)
    views, _, bins = frames.shape
    angles = inference.view_angles(found, options, listed, views)
    if not (chosen := _text.parse_ranges(options.views, views)):
        raise ValueError(f"--views is {options.views}, but the views are 0 to {views - 1}.")
    if options.binning > bins:
        raise ValueError(f"--binning is {options.binning}, but there are {bins} bins.")

    flats, darks = _references(found, frames, options, resources)
    resolved = _resolved(found, frames.select(chosen), bool(flats), bool(darks), options, path)
    notes = [note for note in found.notes if not _is_overruled(note, options)]
    numbers = np.arange(views)
    places = (numbers + 0.5) / views
    whole = Recording(
        path, found.format, resolved, notes, frames, flats, darks, angles, places, numbers
    )
    return whole.views(chosen)


def _references(
    found: Contents, frames: Frames, options: ScanOptions, resources: contextlib.ExitStack
) -> tuple[dict[float, Frames], Frames | None]:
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
        return {}, None
    shaped = {place: inference.reference_frames(flats[place], frames) for place in sorted(flats)}
    return shaped, inference.reference_frames(darks, frames) if darks else None


def _resolved(
    found: Contents,
    frames: Frames,
    has_flats: bool,
    has_darks: bool,
    options: ScanOptions,
    path: Path,
) -> ScanOptions:
    notes = found.notes
    kind = options.kind or ("counts" if has_flats or has_darks else inference.kind(frames, notes))
    filled: dict[str, Any] = {"kind": kind, "axes": ",".join(frames.axes)}
    if kind == "counts" and not has_flats:
        filled["air_bins"] = options.air_bins or max(1, int(_AIR * frames.shape[2]))
        notes.append(
            f"There are no flats, so the outer {filled['air_bins']} bins of each view are taken as "
            "open beam (--flats, --air-bins)."
        )
    if kind == "counts" and not has_darks:
        notes.append("There are no darks, so they are taken as zero (--darks).")
    if kind == "line-integrals" and options.paganin:
        raise ValueError("--paganin filters intensities, but the scan holds line integrals.")
    filled |= scanner.resolved(found, options, frames.shape)
    return ScanOptions.checked(options.model_dump(exclude_none=True) | filled, path)


def _is_overruled(note: str, options: ScanOptions) -> bool:
    """Whether a reader's note is about something that the user gave instead."""
    flags = [
        f"--{key.replace('_', '-')}" for key in (*_REFERENCES, "angles") if getattr(options, key)
    ]
    return note.endswith(tuple(end for flag in flags for end in (f"({flag}).", f"{flag}.")))
