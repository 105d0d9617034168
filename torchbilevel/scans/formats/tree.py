"""HDF5 files: Data Exchange, NeXus, and any other layout."""

import contextlib
import posixpath
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401 (importing it registers the compression filters)
import numpy as np

from torchbilevel.scans import named
from torchbilevel.scans.frames import Contents, Frames, Stored, reading

_VIEW, _FLAT, _DARK = 0, 1, 2  # NXtomo's image keys
_EXCHANGE_AXES = {"theta": "views", "y": "slices", "x": "bins"}
_UNITS = {"nm": "nm", "um": "um", "µm": "um", "μm": "um", "mm": "mm", "cm": "cm", "m": "m"}
_UNITS |= {"micron": "um", "microns": "um", "micrometer": "um", "meter": "m"}


class Tree:
    """Every dataset of a file by its path, and the target of every link that leads nowhere."""

    def __init__(self, path: Path, resources: contextlib.ExitStack) -> None:
        self.path = path
        self.datasets: dict[str, h5py.Dataset] = {}
        self.broken: dict[str, str] = {}
        with reading(path):
            # Locks fail on many network file systems, and reading needs none.
            resources.callback(self._close_links)
            self._walk(resources.enter_context(h5py.File(path, "r", locking=False)), "", ())
            self.arrays = {name: self._stored(name, d) for name, d in self.datasets.items()}

    def _walk(self, group: h5py.Group, prefix: str, above: tuple[h5py.Group, ...]) -> None:
        for key in group:
            name = f"{prefix}/{key}"
            if (item := group.get(key)) is None:
                self.broken[name] = _target(group, key)
            elif isinstance(item, h5py.Group) and item not in (*above, group):
                self._walk(item, name, (*above, group))
            elif isinstance(item, h5py.Dataset) and item.shape is not None:
                self.datasets[name] = item

    def _close_links(self) -> None:
        """A dataset keeps a linked file open after the main one is closed."""
        for dataset in self.datasets.values():
            if dataset:
                dataset.file.close()

    def _stored(self, name: str, dataset: h5py.Dataset) -> Stored:
        def read(selection: tuple[slice, ...]) -> np.ndarray:
            if dataset.is_virtual:
                _check_sources(f"{name} in {self.path}", dataset)
            with reading(dataset.file.filename):
                return dataset[selection]

        filtered = dataset.chunks and dataset.id.get_create_plist().get_nfilters()
        # A virtual dataset does not say how its sources are stored: most hold compressed frames.
        block = (1, *dataset.shape[1:]) if dataset.is_virtual else filtered and dataset.chunks
        unit = _text(dataset.attrs.get("units", dataset.attrs.get("unit")))
        label = f"{name} in {self.path}"
        return Stored(label, dataset.shape, dataset.dtype, read, unit, block or None)

    def get(self, name: str) -> Stored | None:
        """The array of that name, if any. A link to nothing is an error."""
        name = posixpath.normpath("/" + name.lstrip("/"))
        for link, target in self.broken.items():
            if (name + "/").startswith(link + "/"):
                raise FileNotFoundError(
                    f"{link} in {self.path} links to {target}, which is missing or cannot be "
                    "read. Copy that file into the same folder."
                )
        return self.arrays.get(name)

    def lengths(self, name: str) -> dict[str, Any]:
        """The bin size, if it is stored there as a positive number with a known unit."""
        array = self.arrays.get(name)
        if array is None or not array.is_numeric or array.size != 1 or array.unit not in _UNITS:
            return {}
        size = float(str(array.whole().ravel()[0]))  # float32's 0.1 is meant as 0.1
        return {"bin_size": size, "unit": _UNITS[array.unit]} if 0 < size < np.inf else {}


def read(path: Path, dataset: str | None, resources: contextlib.ExitStack) -> Contents:
    tree = Tree(path, resources)
    if dataset is not None:
        dataset = posixpath.normpath("/" + dataset.lstrip("/"))
        tree.get(dataset)
    if dataset in (None, "/exchange/data") and (frames := tree.get("/exchange/data")):
        found = _exchange(tree, frames)
    elif detector := _detector(tree, dataset):
        found = _nexus(tree, detector)
    else:
        if dataset is None and all(len(array.shape) < 3 for array in tree.arrays.values()):
            for link in tree.broken:
                tree.get(link)  # the frames are most likely behind one of these
        distinct = {tree.datasets[name]: name for name in sorted(tree.arrays, reverse=True)}
        names = {*distinct.values(), dataset or ""} & tree.arrays.keys()
        found = named.contents(path, "HDF5", {n: tree.arrays[n] for n in sorted(names)}, dataset)
    found.arrays = tree.get
    return found


