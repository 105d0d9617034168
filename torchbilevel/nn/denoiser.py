"""A network in the place of the prior's step."""

from torch import Tensor, nn

from torchbilevel.objectives.priors import Prior, Size


class Denoiser(Prior):
    """The step x + μ (D(x) − x), for any network D. It has no value, and no theorem covers it.

    Args:
        network: D, from ``(images, 1, rows, columns)`` to that shape. Freeze its parameters for
            plug-and-play, or train them through an unrolled method.
        steps: J.
        ndim: with 3, the network takes ``(volumes, 1, slices, rows, columns)``.
    """

    def __init__(self, network: nn.Module, *, steps: int = 1, ndim: int = 2) -> None:
        super().__init__(steps=steps, ndim=ndim)
        if not isinstance(network, nn.Module):
            raise TypeError(f"network must be an nn.Module, but is {network!r}.")
        self.network = network

    def _single_step(self, x: Tensor, mu: Size) -> Tensor:
        images = x.reshape(-1, 1, *x.shape[-self.ndim :])
        denoised = self.network(images)
        if denoised.shape != images.shape:
            raise ValueError(
                f"The network turns {tuple(images.shape)} into {tuple(denoised.shape)}. "
                "It must keep the shape: pad its convolutions, and end on one channel."
            )
        return x + mu * (denoised.reshape(x.shape).to(x.dtype) - x)
