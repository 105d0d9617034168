"""A scratch copy of compressed frames, so that each is decoded once and not once for each slab."""

import dataclasses
from typing import IO

import numpy as np

from torchbilevel.scans.frames import Frames

_BATCH_BYTES = 2**25


def staged(frames: Frames, rows: range, file: IO[bytes]) -> Frames:
    """Append these rows to ``file``, and return frames that read them from there."""
    count, slices, bins = frames.shape
    dtype = frames.stored.dtype.newbyteorder("=")
    line, origin = bins * dtype.itemsize, file.seek(0, 2)
    together = frames.block_shape[0]
    batch = max(1, _BATCH_BYTES // (len(rows) * line * together)) * together
    for start in range(0, count, batch):
        part = frames.select(slice(start, start + batch)).read(slice(rows.start, rows.stop))
        file.write(part.data)

    def read(selection: tuple[slice, ...]) -> np.ndarray:
        views, wanted = range(count)[selection[0]], range(slices)[selection[1]]
        if wanted.step != 1 or wanted[0] not in rows or wanted[-1] not in rows:
            return frames.select(selection[0]).read(selection[1])
        result = np.empty((len(views), len(wanted), bins), dtype)
        for view, block in zip(views, result, strict=True):
            file.seek(origin + (view * len(rows) + wanted.start - rows.start) * line)
            block.ravel()[:] = np.frombuffer(file.read(block.nbytes), dtype)
        return result

    return Frames(
        dataclasses.replace(frames.stored, shape=frames.shape, read=read, block=None)
    )
