"""Running a kernel of inference over packs of cascades, on all threads."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch

from dmptorch.data.wiring import pointers
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels import messages, region
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.kernels.lanes import WIDTH
from dmptorch.kernels.propagation import Hazards
from dmptorch.kernels.region import Memory, Packs
from dmptorch.kernels.sums import Sums

HIGHEST_BACKGROUND = 1 - 1e-9  # the kernels divide by one minus it in every step
_SAMPLE = 200  # packs, which tell the cost of all to about a tenth
_MEASURING_COST = 500  # of a typical pack, in the units of `shares`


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
        """`[packs, 4]`, as `region.measure` gives them."""
        return self._measure(np.arange(len(self.packs.end)))

    @cached_property
    def ptr(self) -> np.ndarray:
        """Where the nodes of each region begin, among those of all."""
        return pointers(self.sizes[:, 0])

    @property
    def cost(self) -> float:
        """The entries of the messages in one sweep, counting each vector of lanes as one."""
        return float(_costs(self.sizes, self.packs.end).sum())

    def estimated_cost(self) -> float:
        """`cost` from a sample of the packs. Where that cost is huge, measuring them all would take long too."""
        count = len(self.packs.end)
        chosen = np.arange(0, count, 1 + count // _SAMPLE)
        return float(_costs(self._measure(chosen), self.packs.end[chosen]).sum()) * count / max(len(chosen), 1)

    def bytes_needed(self, rows: int, ages: int) -> int:
        """The memory of one thread."""
        return self._vectors(rows, ages) * WIDTH * 8

    def run(
        self, kernel: Callable[..., Any], dynamics: Dynamics, query: Query, weights: np.ndarray, *rest: Any
    ) -> Posterior:
        """The sums that a kernel finds, given the `weights` of the packed cascades and the `rest` of its arguments."""
        packs = self.packs
        nodes, ports, boundary, _ = self._largest
        rows, ages = dynamics.hazard.shape[-2:]
        shape = dynamics.cells.shape
        marginals = (len(packs.receiver), self.horizon) if query.marginals else (0, 0)
        slot_weights = np.zeros(len(packs.member))
        slot_weights[self.slot] = weights
        shared = None if dynamics.by_cascade else _hazards(dynamics)

        def work(share: tuple[int, int]) -> Sums:
            hazards = shared or _hazards(dynamics.take(share[0]))
            memory = Memory.of(packs, nodes, ports, boundary, self._vectors(rows, ages))
            sums = Sums.zeros(query.scores, shape[-1], (ports + boundary) * rows * ages + 2 * nodes, marginals)
            kernel(packs, share, hazards, slot_weights, memory, sums, *rest)
            return sums

        tasks = [(pack, pack + 1) for pack in range(len(packs.end))] if dynamics.by_cascade else self._shares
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

    def _measure(self, chosen: np.ndarray) -> np.ndarray:
        sizes = np.empty((len(chosen), 4), dtype=np.int64)

        def work(share: tuple[int, int]) -> None:
            memory = Memory.of(self.packs, len(self.packs.receiver))
            region.measure(self.packs, memory, chosen[slice(*share)], sizes[slice(*share)])

        list(in_threads(work, shares(len(chosen), _MEASURING_COST)))
        return sizes

    @cached_property
    def _largest(self) -> list[int]:
        return self.sizes.max(axis=0, initial=0).tolist()

    @cached_property
    def _shares(self) -> list[tuple[int, int]]:
        """Runs of packs of about equal cost."""
        count = len(self.packs.end)
        effort = pointers(_costs(self.sizes, self.packs.end))
        pieces = len(shares(count, effort[-1] / max(count, 1)))
        cuts = np.searchsorted(effort, np.linspace(0, effort[-1], pieces + 1))
        cuts[0], cuts[-1] = 0, count
        return list(zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True))

    def _vectors(self, rows: int, ages: int) -> int:
        nodes, ports, _, degree = self._largest
        return messages.vectors_needed(nodes, ports, degree, int(self.packs.end.max(initial=1)), rows, ages)


def _costs(sizes: np.ndarray, end: np.ndarray) -> np.ndarray:
    return (sizes[:, 0] + sizes[:, 1]) * end + sizes[:, 2]


def _hazards(dynamics: Dynamics) -> Hazards:
    hazard, background, *_ = dynamics.arrays()
    return Hazards(
        chance=np.concatenate([np.zeros((1, *hazard.shape[1:])), hazard]),
        log_escape=np.log1p(-hazard.clip(max=np.nextafter(1, 0))),
        background=background.clip(max=HIGHEST_BACKGROUND),
        source=np.zeros(0) if dynamics.source is None else dynamics.source.numpy().clip(max=HIGHEST_BACKGROUND),
    )
