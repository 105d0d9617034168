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


@pytest.mark.parametrize(("operator", "tolerance"), [("ray", 0.02), ("fourier", 0.022)])
def test_the_helsinki_disc_matches_the_organisers_image(scans, operator, tolerance):
    """Theirs follows the rays too. Rebinning interpolates the noise in another way."""
    with tb.scans.open_scan(scans / "htc2022/htc2022_ta_full.mat") as scan:
        geometry = scan.geometry().replace(image_shape=(512, 512))
        image = tb.fbp(scan.sinograms()[0], geometry, operator=operator) * geometry.pixel_size
    theirs = scipy.io.loadmat(scans / "htc2022/htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    axis = np.arange(512) - 255.5
    seen = np.hypot(axis, axis[:, None]) < 275  # beyond it, their corners are too bright
    assert relative_error(image[seen], theirs[seen]) < tolerance
    assert abs(image[~seen].mean()) < 0.02 * image.max()


@pytest.mark.parametrize("name", ["fan", "short fan"])
def test_a_fan_beam_leaves_the_corners_dark(name):
    image = tb.fbp(torch.tensor(oracles.disc_sinogram(SCANS[name], 0.5)), SCANS[name])
    assert max(abs(image[:5, :5].mean()), abs(image[-5:, -5:].mean())) < 0.03


CONE = {"source_to_axis": 120, "source_to_detector": 200, "bin_size": 5 / 3}
CONES = {
    "whole turn": tb.ConeBeam(spread(120, TURN), 40, 32, **CONE),
    "short scan": tb.ConeBeam(1 + spread(80, math.pi + 0.4), 40, 32, row_center=12, **CONE),
    "offset detector": tb.ConeBeam(
        spread(120, TURN), 26, 32, center=5.3, image_shape=(32, 40, 40), **CONE
    ),
    "shifted views": tb.ConeBeam(
        spread(90, TURN),
        40,
        32,
        shifts=np.sin(np.arange(90)),
        row_shifts=np.cos(np.arange(90)),
        **CONE,
    ),
}


@pytest.mark.parametrize("name", CONES)
def test_fdk_puts_a_blob_back_in_place_and_to_scale(name):
    volume, data = oracles.ball_of_gas(CONES[name], (3, -4, 2), 3.5)
    assert relative_error(tb.fbp(torch.tensor(data), CONES[name]), volume) < 0.06


def test_fdk_is_exact_for_what_does_not_change_along_the_axis():
    """Even in the end slices, and with rays that climb by 25 degrees."""
    geometry = tb.ConeBeam(spread(120, TURN), 40, 56, source_to_axis=60, source_to_detector=60)
    rod = tb.simulation.Ellipsoids(((1.0, 0.6, 0.6, 1e3, 0.1, 0.0, 0.0, 0.0),))
    core = tb.fbp(rod.sinogram(geometry), geometry)[:, 15:25, 17:27]
    assert (core.mean((1, 2)) - 1).abs().max() < 0.01


@pytest.mark.parametrize("pixel", [1.0, 0.4, 3.1])
def test_fdk_and_its_gradient_on_every_backend(backend, pixel):
    options = {"image_shape": (19, 5, 6), "pixel_size": pixel, "row_shifts": np.arange(7) / 3 - 1}
    geometry = tb.ConeBeam(spread(7, TURN), 9, 21, **CONE, **options)
    y = torch.randn(2, 21, 7, 9, dtype=torch.float64, device=backend.device)
    y[..., [0, -1]] = 0  # so that there is nothing to continue past the detector
    y.requires_grad_()
    volume = tb.fbp(y, geometry)
    assert relative_error(volume[1], oracles.feldkamp(geometry, y[1].detach().cpu().numpy())) < 1e-6
    assert relative_error(tb.fbp(y.float(), geometry), volume) < 2e-5
    x = torch.randn_like(volume)
    (gradient,) = torch.autograd.grad(volume, y, x)
    assert (gradient * y).sum().item() == pytest.approx((volume * x).sum().item(), rel=1e-10)
