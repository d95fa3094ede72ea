"""Variable elimination on batches of tables of logarithms.

A variable `i >= 0` is a node's time. The variable `~i` is the axis of a `Pair` about that node.
"""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from dmptorch.inference.factors import Pair, log_total, multiply

Scope = tuple[int, ...]
_WIDEST_SCOPE = 60  # variables, whose table would have at least 2 ** 60 cells


class Order(NamedTuple):
    variables: list[int]
    cells: int  # of all the tables that one row passes through


def choose_order(scopes: Sequence[Scope], size: Mapping[int, int], limit: float) -> Order | None:
    """Always take the variable with the smallest table. Gives up as soon as the cells exceed `limit`."""
    around: dict[int, set[int]] = defaultdict(set)
    for scope in scopes:
        for variable in scope:
            around[variable].update(scope)

    def table(variable: int) -> int:
        if len(around[variable]) >= _WIDEST_SCOPE:
            return 2**_WIDEST_SCOPE
        return math.prod(size[other] for other in around[variable])

    heap = sorted((table(variable), variable) for variable in around)
    order = []
    cells = 0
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
    """`[rows]`, the logarithm of the product of the factors, summed over all times at which every node has a cause.

    A table has an axis for each variable of its scope, and then one for the rows, which may have length 1.
    """
    rank = {variable: place for place, variable in enumerate(order)}
    buckets: list[list[tuple[Scope, Tensor]]] = [[] for _ in range(len(order) + 1)]

    def file(scope: Scope, table: Tensor) -> None:
        buckets[min((rank[variable] for variable in scope), default=-1)].append((scope, table))

    for factor in factors:
        file(*factor)
    for variable, bucket in zip(order, buckets, strict=False):
        bucket.sort(key=lambda factor: factor[1].numel())
        scope = tuple(sorted({other for own, _ in bucket for other in own}, key=rank.__getitem__))
        tables = [_spread(own, table, scope) for own, table in bucket]
        bucket.clear()
        pair_axes = [axis for axis, other in enumerate(scope) if other < 0]
        product = tables[0]
        for table in tables[1:]:
            product = _product(product, table, pair_axes)
        file(scope[1:], product[1] if variable < 0 else log_total(product))
    return reduce(torch.add, (table for _, table in buckets[-1]))


def _spread(own: Scope, table: Tensor, scope: Scope) -> Tensor:
    """The table with one axis for each variable of the wider scope."""
    table = table.permute(*sorted(range(len(own)), key=lambda axis: scope.index(own[axis])), len(own))
    return table[tuple(slice(None) if variable in own else None for variable in scope)]


def _product(one: Tensor, two: Tensor, pair_axes: list[int]) -> Tensor:
    """Along an axis that both have, they multiply as pairs do, and that rule nests."""
    shared = [axis for axis in pair_axes if one.shape[axis] == two.shape[axis] == 2]
    if not shared:
        return one + two
    axis = shared.pop()
    halves = multiply(Pair(*one.unbind(axis)), Pair(*two.unbind(axis)), lambda a, b: _product(a, b, shared))
    return torch.stack(halves, dim=axis)
