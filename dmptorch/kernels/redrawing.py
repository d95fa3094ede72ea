"""A Gibbs sweep for hazards that vary by step or age: each unknown time is drawn in turn, given all others."""

from __future__ import annotations

import math
from typing import Any

from dmptorch.kernels.chains import Chain, boundary_pressure
from dmptorch.kernels.histories import (
    FACTORS_AT_ONCE,
    Scratch,
    hazard_at,
    needs_cause,
    source_weight,
    struck_at,
)
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import (
    WIDTH,
    Pointer,
    exp,
    larger,
    log,
    scalars,
    skip,
    smaller,
    splat,
    total,
)
from dmptorch.kernels.messages import TINY
from dmptorch.kernels.random import uniforms

_LIGHTEST = 100.0  # the pressure over the whole horizon, from which a node's boundary needs logarithms too


@inlined
def _weigh_senders(chain: Chain, work: Scratch, i: int, low: int, high: int, leak: float) -> None:
    """Leave in `weight[low..high]` the chance that a node's causes give it each time."""
    weight = work.weight
    end = int(chain.end)
    start, stop = max(low, 1), min(high + 1, end)
    for t in range(start, stop):
        weight[t] = splat(1.0 - (chain.onset if t <= chain.lead else chain.background[chain.node[i]]), weight)
    for port in range(chain.ptr[i], chain.ptr[i + 1]):
        edge = chain.port[3 * port + 1]
        sent = chain.time[chain.port[3 * port]]
        for t in range(start, stop if edge >= 0 else 0):
            row = skip(chain.chance, (edge * chain.rows + min(t, chain.rows) - 1) * chain.ages)
            chance = (sent <= t - chain.ages) * row[chain.ages - 1]
            for age in range(1, chain.ages):
                chance += (sent == t - age) * row[age - 1]
            weight[t] = weight[t] - weight[t] * chance
    survival = splat(1.0, weight)
    for t in range(start, stop):
        struck = 1.0 - weight[t]
        weight[t] = survival * (struck + leak)
        survival -= survival * struck * (chain.earliest[i] <= t)  # earlier steps weigh all its times alike
    weight[end] = survival
    if low == 0:
        weight[0] = source_weight(chain, i, work.sources[0])


@inlined
def _weigh_receiver(chain: Chain, work: Scratch, i: int, port: int, low: int, leak: float) -> None:
    """Multiply `weight` by the chance of one receiver's time, and take this node out of that one's `escape`."""
    weight = work.weight
    end = int(chain.end)
    j, edge = chain.port[3 * port], chain.port[3 * port + 2]
    time = chain.time[j]
    escape = work.escape[j] / (1.0 - hazard_at(chain, edge, chain.time[i], time, False, work.spare))
    work.escape[j] = escape
    alone = larger(1.0 - escape, 0.0) + leak
    weight[end] = weight[end] * alone
    ages = chain.ages
    for age in range(ages):
        work.onward[age] = alone
    for t in range(end - 1, low - 1, -1):
        weight[t] = weight[t] * work.onward[0]
        row = skip(chain.chance, (edge * chain.rows + min(max(t, 1), chain.rows) - 1) * ages)
        for age in range(ages):
            older = work.onward[min(age + 1, ages - 1)]
            work.onward[age] = older + ((time == t) * escape - (time > t) * older) * row[age]


@helper
def _boundary_pressures(chain: Chain, i: int, low: int, out: Pointer) -> None:
    """Write a node's pressure on the receivers outside the region until the end, for each of its times."""
    end = int(chain.end)
    later = skip(out, end + 1)
    table = skip(later, chain.ages)
    boundary_pressure(chain, i, table)
    for age in range(chain.ages):
        later[age] = 0.0
    out[end] = 0.0
    for t in range(end - 1, low - 1, -1):
        out[t] = later[0]
        for age in range(chain.ages):
            row = min(max(t, 1), chain.rows) - 1
            later[age] = table[row * chain.ages + age] + later[min(age + 1, chain.ages - 1)]


@inlined
def _redraw(chain: Chain, work: Scratch, i: int, state: Any, leak: float) -> Any:
    """Draw a node's time from its conditional distribution, given all the others."""
    weight, logs = work.weight, work.logs
    end = int(chain.end)
    earliest, latest = chain.earliest[i], chain.latest[i]
    low, high = end, 0
    for lane in range(WIDTH):
        first, last = scalars(chain.earliest)[i * WIDTH + lane], scalars(chain.latest)[i * WIDTH + lane]
        if first < last:
            low, high = min(low, int(first)), max(high, int(last))
    is_free = earliest < latest
    work.sources[0] = work.sources[0] - is_free * (chain.time[i] == 0.0)
    _weigh_senders(chain, work, i, low, high, leak)
    _boundary_pressures(chain, i, low, work.numbers)
    pressures = work.numbers
    in_logs = chain.ptr[i + 1] - chain.ptr[i] > FACTORS_AT_ONCE or pressures[low] > _LIGHTEST
    if in_logs:
        for t in range(low, high + 1):
            logs[t] = splat(-pressures[t], weight)
    else:
        for t in range(low, end - 1):
            weight[t] = weight[t] * math.exp(-pressures[t])
    for port in range(chain.ptr[i], chain.ptr[i + 1]):
        if in_logs and (port - chain.ptr[i]) % FACTORS_AT_ONCE == FACTORS_AT_ONCE - 1:
            for t in range(low, high + 1):
                logs[t] = logs[t] + log(weight[t] + TINY)
                weight[t] = splat(1.0, weight)
        if chain.port[3 * port + 2] >= 0:
            _weigh_receiver(chain, work, i, port, low, leak)
    if chain.noisy:
        for lane in range(WIDTH):
            row = chain.record[i * WIDTH + lane]
            for t in range(low, high + 1 if row >= 0 else 0):
                scalars(weight)[t * WIDTH + lane] *= chain.likelihood[row * (end + 1) + t]
    if in_logs:
        top = splat(-1e300, weight)
        for t in range(low, high + 1):
            logs[t] = logs[t] + log(weight[t] + TINY) - 1e300 * ((earliest > t) + (latest < t))
            top = larger(logs[t], top)
        for t in range(low, high + 1):
            weight[t] = exp(logs[t] - top)
    whole = splat(0.0, weight)
    for t in range(low, high + 1):
        whole += (weight[t] + TINY) * (earliest <= t) * (latest >= t)
        weight[t] = whole
    state, draw = uniforms(state)
    draw *= whole
    time = splat(low, weight)
    for t in range(low, high):
        time += weight[t] <= draw
    time = larger(smaller(time, latest), earliest)
    chain.time[i] = time
    work.sources[0] = work.sources[0] + is_free * (time == 0.0)
    work.escape[i] = (1.0 - struck_at(chain, i, False, work.spare)) * needs_cause(chain, i)
    for port in range(chain.ptr[i], chain.ptr[i + 1]):
        j = chain.port[3 * port]
        chance = hazard_at(chain, chain.port[3 * port + 2], time, chain.time[j], False, work.spare)
        work.escape[j] = work.escape[j] * (1.0 - chance)
    return state


@helper
def sweep(chain: Chain, work: Scratch, state: Any, leak: float) -> Any:
    for i in range(chain.nodes):
        work.escape[i] = (1.0 - struck_at(chain, i, False, work.spare)) * needs_cause(chain, i)
    for i in range(chain.nodes):
        if total(chain.earliest[i] < chain.latest[i]) > 0:
            state = _redraw(chain, work, i, state, leak)
    return state
