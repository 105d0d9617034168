"""A program that turns a MATLAB file up to version 7 into an ``.npz``: SOURCE TARGET MOST_BYTES.

It runs in a process of its own, because a damaged file can crash SciPy's reader. If the file would
take more memory than it may, it prints how much, and does nothing.
"""

import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io


def fields(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from fields(item, f"{name}/{key}")
    elif (
        isinstance(value, np.ndarray | int | float | str)
        and np.asarray(value).dtype.kind in "iufcU"
    ):
        yield name, np.asarray(value)


if __name__ == "__main__":
    source, target, most = sys.argv[1:]
    if (needed := 16 * sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(source))) > int(
        most
    ):
        print(needed)
    else:
        arrays: dict[str, Any] = dict(
            fields(scipy.io.loadmat(source, simplify_cells=True), "variables")
        )
        np.savez(target, **arrays)
