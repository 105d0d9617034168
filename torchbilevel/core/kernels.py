"""The core's kernels as functions of tensors, outside autograd.

Images are ``(slices, rows, columns)`` and sinograms ``(slices, views, bins)``, in float32 or
float64, with any strides.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.core import library

MOST_TAPS = 8
"""kTbMostTaps of csrc/api.h."""


def _call(name: str, like: Tensor, shape: tuple[int, ...], *arguments: object) -> None:
    function = getattr(library.library_for(like.device), name)
    if math.prod(shape) == 0:
        return
    context = library.Context(element_size=like.element_size())
    if like.is_cuda:
        context.stream = torch.cuda.current_stream(like.device).cuda_stream
        context.device = like.device.index
    else:
        context.threads = torch.get_num_threads()
        context.parallel_for = library.torch_parallel_for()
    pointers = [a.data_ptr() if isinstance(a, Tensor) else a for a in arguments]
    if problem := function(context, library.Images(*shape), *pointers):
        raise RuntimeError(
            f"The compiled core failed in {name} on {like.device}: {problem.decode()}."
        )


def _dense(tensor: Tensor) -> Tensor:
    return tensor.resolve_neg().contiguous()


def project(images: Tensor, matrices: Tensor, bins: int, scale: float) -> Tensor:
    """``matrices`` is contiguous float64 ``(views, 2, 3)``, on the images' device."""
    scanner = library.Scanner(len(matrices), bins, matrices.data_ptr(), scale)
    sinograms = images.new_empty(len(images), len(matrices), bins)
    _call("tb_project", images, images.shape, scanner, _dense(images), sinograms)
    return sinograms


def backproject(
    sinograms: Tensor,
    matrices: Tensor,
    image_shape: tuple[int, ...],
    scale: float,
    *,
    interpolate: bool = False,
) -> Tensor:
    """The transpose of :func:`project`, or with ``interpolate`` the backprojection of FBP."""
    scanner = library.Scanner(len(matrices), sinograms.shape[-1], matrices.data_ptr(), scale)
    images = sinograms.new_empty(len(sinograms), *image_shape)
    name = "tb_interpolate" if interpolate else "tb_backproject"
    _call(name, images, images.shape, scanner, _dense(sinograms), images)
    return images


def variation_steps(images: Tensor, mu: float, steps: int, periodic: bool) -> Tensor:
    result = images.new_empty(images.shape)
    scratch = torch.empty_like(result)  # the CPU kernels never touch it, so it costs them nothing
    arguments = (periodic, steps, mu, _dense(images), scratch, result)
    _call("tb_variation_steps", images, images.shape, *arguments)
    return result


def variation(images: Tensor, periodic: bool) -> Tensor:
    row_sums = images.new_zeros(images.shape[:-1], dtype=torch.float64)
    _call("tb_variation", images, images.shape, periodic, _dense(images), row_sums)
    return row_sums.sum(-1).to(images.dtype)


def denoise(
    images: Tensor,
    dual: Tensor,
    *,
    periodic: bool,
    steps: int,
    weight: float,
    rate: float,
    bounds: tuple[float, float],
) -> tuple[Tensor, Tensor]:
    """Steps on the dual of TV's proximal map. Returns the images and the dual that they reach."""
    result, dual, new_dual = (
        images.new_empty(images.shape),
        _dense(dual),
        dual.new_empty(dual.shape),
    )
    pointers = dual.data_ptr(), new_dual.data_ptr()
    job = library.Denoising(periodic, steps, weight, rate, *bounds, *pointers)
    shape = math.prod(images.shape[:-2]), *images.shape[-2:]
    _call("tb_denoise", images, shape, job, _dense(images), result)
    return result, new_dual


class Gridding(NamedTuple):
    """TbGridding of csrc/api.h, with contiguous tensors on the CPU."""

    taps: int
    ring: int
    steps: Tensor
    kernel: Tensor
    factors: Tensor

    def sample(self, spectra: Tensor) -> Tensor:
        samples = spectra.new_empty(len(spectra), *self.factors.shape)
        self._call("tb_sample_spectra", spectra.shape, _dense(spectra), samples)
        return samples

    def spread(self, samples: Tensor, shape: tuple[int, int]) -> Tensor:
        spectra = samples.new_zeros(len(samples), *shape)
        self._call("tb_spread_samples", spectra.shape, _dense(samples), spectra)
        return spectra

    def _call(self, name: str, shape: tuple[int, ...], source: Tensor, target: Tensor) -> None:
        sizes = *self.factors.shape, self.taps, len(self.kernel) - 2, self.ring
        pointers = (tensor.data_ptr() for tensor in (self.steps, self.kernel, self.factors))
        _call(name, self.kernel, shape, library.Gridding(*sizes, *pointers), source, target)
