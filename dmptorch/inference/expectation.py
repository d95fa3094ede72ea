"""The E-step: each group of unknown times goes to the most accurate inference that it can afford."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import Unsuited
from dmptorch.data.statistics import Sources
from dmptorch.inference.complete import Trials
from dmptorch.inference.elimination import Part, Planner
from dmptorch.inference.engine import UNSCORED, Engine, estimated_cost
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.groups import Groups, loops
from dmptorch.inference.layout import Layout, pack
from dmptorch.kernels.ledger import Scoring
from dmptorch.models.process import Process

_EXACT_CELLS = 2e7  # in one evaluation
_REFINED_STEPS = 6e7
_MOST_PARTS = 40
_GIBBS_STEPS = 1.5e7  # of a port, in one sweep over all cascades
_DENSE = 0.7  # independent loops for each uncertain node, from which belief propagation is badly biased
_MAX_BYTES = 3 * 2**30  # for each thread


class Expectation:
    """Settled nodes need no inference, and on a tree belief propagation is exact.

    Loopy groups start with belief propagation too. For the last iterations, `exact` replaces it by elimination
    where that is cheap, or `sampled` by Gibbs sampling if some are too costly for that. Both need `refined`.
    """

    def __init__(self, model: Process, cascades: Cascades, sources: Sources, groups: Groups, settled: Trials) -> None:
        self.model, self.cascades, self.sources, self.groups = model, cascades, sources, groups
        self.team, self.trials = cascades._team, settled
        self.parts: list[Part] = []
        self.loopy: Engine | None = None
        self._layout = self._lay_out(~groups.settled)

    @cached_property
    def rest(self) -> Engine | None:
        return self._engine(self._layout)

    def estimated_cost(self) -> float:
        """Of a sweep of belief propagation, in steps of a port, over all ranks."""
        return 0.0 if self._layout is None else float(self.team.sum(estimated_cost(self._layout.packs)))

    def refined(self) -> Expectation:
        """With a plan for the loopy groups, unless the further iterations would take too long."""
        if self.rest is None or self.team.sum(self.rest.cost) > _REFINED_STEPS:
            return self
        other = copy.copy(self)
        if (better := other._plan()).any():
            other.loopy = other.loopy or self._engine(self._lay_out(better), rough=True)
            other.rest = self._engine(self._lay_out(~self.groups.settled & ~better))
        return other

    @property
    def needs_sampling(self) -> bool:
        return self.loopy is not None and not self.parts

    def evidence(self, scoring: Scoring = UNSCORED, loopy: Evidence | None = None) -> Evidence:
        """By belief propagation, unless the evidence of the `loopy` groups is given."""
        law = self.model._law()
        found = self.trials.evidence(law, scoring)
        if self.rest is not None:
            found += self.rest.propagate(law, scoring)
        if self.loopy is not None:
            found += loopy or self.loopy.propagate(law, scoring)
        return found if self.team.size == 1 else Evidence(*map(self.team.sum, vars(found).values()))

    def exact(self, scoring: Scoring = UNSCORED) -> Evidence:
        """Elimination gives the value and the score. The messages give the curvature, which need not be exact."""
        assert self.loopy is not None
        rough, cells = self.loopy.propagate(self.model._law(), scoring), self.model._cells().detach().double().cpu()
        shape, value = self.model._possible().shape, 0.0
        cells.requires_grad_()
        with torch.enable_grad():
            for part in self.parts:
                for batch in part.batches:
                    hazard, background = cells[: np.prod(shape)].view(shape), cells[np.prod(shape) :]
                    term = part.log_likelihood(hazard, background if len(background) else None, batch)
                    term.backward()
                    value += term.item()
        hazards, counts = cells.detach().numpy(), rough.counts.copy()
        slopes = 0 if cells.grad is None else cells.grad.numpy()  # a rank may hold no batch
        counts[:, 0] = hazards * (counts[:, 1] + (1 - hazards) * slopes)
        return self.evidence(scoring, replace(rough, value=value, counts=counts, unsettled=0.0))

    def sampled(self, scoring: Scoring, key: np.uint64, sweeps: int, rough: Evidence) -> Evidence:
        """Gibbs sampling gives the score, and the `rough` evidence of the same groups all else."""
        assert self.loopy is not None
        law = self.model._law()
        if not len(self.loopy.chains):
            self.loopy.start_chains(law, ~key)
        return self.evidence(scoring, replace(rough, counts=self.loopy.sample(law, key, sweeps), unsettled=0.0))

    def _lay_out(self, receivers: np.ndarray) -> Layout | None:
        graph, background = self.model.graph, self.model.outside is not None
        return pack(graph, self.cascades, self.sources, receivers, background, True) if receivers.any() else None

    def _engine(self, layout: Layout | None, rough: bool = False) -> Engine | None:
        if layout is None:
            return None
        engine = Engine(layout, rough)
        if (needed := max(self.team.gather(engine.bytes_needed(self.model._law())))) > _MAX_BYTES:
            raise Unsuited(
                f"one pack of cascades would need {needed / 2**30:.0f} GiB of messages, above the limit of "
                f"{_MAX_BYTES // 2**30}; use longer steps or a shorter horizon, or pass hidden_sources=False"
            )
        return engine

    def _plan(self) -> np.ndarray:
        """Choose the groups to refine, and return their nodes."""
        groups, members = self.groups, self.groups.members()
        density = loops(self.model.graph, groups)
        loopy = np.argsort(-density, kind="stable")[: (density > 0).sum()].tolist()
        planner = Planner(self.model.graph, self.cascades, self.sources, groups)
        tried = loopy[: 0 if self.sources.lead else _MOST_PARTS]  # elimination knows no lead
        planned = planner.within((members[number] for number in tried), _EXACT_CELLS)
        parts = {number: part for number, part in zip(tried, planned, strict=True) if part is not None}
        for chosen in (loopy, [number for number in loopy if density[number] >= _DENSE]):
            if can_sample(self.model) and not set(chosen) <= set(parts):
                nodes = np.isin(groups.group, chosen)
                engine = self._engine(self._lay_out(nodes), rough=True)
                if engine is not None and self.team.sum(engine.cost) <= _GIBBS_STEPS:
                    self.loopy = engine
                    return nodes
        self.parts = list(parts.values())
        return np.isin(groups.group, list(parts))


def can_sample(model: Process) -> bool:
    """Where an edge stops trying, one time cannot move without the next, and a chain would stand still."""
    possible = model._possible()
    return possible.shape[1] == 1 and bool(possible[..., -1].all())
