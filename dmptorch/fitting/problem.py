"""What every method is given, and where it leaves what it finds."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, Literal

import numpy as np
from torch import Tensor

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import Unsuited
from dmptorch.data.graph import topology_of
from dmptorch.data.sources import Sources
from dmptorch.data.statistics import Schedule, Statistics, tally
from dmptorch.data.summary import Summary
from dmptorch.data.topology import Topology
from dmptorch.fitting.uncertainty import Uncertainty
from dmptorch.inference import support
from dmptorch.inference.components.plan import draft_plan
from dmptorch.inference.dynamics import Structure
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.plan import Plan
from dmptorch.inference.posterior import Posterior
from dmptorch.models.base import needs_components, scheme_of, structure_of
from dmptorch.models.couplings import Bounded
from dmptorch.models.kinds import like_items
from dmptorch.models.process import Process
from dmptorch.runtime.loop import State
from dmptorch.runtime.ranks import ALONE, Team
from dmptorch.runtime.sharing import regroup, summarise

Law = Literal["given", "learned", "one"]


@dataclass(frozen=True, eq=False)
class Problem:
    """The input of one fit. Only the values of the parameters change.

    Attributes:
        model: the fit's own copy.
        data: this rank's cascades, over the model's nodes.
        summary: of the cascades of all ranks.
        frozen: `[E]` bool, the edges that keep their value.
        earlier: what a fit that is being updated knew.
        resumed: the state that a checkpoint saved.
        law: of the sources: `"given"` as in `sources`, to be `"learned"`, or learned with `"one"` in each cascade.
        source_chances: each node's chance of being a source, once a method has set out to learn it.
        priors: that the user stated, by row.
        prefers_components: whether to use the engines over components even where those over times could serve.
    """

    model: Process
    data: Dataset
    summary: Summary
    sources: Sources
    frozen: Tensor
    seed: int = 0
    team: Team = ALONE
    earlier: Uncertainty | None = None
    resumed: State | None = None
    law: Law = "given"
    source_chances: Bounded | None = None
    priors: Mapping[str, Any] = field(default_factory=dict)
    prefers_components: bool = False

    @property
    def topology(self) -> Topology:
        return topology_of(self.model.graph)

    @property
    def evidence(self) -> Evidence:
        by_components = self.prefers_components or needs_components(self.model, self.data, self.summary)
        learns_sources = self.source_chances is not None
        return Evidence(self.data, self.sources, self.summary, learns_sources, by_components, for_likelihood=True)

    @property
    def observed(self) -> np.ndarray:
        """`[N]`, the nodes that are visible or tested."""
        return self.data.visible | (self.summary.tested > 0)

    @property
    def setting(self) -> Setting:
        return self.setting_of(structure_of(self.model))

    def setting_of(self, structure: Structure) -> Setting:
        """A fit needs counts only in sums over the cells that share their parameters."""
        sources = () if self.source_chances is None else (self.source_chances,)
        return Setting(self.topology, structure, self.evidence, kinds=like_items(self.model, self.data, sources))

    @property
    def learned_modules(self) -> dict[str, Bounded]:
        """By name, those that hold plain values: the model's, and the `"sources"`."""
        modules = dict(self.model.named_children()) | {"sources": self.source_chances}
        return {name: each for name, each in modules.items() if isinstance(each, Bounded) and each.raw.requires_grad}

    def with_own_model(self) -> Problem:
        """A copy that another fit can change."""
        return replace(self, model=copy.deepcopy(self.model), resumed=None)

    def with_cascades(self, numbers: np.ndarray) -> Problem:
        """Only some of this rank's cascades."""
        data = self.data.take(numbers)
        return replace(self, data=data, summary=summarise(data, self.team))

    def regrouped(self) -> Problem:
        """With like cascades on one rank, for a method that shares work among them."""
        return replace(self, data=regroup(self.topology, self.data, self.team))

    def draft_plan(self) -> Plan:
        return draft_plan(self.setting, total=self.team.sum)

    def total(self, posterior: Posterior) -> Posterior:
        """From the sums over this rank's cascades to those over all. It refuses evidence that the model rules out."""
        if self.evidence.by_components:
            errors = self.team.gather([support.contradiction(self.data, *each) for each in posterior.contradictions])
            for error in chain.from_iterable(errors):
                raise error
        if self.team.size == 1:
            return posterior
        sums = vars(posterior) | {"per_cascade": None, "contradictions": None, "notes": None}
        summed = {name: self.team.sum(each) for name, each in sums.items() if each is not None}
        return replace(posterior, per_cascade=None, **summed)

    def statistics(
        self, data: Dataset | None = None, times: np.ndarray | None = None, strict: bool = True
    ) -> Statistics:
        """Pooled over all ranks: of the activations, or of other `data` about the same cascades."""
        data = self.data if data is None else data
        if times is None:
            times = Schedule.join(self.team.gather(Schedule.of(data.events))).common_times(strict=strict)
        first, *others = self.team.gather(tally(data, self.sources, times))
        return sum(others, first)

    def require_times_alone(self, method: str, *, unknown_times: bool = True) -> None:
        """Refuse what the engines over times of activation cannot serve."""
        process = type(self.model).__name__
        if scheme_of(self.model).moves_on or scheme_of(self.model).reacts:
            raise Unsuited(f"{method} cannot fit {process}; use the method 'em' on a known graph")
        if self.evidence.by_components:
            raise Unsuited(
                f"{method} cannot read tests, stays, reports, onsets, a biased enrolment or Contacts; "
                "use the method 'em' on a known graph"
            )
        if unknown_times and self.model.continuous and not self.evidence.known.all():
            raise Unsuited(f"{method} needs every time exactly to fit {process}; use the method 'em'")

    @property
    def why_not_pooled(self) -> str | None:
        """Why the marginals of DMP cannot be compared with these cascades, if they cannot."""
        if not scheme_of(self.model).is_infected_once:
            return "under reinfection or rival infections the marginals are too rough to fit"
        if self.data.is_indirect:
            return "only plain times of activation can be pooled"
        starts = self.data.starts if self.model.calendar is not None else None
        if starts is not None and self.team.any(bool(starts.times.any())):
            return "cascades that begin after step 0 of the contacts cannot be pooled"
        return None


@dataclass
class Findings:
    """The output of one fit, besides the model's parameters.

    Attributes:
        cautions: the notes that are also warnings.
        determined: `[E]`, the couplings that the data fix by themselves, if the method can tell.
        has_one_source: whether the fit learned that each cascade has exactly one.
    """

    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    uncertainty: Uncertainty | None = None
    determined: np.ndarray | None = None
    has_one_source: bool = False
