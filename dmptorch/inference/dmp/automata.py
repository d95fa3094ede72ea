"""DMP for any automaton, on PyG scatter ops.

In the cavity of an edge `k -> i`, the receiver is held inactive. There `phi_ki(s)` is the chance that `k` is in the
state `s` and has not transmitted to `i`, and `theta_ki` is its sum over the states. With `h_ki(s)` the chance that a
sender in the state `s` transmits in the step `t`, and `base_k` that of no activation without a neighbour,

    theta_ki(t) = theta_ki(t - 1) - sum_s h_ki(s) phi_ki(s, t - 1)
    phi_ki(0, t) = base_k(t) prod_{l != i} theta_lk(t)

What the state 0 loses to an infection enters the state that it leads to. In every other state, the mass
`(1 - h_ki(s)) phi_ki(s)` makes the automaton's own moves. A node's own chances follow alike, from the product over all
its senders. That is exact on a tree if a node is infected only once.

Two closures serve the other processes. Rival first infections share a node by their hazards under the senders' mean
states. A node that has activated is infected as if its senders were independent of it, each with its own marginals.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dmptorch.data.wiring import spans
from dmptorch.inference.automaton import Automaton, Extras
from dmptorch.inference.dmp.scatter import Edges, State, products
from dmptorch.inference.dynamics import Dynamics, Structure
from dmptorch.inference.scheme import Scheme
from dmptorch.kernels.automata.tables import ONSET, ORDINARY


class Tables(NamedTuple):
    """An automaton of `K` states and `J` infections, with its chances. Its moves are the `M` that need no infection."""

    automaton: Automaton
    before: Tensor  # [M]
    after: Tensor  # [M]
    chance: Tensor  # [N, M], of each move by a node that is not infected in that step
    source: Tensor  # [K], the law of a source
    column: Tensor  # [J, K], of the hazard, for a sender in each state; -1 if it does not cause that infection
    exposes: Tensor  # [K, J], 1 if a node in that state can take that infection
    enters: Tensor  # [K, J], 1 at the state to which the infection leads
    outside: Tensor  # [J], 1 at the infection that the background drives

    @classmethod
    def of(cls, scheme: Scheme, dynamics: Dynamics, num_nodes: int) -> Tables:
        """For a scheme without thresholds, whose infections all use the edges' hazards."""
        structure = Structure.of(scheme, dynamics, np.broadcast_to(True, dynamics.hazard.shape))
        automaton, like = Automaton.of(structure, Extras()), dynamics.hazard
        states, moves = automaton.states, automaton.moves
        own = moves[(moves["phase"] == ORDINARY) & (moves["infection"] < 0)]
        starts = moves[moves["phase"] == ONSET]
        infections = np.arange(len(automaton.infections))

        def index(numbers: np.ndarray) -> Tensor:
            return torch.tensor(numbers.astype(np.int64), device=like.device)

        return cls(
            automaton,
            index(own["before"]),
            index(own["after"]),
            _chances_of(own, automaton.trials, dynamics.cells, num_nodes),
            like.new_tensor(np.bincount(starts["after"], starts["share"], len(states))),
            index(automaton.column[:, states["role"]]),
            like.new_tensor(
                (states["first_infection"][:, None] <= infections) & (infections < states["last_infection"][:, None])
            ),
            like.new_tensor(np.arange(len(states))[:, None] == automaton.infections["after"]),
            like.new_tensor(infections == automaton.process(structure, np.zeros(0)).background_infection),
        )


def _chances_of(moves: np.ndarray, trials: np.ndarray, cells: Tensor, num_nodes: int) -> Tensor:
    """`[N, moves]`, the product of the trials that each move needs."""
    count = moves["last_trial"] - moves["first_trial"]
    listed = trials[spans(moves["first_trial"].astype(np.int64), count.astype(np.int64))]
    chance = cells[torch.tensor(listed["cell"] + listed["stride"] * np.arange(num_nodes)[:, None], device=cells.device)]
    outcomes = chance.where(torch.tensor(listed["succeeds"] > 0, device=cells.device), 1 - chance)
    outcomes = pad(outcomes, (0, 1), value=1.0)
    product = cells.new_ones(num_nodes, len(moves))
    for place in range(count.max(initial=0)):
        product = product * outcomes[:, np.where(place < count, count.cumsum() - count + place, -1).tolist()]
    return product


