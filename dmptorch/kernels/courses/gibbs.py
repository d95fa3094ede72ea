"""Gibbs sampling of courses: each item's whole course is redrawn, given those of all the others."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dmptorch.data.observations.lab_tests import EXPOSED, INFECTIOUS, RECOVERED, SUSCEPTIBLE
from dmptorch.kernels.courses import tallies
from dmptorch.kernels.courses.histories import (
    Chances,
    History,
    age_behind,
    count_item,
    edge_pressure,
    history_at,
    log_cause,
    log_own,
    log_struck,
    outside_pressure,
    pressure_on,
    time_behind,
)
from dmptorch.kernels.courses.units import (
    EARLIEST,
    INCOMING,
    ITEM,
    LATEST,
    NEIGHBOUR,
    OUTGOING,
    PORT,
    TWIN,
    Cells,
    Unit,
    Units,
    entry,
    fill_looks,
    open_unit,
    ports_of,
    recovery_cell,
)
from dmptorch.kernels.jit import helper, inlined, kernel
from dmptorch.kernels.lanes import Pointer, address, skip
from dmptorch.kernels.random import stream, uniform

VECTORS = 9
"""Of scratch, each of `T + 1` numbers."""
UNPROMPTED, UNEXPLAINED = -1, -2
"""In place of an infecting edge: the item needs none or the background struck it, or nothing can have."""
_NEGLIGIBLE = -45.0  # a logarithm, beside the largest


class Room(NamedTuple):
    """One thread's scratch."""

    vectors: np.ndarray  # [VECTORS, T + 1]
    tries: np.ndarray  # [T + 1, K], the log weight that the neighbours give a try in each step and at each age
    ends: np.ndarray  # [onsets, durations + 1], the weight of each recovery given the onset
    starts: np.ndarray  # [times, L + 1], the weight of each activation and onset
    marks: np.ndarray  # [items]


class Output(NamedTuple):
    """What the sweeps add up. `counts` and `changes` may be empty."""

    counts: np.ndarray  # [cells, 2]
    changes: np.ndarray  # as in `tallies`, the sum over the sweeps
    uncaused: np.ndarray  # [units], in the last sweep


@helper
def _exponentiate(weights: Pointer, size: int) -> float:
    """From logarithms to chances that sum to 1. Returns the logarithm of their sum."""
    top, whole = -math.inf, 0.0
    for place in range(size):
        top = max(top, weights[place])
    for place in range(size):
        weights[place] = math.exp(weights[place] - top) if weights[place] > top + _NEGLIGIBLE else 0.0
        whole += weights[place]
    for place in range(size if whole > 0 else 0):
        weights[place] /= whole
    return top + math.log(whole)


@helper
def _choose(chances: Pointer, size: int, fraction: float) -> int:
    chosen = 0
    for place in range(size):
        if chances[place] > 0:
            chosen = place
            fraction -= chances[place]
            if fraction < 0:
                break
    return chosen


@helper
def _weigh_tries(unit: Unit, history: History, i: int, tries: Pointer) -> None:
    ages, first = unit.cells.ages, unit.item[i * ITEM + EARLIEST] + 1
    for place in range(first * ages, unit.end * ages):
        tries[place] = 0.0
    low, high = ports_of(unit, i)
    for port in range(low, high):
        ends = skip(unit.port, port * PORT)
        if ends[OUTGOING] < 0:
            continue
        time = time_behind(unit, history, port)
        for step in range(first, time):
            for age in range(ages):
                tries[step * ages + age] -= edge_pressure(unit, history, ends[OUTGOING], step, age + 1)
        if first <= time < unit.end:
            others = pressure_on(unit, history, ends[NEIGHBOUR], time, ends[TWIN])
            without = log_struck(others)
            for age in range(ages):
                own = edge_pressure(unit, history, ends[OUTGOING], time, age + 1)
                tries[time * ages + age] += log_struck(others + own) - without


@helper
def _weigh_times(unit: Unit, history: History, i: int, looks: Pointer, pressure: Pointer, out: Pointer) -> None:
    """The log weight of all that happens up to each time of activation."""
    earliest, latest = unit.item[i * ITEM + EARLIEST], unit.item[i * ITEM + LATEST]
    if earliest == latest:
        out[earliest] = 0.0
        return
    last = min(latest, unit.end - 1)
    for step in range(earliest, last + 1):
        pressure[step] = outside_pressure(unit, history, i, step) if step else 0.0
    low, high = ports_of(unit, i)
    for port in range(low, high):
        k, edge = unit.port[port * PORT + NEIGHBOUR], unit.port[port * PORT + INCOMING]
        if k >= 0 and edge >= 0:
            onset = history.courses[3 * k + 1]
            for step in range(max(onset + 1, earliest), min(history.courses[3 * k + 2], last) + 1):
                pressure[step] += edge_pressure(unit, history, edge, step, step - onset)
    waiting = 0.0
    for t in range(earliest, latest + 1):
        out[t] = waiting + math.log(entry(unit, i, t)) + (log_struck(pressure[t]) if 0 < t < unit.end else 0.0)
        if t < unit.end:
            waiting += looks[4 * t + SUSCEPTIBLE] - pressure[t]


