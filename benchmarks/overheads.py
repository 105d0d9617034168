"""What the optimizers, logging and starting up cost beside the projector and torch."""

import subprocess
import sys
import tempfile

import torch
from cases import HEAD, spread
from timing import heading, row, seconds, timed

import torchbilevel as tb


def problem(size, views):
    geometry = tb.ParallelBeam(spread(views), size)
    data = tb.LeastSquares(tb.RayProjector(geometry), HEAD.sinogram(geometry))
    return data, HEAD.image(geometry, samples=1).requires_grad_(), 1 / (size * views)


def iteration(optimizer, x, terms, monitor=None):
    for data in terms:
        optimizer.zero_grad()
        (loss := data(x)).backward()
        if monitor is not None:
            monitor.log(loss)
        optimizer.step()


def main():
    heading("Overheads", "what", "measured")
    options = {"prior": tb.TotalVariation(), "constraint": tb.NonNegative()}
    data, x, lr = problem(2048, 200)
    fiba = tb.optim.FIBA([x], lr, 1e-3, **options)
    # Steps are timed inside the loop, so both parts meet the same state of the caches.
    inside = outside = 0
    for _ in range(10):
        fiba.zero_grad()
        inside += timed(lambda: data(x).backward())[1]
        outside += timed(fiba.step)[1]
    row(
        "share of FIBA-TV outside the projector, 2048², 200 views",
        f"{outside / (inside + outside):.0%}",
    )

    passes = []
    for count in (1, 32):
        iiba, subsets = (
            tb.optim.IIBA([x], lr, 1e-3, subsets=count, **options),
            tb.optim.Subsets(data, count),
        )
        passes.append(seconds(lambda a=(iiba, x, subsets): iteration(*a), budget=4))
    row("a pass of IIBA over 32 subsets, against one", f"{passes[1] / passes[0]:.2f} x")

    for size, views, iterations in ((512, 200, 400), (2048, 200, 60)):
        data, x, lr = problem(size, views)
        fiba = tb.optim.FIBA([x], lr, 1e-3, **options)
        with tempfile.TemporaryDirectory() as folder:
            tb.monitoring.Monitor(fiba, f"{folder}/imports").close()

            def run(data=data, x=x, fiba=fiba, iterations=iterations, folder=folder):
                with tb.monitoring.Monitor(
                    fiba, f"{folder}/run", reference=torch.ones_like(x)
                ) as monitor:
                    for _ in range(iterations + 1):
                        iteration(fiba, x, [data], monitor)
                return monitor.history["time"][-1] * (iterations + 1) / iterations

            own, total = timed(run)
        row(f"logging {iterations} iterations at {size}², {views} views", f"{total / own - 1:.1%}")

    def added(statement):
        code = f"import time, torch; t = time.time(); {statement}; print(time.time() - t)"
        return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))

    row("`import torchbilevel`, after torch", f"{added('import torchbilevel'):.2f} s")
    row(
        "the same with the first use of `reconstruct`",
        f"{added('from torchbilevel import reconstruct'):.1f} s",
    )
    command = [sys.executable, "-m", "torchbilevel", "--help"]
    row("`torchbilevel --help`", f"{seconds(lambda: subprocess.check_output(command)):.2f} s")
