"""Which edges and nodes of a model are alike, so that inference can solve like groups once."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from torch import nn

from dmptorch.data.dataset import Dataset
from dmptorch.data.events import hashed
from dmptorch.data.graph import topology_of
from dmptorch.inference.engines.base import Kinds
from dmptorch.models.base import BaseProcess, has_built_in_hazard, node_modules
from dmptorch.models.couplings import Bounded
from dmptorch.models.regression.predictor import ITEM, Predictor


def like_items(model: BaseProcess, data: Dataset, others: Iterable[nn.Module] = ()) -> Kinds | None:
    """`None` where no two separate groups could be alike. The `others` are further modules with a value a node."""
    topology = topology_of(model.graph)
    if topology.num_groups < 2 or model.calendar is not None or not has_built_in_hazard(model):
        return None
    of_nodes = [np.zeros(topology.num_nodes)]
    for module in (*node_modules(model).values(), *others):
        of_nodes += _marks(module, topology.num_nodes)
    if data.node_starts is not None and isinstance(model.outside, Predictor) and model.outside.by_step:
        of_nodes.append(data.node_starts.times)
    node = hashed(*of_nodes)
    contacts = () if model.contacts is None else model.contacts.double().numpy(force=True).T
    edge = hashed(*_marks(model.couplings, topology.num_edges), *contacts, node[topology.target])
    return Kinds(*(np.unique(each, return_inverse=True)[1] for each in (edge, node)))


def _marks(module: nn.Module, count: int) -> list[np.ndarray]:
    """Columns in all of which two of its items agree only if they surely have one value."""
    if isinstance(module, Predictor):
        return [module.design.patterns[ITEM], *(each.level for each in module.design.effects if each.axis == ITEM)]
    if isinstance(module, Bounded) and module.group is not None:
        return [module.group.numpy(force=True)]
    return [np.arange(count)]
