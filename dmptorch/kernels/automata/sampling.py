"""Gibbs sampling: each item's whole path is drawn given all the others (Touloupou, Finkenstädt and Spencer 2020).

Given the other paths, an item is a hidden Markov chain on its trellis. The chances of its moves follow from its
senders' states. Each of its states emits the chance of what its receivers did next. With `w` the product of all that
along an arc, the backward pass is

    B_t(x) = sum_y w_t(x -> y) B_{t+1}(y)

and the path is then drawn forwards. That costs `O(T (moves + degree))`, over only the steps in which it has a
choice. Before some sweeps, `exact` draws small blocks of items together.
The module `tables` defines roles, fates and the leak.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.kernels.automata.arrivals import Workspace, random
from dmptorch.kernels.automata.exact import Blocks, Joint, draw_block, look_back
from dmptorch.kernels.automata.moves import weigh_arcs
from dmptorch.kernels.automata.paths import count_path
from dmptorch.kernels.automata.runs import blank_ends, mark_component, mark_runs
from dmptorch.kernels.automata.surroundings import Surroundings, weigh_surroundings
from dmptorch.kernels.automata.tables import ONSET, Layout, Process, Record, arcs_in_step, first_arc_of, layer_of
from dmptorch.kernels.automata.tally import Tally
from dmptorch.kernels.borrowing import borrowed
from dmptorch.kernels.jit import helper, inlined, kernel
from dmptorch.kernels.random import stream

_RESCALED_BELOW = 1e-10  # the sum of a layer's `B`. Times the least emission and two leaks, that is still a float
_ITEMS_PER_EXCHANGE = 4  # an exchange costs two paths, so these add half to a sweep


class Chain(NamedTuple):
    """One thread's scratch for the item in hand, numbered from its first arc and its first vertex."""

    weight: np.ndarray  # [arcs], `w` times the `B` that it leads to
    backward: np.ndarray  # [vertices], `B`
    total: np.ndarray  # [vertices], the sum of the weights of its arcs, which is `B` before any rescaling
    saved: np.ndarray  # [members of a block, steps], paths that a rejected proposal restores
    surroundings: Surroundings
    ends: np.ndarray  # of the runs, for the cascade in hand

    @classmethod
    def of(cls, process: Process, arcs: int, members: int, items: int, steps: int) -> Chain:
        """With room for so many arcs or vertices, and so on."""
        saved = np.empty((members, steps), np.int16)
        return cls(
            np.empty(arcs),
            np.empty(arcs),
            np.empty(arcs),
            saved,
            Surroundings.of(process, steps),
            blank_ends(items, steps),
        )


class Partitions(NamedTuple):
    """The blocks of the partition `p` in the component `c` are `first[p, c]..first[p, c + 1] - 1`."""

    blocks: Blocks
    first: np.ndarray
    chance: float  # that a sweep begins by drawing the blocks of one partition


class Task(NamedTuple):
    """Some histories, and the components in which they move on."""

    chosen: np.ndarray
    weights: np.ndarray  # [chosen]
    seeds: np.ndarray  # [chosen], which together with a key number a stream
    histories: np.ndarray
    keys: np.ndarray  # [histories]
    sources: np.ndarray  # [histories, cascades], the number that each has. It is kept up to date
    infectors: np.ndarray  # as the histories, for the edge behind each infection if causes are drawn; or without items
    uncaused: np.ndarray  # [histories, chosen], to which the infections that only the leak explains are added


class Sweep(NamedTuple):
    """All that one thread reads and writes."""

    process: Process
    layout: Layout
    partitions: Partitions
    task: Task
    tally: Tally
    work: Workspace
    chain: Chain
    joint: Joint


class Schedule(NamedTuple):
    sweeps: int
    share: float  # of each sweep's history in the sums, or 0 to count nothing. Without sweeps, of the present history
    draws_causes: bool
    sourceless: float  # as in `Dynamics`


@inlined
def _open_steps(process: Process, item: Record) -> tuple[int, int]:
    """The range in which an item's paths differ. It takes in the whole lead if they may differ in being a source."""
    if item.first_choice <= process.lead:
        return 0, max(item.last_choice, min(process.lead + 1, item.end))
    first = min(item.first_choice, item.end)
    return first, max(item.last_choice, first)


@helper
def _rescale(layout: Layout, chain: Chain, item: Record, step: int, first_vertex: int, whole: float) -> None:
    low, high = layer_of(layout, item, step)
    for vertex in range(low, high):
        chain.backward[vertex - first_vertex] /= max(whole, 1e-300)


