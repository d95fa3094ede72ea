"""Messages along a link whose edges also stifle. That ties the whole courses of its ends together.

A course is `(t, e)`: the node activates at `t`, and spreads in the steps `t + 1..e`. A message is its sender's cavity,
by outcome and course. The hazard must be the same in every step.

Take the receiver's time `t` and the sender's time `s`. The earlier node tries to tell the later. From the step after
`max(s, t)` until one of them stops, each tries to stifle the other. Let `X(u)` and `Y(u)` be the sender's weights if it
stops at `u` unstifled by this link, and stifled by it. With `calm(u)` the chance that neither was stifled before `u`,

    spreading(u) = calm(u) ((1 - sigma) sum_{f >= u} X(f) + sigma Y(u))
    ending(u)    = calm(u) ((1 - sigma) X(u) + sigma Y(u))

A receiver that stops at `e` is then stifled by this link with the weight `sigma spreading(e)`, and otherwise has the
weight `(1 - sigma) (spreading(e) + sum_{u < e} ending(u))`. So a message costs `O(T)` for each pair of times.
"""

from __future__ import annotations

import numpy as np

from dmptorch.kernels.automata.arrivals import NOW, OUTCOMES, SILENT, STIFLES, Workspace, clear
from dmptorch.kernels.automata.courses import COURSES, Tree
from dmptorch.kernels.automata.tables import Layout, Process, Record
from dmptorch.kernels.automata.tally import Tally, add
from dmptorch.kernels.jit import helper, inlined


@inlined
def _column(item: Record, time: int, stop: int) -> int:
    """Of a course, in the item's messages."""
    return (time - item.earliest) * (item.end + 1) + stop


@inlined
def _width(item: Record) -> int:
    return _column(item, item.latest + 1, 0)


@helper
def from_known(process: Process, item: Record, port: Record, history: np.ndarray, message: np.ndarray, at: int) -> None:
    """The message of a sender in another component, whose time is known. A message begins at the column `at`."""
    stop = item.end
    for step in range(item.end):
        stop = step if process.moves[history[port.neighbour, step]].role else stop
    for outcome in range(OUTCOMES):
        for column in range(item.end + 1):
            message[outcome, at + column] = outcome == SILENT and column == stop


