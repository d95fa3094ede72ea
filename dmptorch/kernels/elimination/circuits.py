"""An order of elimination, unrolled into terms `value[sum] += value[one] * value[two]`.

Two inputs stand for an edge, given the times of its ends: the chances that it has not transmitted through its
receiver's time, and that it first does so then. The outside acts as one more edge, from time 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.kernels.borrowing import borrowed
from dmptorch.kernels.elimination.ordering import WIDEST, Factors, Tables, join, next_unknown, size_of, width_of
from dmptorch.kernels.jit import helper, kernel

ZERO, ONE = 0, 1
"""The first two values of every group."""
UNCAUSED, CAUSED = range(2)
"""The order of an input's two values, and of those of a variable `y`."""

VALUES, INPUTS, TERMS = range(3)
VALUE, EDGE, SENDER_TIME, RECEIVER, TIME = range(5)
"""The columns of an input. Its edge is -1 for the outside, and its times are places among the candidate times."""
SUM, FIRST, SECOND, LEVEL = range(4)
"""The columns of a term. It needs only the sums of lower levels, and the terms of one sum adjoin."""


class Circuits(NamedTuple):
    """Each group numbers its values from 0."""

    ptr: np.ndarray  # [groups + 1, 3], into the `VALUES`, `INPUTS` and `TERMS` of all
    inputs: np.ndarray
    terms: np.ndarray
    seen_ptr: np.ndarray  # [receivers + 1], into `seen`
    seen: np.ndarray  # for each candidate time of each receiver, the value that holds the weight of its record
    result: np.ndarray  # [groups]


@helper
def _add_input(circuits: Circuits, used: np.ndarray, edge: int, sender_time: int, receiver: int, time: int) -> int:
    """Returns its first value."""
    row, value = circuits.inputs[used[INPUTS]], used[VALUES]
    row[VALUE], row[EDGE], row[SENDER_TIME], row[RECEIVER], row[TIME] = value, edge, sender_time, receiver, time
    used[INPUTS] += 1
    used[VALUES] += 2
    return value


@helper
def _add_term(circuits: Circuits, used: np.ndarray, total: int, one: int, two: int, level: int) -> int:
    """Returns the value of the sum, which is new if `total` is `ZERO`."""
    if one == ZERO or two == ZERO:
        return total
    if total == ZERO:
        total = used[VALUES]
        used[VALUES] += 1
    row = circuits.terms[used[TERMS]]
    row[SUM], row[FIRST], row[SECOND], row[LEVEL] = total, one, two, level
    used[TERMS] += 1
    return total


@helper
def _simplified(circuits: Circuits, used: np.ndarray, total: int, terms: int) -> int:
    """The newest sum, of so many terms. If it only multiplies a value by `ONE`, that value takes its place."""
    if terms != 1:
        return total
    one, two = circuits.terms[used[TERMS] - 1, FIRST], circuits.terms[used[TERMS] - 1, SECOND]
    if one != ONE and two != ONE:
        return total
    used[TERMS] -= 1
    used[VALUES] -= 1
    return two if one == ONE else one


@helper
def _add_total(circuits: Circuits, used: np.ndarray, first: int) -> int:
    """Of an input's values, at level 1. As a sum, it counts the try at an activation that has an earlier cause."""
    total = _add_term(circuits, used, ZERO, ONE, first + UNCAUSED, 1)
    return _add_term(circuits, used, total, ONE, first + CAUSED, 1)


@helper
def _own_factor(factors: Factors, circuits: Circuits, used: np.ndarray, receiver: int, cells: np.ndarray) -> int:
    """Fill in the `cells` of a receiver's table, and return its level."""
    has_more, level = next_unknown(factors, receiver, factors.edge_ptr[receiver]) >= 0, 1
    for time in range(factors.times[receiver]):
        outside, level = _add_input(circuits, used, -1, 0, receiver, time), 1
        seen = circuits.seen[circuits.seen_ptr[receiver] + time] = used[VALUES]
        used[VALUES] += 1
        uncaused = _add_term(circuits, used, ZERO, seen, outside + UNCAUSED, level)
        caused = _add_term(circuits, used, ZERO, seen, outside + CAUSED, level)
        for edge in range(factors.edge_ptr[receiver], factors.edge_ptr[receiver + 1]):
            if factors.sender[edge] < 0:
                known, level = _add_input(circuits, used, edge, 0, receiver, time), level + 1
                total = _add_total(circuits, used, known)
                caused = _add_term(circuits, used, ZERO, caused, total, level)
                caused = _add_term(circuits, used, caused, uncaused, known + CAUSED, level)
                uncaused = _add_term(circuits, used, ZERO, uncaused, known + UNCAUSED, level)
        if has_more:
            cells[2 * time + UNCAUSED], cells[2 * time + CAUSED] = uncaused, caused
        else:
            cells[time] = caused
    return level


@helper
def _edge_factor(
    factors: Factors, circuits: Circuits, used: np.ndarray, edge: int, receiver: int, cells: np.ndarray
) -> None:
    """Fill in the `cells` of the table of an edge. After a receiver's last one, some cause must have succeeded."""
    sender, has_more, cell = factors.sender[edge], next_unknown(factors, receiver, edge + 1) >= 0, 0
    for sender_time in range(factors.times[sender]):
        for time in range(factors.times[receiver]):
            uncaused, caused, total = ONE, ZERO, ONE
            if sender_time < time or not (factors.is_free[sender] and factors.is_free[receiver]):
                first = _add_input(circuits, used, edge, sender_time, receiver, time)
                uncaused, caused, total = first + UNCAUSED, first + CAUSED, _add_total(circuits, used, first)
            if has_more:
                cells[cell], cells[cell + 1], cells[cell + 2], cells[cell + 3] = uncaused, caused, ZERO, total
            else:
                cells[cell], cells[cell + 1] = caused, total
            cell += 4 if has_more else 2


