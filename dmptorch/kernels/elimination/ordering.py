"""The order in which to multiply a group's factors and sum out its variables.

A node activates when any of its causes succeeds. Its first cause to do so is a variable `c`, beside its time `t`: 0
stands for the outside and all senders of known time together, and `1, 2, ...` for the other senders. So each node has
a factor on `(t, c)`, and each edge from an unknown sender one on the sender's time, `t` and `c`. Every term is
positive, so nothing cancels however weak the couplings are.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.kernels.jit import helper, kernel

WIDEST = 24
"""The most variables of a table. The receiver `i` has the variables `2 i` for its time and `2 i + 1` for its cause."""


class Factors(NamedTuple):
    """Some groups of receivers, with the edges into each."""

    ptr: np.ndarray  # [groups + 1], into the receivers
    edge_ptr: np.ndarray  # [receivers + 1], into the edges
    sender: np.ndarray  # [edges], its number among the receivers, or -1 if its time is known
    size: np.ndarray  # [2 * receivers], of each variable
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
def _set_scope(factors: Factors, scope: np.ndarray, sender: int, receiver: int) -> None:
    """A variable with one value is left out."""
    width = 0
    for variable in (2 * sender, 2 * receiver, 2 * receiver + 1):
        if variable >= 0 and factors.size[variable] > 1:
            scope[width] = variable
            width += 1


@helper
def _bucket(
    factors: Factors, scopes: np.ndarray, is_open: np.ndarray, variable: int, union: np.ndarray
) -> tuple[float, int, int]:
    """The size of the product of the open tables with a variable, and the two smallest. -1 stands for any variable."""
    union[:] = -1
    fits, one, two, one_size, two_size = True, -1, -1, math.inf, math.inf
    for table in range(len(scopes)):
        if is_open[table] and (variable < 0 or has(scopes[table], variable)):
            fits &= join(union, scopes[table])
            size = size_of(factors, scopes[table])
            if size < one_size:
                one, two, one_size, two_size = table, one, size, one_size
            elif size < two_size:
                two, two_size = table, size
    return size_of(factors, union) if fits and two >= 0 else math.inf, one, two


@helper
def _order_group(factors: Factors, group: int, scopes: np.ndarray, operands: np.ndarray, limit: float) -> float:
    first, last, count = factors.ptr[group], factors.ptr[group + 1], 1
    for receiver in range(first, last):
        _set_scope(factors, scopes[count], -1, receiver)
        count += 1
        for edge in range(factors.edge_ptr[receiver], factors.edge_ptr[receiver + 1]):
            if factors.sender[edge] >= 0:
                _set_scope(factors, scopes[count], factors.sender[edge], receiver)
                count += 1
    is_open, union = np.zeros(len(scopes), np.bool_), np.empty(WIDEST, np.int32)
    uses, costs = np.zeros(2 * (last - first), np.int64), np.empty(2 * (last - first))
    for table in range(count):
        is_open[table] = True
        for place in range(width_of(scopes[table])):
            uses[scopes[table, place] - 2 * first] += 1
    for own in range(len(costs)):
        costs[own] = _bucket(factors, scopes[:count], is_open, 2 * first + own, union)[0]

    cells = 0.0
    for table in range(count, len(scopes)):
        best, least = -1, math.inf
        for own in range(len(costs)):
            if costs[own] < least:
                best, least = 2 * first + own, costs[own]
        _, one, two = _bucket(factors, scopes[:table], is_open, best, union)
        union[:] = -1
        fits = join(union, scopes[one]) and join(union, scopes[two])
        cells += size_of(factors, union)
        if cells > limit or not fits:
            return math.inf
        operands[table, 0], operands[table, 1] = one, two
        is_open[one], is_open[two], is_open[table] = False, False, True
        width = 0
        for variable in union[: width_of(union)]:  # one that no other table has is summed out
            own = variable - 2 * first
            uses[own] -= int(has(scopes[one], variable)) + int(has(scopes[two], variable))
            costs[own] = math.inf
            if uses[own] > 0:
                scopes[table, width] = variable
                uses[own] += 1
                width += 1
        for variable in scopes[table, :width]:
            costs[variable - 2 * first] = _bucket(factors, scopes[: table + 1], is_open, variable, union)[0]
    return cells


@kernel
def choose_orders(factors: Factors, tables: Tables, limit: float, cells: np.ndarray) -> None:
    """Fill in the blank `tables`, always taking the variable whose product is the smallest.

    Args:
        cells: `[groups]`, for the terms of all of each one's products, or infinity if those exceed the `limit`.
    """
    for group in range(len(cells)):
        low, high = tables.ptr[group], tables.ptr[group + 1]
        cells[group] = _order_group(factors, group, tables.scope[low:high], tables.operands[low:high], limit)
