"""The course of a search for edges, and how often it found each."""

from __future__ import annotations

import numpy as np
import torch

from dmptorch.data.graph import topology_of
from dmptorch.fitting.structure.hidden_nodes import matched
from dmptorch.fitting.structure.spike_slab import Sampler
from dmptorch.runtime.loop import State, Step, Steps

_ROUNDS = 4  # in a sweep, of the histories and then the couplings. Each holds the other back, so one is too few
_COUNTED = 1 / 3  # the last share of each of several chains
_PLACING = (0.05, 0.5)  # the part of such a chain in which hidden nodes are placed
_SWEEPS_PER_PLACING = 2  # so that those placed before have settled
_DISAGREEMENT = 0.25  # between the thirds, as a share of the edges
_FEWEST_EDGES = 8  # that this share is taken of, so that two doubtful edges of a small graph are no failure


class Chains:
    """Three thirds of sweeps, which must agree.

    With complete records they are one chain, whose first third is burn-in. Otherwise drawn histories hold on to the
    edges that they were drawn under, so one chain would be too sure. Each third is then a chain from its own start.
    """

    def __init__(self, sampler: Sampler, third: int) -> None:
        self.sampler, self.third = sampler, third
        self.is_one = sampler.histories.is_settled
        self.is_counted = np.zeros((3, third), dtype=bool)
        if self.is_one:
            self.is_counted[1:] = True
        else:
            self.is_counted[:, -round(third * _COUNTED) :] = True
        self.done = 0
        self.counts = np.zeros((3, len(sampler.owner)), dtype=np.int64)  # how often each edge existed

    @property
    def confidence(self) -> np.ndarray:
        """Before any sweep counts, the present state stands in."""
        if not (draws := self.is_counted.ravel()[: self.done].sum()):
            return self.sampler.present.astype(np.float64)
        return (self.counts[self.is_counted.any(axis=1)].sum(axis=0) / draws).clip(max=1)

    def steps(self, resumed: State | None) -> Steps:
        sampler, topology = self.sampler, topology_of(self.sampler.model.graph)
        if resumed is not None and (self.is_one or "histories" in resumed):
            self.done, self.counts = resumed["done"], resumed["counts"].numpy()
            sampler.load(resumed)
        while self.done < 3 * self.third:
            part, number = divmod(self.done, self.third)
            value = sampler.sweep() if self.is_one else self._sweep(part, number)
            if self.is_counted[part, number]:
                alike = sampler.candidates.alike
                self.counts[part] += matched(topology, sampler.present, self.counts.sum(axis=0), alike)
            self.done += 1
            yield Step(-value, 0.0, self._state)
        return self._disagreement()

    def _sweep(self, chain: int, number: int) -> float:
        sampler = self.sampler
        if chain and not number:
            sampler.restart()
        for round_ in range(_ROUNDS):
            if number or round_:
                sampler.redraw_histories()
            value = sampler.sweep()
        if number % _SWEEPS_PER_PLACING == 0 and _PLACING[0] <= number / self.third <= _PLACING[1]:
            sampler.place_hidden_nodes()
        return value

    def _disagreement(self) -> str | None:
        """On the edges between nodes that were seen."""
        draws = self.is_counted.sum(axis=1)
        is_seen = ~np.isin(self.sampler.model.graph.edge_index.numpy(), self.sampler.candidates.unseen).any(axis=0)
        shares = (self.counts[draws > 0] / draws[draws > 0, None])[:, is_seen]
        flipped = (np.ptp(shares, axis=0) > 0.5).sum() / max(shares.mean(axis=0).sum(), _FEWEST_EDGES)
        return f"{flipped:.0%} of the edges come and go too slowly; raise sweeps" if flipped > _DISAGREEMENT else None

    def _state(self) -> State:
        return self.sampler.state() | {"done": self.done, "counts": torch.from_numpy(self.counts)}
