"""The two kinds of link. Each turns the `[rows, OUTCOMES]` cavities of its ends into the weights of their outcomes."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dmptorch.data.wiring import pointers, spans
from dmptorch.inference.components.reference.chances import LogChances, scatter
from dmptorch.inference.components.reference.courses import STIFLING, Courses, is_stifled, time_of
from dmptorch.inference.factors import Chances
from dmptorch.kernels.automata.arrivals import EARLIER, NOW, OUTCOMES, SILENT


class Transmission:
    """By way of four functions of time, as in `kernels.automata.transmission`.

    `V(t)` and `D(t)` weigh that the neighbour activated before `t`, and has not reached the item through `t`, or first
    does so then. `C(u)` and `G(u)` weigh that it activates at `u`, unreached by the item, or first reached then.

    Attributes:
        fixed: `[4, ports, T + 1]`, those of a neighbour whose path is known, or that never activates.
    """

    def __init__(self, courses: Courses, chances: LogChances) -> None:
        items, ports, course = courses.items, courses.ports, courses.course
        times, time = np.arange(courses.end + 1), time_of(courses.moves)[course]
        self.port, self.twin, self.time = map(chances.tensor, (courses.port, courses.twin, time))
        self.is_now, self.is_later = chances.tensor(times == time[:, None]), chances.tensor(times > time[:, None])
        self.is_earlier = ~(self.is_now | self.is_later)
        outgoing, roles = ports["outgoing"][courses.port], courses.moves["role"][course]
        self.reaches, self.spares = chances.along_edges(items[courses.item[course]], outgoing, roles)

        d, v = chances.along_edges(items[courses.owner], ports["incoming"], courses.known["role"])
        is_escape = chances.tensor(ports["neighbour"] < 0)[:, None]
        never = is_escape * chances.like.new_tensor(times == courses.end)
        self.is_inner = chances.tensor(ports["twin"] >= 0)[:, None]
        self.fixed = torch.stack([v * ~is_escape, d, never, 0 * never])

    def outcomes(self, cavities: Tensor) -> Tensor:
        silent, now, earlier = (cavities[:, outcome, None] for outcome in (SILENT, NOW, EARLIER))
        by_row = (
            silent * self.spares * self.is_later,
            silent * self.reaches,
            silent * self.is_now,
            now * self.is_now + earlier * self.is_earlier,
        )
        sent = torch.stack([scatter(part, self.port, len(self.twin)) for part in by_row])
        v, d, c, g = sent[:, self.twin].where(self.is_inner, self.fixed)
        onward = self.reaches * g[self.port] + self.spares * ~self.is_earlier * c[self.port]
        before = pad(d, (1, 0)).cumsum(dim=1)
        at = self.port, self.time
        return pad(torch.stack([v[at] + onward.sum(dim=1), d[at], before[at]], dim=1), (0, OUTCOMES - 3))


class Stifling:
    """By every pair of courses of a link's two ends. Given those, its two edges act independently:

        weight(outcome | course) = sum over the neighbour's courses and outcomes of incoming * outgoing * cavity

    A neighbour outside the component has one course, in which it hears nothing.
    """

    def __init__(self, courses: Courses, chances: LogChances) -> None:
        self.chances, ports, rows = chances, courses.ports, len(courses.port)
        moves = np.concatenate([courses.moves, courses.known])
        self.time, self.stops = time_of(moves), is_stifled(moves)
        self.last = self.time + (moves["role"] > 0).sum(axis=1)  # step in which it spreads

        is_inner, twin = ports["twin"][courses.port] >= 0, courses.twin[courses.port]
        by_port, ptr = np.argsort(courses.port, kind="stable"), pointers(np.bincount(courses.port))
        count = np.where(is_inner, np.diff(ptr)[twin], 1)
        row, other_row = np.repeat(np.arange(rows), count), by_port[spans(ptr[twin], count)]
        port, own = courses.port[row], courses.course[row]
        other = np.where(is_inner[row], courses.course[other_row], len(courses.moves) + port)
        self.row, self.other_row = chances.tensor(row), chances.tensor(np.where(is_inner[row], other_row, rows))
        items = courses.items[courses.owner[port]]
        self.incoming = self._weigh(items, ports["incoming"][port], other, own)
        self.outgoing = self._weigh(items, ports["outgoing"][port], own, other)
        self.hears_nothing = chances.like.new_tensor(np.eye(OUTCOMES)[[SILENT]])

    def outcomes(self, cavities: Tensor) -> Tensor:
        behind = (self.outgoing * torch.cat([cavities, self.hears_nothing])[self.other_row]).sum(dim=1, keepdim=True)
        return scatter(self.incoming * behind, self.row, len(cavities))

    def _weigh(self, items: np.ndarray, edge: np.ndarray, sender: np.ndarray, receiver: np.ndarray) -> Tensor:
        """`[pairs, OUTCOMES]`, the chance of each outcome of an edge between two courses."""
        time, last = self.time, self.last
        telling = self.chances.of_cells(items, edge)
        tries = np.minimum(last[sender], time[receiver]) - time[sender]
        told = self._first_success(telling, tries, time[receiver] <= last[sender])
        stifling = self.chances.of_cells(
            items, np.where(edge < 0, -1, self.chances.process.infections["cell"][STIFLING])
        )
        tries = np.minimum(last[sender], last[receiver]) - np.maximum(time[sender], time[receiver])
        stifled = self._first_success(stifling, tries, self.stops[receiver] & (last[receiver] <= last[sender]))
        return (stifled[:, :, None] * told[:, None]).flatten(1)

    def _first_success(self, chance: Chances, tries: np.ndarray, may_succeed: np.ndarray) -> Tensor:
        """`[pairs, 2]`, the chances that all of so many tries fail, and that only the last succeeds if it may."""
        count = self.chances.like.new_tensor(tries.clip(min=0))
        succeeds = ((count - 1).clamp_min(0) * chance.failure + chance.success).exp()
        return torch.stack(
            [(count * chance.failure).exp(), succeeds * self.chances.tensor(may_succeed & (tries > 0))], 1
        )
