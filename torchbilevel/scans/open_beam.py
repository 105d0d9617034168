"""Where a scan without flats shows air, and so what its values are."""

from typing import NamedTuple

import numpy as np

from torchbilevel.scans import corrections
from torchbilevel.scans.frames import Frames

_VIEWS, _ROWS = 24, 48
_LEAST_ROWS = 16  # with fewer, the top and the bottom are no sides of their own
_STRIP = 1 / 50
_DARKER = 0.85  # of the open beam: an edge that reads less has the sample in it
_COVERED = 0.02  # of the rows of all views


class Side(NamedTuple):
    """Of the frames: what it usually reads, and how much that varies."""

    name: str
    level: float
    spread: float


def sample(frames: Frames) -> np.ndarray:
    """Some rows of some frames, from top to bottom."""
    count, rows, _ = frames.shape
    views, stride = np.unique(np.linspace(0, count - 1, _VIEWS).astype(int)), -(-rows // _ROWS)
    chosen = slice((rows - 1) % stride // 2, None, stride)
    values = np.concatenate([frames.select([view]).read(chosen) for view in views], dtype=float)
    return np.nan_to_num(values, nan=0, posinf=0, neginf=0)


def clearest_side(values: np.ndarray) -> Side:
    """Air is even. It is expected left and right, unless the top or the bottom is far more even."""

    def side(name: str, *strips: np.ndarray) -> Side:
        spread = np.mean([np.ptp(np.quantile(strip, [0.05, 0.95])) for strip in strips])
        return Side(name, float(np.mean([np.median(strip) for strip in strips])), float(spread))

    rows, bins = (max(1, int(_STRIP * size)) for size in values.shape[1:])
    edges = side("edges", values[..., :bins], values[..., -bins:])
    if values.shape[1] < _LEAST_ROWS:
        return edges
    ends = side("top", values[:, :rows]), side("bottom", values[:, -rows:])
    return min(edges._replace(spread=edges.spread / 2), *ends, key=lambda one: one.spread)


def level(counts: np.ndarray, edge: int) -> float | None:
    """What air reads, if the sample covers the outer bins of some rows. Otherwise those serve."""
    at_edges = corrections.air_level(counts.reshape(-1, counts.shape[-1]), edge)[:, 0]
    blocks = np.array_split(counts, max(1, counts.shape[-1] // max(edge, 3)), -1)
    medians = np.stack([np.median(block, -1) for block in blocks], -1)
    # Each view is measured against its own brightest part, since the beam may change.
    brightest = np.quantile(medians, 0.98, (1, 2))
    is_dark = at_edges.reshape(len(counts), -1) < _DARKER * brightest[:, None]
    if is_dark.mean() <= _COVERED or np.median(brightest) <= 0:
        return None
    # A beam that is dimmer at some rows is so all along them. A sample's outline is a step.
    rows = np.median(at_edges.reshape(is_dark.shape) / brightest.clip(1e-30)[:, None], 0)
    if np.abs(np.diff(rows, 2)).max(initial=0) < 0.05 and is_dark.std(0).max() == 0:
        return None
    top = np.quantile(medians, 0.98)
    return float(f"{np.median(medians[medians > (1 + _DARKER) / 2 * top]):.5g}")
