"""PNG files, as home-built scanners write their frames. They join a series as TIFFs do."""

import struct
from pathlib import Path

import numpy as np

from torchbilevel.scans.frames import reading

SUFFIXES = (".png",)
_SIGNATURE = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_GREY = 0


def header(path: Path) -> tuple[tuple[int, int], np.dtype]:
    with reading(path), path.open("rb") as file:
        signature, width, height, bits, colours = struct.unpack(">16sIIBB", file.read(26))
        if signature != _SIGNATURE:
            raise ValueError("it does not begin as a PNG does")
    if colours != _GREY:
        raise ValueError(f"{path} is a colour picture. Save the frames as grey.")
    return (height, width), np.dtype(np.uint16 if bits > 8 else np.uint8)


def pixels(path: Path) -> np.ndarray:
    import imagecodecs

    with reading(path):
        values = imagecodecs.png_decode(path.read_bytes())
    return values if values.ndim == 2 else values[..., 0]  # one grey may be marked as transparent
