"""Compiling the kernels with the NVRTC that torch brings, and keeping the result."""

import contextlib
import hashlib
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from torchbilevel import _files
from torchbilevel.core.library import CoreUnavailableError

SOURCES = Path(__file__).parents[2] / "csrc"
_OPTIONS = ("--std=c++17", "--device-as-default-execution-space", "--ptxas-options=--verbose")
_DIGEST = hashlib.sha256().digest_size


class Compiled(NamedTuple):
    code: bytes
    log: str


class Usage(NamedTuple):
    registers: int
    spilled: int  # bytes


def bindings(name: str) -> Any:
    """``"nvrtc"`` or ``"driver"``."""
    try:
        return getattr(__import__("cuda.bindings", fromlist=[name]), name)
    except (AttributeError, ImportError):
        raise CoreUnavailableError(
            "The package cuda-bindings is missing. Install the one of torch's CUDA version."
        ) from None


def source(name: str = "cuda/kernels.cu") -> str:
    """The kernels as one text, with each header in the place where it is first included."""
    seen: set[Path] = set()

    def expanded(path: Path) -> str:
        if (path := path.resolve()) in seen:
            return ""
        seen.add(path)
        text = path.read_text(encoding="utf-8").replace("#pragma once", "")
        return re.sub(r'#include "(.+)"', lambda found: expanded(path.parent / found[1]), text)

    return expanded(SOURCES / name)


def _call(name: str, *arguments: Any) -> list[Any]:
    nvrtc = bindings("nvrtc")
    try:
        status, *results = getattr(nvrtc, name)(*arguments)
    except RuntimeError as error:
        raise CoreUnavailableError(
            f"NVRTC cannot be loaded ({str(error).splitlines()[0]}). Install a torch for CUDA."
        ) from None
    if status != 0:
        raise CoreUnavailableError(f"{name} failed with {status.name}. Reinstall torch.")
    return results


def version() -> str:
    return ".".join(map(str, _call("nvrtcVersion")))


def architectures() -> list[int]:
    """The compute capabilities that this NVRTC knows, as in 80 for sm_80."""
    return sorted(_call("nvrtcGetSupportedArchs")[0])


def target_for(capability: int) -> str:
    """Machine code if NVRTC knows this GPU. For a newer one, PTX that the driver finishes."""
    if not (older := [known for known in architectures() if known <= capability]):
        raise CoreUnavailableError(
            f"NVRTC {version()} no longer compiles for sm_{capability}. Install a torch for an "
            "older CUDA."
        )
    return f"sm_{capability}" if older[-1] == capability else f"compute_{older[-1]}"


def compiled(target: str) -> Compiled:
    """A cubin for a target such as ``sm_80``, or PTX for one such as ``compute_80``."""
    known = [f"{kind}_{number}" for kind in ("sm", "compute") for number in architectures()]
    if target not in known:
        raise ValueError(
            f"NVRTC {version()} cannot compile for {target!r}. Choose one of "
            f"{', '.join(known[: len(known) // 2])}."
        )
    (program,) = _call("nvrtcCreateProgram", source().encode(), b"kernels.cu", 0, [], [])

    def fetched(what: str) -> bytes:
        buffer = bytearray(_call(f"nvrtcGet{what}Size", program)[0])
        _call(f"nvrtcGet{what}", program, buffer)
        return bytes(buffer)

    try:
        options = [option.encode() for option in (*_OPTIONS, f"--gpu-architecture={target}")]
        (status,) = bindings("nvrtc").nvrtcCompileProgram(program, len(options), options)
        log = fetched("ProgramLog").rstrip(b"\0").decode(errors="replace")
        if status != 0:
            raise CoreUnavailableError(f"NVRTC {version()} cannot compile the kernels:\n{log}")
        return Compiled(fetched("CUBIN" if target.startswith("sm_") else "PTX"), log)
    finally:
        _call("nvrtcDestroyProgram", program)


def usage(log: str) -> dict[str, Usage]:
    """What the compiler says of each kernel."""
    pattern = r"entry function '(\w+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers"
    found = re.findall(pattern, log, re.DOTALL)
    return {name: Usage(int(registers), int(spilled)) for name, spilled, registers in found}


def report(target: str) -> str:
    """Compile afresh, and list what each kernel takes of a GPU."""
    kernels = sorted(usage(compiled(target).log).items())
    lines = [
        f"  {name:<36}{own.registers:>4} registers, {own.spilled} bytes spilled"
        for name, own in kernels
    ]
    return "\n".join([f"NVRTC {version()} compiled the kernels for {target}.", *lines])


def cache_folder() -> Path:
    if folder := os.environ.get("TORCHBILEVEL_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchbilevel")


def cached(target: str) -> bytes:
    """The code from the cache, or compiled and then kept if there is a place for it.

    A file's name says what it was made from, so an upgrade finds none. It appears whole or not at
    all, so ranks need no lock. It ends in its own digest, so a damaged one is made again.
    """
    key = hashlib.sha256(repr((source(), _OPTIONS, version())).encode()).hexdigest()[:24]
    name = f"kernels-{target}-{key}.bin"
    with contextlib.suppress(OSError, RuntimeError):  # the second is for a user with no home
        content = (cache_folder() / name).read_bytes()
        if hashlib.sha256(code := content[:-_DIGEST]).digest() == content[-_DIGEST:]:
            return code
    code = compiled(target).code
    with contextlib.suppress(OSError, RuntimeError):
        cache_folder().mkdir(parents=True, exist_ok=True)
        _files.write_bytes(cache_folder() / name, code + hashlib.sha256(code).digest())
    return code
