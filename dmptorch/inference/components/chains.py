"""Several Markov chains over the same components, with checks that each is possible and that they agree."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmptorch.inference.components.sampler import PathSampler
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.posterior import Query
from dmptorch.kernels.automata.tally import Tally

CHECKS = 10
"""Of the chains' sizes, in a run. Its sweeps are a multiple of this."""

_UNMIXED = 1.5  # the variance of the sizes over all chains, beside that within one, from which they disagree
_LEAST_VARIANCE = 0.25  # within a chain, so that chains which differ by one infection agree
_REPAIRS = (20, 40, 80, 160, 320)  # further sweeps, while some history is impossible

_COPIED = "some chains found no possible history and went on from that of another, so they are not independent"
_DISAGREE = "the chains did not mix between a small and a large cascade, so the probabilities may be far off"


class Chains:
    """Attributes:
    histories: `[chains, items, steps]`, their present states.
    cautions: why their histories cannot be trusted so far.
    is_impossible: the mask of the sampler's components in which no chain found a possible history.
    """

    def __init__(self, sampler: PathSampler, dynamics: Dynamics, histories: np.ndarray, key: np.uint64) -> None:
        self.sampler, self.histories = sampler, histories
        self.cautions: tuple[str, ...] = ()
        self.is_impossible = np.zeros(len(sampler.chosen), dtype=bool)
        self._chances, self._sourceless = dynamics.chances, dynamics.sourceless
        self._rng = np.random.default_rng(key)

    def burn_in(self, sweeps: int) -> None:
        """Leave each chain with a possible history, if need be that of another."""
        for more in (sweeps, *_REPAIRS):
            self._run(Query(counts=False, sweeps=more))
            is_stuck = self._run(Query())[1] * len(self.histories) > 0.5
            if not is_stuck.any():
                return
        self.is_impossible = is_stuck.all(axis=0)
        for place in np.flatnonzero(is_stuck.any(axis=0) & ~self.is_impossible):
            stuck, items = is_stuck[:, place], self.sampler.components.items_of(self.sampler.chosen[[place]])
            donors = self._rng.choice(np.flatnonzero(~stuck), stuck.sum())
            self.histories[np.ix_(stuck, items)] = self.histories[np.ix_(donors, items)]
            self.cautions = (_COPIED,)

    def advance(self, query: Query, sweeps: int) -> Tally:
        """Count the mean of so many sweeps, and see whether the chains agree on the number of infections."""
        components, sizes = self.sampler.components, []
        total = self.sampler.blank_tally(self._chances.size, query)
        is_infection = components.automaton.moves["infection"] >= 0
        for _ in range(CHECKS):
            tally = self._run(replace(query, sweeps=max(sweeps // CHECKS, 1)))[0]
            for name in ("counts", "activations", "states"):
                getattr(total, name)[:] += getattr(tally, name) / CHECKS
            infections = is_infection[self.histories].sum(axis=2)
            sizes.append(np.add.reduceat(infections, components.tables.ptr[:-1], axis=1)[:, self.sampler.chosen])
        within, overall = np.var(sizes, axis=0, ddof=1).mean(axis=0), np.var(sizes, axis=(0, 1))
        if overall.sum() > _UNMIXED * np.maximum(within, _LEAST_VARIANCE).sum():
            self.cautions += (_DISAGREE,)
        return total

    def _run(self, query: Query) -> tuple[Tally, np.ndarray]:
        query = replace(query, key=self._rng.integers(2**63, dtype=np.uint64))
        return self.sampler.run(self._chances, self._sourceless, self.histories, query)
