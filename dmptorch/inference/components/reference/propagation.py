"""Belief propagation on components in plain torch."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.reference.arrivals import Arrivals
from dmptorch.inference.components.reference.base import Reference
from dmptorch.inference.components.reference.chances import LogChances, log_scatter, safe_log, scatter
from dmptorch.inference.components.reference.courses import Courses, is_stifled, time_of
from dmptorch.inference.components.reference.links import Stifling, Transmission
from dmptorch.inference.factors import LOG_ZERO, is_zero
from dmptorch.kernels.automata.arrivals import OUTCOMES, STIFLES

_TOLERANCE = 1e-11  # on the change of a link's posterior in a sweep
_MOST_SWEEPS = 400  # beyond the one for each item that a tree may need
_DAMPED_FROM = 20  # sweeps, on loops
_DAMPING = 0.4  # the share of the old message that is then kept, as in the kernel


class ReferencePropagation(Reference):
    """It is exact on a tree, and gives the Bethe estimate on loops.

    A course is a path through an item's trellis. Given a course, each port has one of a few outcomes, whose weights
    come from the neighbour. The item's weight `Z_i` sums, over its courses and those outcomes, what a rule of arrivals
    accepts. Its slopes in the weights of a port's outcomes are its cavity there, which is its message back. With `Z_ik`
    the sum of a port's weights times its cavity,

        log-likelihood = sum_items log Z_i - sum_links log Z_ik

    That is stationary in the messages. At a fixed point, its gradient is that of each `log Z_i` in the item's own
    chances, plus that of each `log Z_ik` in the chances of the link.
    """

    @cached_property
    def costs(self) -> np.ndarray:
        components, items = self.components, self.components.items
        courses, ports = components.summaries["courses"], items["last_port"] - items["first_port"] + 1.0
        entries = ports * (items["end"] + 1 + components.process(np.zeros(0)).arrival_states ** 2)
        if self.setting.structure.scheme.stifles:
            neighbours = np.append(courses, 1)[components.tables.ports["neighbour"]]
            entries += np.bincount(components.owner, neighbours, len(items))
        return components.total(courses * entries)

    def shapes(self, chosen: np.ndarray) -> np.ndarray:
        return self.components.end[chosen]

    def solve(self, chosen: np.ndarray, chances: LogChances, leak: Tensor) -> tuple[Tensor, Tensor]:
        return _Batch(self.components, chosen, chances, leak).solve()


class _Batch:
    """Components that share their end. Outcomes and cavities are `[rows, OUTCOMES]`, with the rows of `Courses`."""

    def __init__(self, components: Components, chosen: np.ndarray, chances: LogChances, leak: Tensor) -> None:
        courses, self.count = Courses.of(components, chosen), len(chosen)
        component = np.repeat(np.arange(len(chosen)), components.size[chosen])
        is_inner, of_port = courses.ports["twin"] >= 0, component[courses.owner]
        self.component, self.port_component, self.is_inner = map(chances.tensor, (component, of_port, is_inner))
        self.item, self.port = chances.tensor(courses.item), chances.tensor(courses.port)
        self.is_damped = chances.tensor((is_inner & (components.loop_density[chosen] > 0)[of_port])[courses.port, None])
        self.most_sweeps = _MOST_SWEEPS + int(components.size[chosen].max())
        stifles = components.setting.structure.scheme.stifles
        self.links = (Stifling if stifles else Transmission)(courses, chances)
        self.arrivals = Arrivals(np.bincount(courses.course, minlength=len(courses.item)), chances)
        self.accept = _accepted(courses, chances, leak[self.component[self.item], None])

    def solve(self) -> tuple[Tensor, Tensor]:
        cavities, is_moving = self._fixed_point()
        outcomes = self.links.outcomes(cavities)
        courses = (self.arrivals.weights(outcomes.detach()) + self.accept).logsumexp(dim=1)
        of_items = scatter(log_scatter(courses, self.item, len(self.component)), self.component, self.count)
        ports = safe_log(self._by_port(cavities * outcomes))
        of_links = scatter(ports * self.is_inner, self.port_component, self.count) / 2  # each has two ports
        of_others = scatter(ports * ~self.is_inner, self.port_component, self.count)
        values = (of_items - of_links).detach().masked_fill(is_zero(of_items) | is_zero(2 * of_links), LOG_ZERO)
        slopes = of_items + of_links + of_others  # `of_items` holds the links fixed, so theirs count once, with a plus
        return values + (slopes - slopes.detach()), scatter(is_moving.long(), self.port_component, self.count) > 0

    @torch.no_grad()
    def _fixed_point(self) -> tuple[Tensor, Tensor]:
        """The cavities, and the mask of the ports whose cavities still move."""
        tolerance = max(_TOLERANCE, 100 * torch.finfo(self.accept.dtype).eps)
        cavities = self._normalised(self.accept.new_ones(len(self.port), OUTCOMES))
        for sweep in range(self.most_sweeps):
            outcomes = self.links.outcomes(cavities)
            logs = self.arrivals.cavities(outcomes, self.accept)
            top = scatter(logs.amax(dim=1), self.port, len(self.is_inner), "max").clamp_min(LOG_ZERO / 2)
            new = self._normalised((logs - top[self.port, None]).exp())
            change = self._normalised(new * outcomes) - self._normalised(cavities * outcomes)
            is_moving = self.is_inner & (self._by_port(change.abs()) > tolerance)
            cavities = new.lerp(cavities, _DAMPING).where(self.is_damped & (sweep >= _DAMPED_FROM), new)
            if sweep and not is_moving.any():
                break
        return cavities, is_moving

    def _by_port(self, weights: Tensor) -> Tensor:
        return scatter(weights.sum(dim=1), self.port, len(self.is_inner))

    def _normalised(self, weights: Tensor) -> Tensor:
        return weights / self._by_port(weights).clamp_min(torch.finfo(weights.dtype).tiny)[self.port, None]


def _accepted(courses: Courses, chances: LogChances, leak: Tensor) -> Tensor:
    """`[courses, states]`, the log weight of each course if its edges together leave the rule in each state."""
    items, moves, steps = courses.items[courses.item], courses.moves, np.arange(courses.end)
    own = chances.of_arcs(np.repeat(items, courses.end), courses.arcs.ravel()).view(moves.shape)
    outside, time = chances.of_background(items[:, None], steps), time_of(moves)
    is_root = moves["activates"] > 0
    is_infection = is_root & (moves["infection"] >= 0)
    is_spared = (steps < time[:, None]) | (is_root & (moves["is_exposed"] > 0) & ~is_infection)
    weight = (own + outside.failure * chances.tensor(is_spared)).sum(dim=1, keepdim=True)

    state = np.arange(chances.process.arrival_states)
    if_uncaused = (torch.logaddexp(outside.success, leak) * chances.tensor(is_infection)).sum(dim=1, keepdim=True)
    bars_edges = (time == courses.end) | (is_root & is_spared).any(axis=1)
    if_caused = torch.zeros_like(weight).masked_fill(chances.tensor(bars_edges[:, None]), LOG_ZERO)
    lacks_stifler = is_stifled(moves)[:, None] & (state & STIFLES == 0)
    is_activated_by_edge = chances.tensor(state % 2 == 1)
    weight = weight + if_caused.where(is_activated_by_edge, if_uncaused)
    return weight + chances.of_arrivals(items) + leak * chances.tensor(lacks_stifler)
