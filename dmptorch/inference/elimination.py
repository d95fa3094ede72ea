"""The exact likelihood where times are unknown, by variable elimination within each group.

A node's factor is `A - B`: no transmission before its time, less none through it. Each of those is a product over
its senders, so with a two-valued variable that picks one, every factor links at most two times.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.cascades import Cascades
from dmptorch.data.events import Events
from dmptorch.data.graph import Graph
from dmptorch.data.statistics import Sources
from dmptorch.data.wiring import spans
from dmptorch.inference import buckets, local
from dmptorch.inference.groups import Groups
from dmptorch.inference.packing import dealt

_CELLS_AT_ONCE = 8_000_000
_CELLS_PER_CALL = 10_000  # what the overhead of one factor's torch calls is worth


@dataclass(frozen=True)
class Batch:
    """Distinct patterns around a group, which share an end. Each node has its candidate times, `[D, rows or 1]`."""

    horizon: int
    count: Tensor  # [rows]
    times: dict[int, Tensor]
    weights: dict[int, Tensor]  # [D, 2, rows or 1], the prior and the observation in `A` and in `-B`


@dataclass(frozen=True)
class Part:
    """One group. The time of node `i` is the variable `i`, and its choice of `A` or `B` is `~i`."""

    edges: Tensor  # those into the group
    senders: dict[int, list[tuple[int, int]]]  # for each node, the sender and the place in `edges` of each edge in
    uncertain: set[int]
    order: list[int]
    batches: list[Batch]
    cost: float  # in table cells, over all ranks

    def log_likelihood(self, hazard: Tensor, background: Tensor | None, batch: Batch) -> Tensor:
        size = batch.horizon + 1
        table = local.log_survival(hazard[self.edges], batch.horizon).reshape(-1, 2)
        times = {node: time.to(table.device) for node, time in batch.times.items()}

        def look_up(index: Tensor) -> Tensor:
            return table.index_select(0, index.flatten()).view(*index.shape, 2).transpose(-1, -2)

        factors: list[tuple[buckets.Scope, Tensor]] = []
        for node, senders in self.senders.items():
            own, unary = times[node], batch.weights[node].to(table)
            scope = (node, ~node) if node in self.uncertain else (~node,)
            fixed = [place * size + times[sender] for sender, place in senders if sender not in self.uncertain]
            if fixed:
                unary = unary * look_up(torch.stack(fixed) * size + own).sum(dim=0).exp()
            if background is not None:
                unary = unary * (1 - background[node]) ** torch.stack([(own - 1).clamp_min(0), own], dim=1)
            factors.append((scope, unary if node in self.uncertain else unary[0]))
            for sender, place in senders:
                if sender in self.uncertain:
                    pair = look_up((place * size + times[sender])[:, None] * size + own).exp()
                    factors.append(((sender, *scope), pair if node in self.uncertain else pair[:, 0]))
        return (buckets.log_sum(factors, self.order) * batch.count.to(table)).sum()


class Planner:
    """Prepares groups for elimination, unless they cost too much."""

    def __init__(self, graph: Graph, cascades: Cascades, sources: Sources, groups: Groups) -> None:
        self.graph, self.cascades, self.groups = graph, cascades, groups
        self.prior = sources.by_node(cascades)
        self.recording, events = local.recording(cascades), cascades._events
        self.width = np.where(cascades._visible & (cascades.noise is None), 1, cascades.horizon + 1)
        np.maximum.at(self.width, events.node, events.last - events.first + 1)
        self.width = np.max(cascades._team.gather(self.width), axis=0)

    @cached_property
    def _by_node(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        events = self.cascades._events
        order = np.argsort(events.node, kind="stable")
        return order, events.cascade[order], np.searchsorted(events.node[order], np.arange(self.graph.num_nodes + 1))

    def within(self, groups: Iterable[np.ndarray], budget: float) -> Iterator[Part | None]:
        """The part of each group of nodes in turn, or `None` where it costs more than the others left."""
        for nodes in groups:
            part = self.part(nodes, budget)
            budget -= 0 if part is None else part.cost
            yield part

    def part(self, nodes: np.ndarray, limit: float) -> Part | None:
        """The group of `nodes`, if one evaluation takes at most `limit` table cells."""
        wiring = self.graph._wiring
        ports = spans(wiring.ptr[nodes], np.diff(wiring.ptr)[nodes])
        edges = wiring.incoming[ports][wiring.incoming[ports] >= 0].astype(np.int64)
        cost = (len(edges) + 2 * len(nodes)) * _CELLS_PER_CALL + len(edges) * (self.cascades.horizon + 1) ** 2
        if cost > limit:
            return None
        source, target = self.graph._source[edges], self.graph._target[edges]
        uncertain = set(nodes[~self.groups.known[nodes]].tolist())
        senders: dict[int, list[tuple[int, int]]] = {node: [] for node in nodes.tolist()}
        scopes: list[buckets.Scope] = [(node, ~node) if node in uncertain else (~node,) for node in senders]
        for place, (sender, node) in enumerate(zip(source.tolist(), target.tolist(), strict=True)):
            senders[node].append((sender, place))
            if sender in uncertain:
                scopes.append((sender, node, ~node) if node in uncertain else (sender, ~node))
        size = {node: int(self.width[node]) for node in uncertain} | {~node: 2 for node in senders}
        order = buckets.plan(scopes, size, min(limit, _CELLS_AT_ONCE))
        if order is None:
            return None
        scope = np.union1d(nodes, source)
        patterns, count = self._patterns(scope)
        cells = order.cells + 2 * int(self.width[target].sum())
        ends, rows = zip(*self.cascades._team.gather((np.unique(patterns._events.end), len(count))), strict=True)
        if (cost := cost * len(np.unique(np.concatenate(ends))) + cells * sum(rows)) > limit:
            return None
        batches = list(self._batches(patterns, count, scope, nodes, _CELLS_AT_ONCE // cells + 1))
        return Part(torch.from_numpy(edges), senders, uncertain, order.variables, batches, cost)

    def _patterns(self, scope: np.ndarray) -> tuple[Cascades, np.ndarray]:
        """This rank's share of the distinct cascades as seen from the nodes `scope`, and how often each occurs."""
        (order, cascade, ptr), events = self._by_node, self.cascades._events
        places = spans(ptr[scope], ptr[scope + 1] - ptr[scope])
        rows = order[places]
        around = Events.collect(cascade[places], events.node[rows], events.first[rows], events.last[rows], events.end)
        around, count = dealt(self.cascades._team, around, lambda own: (own.end, own.end))
        return self.cascades._with(around), count

    def _batches(
        self, patterns: Cascades, count: np.ndarray, scope: np.ndarray, nodes: np.ndarray, rows_at_once: int
    ) -> Iterator[Batch]:
        (first, last), ends = patterns._bounds(scope), patterns._events.end
        if len(self.recording):  # a time past the end can be recorded before it
            last, ends = np.where(last == ends[:, None], patterns.horizon, last), np.full_like(ends, patterns.horizon)
        for end in np.unique(ends).tolist():
            same = np.flatnonzero(ends == end)
            for rows in np.array_split(same, -(-len(same) // rows_at_once)):
                times, weights = {}, {}
                for column, node in enumerate(scope.tolist()):
                    time, weight = self._candidates(node, first[rows, column], last[rows, column], end)
                    times[node] = torch.from_numpy(time)
                    if node in nodes:
                        weights[node] = torch.from_numpy(weight)
                yield Batch(end, torch.from_numpy(count[rows]), times, weights)

    def _candidates(self, node: int, first: np.ndarray, last: np.ndarray, end: int) -> tuple[np.ndarray, np.ndarray]:
        if not self.cascades._visible[node]:
            first, last = first[:1], last[:1]
        times = np.arange(min(self.width[node], end + 1))[:, None]
        if len(self.recording):
            chance, seen = self.prior[node], self.recording[times, last + 1] - self.recording[times, first]
        else:
            times = times + first * (len(times) <= end)
            chance = np.where(last == 0, 1, (first == 0) * self.prior[node])
            times, seen = times.clip(max=end), (first <= times) & (times <= last)
        before = seen * np.where(times == 0, chance, 1 - chance)
        return times, np.stack([before, -before * ((times > 0) & (times < end))], axis=1)
