"""Gibbs sampling of the unknown times in a region, one chain a lane, for hazards that depend on age alone."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dmptorch.kernels.boundary import count_boundary, weigh_factors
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
from dmptorch.kernels.messages import TINY
from dmptorch.kernels.propagation import Hazards, draw
from dmptorch.kernels.random import stream
from dmptorch.kernels.region import LEAK, Memory, Packs, Region, add_outside, build
from dmptorch.kernels.sums import Sums, add_counts, point_to

_NORMALISED_EVERY = 8  # neighbours, each of which the leak keeps above 1e-20


class Chain(NamedTuple):
    region: Region
    hazard: Pointer  # edge -1 is a row of zeros
    background: Pointer
    has_background: bool
    lead: int
    onset: float
    time: Pointer  # [local node]
    weight: Pointer  # [T + 2], of the node in hand
    outside: Pointer  # [local node, 2], the background's successes over its chance, and its trials
    tries: Pointer  # [local node, ages], of each of its boundary edges
    counts: Pointer  # [port, ages, 2], likewise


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
    region = chain.region
    time = chain.time[i]
    escape = (time > 0.0) * (time < region.horizon)
    if chain.lead:
        escape *= 1.0 - chain.onset * (time <= chain.lead)
    if chain.has_background:
        escape *= 1.0 - chain.background[region.node[i]] * (time > chain.lead)
    for port in range(region.ptr[i], region.ptr[i + 1]):
        if port != without:
            escape *= 1.0 - _hazard(chain, region.edge[port], ages, time - chain.time[region.other[port]])
    return escape


@inlined
def _condition(chain: Chain, i: int, ages: int) -> None:
    """Leave in `weight` the chance of each time of a node, given all the others."""
    region, weight = chain.region, chain.weight
    horizon = region.horizon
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
        weight[t] = survival * (factor[2 * t + 1] + factor[2 * t] * (1.0 - escape))
        survival *= escape
    weight[0] = factor[1]
    weight[horizon] = survival * factor[2 * horizon + 1]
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
        escape = _escape(chain, j, there, ages)
        alone = 1.0 - escape + LEAK  # the chance of the neighbour's activation without this node
        age = chain.time[j] - horizon
        survival = splat(1.0, weight)
        norm = splat(TINY, weight)
        for t in range(horizon, -1, -1):
            chance = _hazard(chain, region.edge[there], ages, age)
            weight[t] = weight[t] * survival * (alone + escape * chance)
            survival -= survival * chance
            age += 1.0
            norm += weight[t]
        if (port - region.ptr[i] + 1) % _NORMALISED_EVERY == 0:
            for t in range(horizon + 1):
                weight[t] = weight[t] / norm


@inlined
def _tally(chain: Chain, i: int, ages: int) -> None:
    """Add the expected successes and the trials of the edges into a node and of its boundary, given all times."""
    region = chain.region
    time = chain.time[i]
    latest = smaller(time, region.horizon - 1)
    share = (time > 0.0) * (time < region.horizon) / (1.0 - _escape(chain, i, -1, ages) + LEAK)
    if chain.has_background:
        chain.outside[2 * i] = chain.outside[2 * i] + share * (time > chain.lead)
        chain.outside[2 * i + 1] = chain.outside[2 * i + 1] + (larger(latest, chain.lead) - (region.horizon - 1))
    tries = skip(chain.tries, i * ages)
    left = region.horizon - 1 - latest
    for age in range(1, ages):
        tries[age - 1] = tries[age - 1] + (age <= left)
    tries[ages - 1] = tries[ages - 1] + larger(left - (ages - 1), 0.0)
    for port in range(region.ptr[i], region.ptr[i + 1]):
        sent = chain.time[region.other[port]]
        counts = skip(chain.counts, 2 * port * ages)
        for age in range(1, ages):
            counts[0] = counts[0] + share * (time - sent == age)
            counts[1] = counts[1] + (age <= latest - sent)
            counts = skip(counts, 2)
        counts[0] = counts[0] + share * (ages <= time - sent)
        counts[1] = counts[1] + larger(latest - sent - (ages - 1), 0.0)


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
    hazards: Hazards,
    weights: np.ndarray,
    memory: Memory,
    sums: Sums,
    sweeps: int,
    ptr: np.ndarray,
    chains: np.ndarray,
    key: Any,
) -> None:
    """Move the `chains` of a run of packs on by some sweeps, and add their mean counts to `sums`."""
    pointers = point_to(sums)
    ages = hazards.chance.shape[2]
    background = hazards.background
    for pack in range(share[0], share[1]):
        region = build(packs, pack, memory, False)
        add_outside(region, packs, background)
        weigh_factors(region, hazards.log_escape)
        time = skip(region.free, region.horizon + 2)
        outside = skip(time, region.nodes)
        tries = skip(outside, 2 * region.nodes)
        chain = Chain(
            region=region,
            hazard=skip(address(hazards.chance), ages),
            background=address(background),
            has_background=len(background) > 0,
            lead=packs.lead,
            onset=packs.onset,
            time=time,
            weight=region.free,
            outside=outside,
            tries=tries,
            counts=skip(tries, region.nodes * ages),
        )
        stored = skip(address(chains), ptr[pack] * WIDTH)
        state = stream(key, pack)
        weight = gather(skip(address(weights), pack * WIDTH), 1, WIDE) / sweeps
        for item in range(region.nodes * WIDTH):
            scalars(time)[item] = stored[item]
        fill(outside, 0, (2 + ages) * region.nodes + 2 * ages * region.ptr[region.nodes], 0.0)
        for _ in range(sweeps):
            state = _sweep(chain, state, ages)
            for t in range(min(sums.marginals.shape[1], region.horizon)):
                for i in range(region.nodes):
                    sums.marginals[region.node[i], t] += total((time[i] == t) * weight)
        for item in range(region.nodes * WIDTH):
            stored[item] = scalars(time)[item]
        for item in range(region.ptr[region.nodes] * ages):
            if region.edge[item // ages] >= 0:
                cell = region.edge[item // ages] * ages + item % ages
                successes = chain.counts[2 * item] * chain.hazard[cell]
                add_counts(pointers, cell, successes, chain.counts[2 * item + 1] - successes, weight)
        for i in range(region.nodes):
            count_boundary(region, i, pointers, skip(tries, i * ages), ages, weight)
        for i in range(region.nodes * chain.has_background):
            node = region.node[i]
            if packs.receiver[node]:
                successes = outside[2 * i] * background[node]
                cell = len(sums.counts) - len(background) + node
                add_counts(pointers, cell, successes, outside[2 * i + 1] - successes, weight)
