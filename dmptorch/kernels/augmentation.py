"""The part of a chain that draws plain values, by data augmentation.

An iteration draws the unknown times, then the cause of each activation, then the priors, then the values. Given the
causes, a value's data are so many successes and failures, to which its prior is conjugate or nearly so.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dmptorch.kernels.chains import SUREST, Parameters, Stored, set_hazards
from dmptorch.kernels.counting import SOURCELESS, Counts, Schedule
from dmptorch.kernels.gibbs import sample
from dmptorch.kernels.jit import helper, kernel
from dmptorch.kernels.mixtures import Mixture, added, draw_mixture
from dmptorch.kernels.moves import Room

_SMALLEST = 1e-12  # a value, over the typical one of its kind
_LEAST_SCALE = 1e-6  # of the sources' chances: a second source is then one in a million
_MANY_SOURCES = 12.0  # in a cascade on average, from which one without any is too rare to matter
_BACKGROUNDS = 1  # the place of their mixture. They and the couplings can have exponents
EXTRA_SOURCES, SOURCELESS_SHARE = range(2)
"""In `State.law`: the mean number of sources after a cascade's first, and the share of cascades that have none."""


class Links(NamedTuple):
    """How the cells depend on the values. The hazards come first, and any chances of being a source last."""

    owner: np.ndarray  # [cells], the value that each depends on, or -1
    ptr: np.ndarray  # [values + 1], where each value's cells begin in `cell`
    cell: np.ndarray
    is_conjugate: bool  # whether the posterior of the couplings and of the background is
    sources: int  # the last cells, which `State.law` governs. There may be none
    one_source: bool
    earlier: np.ndarray  # [values, 2], successes and failures from a fit that is being updated


class State(NamedTuple):
    """All that one chain changes, but its history. A cell's pressure is that of its value times its `exponent`."""

    values: np.ndarray
    law: np.ndarray
    mixtures: tuple[Mixture, ...]  # the prior of each kind of value, beginning with the couplings
    exponent: np.ndarray  # [cells]
    fixed: np.ndarray  # [cells], the chances of those without a value
    counts: np.ndarray  # [cells, 2], the trials of its history
    totals: np.ndarray  # as in `gibbs.Counts`


class Sweep(NamedTuple):
    """The arguments of `gibbs.sample`, in its order, for a chain whose history is times of activation."""

    stored: Stored
    share: tuple[int, int]
    parameters: Parameters
    weights: np.ndarray
    times: np.ndarray
    schedule: Schedule
    key: Any  # each iteration puts its own in this place
    lanes: np.ndarray
    room: Room | None
    counts: Counts  # whose cells and totals are the state's


@kernel
def source_law(chance: np.ndarray, extra: float, sourceless_share: float) -> tuple[float, float]:
    """The law of sources in which nodes are sources in proportion to `chance`, as `Dynamics` holds it.

    The sources of a cascade that has any are independent, given that there is one. Returns the factor on `chance` at
    which they number `1 + extra` on average, and the `sourceless` weight that gives the other cascades their share.
    """
    whole = largest = 0.0
    for each in chance:
        whole, largest = whole + each, max(largest, each)
    if whole > _MANY_SOURCES and sourceless_share * (1 + extra) < 1:
        return 1.0, 1.0
    low, high = math.log(_LEAST_SCALE / whole), math.log(SUREST / largest)
    scale = none = 1.0
    for _ in range(24):
        scale = math.exp((low + high) / 2)
        none = 1.0
        for each in chance:
            none *= 1 - scale * each
        if scale * whole < (1 + extra) * (1 - none):
            low = (low + high) / 2
        else:
            high = (low + high) / 2
    return scale, min(sourceless_share / (1 - sourceless_share) * (1 - none) / max(none, 1e-300), 1e100)


@helper
def _log_likelihood(links: Links, state: State, member: int, value: float) -> float:
    """Of the counted trials of one value in whole steps."""
    pressure = -math.log1p(-value)
    whole = links.earlier[member, 0] * math.log(max(value, 1e-300)) - links.earlier[member, 1] * pressure
    for cell in links.cell[links.ptr[member] : links.ptr[member + 1]]:
        own = pressure * state.exponent[cell]
        whole -= state.counts[cell, 1] * own
        if state.counts[cell, 0] > 0:
            whole += state.counts[cell, 0] * math.log(-math.expm1(-own))
    return whole


@helper
def _gather(links: Links, state: State, totals: np.ndarray) -> None:
    """Each value's successes and failures. Where exponents matter, they put the peak where the true one is."""
    counts = state.counts
    for member in range(len(totals)):
        totals[member, 0], totals[member, 1] = links.earlier[member, 0], links.earlier[member, 1]
    for cell, member in enumerate(links.owner):
        if member >= 0:
            totals[member, 0] += counts[cell, 0]
            totals[member, 1] += max(counts[cell, 1], 0.0) * state.exponent[cell]
    for member in state.mixtures[0].members[: 0 if links.is_conjugate else len(totals)]:
        successes, failures = totals[member, 0], totals[member, 1]
        matched = failures
        for _ in range(3 if successes else 0):
            pressure = math.log1p(successes / (matched + 0.5))
            matched = failures
            for cell in links.cell[links.ptr[member] : links.ptr[member + 1]]:
                if counts[cell, 0] > 0:
                    times = state.exponent[cell]
                    matched += counts[cell, 0] * (1 / math.expm1(pressure) - times / math.expm1(times * pressure))
            matched = max(matched, 0.0)
        totals[member, 1] = matched


