"""Gibbs sampling: each item's whole path is drawn given all the others (Touloupou, Finkenstädt and Spencer 2020).

Given the other paths, an item is a hidden Markov chain on its trellis. The chances of its moves follow from its
senders' states. Each of its states emits the chance of what its receivers did next. With `w` the product of all that
along an arc, the backward pass is

    B_t(x) = sum_y w_t(x -> y) B_{t+1}(y)

and the path is then drawn forwards. That costs `O(T (moves + degree))`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.kernels.automata import thresholds
from dmptorch.kernels.automata.arrivals import Workspace, random
from dmptorch.kernels.automata.moves import (
    chance_given_exposure,
    count_exposure,
    count_move,
    escape_chance,
    exposure,
    weigh_arcs,
)
from dmptorch.kernels.automata.tables import (
    LEAK,
    ONSET,
    Layout,
    Process,
    Record,
    any_move_from,
    arcs_in_step,
    arcs_of,
    background,
    layer_of,
)
from dmptorch.kernels.automata.tally import Tally
from dmptorch.kernels.borrowing import borrowed
from dmptorch.kernels.jit import helper, inlined, kernel
from dmptorch.kernels.random import stream

_LEAST_EMISSION = 1e-90  # so that its product with two leaks is still a float
_ITEMS_PER_EXCHANGE = 4  # an exchange costs two paths, so these add half to a sweep


class Chain(NamedTuple):
    """One thread's scratch for the item in hand, numbered from its first arc and its first vertex."""

    weight: np.ndarray  # [arcs], `w` times the `B` that it leads to
    backward: np.ndarray  # [vertices], `B`
    logs: np.ndarray  # [vertices of a layer], the part of each emission that is held as a logarithm
    saved: np.ndarray  # [2, steps], paths that a rejected proposal restores


class Schedule(NamedTuple):
    sweeps: int
    share: float  # of each sweep's history in the sums, or 0 to count nothing. Without sweeps, of the present history
    draws_causes: bool
    sourceless: float  # as in `Dynamics`


@inlined
def _emit(
    process: Process, layout: Layout, work: Workspace, chain: Chain, i: int, step: int, history: np.ndarray
) -> None:
    """Put each state's emission into its place in `chain.backward`, up to a common factor."""
    item = layout.items[i]
    low, high = layer_of(layout, item, step)
    shift, role, emission, logs = -layout.layers[item.first_layer], -1, 1.0, 0.0
    is_rescaled, top = False, -math.inf
    for vertex in range(low, high):
        if high - low > 1 and process.states[layout.vertices[vertex].state].role != role:
            role, history[i, step] = process.states[layout.vertices[vertex].state].role, any_move_from(layout, vertex)
            emission, logs = 1.0, 0.0
            for number in range(item.first_port, item.first_escape):
                emission *= _chance_of_receiver(process, layout, work, item, layout.ports[number], step, role, history)
                if emission < _LEAST_EMISSION:
                    emission, logs, is_rescaled = 1.0, logs + math.log(max(emission, 1e-300)), True
        chain.backward[shift + vertex], chain.logs[vertex - low] = emission, logs
    for vertex in range(low, high if is_rescaled else low):
        chain.logs[vertex - low] += math.log(chain.backward[shift + vertex])
        top = max(top, chain.logs[vertex - low])
    for vertex in range(low, high if is_rescaled else low):
        chain.backward[shift + vertex] = max(math.exp(chain.logs[vertex - low] - top), _LEAST_EMISSION)


@inlined
def _chance_of_receiver(
    process: Process,
    layout: Layout,
    work: Workspace,
    item: Record,
    port: Record,
    step: int,
    role: int,
    history: np.ndarray,
) -> float:
    """Of the move behind a port, as far as it depends on the item's `role`, which its row of the history shows."""
    move = process.moves[history[port.neighbour, step]]
    if port.outgoing < 0 or not move.is_exposed:
        return 1.0
    if process.levels == 1 and move.infection < 0:
        return escape_chance(process, item, port.outgoing, step, process.states[move.before], role) if role else 1.0
    if move.infection < 0 and step < item.end - 1:  # see `thresholds`
        return 1.0
    return _chance_at_risk(process, layout, work, layout.items[port.neighbour], step, move, history)


@helper
def _chance_at_risk(
    process: Process, layout: Layout, work: Workspace, receiver: Record, step: int, move: Record, history: np.ndarray
) -> float:
    """Of a move that depends on all of a receiver's senders together."""
    if process.levels == 1:
        exposure(process, layout, work, receiver, step, process.states[move.before], history)
        return work.struck[move.infection]
    resists, yields = thresholds.resistance(process, layout, work, receiver, step, history)
    return yields + resists * (background(process, receiver, step) + LEAK) if move.infection >= 0 else resists


