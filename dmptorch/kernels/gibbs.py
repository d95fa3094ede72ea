"""Sampling the unknown times, one cascade a lane, and counting the trials of the histories that are drawn."""

from __future__ import annotations

from typing import Any

import numpy as np

from dmptorch.kernels import moves, nudging, redrawing
from dmptorch.kernels.chains import Chain, Parameters, Stored, open_chain
from dmptorch.kernels.counting import SOURCELESS, UNCAUSED, Counts, Schedule, add_marginals, add_unheard, count_sources
from dmptorch.kernels.histories import (
    Scratch,
    hazard_at,
    needs_cause,
    outside_at,
    span,
    struck_at,
)
from dmptorch.kernels.jit import helper, inlined, kernel
from dmptorch.kernels.lanes import (
    WIDE,
    WIDTH,
    Pointer,
    Vec,
    add_totals,
    address,
    larger,
    load,
    scalars,
    skip,
    splat,
    total,
    vectors,
)
from dmptorch.kernels.messages import TINY
from dmptorch.kernels.random import stream, uniform, uniforms
from dmptorch.kernels.region import LEAK
from dmptorch.kernels.steady import sampling as steady


@inlined
def _count_with(
    chain: Chain,
    counts: Counts,
    receiver: Pointer,
    weight: Vec,
    expected: bool,
    state: Any,
    spare: Pointer,
    plain: bool,
) -> Any:
    """Add the trials of the present histories. Where a cause is drawn, it is the first in the order of the ports to
    succeed, and the tries after it in that step do not count."""
    rows, ages = (1, 1) if plain else (chain.rows, chain.ages)
    tick = 0.0 if chain.continuous else 1.0
    edges, sent = address(counts.cells), address(counts.sent)
    sources = skip(edges, counts.cells.size - 2 * len(counts.sent))
    outside = skip(sources, -2 * len(counts.sent))
    for i in range(chain.nodes):
        node = chain.node[i]
        time = chain.time[i]
        for cell in range(rows * ages):
            start, until = span(chain, time, cell // ages, cell % ages)
            sent[node * rows * ages + cell] += total(larger(until - start, 0.0) * weight)
        if not receiver[node]:
            continue
        is_caused = needs_cause(chain, i)
        is_source = (time == 0.0) * weight
        add_totals(skip(sources, 2 * node), is_source, 0.0 - is_source)
        struck = struck_at(chain, i, plain, spare)
        address(counts.totals)[UNCAUSED] += total(is_caused * (struck <= 0.0) * weight)
        left = struck
        if not expected:
            state, left = uniforms(state)
            left *= struck
        survival = splat(1.0, time)
        for port in range(chain.ptr[i], chain.ptr[i + 1] + 1):
            is_outside = port == chain.ptr[i + 1]
            edge = -1 if is_outside else chain.port[3 * port + 1]
            sender = time if is_outside else chain.time[chain.port[3 * port]]
            chance = outside_at(chain, i, time) if is_outside else hazard_at(chain, edge, sender, time, plain, spare)
            if expected:
                success = is_caused * chance / (struck + TINY)
                failure = (is_caused - success) * tick
            else:
                is_open = is_caused * (left >= 0.0)
                left -= survival * chance
                survival -= survival * chance * tick
                success = is_open * (left < 0.0)
                failure = (is_open - success) * tick
            if is_outside:
                counted = (time > chain.lead) * weight
                spared = larger((chain.end - tick) - larger(time - tick, chain.lead), 0.0)
                add_totals(skip(outside, 2 * node), success * counted, failure * counted - spared * weight)
            for cell in range(0 if edge < 0 else rows * ages):
                start, until = span(chain, sender, cell // ages, cell % ages)
                counted = (start < time) * (time <= until) * weight
                spared = larger(until - larger(time - tick, start), 0.0)
                add_totals(
                    skip(edges, 2 * (edge * rows * ages + cell)), success * counted, failure * counted - spared * weight
                )
    return state


@helper
def _count(
    chain: Chain, counts: Counts, receiver: Pointer, weight: Vec, expected: bool, state: Any, spare: Pointer
) -> Any:
    if chain.rows * chain.ages == 1:
        return _count_with(chain, counts, receiver, weight, expected, state, spare, True)
    return _count_with(chain, counts, receiver, weight, expected, state, spare, False)


@helper
def _sample_packs(
    stored: Stored,
    share: tuple[int, int],
    parameters: Parameters,
    weights: np.ndarray,
    times: np.ndarray,
    schedule: Schedule,
    key: Any,
    lanes: np.ndarray,
    room: moves.Room,
    counts: Counts,
) -> None:
    counts.sent.fill(0.0)
    spare = vectors(address(lanes), WIDE)
    sources = skip(spare, 2)
    for pack in range(share[0], share[1]):
        chain = open_chain(stored, parameters, times, pack)
        size = 1 if chain.continuous else int(chain.end) + 1
        escape = skip(sources, 1)
        weight = skip(escape, chain.nodes)
        onward = skip(weight, 2 * size)
        work = Scratch(escape, weight, skip(weight, size), onward, sources, spare, scalars(skip(onward, chain.ages)))
        each = load(skip(address(weights), pack * WIDTH)) / schedule.sweeps
        count_sources(chain, skip(address(stored.seen_sources), pack * WIDTH), sources)
        free = splat(0.0, each)
        for i in range(chain.nodes):
            free += chain.earliest[i] < chain.latest[i]
        state = stream(key, pack)
        occupied = stored.occupied[pack]
        for _ in range(schedule.sweeps):
            if total(free) > 0 and chain.continuous:
                state = nudging.sweep(chain, work, state, LEAK)
            elif total(free) > 0 and chain.rows * chain.ages == 1:
                own = steady.prepare(chain, sources)
                steady.find_escapes(chain, own)
                state = steady.sweep(chain, own, state)
            elif total(free) > 0:
                state = redrawing.sweep(chain, work, state, LEAK)
            state, first_lane = uniform(state)
            for turn in range(min(schedule.moved_lanes, occupied) if total(free) > 0 else 0):
                lane = (int(first_lane * occupied) + turn) % occupied
                state = moves.move(chain, room, lane, skip(scalars(sources), lane), LEAK, state)
            state = _count(chain, counts, address(stored.receiver), each, schedule.expected, state, spare)
            counts.totals[SOURCELESS] += total((sources[0] == 0.0) * each)
            add_marginals(chain, address(counts.marginals), counts.marginals.shape[1], each)
    add_unheard(stored.sender, counts)


@kernel
def sample(
    stored: Stored,
    share: tuple[int, int],
    parameters: Parameters,
    weights: np.ndarray,
    times: np.ndarray,
    schedule: Schedule,
    key: Any,
    lanes: np.ndarray,
    room: moves.Room | None,
    counts: Counts,
) -> None:
    """Move the `times` of a run of packs on by some sweeps, and add their mean `counts` with each slot's weight.

    `lanes` and `room` are scratch. A steady hazard without joint moves needs no `room`, and then little is compiled.
    """
    if room is None:
        steady.sample_packs(stored, share, parameters, weights, times, schedule, key, lanes, counts)
    else:
        _sample_packs(stored, share, parameters, weights, times, schedule, key, lanes, room, counts)
