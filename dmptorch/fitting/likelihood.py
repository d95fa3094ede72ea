"""From the parameters to the trials of the cascades, with what was not seen summed out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy import sparse

from dmptorch.fitting.blocks.pressures import Pressures, has_covariates, require_cells
from dmptorch.fitting.blocks.tally import Tally
from dmptorch.fitting.problem import Problem
from dmptorch.fitting.summaries import FEW
from dmptorch.inference import support
from dmptorch.inference.components.base import ComponentEngine
from dmptorch.inference.components.plan import ComponentPlan, draft_plan
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import Sampler, Setting, watched_in_rows
from dmptorch.inference.engines.counts import Counts
from dmptorch.inference.plan import Budget, Plan
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.random import Stream, key

Infer = Callable[[Plan, Dynamics, Query], Posterior]
"""One of the ways in which a plan infers, such as `Plan.approximate`."""

BUDGET = Budget(elimination=2e7, sampling=1.5e7, largest=6e7)
"""With these, a correction takes at most about as many operations as the iterations before it."""

_MOST_SHARDS = 32  # with more kinds of cascade, one engine takes them all, each with its own chances
_SWEEPS_PER_EVALUATION = 15  # that an exact sum may cost, at which an optimum costs about as much as chains do
_SOURCE_RANGE = (1e-100, 1 - 1e-15)  # of a chance, whose odds are then finite
_SMALL_GROUP = 8  # unknown nodes, beyond which their joint states are too many to try


def smooth(plan: Plan, dynamics: Dynamics, query: Query) -> Posterior:
    """The most accurate `Infer` that has no noise from sampling."""
    return plan.infer(dynamics, query) if plan.sampler is None else plan.approximate(dynamics, query)


def has_few_values(problem: Problem) -> bool:
    """Whether the graph shares all of the model's plain values, so that each has a row of its own."""
    modules = [module for name, module in problem.learned_modules.items() if name not in ("delays", "sources")]
    return all(module.raw.numel() <= FEW for module in modules)


def complete_plan(problem: Problem, draft: Plan, refine: bool, share: float = 1.0) -> Plan:
    """The most accurate plan within that `share` of the budget."""
    if not refine:
        return draft.within(Budget())
    budget = replace(BUDGET, elimination=share * BUDGET.elimination, sampling=share * BUDGET.sampling)
    plan = _within(problem, draft, budget)
    return plan if plan.is_exact else _over_joint_states(problem, draft, budget) or plan


def _within(problem: Problem, draft: Plan, budget: Budget) -> Plan:
    """A few values need few evaluations, so each may cost more if that makes them exact."""
    if isinstance(draft, ComponentPlan) and has_few_values(problem):
        allowed = _SWEEPS_PER_EVALUATION * draft.total(draft.cost_if_sampled)
        if allowed > budget.elimination and (plan := draft.within(Budget(elimination=allowed))).is_exact:
            return plan
    return draft.within(budget)


def _over_joint_states(problem: Problem, draft: Plan, budget: Budget) -> Plan | None:
    """An exact plan where a few unknown nodes form loops over a long horizon, which is too much for elimination."""
    setting, groups = draft.setting, draft.groups
    evidence = setting.evidence
    if (
        evidence.by_components
        or evidence.lead
        or evidence.data.from_first
        or ComponentEngine.refusal(setting.structure)
    ):
        return None
    if np.bincount(groups.group[~groups.known]).max() > _SMALL_GROUP or draft.propagation_cost > budget.sampling:
        return None
    setting = replace(setting, evidence=replace(evidence, by_components=True))
    other = ComponentPlan.draft(setting, total=draft.total)
    if draft.total(float(len(other.components.contradictions))):
        return None
    plan = _within(problem, other, Budget(elimination=budget.elimination))
    return plan if plan.is_exact else None


class Shard:
    """Cascades that one engine takes together.

    Args:
        place: as in `Pressures`: `[cells]`, or `[M, cells]` if each cascade has its own.
    """

    def __init__(self, setting: Setting, place: np.ndarray | None) -> None:
        self.setting, self.place = setting, place

    def dynamics(self, chances: np.ndarray, sourceless: float = 1.0) -> Dynamics:
        structure = self.setting.structure
        cells = torch.from_numpy(chances if self.place is None else chances[self.place])
        own = structure.first_cells["source"]
        source = cells.reshape(-1, cells.shape[-1])[0, own:].clamp(*_SOURCE_RANGE)
        return replace(
            structure.inside(cells[..., :own]), source=source if len(source) else None, sourceless=sourceless
        )

    def query(self, query: Query) -> Query:
        """From one about the entries of `Pressures` to one about the cells."""
        scores = query.scores
        if self.place is None or not scores.flat_size:
            return query
        scores = scores._replace(parameter=scores.parameter[self.place], slope=scores.slope[self.place])
        return replace(query, scores=scores)

    def on_entries(self, posterior: Posterior, size: int) -> Posterior:
        """From a posterior about the cells to one about the entries."""
        if (place := self.place) is None:
            return posterior
        for contradiction in posterior.contradictions:
            raise support.contradiction(self.setting.evidence.data, *contradiction)
        sums = {
            name: torch.from_numpy(np.bincount(place.ravel(), by_cell.numpy().ravel(), size))
            for name in ("successes", "failures", "curvature")
            if (by_cell := getattr(posterior, name)) is not None
        }
        return replace(posterior, per_cascade=None, **sums)  # type: ignore[arg-type]


