"""The cases on which reconstructions are compared."""

import math
import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import skimage.data
import tifffile
import torch
from torch.nn.functional import avg_pool3d, interpolate

import torchbilevel as tb
from torchbilevel.simulation import Phantom, add_noise


@dataclass
class Case:
    """A scan, and either the true image or views that no method sees."""

    sinogram: torch.Tensor
    geometry: object
    truth: torch.Tensor | None = None
    unseen: tuple | None = None
    margin: int = 0  # the sample reaches this far past the image, as the TV sweep is told
    region: torch.Tensor | None = None  # in which the truth is known, if not everywhere

    @property
    def calibrate(self):
        """A real scan is judged by its own data, which a hardened beam has bent too."""
        return "auto" if self.unseen is None and self.region is None else "no-hardening"

    @property
    def wide_geometry(self):
        shape = [side + 2 * self.margin for side in self.geometry.image_shape]
        return self.geometry.replace(image_shape=shape)

    def cropped(self, image):
        """The part of an image on ``wide_geometry`` that ``error`` takes."""
        m = self.margin
        return image[m:-m, m:-m] if m and self.truth is not None else image

    def error(self, image):
        if self.truth is None:
            sinogram, geometry = self.unseen
            projection = tb.RayProjector(geometry.replace(image_shape=image.shape))(image)
            return float((projection - sinogram).norm() / sinogram.norm())
        seen = disc(len(image)) if self.margin else 1
        seen = seen if self.region is None else self.region
        return float(((image - self.truth) * seen).norm() / (self.truth * seen).norm())


def disc(size, radius=1.0):
    axis = (torch.arange(size) + 0.5) * 2 / size - 1
    return torch.hypot(axis, axis[:, None]) < radius


def spread(views, turn=math.pi):
    return torch.arange(views, dtype=torch.float64) * turn / views


def ellipses(phantom, angles, noise, size=256, geometry=None):
    geometry = geometry or tb.ParallelBeam(angles, size)
    return Case(add_noise(phantom.sinogram(geometry), noise), geometry, phantom.image(geometry))


