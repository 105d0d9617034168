import math

import cvxpy
import numpy as np
import oracles
import pytest
import pywt
import torch
from helpers import spread
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from oracles import relative_error

import torchbilevel as tb
from torchbilevel.objectives.denoising import ResumedProx

GEOMETRY = tb.ParallelBeam(spread(7), 6, image_shape=(4, 5))
MATRIX = oracles.dense_matrix(GEOMETRY)
R = tb.RayProjector(GEOMETRY)
TERMS = {
    "least squares": (tb.LeastSquares, lambda r: r**2 / 2),
    "huber": (
        lambda *a, **k: tb.Huber(*a, delta=0.7, **k),
        lambda r: np.where(abs(r) < 0.7, r**2 / 2, 0.7 * abs(r) - 0.7**2 / 2),
    ),
    "l1": (tb.L1, abs),
}
PRIORS = {
    "tv": tb.TotalVariation(),
    "tv, reflecting": tb.TotalVariation(steps=3, periodic=False),
    "haar": tb.WaveletL1(),
    "db2": tb.WaveletL1("db2", levels=2),
    "function": tb.Prior(lambda x: x.square().sum((-2, -1)), steps=2),
}


def doubles(*shape):
    return torch.randn(*shape, dtype=torch.float64)


@pytest.mark.parametrize("name", TERMS)
def test_data_terms(name):
    make, penalty = TERMS[name]
    x, b, weights = doubles(3, 4, 5).requires_grad_(), doubles(3, 7, 6), doubles(7, 1).abs()
    data = make(R, b, weights=weights)
    residual = (x.detach().flatten(1).numpy() @ MATRIX.T).reshape(3, 7, 6) - b.numpy()
    assert relative_error(data(x), (weights.numpy() * penalty(residual)).sum((1, 2))) < 1e-12
    torch.testing.assert_close(data.subset([5, 0, 3])(x) + data.subset([1, 2, 4, 6])(x), data(x))
    assert torch.autograd.gradcheck(data, x)
    torch.testing.assert_close(data.gradient(x), torch.autograd.grad(data(x).sum(), x)[0])


def test_hubers_default_is_the_norm_of_the_whole_sinogram():
    b, x = doubles(7, 6), 100 * doubles(4, 5)
    default, explicit = tb.Huber(R, b), tb.Huber(R, b, delta=float(b.norm()))
    torch.testing.assert_close(default(x), explicit(x))
    torch.testing.assert_close(default.subset([1])(x), explicit.subset([1])(x))
    assert default(x) < tb.LeastSquares(R, b)(x)


def test_lipschitz_constants():
    b, weights = doubles(7, 6), doubles(7, 6).abs()
    exact = np.linalg.norm(weights.sqrt().view(-1, 1).numpy() * MATRIX, 2) ** 2
    assert 1 <= tb.LeastSquares(R, b, weights=weights).lipschitz() / exact <= 1.04
    assert 1 <= tb.Huber(R, b).lipschitz() / np.linalg.norm(MATRIX, 2) ** 2 <= 1.04
    with pytest.raises(ValueError, match="not smooth"):
        tb.L1(R, b).lipschitz()


def test_nan_needs_a_mask():
    b, x = doubles(7, 6), doubles(4, 5).requires_grad_()
    b[2, 3] = math.nan
    with pytest.raises(ValueError, match="1 values that are NaN"):
        tb.LeastSquares(R, b)
    tb.LeastSquares(R, b, weights=b.isfinite())(x).backward()
    assert x.grad.isfinite().all()
    for weights, message in ((-torch.ones(1), "negative"), (torch.ones(7), "broadcast")):
        with pytest.raises(ValueError, match=message):
            tb.LeastSquares(R, b, weights=weights)


@pytest.mark.parametrize("name", PRIORS)
def test_priors_treat_each_image_alone_and_step_downhill(name):
    prior, x = PRIORS[name], doubles(4, 3, 16, 17)
    before = x.clone()
    values, stepped = prior(x), prior.step(x, 0.01)
    assert values.shape == (4, 3)
    assert torch.equal(x, before)
    assert (prior(stepped) < values).all()
    torch.testing.assert_close(
        (prior(x[2, 1]), prior.step(x[2, 1], 0.01)), (values[2, 1], stepped[2, 1])
    )
    torch.testing.assert_close(prior.step(x, 0.0), x)
    with pytest.raises(ValueError, match="negative"):
        prior.step(x, -1.0)


@pytest.mark.parametrize("name", PRIORS)
def test_priors_are_finite_on_flat_images(name):
    prior, x = PRIORS[name], torch.zeros(4, 4, requires_grad=True)
    (gradient,) = torch.autograd.grad(prior(x), x, create_graph=True)
    assert not gradient.any()
    assert not prior.step(x.detach(), 1.0).any()
    (gradient.square().sum() + prior.step(x, 1.0).sum()).backward()
    assert x.grad.isfinite().all()


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([(1, 1), (1, 9), (2, 2), (7, 1), (5, 17), (70, 9), (6, 60)]),
    st.integers(1, 11),
    st.booleans(),
)
def test_total_variation_matches_the_formulas(backend, shape, steps, periodic):
    prior, x = tb.TotalVariation(steps=steps, periodic=periodic), doubles(*shape)
    expected = oracles.total_variation_steps(x.numpy(), 0.01, steps, periodic)
    for dtype, tolerance in ((torch.float64, 1e-12), (torch.float32, 1e-5)):
        image = x.to(backend.device, dtype)
        assert relative_error(prior.step(image, 0.01), expected) < tolerance
        assert float(prior(image)) == pytest.approx(
            oracles.total_variation(x.numpy(), periodic), tolerance
        )


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize(
    ("shape", "steps"), [((1, 1, 1), 2), ((2, 3, 17), 7), ((5, 70, 2), 3), ((133, 2, 3), 4)]
)
def test_total_variation_across_slices_matches_the_formulas(backend, shape, steps, periodic):
    prior, x = tb.TotalVariation(steps=steps, periodic=periodic, ndim=3), doubles(2, *shape)
    expected = oracles.total_variation_steps(x[1].numpy(), 0.01, steps, periodic)
    value = oracles.total_variation(x[1].numpy(), periodic)
    for dtype, tolerance in ((torch.float64, 1e-12), (torch.float32, 1e-5)):
        volumes = x.to(backend.device, dtype)
        assert relative_error(prior.step(volumes, 0.01)[1], expected) < tolerance
        assert float(prior(volumes)[1]) == pytest.approx(value, tolerance)
    with pytest.raises(ValueError, match="takes volumes"):
        prior(x[0, 0])


