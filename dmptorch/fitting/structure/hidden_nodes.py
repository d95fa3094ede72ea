"""Giving hidden nodes their first edges, and telling them apart across draws.

A sampler that changes one edge at a time cannot find a hidden node, as no single edge to it explains anything. But a
path through one leaves a sign. It takes at least two steps, so the direct edge that stands in for it fails at its first
try. Nodes that such late pairs link are given a hidden neighbour during burn-in, and the sampler keeps or drops it.

A pressure is `-log(1 - chance)`. The thresholds below only choose where a chain starts, and not what it samples.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from dmptorch.data.topology import Topology
from dmptorch.fitting.structure.histories import Tries

_WEAKER = 0.7  # the share of its pressure that is taken from an edge's first try
_LATER = 0.05  # the pressure that is added to the later tries of a pair without an edge
_CLEAR, _SOME = 2.5, 0.5  # nats of lateness, from which a pair begins a neighbourhood and from which it joins one
_USED = 5.0  # transmissions, from which an edge or a node is more than a passing draw
_LEFT_AFTER_SPLIT = 3  # receivers of a hidden node, at least
_LEAST_PRESSURE = 1e-6


def lateness(tries: Tries, pressure: np.ndarray, outside: np.ndarray, tries_again: bool) -> np.ndarray:
    """`[E]`, the gain in log-likelihood if the pair transmitted later than an edge does. The `tries` are by age.

    An infection under the total pressure `P` has the chance `1 - exp(-P)`. Adding `d` to the pressure of a kind of try
    that failed `F` times gains, over the infections that it may have caused,

        sum log((1 - exp(-P - d)) / (1 - exp(-P))) - F d
    """
    edges = len(pressure)
    total = (tries.causes.T @ np.concatenate([pressure, pressure * tries_again, outside])).clip(min=_LEAST_PRESSURE)
    change = np.concatenate([-_WEAKER * pressure, _LATER * (pressure == 0), 0 * outside])
    cause, infection = tries.causes.nonzero()
    ratios = np.expm1(-(total[infection] + change[cause])) / np.expm1(-total[infection])
    gains = np.bincount(cause, tries.repeats[infection] * np.log(ratios), len(change)) - tries.failures * change
    return (gains[:edges] + gains[edges : 2 * edges]).clip(min=0)


class Placing(NamedTuple):
    node: int  # a hidden one
    members: np.ndarray  # that it is linked with
    is_new: bool  # whether it gives up its other edges
    parent: int | None = None  # a hidden node that hands it those members, and is linked with it


def placings(
    topology: Topology, late: np.ndarray, carried: np.ndarray, unseen: np.ndarray, is_movable: np.ndarray
) -> Iterator[Placing]:
    """The least used hidden node moves to a late neighbourhood, unless another reaches most of that already.

    That one then takes the rest too. But if it reaches all and many more, it may stand for two nodes, and is split.

    Args:
        carried: `[E]`, about how many transmissions each edge has.
        is_movable: a mask of the `unseen` nodes.
    """
    nodes, is_to_seen = topology.num_nodes, ~np.isin(topology.target, unseen)
    flows = sparse.csr_array((carried * is_to_seen, (topology.source, topology.target)), (nodes, nodes))
    own = flows[unseen].toarray()
    # A node's use is its transmissions beyond those to its main receiver, since with only one it is a mere delay.
    use = np.where(is_movable, own.sum(axis=1) - own.max(axis=1), np.inf)
    reaches = own > _USED
    for members in _neighbourhoods(topology, late):
        reached = reaches[:, members].sum(axis=1)
        nearest, spare = reached.argmax(), use.argmin()
        has_spare = use[spare] < max(flows[members][:, members].sum(), _USED)
        is_covered = reached[nearest] > max(len(members) / 2, 1)
        is_part = reached[nearest] == len(members) <= reaches[nearest].sum() - _LEFT_AFTER_SPLIT
        if is_covered and not (is_part and has_spare and spare != nearest):
            use[nearest] = np.inf
            yield Placing(unseen[nearest], members, False)
        elif has_spare:
            use[spare], reaches[spare] = np.inf, False
            yield Placing(unseen[spare], members, True, unseen[nearest] if is_covered else None)


def _neighbourhoods(topology: Topology, late: np.ndarray) -> Iterator[np.ndarray]:
    """Disjoint sets of nodes, the clearest first. Each is a late pair, and the nodes that are late with both."""
    nodes, chosen = topology.num_nodes, late > 0
    one_way = sparse.csr_array((late[chosen], (topology.source[chosen], topology.target[chosen])), (nodes, nodes))
    links = (one_way + one_way.T).tocsr()
    pairs, is_free = sparse.triu(links).tocoo(), np.ones(nodes, dtype=bool)
    for pair in np.argsort(-pairs.data)[: np.count_nonzero(pairs.data > _CLEAR)]:
        ends = [pairs.row[pair], pairs.col[pair]]
        if is_free[ends].all():
            members = np.union1d(ends, np.flatnonzero(links[ends].toarray().min(axis=0) > _SOME))
            is_free[members] = False
            yield members


def matched(topology: Topology, present: np.ndarray, counts: np.ndarray, alike: np.ndarray) -> np.ndarray:
    """The `present` edges, with the nodes `alike` renamed so that they agree best with the `counts` so far."""
    if len(alike) < 2:
        return present
    nodes, ends = topology.num_nodes, (topology.source, topology.target)
    others = np.setdiff1d(np.arange(nodes), alike)

    def neighbours(weights: np.ndarray) -> sparse.csr_array:
        matrix = sparse.csr_array((weights.astype(np.float64), ends), (nodes, nodes))
        return sparse.hstack([matrix[alike][:, others], matrix.T[alike][:, others]])

    name = np.arange(nodes)
    agreement = (neighbours(present) @ neighbours(counts).T).toarray() + np.eye(len(alike)) / 2  # ties keep the names
    name[alike] = alike[optimize.linear_sum_assignment(agreement, maximize=True)[1]]
    renamed = np.zeros_like(present)
    renamed[topology.find(name[topology.source[present]], name[topology.target[present]])] = True
    return renamed
