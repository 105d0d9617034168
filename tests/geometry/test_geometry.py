import copy
import math
import pickle

import numpy as np
import pytest
import torch
from helpers import spread

import torchbilevel as tb


def test_defaults():
    geometry = tb.ParallelBeam([0, 1], 10, bin_size=0.5)
    assert (geometry.image_shape, geometry.pixel_size, geometry.center) == ((10, 10), 0.5, 4.5)
    assert tb.FanBeam([0], 10, source_to_axis=50, source_to_detector=200).pixel_size == 0.25


def test_a_geometry_is_a_frozen_value():
    angles = spread(5)
    geometry = tb.FanBeam(angles, 8, source_to_axis=30, source_to_detector=40)
    angles += 1
    geometry.angles.zero_()
    assert torch.equal(geometry.angles, spread(5))
    assert {geometry, copy.deepcopy(geometry), pickle.loads(pickle.dumps(geometry))} == {geometry}
    assert geometry.replace(center=1) != geometry
    with pytest.raises(AttributeError, match="frozen"):
        geometry.bins = 3


def test_degrees_given_as_radians_warn_but_a_real_scan_does_not(recwarn):
    tb.ParallelBeam(np.linspace(292.2, 295.3, 360), 8)
    assert not recwarn
    with pytest.warns(UserWarning, match="look like degrees"):
        tb.ParallelBeam(torch.arange(180), 8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"angles": []}, "one angle for each view"),
        ({"angles": [[0.0]]}, "one angle for each view"),
        ({"angles": [math.nan]}, "NaN"),
        ({"angles": "abc"}, "sequence of numbers"),
        ({"angles": torch.zeros(2, requires_grad=True)}, "no gradient with respect to angles"),
        ({"bins": 0}, "at least 1"),
        ({"bins": 2.5}, "whole number"),
        ({"bins": 2**40}, "at most"),
        ({"image_shape": 4}, r"\(rows, columns\)"),
        ({"pixel_size": -1}, "positive"),
        ({"pixel_size": 1e-12}, "one unit"),
        ({"center": math.inf}, "finite"),
        ({"center": 1e300}, "far off"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tb.ParallelBeam(**{"angles": [0.0], "bins": 4} | arguments)


def test_a_source_inside_the_image_or_beyond_the_detector_is_refused():
    with pytest.raises(ValueError, match="pass through"):
        tb.FanBeam([0], 64, source_to_axis=10, source_to_detector=10)
    with pytest.raises(ValueError, match="from the source"):
        tb.FanBeam([0], 4, source_to_axis=100, source_to_detector=50)
