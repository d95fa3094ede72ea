"""The posterior over the paths of some cascades under one model, for the tools that ask what happened."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError
from dmptorch.data.graph import topology_of
from dmptorch.data.sources import HiddenSources, Sources, choose_sources
from dmptorch.data.wiring import pointers, spans
from dmptorch.inference import support
from dmptorch.inference.components import one_source
from dmptorch.inference.components.drawing import Paths, draw_paths
from dmptorch.inference.components.plan import ComponentPlan
from dmptorch.inference.components.propagation import LARGE
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.evidence import Evidence, settle_lead
from dmptorch.inference.plan import Budget, Plan
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.random import Stream, key
from dmptorch.models.base import dynamics_of, needs_components, structure_of
from dmptorch.models.changes import NO_VISITS, Visits, source_compartments
from dmptorch.models.process import Process

# Work is in the operations of `ComponentEngine`, of which a core does some 100 million a second.
_SUMMED = 2e8  # by the exact engine
_SAMPLED = 5e8  # by simulations, and as much again by chains
_CANDIDATES = 1e8  # in one sweep over the cascades of all candidate sources
_CELLS_AT_ONCE = 2e7  # that the cascades of one block take
_SECOND_SOURCE = 1e-12  # a node's prior chance of being one
_NEGLIGIBLE = 1e-10  # a candidate's weight
_COVERED = 0.95  # of the posterior of independent sources, that a short list of candidates must hold
_ADJUSTMENTS = 6  # rounds that adjust the chance of independent sources, until one is expected


class Marginals(NamedTuple):
    activations: Tensor  # [M, N, T]
    states: Tensor  # [M, N, T, compartments]
    transmitted: Tensor  # [E], summed over the cascades
    notes: list[str]  # on what is not exact
    is_settled: bool


def blocks_of(data: Dataset, cells: int, one_by_one: bool) -> Iterator[tuple[np.ndarray, Dataset]]:
    """The numbers of some cascades, and those. Each node of each takes so many `cells`."""
    size = 1 if one_by_one else max(int(_CELLS_AT_ONCE / cells / data.num_nodes), 1)
    for rows, part in data.by_origin():
        for low in range(0, len(rows), size):
            yield rows[low : low + size], part.take(np.arange(low, min(low + size, len(rows))))


class Outbreaks:
    """With `hidden_sources="one"` there must be one cascade, which becomes a mixture over its candidate sources.

    Args:
        effort: the share of the budgets to spend.
        like: those of the same cascades under a model that differs only in its values, which lend their plan.

    Attributes:
        notes: what is assumed of the sources, and how far histories that were drawn can be trusted.
        is_settled: whether the messages that weighed the sources did, and the chains of those histories.
    """

    def __init__(
        self,
        model: Process,
        data: Dataset,
        hidden_sources: HiddenSources,
        seed: int,
        effort: float = 1.0,
        like: Outbreaks | None = None,
    ) -> None:
        self.data, self.seed, self.effort = data, seed, effort
        structure = structure_of(model)
        self.dynamics = structure.with_cells(dynamics_of(model).cells.cpu())
        self.has_one_source = one_source.has_unseen_source(data, hidden_sources)
        sources = choose_sources(data, self.has_one_source or hidden_sources, None, structure.has_background)
        needs_time_zero = (
            self.has_one_source or structure.scheme.moves_on or needs_components(model, data, data.summary)
        )
        sources, self.notes = settle_lead(sources, structure, data, needs_time_zero)
        self.weights: np.ndarray | None = None
        self.is_settled = True
        self._for_draws: ComponentPlan | None = None
        if like and not self.has_one_source and np.array_equal(like.setting.structure.possible, structure.possible):
            self.draft: ComponentPlan = like.draft
            self._for_draws = like._for_draws  # noqa: SLF001
            return
        topology = topology_of(model.graph)
        if len(strays := support.unexplained(topology, structure, data, sources)):
            raise support.cannot_explain(data, strays)
        self.draft = ComponentPlan.draft(
            Setting(topology, structure, Evidence(data, sources, data.whole, by_components=True)), precise=True
        )
        if self.has_one_source:
            self._mix_sources()

    @property
    def setting(self) -> Setting:
        return self.draft.setting

    @cached_property
    def cost(self) -> float:
        """Of one pass over the cascades."""
        return self.draft.pass_cost

    def marginals(self) -> Marginals:
        return self._marginals(self._completed(self.draft))

    def exact_marginals(self, beyond: int) -> Marginals | None:
        """Through so many steps after the end, if no loop needs an approximation."""
        plan = self._completed(self._draft_for(replace(self.setting.evidence, beyond=beyond)))
        return self._marginals(plan) if plan.is_exact else None

    def draw(self, count: int, seed: int, *, with_infectors: bool = False, with_lead: bool = False) -> Paths:
        """Histories of each cascade, from its time 0 or with the lead. They are exact on trees and small loops."""
        paths = self._from_any_source(count, seed, with_infectors)
        return paths if with_lead else paths.from_step(self.setting.evidence.lead)

    def visits(self, futures: int, now: np.ndarray, until: np.ndarray, seed: int) -> Visits:
        """Of so many futures of each cascade, from its step `now` to before `until`. One who enters may be a source."""
        if (stays := self.data.stays) is None:
            return NO_VISITS
        scheme = self.setting.structure.scheme
        steps = np.stack([stays.enter, stays.leave + 1], axis=1)
        row, leaves = np.nonzero((now[stays.cascade, None] <= steps) & (steps < until[stays.cascade, None]))
        ptr = pointers(np.bincount(stays.cascade[row], minlength=len(now)))
        sizes = np.repeat(np.diff(ptr), futures)
        each = spans(np.repeat(ptr[:-1], futures), sizes)
        row, leaves = row[each], leaves[each]
        rng = np.random.default_rng(key(seed, Stream.SOURCES, 1))
        is_source = rng.random(len(row)) < self.setting.evidence.source_chance[stays.node[row]]
        entered = np.where(is_source, source_compartments(scheme, len(row), rng), 0)
        compartment = np.where(leaves, len(scheme.compartments), entered)
        return Visits(np.repeat(np.arange(len(sizes)), sizes), stays.node[row], steps[row, leaves], compartment)

    def _from_any_source(self, count: int, seed: int, with_infectors: bool) -> Paths:
        if self.weights is None:
            self._for_draws = self._for_draws or self._completed(self.draft)
            return self._draw(self._for_draws, count, with_infectors, seed)
        counts = np.random.default_rng(key(seed, Stream.SOURCES)).multinomial(count, self.weights)
        parts = []
        for number in np.flatnonzero(counts).tolist():
            draft = self._draft_for(self.setting.evidence.take(np.array([number])))
            drawn = self._draw(self._completed(draft), int(counts[number]), with_infectors, seed, number)
            parts.append(drawn._replace(history=drawn.history + counts[:number].sum()))
        joined = Paths(*map(np.concatenate, zip(*parts, strict=True)))
        return joined._replace(history=np.random.default_rng(seed).permutation(count)[joined.history])

    def _draw(self, plan: ComponentPlan, count: int, with_infectors: bool, *purpose: int) -> Paths:
        seed = int(key(self.seed, Stream.HISTORIES, *purpose) >> np.uint64(1))
        paths, found = draw_paths(plan, self.dynamics, count, seed, with_infectors)
        self._refuse_impossible(found)
        self.notes += found.notes
        self.is_settled &= not found.unsettled
        return paths

    def _draft_for(self, evidence: Evidence) -> ComponentPlan:
        return ComponentPlan.draft(replace(self.setting, evidence=evidence), precise=True)

    def _completed(self, draft: ComponentPlan) -> ComponentPlan:
        return draft.for_histories(_SUMMED, _SAMPLED, self.effort, self.seed, one_source=self.dynamics.sourceless == 0)

    def _marginals(self, plan: Plan) -> Marginals:
        posterior = plan.infer(self.dynamics, Query(weights=self.weights, states=True, per_cascade=True))
        self._refuse_impossible(posterior)
        assert posterior.activations is not None
        assert posterior.states is not None
        assert not (posterior.states.sum(dim=-1) > 1.001).any(), "the chances of a node's states exceed 1"
        activations, states = posterior.activations, posterior.states[..., :-1]
        if lead := plan.setting.evidence.lead:  # time 0 takes in what came before
            activations[..., lead] += activations[..., :lead].sum(dim=-1)
            activations, states = activations[..., lead:], states[..., lead:, :]
        if self.weights is not None:
            weights = activations.new_tensor(self.weights)
            activations, states = (each.movedim(0, -1).matmul(weights)[None] for each in (activations, states))
        possible = self.setting.structure.possible
        transmitted = posterior.counts[0][: possible.size].reshape(possible.shape).sum(dim=(1, 2))
        notes = [*plan.notes, *posterior.notes]
        return Marginals(activations, states, transmitted, notes, self.is_settled and not posterior.unsettled)

    def _refuse_impossible(self, posterior: Posterior) -> None:
        for cascade, node, step in posterior.contradictions:
            raise support.contradiction(self.data, 0 if self.weights is not None else cascade, node, step)
        assert posterior.per_cascade is not None
        for cascade in np.flatnonzero(posterior.per_cascade.isinf()).tolist():
            raise self._impossible(0 if self.weights is not None else cascade)

    def _impossible(self, cascade: int) -> InputError:
        remedy = "hidden_sources=True" if self.has_one_source else "hidden sources"
        return InputError(
            f"cascade {self.data.name(cascade)!r} is impossible under the model; allow a background rate or {remedy}, "
            "and keep the couplings away from 0 and 1"
        )

    def _mix_sources(self) -> None:
        """Weigh each candidate by the likelihood of the cascade that it starts, as far as the budget allows."""
        assert len(self.data) == 1
        candidates = one_source.candidates_in(self.setting)
        if not len(candidates.node):
            raise self._impossible(0)
        if len(candidates.node) > 1 and self._can_sample_source(candidates):
            self._with_source_chance(_SECOND_SOURCE)
            self.dynamics = replace(self.dynamics, sourceless=0.0)
            return
        affordable = max(int(self.effort * _CANDIDATES / max(self.draft.pass_cost, 1)), 1)
        if affordable < len(candidates.node):
            share = self._independent_sources(len(candidates.node))[candidates.node]
            best = np.argsort(-share, kind="stable")[:affordable]
            if share[best].sum() < _COVERED * share.sum():
                self.notes.append(
                    f"{len(candidates.node):,} nodes may be the one source, which is too many to try each; sources "
                    "were taken to be independent, with a chance at which about one is expected"
                )
                return
            self.notes.append(f"only the likeliest {affordable:,} of {len(candidates.node):,} sources were tried")
            candidates = candidates.take(np.sort(best))
        plan = self._draft_for(candidates.placed_in(self.setting).evidence).for_histories(
            _SUMMED, _SAMPLED, self.effort, self.seed, needs_likelihood=True
        )
        weighed = plan.infer(self.dynamics, Query(per_cascade=True, counts=False))
        values, self.is_settled = weighed.per_cascade, not weighed.unsettled
        assert values is not None
        if values.max() == -math.inf:
            raise self._impossible(0)
        if not plan.is_exact:
            self.notes.append("the sources were weighed by estimates of the likelihood, which loops bias")
        if not self.is_settled:
            self.notes.append("the messages that weighed the sources did not settle, so those weights are rough")
        weights = special.softmax(values.numpy())
        kept = np.flatnonzero(weights > _NEGLIGIBLE)
        self.draft = self._draft_for(candidates.take(kept).placed_in(self.setting).evidence)
        self.weights = weights[kept] / weights[kept].sum()

    def _can_sample_source(self, candidates: one_source.Candidates) -> bool:
        """Whether the candidates lie in one component that chains can sample, and too loopy to weigh each exactly."""
        components = self.draft.components
        own = components.component[np.isin(components.items["node"], candidates.node)]
        if np.ptp(own) or len(components) > 1 or self.draft.pass_cost > 4 * LARGE:
            return False
        return not self.draft.for_histories(
            _SUMMED / len(candidates.node) / 2, _SAMPLED, self.effort, self.seed
        ).is_exact

    def _with_source_chance(self, chance: float) -> None:
        self.draft = self._draft_for(replace(self.setting.evidence, sources=Sources(chance, chance)))

    def _independent_sources(self, candidates: int) -> np.ndarray:
        """Go over to independent sources of which about one is expected, and return each node's chance."""
        chance = 0.5 / candidates
        for _ in range(_ADJUSTMENTS):
            self._with_source_chance(chance)
            plan = self.draft.within(Budget())
            found = (
                self._marginals(plan if plan.has_likelihood else self._completed(self.draft))
                .activations[0, :, 0]
                .numpy()
            )
            if abs(math.log(max(found.sum(), 1e-9))) < 0.1:
                break
            chance = float(np.clip(chance / max(found.sum(), 0.1) ** 3, 1e-12, 0.5))
        return found