def shards_of(pressures: Pressures, problem: Problem) -> list[Shard]:
    """For the cascades of a `problem`, which under covariates must be those of the pressures."""
    structure, kind, place, evidence = pressures.structure, pressures.kind, pressures.place, problem.evidence
    setting = problem.setting_of(structure)
    if place is None or len(place) == 1:
        return [Shard(setting, None if place is None else place[0])]
    if len(place) > _MOST_SHARDS and not structure.continuous and not evidence.lead:
        require_cells(len(kind), place.shape[1])
        rows = max(structure.background_rows, int(structure.has_background))
        structure = replace(structure, by_cascade=True, background_rows=rows)
        return [Shard(Setting(problem.topology, structure, replace(evidence, by_components=True)), place[kind])]
    members = np.split(np.argsort(kind, kind="stable"), np.bincount(kind).cumsum()[:-1])
    return [Shard(setting.take(own), cells) for own, cells in zip(members, place, strict=True)]


class Likelihood:
    """A plan for each shard. Where all was seen and the chances differ by cascade or step, one tally serves instead.

    Args:
        plan: of all the cascades, if the caller has made it.
    """

    def __init__(self, pressures: Pressures, refine: bool = True, plan: Plan | None = None) -> None:
        self.pressures, self.problem, self.refine = pressures, pressures.problem, refine
        self._given = plan
        place, model = pressures.place, self.problem.model
        is_varying = place is not None and (len(place) > 1 or bool(pressures.structure.background_rows))
        has_values = bool(self.problem.learned_modules.keys() - {"delays"})
        is_tallied = has_covariates(model) and self.problem.evidence.known.all() and (is_varying or not has_values)
        self.tally = tally_of(pressures) if is_tallied and plan is None else None

    @cached_property
    def shards(self) -> list[Shard]:
        if self.tally is not None:
            return []
        return shards_of(self.pressures, self.problem if self._given else self.problem.regrouped())

    @cached_property
    def plans(self) -> list[Plan]:
        if self._given is not None:
            return [self._given]
        problem, plans = self.problem, []
        for shard in self.shards:
            draft = draft_plan(shard.setting, total=problem.team.sum)
            share = 1.0 if len(self.shards) == 1 else len(shard.setting.evidence) / len(problem.data)
            plans.append(complete_plan(problem, draft, self.refine, share))
        return plans

    @property
    def exists(self) -> bool:
        """Whether some engine gives a smooth likelihood, exact or not."""
        if self.problem.model.continuous and not self.problem.evidence.known.all():
            return False
        return all(plan.has_likelihood for plan in self.plans)

    @property
    def has_products(self) -> bool:
        """Products of scores leave out the chance of being enrolled."""
        is_by_cascade = any(shard.setting.structure.by_cascade for shard in self.shards)
        return self.tally is None and not is_by_cascade and not self.problem.data.is_selected

    @property
    def is_exact(self) -> bool:
        return all(plan.is_exact for plan in self.plans)

    @property
    def has_corrections(self) -> bool:
        return any(plan.corrections for plan in self.plans)

    @property
    def samplers(self) -> list[Sampler]:
        return [plan.sampler for plan in self.plans if plan.sampler is not None]

    @property
    def sampling_cost(self) -> float:
        """Of one sweep of the samplers, over all ranks."""
        return self.problem.team.sum(float(sum(sampler.cost for sampler in self.samplers)))

    @cached_property
    def propagation_cost(self) -> float:
        return sum(plan.propagation_cost for plan in self.plans)

    @property
    def exact_cost(self) -> float:
        """Of one evaluation, if it `is_exact`."""
        corrections = sum(engine.cost for plan in self.plans for engine in plan.corrections)
        return self.propagation_cost + self.problem.team.sum(float(corrections))

    @property
    def message_cost(self) -> float:
        """The part of that which is belief propagation's."""
        return sum(plan.message_cost for plan in self.plans)

    @property
    def notes(self) -> tuple[str, ...]:
        return next((plan.all_notes for plan in self.plans if plan.all_notes), ())

    def precise(self, plan: Plan, dynamics: Dynamics, query: Query) -> Posterior:
        """`smooth`, with messages that settle well enough for small differences."""
        return smooth(self._sharpened[id(plan)], dynamics, query)

    @cached_property
    def _sharpened(self) -> dict[int, Plan]:
        return {id(plan): plan.sharpened() for plan in self.plans}

    def posterior(self, infer: Infer, query: Query) -> Posterior:
        """Over all cascades and ranks, at the parameters that the model holds. Its cells are the pressures' entries."""
        if self.tally is not None:
            return self._of_tally(self.tally)
        chances, found = self.pressures.chances(), Posterior()
        for number, (shard, plan) in enumerate(zip(self.shards, self.plans, strict=True)):
            own = shard.query(query)
            if number and query.key is not None:
                own = replace(own, key=key(int(query.key), Stream.GIBBS, number))
            found += shard.on_entries(infer(plan, shard.dynamics(chances), own), len(chances))
        return self.problem.total(found)

    @torch.no_grad()
    def _of_tally(self, tally: Tally) -> Posterior:
        pressures = self.pressures().numpy()
        successes, failures = map(torch.from_numpy, tally.expected_counts(pressures))
        uncaused = float(tally.repeats @ (tally.causes @ pressures == 0))
        return Posterior(tally.at(pressures)[0], successes=successes, failures=failures, uncaused=uncaused)


def tally_of(pressures: Pressures) -> Tally:
    """Of cascades in which every time is known."""
    problem, place, kind = pressures.problem, pressures.place, pressures.kind
    assert place is not None
    setting = Setting(problem.topology, pressures.structure, problem.evidence)
    structure, size = setting.structure, len(pressures)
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
