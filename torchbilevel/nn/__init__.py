"""The bilevel methods as layers of a network."""

from torchbilevel.nn.denoiser import Denoiser
from torchbilevel.nn.unrolled import UnrolledFIBA, UnrolledIIBA

__all__ = ["Denoiser", "UnrolledFIBA", "UnrolledIIBA"]
