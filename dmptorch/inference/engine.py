"""Belief propagation and Gibbs sampling for a set of receivers, over all cascades and on all threads."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dmptorch.data.events import Events
from dmptorch.data.wiring import pointers
from dmptorch.inference.evidence import Evidence, flat_size
from dmptorch.inference.layout import Layout
from dmptorch.kernels import gibbs, messages, propagation, reach, region
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.kernels.lanes import WIDTH
from dmptorch.kernels.ledger import Ledger, Scoring
from dmptorch.kernels.region import Memory, Packs
from dmptorch.kernels.sampling import Law

UNSCORED = Scoring(np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros(0, np.int64), np.zeros(0, np.int64))
_HIGHEST_BACKGROUND = 1 - 1e-9
_SAMPLE = 200  # packs
_NO_CHAINS = np.zeros((0, WIDTH), dtype=np.int16)
_NO_BELIEFS = np.zeros((0, 0))


class Engine:
    """Infers the unknown times that bear on some receivers. Memory is bounded by the largest region."""

    def __init__(self, layout: Layout, rough: bool = False) -> None:
        packs, self.silent = layout.packs, None if layout.silent is None else Engine(Layout(layout.silent, None))
        self.effort = (0.05, 10) if rough else (0.02, 30)  # the tolerance on messages, and the most sweeps
        self.packs, count = packs, len(packs.end)
        self.sizes = np.empty((count, 4), dtype=np.int64)  # as in `region.measure`

        def work(share: tuple[int, int]) -> None:
            region.measure(packs, _memory(packs, len(packs.receiver)), share[0], self.sizes[slice(*share)])

        list(in_threads(work, shares(count, 500)))
        self.largest = self.sizes.max(axis=0, initial=0).tolist()
        self.ptr, self.chains = pointers(self.sizes[:, 0]), _NO_CHAINS
        effort = pointers(_steps(self.sizes, packs.end))
        self.cost = float(effort[-1])  # in steps of a port, for one sweep
        cuts = np.searchsorted(effort, np.linspace(0, self.cost, len(shares(count, self.cost / max(count, 1))) + 1))
        cuts[0], cuts[-1] = 0, count
        self.shares = list(zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True))

    def bytes_needed(self, law: Law) -> int:
        """The memory of one thread."""
        return max(self._vectors(law) * WIDTH * 8, 0 if self.silent is None else self.silent.bytes_needed(law))

    def propagate(self, law: Law, scoring: Scoring = UNSCORED, beliefs: np.ndarray = _NO_BELIEFS) -> Evidence:
        """By belief propagation, which is exact on trees. Adds the regions' posteriors to `beliefs`, if given."""
        return self._with_outside(self._propagate(law, scoring, beliefs), law, scoring)

    def start_chains(self, law: Law, key: np.uint64) -> None:
        """Draw the times from the messages, since a chain that starts cold mixes slowly."""
        self.chains = np.empty((self.ptr[-1], WIDTH), dtype=np.int16)
        self._run(propagation.propagate, law, UNSCORED, _NO_BELIEFS, self.chains, key, *self.effort)

    def sample(self, law: Law, key: np.uint64, sweeps: int, beliefs: np.ndarray = _NO_BELIEFS) -> np.ndarray:
        """The mean counts over further Gibbs sweeps."""
        sampled = self._run(gibbs.sample, law, UNSCORED, beliefs, self.chains, key, sweeps)
        return self._with_outside(sampled, law, UNSCORED).counts

    def drawn(self) -> Events:
        """The present state of the chains, as exact events of the packed cascades."""
        packs, nodes = self.packs, np.empty(len(self.chains), dtype=np.int64)
        region.list_nodes(packs, _memory(packs, len(packs.receiver)), self.ptr, nodes)
        cascade = np.repeat(packs.member.reshape(-1, WIDTH), self.sizes[:, 0], axis=0)
        row, lane = np.nonzero(cascade >= 0)
        time = (self.chains[row, lane] - packs.lead).clip(min=0)
        return Events.collect(cascade[row, lane], nodes[row], time, time, packs.events.end - packs.lead)

    def _propagate(self, law: Law, scoring: Scoring, beliefs: np.ndarray) -> Evidence:
        return self._run(propagation.propagate, law, scoring, beliefs, _NO_CHAINS, np.uint64(0), *self.effort)

    def _with_outside(self, found: Evidence, law: Law, scoring: Scoring) -> Evidence:
        """Add what lies outside the regions. Silent clusters are never sampled: one chain would stand for thousands."""
        outside = [self._never_struck(law, scoring)] if len(law.background) else []
        if self.silent is not None:
            outside.append(self.silent._propagate(law, scoring, _NO_BELIEFS))
        return found + sum(outside[1:], outside[0]) if outside else found

    def _never_struck(self, law: Law, scoring: Scoring) -> Evidence:
        """The kernels count relative to a node that the background never strikes."""
        packs, background = self.packs, law.background.clip(max=_HIGHEST_BACKGROUND)
        trials = packs.receiver * (packs.weight @ np.repeat(packs.end - 1, WIDTH))
        counts, extra = np.zeros((law.hazard.size + len(trials), 2)), np.zeros(law.hazard.size + len(trials))
        counts[law.hazard.size :, 1], extra[law.hazard.size :] = trials, _extra(background, 0, trials)
        return Evidence(trials @ np.log1p(-background), counts, np.zeros(flat_size(scoring)), extra)

    def _run(self, kernel: Callable[..., Any], law: Law, scoring: Scoring, beliefs: np.ndarray, *rest: Any) -> Evidence:
        packs, (nodes, ports, misses, _) = self.packs, self.largest
        padded = Law(
            np.concatenate([np.zeros((1, *law.hazard.shape[1:])), law.hazard]),
            law.background.clip(max=_HIGHEST_BACKGROUND),
            law.recovery,
        )
        cells = np.concatenate([law.hazard.ravel(), padded.background])
        escape = np.log1p(-law.hazard.clip(max=1 - 1e-16))

        def work(share: tuple[int, int]) -> tuple[Any, Ledger]:
            ledger = _ledger(scoring, len(cells), (ports + misses) * law.hazard[0].size + nodes, beliefs.shape)
            memory = _memory(packs, nodes, ports, misses, self._vectors(law))
            return kernel(packs, share, padded, escape, memory, ledger, self.ptr, *rest), ledger

        totals, counts, products = np.zeros(3), np.zeros((len(cells), 2)), np.zeros(flat_size(scoring))
        for answer, ledger in in_threads(work, self.shares):
            totals += answer or 0
            counts += ledger.counts
            products += ledger.products
            beliefs += ledger.beliefs
        return Evidence(float(totals[0]), counts, products, _extra(cells, *counts.T), *totals[1:].tolist())

    def _vectors(self, law: Law) -> int:
        nodes, ports, _, degree = self.largest
        return messages.vectors_needed(nodes, ports, degree, int(self.packs.end.max(initial=1)), *law.hazard.shape[1:])


