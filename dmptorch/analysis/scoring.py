"""The log-likelihood of a fit, shared out among the separate groups of its graph."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import Unsuited
from dmptorch.data.graph import topology_of
from dmptorch.data.sources import HiddenSources, choose_sources
from dmptorch.inference.components.plan import draft_plan
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.evidence import Evidence, settle_lead
from dmptorch.inference.plan import Plan
from dmptorch.inference.posterior import Query
from dmptorch.models.base import dynamics_of, needs_components, structure_of
from dmptorch.models.kinds import like_items
from dmptorch.models.likelihood import BUDGET
from dmptorch.models.occasions import cascade_spread, conditioned
from dmptorch.models.process import Process


class Scorer:
    """Scores some cascades under models that differ only in their values. It plans once.

    Args:
        source_chance: if it was learned. The likelihood then covers who was a source, too.

    Attributes:
        notes: on what is not exact.
    """

    def __init__(
        self, model: Process, data: Dataset, hidden_sources: HiddenSources, source_chance: float | None
    ) -> None:
        if cascade_spread(model) is not None:
            raise Unsuited("an effect of each cascade needs folds of cascades, and there are too few; leave it out")
        self.source_chance = source_chance
        self.plans = [self._plan(model, data.take(np.array([number])), hidden_sources) for number in range(len(data))]
        self.notes = [note for plan in self.plans for note in plan.all_notes]

    @torch.no_grad()
    def __call__(self, model: Process) -> np.ndarray:
        """`[N]`, values whose sum over a connected part of the graph is that part's log-likelihood."""
        total = np.zeros(model.graph.num_nodes)
        for plan in self.plans:
            own = dynamics_of(conditioned(model, plan.setting.evidence.data))
            dynamics = plan.setting.structure.with_cells(own.cells.cpu())
            if self.source_chance is not None:
                dynamics = replace(dynamics, source=dynamics.hazard.new_full(total.shape, self.source_chance))
            found = plan.infer(dynamics, Query(per_cascade=True, counts=False, per_node=True, strict=True))
            total += 0.0 if found.per_node is None else found.per_node.numpy()
            self.notes += [note for note in found.notes if note not in self.notes]
            if found.unsettled:
                self.notes.append("belief propagation did not settle, so the log-likelihood is rough")
        return total

    def _plan(self, model: Process, one: Dataset, hidden_sources: HiddenSources) -> Plan:
        plain = conditioned(model, one)
        structure, whole = structure_of(plain), one.whole
        by_components = needs_components(plain, one, whole) or not (one.is_complete and whole.is_exact)
        sources = choose_sources(one, hidden_sources, None, structure.has_background)
        sources, _ = settle_lead(sources, structure, one, True)
        evidence = Evidence(one, sources, whole, self.source_chance is not None, by_components, for_likelihood=True)
        setting = Setting(topology_of(model.graph), structure, evidence, kinds=like_items(model, one))
        return draft_plan(setting, precise=True).within(BUDGET)
