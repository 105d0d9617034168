"""Gradients of users' functions, inside code that autograd may itself be following."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbilevel import _checks


def gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient of the sum of the function's values. It is differentiable if grad mode is on."""
    if _checks.is_traced(x) or torch.is_inference_mode_enabled() or _checks.has_tangent(x):
        return torch.func.grad(lambda y: function(y).sum())(x)
    # torch.func refuses to run inside a checkpoint, so plain autograd serves wherever it can.
    followed = torch.is_grad_enabled() and (x.requires_grad or function(x).requires_grad)
    with torch.enable_grad():
        y = x.view_as(x) if followed and x.requires_grad else x.detach().requires_grad_()
        value = function(y).sum()
        if not value.requires_grad:
            return torch.zeros_like(x)
        return torch.autograd.grad(value, y, create_graph=followed, materialize_grads=True)[0]
