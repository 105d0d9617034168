"""The sheet for the lab book: one slice, how well it fits, and why it looks as it does."""

import math
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

import torchbilevel
from torchbilevel import _files, _statistics
from torchbilevel._text import printable
from torchbilevel.calibration import findings
from torchbilevel.calibration.findings import Calibration
from torchbilevel.monitoring import plots
from torchbilevel.solving.integrals import finite
from torchbilevel.solving.problem import Problem
from torchbilevel.volume.config import Config, Record
from torchbilevel.volume.folder import Folder

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDTH, _IMAGE, _SINOGRAM, _PLOT, _LINE = 11.0, 5.0, 2.8, 2.2, 0.19  # inches
_COLUMNS, _LETTERS = 3, 140
_MOST_PIXELS = 1024  # along a side: the sheet shows no more, and drawing more takes long


class Slice(NamedTuple):
    row: int
    seen: Problem  # before its faults are mended
    image: Tensor
    plain: Tensor  # by FBP, with those faults
    residual: Tensor


def write(
    folder: Folder, name: str, shown: Slice, found: Calibration, config: Config, record: Record
) -> None:
    lines = _lines(found, config)
    small = bool(record.weights) + len(found)
    heights = [_IMAGE, _SINOGRAM, *[_PLOT] * math.ceil(small / _COLUMNS), _LINE * (len(lines) + 1)]
    figure = plots.blank(_WIDTH, sum(heights) + 0.4)
    figure.suptitle(printable(f"{name}, slice {shown.row}"), parse_math=False)
    images, sinograms, *rows, text = np.ravel(
        np.asarray(figure.subfigures(len(heights), height_ratios=heights))
    )
    _draw_slices(images, shown, config)
    _draw_sinograms(sinograms, shown)

    panels = [axes for row in rows for axes in row.subplots(1, _COLUMNS)]
    for axes in panels:
        axes.tick_params(labelsize=8)
    if record.weights:
        _draw_search(panels.pop(0), config, record)
    for finding in found.values():
        finding.draw(axes := panels.pop(0), shown.seen)
        axes.set_title(finding.name, fontsize=10)
    for axes in panels:
        axes.set_axis_off()
    text.text(0.02, 0.95, printable("\n".join(lines)), va="top", fontsize=9, parse_math=False)
    with _files.atomic(folder.report) as file:
        figure.savefig(file, format="png")


def _lines(found: Calibration, config: Config) -> list[str]:
    keys = ("method", "prior", "center", "weight", "iterations", "margin", "operator", "scheme")
    settings = ", ".join(
        f"{key} {value}" for key in keys if (value := getattr(config, key)) is not None
    )
    nothing = (
        "The scan was not calibrated." if config.calibrate == "none" else "No fault was found."
    )
    sentences = findings.sentences(found, "--calibrate no-{}") or [nothing]
    if "stripes" in found and found["stripes"].sentence() is None:
        sentences.append("Stripes as faint as the noise of a few flats are fitted with the image.")
    sentences.append(f"torchbilevel {torchbilevel.__version__}: {settings}.")
    return [
        line
        for sentence in sentences
        for line in textwrap.wrap(sentence, _LETTERS, break_on_hyphens=False)
    ]


def _draw_slices(figure: Any, shown: Slice, config: Config) -> None:
    (low, high), both = plots.grey_limits(shown.image), figure.subplots(1, 2)
    titles = "torchbilevel", "FBP, with no fault of the slice mended"
    for axes, image, title in zip(both, (shown.image, shown.plain), titles, strict=True):
        drawn = _show(axes, image, title, cmap="gray", vmin=low - (high - low) / 20, vmax=high)
        axes.set_axis_off()
    figure.colorbar(drawn, ax=both, shrink=0.8, pad=0.01, label=f"attenuation per {config.unit}")


def _draw_sinograms(figure: Any, shown: Slice) -> None:
    sinogram, (left, right) = finite(shown.seen.sinograms)[0], figure.subplots(1, 2)
    low, high = plots.grey_limits(sinogram)
    reach = 4 * _statistics.root_mean_square(shown.residual) or 1.0
    drawn = (
        _show(left, sinogram, "sinogram", cmap="gray", vmin=low, vmax=high, aspect="auto"),
        _show(
            right, shown.residual, "residual", cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto"
        ),
    )
    for axes, image in zip((left, right), drawn, strict=True):
        axes.set(xlabel="bin", ylabel="view")
        axes.tick_params(labelsize=8)
        figure.colorbar(image, ax=axes, pad=0.01).ax.tick_params(labelsize=8)


def _show(axes: "Axes", image: Tensor, title: str, **style: Any) -> Any:
    rows, columns = image.shape
    axes.set_title(title, fontsize=11)
    extent = (-0.5, columns - 0.5, rows - 0.5, -0.5)
    return axes.imshow(plots.reduced(image[None], _MOST_PIXELS)[0].numpy(), extent=extent, **style)


def _draw_search(axes: "Axes", config: Config, record: Record) -> None:
    axes.semilogx(record.weights, 100 * (np.array(record.errors) - 1), ".-", markersize=3)
    axes.axvline((config.weight or 0) * config.smoothness, color="C3")
    axes.tick_params(which="minor", labelbottom=False)
    axes.set(xlabel="regularisation weight", ylabel="excess error (%)")
    axes.set_title("held-back views", fontsize=10)
