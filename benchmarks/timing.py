"""Timing, and printing tables."""

import math
import platform
import re
import time
from pathlib import Path

import torch

from torchbilevel.core import backends


def seconds(function, *, budget=1.5, warm=True):
    """The best of as many calls as fit the budget, and of one at least."""
    if warm:
        function()
    best, end = math.inf, time.perf_counter() + budget
    while best == math.inf or time.perf_counter() < end:
        best = min(best, timed(function)[1])
    return best


def timed(function):
    start = time.perf_counter()
    result = function()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return result, time.perf_counter() - start


def peak_memory():
    """Of this process, in GB."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def heading(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.processor()
    return f"{processor}, torch {torch.__version__}\n{backends.describe()}"