def recursion(
    initial: Tensor, edges: Edges, tables: Tables, dynamics: Dynamics, horizon: int
) -> Iterator[tuple[State, Tensor]]:
    """At each step, what is known of the activations and the chances `[N, K, B]` of the states, from `initial [B, N]`.

    The `dynamics` must hold any contacts in their hazard. Below, the rows are the `N` nodes and then the `E` cavities.
    """
    from torch_geometric.utils import scatter  # importing PyG takes seconds

    base = (1 - initial).T.contiguous()
    nodes, states = len(base), tables.automaton.states
    owner = torch.cat([torch.arange(nodes, device=base.device), edges.source])
    first = slice(states["first_infection"][0], states["last_infection"][0])  # the infections of the state 0
    stays = (tables.chance * (tables.after == 0)).sum(dim=1, keepdim=True)
    later = pad(tables.exposes[1:], (0, 0, 1, 0))  # the infections of the other states
    background = base.new_zeros(nodes, 1) if dynamics.background is None else dynamics.background.reshape(nodes, -1)
    own_moves = tables.chance[owner, :, None]

    inactive, theta = base[owner], torch.ones_like(base[edges.source])
    chances = torch.cat([inactive[:, None], tables.source[1:, None] * (1 - inactive[:, None])], dim=1)
    yield State(base, theta, base, inactive[nodes:]), chances[:nodes]
    for step in range(1, horizon):
        hazard = pad(dynamics.hazard[:, min(step, dynamics.hazard.shape[1]) - 1], (0, 1))[:, tables.column]
        outside = background[:, min(step, background.shape[1]) - 1, None] * tables.outside
        transmits = _any(hazard[:, first])[..., None]
        phi, theta_before = chances[nodes:], theta
        theta = theta - (transmits * phi).sum(dim=1)
        base = base * (1 - _any(outside[:, first]))[:, None]
        spared = base[owner] * torch.cat(products(theta, edges, nodes))

        infected = (inactive - spared)[:, None] * tables.exposes[0, :, None]
        if first.stop - first.start > 1:
            senders = phi / theta_before.clamp(min=torch.finfo(theta.dtype).eps)[:, None]
            hazards = _hazards(hazard @ senders, outside, edges) * tables.exposes[0, :, None]
            infected = _among_rivals(inactive, inactive - spared, hazards)
        waiting = torch.cat([chances[:nodes], (1 - transmits) * phi])
        if states["last_infection"][1:].any():
            hazards = _hazards(hazard @ chances[edges.source], outside, edges)
            whole = later @ hazards
            infected = infected + hazards * (later.T @ (waiting * _chance_per_hazard(whole)))
            waiting = waiting * (-whole).exp()

        moving = torch.cat([spared[:, None], waiting[:, 1:]], dim=1)[:, tables.before] * own_moves
        chances = scatter(moving, tables.after, dim=1, dim_size=len(states), reduce="sum") + tables.enters @ infected
        base, inactive = base * stays, chances[:, 0]
        yield State(base, theta, inactive[:nodes], inactive[nodes:]), chances[:nodes]


def _any(chances: Tensor) -> Tensor:
    """The chance that some of the independent trials along the second axis succeeds."""
    total = chances.new_zeros(chances.shape[:1] + chances.shape[2:])
    for chance in chances.unbind(dim=1):
        total = total + (1 - total) * chance
    return total


def _hazards(transmits: Tensor, outside: Tensor, edges: Edges) -> Tensor:
    """`[N + E, J, B]`, the sum of `-log(1 - p)` over the edges' chances `[E, J, B]` and the background's `[N, J]`."""
    from torch_geometric.utils import scatter

    surest = 1 - torch.finfo(transmits.dtype).eps
    each, of_background = (-(-part.clamp(max=surest)).log1p() for part in (transmits, outside))
    whole = scatter(each, edges.target, dim=0, dim_size=len(outside), reduce="sum") + of_background[..., None]
    return torch.cat([whole, whole[edges.source] - pad(each, (0, 0, 0, 0, 0, 1))[edges.reverse]])


def _chance_per_hazard(hazard: Tensor) -> Tensor:
    """`(1 - exp(-H)) / H`, with its series where that is 0 / 0."""
    is_small = hazard < torch.finfo(hazard.dtype).eps ** 0.5
    safe = hazard.masked_fill(is_small, 1)
    return torch.where(is_small, 1 - hazard / 2, -(-safe).expm1() / safe)


def _among_rivals(exposed: Tensor, infected: Tensor, hazards: Tensor) -> Tensor:
    """Share `infected [rows, B]` by the `hazards [rows, J, B]`, which act on the mass `exposed`.

    The shares are 0 / 0 where nothing presses. So they divide only the remainder, which is of second order.
    """
    whole = hazards.sum(dim=1, keepdim=True)
    explained = exposed[:, None] * hazards * _chance_per_hazard(whole)
    left = infected[:, None] - explained.sum(dim=1, keepdim=True)
    return explained + left * hazards / whole.clamp(min=torch.finfo(whole.dtype).eps)
