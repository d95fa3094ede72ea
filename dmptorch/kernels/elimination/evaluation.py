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
    ZERO,
    Circuits,
)
from dmptorch.kernels.elimination.ordering import Factors
from dmptorch.kernels.jit import helper, inlined, kernel
from dmptorch.kernels.lanes import (
    WIDE,
    WIDTH,
    Pointer,
    address,
    fill,
    if_less,
    load,
    scalars,
    skip,
    splat,
    store,
    total,
    vectors,
)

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
        needs_cause = (time > 0) & (time < end)
        return (before + 2) * needs_cause, before + needs_cause
    run = edge * columns.rows + min(sender_time, columns.rows - 1)
    before, is_tried = 1 + 2 * (run * columns.delays + max(time - sender_time, 0)), time < end
    return before + 2 * is_tried, (before + 1) * is_tried


@inlined
def _list(circuits: Circuits, columns: Columns, group: int, low: int, count: int, entries: np.ndarray) -> None:
    """Fill in the `[inputs, 2, count]` entries of the table that a group reads in the columns from `low` on."""
    first_input, end = circuits.ptr[group, INPUTS], skip(address(columns.end[group]), low)
    for number in range(circuits.ptr[group + 1, INPUTS] - first_input):
        own = circuits.inputs[first_input + number]
        edge, receiver, sender_place, place = own[EDGE], own[RECEIVER], own[SENDER_TIME], own[TIME]
        first = skip(address(columns.first[receiver]), low)
        sent = skip(address(columns.sent[edge]), low) if edge >= 0 else first
        out = address(entries[number])
        for lane in range(count):
            out[lane], out[count + lane] = _entries(
                columns, edge, receiver, sent[lane] + sender_place, first[lane] + place, end[lane]
            )


@helper
def _flatten(entries: np.ndarray, inputs: int, low: int, table_width: int) -> None:
    """From the entries of the columns from `low` on to places in the flat table, if that has a column for each."""
    for number in range(inputs if table_width > 1 else 0):
        for half in range(2):
            for lane in range(entries.shape[2]):
                entries[number, half, lane] = entries[number, half, lane] * table_width + low + lane


@kernel
def list_entries(circuits: Circuits, columns: Columns, table_width: int, entries: np.ndarray) -> None:
    """The places in the flat table for all groups and columns, for an evaluation elsewhere."""
    for group in range(len(columns.filled)):
        own = borrowed(entries[circuits.ptr[group, INPUTS] :])
        _list(borrowed(circuits), borrowed(columns), group, 0, entries.shape[2], own)
    _flatten(borrowed(entries), len(entries), 0, table_width)


@inlined
def _read(inputs: np.ndarray, entries: Pointer, table: Pointer, values: Pointer) -> None:
    for number in range(len(inputs)):
        entry, lanes = skip(entries, 2 * WIDTH * number), scalars(skip(values, inputs[number, VALUE]))
        for lane in range(2 * WIDTH):
            lanes[lane] = table[entry[lane]]


@inlined
def _add_slopes(inputs: np.ndarray, entries: Pointer, table: Pointer, slopes: Pointer) -> None:
    """Lanes often share an entry, as on an edge between hidden nodes. Each would then wait for the last."""
    for number in range(2 * len(inputs)):
        entry, slope = skip(entries, WIDTH * number), skip(slopes, inputs[number // 2, VALUE] + number % 2)
        differences = 0
        for lane in range(WIDTH):
            differences |= entry[lane] ^ entry[0]
        if not differences:
            table[entry[0]] += total(slope[0])
            continue
        for lane in range(WIDTH):
            table[entry[lane]] += scalars(slope)[lane]


@helper
def _forward(terms: np.ndarray, values: Pointer) -> None:
    term = 0
    while term < len(terms):
        number, summed = terms[term, SUM], splat(0.0, values)
        while term < len(terms) and terms[term, SUM] == number:
            summed += values[terms[term, FIRST]] * values[terms[term, SECOND]]
            term += 1
        values[number] = summed


@helper
def _backward(terms: np.ndarray, values: Pointer, slopes: Pointer) -> None:
    for term in range(len(terms) - 1, -1, -1):
        slope, one, two = slopes[terms[term, SUM]], terms[term, FIRST], terms[term, SECOND]
        slopes[two] = slopes[two] + slope * values[one]
        if one != ONE:  # whose slope nobody needs, and for which each term would wait on the last
            slopes[one] = slopes[one] + slope * values[two]


@kernel
def evaluate(
    factors: Factors,
    circuits_: Circuits,
    columns_: Columns,
    table_: np.ndarray,
    seen_: np.ndarray,
    weights: np.ndarray,
    scratch: np.ndarray,
    entries_: np.ndarray,
    sums: np.ndarray,
    of_table_: np.ndarray,
    of_seen_: np.ndarray,
) -> None:
    """Give the `[groups, columns]` sums, and add the slopes of their weighted logarithms in the table and in `seen`.

    The columns must be a multiple of `WIDTH`. Those that hold no cascade need valid times, and the weight 0.

    Args:
        table_: `[entries, 1 or columns]`.
        seen_: `[candidate times, columns]`.
        scratch: `[2, values of a group, WIDTH]`.
        entries_: `[inputs of a group, 2, WIDTH]`, more scratch.
        of_table_: without rows, if no slopes are wanted. A sum below `FAINTEST` adds none.
    """
    circuits, columns, table, of_table = borrowed(circuits_), borrowed(columns_), borrowed(table_), borrowed(of_table_)
    seen, of_seen, entries = borrowed(seen_), borrowed(of_seen_), borrowed(entries_)
    for group in range(len(columns.filled)):
        size, result = circuits.ptr[group + 1, VALUES] - circuits.ptr[group, VALUES], circuits.result[group]
        values, slopes = vectors(address(scratch[0]), WIDE), vectors(address(scratch[1]), WIDE)
        inputs = borrowed(circuits.inputs[circuits.ptr[group, INPUTS] : circuits.ptr[group + 1, INPUTS]])
        terms = borrowed(circuits.terms[circuits.ptr[group, TERMS] : circuits.ptr[group + 1, TERMS]])
        first, last = circuits.seen_ptr[factors.ptr[group]], circuits.seen_ptr[factors.ptr[group + 1]]
        values[ZERO], values[ONE] = splat(0.0, WIDE), splat(1.0, WIDE)
        for low in range(0, columns.filled[group], WIDTH):
            _list(circuits, columns, group, low, WIDTH, entries)
            _flatten(entries, len(inputs), low, table.shape[1])
            _read(inputs, address(entries), address(table), values)
            for row in range(first, last):
                values[circuits.seen[row]] = load(skip(address(seen[row]), low))
            _forward(terms, values)
            store(skip(address(sums[group]), low), values[result])
            if not len(of_table):
                continue
            fill(slopes, 0, size, 0.0)
            weight = load(skip(address(weights[group]), low))
            slopes[result] = if_less(values[result], FAINTEST, 0.0, weight / values[result])
            _backward(terms, values, slopes)
            _add_slopes(inputs, address(entries), address(of_table), slopes)
            for row in range(first, last):
                store(skip(address(of_seen[row]), low), slopes[circuits.seen[row]])
