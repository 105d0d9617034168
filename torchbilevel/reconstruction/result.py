"""What a reconstruction returns."""

from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor

from torchbilevel.monitoring.history import History
from torchbilevel.reconstruction.settings import Settings

StopReason = Literal["weight reached", "callback", "empty", "direct"]


@dataclass(frozen=True)
class Reconstruction:
    """The result of :func:`reconstruct`.

    Attributes:
        image: attenuation per unit length, ``(..., rows, columns)``.
        history: the columns ``iteration``, ``time``, ``f0``, ``f1``, ``lr`` and ``mu``, from the
            starting image to the last. A batch's values are summed.
        stop_reason: ``"weight reached"`` once the stepsizes have come down to the chosen weight,
            ``"callback"`` if that stopped the run, ``"empty"`` if all data are zero, and
            ``"direct"`` for FBP.
        settings: all that was given or chosen. Pass it as ``settings`` to treat other slices alike.
        misfit: ‖Rx − b‖ / ‖b‖, with any weights.
    """

    image: Tensor = field(repr=False)
    history: History
    stop_reason: StopReason
    settings: Settings
    misfit: float
