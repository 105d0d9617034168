"""What a reconstruction returns."""

from dataclasses import dataclass, field

from torch import Tensor

from torchbilevel.calibration.findings import Calibration
from torchbilevel.geometry import Geometry
from torchbilevel.monitoring.history import History
from torchbilevel.solving.run import StopReason
from torchbilevel.solving.settings import Settings


@dataclass(frozen=True)
class Reconstruction:
    """The result of :func:`reconstruct`.

    Attributes:
        image: attenuation per unit length, ``(..., rows, columns)``, or for a cone beam
            ``(..., slices, rows, columns)``.
        history: the columns ``iteration``, ``time``, ``f0``, ``f1``, ``lr`` and ``mu``, from the
            starting image to the last. A batch's values are summed. The learned prior's steps, or
            its one pass, are rows too, with total variation as their f1.
        stop_reason: ``"weight reached"`` once the stepsizes have come down to the chosen weight,
            ``"callback"`` if that stopped the run, ``"empty"`` if all data are zero, and
            ``"direct"`` for FBP, with or without a pass of the learned prior.
        settings: all that was given or chosen. Pass it as ``settings`` to treat other slices alike.
        misfit: ‖Rx − b‖ / ‖b‖, with any weights, once the faults that were found are mended.
        calibration: the faults that were found. Printed, it says each in a plain sentence.
        geometry: the scanner that the image belongs to: the one given, with the angles, shifts and
            source's row that were found. A crooked detector's frames are set upright for it.
        learned_gain: the share by which the learned prior's error in held-back views, noise
            included, is below total variation's. None if they were not compared.
    """

    image: Tensor = field(repr=False)
    history: History
    stop_reason: StopReason
    settings: Settings
    misfit: float
    calibration: Calibration | None = None
    geometry: Geometry | None = None
    learned_gain: float | None = None
