"""The exact values of a run, one row for each iteration."""

import csv
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

FORMAT_VERSION = 1


class History(Mapping[str, list[float]]):
    """Columns by name, such as ``history["f0"]``. A value that a row lacks is NaN."""

    def __init__(self) -> None:
        self._columns: dict[str, list[float]] = {}

    @property
    def rows(self) -> int:
        return max(map(len, self._columns.values()), default=0)

    def append(self, **values: float) -> None:
        """Add one row."""
        rows = self.rows
        for name in values:
            if name not in self._columns:
                self._columns[name] = [math.nan] * rows
        for name, column in self._columns.items():
            column.append(float(values.get(name, math.nan)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file that holds every digit. Its last column is the format's version."""
        with Path(path).open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow([*self, "format_version"])
            for row in zip(*self.values(), strict=True):
                writer.writerow(
                    [*(repr(value).removesuffix(".0") for value in row), FORMAT_VERSION]
                )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "History":
        """Read what :meth:`save` wrote."""
        history = cls()
        with Path(path).open(newline="", encoding="utf-8-sig") as file:
            try:
                for row in csv.DictReader(file):
                    values = {name: float(text) for name, text in row.items()}
                    if values.pop("format_version") > FORMAT_VERSION:
                        raise ValueError("its format is newer; upgrade torchbilevel")
                    history.append(**values)
            except (csv.Error, KeyError, TypeError, ValueError) as error:
                raise ValueError(f"{path} is not a history that can be read: {error}.") from None
        return history

    def __getitem__(self, name: str) -> list[float]:
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return f"History(<{self.rows} rows of {', '.join(self)}>)"
