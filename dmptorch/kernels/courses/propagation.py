"""Belief propagation over courses. `inference.courses.reference` gives the equations."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.kernels.courses import tallies
from dmptorch.kernels.courses.tables import (
    Room,
    Table,
    later_weights,
    multiply,
    multiply_pairs,
    outgoing_hazards,
    own_weights,
    pair_before,
    parts_of,
    rescale,
    row_at,
    survivals,
    uncaused_by,
    vector,
)
from dmptorch.kernels.courses.tallies import CULPRIT, LEAK, UNCAUSED, UNSETTLED, VALUE, Tally
from dmptorch.kernels.courses.units import (
    ITEM,
    NEIGHBOUR,
    NODE,
    OUTGOING,
    PORT,
    TWIN,
    Cells,
    Unit,
    Units,
    background_cell,
    background_of,
    open_unit,
    ports_of,
    recovery_cell,
)
from dmptorch.kernels.jit import helper, inlined, kernel, summing
from dmptorch.kernels.lanes import WIDE, Pointer, address, skip, splat
from dmptorch.kernels.sums import Sums, add_products, point_to

_DAMPING = 0.4  # the share of the old message that a damped sweep keeps
_FIRST_HAZARD = 0.1  # with which a neighbour seems to transmit, before its first message


class Sweeps(NamedTuple):
    """The sweeps `first..last - 1` are run, or fewer if no belief moves by `tolerance`. Sweep 0 starts afresh."""

    first: int
    last: int
    tolerance: float
    damped_from: int


class Messages(NamedTuple):
    """Those of the unit in hand."""

    values: np.ndarray  # [1 + ports, 4, T + 1]: that of a neighbour that never activates, then that into each port
    pending: np.ndarray  # [items], how far an item's beliefs have moved since its last update


@inlined
def message_into(unit: Unit, messages: Pointer, port: int) -> Pointer:
    return messages if unit.port[port * PORT + NEIGHBOUR] < 0 else skip(messages, 4 * (unit.end + 1) * (port + 1))


@helper
def _reset(unit: Unit, messages: Pointer) -> None:
    end = unit.end
    for place in range(4 * (end + 1)):
        messages[place] = 0.0
    parts_of(messages, end)[2][end] = 1.0
    for port in range(ports_of(unit, unit.size - 1)[1]):
        if unit.port[port * PORT + NEIGHBOUR] >= 0:
            silent, sent, caused, uncaused = parts_of(message_into(unit, messages, port), end)
            for step in range(end + 1):
                silent[step], caused[step], uncaused[step] = step / (end + 1), 1 / (end + 1), 0.0
                sent[step] = _FIRST_HAZARD * silent[step] * (step < end)


@helper
def _belief(unit: Unit, i: int, table: Table, messages: Pointer) -> float:
    """Multiply all the messages into the table. Returns the logarithm of its scale."""
    low, high = ports_of(unit, i)
    scale = 0.0
    for port in range(low, high):
        scale += multiply(unit, table, port, port - low, message_into(unit, messages, port))
    return scale


@helper
def _cavity(table: Table, degree: int, place: int) -> Pointer:
    """The pair without the port number `place`. Ports must come last to first."""
    size, before = table.size, pair_before(table, place)
    if place == degree - 1:
        return before
    # The product of the later ports' messages takes turns between two tables.
    after, earlier = pair_before(table, degree + 1 + place % 2), pair_before(table, degree + 2 - place % 2)
    message, cavity = uncaused_by(table, place + 1), uncaused_by(table, degree + 1)
    if place == degree - 2:
        for course in range(size):
            after[course], after[size + course] = message[size + course], message[course]
    else:
        multiply_pairs(earlier, message, size, after)
    rescale(after, size)
    for course in range(size):
        cavity[course] = before[course] * (after[course] + after[size + course]) + before[size + course] * after[course]
    for course in range(size):
        cavity[size + course] = before[size + course] * after[size + course]
    return cavity


@inlined
def _still_trying(table: Table, cavity: Pointer, row: int, end: int) -> tuple[Pointer, Pointer, float, float]:
    """By step, the weights of a row's courses that try in it and that try last in it. Then the row's two sums."""
    _, s, first, last, shift = row_at(table, row)
    trying, stopping = vector(table, 6), vector(table, 7)
    whole = carried = cavity[end + shift] if last == end else 0.0
    without_cause = cavity[table.size + end + shift] if last == end else 0.0
    for step in range(min(last, end - 1), s, -1):
        own = cavity[step + shift] if step >= first else 0.0
        without_cause += cavity[table.size + step + shift] if step >= first else 0.0
        whole += own
        trying[step], stopping[step] = whole, own + carried
        carried = 0.0
    return trying, stopping, whole, without_cause


@summing
def _send(unit: Unit, table: Table, port: int, cavity: Pointer) -> Pointer:
    """The message out through a port, in scratch."""
    end = unit.end
    message, done = vector(table, 9), vector(table, 8)
    silent, sent, caused, uncaused = parts_of(message, end)
    for place in range(table.length + 4 * (end + 1)):
        done[place] = 0.0
    hazards, rows = outgoing_hazards(unit, table, port)
    for row in range(table.num_rows):
        t, s, _, last, _ = row_at(table, row)
        trying, stopping, whole, without_cause = _still_trying(table, cavity, row, end)
        caused[t] += whole
        uncaused[t] += without_cause
        for step in range(t + 1, s + 1):
            silent[step] += whole
        if s >= end - 1:
            done[s + 1] += whole
        spares, strikes = survivals(unit, table, hazards, rows, row)
        for step in range(s + 1, min(last, end - 1) + 1):
            sent[step] += trying[step] * strikes[step - s]
            silent[step] += trying[step] * spares[step - s]
            done[step + 1] += stopping[step] * spares[step - s]
    stopped = 0.0
    for step in range(end + 1):
        stopped += done[step]
        silent[step] += stopped
    return message


@summing
def _overlap(one: Pointer, two: Pointer, end: int, terms: Pointer) -> float:
    """The weight of a pair of neighbours, from their messages to each other. `terms` gets what multiplies `one`."""
    silent, sent, caused, uncaused = parts_of(two, end)
    of_silent, of_sent, of_caused, of_uncaused = parts_of(terms, end)
    for step in range(end + 1):
        of_silent[step] = caused[step]
        of_sent[step] = caused[step] + uncaused[step]
        of_caused[step] = silent[step] + sent[step] + caused[step]
        of_uncaused[step] = sent[step]
    whole = 0.0
    for place in range(4 * (end + 1)):
        whole += one[place] * terms[place]
    return whole


@summing
def _replace(unit: Unit, table: Table, old: Pointer, new: Pointer, back: Pointer, damping: float) -> float:
    """Put the `new` message in place of the `old`, and return how far that moves the pair's belief."""
    size = 4 * (unit.end + 1)
    terms = vector(table, 13)
    of_old, of_new = _overlap(old, back, unit.end, terms), _overlap(new, back, unit.end, terms)
    change = 1.0
    if of_old > 1e-290 and of_new > 1e-290:
        change = 0.0
        for place in range(size):
            before, after = old[place] / of_old, new[place] / of_new
            change += abs(after - before) * terms[place]
            new[place] = after + damping * (before - after)
    top = 0.0
    for place in range(size):
        top = max(top, new[place])
    for place in range(size if top > 0 else 0):
        old[place] = new[place] / top
    return change


