"""What an experiment finds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torchbilevel.monitoring.history import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Say = Callable[[str], object]
Row = Mapping[str, str | float | None]


@dataclass
class Report:
    runs: dict[str, History]
    figures: dict[str, "Figure"]
    table: list[Row]

    def cells(self) -> list[list[str]]:
        """The table as text, under its titles."""
        titles = list(self.table[0])
        return [titles, *([_text(row[title]) for title in titles] for row in self.table)]

    def markdown(self) -> str:
        cells = self.cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def _text(value: str | float | None) -> str:
    return f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)
