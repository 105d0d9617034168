"""The processes that torchrun started, or this one alone. They talk only at the start and end."""

import contextlib
import datetime
import os
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as distributed

from torchbilevel.core import backends

T = TypeVar("T")

# A dead rank closes its sockets, which ends any wait at once. A live one may work for days.
_PATIENCE = datetime.timedelta(days=30)


class Ranks:
    def __init__(self, group: Any = None) -> None:
        self._group = group
        self.own = 0 if group is None else distributed.get_rank()
        self.count = 1 if group is None else distributed.get_world_size()
        self.on_this_machine = 1 if group is None else int(os.environ.get("LOCAL_WORLD_SIZE", 1))

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        if self._group is None:
            return [value]
        values: list[Any] = [None] * self.count
        try:
            distributed.all_gather_object(values, value, self._group)
        except RuntimeError:
            raise RuntimeError(
                "Another rank has stopped. Finished slices are kept: run the same command again, "
                "with any number of ranks."
            ) from None
        return values

    def share(self, items: Sequence[T]) -> Sequence[T]:
        return items[
            len(items) * self.own // self.count : len(items) * (self.own + 1) // self.count
        ]

    def device(self, name: str | None) -> torch.device:
        local = int(os.environ.get("LOCAL_RANK", 0))
        if name is None:
            return backends.default_device(local)
        try:
            device = torch.device(name)
            if device.type == "cuda" and device.index is None:
                device = torch.device("cuda", local % max(torch.cuda.device_count(), 1))
            torch.zeros(1, dtype=torch.float32, device=device).item()
            if device.type == "cuda":
                backends.serves(device)  # which raises if its kernels are wrong
        except (AssertionError, ImportError, RuntimeError, TypeError) as error:
            reason = str(error).splitlines()[0]
            raise ValueError(f"--device {name} cannot be used ({reason}). Use cpu.") from None
        return device


@contextlib.contextmanager
def joined() -> Iterator[Ranks]:
    """Only a few small objects pass between ranks, so gloo serves on GPUs too."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Ranks()
        return
    distributed.init_process_group("gloo", timeout=datetime.timedelta(minutes=10))
    try:
        yield Ranks(distributed.new_group(timeout=_PATIENCE))
    finally:
        distributed.destroy_process_group()
