"""The fast scheme and the Fourier operator, against the plain scheme and independent solvers."""

import math

import cvxpy
import numpy as np
import oracles
import pytest
import torch
from helpers import cli, cone_beam, head, raw_scan, read_slices, same_slices, spread, write_exchange
from oracles import relative_error

import torchbilevel as tb
from torchbilevel.objectives.denoising import ResumedProx
from torchbilevel.simulation import Phantom, add_noise

FAST = {"scheme": "fast", "operator": "fourier"}


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("shape", [(9, 13), (70, 3)])
def test_the_resumed_prox_reaches_cvxpys(backend, shape, periodic):
    noisy, x = np.random.default_rng(0).normal(0.3, 1, shape), cvxpy.Variable(math.prod(shape))
    differences = cvxpy.vstack(
        [d @ x for d in oracles.difference_matrices(*shape, periodic=periodic)]
    )
    objective = cvxpy.sum_squares(x - noisy.ravel()) / 2 + 0.3 * cvxpy.sum(
        cvxpy.norm(differences, axis=0)
    )
    cvxpy.Problem(cvxpy.Minimize(objective), [x >= 0, x <= 1]).solve()
    prox = ResumedProx(tb.TotalVariation(periodic=periodic), tb.Box(0, 1))
    for _ in range(60):
        result = prox.step(torch.tensor(noisy, device=backend.device), 0.3)
    assert relative_error(result.flatten(), x.value) < 2e-3


def test_the_size_alone_picks_the_operator():
    sinogram, geometry, truth = head(512, 260, 0.03)
    result = tb.reconstruct(sinogram, geometry, prior=tb.TotalVariation())
    assert (result.settings.operator, result.settings.scheme) == ("fourier", "fast")
    assert result.settings.iterations <= 25
    plain = tb.reconstruct(
        sinogram, geometry, settings=result.settings, scheme="plain", operator="ray", iterations=60
    )
    assert relative_error(result.image, truth) < relative_error(plain.image, truth)
    assert tb.reconstruct(*head()[:2]).settings.operator == "ray"
    wavelet = tb.reconstruct(
        sinogram, geometry, settings=result.settings, prior=tb.WaveletL1(), iterations=30
    )
    assert wavelet.settings.scheme == "plain"


UNEVEN = math.pi * torch.rand(150, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
SCANS = {
    "uneven": tb.ParallelBeam(UNEVEN, 160),
    "half acquisition": tb.ParallelBeam(
        spread(300, 2 * math.pi), 100, center=19.7, image_shape=(160, 160)
    ),
    "shifted": tb.ParallelBeam(
        spread(150), 170, image_shape=(160, 160), shifts=2 * torch.randn(150).tanh()
    ),
    "wedge": tb.ParallelBeam(spread(120, 2.4), 160),
}


@pytest.mark.parametrize("name", [*SCANS, "masked", "cut off", "striped"])
def test_the_fast_scheme_is_about_as_good_as_the_plain(name):
    geometry, options = SCANS.get(name, tb.ParallelBeam(spread(150), 160)), {}
    options["prior"] = tb.TotalVariation()
    scanned = geometry.replace(image_shape=(210, 210)) if name == "cut off" else geometry
    sinogram, truth = (
        add_noise(Phantom.eggs(3).sinogram(scanned), 0.03),
        Phantom.eggs(3).image(scanned),
    )
    if name == "masked":
        options["weights"] = (torch.rand(sinogram.shape) > 0.2) & (torch.arange(160) // 8 != 7)
    elif name == "striped":
        sinogram += 0.02 * sinogram.max() * torch.randn(160)
    inner = slice(None) if name != "cut off" else slice(25, -25)
    plain, fast = (
        relative_error(
            tb.reconstruct(sinogram, geometry, **options, **more).image[24:-24, 24:-24],
            truth[inner, inner][24:-24, 24:-24],
        )
        for more in ({}, FAST)
    )
    assert fast < 1.2 * plain


def test_fourier_fbp_agrees_with_interpolation_and_has_a_gradient():
    geometry = tb.ParallelBeam(spread(90), 64, bin_size=0.02, center=30.2, shifts=torch.randn(90))
    image, sinogram = oracles.gaussian(geometry, 0.1, -0.06, 0.08)
    assert (
        relative_error(tb.fbp(torch.tensor(sinogram), geometry, operator="fourier"), image) < 0.025
    )
    small = tb.ParallelBeam(spread(3), 5)
    sinogram = torch.rand(3, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda b: tb.fbp(b, small, operator="fourier"), sinogram)


def test_slices_do_not_depend_on_slabs_and_on_threads_only_to_rounding(tmp_path, threads):
    scan = write_exchange(tmp_path / "scan.h5", raw_scan(5)[0])
    arguments = "reconstruct", scan, "--scheme", "fast", "--operator", "fourier", "-o"
    cli(*arguments, tmp_path / "a")
    cli(*arguments, tmp_path / "b", "--memory", 1e-6)
    assert same_slices(tmp_path / "a", tmp_path / "b")
    threads(3)
    cli(*arguments, tmp_path / "c", "--config", tmp_path / "a/settings.toml")
    one, other = (np.array([*read_slices(tmp_path / name).values()]) for name in "ac")
    assert relative_error(other, one) < 1e-5


def test_what_cannot_be_fast_is_refused():
    sinogram, geometry, _ = head()
    with pytest.raises(ValueError, match="The fast scheme needs"):
        tb.reconstruct(sinogram, geometry, scheme="fast", data_term="huber")
    with pytest.raises(TypeError, match="rays in one plane only"):
        tb.reconstruct(sinogram.expand(4, -1, -1), cone_beam(64, 30, 4), operator="fourier")
