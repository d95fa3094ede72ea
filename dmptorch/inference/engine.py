"""Belief propagation and Gibbs sampling for a set of receivers, over all cascades and on all threads."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dmptorch.data.cascades import Cascades
from dmptorch.data.events import Events
from dmptorch.data.graph import Graph
from dmptorch.data.statistics import Sources
from dmptorch.data.wiring import pointers, wire
from dmptorch.inference import local, support
from dmptorch.inference.evidence import Evidence, flat_size
from dmptorch.inference.packing import dealt, into_packs, starting_places
from dmptorch.kernels import gibbs, messages, propagation, reach, region
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.kernels.lanes import WIDTH
from dmptorch.kernels.ledger import Ledger, Scoring
from dmptorch.kernels.region import Memory, Packs
from dmptorch.kernels.sampling import Law

UNSCORED = Scoring(np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros(0, np.int64), np.zeros(0, np.int64))
_SPARE_STARTS = 0.03
"""Unseen starts that the prior expects in a cascade's lead. Fewer would be truer, but magnify the bias of loops."""
_NO_CHAINS = np.zeros((0, WIDTH), dtype=np.int16)
_NO_BELIEFS = np.zeros((0, 0))


def pack(
    graph: Graph, cascades: Cascades, sources: Sources, receivers: np.ndarray, background: bool, distinct: bool
) -> Packs:
    """Lay out the cascades as far as they bear on `receivers`, which must be whole groups.

    With `distinct`, equal cascades count once, and the ranks divide the packs.
    """
    edges = np.flatnonzero(receivers[graph._target])
    wiring = wire(graph._source[edges], graph._target[edges], graph.num_nodes)
    number = np.append(edges, -1).astype(np.int32)
    wiring = wiring._replace(incoming=number[wiring.incoming], outgoing=number[wiring.outgoing])
    events = cascades._events.where((receivers | (np.diff(wiring.ptr) > 0))[cascades._events.node])
    team, noise = cascades._team, cascades.noise

    def order(events: Events) -> tuple[np.ndarray, np.ndarray]:
        """Cascades that begin close together, and are of a size, cover much the same region."""
        end = events.end if noise is None else np.full_like(events.end, cascades.horizon)
        return end, starting_places(graph, events) * (graph.num_nodes + 1) + np.diff(events.ptr)

    events, weight = dealt(team, events, order) if distinct else (events, np.ones(len(events.end)))
    events, (slot, end) = events.by_node(), into_packs(*order(events))
    prior, lead = sources.by_node(cascades), sources.lead
    onset = _SPARE_STARTS / (len(cascades._hidden) * lead) if lead else 0.0
    if lead:
        first = np.where((events.first == 0) & (events.last == events.event_end), 0, events.first + lead)
        events = events._replace(first=first, last=events.last + lead, end=events.end + lead)
        prior = np.full_like(prior, onset)
    bounds, rules = events, support.rules(graph, cascades, sources, background)
    if noise is not None:
        whole = np.full_like(events.end, cascades.horizon)
        bounds = events._replace(first=0 * events.first, last=np.full_like(events.last, cascades.horizon), end=whole)
        if not noise.events_only or team.any((events.end < whole).any()):  # a node without an event may be active
            rules = rules._replace(hidden=np.ones_like(rules.hidden))
    seeds = np.flatnonzero(rules.hidden & receivers & np.isfinite(rules.unprompted))
    member, weights = np.full(len(end) * WIDTH, -1), np.zeros(len(end) * WIDTH)
    member[slot], weights[slot] = np.arange(len(slot)), weight
    recording = local.recording(cascades)
    return Packs(
        wiring,
        receivers,
        cascades._visible,
        events,
        bounds,
        rules,
        seeds,
        prior,
        recording,
        lead,
        onset,
        member,
        weights,
        end + lead,
        team.rank + team.size * np.arange(len(end)),
    )


