"""A Metropolis sweep in continuous time: each unknown time gets one far proposal and one near it."""

from __future__ import annotations

import math
from typing import Any

from dmptorch.kernels.chains import Chain, boundary_pressure
from dmptorch.kernels.histories import (
    FACTORS_AT_ONCE,
    Scratch,
    hazard_at,
    needs_cause,
    outside_at,
    source_weight,
    span,
    struck_at,
)
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import (
    Pointer,
    Vec,
    larger,
    log,
    skip,
    smaller,
    splat,
    total,
)
from dmptorch.kernels.messages import TINY
from dmptorch.kernels.random import uniform, uniforms

_ATOM = 0.25  # the chance that a far proposal is time 0, and that it is the end
_WIDEST = 10.0  # the scale of a near proposal, in mean waits for one of the node's edges, is between this
_SPREAD = 4.0  # and that over e to this power


@inlined
def _exposure(chain: Chain, table: Pointer, sent: Vec, until: Vec) -> Vec:
    """The integral of the rates `table [R]` from `sent` to `until`."""
    whole = splat(0.0, sent)
    for row in range(chain.rows):
        start, stop = span(chain, sent, row, 0)
        whole += larger(smaller(stop, until) - start, 0.0) * table[row]
    return whole


@inlined
def _rate_without(chain: Chain, work: Scratch, i: int, port: int, plain: bool) -> Vec:
    """Of the causes of the neighbour behind a port, other than this node."""
    j = chain.port[3 * port]
    rest = work.escape[j] - hazard_at(chain, chain.port[3 * port + 2], chain.time[i], chain.time[j], plain, work.spare)
    return rest * (rest > 1e-12 * work.escape[j])  # less is rounding


@inlined
def _log_weight(chain: Chain, work: Scratch, i: int, time: Vec, leak: float, plain: bool) -> tuple[Vec, Vec]:
    """The log density of the history with a node at `time`, up to a constant, and the rate of its causes then."""
    rate = outside_at(chain, i, time)
    value = 0.0 - time * rate - _exposure(chain, work.numbers, time, splat(chain.end, time))
    product = splat(1.0, time)
    for port in range(chain.ptr[i], chain.ptr[i + 1]):
        j, into, out = chain.port[3 * port], chain.port[3 * port + 1], chain.port[3 * port + 2]
        other = chain.time[j]
        rate += hazard_at(chain, into, other, time, plain, work.spare)
        value -= _exposure(chain, skip(chain.chance, into * chain.rows), other, time)
        value -= _exposure(chain, skip(chain.chance, out * chain.rows), time, other)
        theirs = _rate_without(chain, work, i, port, plain) + hazard_at(chain, out, time, other, plain, work.spare)
        product *= (theirs * chain.end + leak) * needs_cause(chain, j) + (1.0 - needs_cause(chain, j))
        if (port - chain.ptr[i]) % FACTORS_AT_ONCE == FACTORS_AT_ONCE - 1:
            value += log(product)
            product = splat(1.0, time)
    others = work.sources[0] - (chain.time[i] == 0.0)
    own = (time > 0.0) * (time < chain.end) * (rate * chain.end + leak)
    own += (time == 0.0) * source_weight(chain, i, others) + (time == chain.end)
    return value + log(product) + log(own + TINY), rate


@inlined
def _propose(chain: Chain, work: Scratch, i: int, is_near: bool, state: Any) -> tuple[Any, Vec, Vec]:
    """A time, and the Hastings ratio of proposing it. Densities are in units of the cascade's length."""
    old, low, high = chain.time[i], chain.earliest[i], chain.latest[i]
    state, draw = uniforms(state)
    is_inside = needs_cause(chain, i)
    if is_near:
        rates = 1 / chain.end + chain.sent[chain.node[i] * chain.rows]
        for port in range(chain.ptr[i], chain.ptr[i + 1]):
            rates += chain.chance[chain.port[3 * port + 1] * chain.rows]
        state, size = uniform(state)
        new = old + (2.0 * draw - 1.0) * (_WIDEST * math.exp(-_SPREAD * size) / rates)
        return state, smaller(larger(new, low), high), is_inside * (low < new) * (new < high)
    at_zero = (low == 0.0) * (_ATOM * (chain.source_odds[chain.node[i]] > 0))
    at_end = (high == chain.end) * _ATOM
    between = 1.0 - at_zero - at_end
    new = smaller(larger(low + (high - low) * (draw - at_zero) / between, low), high)
    density = between * chain.end / (high - low + 1e-30 * chain.end)
    lands_inside = (new > 0.0) * (new < chain.end)
    back = is_inside * density + (1.0 - is_inside) * _ATOM
    return state, new, (low < high) * back / (lands_inside * density + (1.0 - lands_inside) * _ATOM)


@inlined
def _sweep_with(chain: Chain, work: Scratch, state: Any, leak: float, plain: bool) -> Any:
    for i in range(chain.nodes):
        work.escape[i] = struck_at(chain, i, plain, work.spare)
    for i in range(chain.nodes):
        if total(chain.earliest[i] < chain.latest[i]) == 0:
            continue
        boundary_pressure(chain, i, work.numbers)
        present = splat(0.0, work.spare)
        for turn in range(3):  # the first only weighs the present time
            old = new = chain.time[i]
            hastings = splat(1.0, old)
            if turn:
                state, new, hastings = _propose(chain, work, i, turn == 2, state)
            weight, rate = _log_weight(chain, work, i, new, leak, plain)
            if not turn:
                present = weight
                continue
            state, draw = uniforms(state)
            taken = (hastings > 0.0) * (log(draw + TINY) < weight - present + log(hastings + TINY))
            present = taken * weight + (1.0 - taken) * present
            new = taken * new + (1.0 - taken) * old
            for port in range(chain.ptr[i], chain.ptr[i + 1]):
                j = chain.port[3 * port]
                own = hazard_at(chain, chain.port[3 * port + 2], new, chain.time[j], plain, work.spare)
                work.escape[j] = _rate_without(chain, work, i, port, plain) + own
            work.escape[i] = taken * rate + (1.0 - taken) * work.escape[i]
            work.sources[0] = work.sources[0] + (new == 0.0) - (old == 0.0)
            chain.time[i] = new
    return state


@helper
def sweep(chain: Chain, work: Scratch, state: Any, leak: float) -> Any:
    if chain.rows == 1:
        return _sweep_with(chain, work, state, leak, True)
    return _sweep_with(chain, work, state, leak, False)
