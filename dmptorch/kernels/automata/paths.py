"""The trials of one item's path in a history. Steps that are alike are counted together."""

from __future__ import annotations

import numpy as np

from dmptorch.kernels.automata.arrivals import Workspace
from dmptorch.kernels.automata.moves import count_exposure, count_move, count_state
from dmptorch.kernels.automata.runs import end_of_run
from dmptorch.kernels.automata.tables import Layout, Process, Record, background_cell, is_steady, try_cell
from dmptorch.kernels.automata.tally import Tally, add, add_tries
from dmptorch.kernels.automata.thresholds import STRUCK, count_arrivals, ending_of, last_at_risk
from dmptorch.kernels.jit import helper, inlined


@helper
def _count_own(process: Process, layout: Layout, tally: Tally, i: int, history: np.ndarray, share: float) -> None:
    """Its own trials, and its states."""
    item, first = layout.items[i], 0
    for step in range(item.end):
        if step == item.end - 1 or history[i, step + 1] != history[i, step] or not is_steady(process, step):
            count_move(process, layout, tally, item, step, process.moves[history[i, step]], share * (step + 1 - first))
            first = step + 1
    for step in range(item.end if len(tally.states) else 0):
        count_state(process, tally, item, step, process.moves[history[i, step]], share)


@inlined
def _count_escapes(
    process: Process,
    layout: Layout,
    tally: Tally,
    ends: np.ndarray,
    item: Record,
    infection: int,
    steps: tuple[int, int],
    history: np.ndarray,
    share: float,
) -> None:
    """The failed tries of one infection, in a range of steps in which the item was spared."""
    low, high = steps
    for step in range(low, high if process.background >= 0 and infection == process.background_infection else low):
        cell = background_cell(process, item.node, step)
        if cell >= 0:
            add(tally, item.first_cell + cell, 0.0, share)
    for number in range(item.first_port, item.first_escape if process.levels == 1 else 0):
        sender, edge = layout.ports[number].neighbour, layout.ports[number].incoming
        first = low if edge >= 0 else high
        while first < high:
            role, last = process.moves[history[sender, first]].role, min(end_of_run(ends, sender, first), high)
            if role:
                last = last if is_steady(process, first) else first + 1
                cell = try_cell(process, edge, first, infection, role)
                add_tries(process, tally, item, edge, first, cell, 0.0, share * (last - first))
            first = last


@helper
def count_path(
    process: Process,
    layout: Layout,
    work: Workspace,
    tally: Tally,
    ends: np.ndarray,
    i: int,
    history: np.ndarray,
    share: float,
    draws_causes: bool,
    infectors: np.ndarray,
) -> float:
    """Add all of its trials with that `share`. Returns its infections that only the leak explains.

    Args:
        ends: of the runs.
        infectors: shaped as the history, for the edge behind each infection if causes are drawn; or without items.
    """
    item, uncaused, first = layout.items[i], 0.0, 1
    _count_own(process, layout, tally, i, history, share)
    while first < item.end:
        move, last = process.moves[history[i, first]], end_of_run(ends, i, first)
        state = process.states[move.before]
        if move.infection >= 0:
            for infection in range(state.first_infection, state.last_infection):
                work.taken[infection] = share * (infection == move.infection)
            leaked, edge = count_exposure(process, layout, work, tally, item, first, state, history, 0.0, draws_causes)
            uncaused, last = uncaused + leaked, first + 1
            if len(infectors):
                infectors[i, first] = edge
        elif move.is_exposed:
            for infection in range(state.first_infection, state.last_infection):
                _count_escapes(process, layout, tally, ends, item, infection, (first, last), history, share)
        first = last
    step = last_at_risk(process, ends, i, item.end, history) if process.levels > 1 else 0
    ending = ending_of(process.moves[history[i, step]])
    if step and ending != STRUCK:
        count_arrivals(process, layout, work, tally, item, step, history, ending, share, draws_causes)
    return uncaused
