"""The order in which to multiply a group's factors and sum out its variables.

A node activates when any of its causes succeeds. The outside and all senders of known time try first, and the other
senders in turn. Beside the node's time `t`, each of those has a variable `y`: whether an earlier cause succeeded at `t`
(Heckerman 1993). So the node has a factor on `t` and the first `y`, and each such edge one on its sender's time, `t`,
its own `y` and the next. Every term is positive, so nothing cancels however weak the couplings are.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.kernels.borrowing import borrowed
from dmptorch.kernels.jit import helper, kernel

WIDEST = 24
"""The most variables of a table."""


class Factors(NamedTuple):
    """Some groups of receivers, with the edges into each."""

    ptr: np.ndarray  # [groups + 1], into the receivers
    edge_ptr: np.ndarray  # [receivers + 1], into the edges
    sender: np.ndarray  # [edges], its number among the receivers, or -1 if its time is known
    times: np.ndarray  # [receivers], how many candidate times each has
    size: np.ndarray  # [receivers + edges], of each variable: a receiver's time, and then the `y` of each of its edges
    is_free: np.ndarray  # [receivers], whether its candidate times are all from 0 on, in every cascade


class Tables(NamedTuple):
    """A group has the factor 1, then its receivers' each followed by its edges', and then one table for each product.

    The last is the group's sum.
    """

    ptr: np.ndarray  # [groups + 1]
    scope: np.ndarray  # [tables, WIDEST], the variables, and then -1
    operands: np.ndarray  # [tables, 2], of a product


@helper
def width_of(scope: np.ndarray) -> int:
    width = 0
    while width < len(scope) and scope[width] >= 0:
        width += 1
    return width


@helper
def has(scope: np.ndarray, variable: int) -> bool:
    for own in scope:
        if own == variable or own < 0:
            return own == variable
    return False


@helper
def size_of(factors: Factors, scope: np.ndarray) -> float:
    size = 1.0
    for place in range(width_of(scope)):
        size *= factors.size[scope[place]]
    return size


@helper
def join(scope: np.ndarray, other: np.ndarray) -> bool:
    """Add the other's variables to a scope. Returns whether there was room."""
    width = width_of(scope)
    for place in range(width_of(other)):
        if not has(scope, other[place]):
            if width == len(scope):
                return False
            scope[width] = other[place]
            width += 1
    return True


@helper
def next_unknown(factors: Factors, receiver: int, first: int) -> int:
    """The first of a receiver's edges from that one on whose sender's time is unknown, or -1."""
    for edge in range(first, factors.edge_ptr[receiver + 1]):
        if factors.sender[edge] >= 0:
            return edge
    return -1


@helper
def _time_of(factors: Factors, receiver: int) -> int:
    """Its variable."""
    return receiver + factors.edge_ptr[receiver]


@helper
def _set_scope(factors: Factors, scope: np.ndarray, receiver: int, edge: int, next_edge: int) -> None:
    """Of the factor between two edges of a receiver, either of which may be -1. A variable of one value is left out."""
    sender_time = _time_of(factors, factors.sender[edge]) if edge >= 0 else -1
    before = receiver + 1 + edge if edge >= 0 else -1
    after = receiver + 1 + next_edge if next_edge >= 0 else -1
    width = 0
    for variable in (sender_time, _time_of(factors, receiver), before, after):
        if variable >= 0 and factors.size[variable] > 1:
            scope[width] = variable
            width += 1


@helper
def _list_bucket(scopes: np.ndarray, is_open: np.ndarray, variable: int, bucket: np.ndarray) -> int:
    """Write the numbers of the open tables with a variable, and return how many they are. -1 stands for any."""
    count = 0
    for table in range(len(scopes)):
        if is_open[table] and (variable < 0 or has(scopes[table], variable)):
            bucket[count] = table
            count += 1
    return count