@helper
def _filter(
    process: Process, layout: Layout, work: Workspace, chain: Chain, i: int, history: np.ndarray
) -> tuple[float, float]:
    """The backward pass, which spoils the item's row of the history. Returns its weights as no source and as one."""
    item = layout.items[i]
    first_arc, shift = arcs_of(layout, item)[0], -layout.layers[item.first_layer]
    weigh_arcs(process, layout, item, chain.weight, 0)
    low, high = layer_of(layout, item, item.end)
    for vertex in range(low, high):
        chain.backward[shift + vertex] = 1.0
    scale = 1.0
    for step in range(item.end - 1, -1, -1):
        _emit(process, layout, work, chain, i, step, history)
        low, high = layer_of(layout, item, step)
        known, spared, top = 0, 1.0, 0.0  # `known` tells the infections that `spared` is about
        for number in range(low, high):
            vertex = layout.vertices[number]
            state, total = process.states[vertex.state], 0.0
            if step and state.last_infection and state.last_infection != known:
                known, spared = state.last_infection, exposure(process, layout, work, item, step, state, history)
            for arc in range(vertex.first_arc, vertex.last_arc):
                chance = chance_given_exposure(work, process.moves[layout.arcs[arc].move], spared)
                chain.weight[arc - first_arc] *= chance * (scale * chain.backward[shift + layout.arcs[arc].after])
                total += chain.weight[arc - first_arc]
            chain.backward[shift + number] *= total
            top = max(top, chain.backward[shift + number])
        scale = 1 / max(top, 1e-300)
    return _weight_as(process, layout, chain, i, False, False), _weight_as(process, layout, chain, i, True, False)


@inlined
def _starts(move: Record, step: int) -> bool:
    """Whether the move makes a source: at step 0, or by itself in the lead."""
    return move.activates != 0 and (step == 0 or move.phase == ONSET)


@helper
def _weight_as(process: Process, layout: Layout, chain: Chain, i: int, is_source: bool, restricts: bool) -> float:
    """After `_filter`, that of an item's paths as a source, or as none. It `restricts` the arcs' weights to those.

    A source stays in state 0 until it starts, so only the arcs from that state matter.
    """
    item = layout.items[i]
    first_arc, last = arcs_of(layout, item)[0], min(process.lead, item.end - 1)
    own, share = 0.0, 0.0  # `share` is that of such paths among all from state 0 in the next step
    for step in range(last, -1, -1):
        low, high = arcs_in_step(layout, item, step)
        own, whole = 0.0, 0.0
        for arc in range(low, high):
            move, weight = process.moves[layout.arcs[arc].move], chain.weight[arc - first_arc]
            if move.before == 0:
                kept = weight * (share if move.after == 0 and step < last else _starts(move, step) == is_source)
                own, whole = own + kept, whole + weight
                chain.weight[arc - first_arc] = kept if restricts else weight
        share = own / max(whole, 1e-300)
    return own


@helper
def _draw(
    process: Process, layout: Layout, work: Workspace, chain: Chain, i: int, is_source: bool, history: np.ndarray
) -> None:
    """A path after `_filter`, which must have given that start some weight."""
    item = layout.items[i]
    first_arc, vertex = arcs_of(layout, item)[0], layout.layers[item.first_layer]
    _weight_as(process, layout, chain, i, is_source, True)
    for step in range(item.end):
        low, high = layout.vertices[vertex].first_arc, layout.vertices[vertex].last_arc
        total = 0.0
        for arc in range(low, high):
            total += chain.weight[arc - first_arc]
        point, picked = random(work) * total if high - low > 1 else 0.0, low
        for arc in range(low, high):
            if point >= 0 and chain.weight[arc - first_arc] > 0:
                point -= chain.weight[arc - first_arc]
                picked = arc
        history[i, step] = layout.arcs[picked].move
        vertex = layout.arcs[picked].after


@helper
def _is_source(process: Process, layout: Layout, history: np.ndarray, i: int) -> bool:
    is_source = False
    for step in range(min(process.lead + 1, layout.items[i].end)):
        is_source |= _starts(process.moves[history[i, step]], step)
    return is_source


@inlined
def _save(chain: Chain, slot: int, history: np.ndarray, i: int, end: int) -> None:
    for step in range(end):
        chain.saved[slot, step] = history[i, step]


@inlined
def _restore(chain: Chain, slot: int, history: np.ndarray, i: int, end: int) -> None:
    for step in range(end):
        history[i, step] = chain.saved[slot, step]


