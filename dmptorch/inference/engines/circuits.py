"""The circuits that sum over some groups' unknown times, and their evaluation in torch.

A circuit is a list of terms `value[sum] += value[one] * value[two]`, and a term of one level needs only sums of lower
ones. Each column is a cascade. Its inputs are entries of a `table` of chances, and the weights `seen` of its records.
`kernels/elimination/` defines those. With `counts`, a pass backwards gives each input's share of the sum.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.topology import Topology, recent
from dmptorch.data.wiring import pointers
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.engines.regions import aligned
from dmptorch.inference.factors import LOG_ZERO, is_zero
from dmptorch.kernels.elimination import circuits, evaluation, ordering
from dmptorch.kernels.elimination.circuits import INPUTS, LEVEL, ONE, TERMS, VALUE, VALUES
from dmptorch.kernels.lanes import WIDTH

_MOST_CELLS = 8e6  # of one cascade in one group, which take about 200 MB
_LEAST_EXPONENT = (
    -700.0
)  # the logarithm of a term's share in a sum, from which `exp` underflows and is many times slower


class Found(NamedTuple):
    """The slopes are those of the weighted log-likelihood, in the logarithms of the table and of the records."""

    values: Tensor  # [groups, columns]
    of_table: Tensor | None
    of_seen: Tensor | None


class Order:
    """Of elimination, for some groups.

    Args:
        group: `[N]`, the number of each node's among those, or -1.
        known, num_times: as in `Evidence`.

    Attributes:
        nodes, edges: the receivers by group, and the edges into each in turn.
        cells: `[groups]`, of all the tables that one cascade passes through, or infinity if those are too many.
    """

    def __init__(
        self, topology: Topology, group: np.ndarray, known: np.ndarray, num_times: np.ndarray, horizon: int
    ) -> None:
        self.nodes = np.argsort(group, kind="stable")[np.count_nonzero(group < 0) :]
        place = np.full(topology.num_nodes, -1)
        place[self.nodes] = np.arange(len(self.nodes))
        edges = np.flatnonzero(group[topology.target] >= 0)
        self.edges = edges[np.argsort(place[topology.target[edges]], kind="stable")]
        self.receiver, self.group = place[topology.target[self.edges]], group[self.nodes]
        times = np.minimum(num_times, horizon + 1)
        sender = np.where(known, -1, place)[topology.source[self.edges]]
        causes = 1 + np.bincount(self.receiver[sender >= 0], minlength=len(self.nodes))
        edge_ptr = pointers(np.bincount(self.receiver, minlength=len(self.nodes)))
        self.factors = ordering.Factors(
            ptr=pointers(np.bincount(self.group)),
            edge_ptr=edge_ptr,
            sender=sender,
            times=times[self.nodes],
            size=np.insert(np.where(sender >= 0, 2, 1), edge_ptr[:-1], times[self.nodes]),
            is_free=times[self.nodes] > horizon,
        )
        ptr = pointers(2 * np.bincount(self.group, causes).astype(np.int64) + 1)
        scopes = np.full((ptr[-1], ordering.WIDEST), -1, dtype=np.int32)
        self._tables = ordering.Tables(ptr, scopes, np.zeros((ptr[-1], 2), dtype=np.int64))
        self.cells = np.empty(len(ptr) - 1)
        ordering.choose_orders(self.factors, self._tables, _MOST_CELLS, self.cells)

    @classmethod
    def of(cls, setting: Setting, group: np.ndarray) -> Order:
        """It does not depend on the cascades, so the batches of a loader share one."""
        evidence = setting.evidence
        return _recent_order(setting.topology, group, evidence.known, evidence.num_times, evidence.records.horizon)

    @cached_property
    def circuits(self) -> circuits.Circuits:
        """All `cells` must be finite."""
        times, sender = self.factors.times, self.factors.sender
        unary = int(times.sum() + times[self.receiver[sender < 0]].sum())  # inputs that depend on one unknown time
        inputs = unary + int(times[self.receiver] @ (times[sender] * (sender >= 0)))
        found = circuits.Circuits(
            ptr=np.zeros((len(self.cells) + 1, 3), dtype=np.int64),
            inputs=np.empty((inputs, 5), dtype=np.int32),
            terms=np.empty((3 * unary + 2 * inputs + int(self.cells.sum()), 4), dtype=np.int32),
            seen_ptr=pointers(times),
            seen=np.empty(times.sum(), dtype=np.int64),
            result=np.empty(len(self.cells), dtype=np.int64),
        )
        circuits.unroll(self.factors, self._tables, found)
        return found._replace(inputs=found.inputs[: found.ptr[-1, INPUTS]], terms=found.terms[: found.ptr[-1, TERMS]])

    def in_lanes(
        self, columns: evaluation.Columns, table: Tensor, seen: np.ndarray, weights: np.ndarray, counts: bool
    ) -> tuple[Found, np.ndarray]:
        """By a kernel, from the logarithms of the table. Also the mask of the sums that were too faint for it."""
        chances, sums = table.exp().contiguous().numpy(), np.ones(weights.shape)
        of_table, of_seen = np.zeros_like(chances if counts else chances[:0]), np.zeros_like(seen)
        most = np.diff(self.circuits.ptr, axis=0).max(axis=0)
        vectors, entries = aligned(2 * most[VALUES]), aligned(2 * most[INPUTS]).view(np.int64)
        scratch = vectors.reshape(2, -1, WIDTH), entries.reshape(-1, 2, WIDTH)
        evaluation.evaluate(
            self.factors, self.circuits, columns, chances, seen, weights, *scratch, sums, of_table, of_seen
        )
        is_filled = np.arange(weights.shape[1]) < columns.filled[:, None]
        is_faint = is_filled & (sums < evaluation.FAINTEST)
        values = torch.from_numpy(np.log(np.where(is_filled & ~is_faint, sums, 1.0)))
        if not counts:
            return Found(values, None, None), is_faint
        return Found(values, torch.from_numpy(of_table * chances), torch.from_numpy(of_seen * seen)), is_faint

    def in_torch(
        self, columns: evaluation.Columns, table: Tensor, seen: np.ndarray, weights: np.ndarray, counts: bool
    ) -> Found:
        """In logarithms, on the table's device. The terms of one level of all the groups are taken together."""
        own, width = self.circuits, weights.shape[1]
        start = own.ptr[:-1, VALUES]
        entries = np.empty((len(own.inputs), 2, width), dtype=np.int64)
        evaluation.list_entries(own, columns, table.shape[1], entries)
        inputs = (own.inputs[:, VALUE] + np.repeat(start, np.diff(own.ptr[:, INPUTS])))[:, None] + np.arange(2)
        of_seen = own.seen + np.repeat(start[self.group], np.diff(own.seen_ptr))
        terms, sums, levels = self._by_level
        entry, input_, record, one, result, term, total = (
            torch.from_numpy(each).to(table.device)
            for each in (entries.ravel(), inputs.ravel(), of_seen, start + ONE, start + own.result, terms, sums)
        )
        values = table.new_full((int(own.ptr[-1, VALUES]), width), LOG_ZERO).index_fill_(0, one, 0.0)
        values.index_copy_(0, input_, table.take(entry).view(-1, width))
        values[record] = table.new_tensor(seen).log().clamp_min(LOG_ZERO)
        steps = [(*term[:, slice(*own_terms)], total[slice(*own_sums)]) for own_terms, own_sums in levels]
        for place, first, second, rows in steps:
            products = _rows(values, first).add_(_rows(values, second))
            top = products.new_full((len(rows), width), LOG_ZERO)
            top.scatter_reduce_(0, place[:, None].expand_as(products), products, "amax")
            shares = products.sub_(_rows(top, place)).clamp_min_(_LEAST_EXPONENT).exp_()
            values.index_copy_(0, rows, _summed(torch.zeros_like(top), place, shares).log_().add_(top))
        found = values[result]
        is_possible = ~is_zero(found)
        found = found.where(is_possible, -torch.inf)
        if not counts:
            return Found(found, None, None)

        posterior = torch.zeros_like(values)  # the pass backwards: each sum hands its share on to its terms' factors
        posterior[result] = table.new_tensor(weights) * is_possible
        for place, first, second, rows in reversed(steps):
            total = _rows(rows, place)
            shares = _rows(values, first).add_(_rows(values, second)).sub_(_rows(values, total))
            shares = (
                shares.clamp_min(_LEAST_EXPONENT).exp_().mul_(_rows(posterior, total)).mul_(shares > _LEAST_EXPONENT)
            )
            _summed(_summed(posterior, first, shares), second, shares)
        of_table = table.new_zeros(table.numel()).index_add_(0, entry, _rows(posterior, input_).flatten())
        return Found(found, of_table.view_as(table), posterior[record])

    @cached_property
    def _by_level(self) -> tuple[np.ndarray, np.ndarray, list[tuple[tuple[int, int], tuple[int, int]]]]:
        """The `[3, terms]` and the sums in the order of their levels, and the range of each level in both.

        A term holds the place of its sum within its level, and its two factors.
        """
        own = self.circuits
        term_ptr, sum_ptr = np.zeros((2, own.terms[:, LEVEL].max(initial=0) + 2), dtype=np.int64)
        terms, sums = np.empty((3, len(own.terms)), dtype=np.int64), np.empty(len(own.terms), dtype=np.int64)
        circuits.sort_by_level(own, term_ptr, sum_ptr, terms, sums)
        ranges = zip(pairwise(term_ptr.tolist()), pairwise(sum_ptr.tolist()), strict=True)
        return terms, sums[: sum_ptr[-1]], [each for each in ranges if each[0][0] < each[0][1]]


def _rows(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]`, which is several times slower on short rows."""
    return values.index_select(0, index)


def _summed(sums: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """`index_add_`, likewise."""
    return sums.scatter_add_(0, index[:, None].expand_as(values), values)


_recent_order = recent(Order)
