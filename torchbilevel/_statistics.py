"""Small statistics of tensors, which hold at any scale and on any device."""

import math

import torch
from torch import Tensor

_MEDIAN_TO_DEVIATION = 1.4826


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
