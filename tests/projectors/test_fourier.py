import numpy as np
import oracles
import pytest
import torch
from helpers import head, spread
from oracles import relative_error

import torchbilevel as tb

ANGLES = [0.0, 0.3, np.pi / 2, 2.0, np.pi, -0.9, 4.4]
GEOMETRIES = [
    tb.ParallelBeam(ANGLES, 16),
    tb.ParallelBeam(ANGLES, 7, image_shape=(3, 5)),
    tb.ParallelBeam([0.4], 1, image_shape=(1, 1)),
    tb.ParallelBeam(ANGLES, 20, image_shape=(21, 14), pixel_size=0.01, bin_size=0.02, center=8.3),
    tb.ParallelBeam(ANGLES, 40, image_shape=(9, 12), pixel_size=2.5),
]


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_the_adjoint_is_the_exact_transpose(geometry, backend):
    geometry = geometry.replace()  # which has no plan from another backend
    projector = tb.FourierProjector(geometry)
    pixels, rays = np.prod(geometry.image_shape), np.prod(geometry.sinogram_shape)
    forward = projector(torch.eye(pixels).double().view(-1, *geometry.image_shape))
    backward = projector.adjoint(torch.eye(rays).double().view(-1, *geometry.sinogram_shape))
    assert relative_error(forward.flatten(1), backward.flatten(1).T) < 1e-10


@pytest.mark.parametrize("kind", [tb.FourierProjector, tb.RayProjector])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("pixel", "bin_size"), [(1.0, 1.0), (0.01, 0.02)])
def test_an_off_centre_gaussian(kind, dtype, pixel, bin_size):
    options = {"image_shape": (160, 171), "pixel_size": pixel, "bin_size": bin_size, "center": 70.3}
    geometry = tb.ParallelBeam(ANGLES, 150, **options)
    image, expected = oracles.gaussian(geometry, 17 * pixel, -9 * pixel, 12 * pixel)
    error = relative_error(kind(geometry)(torch.tensor(image, dtype=dtype)), expected)
    assert error < (3e-3 if kind is tb.FourierProjector else 2e-2)


@pytest.mark.parametrize("tolerance", [1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9, 1e-12])
def test_the_tolerance_holds_against_direct_sums(tolerance, backend):
    from torchbilevel.projectors.fourier import FourierPlan

    geometry, image = tb.ParallelBeam(ANGLES, 32, center=14.2), torch.randn(32, 32).double()
    period = FourierPlan(geometry, "1e-3", image).period
    frequency, axis = np.arange(1 - period // 2, period // 2) / period, np.arange(32) - 15.5
    expected = []
    for angle in ANGLES:
        u, v = frequency * np.cos(angle), frequency * np.sin(angle)
        across, down = (
            np.exp(-2j * np.pi * np.outer(u, axis)),
            np.exp(2j * np.pi * np.outer(v, axis)),
        )
        spectrum = np.einsum("kr,rc,kc->k", down, image, across) * np.sinc(u) * np.sinc(v)
        waves = np.exp(2j * np.pi * np.outer(np.arange(32) - 14.2, frequency))
        expected.append((waves @ spectrum).real / period)
    actual = tb.FourierProjector(geometry, tolerance=tolerance)(image)
    assert relative_error(actual, np.array(expected)) < tolerance


def test_corners_do_not_wrap_round_into_the_detector():
    geometry = tb.ParallelBeam([np.pi / 4], 16, image_shape=(64, 64))
    corner, _ = oracles.gaussian(geometry, 24, 24, 2)
    assert tb.FourierProjector(geometry)(torch.tensor(corner)).abs().max() < 1e-2


def test_batches_and_subsets():
    projector, x = tb.FourierProjector(GEOMETRIES[0]), torch.rand(2, 3, 16, 16).mT
    torch.testing.assert_close(projector(x)[1, 2], projector(x[1, 2].contiguous()))
    torch.testing.assert_close(projector.subset([4, 1])(x), projector(x)[..., [4, 1], :])
    assert projector(x[:0]).shape == (0, 3, 7, 16)


def test_fiba_runs_on_it():
    sinogram, geometry, truth = head()
    data = tb.LeastSquares(tb.FourierProjector(geometry), sinogram)
    x = torch.zeros(64, 64, requires_grad=True)
    optimizer = tb.optim.FIBA(
        [x], 1 / data.lipschitz(), 0.03, prior=tb.TotalVariation(), constraint=tb.NonNegative()
    )
    scheduler = tb.optim.PowerDecay(optimizer)
    for _ in range(80):
        optimizer.zero_grad()
        data(x).backward()
        optimizer.step()
        scheduler.step()
    assert relative_error(x, truth) < 0.6 * relative_error(tb.fbp(sinogram, geometry), truth)


def test_refusals():
    with pytest.raises(TypeError, match="Use RayProjector"):
        tb.FourierProjector(tb.FanBeam(spread(4), 8, source_to_axis=50, source_to_detector=90))
    with pytest.raises(ValueError, match="between"):
        tb.FourierProjector(GEOMETRIES[0], tolerance=0)


def test_threads_that_spread_samples_lose_none(threads):
    projector, y = tb.FourierProjector(tb.ParallelBeam(spread(200), 300)), torch.randn(200, 300)
    results = []
    for count in (1, 2, 5):
        threads(count)
        results.append(projector.adjoint(y))
    assert all(relative_error(result, results[0]) < 1e-6 for result in results)
