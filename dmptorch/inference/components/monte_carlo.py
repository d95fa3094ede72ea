"""Components with loops that are too large to sum over, where each one's own posterior must be right."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmptorch.inference.components.backends import propagation_engine
from dmptorch.inference.components.base import ComponentEngine, counted
from dmptorch.inference.components.chains import CHECKS, Chains
from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.particles import ParticleFilter
from dmptorch.inference.components.propagation import BeliefPropagation, propagation_costs
from dmptorch.inference.components.sampler import PathSampler, sweep_costs
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.fused import PRECISE
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.automata.tables import LEAK
from dmptorch.kernels.automata.tally import EFFECTIVE, ERROR, FINDINGS, UNCAUSED, UNSETTLED
from dmptorch.kernels.random import Stream, key

# Numbers of effective histories. `n` of them tell a chance to `0.5 / sqrt(n)`, and a log-likelihood to `1 / sqrt(n)`.
_WANTED = (200.0, 4000.0)  # where the answers of many models or cascades are averaged, and for one alone
_USEFUL = (50.0, 200.0)  # likewise, from which simulation is the most accurate engine
_PARTICLES_EACH = 2  # for a useful history, that a component must afford if it is to be tried

_SIMULATED_SWEEPS = 4  # by which each simulated history moves on, which parts those that came from one particle
_CHAINS = (8, 64)  # the fewest and the most
_SWEEPS = (40, 2000)  # likewise of each chain, after a burn-in of half as many
_BURN_IN = (20, 200)  # likewise before a chain's first history is drawn
_THINNING = 5  # its further ones are that many times closer
_SLOWEST_SWEEP = 4e5  # operations, above which chains mix too slowly to beat belief propagation
_HOUSEHOLD, _MANY_HOUSEHOLDS = 8, 30  # items, and components
_ROUGH_ERROR = 1.0  # nats
_HELD_BYTES = 2**28  # of histories


class Effort(NamedTuple):
    work: np.ndarray  # the operations that each of the chosen components may take
    share: float = 1.0  # of the full accuracy that is wanted, if several answers are averaged
    seed: int = 0


class MonteCarlo(ComponentEngine):
    """It simulates first. Where the evidence is weak, weighted simulations are worth many histories, and they serve.

    Elsewhere the evidence pins a history down. Markov chains then serve a small component, and belief propagation a
    large one. Chains give no likelihood, so if it `needs_likelihood`, belief propagation serves whatever it can.

    Random numbers follow from what was seen of a component, so it gets the same likelihood in any batch.
    """

    def __init__(self, components: Components, chosen: np.ndarray, effort: Effort, needs_likelihood: bool) -> None:
        super().__init__(components, chosen)
        self.effort, self.needs_likelihood = effort, needs_likelihood
        self.wanted, self.useful = (max(effort.share * most, least) for least, most in (_WANTED, _USEFUL))
        self.filter = ParticleFilter(components, components.seeds)
        self._earlier: Chains | None = None
        self._has_drawn = False

    @cached_property
    def costs(self) -> np.ndarray:
        return sweep_costs(self.components)

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        counts, has_messages = query.counts or query.states, self._has_messages(dynamics)
        histories = self.components.histories(self._affordable_histories() if counts else 0)
        findings = self._simulate(dynamics, histories, self.effort.seed)
        is_simulated = findings[:, EFFECTIVE] >= self.useful
        is_large = self.needs_likelihood | (self.costs[self.chosen] > _SLOWEST_SWEEP)
        is_propagated = ~is_simulated & is_large & has_messages
        is_sampled = ~is_simulated & ~is_propagated
        findings[is_propagated] = 0
        found = self._propagated(dynamics, query, is_propagated)
        if counts and is_simulated.any():
            found += self._count_simulated(dynamics, query, is_simulated, histories)
        if is_sampled.any() and (counts or findings[is_sampled, UNCAUSED].max() > 0.5):
            found += self._count_sampled(dynamics, query, is_sampled, histories, findings)
        findings[:, UNSETTLED] += self.needs_likelihood & (findings[:, ERROR] > _ROUGH_ERROR)
        cascade = self.components.cascade[self.chosen]
        variance = np.bincount(cascade, findings[:, ERROR] ** 2, len(self.setting.evidence))
        return found + replace(self.concluded(findings, dynamics, query), variance=dynamics.hazard.new_tensor(variance))

    def draw(self, dynamics: Dynamics, histories: np.ndarray, seed: int) -> Posterior:
        """Draw its components' paths in each of the `histories`. The answer holds only cautions and faults.

        The chains of an earlier draw go on, as the dynamics are taken to be from the same posterior. Households
        then join those chains, since a sweep of them costs a hundredth of simulating them anew.
        """
        earlier, cautions = self._earlier, tuple[str, ...]()
        is_new = np.full(len(self.chosen), True) if earlier is None else ~np.isin(self.chosen, earlier.sampler.chosen)
        findings = self._simulate(dynamics, histories, seed, is_new)
        is_simulated = (findings[:, EFFECTIVE] >= self.useful) & ~(self._are_households & self._has_drawn)
        self._has_drawn = True
        if is_simulated.any():
            query = Query(counts=False, key=key(seed, Stream.GIBBS), sweeps=_SIMULATED_SWEEPS, blocks=False)
            self._sampler(is_simulated).run(dynamics.chances, dynamics.sourceless, histories, query)
        if not is_simulated.all():
            affordable = self._affordable_sweeps(~is_simulated)
            count = int(min(len(histories), max(affordable / _BURN_IN[1], _CHAINS[0] // 2)))
            sweeps = int(np.clip(affordable / count, *_BURN_IN))
            self._earlier = chains = self._chains(dynamics, ~is_simulated & is_new, histories, count, seed, earlier)
            items = self.components.items_of(chains.sampler.chosen)
            chains.burn_in(sweeps // 2)
            is_small = (
                self.costs[chains.sampler.chosen].max() <= _SLOWEST_SWEEP
            )  # a large one starts from its posterior
            if is_small and earlier is None:
                chains.advance(Query(counts=False), sweeps // 2)
            for first in range(0, len(histories), count):
                chains.burn_in(max(sweeps // _THINNING, 1))
                histories[first : first + count, items] = chains.histories[: len(histories) - first, items]
            findings[~is_simulated] = 0
            findings[~is_simulated, UNCAUSED], cautions = chains.is_impossible, chains.cautions
        found = self.concluded(findings, dynamics, Query(per_cascade=True))
        return replace(found, notes=cautions, unsettled=float(len(cautions)))

    @cached_property
    def _are_households(self) -> np.ndarray:
        """The mask of the chosen components that are small, and one of many in their cascade."""
        cascade = self.components.cascade[self.chosen]
        return (self.components.size[self.chosen] <= _HOUSEHOLD) & (np.bincount(cascade)[cascade] >= _MANY_HOUSEHOLDS)

    def _has_messages(self, dynamics: Dynamics) -> np.ndarray:
        """For each chosen component. Messages cannot hold it to one source."""
        return np.isfinite(self._propagation_costs) & (dynamics.sourceless != 0)

    @cached_property
    def _propagation_costs(self) -> np.ndarray:
        return propagation_costs(self.components)[self.chosen]

    def _is_tried(self, dynamics: Dynamics) -> np.ndarray:
        """The mask of the chosen components that are simulated."""
        affords = self.effort.work >= _PARTICLES_EACH * self.useful * self.filter.costs[self.chosen]
        return affords | ~self._has_messages(dynamics)

    def _affordable_sweeps(self, mask: np.ndarray) -> float:
        """Over all chains."""
        return float(self.effort.work[mask].sum() / self.costs[self.chosen[mask]].sum())

    def _affordable_histories(self) -> int:
        held = _HELD_BYTES / (2 * len(self.components.items) * int(self.setting.evidence.ends.max()))
        counted = self._affordable_sweeps(np.ones(len(self.chosen), dtype=bool)) / _SIMULATED_SWEEPS
        return int(max(min(self.wanted, held, counted), _CHAINS[0]))

    def _simulate(
        self, dynamics: Dynamics, histories: np.ndarray, seed: int, wanted: np.ndarray | bool = True
    ) -> np.ndarray:
        """The findings of each wanted component. A filter does all of its work if nothing else gives a likelihood."""
        findings, is_tried = np.zeros((len(self.chosen), FINDINGS)), self._is_tried(dynamics) & wanted
        must_go_on = self.needs_likelihood & ~self._has_messages(dynamics)
        for mask, useful in ((is_tried & ~must_go_on, self.useful), (is_tried & must_go_on, 0.0)):
            own = self.chosen[mask], self.effort.work[mask], self.wanted, useful, key(seed, Stream.HISTORIES)
            findings[mask] = self.filter.estimate(dynamics, *own, histories)
        return findings

    def _sampler(self, mask: np.ndarray) -> PathSampler:
        return PathSampler(self.components, self.chosen[mask], seeds=self.components.seeds)

    def _propagated(self, dynamics: Dynamics, query: Query, mask: np.ndarray) -> Posterior:
        if not mask.any():
            return Posterior()
        found = propagation_engine(self.components, self.chosen[mask], PRECISE).infer(dynamics, query)
        note = self.components.bethe_note(self.chosen[mask], "too few simulations agree with what was seen")
        if found.unsettled and not self.needs_likelihood:
            return replace(found, unsettled=0.0, notes=(note, "the messages kept moving, so their mean was taken"))
        return replace(found, notes=(note,))

    def _count_simulated(self, dynamics: Dynamics, query: Query, mask: np.ndarray, histories: np.ndarray) -> Posterior:
        query = replace(query, key=key(self.effort.seed, Stream.GIBBS), sweeps=_SIMULATED_SWEEPS, blocks=False)
        run = self._sampler(mask).run(dynamics.chances, dynamics.sourceless, histories, query)
        note = f"paths on loops were sampled, as {len(histories):,} simulated histories weighted by the evidence"
        return replace(counted(run.tally, dynamics), notes=(note,) * (not self.needs_likelihood))

    def _count_sampled(
        self, dynamics: Dynamics, query: Query, mask: np.ndarray, simulated: np.ndarray, findings: np.ndarray
    ) -> Posterior:
        """It also corrects the `findings`, since a few particles may all have missed a cause that chains find."""
        affordable = self._affordable_sweeps(mask)
        count = int(np.clip(affordable / _SWEEPS[1], *_CHAINS))
        sweeps = int(np.clip(affordable / count, *_SWEEPS)) // CHECKS * CHECKS
        chains = self._chains(dynamics, mask, simulated, count, self.effort.seed)
        chains.burn_in(sweeps // 2)
        tally = chains.advance(query, sweeps)
        findings[mask, ERROR] += -np.log(LEAK) * findings[mask, UNCAUSED].round() * ~chains.is_impossible
        findings[mask, UNCAUSED], findings[mask, UNSETTLED] = chains.is_impossible, bool(chains.cautions)
        note = f"paths on loops were sampled, by {sweeps:,} sweeps of {count} Gibbs chains"
        return replace(counted(tally, dynamics), notes=(note,) * (not self.needs_likelihood) + chains.cautions)

    def _chains(
        self,
        dynamics: Dynamics,
        mask: np.ndarray,
        simulated: np.ndarray,
        count: int,
        seed: int,
        earlier: Chains | None = None,
    ) -> Chains:
        """Half start from simulations and half from belief propagation, as far as each serves. Chains that all started
        from one approximation would agree without proving anything. The components of `earlier` chains join them."""
        components, has_messages = self.components, mask & self._has_messages(dynamics)
        histories = simulated[np.arange(count) % len(simulated)] if len(simulated) else components.histories(count)
        drawn = components.histories(count)
        BeliefPropagation(components, self.chosen[has_messages], PRECISE).draw(
            dynamics, drawn, key(seed, Stream.SOURCES)
        )
        is_mixed = self._is_tried(dynamics) & (self.costs[self.chosen] <= _SLOWEST_SWEEP)
        for own, stride in ((has_messages & is_mixed, 2), (has_messages & ~is_mixed, 1)):
            items = components.items_of(self.chosen[own])
            histories[::stride, items] = drawn[::stride, items]
        if earlier is not None:
            items = components.items_of(earlier.sampler.chosen)
            histories[:, items] = earlier.histories[np.arange(count) % len(earlier.histories)][:, items]
            mask = mask | np.isin(self.chosen, earlier.sampler.chosen)
        return Chains(self._sampler(mask), dynamics, histories, key(seed, Stream.BURN_IN))