@helper
def _filter(
    process: Process, layout: Layout, work: Workspace, chain: Chain, i: int, history: np.ndarray
) -> tuple[float, float]:
    """The backward pass. Returns the item's weights as no source and as one.

    Arcs are sorted by their step and then by the vertex that they leave, so one loop adds up each vertex's in turn.
    """
    item = layout.items[i]
    first, last = steps = _open_steps(process, item)
    weigh_surroundings(process, layout, work, chain.surroundings, chain.ends, item, steps, history)
    weigh_arcs(process, layout, work, item, steps, chain.weight, 0)
    fates, emissions = chain.surroundings.fates, chain.surroundings.emissions
    first_arc, first_vertex = first_arc_of(layout, item, first), layer_of(layout, item, first)[0]
    low, high = layer_of(layout, item, last)
    for vertex in range(low, high):
        chain.backward[vertex - first_vertex] = 1.0
    step, vertex, total, whole = last - 1, -1, 0.0, 0.0
    for number in range(first_arc_of(layout, item, last) - 1, first_arc - 1, -1):
        arc = layout.arcs[number]
        if arc.step < step:
            if not _RESCALED_BELOW < whole < 1 / _RESCALED_BELOW:
                _rescale(layout, chain, item, step, first_vertex, whole)
            step, whole = arc.step, 0.0
        weight = chain.weight[number - first_arc] * fates[arc.fate, step] * emissions[arc.role, step]
        weight *= chain.backward[arc.after - first_vertex]
        total = total + weight if arc.before == vertex else weight
        vertex, whole = arc.before, whole + weight
        chain.weight[number - first_arc] = weight
        chain.backward[vertex - first_vertex] = chain.total[vertex - first_vertex] = total
    if first == 0:
        return _weight_as(process, layout, chain, i, False, False), _weight_as(process, layout, chain, i, True, False)
    return (0.0, chain.backward[0]) if _is_source(process, layout, history, i) else (chain.backward[0], 0.0)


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
    first_arc, last = first_arc_of(layout, item, 0), min(process.lead, item.end - 1)
    own, share = 0.0, 0.0  # `share` is that of such paths among all from state 0 in the next step
    for step in range(last, -1, -1):
        low, high = arcs_in_step(layout, item, step)
        own, whole = 0.0, 0.0
        for arc in range(low, high):
            move, weight = process.moves[layout.arcs[arc].move], chain.weight[arc - first_arc]
            if move.before == 0:
                waits = move.after == 0 and step < last
                kept = weight * share if waits else weight * (_starts(move, step) == is_source)
                own, whole = own + kept, whole + weight
                chain.weight[arc - first_arc] = kept if restricts else weight
        share = own / max(whole, 1e-300)
        vertex = layer_of(layout, item, step)[0]
        if restricts and layout.vertices[vertex].state == 0:
            chain.total[vertex - layout.layers[item.first_layer]] = own
    return own


@helper
def _draw(
    process: Process, layout: Layout, work: Workspace, chain: Chain, i: int, is_source: bool, history: np.ndarray
) -> None:
    """A path after `_filter`, which must have given that start some weight."""
    item = layout.items[i]
    first, last = _open_steps(process, item)
    first_arc, first_vertex = first_arc_of(layout, item, first), layer_of(layout, item, first)[0]
    if first == 0:
        _weight_as(process, layout, chain, i, is_source, True)  # only for its restriction
    vertex, changes = first_vertex, 0
    for step in range(first, last):
        picked, high = layout.vertices[vertex].first_arc, layout.vertices[vertex].last_arc
        if picked + 1 < high:
            point = random(work) * chain.total[vertex - first_vertex] - chain.weight[picked - first_arc]
            for arc in range(picked + 1, high):
                if point < 0:
                    break
                point -= chain.weight[arc - first_arc]
                picked = arc if chain.weight[arc - first_arc] > 0 else picked
        changes |= history[i, step] ^ layout.arcs[picked].move
        history[i, step] = layout.arcs[picked].move
        vertex = layout.arcs[picked].after
    if changes:
        mark_runs(process, chain.ends, i, item.end, history)


@helper
def _is_source(process: Process, layout: Layout, history: np.ndarray, i: int) -> bool:
    is_source = False
    for step in range(min(process.lead + 1, layout.items[i].end)):
        is_source |= _starts(process.moves[history[i, step]], step)
    return is_source


@inlined
def _save(chain: Chain, slot: int, history: np.ndarray, i: int) -> None:
    for step in range(history.shape[1]):
        chain.saved[slot, step] = history[i, step]


