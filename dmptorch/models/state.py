"""A state dict names the graph that its values belong to, so that they never land on other edges."""

from __future__ import annotations

import hashlib
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from dmptorch.data.errors import InputError
from dmptorch.data.labels import Labels
from dmptorch.data.topology import Topology
from dmptorch.models.couplings import Bounded

GRAPH_KEYS = ("edge_index", "node_keys")
_BY_NODE = ("outside", "recoveries")  # the modules that hold one value a node
_keys: WeakKeyDictionary[Labels, np.ndarray] = WeakKeyDictionary()


def describe(topology: Topology) -> dict[str, Tensor]:
    """The entries `GRAPH_KEYS` of a state dict."""
    arrays = np.stack([topology.source, topology.target]), _node_keys(topology.labels).copy()
    return dict(zip(GRAPH_KEYS, map(torch.from_numpy, arrays), strict=True))


def weights(model: nn.Module) -> list[Tensor]:
    """The values of a model's state dict, without its graph."""
    return [held for name, held in model.state_dict().items() if name not in GRAPH_KEYS]


def _node_keys(labels: Labels) -> np.ndarray:
    """A number for each label, which is the same in every process. As in `Labels`, `"7"` and `7` are one name."""
    if isinstance(labels.names, range):
        return np.asarray(labels.names, dtype=np.int64)
    if labels not in _keys:
        _keys[labels] = np.array([_key(str(name)) for name in labels.names], dtype=np.int64)
    return _keys[labels]


def _key(text: str) -> int:
    if text.isascii() and text.isdigit() and len(text) < 19 and text == str(int(text)):  # 19 digits can overflow
        return int(text)
    return -1 - int.from_bytes(hashlib.blake2b(text.encode(errors="replace"), digest_size=7).digest())


def realign(model: nn.Module, topology: Topology, state: dict[str, Any], prefix: str) -> None:
    """Take the graph out of `state`, and put its values into the order of `topology`, or refuse.

    Nodes are matched by label. A graph with the same edges under other labels is matched by position. A state dict
    that names no graph, as those of the first release, is taken in the order in which it comes.
    """
    held = [state.pop(prefix + name, None) for name in GRAPH_KEYS]
    if held[0] is None or held[1] is None:
        return
    edge_index, keys = (np.asarray(tensor.numpy(force=True)) for tensor in held)
    source, target = edge_index.round().astype(np.int64)  # an average of state dicts has floats
    node_order = _order(keys, _node_keys(topology.labels))
    if node_order is None:
        same_positions = np.array_equal(source, topology.source) and np.array_equal(target, topology.target)
        if same_positions and len(keys) == topology.num_nodes:
            return
        edge_order = None
    else:
        ours = node_order[topology.source] * len(keys) + node_order[topology.target]
        edge_order = _order(source * len(keys) + target, ours)
    by_edge, by_node = _entries(model)
    for names, order, kind in ((by_edge, edge_order, "edge"), (by_node, node_order, "node")):
        for name in (name for name in names if prefix + name in state):
            if order is None:
                raise InputError(
                    f"the state dict has {name!r} for each {kind} of another graph; build the model on the graph that "
                    "it was saved from, or delete the entry 'edge_index' to take the values in their saved order"
                )
            if len(state[prefix + name]) == len(order):  # or else torch reports the mismatch
                state[prefix + name] = state[prefix + name][order]
    if edge_order is not None and node_order is not None:
        _refuse_unknown_order(model, [edge_order, node_order])


def _order(saved: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """The place in `saved` of each `wanted` key, if both hold the same distinct keys."""
    if np.array_equal(saved, wanted):
        return np.arange(len(saved))
    if len(saved) != len(wanted) or len(np.unique(saved)) < len(saved):
        return None
    by_key = np.argsort(saved)
    order = by_key[np.searchsorted(saved, wanted, sorter=by_key).clip(max=len(saved) - 1)]
    return order if np.array_equal(saved[order], wanted) else None


def _entries(model: nn.Module) -> tuple[list[str], list[str]]:
    """The names of the entries whose first axis is the edges, and of those for the nodes."""

    def of(module_name: str) -> list[str]:
        module = getattr(model, module_name, None)
        if not isinstance(module, Bounded) or module.is_shared:
            return []
        return [f"{module_name}.{'raw' if module.group is None else 'group'}"]

    return [*of("couplings"), "contacts"], [name for module in _BY_NODE for name in of(module)]


def _refuse_unknown_order(model: nn.Module, orders: list[np.ndarray]) -> None:
    """A module from outside may hold a value for each edge or node, and nothing says which of its axes that is."""
    sizes = {len(order) for order in orders if (order != np.arange(len(order))).any()}
    for path, module in model.named_modules():
        if isinstance(module, Bounded | nn.Linear):
            continue
        for name, tensor in module.state_dict().items():
            is_own = "." not in name and not (module is model and name in (*GRAPH_KEYS, "contacts"))
            if is_own and isinstance(tensor, Tensor) and tensor.ndim and len(tensor) in sizes:
                raise InputError(
                    f"the state dict is from this graph in another order, and {f'{path}.{name}'.lstrip('.')!r} may "
                    "hold a value for each edge or node; build the graph in the saved order, or if it does not, "
                    "load that module's own state dict"
                )
