"""Cascades as components: the groups of items whose unknown paths depend on each other."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dmptorch.data.errors import Unsuited, some
from dmptorch.data.events import hashed, sums_of_runs
from dmptorch.data.memory import check_memory
from dmptorch.data.observations.rows import keys_of
from dmptorch.data.wiring import pointers, spans
from dmptorch.inference.automaton import Automaton, Extras
from dmptorch.inference.components import results
from dmptorch.inference.components.items import Items, find, list_items, with_unreached_neighbours
from dmptorch.inference.components.observations import Observations
from dmptorch.inference.components.trellises import trellises_of
from dmptorch.inference.engines.base import Setting
from dmptorch.kernels.automata import tables


class Components:
    """An item is a node that may activate in a cascade. An edge links two items into one component if its sender's
    role is unsure in some step in which its receiver may be exposed. Components are in the order of their cascades.

    Attributes:
        tables: as the kernels take them.
        summaries: of each item's trellis.
        trellis: the number of that.
        has_stay: the mask of the items that are not present throughout.
        contradictions: as in `Posterior`, for each item whose own evidence is impossible.
    """

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        extras, lead = _extras(setting), setting.evidence.lead
        items = list_items(setting)
        if setting.structure.scheme.thresholds:  # a node that stays inactive ties its senders together too
            items = with_unreached_neighbours(setting, items)
        steps = int(setting.evidence.ends.max(initial=1))
        check_memory(
            2 * len(items.node) * steps,
            f"the states of {len(items.node):,} nodes in {steps:,} steps",
            "use longer steps",
        )
        observations = Observations(setting, items)
        self.automaton = Automaton.of(setting.structure, extras._replace(readings=observations.readings.trials))
        self._trellises = trellises = trellises_of(observations, self.automaton)
        summaries = trellises.summaries[trellises.number]
        owner, ports = _ports(setting, items, summaries)
        order, ptr = _connected_order(len(items.node), owner, ports)
        self.summaries, self.trellis = summaries[order], trellises.number[order]
        self._evidence_hashes, self.has_stay = observations.hashes[order], observations.has_rows("stays")[order]
        table, ports = _renumbered(order, owner, ports)
        self._describe(table, items.take(order), ptr)
        self.tables = tables.Layout(ptr, table, ports, trellises.layers, trellises.vertices, trellises.arcs)
        dead = np.flatnonzero(self.summaries["dead_end"] >= 0)
        step = (self.summaries["dead_end"][dead] - lead).clip(min=0)
        self.contradictions = np.stack([table["cascade"][dead], table["node"][dead], step], axis=1)

    def __len__(self) -> int:
        return len(self.tables.ptr) - 1

    @property
    def items(self) -> np.ndarray:
        return self.tables.items

    @cached_property
    def size(self) -> np.ndarray:
        """The items of each component."""
        return np.diff(self.tables.ptr)

    @cached_property
    def component(self) -> np.ndarray:
        """Of each item."""
        return np.repeat(np.arange(len(self)), self.size)

    @cached_property
    def cascade(self) -> np.ndarray:
        """Of each component."""
        return self.items["cascade"][self.tables.ptr[:-1]].astype(np.int64)

    @cached_property
    def end(self) -> np.ndarray:
        """Of each component."""
        return self.items["end"][self.tables.ptr[:-1]].astype(np.int64)

    @cached_property
    def degree(self) -> np.ndarray:
        """Each item's ports to other items."""
        return (self.items["first_escape"] - self.items["first_port"]).astype(np.int64)

    @cached_property
    def owner(self) -> np.ndarray:
        """The item of each port."""
        return np.repeat(np.arange(len(self.items)), self.items["last_port"] - self.items["first_port"])

    @cached_property
    def possible(self) -> np.ndarray:
        """The numbers of the components in cascades without `contradictions`."""
        return np.flatnonzero(~np.isin(self.cascade, self.contradictions[:, 0]))

    @cached_property
    def loop_density(self) -> np.ndarray:
        """Each component's independent loops for each item; 0 for a tree."""
        links = np.bincount(self.component[self.owner[self.tables.ports["twin"] >= 0]], minlength=len(self)) // 2
        return (links + 1) / self.size - 1

    @cached_property
    def hashes(self) -> np.ndarray:
        """Of all that inference sees of each component but its chances."""
        return self._hashes_from(0, 0)

    @cached_property
    def seeds(self) -> np.ndarray:
        """The `hashes` that each component has on its own graph, and so in any batch."""
        if (members := self.setting.evidence.members) is None:
            return self.hashes
        graph = members.of_node[self.items["node"]]
        return self._hashes_from(members.first_node[graph], members.first_edge[graph[self.owner]])

    def _hashes_from(self, first_node: np.ndarray | int, first_edge: np.ndarray | int) -> np.ndarray:
        """With the nodes of the items, and the edges of the ports, counted from those."""
        edges = (self.tables.ports[name] for name in ("incoming", "outgoing"))
        incoming, outgoing = (np.where(edge < 0, -1, edge - first_edge) for edge in edges)
        own = self._item_hashes(self.items["node"] - first_node, incoming, outgoing, self._evidence_hashes)
        return sums_of_runs(own, self.tables.ptr)

    @cached_property
    def likenesses(self) -> np.ndarray:
        """As `hashes`, but equal too for components that differ only by nodes and edges of the same `Kinds`.

        Items are named by their rank in their component. So equal hashes mean equal tables, and ranking by a hash of
        each item's surroundings finds nearly all that are equal in some order.
        """
        if (kinds := self.setting.kinds) is None:
            return self.hashes
        ports, edge_kind = self.tables.ports, np.append(kinds.edge, -1)
        edges = edge_kind[ports["incoming"]], edge_kind[ports["outgoing"]]
        described = self._item_hashes(kinds.node[self.items["node"]], *edges, self._evidence_hashes)
        rank = np.empty(len(described), dtype=np.int64)
        rank[np.lexsort((described, self.component))] = np.arange(len(rank)) - self.tables.ptr[self.component]
        named = hashed(described, rank)
        return sums_of_runs(self._item_hashes(named, *edges, named), self.tables.ptr)

    def _item_hashes(
        self, own: np.ndarray, incoming: np.ndarray, outgoing: np.ndarray, linked: np.ndarray
    ) -> np.ndarray:
        """From a name for each item, for each port's edges, and for each item as the neighbour in a link."""
        items, ports = self.items, self.tables.ports
        is_linked, neighbour = ports["twin"] >= 0, ports["neighbour"]
        behind = np.where(is_linked, linked[neighbour], np.append(self._evidence_hashes, np.uint64(0))[neighbour])
        around = sums_of_runs(
            hashed(incoming, outgoing, ~is_linked, behind), np.append(items["first_port"], len(ports))
        )
        return hashed(own, items["end"], items["start"], self._evidence_hashes, around)

    def total(self, of_items: np.ndarray) -> np.ndarray:
        """The sum over each component."""
        return np.bincount(self.component, of_items, len(self)).astype(np.float64)

    def largest(self, of_items: np.ndarray) -> np.ndarray:
        """The maximum over each component."""
        return np.maximum.reduceat(of_items, self.tables.ptr[:-1]) if len(self) else of_items

    def items_of(self, chosen: np.ndarray) -> np.ndarray:
        return spans(self.tables.ptr[chosen], self.size[chosen])

    def histories(self, count: int) -> np.ndarray:
        """`[count, items, steps]`. In each, every item takes some path that its own evidence allows."""
        return np.repeat(self._any_history[None], count, axis=0)

    def process(self, cells: np.ndarray, highest: float = 1.0) -> tables.Process:
        """With no chance above the `highest`."""
        chance = np.minimum(cells.ravel(), highest)
        evidence = self.setting.evidence
        return self.automaton.process(self.setting.structure, chance, evidence.lead, evidence.background_from)

    def bethe_note(self, chosen: np.ndarray, reason: str) -> str:
        """That belief propagation alone serves some components with loops."""
        nodes = np.unique(self.items["node"][self.items_of(chosen)])
        return (
            f"the paths of {len(nodes):,} nodes ({some(self.setting.topology.labels.take(nodes[:6]))}) were inferred "
            f"by belief propagation alone, which their loops bias: {reason}"
        )

    def layer_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """`[trellises, steps + 1]`, the vertices before each step and the arcs in it. Past an end both are 1."""
        trellises = self._trellises
        layer = (trellises.first_layer[:, None] + np.arange(trellises.path.shape[1] + 1)).clip(
            max=len(trellises.layers) - 2
        )
        first_arc = np.append(trellises.vertices["first_arc"], len(trellises.arcs))[trellises.layers]
        return tuple(np.append(np.diff(ptr), 1)[layer].clip(min=1) for ptr in (trellises.layers, first_arc))  # type: ignore[return-value]

    @cached_property
    def _any_history(self) -> np.ndarray:
        return self._trellises.path[self.trellis]

    def _describe(self, table: np.ndarray, items: Items, ptr: np.ndarray) -> None:
        """Fill in all of the table of items but their ports."""
        evidence, structure, summaries = self.setting.evidence, self.setting.structure, self.summaries
        end = evidence.ends[items.cascade]
        table["is_free"] = summaries["arcs"] > end
        if evidence.for_likelihood and len(end):  # what happens after a component's evidence has the likelihood 1
            needed = np.where(
                table["first_escape"] < table["last_port"], end, self._trellises.informative[self.trellis]
            )
            end = np.repeat(np.maximum.reduceat(needed, ptr[:-1]), np.diff(ptr))
        table["node"], table["cascade"], table["end"] = items.node, items.cascade, end
        table["first_layer"] = self._trellises.first_layer[self.trellis]
        table["earliest"], table["latest"] = (
            np.minimum(summaries["earliest"], end),
            np.minimum(summaries["latest"], end),
        )
        table["first_choice"] = summaries["first_choice"]
        table["last_choice"] = np.minimum(summaries["last_choice"] + 1, end)  # exclusive here, inclusive in a summary
        cells = structure.first_cells["source"] + evidence.learns_sources * evidence.data.num_nodes
        table["first_cell"] = items.cascade.astype(np.int64) * cells * structure.by_cascade
        if structure.calendar is not None and evidence.data.starts is not None:
            table["start"] = evidence.data.starts.times[items.cascade]