@inlined
def _restore(chain: Chain, slot: int, history: np.ndarray, i: int) -> None:
    for step in range(history.shape[1]):
        history[i, step] = chain.saved[slot, step]


@helper
def _redraw_block(
    process: Process,
    layout: Layout,
    work: Workspace,
    chain: Chain,
    joint: Joint,
    blocks: Blocks,
    block: int,
    history: np.ndarray,
    keeps_start: bool,
) -> int:
    """Returns by how many that raises the sources."""
    first, gained = blocks.ptr[block], 0
    for member in range(blocks.ptr[block + 1] - first):
        _save(chain, member, history, blocks.members[first + member])
        gained -= _is_source(process, layout, history, blocks.members[first + member])
    members, size, value = look_back(process, layout, work, joint, blocks, block, history, keeps_start)
    if value > -math.inf:
        draw_block(process, layout, work, joint, members, size, history, history)
    for member in range(members):
        if value == -math.inf:  # too many leaks for a float; single paths mend those first
            _restore(chain, member, history, blocks.members[first + member])
        mark_runs(process, chain.ends, blocks.members[first + member], layout.items[blocks.members[first]].end, history)
        gained += _is_source(process, layout, history, blocks.members[first + member])
    return gained


@helper
def _exchange(
    process: Process, layout: Layout, work: Workspace, chain: Chain, old: int, new: int, history: np.ndarray
) -> None:
    """Propose that `new` is the source in place of `old`, where one alone could neither come nor go.

    First `new` is drawn as a second source, and then `old` as none. The ratio of Metropolis and Hastings is the odds of
    the first change times those of the second.
    """
    _save(chain, 0, history, new)
    stays_other, becomes_source = _filter(process, layout, work, chain, new, history)
    if becomes_source > 0:
        _draw(process, layout, work, chain, new, True, history)
        becomes_other, stays_source = _filter(process, layout, work, chain, old, history)
        if becomes_other > 0 and random(work) * (stays_other / becomes_source) < becomes_other / stays_source:
            _draw(process, layout, work, chain, old, False, history)
            return
    _restore(chain, 0, history, new)
    mark_runs(process, chain.ends, new, layout.items[new].end, history)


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
            as_other, as_source = _filter(process, layout, work, chain, i, history)
            as_other *= sourceless if sources == 0 and as_source > 0 else 1.0
            if as_other + as_source > 0:
                _draw(process, layout, work, chain, i, random(work) * (as_other + as_source) < as_source, history)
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
def sample(sweep: Sweep, schedule: Schedule) -> None:
    """Move each history of the task on, and count its trials. A component with only one history is counted once."""
    process, layout, work, tally = (
        borrowed(sweep.process),
        borrowed(sweep.layout),
        borrowed(sweep.work),
        borrowed(sweep.tally),
    )
    chain, joint, blocks = borrowed(sweep.chain), borrowed(sweep.joint), borrowed(sweep.partitions.blocks)
    task, first_block, keeps_start = sweep.task, borrowed(sweep.partitions.first), schedule.sourceless != 1
    for number in range(len(task.histories)):
        history, edges = borrowed(task.histories[number]), borrowed(task.infectors[number])
        for place, component in enumerate(task.chosen):
            first, last = layout.ptr[component], layout.ptr[component + 1]
            cascade = layout.items[first].cascade
            work.random[0], tally.weight[0] = stream(task.keys[number], task.seeds[place]), task.weights[place]
            is_settled = last - first == 1 and not layout.items[first].is_free
            sweeps = 0 if is_settled and not schedule.draws_causes else schedule.sweeps
            share = schedule.share * (1 if sweeps else max(schedule.sweeps, 1))
            sources, uncaused = task.sources[number, cascade], 0.0
            mark_component(process, layout, chain.ends, component, history)
            for _ in range(max(sweeps, 1)):
                if sweeps and sweep.partitions.chance and random(work) < sweep.partitions.chance:
                    partition = int(random(work) * len(first_block))
                    for block in range(first_block[partition, component], first_block[partition, component + 1]):
                        sources += _redraw_block(
                            process, layout, work, chain, joint, blocks, block, history, keeps_start
                        )
                if sweeps:
                    sources = _sweep(process, layout, work, chain, component, history, sources, schedule.sourceless)
                for i in range(first, last if share else first):
                    uncaused += count_path(
                        process, layout, work, tally, chain.ends, i, history, share, schedule.draws_causes, edges
                    )
            task.sources[number, cascade] = sources
            task.uncaused[number, place] += uncaused
