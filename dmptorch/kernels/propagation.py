"""Belief propagation with a message on every edge of a region, for any hazard."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dmptorch.kernels.beliefs import (
    DRAWING_TOLERANCE,
    Convergence,
    close_edges,
    close_node,
    draw_time,
    outside_of,
    report,
)
from dmptorch.kernels.boundary import weigh_factors
from dmptorch.kernels.jit import helper, kernel
from dmptorch.kernels.lanes import WIDE, WIDTH, Pointer, address, load, skip, splat, store
from dmptorch.kernels.messages import Field, converge, lay_out, update
from dmptorch.kernels.random import stream
from dmptorch.kernels.region import Memory, Packs, add_outside, build
from dmptorch.kernels.sums import Sums, add_products, point_to


class Hazards(NamedTuple):
    """A process as the kernels of inference take it."""

    chance: np.ndarray  # [1 + E, R, K], after a row of zeros for the edge -1
    log_escape: np.ndarray  # [E, R, K], log(1 - chance)
    background: np.ndarray  # [N] or empty
    source: np.ndarray  # likewise


@helper
def _decimate(field: Field, state: Any, times: Pointer) -> None:
    """Draw one time after another, passing each on to the neighbours before the next."""
    region = field.region
    for step in range(region.nodes):
        i = region.order[step]
        for port in range(region.ptr[i], region.ptr[i + 1]):
            if region.uncertain[i] and region.dirty[region.other[port]]:
                update(field, region.other[port], DRAWING_TOLERANCE, 0.0, False)
        state, time = draw_time(field, i, state)
        store(skip(times, i * WIDTH), time)
        if region.uncertain[i]:
            update(field, i, DRAWING_TOLERANCE, 0.0, False)


@kernel
def propagate(
    packs: Packs,
    share: tuple[int, int],
    hazards: Hazards,
    weights: np.ndarray,
    memory: Memory,
    sums: Sums,
    convergence: Convergence,
    outcomes: np.ndarray,
    ptr: np.ndarray,
    chains: np.ndarray,
    key: Any,
) -> None:
    """Infer a run of packs. Add to `sums` with each slot's weight, and fill its column of `outcomes [4, slots]`.

    If there are `chains`, nothing is counted: the times of each pack's nodes are drawn into `chains[ptr[pack]:]`.
    """
    pointers = point_to(sums)
    background = hazards.background
    outside = outside_of(sums, len(background), len(hazards.source), packs.lead)
    _, rows, ages = hazards.chance.shape
    for pack in range(share[0], share[1]):
        region = build(packs, pack, memory)
        add_outside(region, packs, background, hazards.source)
        value = weigh_factors(region, hazards.log_escape)
        field = lay_out(region, address(hazards.chance), rows, ages, convergence.strict)
        unsettled = converge(field, convergence.tolerance, convergence.max_sweeps)
        if len(chains):
            _decimate(field, stream(key, pack), skip(address(chains), ptr[pack] * WIDTH))
            continue
        weight = load(skip(address(weights), pack * WIDTH))
        uncaused = floored = splat(0.0, WIDE)
        for i in range(region.nodes):
            node = region.node[i]
            chance = background[node] if len(background) else 0.0
            _, own, lacking, on_floor = close_node(field, i, outside, packs.receiver[node], chance, pointers, weight)
            value, uncaused, floored = value + own, uncaused + lacking, floored + on_floor
        value += close_edges(field, pointers, weight)
        add_products(pointers, weight)
        report(outcomes, pack, value, unsettled, uncaused, floored)