@helper
def _draw_values(links: Links, state: State, kind: int, totals: np.ndarray, rng: Any) -> None:
    mixture = state.mixtures[kind]
    least = _SMALLEST * min(math.exp(mixture.centre), math.inf if mixture.rates else 1.0)
    for number, member in enumerate(mixture.members):
        a, b = mixture.a[mixture.component[number]], mixture.b[mixture.component[number]]
        successes, failures = totals[member, 0], totals[member, 1]
        if mixture.rates:
            state.values[member] = max(rng.standard_gamma(a + successes) / (b + failures), least)
            continue
        new = min(max(rng.beta(a + successes, b + failures), least), SUREST)
        if kind > _BACKGROUNDS or links.is_conjugate:
            state.values[member] = new
            continue
        # That draw is a proposal. A step of a random walk in the logit follows, in case it is a poor one.
        old = state.values[member]
        present = _log_likelihood(links, state, member, old)
        for is_walk in (False, True):
            if is_walk:
                step = 2 * rng.standard_normal() * math.sqrt(1 / (a + successes) + 1 / (b + failures))
                new = 1 / (1 + (1 - old) / old * math.exp(min(step, 700.0)))
            if not least <= new <= SUREST:
                continue
            proposed = _log_likelihood(links, state, member, new)
            of_value, of_rest = (a, b) if is_walk else (-successes, -failures)
            gain = proposed - present + of_value * math.log(new / old) + of_rest * math.log((1 - new) / (1 - old))
            if math.log(1 - rng.random()) < gain:
                old, present = new, proposed
        state.values[member] = old


@helper
def _copy(values: np.ndarray, out: np.ndarray) -> None:
    """Assigning to a slice would take seconds to compile."""
    for place, value in enumerate(values):
        out[place] = value


@helper
def _draw_law(links: Links, state: State, cascades: float, rng: Any) -> None:
    """How many sources a cascade has. Their number after the first is taken to be Poisson for this draw."""
    sourceless = state.totals[SOURCELESS]
    begun = cascades - sourceless
    later = max(added(state.counts[len(state.counts) - links.sources :, 0]) - begun, 0.0)
    state.law[EXTRA_SOURCES] = rng.standard_gamma(later + 0.5) / (begun + 1)
    state.law[SOURCELESS_SHARE] = min(max(rng.beta(sourceless + 0.5, begun + 0.5), 1e-12), SUREST)


@kernel
def set_cells(links: Links, state: State, continuous: bool, cells: np.ndarray) -> float:
    """Fill in the chances that the values give. Returns `Dynamics.sourceless`."""
    for cell, member in enumerate(links.owner):
        times = state.exponent[cell]
        if member < 0:
            cells[cell] = state.fixed[cell]
        elif continuous or times == 0 or times == 1:
            cells[cell] = state.values[member] * times
        else:
            cells[cell] = -math.expm1(times * math.log1p(-state.values[member]))
    if not links.sources:
        return 1.0
    chances = cells[len(cells) - links.sources :]
    scale, sourceless = source_law(chances, state.law[EXTRA_SOURCES], state.law[SOURCELESS_SHARE])
    for node in range(links.sources):
        chances[node] *= scale
    return sourceless


@kernel
def update(links: Links, state: State, cascades: float, rng: Any, row: np.ndarray) -> None:
    """Draw the priors, the values and the law given the counts. `row` begins with the values, and then the law."""
    totals = np.empty((len(state.values), 2))
    _gather(links, state, totals)
    for kind, mixture in enumerate(state.mixtures):
        draw_mixture(mixture, totals, rng)
        _draw_values(links, state, kind, totals, rng)
    if links.sources and not links.one_source:
        _draw_law(links, state, cascades, rng)
    _copy(state.values, row)
    _copy(state.law, row[len(state.values) :])


@kernel
def advance(
    sweep: Sweep, links: Links, state: State, baseline: np.ndarray, rng: Any, thinning: int, draws: np.ndarray
) -> None:
    """Fill each row of `draws` as `update` does, after `thinning` more iterations.

    The cells are the hazards, each node's background, and each node's chance of being a source. `baseline [cells]`
    holds the failures that the sweep's counts are relative to.
    """
    stored, share, parameters, weights, times, schedule, _, lanes, room, counts = sweep
    cells = np.empty(len(links.owner))
    nodes = len(parameters.source_odds)
    hazards = len(cells) - 2 * nodes
    for iteration in range(len(draws) * thinning):
        parameters.sourceless[0] = set_cells(links, state, stored.continuous, cells)
        set_hazards(stored.sender, stored.continuous, parameters, cells[:hazards])
        for node in range(nodes):
            chance = cells[hazards + nodes + node]
            parameters.background[node] = cells[hazards + node]
            parameters.source_odds[node] = chance / (1 - min(chance, SUREST))
        counts.totals.fill(0.0)
        for cell, failures in enumerate(baseline):
            counts.cells[cell, 0], counts.cells[cell, 1] = 0.0, failures
        key = np.uint64(rng.random() * 2.0**53)
        sample(stored, share, parameters, weights, times, schedule, key, lanes, room, counts)
        update(links, state, added(weights), rng, draws[iteration // thinning])
