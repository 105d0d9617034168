"""Redraw the comparisons in docs/images. It needs the real scans."""

import os
from pathlib import Path

import cases
import torch
import tuned_tv
from matplotlib.figure import Figure
from PIL import Image

import torchbilevel as tb

IMAGES = Path(__file__).parents[1] / "docs/images"


def save(name, rows, side):
    figure = Figure((side * len(rows[0][0]), (side + 0.3) * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(rows[0][0]), squeeze=False)
    for (images, top), line in zip(rows, grid, strict=True):
        for (title, image), axes in zip(images.items(), line, strict=True):
            axes.imshow(image, cmap="gray", vmin=0, vmax=top)
            axes.set_title(title)
            axes.set_axis_off()
    figure.savefig(IMAGES / name, dpi=90)
    Image.open(IMAGES / name).convert("L").save(IMAGES / name, optimize=True)


def both(case):
    with torch.no_grad():
        filtered = tb.fbp(case.sinogram, case.geometry, filter="hann")
        return {"FBP": filtered, "torchbilevel": tb.reconstruct(case.sinogram, case.geometry).image}


def rings():
    """The middle of a real scan, with and without the calibration."""
    with tb.scans.open_scan(Path(os.environ["TORCHBILEVEL_SCANS"], "dendrite-i12")) as scan:
        sinogram, geometry = scan.sinograms([0])[0], scan.geometry(629.4)
    images = {
        "FBP": tb.fbp(sinogram, geometry, filter="hann"),
        "not calibrated": tb.reconstruct(sinogram, geometry, calibrate="none").image,
        "the default": tb.reconstruct(sinogram, geometry).image,
    }
    middles = {title: image[330:930, 330:930] - 0.8 for title, image in images.items()}
    save("rings.png", [(middles, 1.8)], 3.4)


if __name__ == "__main__":
    rings()
    tooth = both(cases.REAL["tooth, every 6th view"]())
    save("tooth.png", [({k: v[175:495, 170:490] for k, v in tooth.items()}, 0.009)], 3.6)
    rows = []
    for name, top in (
        ("head, 48 views, 10% noise", 0.6),
        ("photograph, 60 views", 1),
        ("head, 120° in 60 views", 0.6),
    ):
        case = cases.SIMULATED[name]()
        images = both(case) | {"best fixed weight": tuned_tv.sweep(case)[1]}
        rows.append(({f"{k}: {case.error(v):.3f}": v for k, v in images.items()}, top))
    save("cases.png", rows, 3)
