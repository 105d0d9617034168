"""The learned prior keeps values and small things, and invents none."""

import warnings

import pytest
import torch
import trust
from helpers import head
from oracles import relative_error

import torchbilevel as tb

pytestmark = pytest.mark.parametrize("kind", trust.SCANS)


def test_a_plain_disc_keeps_its_value_and_gets_no_specks(kind):
    (mean, speck), (_, filtered) = (trust.in_a_disc(m, kind) for m in ("learned", "FBP, Hann"))
    assert mean == pytest.approx(1, abs=0.005)
    assert speck < filtered / 3


def test_nothing_appears_in_pure_noise(kind):
    with warnings.catch_warnings(action="ignore"):
        assert trust.in_noise("learned", kind) < trust.in_noise("FBP, Hann", kind) / 3


@pytest.mark.parametrize("value", [0.25, -1.0])
def test_spots_and_pores_keep_the_contrast_that_total_variation_keeps(kind, value):
    learned, rival = (trust.contrast(m, kind, value) for m in ("learned", "total variation"))
    assert rival <= learned < 1.05


def test_the_image_scales_exactly_with_the_data(kind):
    sinogram, geometry, _ = head(48, 48 if kind == "dense" else 12)
    result = tb.reconstruct(sinogram, geometry, prior=tb.LearnedPrior())
    for factor in (2.0**-20, 2.0**20):
        scales = {key: factor * getattr(result.settings, key) for key in ("weight", "level")}
        settings = result.settings.model_copy(update=scales)
        scaled = tb.reconstruct(factor * sinogram, geometry, settings=settings).image
        assert torch.equal(scaled, factor * result.image)
    image = tb.reconstruct(3e-5 * sinogram, geometry, prior=tb.LearnedPrior()).image
    assert relative_error(image / 3e-5, result.image) < 3e-3