def _exchange(tree: Tree, frames: Stored) -> Contents:
    found = Contents("Data Exchange HDF5", frames, usual_angles="0:180")
    axes = (_text(tree.datasets["/exchange/data"].attrs.get("axes")) or "").split(":")
    if sorted(axes) == sorted(_EXCHANGE_AXES):
        found.axes = tuple(_EXCHANGE_AXES[axis] for axis in axes)
    for place, name in ((0.0, "data_white"), (0.0, "data_white_pre"), (1.0, "data_white_post")):
        if (flats := tree.get(f"/exchange/{name}")) and flats.size:
            found.flats.append((place, flats))
    if (darks := tree.get("/exchange/data_dark")) and darks.size:
        found.darks = darks
    found.angles = tree.get("/exchange/theta")
    # A detector's own pixel size leaves out the optics, so only sizes at the sample are used.
    for name in ("detector/actual_pixel_size_x", "detection_system/objective/resolution"):
        found.lengths |= tree.lengths(f"/measurement/instrument/{name}")
    return found


def _detector(tree: Tree, dataset: str | None) -> str | None:
    """The group that holds the frames with their image keys."""
    groups = [posixpath.dirname(name) for name in tree.arrays if name.endswith("/image_key")]
    if dataset is not None:
        return next((group for group in groups if posixpath.join(group, "data") == dataset), None)
    groups.sort(key=lambda group: "/instrument/" not in group)
    stacks = {group: tree.datasets.get(f"{group}/data") for group in groups}
    readable = [group for group, stack in stacks.items() if stack is not None and stack.ndim == 3]
    if len({stacks[group] for group in readable}) > 1:
        raise ValueError(
            f"{tree.path} holds several scans. Name one with --dataset: "
            f"{named.listing(f'{group}/data' for group in readable)}."
        )
    for group in [] if readable else groups:
        tree.get(f"{group}/data")
    return readable[0] if readable else None


def _nexus(tree: Tree, detector: str) -> Contents:
    stored, key_array = (tree.arrays[posixpath.join(detector, n)] for n in ("data", "image_key"))
    frames = Frames(stored)
    if not key_array.is_numeric or key_array.size != frames.shape[0]:
        raise ValueError(
            f"{key_array.name} has {key_array.size} keys, but there are {frames.shape[0]} frames. "
            "The scan was probably cut short."
        )
    keys = key_array.whole().ravel()
    control = tree.arrays.get(f"{detector}/image_key_control")  # negative for alignment frames
    if control is not None and control.size == len(keys):
        keys = np.where(control.whole().ravel() < 0, -1, keys)
    views = np.flatnonzero(keys == _VIEW)
    if not len(views):
        raise ValueError(f"{key_array.name} marks no frame as a view. Is this the scan's file?")

    found = Contents("NeXus", stored, frames.axes, views)
    flats = np.flatnonzero(keys == _FLAT)
    places = np.searchsorted(views, flats) / len(views)
    found.flats = [(float(p), frames.select(flats[places == p])) for p in np.unique(places)]
    if (keys == _DARK).any():
        found.darks = frames.select(keys == _DARK)

    entry = detector.partition("/instrument/")[0]
    standard = [f"{entry}/{group}/rotation_angle" for group in ("sample", "data")]
    name = next((name for name in standard if name in tree.arrays), None)
    if name is None and (name := named.angle_array(tree.arrays, (len(keys), len(views)))):
        found.notes.append(f"The angles are taken from {name} (--angles).")
    found.angles = tree.arrays[name] if name else None
    for name in (f"{detector}/x_pixel_size", f"{entry}/sample/x_pixel_size"):
        found.lengths |= tree.lengths(name)
    return found


def _target(group: h5py.Group, key: str) -> str:
    """Where a broken link leads, through any soft links on the way."""
    link = group.get(key, getlink=True)
    for _ in range(8):
        if not isinstance(link, h5py.SoftLink):
            break
        with contextlib.suppress(KeyError, RuntimeError):
            link = group.get(link.path, getlink=True) or link
    return getattr(link, "filename", None) or getattr(link, "path", "nothing")


def _check_sources(label: str, dataset: h5py.Dataset) -> None:
    """HDF5 reads a virtual dataset's missing source as blank frames, without a word."""
    folder = Path(dataset.file.filename).parent
    for name in {source.file_name for source in dataset.virtual_sources()} - {"."}:
        places = (folder / name, folder / Path(name).name, Path(name))
        if "%b" not in name and not any(place.is_file() for place in places):
            raise FileNotFoundError(
                f"{label} takes frames from {name}, which is missing. "
                "Copy that file into the same folder."
            )


def _text(value: Any) -> str | None:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.strip().lower() if isinstance(value, str) else None
