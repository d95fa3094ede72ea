"""One item's weights over all its courses, and the products of those with its messages.

The courses that share `t` and `s` form a row, along which `e` runs. A message is the four vectors `V, D, C, B` of
`inference.courses.reference`, each over `0..T`, and a weight is a pair as in `inference.factors`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.data.observations.lab_tests import EXPOSED, INFECTIOUS, RECOVERED, SUSCEPTIBLE
from dmptorch.kernels.courses.tallies import LEAK
from dmptorch.kernels.courses.units import (
    EARLIEST,
    ITEM,
    LATEST,
    OUTGOING,
    PORT,
    Unit,
    background_of,
    edge_cell,
    entry,
    fill_looks,
    first_contact,
    in_tries,
    recovery_cell,
)
from dmptorch.kernels.jit import helper, inlined, summing
from dmptorch.kernels.lanes import Pointer, address, skip

TIME, ONSET_TIME, FIRST_END, OFFSET = range(ROW := 4)
"""The columns of `Room.rows`. A row's courses are `OFFSET` up to that of the next row."""
VECTORS = 20
"""Of scratch, each of `T + 2` numbers."""
_RANGE = 1e20  # outside which a table is scaled back to 1


class Room(NamedTuple):
    """One thread's scratch."""

    rows: np.ndarray  # [rows + 1, ROW]
    tables: np.ndarray  # for each port, the pair before it and its message; then two more pairs
    vectors: np.ndarray  # [VECTORS, T + 2]
    hazards: np.ndarray  # [3, T, K]: an edge's hazards, and its successes and failures


class Table(NamedTuple):
    """An item's courses, and pointers into the `Room`."""

    num_rows: int
    size: int
    rows: Pointer
    weights: Pointer
    vectors: Pointer
    length: int  # of a vector
    hazards: Pointer


@inlined
def vector(table: Table, number: int) -> Pointer:
    return skip(table.vectors, number * table.length)


@inlined
def pair_before(table: Table, place: int) -> Pointer:
    """The own weights times the messages of the first `place` ports: `size` caused, then `size` uncaused."""
    return skip(table.weights, 4 * place * table.size)


@inlined
def uncaused_by(table: Table, place: int) -> Pointer:
    """The message of the port number `place` for each course: `size` uncaused, then `size` caused."""
    return skip(table.weights, (4 * place + 2) * table.size)


@inlined
def row_at(table: Table, row: int) -> tuple[int, int, int, int, int]:
    """`t`, `s`, the first and the last `e`, and the number that gives a course's place when added to its `e`."""
    rows = skip(table.rows, row * ROW)
    first, offset = rows[FIRST_END], rows[OFFSET]
    return rows[TIME], rows[ONSET_TIME], first, first + rows[ROW + OFFSET] - offset - 1, offset - first


@helper
def own_weights(unit: Unit, i: int, room: Room) -> Table:
    """List the courses that the item's own evidence allows, with their weights as `pair_before` the first port."""
    end, cells, length = unit.end, unit.cells, room.vectors.shape[1]
    rows, weights, looks = address(room.rows), address(room.tables), address(room.vectors)
    once_recovered = skip(looks, 4 * length)
    fill_looks(unit, i, False, looks)
    once_recovered[end] = 1.0
    for step in range(end - 1, -1, -1):
        once_recovered[step] = once_recovered[step + 1] * looks[4 * step + RECOVERED]
    num_rows = size = 0
    waiting = 1.0
    for t in range(unit.item[i * ITEM + LATEST] + 1):
        exposed = waiting * entry(unit, i, t) if t >= unit.item[i * ITEM + EARLIEST] else 0.0
        if t < end:
            waiting *= looks[4 * t + SUSCEPTIBLE] * (1 - background_of(unit, i, t) if t else 1.0)
        for s in range(t, min(t + cells.latent_ages, end) + 1):
            infectious = exposed
            if cells.latent >= 0 and s < end:
                leaves = unit.chance[cells.latent + s - t - 1] if s > t else 0.0
                infectious *= leaves
                exposed *= (1 - leaves) * looks[4 * s + EXPOSED]
            begin = kept = size
            first = end
            for e in range(min(s + 1, end), end + 1):
                if infectious == 0:
                    break
                if s < end:
                    infectious *= looks[4 * (e - 1) + INFECTIOUS]
                weight = infectious
                if e < end:
                    leaves = unit.chance[recovery_cell(unit, i, e - s)] if cells.recovery >= 0 else 0.0
                    weight *= leaves * once_recovered[e]
                    infectious *= 0.0 if e - s == cells.longest else 1 - leaves
                if weight > 0 or size > begin:
                    first = min(first, e)
                    weights[size] = weight
                    size += 1
                    kept = size if weight > 0 else kept
            size = kept
            if size > begin:
                row = skip(rows, num_rows * ROW)
                row[TIME], row[ONSET_TIME], row[FIRST_END], row[OFFSET] = t, s, first, begin
                num_rows += 1
    rows[num_rows * ROW + OFFSET] = size
    table = Table(num_rows, size, rows, weights, looks, length, address(room.hazards))
    for number in range(num_rows):
        t, _, first, last, shift = row_at(table, number)
        struck = background_of(unit, i, t) + LEAK if 0 < t < end else 1.0
        for course in range(first + shift, last + shift + 1):
            weights[size + course] = weights[course] * (1 - struck)
            weights[course] *= struck
    return table


