"""The public function: calibration, tuning and solving, in that order."""

import importlib
import sys

from torchbilevel.calibration import faults

# A pickle names the module of each class, and results of format 2 were pickled with these names.
_MOVED = {
    "settings": "solving.settings",
    "calibration": "calibration.findings",
    "faults": "calibration.faults",
}
for _old, _new in _MOVED.items():
    sys.modules[f"{__name__}.{_old}"] = importlib.import_module(f"torchbilevel.{_new}")
for _module in (fault.__module__ for fault in faults.ALL):
    sys.modules[_module.replace("torchbilevel.calibration", __name__)] = sys.modules[_module]
