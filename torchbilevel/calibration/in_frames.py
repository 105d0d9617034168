"""Finding the faults that whole frames show, which move a row's data into other rows."""

from collections.abc import Callable, Collection

from torchbilevel.calibration import faults
from torchbilevel.calibration.faults.base import Fault
from torchbilevel.calibration.findings import Calibration, with_finding
from torchbilevel.solving.integrals import LineIntegrals


def find(
    integrals: LineIntegrals, kinds: Collection[str], is_allowed: Callable[[Fault], bool]
) -> Calibration:
    """Each is measured on frames in which the earlier ones are mended."""
    found, wanted = Calibration(), [fault for fault in faults.OF_FRAMES if fault.kind in kinds]
    for fault in wanted:
        if (finding := fault.from_frames(integrals)) and is_allowed(finding):
            found, integrals = with_finding(found, finding), finding.mend(integrals)
    for fault in wanted:
        if finding := fault.revised(integrals, found):
            found = with_finding(found, finding)
    return found
