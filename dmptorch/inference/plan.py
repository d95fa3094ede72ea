"""Which engine serves which nodes, and what that gives up."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dmptorch.data.errors import Unsuited, some
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import Engine, Sampler, Setting, with_curvature
from dmptorch.inference.engines.counts import Counts
from dmptorch.inference.engines.elimination import Elimination, costs_of, patterns_around
from dmptorch.inference.engines.fused import FITTING, PRECISE, ROUGH, SHARP, FusedPropagation
from dmptorch.inference.engines.gibbs import Gibbs
from dmptorch.inference.engines.propagation import Propagation
from dmptorch.inference.groups import Groups, find_groups, loop_density
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.beliefs import Convergence

_MAX_BYTES = 3 * 2**30  # of messages on each thread, so that two threads fit into 8 GiB
_MOST_ELIMINATED = 40  # groups that a fit tries, the densest first; each try reads all the events
_CELLS_OF_TREES = 2e4  # in one cascade, up to which summing over them too is cheaper than starting belief propagation
_LEAST_TABLES = 10  # times its unknown times, which the cells of a tree hardly ever fall below
DENSE = 0.7  # independent loops for each uncertain node, from which belief propagation was found badly biased

Total = Callable[[float], float]
"""Sums a number over all the processes that hold some of the cascades."""


@dataclass(frozen=True)
class Budget:
    """The work that removing the bias of loops may take. It is counted in operations, so no machine's speed enters.

    Attributes:
        elimination: table cells in one evaluation, over all groups.
        sampling: message entries in one sweep of Gibbs sampling, as `Regions.cost` counts them.
        largest: the entries in one sweep of belief propagation above which neither is tried.
        nominal_cascades: if given, costs are those of so many cascades and not of the real ones. The plan is then
            the same for every batch of a data set.
        chains: of Gibbs sampling, for each cascade.
    """

    elimination: float = 0.0
    sampling: float = 0.0
    largest: float = math.inf
    nominal_cascades: int | None = None
    chains: int = 1


@dataclass(frozen=True, eq=False)
class Plan:
    """Every node's share of the likelihood, each with its engine.

    Settled nodes need only counts, and on a group that is a tree belief propagation is exact. A loopy group gets
    elimination or Gibbs sampling if the budget allows, and otherwise keeps the Bethe estimate.

    Attributes:
        direct: the exact engines that always run, such as `Counts`.
        propagation: belief propagation, on the groups that no other engine takes.
        corrections: the engines of the loopy groups that have a better one.
        guide: belief propagation on those. It is the cheap estimate, and supplies what a correction does not give.
        estimation: an engine that chooses its approximation from the chances, and says which in its posterior.
        notes: every other approximation that the plan accepts.
    """

    setting: Setting
    groups: Groups
    direct: tuple[Engine, ...]
    propagation: Engine | None
    total: Total
    convergence: Convergence
    corrections: tuple[Engine, ...] = ()
    guide: Engine | None = None
    estimation: Engine | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def draft(cls, setting: Setting, *, precise: bool = False, total: Total = float) -> Plan:
        """Belief propagation on every group. Nothing is prepared until `within` or `exact` completes the plan.

        Args:
            precise: whether each cascade's own posterior must be accurate, and not only sums over many.
        """
        groups = find_groups(setting.topology, setting.evidence.known)
        if groups.size and (refusal := Engine.refusal(setting.structure)):
            raise Unsuited(refusal)
        convergence = PRECISE if precise else FITTING
        propagation = _propagation(setting, ~groups.settled, convergence)
        return cls(setting, groups, (Counts(setting, groups.settled),), propagation, total, convergence)

    def estimated_cost(self) -> float:
        """Of a sweep of a draft's belief propagation, from a sample of the cascades."""
        engine = self.propagation
        return self.total(engine.layout.regions.estimated_cost()) if isinstance(engine, FusedPropagation) else 0.0

    def within(self, budget: Budget) -> Plan:
        """A draft completed with the most accurate engines that the budget allows."""
        density = loop_density(self.setting.topology, self.groups)
        loopy = np.argsort(-density, kind="stable")[: (density > 0).sum()]
        if budget.nominal_cascades is not None:
            plan = self._for_each_cascade(loopy, budget.elimination / budget.nominal_cascades)
        elif not len(loopy):
            plan = self
        elif not (budget.elimination or budget.sampling):
            plan = replace(self, notes=(self._bethe_note(self.groups.nodes_of(loopy), "no correction was asked for"),))
        elif budget.largest < math.inf and (cost := self._cost(self.propagation)) > budget.largest:
            reason = f"a sweep takes {cost:.2g} operations, and no correction is tried above {budget.largest:.2g}"
            plan = replace(self, notes=(self._bethe_note(self.groups.nodes_of(loopy), reason),))
        else:
            plan = self._corrected(loopy, density[loopy] >= DENSE, budget)
        # A guide runs only in a fit, or beside a sampler.
        for engine in (plan.propagation, plan.guide if budget.nominal_cascades is None else None):
            self._require_memory(engine)
        return plan

    def exact(self, most_cells: float) -> Plan:
        """A draft completed with elimination on every group, which must take at most `most_cells` an evaluation."""
        numbers = np.argsort(-np.bincount(self.groups.group[~self.groups.settled]), kind="stable")
        left = most_cells
        for number, cells in zip(numbers, costs_of(self.setting, self.groups.ranked(numbers)), strict=True):
            if (left := left - self._cost_of_group(number, cells)) < 0:
                uncertain = np.flatnonzero(self.groups.nodes_of([number]) & ~self.groups.known)
                raise Unsuited(
                    f"it would take over {most_cells:.3g} table cells an evaluation to sum over the unknown times, at "
                    f"the group of {len(uncertain)} nodes {some(self.setting.topology.labels.take(uncertain))}"
                )
        return replace(self, propagation=None, corrections=self._elimination(numbers), guide=self.propagation)

    @property
    def sampler(self) -> Sampler | None:
        return next((engine for engine in self.corrections if isinstance(engine, Sampler)), None)

    @property
    def is_exact(self) -> bool:
        """Whether `infer` has neither the bias of loops nor the noise of sampling."""
        return self.sampler is None and self.estimation is None and not self.notes

    @property
    def samples_dense_loops(self) -> bool:
        """Whether its guide runs where belief propagation may be far off."""
        if self.sampler is None:
            return False
        density = loop_density(self.setting.topology, self.groups)
        return bool((density[self.groups.group[self.sampler.receivers]] >= DENSE).any())

    @property
    def all_notes(self) -> tuple[str, ...]:
        """With those of its engines."""
        return (*self.notes, *(note for engine in self.direct for note in engine.notes))

    @property
    def has_likelihood(self) -> bool:
        """Whether it gives a smooth likelihood, exact or not. A sampler without a guide gives only counts."""
        return self.sampler is None or self.guide is not None

    @property
    def propagation_cost(self) -> float:
        """Of one sweep of `approximate`, over all processes."""
        inferring = (engine for engine in self.direct if not isinstance(engine, Counts))
        return sum(map(self._cost, inferring)) + self.message_cost

    @property
    def message_cost(self) -> float:
        """The part of that which is belief propagation's."""
        return self._cost(self.propagation) + self._cost(self.guide)

    def sharpened(self) -> Plan:
        """With messages that settle well enough for finite differences of the score."""

        def sharp(engine: Engine | None) -> Engine | None:
            return engine and engine.settling(SHARP)

        return replace(
            self, propagation=sharp(self.propagation), guide=sharp(self.guide) if self.sampler else self.guide
        )

    def approximate(self, dynamics: Dynamics, query: Query) -> Posterior:
        """The posterior with belief propagation in place of the corrections."""
        return _sum([*self.direct, self.propagation, self.guide], dynamics, query)

    def counted(self, dynamics: Dynamics, query: Query) -> Posterior:
        """The counts of `infer`, without running the guide."""
        return _sum([*self.direct, self.propagation, *self.corrections], dynamics, query)

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        """The most accurate posterior of the plan.

        Products of scores need not be exact, so they come from the guide, as does the likelihood of sampled groups.
        """
        found = _sum([*self.direct, self.propagation, self.estimation], dynamics, query)
        if self.guide is None:
            return found
        corrected = _sum(list(self.corrections), dynamics, replace(query, scores=Query.scores))
        if self.sampler is None and not query.scores.flat_size:
            return found + corrected
        guided = self.guide.infer(dynamics, query)
        corrected = replace(corrected, products=guided.products, uncaused=guided.uncaused)
        if self.sampler is None:
            return found + with_curvature(corrected, dynamics)
        corrected = replace(corrected, log_likelihood=guided.log_likelihood, per_cascade=guided.per_cascade)
        return found + replace(corrected, curvature=guided.curvature)

    def _corrected(self, loopy: np.ndarray, is_dense: np.ndarray, budget: Budget) -> Plan:
        """Eliminate every loopy group if possible. Else sample them all, or the dense ones, or eliminate some."""
        affordable = self._affordable(loopy[:_MOST_ELIMINATED], budget.elimination)
        unsampled = Gibbs.refusal(self.setting.structure) if budget.sampling else "sampling is not used here"
        for chosen in () if unsampled else (loopy, loopy[is_dense]):
            if np.isin(chosen, affordable).all():
                continue
            receivers = self.groups.nodes_of(chosen)
            guide = FusedPropagation(self.setting, receivers, ROUGH)
            if (cost := self._cost(guide)) <= budget.sampling:
                sampler = Gibbs(self.setting, receivers, budget.chains)
                return self._with((sampler,), guide, loopy, f"only dense groups fit the budget, as {unsampled}")
            unsampled = unsampled or f"sampling would take {cost:.2g} operations a sweep, above {budget.sampling:.2g}"
        reason = f"elimination would take over {budget.elimination:.2g} table cells, and {unsampled}"
        if len(affordable) == _MOST_ELIMINATED:
            reason = f"elimination is tried on {_MOST_ELIMINATED} groups at most, and {unsampled}"
        return self._eliminating(affordable, loopy, reason)

    def _affordable(self, numbers: np.ndarray, left: float) -> np.ndarray:
        """Those of some groups, in turn, whose elimination fits into what is `left`."""
        is_chosen = np.zeros(len(numbers), dtype=bool)
        for place, cells in enumerate(costs_of(self.setting, self.groups.ranked(numbers))):
            if (cost := self._cost_of_group(numbers[place], cells)) <= left:
                is_chosen[place], left = True, left - cost
        return numbers[is_chosen]

    def _cost_of_group(self, number: int, cells: float) -> float:
        """Of eliminating it on all processes, if one cascade takes so many `cells`."""
        if math.isinf(cells):
            return cells
        return self.total(cells * len(patterns_around(self.setting, self.groups.nodes_of([number]))[0]))

    def _for_each_cascade(self, loopy: np.ndarray, allowed: float) -> Plan:
        """Each graph eliminates its densest groups, while one cascade takes at most the `allowed` cells.

        If that leaves it only small trees, it eliminates those too.
        """
        groups, evidence = self.groups, self.setting.evidence
        graph = np.zeros(groups.size, dtype=np.int64)
        graph[groups.group[~groups.settled]] = evidence.graph_of(np.flatnonzero(~groups.settled))
        least = np.bincount(graph[groups.group[~groups.known]], evidence.num_times[~groups.known], evidence.num_graphs)
        is_small_tree = (least <= _CELLS_OF_TREES / _LEAST_TABLES)[graph]
        is_small_tree[loopy] = False
        trees = np.flatnonzero(is_small_tree)
        tried, cells = np.append(loopy, trees), np.zeros(groups.size)
        cells[tried] = costs_of(self.setting, groups.ranked(tried))
        is_chosen, left = np.zeros(groups.size, dtype=bool), np.full(evidence.num_graphs, allowed)
        for number in loopy:
            if cells[number] <= left[graph[number]]:
                is_chosen[number] = True
                left[graph[number]] -= cells[number]
        takes_trees = np.bincount(graph[trees], cells[trees], len(left)) <= _CELLS_OF_TREES
        takes_trees[graph[loopy[~is_chosen[loopy]]]] = False
        is_chosen[trees] = takes_trees[graph[trees]]
        reason = f"elimination would take over {allowed:.2g} table cells a cascade"
        return self._eliminating(tried[is_chosen[tried]], loopy, reason)

    def _eliminating(self, numbers: np.ndarray, loopy: np.ndarray, reason: str) -> Plan:
        guide = _propagation(self.setting, self.groups.nodes_of(numbers), ROUGH)
        return self._with(self._elimination(numbers), guide, loopy, reason)

    def _elimination(self, numbers: np.ndarray) -> tuple[Engine, ...]:
        return (Elimination(self.setting, self.groups.ranked(numbers)),) if len(numbers) else ()

    def _with(self, corrections: tuple[Engine, ...], guide: Engine | None, loopy: np.ndarray, reason: str) -> Plan:
        corrected = np.zeros_like(self.groups.known) if guide is None else guide.receivers
        left = self.groups.nodes_of(loopy) & ~corrected
        notes = (self._bethe_note(left, reason),) if left.any() else ()
        if guide is None:
            return replace(self, notes=notes)
        propagation = _propagation(self.setting, ~self.groups.settled & ~corrected, self.convergence)
        return replace(self, propagation=propagation, corrections=corrections, guide=guide, notes=notes)

    def _bethe_note(self, receivers: np.ndarray, reason: str) -> str:
        uncertain = np.flatnonzero(receivers & ~self.groups.known)
        return (
            f"the unknown times of {len(uncertain):,} nodes ({some(self.setting.topology.labels.take(uncertain[:6]))}) "
            f"were inferred by belief propagation alone, which their loops bias: {reason}"
        )

    def _cost(self, engine: Engine | None) -> float:
        return 0.0 if engine is None else self.total(engine.cost)

    def _require_memory(self, engine: Engine | None) -> None:
        if engine is not None and self.total(float(engine.bytes_needed > _MAX_BYTES)):
            raise Unsuited(
                f"one thread would need over {_MAX_BYTES // 2**30} GiB of messages; "
                "use longer steps or a shorter horizon, or pass hidden_sources=False"
            )


def _propagation(setting: Setting, receivers: np.ndarray, convergence: Convergence) -> Engine | None:
    if not receivers.any():
        return None
    return FusedPropagation(setting, receivers, convergence) if setting.accelerated else Propagation(setting, receivers)


def _sum(engines: list[Engine | None], dynamics: Dynamics, query: Query) -> Posterior:
    return sum((engine.infer(dynamics, query) for engine in engines if engine is not None), Posterior())
