"""Belief propagation on components in plain torch: the reference, for any device."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dmptorch.data.wiring import spans
from dmptorch.inference.components.base import ComponentEngine
from dmptorch.inference.components.items import find
from dmptorch.inference.components.layout import Components
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import recording_gradients
from dmptorch.inference.engines.messages import Ports, gather
from dmptorch.inference.factors import LOG_ZERO, Chances, Pair, is_zero, logarithm
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.automata.tables import LEAK, Process
from dmptorch.kernels.automata.tally import FINDINGS, UNCAUSED, UNSETTLED, VALUE

_ENTRIES_AT_ONCE = 500_000  # courses times ports times steps: 4 MB, of which autograd holds about thirty
_MOST_ENTRIES = 5_000_000  # of one component, and so about a gigabyte
_TOLERANCE = 1e-11  # on the change of a link's posterior in a sweep
_MOST_SWEEPS = 400  # beyond the one for each item that a tree may need
_DAMPED_FROM = 20  # sweeps, on loops
_DAMPING = 0.4  # the share of the old message that is then kept, as in the kernel


class ReferencePropagation(ComponentEngine):
    """It gives likelihoods and counts, which are exact on a tree and the Bethe estimate on loops.

    A course is a path through an item's trellis. A message is the four functions of time `V`, `D`, `C` and `G` of
    `kernels.automata.transmission`. Take a course that activates at `t`, and whose edge through a port has the hazard
    `h(u)` and the survival `S(u)`. That port activates the item with the weight `D(t)`, and is silent with the weight

        V(t) + sum_{u >= t} S(u - 1) h(u) G(u) + S(u) C(u)

    The item's weight `Z_i` sums, over its courses, their own weight times the noisy OR of those pairs. Its slopes in
    the messages that come in are the messages back. With `Z_ik` the weight of a link under its two messages,

        log-likelihood = sum_items log Z_i - sum_links log Z_ik

    At a fixed point, the expected counts are the slopes of `sum log Z_i` in the log chances of the trials.
    """

    @classmethod
    def serves(cls, components: Components, chosen: np.ndarray) -> bool:
        """Thresholds and stifling need the kernel, as does a component whose courses would not fit into memory."""
        if components.setting.structure.scheme.reacts:
            return False
        return bool(cls(components, chosen).costs[chosen].max(initial=0) <= _MOST_ENTRIES)

    @cached_property
    def costs(self) -> np.ndarray:
        items = self.components.items
        ports = items["last_port"] - items["first_port"] + 1.0
        return self.components.total(ports * self.components.summaries["courses"] * (items["end"] + 1))

    @recording_gradients()
    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        assert not query.states
        assert not query.scores.flat_size
        cells, process = dynamics.cells.detach(), self.components.process(dynamics.chances)
        chances = pad(cells.flatten(), (0, 1))  # the cell -1 is a trial that never succeeds
        logs = Chances(*(part.clamp_min(LOG_ZERO).requires_grad_() for part in (chances.log(), (-chances).log1p())))
        examples, kind = self.distinct
        weights = cells.new_tensor(np.bincount(kind, self.weights_of(query), len(examples)))
        findings, counts = np.zeros((len(examples), FINDINGS)), cells.new_zeros(2, len(chances))
        ends = self.components.end[examples]
        for end in np.unique(ends).tolist():
            same = np.flatnonzero(ends == end)
            cuts = np.flatnonzero(np.diff(self.costs[examples[same]].cumsum() // _ENTRIES_AT_ONCE)) + 1
            for places in np.split(same, cuts):
                batch = _Batch(self.components, examples[places], process, logs)
                findings[places], own = batch.solve(weights[places])
                counts += own
        successes, failures = counts[:, :-1].reshape(2, *cells.shape)
        return self.concluded(findings[kind], dynamics, query) + Posterior(successes=successes, failures=failures)


class _Beliefs(NamedTuple):
    """Logarithms."""

    items: Tensor  # Z_i
    silent: Tensor  # [rows], the slope of Z_i in the weight with which the row's port is silent
    now: Tensor  # [rows], and in that with which it activates the item


class _Batch:
    """Components that share their end `T`. A row is one port under one course of its item.

    Messages are `[4, ports, T + 1]`. A neighbour that never activates, or whose path is known, sends a fixed one.
    """

    def __init__(self, components: Components, chosen: np.ndarray, process: Process, logs: Chances) -> None:
        self.process, self.logs, self.like = process, logs, logs.success.detach()
        self.end = int(components.end[chosen[0]])
        items = components.items[components.items_of(chosen)]
        degree = (items["last_port"] - items["first_port"]).astype(np.int64)
        numbers = spans(items["first_port"].astype(np.int64), degree)
        ports, owner = components.tables.ports[numbers], np.repeat(np.arange(len(items)), degree)
        component = np.repeat(np.arange(len(chosen)), components.size[chosen])
        self.component, self.link_component = self._tensor(component), self._tensor(component[owner])
        self.is_inner = self._tensor(ports["twin"] >= 0)
        self.twin = self._tensor(np.arange(len(ports)) + (ports["twin"] - numbers) * (ports["twin"] >= 0))
        self.is_on_loops = self._tensor(components.loop_density[chosen] > 0)[self.link_component]
        self.most_sweeps = _MOST_SWEEPS + int(components.size[chosen].max())

        item, arcs = _list_courses(components, items, self.end)
        moves = process.moves[arcs["move"]]
        time = (moves["activates"].cumsum(axis=1) == 0).sum(axis=1)
        self.item, self.leak = self._tensor(item), self.like.new_full((len(chosen),), np.log(LEAK)).requires_grad_()
        self.own = self._own_weights(items[item], arcs, moves, time)

        course = np.repeat(np.arange(len(item)), degree[item])
        port = spans((degree.cumsum() - degree)[item], degree[item])
        self.course, self.port, self.time = (self._tensor(each) for each in (course, port, time[course]))
        self.reaches, spares = self._edges(items[item[course]], ports["outgoing"][port], moves["role"][course])
        self.spares = spares * self._tensor(np.arange(self.end + 1) >= time[course, None])

        history = components.histories(1)[0][ports["neighbour"], : self.end]
        sent, silent = self._edges(items[owner], ports["incoming"], process.moves["role"][history])
        is_escape = self._tensor(ports["neighbour"] < 0)[:, None]
        never = is_escape * self.like.new_tensor(np.arange(self.end + 1) == self.end)
        self.fixed = torch.stack([silent * ~is_escape, sent, never, never])

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values if values.dtype == bool else values.astype(np.int64), device=self.like.device)

    def _trials(self, cell: np.ndarray, first_cell: np.ndarray) -> Chances:
        index = self._tensor(np.where(cell < 0, -1, first_cell + cell))
        return Chances(*(part[index] for part in self.logs))

    def _own_weights(self, items: np.ndarray, arcs: np.ndarray, moves: np.ndarray, time: np.ndarray) -> Pair:
        """The log weight of each course if no edge activates its item, and if some edge does."""
        process, steps, node = self.process, np.arange(self.end), items["node"].astype(np.int64)
        count = (moves["last_trial"] - moves["first_trial"]).astype(np.int64)
        trials = process.trials[spans(moves["first_trial"].ravel().astype(np.int64), count.ravel())]
        course = np.repeat(np.arange(len(items)), count.sum(axis=1))
        success, failure = self._trials(trials["cell"] + trials["stride"] * node[course], items["first_cell"][course])
        outcomes = success.where(self._tensor(trials["succeeds"] > 0), failure)
        weight = logarithm(np.ascontiguousarray(arcs["weight"]), self.like).sum(dim=1)
        weight = weight + _scatter(outcomes, self._tensor(course), len(items))

        rows = process.background_rows
        cell = process.background + node[:, None] * rows + (steps - process.lead).clip(1, rows) - 1
        strikes = (process.background >= 0) & (steps >= process.background_from)
        outside = self._trials(np.where(strikes, cell, -1), items["first_cell"][:, None])
        is_root = moves["activates"] > 0
        is_infection = is_root & (moves["infection"] >= 0)
        is_spared = (steps < time[:, None]) | (is_root & (moves["is_exposed"] > 0) & ~is_infection)
        weight = weight + (outside.failure * self._tensor(is_spared)).sum(dim=1)
        struck = torch.logaddexp(outside.success, self.leak[self.component[self.item], None])
        bars_edges = (time == self.end) | (is_root & is_spared).any(axis=1)
        uncaused = weight + (struck * self._tensor(is_infection)).sum(dim=1)
        return Pair(uncaused, weight.masked_fill(self._tensor(bars_edges), LOG_ZERO))

    def _edges(self, items: np.ndarray, edge: np.ndarray, role: np.ndarray) -> tuple[Tensor, Tensor]:
        """`S(u - 1) h(u)` and `S(u)`, each `[edges, T + 1]`, for senders in the roles `[edges, T]`.

        With `n` tries, `h = (p + q)^n - q^n`. Its slopes in `log p` and `log q` then count the single tries.
        """
        process, steps, edge = self.process, np.arange(self.end), edge.astype(np.int64)[:, None]
        column = process.column[0, role]
        is_tried = (edge >= 0) & (column >= 0)
        cell = (edge * process.rows + np.minimum(steps, process.rows) - 1) * process.columns + column
        success, failure = self._trials(np.where(is_tried, cell, -1), items["first_cell"][:, None])
        tries = is_tried.astype(np.int64)
        if len(process.contact_ptr):
            listed = np.repeat(np.arange(len(process.contact_ptr) - 1), np.diff(process.contact_ptr))
            moment = items["start"][:, None] + steps
            place = find((listed << 32) + process.contact_step, (edge << 32) + moment)
            tries *= (moment >= 0) * np.append(process.contact_tries, 0)[place]
        count = self.like.new_tensor(tries)
        pressure = torch.logaddexp(success - failure, torch.zeros_like(success))
        hazard = (count * torch.logaddexp(success, failure)).exp() * -(-count * pressure).expm1()
        survival = pad(count * failure, (1, 1)).cumsum(dim=1).exp()
        return survival[:, :-1] * pad(hazard, (0, 1)), survival[:, 1:]

    def _pairs(self, messages: Tensor) -> tuple[Tensor, Tensor]:
        """`[rows]`, the weights with which the port is silent, and with which it activates the item."""
        v, d, c, g = messages
        onward = (self.reaches * g[self.port] + self.spares * c[self.port]).sum(dim=1)
        return v[self.port, self.time] + onward, d[self.port, self.time]

    @torch.no_grad()
    def _beliefs(self, messages: Tensor) -> tuple[_Beliefs, Pair]:
        """Also the product of the pairs of each course."""
        pairs = Pair(*(part.log().clamp(LOG_ZERO, 0)[None, :, None] for part in self._pairs(messages)))
        products = gather(pairs, Ports(self.course, self.course, len(self.item)))
        whole, others = (Pair(*(part.flatten() for part in each)) for each in products)
        uncaused, caused = (part[self.course] for part in self.own)
        silent = torch.logaddexp(uncaused + others.uncaused, caused + others.caused)
        return _Beliefs(self._log_weights(whole), silent, caused + others.total), whole

    def _log_weights(self, whole: Pair) -> Tensor:
        """`log Z_i`."""
        courses = torch.logaddexp(self.own.uncaused + whole.uncaused, self.own.caused + whole.caused)
        top = _scatter(courses.detach(), self.item, len(self.component), "max")
        return top + _scatter((courses - top[self.item]).exp(), self.item, len(top)).log()

    def _replies(self, beliefs: _Beliefs) -> Tensor:
        """The messages out through the ports."""
        ports, times = len(self.twin), torch.arange(self.end + 1, device=self.like.device)
        top = _scatter(torch.maximum(beliefs.silent, beliefs.now), self.port, ports, "max").clamp_min(LOG_ZERO / 2)
        silent, now = ((part - top[self.port]).exp()[:, None] for part in (beliefs.silent, beliefs.now))
        is_now = times == self.time[:, None]
        parts = silent * self.spares * ~is_now, silent * self.reaches, silent * is_now, now * is_now
        return torch.stack([_scatter(part, self.port, ports) for part in parts])

    def _link_terms(self, messages: Tensor, back: Tensor) -> Tensor:
        """The terms of `Z_ik`, for each entry of the `messages`."""
        v, d, c, g = back
        return messages * torch.stack([c, g, v + c, d])

    @torch.no_grad()
    def _fixed_point(self) -> tuple[Tensor, Tensor]:
        """The messages into the ports, and the mask of those that still move."""
        is_inner, tolerance = self.is_inner[:, None], max(_TOLERANCE, 100 * torch.finfo(self.like.dtype).eps)
        messages, is_moving = torch.where(is_inner, 1 / (4 * self.end + 4), self.fixed), self.is_inner
        for sweep in range(self.most_sweeps):
            if not is_moving.any():
                break
            new = _normalised(self._replies(self._beliefs(messages)[0])[:, self.twin])
            before, after = (_normalised(self._link_terms(each, messages[:, self.twin])) for each in (messages, new))
            is_moving = self.is_inner & ((after - before).abs().sum(dim=(0, 2)) > tolerance)
            kept = _DAMPING * (self.is_on_loops[:, None] & (sweep >= _DAMPED_FROM)).to(new)
            messages = torch.where(is_inner, kept * messages + (1 - kept) * new, self.fixed)
        return messages, is_moving

    def solve(self, weights: Tensor) -> tuple[np.ndarray, Tensor]:
        """The components' findings, and the successes and failures `[2, cells + 1]` under their `weights`."""
        count, (messages, is_moving) = len(weights), self._fixed_point()
        beliefs, whole = self._beliefs(messages)
        links = self._link_terms(messages, messages[:, self.twin]).sum(dim=(0, 2)).log().clamp_min(LOG_ZERO)
        of_items = _scatter(beliefs.items, self.component, count)
        of_links = _scatter(links * self.is_inner, self.link_component, count) / 2  # each has two ports
        is_possible = ~is_zero(of_items) & ~is_zero(2 * of_links)

        # `log Z_i` depends on the chances through its own weights, and through each pair with that pair's slope.
        own = _scatter(self._log_weights(whole), self.component, count)
        silent, now = self._pairs(torch.where(self.is_inner[:, None], messages, self.fixed))
        item, largest = self.item[self.course], np.log(torch.finfo(self.like.dtype).max) / 2
        of_silent, of_now = (
            (part - beliefs.items[item]).clamp_max(largest).exp() for part in (beliefs.silent, beliefs.now)
        )
        linear = of_silent * silent + of_now * now
        total = (own + _scatter(linear, self.component[item], count)).where(is_possible, 0)
        (uncaused,) = torch.autograd.grad(own.where(is_possible, 0).sum(), self.leak, retain_graph=True)
        counts = torch.stack(torch.autograd.grad(total @ weights, self.logs))

        findings = np.zeros((count, FINDINGS))
        findings[:, VALUE] = (of_items - of_links).where(is_possible, -torch.inf).numpy(force=True)
        findings[:, UNCAUSED] = uncaused.numpy(force=True)
        findings[self.link_component[is_moving].numpy(force=True), UNSETTLED] = 1
        return findings, counts


def _list_courses(components: Components, items: np.ndarray, end: int) -> tuple[np.ndarray, np.ndarray]:
    """Every path through the trellises of the `items`: the place of its item, and its arcs `[courses, T]`."""
    layout = components.tables
    item, vertex = np.arange(len(items)), layout.layers[items["first_layer"]]
    paths = np.zeros((len(items), 0), dtype=np.int64)
    for _ in range(end):
        first, last = (layout.vertices[name][vertex].astype(np.int64) for name in ("first_arc", "last_arc"))
        arc = spans(first, last - first)
        item, vertex = np.repeat(item, last - first), layout.arcs["after"][arc]
        paths = np.column_stack([np.repeat(paths, last - first, axis=0), arc])
    return item, layout.arcs[paths]


def _scatter(values: Tensor, index: Tensor, size: int, reduce: str = "sum") -> Tensor:
    from torch_geometric.utils import scatter  # importing PyG takes seconds

    return scatter(values, index, dim=0, dim_size=size, reduce=reduce)


def _normalised(messages: Tensor) -> Tensor:
    return messages / messages.sum(dim=(0, 2), keepdim=True).clamp_min(torch.finfo(messages.dtype).tiny)
