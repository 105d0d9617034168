"""The preconditioner: a norm of the residual in which broad waves across a view count for less.

Projection amplifies a wave in proportion to its length, so the broadest alone make ‖R‖ large. With
those below a cutoff damped to the strength of the cutoff's own, the stepsize grows by as much.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

_BLOCKS, _BLOCKS_FOR_A_WAVE = 32, 3  # the fewest across the detector, and for the finest wave
_MEAN = 0.6  # a view's mean is damped as the cosine of this number would be


class Damping:
    """√w F √w, where F scales cosine number m across the detector by m / cutoff, up to 1.

    F acts on sums over blocks of bins, one slice at a time. Unlike an FFT, that gives a slice the
    same bits in any batch.
    """

    def __init__(self, like: Tensor, weights: Tensor | None, cutoff: float) -> None:
        self.bins, self.roots = like.shape[-1], None if weights is None else weights.sqrt()
        self.width = math.ceil(self.bins / max(_BLOCKS, _BLOCKS_FOR_A_WAVE * cutoff))
        self.blocks = math.ceil(self.bins / self.width)
        places = torch.arange(self.blocks, dtype=torch.float64, device="cpu")
        modes = places[: math.ceil(cutoff), None]
        waves = torch.cos(math.pi * modes * (places + 0.5) / self.blocks)
        waves /= waves.norm(dim=1, keepdim=True)
        self.least_gain = min(_MEAN / cutoff, 1)
        removed = 1 - (modes / cutoff).clamp(min=self.least_gain)
        self.matrix = (waves.T @ (removed * waves) / self.width).to(like.dtype).to(like.device)

    def __call__(self, residual: Tensor, step: float = 1.0) -> Tensor:
        """A ``step`` that is only this share of the longest needs less damping, and gets less."""
        residual = residual if self.roots is None else residual * self.roots
        spare = self.blocks * self.width - self.bins
        blocks = (pad(residual, (0, spare)) if spare else residual).unflatten(-1, (self.blocks, -1))
        sums, matrix = blocks.sum(-1), self.matrix
        if step < 1:
            matrix = max(1 - self.least_gain / step, 0) / (1 - self.least_gain) * matrix
        if self.blocks <= _BLOCKS:
            broad = (sums.unsqueeze(-2) * matrix).sum(-1)
        else:
            broad = torch.stack([one @ matrix for one in sums.flatten(0, -3)]).view(sums.shape)
        damped = (blocks - broad[..., None]).flatten(-2)[..., : self.bins]
        return damped if self.roots is None else damped * self.roots