@helper
def outgoing_hazards(unit: Unit, table: Table, port: int) -> tuple[Pointer, int]:
    """`[rows, K]` hazards of the edge out through a port, and that number of rows."""
    edge, ages = unit.port[port * PORT + OUTGOING], unit.cells.ages
    if edge >= 0 and not unit.has_calendar:
        return skip(unit.chance, edge_cell(unit, edge, 1, 1)), unit.cells.rows
    rows = 1 if edge < 0 else unit.end
    for place in range(rows * ages):
        table.hazards[place] = 0.0
    if edge >= 0:
        for contact in range(first_contact(unit, edge, 1), first_contact(unit, edge, unit.end)):
            step = unit.step[contact] - unit.start
            for age in range(ages):
                chance = unit.chance[edge_cell(unit, edge, step, age + 1)]
                table.hazards[(step - 1) * ages + age] = in_tries(chance, unit.tries[contact])
    return table.hazards, rows


@inlined
def survivals(unit: Unit, table: Table, hazards: Pointer, rows: int, row: int) -> tuple[Pointer, Pointer]:
    """By the age in a row of courses: that an edge has not transmitted through it, and that it first does so at it.

    Rows must come in order, since steady hazards give all the answer of the first.
    """
    spares, strikes, ages = vector(table, 18), vector(table, 19), unit.cells.ages
    if rows > 1 or row == 0:
        _, s, _, last, _ = row_at(table, row)
        survival = spares[0] = 1.0
        for age in range(1, min(last, unit.end - 1) - s + 1 if rows > 1 else unit.end):
            hazard = hazards[(min(s + age, rows) - 1) * ages + min(age, ages) - 1]
            strikes[age] = survival * hazard
            survival *= 1 - hazard
            spares[age] = survival
    return spares, strikes


@inlined
def parts_of(message: Pointer, end: int) -> tuple[Pointer, Pointer, Pointer, Pointer]:
    return message, skip(message, end + 1), skip(message, 2 * (end + 1)), skip(message, 3 * (end + 1))


@helper
def later_weights(unit: Unit, table: Table, message: Pointer) -> Pointer:
    """The weight that the neighbour activates from each step on, without this item's help."""
    _, _, caused, _ = parts_of(message, unit.end)
    later = vector(table, 5)
    later[unit.end + 1] = 0.0
    for step in range(unit.end, -1, -1):
        later[step] = later[step + 1] + caused[step]
    return later


@summing
def rescale(pair: Pointer, size: int) -> float:
    """Keep a pair within range. Returns the logarithm of what it was divided by."""
    whole = 0.0
    for course in range(2 * size):
        whole += pair[course]
    if whole == 0 or 1 / _RANGE < whole < _RANGE:
        return 0.0
    for course in range(2 * size):
        pair[course] /= whole
    return math.log(whole)


@helper
def multiply_pairs(pair: Pointer, message: Pointer, size: int, out: Pointer) -> None:
    """One flat loop for each half, since short rows would leave the vectors idle. `out` must be apart from both."""
    for course in range(size):
        struck = message[size + course]
        out[course] = pair[course] * (message[course] + struck) + pair[size + course] * struck
    for course in range(size):
        out[size + course] = pair[size + course] * message[course]


@helper
def multiply(unit: Unit, table: Table, port: int, place: int, message: Pointer) -> float:
    """Make the pair after the item's port number `place` from the one before it. Returns as `rescale` does."""
    end, size = unit.end, table.size
    silent, sent, caused, uncaused = parts_of(message, end)
    later = later_weights(unit, table, message)
    hazards, rows = outgoing_hazards(unit, table, port)
    before, after, spared = pair_before(table, place), pair_before(table, place + 1), uncaused_by(table, place)
    for row in range(table.num_rows):
        t, s, first, last, shift = row_at(table, row)
        settled = silent[t]  # the neighbour came first, or has activated by now
        for step in range(t, s + 1):
            settled += caused[step]
        spares, strikes = survivals(unit, table, hazards, rows, row)
        value, struck = settled + later[s + 1], sent[t]
        for step in range(s + 1, min(last, end - 1) + 1):
            settled += spares[step - s - 1] * caused[step] + strikes[step - s] * uncaused[step]
            value = settled + spares[step - s] * later[step + 1]
            if step >= first:
                spared[step + shift], spared[size + step + shift] = value, struck
        if last == end:
            spared[end + shift], spared[size + end + shift] = value, struck
    multiply_pairs(before, spared, size, after)
    return rescale(after, size)
