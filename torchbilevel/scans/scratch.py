"""A scratch copy of compressed frames, so that each is decoded once and not once for each slab."""

import dataclasses
from collections.abc import Sequence
from typing import IO

import numpy as np

from torchbilevel.scans.frames import Frames

_BATCH_BYTES = 2**23


def staged(frames: Frames, rows: Sequence[int], file: IO[bytes]) -> Frames:
    """Append these increasing rows to ``file``, and return frames that read them from there."""
    count, slices, bins = frames.shape
    dtype = frames.stored.dtype.newbyteorder("=")
    line, origin = bins * dtype.itemsize, file.seek(0, 2)
    places = {row: place for place, row in enumerate(rows)}

    # Each read covers whole blocks, and as few as are worth a call.
    together, height, _ = frames.block_shape
    batch = (
        max(1, _BATCH_BYTES // (min(height, rows[-1] + 1 - rows[0]) * line * together)) * together
    )
    listed = np.array(rows)
    for band in np.split(listed, np.flatnonzero(np.diff(listed // height)) + 1):
        for start in range(0, count, batch):
            part = frames.select(slice(start, start + batch)).read(slice(band[0], band[-1] + 1))
            for view, frame in enumerate(part, start):
                file.seek(origin + (view * len(rows) + places[band[0]]) * line)
                file.write(frame[band - band[0]].data)

    def read(selection: tuple[slice, ...]) -> np.ndarray:
        views, wanted = range(count)[selection[0]], range(slices)[selection[1]]
        assert places[wanted[-1]] - places[wanted[0]] == len(wanted) - 1
        result = np.empty((len(views), len(wanted), bins), dtype)
        for view, block in zip(views, result, strict=True):
            file.seek(origin + (view * len(rows) + places[wanted[0]]) * line)
            block.ravel()[:] = np.frombuffer(file.read(block.nbytes), dtype)
        return result

    return Frames(dataclasses.replace(frames.stored, shape=frames.shape, read=read, block=None))
