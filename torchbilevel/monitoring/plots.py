"""Figures. None needs a screen or touches pyplot's state, and no label is read as TeX."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchbilevel._text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Runs = Mapping[str, Mapping[str, Sequence[float]]]

_LABELS = {"f0": "f0 (data term)", "f1": "f1 (prior)", "time": "time (s)", "haar": "Haar ℓ1 norm"}
_LINEAR_AXES = ("iteration", "time", "column", "value")


def phase_plane(runs: Runs) -> "Figure":
    """f1 against f0 on logarithmic axes, for histories by name. A dot marks where each run ends.

    Of two methods, the one whose path lies lower has the smaller prior at an equal fit.
    """
    return curves(runs, "f0", "f1")


def curves(runs: Runs, x: str, y: str, *, paired: bool = False) -> "Figure":
    """One column of each run against another. ``paired`` runs share a colour, two by two."""
    figure = blank(6.4, 4.4)
    axes, lines, drawn = figure.subplots(), [], False
    for i, run in enumerate(runs.values()):
        points = np.array([run[x], run[y]], dtype=float)
        for values, name in zip(points, (x, y), strict=True):
            if name not in _LINEAR_AXES:
                values[values <= 0] = np.nan
        points = points[:, np.isfinite(points).all(0)]
        dashed, colour = (i % 2, i // 2) if paired else (i >= 10, i)
        style, last = f"C{colour % 10}o{'--' if dashed else '-'}", slice(-1, None)
        lines += axes.plot(*points, style, linewidth=1.3, markersize=4, markevery=last)
        drawn |= bool(points.size)
    axes.set_xscale("log" if drawn and x not in _LINEAR_AXES else "linear")
    axes.set_yscale("log" if drawn and y not in _LINEAR_AXES else "linear")
    axes.set(xlabel=_LABELS.get(x, x), ylabel=_LABELS.get(y, y))
    axes.grid(alpha=0.3)
    axes.tick_params("x", which="minor", labelrotation=40, labelsize=7)
    legend = figure.legend(lines, ["run"] * len(lines), loc="outside right upper", fontsize=8)
    for text, name in zip(legend.get_texts(), runs, strict=True):
        text.set(text=printable(name), parse_math=False)
    return figure


def panels(
    images: Mapping[str, Tensor | np.ndarray],
    *,
    title: str = "",
    limits: tuple[float, float] | None = None,
    stretched: Sequence[str] = (),
) -> "Figure":
    """Images by name, on one grey scale. Those named in ``stretched`` fill their panel."""
    arrays = {name: _array(image) for name, image in images.items()}
    low, high = limits or grey_limits(np.concatenate([a.ravel() for a in arrays.values()]))
    columns = len(arrays) if len(arrays) <= 4 else math.ceil(len(arrays) / 2)
    rows, side = math.ceil(len(arrays) / columns), 6.5 if columns == 1 else 4.2
    figure = blank(side * columns + 0.9, (side + 0.3) * rows + 0.3 * bool(title))
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in grid:
        axes.set_axis_off()
    for axes, (name, array) in zip(grid, arrays.items(), strict=False):
        aspect = "auto" if name in stretched else "equal"
        shown = axes.imshow(array, cmap="gray", vmin=low, vmax=high, aspect=aspect)
        axes.set_title(printable(name), parse_math=False, fontsize=11)
    figure.colorbar(shown, ax=grid, shrink=0.8, aspect=30, pad=0.01)
    if title:
        figure.suptitle(printable(title), parse_math=False)
    return figure


def grey_limits(image: Tensor | np.ndarray) -> tuple[float, float]:
    """Black and white, such that a few extreme pixels do not wash out the rest."""
    values = _array(image).ravel()
    values = values[:: values.size // 2**20 * 2 + 1]
    values = values[np.isfinite(values)]
    if not values.size:
        return 0.0, 1.0
    low, high = np.quantile(values, [0.002, 0.995])
    if low == high:
        low, high = values.min(), values.max()
    return float(low), float(high if high > low else low + 1)


def reduced(images: Tensor, side: int, *, evenly: bool = False) -> Tensor:
    """Images ``(count, rows, columns)`` on the CPU, averaged down to at most this side.

    ``evenly`` keeps their proportions.
    """
    factors = tuple(math.ceil(size / side) for size in images.shape[-2:])
    factors = (max(factors),) * 2 if evenly else factors
    return avg_pool2d(images.detach().float(), factors, ceil_mode=True).nan_to_num().cpu()


def _array(image: Any) -> np.ndarray:
    return image.detach().cpu().numpy() if isinstance(image, Tensor) else np.asarray(image)


def blank(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=110, layout="constrained")
