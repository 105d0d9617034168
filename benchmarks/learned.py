"""The default against total variation, on images and scans that the networks have never seen.

python benchmarks/learned.py [--peers] [GROUP...]
"""

import functools
import math
import statistics
import sys
import warnings

import cases
import peers
import tuned_tv
from cone import scanner
from timing import heading, row, timed

import torchbilevel as tb

PICTURES = (
    *("asphalt_gray.tif", "bonegfiltslice.tif", "wood.tif"),
    *("camera", "gravel", "brick", "grass", "moon", "coins", "astronaut"),
)
IMAGES = {
    f"{name}, {views} views": functools.partial(cases.photograph, name, views, noise)
    for name in PICTURES
    for views, noise in ((48, 0.01), (256, 0.04))
}


def volumes(size, slices):
    return {
        f"{name.partition('_')[0]}, {beam}, {views} views": functools.partial(
            cases.scanned_volume,
            name,
            scanner(size, views, slices, widths=3)
            if beam == "cone"
            else tb.ParallelBeam(cases.spread(views), size),
            slices,
            noise,
        )
        for name in ("bone_128x128x128.tif", "fibers_150x150x150.tif")
        for beam, dense in (("parallel", size), ("cone", size * 3 // 2))
        for views, noise in ((dense // 4, 0.01), (dense, 0.04))
    }


def against_the_others(path, every, **options):
    """Judged by FBP of the views that it has not seen, in the circle that all of them see."""
    case = cases.real(path, every, **options)
    (sinogram, geometry), size = case.unseen, case.geometry.image_shape[0]
    reach = min(geometry.center, geometry.bins - 1 - geometry.center) / (size / 2)
    return cases.Case(
        case.sinogram,
        case.geometry,
        tb.fbp(sinogram, geometry),
        region=cases.disc(size, 0.9 * reach),
    )


SCANS = {
    f"{name}, 1 view of {every}": functools.partial(against_the_others, path, every, **options)
    for name, path, parts, options in (
        ("tooth", "tooth/tooth.h5", (6, 3), {"center": 295.9, "binning": 2}),
        ("neutron", "neutron-360", (8, 3), {"center": 245.3, "angles": "0:360:inclusive"}),
        ("fan-beam disc", "htc2022/htc2022_ta_full.mat", (18, 4), {"center": None}),
        ("TIFF stack", "dls-tiff-stack", (3,), {"center": 85.8, "row": 60}),
        ("dendrite", "dendrite-i12", (4,), {"center": 628.5, "binning": 4}),
    )
    for every in parts
}
GROUPS = {
    "images": IMAGES,
    "volumes": volumes(128, 32),
    "shrunk": volumes(64, 64),
    "scans": SCANS,
    "simulated": cases.SIMULATED,
}


def compare(case, with_peers):
    """The default's result, its time over total variation's, and its error over each rival's."""
    ndim, arguments = 3 if case.sinogram.ndim == 3 else 2, (case.sinogram, case.geometry)
    run = functools.partial(tb.reconstruct, *arguments, calibrate=case.calibrate)
    result, time = timed(run)
    rival, rivals_time = timed(lambda: run(prior=tb.TotalVariation(ndim=ndim)))
    rivals = {"total variation": rival.image, "FBP": tb.fbp(*arguments, filter="hann")}
    if with_peers:
        rivals["tuned TV"] = tuned_tv.sweep(case, ndim)[1]
    if with_peers and not isinstance(case.geometry, tb.ConeBeam):
        rivals["svmbir"] = peers.mbir(*arguments)
    error = case.error(result.image)
    return result, time / rivals_time, {name: error / case.error(x) for name, x in rivals.items()}


def summary(values):
    return f"{statistics.geometric_mean(values):.3f} ({max(values):.2f})" if values else ""


def main(groups=GROUPS, with_peers=True):
    rivals = ["total variation", "FBP", *["tuned TV", "svmbir"] * with_peers]
    warnings.simplefilter("ignore")
    for group in groups:
        heading(
            f"The default's error over each rival's: {group}",
            "case",
            "learned",
            "gain",
            *rivals,
            "time",
        )
        ratios, times = [], []
        for name, make in GROUPS[group].items():
            result, time, own = compare(make(), with_peers)
            cells = (f"{own.get(rival, math.nan):.3f}" for rival in rivals)
            row(name, result.settings.learned, result.learned_gain, *cells, f"{time:.2f}")
            ratios.append(own)
            times.append(time)
        columns = ([own[rival] for own in ratios if rival in own] for rival in rivals)
        row("geometric mean (worst)", "", "", *map(summary, columns), summary(times))


if __name__ == "__main__":
    main([word for word in sys.argv[1:] if word != "--peers"] or GROUPS, "--peers" in sys.argv)