@kernel
def settle(
    units: Units, cells: Cells, chance: np.ndarray, number: int, sweeps: Sweeps, state: Messages, room: Room
) -> bool:
    """Sweep over one unit, from its leaves to its first item and back. Returns whether its messages have settled."""
    unit = open_unit(units, cells, chance, number)
    messages, pending = address(state.values), address(state.pending)
    if sweeps.first == 0:
        _reset(unit, messages)
    for sweep in range(sweeps.first, sweeps.last):
        is_settled = sweep > 1
        for turn in range(unit.size if unit.size > 1 else 0):
            i = turn if sweep % 2 else unit.size - 1 - turn
            if sweep > 1 and pending[i] <= sweeps.tolerance:
                continue
            pending[i] = 0.0
            is_settled = False
            table = own_weights(unit, i, room)
            _belief(unit, i, table, messages)
            low, high = ports_of(unit, i)
            for port in range(high - 1, low - 1, -1):
                back = message_into(unit, messages, port)
                cavity = _cavity(table, high - low, port - low)
                j = unit.port[port * PORT + NEIGHBOUR]
                if j >= 0:
                    old = message_into(unit, messages, unit.port[port * PORT + TWIN])
                    damping = _DAMPING if sweep >= sweeps.damped_from else 0.0
                    change = _replace(unit, table, old, _send(unit, table, port, cavity), back, damping)
                    pending[j] += change
                    pending[i] += change * damping
        if is_settled:
            return True
    return False


