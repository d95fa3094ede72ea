"""The exact posterior of groups of unknown times, by variable elimination."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dmptorch.data.wiring import spans
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import Engine, Setting, add_to_cells, recording_gradients, weighted_sum
from dmptorch.inference.engines.circuits import Found, Order
from dmptorch.inference.factors import LOG_ZERO, Chances
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.elimination.circuits import VALUES
from dmptorch.kernels.elimination.evaluation import Columns
from dmptorch.kernels.jit import in_threads
from dmptorch.kernels.lanes import WIDTH

_LARGEST = 1500  # receivers and edges of a group; choosing an order costs their square
_MOST_ORDERED = 5e7  # the sum of those squares
_HELD_AT_ONCE = 2e6  # numbers, by one run of columns
_SMALLEST_RUN = 1e7  # cells, which repay handing a run to a thread
_MERGED_FROM = 1000  # cascades, from which it pays to find those that are alike around a group


class _Run(NamedTuple):
    """Some columns. Each holds one cascade of each group, or -1."""

    span: slice
    cascades: np.ndarray  # [groups, columns]
    columns: Columns
    seen: np.ndarray  # [candidate times, columns], `Evidence.weights` at those


def costs_of(setting: Setting, group: np.ndarray) -> np.ndarray:
    """The cells that one cascade takes in each group, or infinity. `group` is as in `Order`."""
    size = np.bincount(group[group >= 0])
    size += np.bincount(group[setting.topology.target] + 1, minlength=len(size) + 1)[1:]
    is_tried = size <= _LARGEST
    is_tried &= np.cumsum(size**2 * is_tried) <= _MOST_ORDERED * setting.evidence.num_graphs
    cells = np.full(len(size), np.inf)
    if is_tried.any():
        number = np.append(np.where(is_tried, is_tried.cumsum() - 1, -1), -1)
        cells[is_tried] = Order.of(setting, number[group]).cells
    return cells


def patterns_around(setting: Setting, receivers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One cascade for each distinct pattern of records in and around a group, and the pattern of every cascade."""
    topology, events = setting.topology, setting.evidence.records.events
    if setting.structure.by_cascade or len(events.end) < _MERGED_FROM:
        return np.arange(len(events.end)), np.arange(len(events.end))
    is_around = receivers.copy()
    is_around[topology.source[receivers[topology.target]]] = True
    return events.where(is_around[events.node]).kinds()


