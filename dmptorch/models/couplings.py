"""Learned probabilities and rates, stored so that no optimizer can push them out of range."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dmptorch.data.errors import InputError, numeric, plain, require
from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.labelled import by_edge, by_label
from dmptorch.data.labels import as_list
from dmptorch.data.topology import Topology
from dmptorch.models.regression.predictor import Predictor
from dmptorch.models.regression.specification import COUPLINGS, Regression, predictor_of

NEARLY_CERTAIN = 16  # roundings from 1, where one minus a chance still has a digit


class Bounded(nn.Module):
    """Values that items share by group: probabilities `(1 + sin x) / 2`, or rates `x ** 2`.

    Unlike a sigmoid, these reach their bounds at a finite `x`, and one trial tells the same about `x` wherever it
    is, which keeps optimisation well conditioned. Weight decay pulls `x` to 0, and so a probability to 0.5.

    Args:
        values: `[items]` or `[items, steps]`, equal within each group.
        group: `[items]` numbers from 0 with none skipped; by default each item is alone.

    Attributes:
        types: the name of each group, if the user named them.
    """

    group: Tensor | None
    types: tuple[str, ...] | None = None

    def __init__(self, values: Tensor, group: Tensor | None = None, *, rates: bool = False) -> None:
        super().__init__()
        self.rates = rates
        self.register_buffer("group", group)
        self.raw = nn.Parameter(self.encode(self.first_of_groups(values)))

    @property
    def is_shared(self) -> bool:
        """Whether all items have one value."""
        return self.group is not None and len(self.raw) == 1

    def hold_as_buffer(self) -> None:
        """So that `raw` is no parameter, but stays in the state dict."""
        raw = self.raw.detach()
        del self.raw
        self.register_buffer("raw", raw)

    def first_of_groups(self, values: Tensor) -> Tensor:
        return values if self.group is None else values[np.unique(self.group.numpy(force=True), return_index=True)[1]]

    def sum_over_groups(self, values: Tensor) -> Tensor:
        if self.group is None:
            return values
        return values.new_zeros(len(self.raw), *values.shape[1:]).index_add(0, self.group.to(values.device), values)

    def spread(self, values: Tensor) -> Tensor:
        """From one value a group to one an item."""
        return values if self.group is None else values[self.group.to(values.device)]

    def with_tied(self, mask: Tensor) -> Tensor:
        """The items in `mask`, and all that share a value with one."""
        return self.spread(self.sum_over_groups(mask.double())) > 0

    def encode(self, values: Tensor) -> Tensor:
        return values.sqrt() if self.rates else (2 * values - 1).asin()

    def decode(self, raw: Tensor) -> Tensor:
        return raw.square() if self.rates else torch.add(_HALF, raw.sin(), alpha=0.5)

    def values(self) -> Tensor:
        """One value a group."""
        return self.decode(self.raw)

    def assign(self, values: Tensor, where: Tensor | None = None) -> None:
        """Set the value of every group, or of those in the mask `where`."""
        with torch.no_grad():
            raw = self.encode(values.to(self.raw))
            self.raw.copy_(raw if where is None else raw.where(where.to(raw.device), self.raw))

    def forward(self) -> Tensor:
        return self.spread(self.values())

    def extra_repr(self) -> str:
        return f"{self.raw.numel()} {'rates' if self.rates else 'probabilities'}"


_HALF = torch.tensor(0.5, dtype=torch.float64)  # with no dimensions, it takes the other operand's device and type


def in_range(name: str, array: np.ndarray, *, rates: bool = False) -> None:
    if rates:
        require(name, array, (array >= 0) & np.isfinite(array), "give a finite rate of at least 0")
    else:
        require(name, array, (array >= 0) & (array <= 1), "give a probability from 0 to 1")


def per_item(name: str, values: Any, count: int, item: str, *, rates: bool = False, by_step: bool = False) -> Tensor:
    """A number, or one value an item, as a checked float64 tensor of its own."""
    array = numeric(name, values).astype(np.float64)
    if array.ndim > 1 + by_step or (array.ndim and (len(array) != count or 0 in array.shape[1:])):
        raise InputError(f"{name} has shape {list(array.shape)}; give one number, or one for each of {count} {item}s")
    in_range(name, array, rates=rates)
    return torch.from_numpy(array if array.ndim else np.full(count, array))


def edge_couplings(topology: Topology, alpha: Any, tied: Any, *, rates: bool) -> nn.Module:
    tied = by_edge("tied", tied, topology)
    group = _groups(topology, tied)
    if isinstance(alpha, Regression):
        if group is not None:
            raise InputError("a regression decides its own couplings; leave out tied, and put the types in its formula")
        return predictor_of(alpha, topology, COUPLINGS, rates)
    if isinstance(alpha, nn.Module):
        if group is not None:
            raise InputError("a module decides its own couplings; leave out tied, and give it symmetric features")
        return alpha
    values = per_item("alpha", by_edge("alpha", alpha, topology), topology.num_edges, "edge", rates=rates, by_step=True)
    if group is None:
        return Bounded(values, rates=rates)
    couplings = Bounded(values, group, rates=rates)
    if not isinstance(tied, bool | np.bool_ | str):
        couplings.types = tuple(str(plain(kind)) for kind in dict.fromkeys(as_list(tied, "tied")))
    shared = couplings.spread(couplings.first_of_groups(values))
    if len(differing := (~torch.isclose(shared, values, rtol=1e-9, atol=1e-12)).nonzero()):
        edge = int(differing[0, 0])
        raise InputError(
            f"alpha is {values[edge].tolist()} on {topology.describe(edge)} but {shared[edge].tolist()} on an edge "
            "tied to it; give tied edges one value"
        )
    return couplings


def _groups(topology: Topology, tied: Any) -> Tensor | None:
    edges = np.arange(topology.num_edges)
    if isinstance(tied, bool | np.bool_):
        if not tied:
            return None
        kinds: Any = np.where(topology.reverse < 0, edges, np.minimum(edges, topology.reverse))
    elif isinstance(tied, str) and tied == "all":
        kinds = 0 * edges
    elif isinstance(tied, str) or not hasattr(tied, "__len__") or len(tied) != topology.num_edges:
        raise InputError(
            f"tied is {tied!r:.40}; give True, False, 'all', or a type for each of {topology.num_edges} edges"
        )
    else:
        numbers: dict[Any, int] = {}
        kinds = [numbers.setdefault(kind, len(numbers)) for kind in as_list(tied, "tied")]
    return torch.from_numpy(np.unique(kinds, return_inverse=True)[1])


def node_values(name: str, values: Any, graph: Graph, *, rates: bool) -> Bounded | Predictor:
    """One value that all nodes share, one for each, or a regression whose rows have that name."""
    if isinstance(values, Regression):
        return predictor_of(values, topology_of(graph), name, rates)
    values, nodes = by_label(name, values, topology_of(graph).labels), graph.num_nodes
    group = None if np.ndim(numeric(name, values)) else torch.zeros(nodes, dtype=torch.long)
    return Bounded(per_item(name, values, nodes, "node", rates=rates), group, rates=rates)


def repeated(chance: Tensor, times: Tensor) -> Tensor:
    """The chance of a success in `times` tries, which need not be a whole number.

    It is 1 only if `chance` is. Otherwise it stays `NEARLY_CERTAIN` roundings below 1, and keeps its gradient.
    """
    rounding = torch.finfo(chance.dtype).eps
    log_escape = times * torch.log1p(-chance.clamp(max=1 - rounding))
    log_escape = log_escape + (math.log(NEARLY_CERTAIN * rounding) - log_escape.detach()).clamp(min=0)
    return (-log_escape.expm1()).masked_fill((chance == 1) & (times > 0), 1)


class Computed(nn.Module):
    """Couplings that a neural network computes from fixed inputs, such as features: `network(*inputs)`.

    `fit` trains a copy, which is `result.model.couplings.network`. It runs the network in `eval` mode, since dropout
    would change the objective between evaluations. To predict on another graph, call the trained network with that
    graph's inputs. Such couplings cannot be tied or frozen one by one, and with over 12 weights their standard
    errors need `bootstrap=`. Fewer weights are rows of `Result.coefficients`, with a nearly flat prior.

    Args:
        network: returns `[E]` or `[E, 1]` probabilities, so it usually ends in a sigmoid.
        *inputs: its arguments, which move with the model under `.to()`.

    Examples:
        >>> network = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Sigmoid())
        >>> dt.SI(graph, dt.Computed(network, torch.ones(graph.num_edges, 2))).alpha.shape
        torch.Size([4])
    """

    def __init__(self, network: nn.Module, *inputs: Tensor) -> None:
        super().__init__()
        self.network, self.num_inputs = network, len(inputs)
        for number, tensor in enumerate(inputs):
            self.register_buffer(f"input{number}", torch.as_tensor(tensor), persistent=False)

    def forward(self) -> Tensor:
        """The `[E]` couplings."""
        out = self.network(*(getattr(self, f"input{number}") for number in range(self.num_inputs)))
        return out.squeeze(1) if out.ndim == 2 else out
