"""The command's error on scans with faults, relative to the same scans without them."""

import functools

import imperfect
from imperfect import FAULTS, Scan
from timing import heading, row

SCANS = {
    "128 bins": Scan(),
    "96 bins, 2,000 photons": Scan(seed=3, bins=96, views=120, photons=2000),
    "256 bins, 50,000 photons": Scan(seed=2, bins=256, views=180, photons=5e4),
}
run = functools.cache(imperfect.run)


def main():
    heading(
        "Error with the fault, over the error without", "fault", *SCANS, "uncalibrated, 128 bins"
    )
    for name, (fault, shared, _) in FAULTS.items():
        cells = []
        for scan, options in [
            *((s, ()) for s in SCANS.values()),
            (Scan(), ("--calibrate", "none")),
        ]:
            if options and "across" in name:  # the slices would not even have the right size
                cells.append("")
                continue
            error = run(scan.replace(**shared | fault), *options).error
            ratio = error / imperfect.reference(scan, name, run).error
            cells.append(f"error {error:.3f}" if "metal" in name else f"{ratio:.2f}")
        row(name, *cells)
    heading(
        "Stripes of 2%", "scan", "default", "Vo, light", "Vo, strong", "tube's wall", "with stripes"
    )
    for name, scan in SCANS.items():
        striped = scan.replace(stripes=0.02)
        errors = [
            run(striped, *o).error for o in ((), ("--stripes", "light"), ("--stripes", "strong"))
        ]
        tubes = [one.replace(extra=imperfect.TUBE) for one in (scan, striped)]
        row(
            name,
            *(f"{e:.3f}" for e in errors),
            *(f"{imperfect.wall(t, run(t)):.0%}" for t in tubes),
        )
