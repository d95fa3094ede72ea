"""Belief propagation over courses in plain torch: the reference, for any device."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dmptorch.data.observations.lab_tests import EXPOSED, INFECTIOUS, RECOVERED, SUSCEPTIBLE
from dmptorch.inference import factors
from dmptorch.inference.courses.base import CourseEngine
from dmptorch.inference.courses.items import find
from dmptorch.inference.courses.layout import Layout
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import recording_gradients
from dmptorch.inference.engines.messages import Ports, gather
from dmptorch.inference.factors import LOG_ZERO, Chances, Pair
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.chains import SUREST
from dmptorch.kernels.courses import tallies
from dmptorch.kernels.courses import units as columns

_ENTRIES_AT_ONCE = 500_000  # courses times ports: 4 MB, of which a sweep holds about thirty
_TOLERANCE = 1e-10  # on the change of any course's probability in a sweep
_MAX_SWEEPS = 400
_DAMPED_FROM = 20  # sweeps
_DAMPING = 0.3  # the share of the old logarithm that is then kept


class ReferencePropagation(CourseEngine):
    """Belief propagation over courses. It is exact on trees, and gives the Bethe estimate on loops.

    A node's course is its time `t`, its latent period `l` and its duration `d`. It tries its neighbours in the steps
    `s + 1..s + d`, where `s = t + l`. The message from `k` to `i` is four functions of time, so `O(T)` numbers:

        V(t), D(t)   `k` activated before `t`, and has not transmitted to `i` through `t`, or first does so at `t`
        C(t), A(t)   `k` activates at `t` with a cause other than `i`, or whether or not it has one

    Let `g(u)` be the hazard of `i -> k` in the step `u`, and `S(u)` the product of `1 - g` over `s + 1..u`. The message
    gives a course of `i` the pair `(U, D(t))` of `factors`, where

        U = V(t) + sum_{u = t..s} C(u) + sum_{u = s + 1..s + d} S(u - 1) (g(u) A(u) + (1 - g(u)) C(u))
            + S(s + d) sum_{u > s + d} C(u)

    That is a cumulative sum along `d`, so a sweep costs `O(T L D)` an edge. Let `(B', C')` be the node's own factor
    times the pairs of its other ports. The weight of the two nodes together is

        Z = sum_courses C' U + (B' + C') D(t)

    It is linear in the message from `k`, and its slopes are the message back: `C` is the slope in `V`, `A` that in
    `D`, `D` that in `A`, and `V` that in `C(u)` for `u > t`. The Bethe estimate is as in `Propagation`.
    """

    @cached_property
    def costs(self) -> np.ndarray:
        layout, cells = self.layout, self.layout.cells
        end = layout.units.end
        return layout.by_unit(layout.degree + 1) * (end + 1) * (cells.latent_ages + 1) * (cells.longest or end)

    @recording_gradients()
    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        layout, cells = self.layout, dynamics.cells.clone()
        outcomes = np.zeros((len(layout), tallies.OUTCOMES))
        outcomes[:, tallies.CULPRIT] = -1
        counts = cells.new_zeros(2, cells.numel())
        weights = self.weights_for(query)
        for end in np.unique(layout.units.end).tolist():
            same = np.flatnonzero(layout.units.end == end)
            for chosen in np.split(same, np.flatnonzero(np.diff(self.costs[same].cumsum() // _ENTRIES_AT_ONCE)) + 1):
                batch = _Batch(layout.take(chosen), cells.flatten(), end)
                messages, is_moving = batch.fixed_point()
                values, own = batch.conclude(messages, cells.new_tensor(weights[layout.units.cascade[chosen]]))
                outcomes[chosen, tallies.VALUE] = values.numpy(force=True)
                outcomes[chosen, tallies.UNSETTLED] = is_moving.numpy(force=True)
                counts += own
        successes, failures = counts.view(2, *cells.shape)
        return self.concluded(outcomes, query, cells) + Posterior(successes=successes, failures=failures)


class Message(NamedTuple):
    """Each is `[P, T + 1]`."""

    silent: Tensor  # V
    sent: Tensor  # D
    caused: Tensor  # C
    active: Tensor  # A


class _Batch:
    """Units that share their `end`. Tensors over courses are `[items or ports, t, l, d]`."""

    def __init__(self, layout: Layout, cells: Tensor, end: int) -> None:
        units = layout.units
        self.layout, self.cells, self.end = layout, cells, end
        self.unit = self._index(layout.unit_of_item)
        owner = np.repeat(np.arange(len(units.item)), layout.degree)
        twin = units.port[:, columns.TWIN] + units.port_ptr[units.ptr[layout.unit_of_item[owner]]]
        self.ports = Ports(self._index(owner), self._index(twin), len(units.item))
        self.is_inner = torch.from_numpy(units.port[:, columns.NEIGHBOUR] >= 0).to(cells.device)
        self.first_cell = (units.cascade * layout.cells.stride)[layout.unit_of_item]
        durations = min(layout.cells.longest or end, end)
        self.t, self.l, self.d = np.ix_(range(end + 1), range(layout.cells.latent_ages + 1), range(1, durations + 1))
        self.logs = Chances(cells.log().clamp_min(LOG_ZERO), (-cells).log1p().clamp_min(LOG_ZERO))
        self.edge_cell, self.tries = self._edge_cells(owner)
        chance = cells[self.edge_cell]
        self.spares = torch.where(self.tries > 0, self.tries * (-chance).log1p(), 0)
        self.hazard, self.spares = -self.spares.expm1(), self.spares.exp()

    def _index(self, numbers: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(numbers, dtype=np.int64)).to(self.cells.device)

    def _edge_cells(self, owner: np.ndarray) -> tuple[Tensor, Tensor]:
        """`[P, s, d]`, the cell and the tries of each outgoing edge in the step `s + d`."""
        units, cells = self.layout.units, self.layout.cells
        edge, age = units.port[:, columns.OUTGOING, None, None].astype(np.int64), self.d[0]
        step = self.t[:, 0] + age
        cell = (
            (edge.clip(min=0) * cells.rows + step.clip(max=cells.rows) - 1) * cells.ages + age.clip(max=cells.ages) - 1
        )
        tries = (edge >= 0) & (step < self.end)
        if len(units.calendar.ptr):
            on_calendar = units.start[self.layout.unit_of_item[owner], None, None] + step
            slot = find((units.calendar.edge << 32) + units.calendar.step, (edge << 32) + on_calendar)
            tries = tries * (on_calendar >= 0) * np.append(units.calendar.tries, 0)[slot]
        return self._index(cell + self.first_cell[owner, None, None]), self.cells.new_tensor(tries)

    def own_factor(self, logs: Chances) -> tuple[Pair, Tensor]:
        """`[courses, items, 1]` logarithms, and the `[items]` terms that `Quiet` has counted already."""
        units, cells, end, like = self.layout.units, self.layout.cells, self.end, self.cells
        t, latent, age = self.t, self.l, self.d
        onset, node = (t + latent).clip(max=end), units.item[:, columns.NODE]
        looks = pad(factors.logarithm(self._looks(), like), (0, 0, 0, 1))

        def look(state: int, step: np.ndarray, counts: np.ndarray | bool = True) -> Tensor:
            return looks[..., state][:, self._index(np.where(counts, step.clip(0, end), end))]

        def trial(first: np.ndarray | int, number: np.ndarray, is_made: np.ndarray) -> Chances:
            cell = self._index((self.first_cell + first)[:, None, None, None] + number)
            return Chances(*(part[cell] * like.new_tensor(is_made) for part in logs))

        weight = factors.logarithm(self._entry(), like)[:, :, None, None] + look(SUSCEPTIBLE, t - 1, t > 0).cumsum(1)
        is_valid = (t + latent <= end) & ((onset + age <= end) | ((onset == end) & (age == 1)))
        if cells.latent >= 0:
            leaves = trial(cells.latent, (latent - 1).clip(min=0), (latent > 0) & (t + latent < end))
            weight = weight + leaves.success + _before(leaves.failure + look(EXPOSED, t + latent), 2)
            is_valid = is_valid & ((latent > 0) | (t == end))
        weight = weight + look(INFECTIOUS, onset + age - 1).cumsum(3)
        if cells.recovery >= 0:
            number = age.clip(max=cells.recovery_ages) - 1
            leaves = trial(cells.recovery + node * cells.recovery_stride, number, onset + age < end)
            from_then = looks[..., RECOVERED].flip(1).cumsum(1).flip(1)[:, self._index((onset + age).clip(max=end))]
            weight = weight + leaves.success + _before(leaves.failure, 3) + from_then
        else:
            is_valid = is_valid & (onset + age >= end)
        quiet = like.new_zeros(len(node))
        background = Chances(like.new_tensor(LOG_ZERO), like.new_tensor(0.0))
        if cells.background >= 0:
            row = t.clip(1, cells.background_rows) - 1
            success, failure = trial(cells.background + node * cells.background_rows, row, (t > 0) & (t < end))
            background = Chances(success, failure.clamp_min(float(np.log1p(-SUREST))))
            weight = weight + _before(background.failure, 1)
            quiet = background.failure.sum(dim=(1, 2, 3))
        weight = weight.where(torch.from_numpy(is_valid).to(like.device), LOG_ZERO)
        needs_cause = torch.from_numpy((t > 0) & (t < end)).to(like.device)
        spared = (weight + background.failure).where(needs_cause, LOG_ZERO)
        pair = Pair(spared, weight + background.success.where(needs_cause, 0))
        return Pair(*(part.flatten(1).T[..., None] for part in pair)), quiet

    def _entry(self) -> np.ndarray:
        """`[items, T + 1]`, as the kernels' `entry`."""
        units, time = self.layout.units, np.arange(self.end + 1)
        item, source = units.item[..., None], units.source[:, None]
        weight = (item[:, columns.EARLIEST] <= time) & (time <= item[:, columns.LATEST])
        weight = weight * np.where(source == columns.SEEN_START, 1, np.where(time == 0, source, 1 - source))
        return weight * units.records[units.item[:, columns.RECORD], : self.end + 1] if len(units.records) else weight

    def _looks(self) -> np.ndarray:
        """`[items, T, 4]`, as the kernels' `fill_looks`."""
        units, step = self.layout.units, np.arange(self.end)
        looks = np.ones((len(units.item), self.end, 4))
        looks[..., RECOVERED] = step >= units.item[:, columns.EARLIEST_RECOVERY, None]
        looks[..., :RECOVERED] = (step != units.item[:, columns.LATEST_RECOVERY, None])[..., None]
        tested = np.repeat(np.arange(len(looks)), np.diff(units.test_ptr))
        np.multiply.at(looks, (tested, units.test_time), units.test_likelihood)
        return looks

    def pairs(self, message: Message, ties: Tensor, hazard: Tensor, spares: Tensor) -> Pair:
        """`(U, D)` for each course, `[courses, P, 1]`. `ties` is `C`, for where the two nodes activate together."""
        end, size = self.end, self.end + 2 + self.l.size + self.d.size
        silent, sent = (part[:, :, None, None] for part in message[:2])
        caused, active = (pad(part, (0, size - end - 1)) for part in message[2:])
        later = caused.flip(1).cumsum(1).flip(1)
        step = self.t[:, 0] + self.d[0]
        is_tried, last_try = self.cells.new_tensor(step < end), np.maximum(step.clip(max=end - 1), self.t[:, 0])
        survival = spares.cumprod(2)
        on_the_day = (hazard * active[:, self._index(step)] + spares * caused[:, self._index(step)]) * is_tried
        onward = (pad(survival[..., :-1], (1, 0), value=1) * on_the_day).cumsum(2)
        onward = onward + survival * later[:, self._index(last_try + 1)]
        onset = (self.t + self.l)[..., 0]
        waiting = (caused[:, self._index(onset)] * self.cells.new_tensor(self.l[..., 0] > 0)).cumsum(2)
        spared = silent + (ties[:, :, None] + waiting)[..., None] + onward[:, self._index(onset.clip(max=end))]
        return Pair(*(part.expand_as(spared).flatten(1).T[..., None] for part in (spared, sent)))

    def beliefs(self, own: Pair, message: Message) -> tuple[Pair, Pair]:
        """The logarithms of each item's belief, and each port's cavity as weights."""
        pairs = self.pairs(message, message.caused, self.hazard, self.spares)
        whole, others = gather(Pair(*(part.log().clamp(LOG_ZERO, 0) for part in pairs)), self.ports)
        cavity = factors.multiply(Pair(*(part[:, self.ports.owner].detach() for part in own)), others)
        top = cavity.total.amax(dim=0).clamp_min(LOG_ZERO / 2)
        return factors.multiply(own, whole), Pair(*((part - top).exp() for part in cavity))

    def together(self, cavity: Pair, pairs: Pair) -> Tensor:
        """`[P]`, `Z`."""
        return (cavity.caused * pairs.uncaused + (cavity.caused + cavity.uncaused) * pairs.caused).sum(dim=(0, 2))

    def fixed_point(self) -> tuple[Message, Tensor]:
        """The message into each port, and the mask of the units that did not settle."""
        own, _ = self.own_factor(self.logs)
        never_active = self.cells.new_zeros(4, len(self.ports.owner), self.end + 1)
        never_active[2:, :, -1] = 1
        is_inner, twin = self.is_inner[:, None], self.ports.twin.clamp(0)
        messages = torch.where(is_inner, 1 / (4 * (self.end + 1)), never_active)
        before = torch.zeros_like(own.caused)
        tolerance = max(_TOLERANCE, 100 * torch.finfo(self.cells.dtype).eps)
        for sweep in range(_MAX_SWEEPS):
            belief, cavity = self.beliefs(own, Message(*messages))
            chances = belief.caused.softmax(dim=0)
            change, before = (chances - before).abs().amax(dim=(0, 2)), chances
            is_moving = self._by_unit((change > tolerance).to(change)) > 0
            if not is_moving.any() or not self.is_inner.any():
                return Message(*messages), is_moving & self.is_inner.any()
            leaves = messages.clone().requires_grad_()
            weight = self.together(cavity, self.pairs(Message(*leaves), messages[2], self.hazard, self.spares))
            caused, active, silent, sent = torch.autograd.grad(weight.sum(), leaves)[0]
            new = torch.stack([silent, sent, caused, active])[:, twin]
            if sweep >= _DAMPED_FROM:
                new = new ** (1 - _DAMPING) * messages**_DAMPING
            new = new / new.sum(dim=(0, 2), keepdim=True).clamp_min(torch.finfo(new.dtype).tiny)
            messages = torch.where(is_inner, new, never_active)
        return Message(*messages), is_moving

    def conclude(self, message: Message, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each unit's log-likelihood, and the weighted `[2, cells]` successes and failures."""
        logs = Chances(*(part.clone().requires_grad_() for part in self.logs))
        hazard, spares = (part.clone().requires_grad_() for part in (self.hazard, self.spares))
        own, quiet = self.own_factor(logs)
        belief, cavity = self.beliefs(own, message)
        of_items = belief.caused.logsumexp(dim=(0, 2)) - quiet
        back = Message(*(part[self.ports.twin.clamp(0)] for part in message))
        overlap = message.silent * back.caused + message.sent * back.active
        overlap = (overlap + overlap[self.ports.twin.clamp(0)] + message.caused * back.caused).sum(dim=1)
        unit = self.unit[self.ports.owner]
        of_pairs = torch.zeros_like(weights).index_add(0, unit, overlap.log().where(self.is_inner, 0) / 2)
        values = self._by_unit(of_items.detach())
        is_possible = ~factors.is_zero(values) & of_pairs.isfinite()
        weights = weights * is_possible
        together = self.together(cavity, self.pairs(message, message.caused, hazard, spares))
        of_ports = together.clamp_min(torch.finfo(together.dtype).tiny).log()
        total = of_items.where(is_possible[self.unit], 0) @ weights[self.unit] + of_ports @ weights[unit]
        counts = self.cells.new_zeros(2, len(self.cells))
        if not total.requires_grad:
            return (values - of_pairs).where(is_possible, -torch.inf), counts
        *of_nodes, transmitted, failed = torch.autograd.grad(total, [*logs, hazard, spares], materialize_grads=True)
        # From the steps in which an edge transmitted and did not, to its single tries.
        successes = transmitted * self.tries * self.cells[self.edge_cell]
        failures = (transmitted * self.hazard + failed * self.spares) * self.tries - successes
        counts = torch.stack(of_nodes).index_add(
            1, self.edge_cell.flatten(), torch.stack([successes, failures]).flatten(1)
        )
        return (values - of_pairs).where(is_possible, -torch.inf), counts

    def _by_unit(self, of_items: Tensor) -> Tensor:
        return of_items.new_zeros(len(self.layout)).index_add(0, self.unit, of_items)


def _before(values: Tensor, dim: int) -> Tensor:
    """The sums of the earlier entries along an axis."""
    sums = values.cumsum(dim).narrow(dim, 0, values.shape[dim] - 1)
    return torch.cat([torch.zeros_like(values.narrow(dim, 0, 1)), sums], dim)
