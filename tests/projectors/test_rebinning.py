"""A fan beam by way of parallel rays, against closed forms."""

import math

import oracles
import pytest
import torch
from helpers import spread
from oracles import relative_error

import torchbilevel as tb
from torchbilevel.projectors.fourier import RebinnedProjector

TURN = 2 * math.pi
FAN = {"source_to_axis": 1.5, "source_to_detector": 3.0, "bin_size": 0.04}
WOBBLE = torch.randn(200, generator=torch.Generator().manual_seed(0))
SCANS = {
    "whole turn": tb.FanBeam(spread(200, TURN), 64, center=33.1, **FAN),
    "backward": tb.FanBeam(-spread(201, TURN), 63, **FAN),
    "short": tb.FanBeam(1 + spread(150, math.pi + 0.85), 64, **FAN),
    "offset": tb.FanBeam(spread(240, TURN), 44, center=10.3, image_shape=(64, 64), **FAN),
    "shifted views": tb.FanBeam(spread(200, TURN), 64, shifts=WOBBLE, **FAN),
}
pytestmark = pytest.mark.parametrize("name", SCANS)


def test_a_blob_is_projected_and_comes_back(name):
    geometry = SCANS[name]
    image, sinogram = map(torch.tensor, oracles.gaussian(geometry, 0.1, -0.06, 0.08))
    assert relative_error(RebinnedProjector(geometry)(image), sinogram) < 0.01
    found = tb.fbp(sinogram, geometry, operator="fourier")
    assert relative_error(found[8:-8, 8:-8], image[8:-8, 8:-8]) < 0.025


def test_a_point_is_as_sharp_as_by_interpolating_in_each_view(name):
    geometry = SCANS[name]
    image, data = map(torch.tensor, oracles.gaussian(geometry, 0.3, -0.2, geometry.pixel_size))
    rebinned, plain = (tb.fbp(data, geometry, operator=name) for name in ("fourier", "ray"))
    assert float(rebinned.max()) == pytest.approx(float(plain.max()), rel=0.02)
    assert relative_error(rebinned, image) < relative_error(plain, image)


def test_the_transposes_are_exact(name):
    geometry = SCANS[name]
    x = torch.rand(geometry.image_shape).double()
    y = torch.randn(geometry.sinogram_shape).double().requires_grad_()
    R = RebinnedProjector(geometry)
    assert (R(x) * y).sum().item() == pytest.approx((x * R.adjoint(y)).sum().item(), rel=1e-10)
    (product := (tb.fbp(y, geometry, operator="fourier") * x).sum()).backward()
    assert (y.grad * y).sum().item() == pytest.approx(product.item(), rel=1e-10)
