"""The kernels as NVIDIA's driver holds them, in the context that torch uses too."""

import contextlib
import ctypes
from collections.abc import Iterator
from typing import Any, Self

import torch

from torchbilevel.core.gpu import compiler
from torchbilevel.core.library import CoreUnavailableError

THREADS = 256
"""kThreads of csrc/cuda/jobs.cuh."""

_MOST_BLOCKS = 2**31 - 1


class Module:
    """``api`` is ``cuda.bindings.driver``. ``origin`` says where the code is from."""

    def __init__(self, api: Any, index: int, code: bytes, origin: str) -> None:
        self._api, self.index, self.origin = api, index, origin
        self._functions: dict[str, Any] = {}
        try:
            self._call("cuInit", 0)
            self._context = self._call("cuDevicePrimaryCtxRetain", self._call("cuDeviceGet", index))
            with self._current():
                self._module = self._call("cuModuleLoadData", code)
        except RuntimeError as error:
            raise CoreUnavailableError(f"{error} Update the NVIDIA driver.") from None

    @classmethod
    def for_gpu(cls, index: int) -> Self:
        if not torch.cuda.is_available():
            raise CoreUnavailableError("torch finds no GPU. Check the driver with nvidia-smi.")
        major, minor = torch.cuda.get_device_capability(index)
        target = compiler.target_for(10 * major + minor)
        origin = f"{target} by NVRTC {compiler.version()}"
        return cls(compiler.bindings("driver"), index, compiler.cached(target), origin)

    def launch(self, name: str, blocks: int, job: ctypes.Structure) -> None:
        """On torch's current stream of this GPU, without waiting."""
        if blocks > _MOST_BLOCKS:
            raise ValueError(f"{name} would need {blocks:,} blocks. Take fewer slices at once.")
        if blocks == 0:
            return
        stream = torch.cuda.current_stream(self.index).cuda_stream
        arguments = (ctypes.c_void_p * 1)(ctypes.addressof(job))
        with self._current():
            if name not in self._functions:
                self._functions[name] = self._call(
                    "cuModuleGetFunction", self._module, name.encode()
                )
            sizes = blocks, 1, 1, THREADS, 1, 1
            rest = 0, stream, ctypes.addressof(arguments), 0
            self._call("cuLaunchKernel", self._functions[name], *sizes, *rest)

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """Whatever the thread, and whichever GPU was current, which it is again afterwards."""
        self._call("cuCtxPushCurrent", self._context)
        try:
            yield
        finally:
            self._call("cuCtxPopCurrent")

    def _call(self, name: str, *arguments: Any) -> Any:
        status, *results = getattr(self._api, name)(*arguments)
        if status != 0:
            reason = self._api.cuGetErrorString(status)[1] or b"an unknown error"
            raise RuntimeError(f"CUDA reports in {name} on cuda:{self.index}: {reason.decode()}.")
        return results[0] if results else None
