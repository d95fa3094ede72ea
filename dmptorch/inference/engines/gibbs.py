"""Gibbs sampling of the unknown times, which loops do not bias."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmptorch.data.events import Events
from dmptorch.inference.dynamics import Dynamics, Structure
from dmptorch.inference.engines.base import Engine, Setting, never_struck
from dmptorch.inference.engines.fused import FITTING, draw_from_messages, run_propagation
from dmptorch.inference.engines.layout import Layout, lay_out
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels import gibbs, region
from dmptorch.kernels.lanes import WIDTH
from dmptorch.kernels.region import Memory


class Gibbs(Engine):
    """Redraws each unknown time in turn, given all the others. It gives counts, marginals and draws, but no likelihood.

    The chains start from a draw of belief propagation, since one that starts cold mixes slowly. They persist from one
    call to the next, and each call moves them on by `query.sweeps`.

    Args:
        layout: that of another engine on the same receivers, in which equal cascades share a chain.
        chains: for each cascade, if there is no such layout.
    """

    def __init__(self, setting: Setting, receivers: np.ndarray, layout: Layout | None = None, chains: int = 1) -> None:
        super().__init__(setting, receivers)
        self.cascade = np.repeat(np.arange(len(setting.evidence)), chains)
        self.chains = chains
        self.layout = layout or lay_out(setting.take(self.cascade), receivers, merge=False)
        self.times: np.ndarray | None = None

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        if structure.possible.shape[1] > 1 or structure.by_cascade:
            return "the sampler needs couplings that are the same at all times"
        if not structure.possible[..., -1].all():
            return "where an edge stops trying, one time cannot move without the next, so a sampler would stand still"
        return Engine.refusal(structure)

    @property
    def cost(self) -> float:
        """As in `Regions`."""
        return self.layout.regions.cost

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        assert query.key is not None
        regions, packed, silent = self.layout
        if self.times is None:
            self.times = draw_from_messages(regions, dynamics, ~query.key)
        found = Posterior()
        if query.sweeps:
            of_chains = query.weights_of(len(self.setting.evidence))[self.cascade] / self.chains
            weights = np.bincount(packed, of_chains, len(regions.slot))
            found = regions.run(
                gibbs.sample, dynamics, query, weights, query.sweeps, regions.ptr, self.times, query.key
            )
            if silent is not None:  # never sampled: one chain would stand for thousands of cascades
                found += run_propagation(silent.regions, dynamics, query, silent.weights(weights), FITTING)[0]
            found += never_struck(self.setting, self.receivers, dynamics, query)
        draws = self._draws(self.times) if query.draws else None
        return replace(found, log_likelihood=0.0, per_cascade=None, products=None, draws=draws)

    def _draws(self, times: np.ndarray) -> Events:
        """The present state of each chain, as exact events on the cascades' own clock."""
        regions = self.layout.regions
        packs = regions.packs
        nodes = np.empty(len(times), dtype=np.int64)
        region.list_nodes(packs, Memory.of(packs, len(packs.receiver)), regions.ptr, nodes)
        cascade = np.repeat(packs.member.reshape(-1, WIDTH), regions.sizes[:, 0], axis=0)
        row, lane = np.nonzero(cascade >= 0)
        time = (times[row, lane] - packs.lead).clip(min=0)
        return Events.collect(cascade[row, lane], nodes[row], time, time, packs.events.end - packs.lead)
