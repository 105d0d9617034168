"""A device that is really the CPU, but as strict as a GPU. It counts how often it is waited for."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree
from torch.utils._device import _device_constructors

from torchbilevel.projectors import linear

_READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "__format__", "equal"}
_SIZED_BY_VALUES = {"nonzero", "unique", "masked_select", "argwhere"}
_INDEXING = {"__getitem__", "__setitem__"}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    device = None
    is_cpu = False
    is_cuda = property(lambda self: self.device.type == "cuda")

    def __array__(self, *_, **__):
        raise TypeError("A tensor on a device cannot become an array.")


class StandIn(TorchFunctionMode):
    """With ``default``, tensors are made on it, as after ``torch.set_default_device``."""

    def __init__(self, name, *, doubles=True, default=False):
        super().__init__()
        self.device, self.doubles, self.default, self.waits = (
            torch.device(name),
            doubles,
            default,
            0,
        )
        Remote.device = self.device

    def __torch_function__(self, function, types, arguments=(), options=None):
        name, options = getattr(function, "__name__", ""), dict(options or {})
        if name.startswith("linear_map"):
            with self:
                return linear._run(*arguments)
        if name in ("__get__", "__set__", "pin_memory", "device"):
            result = arguments[0] if name == "pin_memory" else function(*arguments, **options)
            return self._placed(result) if isinstance(arguments[0], Remote) else result
        tensors = [
            t for t in _pytree.tree_leaves((arguments, options)) if isinstance(t, torch.Tensor)
        ]
        there = any(isinstance(tensor, Remote) for tensor in tensors)
        if name == "_has_compatible_shallow_copy_type" and there:  # so a module's weights move
            return False
        if name in ("to", "cpu"):
            return self._moved(name, *arguments, **options)
        if self.default and function in _device_constructors() and options.get("device") is None:
            options["device"] = self.device
        if options.get("device") is not None:
            there = torch.device(options["device"]).type != "cpu"
            options["device"] = "cpu"
            if there and options.get("generator") is not None:
                raise RuntimeError("A generator of the CPU cannot fill a tensor on the device.")
        elif there:
            self._check(name, arguments, tensors)
        self.waits += there and name in ("tensor", "new_tensor")  # a copy from pageable memory
        try:
            Remote.device = torch.device("cpu")  # for those of torch's functions that are Python
            result = function(*arguments, **options)
        finally:
            Remote.device = self.device
        return self._placed(result) if there else result

    def _check(self, name, arguments, tensors):
        here = [t for t in tensors if not isinstance(t, Remote) and t.ndim > 0]
        indices = _pytree.tree_leaves(arguments[1]) if name in _INDEXING else []
        if name in _INDEXING and isinstance(arguments[0], Remote):  # the CPU may hold the indices
            here = [t for t in here if not any(t is index for index in indices)]
        if name == "numpy" or (here and name not in ("copy_", "expand_as", "view_as")):
            raise RuntimeError(f"{name} mixes the CPU and {self.device}.")
        masked = any(isinstance(i, Remote) and i.dtype == torch.bool for i in indices)
        self.waits += name in _READS or name in _SIZED_BY_VALUES or masked

    def _moved(self, name, tensor, *arguments, **options):
        dtype, there = (
            options.get("dtype", tensor.dtype),
            isinstance(tensor, Remote) and name != "cpu",
        )
        for target in (*arguments, options.get("device")):
            if isinstance(target, torch.Tensor):
                dtype, there = target.dtype, isinstance(target, Remote)
            elif isinstance(target, torch.dtype):
                dtype = target
            elif isinstance(target, str | torch.device):
                there = torch.device(target).type != "cpu"
        if there == isinstance(tensor, Remote):
            return self._placed(tensor.to(dtype)) if there else tensor.to(dtype)
        self.waits += not options.get("non_blocking")
        copy = tensor.to(dtype, copy=True)
        return self._placed(copy) if there else copy

    def _placed(self, result):
        def placed(tensor):
            if not self.doubles and tensor.dtype in (torch.float64, torch.complex128):
                raise TypeError(f"{self.device} has no float64.")
            return tensor if isinstance(tensor, Remote) else tensor.as_subclass(Remote)

        return _pytree.tree_map_only(torch.Tensor, placed, result)
