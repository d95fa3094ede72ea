"""The processes that share a fit. Each holds some of the cascades, and whatever is counted on them is summed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch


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
        with self._connected():
            torch.distributed.all_reduce(total)
        return total if is_tensor else total.numpy()[()]

    def gather(self, item: Any) -> list[Any]:
        items = [None] * self.size
        with self._connected():
            torch.distributed.all_gather_object(items, item)
        return items

    def exchange(self, items: list[Any]) -> list[Any]:
        received = []
        with self._connected():
            for sender in range(self.size):
                box = [None]
                sent = [None if rank == sender else item for rank, item in enumerate(items)]
                torch.distributed.scatter_object_list(box, sent if sender == self.rank else None, sender)
                received.append(items[sender] if sender == self.rank else box[0])
        return received

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise ConnectionError(
                f"rank {self.rank} lost another rank, whose own output says why; restart all ranks, "
                "resuming from the checkpoint if there is one"
            ) from error


ALONE = Team()


def current_team() -> Team:
    distributed = torch.distributed
    return (
        Ranks()
        if distributed.is_available() and distributed.is_initialized() and distributed.get_world_size() > 1
        else ALONE
    )
