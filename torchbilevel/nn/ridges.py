"""A prior that is learned, and convex whatever it learns."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from torchbilevel import _checks
from torchbilevel.objectives.priors import Prior


class RidgePrior(Prior):
    """f1(x) = Σ_c Σ_pixels a_c (√((w_c ∗ x)² + ε_c²) − ε_c), with learned w, a > 0 and ε > 0.

    Each term is a convex potential of a linear filter, as in Goujon et al., arXiv:2211.12461. So f1
    is convex and smooth, with a bounded gradient: :class:`Minimizer` can train it, and FIBA's
    theorems cover it. The filters have no mean and unit norm, and start as cosines.

    Args:
        size: the filters' side. There are ``size² − 1`` of them.
        epsilon: where the potentials start to turn from quadratic to linear, in the image's unit.
        steps: J, for the gradient steps that an optimizer takes on it.
    """

    def __init__(self, size: int = 3, *, epsilon: float = 0.05, steps: int = 1) -> None:
        super().__init__(steps=steps)
        size = _checks.count("size", size, least=2, most=15)
        waves = (math.pi * torch.arange(size)[:, None] * (torch.arange(size) + 0.5) / size).cos()
        filters = torch.einsum("ia,jb->ijab", waves, waves).reshape(-1, 1, size, size)[1:]
        self.filters = nn.Parameter(filters / filters.norm(dim=(-2, -1), keepdim=True))
        each = torch.ones(len(filters), 1, 1)
        self.log_scales = nn.Parameter(each * -math.log(len(filters)))
        self.log_epsilons = nn.Parameter(each * math.log(_checks.positive("epsilon", epsilon)))

    def forward(self, x: Tensor) -> Tensor:
        x = _checks.floating("The image", x)
        filters = self.filters - self.filters.mean((-2, -1), keepdim=True)
        filters = filters / filters.norm(dim=(-2, -1), keepdim=True)
        responses = conv2d(x.reshape(-1, 1, *x.shape[-2:]), filters.to(x.dtype))
        scales, epsilons = (p.exp().to(x.dtype) for p in (self.log_scales, self.log_epsilons))
        potentials = (responses.square() + epsilons.square()).sqrt() - epsilons
        return (scales * potentials).sum((-3, -2, -1)).reshape(x.shape[:-2])
