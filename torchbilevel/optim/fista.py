"""The paper's baseline: one objective, with a weight."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchbilevel.objectives.constraints import Constraint, project
from torchbilevel.objectives.priors import Prior, prox_within
from torchbilevel.optim import updates
from torchbilevel.optim.base import Closure, Group, Optimizer


class FISTA(Optimizer):
    """Minimise f0 + γ f1 on X (Beck and Teboulle, SIAM J. Imaging Sci. 2, 2009).

        x_{k+1} = prox_{λγ f1}(y_k − λ ∇f0(y_k))
        y_{k+1} = x_{k+1} + (t_k − 1) / t_{k+1} · (x_{k+1} − x_k)

    It converges for λ ≤ 1/L. Between steps the parameter holds x_k, while the gradient is needed
    at y_k, so :meth:`step` takes a closure that zeroes the gradients and calls ``backward``.

    Args:
        params: the images, or groups of them with their own ``lr`` and ``weight``.
        lr: λ.
        weight: γ.
        prior: f1. It must have a ``prox``.
        constraint: X.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        weight: float = 0.0,
        *,
        prior: Prior | None = None,
        constraint: Constraint | None = None,
    ) -> None:
        super().__init__(params, {"lr": lr, "weight": weight}, prior, constraint)
        if prior is not None and not isinstance(prior, Prior):
            raise TypeError(f"prior is {prior!r}. Wrap your own as Prior(function, prox=...).")
        if prior is None and any(group["weight"] for group in self.param_groups):
            raise ValueError("weight is positive, but there is no prior to weigh. Pass prior=.")

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return the closure's result, which is f0(y_k)."""
        if closure is None:
            raise TypeError(
                "FISTA takes its gradient at an extrapolated point, so step needs a closure that "
                "zeroes the gradients, computes f0 and calls backward."
            )
        iterates = {x: x.clone() for x, _ in self._parameters()}
        try:
            for x in iterates:
                if "ahead" in self.state[x]:
                    x.copy_(self.state[x]["ahead"])
            with torch.enable_grad():
                loss = closure()
            for x, group in self._parameters():
                if x.grad is not None:
                    iterates[x] = self._advance(x, x.grad, iterates[x], group)
        finally:
            for x, iterate in iterates.items():
                x.copy_(iterate)
        return loss

    def _advance(self, y: Tensor, gradient: Tensor, previous: Tensor, group: Group) -> Tensor:
        x, state = updates.descend(y, gradient, group["lr"]), self.state[y]
        if self.prior is None:
            x = project(x, self.constraint)
        else:
            x = prox_within(self.prior, x, group["lr"] * group["weight"], self.constraint)
        state["t"], share = updates.nesterov(state.get("t", 1.0))
        state["ahead"] = updates.add_scaled(x, share, x - previous)
        return x

    @property
    def _method(self) -> str:
        return "FISTA"
