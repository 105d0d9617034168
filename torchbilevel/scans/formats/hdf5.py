"""HDF5 files: Data Exchange, NeXus, and any other layout."""

from pathlib import Path

from torchbilevel.scans.formats import exchange, named, nexus
from torchbilevel.scans.formats.base import Contents, Request
from torchbilevel.scans.formats.tree import Tree, absolute

SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".nx")


def read(path: Path, request: Request) -> Contents:
    tree, dataset = Tree(path, request.resources), request.options.dataset
    if dataset is not None:
        tree.get(dataset := absolute(dataset))
    found = exchange.read(tree, dataset) or nexus.read(tree, dataset) or _any(tree, dataset)
    found.arrays = tree.get
    return found


def _any(tree: Tree, dataset: str | None) -> Contents:
    if dataset is None and all(len(array.shape) < 3 for array in tree.arrays.values()):
        for link in tree.broken:
            tree.get(link)  # the frames are most likely behind one of these
    distinct = {tree.datasets[name]: name for name in sorted(tree.arrays, reverse=True)}
    names = {*distinct.values(), dataset or ""} & tree.arrays.keys()
    return named.contents(tree.path, "HDF5", {n: tree.arrays[n] for n in sorted(names)}, dataset)