@helper
def _count_edge(
    unit: Unit, table: Table, tally: Tally, port: int, number: int, cavity: Pointer, message: Pointer
) -> None:
    """The expected trials of the edge out through a port, which has that `number` among its item's."""
    size, spared, whole = table.size, uncaused_by(table, number), 0.0
    for course in range(size):
        whole += cavity[course] * spared[course] + (cavity[course] + cavity[size + course]) * spared[size + course]
    if not whole > 0:
        return
    end, ages = unit.end, unit.cells.ages
    _, _, caused, uncaused = parts_of(message, end)
    later = later_weights(unit, table, message)
    hazards, rows = outgoing_hazards(unit, table, port)
    used = min(rows, end) * ages
    successes, failures = skip(table.hazards, end * ages), skip(table.hazards, 2 * end * ages)
    for place in range(used):
        successes[place] = failures[place] = 0.0
    for row in range(table.num_rows):
        _, s, _, last, _ = row_at(table, row)
        trying, stopping, _, _ = _still_trying(table, cavity, row, end)
        last = min(last, end - 1)
        spares, _ = survivals(unit, table, hazards, rows, row)
        onward = 0.0  # the weight of all that follows a failed try, if the neighbour is still inactive
        for step in range(last, s, -1):
            place = (min(step, rows) - 1) * ages + min(step - s, ages) - 1
            onward += stopping[step] * later[step + 1] + trying[step] * caused[step]
            transmits = hazards[place] * trying[step] * (caused[step] + uncaused[step])
            successes[place] += spares[step - s - 1] * transmits
            failures[place] += spares[step - s] * onward
            onward = transmits + (1 - hazards[place]) * onward
    edge = unit.port[port * PORT + OUTGOING]
    for place in range(used):
        step, age = place // ages + 1, place % ages + 1
        tallies.add_step(unit, tally, edge, step, age, successes[place] / whole, failures[place] / whole)


@helper
def _count_law(tally: Tally, cell: int, ages: int, ended: Pointer, lasted: Pointer, end: int) -> None:
    """The trials of a duration, from the chances that it `ended` at each age, and that it `lasted` past the end."""
    outlived = successes = failures = 0.0
    for age in range(end - 1, 0, -1):
        outlived += lasted[age]
        successes += ended[age]
        failures += outlived
        outlived += ended[age]
        if age <= ages:
            tallies.add(tally, cell + age - 1, successes, failures)
            successes = failures = 0.0


