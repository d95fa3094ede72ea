"""The DMP recursion and its adjoint for one pack of initial conditions, on their light cone.

Every process is the same linear filter from the cavity of an edge's sender to the edge's `theta`:

    theta(t) = carry * theta(t - 1) + sum_u gain_u * cavity(t - u) + rest,      rest = 1 - carry - sum_u gain_u

Cavities are prefix times suffix products, which need no division and stay exact at zeros. The commonest degrees
of sparse graphs get their own call, whose loops the compiler unrolls.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.data.wiring import Wiring
from dmptorch.kernels.jit import helper, inlined, kernel
from dmptorch.kernels.lanes import WIDTH, Pointer, Vec, add_totals, address, fill, prefetch, skip, splat, total, vectors

_AHEAD = 6  # nodes, by which the memory of a large graph is asked for early
_PER_PORT = 4  # vectors of scratch that the adjoint keeps for each port of the node in hand


class Setup(NamedTuple):
    """What a pass needs besides its data. The lengths of the tuples are constants to the compiler."""

    wiring: Wiring
    table: np.ndarray  # from `tabulate`
    escape: np.ndarray  # [T, N] or empty, the chance that no outside source has struck
    integers: np.ndarray  # from `allocate`, for one thread
    floats: np.ndarray
    max_degree: int
    width: tuple[int, ...]
    taps: tuple[int, ...]


class Space(NamedTuple):
    """A `Setup` as pointers. Nodes and ports are numbered locally, in order of distance from the sources."""

    nodes: int
    rows: int
    ports: int
    taps: tuple[int, ...]
    first_port: Pointer  # node -> its first port in the wiring
    table: Pointer
    escapes: bool
    escape: Pointer
    node: Pointer  # local node -> node
    first: Pointer  # local node -> its first port in the wiring
    position: Pointer  # node -> local node, or -1
    ptr: Pointer  # local node -> its first local port
    twin: Pointer  # local port -> the neighbour's; all outside the cone share one spare port
    reached: Pointer  # t -> the number of nodes within t hops
    start: Pointer  # local node -> P(not a source)
    scratch: Pointer
    ring: Pointer  # the latest cavities, or the latest adjoints of theta
    inactive: Pointer  # [t, local node] -> P_S(t), or its adjoint
    theta: Pointer  # [t, local port]


class Moment(NamedTuple):
    """One step of a pass."""

    t: int
    stride: int  # the local ports, and the spare one
    row: int  # of the table
    old: Pointer  # the ring's slot of the step just done
    new: Pointer


def allocate(
    pointers: int, ports: int, max_degree: int, horizon: int, taps: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Room for a cone as large as the graph. The pages that smaller cones leave untouched cost nothing."""
    count = pointers * (horizon + 1) + (ports + 1) * (horizon + taps + 1) + _PER_PORT * max_degree
    integers = np.empty(4 * pointers + ports + horizon + _AHEAD, np.int32)
    integers.fill(-1)
    return integers, np.empty(count * width + WIDTH)


@helper
def carve(setup: Setup, horizon: int) -> Space:
    nodes, ports = len(setup.wiring.ptr) - 1, len(setup.wiring.twin)
    node = address(setup.integers)
    twin = skip(node, 4 * nodes + 1)
    start = vectors(address(setup.floats), setup.width)
    ring = skip(start, nodes + _PER_PORT * setup.max_degree)
    inactive = skip(ring, (ports + 1) * (len(setup.taps) + 1))
    return Space(
        nodes=nodes,
        rows=len(setup.table),
        ports=ports,
        taps=setup.taps,
        first_port=address(setup.wiring.ptr),
        table=address(setup.table),
        escapes=len(setup.escape) > 0,
        escape=address(setup.escape),
        node=node,
        first=skip(node, 3 * nodes + 1),
        position=skip(node, nodes),
        ptr=skip(node, 2 * nodes),
        twin=twin,
        reached=skip(twin, ports + 1),
        start=start,
        scratch=skip(start, nodes),
        ring=ring,
        inactive=inactive,
        theta=skip(inactive, nodes * horizon),
    )


@kernel
def tabulate(incoming: np.ndarray, twin: np.ndarray, gain: np.ndarray, carry: np.ndarray, table: np.ndarray) -> None:
    """Fill `table [R, P, 2 + 2 K]` from `gain [E, R, K]` and `carry [E, R]`: carry, rest, then each gain in and out.

    An empty `carry` stands for `1 - gain`. Returning a new array would cost a small graph several microseconds.
    """
    _, rows, taps = gain.shape
    table[:] = 0.0
    for row in range(rows):
        for port in range(len(twin)):
            edge, rest = incoming[port], 1.0
            if edge >= 0:
                for tap in range(taps):
                    table[row, port, 2 + 2 * tap] = table[row, twin[port], 3 + 2 * tap] = gain[edge, row, tap]
                    rest -= gain[edge, row, tap]
                table[row, port, 0] = carry[edge, row] if len(carry) else rest
            table[row, port, 1] = rest - table[row, port, 0]