@helper
def _exchange(
    process: Process, layout: Layout, work: Workspace, chain: Chain, old: int, new: int, history: np.ndarray
) -> None:
    """Propose that `new` is the source in place of `old`, where one alone could neither come nor go.

    First `new` is drawn as a second source, and then `old` as none. The ratio of Metropolis and Hastings is the odds of
    the first change times those of the second.
    """
    old_end, new_end = layout.items[old].end, layout.items[new].end
    _save(chain, 0, history, old, old_end)
    _save(chain, 1, history, new, new_end)
    stays_other, becomes_source = _filter(process, layout, work, chain, new, history)
    if becomes_source > 0:
        _draw(process, layout, work, chain, new, True, history)
        becomes_other, stays_source = _filter(process, layout, work, chain, old, history)
        if becomes_other > 0 and random(work) * (stays_other / becomes_source) < becomes_other / stays_source:
            _draw(process, layout, work, chain, old, False, history)
            return
    _restore(chain, 0, history, old, old_end)
    _restore(chain, 1, history, new, new_end)


@helper
def _count(
    process: Process,
    layout: Layout,
    work: Workspace,
    tally: Tally,
    i: int,
    history: np.ndarray,
    schedule: Schedule,
    infectors: np.ndarray,
) -> float:
    """The trials of an item's path. Returns its infections that only the leak explains."""
    item, uncaused = layout.items[i], 0.0
    for step in range(item.end):
        move = process.moves[history[i, step]]
        count_move(process, layout, tally, item, step, move, schedule.share)
        if move.is_exposed:
            state = process.states[move.before]
            for infection in range(state.first_infection, state.last_infection):
                work.taken[infection] = schedule.share * (infection == move.infection)
            spared = schedule.share * (move.infection < 0)
            leaked, edge = count_exposure(
                process, layout, work, tally, item, step, state, history, spared, schedule.draws_causes
            )
            uncaused += leaked
            if len(infectors) and move.infection >= 0:
                infectors[i, step] = edge
    return uncaused


@helper
def _sweep(
    process: Process,
    layout: Layout,
    work: Workspace,
    chain: Chain,
    component: int,
    history: np.ndarray,
    sources: int,
    sourceless: float,
) -> int:
    """Draw each free item's path in turn. Returns the number of `sources` that its cascade then has."""
    first, last, source, own_sources = layout.ptr[component], layout.ptr[component + 1], -1, 0
    for i in range(first, last):
        if layout.items[i].is_free:
            sources -= _is_source(process, layout, history, i)
            _save(chain, 0, history, i, layout.items[i].end)
            as_other, as_source = _filter(process, layout, work, chain, i, history)
            as_other *= sourceless if sources == 0 and as_source > 0 else 1.0
            if as_other + as_source > 0:
                _draw(process, layout, work, chain, i, random(work) * (as_other + as_source) < as_source, history)
            else:
                _restore(chain, 0, history, i, layout.items[i].end)
            sources += _is_source(process, layout, history, i)
        if _is_source(process, layout, history, i):
            source, own_sources = i, own_sources + 1
    is_needed = process.lead > 0 or (sourceless != 1 and sources == 1)  # so that it could not go by itself
    if is_needed and own_sources == 1 and layout.items[source].latest > 0:
        for _ in range(1 + (last - first) // _ITEMS_PER_EXCHANGE):
            new = first + int(random(work) * (last - first))
            if new != source and layout.items[new].earliest <= process.lead:
                _exchange(process, layout, work, chain, source, new, history)
                source = new if _is_source(process, layout, history, new) else source
    return sources


@kernel
def sample(
    process_: Process,
    layout_: Layout,
    work_: Workspace,
    tally_: Tally,
    chain_: Chain,
    chosen: np.ndarray,
    weights: np.ndarray,
    seeds: np.ndarray,
    histories: np.ndarray,
    sources: np.ndarray,
    schedule: Schedule,
    keys: np.ndarray,
    infectors: np.ndarray,
    uncaused: np.ndarray,
) -> None:
    """Move each of some `histories` on in the `chosen` components, and count its trials.

    Args:
        seeds, keys: of each component and of each history, which together number a stream.
        sources: `[histories, cascades]`, the number that each has. It is kept up to date.
        infectors: shaped as the histories, for the edge behind each infection if causes are drawn; or without items.
        uncaused: `[histories, chosen]`, to which it adds the infections that only the leak explains.
    """
    process, layout, work = borrowed(process_), borrowed(layout_), borrowed(work_)
    tally, chain = borrowed(tally_), borrowed(chain_)
    for number in range(len(histories)):
        history, edges = borrowed(histories[number]), borrowed(infectors[number])
        for place, component in enumerate(chosen):
            cascade = layout.items[layout.ptr[component]].cascade
            work.random[0], tally.weight[0] = stream(keys[number], seeds[place]), weights[place]
            for _ in range(max(schedule.sweeps, 1)):
                if schedule.sweeps:
                    sources[number, cascade] = _sweep(
                        process, layout, work, chain, component, history, sources[number, cascade], schedule.sourceless
                    )
                for i in range(layout.ptr[component], layout.ptr[component + 1] if schedule.share else 0):
                    uncaused[number, place] += _count(process, layout, work, tally, i, history, schedule, edges)
