"""The fused passes over packs of source classes: marginals, their adjoint, and the likelihood with its gradient."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dmptorch.data.wiring import Wiring
from dmptorch.kernels.jit import helper, kernel
from dmptorch.kernels.lanes import address, fill, gather, larger, log, scalars, skip, splat, total, vectors
from dmptorch.kernels.recursion import Setup, Space, admit, backward, carve, forward, grow, release

FLOOR = 1e-12
"""Added to a marginal before its logarithm. A marginal is a difference of numbers near 1, so less is rounding."""


class Classes(NamedTuple):
    """Cascades grouped by their sources and end, in packs of `WIDTH` classes that share an end."""

    end: np.ndarray  # [packs]
    size: np.ndarray  # [packs * WIDTH], the cascades in each class; 0 pads a pack
    source_ptr: np.ndarray  # [packs + 1]
    source_node: np.ndarray  # each node that may be a source in some class of the pack
    source_chance: np.ndarray  # [sources, WIDTH]
    event_ptr: np.ndarray  # [packs + 1]
    event: np.ndarray  # [events, 4]: node, lane, first, last
    event_count: np.ndarray
    visible: np.ndarray  # [N], 1.0 or 0.0


@helper
def _load(
    wiring: Wiring, space: Space, initial: np.ndarray, row: int, everywhere: bool, horizon: int, width: Any
) -> int:
    """Take the pack that begins at `row` of `initial [B, N]`, and return the size of its cone."""
    batch, nodes = initial.shape
    chance, count = skip(address(initial), row * nodes), 0
    for node in range(nodes):
        if row + len(width) <= batch:
            space.scratch[0] = gather(skip(chance, node), nodes, width)
        else:
            for lane in range(len(width)):
                scalars(space.scratch)[lane] = chance[lane * nodes + node] if row + lane < batch else 0.0
        if everywhere or total(space.scratch[0]) > 0:
            count = admit(space, node, count)
            space.start[count - 1] = 1.0 - space.scratch[0]
    return grow(wiring, space, count, horizon)


@kernel
def marginals(setup: Setup, initial: np.ndarray, out: np.ndarray) -> bool:
    """Write the marginals `[B, N, T + 1]` of `initial [B, N]`, or return false if it holds a non-probability."""
    valid = True
    for item in range(initial.size):
        valid &= (address(initial)[item] >= 0) & (address(initial)[item] <= 1)
    if not valid:
        return False
    batch, nodes, horizon = out.shape[0], out.shape[1], out.shape[2] - 1
    space, wiring, width = carve(setup, horizon), setup.wiring, setup.width
    for row in range(0, batch, len(width)):
        count = _load(wiring, space, initial, row, space.escapes, horizon, width)
        forward(space, horizon)
        for node in range(nodes):
            i = space.position[node] if space.position[node] >= 0 else count
            for lane in range(min(len(width), batch - row)):
                inactive = skip(scalars(space.inactive), i * len(width) + lane)
                target, before = skip(address(out), ((row + lane) * nodes + node) * (horizon + 1)), 1.0
                for t in range(horizon):
                    now = inactive[t * count * len(width)] if i < space.reached[t] else 1.0
                    target[t], before = max(before - now, 0.0), now
                target[0], target[horizon] = initial[row + lane, node], before
        release(space, count)
    return True


@kernel
def adjoint(
    setup: Setup,
    initial: np.ndarray,
    pull: np.ndarray,
    slopes: np.ndarray,
    escape_slopes: np.ndarray,
    initial_slopes: np.ndarray,
    fresh: bool,
) -> None:
    """Carry the adjoint `pull` of the marginals back. `initial_slopes` may be empty, and then light cones apply.

    `fresh` says that there is one pack, whose forward pass is still in memory.
    """
    batch, nodes, horizon = pull.shape[0], pull.shape[1], pull.shape[2] - 1
    space, wiring, width = carve(setup, horizon), setup.wiring, setup.width
    for row in range(0, batch, len(width)):
        count = space.reached[horizon - 1]
        if not (fresh and (space.reached[0] == nodes or not len(initial_slopes))):
            count = _load(wiring, space, initial, row, space.escapes or len(initial_slopes) > 0, horizon, width)
            forward(space, horizon)
        lanes = min(len(width), batch - row)
        if lanes < len(width):
            fill(space.inactive, 0, horizon * count, 0.0)
        for i in range(count):
            for lane in range(lanes):
                given = skip(address(pull), ((row + lane) * nodes + space.node[i]) * (horizon + 1))
                inactive = skip(scalars(space.inactive), i * len(width) + lane)
                for t in range(horizon):
                    inactive[t * count * len(width)] = given[t + 1] - given[t]
        backward(space, horizon, address(slopes), address(escape_slopes), len(initial_slopes) > 0)
        if len(initial_slopes):
            for lane in range(lanes):
                for i in range(count):
                    initial_slopes[row + lane, i] = -scalars(space.inactive)[i * len(width) + lane]
        release(space, count)


@helper
def _score(space: Space, classes: Classes, pack: int, count: int, work: Any, width: Any) -> float:
    """The pack's log-likelihood. Replaces P_S in `inactive` by its adjoint."""
    horizon, lanes = classes.end[pack], len(width)
    low, events = classes.event_ptr[pack], classes.event_ptr[pack + 1] - classes.event_ptr[pack]
    groups = (events + lanes - 1) // lanes
    quiet, chance, weight = work, skip(work, count), skip(work, count + groups)
    inactive, event = scalars(space.inactive), skip(address(classes.event), 4 * low)
    size = gather(skip(address(classes.size), pack * lanes), 1, width)
    for i in range(count):
        quiet[i] = size * classes.visible[space.node[i]]
    fill(chance, max(groups - 1, 0), groups, 1.0)
    fill(weight, max(groups - 1, 0), groups, 0.0)
    for j in range(events):
        i, lane, first, last = space.position[event[4 * j]], event[4 * j + 1], event[4 * j + 2], event[4 * j + 3]
        scalars(weight)[j] = classes.event_count[low + j]
        before, after = 1.0, 1.0 if last < horizon else 0.0
        if i >= 0:
            scalars(quiet)[i * lanes + lane] -= classes.event_count[low + j]
            if first > 0 and i < space.reached[first - 1]:
                before = inactive[((first - 1) * count + i) * lanes + lane]
            if last < horizon and i < space.reached[last]:
                after = inactive[(last * count + i) * lanes + lane]
        scalars(chance)[j] = before - after
    value = splat(0.0, width)
    for group in range(groups):
        floored = larger(chance[group], 0.0) + FLOOR
        value += weight[group] * log(floored)
        weight[group] = weight[group] / floored
    final = skip(space.inactive, (horizon - 1) * count)
    for i in range(count):
        floored = final[i] + FLOOR
        value += quiet[i] * log(floored)
        final[i] = quiet[i] / floored
    for t in range(horizon - 1):
        fill(space.inactive, t * count, t * count + space.reached[t], 0.0)
    for j in range(events):
        i, lane, first, last = space.position[event[4 * j]], event[4 * j + 1], event[4 * j + 2], event[4 * j + 3]
        if i >= 0 and first > 0:
            inactive[((first - 1) * count + i) * lanes + lane] += scalars(weight)[j]
        if i >= 0 and last < horizon:
            inactive[(last * count + i) * lanes + lane] -= scalars(weight)[j]
    return total(value)


@kernel
def likelihood(
    setup: Setup,
    classes: Classes,
    packs: tuple[int, int],
    work: np.ndarray,
    slopes: np.ndarray,
    escape_slopes: np.ndarray,
) -> float:
    """The sum of count times log marginal over some packs, adding its gradient to the slopes.

    Nodes outside a cone stay inactive for certain, and add nothing.
    """
    space, wiring, width = carve(setup, classes.end.max()), setup.wiring, setup.width
    value = 0.0
    for pack in range(packs[0], packs[1]):
        count, horizon = 0, classes.end[pack]
        for node in range(space.nodes * space.escapes):
            count = admit(space, node, count)
        for j in range(classes.source_ptr[pack], classes.source_ptr[pack + 1]):
            count = admit(space, classes.source_node[j], count)
            chance = gather(skip(address(classes.source_chance), j * len(width)), 1, width)
            space.start[space.position[classes.source_node[j]]] = 1.0 - chance
        count = grow(wiring, space, count, horizon)
        forward(space, horizon)
        value += _score(space, classes, pack, count, vectors(address(work), width), width)
        backward(space, horizon, address(slopes), address(escape_slopes), False)
        release(space, count)
    return value
