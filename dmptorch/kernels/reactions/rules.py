"""A node's reaction as a small automaton, which reads what each of its edges did.

A course is `(t, e)`: the node activates at `t` and tries its neighbours in the steps `t + 1..e`. The end `T` stands for
"not before T" in both. Given the courses of its two ends, an edge has one of four outcomes for its receiver. The chance
of a node's course is the sum, over the outcomes of all its edges, of the weight of the state that they lead to. That is
one pass along its ports, so a node costs in proportion to its degree.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.kernels.courses import tallies
from dmptorch.kernels.courses.tallies import LEAK, Tally
from dmptorch.kernels.courses.units import Unit, background_cell, background_of
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import Pointer, address

SILENT, NOW = 0, 1
"""The edge has not reached its receiver by the receiver's `t`, or reached it in that step."""
EARLIER = 2
"""Under thresholds: it reached the receiver before `t`."""
STIFLES = 2
"""Under stifling, added to `SILENT` or `NOW`: the sender stopped the receiver at its `e`."""
OUTCOMES = 4
COUNT, IS_TRIGGERED, IS_STIFLED = range(MEANING := 3)
"""The columns of `Rule.meaning`: the arrivals that the node resisted, and whether it was activated and stopped."""


class Rule(NamedTuple):
    """The automaton starts in state 0, and may have several moves from one state on one outcome."""

    moves: np.ndarray  # [moves, 3]: from a state, on an outcome, to a state
    meaning: np.ndarray  # [states, MEANING]
    thresholds: int  # the cell of the chance that the first arrival activates a node, or -1 if it surely does
    levels: int  # of those cells
    stifling: int  # its cell, or -1


def for_thresholds(cell: int, levels: int) -> Rule:
    """The state is twice the number of arrivals that the node resisted, plus 1 once an arrival has activated it."""
    moves = []
    for waiting in range(0, 2 * levels, 2):
        active = waiting + 1
        moves += [(waiting, SILENT, waiting), (waiting, NOW, active), (active, SILENT, active), (active, NOW, active)]
        if waiting + 2 < 2 * levels:
            moves += [(waiting, NOW, waiting + 2), (waiting, EARLIER, waiting + 2), (active, EARLIER, active + 2)]
    meaning = [(state // 2, state % 2, 0) for state in range(2 * levels)]
    return Rule(np.array(moves, dtype=np.int64), np.array(meaning, dtype=np.int64), cell, levels, -1)


def for_stifling(cell: int) -> Rule:
    """The state joins the outcomes so far: whether some edge told the node, and whether some edge stopped it."""
    moves = [(state, outcome, state | outcome) for state in range(OUTCOMES) for outcome in range(OUTCOMES)]
    meaning = [(0, state & NOW, state // STIFLES) for state in range(OUTCOMES)]
    return Rule(np.array(moves, dtype=np.int64), np.array(meaning, dtype=np.int64), -1, 1, cell)


class Reaction(NamedTuple):
    """A `Rule` in one cascade, as pointers."""

    moves: Pointer
    num_moves: int
    meaning: Pointer
    states: int
    thresholds: int
    stifling: int
    sigma: float  # the chance of stifling
    resists: Pointer  # [levels + 1], the chance of staying inactive after so many arrivals


@helper
def open_rule(rule: Rule, unit: Unit, resists: Pointer) -> Reaction:
    resists[0] = 1.0
    for count in range(rule.levels):
        resists[count + 1] = resists[count] * (
            1 - unit.chance[rule.thresholds + count] if rule.thresholds >= 0 else 0.0
        )
    sigma = unit.chance[rule.stifling] if rule.stifling >= 0 else 0.0
    moves, meaning = address(rule.moves), address(rule.meaning)
    return Reaction(moves, len(rule.moves), meaning, len(rule.meaning), rule.thresholds, rule.stifling, sigma, resists)


@inlined
def accepts(unit: Unit, rule: Reaction, i: int, t: int, e: int, state: int) -> float:
    """The weight of a state after the last port. The background strikes a node only if its neighbours did not."""
    count = rule.meaning[state * MEANING + COUNT]
    weight = rule.resists[count]
    if rule.meaning[state * MEANING + IS_TRIGGERED]:
        weight *= unit.chance[rule.thresholds + count] if rule.thresholds >= 0 else 1.0
    elif 0 < t < unit.end:
        weight *= background_of(unit, i, t) + LEAK
    if rule.meaning[state * MEANING + IS_STIFLED]:
        return weight if e < unit.end else 0.0
    return weight * LEAK if e < unit.end else weight


@inlined
def count_state(unit: Unit, rule: Reaction, tally: Tally, i: int, t: int, e: int, state: int, share: float) -> float:
    """Add the trials of the thresholds and the background's success. Returns the `share` that only a leak explains."""
    count, is_triggered = rule.meaning[state * MEANING + COUNT], rule.meaning[state * MEANING + IS_TRIGGERED]
    for level in range(count + is_triggered if rule.thresholds >= 0 else 0):
        tallies.add(tally, unit.first_cell + rule.thresholds + level, share * (level == count), share * (level < count))
    leaks = 1.0 if e < unit.end and not rule.meaning[state * MEANING + IS_STIFLED] else 0.0
    if not is_triggered and 0 < t < unit.end:
        if background_of(unit, i, t) > 0:
            tallies.add(tally, unit.first_cell + background_cell(unit, i, t), share, 0.0)
        else:
            leaks = 1.0
    return share * leaks
