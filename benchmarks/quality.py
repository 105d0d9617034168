"""Total variation with the chosen weight, against FBP, SIRT, svmbir and the best fixed weight."""

import json
import os
import subprocess
import sys

import cases
import peers
import torch
import tuned_tv
from timing import heading, row, timed

import torchbilevel as tb

TV = tb.TotalVariation()


def compare(name, case):
    # A real scan is judged by projecting the image, so every method gets room for all the sample.
    geometry, margin = (case.wide_geometry, 0) if case.truth is None else (case.geometry, None)
    methods = [
        lambda: tb.fbp(case.sinogram, geometry, filter="hann"),
        lambda: peers.sirt(case.sinogram, geometry),
        lambda: peers.mbir(case.sinogram, geometry),
        lambda: tuned_tv.sweep(case)[1],
        lambda: (
            tb.reconstruct(
                case.sinogram, geometry, margin=margin, prior=TV, calibrate=case.calibrate
            ).image
        ),
    ]
    results = [(case.error(image), time) for image, time in map(timed, methods)]
    cells = [
        f"{error:.4f} ({time:.{2 if time < 1 else 1 if time < 10 else 0}f} s)"
        for error, time in results
    ]
    row(name, *cells, f"{results[-1][0] / results[-2][0]:.3f}")


def at_the_papers_size():
    """In a process of its own, so that the peak memory is that of this one run."""
    result = json.loads(subprocess.check_output([sys.executable, __file__]))
    pair = peers.astra_pair_seconds(tb.ParallelBeam(cases.spread(200), 2048))
    heading(
        "The head at 2048², 200 views, 2% noise", "error", "time", "in ASTRA's pairs", "peak memory"
    )
    row(
        f"{result['error']:.4f}",
        f"{result['time']:.0f} s",
        f"{result['time'] / pair:.1f}",
        f"{result['peak']:.2f} GB",
    )


def with_outliers():
    case = cases.SIMULATED["head, 48 views, 2% noise"]()
    chance = torch.rand(case.sinogram.shape, generator=torch.Generator().manual_seed(0))
    spoilt = case.sinogram + case.sinogram.max() * (chance < 0.01)
    spoilt[:, [85, 170]] = 0
    terms = ["least-squares", "huber"]
    heading("The head with 2% noise", "data", *terms)
    for name, sinogram in (("clean", case.sinogram), ("1% zingers and two dead bins", spoilt)):
        results = (tb.reconstruct(sinogram, case.geometry, data_term=t, prior=TV) for t in terms)
        row(name, *(f"{case.error(result.image):.3f}" for result in results))


def main():
    at_the_papers_size()
    with_outliers()
    groups = {"Simulated": cases.SIMULATED, "More simulated scans": cases.FRESH}
    if "TORCHBILEVEL_SCANS" in os.environ:
        groups["Real, on the views left out"] = cases.REAL
    for title, group in groups.items():
        heading(title, "case", "FBP", "SIRT", "svmbir", "best weight", "chosen weight", "ratio")
        for name, make in group.items():
            compare(name, make())


if __name__ == "__main__":
    from timing import peak_memory

    large = cases.ellipses(cases.HEAD, cases.spread(200), 0.02, size=2048)
    image, time = timed(lambda: tb.reconstruct(large.sinogram, large.geometry).image)
    print(json.dumps({"error": large.error(image), "time": time, "peak": peak_memory()}))
