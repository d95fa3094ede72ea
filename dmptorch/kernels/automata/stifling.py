"""Messages along a link whose edges also stifle. That ties the whole courses of its ends together.

A course is `(t, e)`: the node activates at `t`, and spreads in the steps `t + 1..e`. A message is its sender's cavity,
by outcome and course, so receiving one sums over pairs of courses. The hazard must be the same in every step.
"""

from __future__ import annotations

import numpy as np

from dmptorch.kernels.automata.arrivals import NOW, OUTCOMES, SILENT, STIFLES, Workspace, clear
from dmptorch.kernels.automata.courses import COURSES, Tree
from dmptorch.kernels.automata.tables import Layout, Process, Record
from dmptorch.kernels.automata.tally import Tally, add
from dmptorch.kernels.jit import helper, inlined, summing

INCOMING, OUTGOING, STIFLING = range(3)
"""The rows of `powers [3, steps + 1]`, the chances that so many tries of each kind all fail."""


@inlined
def width_of(item: Record) -> int:
    """Of the item's messages."""
    return (item.latest - item.earliest + 1) * (item.end + 1)


@inlined
def _tries(begin: int, stop: int, exposed_from: int, event: int, end: int) -> tuple[int, bool]:
    """Of a sender that spreads in `begin + 1..stop`, on a receiver that is exposed in `exposed_from + 1..event`.

    Returns the number before the receiver's `event`, and whether there is one more in that step.
    """
    after = max(begin, exposed_from)
    return max(min(stop, event - 1, end - 1) - after, 0), after < event <= min(stop, end - 1)


@inlined
def _outcomes(powers: np.ndarray, row: int, chance: float, tries: int, is_tried: bool) -> tuple[float, float]:
    """The chances that none of the `_tries` succeeds, and that only the last does."""
    return powers[row, tries] * (1 - chance * is_tried), powers[row, tries] * chance * is_tried


@summing
def receive(
    process: Process,
    layout: Layout,
    work: Workspace,
    tally: Tally,
    tree: Tree,
    item: Record,
    place: int,
    history: np.ndarray,
    message: np.ndarray,
    at: int,
    powers: np.ndarray,
    counts: bool,
) -> None:
    """The weights of the outcomes at the item's port `place`. Or with `counts`, the trials of its incoming edge."""
    port, end, row = layout.ports[item.first_port + place], item.end, place * OUTCOMES
    neighbour = layout.items[port.neighbour]
    told_cell, stifled_cell = item.first_cell + port.incoming, item.first_cell + process.infections[1].cell
    told = process.chance[told_cell] if port.incoming >= 0 else 0.0
    tells = process.chance[item.first_cell + port.outgoing] if port.outgoing >= 0 else 0.0
    sigma = process.chance[stifled_cell]
    powers[INCOMING, 0] = powers[OUTGOING, 0] = powers[STIFLING, 0] = 1.0
    for tries in range(end):
        powers[INCOMING, tries + 1] = powers[INCOMING, tries] * (1 - told)
        powers[OUTGOING, tries + 1] = powers[OUTGOING, tries] * (1 - tells)
        powers[STIFLING, tries + 1] = powers[STIFLING, tries] * (1 - sigma)
    if not counts:
        clear(work.outcomes, row, OUTCOMES, tree.size[COURSES])

    first_time, last_time, known_stop = neighbour.earliest, neighbour.latest, -1
    if port.twin < 0:  # its course is known, and its own factor lies in another component
        first_time = known_stop = end
        for step in range(end - 1, 0, -1):
            if process.moves[history[port.neighbour, step]].role:
                first_time, known_stop = step - 1, step if first_time == end else known_stop
        last_time = first_time
    tellings = untold = stiflings = unstifled = 0.0
    for time in range(first_time, last_time + 1):
        for stop in range(min(time + 1, end), end + 1):
            column = at + (time - first_time) * (end + 1) + stop
            silent = now = stifles = both = 1.0 * (stop == known_stop)
            if port.twin >= 0:
                silent, now = message[SILENT, column], message[NOW, column]
                stifles, both = message[STIFLES, column], message[STIFLES + NOW, column]
            if silent + now + stifles + both == 0:
                continue
            for number in range(tree.size[COURSES]):
                own = tree.courses[number]
                tries, is_tried = _tries(own.time, own.stop, 0, time, end)
                misses, hits = _outcomes(powers, OUTGOING, tells, tries, is_tried)
                tries, is_tried = _tries(own.time, own.stop, time, stop, end) if port.outgoing >= 0 else (0, False)
                spares, stops = _outcomes(powers, STIFLING, sigma, tries, is_tried)
                weight = spares * (misses * silent + hits * now) + stops * (misses * stifles + hits * both)

                tries, is_tried = _tries(time, stop, 0, own.time, end)
                misses, hits = _outcomes(powers, INCOMING, told, tries, is_tried)
                meetings, is_met = _tries(time, stop, own.time, own.stop, end) if port.incoming >= 0 else (0, False)
                spares, stops = _outcomes(powers, STIFLING, sigma, meetings, is_met)
                neither, only_told = weight * misses * spares, weight * hits * spares
                only_stopped, told_and_stopped = weight * misses * stops, weight * hits * stops
                if counts:
                    neither *= work.cavity[row + SILENT, number]
                    only_told *= work.cavity[row + NOW, number]
                    only_stopped *= work.cavity[row + STIFLES, number]
                    told_and_stopped *= work.cavity[row + STIFLES + NOW, number]
                    total = neither + only_told + only_stopped + told_and_stopped
                    tellings += only_told + told_and_stopped
                    untold += total * tries + (neither + only_stopped) * is_tried
                    stiflings += only_stopped + told_and_stopped
                    unstifled += total * meetings + (neither + only_told) * is_met
                else:
                    work.outcomes[row + SILENT, number] += neither
                    work.outcomes[row + NOW, number] += only_told
                    work.outcomes[row + STIFLES, number] += only_stopped
                    work.outcomes[row + STIFLES + NOW, number] += told_and_stopped
    if counts and port.incoming >= 0:
        add(tally, told_cell, tellings, untold)
        add(tally, stifled_cell, stiflings, unstifled)


@helper
def by_course(tree: Tree, item: Record, table: np.ndarray, place: int, out: np.ndarray) -> None:
    """A port's rows of a table, in the form of a message."""
    clear(out, 0, OUTCOMES, width_of(item))
    for number in range(tree.size[COURSES]):
        course = tree.courses[number]
        for outcome in range(OUTCOMES):
            out[outcome, (course.time - item.earliest) * (item.end + 1) + course.stop] = table[
                place * OUTCOMES + outcome, number
            ]
