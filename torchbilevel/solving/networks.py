"""The networks that settings name."""

from torch import Tensor

from torchbilevel.learned import files
from torchbilevel.objectives.constraints import Box, Constraint
from torchbilevel.solving.settings import Settings, updated


def named(settings: Settings) -> Settings:
    """With the newest released network unless another is given, and with its digest."""
    name = settings.network or files.RELEASED[-1]
    digest = settings.network_digest or files.digest(name)
    return updated(settings, network=name, network_digest=digest)


def of(settings: Settings, like: Tensor) -> files.Networks:
    settings = named(settings)
    return files.ready(settings.network, settings.network_digest, like.device, like.dtype)


def has_floor(constraint: Constraint | None) -> bool:
    return isinstance(constraint, Box) and constraint.low == 0
