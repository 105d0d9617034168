"""The projectors against ASTRA, FINUFFT and deepinv."""

import math
import os

import numpy as np
import torch
from cases import spread
from peers import astra_pair_seconds
from timing import heading, row, seconds

import torchbilevel as tb
from torchbilevel.core import library


def pair_seconds(projector, slices=1, device="cpu", **options):
    x = torch.rand(slices, *projector.geometry.image_shape, device=device)
    return seconds(lambda: projector.adjoint(projector(x)), **options) / slices


def floor_seconds(geometry):
    """One multiply-add for each intersection, each way, at the rate of a dense matrix product."""
    matrix = torch.rand(2048, 2048)
    rate = 2048**3 / seconds(lambda: matrix @ matrix, budget=0.5)
    lengths = (
        tb.RayProjector(geometry)(torch.ones(geometry.image_shape)).sum(1) / geometry.pixel_size
    )
    return (
        2
        * float(lengths @ (geometry.angles.cos().abs() + geometry.angles.sin().abs()).float())
        / rate
    )


def against_astra():
    fan = {"source_to_axis": 410.66, "source_to_detector": 553.74, "bin_size": 0.2}
    paper = tb.ParallelBeam(spread(200), 2048)
    cases = {
        "512², 64 views": (tb.ParallelBeam(spread(64), 512), 1),
        "2048², 200 views": (paper, 1),
        "2048², 200 views, each of 16 slices": (paper, 16),
        "fan, 512², 721 views": (
            tb.FanBeam(spread(721, 2 * math.pi), 560, image_shape=(512, 512), **fan),
            1,
        ),
    }
    builds, threads = (
        [name for name in library.instruction_sets() if name != "portable"] or ["portable"],
        torch.get_num_threads(),
    )
    variants = [(build, count) for build in builds for count in sorted({threads, 1}, reverse=True)]
    titles = [f"{build}, {count} thread{'s' * (count > 1)}" for build, count in variants]
    heading(
        "Forward plus adjoint: times as fast as ASTRA",
        "case",
        "ASTRA",
        *titles,
        "above the floor",
        "GPU",
    )
    for name, (geometry, slices) in cases.items():
        peer, projector, times = (
            astra_pair_seconds(geometry),
            tb.RayProjector(geometry, backend="native"),
            [],
        )
        for os.environ["TORCHBILEVEL_ISA"], count in variants:
            torch.set_num_threads(count)
            times.append(pair_seconds(projector, slices, budget=3, warm=slices == 1))
        del os.environ["TORCHBILEVEL_ISA"]
        torch.set_num_threads(threads)
        gpu = (
            f"{peer / pair_seconds(projector, slices, 'cuda'):.0f} x"
            if torch.cuda.is_available()
            else "none"
        )
        ratios = [f"{peer / time:.0f} x ({1e3 * time:.0f} ms)" for time in times]
        row(name, f"{peer:.2f} s", *ratios, f"{times[0] / floor_seconds(geometry):.0f} x", gpu)


def scaling():
    heading("Cost for each pixel and view, relative to the first", "case", "ratio")
    first = None
    for size, views in ((512, 200), (2048, 200), (4096, 200), (1024, 1800), (4096, 1800)):
        projector = tb.RayProjector(tb.ParallelBeam(spread(views), size))
        cost = pair_seconds(projector, warm=False) / (size**2 * views)
        first = first or cost
        row(f"{size}², {views:,} views", f"{cost / first:.2f}")


def against_finufft():
    """The peer evaluates the same samples of the spectrum, from a plan made beforehand."""
    import finufft

    size, views, period = 2048, 200, 2500
    angles, x = spread(views).numpy(), torch.rand(size, size)
    cycles = np.arange(period // 2) / period
    across, down = np.outer(np.cos(angles), cycles), -np.outer(np.sin(angles), cycles)
    shift = (across + down) / 2 + cycles * (size - 1) / 2
    factor = torch.tensor(np.sinc(across) * np.sinc(down) * np.exp(-2j * np.pi * shift)).cfloat()
    projector = tb.FourierProjector(tb.ParallelBeam(angles, size))
    heading(
        "Fourier projection at 2048², 200 views",
        "FINUFFT's oversampling",
        "times as fast",
        "difference",
    )
    for oversampling in (1.25, 2.0):
        options = {"eps": 1e-3, "isign": -1, "dtype": "complex64", "upsampfac": oversampling}
        plan = finufft.Plan(2, (size, size), nthreads=torch.get_num_threads(), **options)
        plan.setpts(*((2 * np.pi * k).astype(np.float32).ravel() for k in (down, across)))

        def peer(plan=plan):
            samples = torch.from_numpy(plan.execute(x.cfloat().numpy())).view(views, -1)
            return torch.fft.irfft(samples * factor, period)[:, :size]

        difference = (peer() - projector(x)).norm() / peer().norm()
        row(
            oversampling,
            f"{seconds(peer) / seconds(lambda: projector(x)):.1f} x",
            f"{difference:.0e}",
        )


def against_deepinv():
    import deepinv

    x = torch.rand(8, 1, 256, 256, requires_grad=True)
    peer = deepinv.physics.Tomography(angles=60, img_width=256, normalize=False)
    ours = tb.RayProjector(tb.ParallelBeam(spread(60), peer.A(x).shape[-2], image_shape=(256, 256)))
    times = [seconds(lambda f=f: f(x).square().sum().backward(), budget=3) for f in (peer.A, ours)]
    heading("A training step: 8 images of 256², 60 views", "deepinv", "times as fast")
    row(f"{times[0]:.2f} s", f"{times[0] / times[1]:.0f} x")


def main():
    against_astra()
    scaling()
    against_finufft()
    against_deepinv()
