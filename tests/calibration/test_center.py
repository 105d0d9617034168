import math

import pytest
import torch
from helpers import spread

import torchbilevel as tb
from torchbilevel.simulation import Phantom, add_noise

TURN = 2 * math.pi
ANGLES = {
    "half turn": spread(180),
    "sparse": spread(24),
    "both ends, backwards": torch.linspace(math.pi, 0, 91),
    "whole turn": spread(200, TURN),
    "sparse whole turn": spread(31, TURN) + 292.2,
    "random": math.pi * torch.rand(50, generator=torch.Generator().manual_seed(0)),
}


def scan(geometry):
    return add_noise(Phantom.shepp_logan().sinogram(geometry), 0.01)


@pytest.mark.parametrize("side", [100, 170], ids=["inside", "truncated"])
@pytest.mark.parametrize("center", [66.75, 57.1])
@pytest.mark.parametrize("name", ANGLES)
def test_to_a_quarter_of_a_bin(name, center, side):
    geometry = tb.ParallelBeam(ANGLES[name], 128, image_shape=(side, side), center=center)
    assert tb.find_center(scan(geometry), geometry.angles) == pytest.approx(center, abs=0.25)


@pytest.mark.parametrize(
    "geometry",
    [
        tb.ParallelBeam(spread(60, 2.2), 128, image_shape=(100, 100), center=60.2),
        tb.ParallelBeam(spread(300, TURN), 128, image_shape=(200, 200), center=17.3),
        tb.FanBeam(spread(180, TURN), 96, source_to_axis=200, source_to_detector=300, center=50.4),
        tb.FanBeam(spread(60, 3.8), 96, source_to_axis=200, source_to_detector=300, center=44.7),
    ],
    ids=["limited angle", "axis near the edge", "fan", "short fan"],
)
def test_other_scanners(geometry):
    found = tb.find_center(1e-6 * scan(geometry).numpy(), geometry.replace(center=None))
    assert found == pytest.approx(geometry.center, abs=0.25)


def test_a_batch_shares_the_centre_of_its_informative_slices():
    geometry = tb.ParallelBeam(spread(90), 128, image_shape=(100, 100), center=60.5)
    batch = 10 * torch.randn(9, 90, 128)
    batch[2] = scan(geometry)
    assert tb.find_center(batch, geometry.angles) == pytest.approx(60.5, abs=0.25)


def test_it_warns_when_unsure():
    narrow = tb.ParallelBeam(spread(30, 1.5), 64, image_shape=(100, 100))
    for sinogram, angles in (
        (torch.randn(40, 64), spread(40)),
        (torch.zeros(40, 64), spread(40)),
        (scan(narrow), narrow.angles),
    ):
        with pytest.warns(UserWarning, match="[Gg]ive the center"):
            tb.find_center(sinogram, angles)
    with pytest.raises(ValueError, match=r"end in \(39, 64\)"):
        tb.find_center(torch.ones(40, 64), spread(39))
