"""The independent parts of some cascades, and what the kernels read from them.

A course is `(t, s, e)`: a node activates at `t`, is infectious at `s..e - 1`, and tries its neighbours at `s + 1..e`.
The end `T` stands for "not before T" in all three.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.data.contacts import Calendar
from dmptorch.data.observations.lab_tests import RECOVERED
from dmptorch.kernels.dynamics import search
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import Pointer, address, skip

NODE, EARLIEST, LATEST, RECORD, EARLIEST_RECOVERY, LATEST_RECOVERY = range(ITEM := 6)
"""The columns of `Units.item`. `RECORD` is a row of `Units.records`, or -1 if all times in range are alike."""
NEIGHBOUR, TWIN, INCOMING, OUTGOING = range(PORT := 4)
"""The columns of `Units.port`. Items and ports are numbered within their unit. The neighbour -1 never activates."""
SEEN_START = -1.0
"""In `Units.source`: the state at time 0 was seen, so the likelihood is conditional on it."""


class Units(NamedTuple):
    """An item is a node that may activate in a cascade, and a unit is a connected set of items.

    Within a unit, every item but the first has a neighbour before it.
    """

    ptr: np.ndarray  # [U + 1], into the items
    cascade: np.ndarray  # [U]
    end: np.ndarray  # [U]
    start: np.ndarray  # [U], on the calendar
    item: np.ndarray  # [items, ITEM]
    source: np.ndarray  # [items], the prior chance of being a source
    records: np.ndarray  # [rows, times], the likelihood of a record for each true time
    test_ptr: np.ndarray  # [items + 1]
    test_time: np.ndarray
    test_likelihood: np.ndarray  # [tests, 4]
    port_ptr: np.ndarray  # [items + 1]
    port: np.ndarray  # [ports, PORT]
    calendar: Calendar


class Cells(NamedTuple):
    """Where each kind of chance begins in `Dynamics.cells`, or -1 if there is none."""

    rows: int
    ages: int
    background: int
    background_rows: int
    recovery: int
    recovery_stride: int  # from one node's to the next; 0 if all share a law
    recovery_ages: int
    longest: int  # the age at which recovery is sure, or 0
    latent: int
    latent_ages: int
    source: int
    stride: int  # from one cascade's cells to the next; 0 if all share them
    by_step: bool  # whether the contacts of an edge in a step count as one trial


class Unit(NamedTuple):
    """One unit and its cascade's chances, as pointers."""

    size: int
    end: int
    start: int
    first_port: int
    first_cell: int
    item: Pointer
    source: Pointer
    records: Pointer
    record_width: int
    test_ptr: Pointer
    test_time: Pointer
    test_likelihood: Pointer
    port_ptr: Pointer
    port: Pointer
    has_calendar: bool
    calendar_ptr: Pointer
    step: Pointer
    tries: Pointer
    chance: Pointer
    cells: Cells


@helper
def open_unit(units: Units, cells: Cells, chance: np.ndarray, number: int) -> Unit:
    low = units.ptr[number]
    first_port = units.port_ptr[low]
    first_cell = units.cascade[number] * cells.stride
    return Unit(
        size=units.ptr[number + 1] - low,
        end=units.end[number],
        start=units.start[number],
        first_port=first_port,
        first_cell=first_cell,
        item=skip(address(units.item), low * ITEM),
        source=skip(address(units.source), low),
        records=address(units.records),
        record_width=units.records.shape[1],
        test_ptr=skip(address(units.test_ptr), low),
        test_time=address(units.test_time),
        test_likelihood=address(units.test_likelihood),
        port_ptr=skip(address(units.port_ptr), low),
        port=skip(address(units.port), first_port * PORT),
        has_calendar=len(units.calendar.ptr) > 0,
        calendar_ptr=address(units.calendar.ptr),
        step=address(units.calendar.step),
        tries=address(units.calendar.tries),
        chance=skip(address(chance), first_cell),
        cells=cells,
    )


