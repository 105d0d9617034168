"""A user's reconstructed slices, as the scenes to train on."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchbilevel.scans.formats import tiff


class OwnSlices:
    """Random blocks of a series of TIFFs, taken as neighbours in the order of their names.

    A block is scanned at half its resolution, which also halves the noise that the slices have.
    """

    def __init__(self, path: Path) -> None:
        folder = path / "slices" if (path / "slices").is_dir() else path
        if not (paths := tiff.files(folder)):
            raise FileNotFoundError(f"{path} has no TIFFs. Give a folder of slices, or a stack.")
        self._stored = tiff.stack(paths)
        *count, rows, columns = self._stored.shape
        self._shape = (count[0] if count else 1, rows, columns)
        middle = self._read(self._shape[0] // 2, 1, slice(None), slice(None))
        if not (middle > 0).any():
            raise ValueError(f"The middle slice of {path} is blank. Give slices of a sample.")

    def __call__(self, shape: tuple[int, int, int], seed: tuple[int, ...]) -> Tensor:
        random = np.random.default_rng(seed)
        depth, side = min(shape[0], self._shape[0]), min(shape[1], *self._shape[1:])
        first, top, left = (
            int(random.integers(whole - part + 1))
            for whole, part in zip(self._shape, (depth, side, side), strict=True)
        )
        block = self._read(first, depth, slice(top, top + side), slice(left, left + side))
        block = interpolate(block[None, None], shape, mode="trilinear")[0, 0]
        places = torch.linspace(-1, 1, shape[1], device="cpu")
        return block.clamp(min=0) * (torch.hypot(places, places[:, None]) < 0.98)

    def _read(self, first: int, count: int, rows: slice, columns: slice) -> Tensor:
        index = (slice(first, first + count), rows, columns)[-len(self._stored.shape) :]
        values = np.asarray(self._stored.read(index), np.float32)
        return torch.from_numpy(values).nan_to_num(0, 0, 0).reshape(-1, *values.shape[-2:])
