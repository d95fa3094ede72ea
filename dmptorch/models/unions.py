"""Parts of a batch on different graphs, as one part on their disjoint union."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dmptorch.data.dataset import Dataset, Origins
from dmptorch.data.events import Events
from dmptorch.data.labels import Labels
from dmptorch.data.summary import Summary
from dmptorch.data.topology import Topology
from dmptorch.data.wiring import pointers
from dmptorch.inference.members import Members
from dmptorch.models.batches import Member, Part
from dmptorch.models.routes import Route

_MOST_PAIRS = 4e6  # of a cascade and a node in one union, of which some engines hold a table
_BY_NODE = ("activations", "early_activations", "tested", "widest")


def united(parts: Sequence[Part], routes: Sequence[Route]) -> Iterator[tuple[Part, Route]]:
    """All that would be planned alike go together, so that no cascade's value depends on the others."""
    alike: dict[Any, list[int]] = defaultdict(list)
    for number, (part, route) in enumerate(zip(parts, routes, strict=True)):
        # These lay out steps or copies of the cascades that follow from one graph's hidden nodes or groups.
        stands_alone = route.sources.lead or route.has_one_source or part.data.is_selected
        alike[number if stands_alone else _decisions(part.data, route)].append(number)
    for numbers in alike.values():
        pairs = sum(len(parts[k].data) for k in numbers) * sum(parts[k].data.num_nodes for k in numbers)
        # Each of `k` runs has about `pairs / k ** 2` of them.
        for run in np.array_split(numbers, min(int((pairs / _MOST_PAIRS) ** 0.5) + 1, len(numbers))):
            own = [parts[k] for k in run]
            yield own[0] if len(own) == 1 else _union(own, [routes[k] for k in run]), routes[run[0]]


def _decisions(data: Dataset, route: Route) -> tuple[Any, ...]:
    """All that planning reads of a data set, but for what it knows of each node."""
    conditions, whole = data.conditions, data.whole
    shared = (value for name, value in conditions.items() if name not in ("nodes", "hidden nodes"))
    flags = map(bool, (whole.seen_sources, whole.unseen_starts, whole.sourceless, route.sources.visible))
    sharing_the_budget = whole.num_cascades if route.by_components else None
    return *shared, *flags, sharing_the_budget, bool(data.visible.any())


def _union(parts: list[Part], routes: list[Route]) -> Part:
    datasets, topologies = [part.data for part in parts], [part.member.topology for part in parts]
    nodes, edges = (np.array([getattr(each, name) for each in topologies]) for name in ("num_nodes", "num_edges"))
    first_node, labels = pointers(nodes)[:-1], Labels(range(nodes.sum()))
    source, target = (
        np.concatenate([getattr(each, end) for each in topologies]) + np.repeat(first_node, edges)
        for end in ("source", "target")
    )
    graph = np.arange(len(parts))
    members = Members(
        of_node=np.repeat(graph, nodes),
        of_cascade=np.repeat(graph, [len(data) for data in datasets]),
        first_node=first_node,
        first_edge=pointers(edges)[:-1],
        source_chance=np.concatenate(
            [route.sources.by_node(data.visible) for route, data in zip(routes, datasets, strict=True)]
        ),
    )
    edge_places, node_places = (
        np.concatenate([getattr(part.member, name) for part in parts]) for name in ("edges", "nodes")
    )
    member = Member(Topology(source, target, labels), edge_places, node_places)
    return Part(member, _joined(datasets, labels, members), np.concatenate([part.rows for part in parts]), members)


def _joined(datasets: list[Dataset], labels: Labels, members: Members) -> Dataset:
    """The first one stands for all in the `_decisions`. No model without a graph reads a calendar, so starts go."""

    def moved(rows: Any) -> np.ndarray:
        return (rows.node + members.first_node[members.of_cascade][rows.cascade]).astype(np.int32)

    def events_of(name: str) -> Events:
        events = Events.join([getattr(data, name) for data in datasets])
        return events._replace(node=moved(events))

    first = datasets[0]
    tables = {name: table.join([data.tables[name] for data in datasets]) for name, table in first.tables.items()}
    changed: dict[str, Any] = {name: replace(table, node=moved(table)) for name, table in tables.items()}
    by_node: dict[str, Any] = {
        name: np.concatenate([getattr(data.whole, name) for data in datasets]) for name in _BY_NODE
    }
    whole: Summary = replace(first.whole, **by_node)
    names = [np.arange(len(data)) if data.names is None else data.names for data in datasets]
    return replace(
        first,
        events=events_of("events"),
        recoveries=None if first.recoveries is None else events_of("recoveries"),
        labels=labels,
        hidden=np.concatenate([data.hidden + start for data, start in zip(datasets, members.first_node, strict=True)]),
        names=np.concatenate(names, dtype=object),
        origins=Origins((whole,), np.zeros_like(members.of_cascade)),
        starts=None,
        node_starts=None,
        onsets=None,
        **changed,
    )
