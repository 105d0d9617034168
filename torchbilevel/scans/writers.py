"""Writing slices, with their pixel size, in the forms that Fiji reads."""

import io
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np
import tifffile

from torchbilevel import _files


def write_slice(path: Path, image: np.ndarray, pixel_size: float, unit: str) -> None:
    # Through memory, because NumPy's own writing hides why a write failed.
    content = io.BytesIO()
    resolution = (1 / pixel_size, 1 / pixel_size)
    tifffile.imwrite(content, image, imagej=True, resolution=resolution, metadata={"unit": unit})
    _files.write_bytes(path, content.getbuffer())


def read_slice(path: Path) -> np.ndarray:
    return tifffile.imread(path)


def write_volume(
    path: Path, slices: Sequence[Path], rows: Sequence[int], voxel: Sequence[float], unit: str
) -> None:
    """Gather slices into the dataset ``volume``. ``voxel`` is its spacing along each axis."""
    shape = read_slice(slices[0]).shape
    with _files.atomic(path) as file, h5py.File(file, "w") as root:
        root.attrs["format_version"] = 1
        root["detector_rows"] = np.asarray(rows)
        volume = root.create_dataset("volume", (len(slices), *shape), np.float32)
        volume.attrs.update(voxel_size=voxel, unit=unit)
        if microns := {"nm": 1e-3, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}.get(unit):
            volume.attrs["element_size_um"] = np.multiply(voxel, microns)  # as Fiji's plugin reads
        for i, one in enumerate(slices):
            volume[i] = read_slice(one)
