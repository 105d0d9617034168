"""The third experiment: how much FISTA's γ matters, and how little FIBA's μ does."""

import math

import torch
from torch import Tensor

from torchbilevel import optim
from torchbilevel.experiments import samples
from torchbilevel.experiments.configs import Simulated
from torchbilevel.experiments.report import Report, Row, Say
from torchbilevel.monitoring import History, Monitor, plots
from torchbilevel.objectives.data import LeastSquares
from torchbilevel.objectives.wavelet import WaveletL1
from torchbilevel.projectors.ray import RayProjector
from torchbilevel.simulation import Phantom


def run(config: Simulated, say: Say) -> Report:
    geometry = samples.half_turn(config.size, config.views)
    projector, prior = RayProjector(geometry), WaveletL1()
    truth = config.brightness * Phantom.shepp_logan().image(geometry, samples=1)
    counts = torch.poisson(
        projector(truth).clamp(min=0), torch.Generator().manual_seed(config.seed)
    )
    data = LeastSquares(projector, counts)
    if config.lr > 1.3 / data.lipschitz():
        raise ValueError(
            f"lr is {config.lr}, but 1/L is {1 / data.lipschitz():.3g} at this size. Lower it."
        )

    def solve(optimizer: torch.optim.Optimizer) -> tuple[History, Tensor]:
        """The history, and the best image on the way."""
        (x,), monitor = optimizer.param_groups[0]["params"], Monitor(optimizer, reference=truth)
        scheduler = optim.PowerDecay(optimizer) if isinstance(optimizer, optim.FIBA) else None
        best, least = x.detach().clone(), math.inf

        def closure() -> None:
            optimizer.zero_grad()
            data(x).backward()

        for k in range(config.iterations + 1):
            if k:
                optimizer.step(closure)  # type: ignore[arg-type]
            if k and scheduler is not None:
                scheduler.step()
            monitor.log(data(x.detach()))
            if (error := monitor.history["error"][-1]) < least:
                best, least = x.detach().clone(), error
        return monitor.history, best

    def blank() -> list[Tensor]:
        return [torch.zeros_like(truth, requires_grad=True)]

    optimizers: dict[str, torch.optim.Optimizer] = {
        f"FISTA, γ = {weight:g}": optim.FISTA(blank(), config.lr, weight, prior=prior)
        for weight in config.weights
    }
    optimizers |= {
        f"FIBA-H, μ = {mu:g}": optim.FIBA(blank(), config.lr, mu, prior=prior) for mu in config.mus
    }
    runs, images = {}, {}
    table: list[Row] = []
    for name, optimizer in optimizers.items():
        say(f"Running {name}.")
        runs[name], image = solve(optimizer)
        errors = runs[name]["error"]
        images[f"{name}: {min(errors):.3f}"] = image
        table.append(
            {"method": name, "best error": min(errors), "at iteration": errors.index(min(errors))}
        )
    figures = {
        "error-by-iteration": plots.curves(runs, "iteration", "error"),
        "images": plots.panels(
            images, title="The best image of each run", limits=(0, config.brightness)
        ),
    }
    return Report(runs, figures, table)
