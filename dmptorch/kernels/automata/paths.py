"""The trials of one item's path in a history. Steps that are alike are counted together."""

from __future__ import annotations

import numpy as np

from dmptorch.kernels.automata.arrivals import Workspace
from dmptorch.kernels.automata.moves import count_exposure, count_move, count_state
from dmptorch.kernels.automata.tables import ONSET, Layout, Process, background_cell, is_steady, spared_by, try_cell
from dmptorch.kernels.automata.tally import Tally, add, add_tries
from dmptorch.kernels.automata.thresholds import STARTS, count_arrivals
from dmptorch.kernels.jit import helper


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


@helper
def _count_escapes(
    process: Process, layout: Layout, tally: Tally, i: int, infection: int, history: np.ndarray, share: float
) -> None:
    """The failed tries of one infection, in the steps in which the item was spared."""
    item, spared = layout.items[i], spared_by(process.infections[infection].first_rival)
    for step in range(1, item.end if process.background >= 0 and infection == process.background_infection else 1):
        cell = background_cell(process, item.node, step)
        if cell >= 0 and process.moves[history[i, step]].fate == spared:
            add(tally, item.first_cell + cell, 0.0, share)
    end = item.end
    for number in range(item.first_port, item.first_escape):
        sender, edge = layout.ports[number].neighbour, layout.ports[number].incoming
        role = failures = 0
        for step in range(1, end + 1 if edge >= 0 else 1):
            next_role = process.moves[history[sender, step]].role if step < end else 0
            if next_role != role or not is_steady(process, step - 1):
                if role and failures:
                    cell = try_cell(process, edge, step - 1, infection, role)
                    add_tries(process, tally, item, edge, step - 1, cell, 0.0, share * failures)
                role, failures = next_role, 0
            failures += step < end and process.moves[history[i, step]].fate == spared


@helper
def count_path(
    process: Process,
    layout: Layout,
    work: Workspace,
    tally: Tally,
    i: int,
    history: np.ndarray,
    share: float,
    draws_causes: bool,
    infectors: np.ndarray,
) -> float:
    """Add all of its trials with that `share`. Returns its infections that only the leak explains.

    Args:
        infectors: shaped as the history, for the edge behind each infection if causes are drawn; or without items.
    """
    item, uncaused = layout.items[i], 0.0
    _count_own(process, layout, tally, i, history, share)
    for infection in range(len(process.infections) if process.levels == 1 else 0):
        _count_escapes(process, layout, tally, i, infection, history, share)
    for step in range(item.end):
        move = process.moves[history[i, step]]
        if move.infection >= 0 or (process.levels > 1 and move.is_exposed):
            state = process.states[move.before]
            for infection in range(state.first_infection, state.last_infection):
                work.taken[infection] = share * (infection == move.infection)
            spared = share * (move.infection < 0)
            leaked, edge = count_exposure(
                process, layout, work, tally, item, step, state, history, spared, draws_causes
            )
            uncaused += leaked
            if len(infectors) and move.infection >= 0:
                infectors[i, step] = edge
        elif process.levels > 1 and step and move.phase == ONSET:
            count_arrivals(process, layout, work, tally, item, step, history, STARTS, share, draws_causes)
    return uncaused
