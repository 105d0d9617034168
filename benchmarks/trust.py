"""Whether the learned prior keeps values and small things, and invents none."""

import math

import cases
import torch
from timing import heading, row

import torchbilevel as tb
from torchbilevel.simulation import Phantom, add_noise

SIZE = 128
SCANS = {"dense": (128, 0.04), "sparse": (32, 0.01)}  # views and noise
DISC = (1.0, 0.8, 0.8, 0.0, 0.0, 0.0)
METHODS = {
    "learned": lambda *scan: tb.reconstruct(*scan, prior=tb.LearnedPrior()).image,
    "total variation": lambda *scan: tb.reconstruct(*scan, prior=tb.TotalVariation()).image,
    "FBP, Hann": lambda *scan: tb.fbp(*scan, filter="hann"),
}


def scanned(ellipses, kind, seed=0):
    views, noise = SCANS[kind]
    geometry = tb.ParallelBeam(cases.spread(views), SIZE)
    return add_noise(Phantom(ellipses).sinogram(geometry), noise, seed=seed), geometry


def in_a_disc(method, kind):
    """The mean of a plain disc of 1, and its largest speck."""
    values = METHODS[method](*scanned((DISC,), kind))[cases.disc(SIZE, 0.7)]
    return float(values.mean()), float((values - 1).abs().max())


def in_noise(method, kind):
    """The largest speck that pure noise leaves."""
    _, geometry = scanned((DISC,), kind)
    noise = torch.randn(geometry.sinogram_shape, generator=torch.Generator().manual_seed(0))
    return float(METHODS[method](noise, geometry).abs().max())


def contrast(method, kind, value):
    """The share of their value that spots of 2 to 5 pixels across keep. Pores are negative."""
    radii = [(1 + 0.5 * (i % 4)) * 2 / SIZE for i in range(24)]
    places = [(0.2 + 0.02 * i, 2.4 * i) for i in range(24)]
    spots = tuple(
        (value, r, r, far * math.cos(turn), far * math.sin(turn), 0.0)
        for r, (far, turn) in zip(radii, places, strict=True)
    )
    sinogram, geometry = scanned((DISC, *spots), kind, seed=1)
    truth = Phantom(spots).image(geometry)
    return float(((METHODS[method](sinogram, geometry) - 1) * truth).sum() / truth.square().sum())


def main():
    columns = "a disc's mean", "its largest speck", "that of pure noise"
    contrasts = {"faint spots": 0.25, "spots": 1.0, "faint pores": -0.25, "pores": -1.0}
    heading("What can be trusted", "scan", "method", *columns, *contrasts)
    for kind in SCANS:
        for method in METHODS:
            (mean, speck), noise = in_a_disc(method, kind), in_noise(method, kind)
            kept = (f"{contrast(method, kind, value):.0%}" for value in contrasts.values())
            row(kind, method, f"{mean:.4f}", f"{speck:.3f}", f"{noise:.3f}", *kept)
