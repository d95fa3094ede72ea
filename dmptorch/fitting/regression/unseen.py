"""From the pressures to the trials of the cascades, with what was not seen summed out or drawn."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse

from dmptorch.data.errors import Unsuited
from dmptorch.fitting.regression.pressures import Pressures, require_cells
from dmptorch.fitting.regression.tally import Tally
from dmptorch.inference import support
from dmptorch.inference.components.plan import ComponentPlan, draft_plan
from dmptorch.inference.components.quiet import Quiet
from dmptorch.inference.components.sampler import PathSampler
from dmptorch.inference.continuous import MOST_HELD, ContinuousGibbs
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import Sampler, Setting, watched_in_rows
from dmptorch.inference.engines.counts import Counts
from dmptorch.inference.engines.gibbs import Gibbs
from dmptorch.inference.plan import Budget, Plan
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.models.base import suits_components

_MOST_SHARDS = 32  # with more kinds of cascade, one engine takes them all, each with its own chances
_ELIMINATION = 2e7  # operations that an exact evaluation may always take
_SWEEPS_PER_EVALUATION = 15  # or those of so many sweeps, at which an optimum costs about as much as chains do
_PER_CALL = 2e5  # operations, in the time that an engine spends in Python


class Found(NamedTuple):
    tally: Tally
    log_likelihood: float | None = None  # if it is not that of the tally
    uncaused: float = 0.0
    unsettled: float = 0.0
    sourceless: float = 0.0


class Unseen:
    """Where all was seen, the trials are the same whatever the pressures.

    Attributes:
        is_exact: whether `expected` is.
        cost: of `drawn`, in operations.
    """

    is_exact = True
    has_likelihood = True
    cost = 0.0
    notes: tuple[str, ...] = ()

    def __init__(self, pressures: Pressures) -> None:
        self.pressures, self.problem = pressures, pressures.coordinates.problem

    def expected(self, pressures: np.ndarray) -> Found:
        """Trials whose likelihood has the gradient of the cascades' at these pressures."""
        uncaused = self._tally.repeats @ (self._tally.causes @ pressures == 0)
        return Found(self._tally, uncaused=float(uncaused))

    def drawn(self, chain: int, pressures: np.ndarray, sourceless: float, key: np.uint64) -> Found:
        """Move a chain's history on, and give its trials."""
        return self.expected(pressures)

    @cached_property
    def _tally(self) -> Tally:
        problem, place, kind = self.problem, self.pressures.place, self.pressures.kind
        setting = Setting(problem.topology, self.pressures.structure, problem.evidence)
        structure, size = setting.structure, len(self.pressures)
        counts = Counts(setting, problem.data.visible)
        failures, causes, repeats = np.zeros(size), [], []
        for trials in [counts.pooled] if len(place) == 1 and not structure.background_rows else counts.listed():
            failures += np.bincount(place[kind[trials.failed_cascade], trials.failed_cell], trials.failed_count, size)
            entry = place[kind[trials.activation_cascade[trials.cause_activation]], trials.cause_cell]
            shape = len(trials.activation_count), size
            causes.append(sparse.csr_array((np.ones(len(entry)), (trials.cause_activation, entry)), shape))
            repeats.append(trials.activation_count)
        if structure.has_background:  # its failures were counted relative to nodes that never activate
            rows = max(structure.background_rows, 1)
            watched = np.zeros((len(place), rows))
            np.add.at(watched, kind, watched_in_rows(setting.evidence, rows))
            own = place[:, structure.possible.size :][:, : structure.sizes["background"]]
            failures += np.bincount(own.ravel(), np.tile(watched, problem.topology.num_nodes).ravel(), size)
        merged, repeated = _merged(sparse.vstack(causes, format="csr"), np.concatenate(repeats))
        return Tally(failures.clip(min=0), merged, repeated, np.full(len(repeated), structure.continuous))


