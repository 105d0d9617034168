"""NumPy and MATLAB files. Nothing is ever unpickled."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchbilevel import _memory
from torchbilevel.scans import named
from torchbilevel.scans.frames import Contents, Stored, reading

# The names under which the Helsinki inverse problems group's HelTomo stores a fan beam, in mm.
_HELTOMO = {
    "source_to_axis": "distanceSourceOrigin",
    "source_to_detector": "distanceSourceDetector",
    "bin_size": "pixelSizePost",
}


def npy(path: Path) -> Stored:
    with path.open("rb") as file:
        shape, dtype = _header(file, str(path), path.stat().st_size)

    def read(selection: tuple[slice, ...]) -> np.ndarray:
        with reading(path):  # mapped anew each time, so that pages once read are let go
            return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[selection])

    return Stored(str(path), shape, dtype, read)


def read_npz(path: Path, dataset: str | None, resources: contextlib.ExitStack) -> Contents:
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

        return Stored(label, shape, dtype, lambda selection: load()[selection])

    members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
    arrays = {name: stored(member, f"{name} in {path}") for name, member in members.items()}
    return named.contents(path, "NumPy archive", arrays, dataset)


def read_mat(path: Path, dataset: str | None) -> Contents:
    """MATLAB up to version 7. Version 7.3 is HDF5."""
    import scipy.io

    with reading(path):
        claimed = sum(8 * math.prod(shape) for _, shape, _ in scipy.io.whosmat(path))
    _memory.require(2 * claimed, str(path), "Save it with -v7.3, which is read in parts.")
    with reading(path):
        variables = scipy.io.loadmat(path, simplify_cells=True)
    arrays = {name: Stored.in_memory(f"{name} in {path}", a) for name, a in _fields(variables, "")}
    found = named.contents(path, "MATLAB", arrays, dataset and dataset.replace(".", "/"))

    numbers = {name.rpartition("/")[2]: a for name, a in arrays.items() if a.shape == ()}
    if all(name in numbers for name in _HELTOMO.values()):
        found.lengths = {key: float(numbers[name].whole()) for key, name in _HELTOMO.items()}
        found.lengths["unit"] = "mm"
    return found


def _fields(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _fields(item, f"{name}/{key}".lstrip("/"))
    elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "iufc":
        yield name, np.asarray(value)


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
