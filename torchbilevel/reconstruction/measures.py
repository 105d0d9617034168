"""The scales that the data set: of the noise, of the image, and of the prior's weight."""

import math

import torch
from torch import Tensor

from torchbilevel.geometry import ConeBeam, cones
from torchbilevel.objectives.priors import spans_slices
from torchbilevel.projectors.ray import RayProjector
from torchbilevel.reconstruction.problem import Problem

_MEDIAN_TO_DEVIATION = 1.4826
_ACROSS_SLICES = 0.6  # of the weight: each voxel has more neighbours to pull at it
_LEAST_NOISE = 1e-3  # of the signal: no scan fits square pixels much better than that


def rounded(value: float) -> float:
    """To three digits: a sum's last bits depend on the threads, and a choice must not."""
    return float(f"{value:.3g}")


def root_mean_square(values: Tensor) -> float:
    """With no float64, which some devices lack, and no squares that leave float32's range."""
    if not values.numel() or not 0 < (largest := float(values.abs().max())) < math.inf:
        return float(values.abs().sum())
    return largest * math.sqrt((values / largest).square_().mean())


def running_median(values: Tensor, width: int = 5) -> Tensor:
    """Along the last of three axes, over an odd number of elements."""
    padded = torch.nn.functional.pad(values, (width // 2, width // 2), mode="replicate")
    return padded.unfold(-1, width, 1).median(-1).values


def deviation(values: Tensor) -> float:
    """The standard deviation of values about zero, in which a few large ones have no say."""
    return _MEDIAN_TO_DEVIATION * float(values.abs().median()) if values.numel() else 0.0


def roughness(sinograms: Tensor) -> Tensor:
    """Second differences along the bins, scaled such that white noise keeps its deviation."""
    return sinograms.diff(2) / math.sqrt(6)


def spread_out(count: int, most: int) -> Tensor:
    """At most so many of the numbers below ``count``, each in the middle of an equal share."""
    chosen = min(most, count)
    return (2 * torch.arange(chosen, device="cpu") + 1) * count // (2 * chosen)


def noise(problem: Problem, *, robust: bool = False) -> float:
    """The deviation of weighted residuals to expect, from second differences along the bins.

    Sharp edges count too, as they should: that is where square pixels miss the object. The robust
    form clips the largest differences, and takes the edges from the running median instead.
    """
    sinograms, weights = problem.sinograms, problem.weights
    rough = roughness(sinograms).abs()
    if weights is not None:
        least = weights[..., 1:-1].minimum(weights[..., 2:].minimum(weights[..., :-2]))
        rough, sinograms = (rough * least.sqrt())[least > 0], sinograms * weights.sqrt()
    if robust and rough.numel():
        rough = rough.clamp(max=2 * rough.flatten().kthvalue(1 + rough.numel() * 3 // 4).values)
        edges = noise(problem.replace(sinograms=running_median(problem.sinograms)))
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
    seen /= cones.pitch(geometry) if isinstance(geometry, ConeBeam) else 1
    seen *= _ACROSS_SLICES**2 if spans_slices(problem.prior) else 1
    seen *= 1.0 if weights is None else float(weights.mean())
    return rounded(deviation * math.sqrt(seen) * geometry.pixel_size)


def informative(sinograms: Tensor, most: int) -> Tensor:
    """The indices of a few slices, spread over those that show the most."""
    contrasts = contrast(sinograms).median(-1).values.cpu()
    candidates = (contrasts >= contrasts.max() / 2).nonzero().flatten()
    return candidates[spread_out(len(candidates), most)]


def contrast(sinograms: Tensor) -> Tensor:
    """For each view, the spread of its broad features, less what noise gives."""
    width, scale = math.ceil(sinograms.shape[-1] / 16), float(sinograms.abs().max()) or 1.0
    values = sinograms / scale
    broad = values.unfold(-1, width, width).mean(-1).var(-1, correction=0)
    fine = roughness(values).square().mean(-1).nan_to_num()
    return scale * (broad - 3 * fine / width).maximum(1e-6 * values.square().mean(-1)).sqrt()