@inlined
def _durations(unit: Unit, s: int) -> int:
    """How many ends an onset can have. They are consecutive, and the last may be the cascade's own."""
    if unit.cells.recovery < 0 or s == unit.end:
        return 1
    return min(unit.cells.longest, unit.end - s) if unit.cells.longest else unit.end - s


@inlined
def _first_end(unit: Unit, s: int) -> int:
    return unit.end if unit.cells.recovery < 0 else min(s + 1, unit.end)


@helper
def _weigh_ends(
    unit: Unit, history: History, i: int, s: int, looks: Pointer, recovered: Pointer, tries: Pointer, out: Pointer
) -> float:
    """The chances of the ends that follow an onset, and the log weight of them all."""
    end, ages, first, size = unit.end, unit.cells.ages, _first_end(unit, s), _durations(unit, s)
    infectious = out[0] = 0.0
    for e in range(s + 1, first + size):
        infectious += looks[4 * (e - 1) + INFECTIOUS]
        if e == end:
            out[e - first] = infectious
            break
        infectious += tries[e * ages + min(e - s, ages) - 1]
        if unit.cells.recovery >= 0:
            cell = recovery_cell(unit, i, e - s)
            out[e - first] = infectious + history.log_chance[cell] + recovered[e]
            infectious -= history.pressure[cell]
    return _exponentiate(out, size)


@helper
def _redraw(
    unit: Unit, history: History, i: int, room: Room, source_gain: float, random: Any, changes: Pointer, times: int
) -> Any:
    """`source_gain` is added to the log weight of time 0. With `times`, the chances are added to `changes`."""
    end, cells, length = unit.end, unit.cells, room.vectors.shape[1]
    earliest, latest = unit.item[i * ITEM + EARLIEST], unit.item[i * ITEM + LATEST]
    looks, tries, ends, starts = address(room.vectors), address(room.tries), address(room.ends), address(room.starts)
    recovered, before, after = skip(looks, 4 * length), skip(looks, 5 * length), skip(looks, 6 * length)
    width, onsets = room.ends.shape[1], cells.latent_ages + 1
    fill_looks(unit, i, True, looks)
    recovered[end] = 0.0
    for step in range(end - 1, earliest, -1):
        recovered[step] = recovered[step + 1] + looks[4 * step + RECOVERED]
    _weigh_tries(unit, history, i, tries)
    _weigh_times(unit, history, i, looks, after, before)
    before[earliest] += source_gain if earliest == 0 else 0.0
    last_onset = min(latest + cells.latent_ages, end)
    for s in range(earliest, last_onset + 1):
        after[s] = _weigh_ends(unit, history, i, s, looks, recovered, tries, skip(ends, (s - earliest) * width))
    for t in range(earliest, latest + 1):
        exposed = before[t]
        for s in range(t, t + onsets):
            weight = exposed if s <= end else -math.inf
            if cells.latent >= 0 and s < end:
                weight += history.log_chance[cells.latent + s - t - 1] if s > t else -math.inf
                exposed += looks[4 * s + EXPOSED] - (history.pressure[cells.latent + s - t - 1] if s > t else 0.0)
            starts[(t - earliest) * onsets + s - t] = weight + after[min(s, end)]
    size = (latest - earliest + 1) * onsets
    if not _exponentiate(starts, size) > -math.inf:
        return random
    for place in range(size if times else 0):
        t = earliest + place // onsets
        s = t + place % onsets
        if starts[place] > 0 and t < end:
            changes[tallies.ACTIVATION * times + t] += starts[place]
            if s < end:
                changes[tallies.ONSET * times + s] += starts[place]
                for e in range(_first_end(unit, s), min(_first_end(unit, s) + _durations(unit, s), end)):
                    changes[tallies.RECOVERY * times + e] += starts[place] * ends[(s - earliest) * width + e - s - 1]
    random, fraction = uniform(random)
    place = _choose(starts, size, fraction)
    t = earliest + place // onsets
    s = t + place % onsets
    random, fraction = uniform(random)
    e = _first_end(unit, s) + _choose(skip(ends, (s - earliest) * width), _durations(unit, s), fraction)
    history.courses[3 * i], history.courses[3 * i + 1], history.courses[3 * i + 2] = t, s, e
    return random


