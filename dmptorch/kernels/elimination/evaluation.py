"""Circuits on eight cascades at a time. A pass forward gives the sum, and one back each value's share of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.kernels.borrowing import borrowed
from dmptorch.kernels.elimination.circuits import (
    EDGE,
    FIRST,
    INPUTS,
    ONE,
    RECEIVER,
    SECOND,
    SENDER_TIME,
    SUM,
    TERMS,
    TIME,
    VALUE,
    VALUES,
    Circuits,
)
from dmptorch.kernels.elimination.ordering import Factors
from dmptorch.kernels.jit import helper, inlined, kernel
from dmptorch.kernels.lanes import WIDTH, address, load, skip, store

FAINTEST = 1e-250
"""A sum below which terms that underflowed could matter."""


class Columns(NamedTuple):
    """Some cascades for each group, which lie side by side.

    The chances are entries of one table. Entry 0 holds 0. Each edge then has `rows` runs of `2 * delays` entries, for
    the times of its sender, and each receiver one for the outside. A run holds for each delay the chance of no success
    before it, and that of the first success at it.
    """

    filled: np.ndarray  # [groups], the columns that hold a cascade
    end: np.ndarray  # [groups, columns]
    first: np.ndarray  # [receivers, columns], its first candidate time
    sent: np.ndarray  # [edges, columns], that of its sender
    rows: int
    delays: int


@inlined
def _entries(columns: Columns, edge: int, receiver: int, sender_time: int, time: int, end: int) -> tuple[int, int]:
    """Those of an input's two values, at the real times of its ends."""
    time = min(time, end)
    if edge < 0:
        before = 1 + 2 * ((len(columns.sent) * columns.rows + receiver) * columns.delays + time)
        return (before + 2, before + 1) if 0 < time < end else (0, before)
    run = edge * columns.rows + min(sender_time, columns.rows - 1)
    before = 1 + 2 * (run * columns.delays + max(time - sender_time, 0))
    return (before + 2, before + 1) if time < end else (before, 0)


@helper
def _list(circuits: Circuits, columns: Columns, group: int, low: int, high: int, entries: np.ndarray) -> None:
    """Fill in the `[inputs, 2, high - low]` entries of the table that a group reads in those columns."""
    first_input, end = circuits.ptr[group, INPUTS], address(columns.end[group])
    for number in range(circuits.ptr[group + 1, INPUTS] - first_input):
        own = circuits.inputs[first_input + number]
        edge, receiver, sender_place, place = own[EDGE], own[RECEIVER], own[SENDER_TIME], own[TIME]
        first = address(columns.first[receiver])
        sent = address(columns.sent[edge]) if edge >= 0 else first
        uncaused, caused = address(entries[number, 0]), address(entries[number, 1])
        for lane in range(high - low):
            column = low + lane
            uncaused[lane], caused[lane] = _entries(
                columns, edge, receiver, sent[column] + sender_place, first[column] + place, end[column]
            )


@kernel
def list_entries(circuits: Circuits, columns: Columns, entries: np.ndarray) -> None:
    """Those of all groups and columns, for an evaluation elsewhere."""
    for group in range(len(columns.filled)):
        own = borrowed(entries[circuits.ptr[group, INPUTS] :])
        _list(borrowed(circuits), borrowed(columns), group, 0, entries.shape[2], own)


@helper
def _exchange(
    inputs: np.ndarray, entries: np.ndarray, low: int, lanes: int, table: np.ndarray, values: np.ndarray, adds: bool
) -> None:
    """Read the inputs of the columns from `low` on from the table, or add them to it."""
    width = table.shape[1]
    own, stride = skip(address(table), low * (width > 1)), int(width > 1)
    for number in range(len(inputs)):
        entry, value = address(entries[number]), skip(address(values), inputs[number, VALUE] * WIDTH)
        for lane in range(lanes):
            uncaused, caused = entry[lane] * width + lane * stride, entry[WIDTH + lane] * width + lane * stride
            if adds:
                own[uncaused] += value[lane]
                own[caused] += value[WIDTH + lane]
            else:
                value[lane], value[WIDTH + lane] = own[uncaused], own[caused]


