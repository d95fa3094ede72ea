"""Whole histories simulated step by step and weighted by the evidence: a particle filter.

It estimates the likelihood without bias, and its histories cross freely between an outbreak that died out and one that
took off. Each item's move is proposed in proportion to its chance times a look ahead `B`, the likelihood of the item's
own later evidence if infections came just when they suited it. That is an upper bound, so no weight can grow large. A
particle's weight gains, for each item,

    sum_y w(x -> y | senders) B_{t+1}(y) / B_t(x)

The effective number of histories is `1 / sum_a W_a^2`, where `W_a` is the share of the final weight that descends from
the first particle `a`. Its inverse estimates the relative variance of the likelihood (Chan and Lai 2013).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.kernels.automata.arrivals import Workspace, random
from dmptorch.kernels.automata.moves import chance_given_exposure, exposure, weigh_arcs
from dmptorch.kernels.automata.tables import LEAK, Layout, Process, Record, any_move_from, arcs_of, layer_of
from dmptorch.kernels.automata.tally import EFFECTIVE, ERROR, UNCAUSED, VALUE
from dmptorch.kernels.borrowing import borrowed
from dmptorch.kernels.jit import helper, inlined, kernel
from dmptorch.kernels.random import stream

_TRIAL_RUNS = 4  # after which a filter gives up, if at their rate it would not reach `Effort.useful`
_FEW = 10.0  # effective histories, below which only the spread between runs tells the error


class Effort(NamedTuple):
    particles: int  # in a run
    wanted: float  # effective histories, at which it stops
    useful: float  # and below which they are not worth their runs
    one_source: bool  # whether each component has exactly one


class Swarm(NamedTuple):
    """One thread's scratch for the component in hand."""

    taken: np.ndarray  # [steps, particles, items], the arcs
    parent: np.ndarray  # [steps, particles], in the step before
    root: np.ndarray  # [2, particles], the first particle that each descends from
    log_weight: np.ndarray  # [particles]
    weight: np.ndarray
    leaks: np.ndarray  # [2, particles], infections without a cause
    shift: np.ndarray  # [2, items], from the number of an arc or a vertex to its place in the next two
    arc_weight: np.ndarray
    ahead: np.ndarray  # [vertices], `B`
    proposal: np.ndarray  # [moves]

    @classmethod
    def of(cls, particles: int, steps: int, items: int, arcs: int, moves: int) -> Swarm:
        """With room for so many of each."""
        return cls(
            taken=np.empty((steps, particles, items), dtype=np.int32),
            parent=np.zeros((steps, particles), dtype=np.int64),
            root=np.zeros((2, particles), dtype=np.int64),
            log_weight=np.zeros(particles),
            weight=np.zeros(particles),
            leaks=np.zeros((2, particles)),
            shift=np.zeros((2, items), dtype=np.int64),
            arc_weight=np.zeros(arcs),
            ahead=np.zeros(arcs + items),
            proposal=np.zeros(moves),
        )


@inlined
def _weight_ahead(layout: Layout, swarm: Swarm, i: int, arc: int) -> float:
    return swarm.arc_weight[swarm.shift[0, i] + arc] * swarm.ahead[swarm.shift[1, i] + layout.arcs[arc].after]


@helper
def _look_ahead(process: Process, layout: Layout, swarm: Swarm, item: Record, i: int) -> None:
    for step in range(item.end, -1, -1):
        low, high = layer_of(layout, item, step)
        top = 0.0
        for number in range(low, high):
            vertex, if_spared, if_infected = layout.vertices[number], 1.0 * (step == item.end), 0.0
            for arc in range(vertex.first_arc, vertex.last_arc if step < item.end else 0):
                weight = _weight_ahead(layout, swarm, i, arc)
                if process.moves[layout.arcs[arc].move].infection >= 0:
                    if_infected = max(if_infected, weight)
                else:
                    if_spared += weight
            swarm.ahead[swarm.shift[1, i] + number] = max(if_spared, if_infected)
            top = max(top, if_spared, if_infected)
        for number in range(swarm.shift[1, i] + low, swarm.shift[1, i] + high):
            swarm.ahead[number] = swarm.ahead[number] / max(top, 1e-300) if step else 1.0


