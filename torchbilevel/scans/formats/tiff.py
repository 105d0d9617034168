"""TIFF files: one sinogram, a stack of pages, or a folder of frames."""

import collections
import contextlib
import itertools
import logging
import logging.handlers
import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile

from torchbilevel.scans import named
from torchbilevel.scans.frames import MAX_FRAMES, Contents, Stored, reading

SUFFIXES = (".tif", ".tiff")
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat")


class _Page(NamedTuple):
    path: Path
    number: int
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int | None  # of its pixels, if they lie in the file as they do in memory


def visible(paths: Iterable[Path]) -> list[Path]:
    """Without hidden files such as macOS's ``._*``, and with proj_2 before proj_10."""

    def key(path: Path) -> list[str | int]:
        parts = re.split(r"([0-9]+)", str(path.with_suffix("")).casefold())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)]

    return sorted((p for p in paths if not p.name.startswith((".", "__MACOSX"))), key=key)


def files_in(folder: Path) -> list[Path]:
    return [p for p in visible(folder.iterdir()) if p.suffix.lower() in SUFFIXES and not p.is_dir()]


def stack(paths: Sequence[Path]) -> Stored:
    """All pages of these files. A single page has two axes."""
    pages = [page for path in paths for page in _pages(path)]
    shape = collections.Counter(page.shape for page in pages).most_common(1)[0][0]
    for page in pages:
        if page.shape != shape:
            raise ValueError(
                f"{page.path} has a frame of shape {page.shape}, but the other frames have "
                f"{shape}. Move it out of the scan's folder, or replace it."
            )
    dtype = np.result_type(*{page.dtype for page in pages})

    def read(selection: tuple[slice, ...]) -> np.ndarray:
        frames, rows, columns = selection
        parts = [
            part[:, columns]
            for path, group in itertools.groupby(pages[frames], lambda page: page.path)
            for part in _rows(path, list(group), rows)
        ]
        return np.stack(parts, dtype=dtype)

    name = str(paths[0]) if len(paths) == 1 else f"{paths[0]} to {paths[-1].name}"
    if len(pages) == 1:
        return Stored(name, shape, dtype, lambda part: read((slice(None), *part))[0], block=shape)
    coded = any(page.offset is None for page in pages)
    return Stored(name, (len(pages), *shape), dtype, read, block=(1, *shape) if coded else None)


def read_folder(folder: Path, taken: Collection[Path]) -> Contents | None:
    """Sort the TIFFs of a folder and its subfolders by name. ``taken`` are no views."""
    subfolders = [
        path
        for path in visible(folder.iterdir())
        if path.is_dir() and not (path / "settings.toml").exists()  # which marks our own output
    ]
    roles, series = collections.defaultdict(list), collections.defaultdict(list)
    files = [p for f in (folder, *subfolders) for p in files_in(f) if p.resolve() not in taken]
    for path in files:
        name = str(path.relative_to(folder).with_suffix(""))
        if named.has_role(name, "darks"):
            roles["darks"].append(path)
        elif named.has_role(name, "flats"):
            roles["after" if named.has_role(name, "after") else "flats"].append(path)
        else:
            series[re.sub(r"[0-9]+", "*", name).casefold()].append(path)
    if not series:
        return None
    longer = {name: paths for name, paths in series.items() if len(paths) > 1} or series
    if len(longer) > 1:
        raise ValueError(
            f"{folder} holds several series of TIFFs: {named.listing(longer)}. Give one as the "
            "scan, as a pattern in quotes such as 'folder/proj_*.tif', with --flats and --darks."
        )
    (views,) = longer.values()
    found = read_files(views)
    if ignored := [paths[0].name for paths in series.values() if paths is not views]:
        found.notes.append(f"Not part of the series, and left out: {named.listing(ignored)}.")
    found.flats = [(p, stack(roles[r])) for p, r in ((0.0, "flats"), (1.0, "after")) if r in roles]
    found.darks = stack(roles["darks"]) if "darks" in roles else None
    for role, paths in roles.items():
        what, option = ("later flats", "flats-after") if role == "after" else (role, role)
        found.notes.append(f"The {what} are taken from {_span(paths)} (--{option}).")
    lists = [
        path
        for path in visible({*folder.iterdir(), *views[0].parent.iterdir()})
        if path.suffix.lower() in _TEXT_SUFFIXES and named.has_role(path.stem, "angles")
    ]
    found.angle_file = lists[0] if len(lists) == 1 else None
    return found


def read_files(paths: Sequence[Path]) -> Contents:
    found = Contents("TIFF", stack(paths))
    numbers = [int(n[-1]) for path in paths if (n := re.findall(r"[0-9]{1,15}", path.stem))]
    steps = np.diff(numbers)
    if len(numbers) == len(paths) > 2 and (odd := np.flatnonzero(steps != np.median(steps))).size:
        before, after = paths[odd[0]].name, paths[odd[0] + 1].name
        found.notes.append(f"The numbering jumps from {before} to {after}. Is a frame missing?")
    return found


def _span(paths: Sequence[Path]) -> str:
    return paths[0].name + (f" to {paths[-1].name}" if len(paths) > 1 else "")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """Where pages are cut off, tifffile logs an error and goes on without them."""
    log, logger = logging.handlers.BufferingHandler(1000), logging.getLogger("tifffile")
    log.setLevel(logging.ERROR)
    logger.addHandler(log)
    try:
        with reading(path), tifffile.TiffFile(path) as file:
            yield file
            for record in log.buffer:
                if "TiffTag" not in (message := record.getMessage()):  # odd metadata is harmless
                    raise ValueError(message)
    finally:
        logger.removeHandler(log)


def _pages(path: Path) -> list[_Page]:
    pages, size = [], path.stat().st_size
    with _opened(path) as file:
        for number, page in enumerate(file.pages):
            dtype = np.dtype(page.dtype).newbyteorder(file.byteorder)
            offset = page.dataoffsets[0] if page.is_final else None
            if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > size:
                raise ValueError(f"page {number} ends past the end of the file")
            if not (page.keyframe and page.keyframe.is_reduced):  # a thumbnail
                pages.append(_Page(path, number, page.shape, dtype, offset))
        first = pages[0]
        length = math.prod(first.shape) * first.dtype.itemsize
        # Beyond 4 GB, ImageJ describes only the first page, and the others follow it.
        count = (file.imagej_metadata or {}).get("images", 1)
        if len(pages) == 1 < count <= MAX_FRAMES and first.offset is not None:
            pages = [first._replace(offset=first.offset + i * length) for i in range(count)]
        if (last := pages[-1].offset) is not None and last + length > size:
            raise ValueError(f"it claims {len(pages)} frames of {first.shape} in {size:,} bytes")
    if len(first.shape) != 2:
        raise ValueError(f"{path} has colour frames of shape {first.shape}. Save them as grey.")
    return pages


def _rows(path: Path, pages: list[_Page], rows: slice) -> list[np.ndarray]:
    if any(page.offset is None for page in pages):
        with _opened(path) as file:
            return [file.pages[page.number].asarray()[rows].copy() for page in pages]
    parts = []
    with reading(path), path.open("rb") as raw:
        for _, _, (height, width), dtype, offset in pages:
            start, stop, step = rows.indices(height)
            raw.seek((offset or 0) + start * width * dtype.itemsize)
            part = np.frombuffer(raw.read((stop - start) * width * dtype.itemsize), dtype)
            parts.append(part.reshape(stop - start, width)[::step].copy())
    return parts
