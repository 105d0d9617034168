"""What the optimizers share: checked options and a versioned state."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchbilevel import _checks
from torchbilevel.objectives.constraints import Constraint, checked_constraint
from torchbilevel.objectives.priors import Prior

FORMAT_VERSION = 1
Group = dict[str, Any]
Closure = Callable[[], Any]

_STEPSIZES = ("lr", "mu", "zeta", "weight")


class Optimizer(torch.optim.Optimizer):
    """The prior and the constraint stay out of the groups, so that a state dict is plain data."""

    def __init__(
        self, params: ParamsT, defaults: Group, prior: Prior | None, constraint: Constraint | None
    ) -> None:
        self.prior, self.constraint = prior, checked_constraint(constraint)
        super().__init__(params, _checked(defaults))

    def add_param_group(self, param_group: Group) -> None:
        if misplaced := {"prior", "constraint", "subsets"} & param_group.keys():
            raise ValueError(
                f"{' and '.join(sorted(misplaced))} cannot be set for one parameter group. "
                "Give that group an optimizer of its own."
            )
        # torch wraps this method in a guard against its compiler, and loads the compiler for that.
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, _checked(param_group))

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "format_version": FORMAT_VERSION, "method": self._method}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_version(state_dict)
        if (saved := state_dict.get("method", self._method)) != self._method:
            raise ValueError(
                f"This state was saved by {saved}, and cannot go on in {self._method}. "
                "Build the same optimizer, or start from the image alone."
            )
        super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        own = ("prior", "constraint", "operator", "subsets")
        return super().__getstate__() | {key: vars(self)[key] for key in own if key in vars(self)}

    @property
    def _method(self) -> str:
        raise NotImplementedError

    def _parameters(self) -> Iterator[tuple[Tensor, Group]]:
        return ((x, group) for group in self.param_groups for x in group["params"])


def check_version(state_dict: dict[str, Any], newest: int = FORMAT_VERSION) -> None:
    if (version := state_dict.get("format_version", FORMAT_VERSION)) > newest:
        raise ValueError(
            f"This state has format version {version}, and this torchbilevel reads up to "
            f"{newest}. Upgrade torchbilevel."
        )


def _checked(group: Group) -> Group:
    return group | {
        key: _checks.non_negative(key, group[key]) for key in _STEPSIZES if key in group
    }