@inlined
def ports_of(unit: Unit, i: int) -> tuple[int, int]:
    return unit.port_ptr[i] - unit.first_port, unit.port_ptr[i + 1] - unit.first_port


@inlined
def edge_cell(unit: Unit, edge: int, step: int, age: int) -> int:
    rows, ages = unit.cells.rows, unit.cells.ages
    return (edge * rows + min(step, rows) - 1) * ages + min(age, ages) - 1


@inlined
def recovery_cell(unit: Unit, i: int, age: int) -> int:
    cells = unit.cells
    return cells.recovery + unit.item[i * ITEM + NODE] * cells.recovery_stride + min(age, cells.recovery_ages) - 1


@inlined
def background_cell(unit: Unit, i: int, step: int) -> int:
    rows = unit.cells.background_rows
    return unit.cells.background + unit.item[i * ITEM + NODE] * rows + min(max(step, 1), rows) - 1


@inlined
def steps_in_row(unit: Unit, row: int, last: int) -> int:
    """How many of the steps `1..last` the background's `row`, counted from 1, serves."""
    return 1 if row < unit.cells.background_rows else last - row + 1


@inlined
def background_of(unit: Unit, i: int, step: int) -> float:
    return unit.chance[background_cell(unit, i, step)] if unit.cells.background >= 0 else 0.0


@inlined
def first_contact(unit: Unit, edge: int, step: int) -> int:
    """The place in the calendar of an edge's first contact from the cascade's `step` on."""
    return search(unit.step, unit.calendar_ptr[edge], unit.calendar_ptr[edge + 1], unit.start + step)


@inlined
def tries_at(unit: Unit, edge: int, step: int) -> int:
    """How many tries an edge has in a step."""
    if not unit.has_calendar:
        return 1
    place = first_contact(unit, edge, step)
    is_there = place < unit.calendar_ptr[edge + 1] and unit.step[place] == unit.start + step
    return unit.tries[place] if is_there else 0


@inlined
def in_tries(chance: float, tries: int) -> float:
    """The chance that one of so many tries succeeds."""
    return chance * tries if tries <= 1 else -math.expm1(tries * math.log1p(-chance))


@inlined
def hazard_at(unit: Unit, edge: int, step: int, age: int) -> float:
    """The chance that an edge, which may be -1, transmits in a step."""
    return 0.0 if edge < 0 else in_tries(unit.chance[edge_cell(unit, edge, step, age)], tries_at(unit, edge, step))


@helper
def entry(unit: Unit, i: int, time: int) -> float:
    """The chance of an item's record if it activated at `time`, times the prior on its start."""
    item = skip(unit.item, i * ITEM)
    if not item[EARLIEST] <= time <= item[LATEST]:
        return 0.0
    weight = 1.0 if item[RECORD] < 0 else unit.records[item[RECORD] * unit.record_width + time]
    chance = unit.chance[unit.cells.source + item[NODE]] if unit.cells.source >= 0 else unit.source[i]
    if chance == SEEN_START:
        return weight
    return weight * (chance if time == 0 else 1 - chance)


@helper
def fill_looks(unit: Unit, i: int, logs: bool, out: Pointer) -> None:
    """`out[4 * step + state]`, the likelihood of the item's tests and seen recovery, or its logarithm."""
    one, zero = (0.0, -math.inf) if logs else (1.0, 0.0)
    for place in range(4 * unit.end):
        out[place] = one
    for step in range(min(unit.item[i * ITEM + EARLIEST_RECOVERY], unit.end)):
        out[4 * step + RECOVERED] = zero
    latest = unit.item[i * ITEM + LATEST_RECOVERY]
    if latest < unit.end:
        for state in range(RECOVERED):
            out[4 * latest + state] = zero
    for test in range(unit.test_ptr[i], unit.test_ptr[i + 1]):
        for state in range(4):
            place, likelihood = 4 * unit.test_time[test] + state, unit.test_likelihood[4 * test + state]
            out[place] = out[place] + math.log(likelihood) if logs else out[place] * likelihood
