"""A model and its cascades on some of the separate groups of their graph."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from dmptorch.data.contacts import Contacts, calendar_of
from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError, Unsuited, some
from dmptorch.data.graph import Graph, topology_of
from dmptorch.models.base import node_modules, predictors
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process, on_graph
from dmptorch.models.regression.predictor import Predictor


def restricted(model: Process, is_kept: np.ndarray) -> Process:
    """On the nodes in the mask, which no edge may leave."""
    topology = topology_of(model.graph)
    nodes, edges = np.flatnonzero(is_kept), np.flatnonzero(is_kept[topology.source])
    ends = (is_kept.cumsum() - 1)[np.stack([topology.source[edges], topology.target[edges]])]
    other = on_graph(model, Graph(ends, labels=topology.labels.take(nodes)))
    for name, items in {"couplings": edges, **dict.fromkeys(node_modules(model), nodes)}.items():
        if isinstance(module := getattr(other, name, None), Predictor):
            setattr(other, name, module.restricted(items))
        elif isinstance(module, Bounded):
            used, group = _groups(module, items)
            part = Bounded(module()[items].detach(), None if module.group is None else group, rates=module.rates)
            part.types = module.types and tuple(module.types[number] for number in used.tolist())
            setattr(other, name, part.requires_grad_(module.raw.requires_grad))
        elif module is not None:
            raise Unsuited("a coupling network cannot be fitted to some of its graph; give a dt.Regression")
    if other.contacts is not None:
        other.contacts = other.contacts[edges]
    if model.calendar is not None:
        calendar = calendar_of(model.calendar)
        own = np.isin(calendar.edge, edges)
        columns = np.searchsorted(edges, calendar.edge[own]), calendar.step[own], calendar.tries[own]
        other.calendar = Contacts(other.graph, *columns, num_steps=model.calendar.num_steps)
        other.calendar.clock = model.calendar.clock
    return other


@torch.no_grad()
def with_isolated(model: Process, names: list[Any]) -> Process:
    """With further nodes that have no edge. They share a value that all nodes share, and otherwise get the mean."""
    other = on_graph(model, model.graph.with_nodes(names))
    added = other.graph.num_nodes - model.graph.num_nodes
    for name in node_modules(model):
        if isinstance(module := getattr(other, name, None), Predictor):
            raise InputError(
                f"the nodes {some(names)} are not in the graph, and its regression on nodes has no place for them; "
                "build the model on graph.with_nodes(cascades.labels)"
            )
        if isinstance(module, Bounded):
            values, group = module(), module.group
            if group is not None:
                group = torch.cat([group, group.new_full((added,), 0 if module.is_shared else len(module.raw))])
            part = Bounded(
                torch.cat([values, values.mean(0).expand(added, *values.shape[1:])]), group, rates=module.rates
            )
            setattr(other, name, part.requires_grad_(module.raw.requires_grad))
    if model.calendar is not None:
        other.calendar = model.calendar.align(other.graph)
    return other.to(model.alpha.device)


@torch.no_grad()
def extended(part: Process, model: Process, is_kept: np.ndarray) -> Process:
    """`model` with all the values that its `restricted` part has now."""
    whole = copy.deepcopy(model).cpu()
    edges = np.flatnonzero(is_kept[topology_of(model.graph).source])
    entries = {
        f"{name}.raw": _groups(module, edges if name == "couplings" else np.flatnonzero(is_kept))[0]
        for name in ("couplings", *node_modules(model))
        if isinstance(module := getattr(whole, name, None), Bounded)
    }
    for name, parameter in whole.named_parameters():
        parameter[entries.get(name, ...)] = part.get_parameter(name)
    for name, predictor in predictors(whole).items():
        predictor.spread.copy_(predictors(part)[name].spread)
    return whole


def _groups(module: Bounded, items: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
    """The entries that the items use, and each item's place among them."""
    group = torch.from_numpy(items) if module.group is None else module.group[items]
    return group.unique(return_inverse=True)


def cascades_on(data: Dataset, part: Process) -> Dataset:
    """From cascades over the whole graph's nodes."""
    moved = data.aligned(topology_of(part.graph).labels, drop_unknown=True)
    return replace(moved, origins=None)
