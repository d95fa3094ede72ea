"""Which engine serves which units."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dmptorch.data.errors import Unsuited, some
from dmptorch.inference.courses.base import CourseEngine, Quiet
from dmptorch.inference.courses.families import family_of, lay_out
from dmptorch.inference.courses.gibbs import CourseGibbs
from dmptorch.inference.courses.layout import Layout
from dmptorch.inference.courses.reference import ReferencePropagation
from dmptorch.inference.engines.base import Engine, Setting
from dmptorch.inference.engines.fused import FITTING, PRECISE, ROUGH
from dmptorch.inference.groups import Groups
from dmptorch.inference.plan import DENSE, Budget, Plan, Total
from dmptorch.kernels.beliefs import Convergence
from dmptorch.kernels.courses.units import NODE

_SAMPLE = 200  # cascades, which tell the cost of all to about a tenth
_FOR_DENSE = 20  # times the budget for sampling, since there a sweep costs far less than belief propagation
_FASTER = 10  # operations of the Markov chain's kernel in the time of one table cell of elimination


def draft_plan(setting: Setting, *, precise: bool = False, total: Total = float) -> Plan:
    """`Plan.draft`, of the kind that the evidence needs."""
    return (CoursePlan if setting.evidence.by_courses else Plan).draft(setting, precise=precise, total=total)


@dataclass(frozen=True, eq=False)
class CoursePlan(Plan):
    """A plan over the units of the cascades.

    Belief propagation is exact on a unit that is a tree. The cheapest loopy units are summed over exactly, and the
    others get Gibbs sampling if the budget allows. Otherwise they keep the Bethe estimate.
    """

    @classmethod
    def draft(cls, setting: Setting, *, precise: bool = False, total: Total = float) -> Plan:
        if refusal := CourseEngine.refusal(setting.structure):
            raise Unsuited(refusal)
        everyone = np.ones(setting.topology.num_nodes, dtype=bool)
        groups = Groups(~everyone, np.zeros(len(everyone), dtype=np.int64))
        return cls(setting, groups, (), None, total, PRECISE if precise else FITTING)

    @cached_property
    def layout(self) -> Layout:
        layout = lay_out(self.setting)
        return layout.trimmed() if self.setting.evidence.for_likelihood else layout

    @property
    def family(self) -> type[CourseGibbs]:
        return family_of(self.setting)

    def estimated_cost(self) -> float:
        count = len(self.setting.evidence)
        chosen = np.arange(0, count, 1 + count // _SAMPLE)
        sample = lay_out(self.setting.take(chosen)).unmerged()
        return self.total(self.family.propagation(sample, self.convergence).cost * count / max(len(chosen), 1))

    def within(self, budget: Budget) -> Plan:
        layout = self.layout
        loopy = np.flatnonzero(layout.is_loopy)
        costs = self.family.exact_costs(layout, loopy) if budget.elimination else np.full(len(loopy), np.inf)
        is_exact = costs <= self._most_for_a_unit(costs, budget)
        plan = self._with_exact(loopy[is_exact], costs[is_exact])
        left = loopy[~is_exact]
        sampled = left[self.family.sweep_costs(layout)[left] <= budget.largest_unit]
        reason = self._why_not_sampled(layout.take(sampled), budget)
        left_out = reason or "so many are connected that chains mix too slowly"
        if reason and budget.chains == 1:  # a fit, in which only dense loops are worth more work
            sampled = sampled[layout.loop_density[sampled] >= DENSE]
            reason = self._why_not_sampled(layout.take(sampled), replace(budget, sampling=_FOR_DENSE * budget.sampling))
        if reason or not self.total(float(len(sampled))):
            sampled = sampled[:0]
        else:
            guide = self._propagation(sampled, self.convergence if budget.chains > 1 else ROUGH)
            plan = replace(plan, corrections=(self.family(layout.take(sampled), budget.chains),), guide=guide)
        left = np.setdiff1d(left, sampled)
        plan = replace(plan, propagation=self._propagation(np.union1d(np.flatnonzero(~layout.is_loopy), left)))
        if self.total(float(len(left))):
            plan = replace(plan, notes=(self._note(left, left_out),))
        for engine in (plan.propagation, plan.guide):
            self._require_memory(engine)
        return plan

    def exact(self, most_cells: float) -> Plan:
        layout = self.layout
        loopy = np.flatnonzero(layout.is_loopy)
        costs = self.family.exact_costs(layout, loopy)
        if self.total(float(costs.sum())) > most_cells:
            raise Unsuited(f"it would take over {most_cells:.3g} operations an evaluation to sum over the histories")
        return replace(self._with_exact(loopy, costs), propagation=self._propagation(np.flatnonzero(~layout.is_loopy)))

    def _most_for_a_unit(self, costs: np.ndarray, budget: Budget) -> float:
        """The cost up to which units are exact. It is a power of 2, and so the same however ranks share them."""
        if budget.nominal_cascades is not None:
            return _FASTER * budget.elimination / budget.nominal_cascades
        limit = 2.0 ** math.floor(math.log2(_FASTER * budget.elimination + 1))
        allowed = _FASTER * budget.elimination if budget.chains > 1 else budget.elimination
        while limit > 1 and self.total(float(costs[costs <= limit].sum())) > allowed:
            limit /= 2
        return limit

    def _with_exact(self, chosen: np.ndarray, costs: np.ndarray) -> Plan:
        return replace(self, direct=(Quiet(self.layout), self.family.exact(self.layout.take(chosen), costs)))

    def _why_not_sampled(self, layout: Layout, budget: Budget) -> str | None:
        if not budget.sampling:
            return "sampling is not used here" if budget.elimination else "no correction was asked for"
        copies = np.bincount(layout.kind, minlength=layout.num_kinds)[layout.units.cascade]
        if (cost := self.total(float(self.family.sweep_costs(layout) @ copies))) > budget.sampling:
            return f"sampling would take {cost:.2g} operations a sweep, above {budget.sampling:.2g}"
        return None

    def _propagation(self, chosen: np.ndarray, convergence: Convergence | None = None) -> Engine:
        layout = self.layout.take(chosen)
        if not self.setting.accelerated and not self.setting.structure.reacts:
            return ReferencePropagation(layout)
        return self.family.propagation(layout, convergence or self.convergence)

    def _note(self, chosen: np.ndarray, reason: str) -> str:
        nodes = np.unique(self.layout.take(chosen).units.item[:, NODE])
        return (
            f"the courses of {len(nodes):,} nodes ({some(self.setting.topology.labels.take(nodes[:6]))}) were inferred "
            f"by belief propagation alone, which their loops bias: {reason}"
        )
