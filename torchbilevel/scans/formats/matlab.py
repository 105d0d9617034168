"""MATLAB files of any version, and the ``CtData`` struct of the HelTomo toolbox."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchbilevel import _memory
from torchbilevel.scans import units
from torchbilevel.scans.formats import named
from torchbilevel.scans.formats.base import Contents, Request
from torchbilevel.scans.formats.tree import Tree
from torchbilevel.scans.frames import Stored, reading

SUFFIXES = (".mat",)
_LONGEST_TEXT = 1000
_SECONDS = 60  # for each 100 MB
_HELTOMO = (
    *("distanceSourceOrigin", "distanceSourceDetector", "geometricMagnification"),
    *("pixelSize", "pixelSizePost", "effectivePixelSize", "effectivePixelSizePost"),
)


def read(path: Path, request: Request) -> Contents:
    arrays, texts = _in_hdf5(path, request) if h5py.is_hdf5(path) else _classic(path)
    dataset = request.options.dataset and request.options.dataset.replace(".", "/").lstrip("/")
    found = named.contents(path, "MATLAB", arrays, dataset, explained=_HELTOMO)
    found.arrays = lambda name: arrays.get(name.replace(".", "/").lstrip("/"))
    struct = next(name for name, array in arrays.items() if array is found.frames).rpartition("/")[
        0
    ]
    numbers = {
        name: float(array.whole())
        for name, array in arrays.items()
        if not array.shape and array.is_numeric
    }
    fields = {
        name.rpartition("/")[2]: value
        for name, value in (numbers | texts).items()
        if name.startswith(struct)
    }
    if all(isinstance(fields.get(key), float) for key in _HELTOMO[:2]):
        _heltomo(found, fields)
    return found


def _heltomo(found: Contents, fields: dict[str, Any]) -> None:
    pitch = fields.get("pixelSizePost") or fields.get("pixelSize", 0) * fields.get("binningPost", 1)
    if not (size := units.length(pitch, fields.get("distanceUnit", "mm"))):
        found.unused(_HELTOMO[:2], "There is no size of a pixel beside them (--bin-size).")
        return
    shape = found.frames.shape
    found.lengths = units.bin_size(size) | {"beam": "cone" if len(shape) == 3 else "fan"}
    found.lengths |= {
        "source_to_axis": fields[_HELTOMO[0]],
        "source_to_detector": fields[_HELTOMO[1]],
    }
    if len(shape) == 3 and shape[1] == fields.get("numberImages"):
        found.axes = ("bins", "views", "slices")  # as ASTRA takes them in MATLAB


def _classic(path: Path) -> tuple[dict[str, Stored], dict[str, Any]]:
    """Up to version 7, which can only be read whole."""
    with tempfile.TemporaryDirectory() as scratch:
        program, target = Path(__file__).with_name("matlab_child.py"), Path(scratch, "all.npz")
        command = [sys.executable, "-P", str(program), str(path), str(target), str(_memory.total())]
        with reading(path):
            path.open("rb").close()
            patience = _SECONDS * (1 + path.stat().st_size / 1e8)
            child = subprocess.run(command, capture_output=True, text=True, timeout=patience)
            if child.returncode:
                raise ValueError((child.stderr.splitlines() or ["it crashes the reader"])[-1])
        _memory.require(
            int(child.stdout or 0), str(path), "Save it with -v7.3, which is read in parts."
        )
        with np.load(target) as archive:
            values = {name.partition("/")[2]: archive[name] for name in archive}
    texts = {name: str(value) for name, value in values.items() if value.dtype.kind == "U"}
    return {
        n: Stored.in_memory(f"{n} in {path}", a, n) for n, a in values.items() if n not in texts
    }, texts


def _in_hdf5(path: Path, request: Request) -> tuple[dict[str, Stored], dict[str, Any]]:
    """Version 7.3. It stores axes backward, and text as numbers."""
    tree, arrays, texts = Tree(path, request.resources), {}, {}
    for name, array in tree.arrays.items():
        kind = tree.attribute(name, "MATLAB_class")
        if name.startswith("/#") or tree.attribute(name, "MATLAB_empty") == "1":
            continue
        if kind != "char":
            arrays[name[1:]] = (array.reversed() if kind else array).squeezed()
        elif array.is_numeric and array.size < _LONGEST_TEXT:
            texts[name[1:]] = array.whole().astype("<u2").tobytes().decode("utf-16-le", "replace")
    return arrays, texts
