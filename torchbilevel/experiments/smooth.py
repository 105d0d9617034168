"""The first experiment: FISTA, FIBA-H and FIBA-TV on least squares, by the Fourier slice."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbilevel import optim
from torchbilevel.experiments import samples
from torchbilevel.experiments.configs import Smooth
from torchbilevel.experiments.report import Report, Row, Say
from torchbilevel.geometry import FanBeam
from torchbilevel.monitoring import History, Monitor, plots
from torchbilevel.objectives.constraints import NonNegative
from torchbilevel.objectives.data import DataTerm, Huber
from torchbilevel.objectives.priors import Prior
from torchbilevel.objectives.total_variation import TotalVariation
from torchbilevel.objectives.wavelet import WaveletL1
from torchbilevel.projectors.fourier import FourierProjector
from torchbilevel.projectors.ray import RayProjector

_COMPARED = ("FISTA", "FIBA-H", "FIBA-TV")
_CHECK_EVERY = 10


class _Method:
    """One method, which can be run for all its iterations or until f0 reaches a target."""

    def __init__(
        self, data: DataTerm, lr: float, prior: Prior | None, ratio: float, zeta: float = 1e6
    ) -> None:
        self.data, self.x = data, torch.zeros(data.projector.geometry.image_shape)
        self.lr, self.prior, self.zeta = lr, prior, zeta
        self.mu = (
            0.0
            if prior is None
            else optim.relative_mu(
                data, self.x, lr, prior=prior, constraint=NonNegative(), ratio=ratio
            )
        )
        self.history, self.counter, self.least_xi = History(), 0, 1.0
        self.too_long: list[int] = []  # the checked iterations without sufficient decrease

    def run(self, iterations: int, truth: Tensor | None) -> None:
        x, optimizer, step = self._started()
        monitor, haar = Monitor(optimizer, reference=truth, prior=TotalVariation()), WaveletL1()
        for k in range(iterations + 1):
            monitor.log(self.data(x.detach()), haar=haar(x.detach()))
            if k == iterations:
                break
            checked = self.prior is not None and k % _CHECK_EVERY == 0
            if checked and not optim.sufficient_decrease(
                self.data, x, self.lr, constraint=NonNegative()
            ):
                self.too_long.append(k)
            group, before = optimizer.param_groups[0], optimizer.state[x].get("previous")
            limit = group.get("mu", 0) * group.get("zeta", 0)
            step()
            if before is not None and (
                moved := float(torch.dist(optimizer.state[x]["previous"], before))
            ):
                self.least_xi = min(self.least_xi, limit / moved)
        self.history, self.counter = monitor.history, optimizer.param_groups[0].get("counter", 0)

    def image_after(self, iterations: int) -> Tensor:
        x, _, step = self._started()
        for _ in range(iterations):
            step()
        return x.detach()

    def _started(self) -> tuple[Tensor, torch.optim.Optimizer, Callable[[], object]]:
        x = self.x.clone().requires_grad_()

        def closure() -> None:
            x.grad = None
            self.data(x).backward()

        if self.prior is None:
            fista = optim.FISTA([x], self.lr, constraint=NonNegative())
            return x, fista, lambda: fista.step(closure)
        fiba = optim.FIBA(
            [x], self.lr, self.mu, prior=self.prior, constraint=NonNegative(), zeta=self.zeta
        )
        scheduler = optim.PowerDecay(fiba)

        def step() -> None:
            fiba.step(closure)
            scheduler.step()

        return x, fiba, step


def run(config: Smooth, say: Say) -> Report:
    sinogram, geometry, truth = samples.eggs_or_scan(config)
    if isinstance(geometry, FanBeam):
        say("The scan has a fan beam, so the ray tracer stands in for the Fourier projector.")
    data = Huber(
        (RayProjector if isinstance(geometry, FanBeam) else FourierProjector)(geometry), sinogram
    )
    lr = config.lr / data.lipschitz()
    methods = {
        "FISTA": _Method(data, lr, None, config.ratio),
        "FIBA-H": _Method(data, lr, WaveletL1(), config.ratio),
        "FIBA-TV": _Method(data, lr, TotalVariation(), config.ratio),
        "FIBA-TV, ζ = 0": _Method(data, lr, TotalVariation(), config.ratio, zeta=0),
    }
    for name, method in methods.items():
        say(f"Running {name}.")
        method.run(config.iterations, truth)
    runs = {name: method.history for name, method in methods.items()}

    stop = optim.Discrepancy(max(min(runs[name]["f0"]) for name in _COMPARED))
    reached = {
        name: next((k for k, f0 in enumerate(run["f0"]) if stop(f0)), None)
        for name, run in runs.items()
    }
    images = {name: methods[name].image_after(reached[name] or 0) for name in _COMPARED}
    compared = {name: runs[name] for name in _COMPARED}
    middle = geometry.image_shape[0] // 2
    shown = images | ({} if truth is None else {"truth": truth})
    profiles = {
        name: {"column": range(image.shape[1]), "value": image[middle].tolist()}
        for name, image in shown.items()
    }
    zoom = slice(middle // 2, middle)
    details = {f"{name}, detail": image[zoom, zoom] for name, image in images.items()}
    figures = {
        "phase-plane-haar": plots.curves(compared, "f0", "haar"),
        "phase-plane-tv": plots.phase_plane(compared),
        "f0-by-iteration": plots.curves(runs, "iteration", "f0"),
        "images": plots.panels(
            images | details, title=f"At the first iterate with f0 ≤ {stop.target:.4g}"
        ),
        "profiles": plots.curves(profiles, "column", "value"),
    }
    return Report(
        runs, figures, [_row(name, method, reached[name]) for name, method in methods.items()]
    )


def _row(name: str, method: _Method, reached: int | None) -> Row:
    history, bilevel = method.history, method.prior is not None

    def there(column: str) -> float | None:
        return history[column][reached] if reached is not None and column in history else None

    return {
        "method": name,
        "μ": method.mu,
        "last f0": history["f0"][-1],
        "iterations to equal f0": reached,
        "Haar there": there("haar"),
        "TV there": there("f1"),
        "error there": there("error"),
        "decrease insufficient at": " ".join(map(str, method.too_long)),
        "last i_k": method.counter if bilevel else None,
        "least ξ_k": method.least_xi if bilevel else None,
    }