@kernel
def untabulate(incoming: np.ndarray, twin: np.ndarray, slopes: np.ndarray, gain: np.ndarray, carry: np.ndarray) -> None:
    """Turn `slopes [R, P, 1 + K]`, of the carry in and each gain out, into gradients shaped as `tabulate`'s inputs."""
    _, rows, taps = gain.shape
    for row in range(rows):
        for port in range(len(twin)):
            edge = incoming[port]
            if edge >= 0:
                for tap in range(taps):
                    gain[edge, row, tap] = slopes[row, twin[port], 1 + tap]
                if len(carry):
                    carry[edge, row] = slopes[row, port, 0]
                else:
                    gain[edge, row, 0] -= slopes[row, port, 0]


@helper
def admit(space: Space, node: int, count: int) -> int:
    """Put `node` in the cone, which holds `count` nodes, and return the new count."""
    if space.position[node] >= 0:
        return count
    space.position[node] = count
    space.node[count] = node
    prefetch(space.first_port, node)
    space.start[count] = splat(1.0, space.start)
    return count + 1


@helper
def grow(wiring: Wiring, space: Space, count: int, horizon: int) -> int:
    """Extend the admitted sources to all that they reach before the horizon, and return the number of nodes."""
    ptr, neighbor, twin, outgoing = (
        address(wiring.ptr),
        address(wiring.neighbor),
        address(wiring.twin),
        address(wiring.outgoing),
    )
    done = count if count == len(wiring.ptr) - 1 else 0
    for t in range(horizon):
        space.reached[t] = frontier = count
        if t + 1 < horizon:
            for i in range(done, frontier):
                soon = ptr[space.node[min(i + _AHEAD, count - 1)]]
                prefetch(neighbor, soon)
                prefetch(outgoing, soon)
                for port in range(ptr[space.node[i]], ptr[space.node[i] + 1]):
                    if outgoing[port] >= 0:
                        count = admit(space, neighbor[port], count)
            done = frontier
    ports = 0
    for i in range(count):
        first = space.first[i] = ptr[space.node[i]]
        space.ptr[i] = ports
        ports += ptr[space.node[i] + 1] - first
        prefetch(neighbor, first)
        prefetch(twin, first)
    space.ptr[count] = ports
    local = 0
    for i in range(count):
        for port in range(space.first[i], space.first[i] + space.ptr[i + 1] - space.ptr[i]):
            other = space.position[neighbor[port]]
            inside = space.ptr[max(other, 0)] + twin[port] - space.first[max(other, 0)]
            space.twin[local] = ports if other < 0 else inside
            local += 1
    return count


@helper
def release(space: Space, count: int) -> None:
    for i in range(count):
        space.position[space.node[i]] = -1


@helper
def forward(space: Space, horizon: int) -> None:
    """Fill `theta` and `inactive`."""
    ptr, count, slots = space.ptr, space.reached[horizon - 1], len(space.taps) + 1
    stride = ptr[count] + 1
    fill(space.ring, 0, slots * stride, 1.0)
    fill(space.theta, 0, ptr[space.reached[0]], 1.0)
    for i in range(space.reached[0]):
        space.inactive[i] = space.start[i]
        for port in range(ptr[i], ptr[i + 1]):
            space.ring[port] = space.start[i]
    for t in range(1, horizon):
        fill(skip(space.theta, (t - 1) * stride), ptr[space.reached[t - 1]], ptr[space.reached[t]], 1.0)
        now = Moment(
            t,
            stride,
            min(t, space.rows) - 1,
            skip(space.ring, (t - 1) % slots * stride),
            skip(space.ring, t % slots * stride),
        )
        for i in range(space.reached[t]):
            base, degree = space.start[i], ptr[i + 1] - ptr[i]
            if space.escapes:
                base = base * space.escape[t * space.nodes + space.node[i]]
            if degree == 2:
                base = _send(space, now, i, 2, base)
            elif degree == 3:
                base = _send(space, now, i, 3, base)
            elif degree:
                base = _send(space, now, i, degree, base)
            space.inactive[t * count + i] = base


@inlined
def _send(space: Space, now: Moment, i: int, degree: int, product: Vec) -> Vec:
    """Update the `theta` into a node and the cavities out of it, and return its P_S."""
    taps, low = len(space.taps), space.ptr[i]
    twin, theta, cavity = skip(space.twin, low), skip(space.theta, now.t * now.stride + low), skip(now.new, low)
    entry = skip(space.table, (now.row * space.ports + space.first[i]) * (2 + 2 * taps))
    soon = (now.row * space.ports + space.first[i + _AHEAD]) * (2 + 2 * taps)
    prefetch(space.table, soon)
    prefetch(space.table, soon + 8)
    before, suffix, j = skip(theta, -now.stride), product, 0
    while j < degree:
        suffix = entry[0] * before[j] + (entry[2] * now.old[twin[j]] + entry[1])
        for tap in range(1, taps):
            suffix += entry[2 + 2 * tap] * space.ring[(now.t + taps - tap) % (taps + 1) * now.stride + twin[j]]
        theta[j], cavity[j] = suffix, product
        product, entry, j = product * suffix, skip(entry, 2 + 2 * taps), j + 1
    while j > 1:
        j -= 1
        cavity[j - 1] = cavity[j - 1] * suffix
        suffix = suffix * theta[j - 1]
    return product


