"""Other packages, given one of our geometries."""

import contextlib
import functools
import tempfile

import numpy as np
import torch
from timing import seconds

import torchbilevel as tb


@contextlib.contextmanager
def astra_projector(geometry):
    import astra

    (rows, columns), angles = geometry.image_shape, geometry.angles.numpy()
    x, y = columns * geometry.pixel_size / 2, rows * geometry.pixel_size / 2
    shared = geometry.bin_size, geometry.bins, angles
    if isinstance(geometry, tb.FanBeam):
        distances = geometry.source_to_axis, geometry.source_to_detector - geometry.source_to_axis
        kind, scanner = "line_fanflat", astra.create_proj_geom("fanflat", *shared, *distances)
    else:
        kind, scanner = "line", astra.create_proj_geom("parallel", *shared)
    if offset := (geometry.bins - 1) / 2 - geometry.center:
        scanner = astra.geom_postalignment(scanner, offset)
    number = astra.create_projector(
        kind, scanner, astra.create_vol_geom(rows, columns, -x, x, -y, y)
    )
    yield astra.OpTomo(number)
    astra.projector.delete(number)


@functools.cache
def astra_pair_seconds(geometry):
    x = np.random.default_rng(0).random(geometry.image_shape, np.float32)
    with astra_projector(geometry) as operator:
        return seconds(lambda: operator.BP(operator.FP(x)), warm=False)


def sirt(sinogram, geometry):
    with astra_projector(geometry) as operator:
        image = operator.reconstruct("SIRT", sinogram.numpy(), 100, {"MinConstraint": 0})
    return torch.from_numpy(image)


def mbir(sinogram, geometry):
    """svmbir with its defaults. Its angles turn the other way, from another start."""
    import svmbir

    rows, columns = geometry.image_shape
    options = {"center_offset": geometry.center - (geometry.bins - 1) / 2, "verbose": 0}
    options |= {"delta_channel": geometry.bin_size, "delta_pixel": geometry.pixel_size}
    if isinstance(geometry, tb.FanBeam):
        options |= {"geometry": "fan-flat", "dist_source_detector": geometry.source_to_detector}
        options |= {"magnification": geometry.source_to_detector / geometry.source_to_axis}
    start = np.pi / 2 if isinstance(geometry, tb.FanBeam) else -np.pi / 2
    angles = (start - geometry.angles.numpy()) % (2 * np.pi)
    with tempfile.TemporaryDirectory() as cache:
        image = svmbir.recon(
            sinogram.numpy()[:, None],
            angles,
            num_rows=rows,
            num_cols=columns,
            svmbir_lib_path=cache,
            num_threads=torch.get_num_threads(),
            **options,
        )
    return torch.from_numpy(image[0].copy())
