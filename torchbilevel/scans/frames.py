"""Stacks of frames that are read a few rows at a time, and what a reader finds in a file."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from torchbilevel import _memory
from torchbilevel.scans.options import AXES, Kind

MAX_FRAMES, MAX_FRAME_SIDE = 1_000_000, 100_000


@contextlib.contextmanager
def reading(path: object) -> Iterator[None]:
    """Name the file in whatever a library raises on it. The libraries raise nearly every type."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} cannot be read, so it is probably cut short or corrupt ({error}). "
            "Copy it again from its source."
        ) from error


@dataclass
class Stored:
    """An array in a file, of which ``read`` fetches the part that a tuple of slices selects."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[slice, ...]], np.ndarray]
    unit: str | None = None
    block: tuple[int, ...] | None = None  # the shape that must be decoded to reach any element

    @classmethod
    def in_memory(cls, name: str, array: np.ndarray) -> Self:
        return cls(name, array.shape, array.dtype, array.__getitem__)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "iuf"

    @property
    def is_vector(self) -> bool:
        return self.is_numeric and 1 < self.size == max(self.shape) <= MAX_FRAMES

    def whole(self) -> np.ndarray:
        return np.asarray(self.read((slice(None),) * len(self.shape)))


class Frames:
    """Some frames of a stored array, seen as (frames, slices, bins) whatever the stored order."""

    def __init__(self, stored: Stored, axes: Sequence[str] = AXES) -> None:
        if not stored.is_numeric:
            raise ValueError(f"{stored.name} holds {stored.dtype}, but frames are real numbers.")
        if len(stored.shape) != len(axes) or not stored.size:
            raise ValueError(
                f"{stored.name} has shape {stored.shape}, which does not fit the axes "
                f"{','.join(axes)}. Check --dataset and --axes."
            )
        self.stored, self.axes = stored, tuple(axes)
        frames, *frame_shape = self._ordered(stored.shape)
        if frames > MAX_FRAMES or max(frame_shape) > MAX_FRAME_SIDE:
            raise ValueError(
                f"{stored.name} claims {frames:,} frames of {frame_shape[0]:,} x "
                f"{frame_shape[1]:,}, beyond the limits of {MAX_FRAMES:,} frames and "
                f"{MAX_FRAME_SIDE:,} pixels a side. Its header is probably corrupt."
            )
        block_bytes = math.prod(stored.block or ()) * stored.dtype.itemsize
        _memory.require(2 * block_bytes, f"Decoding {stored.name}", "Save it in smaller blocks.")
        self.indices = np.arange(frames)

    def _ordered(self, sizes: Sequence[int]) -> list[int]:
        return [sizes[self.axes.index(name)] if name in self.axes else 1 for name in AXES]

    @property
    def shape(self) -> tuple[int, int, int]:
        _, slices, bins = self._ordered(self.stored.shape)
        return len(self.indices), slices, bins

    @property
    def block_shape(self) -> list[int]:
        """How many frames, slices and bins are decoded together."""
        return self._ordered(self.stored.block or (1,) * len(self.axes))

    def select(self, frames: Any) -> Self:
        chosen = copy.copy(self)
        chosen.indices = self.indices[frames]
        return chosen

    def transposed(self) -> Self:
        """With slices and bins swapped. A slice is then a column, which takes a whole frame."""
        swapped, other = copy.copy(self), {"slices": "bins", "bins": "slices", "views": "views"}
        sizes = zip(self.axes, self.stored.shape, self.stored.block or (1,) * 3, strict=False)
        block = tuple(least if axis == "views" else size for axis, size, least in sizes)
        swapped.stored = dataclasses.replace(self.stored, block=block)
        swapped.axes = tuple(other[axis] for axis in self.axes)
        return swapped

    def read(self, rows: slice) -> np.ndarray:
        """These rows of every frame, in the stored type and the machine's byte order."""
        count, slices, bins = self.shape
        dtype = self.stored.dtype.newbyteorder("=")
        shape = (count, len(range(slices)[rows]), bins)
        needed = math.prod(shape) * dtype.itemsize
        _memory.require(2 * needed, f"Reading {self.stored.name}", "Choose fewer slices or views.")
        result, done = np.empty(shape, dtype), 0
        for run in _runs(self.indices):
            wanted = dict(zip(AXES, (run, rows, slice(None)), strict=True))
            part = self.stored.read(tuple(wanted[name] for name in self.axes))
            part = part.transpose([self.axes.index(name) for name in AXES if name in self.axes])
            part = part.reshape(-1, *shape[1:])
            result[done : done + len(part)] = part
            done += len(part)
        return result


def _runs(indices: np.ndarray) -> Iterator[slice]:
    """Cover increasing indices with few slices."""
    steps = np.diff(indices)
    stride = int(steps.min()) if len(steps) else 1
    for run in np.split(indices, np.flatnonzero(steps != stride) + 1):
        yield slice(int(run[0]), int(run[-1]) + 1, stride)


@dataclass
class Contents:
    """What a reader found. Whatever is None, the file does not say."""

    format: str
    frames: Stored
    axes: tuple[str, ...] | None = None
    views: np.ndarray | None = None  # which frames are views, if not all
    flats: list[tuple[float, Stored | Frames]] = field(default_factory=list)
    """Groups of flats, each with its place in the scan, from 0 (before) to 1 (after)."""
    darks: Stored | Frames | None = None
    angles: Stored | None = None
    angle_file: Path | None = None
    usual_angles: str | None = None  # the range that the format prescribes when it stores none
    kind: Kind | None = None
    lengths: dict[str, Any] = field(default_factory=dict)  # values for ScanOptions
    arrays: Callable[[str], Stored | None] = lambda name: None
    notes: list[str] = field(default_factory=list)
