"""Gradients against central differences, and what training with them reaches."""

import math

import torch
from cases import HEAD, spread
from timing import heading, row, seconds
from torch.nn.functional import mse_loss

import torchbilevel as tb
from torchbilevel.simulation import Phantom, add_noise

GEOMETRY = tb.ParallelBeam(spread(20), 32)
R, POSITIVE = tb.RayProjector(GEOMETRY), tb.NonNegative()
TRUTHS = torch.stack([Phantom.random(i).image(GEOMETRY) for i in range(4)]).double()
SINOGRAMS = add_noise(R(TRUTHS), 0.01)


def unrolled(iterations, mu):
    options = {"prior": tb.TotalVariation(), "constraint": POSITIVE}
    return tb.nn.UnrolledFIBA(R, iterations, R.norm() ** -2, mu, **options).double()


@torch.no_grad()
def loss(iterations, mu):
    return float(mse_loss(unrolled(iterations, mu)(SINOGRAMS), TRUTHS))


def through_total_variation():
    factors = (1 / 5, 1 / 2, 2, 5)
    titles = [f"{factor:g} x the best μ" for factor in factors]
    heading("The gradient in log μ, over a central difference", "iterations", "best μ", *titles)
    for iterations in (8, 30, 100):
        best = min((0.002 * 2 ** (k / 2) for k in range(14)), key=lambda mu: loss(iterations, mu))
        cells = []
        for mu in (factor * best for factor in factors):
            model = unrolled(iterations, mu)
            mse_loss(model(SINOGRAMS), TRUTHS).backward()
            above, below = (loss(iterations, mu * math.exp(step)) for step in (0.1, -0.1))
            cells.append(f"{model.mu_gains.grad.sum() / ((above - below) / 0.2):.2f}")
        row(iterations, f"{best:.3f}", *cells)
        if iterations == 8:
            least = loss(8, best)
    model = unrolled(8, 0.05)
    trained = train(model.parameters(), lambda: mse_loss(model(SINOGRAMS), TRUTHS), 0.05, 40)
    print(
        f"\n40 steps of Adam on 8 iterations' stepsizes: {trained / least:.2f} of the best μ's loss"
    )


def train(parameters, objective, lr, steps):
    optimizer = torch.optim.Adam(parameters, lr)
    for _ in range(steps):
        optimizer.zero_grad()
        objective().backward()
        optimizer.step()
    return objective().item()


def through_the_minimiser():
    options = {"prior": tb.TotalVariation(epsilon=0.01), "constraint": POSITIVE, "tolerance": 1e-3}
    layer, log_weight = (
        tb.nn.Minimizer(R, weight=1.0, **options),
        torch.zeros((), requires_grad=True),
    )

    def error(weight):
        return (layer(SINOGRAMS, weight=weight) - TRUTHS).norm()

    best = min(float(error(0.04 * 2 ** (k / 2))) for k in range(9))
    trained = train([log_weight], lambda: error(log_weight.exp()), 0.15, 20)
    print(
        f"20 steps of Adam on the minimiser's weight: {trained / best:.3f} of a sweep's best error"
    )


def through_reconstruct():
    geometry = tb.ParallelBeam(spread(48), 128)
    sinogram = add_noise(HEAD.sinogram(geometry), 0.02).double().requires_grad_()
    result, truth = tb.reconstruct(sinogram, geometry), HEAD.image(geometry).double()
    (gradient,) = torch.autograd.grad(mse_loss(result.image, truth), sinogram)
    direction = sinogram.detach() - HEAD.sinogram(geometry)
    above, below = (
        mse_loss(
            tb.reconstruct(
                sinogram.detach() + step * direction, geometry, settings=result.settings
            ).image,
            truth,
        )
        for step in (0.1, -0.1)
    )
    ratio = (gradient * direction).sum() / ((above - below) / 0.2)
    print(f"reconstruct's derivative along the noise: {ratio:.2f} of a central difference")


def into_the_geometry():
    projector, x = tb.RayProjector(tb.ParallelBeam(spread(180), 512)), torch.rand(512, 512)
    angles, center = (
        projector.geometry.angles.requires_grad_(),
        torch.tensor(255.5).requires_grad_(),
    )
    both = seconds(lambda: projector(x, angles=angles, center=center).square().sum().backward())
    print(f"Geometry gradients cost {both / seconds(lambda: projector(x)):.1f} projections")


def at_low_dose():
    geometry = tb.ParallelBeam(spread(90), 64)
    projector, scale = tb.RayProjector(geometry), 3 / HEAD.sinogram(geometry).max()
    truth, means = scale * HEAD.image(geometry), 30 * (-scale * HEAD.sinogram(geometry)).exp()
    counts = torch.poisson(means, torch.Generator().manual_seed(0))
    terms = {
        "Poisson": tb.Poisson(projector, counts, flat=30.0),
        "least squares": tb.LeastSquares(projector, -(counts.clamp(min=0.5) / 30).log()),
    }

    def error(data, weight):
        lr, x = 1 / data.lipschitz(), torch.zeros(64, 64)
        mu = lr * weight * (30 if isinstance(data, tb.Poisson) else 6)
        optimizer = tb.optim.FIBA(
            [x], lr, mu, prior=tb.TotalVariation(), constraint=POSITIVE, zeta=1e20
        )
        for _ in range(250):
            x.grad = data.gradient(x)
            optimizer.step()
        return float((x - truth).norm() / truth.norm())

    heading("30 photons a ray, with TV at its best weight", *terms)
    row(*(f"{min(error(d, 0.03 * 2 ** (k / 2)) for k in range(11)):.3f}" for d in terms.values()))


def main():
    through_total_variation()
    through_the_minimiser()
    through_reconstruct()
    into_the_geometry()
    at_low_dose()
