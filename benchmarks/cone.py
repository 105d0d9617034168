"""The cone beam against RTK, and volumes against the best fixed weights."""

import math
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
import tuned_tv
from cases import Case, spread
from peers import Rtk
from timing import heading, row, seconds, timed

import torchbilevel as tb
from torchbilevel.simulation import Ellipsoids, add_noise

WALNUT = {"source_to_axis": 210.66, "source_to_detector": 553.74, "bin_size": 0.4}


def scanner(size, views, rows=None, widths=2.0):
    """The source is so many of the volume's widths from the axis."""
    distances = {"source_to_axis": widths * size, "source_to_detector": 2 * widths * size}
    return tb.ConeBeam(spread(views, 2 * math.pi), size, rows or size, bin_size=2.0, **distances)


def simulated(phantom, geometry, noise, slices=None):
    sinogram = add_noise(phantom.sinogram(geometry, slices=slices), noise, ndim=3)
    return Case(sinogram, geometry, phantom.image(geometry, slices=slices))


HEAD = Ellipsoids.shepp_logan()
VOLUMES = {
    "cone, head, 64³, 20 views, 3%": lambda: simulated(HEAD, scanner(64, 20), 0.03),
    "cone, ellipsoids, 64³, 24 views, 10%": lambda: simulated(
        Ellipsoids.random(1), scanner(64, 24), 0.1
    ),
    "cone, ellipsoids, 64³, 120 views, 5%": lambda: simulated(
        Ellipsoids.random(2), scanner(64, 120), 0.05
    ),
    "parallel, 24 x 128², 32 views, 2%": lambda: simulated(
        Ellipsoids.random(3), tb.ParallelBeam(spread(32), 128), 0.02, 24
    ),
    "parallel, 24 x 128², 32 views, 10%": lambda: simulated(
        Ellipsoids.random(4), tb.ParallelBeam(spread(32), 128), 0.1, 24
    ),
    "parallel, head, 24 x 128², 120 views, 5%": lambda: simulated(
        HEAD, tb.ParallelBeam(spread(120), 128), 0.05, 24
    ),
}


def against_rtk():
    heading(
        "256³: 60 views for the pair, and 240 for FDK",
        "half the cone's angle",
        "RTK's pair",
        "times as fast",
        "RTK's FDK",
        "times as fast",
        "difference",
    )
    volume = HEAD.image(scanner(256, 60), samples=1)
    for widths in (5.0, 2.0):
        geometry = scanner(256, 60, widths=widths)
        R, peer = tb.RayProjector(geometry), Rtk(geometry)
        (theirs, forward), ours = peer.project(volume), R(volume)
        pair, dense = forward + peer.backproject(ours)[1], scanner(256, 240, widths=widths)
        data = tb.RayProjector(dense)(volume)
        fdk = Rtk(dense).fdk(data)[1]
        own_pair = seconds(lambda R=R: R.adjoint(R(volume)), budget=3)
        own_fdk = seconds(lambda g=dense, data=data: tb.fbp(data, g), budget=2)
        row(
            f"{math.degrees(math.atan(0.5 / widths)):.0f}°",
            f"{pair:.1f} s",
            f"{pair / own_pair:.0f} x ({own_pair:.2f} s)",
            f"{fdk:.1f} s",
            f"{fdk / own_fdk:.0f} x ({own_fdk:.2f} s)",
            f"{(ours - theirs).norm() / theirs.norm():.1%}",
        )


def quality():
    heading(
        "Errors of volumes",
        "case",
        "FBP",
        "best TV in slices",
        "best TV in 3D",
        "default",
        "/ 3D",
        "/ slices",
    )
    for name, make in VOLUMES.items():
        case = make()
        flat, deep = (tuned_tv.sweep(case, ndim)[0] for ndim in (2, 3))
        image = tb.reconstruct(case.sinogram, case.geometry, prior=tb.TotalVariation(ndim=3)).image
        errors = (
            case.error(tb.fbp(case.sinogram, case.geometry, filter="hann")),
            flat,
            deep,
            case.error(image),
        )
        row(
            name,
            *(f"{e:.4f}" for e in errors),
            f"{errors[-1] / deep:.3f}",
            f"{errors[-1] / flat:.2f}",
        )


def walnut():
    path = Path(os.environ["TORCHBILEVEL_SCANS"], "walnut-cone/walnut_cone.npz")
    with np.load(path) as file:
        sinogram, angles = torch.tensor(file["sinogram"]).float().transpose(0, 1), file["angles"]
    geometry = tb.ConeBeam(angles, 256, 256, **WALNUT)
    options = [f"--{key.replace('_', '-')}={value}" for key, value in WALNUT.items()]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "torchbilevel", "reconstruct", path, "-o", folder]
        time = timed(
            lambda: subprocess.run(
                [*command, "--beam=cone", *options], check=True, capture_output=True
            )
        )[1]
    fdk = Rtk(geometry.replace(angles=-angles)).fdk(sinogram)[1]

    seen = torch.arange(geometry.views) % 6 == 0
    with warnings.catch_warnings(action="ignore"):
        result = tb.reconstruct(sinogram[:, seen], geometry.subset(seen))
    sinogram, geometry = (
        sinogram - result.calibration["levels"].air,
        geometry.replace(angles=-angles),
    )
    images = [tb.fbp(sinogram[:, seen], geometry.subset(seen), filter=f) for f in ("ramp", "hann")]
    R, unseen = tb.RayProjector(geometry.subset(~seen)), sinogram[:, ~seen]
    errors = [f"{(R(x) - unseen).norm() / unseen.norm():.2%}" for x in (*images, result.image)]
    heading(
        "The walnut",
        "whole command",
        "in RTK's FDKs",
        "from every 6th view: FDK",
        "with Hann's window",
        "default",
    )
    row(f"{time:.0f} s", f"{time / fdk:.1f} ({fdk:.0f} s)", *errors)


def main():
    against_rtk()
    quality()
    if "TORCHBILEVEL_SCANS" in os.environ:
        walnut()