def exact_prox(x, weight, periodic=True, low=None):
    y, matrices = (
        cvxpy.Variable(x.numel()),
        oracles.difference_matrices(*x.shape, periodic=periodic),
    )
    variation = cvxpy.sum(cvxpy.norm(cvxpy.vstack([d @ y for d in matrices]), axis=0))
    objective = cvxpy.Minimize(weight * variation + cvxpy.sum_squares(y - x.numpy().ravel()) / 2)
    cvxpy.Problem(objective, [] if low is None else [y >= low]).solve()
    return y.value.reshape(x.shape)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("shape", [(6, 9), (3, 4, 9)])
def test_the_resumed_prox_reaches_the_exact_one(backend, shape, periodic):
    x, prior = doubles(2, *shape), tb.TotalVariation(ndim=len(shape), periodic=periodic)
    prox = ResumedProx(prior, tb.NonNegative())
    for _ in range(25):
        result = prox.step(x.to(backend.device), 0.2)
    assert relative_error(result[1], exact_prox(x[1], 0.2, periodic, 0)) < 1e-3


@pytest.mark.parametrize("periodic", [True, False])
def test_the_fused_prox_has_no_seam_between_its_blocks(periodic):
    x, prior = doubles(131, 70, 9), tb.TotalVariation(ndim=3, periodic=periodic)
    fused, plain = ResumedProx(prior, None), ResumedProx(prior, None)
    for _ in range(2):
        expected = plain.step(x.clone().requires_grad_(), 0.3)
        assert relative_error(fused.step(x, 0.3), expected) < 1e-12


def test_flat_parts_add_nothing_to_the_subgradient(backend):
    x = torch.zeros(6, 7, dtype=torch.float64)
    x[2:4, 3:] = 1
    stepped = tb.TotalVariation(steps=1).step(x.to(backend.device), 0.1)
    assert relative_error(stepped, oracles.total_variation_steps(x.numpy(), 0.1, 1)) < 1e-14


@pytest.mark.parametrize("shape", [(6, 7), (3, 4, 5)])
def test_the_prox_of_total_variation(shape):
    x = doubles(*shape)
    assert (
        relative_error(tb.TotalVariation(ndim=len(shape)).prox(x, 0.2), exact_prox(x, 0.2)) < 2e-3
    )


@pytest.mark.parametrize("wavelet", ["haar", "db2", "db3", "coif1"])
@pytest.mark.parametrize("shape", [(8, 8), (20, 20), (7, 10), (9, 9), (1, 5), (3, 2)])
def test_the_wavelet_step_is_the_exact_prox(wavelet, shape):
    from torchbilevel.objectives.wavelet import _analyse

    prior, x, size = tb.WaveletL1(wavelet), doubles(*shape), math.prod(shape)
    rows = (
        _analyse(torch.eye(size).double().view(size, *shape), wavelet, prior._depth(x)).flatten(1).T
    )
    assert relative_error(rows @ rows.T, np.eye(size)) < 1e-12
    coefficients = rows @ x.flatten()
    torch.testing.assert_close(prior(x), coefficients.abs().sum())
    shrunk = torch.nn.functional.softshrink(coefficients, 0.4)
    torch.testing.assert_close(prior.step(x, 0.4).flatten(), rows.T @ shrunk)


def test_haar_is_pywavelets_at_full_depth():
    x = doubles(16, 16)
    coefficients, _ = pywt.coeffs_to_array(pywt.wavedec2(x.numpy(), "haar", level=4))
    assert float(tb.WaveletL1()(x)) == pytest.approx(abs(coefficients).sum())
    with pytest.raises(ValueError, match="orthogonal"):
        tb.WaveletL1("bior2.2")
    with pytest.raises(ValueError, match="halved only 4 times"):
        tb.WaveletL1(levels=5)(x)


def test_any_step_is_repeated_with_shrinking_sizes():
    x = doubles(3, 3)
    ridge = tb.Prior(lambda x: x.square().sum((-2, -1)) / 2, steps=3)
    torch.testing.assert_close(ridge.step(x, 0.6), x * 0.4 * 0.7 * 0.8)
    proximal = tb.Prior(prox=lambda x, w: x / (1 + w), steps=2)
    torch.testing.assert_close(proximal.step(x, 1.0), x / 3)
    with pytest.raises(NotImplementedError, match="no value"):
        proximal(x)
    with pytest.raises(NotImplementedError, match="no proximal map"):
        ridge.prox(x, 1.0)


def test_constraints():
    x = torch.tensor([-1.0, 0.5, 3.0])
    assert tb.NonNegative().project(x).tolist() == [0, 0.5, 3]
    assert tb.Box(-math.inf, 1).project(x).tolist() == [-1, 0.5, 1]
    with pytest.raises(ValueError, match="Swap"):
        tb.Box(1, 0)
