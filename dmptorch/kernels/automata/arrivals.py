"""Combining what a node's edges did to it, in one pass along its ports.

Given the paths of its two ends, an edge has one of a few outcomes for its receiver. A rule is a small automaton that
reads the outcome of each edge in turn. It starts in state 0, and each of its rows is a move: from a state, on an
outcome, to a state. With `O_p(o)` the weight of the outcome `o` at the port `p`,

    F_0(0) = the node's own weight        F_{p+1}(to) = sum over moves of F_p(from) O_p(outcome)

and the node's weight is `sum_s F_last(s) accept(s)`. Every term is positive, so nothing cancels however weak the
couplings are. All arrays have a column for each of several paths of the node.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from dmptorch.kernels.automata.tables import Process, Record
from dmptorch.kernels.jit import helper, inlined, summing
from dmptorch.kernels.random import uniform

SILENT, NOW = 0, 1
"""The edge has not reached its receiver by the step in which that activated, or reached it in that step."""
EARLIER = 2
"""Under thresholds: it reached the receiver before that step."""
STIFLES = 2
"""Under stifling, added to `SILENT` or `NOW`: the edge also ended its receiver's spreading."""
OUTCOMES = 4


def rule_for(levels: int, stifles: bool) -> np.ndarray:
    """A state is odd once an edge has activated the node.

    Half of a state, rounded down, is the number of arrivals that the node resisted, or whether an edge stifled it.
    """
    if stifles:
        moves = [(state, outcome, state | outcome) for state in range(OUTCOMES) for outcome in range(OUTCOMES)]
        return np.array(moves, dtype=np.int64)
    moves = []
    for waiting in range(0, 2 * levels, 2):
        active = waiting + 1
        moves += [(waiting, SILENT, waiting), (waiting, NOW, active), (active, SILENT, active), (active, NOW, active)]
        if waiting + 2 < 2 * levels:
            moves += [(waiting, NOW, waiting + 2), (waiting, EARLIER, waiting + 2), (active, EARLIER, active + 2)]
    return np.array(moves, dtype=np.int64)


class Workspace(NamedTuple):
    """One thread's scratch for the node in hand."""

    outcomes: np.ndarray  # [ports * OUTCOMES, paths], O
    cavity: np.ndarray  # likewise, the slope of the node's weight in each of those
    forward: np.ndarray  # [(ports + 1) * states, paths], F
    accept: np.ndarray  # [2 * states, paths]; `backward` uses the second half too
    scale: np.ndarray  # [ports], the factor by which each port kept F in range
    struck: np.ndarray  # [infections], the chance of each
    taken: np.ndarray  # [infections], its posterior chance
    of_moves: np.ndarray  # [moves], the chance of each one's own trials
    of_roles: np.ndarray  # [roles, 2], that all tries on nodes that never activate fail, and its logarithm
    random: np.ndarray  # [1], the state of a stream

    @classmethod
    def of(cls, process: Process, ports: int, paths: int) -> Workspace:
        states, infections = process.arrival_states, len(process.infections)
        return cls(
            outcomes=np.zeros((ports * OUTCOMES, paths)),
            cavity=np.zeros((ports * OUTCOMES, paths)),
            forward=np.zeros(((ports + 1) * states, paths)),
            accept=np.zeros((2 * states, paths)),
            scale=np.zeros(ports),
            struck=np.zeros(infections),
            taken=np.zeros(infections),
            of_moves=np.zeros(len(process.moves)),
            of_roles=np.zeros((process.column.shape[1], 2)),
            random=np.zeros(1, dtype=np.uint64),
        )


@inlined
def random(work: Workspace) -> float:
    """A number in `[0, 1)`."""
    work.random[0], number = uniform(work.random[0])
    return number


@inlined
def clear(table: np.ndarray, first: int, rows: int, columns: int) -> None:
    for row in range(first, first + rows):
        for column in range(columns):
            table[row, column] = 0.0


@partial(summing, forceinline=True)  # a sampler has one path, for which the loops fall away
def forward(rule: np.ndarray, states: int, work: Workspace, ports: int, paths: int) -> None:
    """`F` after each port, given the node's own weights in `work.forward[0]`."""
    table = work.forward
    clear(table, 1, states * (ports + 1) - 1, paths)
    for port in range(ports):
        total = 0.0
        for row in range(port * states, (port + 1) * states):
            for path in range(paths):
                total += table[row, path]
        scale = work.scale[port] = 1 / max(total, 1e-300)
        for move in range(len(rule)):
            before, after = port * states + rule[move, 0], (port + 1) * states + rule[move, 2]
            outcome = port * OUTCOMES + rule[move, 1]
            for path in range(paths):
                table[after, path] += scale * table[before, path] * work.outcomes[outcome, path]


@partial(summing, forceinline=True)
def backward(rule: np.ndarray, states: int, work: Workspace, ports: int, paths: int) -> None:
    """Each port's cavity, given `work.accept`, which it overwrites."""
    table = work.accept
    later, sooner = 0, states
    for port in range(ports - 1, -1, -1):
        clear(table, sooner, states, paths)
        clear(work.cavity, port * OUTCOMES, min(states, OUTCOMES), paths)
        for move in range(len(rule)):
            before, outcome, after = rule[move, 0], port * OUTCOMES + rule[move, 1], rule[move, 2]
            for path in range(paths):
                onward = work.scale[port] * table[later + after, path]
                work.cavity[outcome, path] += work.forward[port * states + before, path] * onward
                table[sooner + before, path] += work.outcomes[outcome, path] * onward
        later, sooner = sooner, later


@helper
def draw_outcomes(rule: np.ndarray, states: int, work: Workspace, ports: int, paths: int) -> tuple[int, int]:
    """In place of `backward`: draw a path, a last state and each port's outcome. Returns the first two.

    The cavities are left at 0, but for 1 over the weight of each drawn outcome.
    """
    clear(work.cavity, 0, ports * OUTCOMES, paths)
    total, path, last = 0.0, 0, 0
    for state in range(states):
        for other in range(paths):
            weight = work.forward[ports * states + state, other] * work.accept[state, other]
            total += weight
            if weight > 0 and random(work) * total < weight:
                path, last = other, state
    state = last
    for port in range(ports - 1, -1, -1):
        total, chosen = 0.0, 0
        for move in range(len(rule)):
            weight = (
                work.forward[port * states + rule[move, 0], path] * work.outcomes[port * OUTCOMES + rule[move, 1], path]
            )
            if rule[move, 2] == state and weight > 0:
                total += weight
                if random(work) * total < weight:
                    chosen = move
        state, outcome = rule[chosen, 0], port * OUTCOMES + rule[chosen, 1]
        work.cavity[outcome, path] = 1 / max(work.outcomes[outcome, path], 1e-300)
    return path, last


@inlined
def chance_of_state(process: Process, item: Record, state: int) -> float:
    """Under thresholds, the chance that the node resisted so many arrivals and, if the state is odd, not the next."""
    first, resisted, chance = item.first_cell + process.thresholds, state // 2, 1.0
    for level in range(min(resisted, process.levels - 1)):
        chance *= 1 - process.chance[first + level]
    if state % 2 and resisted < process.levels - 1:
        chance *= process.chance[first + resisted]
    return chance