def picture(name):
    """The middle square of one of scikit-image's, or of a real CT image, with values up to 1."""
    if name.endswith(".tif"):
        values = tifffile.imread(Path(os.environ["TORCHBILEVEL_SCANS"], "real-images", name))
        values = torch.from_numpy(values.astype("float32"))
        values = (values - values.min()) / (values.max() - values.min())
    else:
        values = torch.from_numpy(getattr(skimage.data, name)()).float() / 255
    values = values[..., :3].mean(-1) if values.shape[-1] <= 4 else values
    side = min(values.shape[-2:])
    top, left = ((size - side) // 2 for size in values.shape[-2:])
    return values[..., top : top + side, left : left + side]


def scanned_volume(name, geometry, slices, noise):
    """The middle slices of a real CT volume in a cylinder, scanned at twice their resolution."""
    size = geometry.image_shape[-1]
    fine = interpolate(picture(name)[None, None], 2 * size, mode="trilinear")[0, 0]
    fine = fine[size - slices : size + slices] * disc(2 * size, 0.95)
    if isinstance(geometry, tb.ConeBeam):
        sinogram = tb.RayProjector(geometry.replace(image_shape=fine.shape, pixel_size=0.5))(fine)
    else:
        detailed = geometry.replace(image_shape=fine.shape[1:], pixel_size=0.5)
        sinogram = tb.RayProjector(detailed)(fine).unflatten(0, (-1, 2)).mean(1)
    return Case(add_noise(sinogram, noise, ndim=3), geometry, avg_pool3d(fine[None], 2)[0])


def photograph(name, views, noise, size=256):
    """A texture in a disc, scanned at twice the resolution of the image."""
    fine = picture(name)
    if 2 * size != len(fine):
        fine = interpolate(
            fine[None, None], 2 * size, mode="bicubic", antialias=2 * size < len(fine)
        )
        fine = fine[0, 0]
    fine = fine.clamp(min=0) * disc(2 * size, 0.95)
    geometry = tb.ParallelBeam(spread(views), size)
    sinogram = tb.RayProjector(geometry.replace(image_shape=fine.shape, pixel_size=0.5))(fine)
    return Case(add_noise(sinogram, noise), geometry, fine.view(size, 2, size, 2).mean((1, 3)))


def photons(count):
    case = ellipses(Phantom.eggs(1), spread(90), 0)
    scale = 2 / case.sinogram.max()
    counts = torch.poisson(count * (-scale * case.sinogram).exp(), torch.Generator().manual_seed(0))
    return Case(-(counts.clamp(min=1) / count).log() / scale, case.geometry, case.truth)


def truncated():
    wide = tb.ParallelBeam(spread(120), 192, image_shape=(288, 288))
    case = ellipses(Phantom.eggs(2), None, 0.01, geometry=wide)
    inner = wide.replace(image_shape=(192, 192))
    return Case(case.sinogram, inner, case.truth[48:-48, 48:-48], margin=48)


def uneven():
    angles = torch.rand(60, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return ellipses(Phantom.random(1), angles * math.pi, 0.02)


def fan():
    angles = spread(60, 2 * math.pi)
    geometry = tb.FanBeam(angles, 288, source_to_axis=400, source_to_detector=700)
    return ellipses(
        Phantom.random(2), None, 0.02, geometry=geometry.replace(image_shape=(256, 256))
    )


def real(path, every, row=0, margin=0, **options):
    """Every so many views of a real scan, judged on all the others."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        center = options.pop("center")
        path = Path(os.environ["TORCHBILEVEL_SCANS"], path)
        with tb.scans.open_scan(path, **options) as scan:
            sinogram, geometry = scan.sinograms(slice(row, row + 1))[0], scan.geometry(center)
    seen = torch.arange(geometry.views) % every == 0
    unseen = sinogram[~seen], geometry.subset(~seen)
    return Case(sinogram[seen], geometry.subset(seen), unseen=unseen, margin=margin)


HEAD = Phantom.shepp_logan()
SIMULATED = {
    "head, 48 views, 10% noise": lambda: ellipses(HEAD, spread(48), 0.1),
    "head, 48 views, 2% noise": lambda: ellipses(HEAD, spread(48), 0.02),
    "head, 48 views, 0.5% noise": lambda: ellipses(HEAD, spread(48), 0.005),
    "head, 48 views, no noise": lambda: ellipses(HEAD, spread(48), 0),
    "head, 20 views, 1% noise": lambda: ellipses(HEAD, spread(20), 0.01),
    "head, 1,000 views, 10% noise": lambda: ellipses(HEAD, spread(1000), 0.1, size=128),
    "head, 120° in 60 views": lambda: ellipses(HEAD, spread(60, 2 * math.pi / 3), 0.01),
    "head at 64², 30 views": lambda: ellipses(HEAD, spread(30), 0.03, size=64),
    "eggs, 360° in 101 views": lambda: ellipses(Phantom.eggs(), spread(101, 2 * math.pi), 0.03),
    "eggs at 160², 400 views, 5% noise": lambda: ellipses(Phantom.eggs(7), spread(400), 0.05, 160),
    "eggs, 1,000 photons a ray": lambda: photons(1000),
    "eggs, wider than the detector": truncated,
    "ellipses, 60 random angles": uneven,
    "ellipses, 30% noise": lambda: ellipses(Phantom.random(3), spread(90), 0.3),
    "ellipses, 30 views, no noise": lambda: ellipses(Phantom.random(4), spread(30), 0),
    "ellipses, fan beam": fan,
    "photograph, 60 views": lambda: photograph("camera", 60, 0.01),
    "gravel, 180 views": lambda: photograph("gravel", 180, 0.01),
    "bricks, 360 views, no noise": lambda: photograph("brick", 360, 0),
}

FRESH = {
    "ellipses, 24 views, 3% noise": lambda: ellipses(Phantom.random(11), spread(24), 0.03),
    "ellipses, 140° in 70 views": lambda: ellipses(Phantom.random(12), spread(70, 2.44), 0.02),
    "ellipses at 128², 300 views, 1% noise": lambda: ellipses(
        Phantom.random(13), spread(300), 0.01, 128
    ),
    "eggs at 128², 200 views, 15% noise": lambda: ellipses(Phantom.eggs(9), spread(200), 0.15, 128),
    "eggs, 40 views, 0.3% noise": lambda: ellipses(Phantom.eggs(8), spread(40), 0.003),
    "grass, 90 views": lambda: photograph("grass", 90, 0.005),
    "moon, 120 views, 3% noise": lambda: photograph("moon", 120, 0.03),
}
REAL = {
    "tooth, every 6th view": lambda: real("tooth/tooth.h5", 6, center=295.9),
    "neutron, every 8th view": lambda: real(
        "neutron-360", 8, center=245.3, angles="0:360:inclusive"
    ),
    "fan-beam disc, every 18th view": lambda: real("htc2022/htc2022_ta_full.mat", 18, center=None),
    "TIFF stack, every 3rd view": lambda: real("dls-tiff-stack", 3, row=60, margin=24, center=85.8),
    "dendrite, binned, every 4th view": lambda: real(
        "dendrite-i12", 4, margin=48, center=628.5, binning=4
    ),
}
