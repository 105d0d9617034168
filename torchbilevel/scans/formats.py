"""Choosing the reader for a path."""

import contextlib
import glob
from collections.abc import Collection
from pathlib import Path

import h5py

from torchbilevel.scans import arrays, hdf5, named, tiff
from torchbilevel.scans.frames import Contents, Stored

_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".nx")
_SUFFIXES = (*_HDF5_SUFFIXES, ".npy", ".npz", ".mat")


def read(
    path: Path, dataset: str | None, taken: Collection[Path], resources: contextlib.ExitStack
) -> Contents:
    """Read a file, a folder or a pattern. ``taken`` are files that hold flats or darks."""
    if path.is_dir():
        if found := tiff.read_folder(path, taken):
            return found
        files = [p for p in tiff.visible(path.iterdir()) if p.suffix.lower() in _SUFFIXES]
        # A NeXus file links to the other HDF5 files beside it.
        files = [p for p in files if p.suffix.lower() in (".nxs", ".nx")] or files
        if len(files) != 1:
            raise ValueError(
                f"{path} holds no series of TIFFs, and {len(files)} other scan files "
                f"({named.listing(p.name for p in files)}). Name the scan's own file or folder."
            )
        path = files[0]
    if not path.exists():
        if matches := [p for p in tiff_files(path) if p.resolve() not in taken]:
            return tiff.read_files(matches)
        raise FileNotFoundError(f"{path} does not exist. Check the path.")

    suffix = path.suffix.lower()
    if suffix in tiff.SUFFIXES:
        return tiff.read_files([path])
    if suffix == ".npy":
        return Contents("NumPy array", arrays.npy(path))
    if suffix == ".npz":
        return arrays.read_npz(path, dataset, resources)
    if suffix in _HDF5_SUFFIXES or h5py.is_hdf5(path):
        return hdf5.read(path, dataset, resources)
    if suffix == ".mat":
        return arrays.read_mat(path, dataset)
    raise ValueError(
        f"{path} is in no format that can be read. Give HDF5 or NeXus, TIFF, .npy, .npz or .mat."
    )


def tiff_files(path: Path) -> list[Path]:
    """The TIFFs that a file name, a folder or a pattern stands for."""
    if path.is_dir():
        return tiff.files_in(path)
    matches = [path] if path.exists() else map(Path, glob.glob(str(path)))  # noqa: PTH207
    return [p for p in tiff.visible(matches) if p.suffix.lower() in tiff.SUFFIXES]


def references(name: str, option: str, scan: Contents, resources: contextlib.ExitStack) -> Stored:
    """The flats or darks that an option names: a dataset of the scan's file, or other files."""
    path = Path(name)
    if not path.exists() and (array := scan.arrays(name)):
        return array
    if files := tiff_files(path):
        return tiff.stack(files)
    if not path.is_file():
        raise FileNotFoundError(
            f"--{option} is {name}, which is no file, no folder or pattern with TIFFs, and no "
            "dataset of the scan. Check the path."
        )
    other = read(path, None, (), resources)
    own = other.darks if option == "darks" else other.flats and other.flats[0][1]
    return own if isinstance(own, Stored) else other.frames
