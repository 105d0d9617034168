import pytest
import torch
from helpers import spread

import torchbilevel as tb
from torchbilevel.simulation import Ellipsoids, Phantom, add_noise
from torchbilevel.solving.problem import Problem
from torchbilevel.tuning import neighbours

GEOMETRY = tb.ParallelBeam(spread(24), 48)


def are_alike(sinograms, noise):
    data = add_noise(sinograms, noise, ndim=3)
    return neighbours.are_alike(Problem(data, GEOMETRY, tb.TotalVariation(), None))


@pytest.mark.parametrize("noise", [0.005, 0.03])
@pytest.mark.parametrize("seed", range(4))
def test_a_volume_is_told_from_unrelated_images_with_one_outline(seed, noise):
    volume = Ellipsoids.random(seed).sinogram(GEOMETRY, slices=12)
    unrelated = torch.stack([Phantom.random(12 * seed + i).sinogram(GEOMETRY) for i in range(12)])
    assert are_alike(volume, noise)
    assert are_alike(volume[:1].expand(12, -1, -1), noise)
    assert not are_alike(unrelated, noise)
