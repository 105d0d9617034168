"""NumPy files. Nothing is ever unpickled."""

import contextlib
import functools
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from torchbilevel import _memory
from torchbilevel.scans.formats import named
from torchbilevel.scans.formats.base import Contents, Request
from torchbilevel.scans.frames import Stored, reading

SUFFIXES = (".npz", ".npy")


def read(path: Path, request: Request) -> Contents:
    if path.suffix.lower() == ".npy":
        return Contents("NumPy array", npy(path))
    return _archive(path, request.options.dataset, request.resources)


def npy(path: Path) -> Stored:
    with path.open("rb") as file:
        shape, dtype = _header(file, str(path), path.stat().st_size)

    def read(selection: tuple[slice, ...]) -> np.ndarray:
        with reading(path):  # mapped anew each time, so that pages once read are let go
            return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[selection])

    return Stored(str(path), shape, dtype, read, key=path.stem).squeezed(3)


def _archive(path: Path, dataset: str | None, resources: contextlib.ExitStack) -> Contents:
    with reading(path):
        archive = resources.enter_context(zipfile.ZipFile(path))

    def stored(member: zipfile.ZipInfo, label: str) -> Stored:
        with reading(path):
            file = resources.enter_context(archive.open(member))
        shape, dtype = _header(file, label, member.file_size)

        @functools.cache
        def load() -> np.ndarray:
            _memory.require(2 * member.file_size, label, "Save it as .npy, which is read in parts.")
            with reading(path):
                file.seek(0)
                return np.lib.format.read_array(file, allow_pickle=False)

        return Stored(
            label, shape, dtype, lambda part: load()[part], key=member.filename[:-4]
        ).squeezed(3)

    members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
    arrays = {name: stored(member, f"{name} in {path}") for name, member in members.items()}
    return named.contents(path, "NumPy archive", arrays, dataset)


def _header(file: IO[bytes], label: str, size: int) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    with reading(label):
        first = formats.read_magic(file) == (1, 0)
        shape, _, dtype = (
            formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        )(file)
    if not dtype.hasobject and (claimed := math.prod(shape) * dtype.itemsize) > size - file.tell():
        raise ValueError(
            f"{label} claims shape {shape}, or {claimed:,} bytes, but has {size:,}. "
            "It is cut short or corrupt: copy it again from its source."
        )
    return shape, dtype
