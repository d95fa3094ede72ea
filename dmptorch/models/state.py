"""A state dict names the graph and the process of its values, so that they never land on other edges or chances."""

from __future__ import annotations

import hashlib
import json
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from dmptorch.data.errors import InputError, plain
from dmptorch.data.labels import Labels
from dmptorch.data.topology import Topology
from dmptorch.models.couplings import Bounded
from dmptorch.models.durations import Duration
from dmptorch.models.regression.predictor import CODING_KEY, Predictor
from dmptorch.models.transitions import Infection, Transition

GRAPH_KEYS = ("edge_index", "node_keys")
PROCESS_KEY = "process_key"
DETECTION_KEY = "detection_rows"
_LABEL_KEYS = (*GRAPH_KEYS, PROCESS_KEY, DETECTION_KEY)  # the entries that say what the values belong to
_keys: WeakKeyDictionary[Labels, np.ndarray] = WeakKeyDictionary()


def describe(topology: Topology) -> dict[str, Tensor]:
    """The entries `GRAPH_KEYS` of a state dict."""
    arrays = np.stack([topology.source, topology.target]).astype("<i4"), _node_keys(topology.labels).astype("<i8")
    return {name: _as_bytes(array) for name, array in zip(GRAPH_KEYS, arrays, strict=True)}


def describe_process(model: Any) -> dict[str, Tensor]:
    """The entry `PROCESS_KEY`, a hash of the states and the transitions. Only a `Staged` process has one."""
    if not getattr(model, "_records_states", False):
        return {}
    form = [*model.state_names, *map(_form, getattr(model, "transitions", ()))]
    return {PROCESS_KEY: _as_bytes(np.array([_key(json.dumps(form))], dtype="<i8"))}


def _form(transition: Transition) -> list[Any]:
    """Without the values that a state dict replaces."""
    if isinstance(transition, Infection):
        return [transition.before, transition.after, sorted(transition.weights.items())]
    return [transition.before, list(transition.shares), transition.chance is None]


def check_process(model: nn.Module, state: dict[str, Any], prefix: str) -> None:
    """Take the process out of `state`, and refuse it if it is another. A state dict that names no graph is trusted."""
    saved, own = state.pop(prefix + PROCESS_KEY, None), describe_process(model).get(PROCESS_KEY)
    if saved is None:
        is_other = own is not None and {prefix + "reaction.raw", prefix + "edge_index"} <= state.keys()
    else:
        is_other = own is None or not np.array_equal(_from_bytes(saved), _from_bytes(own))
    if is_other:
        raise InputError(
            f"the state dict is from a process with other states or transitions than this {type(model).__name__}; "
            "build the model as it was saved, or copy only the couplings, with model.couplings.load_state_dict"
        )


def describe_detection(rows: tuple[str, ...]) -> dict[str, Tensor]:
    """The entry `DETECTION_KEY`, which names a model's chances of observation, if it has any."""
    return {DETECTION_KEY: torch.tensor(list(json.dumps(rows).encode()), dtype=torch.float32)} if rows else {}


def take_detection(state: dict[str, Any], prefix: str) -> tuple[str, ...]:
    """Take those names out of `state`."""
    held = state.pop(prefix + DETECTION_KEY, None)
    return () if held is None else tuple(json.loads(bytes(held.float().round().long().tolist())))


def _as_bytes(integers: np.ndarray) -> Tensor:
    """One float for each byte, so that casting or averaging state dicts keeps the integers."""
    return torch.from_numpy(integers[..., None].view(np.uint8)).float()


def _from_bytes(held: Tensor) -> np.ndarray:
    digits = held.float().round().to(torch.uint8).contiguous().numpy(force=True)
    return digits.view(f"<i{digits.shape[-1]}")[..., 0].astype(np.int64)


def weights(model: nn.Module) -> list[Tensor]:
    """The values of a model's state dict, without the `_LABEL_KEYS` and the coding of its regressions."""
    left_out = {*_LABEL_KEYS, *(f"{name}.{CODING_KEY}" for name, _ in model.named_children())}
    return [held for name, held in model.state_dict().items() if name not in left_out]


def _node_keys(labels: Labels) -> np.ndarray:
    """A number for each label, which is the same in every process. As in `Labels`, `"7"` and `7` are one name."""
    if isinstance(labels.names, range):
        return np.asarray(labels.names, dtype=np.int64)
    if labels not in _keys:
        _keys[labels] = np.array([_key(str(_canonical(name))) for name in labels.names], dtype=np.int64)
    return _keys[labels]


def _canonical(name: Any) -> Any:
    """Equal labels are spelled alike: `3.0` and NumPy's `3` as `3`, also inside a tuple."""
    if isinstance(name, tuple):
        return tuple(map(_canonical, name))
    name = plain(name)
    return int(name) if isinstance(name, float) and name.is_integer() else name


def _key(text: str) -> int:
    if text.isascii() and text.isdigit() and len(text) < 19 and text == str(int(text)):  # 19 digits can overflow
        return int(text)
    return -1 - int.from_bytes(hashlib.blake2b(text.encode(errors="replace"), digest_size=7).digest())


def realign(model: nn.Module, topology: Topology, state: dict[str, Any], prefix: str) -> None:
    """Take the graph out of `state`, and put its values into the order of `topology`, or refuse.

    Nodes are matched by label. A graph with the same edges and no label in common is matched by position. A state
    dict that names no graph is taken in the order in which it comes.
    """
    held = [state.pop(prefix + name, None) for name in GRAPH_KEYS]
    if held[0] is None or held[1] is None:
        return
    (source, target), keys = _from_bytes(held[0]), _from_bytes(held[1])
    node_order = _order(keys, _node_keys(topology.labels))
    if node_order is None:
        same_positions = np.array_equal(source, topology.source) and np.array_equal(target, topology.target)
        if same_positions and len(keys) == topology.num_nodes and not np.isin(keys, _node_keys(topology.labels)).any():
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
    if edge_order is None or node_order is None:
        _refuse_unknown_order(model, {len(source)})
    else:
        _refuse_unknown_order(model, {len(order) for order in (edge_order, node_order) if (np.diff(order) < 0).any()})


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
        if isinstance(module, Predictor):
            return [f"{module_name}.effects.{k}" for k, each in enumerate(module.design.effects) if each.labels is None]
        if not isinstance(module, Bounded) or module.is_shared:
            return []
        return [f"{module_name}.{'raw' if module.group is None else 'group'}"]

    regressions = {name for name, module in model.named_children() if isinstance(module, Predictor)}
    by_node = sorted({"outside", "recoveries", *regressions} - {"couplings"})
    return [*of("couplings"), "contacts"], [name for module in by_node for name in of(module)]


def _refuse_unknown_order(model: nn.Module, sizes: set[int]) -> None:
    """A module from outside may hold a value for each edge or node, and nothing says which of its axes that is."""
    regressions = [name for name, module in model.named_children() if isinstance(module, Predictor)]
    for path, module in model.named_modules():
        if isinstance(module, Bounded | Duration | nn.Linear) or path.split(".")[0] in regressions:
            continue
        for name, tensor in module.state_dict().items():
            is_own = "." not in name and not (module is model and name in (*_LABEL_KEYS, "contacts"))
            if is_own and isinstance(tensor, Tensor) and sizes & set(tensor.shape):
                raise InputError(
                    f"the state dict is from another graph or order, and {f'{path}.{name}'.lstrip('.')!r} may "
                    "hold a value for each edge or node; build the graph as it was saved, or if it does not, "
                    "load that module's own state dict"
                )
