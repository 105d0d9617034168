"""The scales that the data set: of the noise, of the image, and of the prior's weight."""

import math

import torch
from torch import Tensor

from torchbilevel.projectors.ray import RayProjector
from torchbilevel.reconstruction.problem import Problem

_LEAST_NOISE = 1e-3  # of the signal: no scan fits square pixels much better than that


def rounded(value: float) -> float:
    """To three digits: a sum's last bits depend on the threads, and a choice must not."""
    return float(f"{value:.3g}")


def root_mean_square(values: Tensor) -> float:
    return math.sqrt(values.double().square().mean()) if values.numel() else 0.0


def without_outliers(sinograms: Tensor) -> Tensor:
    """The running median of five bins."""
    padded = torch.nn.functional.pad(sinograms, (2, 2), mode="replicate")
    return padded.unfold(-1, 5, 1).median(-1).values


def noise(problem: Problem, *, robust: bool = False) -> float:
    """The deviation of weighted residuals to expect, from second differences along the bins.

    Sharp edges count too, as they should: that is where square pixels miss the object. The robust
    form clips the largest differences, and takes the edges from the running median instead.
    """
    sinograms, weights = problem.sinograms, problem.weights
    rough = sinograms.diff(2).abs() / math.sqrt(6)
    if weights is not None:
        least = weights[..., 1:-1].minimum(weights[..., 2:].minimum(weights[..., :-2]))
        rough, sinograms = (rough * least.sqrt())[least > 0], sinograms * weights.sqrt()
    if robust and rough.numel():
        rough = rough.clamp(max=2 * rough.flatten().kthvalue(1 + rough.numel() * 3 // 4).values)
        edges = noise(problem.replace(sinograms=without_outliers(problem.sinograms)))
        return rounded(math.hypot(root_mean_square(rough), edges))
    return rounded(max(root_mean_square(rough), _LEAST_NOISE * root_mean_square(sinograms)))


def level(problem: Problem) -> float:
    """The value of a constant image whose projections are as large as the data."""
    ones = problem.sinograms.new_ones(problem.geometry.image_shape)
    if (lengths := root_mean_square(RayProjector(problem.geometry)(ones))) == 0:
        raise ValueError(
            f"No ray of {problem.geometry} meets the image. Give center in bins, and all lengths "
            "in one unit."
        )
    return rounded(root_mean_square(problem.sinograms) / lengths)


def noise_weight(problem: Problem, deviation: float) -> float:
    """The size of the noise in the data term's gradient, which the prior's weight must balance."""
    geometry, weights = problem.geometry, problem.weights
    seen = geometry.views * geometry.pixel_size / geometry.bin_size_at_axis
    seen *= 1.0 if weights is None else float(weights.double().mean())
    return rounded(deviation * math.sqrt(seen) * geometry.pixel_size)


def informative(sinograms: Tensor, most: int) -> Tensor:
    """The indices of a few slices, spread over those that show the most."""
    contrast = torch.tensor([_contrast(sinogram.double()) for sinogram in sinograms])
    candidates = (contrast >= contrast.max() / 2).nonzero().flatten()
    count = min(most, len(candidates))
    return candidates[(2 * torch.arange(count) + 1) * len(candidates) // (2 * count)]


def _contrast(sinogram: Tensor) -> float:
    """The spread of broad features, less what noise gives: rows outside the beam are all noise."""
    width = math.ceil(sinogram.shape[-1] / 16)
    broad = float(sinogram.unfold(-1, width, width).mean(-1).var(correction=0))
    fine = root_mean_square(sinogram.diff(2)) ** 2 / 6
    return math.sqrt(max(broad - 3 * fine / width, 1e-6 * root_mean_square(sinogram) ** 2))
