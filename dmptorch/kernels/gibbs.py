"""Gibbs sampling of the unknown times in a region, one chain a lane, for hazards that depend on age alone."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dmptorch.kernels.jit import helper, inlined, kernel
from dmptorch.kernels.lanes import (
    WIDE,
    WIDTH,
    Pointer,
    Vec,
    address,
    fill,
    gather,
    larger,
    scalars,
    skip,
    smaller,
    splat,
    total,
)
from dmptorch.kernels.ledger import Ledger, enter, take_pen
from dmptorch.kernels.messages import TINY
from dmptorch.kernels.misses import absorb, enter_misses
from dmptorch.kernels.propagation import draw
from dmptorch.kernels.random import stream
from dmptorch.kernels.region import LEAK, Memory, Packs, Region, add_outside, build
from dmptorch.kernels.sampling import Law


class Chain(NamedTuple):
    region: Region
    hazard: Pointer  # edge -1 is a row of zeros
    background: Pointer
    has_background: bool
    lead: int
    onset: float
    time: Pointer  # [local node]
    weight: Pointer  # [T + 2], of the node in hand
    outside: Pointer  # [local node], the background's successes
    tries: Pointer  # [local node, ages], of each of its misses
    counts: Pointer  # [port, ages, 2]


@inlined
def _hazard(chain: Chain, edge: int, ages: int, age: Vec) -> Vec:
    row = skip(chain.hazard, edge * ages)
    chance = (ages <= age) * row[ages - 1]
    for young in range(ages - 1):
        chance += (age == young + 1) * row[young]
    return chance


@inlined
def _escape(chain: Chain, i: int, without: int, ages: int) -> Vec:
    """The chance that nothing but the port `without` strikes a node at its own time; 0 if it needs no cause."""
    region, time = chain.region, chain.time[i]
    escape = (time > 0.0) * (time < region.horizon)
    if chain.lead:
        escape *= 1.0 - chain.onset * (time <= chain.lead)
    if chain.has_background:
        escape *= 1.0 - chain.background[region.node[i]]
    for port in range(region.ptr[i], region.ptr[i + 1]):
        if port != without:
            escape *= 1.0 - _hazard(chain, region.edge[port], ages, time - chain.time[region.other[port]])
    return escape


@inlined
def _condition(chain: Chain, i: int, ages: int) -> None:
    """Leave in `weight` the chance of each time of a node, given all the others."""
    region, weight, horizon = chain.region, chain.weight, chain.region.horizon
    factor = skip(region.factor, i * (2 * horizon + 2))
    fill(weight, 1, horizon, 1.0)
    for port in range(region.ptr[i], region.ptr[i + 1]):
        age = 0.0 - chain.time[region.other[port]]
        for t in range(1, horizon):
            age += 1.0
            weight[t] = weight[t] - weight[t] * _hazard(chain, region.edge[port], ages, age)
    survival = splat(1.0, weight)
    for t in range(1, horizon):
        escape = weight[t]
        weight[t], survival = survival * (factor[2 * t + 1] + factor[2 * t] * (1.0 - escape)), survival * escape
    weight[0], weight[horizon] = factor[1], survival * factor[2 * horizon + 1]
    for port in range(region.ptr[i], region.ptr[i + 1]):
        j, there = region.other[port], region.twin[port]
        if region.heavy[i] and port > region.ptr[i]:
            norm = splat(TINY, weight)
            for t in range(horizon + 1):
                norm += weight[t]
            for t in range(horizon + 1):
                weight[t] = weight[t] / norm * region.share[i * (horizon + 1) + t]
        if region.edge[there] < 0:
            continue
        escape, age, survival = _escape(chain, j, there, ages), chain.time[j] - horizon, splat(1.0, weight)
        alone, norm = 1.0 - escape + LEAK, splat(TINY, weight)
        for t in range(horizon, -1, -1):
            chance = _hazard(chain, region.edge[there], ages, age)
            weight[t] = weight[t] * survival * (alone + escape * chance)
            survival, age, norm = survival - survival * chance, age + 1.0, norm + weight[t]
        if (port - region.ptr[i]) % 8 == 7:
            for t in range(horizon + 1):
                weight[t] = weight[t] / norm


@inlined
def _tally(chain: Chain, i: int, ages: int) -> None:
    """Add the expected successes and the trials of the edges into a node and of its misses, given all times."""
    region, time = chain.region, chain.time[i]
    share = (time > 0.0) * (time < region.horizon) / (1.0 - _escape(chain, i, -1, ages) + LEAK)
    chain.outside[2 * i], latest = chain.outside[2 * i] + share, smaller(time, region.horizon - 1)
    chain.outside[2 * i + 1] = chain.outside[2 * i + 1] + (latest - (region.horizon - 1))
    tries, left = skip(chain.tries, i * ages), region.horizon - 1 - latest
    for age in range(1, ages):
        tries[age - 1] = tries[age - 1] + (age <= left)
    tries[ages - 1] = tries[ages - 1] + larger(left - (ages - 1), 0.0)
    for port in range(region.ptr[i], region.ptr[i + 1]):
        sent, counts = chain.time[region.other[port]], skip(chain.counts, 2 * port * ages)
        for age in range(1, ages):
            counts[0], counts[1] = counts[0] + share * (time - sent == age), counts[1] + (age <= latest - sent)
            counts = skip(counts, 2)
        counts[0], counts[1] = (
            counts[0] + share * (ages <= time - sent),
            counts[1] + larger(latest - sent - (ages - 1), 0.0),
        )


@inlined
def _sweep_with(chain: Chain, state: Any, ages: int) -> Any:
    region = chain.region
    for i in range(region.nodes):
        if region.uncertain[i]:
            _condition(chain, i, ages)
            state, chain.time[i] = draw(chain.weight, 1, region.horizon, state, skip(chain.weight, region.horizon + 1))
    for i in range(region.nodes):
        _tally(chain, i, ages)
    return state


@helper
def _sweep(chain: Chain, state: Any, ages: int) -> Any:
    return _sweep_with(chain, state, 1) if ages == 1 else _sweep_with(chain, state, ages)


@kernel
def sample(
    packs: Packs,
    share: tuple[int, int],
    law: Law,
    escape: np.ndarray,
    memory: Memory,
    ledger: Ledger,
    ptr: np.ndarray,
    chains: np.ndarray,
    key: Any,
    sweeps: int,
) -> None:
    """Move the `chains` of a run of packs on by some sweeps, and enter their mean counts."""
    pen, ages = take_pen(ledger), law.hazard.shape[2]
    for pack in range(share[0], share[1]):
        region = build(packs, pack, memory, False)
        add_outside(region, packs, law.background)
        absorb(region, escape)
        time, hazard = skip(region.free, region.horizon + 2), skip(address(law.hazard), ages)
        outside, tries = skip(time, region.nodes), skip(time, 3 * region.nodes)
        counts = skip(tries, region.nodes * ages)
        chain = Chain(
            region,
            hazard,
            address(law.background),
            len(law.background) > 0,
            packs.lead,
            packs.onset,
            time,
            region.free,
            outside,
            tries,
            counts,
        )
        stored, state = skip(address(chains), ptr[pack] * WIDTH), stream(key, packs.number[pack])
        weight = gather(skip(address(packs.weight), pack * WIDTH), 1, WIDE) / sweeps
        for item in range(region.nodes * WIDTH):
            scalars(time)[item] = stored[item]
        fill(outside, 0, (2 + ages) * region.nodes + 2 * ages * region.ptr[region.nodes], 0.0)
        for _ in range(sweeps):
            state = _sweep(chain, state, ages)
            for t in range(ledger.beliefs.shape[1]):
                for i in range(region.nodes):
                    ledger.beliefs[region.node[i], t] += total((time[i] == t) * weight)
        for item in range(region.nodes * WIDTH):
            stored[item] = scalars(time)[item]
        for item in range(region.ptr[region.nodes] * ages):
            if region.edge[item // ages] >= 0:
                cell = region.edge[item // ages] * ages + item % ages
                enter(pen, cell, counts[2 * item] * hazard[cell], counts[2 * item + 1], weight)
        for i in range(region.nodes):
            enter_misses(region, i, pen, skip(tries, i * ages), ages, weight)
        for i in range(region.nodes * chain.has_background):
            if packs.receiver[region.node[i]]:
                cell, chance = len(ledger.counts) - len(law.background) + region.node[i], law.background[region.node[i]]
                enter(pen, cell, outside[2 * i] * chance, outside[2 * i + 1], weight)
