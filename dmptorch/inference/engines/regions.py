"""Running a kernel of inference over packs of cascades, on all threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch

from dmptorch.data.wiring import pointers
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels import chains, reach
from dmptorch.kernels.chains import BOUNDARY, NODES, PORTS, SIZES, Stored
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.kernels.lanes import WIDTH
from dmptorch.kernels.region import Packs
from dmptorch.kernels.sums import Sums

Share = tuple[int, int]
"""A run of packs."""

_SAMPLE = 200  # packs, which tell the cost of all to about a tenth
_MEASURING_COST = 500  # of a typical pack, in the units of `shares`
_COST_OF_A_SUM = 2  # for each number in a task's own sums, at which adding them up takes under a fifth of its time
_NODE_BYTES, _PORT_BYTES = 140, 12  # in `Stored`
_KEPT_BYTES = 2**28  # of all regions, up to which they are stored once and not in each pass
_RUN_BYTES = 2**21  # that are otherwise stored at a time, so that they stay in the processor's cache


class Regions:
    """The part of the graph that each pack could have reached. Memory is bounded by the largest.

    Args:
        slot: of each packed cascade.
        horizon: the number of times in a posterior's marginals.
    """

    def __init__(self, packs: Packs, slot: np.ndarray, horizon: int) -> None:
        self.packs = packs
        self.slot = slot
        self.horizon = horizon

    @cached_property
    def sizes(self) -> np.ndarray:
        """`[packs, SIZES]`."""
        return self._measure(np.arange(len(self.packs.end)))

    @cached_property
    def largest(self) -> list[int]:
        """Of each of the `sizes`."""
        return self.sizes.max(axis=0, initial=0).tolist()

    @property
    def last_end(self) -> int:
        return int(self.packs.end.max(initial=1))

    @cached_property
    def ptr(self) -> np.ndarray:
        """Where the nodes of each region begin, among those of all."""
        return pointers(self.sizes[:, NODES])

    @property
    def cost(self) -> float:
        """The entries of the messages in one sweep, counting each vector of lanes as one."""
        return float(_costs(self.sizes, self.packs.end).sum())

    def estimated_cost(self) -> float:
        """`cost` from a sample of the packs. Where that cost is huge, measuring them all would take long too."""
        count = len(self.packs.end)
        chosen = np.arange(0, count, 1 + count // _SAMPLE)
        return float(_costs(self._measure(chosen), self.packs.end[chosen]).sum()) * count / max(len(chosen), 1)

    @cached_property
    def stored(self) -> Stored:
        """All regions."""
        return self._store((0, len(self.packs.end)), self._scratch())

    def stored_runs(self, share: Share) -> Iterator[tuple[Stored, int, Share]]:
        """Regions that cover a share, each with the number of its first pack and the part that it covers."""
        if self._bytes[-1] <= _KEPT_BYTES:
            yield self.stored, 0, share
            return
        scratch = self._scratch()
        low, high = share
        while low < high:
            stop = int(np.clip(np.searchsorted(self._bytes, self._bytes[low] + _RUN_BYTES), low + 1, high))
            yield self._store((low, stop), scratch), low, (low, stop)
            low = stop

    def slot_weights(self, weights: np.ndarray) -> np.ndarray:
        """From the packed cascades to the slots."""
        of_slots = np.zeros(len(self.packs.member))
        of_slots[self.slot] = weights
        return of_slots

    def total(self, add: Callable[[Share, Sums], None], dynamics: Dynamics, query: Query) -> Posterior:
        """What `add` adds up, over all shares. If hazards differ by cascade, each pack is a share."""
        packs = self.packs
        shape = dynamics.cells.shape
        marginals = (len(packs.receiver), self.horizon) if query.marginals else (0, 0)
        of_edges = (self.largest[PORTS] + self.largest[BOUNDARY]) * int(np.prod(dynamics.hazard.shape[-2:]))

        def work(share: Share) -> Sums:
            sums = Sums.zeros(query.scores, shape[-1], of_edges + 2 * self.largest[NODES], marginals)
            add(share, sums)
            return sums

        if dynamics.by_cascade:
            tasks = [(pack, pack + 1) for pack in range(len(packs.end))]
        else:
            tasks = self._shares(2 * shape[-1] + query.scores.flat_size)
        total = Sums.zeros(query.scores, 0, 0, marginals)
        counts = np.zeros((*shape, 2))
        for share, sums in zip(tasks, in_threads(work, tasks), strict=True):
            counts[share[0] if dynamics.by_cascade else ...] += sums.counts
            total.products[:] += sums.products
            total.marginals[:] += sums.marginals
        successes, failures = torch.from_numpy(counts).unbind(dim=-1)
        return Posterior(
            successes=successes,
            failures=failures,
            products=torch.from_numpy(total.products) if query.scores.flat_size else None,
            marginals=torch.from_numpy(total.marginals * packs.receiver[:, None]) if query.marginals else None,
        )

    @cached_property
    def _bytes(self) -> np.ndarray:
        """Of the stored regions before each."""
        return pointers(self.sizes[:, NODES] * _NODE_BYTES + self.sizes[:, PORTS] * _PORT_BYTES)

    def _scratch(self) -> tuple[reach.Reach, np.ndarray]:
        nodes = len(self.packs.receiver)
        return reach.blank(nodes), np.full((3, nodes), -1, dtype=np.int32)

    def _measure(self, chosen: np.ndarray) -> np.ndarray:
        sizes = np.zeros((len(chosen), SIZES), dtype=np.int64)

        def work(share: Share) -> None:
            own, rows = chosen[slice(*share)], sizes[slice(*share)]
            chains.store(self.packs, own, *self._scratch(), self._blank(own, rows), rows)

        list(in_threads(work, shares(len(chosen), _MEASURING_COST)))
        return sizes

    def _store(self, share: Share, scratch: tuple[reach.Reach, np.ndarray]) -> Stored:
        chosen, sizes = np.arange(*share), self.sizes[slice(*share)]
        stored = self._blank(chosen, sizes)
        chains.store(self.packs, chosen, *scratch, stored, np.zeros_like(sizes))
        return stored

    def _blank(self, chosen: np.ndarray, sizes: np.ndarray) -> Stored:
        """Room for some packs. The fields that only a sampler reads are empty."""
        packs = self.packs
        node_ptr = pointers(sizes[:, NODES])
        nodes = int(node_ptr[-1])
        return Stored.empty()._replace(
            node_ptr=node_ptr,
            node=np.empty(nodes, dtype=np.int32),
            earliest=aligned(nodes),
            latest=aligned(nodes),
            record=np.full((nodes * bool(len(packs.records.likelihood)), WIDTH), -1, dtype=np.int32),
            likelihood=packs.records.likelihood,
            port_ptr=np.zeros(nodes + 1, dtype=np.int64),
            port=np.empty((sizes[:, PORTS].sum(), 3), dtype=np.int32),
            end=packs.end[chosen].astype(np.float64),
            receiver=packs.receiver.view(np.uint8),
            lead=packs.lead,
            onset=packs.onset,
            continuous=packs.end.dtype.kind == "f",
        )

    def _shares(self, numbers: int) -> list[Share]:
        """Runs of packs of about equal cost, each of which adds up so many `numbers` for itself."""
        count = len(self.packs.end)
        effort = pointers(_costs(self.sizes, self.packs.end))
        pieces = len(shares(count, effort[-1] / max(count, 1)))
        while pieces > 2 and effort[-1] < _COST_OF_A_SUM * numbers * pieces:
            pieces = pieces // 4 * 2 or 2
        cuts = np.searchsorted(effort, np.linspace(0, effort[-1], pieces + 1))
        cuts[0], cuts[-1] = 0, count
        return list(zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True))


def _costs(sizes: np.ndarray, end: np.ndarray) -> np.ndarray:
    return (sizes[:, NODES] + sizes[:, PORTS]) * end + sizes[:, BOUNDARY]


def aligned(rows: int) -> Any:
    """An empty `[rows, WIDTH]` array, each row of which a kernel can load as one vector."""
    buffer = np.empty((rows + 1) * WIDTH)
    start = -buffer.ctypes.data % (WIDTH * buffer.itemsize) // buffer.itemsize
    return buffer[start : start + rows * WIDTH].reshape(rows, WIDTH)