class Engine:
    """Infers the unknown times that bear on some receivers. Memory is bounded by the largest region."""

    def __init__(self, packs: Packs, rough: bool = False) -> None:
        self.effort = (0.05, 10) if rough else (0.02, 30)  # the tolerance on messages, and the most sweeps
        self.packs, count, self.horizon = packs, len(packs.end), int(packs.end.max(initial=1))
        self.sizes = np.empty((count, 4), dtype=np.int64)  # as in `region.measure`

        def work(share: tuple[int, int]) -> None:
            region.measure(packs, self._memory(len(packs.receiver)), share[0], self.sizes[slice(*share)])

        list(in_threads(work, shares(count, 500)))
        self.largest = self.sizes.max(axis=0, initial=0).tolist()
        self.ptr, self.chains = pointers(self.sizes[:, 0]), _NO_CHAINS
        effort = pointers((self.sizes[:, 0] + self.sizes[:, 1]) * packs.end + self.sizes[:, 2])
        self.cost = float(effort[-1])  # in steps of a port, for one sweep
        cuts = np.searchsorted(effort, np.linspace(0, self.cost, len(shares(count, self.cost / max(count, 1))) + 1))
        cuts[0], cuts[-1] = 0, count
        self.shares = list(zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True))

    def bytes_needed(self, law: Law) -> int:
        """The memory of one thread."""
        return self._vectors(law) * WIDTH * 8

    def propagate(self, law: Law, scoring: Scoring = UNSCORED, beliefs: np.ndarray = _NO_BELIEFS) -> Evidence:
        """By belief propagation, which is exact on trees. Adds the regions' posteriors to `beliefs`, if given."""
        return self._run(propagation.propagate, law, scoring, beliefs, _NO_CHAINS, np.uint64(0), *self.effort)

    def start_chains(self, law: Law, key: np.uint64) -> None:
        """Draw the times from the messages, since a chain that starts cold mixes slowly."""
        self.chains = np.empty((self.ptr[-1], WIDTH), dtype=np.int16)
        self._run(propagation.propagate, law, UNSCORED, _NO_BELIEFS, self.chains, key, *self.effort)

    def sample(self, law: Law, key: np.uint64, sweeps: int, beliefs: np.ndarray = _NO_BELIEFS) -> np.ndarray:
        """The mean counts over further Gibbs sweeps."""
        return self._run(gibbs.sample, law, UNSCORED, beliefs, self.chains, key, sweeps).counts

    def drawn(self) -> Events:
        """The present state of the chains, as exact events of the packed cascades."""
        packs, nodes = self.packs, np.empty(len(self.chains), dtype=np.int64)
        region.list_nodes(packs, self._memory(len(packs.receiver)), self.ptr, nodes)
        cascade = np.repeat(packs.member.reshape(-1, WIDTH), self.sizes[:, 0], axis=0)
        row, lane = np.nonzero(cascade >= 0)
        time = (self.chains[row, lane] - packs.lead).clip(min=0)
        return Events.collect(cascade[row, lane], nodes[row], time, time, packs.events.end - packs.lead)

    def _run(self, kernel: Callable[..., Any], law: Law, scoring: Scoring, beliefs: np.ndarray, *rest: Any) -> Evidence:
        packs, (nodes, ports, misses, _) = self.packs, self.largest
        padded = Law(
            np.concatenate([np.zeros((1, *law.hazard.shape[1:])), law.hazard]),
            law.background.clip(max=1 - 1e-9),
            law.recovery,
        )
        cells = np.concatenate([law.hazard.ravel(), padded.background])
        escape = np.log1p(-law.hazard.clip(max=1 - 1e-16))

        def work(share: tuple[int, int]) -> tuple[Any, Ledger]:
            ledger = _ledger(scoring, len(cells), (ports + misses) * law.hazard[0].size + nodes, beliefs.shape)
            memory = self._memory(nodes, ports, misses, self._vectors(law))
            return kernel(packs, share, padded, escape, memory, ledger, self.ptr, *rest), ledger

        totals, counts, products = np.zeros(3), np.zeros((len(cells), 2)), np.zeros(flat_size(scoring))
        for answer, ledger in in_threads(work, self.shares):
            totals += answer or 0
            counts += ledger.counts
            products += ledger.products
            beliefs += ledger.beliefs
        if len(law.background):  # the kernels count relative to a node that is never struck
            trials = packs.receiver * (packs.weight @ np.repeat(packs.end - 1, WIDTH))
            counts[law.hazard.size :, 1] += trials
            totals[0] += trials @ np.log1p(-padded.background)
        # A product of scores misses this part of the curvature, which is all of it on an edge that never fires.
        extra = (cells * counts[:, 1] - counts[:, 0]) * (1 - 2 * cells)
        return Evidence(float(totals[0]), counts, products, extra, *totals[1:].tolist())

    def _vectors(self, law: Law) -> int:
        nodes, ports, _, degree = self.largest
        return messages.vectors_needed(nodes, ports, degree, self.horizon, *law.hazard.shape[1:])

    def _memory(self, nodes: int, ports: int = 0, misses: int = 0, vectors: int = 0) -> Memory:
        everyone = len(self.packs.receiver)
        integers = np.empty(region.integers_needed(nodes, ports, misses, self.horizon), dtype=np.int32)
        position, floats = np.full(everyone, -1, dtype=np.int32), np.empty((vectors + 1) * WIDTH)
        return Memory(reach.blank(everyone), position, integers, floats, nodes, ports, misses)


def _ledger(scoring: Scoring, cells: int, most_cells: int, beliefs: tuple[int, ...]) -> Ledger:
    slots = min(most_cells, len(scoring.block))
    slot, head = np.full((2, len(scoring.block)), -1, dtype=np.int32)
    links, scores = np.zeros((slots + 1, 2), dtype=np.int32), np.empty((slots + 1) * WIDTH)
    return Ledger(
        scoring, np.zeros((cells, 2)), np.zeros(flat_size(scoring)), np.zeros(beliefs), slot, head, links, scores
    )
