"""The yardstick: fixed-weight TV, run to convergence, with the weight picked in hindsight."""

import math

import torch

import torchbilevel as tb


def gradient(x, ndim):
    """The top slice is no neighbour of the bottom one."""
    across = [x.diff(dim=0, prepend=x[:1])] if ndim == 3 else []
    return torch.stack([*across, x - x.roll(1, -2), x - x.roll(1, -1)])


def divergence(q):
    return sum(part.roll(-1, axis) - part for axis, part in enumerate(q, -len(q)))


class Solver:
    """Minimises ½‖Rx − b‖² + weight · TV(x) over x ≥ 0, and starts where the last solve ended.

    This is Chambolle and Pock's primal-dual method, with a ramp filter as the metric of the data's
    dual. The metric changes the speed and not the solution. It shares no code with the optimizers.
    """

    def __init__(self, sinogram, geometry, ndim=2):
        self.R, self.b = tb.RayProjector(geometry), sinogram
        frequency = torch.fft.rfftfreq(geometry.bins)
        self.ramp = frequency.clamp(0.5 / geometry.bins, geometry.views / geometry.bins / 3)
        x = torch.randn(geometry.image_shape, generator=torch.Generator().manual_seed(0))
        for _ in range(30):
            x = self.R.adjoint(self.filtered(self.R(x / x.norm()), self.ramp))
        self.ramp = self.ramp / (1.1 * x.norm())
        self.x, self.p = torch.zeros_like(self.R.adjoint(sinogram)), torch.zeros_like(sinogram)
        self.q = torch.zeros(ndim, *self.x.shape)
        self.level = float(sinogram.sum() / self.R(torch.ones_like(self.x)).sum())

    def filtered(self, y, response):
        return torch.fft.irfft(torch.fft.rfft(y) * response, y.shape[-1])

    def solve(self, weight, tolerance=1e-3, most=2000):
        tau = 0.03 * self.level / weight
        sigma = self.ramp / (2 * tau)
        x = ahead = before = self.x
        for k in range(1, most + 1):
            ascent = self.p + self.filtered(self.R(ahead) - self.b, sigma)
            self.p = self.filtered(ascent, 1 / (1 + sigma))
            self.q += gradient(ahead, len(self.q)) / (8 * len(self.q) * tau)
            self.q /= (self.q.square().sum(0).sqrt() / weight).clamp(min=1)
            new = (x - tau * (self.R.adjoint(self.p) - divergence(self.q))).clamp(min=0)
            x, ahead = new, 2 * new - x
            if k % 50 == 0:
                if (x - before).norm() < tolerance * x.norm():
                    break
                before = x
        self.x, self.iterations = x, k
        return x


def sweep(case, ndim=2):
    """Walk downhill over weights a factor of 2 apart, then try the two at √2 from the best."""
    solver, results = Solver(case.sinogram, case.wide_geometry, ndim), {}
    unit = solver.level * solver.R.norm() ** 2 / 512

    def error(exponent):
        if exponent not in results:
            image = case.cropped(solver.solve(unit * 2.0**exponent))
            results[exponent] = (case.error(image), image)
        return results[exponent][0]

    best, step = 0, (-1 if error(0) > error(-1) else 1)
    while error(best + step) < error(best) * (1 - 2e-3) and abs(best) < 12:
        best += step
    error(best - 0.5), error(best + 0.5)
    best = min(results, key=error)
    return (*results[best], unit * math.pow(2, best))
