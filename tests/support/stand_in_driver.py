"""A stand-in for NVIDIA's driver, which runs the CUDA source on the CPU through native/shim.h."""

import ctypes
import functools
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

from torchbilevel.core.gpu import compiler, driver, launches

SHIM = Path(__file__).parents[1] / "native/shim.h"
STREAM = 2**40 + 8
SHUFFLED = 2
_MESSAGES = {1: b"invalid argument", 201: b"invalid device context", 719: b"launch failure"}


def build(folder, flags=("-O2",), edit=lambda text: text):
    """The very text that NVRTC gets, as a library that also knows each argument's size."""
    text = edit(compiler.source())
    for name, job in re.findall(r"^TB_KERNEL\((\w+), (\w+)\)", text, re.MULTILINE):
        for real in ("float", "double"):
            text += (
                f"SHIM_EXPORT int size_of_{name}_{real}() {{ return sizeof(tb::{job}<{real}>); }}\n"
            )
    (folder / "kernels.cpp").write_text(text)
    common = ["-std=c++17", "-shared", "-fPIC", "-fvisibility=hidden", "-U_FORTIFY_SOURCE"]
    files = ["-include", SHIM, folder / "kernels.cpp", "-o", folder / "kernels.so"]
    subprocess.run(["g++", *common, *flags, *files], check=True)
    return folder / "kernels.so"


class Driver:
    """The functions of ``cuda.bindings.driver`` that are used, with their own parameters' names."""

    def __init__(self, path):
        self.library = ctypes.CDLL(str(path))
        self.library.shim_launch.argtypes = (
            ctypes.c_void_p,
            *[ctypes.c_uint] * 2,
            ctypes.c_char_p,
            ctypes.c_int,
        )
        self.contexts, self.launches, self.order, self.failing = [], [], SHUFFLED, set()

    def _status(self, name, code):
        return code * (name in self.failing) or 201 * (not self.contexts)

    def cuInit(self, Flags):
        return (Flags,)

    def cuDeviceGet(self, ordinal):
        return 0, ordinal

    def cuDevicePrimaryCtxRetain(self, dev):
        return 0, ("context", dev)

    def cuCtxPushCurrent(self, ctx):
        self.contexts.append(ctx)
        return (0,)

    def cuCtxPopCurrent(self):
        return 0, self.contexts.pop()

    def cuModuleLoadData(self, image):
        return self._status("load", 1), self.contexts[-1]

    def cuModuleGetFunction(self, hmod, name):
        return int(
            not hasattr(self.library, name.decode()) or hmod != self.contexts[-1]
        ), name.decode()

    def cuGetErrorString(self, error):
        return 0, _MESSAGES[error]

    def cuLaunchKernel(
        self,
        f,
        gridDimX,
        gridDimY,
        gridDimZ,
        blockDimX,
        blockDimY,
        blockDimZ,
        sharedMemBytes,
        hStream,
        kernelParams,
        extra,
    ):
        if status := self._status("launch", 719):
            return (status,)
        if not 0 < gridDimX < 2**31 or (
            gridDimY,
            gridDimZ,
            blockDimY,
            blockDimZ,
            sharedMemBytes,
            extra,
        ) != (1, 1, 1, 1, 0, 0):
            return (1,)
        self.launches[-99:] = [*self.launches[-98:], (f, hStream, self.contexts[-1])]
        job = ctypes.string_at(ctypes.c_void_p.from_address(kernelParams).value, self.size_of(f))
        kernel = ctypes.cast(getattr(self.library, f), ctypes.c_void_p)
        return (
            719 * self.library.shim_launch(kernel, gridDimX, blockDimX, job.ljust(256), self.order),
        )

    def size_of(self, name):
        return getattr(self.library, f"size_of_{name}")()


@functools.cache
def stream_of(index):
    return SimpleNamespace(cuda_stream=STREAM + index)


def kernels_on(api, index=0):
    """They need ``torch.cuda.current_stream`` replaced by :func:`stream_of`."""
    return launches.Kernels(driver.Module(api, index, b"", "the stand-in"))