@helper
def backward(space: Space, horizon: int, slopes: Pointer, escape_slopes: Pointer, to_start: bool) -> None:
    """With the adjoint of P_S in `inactive`, add to the slopes.

    With `to_start`, and every node a source, also leave the adjoint of `start` in the first row of `inactive`.
    """
    ptr, count, slots = space.ptr, space.reached[horizon - 1], len(space.taps) + 1
    stride = ptr[count] + 1
    fill(space.ring, 0, slots * stride, 0.0)
    for t in range(horizon - 1, -1, -1):
        now = Moment(
            t,
            stride,
            min(t, space.rows - 1),
            skip(space.ring, (t + 1) % slots * stride),
            skip(space.ring, t % slots * stride),
        )
        inactive = skip(space.inactive, t * count)
        for i in range(space.reached[t]):
            escape = space.escape[t * space.nodes + space.node[i]] if space.escapes else 1.0
            base, degree = space.start[i] * escape, ptr[i + 1] - ptr[i]
            if t == horizon - 1:
                adjoint = _pull_last(space, now, i, degree, base, inactive[i])
            elif degree == 2:
                adjoint = _pull(space, now, i, 2, base, inactive[i], slopes)
            elif degree == 3:
                adjoint = _pull(space, now, i, 3, base, inactive[i], slopes)
            else:
                adjoint = _pull(space, now, i, degree, base, inactive[i], slopes)
            if space.escapes:
                escape_slopes[t * space.nodes + space.node[i]] += total(adjoint * space.start[i])
            if to_start:
                inactive[i] = adjoint * escape if t == horizon - 1 else adjoint * escape + inactive[count + i]


@inlined
def _pull_last(space: Space, now: Moment, i: int, degree: int, base: Vec, adjoint: Vec) -> Vec:
    """`_pull` for the last step, whose cavities go nowhere. In a light cone, that step is half of the work."""
    theta, out = skip(space.theta, now.t * now.stride + space.ptr[i]), skip(now.new, space.ptr[i])
    prefix, suffix = adjoint * base, splat(1.0, base)
    for j in range(degree):
        out[j], prefix = prefix, prefix * theta[j]
    for j in range(degree - 1, -1, -1):
        out[j], suffix = out[j] * suffix, suffix * theta[j]
    return adjoint * suffix


@inlined
def _pull(space: Space, now: Moment, i: int, degree: int, base: Vec, adjoint: Vec, slopes: Pointer) -> Vec:
    """Carry the adjoints of all that a node sent back to the `theta` into it, and return the adjoint of `base`.

    Each running product has a `dual`: its derivative along those adjoints.
    """
    taps, low, first = len(space.taps), space.ptr[i], space.first[i]
    twin, theta = skip(space.twin, low), skip(space.theta, now.t * now.stride + low)
    entry, kept = skip(space.table, (now.row * space.ports + first) * (2 + 2 * taps)), space.scratch
    prefetch(slopes, (now.row * space.ports + space.first[i + _AHEAD]) * (taps + 1))
    prefix, dual, j = base, adjoint * base, 0
    while j < degree:
        sent = now.old[twin[j]]
        pull = entry[3] * sent
        for tap in range(1, taps):
            port = min(now.t + tap, space.rows - 1) * space.ports + first + j
            older = space.ring[(now.t + 1 + tap) % (taps + 1) * now.stride + twin[j]]
            pull += space.table[port * (2 + 2 * taps) + 3 + 2 * tap] * older
        kept[0], kept[1], kept[2], kept[3] = prefix, dual, pull, sent
        prefix, dual = prefix * theta[j], dual * theta[j] + pull * prefix
        kept, entry, j = skip(kept, _PER_PORT), skip(entry, 2 + 2 * taps), j + 1
    suffix, dual = splat(1.0, base), splat(0.0, base)
    slope = skip(slopes, (now.row * space.ports + first + degree) * (taps + 1))
    while j > 0:
        kept, entry, slope, j = skip(kept, -_PER_PORT), skip(entry, -2 - 2 * taps), skip(slope, -taps - 1), j - 1
        change, later, value = kept[0] * suffix - 1.0, now.old[low + j], theta[j]
        earlier, pull = entry[0] * later + kept[1] * suffix + kept[0] * dual, kept[2]
        add_totals(slope, later * value - later, kept[3] * change)
        for tap in range(1, taps):
            port = min(now.t + tap, space.rows - 1) * space.ports + first + j
            older = space.ring[(now.t + 1 + tap) % (taps + 1) * now.stride + twin[j]]
            slopes[port * (taps + 1) + 1 + tap] += total(older * change)
        now.new[low + j] = earlier
        suffix, dual = suffix * value, dual * value + pull * suffix
    return adjoint * suffix + dual
