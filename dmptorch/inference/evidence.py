"""What was seen, as a weight on each time at which each node may have activated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import Unsuited
from dmptorch.data.events import Events
from dmptorch.data.observations.base import Observation
from dmptorch.data.sources import Sources
from dmptorch.data.summary import Summary
from dmptorch.inference.dynamics import Structure
from dmptorch.inference.members import Members

_INSTANT = 1e-13  # of a continuous horizon: some hundred roundings
_SPARE_STARTS = 0.03
"""Unseen starts that the prior expects in a cascade's lead. Fewer would be truer, but magnify the bias of loops."""
_INTRODUCTION = 1e-4
"""The chance that a member of a group starts by itself in a step of the lead. It cancels against the chance of
enrolment, and is so small that about one group in a thousand has a second introduction that nothing else records."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """Some cascades, with the prior on the sources that were not seen.

    Where cascades may have begun before their time 0, inference runs on a clock that starts `lead` steps earlier.
    Then no node is a source. Each starts by itself with the chance `onset` in each of the steps `1..lead`, in which
    the background strikes only if the cascades have unseen introductions.

    Attributes:
        whole: the data set that says which nodes have unknown times. It holds these cascades, and perhaps more.
        learns_sources: whether `Dynamics.source` takes the place of the chances in `sources`.
        by_components: whether inference follows each node's whole path, and not only its time of activation.
        beyond: the steps after each cascade's end that it covers too. Nothing was seen in them.
        only_source: `[M]`, a node that is given to be the source. No other whose start was unseen is one.
        for_likelihood: whether only the likelihood and its score are wanted, so that inference may stop where the
            watching did.
        members: if the graph is a batch of graphs.
    """

    data: Dataset
    sources: Sources
    whole: Summary
    learns_sources: bool = False
    by_components: bool = False
    beyond: int = 0
    only_source: np.ndarray | None = None
    for_likelihood: bool = False
    members: Members | None = None

    def __len__(self) -> int:
        return len(self.data)

    def take(self, cascades: np.ndarray) -> Evidence:
        only_source = None if self.only_source is None else self.only_source[cascades]
        members = self.members and self.members._replace(of_cascade=self.members.of_cascade[cascades])
        return replace(self, data=self.data.take(cascades), only_source=only_source, members=members)

    @property
    def num_graphs(self) -> int:
        return 1 if self.members is None else len(self.members.first_node)

    def graph_of(self, nodes: np.ndarray) -> np.ndarray:
        return np.zeros_like(nodes) if self.members is None else self.members.of_node[nodes]

    def holds(self, nodes: np.ndarray) -> np.ndarray:
        """`[M, nodes]`, the mask of those that each cascade runs on. Without `members`, one row serves all."""
        return self.graph_of(nodes) == (np.zeros(1) if self.members is None else self.members.of_cascade)[:, None]

    def side_by_side(self, cascades: np.ndarray) -> np.ndarray:
        """`[graphs, columns]`, those of some cascades that run on each graph, and then -1."""
        if self.members is None:
            return cascades[None]
        graph = self.members.of_cascade[cascades]
        counts = np.bincount(graph, minlength=self.num_graphs)
        columns = np.full((len(counts), counts.max()), -1)
        columns[np.arange(columns.shape[1]) < counts[:, None]] = cascades[np.argsort(graph, kind="stable")]
        return columns

    @property
    def lead(self) -> int:
        return self.sources.lead + 1 if self.sources.lead else 0

    @property
    def onset(self) -> float:
        if not self.lead:
            return 0.0
        if self.data.has_unseen_introductions:
            return _INTRODUCTION
        return _SPARE_STARTS / (len(self.data.hidden) * self.sources.lead)

    @property
    def background_from(self) -> int:
        """The first step in which the background strikes."""
        return 1 if self.data.has_unseen_introductions else self.lead + 1

    @property
    def tick(self) -> float:
        """The shortest delay of a transmission."""
        return _INSTANT * self.data.horizon if self.data.continuous else 1.0

    @property
    def sees_sources(self) -> bool:
        """Whether the state of every visible node at time 0 was seen, and some were sources."""
        is_blurred = self.whole.unseen_starts or self.data.noise is not None or self.data.onset_state is not None
        return self.whole.seen_sources > 0 and not is_blurred

    @property
    def singles_out_first_activations(self) -> bool:
        """Whether a record or a query is about a node's first infection. If not, only states matter."""
        return not self.for_likelihood or bool(self.data.visible.any()) or self.only_source is not None

    @cached_property
    def observation(self) -> Observation:
        return self.data.observation

    @cached_property
    def source_chance(self) -> np.ndarray:
        """`[N]`, the chance of being a source where that was not seen."""
        if self.members is not None:
            return self.members.source_chance
        return self.sources.by_node(self.data.visible) * (not self.lead)

    @cached_property
    def records(self) -> Dataset:
        """The cascades on the clock of inference."""
        if not self.lead:
            return self.data

        def later(events: Events) -> Events:
            first = np.where(events.says_nothing & self.data.from_first, 0, events.first + self.lead)
            return events._replace(first=first, last=events.last + self.lead, end=events.end + self.lead)

        shifted = self.data.mapped(later).with_tables(lambda table: table.later(self.lead))
        return replace(shifted, horizon=self.data.horizon + self.lead, origins=None)

    @cached_property
    def ends(self) -> np.ndarray:
        """`[M]`, the true time that stands for "not active yet" in each cascade."""
        return self.observation.true_end(self.records.events.end) + self.beyond

    @cached_property
    def known(self) -> np.ndarray:
        """`[N]`, the nodes whose time is known in every cascade."""
        return self.data.visible & (self.whole.widest == 0) & (not self.observation.errs and not self.by_components)

    @cached_property
    def num_times(self) -> np.ndarray:
        """`[N]`, the most times that a cascade allows each node."""
        any_time = ~self.data.visible | self.observation.errs
        widest = self.whole.widest.astype(np.int64)
        return np.where(any_time, self.data.horizon, widest) + self.lead * ~self.known + 1

    def true_events(self, records: Events) -> Events:
        """The same events, with the true times that each allows."""
        if self.data.continuous and self.whole.seen_sources:  # time 0 was seen, and an interval is open on the left
            is_later = (records.first == 0) & (records.last > 0) & ~records.says_nothing
            return records._replace(first=np.where(is_later, np.minimum(self.tick, records.last), records.first))
        if not self.observation.errs:
            return records
        first, last = self.observation.true_range(records.first, records.last, records.event_end)
        return records._replace(first=first, last=last, end=self.observation.true_end(records.end))

    def weights(
        self, node: np.ndarray | int, time: np.ndarray, first: np.ndarray, last: np.ndarray, end: np.ndarray
    ) -> np.ndarray:
        """The chance of a node's record `first..last` if it activated at `time`, times the prior on its start.

        That prior is its `source_chance` at time 0, and one minus that later. A start that was seen has the weight 1,
        so a likelihood is conditional on it. The arguments broadcast.
        """
        if self.learns_sources:
            return self.observation.likelihood(time, first, last, end)
        earliest, latest = self.observation.true_range(first, last, end)
        chance = np.where(latest == 0, 1.0, (earliest == 0) * self.source_chance[node])
        return self.observation.likelihood(time, first, last, end) * np.where(time == 0, chance, 1 - chance)


def settle_lead(
    sources: Sources, structure: Structure, data: Dataset, by_components: bool
) -> tuple[Sources, list[str]]:
    """The sources that such dynamics allow, and a note on how an unknown start is then treated."""
    if not sources.lead:
        return sources, []
    if data.has_unseen_introductions:
        if structure.possible.shape[1] > 1 or structure.calendar is not None:
            raise Unsuited(
                "these groups were infected an unknown time before their time 0, where couplings that vary by step and "
                "contacts have no values; give steady couplings, or each group's start"
            )
        return sources, [f"each group had one introduction, up to {sources.lead} steps before its first record"]
    note = f"a hidden node may have begun a cascade up to {sources.lead} steps before its first event"
    if structure.possible.shape[1] == 1 and not by_components:
        return sources, [note]
    reason = "recoveries and contacts" if by_components else "couplings that vary in time"
    return sources._replace(lead=0), [f"{note}, but {reason} need all sources to be at time 0"]