@helper
def receive(
    process: Process,
    layout: Layout,
    work: Workspace,
    tally: Tally,
    tree: Tree,
    item: Record,
    place: int,
    message: np.ndarray,
    at: int,
    table: np.ndarray,
    counts: bool,
) -> None:
    """The weights of the outcomes at the item's port `place`. Or with `counts`, the trials of its incoming edge.

    Args:
        table: scratch for those weights, or for the port's cavity, in the form of a message.
    """
    port, end = layout.ports[item.first_port + place], item.end
    sender, later = layout.items[port.neighbour], tree.by_time
    alpha_cell, sigma_cell = item.first_cell + port.incoming, item.first_cell + process.infections[1].cell
    alpha_in = process.chance[alpha_cell] if port.incoming >= 0 else 0.0
    alpha_out = process.chance[item.first_cell + port.outgoing] if port.outgoing >= 0 else 0.0
    sigma_in = process.chance[sigma_cell] * (port.incoming >= 0)
    sigma_out = process.chance[sigma_cell] * (port.outgoing >= 0)
    if counts:
        by_course(tree, item, work.cavity, place, table)
    else:
        clear(table, 0, OUTCOMES, _width(item))

    tellings = failed_tellings = stiflings = failed_stiflings = 0.0
    earliest, latest = min(sender.earliest, end), min(sender.latest, end)  # another component may have another end
    for s in range(earliest, latest + 1):
        theirs, first_stop = at + (s - earliest) * (end + 1), min(s + 1, end)
        silent = now = 0.0
        for f in range(end, first_stop - 1, -1):
            silent += message[SILENT, theirs + f]
            now += message[NOW, theirs + f]
            later[SILENT, f], later[NOW, f] = silent, now
        for t in range(item.earliest, item.latest + 1):
            mine, met = _column(item, t, 0), max(s, t)

            misses, hits = 1.0, 0.0  # the chances that the item has not told the sender, and that it does so at s
            for e in range(t + 1, min(s, end - 1) + 1):
                hits = misses * alpha_out * (e == s)
                misses *= 1 - alpha_out
                if not counts:
                    table[SILENT, mine + e] += misses * silent + hits * now

            untold, told, tries = 1.0, 0.0, 0  # likewise for the sender, with the number of its tries
            gone = gone_tries = 0.0  # the weight of its stopping before t, and that times its tries
            for f in range(s + 1, min(t, end - 1) + 1):
                told = untold * alpha_in * (f == t)
                untold *= 1 - alpha_in
                tries += 1
                gone += untold * message[SILENT, theirs + f] * (f < t)
                gone_tries += untold * message[SILENT, theirs + f] * (f < t) * tries

            first = min(met + 1, end)
            unmet = message[SILENT, theirs + t] if s < t < end else 0.0  # it stops as the item starts
            spared = misses * later[SILENT, first] + hits * later[NOW, first]
            calm, ended = 1.0, 0.0
            spared_tries = ended_tries = 0.0  # those weights times the sender's failures to stifle
            for e in range(first, end + 1):
                stifled = 0.0
                if e < end:
                    x = misses * message[SILENT, theirs + e] + hits * message[NOW, theirs + e]
                    y = misses * message[STIFLES, theirs + e] + hits * message[STIFLES + NOW, theirs + e]
                    x_from_now = misses * later[SILENT, e] + hits * later[NOW, e]
                    spreading = calm * ((1 - sigma_out) * x_from_now + sigma_out * y)
                    ending = calm * ((1 - sigma_out) * x + sigma_out * y)
                    stifled = sigma_in * spreading
                    spared = (1 - sigma_in) * (ended + spreading)
                    spared_tries = (1 - sigma_in) * (ended_tries + (e - met) * spreading)
                    ended += ending
                    ended_tries += (e - met) * ending
                    calm *= (1 - sigma_in) * (1 - sigma_out)
                column = mine + e
                if not counts:
                    table[SILENT, column] += gone + untold * (unmet + spared)
                    table[NOW, column] += told * (unmet + spared)
                    table[STIFLES, column] += untold * stifled
                    table[STIFLES + NOW, column] += told * stifled
                    continue
                if_untold = untold * ((unmet + spared) * table[SILENT, column] + stifled * table[STIFLES, column])
                if_told = told * ((unmet + spared) * table[NOW, column] + stifled * table[STIFLES + NOW, column])
                tellings += if_told
                failed_tellings += gone_tries * table[SILENT, column] + tries * if_untold + (tries - 1) * if_told
                if_stifled = stifled * (untold * table[STIFLES, column] + told * table[STIFLES + NOW, column])
                stiflings += if_stifled
                failed_stiflings += (e - met - 1) * if_stifled
                failed_stiflings += spared_tries * (untold * table[SILENT, column] + told * table[NOW, column])

    if counts and port.incoming >= 0:
        add(tally, alpha_cell, tellings, failed_tellings)
        add(tally, sigma_cell, stiflings, failed_stiflings)
    for number in range(0 if counts else tree.size[COURSES]):
        column = _column(item, tree.courses[number].time, tree.courses[number].stop)
        for outcome in range(OUTCOMES):
            work.outcomes[place * OUTCOMES + outcome, number] = table[outcome, column]


@helper
def by_course(tree: Tree, item: Record, table: np.ndarray, place: int, out: np.ndarray) -> None:
    """A port's rows of a table, in the form of a message."""
    clear(out, 0, OUTCOMES, _width(item))
    for number in range(tree.size[COURSES]):
        column = _column(item, tree.courses[number].time, tree.courses[number].stop)
        for outcome in range(OUTCOMES):
            out[outcome, column] = table[place * OUTCOMES + outcome, number]
