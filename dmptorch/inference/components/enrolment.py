"""The chance that each group of a study was enrolled, by which its likelihood is divided.

That chance is a sum over the members `i` who could have enrolled the group, `Z = sum_i L_i`. Each term is the
likelihood of a record, so the usual engines give it with its counts.

    enrolled through    the introduction    the record of `L_i`
    the first record    was not seen        `i` at time 0, nobody earlier, and no member before `i` at time 0
    any case            was not seen        `i` at time 0
    any case            is at time 0        the same sources, and `i` at any time

Under the last two, `Z` is proportional to the expected number of cases, and a group's chance of being enrolled to the
number that it had. A hidden member enrols nobody.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from dmptorch.data.enrolment import ANY_CASE
from dmptorch.data.errors import Unsuited
from dmptorch.data.events import Events
from dmptorch.data.observations.rows import keys_of
from dmptorch.data.wiring import pointers, spans
from dmptorch.inference.components.backends import exact_engine, propagation_engine
from dmptorch.inference.components.base import ComponentEngine, distinct_components
from dmptorch.inference.components.exact import Blocks
from dmptorch.inference.components.items import find
from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.propagation import propagation_costs
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import Engine, Setting
from dmptorch.inference.engines.fused import PRECISE
from dmptorch.inference.posterior import Posterior, Query

_MOST_SUMMED = 2e8  # operations of the exact engine in one pass: about two seconds
_WITHOUT_MESSAGES = 10  # times as many, where belief propagation could not serve instead


class _Groups(NamedTuple):
    """The enrolled groups of all cascades."""

    cascade: np.ndarray
    number: np.ndarray  # among the connected parts of the graph
    cases: np.ndarray  # that were recorded
    node: np.ndarray  # of one of those


class Enrolment(Engine):
    """It gives `-sum log Z`. For the gradient `g` by a chance `p` it counts `-g (1 - p)` failures, of either sign.

    The record of the `r`-th member of every group of a cascade lies in the `r`-th copy of that cascade.
    """

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting, np.ones(setting.topology.num_nodes, dtype=bool))
        part, data = setting.topology.component, setting.evidence.data
        cases = data.events.where(data.events.last < data.events.event_end)
        keys, first, count = np.unique(keys_of(cases.cascade, part[cases.node]), return_index=True, return_counts=True)
        self.groups = _Groups(cases.cascade[first], part[cases.node[first]], count, cases.node[first])
        sizes = np.bincount(part[data.visible], minlength=part.max() + 1)
        self.copies = int(sizes[self.groups.number].max(initial=1))
        self.origin = np.repeat(np.arange(len(data)), self.copies)
        self.has_term = np.arange(self.copies) < sizes[self.groups.number, None]  # [groups, copies]
        self.components = components = Components(self._of_records(sizes))

        items = components.items[components.tables.ptr[:-1]]
        cascade, copy = np.divmod(items["cascade"], self.copies)
        group = find(keys, keys_of(cascade, part[items["node"]]))
        # Each component's place in the flat `has_term`. It is -1 outside the groups, which picks an appended blank.
        self.term = np.where(group < 0, -1, group * self.copies + copy)
        impossible = self.term[components.component[components.summaries["dead_end"] >= 0]]
        self.has_term.flat[impossible[impossible >= 0]] = False
        self.engines = self._engines(np.flatnonzero(np.append(self.has_term, False)[self.term]))

    @property
    def cost(self) -> float:
        return 2 * sum(engine.cost for engine in self.engines)

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        groups, weights = self.groups, query.weights_of(len(self.setting.evidence))
        copied = dynamics.take(self.origin)
        found = self._summed(copied, Query(counts=False, per_component=True))
        assert found.per_component is not None
        terms = np.bincount(self.term + 1, found.per_component, self.has_term.size + 1)[1:].reshape(self.has_term.shape)
        terms = np.where(self.has_term & np.isfinite(terms), terms, -np.inf)
        log_z = np.nan_to_num(special.logsumexp(terms, axis=1), neginf=0.0)  # the group's own record is impossible too
        values = np.log(groups.cases) * (self.setting.evidence.data.enrolment == ANY_CASE) - log_z
        per_cascade, like = np.bincount(groups.cascade, values, len(weights)), dynamics.hazard
        posterior = Posterior(
            log_likelihood=float(per_cascade @ weights),
            per_cascade=like.new_tensor(per_cascade),
            per_node=like.new_tensor(np.bincount(groups.node, values, len(self.receivers))) if query.per_node else None,
            unsettled=min(found.unsettled, len(weights)),
        )
        if not query.counts:
            return posterior
        shares = np.append(np.exp(terms - log_z[:, None]), 0.0)[self.term]
        counted = self._summed(copied, Query(weights=weights[self.origin], factors=shares))
        failures = (counted.score(copied) * (1 - copied.cells)).nan_to_num(0.0, 0.0, 0.0)
        if dynamics.by_cascade:
            failures = failures.unflatten(0, (-1, self.copies)).sum(dim=1)
        return replace(posterior, successes=torch.zeros_like(failures), failures=failures)

    def _summed(self, dynamics: Dynamics, query: Query) -> Posterior:
        return sum((engine.infer(dynamics, query) for engine in self.engines), Posterior())

    def _of_records(self, sizes: np.ndarray) -> Setting:
        """The setting of the copies. `sizes` counts the visible members of each part of the graph."""
        evidence, groups, part = self.setting.evidence, self.groups, self.setting.topology.component
        data = evidence.data
        members = np.flatnonzero(data.visible)
        members = members[np.argsort(part[members], kind="stable")]
        group, marked = np.nonzero(self.has_term)
        size = sizes[groups.number[group]]
        rank = spans(np.zeros_like(size), size)
        group, marked = np.repeat(group, size), np.repeat(marked, size)
        cascade, node = groups.cascade[group], members[pointers(sizes)[groups.number[group]] + rank]
        # The range of each member's record, as in `Events`. One that reaches the `end` may be no record at all.
        is_marked = rank == marked
        if data.has_unseen_introductions:
            end = np.ones(len(data), dtype=np.int32)
            earliest_of_others = -evidence.lead if data.enrolment == ANY_CASE else np.where(rank < marked, 1, 0)
            first, last = np.where(is_marked, 0, earliest_of_others), np.where(is_marked, 0, 1)
        else:
            end = data.events.end
            is_source = np.isin(keys_of(cascade, node), data.events.keys[data.events.last == 0])
            latest = np.where(is_marked, end[cascade] - 1, end[cascade]).clip(min=1)
            first, last = np.where(is_source, 0, 1), np.where(is_source, 0, latest)
        records = Events.collect(cascade * self.copies + marked, node, first, last, end[self.origin])
        copies = data.take(self.origin)
        copies = replace(copies.with_events(records), stays=copies.stays)
        return replace(self.setting, evidence=replace(evidence, data=copies))

    def _engines(self, chosen: np.ndarray) -> list[ComponentEngine]:
        """The exact one for the cheapest components, and for all that belief propagation cannot serve."""
        components, blocks = self.components, Blocks.of(self.components)
        has_messages = np.isfinite(propagation_costs(components))
        examples = distinct_components(components, chosen)[0]
        if blocks.costs[examples[~has_messages[examples]]].sum() > _WITHOUT_MESSAGES * _MOST_SUMMED:
            raise Unsuited(
                "the groups have too many joint states to find their chance of being enrolled; leave out the largest "
                "groups, use longer steps or fixed periods, or give each group's start"
            )
        costs = np.sort(blocks.costs[examples[has_messages[examples]]])
        too_costly = costs[costs.cumsum() > _MOST_SUMMED].min(initial=np.inf)
        is_propagated = has_messages[chosen] & (blocks.costs[chosen] >= too_costly)
        if len(loopy := chosen[is_propagated & (components.loop_density[chosen] > 0)]):
            self.notes = (components.bethe_note(loopy, "their chance of being enrolled is too costly to sum over"),)
        return [
            exact_engine(blocks, chosen[~is_propagated]),
            propagation_engine(components, chosen[is_propagated], PRECISE),
        ]