@helper
def _log_around(unit: Unit, history: History, one: int, two: int, room: Room) -> float:
    """Of all the factors that two neighbours' courses enter."""
    value, marks = 0.0, address(room.marks)
    for is_clearing in (False, True):
        for centre in (one, two):
            low, high = ports_of(unit, centre)
            for port in range(low, high):
                j = unit.port[port * PORT + NEIGHBOUR]
                if j >= 0:
                    if not (marks[j] or is_clearing):
                        value += log_own(unit, history, j, address(room.vectors)) + log_cause(unit, history, j)
                    marks[j] = not is_clearing
    return value


@inlined
def _exchange(courses: Pointer, one: int, two: int) -> None:
    for part in range(3):
        courses[3 * one + part], courses[3 * two + part] = courses[3 * two + part], courses[3 * one + part]


@helper
def _move_source(unit: Unit, history: History, i: int, room: Room, random: Any) -> Any:
    """Offer a source and a later neighbour each other's courses. One at a time, they could hardly change places."""
    low, high = ports_of(unit, i)
    for port in range(low, high):
        j = unit.port[port * PORT + NEIGHBOUR]
        if j < i or unit.item[j * ITEM + EARLIEST] or (history.courses[3 * i] == 0) == (history.courses[3 * j] == 0):
            continue
        first, last = ports_of(unit, j)
        random, fraction = uniform(random)
        if fraction * max(high - low, last - first) < 1:  # so that a hub makes one offer a sweep
            before = _log_around(unit, history, i, j, room)
            _exchange(history.courses, i, j)
            random, fraction = uniform(random)
            if not math.log(1 - fraction) < _log_around(unit, history, i, j, room) - before:
                _exchange(history.courses, i, j)
    return random


@kernel
def sample(
    units: Units,
    cells: Cells,
    chances: Chances,
    chosen: np.ndarray,
    weights: np.ndarray,
    courses: np.ndarray,
    sources: np.ndarray,
    sweeps: int,
    key: Any,
    room: Room,
    output: Output,
) -> None:
    """Move the `courses [items, 3]` of the `chosen` units on. `sources` counts those of each cascade, and follows."""
    gain_of_first = -math.log(max(chances.sourceless, 1e-100))
    times = output.changes.shape[3] if output.changes.size else 0
    for number in chosen:
        unit, cascade = open_unit(units, cells, chances.values[0], number), units.cascade[number]
        history = history_at(skip(address(courses), 3 * units.ptr[number]), chances, unit.first_cell)
        counts = skip(address(output.counts), 2 * unit.first_cell)
        random = stream(key, number)
        for _ in range(sweeps):
            for i in range(unit.size):
                sources[cascade] -= history.courses[3 * i] == 0
                gain = 0.0 if sources[cascade] else gain_of_first
                changes = tallies.changes_of(output.changes, cascade, unit, i)
                random = _redraw(unit, history, i, room, gain, random, changes, times)
                sources[cascade] += history.courses[3 * i] == 0
                if unit.item[i * ITEM + EARLIEST] == 0 < unit.item[i * ITEM + LATEST]:
                    random = _move_source(unit, history, i, room, random)
            output.uncaused[number] = 0.0
            for i in range(unit.size if output.counts.size else 0):
                random, lacks_cause = count_item(unit, history, i, random, counts, weights[cascade] / sweeps)
                output.uncaused[number] += lacks_cause


@kernel
def attribute(units: Units, cells: Cells, chances: Chances, histories: np.ndarray, key: Any, edges: np.ndarray) -> None:
    """Draw the `edges [histories, items]` that activated the items. Causes compete in proportion to their pressures."""
    for number in range(len(units.end)):
        unit, random = open_unit(units, cells, chances.values[0], number), stream(key, number)
        for row in range(len(histories)):
            first = row * histories.shape[1] + units.ptr[number]
            history = history_at(skip(address(histories), 3 * first), chances, unit.first_cell)
            found = skip(address(edges), first)
            for i in range(unit.size):
                found[i] = UNPROMPTED
                t = history.courses[3 * i]
                if not 0 < t < unit.end:
                    continue
                whole = outside_pressure(unit, history, i, t)
                low, high = ports_of(unit, i)
                for port in range(low, high):
                    age = age_behind(unit, history, port, t)
                    if age:
                        own = edge_pressure(unit, history, unit.port[port * PORT + INCOMING], t, age)
                        whole += own
                        random, fraction = uniform(random)
                        if fraction * whole < own:
                            found[i] = unit.port[port * PORT + INCOMING]
                if whole == 0:
                    found[i] = UNEXPLAINED
