"""Refusing work that cannot fit, before anything is allocated."""

import contextlib
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def total() -> int:
    """The bytes of memory that this machine, or its container, has."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require(needed: float, what: str, remedy: str) -> None:
    if needed > total():
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, but this machine has "
            f"{total() / 1e9:,.1f} GB. {remedy}"
        )
