"""What training minimises."""

from torch import Tensor
from torch.nn.functional import max_pool2d

_FLOOR = 0.003  # of the scene's root mean square, below which an error is as good as none
_FLAT = 0.01  # the same for what a uniform region varies by
_FOR_SPECKS = 0.2


def loss(images: Tensor, truths: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The logarithm of the squared error, so that easy and hard scans count alike.

    Squared error hardly notices specks in a uniform region, which the eye takes for features. So
    those regions count once more on their own.
    """
    squares = (images - truths).square()
    error = squares.mean(axes) + _FLOOR**2
    flat = max_pool2d(truths, 5, 1, 2) + max_pool2d(-truths, 5, 1, 2) < _FLAT
    specks = (squares * flat).sum(axes) / (flat.sum(axes) + flat.numel() / error.numel() / 10)
    return (error.log() + _FOR_SPECKS * (specks + error / 10).log()).mean() / (1 + _FOR_SPECKS)
