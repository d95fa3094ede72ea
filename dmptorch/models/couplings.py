"""Learned probabilities and rates, stored so that no optimizer can push them out of range."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dmptorch.data.errors import InputError, numeric, require
from dmptorch.data.graph import Graph


class Bounded(nn.Module):
    """Values that items share by group: probabilities `(1 + sin x) / 2`, or rates `x ** 2`.

    Unlike a sigmoid, these reach their bounds at a finite `x`, and one trial tells the same about `x` wherever it
    is, which keeps optimisation well conditioned.

    Args:
        values: `[items]` or `[items, steps]`, equal within each group.
        group: `[items]` numbers from 0 with none skipped; by default each item is alone.
    """

    group: Tensor | None

    def __init__(self, values: Tensor, group: Tensor | None = None, *, rates: bool = False) -> None:
        super().__init__()
        self.rates = rates
        self.register_buffer("group", group)
        self.raw = nn.Parameter(self.encode(self.first_of_groups(values)))

    def first_of_groups(self, values: Tensor) -> Tensor:
        return values if self.group is None else values[np.unique(self.group.numpy(force=True), return_index=True)[1]]

    def sum_over_groups(self, values: Tensor) -> Tensor:
        if self.group is None:
            return values
        return values.new_zeros(len(self.raw), *values.shape[1:]).index_add(0, self.group.to(values.device), values)

    def spread(self, values: Tensor) -> Tensor:
        """From one value a group to one an item."""
        return values if self.group is None else values[self.group.to(values.device)]

    def encode(self, values: Tensor) -> Tensor:
        return values.sqrt() if self.rates else (2 * values - 1).asin()

    def values(self) -> Tensor:
        """One value a group."""
        return self.raw.square() if self.rates else torch.add(_HALF, self.raw.sin(), alpha=0.5)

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


def edge_couplings(graph: Graph, alpha: Any, tied: bool, *, rates: bool) -> Bounded:
    values = per_item("alpha", alpha, graph.num_edges, "edge", rates=rates)
    if not tied:
        return Bounded(values, rates=rates)
    edges = np.arange(graph.num_edges)
    group = torch.from_numpy(
        np.unique(np.where(graph._reverse < 0, edges, np.minimum(edges, graph._reverse)), return_inverse=True)[1]
    )
    couplings = Bounded(values, group, rates=rates)
    shared = couplings.spread(couplings.first_of_groups(values))
    if len(differing := (~torch.isclose(shared, values, rtol=1e-9, atol=1e-12)).nonzero()):
        edge = int(differing[0, 0])
        raise InputError(
            f"alpha is {values[edge].tolist()} on {graph._describe(edge)} but {shared[edge].tolist()} on an edge "
            "tied to it; give tied edges one value"
        )
    return couplings
