"""Which engine serves which components."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dmptorch.data.errors import Unsuited
from dmptorch.inference.components.backends import exact_engine, propagation_engine
from dmptorch.inference.components.base import ComponentEngine, distinct_components
from dmptorch.inference.components.enrolment import Enrolment
from dmptorch.inference.components.exact import Blocks
from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.monte_carlo import Effort, MonteCarlo
from dmptorch.inference.components.propagation import propagation_costs
from dmptorch.inference.components.quiet import Quiet
from dmptorch.inference.components.sampler import PathSampler, sweep_costs
from dmptorch.inference.engines.base import Engine, Setting
from dmptorch.inference.engines.fused import FITTING, PRECISE, ROUGH
from dmptorch.inference.groups import Groups
from dmptorch.inference.plan import DENSE, Budget, Plan, Total
from dmptorch.kernels.beliefs import Convergence

_SAMPLE = 200  # cascades, which tell the cost of all to about a tenth
_FOR_DENSE = 20  # times the budget for sampling, since there a sweep costs far less than belief propagation
_FASTER_SWEEPS = 2  # operations of the sampler, for each of the budget
_FASTER = 10  # operations of the exact engine in the time of one table cell of elimination
_PASSES_ON_A_TREE = 3  # of belief propagation: two to settle, and one to count
_BESIDE_MESSAGES = 2  # operations of the exact engine in a fit, for each cell of the budget
_WITHOUT_MESSAGES = 4  # likewise where only chains could serve instead, which then take about as long
_BESIDE_SAMPLING = 8  # sweeps of a component that its exact sum may cost, if others must be sampled anyway
_SIMULATED_PER_EXACT = 3  # the operations that a component may spend on simulation, beside those for an exact sum


def draft_plan(setting: Setting, *, precise: bool = False, total: Total = float) -> Plan:
    """`Plan.draft`, over the layout that the evidence needs."""
    return (ComponentPlan if setting.evidence.by_components else Plan).draft(setting, precise=precise, total=total)


def _pass_cost(components: Components) -> float:
    costs = propagation_costs(components)
    return float(np.where(np.isinf(costs), sweep_costs(components), costs).sum())


@dataclass(frozen=True, eq=False)
class ComponentPlan(Plan):
    """A tree gets the cheaper of its exact engines, and the cheapest of the other components are summed over exactly.

    In a fit, the rest are sampled if the budget allows, and otherwise keep the Bethe estimate. Where each cascade's own
    posterior matters, `MonteCarlo` serves them.
    """

    @classmethod
    def draft(cls, setting: Setting, *, precise: bool = False, total: Total = float) -> ComponentPlan:
        if refusal := ComponentEngine.refusal(setting.structure):
            raise Unsuited(refusal)
        everyone = np.ones(setting.topology.num_nodes, dtype=bool)
        groups = Groups(~everyone, np.zeros(len(everyone), dtype=np.int64))
        return cls(setting, groups, (), None, total, PRECISE if precise else FITTING)

    @cached_property
    def components(self) -> Components:
        return Components(self.setting)

    def estimated_cost(self) -> float:
        count = len(self.setting.evidence)
        chosen = np.arange(0, count, 1 + count // _SAMPLE)
        sample = Components(self.setting.take(chosen))
        return self.total(_pass_cost(sample) * count / max(len(chosen), 1))

    @property
    def pass_cost(self) -> float:
        """Of one sweep over all components, by messages or else by sampling."""
        return _pass_cost(self.components)

    @property
    def cost_if_sampled(self) -> float:
        """Of one sweep of a sampler over all components."""
        return float(sweep_costs(self.components).sum())

    @property
    def samples_dense_loops(self) -> bool:
        sampled = self.sampler.chosen if isinstance(self.sampler, PathSampler) else self.components.possible[:0]
        return self._any(sampled[self.components.loop_density[sampled] >= DENSE])

    def within(self, budget: Budget) -> Plan:
        exact, trees, left = self._trees()
        if budget.nominal_cascades is not None:
            return self._for_likelihoods(budget, exact, trees, left)
        is_exact = self._worth_summing(left, budget)
        plan, left = self._with_exact(np.union1d(exact, left[is_exact]), trees), left[~is_exact]
        if not self._any(left):
            return plan
        if not self._has_messages(left):
            return replace(plan, corrections=(PathSampler(self.components, left, budget.chains),))
        sampled, reason = self._worth_sampling(left, budget)
        if self._any(sampled):
            sampler = PathSampler(self.components, sampled, budget.chains)
            plan = replace(plan, corrections=(sampler,), guide=self._propagation(sampled, ROUGH))
        uncorrected = np.setdiff1d(left, sampled)
        if reason and self._any(uncorrected):
            plan = replace(plan, notes=(self.components.bethe_note(uncorrected, reason),))
        plan = replace(plan, propagation=self._propagation(np.union1d(trees, uncorrected)))
        for engine in (plan.propagation, plan.guide):
            self._require_memory(engine)
        return plan

    def exact(self, most_cells: float) -> Plan:
        exact, trees, left = self._trees()
        if self.total(float(self._blocks.costs[distinct_components(self.components, left)[0]].sum())) > most_cells:
            raise Unsuited(f"it would take over {most_cells:.3g} operations an evaluation to sum over the histories")
        return self._with_exact(np.union1d(exact, left), trees)

    def for_histories(
        self,
        summed: float,
        sampled: float,
        share: float,
        seed: int,
        *,
        one_source: bool = False,
        needs_likelihood: bool = False,
    ) -> ComponentPlan:
        """A draft completed for each cascade's own states and histories.

        Args:
            summed, sampled: the operations for exact sums and for all else, of which `share` is spent.
            one_source: whether the dynamics will hold each component to one, which only sampling can do.
            needs_likelihood: as in `MonteCarlo`.
        """
        exact, trees, left = self._trees()
        if one_source:
            exact, trees, left = left[:0], left[:0], self.components.possible
        is_exact = self._blocks.costs[left] <= self._most_for_one(left, share * summed * (not one_source))
        plan, left = self._with_exact(np.union1d(exact, left[is_exact]), trees), left[~is_exact]
        if not len(left):
            return plan
        costs = sweep_costs(self.components)[left]
        effort = Effort(share * sampled * costs / costs.sum(), share, seed)
        return replace(plan, estimation=MonteCarlo(self.components, left, effort, needs_likelihood))

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks.of(self.components)

    @cached_property
    def _propagation_costs(self) -> np.ndarray:
        return propagation_costs(self.components)

    @cached_property
    def _enrolment(self) -> tuple[Engine, ...]:
        evidence = self.setting.evidence
        return (Enrolment(self.setting),) if evidence.for_likelihood and evidence.data.is_selected else ()

    def _trees(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The components that the exact engine surely takes, those that belief propagation does, and the rest."""
        components, chosen = self.components, self.components.possible
        is_single = components.size[chosen] == 1
        by_messages = np.where(is_single, 1, _PASSES_ON_A_TREE) * self._propagation_costs[chosen]
        is_tree = (components.loop_density[chosen] == 0) & np.isfinite(by_messages)
        is_cheaper = self._blocks.costs[chosen] <= by_messages
        is_exact = np.where(is_tree, is_cheaper, is_single)
        return chosen[is_exact], chosen[is_tree & ~is_exact], chosen[~is_exact & ~is_tree]

    def _for_likelihoods(self, budget: Budget, exact: np.ndarray, trees: np.ndarray, left: np.ndarray) -> Plan:
        """Each cascade has an allowance that follows from its whole data set, so it is the same in any batch."""
        components, cascade = self.components, self.components.cascade[left]
        assert budget.nominal_cascades is not None
        allowed = (
            _FASTER * budget.elimination / self.setting.evidence.whole.num_cascades / np.bincount(cascade)[cascade]
        )
        allowed = allowed.clip(min=_FASTER * budget.elimination / budget.nominal_cascades)
        is_exact = self._blocks.costs[left] <= allowed
        is_trusted = (components.loop_density[left] < DENSE) & np.isfinite(self._propagation_costs[left])
        propagated, is_simulated = left[is_trusted & ~is_exact], ~is_trusted & ~is_exact
        plan = self._with_exact(np.union1d(exact, left[is_exact]), np.union1d(trees, propagated))
        if len(propagated):
            plan = replace(
                plan, notes=(components.bethe_note(propagated, "they are sparse, and too many to sum over"),)
            )
        if is_simulated.any():
            evidence = self.setting.evidence
            candidates = 1 if evidence.only_source is None else max(len(evidence.data.hidden), 1)  # which are averaged
            effort = Effort(_SIMULATED_PER_EXACT * allowed[is_simulated], 1 / evidence.whole.num_cascades / candidates)
            plan = replace(plan, estimation=MonteCarlo(components, left[is_simulated], effort, needs_likelihood=True))
        self._require_memory(plan.propagation)
        return plan

    def _most_for_one(self, chosen: np.ndarray, allowed: float) -> float:
        """The cost up to which components are exact. It is a power of 2, and so the same however ranks share them."""
        costs = self._blocks.costs[distinct_components(self.components, chosen)[0]]
        limit = 2.0 ** math.ceil(math.log2(allowed + 1))
        while limit > 1 and self.total(float(costs[costs <= limit].sum())) > allowed:
            limit /= 2
        return limit

    def _with_exact(self, exact: np.ndarray, propagated: np.ndarray) -> ComponentPlan:
        direct = Quiet(self.components), exact_engine(self._blocks, exact), *self._enrolment
        return replace(self, direct=direct, propagation=self._propagation(propagated))

    def _any(self, chosen: np.ndarray) -> bool:
        """Whether some rank has chosen a component."""
        return bool(self.total(float(len(chosen))))

    def _has_messages(self, chosen: np.ndarray) -> bool:
        return not self._any(chosen[np.isinf(self._propagation_costs[chosen])])

    def _worth_summing(self, loopy: np.ndarray, budget: Budget) -> np.ndarray:
        """A mask: the cheapest that fit the budget, but only very cheap ones if others must be sampled anyway."""
        allowed = budget.elimination * (_BESIDE_MESSAGES if self._has_messages(loopy) else _WITHOUT_MESSAGES)
        costs = self._blocks.costs[loopy]
        is_exact = costs <= self._most_for_one(loopy, allowed)
        if self._any(loopy[~is_exact]) and self._worth_sampling(loopy, budget)[1] is None:
            is_exact &= costs <= _BESIDE_SAMPLING * sweep_costs(self.components)[loopy]
        return is_exact

    def _worth_sampling(self, loopy: np.ndarray, budget: Budget) -> tuple[np.ndarray, str | None]:
        """All, or else the dense ones or none, with the reason why not all.

        A sweep may cost as much as one of messages, since the Newton steps have already taken a hundred of those.
        """
        of_messages = self.total(float(np.nan_to_num(self._propagation_costs[loopy], posinf=0).sum()))
        for_dense = _FOR_DENSE * budget.sampling
        allowed = float(np.clip(of_messages, _FASTER_SWEEPS * budget.sampling, for_dense))
        if (reason := self._why_not_sampled(loopy, allowed, budget)) is None:
            return loopy, None
        dense = loopy[self.components.loop_density[loopy] >= DENSE]
        return loopy[:0] if self._why_not_sampled(dense, for_dense, budget) else dense, reason

    def _why_not_sampled(self, chosen: np.ndarray, allowed: float, budget: Budget) -> str | None:
        if not allowed:
            return "sampling is not used here" if budget.elimination else "no correction was asked for"
        if (cost := self.total(float(sweep_costs(self.components)[chosen].sum()))) > allowed:
            return f"sampling would take {cost:.2g} operations a sweep, above {allowed:.2g}"
        return None

    def _propagation(self, chosen: np.ndarray, convergence: Convergence | None = None) -> Engine:
        return propagation_engine(self.components, chosen, convergence or self.convergence)