@helper
def _draw_source(
    process: Process, layout: Layout, work: Workspace, swarm: Swarm, first: int, size: int
) -> tuple[int, float]:
    """An item by its odds of being a source, and the log of the weight that choosing it so adds."""
    total, source, chosen_odds = 0.0, -1, 1.0
    for i in range(size):
        vertex = layout.vertices[layout.layers[layout.items[first + i].first_layer]]
        as_source = as_other = 0.0
        for arc in range(vertex.first_arc, vertex.last_arc):
            weight = _weight_ahead(layout, swarm, i, arc)
            as_source += weight * process.moves[layout.arcs[arc].move].activates
            as_other += weight * (1 - process.moves[layout.arcs[arc].move].activates)
        odds = as_source / max(as_other, LEAK)
        total += odds
        if odds > 0 and random(work) * total < odds:
            source, chosen_odds = i, odds
    return source, math.log(total / chosen_odds) if source >= 0 else -math.inf


@inlined
def _vertex_of(layout: Layout, swarm: Swarm, first: int, i: int, step: int, parent: int) -> int:
    if step == 0:
        return layout.layers[layout.items[first + i].first_layer]
    return layout.arcs[swarm.taken[step - 1, parent, i]].after


@helper
def _advance(
    process: Process,
    layout: Layout,
    work: Workspace,
    swarm: Swarm,
    first: int,
    size: int,
    step: int,
    particle: int,
    one_source: bool,
    history: np.ndarray,
) -> None:
    """Move all the items of a particle through one step."""
    parent, source, product = swarm.parent[step, particle], -1, 1.0
    for i in range(size):
        history[first + i, step] = any_move_from(layout, _vertex_of(layout, swarm, first, i, step, parent))
    if one_source and step == 0:
        source, swarm.log_weight[particle] = _draw_source(process, layout, work, swarm, first, size)
    for i in range(size):
        number = _vertex_of(layout, swarm, first, i, step, parent)
        vertex, spared, total = layout.vertices[number], 1.0, 0.0
        state = process.states[vertex.state]
        if step and state.last_infection:
            spared = exposure(process, layout, work, layout.items[first + i], step, state, history)
        for arc in range(vertex.first_arc, vertex.last_arc):
            move = process.moves[layout.arcs[arc].move]
            weight = _weight_ahead(layout, swarm, i, arc)
            if source >= 0 and (move.activates != 0) != (i == source):
                weight = 0.0
            total += weight * chance_given_exposure(work, move, spared)
            swarm.proposal[arc - vertex.first_arc] = total
        point, picked = random(work) * total, vertex.first_arc
        while picked < vertex.last_arc - 1 and swarm.proposal[picked - vertex.first_arc] <= point:
            picked += 1
        swarm.taken[step, particle, i] = picked
        infection = process.moves[layout.arcs[picked].move].infection
        swarm.leaks[0, particle] += infection >= 0 and work.struck[infection] < 4 * process.leak
        product *= total / max(swarm.ahead[swarm.shift[1, i] + number], 1e-300)
        if not 1e-100 < product < 1e100:
            swarm.log_weight[particle] += math.log(product)
            product = 1.0
    swarm.log_weight[particle] += math.log(product)


@helper
def _run(
    process: Process,
    layout: Layout,
    work: Workspace,
    swarm: Swarm,
    first: int,
    size: int,
    particles: int,
    one_source: bool,
    history: np.ndarray,
) -> tuple[float, float]:
    """One run, which leaves weights that sum to 1. Returns its log-likelihood, and `sum_a W_a^2`."""
    end, value = layout.items[first].end, 0.0
    for particle in range(particles):
        swarm.log_weight[particle], swarm.root[0, particle], swarm.leaks[0, particle] = 0.0, particle, 0.0
    for step in range(end):
        top, total, squares = -math.inf, 0.0, 0.0
        for particle in range(particles):
            _advance(process, layout, work, swarm, first, size, step, particle, one_source, history)
            top = max(top, swarm.log_weight[particle])
        for particle in range(particles):
            swarm.weight[particle] = math.exp(swarm.log_weight[particle] - top) if top > -math.inf else 1.0
            total += swarm.weight[particle]
        for particle in range(particles):
            swarm.weight[particle] /= total
            squares += swarm.weight[particle] ** 2
            swarm.root[1, particle], swarm.leaks[1, particle] = swarm.root[0, particle], swarm.leaks[0, particle]
        resamples = squares * particles > 2
        if resamples or step == end - 1:
            value += top + math.log(total / particles)
        point, parent = random(work) / particles - swarm.weight[0], 0
        for particle in range(particles if step < end - 1 else 0):  # systematic resampling
            while resamples and point >= 0 and parent < particles - 1:
                parent += 1
                point -= swarm.weight[parent]
            point += 1 / particles
            own = swarm.parent[step + 1, particle] = parent if resamples else particle
            swarm.root[0, particle], swarm.leaks[0, particle] = swarm.root[1, own], swarm.leaks[1, own]
            swarm.log_weight[particle] = 0.0 if resamples else swarm.log_weight[particle]
    squares = family = 0.0
    for particle in range(particles):  # resampling keeps each family together
        family += swarm.weight[particle]
        if particle == particles - 1 or swarm.root[0, particle + 1] != swarm.root[0, particle]:
            squares, family = squares + family**2, 0.0
    return value, squares


