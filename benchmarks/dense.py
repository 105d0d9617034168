"""Dense scans: whole reconstructions in units of ASTRA's forward plus back projection."""

import math
import os

import cases
import torch
from peers import astra_pair_seconds
from timing import heading, row, seconds, timed

import torchbilevel as tb

NOISE = 0.03


def pair_seconds(geometry):
    """ASTRA's time grows with the views, so a tenth of them is timed."""
    return 10 * astra_pair_seconds(geometry.subset(slice(None, None, 10)))


def striped(case):
    offsets = torch.randn(case.geometry.bins, generator=torch.Generator().manual_seed(0))
    sinogram = case.sinogram + 0.02 * case.sinogram.square().mean().sqrt() * offsets
    return cases.Case(sinogram, case.geometry, case.truth)


def real():
    """Seven views of eight, on an image with room for all that they see."""
    case = cases.real("dendrite-i12", 8, center=629.4)
    sinogram, geometry = case.unseen
    return cases.Case(
        sinogram, geometry.replace(image_shape=(1640, 1640)), unseen=(case.sinogram, case.geometry)
    )


def measure(name, case):
    pair, arguments = pair_seconds(case.geometry), (case.sinogram, case.geometry)
    result, whole = timed(lambda: tb.reconstruct(*arguments))
    further = timed(lambda: tb.reconstruct(*arguments, settings=result.settings))[1]
    fbp = timed(lambda: tb.fbp(case.sinogram, case.geometry.replace()))[1]
    cells = [f"{time / pair:.3f} ({time:.2f} s)" for time in (whole, further, fbp)]
    row(name, f"{pair:.0f} s", *cells, result.settings.learned, f"{case.error(result.image):.4f}")


def convolution():
    """RᵀR as one convolution needs at least an FFT and its inverse at twice the image's side."""
    heading("One gradient", "case", "Fourier pair", "the FFTs of a convolution")
    for size, views in ((1024, 900), (2048, 1800)):
        R = tb.FourierProjector(tb.ParallelBeam(cases.spread(views), size))
        x, padded = torch.rand(size, size), torch.rand(2 * size, 2 * size)
        pair = seconds(lambda R=R, x=x: R.adjoint(R(x)))
        both = seconds(lambda padded=padded: torch.fft.irfft2(torch.fft.rfft2(padded)))
        row(f"{size}², {views:,} views", f"{1e3 * pair:.0f} ms", f"{1e3 * both:.0f} ms")


def fan_against_parallel():
    bins, views = 1944, 3600
    lengths = {"source_to_axis": 2 * bins, "source_to_detector": 2 * bins}
    fan = tb.FanBeam(cases.spread(views, 2 * math.pi), bins, **lengths)
    sinogram = torch.rand(views, bins)
    times = [
        seconds(lambda g=geometry: tb.fbp(sinogram, g), budget=3)
        for geometry in (tb.ParallelBeam(cases.spread(views), bins), fan)
    ]
    heading(f"FBP of {bins:,} bins and {views:,} views", "parallel", "fan", "ratio")
    row(*(f"{time:.2f} s" for time in times), f"{times[1] / times[0]:.2f}")


def main():
    small = cases.ellipses(cases.HEAD, cases.spread(30), NOISE, 64)
    tb.reconstruct(small.sinogram, small.geometry)  # which loads the modules
    columns = "case", "a pair", "whole default", "a further slice", "FBP", "learned", "error"
    heading("Dense scans with 3% noise, in pairs", *columns)
    measure("head, 1024², 900 views", cases.ellipses(cases.HEAD, cases.spread(900), NOISE, 1024))
    measure("gravel, 1024², 900 views", cases.photograph("gravel", 900, NOISE, size=1024))
    large = cases.ellipses(cases.HEAD, cases.spread(1800), NOISE, 2048)
    measure("head, 2048², 1,800 views", large)
    measure("the same with stripes", striped(large))
    measure("head, 2048², 200 views", cases.ellipses(cases.HEAD, cases.spread(200), NOISE, 2048))
    if "TORCHBILEVEL_SCANS" in os.environ:
        measure("dendrites, 1640², 315 views: on 45 others", real())
    convolution()
    fan_against_parallel()
