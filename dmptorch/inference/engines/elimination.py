"""The exact posterior of a group of unknown times, by variable elimination."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmptorch.inference import factors
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines import buckets
from dmptorch.inference.engines.base import Engine, Setting, add_to_cells, recording_gradients
from dmptorch.inference.factors import Chances, Pair
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.jit import in_threads

_CELLS_AT_ONCE = 4_000_000  # 32 MB of tables, of which autograd keeps several copies
_CELLS_PER_CALL = 10_000  # that torch works through in the overhead of one factor's calls


class Batch(NamedTuple):
    """Distinct patterns of records around a group, which share an end."""

    end: int
    patterns: np.ndarray  # [rows], their numbers
    times: dict[int, np.ndarray]  # for each node in or sending to the group, its candidate times [D, rows or 1]
    weights: dict[int, np.ndarray]  # for each node in the group, `Evidence.weights` at those


class Elimination(Engine):
    """Sums the product of the `factors` over one node's time after another. The cost grows with the group's treewidth.

    Each factor links a sender's time, a receiver's time and the axis of the receiver's `Pair`. Expected counts and
    marginals are gradients of the logarithm of the sum. It gives no curvature.

    Args:
        most_cells: the cost above which to give up on finding an order.
    """

    def __init__(self, setting: Setting, receivers: np.ndarray, most_cells: float) -> None:
        super().__init__(setting, receivers)
        topology = setting.topology
        self.nodes = np.flatnonzero(receivers)
        self.edges = np.flatnonzero(receivers[topology.target])
        self.known = setting.evidence.known
        table_cells = len(self.edges) * (setting.evidence.records.horizon + 1) ** 2
        self.overhead = (len(self.edges) + 2 * len(self.nodes)) * _CELLS_PER_CALL + table_cells
        self.order = self._choose_order(min(most_cells, 2 * _CELLS_AT_ONCE)) if self.overhead <= most_cells else None

    def _choose_order(self, most_cells: float) -> buckets.Order | None:
        scopes = [self._scope(node) for node in self.senders]
        for node, senders in self.senders.items():
            scopes += [(sender, *self._scope(node)) for sender, _ in senders if not self.known[sender]]
        num_times = self.setting.evidence.num_times
        size = {node: int(num_times[node]) for node in self.senders} | {~node: 2 for node in self.senders}
        return buckets.choose_order(scopes, size, most_cells)

    def _scope(self, node: int) -> buckets.Scope:
        return (~node,) if self.known[node] else (node, ~node)

    @cached_property
    def senders(self) -> dict[int, list[tuple[int, int]]]:
        """For each node of the group, the sender and the place in `edges` of each edge into it."""
        topology = self.setting.topology
        senders: dict[int, list[tuple[int, int]]] = {node: [] for node in self.nodes.tolist()}
        for place, edge in enumerate(self.edges):
            senders[int(topology.target[edge])].append((int(topology.source[edge]), place))
        return senders

    @property
    def cells_per_cascade(self) -> float:
        if self.order is None:
            return np.inf
        return self.order.cells + 2 * int(
            self.setting.evidence.num_times[self.setting.topology.target[self.edges]].sum()
        )

    @property
    def cost(self) -> float:
        """The cells of all the tables."""
        if self.order is None:
            return np.inf
        examples, _ = self._patterns
        return self.overhead * len(np.unique(self.setting.evidence.ends)) + self.cells_per_cascade * len(examples)

    @cached_property
    def _around(self) -> np.ndarray:
        """The nodes in or sending to the group."""
        return np.union1d(self.nodes, self.setting.topology.source[self.edges])

    @cached_property
    def _patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """One cascade for each distinct pattern of records around the group, and the pattern of every cascade."""
        events = self.setting.evidence.records.events
        if self.setting.structure.by_cascade:
            return np.arange(len(events.end)), np.arange(len(events.end))
        is_around = np.zeros(len(self.receivers), dtype=bool)
        is_around[self._around] = True
        return events.where(is_around[events.node]).kinds()

    @cached_property
    def _batches(self) -> list[Batch]:
        evidence = self.setting.evidence
        examples, _ = self._patterns
        records = evidence.records.with_events(evidence.records.events.take(examples))
        first, last = records.bounds(self._around)
        batches = []
        for end, rows in self._runs(evidence.ends[examples]):
            batch = Batch(end, rows, {}, {})
            watched = records.events.end[rows]
            for column, node in enumerate(self._around.tolist()):
                record = first[rows, column], last[rows, column], watched
                if node in records.hidden:  # the same in every row
                    record = tuple(array[:1] for array in record)  # type: ignore[assignment]
                times = np.arange(min(evidence.num_times[node], end + 1))[:, None]
                if len(times) <= end:
                    times = times + evidence.observation.true_range(*record)[0]
                batch.times[node] = times.clip(max=end)
                if node in self.senders:
                    batch.weights[node] = evidence.weights(node, batch.times[node], *record) * (times <= end)
            batches.append(batch)
        return batches

    def _runs(self, ends: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        for end in np.unique(ends).tolist():
            own_tables = self.setting.structure.by_cascade * len(self.edges) * (end + 1) ** 2
            rows = np.flatnonzero(ends == end)
            at_once = int(_CELLS_AT_ONCE // (self.cells_per_cascade + own_tables)) + 1
            yield from ((end, run) for run in np.array_split(rows, -(-len(rows) // at_once)))

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        evidence = self.setting.evidence
        examples, pattern = self._patterns
        weights = np.bincount(pattern, query.weights_of(len(evidence)), len(examples))
        cells: tuple[np.ndarray, ...] = self.setting.edge_cells(self.edges), self.setting.background_cells(self.nodes)
        if dynamics.source is not None:
            cells += (self.setting.source_cells(self.nodes),)
        like = dynamics.hazard
        values = like.new_zeros(len(examples))
        successes, failures = torch.zeros_like(dynamics.cells), torch.zeros_like(dynamics.cells)
        marginals = like.new_zeros(len(self.receivers), evidence.records.horizon + 1) if query.marginals else None
        work = partial(self._solve, dynamics, query, cells, weights)
        solved = in_threads(work, self._batches) if like.is_cpu else map(work, self._batches)
        for batch, (found, gradients) in zip(self._batches, solved, strict=True):
            values[batch.patterns] = found
            for numbers, succeeded, failed in zip(cells, gradients[::2], gradients[1::2], strict=False):
                add_to_cells(successes, numbers, succeeded, batch.patterns)
                add_to_cells(failures, numbers, failed, batch.patterns)
            for node, belief in zip(batch.weights, gradients[2 * len(cells) :], strict=False):
                assert marginals is not None
                times = torch.from_numpy(batch.times[node]).to(like.device).expand_as(belief)
                marginals[node].index_add_(0, times.flatten(), (belief * (times < batch.end)).flatten())
        total = float(values.where(like.new_tensor(weights) != 0, 0) @ like.new_tensor(weights))
        posterior = Posterior(total, values[pattern], successes, failures)
        return posterior if marginals is None else replace(posterior, marginals=marginals[:, :-1])

    @recording_gradients()
    def _solve(
        self, dynamics: Dynamics, query: Query, cells: tuple[np.ndarray, ...], weights: np.ndarray, batch: Batch
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The log-likelihood of each pattern, and the gradients of their weighted sum that the query needs.

        Those are the successes and the failures of each array of `cells`, and then each node's marginals.
        """
        like = dynamics.hazard
        chances = [Chances.of(dynamics.take(batch.patterns), numbers) for numbers in cells]
        seen = {node: factors.logarithm(weight, like) for node, weight in batch.weights.items()}
        leaves = [leaf for pair in chances for leaf in pair] if query.counts or query.marginals else []
        if query.marginals:
            leaves += seen.values()
        for leaf in leaves:
            leaf.requires_grad_()
        found = self._log_sum(batch, seen, *chances).expand(len(batch.patterns))
        possible = ~factors.is_zero(found)
        pull = like.new_tensor(weights[batch.patterns]) * possible
        gradients = torch.autograd.grad((found * pull).sum(), leaves, materialize_grads=True) if leaves else ()
        return found.detach().where(possible, -torch.inf), gradients

    def _log_sum(
        self, batch: Batch, seen: dict[int, Tensor], edges: Chances, background: Chances, source: Chances | None = None
    ) -> Tensor:
        assert self.order is not None
        evidence = self.setting.evidence
        table = torch.stack(factors.edge_table(edges, batch.end), dim=-1)
        columns = table.shape[-2]
        column = torch.arange(columns, device=table.device)
        times = {node: torch.from_numpy(time).to(table.device) for node, time in batch.times.items()}

        def look_up(sent: Tensor, received: Tensor) -> Tensor:
            """`[..., 2, rows]`. `sent` is the edge's place times `T + 1`, plus its sender's time."""
            index = (sent * (batch.end + 1) + received) * columns + column
            return table.view(-1, 2).index_select(0, index.flatten()).view(*index.shape, 2).transpose(-1, -2)

        tables: list[tuple[buckets.Scope, Tensor]] = []
        for place, (node, senders) in enumerate(self.senders.items()):
            outside = Chances(background.success[place], background.failure[place])
            weight = seen[node]
            if source is not None:
                weight = weight + source.success[place].where(times[node] == 0, source.failure[place])
            own = factors.node_factor(weight, times[node], batch.end, outside, evidence.lead, evidence.onset)
            sent = {sender: edge * (batch.end + 1) + times[sender] for sender, edge in senders}
            if fixed := [time for sender, time in sent.items() if self.known[sender]]:
                together = factors.product(Pair(*look_up(torch.stack(fixed), times[node]).unbind(-2)))
                own = factors.multiply(own, together)
            unary = torch.stack(own, dim=-2)
            tables.append((self._scope(node), unary[0] if self.known[node] else unary))
            for sender, time in sent.items():
                if not self.known[sender]:
                    pair = look_up(time[:, None], times[node])
                    tables.append(((sender, *self._scope(node)), pair[:, 0] if self.known[node] else pair))
        return buckets.log_sum(tables, self.order.variables)