@kernel
def estimate(
    process_: Process,
    layout_: Layout,
    work_: Workspace,
    swarm_: Swarm,
    chosen: np.ndarray,
    runs: np.ndarray,
    seeds: np.ndarray,
    effort: Effort,
    history_: np.ndarray,
    key: np.uint64,
    draws: np.ndarray,
    findings: np.ndarray,
) -> None:
    """Give the `findings` of each `chosen` component from at most its `runs`, and draw its paths into each of `draws`.

    The components' rows of `history_` are spoiled.
    """
    process, layout, work = borrowed(process_), borrowed(layout_), borrowed(work_)
    swarm, history, particles = borrowed(swarm_), borrowed(history_), effort.particles
    for place, component in enumerate(chosen):
        first, size = layout.ptr[component], layout.ptr[component + 1] - layout.ptr[component]
        end, arcs, log_scale = layout.items[first].end, 0, 0.0
        for i in range(size):
            item = layout.items[first + i]
            low, high = arcs_of(layout, item)
            log_scale += weigh_arcs(process, layout, work, item, (0, item.end), swarm.arc_weight, arcs)
            swarm.shift[0, i], swarm.shift[1, i] = arcs - low, arcs + i - layout.layers[item.first_layer]
            arcs += high - low
            _look_ahead(process, layout, swarm, item, i)
        work.random[0] = stream(key, seeds[place])
        log_total, concentration, uncaused, done = -math.inf, 1.0, 0.0, 0
        mean = scatter = 0.0  # of the runs' log-likelihoods
        for run in range(1, runs[place] + 1):
            value, squares = _run(process, layout, work, swarm, first, size, particles, effort.one_source, history)
            done, value = run, max(value, -1e150)
            top = max(value, log_total)
            log_total = top + math.log(math.exp(value - top) + math.exp(log_total - top))
            share = math.exp(value - log_total)  # of this run in all so far
            concentration = (1 - share) ** 2 * concentration + share**2 * squares
            scatter += (value - mean) ** 2 * (run - 1) / run
            mean += (value - mean) / run
            uncaused *= 1 - share
            for particle in range(particles):
                uncaused += share * swarm.weight[particle] * swarm.leaks[0, particle]
            for draw in range(len(draws)):
                if run == 1 or random(work) < share:
                    point, particle = random(work) - swarm.weight[0], 0
                    while point >= 0 and particle < particles - 1:
                        particle += 1
                        point -= swarm.weight[particle]
                    for step in range(end - 1, -1, -1):
                        for i in range(size):
                            draws[draw, first + i, step] = layout.arcs[swarm.taken[step, particle, i]].move
                        particle = swarm.parent[step, particle]
            is_hopeless = run >= _TRIAL_RUNS and runs[place] / run / concentration < effort.useful
            if 1 / concentration >= effort.wanted or is_hopeless:
                break
        findings[place, VALUE] = log_scale + log_total - math.log(done) if log_total > -1e149 else -math.inf
        findings[place, UNCAUSED], findings[place, EFFECTIVE] = uncaused, 1 / concentration
        error = math.sqrt(max(concentration - 1 / (done * particles), 0.0))
        if 1 / concentration < _FEW:  # the log of a mean of few terms is too low by about half its variance
            variance = scatter / max(done - 1, 1)
            error = max(error, math.sqrt(variance) + variance / 2 * concentration)
        findings[place, ERROR] = error
