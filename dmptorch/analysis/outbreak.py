"""The posterior over the courses of some cascades under one model, for `reconstruct` and `forecast`."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

from dmptorch.analysis.mixing import forget_start
from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import ConvergenceWarning, InputError
from dmptorch.data.graph import topology_of
from dmptorch.data.sources import HiddenSources, Sources, choose_sources
from dmptorch.inference import support
from dmptorch.inference.courses import one_source
from dmptorch.inference.courses.families import family_of, lay_out
from dmptorch.inference.courses.fused import CoursePropagation
from dmptorch.inference.courses.gibbs import CourseGibbs
from dmptorch.inference.courses.layout import Layout
from dmptorch.inference.courses.plan import draft_plan
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.engines.fused import PRECISE
from dmptorch.inference.evidence import Evidence, settle_lead
from dmptorch.inference.plan import Budget, Plan
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.courses.gibbs import UNEXPLAINED
from dmptorch.kernels.courses.units import NODE
from dmptorch.kernels.random import Stream, key
from dmptorch.models.base import dynamics_of, structure_of
from dmptorch.models.process import Process

# Work is in the operations of `CourseEngine.costs`, of which a core does some 200 million a second.
_ELIMINATION = 2e7
_SAMPLED = 2e9  # over all sweeps of all chains
_MOST_SAMPLED = 2e7  # in one sweep of one chain
_LARGEST_UNIT = 4e5  # in a sweep, above which chains mix too slowly to beat belief propagation
_CHAINS = (8, 256)
_SWEEPS = (40, 400)  # the fewest and the most, after a burn-in of half as many
_MOST_TRIES = 24  # among which a chain's first history is chosen
_BURN_IN = (20, 200)  # sweeps before a chain's first history counts, in small units and in large ones
_THINNING = 5  # its further ones are that many times closer
_FEWEST_CHAINS = 4  # for histories
_REPAIRS = 5  # further rounds of those, while some history is impossible
_CANDIDATES = 1e8  # in one sweep over the cascades of all candidate sources
_SECOND_SOURCE = 1e-12  # a node's prior chance of being one
_NEGLIGIBLE = 1e-10  # a candidate's weight
_COVERED = 0.95  # of the posterior of independent sources, that a short list of candidates must hold
_ADJUSTMENTS = 6  # rounds that adjust the chance of independent sources, until one is expected
_OVERTIME = 2  # times `_SAMPLED`, while chains recall their start
_UNMIXED = "the chains did not mix between a small and a large cascade, so the probabilities may be far off"


class Marginals(NamedTuple):
    changes: Tensor  # [M, N, 3, T], as in `Posterior`
    transmitted: Tensor  # [E], summed over the cascades
    notes: list[str]  # on what is not exact
    is_settled: bool


class Draws(NamedTuple):
    """The activations of some histories of each cascade."""

    cascade: np.ndarray
    history: np.ndarray
    node: np.ndarray
    course: np.ndarray  # [activations, 3]
    edge: np.ndarray  # that carried it, or -1


class Outbreaks:
    """With `hidden_sources="one"` there must be one cascade, which becomes a mixture over its candidate sources.

    Args:
        effort: the share of the budgets to spend.

    Attributes:
        notes: what is assumed of the sources.
    """

    def __init__(
        self, model: Process, data: Dataset, hidden_sources: HiddenSources, seed: int, effort: float = 1.0
    ) -> None:
        self.data, self.seed, self.effort = data, seed, effort
        structure = structure_of(model)
        self.dynamics = structure.with_cells(dynamics_of(model).cells.cpu())
        is_mixture = one_source.has_unseen_source(data, hidden_sources)
        sources = choose_sources(data, True if is_mixture else hidden_sources, None, structure.has_background)
        sources, self.notes = settle_lead(sources, structure, True)
        topology = topology_of(model.graph)
        if len(strays := support.unexplained(topology, structure, data, sources)):
            raise support.cannot_explain(data, strays)
        self.setting = Setting(topology, structure, Evidence(data, sources, data.whole, by_courses=True))
        self.family = family_of(self.setting)
        self.weights: np.ndarray | None = None
        self.has_one_source = is_mixture
        self.is_settled = True  # the messages that weighed its candidates
        self.walks_source = False  # whether chains move the one source, in place of a mixture
        if is_mixture:
            self._mix_sources()

    @cached_property
    def cost(self) -> float:
        """Of a sweep of belief propagation."""
        return self.family.propagation(lay_out(self.setting), PRECISE).cost

    def marginals(self) -> Marginals:
        query = Query(weights=self.weights, changes=True, per_cascade=True)
        plan = draft_plan(self.setting, precise=True)
        plan = plan.within(
            replace(self._budget(_MOST_SAMPLED), elimination=0) if self.walks_source else self._budget(_MOST_SAMPLED)
        )
        notes = list(plan.notes)
        if isinstance(sampler := plan.sampler, CourseGibbs):
            affordable = (
                self.effort * _SAMPLED / self.family.sweep_costs(sampler.layout).sum() / (3 if self.walks_source else 1)
            )
            sampler = self._sampler(sampler.layout, int(np.clip(affordable / _SWEEPS[1], *_CHAINS)))
            sweeps = int(np.clip(affordable / sampler.chains, *_SWEEPS))
            self._burn_in(sampler, sweeps // 2, Stream.BURN_IN)
            plan = replace(plan, corrections=(sampler,))
            query = replace(query, key=key(self.seed, Stream.RECONSTRUCTION), sweeps=sweeps)
            notes.append(f"courses on loops were sampled, by {sweeps:,} sweeps of {sampler.chains} Gibbs chains")
        return self._marginals(plan, query, notes)

    def exact_marginals(self, beyond: int) -> Marginals | None:
        """Through so many steps after the end, if no loop needs an approximation."""
        if self.walks_source:
            return None
        setting = replace(self.setting, evidence=replace(self.setting.evidence, beyond=beyond))
        plan = draft_plan(setting, precise=True).within(self._budget(sampling=0))
        return (
            self._marginals(plan, Query(weights=self.weights, changes=True, per_cascade=True), [])
            if plan.is_exact
            else None
        )

    def draw(self, count: int, seed: int) -> Draws:
        """They are exact on trees and small loops. Elsewhere Gibbs sampling moves draws of belief propagation."""
        if self.weights is None:
            return self._draw(self.setting, count, seed)
        counts = np.random.default_rng(key(seed, Stream.SOURCES)).multinomial(count, self.weights)
        parts = []
        for number in np.flatnonzero(counts).tolist():
            drawn = self._draw(self.setting.take(np.array([number])), int(counts[number]), seed, number)
            parts.append(drawn._replace(history=drawn.history + counts[:number].sum()))
        joined = Draws(*map(np.concatenate, zip(*parts, strict=True)))
        return joined._replace(history=np.random.default_rng(seed).permutation(count)[joined.history])

    def _draw(self, setting: Setting, count: int, seed: int, *purpose: int) -> Draws:
        """From a chain for each history, or if that costs too much, from fewer that give several."""
        layout = lay_out(setting).unmerged()
        costs = self.family.sweep_costs(layout) * layout.is_loopy
        sweeps = _BURN_IN[self.walks_source or bool(costs.max(initial=0) > _LARGEST_UNIT)] * bool(costs.any())
        chains = min(count, max(int(self.effort * _SAMPLED / max(sweeps * costs.sum(), 1)), _FEWEST_CHAINS))
        sampler, parts = self._sampler(layout, chains), []
        for first in range(0, count, chains):
            edges = self._burn_in(
                sampler, sweeps // (_THINNING if first else 1), Stream.HISTORIES, seed, first, *purpose
            )
            assert sampler.times is not None
            chain, item = np.nonzero(sampler.times[: count - first, :, 0] < layout.units.end[layout.unit_of_item])
            nodes, courses = layout.units.item[item, NODE], sampler.times[chain, item]
            parts.append(Draws(sampler.cascade_of_item[item], first + chain, nodes, courses, edges[chain, item]))
        return Draws(*map(np.concatenate, zip(*parts, strict=True)))

    def _sampler(self, layout: Layout, chains: int) -> CourseGibbs:
        affordable = self.effort * _SAMPLED / 4 / max(chains * self.family.propagation(layout, PRECISE).cost, 1)
        exact_up_to = self.effort * 10 * _ELIMINATION / max(layout.is_loopy.sum(), 1)
        sampler = self.family(layout, chains, PRECISE, int(np.clip(affordable, 1, _MOST_TRIES)), exact_up_to)
        if self.walks_source:  # from histories with about one source, to a prior that all but rules out a second
            sampler.times = sampler.first_times(self.dynamics, key(self.seed, Stream.SOURCES))
            prior = sampler.layout.units.source
            prior[prior > 0] = _SECOND_SOURCE
        return sampler

    def _burn_in(self, sampler: CourseGibbs, sweeps: int, *purpose: int) -> np.ndarray:
        """Start the chains, and leave each with a possible history. Returns `CourseGibbs.infectors`."""
        unit = sampler.layout.unit_of_item

        def faults() -> np.ndarray:
            """`[chains, items]`, of which a valid history has none."""
            assert sampler.times is not None
            miscounted = self.walks_source & ((sampler.times[..., 0] == 0).sum(axis=1, keepdims=True) != 1)
            return (edges == UNEXPLAINED) | miscounted

        if sweeps and self.setting.structure.reacts:
            self._forget_start(sampler, sweeps, int(key(self.seed, *purpose) >> np.uint64(1)))
        for turn in range(_REPAIRS):
            sampler.infer(self.dynamics, Query(key=key(self.seed, *purpose, turn), sweeps=sweeps))
            edges = sampler.infectors(self.dynamics, key(self.seed, *purpose))
            if not faults().any():
                return edges
            sweeps = _BURN_IN[0]
        assert sampler.times is not None
        is_stuck = np.stack([sampler.layout.by_unit(row) > 0 for row in faults()])
        rng = np.random.default_rng(key(self.seed, *purpose))
        for number in np.flatnonzero(is_stuck.any(axis=0)):  # those chains take the history of another
            stuck, items = is_stuck[:, number], np.flatnonzero(unit == number)
            if stuck.all():
                raise self._impossible(0 if self.weights is not None else sampler.layout.units.cascade[number])
            donors = rng.choice(np.flatnonzero(~stuck), stuck.sum())
            for array in (sampler.times, edges):
                array[np.ix_(stuck, items)] = array[np.ix_(donors, items)]
        return edges

    def _forget_start(self, sampler: CourseGibbs, sweeps: int, seed: int) -> None:
        cost = sampler.chains * self.family.sweep_costs(sampler.layout).sum()
        if not forget_start(sampler, self.dynamics, sweeps, _OVERTIME * self.effort * _SAMPLED / cost, seed):
            self.notes.append(_UNMIXED)
            warnings.warn(_UNMIXED, ConvergenceWarning, stacklevel=2)

    def _budget(self, sampling: float) -> Budget:
        return Budget(self.effort * _ELIMINATION, sampling, chains=_CHAINS[0], largest_unit=_LARGEST_UNIT)

    def _marginals(self, plan: Plan, query: Query, notes: list[str]) -> Marginals:
        posterior = plan.infer(self.dynamics, query)
        self._refuse_impossible(posterior)
        evidence, possible = plan.setting.evidence, self.setting.structure.possible
        changes = posterior.changes
        if changes is None:  # nothing can activate
            changes = self.dynamics.hazard.new_zeros(
                len(evidence), self.data.num_nodes, 3, self.data.horizon + evidence.beyond
            )
        if self.weights is not None:
            changes = (changes * changes.new_tensor(self.weights)[:, None, None, None]).sum(dim=0, keepdim=True)
        transmitted = posterior.counts[0][: possible.size].reshape(possible.shape).sum(dim=(1, 2))
        engine = plan.propagation
        takes_mean = (
            isinstance(engine, CoursePropagation)
            and self.family.sweep_costs(engine.layout).max(initial=0) > _LARGEST_UNIT
        )
        if posterior.unsettled and takes_mean:
            return Marginals(changes, transmitted, [*notes, "the messages kept moving, so their mean was taken"], True)
        return Marginals(changes, transmitted, notes, self.is_settled and not posterior.unsettled)

    def _refuse_impossible(self, posterior: Posterior) -> None:
        for cascade, node in posterior.contradictions:
            raise support.contradiction(self.data, 0 if self.weights is not None else cascade, node)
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
        if len(candidates.node) > 1 and self._can_walk(len(candidates.node)):
            self.walks_source = True
            self._with_source_chance(1 / len(candidates.node))
            self.dynamics = replace(self.dynamics, sourceless=0.0)
            return
        each = self.family.propagation(lay_out(candidates.take(np.zeros(1, int)).placed_in(self.setting)), PRECISE).cost
        affordable = max(int(self.effort * _CANDIDATES / max(each, self.cost, 1)), 1)
        del self.cost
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
        plan = draft_plan(candidates.placed_in(self.setting), precise=True).within(self._budget(sampling=0))
        weighed = plan.infer(self.dynamics, Query(per_cascade=True, counts=False))
        values, self.is_settled = weighed.per_cascade, not weighed.unsettled
        assert values is not None
        if values.max() == -math.inf:
            raise self._impossible(0)
        if not plan.is_exact:
            self.notes.append("the sources were weighed by the Bethe estimate of the likelihood, which loops bias")
        if not self.is_settled:
            self.notes.append("the messages that weighed the sources did not settle, so those weights are rough")
        weights = special.softmax(values.numpy())
        kept = np.flatnonzero(weights > _NEGLIGIBLE)
        self.setting = candidates.take(kept).placed_in(self.setting)
        self.weights = weights[kept] / weights[kept].sum()

    def _can_walk(self, candidates: int) -> bool:
        """Whether the cascade is one unit that chains can sample, and too loopy to weigh each candidate exactly."""
        layout = lay_out(self.setting)
        if len(layout) > 1 or not layout.is_loopy[0] or self.family.sweep_costs(layout)[0] > _LARGEST_UNIT:
            return False
        return (
            not draft_plan(self.setting)
            .within(replace(self._budget(0), elimination=self.effort * _ELIMINATION / candidates / 2))
            .is_exact
        )

    def _with_source_chance(self, chance: float) -> None:
        self.setting = replace(self.setting, evidence=replace(self.setting.evidence, sources=Sources(chance, chance)))

    def _independent_sources(self, candidates: int) -> np.ndarray:
        """Go over to independent sources of which about one is expected, and return each node's chance."""
        chance = 0.5 / candidates
        for _ in range(_ADJUSTMENTS):
            self._with_source_chance(chance)
            plan = draft_plan(self.setting, precise=True).within(Budget())
            found = self._marginals(plan, Query(changes=True, per_cascade=True), []).changes[0, :, 0, 0].numpy()
            if abs(math.log(max(found.sum(), 1e-9))) < 0.1:
                break
            chance = float(np.clip(chance / max(found.sum(), 0.1) ** 3, 1e-12, 0.5))
        return found