def estimated_cost(packs: Packs) -> float:
    """`Engine.cost` from a sample of the packs. Where that cost is huge, measuring them all would take long too."""
    chosen, memory = np.arange(0, len(packs.end), 1 + len(packs.end) // _SAMPLE), _memory(packs, len(packs.receiver))
    sizes = np.empty((len(chosen), 4), dtype=np.int64)
    for row, pack in enumerate(chosen.tolist()):
        region.measure(packs, memory, pack, sizes[row : row + 1])
    return float(_steps(sizes, packs.end[chosen]).sum()) * len(packs.end) / max(len(chosen), 1)


def _extra(cells: np.ndarray, successes: np.ndarray | float, trials: np.ndarray) -> np.ndarray:
    """A product of scores misses this part of the curvature, which is all of it on an edge that never fires."""
    return (cells * trials - successes) * (1 - 2 * cells)


def _steps(sizes: np.ndarray, end: np.ndarray) -> np.ndarray:
    return (sizes[:, 0] + sizes[:, 1]) * end + sizes[:, 2]


def _memory(packs: Packs, nodes: int, ports: int = 0, misses: int = 0, vectors: int = 0) -> Memory:
    everyone, horizon = len(packs.receiver), int(packs.end.max(initial=1))
    integers = np.empty(region.integers_needed(nodes, ports, misses, horizon), dtype=np.int32)
    position, floats = np.full(everyone, -1, dtype=np.int32), np.empty((vectors + 1) * WIDTH)
    return Memory(reach.blank(everyone), position, integers, floats, nodes, ports, misses)


def _ledger(scoring: Scoring, cells: int, most_cells: int, beliefs: tuple[int, ...]) -> Ledger:
    slots = min(most_cells, len(scoring.block))
    slot, head = np.full((2, len(scoring.block)), -1, dtype=np.int32)
    links, scores = np.zeros((slots + 1, 2), dtype=np.int32), np.empty((slots + 1) * WIDTH)
    return Ledger(
        scoring, np.zeros((cells, 2)), np.zeros(flat_size(scoring)), np.zeros(beliefs), slot, head, links, scores
    )
