import math

import numpy as np
import oracles
import pytest
import scipy.io
import torch
from helpers import spread
from oracles import relative_error

import torchbilevel as tb

TURN = 2 * math.pi
FAN = {"source_to_axis": 1.5, "source_to_detector": 3.0, "bin_size": 0.04}
UNEVEN = torch.cat([spread(150, 1.0), 1 + spread(60, math.pi - 1)])
SCANS = {
    "half turn": tb.ParallelBeam(spread(90), 64, pixel_size=0.01, bin_size=0.02),
    "both ends": tb.ParallelBeam(np.linspace(0, math.pi, 91), 64, bin_size=0.02),
    "whole turn": tb.ParallelBeam(-spread(181, TURN), 64, bin_size=0.02, center=30.2),
    "270 degrees": tb.ParallelBeam(spread(140, 0.75 * TURN), 64, bin_size=0.02),
    "uneven": tb.ParallelBeam(UNEVEN, 64, bin_size=0.02),
    "axis near the edge": tb.ParallelBeam(
        spread(200, TURN), 40, image_shape=(64, 64), bin_size=0.02, center=8.4
    ),
    "fan": tb.FanBeam(spread(200, TURN), 64, center=33.1, **FAN),
    "short fan": tb.FanBeam(1 + spread(150, math.pi + 0.85), 64, **FAN),
}


def reconstruct_blob(geometry, **options):
    image, sinogram = oracles.gaussian(geometry, 0.1, -0.06, 0.08)
    return tb.fbp(torch.tensor(sinogram), geometry, **options).numpy()[8:-8, 8:-8], image[
        8:-8, 8:-8
    ]


@pytest.mark.parametrize("name", SCANS)
def test_a_blob_comes_back_in_place_and_to_scale(name):
    assert relative_error(*reconstruct_blob(SCANS[name])) < 0.025


def test_every_backend_agrees(backend):
    for geometry in (SCANS["half turn"], SCANS["fan"]):
        image, sinogram = oracles.gaussian(geometry, 0.1, -0.06, 0.08)
        batch = torch.tensor(sinogram, device=backend.device).float().expand(5, -1, -1)
        assert relative_error(tb.fbp(batch, geometry.replace())[4], image) < 0.04


def test_a_repeated_end_counts_once():
    ends, plain = (
        tb.ParallelBeam(a, 64, bin_size=0.02) for a in (np.linspace(0, math.pi, 5), spread(4))
    )
    assert relative_error(reconstruct_blob(ends)[0], reconstruct_blob(plain)[0]) < 1e-6


@pytest.mark.parametrize("width", [63, 64, 65])
def test_a_disc_has_no_offset_and_no_shift(width):
    geometry = tb.ParallelBeam(spread(120), width)
    image = tb.fbp(torch.tensor(oracles.disc_sinogram(geometry, 20)), geometry)
    axis = torch.arange(width) - (width - 1) / 2
    radius = torch.hypot(axis, axis[:, None])
    assert abs(image[radius < 17].mean() - 1) < 1e-2
    assert abs(image[radius > 23].mean()) < 5e-3
    torch.testing.assert_close(image, image.flip(0, 1))


def test_a_disc_wider_than_the_detector_has_no_bright_rim():
    geometry = tb.ParallelBeam(spread(120), 64)
    row = tb.fbp(torch.tensor(oracles.disc_sinogram(geometry, 42)), geometry)[32]
    assert row.max() < 1.25 * row[32]


def test_filters_run_from_sharp_to_smooth():
    geometry, noise = SCANS["half turn"], torch.randn(90, 64)
    names = ["ramp", "shepp-logan", "cosine", "hann"]
    sizes = [tb.fbp(noise, geometry, filter=name).std() for name in names]
    assert sizes == sorted(sizes, reverse=True)
    with pytest.raises(ValueError, match="Did you mean 'hann'"):
        tb.fbp(noise, geometry, filter="han")
    with pytest.raises(ValueError, match="NaN"):
        tb.fbp(noise * math.nan, geometry)


def test_the_helsinki_disc_matches_the_organisers_image(scans):
    with tb.scans.open_scan(scans / "htc2022/htc2022_ta_full.mat") as scan:
        geometry = scan.geometry().replace(image_shape=(512, 512))
        image = tb.fbp(scan.sinograms()[0], geometry) * geometry.pixel_size
    theirs = scipy.io.loadmat(scans / "htc2022/htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    assert relative_error(image, theirs) < 0.02
