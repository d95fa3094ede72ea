"""Components with loops that are too large to sum over, where each one's own posterior must be right."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmptorch.inference.components.base import ComponentEngine, counted
from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.particles import ParticleFilter
from dmptorch.inference.components.propagation import BeliefPropagation, propagation_costs
from dmptorch.inference.components.sampler import PathSampler, sweep_costs
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.fused import PRECISE
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.automata.tally import EFFECTIVE, ERROR, UNCAUSED, UNSETTLED
from dmptorch.kernels.random import Stream, key

_WANTED = 4000.0  # effective histories, which tell a chance to 0.008 and a log-likelihood to 0.016
_USEFUL = 1 / 20  # of those, from which simulation is the most accurate engine
_FEWEST_WANTED = 200.0  # where many models share the effort
_SIMULATED_SWEEPS = 4  # at most, by which each simulated history moves on while it is counted
_CHAINS = (8, 64)
_SWEEPS = (40, 2000)  # the fewest and the most of each chain, after a burn-in of half as many
_BURN_IN = (20, 200)  # sweeps before a chain's first history is drawn: the fewest and the most
_THINNING = 5  # its further ones are that many times closer
_SLOWEST_SWEEP = 4e5  # operations, above which chains mix too slowly to beat belief propagation
_CHECKS = 10  # of the chains' sizes, in a run
_UNMIXED = 1.5  # the variance of those over all chains, beside that within one, from which they disagree
_LEAST_VARIANCE = 0.25  # of sizes within a chain, so that chains which differ by one node agree
_REPAIRS = 5  # further rounds of burn-in, while some history is impossible
_ROUGH_ERROR = 1.0  # nats
_HELD_BYTES = 2**28  # of histories

_COPIED = "some chains found no possible history, and went on from that of another, so the draws are not independent"
_DISAGREE = "the chains did not mix between a small and a large cascade, so the probabilities may be far off"


class Effort(NamedTuple):
    """Attributes:
    work: the operations that each of the chosen components may take.
    share: of the full accuracy that is wanted, if several models are averaged.
    """

    work: np.ndarray
    share: float = 1.0
    seed: int = 0


class MonteCarlo(ComponentEngine):
    """It simulates first. Where the evidence is weak, the weighted simulations are worth many histories, and they serve.

    Elsewhere the evidence pins a history down. Markov chains then serve a small component, and belief propagation a large
    one. Chains give no likelihood, so where that is needed, belief propagation serves whatever it can.

    Random numbers follow from what was seen of a component, so it gets the same answer in any batch.
    """

    def __init__(self, components: Components, chosen: np.ndarray, effort: Effort, needs_likelihood: bool) -> None:
        super().__init__(components, chosen)
        self.effort, self.needs_likelihood = effort, needs_likelihood
        self.wanted = max(effort.share * _WANTED, _FEWEST_WANTED)
        self.filter = ParticleFilter(components, components.hashes)

    @cached_property
    def costs(self) -> np.ndarray:
        return sweep_costs(self.components)

    @cached_property
    def _has_messages(self) -> np.ndarray:
        return np.isfinite(propagation_costs(self.components)[self.chosen])

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        counts, has_one_source = query.counts or query.states, dynamics.sourceless == 0
        histories = self.components.histories(self._affordable_histories() if counts else 0)
        findings = self._simulate(dynamics, histories, self.effort.seed)
        is_simulated = findings[:, EFFECTIVE] >= _USEFUL * self.wanted
        is_large = self.needs_likelihood | (self.costs[self.chosen] > _SLOWEST_SWEEP)
        is_propagated = ~is_simulated & is_large & self._has_messages & (not has_one_source)
        is_sampled = ~is_simulated & ~is_propagated
        found = self._propagated(dynamics, query, is_propagated)
        findings[is_propagated] = 0
        findings[is_sampled, UNCAUSED] = 0  # a few particles may all miss a cause that there is
        if counts and is_simulated.any():
            found += self._count_simulated(dynamics, query, is_simulated, histories)
        if is_sampled.any() and (counts or (findings[is_sampled, ERROR] > _ROUGH_ERROR).any()):
            found += self._count_sampled(dynamics, query, is_sampled, histories, findings)
        if self.needs_likelihood:
            findings[:, UNSETTLED] += findings[:, ERROR] > _ROUGH_ERROR
        variance = np.bincount(
            self.components.cascade[self.chosen], findings[:, ERROR] ** 2, len(self.setting.evidence)
        )
        return (
            found + self.concluded(findings, dynamics, query) + Posterior(variance=dynamics.hazard.new_tensor(variance))
        )

    def draw(self, dynamics: Dynamics, histories: np.ndarray, seed: int) -> Posterior:
        """Draw its components' paths in each of the `histories`. The answer holds only notes and faults."""
        findings = self._simulate(dynamics, histories, seed)
        is_simulated = findings[:, EFFECTIVE] >= _USEFUL * self.wanted
        findings[~is_simulated, UNCAUSED], notes = 0, ()
        if is_simulated.any():  # which parts the histories that came from one particle
            query = Query(counts=False, key=key(seed, Stream.GIBBS), sweeps=_SIMULATED_SWEEPS, blocks=False)
            self._sampler(is_simulated, len(histories)).run(dynamics.chances, dynamics.sourceless, histories, query)
        if len(places := np.flatnonzero(~is_simulated)):
            affordable = self.effort.work[places].sum() / self.costs[self.chosen[places]].sum()
            chains = int(min(len(histories), max(affordable / _BURN_IN[1], _CHAINS[0] // 2)))
            sweeps = int(np.clip(affordable / chains, *_BURN_IN))
            sampler, state = self._started(dynamics, ~is_simulated, histories, chains, seed)
            items = self.components.items_of(sampler.chosen)
            for first in range(0, len(histories), chains):
                own = max(sweeps // (_THINNING if first else 1), 1)
                findings[places, UNCAUSED], copied = _burn_in(
                    sampler, dynamics, state, own, key(seed, Stream.BURN_IN, first)
                )
                histories[first : first + chains, items] = state[: len(histories) - first, items]
                notes += (_COPIED,) * copied
        return replace(
            self.concluded(findings, dynamics, Query(per_cascade=True)), notes=notes, unsettled=float(len(notes))
        )

    def _affordable_histories(self) -> int:
        each = 2 * len(self.components.items) * int(self.setting.evidence.ends.max())
        count = min(
            self.wanted, _HELD_BYTES / each, (self.effort.work / self.costs[self.chosen]).min() / _SIMULATED_SWEEPS
        )
        return int(max(count, _CHAINS[0]))

    def _simulate(self, dynamics: Dynamics, histories: np.ndarray, seed: int) -> np.ndarray:
        """The findings of each component. One that could not afford enough histories, and has messages, is not tried."""
        useful, work = _USEFUL * self.wanted, self.effort.work
        tried = np.flatnonzero(
            ~self._has_messages | (work >= 2 * useful * self.filter.costs[self.chosen]) | (dynamics.sourceless == 0)
        )
        findings = np.zeros((len(self.chosen), ERROR + 1))
        for places in (tried[self._has_messages[tried]], tried[~self._has_messages[tried]]):
            gives_up_below = 0.0 if self.needs_likelihood and not self._has_messages[places].any() else useful
            own = self.chosen[places], work[places], self.wanted, gives_up_below, key(seed, Stream.HISTORIES)
            findings[places] = self.filter.estimate(dynamics, *own, histories)
        return findings

    def _sampler(self, mask: np.ndarray, chains: int) -> PathSampler:
        return PathSampler(self.components, self.chosen[mask], chains, self.components.hashes)

    def _propagated(self, dynamics: Dynamics, query: Query, mask: np.ndarray) -> Posterior:
        if not mask.any():
            return Posterior()
        found = BeliefPropagation(self.components, self.chosen[mask], PRECISE).infer(dynamics, query)
        note = self.components.bethe_note(self.chosen[mask], "too few simulations agree with what was seen")
        if found.unsettled and not self.needs_likelihood:
            return replace(found, unsettled=0.0, notes=(note, "the messages kept moving, so their mean was taken"))
        return replace(found, notes=(note,))

    def _count_simulated(self, dynamics: Dynamics, query: Query, mask: np.ndarray, histories: np.ndarray) -> Posterior:
        query = replace(query, key=key(self.effort.seed, Stream.GIBBS), sweeps=_SIMULATED_SWEEPS, blocks=False)
        found = counted(
            self._sampler(mask, len(histories)).run(dynamics.chances, dynamics.sourceless, histories, query).tally,
            dynamics,
        )
        note = f"paths on loops were sampled, as {len(histories):,} simulated histories weighted by the evidence"
        return replace(found, notes=(note,) * (not self.needs_likelihood))

    def _count_sampled(
        self, dynamics: Dynamics, query: Query, mask: np.ndarray, simulated: np.ndarray, findings: np.ndarray
    ) -> Posterior:
        """It also notes in the `findings` where the chains disagree, or found no possible history."""
        seed, components = self.effort.seed, self.components
        affordable = self.effort.work[mask].sum() / self.costs[self.chosen[mask]].sum()
        chains = int(np.clip(affordable / _SWEEPS[1], *_CHAINS))
        sweeps = int(np.clip(affordable / chains, *_SWEEPS)) // _CHECKS
        sampler, histories = self._started(dynamics, mask, simulated, chains, seed)
        findings[mask, UNCAUSED], copied = _burn_in(
            sampler, dynamics, histories, sweeps * _CHECKS // 2, key(seed, Stream.BURN_IN)
        )
        total, sizes = self.blank_tally(dynamics.cells.numel(), query), []
        for check in range(_CHECKS):
            tally = sampler.run(
                dynamics.chances,
                dynamics.sourceless,
                histories,
                replace(query, key=key(seed, Stream.RECONSTRUCTION, check), sweeps=sweeps),
            ).tally
            for name in ("counts", "activations", "states"):
                getattr(total, name)[:] += getattr(tally, name) / _CHECKS
            infections = (components.automaton.moves["infection"][histories] >= 0).sum(axis=2)
            sizes.append(np.add.reduceat(infections, components.tables.ptr[:-1], axis=1)[:, sampler.chosen])
        within, overall = np.var(sizes, axis=0, ddof=1).mean(axis=0), np.var(sizes, axis=(0, 1))
        disagree = overall.sum() > _UNMIXED * np.maximum(within, _LEAST_VARIANCE).sum()
        findings[mask, UNSETTLED] = disagree or copied
        note = f"paths on loops were sampled, by {sweeps * _CHECKS:,} sweeps of {chains} Gibbs chains"
        notes = (note,) * (not self.needs_likelihood) + (_DISAGREE,) * bool(disagree) + (_COPIED,) * copied
        return replace(counted(total, dynamics), notes=notes)

    def _started(
        self, dynamics: Dynamics, mask: np.ndarray, simulated: np.ndarray, chains: int, seed: int
    ) -> tuple[PathSampler, np.ndarray]:
        """A sampler and its first histories. Half are simulated and half come from belief propagation, as far as each
        serves, since chains that all start from one approximation agree without proving anything."""
        components, sampler = self.components, self._sampler(mask, chains)
        histories = simulated[np.arange(chains) % len(simulated)] if len(simulated) else components.histories(chains)
        guided = self.chosen[mask & self._has_messages & (dynamics.sourceless != 0)]
        drawn = components.histories(chains)
        BeliefPropagation(components, guided, PRECISE).draw(dynamics, drawn, key(seed, Stream.SOURCES))
        was_tried = self.effort.work >= 2 * _USEFUL * self.wanted * self.filter.costs[self.chosen]
        is_mixed = np.isin(guided, self.chosen[was_tried]) & (self.costs[guided] <= _SLOWEST_SWEEP)
        for own, step in ((guided[is_mixed], 2), (guided[~is_mixed], 1)):
            items = components.items_of(own)
            histories[::step, items] = drawn[::step, items]
        return sampler, histories


def _burn_in(
    sampler: PathSampler, dynamics: Dynamics, histories: np.ndarray, sweeps: int, seed: np.uint64
) -> tuple[np.ndarray, bool]:
    """Leave each chain with a possible history, if need be that of another.

    Returns the mask of the components in which no chain found one, and whether any was copied.
    """
    rng = np.random.default_rng(seed)
    for turn in range(_REPAIRS + 1):
        keys = rng.integers(2**63, size=2, dtype=np.uint64)
        sampler.run(
            dynamics.chances,
            dynamics.sourceless,
            histories,
            Query(counts=False, key=keys[0], sweeps=_BURN_IN[0] * 2**turn // 2 if turn else sweeps),
        )
        is_stuck = (
            sampler.run(dynamics.chances, dynamics.sourceless, histories, Query(key=keys[1])).uncaused * len(histories)
            > 0.5
        )
        if not is_stuck.any():
            break
    partly = np.flatnonzero(is_stuck.any(axis=0) & ~is_stuck.all(axis=0))
    for place in partly:
        stuck, items = is_stuck[:, place], sampler.components.items_of(sampler.chosen[[place]])
        histories[np.ix_(stuck, items)] = histories[np.ix_(rng.choice(np.flatnonzero(~stuck), stuck.sum()), items)]
    return is_stuck.all(axis=0), bool(len(partly))