def _merged(causes: sparse.csr_array, repeats: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Activations with the same possible causes count as one. Two random sums tell them apart."""
    marks = causes @ np.random.default_rng(0).random((causes.shape[1], 2))
    _, first, same = np.unique(marks[:, 0] + 1j * marks[:, 1], return_index=True, return_inverse=True)
    return causes[first], np.bincount(same, repeats)


class _Shard:
    """Cascades that one engine takes together.

    Args:
        place: as in `Pressures`, `[cells]`, or `[M, cells]` if each cascade has its own.
        share: of the budget for elimination.
    """

    def __init__(self, setting: Setting, place: np.ndarray, share: float) -> None:
        self.setting, self.place, self.share = setting, place, share
        self.chains: dict[int, np.ndarray | None] = {}
        self._quiet: Posterior | None = None

    @cached_property
    def draft(self) -> Plan:
        return draft_plan(self.setting, precise=True)

    def plan(self, refine: bool) -> Plan:
        allowed = self.share * _ELIMINATION
        if self.setting.evidence.by_components:
            allowed = max(allowed, _SWEEPS_PER_EVALUATION * self.sampler.cost)
        return self.draft.within(Budget(elimination=allowed * refine))

    @cached_property
    def sampler(self) -> Sampler:
        setting = self.setting
        if setting.structure.continuous and setting.structure.scheme.moves_on:
            return ContinuousGibbs(setting)
        if not setting.evidence.by_components:
            return Gibbs(setting, np.ones(setting.topology.num_nodes, dtype=bool))
        assert isinstance(self.draft, ComponentPlan)
        return PathSampler(self.draft.components, self.draft.components.possible)

    def dynamics(self, chances: np.ndarray, sourceless: float = 1.0) -> Dynamics:
        structure, cells = self.setting.structure, torch.from_numpy(chances[self.place])
        own = structure.first_cells["source"]
        source = cells.reshape(-1, cells.shape[-1])[0, own:] if self.setting.evidence.learns_sources else None
        return replace(structure.inside(cells[..., :own]), source=source, sourceless=sourceless)

    def checked(self, posterior: Posterior) -> Posterior:
        for contradiction in posterior.contradictions:
            raise support.contradiction(self.setting.evidence.data, *contradiction)
        return posterior

    def drawn(self, chain: int, dynamics: Dynamics, key: np.uint64) -> Posterior:
        sampler = self.sampler
        if isinstance(sampler, PathSampler) and self._quiet is None:
            self._quiet = self.checked(Quiet(sampler.components).infer(dynamics, Query()))
        sampler.times = self.chains.get(chain)
        found = sampler.infer(dynamics, Query(key=key, sweeps=1, causes=True))
        self.chains[chain] = sampler.times
        return found if self._quiet is None else found + self._quiet


class Inferred(Unseen):
    """Where engines must infer some times."""

    def __init__(self, pressures: Pressures, refine: bool) -> None:
        super().__init__(pressures)
        problem, structure, kind, place = self.problem, pressures.structure, pressures.kind, pressures.place
        evidence = problem.evidence
        if structure.continuous and structure.scheme.moves_on and len(kind) * problem.topology.num_nodes > MOST_HELD:
            raise Unsuited(
                f"chains over recoveries in continuous time hold at most {MOST_HELD:,} cascades times nodes; "
                "bin the times into steps, and use dt.SIR"
            )
        if len(place) > _MOST_SHARDS and not structure.continuous and not evidence.lead:
            require_cells(len(kind), place.shape[1])
            rows = max(structure.background_rows, int(structure.has_background))
            structure = replace(structure, by_cascade=True, background_rows=rows)
            self.shards = [
                _Shard(Setting(problem.topology, structure, replace(evidence, by_components=True)), place[kind], 1)
            ]
        else:
            by_components = evidence.by_components or suits_components(problem.topology, problem.data, problem.summary)
            setting = Setting(problem.topology, structure, replace(evidence, by_components=by_components))
            members = np.split(np.argsort(kind, kind="stable"), np.bincount(kind).cumsum()[:-1])
            self.shards = [
                _Shard(setting.take(own) if len(place) > 1 else setting, cells, len(own) / len(kind))
                for own, cells in zip(members, place, strict=True)
            ]
        self.refine = refine

    @cached_property
    def _plans(self) -> list[Plan]:
        return [shard.plan(self.refine) for shard in self.shards]

    @property
    def has_likelihood(self) -> bool:  # type: ignore[override]
        return not self.pressures.structure.continuous and all(plan.has_likelihood for plan in self._plans)

    @property
    def is_exact(self) -> bool:  # type: ignore[override]
        return self.has_likelihood and all(plan.is_exact for plan in self._plans)

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        return next((plan.notes for plan in self._plans if plan.notes), ())

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return sum(shard.sampler.cost + shard.place.size + _PER_CALL for shard in self.shards)

    def expected(self, pressures: np.ndarray) -> Found:
        chances = self.pressures.chances(pressures)
        found = [
            shard.checked(plan.counted(shard.dynamics(chances), Query()))
            for shard, plan in zip(self.shards, self._plans, strict=True)
        ]
        return self._pooled(found)._replace(log_likelihood=sum(each.log_likelihood for each in found))

    def drawn(self, chain: int, pressures: np.ndarray, sourceless: float, key: np.uint64) -> Found:
        chances = self.pressures.chances(pressures)
        keys = np.random.SeedSequence(int(key)).generate_state(len(self.shards), np.uint64)
        return self._pooled(
            [
                shard.drawn(chain, shard.dynamics(chances, sourceless), own)
                for shard, own in zip(self.shards, keys, strict=True)
            ]
        )

    def _pooled(self, posteriors: list[Posterior]) -> Found:
        counts = np.zeros((2, len(self.pressures)))
        for shard, posterior in zip(self.shards, posteriors, strict=True):
            counts += [
                np.bincount(shard.place.ravel(), each.numpy().ravel(), counts.shape[1]) for each in posterior.counts
            ]
        totals = np.sum([(each.uncaused, each.unsettled, each.sourceless) for each in posteriors], axis=0)
        return Found(Tally.of_counts(counts[0], counts[1], self.pressures.is_rate), None, *totals.tolist())
