"""Finding the faults that whole frames show: the detector's own, and those of the geometry."""

from collections.abc import Callable, Collection

from torchbilevel.calibration import faults, findings, whole_scan
from torchbilevel.calibration.faults.bad_views import usable
from torchbilevel.calibration.faults.base import Fault, FrameFault
from torchbilevel.calibration.findings import Calibration, with_finding
from torchbilevel.calibration.fit import Fit
from torchbilevel.calibration.small_scan import SmallScan
from torchbilevel.solving.integrals import LineIntegrals


def find(
    integrals: LineIntegrals,
    kinds: Collection[str],
    is_allowed: Callable[[Fault], bool],
    progress: Callable[[], object],
) -> tuple[Calibration, Fit | None]:
    """Each is measured on frames in which all that is known so far is mended."""
    found = Calibration()

    def look(fault: type[FrameFault]) -> bool:
        nonlocal found
        frames = findings.mended_frames(found, integrals)
        finding = fault.from_frames(frames, found.get(fault.name)) if fault.kind in kinds else None
        if finding is None or not is_allowed(finding):
            return False
        found = with_finding(found, finding)
        return True

    for fault in faults.OF_THE_DETECTOR:
        look(fault)
    wanted = [fault for fault in faults.OF_THE_GEOMETRY if fault.kind in kinds]
    # A centre that was given is fitted too, so that nothing else is blamed if it is wrong.
    names = {"center"}.union(*(fault.unknowns for fault in wanted))
    scan = usable(SmallScan.of(findings.mended_frames(found, integrals)))
    fit = whole_scan.fitted(scan, names, progress) if whole_scan.is_possible(scan) else None
    if fit is not None:
        found = Calibration([*found.values(), *filter(None, (f.from_fit(fit) for f in wanted))])
    # At full size, each can show better once the others are mended.
    changed = [fault for fault in wanted if look(fault)]
    for fault in wanted[: wanted.index(changed[-1])] if changed else ():
        look(fault)
    return found, fit
