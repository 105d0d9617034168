"""Files of weights. They are plain arrays in NumPy's format, so loading one runs no code."""

import functools
import hashlib
import io
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchbilevel import _files, _text
from torchbilevel.learned.network import Network

FORMAT_VERSION = 1

RELEASED = ("generated-1",)
"""The networks in the package, newest last. None is ever removed, so that stored jobs repeat."""

_LARGEST = 2**26  # bytes, stored or unpacked
_MOST_PASSES = 64


class Networks(NamedTuple):
    dense: Network
    sparse: Network


def path_of(name: str) -> Path:
    return Path(__file__).parent / "weights" / f"{name}.npz" if name in RELEASED else Path(name)


def anchored(name: str) -> str:
    return name if name in RELEASED else str(Path(name).absolute())


def digest(name: str) -> str:
    """What tells these weights from all others, wherever their file is."""
    return hashlib.sha256(_content(name)).hexdigest()[:16]


def save(networks: Networks, path: Path) -> None:
    arrays: dict[str, np.ndarray] = {"format_version": np.array(FORMAT_VERSION)}
    for role, network in networks._asdict().items():
        arrays |= {f"{role}.{k}": v.cpu().half().numpy() for k, v in network.state_dict().items()}
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]
    _files.write_bytes(path, content.getbuffer())


def read(name: str) -> Networks:
    """A released network by its name, or a file that ``torchbilevel train`` wrote."""
    content = io.BytesIO(_content(name))
    try:
        if sum(one.file_size for one in zipfile.ZipFile(content).infolist()) > _LARGEST:
            raise ValueError("it is far too large")
        content.seek(0)
        with np.load(content, allow_pickle=False) as file:
            arrays = dict(file)
        version = int(arrays.pop("format_version"))
        known = Networks._fields * (version <= FORMAT_VERSION)
        networks = [_network(arrays, f"{role}.") for role in known]
    except (EOFError, KeyError, RuntimeError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{name} holds no weights of the learned prior ({str(error).splitlines()[0]}). Give "
            "the network.npz that torchbilevel train wrote."
        ) from None
    _text.checked_version({"format_version": version}, FORMAT_VERSION, name)
    return Networks(*networks)


@functools.lru_cache(maxsize=4)
def ready(name: str, recorded: str, device: torch.device, dtype: torch.dtype) -> Networks:
    """Frozen, for reconstructing. ``recorded`` is the digest that the weights must have."""
    if digest(name) != recorded:
        raise ValueError(
            f"{name} no longer holds the weights that these settings were made with. Restore that "
            "file, or give the network anew."
        )
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]), torch.device("cpu"):
        networks = read(name)
        for network in networks:
            network.requires_grad_(False).to(device, dtype, memory_format=torch.channels_last)  # type: ignore[call-overload]
    return networks


def _content(name: str) -> bytes:
    path = path_of(name)
    if not path.is_file():
        raise FileNotFoundError(
            f"The network {name} is no file, and not one of {', '.join(RELEASED)}. Check the path, "
            "or upgrade torchbilevel."
        )
    with path.open("rb") as file:
        return file.read(_LARGEST)


def _network(arrays: dict[str, np.ndarray], prefix: str) -> Network:
    own = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
    if not all(np.isfinite(array).all() for array in own.values()):
        raise ValueError("some are NaN or infinite")
    if not 0 < len(own["lr"]) <= _MOST_PASSES:
        raise ValueError(f"it has {len(own['lr'])} passes")
    network = Network(len(own["lr"]))
    network.load_state_dict({key: torch.from_numpy(array).float() for key, array in own.items()})
    return network