class Elimination(Engine):
    """Sums out one node's time after another. The cost grows with a group's treewidth. It gives no curvature.

    One circuit of products and sums serves all the cascades of a group. A kernel evaluates it in probabilities, and
    torch in logarithms, on any device and for the cascades that underflow.

    Args:
        group: `[N]`, the number of each node's among the groups to sum over, or -1. `costs_of` them must be finite.
    """

    def __init__(self, setting: Setting, group: np.ndarray) -> None:
        super().__init__(setting, group >= 0)
        self.group = group

    @cached_property
    def order(self) -> Order:
        return Order.of(self.setting, self.group)

    @property
    def cost(self) -> float:
        """The cells of all the tables."""
        return float(self.order.cells @ (self._cascades[0] >= 0).sum(axis=1))

    @cached_property
    def _cascades(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `[groups, columns]` that are solved, and all the pairs of a cascade and the flat place that serves it."""
        evidence, order = self.setting.evidence, self.order
        if evidence.members is not None or len(evidence) < _MERGED_FROM:
            graph = evidence.graph_of(order.nodes[order.factors.ptr[:-1]])
            solved = self._in_whole_packs(evidence.side_by_side(np.arange(len(evidence)))[graph])
            places = np.flatnonzero(solved >= 0)
            return solved, solved.ravel()[places], places
        patterns = [patterns_around(self.setting, self.group == number) for number in range(len(order.cells))]
        solved = self._in_whole_packs(np.full((len(patterns), max(len(examples) for examples, _ in patterns)), -1))
        for row, (examples, _) in zip(solved, patterns, strict=True):
            row[: len(examples)] = examples
        places = np.concatenate([number * solved.shape[1] + pattern for number, (_, pattern) in enumerate(patterns)])
        return solved, np.tile(np.arange(len(evidence)), len(patterns)), places

    def _in_whole_packs(self, cascades: np.ndarray) -> np.ndarray:
        """With empty columns up to a multiple of the kernel's lanes."""
        spare = -cascades.shape[1] % WIDTH if self.setting.accelerated else 0
        return np.hstack([cascades, np.full((len(cascades), spare), -1)])

    @cached_property
    def _runs(self) -> list[_Run]:
        order, setting, width = self.order, self.setting, self._cascades[0].shape[1]
        held = len(order.circuits.seen) + len(order.edges) if setting.accelerated else self._held_in_torch
        held += setting.structure.by_cascade * 4 * (len(order.nodes) + len(order.edges) * self._rows) * self._delays
        at_once = max(_SMALLEST_RUN / order.cells.sum(), width / WIDTH) if setting.accelerated else math.inf
        at_once = WIDTH * max(int(min(at_once, _HELD_AT_ONCE / held) / WIDTH), 1)
        return [self._run(slice(low, low + at_once)) for low in range(0, width, at_once)]

    @property
    def _held_in_torch(self) -> int:
        return int(self.order.circuits.ptr[-1, VALUES])

    @property
    def _rows(self) -> int:
        return self.setting.structure.possible.shape[1]

    @property
    def _delays(self) -> int:
        """From 0 to the horizon, and one more."""
        return self.setting.evidence.records.horizon + 2

    def _run(self, span: slice) -> _Run:
        evidence, order, cascades = self.setting.evidence, self.order, self._cascades[0][:, span]
        senders, own = self.setting.topology.source[order.edges], cascades[order.group]
        is_known = order.factors.sender < 0
        rows = np.append(np.arange(len(own)), order.receiver[is_known])  # the receivers, and then the known senders
        first, last = evidence.records.bounds_of(own[rows], np.append(order.nodes, senders[is_known])[:, None])
        first, of_known, last = first[: len(own)], first[len(own) :], last[: len(own)]
        watched, end = evidence.records.events.end[own], evidence.ends[cascades].astype(np.int64)
        earliest = evidence.observation.true_range(first, last, watched)[0] * ~order.factors.is_free[:, None]
        sent = earliest[order.factors.sender].astype(np.int64)
        sent[is_known] = of_known
        columns = Columns((cascades >= 0).sum(axis=1), end, earliest.astype(np.int64), sent, self._rows, self._delays)

        sizes, ptr = order.factors.times, order.circuits.seen_ptr
        seen = np.empty((ptr[-1], cascades.shape[1]))
        for size in np.unique(sizes).tolist():  # in `[receivers, candidate times, columns]`
            alike, places = np.flatnonzero(sizes == size)[:, None], np.arange(size, dtype=np.int32)
            time, own_end = earliest[alike] + places[:, None], evidence.ends[own[alike]]
            record = first[alike], last[alike], watched[alike]
            weights = evidence.weights(order.nodes[alike, None], np.minimum(time, own_end), *record)
            weights *= time <= own_end
            seen[ptr[alike] + places] = weights
        return _Run(span, cascades, columns, seen)

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        evidence, like = self.setting.evidence, dynamics.hazard
        solved, cascade, place = self._cascades
        of_cascades = query.weights_of(len(evidence))
        weights = np.bincount(place, of_cascades[cascade], solved.size).astype(np.float64).reshape(solved.shape)
        work = partial(self._solve, dynamics, query, weights)
        parts = list((in_threads if self.setting.accelerated else map)(work, self._runs))
        values = torch.cat([like.new_zeros(len(solved), 0), *(part[0] for part in parts)], dim=1).flatten()
        index, places = (torch.from_numpy(each).to(like.device) for each in (cascade, place))
        per_cascade = like.new_zeros(len(evidence)).scatter_add_(0, index, values.gather(0, places).to(like.dtype))
        factors = like.new_tensor(of_cascades)
        zeros = torch.zeros_like(dynamics.cells)
        found = Posterior(weighted_sum(per_cascade.where(factors != 0, 0), factors), per_cascade, zeros, zeros)
        return sum((part[1] for part in parts), found)

    @recording_gradients()
    def _solve(self, dynamics: Dynamics, query: Query, weights: np.ndarray, run: _Run) -> tuple[Tensor, Posterior]:
        """The `[groups, columns]` log-likelihoods, and the sums that the query needs."""
        setting, order, wants_slopes = self.setting, self.order, query.counts or query.marginals
        of_nodes = run.cascades[order.group]
        kinds = (
            (setting.edge_cells(order.edges), of_nodes[order.receiver]),
            (setting.background_cells(order.nodes), of_nodes),
            (setting.source_cells(order.nodes), of_nodes),
        )
        chances = [Chances.of(dynamics, *kind) for kind in kinds]
        leaves = [leaf.requires_grad_(query.counts) for pair in chances for leaf in pair]
        table = self._table(*chances)
        found = self._evaluate(run, table.detach(), np.ascontiguousarray(weights[:, run.span]), wants_slopes)
        posterior = Posterior()
        if query.counts:
            assert found.of_table is not None
            counts = torch.autograd.grad((table * found.of_table).sum(), leaves, materialize_grads=True)
            successes, failures = torch.zeros_like(dynamics.cells), torch.zeros_like(dynamics.cells)
            for (cells, cascades), succeeded, failed in zip(kinds, counts[::2], counts[1::2], strict=True):
                add_to_cells(successes, cells, succeeded, cascades)
                add_to_cells(failures, cells, failed, cascades)
            posterior = Posterior(successes=successes, failures=failures)
        if query.marginals:
            assert found.of_seen is not None
            posterior = replace(posterior, marginals=self._marginals(run, found.of_seen))
        return found.values, posterior

    def _marginals(self, run: _Run, of_seen: Tensor) -> Tensor:
        """From the posterior of each candidate time. The last column of the sums takes the nodes that stay inactive."""
        order, horizon, sizes = self.order, self.setting.evidence.records.horizon, self.order.factors.times
        row = np.repeat(np.arange(len(sizes)), sizes)
        time = run.columns.first[row] + spans(0 * sizes, sizes)[:, None]
        time = np.where(time < run.columns.end[order.group[row]], time, horizon)
        cell = torch.from_numpy(order.nodes[row, None] * (horizon + 1) + time).to(of_seen.device)
        sums = of_seen.new_zeros(len(self.receivers) * (horizon + 1)).index_add_(0, cell.flatten(), of_seen.flatten())
        return sums.view(-1, horizon + 1)[:, :-1]

    def _evaluate(self, run: _Run, table: Tensor, weights: np.ndarray, wants_slopes: bool) -> Found:
        order, given = self.order, (run.columns, table, run.seen)
        if not self.setting.accelerated:
            return order.in_torch(*given, weights, wants_slopes)
        found, is_faint = order.in_lanes(*given, weights, wants_slopes)
        faint = np.flatnonzero(is_faint.any(axis=0))
        at_once = int(_HELD_AT_ONCE / self._held_in_torch) + 1
        for chosen in (faint[low : low + at_once] for low in range(0, len(faint), at_once)):
            own, mask = chosen if table.shape[1] > 1 else np.zeros(1, dtype=np.int64), is_faint[:, chosen]
            end, first, sent = (each.take(chosen, axis=1) for each in run.columns[1:4])
            given = run.columns._replace(end=end, first=first, sent=sent), table[:, own], run.seen[:, chosen]
            more = order.in_torch(*given, weights[:, chosen] * mask, wants_slopes)
            found.values[:, chosen] += more.values.where(torch.from_numpy(mask), 0)
            for total, part, columns in zip(found[1:], more[1:], (own, chosen), strict=True):
                if total is not None and part is not None:
                    total[:, columns] += part
        return found

    def _table(self, edges: Chances, background: Chances, source: Chances) -> Tensor:
        """The logarithms of that of `Columns`, `[entries, 1 or columns]`."""
        evidence, (_, rows, ages, _) = self.setting.evidence, edges.success.shape
        delay = torch.arange(self._delays, device=edges.success.device)
        row = (torch.arange(rows, device=delay.device)[:, None] + delay).clamp(1, rows) - 1
        cell = row * ages + delay.clamp(1, ages) - 1
        tries = (part.flatten(1, 2).index_select(1, cell.flatten()).unflatten(1, cell.shape) for part in edges)
        of_edges = _runs_of(Chances(*tries), delay)

        is_in_lead, onset = (delay <= evidence.lead)[:, None], evidence.onset
        success = background.success[:, None].where(~is_in_lead, math.log(onset) if onset else LOG_ZERO)
        of_nodes = _runs_of(Chances(success, background.failure[:, None].where(~is_in_lead, math.log1p(-onset))), delay)
        if evidence.learns_sources:
            of_nodes = (
                of_nodes + source.success[:, None].where((delay == 0)[:, None], source.failure[:, None])[:, :, None]
            )
        return pad(torch.cat([of_edges.flatten(0, -2), of_nodes.flatten(0, -2)]), (0, 0, 1, 0), value=LOG_ZERO)


def _runs_of(tries: Chances, delay: Tensor) -> Tensor:
    """`[..., delays, 2, B]`, from the `[..., delays, B]` chances of the try at each delay. There is none at 0."""
    is_tried = (delay > 0)[:, None]
    before = pad(tries.failure.where(is_tried, 0).cumsum(dim=-2)[..., :-1, :], (0, 0, 1, 0))
    return torch.stack([before, (before + tries.success).where(is_tried, LOG_ZERO)], dim=-2)
