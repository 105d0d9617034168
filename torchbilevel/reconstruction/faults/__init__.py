"""The faults of a scan that a reconstruction finds and mends, one file for each.

A new kind is a new file, and a line in one of these lists. Each list is in the order of mending.
"""

from torchbilevel.reconstruction.faults.bad_views import BadViews
from torchbilevel.reconstruction.faults.base import Fault, FrameFault, SliceFault
from torchbilevel.reconstruction.faults.direction import Direction
from torchbilevel.reconstruction.faults.erratic_bins import ErraticBins
from torchbilevel.reconstruction.faults.gains import Gains
from torchbilevel.reconstruction.faults.lean import Lean
from torchbilevel.reconstruction.faults.levels import Levels
from torchbilevel.reconstruction.faults.negative import Negative
from torchbilevel.reconstruction.faults.orientation import Orientation
from torchbilevel.reconstruction.faults.photons import Photons
from torchbilevel.reconstruction.faults.row_center import RowCenter
from torchbilevel.reconstruction.faults.row_shifts import RowShifts
from torchbilevel.reconstruction.faults.shifts import Shifts
from torchbilevel.reconstruction.faults.stripes import Stripes

OF_FRAMES: tuple[type[FrameFault], ...] = (Orientation, RowCenter, RowShifts, Lean)
OF_SLICES: tuple[type[SliceFault], ...] = (
    BadViews,
    Levels,
    Gains,
    Photons,
    Direction,
    Shifts,
    ErraticBins,
    Stripes,
    Negative,
)
ALL: tuple[type[Fault], ...] = (*OF_FRAMES, *OF_SLICES)
