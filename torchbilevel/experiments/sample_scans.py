"""Small simulated scans with faults, in the files that each kind of instrument leaves."""

import math
from pathlib import Path

import h5py
import numpy as np
import tifffile

from torchbilevel.geometry import ConeBeam, Geometry, ParallelBeam
from torchbilevel.simulation import Ellipsoids

_BODY = Ellipsoids.random(2)


def write(kind: str, folder: Path) -> Path:
    """Returns what to give to ``reconstruct``."""
    if folder.exists() and any(folder.iterdir()):
        raise FileExistsError(f"{folder} is not empty. Choose another folder with -o.")
    folder.mkdir(parents=True, exist_ok=True)
    writer = {"beamline": _beamline, "laboratory": _laboratory, "tilt-series": _tilt_series}[kind]
    return writer(folder, np.random.default_rng(0))


def _frames(geometry: Geometry, slices: int | None = None) -> np.ndarray:
    """Line integrals of up to 1, ``(views, rows, bins)``."""
    integrals = _BODY.sinogram(geometry, slices=slices).transpose(0, 1).numpy()
    return integrals / integrals.max()


def _beamline(folder: Path, random: np.random.Generator) -> Path:
    """With rings, a beam that sags, and a view with the shutter closed."""
    degrees, rows, bins, photons, dark = np.arange(120) * 1.5, 8, 128, 5000, 100
    geometry = ParallelBeam(np.deg2rad(degrees), bins, center=65.3, image_shape=(120, 120))
    gains = random.normal(1, 0.01, (rows, bins)) + 0.08 * (random.random((rows, bins)) < 0.04)
    beam = gains * (1 - 0.15 * (degrees % 70) / 70)[:, None, None]
    beam[47] = 0
    means = {
        "data": photons * beam * np.exp(-_frames(geometry, rows)),
        "data_white": np.full((10, rows, bins), photons),
        "data_dark": np.zeros((4, rows, bins)),
    }
    with h5py.File(path := folder / "scan.h5", "w") as file:
        for name, mean in means.items():
            file[f"exchange/{name}"] = (random.poisson(mean) + dark).astype(np.uint16)
        file["exchange/theta"] = degrees
        file["exchange/theta"].attrs["units"] = "degrees"
        file["measurement/instrument/detector/actual_pixel_size_x"] = 6.5
        file["measurement/instrument/detector/actual_pixel_size_x"].attrs["units"] = "um"
    return path


def _laboratory(folder: Path, random: np.random.Generator) -> Path:
    """As a Nikon scanner writes it, with a stage that turns the other way than its angles."""
    views, side, white, (near, far, pitch) = 45, 64, 4000, (60.0, 240.0, 1.6)
    angles = -np.arange(views) * 2 * math.pi / views
    lengths = {"source_to_axis": near, "source_to_detector": far, "bin_size": pitch}
    cone = ConeBeam(angles, side, side, center=32.2, image_shape=None, **lengths)
    for i, frame in enumerate(random.poisson(white * np.exp(-_frames(cone))), 1):
        tifffile.imwrite(folder / f"stone_{i:04}.tif", frame.astype(np.uint16))
    settings = {"InputName": "stone", "Projections": views, "AngularStep": 360 / views}
    settings |= {"SrcToObject": near, "SrcToDetector": far, "DetectorPixelSizeX": pitch}
    lines = [
        "[XTekCT]",
        *(f"{key}={value}" for key, value in settings.items()),
        f"WhiteLevel={white}",
    ]
    (folder / "stone.xtekct").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder


def _tilt_series(folder: Path, random: np.random.Generator) -> Path:
    """A dark-field signal above a level, from views that are not aligned, with a missing wedge."""
    import mrcfile

    degrees, rows, bins = np.arange(-72.0, 73, 3), 12, 96
    shifts = random.normal(0, 2, len(degrees))
    geometry = ParallelBeam(np.deg2rad(degrees), bins, image_shape=(72, 72), shifts=shifts)
    signal = random.poisson(300 + 4000 * _frames(geometry, rows)).astype(np.int16)
    mrcfile.write(path := folder / "particle.mrc", signal, voxel_size=5.0)
    np.savetxt(path.with_suffix(".rawtlt"), degrees, "%.2f")
    return path
