"""Writing one run's folder for TensorBoard."""

import contextlib
import io
import math
import os
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbilevel.monitoring import plots
from torchbilevel.monitoring.history import History

HISTORY_FILE = "history.csv"
_LONGEST_SIDE, _MOST_IMAGES, _MOST_RUNS = 512, 16, 12
_IN_A_ROW, _GAP = 4, 2  # images, and the pixels between them


class Board:
    def __init__(self, directory: str | os.PathLike[str]) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self.directory = Path(directory)
        self._writer = SummaryWriter(str(self.directory), max_queue=1000, flush_secs=5)

    def scalars(self, row: Mapping[str, float]) -> None:
        from tensorboard.compat.proto.summary_pb2 import Summary

        # One event for the whole row costs a fraction of one for each value.
        values = [
            Summary.Value(tag=name, simple_value=value)
            for name, value in row.items()
            if name != "iteration" and not math.isnan(value)
        ]
        assert self._writer.file_writer is not None
        self._writer.file_writer.add_summary(Summary(value=values), int(row["iteration"]))

    def images(self, tag: str, images: Tensor, iteration: int) -> None:
        """A grid of a few images, spread over a batch or a volume, on one grey scale."""
        images = images.detach().reshape(-1, *images.shape[-2:])
        stride = math.ceil(len(images) / _MOST_IMAGES) or 1
        images = plots.reduced(images[stride // 2 :: stride], _LONGEST_SIDE, evenly=True)
        self._writer.add_image(tag, _grid(images), iteration)

    def text(self, tag: str, text: str) -> None:
        # TensorBoard renders Markdown, in which indented lines are shown as they are.
        self._writer.add_text(tag, "".join(f"    {line}\n" for line in text.splitlines()))

    def history(self, history: History) -> None:
        """Save the exact values, and draw their phase plane over those of the neighbouring runs."""
        import matplotlib.image

        history.save(self.directory / HISTORY_FILE)
        if "f0" not in history or "f1" not in history:
            return
        picture = io.BytesIO()
        own = self.directory.resolve().name
        plots.phase_plane(self._neighbours() | {own: history}).savefig(picture, format="png")
        picture.seek(0)
        pixels = matplotlib.image.imread(picture)[..., :3]
        self._writer.add_image("phase_plane", pixels, history.rows - 1, dataformats="HWC")

    def replay(self, history: History) -> None:
        """Log a run that is over."""
        for i in range(history.rows):
            self.scalars({name: column[i] for name, column in history.items()})
        self.history(history)

    def close(self) -> None:
        self._writer.close()

    def _neighbours(self) -> dict[str, History]:
        runs = {}
        for path in sorted(self.directory.resolve().parent.glob(f"*/{HISTORY_FILE}"))[-_MOST_RUNS:]:
            with contextlib.suppress(OSError, ValueError):  # another program's file of that name
                runs[path.parent.name] = History.load(path)
        return {name: run for name, run in runs.items() if "f0" in run and "f1" in run}


def _grid(images: Tensor) -> Tensor:
    """As torchvision's make_grid, whose import would load torch's compiler."""
    (low, high), columns = plots.grey_limits(images), min(len(images), _IN_A_ROW)
    gap = _GAP * (len(images) > 1)
    tiles = ((images - low) / (high - low)).clamp(0, 1)
    tiles = pad(tiles, (gap, 0, gap, 0, 0, -len(images) % columns))
    grid = torch.cat([torch.cat(row.unbind(), 1) for row in tiles.split(columns)])
    return pad(grid, (0, gap, 0, gap)).expand(3, -1, -1)
