"""The courses that an item's evidence allows, and one thread's scratch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.data.observations.lab_tests import INFECTIOUS, RECOVERED, SUSCEPTIBLE
from dmptorch.kernels.courses import tallies
from dmptorch.kernels.courses.tallies import Tally
from dmptorch.kernels.courses.units import (
    EARLIEST,
    EARLIEST_RECOVERY,
    ITEM,
    LATEST,
    LATEST_RECOVERY,
    Unit,
    background_cell,
    background_of,
    entry,
    fill_looks,
    steps_in_row,
)
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import Pointer, address, skip

VECTORS = 16
"""Of scratch, each of `T + 2` numbers, or of as many as there are thresholds."""
FIXED = -2
"""The column `TWIN` of a port whose neighbour has a known course holds `FIXED - (t * (T + 1) + e)`."""


class Table(NamedTuple):
    """The courses with `t` in `earliest..latest`, and for each `t` in turn, those with `e` in `first_end..last`."""

    earliest: int
    latest: int
    first: int
    last: int
    size: int


class Room(NamedTuple):
    tables: np.ndarray  # [items + 1, 3]: the number of an item's courses, and where its weights and its cavities begin
    own: np.ndarray  # for each item and course, the weight of its evidence
    cavities: np.ndarray  # for each port, `[OUTCOMES, courses]`; then as many again, for a copy
    pending: np.ndarray  # [items], how far an item's beliefs have moved since its last update
    messages: np.ndarray  # for each port of one item, `[OUTCOMES, courses]`; then one more
    forward: np.ndarray  # before each port of one item and after the last, `[states, courses]`; then two more
    vectors: np.ndarray  # [VECTORS, length]


class Space(NamedTuple):
    """A `Room` as pointers."""

    tables: Pointer
    own: Pointer
    cavities: Pointer
    pending: Pointer
    messages: Pointer
    forward: Pointer
    vectors: Pointer
    length: int


@helper
def open_room(room: Room) -> Space:
    return Space(
        address(room.tables),
        address(room.own),
        address(room.cavities),
        address(room.pending),
        address(room.messages),
        address(room.forward),
        address(room.vectors),
        room.vectors.shape[1],
    )


@inlined
def vector(space: Space, number: int) -> Pointer:
    """The last is `Reaction.resists`."""
    return skip(space.vectors, number * space.length)


@inlined
def first_end(table: Table, t: int, end: int) -> int:
    return min(max(t + 1, table.first), end)


@inlined
def single(t: int, e: int) -> Table:
    return Table(t, t, e, e, 1)


@inlined
def table_of(unit: Unit, space: Space, i: int) -> Table:
    item = skip(unit.item, i * ITEM)
    return Table(item[EARLIEST], item[LATEST], item[EARLIEST_RECOVERY], item[LATEST_RECOVERY], space.tables[3 * i])


@inlined
def own_weights(space: Space, i: int) -> Pointer:
    return skip(space.own, space.tables[3 * i + 1])


@inlined
def fixed_course(unit: Unit, twin: int) -> tuple[int, int]:
    if twin > FIXED:
        return unit.end, unit.end
    return (FIXED - twin) // (unit.end + 1), (FIXED - twin) % (unit.end + 1)


@helper
def course_at(table: Table, place: int, end: int) -> tuple[int, int]:
    for t in range(table.earliest, table.latest + 1):
        count = max(table.last - first_end(table, t, end) + 1, 0)
        if place < count:
            return t, first_end(table, t, end) + place
        place -= count
    return end, end


@helper
def place_of(table: Table, t: int, e: int, end: int) -> int:
    """Or -1 if the table lacks that course."""
    if not (table.earliest <= t <= table.latest and first_end(table, t, end) <= e <= table.last):
        return -1
    place = e - first_end(table, t, end)
    for earlier in range(table.earliest, t):
        place += max(table.last - first_end(table, earlier, end) + 1, 0)
    return place


@helper
def list_courses(unit: Unit, space: Space, outcomes: int) -> None:
    """Fill in `Room.tables` and `Room.own`."""
    end, looks, recovered = unit.end, space.vectors, vector(space, 4)
    place = cavities = 0
    for i in range(unit.size):
        table, is_tested = table_of(unit, space, i), unit.test_ptr[i] < unit.test_ptr[i + 1]
        space.tables[3 * i + 1], space.tables[3 * i + 2] = place, cavities
        if is_tested:
            fill_looks(unit, i, False, looks)
            recovered[end] = 1.0
            for step in range(end - 1, -1, -1):
                recovered[step] = recovered[step + 1] * looks[4 * step + RECOVERED]
        waiting = 1.0
        for t in range(0 if is_tested or unit.cells.background >= 0 else table.earliest, table.latest + 1):
            weight, lived = waiting * entry(unit, i, t), t
            for e in range(first_end(table, t, end), table.last + 1 if t >= table.earliest else 0):
                while is_tested and lived < e:
                    weight, lived = weight * looks[4 * lived + INFECTIOUS], lived + 1
                space.own[place] = weight * recovered[e] if is_tested else weight
                place += 1
            if t < end:
                waiting *= (looks[4 * t + SUSCEPTIBLE] if is_tested else 1.0) * (
                    1 - background_of(unit, i, t) * (t > 0)
                )
        space.tables[3 * i] = place - space.tables[3 * i + 1]
        cavities += outcomes * space.tables[3 * i] * (unit.port_ptr[i + 1] - unit.port_ptr[i])
    space.tables[3 * unit.size + 2] = cavities


@helper
def count_waiting(unit: Unit, tally: Tally, i: int, t: int, share: float) -> None:
    """The background's failures before a node's time."""
    for row in range(1, min(unit.cells.background_rows, t - 1) + 1):
        tallies.add(tally, unit.first_cell + background_cell(unit, i, row), 0.0, share * steps_in_row(unit, row, t - 1))