@helper
def _size_of_product(factors: Factors, scopes: np.ndarray, tables: np.ndarray, union: np.ndarray) -> float:
    """It is infinite for too many variables, or for a single table. They are left in `union`."""
    union[:] = -1
    for table in tables:
        if not join(union, scopes[table]):
            return math.inf
    return size_of(factors, union) if len(tables) > 1 else math.inf


@helper
def _cheapest_pair(factors: Factors, scopes: np.ndarray, bucket: np.ndarray, union: np.ndarray) -> tuple[int, int]:
    """The two tables with the smallest product. Two with the same variables are taken at once."""
    pair, best, least = np.empty(2, np.int64), (bucket[0], bucket[1]), math.inf
    for later in range(1, len(bucket)):
        for sooner in range(later):
            pair[0], pair[1] = bucket[sooner], bucket[later]
            size = _size_of_product(factors, scopes, pair, union)
            if width_of(union) == width_of(scopes[pair[0]]) == width_of(scopes[pair[1]]):
                return pair[0], pair[1]
            if size < least:
                best, least = (pair[0], pair[1]), size
    return best


@helper
def _order_group(factors: Factors, group: int, scopes: np.ndarray, operands: np.ndarray, limit: float) -> float:
    count = 1
    for receiver in range(factors.ptr[group], factors.ptr[group + 1]):
        edge = next_unknown(factors, receiver, factors.edge_ptr[receiver])
        _set_scope(factors, scopes[count], receiver, -1, edge)
        count += 1
        while edge >= 0:
            next_edge = next_unknown(factors, receiver, edge + 1)
            _set_scope(factors, scopes[count], receiver, edge, next_edge)
            count, edge = count + 1, next_edge
    first, last = _time_of(factors, factors.ptr[group]), _time_of(factors, factors.ptr[group + 1])
    is_open, union = np.zeros(len(scopes), np.bool_), np.empty(WIDEST, np.int32)
    bucket = np.empty(len(scopes), np.int64)
    uses, costs = np.zeros(last - first, np.int64), np.empty(last - first)
    for table in range(count):
        is_open[table] = True
        for place in range(width_of(scopes[table])):
            uses[scopes[table, place] - first] += 1
    for own in range(len(costs)):
        members = _list_bucket(scopes[:count], is_open, first + own, bucket)
        costs[own] = _size_of_product(factors, scopes, bucket[:members], union) / factors.size[first + own]

    cells = 0.0
    for table in range(count, len(scopes)):
        best, least = -1, math.inf
        for own in range(len(costs)):
            if costs[own] < least:
                best, least = first + own, costs[own]
        members = _list_bucket(scopes[:table], is_open, best, bucket)
        one, two = _cheapest_pair(factors, scopes, bucket[:members], union)
        union[:] = -1
        fits = join(union, scopes[one]) and join(union, scopes[two])
        cells += size_of(factors, union)
        if cells > limit or not fits:
            return math.inf
        operands[table, 0], operands[table, 1] = one, two
        is_open[one], is_open[two], is_open[table] = False, False, True
        width = 0
        for variable in union[: width_of(union)]:  # one that no other table has is summed out
            own = variable - first
            uses[own] -= int(has(scopes[one], variable)) + int(has(scopes[two], variable))
            costs[own] = math.inf
            if uses[own] > 0:
                scopes[table, width] = variable
                uses[own] += 1
                width += 1
        for variable in scopes[table, :width]:
            members = _list_bucket(scopes[: table + 1], is_open, variable, bucket)
            size = _size_of_product(factors, scopes, bucket[:members], union)
            costs[variable - first] = size / factors.size[variable]
    return cells


@kernel
def choose_orders(factors: Factors, tables: Tables, limit: float, cells: np.ndarray) -> None:
    """Fill in the blank `tables`, always taking the variable whose elimination leaves the smallest table.

    Args:
        cells: `[groups]`, for the terms of all of each one's products, or infinity if those exceed the `limit`.
    """
    for group in range(len(cells)):
        low, high = tables.ptr[group], tables.ptr[group + 1]
        cells[group] = _order_group(
            borrowed(factors), group, borrowed(tables.scope[low:high]), tables.operands[low:high], limit
        )