@helper
def _multiply(
    factors: Factors,
    circuits: Circuits,
    used: np.ndarray,
    scopes: np.ndarray,
    tables: tuple[int, int, int],
    start: np.ndarray,
    cells: np.ndarray,
    level: int,
) -> None:
    """The terms of the first of three `tables`, from the other two. Each one's `cells` begin at its `start`."""
    union, strides = np.full(WIDEST, -1, np.int32), np.zeros((WIDEST, 3), np.int64)
    for table in tables:  # the variables that are summed out come last, and so run fastest
        join(union, scopes[table])
    width, digits = width_of(union), np.zeros(WIDEST, np.int64)
    for number in (1, 2):
        scope, stride = scopes[tables[number]], 1
        for own in range(width_of(scope) - 1, -1, -1):
            for place in range(width):
                strides[place, number] += stride * (union[place] == scope[own])
            stride *= factors.size[scope[own]]
    one, two = start[tables[1]], start[tables[2]]
    summands = int(size_of(factors, union)) // (start[tables[0] + 1] - start[tables[0]])
    for cell in range(start[tables[0]], start[tables[0] + 1]):
        total, first_term = ZERO, used[TERMS]
        for _ in range(summands):
            total = _add_term(circuits, used, total, cells[one], cells[two], level)
            for place in range(width - 1, -1, -1):  # count on, as an odometer does
                turns_over = digits[place] + 1 == factors.size[union[place]]
                change = -digits[place] if turns_over else 1
                digits[place] += change
                one += change * strides[place, 1]
                two += change * strides[place, 2]
                if not turns_over:
                    break
        cells[cell] = _simplified(circuits, used, total, used[TERMS] - first_term)


@kernel
def unroll(factors_: Factors, tables: Tables, circuits_: Circuits) -> None:
    """Fill in blank circuits that have room enough."""
    factors, circuits = borrowed(factors_), borrowed(circuits_)
    used = np.zeros(3, np.int64)
    for group in range(len(circuits.result)):
        low, high = tables.ptr[group], tables.ptr[group + 1]
        scopes, operands = tables.scope[low:high], tables.operands[low:high]
        start, level = np.zeros(len(scopes) + 1, np.int64), np.zeros(len(scopes), np.int64)
        for table in range(len(scopes)):
            start[table + 1] = start[table] + int(size_of(factors, scopes[table]))
        cells = np.zeros(start[-1], np.int64)  # the value that each holds
        cells[0], used[VALUES], count = ONE, ONE + 1, 1
        for receiver in range(factors.ptr[group], factors.ptr[group + 1]):
            level[count] = _own_factor(factors, circuits, used, receiver, cells[start[count] :])
            count += 1
            for edge in range(factors.edge_ptr[receiver], factors.edge_ptr[receiver + 1]):
                if factors.sender[edge] >= 0:
                    _edge_factor(factors, circuits, used, edge, receiver, cells[start[count] :])
                    level[count] = 1
                    count += 1
        for table in range(count, len(scopes)):
            one, two = operands[table, 0], operands[table, 1]
            level[table] = 1 + max(level[one], level[two])
            _multiply(factors, circuits, used, scopes, (table, one, two), start, cells, level[table])
        circuits.result[group] = cells[-1]
        circuits.ptr[group + 1, VALUES] = circuits.ptr[group, VALUES] + used[VALUES]
        circuits.ptr[group + 1, INPUTS], circuits.ptr[group + 1, TERMS] = used[INPUTS], used[TERMS]


@helper
def _count_levels(circuits: Circuits, term_ptr: np.ndarray, sum_ptr: np.ndarray) -> None:
    for group in range(len(circuits.result)):
        last_sum = -1
        for term in range(circuits.ptr[group, TERMS], circuits.ptr[group + 1, TERMS]):
            level = circuits.terms[term, LEVEL]
            term_ptr[level + 1] += 1
            sum_ptr[level + 1] += circuits.terms[term, SUM] != last_sum
            last_sum = circuits.terms[term, SUM]
    for level in range(1, len(term_ptr)):
        term_ptr[level] += term_ptr[level - 1]
        sum_ptr[level] += sum_ptr[level - 1]


@kernel
def sort_by_level(
    circuits: Circuits, term_ptr: np.ndarray, sum_ptr: np.ndarray, terms: np.ndarray, sums: np.ndarray
) -> None:
    """Put the terms and the sums of all groups in the order of their levels, with one numbering of all values.

    Args:
        term_ptr, sum_ptr: zeros, for where each level begins.
        terms: `[3, terms]`, for the place of each one's sum within its level, and its two factors.
    """
    _count_levels(borrowed(circuits), term_ptr, sum_ptr)
    listed, next_term, next_sum = borrowed(circuits.terms), term_ptr.copy(), sum_ptr.copy()
    for group in range(len(circuits.result)):
        first_value, last_sum = circuits.ptr[group, VALUES], -1
        for term in range(circuits.ptr[group, TERMS], circuits.ptr[group + 1, TERMS]):
            level = listed[term, LEVEL]
            if listed[term, SUM] != last_sum:
                last_sum = listed[term, SUM]
                sums[next_sum[level]] = first_value + last_sum
                next_sum[level] += 1
            place = next_term[level]
            terms[SUM, place] = next_sum[level] - 1 - sum_ptr[level]
            terms[FIRST, place] = first_value + listed[term, FIRST]
            terms[SECOND, place] = first_value + listed[term, SECOND]
            next_term[level] += 1