@helper
def _clear(values: np.ndarray) -> None:
    at = address(values)
    for place in range(values.size):
        at[place] = 0.0


@helper
def _forward(terms: np.ndarray, values: np.ndarray) -> None:
    at = address(values)
    for term in range(len(terms)):
        total = skip(at, terms[term, SUM] * WIDTH)
        one, two = load(skip(at, terms[term, FIRST] * WIDTH)), load(skip(at, terms[term, SECOND] * WIDTH))
        store(total, load(total) + one * two)


@helper
def _backward(terms: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> None:
    at, slope_at = address(values), address(slopes)
    for term in range(len(terms) - 1, -1, -1):
        slope = load(skip(slope_at, terms[term, SUM] * WIDTH))
        one, two = terms[term, FIRST] * WIDTH, terms[term, SECOND] * WIDTH
        store(skip(slope_at, one), load(skip(slope_at, one)) + slope * load(skip(at, two)))
        store(skip(slope_at, two), load(skip(slope_at, two)) + slope * load(skip(at, one)))


@kernel
def evaluate(
    factors: Factors,
    circuits_: Circuits,
    columns_: Columns,
    table_: np.ndarray,
    seen: np.ndarray,
    weights: np.ndarray,
    scratch: np.ndarray,
    entries_: np.ndarray,
    sums: np.ndarray,
    of_table_: np.ndarray,
    of_seen: np.ndarray,
) -> None:
    """Give the `[groups, columns]` sums, and add the slopes of their weighted logarithms in the table and in `seen`.

    Args:
        table_: `[entries, 1 or columns]`.
        seen: `[candidate times, columns]`.
        scratch: `[2, values of a group, WIDTH]`.
        entries_: `[inputs of a group, 2, WIDTH]`, more scratch.
        of_table_: without rows, if no slopes are wanted. A sum below `FAINTEST` adds none.
    """
    circuits, columns, table, of_table = borrowed(circuits_), borrowed(columns_), borrowed(table_), borrowed(of_table_)
    for group in range(len(columns.filled)):
        size, result = circuits.ptr[group + 1, VALUES] - circuits.ptr[group, VALUES], circuits.result[group]
        values, slopes, entries = borrowed(scratch[0, :size]), borrowed(scratch[1, :size]), borrowed(entries_)
        inputs = borrowed(circuits.inputs[circuits.ptr[group, INPUTS] : circuits.ptr[group + 1, INPUTS]])
        terms = circuits.terms[circuits.ptr[group, TERMS] : circuits.ptr[group + 1, TERMS]]
        first, last = circuits.seen_ptr[factors.ptr[group]], circuits.seen_ptr[factors.ptr[group + 1]]
        for low in range(0, columns.filled[group], WIDTH):
            lanes = min(columns.filled[group] - low, WIDTH)
            _clear(values)
            values[ONE] = 1.0
            _list(circuits, columns, group, low, low + lanes, entries)
            _exchange(inputs, entries, low, lanes, table, values, False)
            for row in range(first, last):
                for lane in range(lanes):
                    values[circuits.seen[row], lane] = seen[row, low + lane]
            _forward(terms, values)
            for lane in range(lanes):
                sums[group, low + lane] = values[result, lane]
            if not len(of_table):
                continue
            _clear(slopes)
            for lane in range(lanes):
                if values[result, lane] >= FAINTEST:
                    slopes[result, lane] = weights[group, low + lane] / values[result, lane]
            _backward(terms, values, slopes)
            _exchange(inputs, entries, low, lanes, of_table, slopes, True)
            for row in range(first, last):
                for lane in range(lanes):
                    of_seen[row, low + lane] = slopes[circuits.seen[row], lane]
