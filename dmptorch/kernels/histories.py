"""What the present times of a chain imply, in all its lanes at once."""

from __future__ import annotations

import math
from typing import NamedTuple

from dmptorch.kernels.chains import Chain
from dmptorch.kernels.jit import inlined
from dmptorch.kernels.lanes import (
    WIDTH,
    Pointer,
    Vec,
    larger,
    scalars,
    skip,
    smaller,
    splat,
)

FACTORS_AT_ONCE = 8  # neighbours in a product before it becomes a logarithm; the leak keeps each above 1e-20


class Scratch(NamedTuple):
    escape: Pointer  # [nodes], the chance that no cause strikes a node at its time, or the rate of all its causes
    weight: Pointer  # [T + 1], of the node in hand
    logs: Pointer  # [T + 1]
    onward: Pointer  # [K]
    sources: Pointer  # [1], how many each lane has
    spare: Pointer  # [2], to assemble a vector from its lanes
    numbers: Pointer  # [R K + K + T + 1] floats


def vectors_needed(nodes: int, horizon: int, rows: int, ages: int) -> int:
    return nodes + 2 * horizon + ages + 8 + (rows * ages + ages + horizon) // WIDTH + 1


@inlined
def hazard_at(chain: Chain, edge: int, sent: Vec, time: Vec, plain: bool, spare: Pointer) -> Vec:
    """Of the try at `time`, or 0 if the sender is not active by then. A `plain` hazard has one row and one age."""
    if plain:
        return (sent < time) * chain.chance[edge]
    table = skip(chain.chance, edge * chain.rows * chain.ages)
    if chain.rows == 1:
        chance = (chain.ages <= time - sent) * table[chain.ages - 1]
        for age in range(1, chain.ages):
            chance += (time - sent == age) * table[age - 1]
        return chance
    spare[0], spare[1] = smaller(time, chain.rows), larger(smaller(time - sent, chain.ages), 1.0)
    for lane in range(WIDTH):
        row = max(math.ceil(scalars(spare)[lane]), 1) - 1
        scalars(spare)[lane] = table[row * chain.ages + int(scalars(spare)[WIDTH + lane]) - 1]
    return spare[0] * (sent < time)


@inlined
def outside_at(chain: Chain, i: int, time: Vec) -> Vec:
    return (time > chain.lead) * chain.background[chain.node[i]] + (time <= chain.lead) * chain.onset


@inlined
def struck_at(chain: Chain, i: int, plain: bool, spare: Pointer) -> Vec:
    """The chance that some cause strikes a node at its own time, or in continuous time the sum of their rates."""
    time = chain.time[i]
    struck = outside_at(chain, i, time)
    for port in range(chain.ptr[i], chain.ptr[i + 1]):
        chance = hazard_at(chain, chain.port[3 * port + 1], chain.time[chain.port[3 * port]], time, plain, spare)
        struck += chance if chain.continuous else chance - chance * struck
    return struck


@inlined
def needs_cause(chain: Chain, i: int) -> Vec:
    return (chain.time[i] > 0.0) * (chain.time[i] < chain.end)


@inlined
def span(chain: Chain, sent: Vec, row: int, age: int) -> tuple[Vec, Vec]:
    """The times `(from, until]` in which an edge has one cell. A whole step `t` is the time `(t - 1, t]`."""
    until = splat(chain.end - (not chain.continuous), sent)
    if row < chain.rows - 1:
        until = smaller(until, row + 1.0)
    if age < chain.ages - 1:
        until = smaller(until, sent + (age + 1.0))
    return larger(sent + age, row), until


@inlined
def source_weight(chain: Chain, i: int, others: Vec) -> Vec:
    """The prior odds that a node is a source, in cascades with so many `others`."""
    return ((others == 0.0) / chain.sourceless + (others > 0.0)) * chain.source_odds[chain.node[i]]
