"""The chance of each member's move given a joint state, as `kernels.automata.moves` and `thresholds` define it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dmptorch.data.wiring import spans
from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.reference.arrivals import Arrivals
from dmptorch.inference.components.reference.chances import LogChances, safe_log, scatter
from dmptorch.inference.factors import LOG_ZERO, chance_of_any
from dmptorch.kernels.automata.arrivals import OUTCOMES

_SUREST = 36.7  # the hazard of the largest chance below 1
_LINEAR_BELOW = -30.0  # log(H) below which 1 - exp(-H) equals H, to 13 digits


class Slots(NamedTuple):
    """The members of some joint states. Those of one state adjoin, in the order of their items."""

    item: np.ndarray
    vertex: np.ndarray
    step: np.ndarray
    component: np.ndarray


class _Tries(NamedTuple):
    """Edges that may be tried, each for one slot."""

    slot: np.ndarray
    port: np.ndarray
    edge: np.ndarray
    role: np.ndarray  # of its sender


def weigh_moves(
    components: Components, slots: Slots, slot: np.ndarray, arcs: np.ndarray, chances: LogChances, leak: Tensor
) -> Tensor:
    """The log weight of some `arcs`, each of which leaves the vertex of its `slot`. Each slot has a `leak`."""
    process, layout = chances.process, components.tables
    items, states = layout.items[slots.item], process.states[layout.vertices["state"][slots.vertex]]

    degree = (items["first_escape"] - items["first_port"]) * (states["last_infection"] > 0)
    owner, port = np.repeat(np.arange(len(items)), degree), spans(items["first_port"], degree)
    sender, is_member = layout.ports["neighbour"][port], layout.ports["twin"][port] >= 0
    role = process.moves["role"][components.histories(1)[0][sender, slots.step[owner]]]
    role[is_member] = states["role"][(owner + sender - slots.item[owner])[is_member]]
    incoming = _Tries(owner, port, layout.ports["incoming"][port], role)
    if process.levels > 1:
        fates = _under_thresholds(items, slots.step, incoming, chances, leak)
    else:
        fates = _under_hazards(items, states, slots.step, incoming, chances, leak)

    degree = (items["last_port"] - items["first_escape"]) * (states["role"] > 0)
    owner, port = np.repeat(np.arange(len(items)), degree), spans(items["first_escape"], degree)
    escaping = _Tries(owner, port, layout.ports["outgoing"][port], states["role"][owner])
    first, last = (process.states[0][f"{end}_infection"] for end in ("first", "last"))
    of_escapes = -_hazards(items, slots.step, escaping, chances)[:, first:last].sum(dim=1)

    moves, index = process.moves[arcs["move"]], chances.tensor(slot)
    of_fates = fates[index, chances.tensor(moves["infection"] + 1)] * chances.tensor(moves["is_exposed"] > 0)
    return chances.of_arcs(items[slot], arcs) + of_fates + of_escapes[index]


def _hazards(items: np.ndarray, step: np.ndarray, tries: _Tries, chances: LogChances) -> Tensor:
    """`[slots, infections]`, the sums of `-log(1 - h)` over the tries."""
    infection, slot = np.arange(len(chances.process.infections)), tries.slot[:, None]
    chance, count = chances.of_tries(items[slot], tries.edge[:, None], step[slot], infection, tries.role[:, None])
    return scatter(-count * chance.failure, chances.tensor(tries.slot), len(items))


def _under_hazards(
    items: np.ndarray, states: np.ndarray, step: np.ndarray, tries: _Tries, chances: LogChances, leak: Tensor
) -> Tensor:
    """`[slots, 1 + infections]`, the log chances of being spared and of each infection."""
    infection = np.arange(len(chances.process.infections))
    applies = chances.tensor(
        (states["first_infection"][:, None] <= infection) & (infection < states["last_infection"][:, None])
    )
    outside = -chances.of_background(items, step).failure[:, None]
    hazards = _hazards(items, step, tries, chances) + outside * chances.tensor(
        infection == chances.process.background_infection
    )
    each = torch.logaddexp(safe_log(hazards.clamp_max(_SUREST)), leak[:, None]).where(applies, LOG_ZERO)
    whole = each.logsumexp(dim=1, keepdim=True)
    struck = whole.where(whole < _LINEAR_BELOW, chance_of_any(whole.clamp_min(_LINEAR_BELOW).exp()).log())
    return torch.cat([-(hazards * applies).sum(dim=1, keepdim=True), each - whole + struck], dim=1)


def _under_thresholds(items: np.ndarray, step: np.ndarray, tries: _Tries, chances: LogChances, leak: Tensor) -> Tensor:
    """The same under thresholds, where a sender's role is its age."""
    steps, now = np.arange(step.max() + 1), step[tries.slot]
    sent = now - tries.role  # the sender's time
    _, examples, kind = np.unique(tries.port * len(steps) + sent, return_index=True, return_inverse=True)
    ages = (steps - sent[examples, None]).clip(min=0)
    reaches, spares = chances.along_edges(items[tries.slot[examples]], tries.edge[examples], ages)
    at = chances.tensor(kind), chances.tensor(now)
    outcomes = torch.stack([spares[at], reaches[at], pad(reaches, (1, 0)).cumsum(dim=1)[at]], dim=1)

    arrivals = Arrivals(np.bincount(tries.slot, minlength=len(items)), chances)
    by_state = arrivals.weights(pad(outcomes, (0, OUTCOMES - 3))) + chances.of_arrivals(items)
    resists, yields = by_state.unflatten(1, (-1, 2)).logsumexp(dim=1).unbind(dim=1)
    before, outside = torch.logaddexp(resists, yields).clamp_min(LOG_ZERO / 2), chances.of_background(items, step)
    struck = torch.logaddexp(yields, resists + outside.success) - before
    return torch.stack([resists + outside.failure - before, torch.logaddexp(struck, leak)], dim=1)
