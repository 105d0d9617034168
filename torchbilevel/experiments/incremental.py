"""The second experiment: INC-s and IIBA-s on the ℓ1 data term, by the ray tracer."""

import time

import numpy as np
from torch import Tensor

from torchbilevel import optim
from torchbilevel.experiments import samples
from torchbilevel.experiments.configs import Incremental
from torchbilevel.experiments.report import Report, Row, Say
from torchbilevel.monitoring import History, Monitor, plots
from torchbilevel.objectives.constraints import NonNegative
from torchbilevel.objectives.data import L1
from torchbilevel.objectives.total_variation import TotalVariation
from torchbilevel.optim.recipes import run_pass
from torchbilevel.projectors.ray import RayProjector


def run(config: Incremental, say: Say) -> Report:
    sinogram, geometry, truth = samples.eggs_or_scan(config, config.outliers)
    if max(config.subsets) > geometry.views:
        raise ValueError(
            f"subsets has {max(config.subsets)}, but there are only {geometry.views} views."
        )
    data, prior = L1(RayProjector(geometry), sinogram), TotalVariation(steps=5)
    start = optim.constant_start(data)

    def solve(
        count: int, lr: float, mu: float, epsilon: float, seed: int | None
    ) -> tuple[History, Tensor]:
        x, subsets = start.clone().requires_grad_(), optim.Subsets(data, count, seed=seed)
        optimizer = optim.IIBA([x], lr, mu, prior=prior, subsets=count, constraint=NonNegative())
        scheduler = optim.PowerDecay(optimizer, lr_power=epsilon, mu_power=min(epsilon + 0.1, 1))
        monitor, elapsed = Monitor(optimizer, reference=truth), 0.0
        for _ in range(config.passes):
            monitor.log(data(x.detach()), time=elapsed)  # as in the paper, only the updates count
            began = time.perf_counter()
            run_pass(optimizer, subsets, x)
            scheduler.step()
            elapsed += time.perf_counter() - began
        monitor.log(data(x.detach()), time=elapsed)
        return monitor.history, x.detach()

    runs, images, facts = {}, {}, {}
    for count in config.subsets:
        say(f"Searching α and ε, and running, with {count} subsets.")
        alpha, epsilon = optim.search_incremental(
            data,
            start,
            count,
            constraint=NonNegative(),
            alphas=config.alphas,
            epsilons=config.epsilons,
            passes=config.search_passes,
            seconds=config.search_seconds,
            seed=config.seed,
        )
        lr = optim.incremental_lr(data, start, count, alpha=alpha)
        first_pass = optim.Subsets(data, count, seed=config.seed)
        mu = optim.relative_mu(first_pass, start, lr, prior=prior, ratio=config.ratio)
        for name, size in ((f"INC-{count}", 0.0), (f"IIBA-{count}", mu)):
            runs[name], images[name] = solve(count, lr, size, epsilon, config.seed)
            in_sequence = None if size else min(solve(count, lr, 0.0, epsilon, None)[0]["f0"])
            facts[name] = {"α": alpha, "ε": epsilon, "least f0 unshuffled": in_sequence}

    ends = [
        f"{kind}-{s}" for s in (config.subsets[0], config.subsets[-1]) for kind in ("INC", "IIBA")
    ]
    figures = {
        "f0-by-time": plots.curves(runs, "time", "f0", paired=True),
        "phase-plane": plots.curves(runs, "f0", "f1", paired=True),
        "images": plots.panels(
            {name: images[name] for name in ends}, title=f"After {config.passes} passes"
        ),
    }
    moment = min(history["time"][-1] for history in runs.values())
    level = max(min(history["f0"]) for history in runs.values())
    return Report(
        runs,
        figures,
        [{"method": name, **_measured(runs[name], moment, level), **facts[name]} for name in runs],
    )


def _measured(history: History, moment: float, level: float) -> Row:
    least = np.minimum.accumulate(history["f0"])
    k = int(np.argmax(least <= level))
    near = slice(max(k - 1, 0), k + 1)
    return {
        "seconds a pass": history["time"][-1] / (history.rows - 1),
        "f0 at equal time": float(np.interp(moment, history["time"], least)),
        "TV at equal f0": float(np.interp(-level, -least[near], history["f1"][near])),
        "last error": history["error"][-1] if "error" in history else None,
        "least f0": float(least[-1]),
    }
