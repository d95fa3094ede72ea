"""A model and its cascades on copies of the separate groups of their graph, which share the model's parameters."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from dmptorch.data.contacts import Contacts, calendar_of
from dmptorch.data.dataset import Dataset
from dmptorch.data.events import Events
from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.observations.rows import Rows, keys_of
from dmptorch.data.topology import Topology
from dmptorch.data.wiring import pointers, spans
from dmptorch.models.base import node_modules
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process, on_graph
from dmptorch.models.regression.predictor import Predictor


class Replica:
    """A graph made of some connected components of another, each as often as it is listed.

    Attributes:
        nodes, edges: the original of each node and edge.
        place: of each node's component in the list.
    """

    def __init__(self, topology: Topology, components: np.ndarray) -> None:
        self.nodes, self.place = _matches(topology.component, components)
        self.edges, edge_place = _matches(topology.component[topology.source], components)
        ends = np.stack([topology.source[self.edges], topology.target[self.edges]])
        edge_index = np.searchsorted(keys_of(self.place, self.nodes), keys_of(edge_place, ends))
        self.graph = Graph(edge_index, len(self.nodes))

    def model(self, model: Process) -> Process:
        """A copy in which each node and edge has the values, covariates and contacts of its original."""
        other = on_graph(model, self.graph)
        for name, items in self._items(model).items():
            if (module := getattr(other, name, None)) is not None:
                setattr(other, name, _on_items(module, items))
        if other.contacts is not None:
            other.contacts = other.contacts[self.edges]
        if model.calendar is not None:
            calendar = calendar_of(model.calendar)
            rows, edges = _matches(calendar.edge, self.edges)
            columns = edges, calendar.step[rows], calendar.tries[rows]
            other.calendar = Contacts(self.graph, *columns, num_steps=model.calendar.num_steps)
            other.calendar.clock = model.calendar.clock
        return other.to(model.alpha.device)

    @torch.no_grad()
    def original(self, replicated: Process, model: Process) -> Process:
        """A copy of `model` with the values that `replicated` has now. Those that no copy uses stay as they were."""
        whole = copy.deepcopy(model)
        entries = {
            f"{name}.raw": entries_of(module)[items].unique()
            for name, items in self._items(model).items()
            if isinstance(module := getattr(whole, name, None), Bounded)
        }
        for (name, parameter), value in zip(whole.named_parameters(), replicated.parameters(), strict=True):
            parameter[entries.get(name, ...)] = value
        return whole

    def data(self, data: Dataset, cascades: np.ndarray) -> Dataset:
        """New cascades, each with the end, start and name of the one in `data` that has its number.

        Args:
            cascades: `[new cascades, components]`, the cascade whose observations each listed component gets.
        """
        count = len(cascades)
        wanted = keys_of(cascades[:, self.place], self.nodes).ravel()

        def locate(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            rows, cell = _matches(keys, wanted)
            cascade, node = np.divmod(cell, len(self.nodes))
            return rows, pointers(np.bincount(cascade, minlength=count)), node.astype(np.int32)

        def copy_events(events: Events) -> Events:
            rows, ptr, node = locate(events.keys)
            return Events(ptr, node, events.first[rows], events.last[rows], events.end[:count])

        def copy_table(table: Rows) -> Rows:
            rows, ptr, node = locate(table.keys)
            return type(table)(ptr, node, *(column[rows] for column in table.columns[1:]))

        return replace(
            data.mapped(copy_events).with_tables(copy_table),
            labels=topology_of(self.graph).labels,
            hidden=np.flatnonzero(~data.visible[self.nodes]),
            names=None if data.names is None else data.names[:count],
            starts=data.starts and data.starts._replace(times=data.starts.times[:count]),
            node_starts=data.node_starts and data.node_starts._replace(times=data.node_starts.times[self.nodes]),
            origins=None,
        )

    def _items(self, model: Process) -> dict[str, np.ndarray]:
        return {"couplings": self.edges, **dict.fromkeys(node_modules(model), self.nodes)}


def entries_of(module: Bounded) -> Tensor:
    """The entry of `module.raw` that each item uses."""
    return torch.arange(len(module.raw)) if module.group is None else module.group.cpu()


class _Selected(nn.Module):
    """Some outputs of a module. That still runs on the original graph, so its inputs may have any form."""

    def __init__(self, module: nn.Module, items: np.ndarray) -> None:
        super().__init__()
        self.module = module
        self.items = items

    def forward(self) -> Tensor:
        return self.module()[self.items]


def _on_items(module: nn.Module, items: np.ndarray) -> nn.Module:
    if isinstance(module, Predictor):
        return module.restricted(items)
    if not isinstance(module, Bounded):
        return _Selected(module, items)
    used, group = entries_of(module)[items].unique(return_inverse=True)
    part = Bounded(module()[items].detach(), group, rates=module.rates)
    part.types = module.types and tuple(module.types[number] for number in used.tolist())
    return part.requires_grad_(module.raw.requires_grad)


def _matches(keys: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions in `keys` and in `wanted` of all pairs that are equal, ordered by the second and then the first."""
    order = np.argsort(keys, kind="stable")
    first = np.searchsorted(keys[order], wanted)
    counts = np.searchsorted(keys[order], wanted, side="right") - first
    return order[spans(first, counts)], np.repeat(np.arange(len(wanted)), counts)
