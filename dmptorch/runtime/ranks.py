"""The processes that share a fit. Each holds some of the cascades, and whatever is counted on them is summed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch

from dmptorch.data.errors import InputError

_CPU_GROUPS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()  # beside default groups that have no CPU back end


class Team:
    """One process alone."""

    rank = 0
    size = 1

    def sum(self, values: Any) -> Any:
        """Of a number, an array or a tensor."""
        return values

    def gather(self, item: Any) -> list[Any]:
        return [item]

    def exchange(self, items: list[Any]) -> list[Any]:
        """Send each rank its item, and return what each sent here."""
        return items

    def any(self, flags: Any) -> Any:
        return flags if self.size == 1 else self.sum(np.asarray(flags, dtype=np.float64)) > 0


class Ranks(Team):
    """The default process group of torch.distributed. All ranks must make the same calls in the same order."""

    def __init__(self) -> None:
        self.rank = torch.distributed.get_rank()
        self.size = torch.distributed.get_world_size()

    def sum(self, values: Any) -> Any:
        is_tensor = isinstance(values, torch.Tensor)
        total = values.clone(memory_format=torch.contiguous_format) if is_tensor else torch.from_numpy(np.array(values))
        with self._connected() as group:
            torch.distributed.all_reduce(total, group=group)
        return total if is_tensor else total.numpy()[()]

    def gather(self, item: Any) -> list[Any]:
        items = [None] * self.size
        with self._connected() as group:
            torch.distributed.all_gather_object(items, item, group)
        return items

    def exchange(self, items: list[Any]) -> list[Any]:
        received = []
        with self._connected() as group:
            for sender in range(self.size):
                box = [None]
                sent = [None if rank == sender else item for rank, item in enumerate(items)]
                torch.distributed.scatter_object_list(box, sent if sender == self.rank else None, sender, group)
                received.append(items[sender] if sender == self.rank else box[0])
        return received

    @contextmanager
    def _connected(self) -> Iterator[Any]:
        try:
            yield _cpu_group()
        except RuntimeError as error:
            raise ConnectionError(
                f"rank {self.rank} lost another rank, whose own output says why; restart all ranks, "
                "resuming from the checkpoint if there is one"
            ) from error


def _cpu_group() -> Any:
    """None if the default group can send CPU tensors. Beside one that cannot, such as NCCL's, a Gloo group is made."""
    distributed = torch.distributed
    if "cpu:" in distributed.get_backend_config():
        return None
    if not distributed.is_gloo_available():
        raise InputError(
            f"the process group ({distributed.get_backend_config()}) has no CPU back end, and this torch has no Gloo; "
            "initialise the group with one, or fit with distributed=False"
        )
    if (world := distributed.group.WORLD) not in _CPU_GROUPS:
        _CPU_GROUPS[world] = distributed.new_group(backend="gloo")
    return _CPU_GROUPS[world]


ALONE = Team()


def current_team() -> Team:
    distributed = torch.distributed
    return (
        Ranks()
        if distributed.is_available() and distributed.is_initialized() and distributed.get_world_size() > 1
        else ALONE
    )