@helper
def _count_item(unit: Unit, i: int, table: Table, tally: Tally, belief: Pointer, whole: float) -> float:
    """The expected trials of an item's own cells. Leaves its changes in scratch, and returns its share of the leak."""
    end, cells = unit.end, unit.cells
    for place in range(8 * table.length):
        table.vectors[place] = 0.0
    activation, onset, recovery = vector(table, 0), vector(table, 1), vector(table, 2)
    latency, still_latent, duration, still_infectious = (
        vector(table, 3),
        vector(table, 4),
        vector(table, 5),
        vector(table, 6),
    )
    struck = vector(table, 7)  # by the background
    uncaused = 0.0
    for row in range(table.num_rows):
        t, s, first, last, shift = row_at(table, row)
        of_row = without_cause = 0.0
        for e in range(first, last + 1):
            chance = belief[e + shift] / whole
            of_row += chance
            without_cause += belief[table.size + e + shift] / whole
            recovery[e] += chance
            if e < end:
                duration[e - s] += chance
            elif s < end:
                still_infectious[end - 1 - s] += chance
        activation[t] += of_row
        onset[s] += of_row
        if 0 < t < end:
            uncaused += without_cause * LEAK
            struck[t] += (of_row + without_cause) * background_of(unit, i, t)
        if s < end:
            latency[s - t] += of_row
        elif t < end:
            still_latent[end - 1 - t] += of_row
    tallies.add_start(unit, tally, i, activation[0], 1.0)
    inactive, successes, trials = activation[end], 0.0, 0.0
    for step in range(end - 1 if cells.background >= 0 else 0, 0, -1):
        inactive += activation[step]
        successes, trials = successes + struck[step], trials + inactive
        if step <= cells.background_rows:
            tallies.add(tally, unit.first_cell + background_cell(unit, i, step), successes, trials - successes)
            successes = trials = 0.0
    if cells.latent >= 0:
        _count_law(tally, unit.first_cell + cells.latent, cells.latent_ages, latency, still_latent, end)
    if cells.recovery >= 0:
        cell = unit.first_cell + recovery_cell(unit, i, 1)
        _count_law(tally, cell, cells.recovery_ages, duration, still_infectious, end)
    return uncaused


@kernel
def conclude(
    units: Units,
    cells: Cells,
    chance: np.ndarray,
    chosen: np.ndarray,
    weights: np.ndarray,
    share: float,
    sweeps: Sweeps,
    state: Messages,
    room: Room,
    sums: Sums,
    counting: bool,
    changes: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    """`settle` each `chosen` unit, and add that `share` of what its messages say. `changes` may be empty."""
    pointers, messages = point_to(sums), address(state.values)
    for number in chosen:
        outcome = skip(address(outcomes), number * tallies.OUTCOMES)
        outcome[UNSETTLED] = not settle(units, cells, chance, number, sweeps, state, room)
        unit = open_unit(units, cells, chance, number)
        tally = Tally(pointers, share * weights[units.cascade[number]])
        for i in range(unit.size):
            table = own_weights(unit, i, room)
            low, high = ports_of(unit, i)
            scale = _belief(unit, i, table, messages)
            belief = pair_before(table, high - low)
            whole = 0.0
            for course in range(table.size):
                whole += belief[course]
            if not whole > 0:
                outcome[VALUE] = -math.inf
                if table.size == 0 or outcome[CULPRIT] < 0:
                    outcome[CULPRIT] = unit.item[i * ITEM + NODE]
                continue
            outcome[VALUE] += share * (scale + math.log(whole) - tallies.log_never_struck(unit, i))
            outcome[UNCAUSED] += share * _count_item(unit, i, table, tally, belief, whole)
            if changes.size:
                out = tallies.changes_of(changes, units.cascade[number], unit, i)
                for kind in range(3):
                    for step in range(unit.end):
                        out[kind * changes.shape[3] + step] += share * vector(table, kind)[step]
            for port in range(high - 1, low - 1, -1):
                back = message_into(unit, messages, port)
                if unit.port[port * PORT + NEIGHBOUR] > i:
                    forth = message_into(unit, messages, unit.port[port * PORT + TWIN])
                    overlap = _overlap(forth, back, unit.end, vector(table, 13))
                    outcome[VALUE] -= share * math.log(overlap) if overlap > 0 else math.inf
                if counting:
                    _count_edge(unit, table, tally, port, port - low, _cavity(table, high - low, port - low), back)
        add_products(pointers, splat(tally.weight / len(WIDE), WIDE))
