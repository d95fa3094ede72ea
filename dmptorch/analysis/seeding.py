"""Seeds that work together. Under thresholds short loops carry the spread, and DMP misses that, so this simulates."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from dmptorch.data.graph import topology_of
from dmptorch.models.process import Process
from dmptorch.models.simulation import run

_PORTS = 4e8  # that the first rounds of all races may visit; a core does some 50 million a second
_CANDIDATES = (30, 6000)  # the fewest and the most in a race
_FIRST_CASCADES = 12  # of each candidate
_LAST_CASCADES = 4000  # and at most, for the last few
_NARROWING = 4  # each round keeps the best candidate in so many
_ROUNDS = 3  # of swaps, at most
_EVENTS_AT_ONCE = 2e7


def improve_seeds(models: list[Process], seeds: np.ndarray, promise: np.ndarray, horizon: int, seed: int) -> np.ndarray:
    """From the better of the `seeds` and a greedy choice of pairs, swap one or two at a time while that gains.

    Args:
        models: which are equally likely.
        promise: `[N]`, by which nodes are shortlisted if there are too many pairs to try.
    """
    if len(seeds) == models[0].graph.num_nodes:
        return seeds
    race = _Race(models, seeds, promise, horizon, seed)
    greedy: list[int] = []
    while len(greedy) < len(seeds):
        greedy = race.completed(greedy, min(len(seeds) - len(greedy), 2))
    best = race.winner([seeds.tolist(), greedy])
    for _ in range(_ROUNDS):
        before = set(best)
        for place in range(len(best)):
            best = race.completed(best[1:], 1, best)
            if place % 2 and len(best) > 2:
                best = race.completed(best[:-2], 2, best)
        if set(best) == before:
            break
    return np.array(best)


class _Race:
    """Successive halving: many candidates get a few simulations each, and the best few get many."""

    def __init__(self, models: list[Process], seeds: np.ndarray, promise: np.ndarray, horizon: int, seed: int) -> None:
        self.models, self.horizon, self.rng = models, horizon, np.random.default_rng(seed)
        model = models[0]
        self.size = float(model.graph.num_nodes)  # of a cascade
        self.size = float(self._reached([seeds.tolist()], _FIRST_CASCADES)[0])
        topology = topology_of(model.graph)
        each = self.size * horizon * (1 + topology.num_edges / topology.num_nodes) / 2
        self.cascades = _PORTS / each / (2 * len(seeds))  # in a round of one race
        most = int(np.clip(self.cascades / _FIRST_CASCADES, *_CANDIDATES))
        nodes = np.argsort(-promise, kind="stable")[:most]
        pairs = list(combinations(nodes.tolist(), 2)) if len(nodes) * (len(nodes) - 1) <= 2 * most else []
        if not pairs:  # among the most promising nodes, and then of those that share a receiver
            pairs = list(combinations(nodes[: int(most**0.5 / 2)].tolist(), 2))
            shape = (topology.num_nodes,) * 2
            sends = sparse.csr_array((np.ones(topology.num_edges), (topology.source, topology.target)), shape)[nodes]
            shared = sparse.triu(sends @ sends.T, k=1).tocoo()
            rank = (shared.row + shared.col) / shared.data
            pairs += [(nodes[shared.row[k]], nodes[shared.col[k]]) for k in np.argsort(rank)[: most - len(pairs)]]
        self.additions: dict[int, list[Any]] = {1: [(node,) for node in nodes.tolist()], 2: pairs}

    def completed(self, kept: list[int], count: int, holder: list[int] | None = None) -> list[int]:
        """With the best `count` further nodes. The `holder` stays unless they beat it."""
        taken = set(kept)
        candidates = [[*kept, *map(int, more)] for more in self.additions[count] if taken.isdisjoint(more)]
        if not candidates:
            free = np.setdiff1d(np.arange(self.models[0].graph.num_nodes), kept)
            candidates = [[*kept, *free[:count].tolist()]]
        best = self.winner(candidates)
        if holder is None or set(best) == set(holder):
            return best
        return self.winner([[*kept, *(node for node in holder if node not in taken)], best])

    def winner(self, candidates: list[list[int]]) -> list[int]:
        total, count = np.zeros(len(candidates)), 0
        while len(candidates) > 1:
            more = int(np.clip(self.cascades / len(candidates), _FIRST_CASCADES, _LAST_CASCADES))
            more = min(more, _NARROWING * count or max(_FIRST_CASCADES, _LAST_CASCADES // len(candidates)))
            total, count = total + more * self._reached(candidates, more), count + more
            kept = np.argsort(-total, kind="stable")[: max(len(candidates) // _NARROWING, 1 + (len(candidates) > 2))]
            candidates, total = [candidates[k] for k in kept], total[kept]
        return candidates[0]

    def _reached(self, candidates: list[list[int]], count: int) -> np.ndarray:
        """The mean size of about so many cascades from each, which the models share."""
        models = [self.models[number] for number in self.rng.permutation(len(self.models))[:count]]
        return np.mean([self._under(model, candidates, count // len(models)) for model in models], axis=0)

    def _under(self, model: Process, candidates: list[list[int]], count: int) -> np.ndarray:
        means, at_once = [], max(int(_EVENTS_AT_ONCE / self.size / count), 1)
        for low in range(0, len(candidates), at_once):
            nodes = np.repeat(candidates[low : low + at_once], count, axis=0)
            cascade, seed = np.repeat(np.arange(len(nodes)), nodes.shape[1]), int(self.rng.integers(2**63))
            drawn = run(model, len(nodes), cascade, nodes.ravel(), self.horizon, seed)
            means.append(np.diff(drawn.events.ptr).reshape(-1, count).mean(axis=1))
        return np.concatenate(means)