def _extras(setting: Setting) -> Extras:
    evidence, scheme = setting.evidence, setting.structure.scheme
    if scheme.thresholds and evidence.data.stays is not None:
        raise Unsuited(
            "thresholds count the neighbours that ever reached a node, so they cannot take stays; give contacts"
        )
    return Extras(
        remembers=evidence.singles_out_first_activations,
        ages=int(evidence.ends.max(initial=1)) if scheme.thresholds else 1,
        absences=evidence.data.stays is not None,
        learns_sources=evidence.learns_sources,
        onset=results.onset_of(evidence.data, scheme),
        reporting=results.reporting_of(evidence.data, scheme),
        immune=results.immunity_of(evidence.data, scheme),
    )


def _ports(setting: Setting, items: Items, summaries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ports that matter, and the item of each."""
    wiring = setting.topology.wiring
    degree = np.diff(wiring.ptr)[items.node]
    owner, port = np.repeat(np.arange(len(degree)), degree), spans(wiring.ptr[items.node], degree)
    neighbour = find(items.keys, keys_of(items.cascade[owner], wiring.neighbor[port]))
    back = pointers(degree)[neighbour] + wiring.twin[port] - wiring.ptr[wiring.neighbor[port]]
    back = np.where(neighbour < 0, len(port), back)

    def while_exposed(what: str) -> np.ndarray:
        """The ports whose neighbour may do that, in some step in which their owner may be exposed."""
        first = np.maximum(summaries[f"first_{what}"][neighbour], summaries["first_exposed"][owner])
        last = np.minimum(summaries[f"last_{what}"][neighbour], summaries["last_exposed"][owner])
        return (neighbour >= 0) & (wiring.incoming[port] >= 0) & (first <= last)

    def at_twin(mask: np.ndarray) -> np.ndarray:
        return np.append(mask, False)[back]

    receives, is_unsure = while_exposed("press"), while_exposed("unsure")
    is_linked = is_unsure | at_twin(is_unsure)
    escapes = (neighbour < 0) & (wiring.outgoing[port] >= 0) & (summaries["last_press"][owner] >= 0)
    kept = np.flatnonzero(is_linked | receives | escapes)
    place = np.full(len(port) + 1, -1)
    place[kept] = np.arange(len(kept))
    table = np.zeros(len(kept), dtype=tables.PORT)
    table["neighbour"] = neighbour[kept]
    table["twin"] = np.where(is_linked[kept], place[back[kept]], -1)
    table["incoming"] = np.where(receives[kept], wiring.incoming[port[kept]], -1)
    table["outgoing"] = np.where((escapes | (is_linked & at_twin(receives)))[kept], wiring.outgoing[port[kept]], -1)
    return owner[kept], table


def _connected_order(count: int, owner: np.ndarray, ports: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The items by component, and within one in the order of a breadth-first search. Also where each one begins."""
    if not count:
        return np.zeros(0, dtype=np.int64), np.zeros(1, dtype=np.int64)
    is_linked = ports["twin"] >= 0
    ptr, column = pointers(np.bincount(owner[is_linked], minlength=count)), ports["neighbour"][is_linked]
    links = sparse.csr_array((np.ones(len(column)), column, ptr), (count, count))
    label = csgraph.connected_components(links, directed=False)[1]
    roots = np.unique(label, return_index=True)[1]
    # One more item, above a root of each component, lets one search visit all.
    column, ptr = np.append(column, roots), np.append(ptr, len(column) + len(roots))
    links = sparse.csr_array((np.ones(len(column)), column, ptr), (count + 1, count + 1))
    order = csgraph.breadth_first_order(links, count, return_predecessors=False)[1:]
    return order[np.argsort(label[order], kind="stable")], pointers(np.bincount(label))


def _renumbered(order: np.ndarray, owner: np.ndarray, ports: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A table of the items in that order, with only their ranges of ports filled in, and the ports to match."""
    rank = np.full(len(order) + 1, -1)
    rank[order] = np.arange(len(order))
    kind = 2 * rank[owner] + (ports["neighbour"] < 0)
    by_item = np.argsort(kind, kind="stable")
    place = np.full(len(ports) + 1, -1)
    place[by_item] = np.arange(len(ports))
    ports = ports[by_item]
    ports["neighbour"], ports["twin"] = rank[ports["neighbour"]], place[ports["twin"]]
    ptr = pointers(np.bincount(kind, minlength=2 * len(order)))
    table = np.zeros(len(order), dtype=tables.ITEM)
    table["first_port"], table["first_escape"], table["last_port"] = ptr[:-1:2], ptr[1::2], ptr[2::2]
    return table, ports
