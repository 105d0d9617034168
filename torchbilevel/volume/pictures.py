"""What a job shows of itself: the preview, and its folder for TensorBoard."""

import math
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from torchbilevel import _files
from torchbilevel.monitoring import plots
from torchbilevel.monitoring.board import HISTORY_FILE, Board
from torchbilevel.monitoring.history import History
from torchbilevel.scans import writers
from torchbilevel.volume.folder import Folder

_LEAST_FOR_CUTS, _MOST_IN_CUTS = 3, 512


def write_preview(folder: Folder, rows: Sequence[int], title: str) -> None:
    """The middle slice and, of three or more, the two upright cuts through the axis."""
    middle = rows[len(rows) // 2]
    image = writers.read_slice(folder.slice_path(middle))
    images = {f"slice {middle}": image}
    if len(rows) >= _LEAST_FOR_CUTS:
        row, column = (side // 2 for side in image.shape)
        chosen = rows[:: math.ceil(len(rows) / _MOST_IN_CUTS)]
        slices = (writers.read_slice(folder.slice_path(r)) for r in chosen)
        cuts = np.stack([np.stack([one[row], one[:, column]]) for one in slices], 1)
        span = f"slices {rows[0]} to {rows[-1]}"
        images |= {f"row {row} of {span}": cuts[0], f"column {column} of {span}": cuts[1]}
    figure = plots.panels(images, title=title, stretched=list(images)[1:])
    with _files.atomic(folder.preview) as file:
        figure.savefig(file, format="png")


def has_board(folder: Folder) -> bool:
    return (folder.tensorboard / HISTORY_FILE).exists()


def write_board(folder: Folder, images: Tensor, history: History, method: str) -> None:
    """One slab's run. TensorBoard writes in place, so its files are made elsewhere and copied."""
    with tempfile.TemporaryDirectory() as scratch:
        board = Board(Path(scratch, method))
        board.text("settings", folder.settings.read_text(encoding="utf-8"))
        board.images("slices", images, max(history.rows - 1, 0))
        board.replay(history)
        board.close()
        folder.tensorboard.mkdir(exist_ok=True)
        for path in sorted(board.directory.iterdir(), key=lambda path: path.name == HISTORY_FILE):
            _files.write_bytes(folder.tensorboard / path.name, path.read_bytes())
