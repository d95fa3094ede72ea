"""Variable elimination on batches of tables."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Scope = tuple[int, ...]


class Order(NamedTuple):
    variables: list[int]
    cells: int  # of all the tables that one row passes through


def plan(scopes: Sequence[Scope], size: Mapping[int, int], limit: float) -> Order | None:
    """Always take the variable with the smallest table. Gives up as soon as the cells exceed `limit`."""
    around: dict[int, set[int]] = defaultdict(set)
    for scope in scopes:
        for variable in scope:
            around[variable].update(scope)

    def table(variable: int) -> int:
        return math.prod(size[other] for other in around[variable]) if len(around[variable]) < 60 else 2**60

    heap, order, cells = sorted((table(variable), variable) for variable in around), [], 0
    while heap:
        cost, variable = heapq.heappop(heap)
        if variable not in around or cost != table(variable):
            continue
        if (cells := cells + cost) > limit:
            return None
        order.append(variable)
        others = around.pop(variable) - {variable}
        for other in others:
            around[other] = (around[other] | others) - {variable}
            heapq.heappush(heap, (table(other), other))
    return Order(order, cells)


def log_sum(factors: list[tuple[Scope, Tensor]], order: Sequence[int]) -> Tensor:
    """`[rows]`, the logarithm of the product of the factors, summed over all variables.

    A table has an axis for each variable of its scope, and then one for the rows, which may have length 1.
    """
    rank = {variable: place for place, variable in enumerate(order)}
    buckets: list[list[tuple[Scope, Tensor]]] = [[] for _ in range(len(order) + 1)]

    def file(scope: Scope, table: Tensor) -> None:
        buckets[min((rank[variable] for variable in scope), default=-1)].append((scope, table))

    for factor in factors:
        file(*factor)
    tiny, total = torch.finfo(factors[0][1].dtype).tiny, factors[0][1].new_zeros(())
    for bucket in buckets[:-1]:
        bucket.sort(key=lambda factor: factor[1].numel())
        scope = tuple(sorted({variable for own, _ in bucket for variable in own}, key=rank.__getitem__))
        tables = [_spread(own, table, scope) for own, table in bucket]
        bucket.clear()
        while len(tables) > 1:  # pairwise, to rescale before a hub's many factors underflow
            product = tables.pop(0) * tables.pop(0)
            if len(tables) % 8 == 7:
                product, total = _rescaled(product, total, tiny)
            tables.insert(0, product)
        summed, total = _rescaled(tables[0].sum(dim=0), total, tiny)
        file(scope[1:], summed)
    return sum((table.clamp_min(tiny).log() for _, table in buckets[-1]), total)


def _spread(own: Scope, table: Tensor, scope: Scope) -> Tensor:
    """The table with one axis for each variable of the wider scope."""
    table = table.permute(*sorted(range(len(own)), key=lambda axis: scope.index(own[axis])), len(own))
    return table[tuple(slice(None) if variable in own else None for variable in scope)]


def _rescaled(table: Tensor, total: Tensor, tiny: float) -> tuple[Tensor, Tensor]:
    scale = table.detach().abs().reshape(-1, table.shape[-1]).amax(dim=0).clamp_min(tiny**0.5)
    return table / scale, total + scale.log()
