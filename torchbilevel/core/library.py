"""Find and load the build of the core that serves a device."""

import ctypes
import functools
import importlib.metadata
import os
import platform
import warnings
from ctypes import POINTER, c_char_p, c_double, c_int64, c_void_p
from pathlib import Path

import torch

from torchbilevel import _checks

INSTRUCTION_SETS = ("avx512", "avx2", "neon", "portable")
"""Best first. The environment variable TORCHBILEVEL_ISA forces one."""

_INTERFACE_VERSION = 2


class CoreUnavailableError(RuntimeError):
    """The compiled core cannot serve a device. The message says why, and what to do."""


class Context(ctypes.Structure):
    _fields_ = (
        ("element_size", c_int64),
        ("threads", c_int64),
        ("parallel_for", c_void_p),
        ("stream", c_void_p),
        ("device", c_int64),
    )


class Images(ctypes.Structure):
    _fields_ = (("slices", c_int64), ("rows", c_int64), ("columns", c_int64))


class Scanner(ctypes.Structure):
    _fields_ = (("views", c_int64), ("bins", c_int64), ("matrices", c_void_p), ("scale", c_double))


class Denoising(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("periodic", "steps")),
        *((name, c_double) for name in ("weight", "rate", "low", "high")),
        *((name, c_void_p) for name in ("dual", "new_dual")),
    )


class Gridding(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("views", "frequencies", "taps", "phases", "ring")),
        *((name, c_void_p) for name in ("steps", "kernel", "factors")),
    )


_LINEAR = (POINTER(Scanner), c_void_p, c_void_p)
_ARGUMENTS = {  # after the context and the images' shape, as in csrc/api.h
    "tb_project": _LINEAR,
    "tb_backproject": _LINEAR,
    "tb_interpolate": _LINEAR,
    "tb_variation_steps": (c_int64, c_int64, c_double, c_void_p, c_void_p, c_void_p),
    "tb_variation": (c_int64, c_void_p, c_void_p),
    "tb_denoise": (POINTER(Denoising), c_void_p, c_void_p),
    "tb_sample_spectra": (POINTER(Gridding), c_void_p, c_void_p),
    "tb_spread_samples": (POINTER(Gridding), c_void_p, c_void_p),
}


def open_library(path: Path) -> ctypes.CDLL:
    """Load one build of the core, and declare the functions that it has."""
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise CoreUnavailableError(f"{error}. Reinstall torchbilevel on this machine.") from None
    library.tb_interface_version.restype = c_int64
    if library.tb_interface_version() != _INTERFACE_VERSION:
        raise CoreUnavailableError(f"{path} is from another version. Reinstall torchbilevel.")
    library.tb_probe.restype = c_char_p
    if problem := library.tb_probe():
        raise CoreUnavailableError(
            f"CUDA reports: {problem.decode()}. Update the NVIDIA driver, or reinstall "
            "torchbilevel with an nvcc that matches the driver and the GPU."
        )
    for name, arguments in _ARGUMENTS.items():
        if function := getattr(library, name, None):
            function.argtypes = (POINTER(Context), POINTER(Images), *arguments)
            function.restype = c_char_p
    return library


@functools.cache
def _path(build: str) -> Path | None:
    # Python started in a clone imports the source folder, while the library is the installed one.
    folders = [Path(__file__).parent / "lib"] + [
        Path(str(distribution.locate_file("torchbilevel/core/lib")))
        for distribution in importlib.metadata.distributions(name="torchbilevel")
    ]
    return next((path for f in folders if (path := f / f"core_{build}.so").is_file()), None)


@functools.cache
def _open(path: Path) -> ctypes.CDLL | str:
    try:
        return open_library(path)
    except CoreUnavailableError as error:
        return str(error)


@functools.cache
def instruction_sets() -> tuple[str, ...]:
    """The builds that are installed and that this processor can run, best first."""
    capability = torch.backends.cpu.get_cpu_capability()
    runs = {
        "avx512": capability == "AVX512",
        "avx2": capability in ("AVX512", "AVX2"),
        "neon": platform.machine().lower() in ("aarch64", "arm64"),
        "portable": True,
    }
    return tuple(name for name in INSTRUCTION_SETS if runs[name] and _path(name))


def build_for(device: torch.device) -> str:
    """The name of the build that serves ``device``."""
    if device.type == "cuda":
        if _path("cuda") is None or torch.version.hip:
            raise CoreUnavailableError(
                "torchbilevel was installed without its CUDA kernels. "
                "Put nvcc on the PATH and reinstall it with TORCHBILEVEL_CUDA=on."
            )
        return "cuda"
    if device.type != "cpu":
        raise CoreUnavailableError(
            f"The compiled core runs on the CPU and on CUDA, not on {device.type}. "
            "Move the tensor to one of those."
        )
    if not (available := instruction_sets()):
        raise CoreUnavailableError(
            "torchbilevel was installed without its compiled core, as happens when there is no "
            "C++ compiler. Install one, then reinstall torchbilevel."
        )
    forced = os.environ.get("TORCHBILEVEL_ISA")
    return _checks.choice("TORCHBILEVEL_ISA, here,", forced, available) if forced else available[0]


def library_for(device: torch.device) -> ctypes.CDLL:
    path = _path(build_for(device))
    assert path is not None
    if isinstance(library := _open(path), str):
        raise CoreUnavailableError(library)
    return library


def serves(device: torch.device) -> bool:
    """Whether the core serves ``device``. If not, warn once that the slow path will."""
    try:
        library_for(device)
    except CoreUnavailableError as error:
        _warn_once(f"{error} Until then the pure-torch path is used, which is much slower.")
        return False
    return True


def serves_on_cpu(device: torch.device) -> bool:
    """For the kernels that only the CPU's builds have. Elsewhere torch's own operations serve."""
    return device.type == "cpu" and serves(device)


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=2)


@functools.cache
def torch_parallel_for() -> int | None:
    """The address of torch's thread pool's entry point.

    A second OpenMP runtime aborts on macOS and Windows, and a pool of our own would compete with
    torch's spinning workers.
    """
    for name in ("libtorch_cpu.so", "libtorch_cpu.dylib", "torch_cpu.dll"):
        if (path := Path(torch.__file__).parent / "lib" / name).is_file():
            function = getattr(ctypes.CDLL(str(path)), "torch_parallel_for", None)
            if function is not None:
                return ctypes.cast(function, c_void_p).value
    _warn_once("This torch does not lend its threads, so the core runs on one. Upgrade torch.")
    return None


def describe() -> str:
    """What serves each kind of device, or why the pure-torch path does."""
    lines = []
    for kind in ("cpu", "cuda"):
        try:
            library_for(torch.device(kind))
            state = f"compiled core, {build_for(torch.device(kind))}"
        except CoreUnavailableError as error:
            state = f"pure torch. {error}"
        if kind == "cpu" and instruction_sets():
            state += f" (of {', '.join(instruction_sets())}), threads: {torch.get_num_threads()}"
        if kind == "cuda" and not torch.cuda.is_available():
            state = (
                f"torch finds no GPU. The kernels are {'' if _path('cuda') else 'not '}installed."
            )
        lines.append(f"{kind:<5} {state}")
    return "\n".join(lines)
