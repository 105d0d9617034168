"""Detector rows that wait for the slabs that need them, in memory or in a file."""

from typing import IO

import torch
from torch import Tensor


class RowStore:
    """Holds the last ``capacity`` rows of ``(views, bins)`` that it was given, in float32.

    A file is read and written, and not mapped, so that its pages are none of this process's memory.
    """

    def __init__(self, capacity: int, views: int, bins: int, file: IO[bytes] | None) -> None:
        self.capacity, self.views, self.bins, self.file = capacity, views, bins, file
        self._values = self._empty(0 if file else capacity, views)

    def put(self, row: int, values: Tensor) -> None:
        if self.file is None:
            self._values[row % self.capacity] = values
            return
        self._seek(self.file, row, 0)
        self.file.write(values.cpu().contiguous().numpy().data)

    def get(self, rows: range, views: range) -> Tensor:
        result = self._empty(len(rows), len(views))
        for row, values in zip(rows, result, strict=True):
            if self.file is None:
                values.copy_(self._values[row % self.capacity, views.start : views.stop])
                continue
            self._seek(self.file, row, views.start)
            if self.file.readinto(values.numpy().data) != values.nbytes:  # type: ignore[attr-defined]
                raise OSError("The scratch file of filtered rows was cut short. Run again.")
        return result

    def _seek(self, file: IO[bytes], row: int, view: int) -> None:
        file.seek((row % self.capacity * self.views + view) * self.bins * 4)

    def _empty(self, rows: int, views: int) -> Tensor:
        return torch.empty(rows, views, self.bins, dtype=torch.float32, device="cpu")
