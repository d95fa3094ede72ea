"""Belief propagation over the activation times in a region, at `O(T K)` an edge for `K` ages of the hazard.

A pair `(B, C)` holds the weights without and with a cause, as in `region`. Products and messages need only sums of
positive terms, so nothing cancels. With `h` the hazard of the edge `k -> i`, and `(B, C)` the cavity of `k`:

    pool(t) = (1 - h) * (pool(t - 1) + C(t - 1))          k is active, and has not transmitted through t
    onward(t) = C(t) + h' B(t) + (1 - h') onward(t + 1)   k is inactive before t, under the hazard h' of i -> k
    message(t) = (pool(t) + C(t) + onward(t + 1),  h * (pool(t - 1) + C(t - 1)))
"""

from __future__ import annotations

from typing import NamedTuple

from dmptorch.kernels.boundary import weigh
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import Pointer, Vec, fill, larger, log, skip, splat, total
from dmptorch.kernels.region import LEAK, Region

TINY = 1e-280  # added to a normaliser, so that it can divide
FLOOR = 1e-40  # under every message, so that a contradiction in an early sweep does not erase it
_NORMALISED_EVERY = 4  # messages in a product, which the floor keeps above 1e-160
DAMPED_FROM = 10  # sweeps; messages that still move by then mostly oscillate
DAMPING = 0.3  # the share of the old message that is then kept


class Field(NamedTuple):
    """The messages on a region, and scratch."""

    region: Region
    strict: bool  # whether a message's change is relative to each entry, and not to their sum
    size: int  # of a pair of functions
    rows: int
    ages: int
    hazard: Pointer  # edge -1 is a row of zeros
    message: Pointer  # [port, size], what comes in
    cavity: Pointer  # [degree + 1, size], of the node in hand
    work: Pointer  # [size]
    young: Pointer  # [T + 1], the sender's mass by its time, while its hazard still depends on its age
    onward: Pointer  # [2, T + 1, ages]
    counts: Pointer  # [rows * ages, 2], one edge's successes and failures


def vectors_needed(nodes: int, ports: int, degree: int, horizon: int, rows: int, ages: int) -> int:
    """Room for a region with its `Field`, or with the chain of `gibbs`."""
    size = 2 * horizon + 2
    each_node = size + size // 2 + 3 + ages
    each_port = max(size, 2 * ages)
    return nodes * each_node + ports * each_port + (degree + 3 + ages) * size + 2 * rows * ages + 2


@helper
def lay_out(region: Region, hazard: Pointer, rows: int, ages: int, strict: bool) -> Field:
    size = 2 * region.horizon + 2
    young = skip(region.free, size)
    onward = skip(young, size)
    counts = skip(onward, size * ages)
    message = skip(counts, 2 * rows * ages)
    cavity = skip(message, region.ptr[region.nodes] * size)
    return Field(
        region, strict, size, rows, ages, skip(hazard, rows * ages), message, cavity, region.free, young, onward, counts
    )


@inlined
def multiply(out: Pointer, left: Pointer, right: Pointer, size: int) -> None:
    for t in range(0, size, 2):
        b, c, v, d = left[t], left[t + 1], right[t], right[t + 1]
        out[t], out[t + 1] = b * v, c * (v + d) + b * d


@inlined
def scale(out: Pointer, pair: Pointer, factor: Vec, size: int) -> None:
    for t in range(size):
        out[t] = pair[t] * factor


@helper
def _normalise(pair: Pointer, size: int) -> Vec:
    norm = splat(TINY, pair)
    for t in range(size):
        norm += pair[t]
    scale(pair, pair, 1.0 / norm, size)
    return norm


@helper
def cavities(field: Field, i: int, whole: bool) -> Vec:
    """Leave in `cavity[j]` the node's factor times all its messages but the `j`-th, each up to a constant.

    With `whole`, `cavity[degree]` is the product of all, and the logarithm of its constant is returned.
    """
    region, size = field.region, field.size
    out = field.cavity
    degree = region.ptr[i + 1] - region.ptr[i]
    incoming = skip(field.message, region.ptr[i] * size)
    heavy = region.heavy[i]
    share = skip(region.share, i * (size // 2))
    constant = splat(0.0, out)
    scale(out, skip(region.factor, i * size), splat(1.0, out), size)
    for j in range(degree - 1 + whole):
        prefix = skip(out, (j + 1) * size)
        multiply(prefix, skip(out, j * size), skip(incoming, j * size), size)
        if heavy and j < degree - 1:
            weigh(prefix, prefix, share, size)
        if heavy or (j + 1) % _NORMALISED_EVERY == 0:
            norm = _normalise(prefix, size)
            if whole:
                constant += log(norm)
    suffix = skip(incoming, (degree - 1) * size)
    for j in range(degree - 2, -1, -1):
        if heavy:
            weigh(field.work, suffix, share, size)
            suffix = field.work
        multiply(skip(out, j * size), skip(out, j * size), suffix, size)
        if j:
            multiply(field.work, suffix, skip(incoming, j * size), size)
            suffix = field.work
            if heavy or (degree - j) % _NORMALISED_EVERY == 0:
                _normalise(suffix, size)
    return constant


@inlined
def fill_onward(field: Field, cavity: Pointer, edge: int, ages: int, table: Pointer) -> None:
    """`table[t, a]`: the receiver's weight, if it is inactive before `t` and the sender then has age `a + 1`."""
    horizon = field.region.horizon
    hazard = skip(field.hazard, edge * field.rows * ages)
    steady = cavity[2 * horizon + 1]
    for age in range(ages):
        table[horizon * ages + age] = steady
    for t in range(horizon - 1, 0, -1):
        h = skip(hazard, (min(t, field.rows) - 1) * ages)
        b, c = cavity[2 * t], cavity[2 * t + 1]
        for age in range(ages - 1):
            table[t * ages + age] = c + b * h[age] + (1.0 - h[age]) * table[(t + 1) * ages + age + 1]
        steady = c + b * h[ages - 1] + (1.0 - h[ages - 1]) * steady
        table[t * ages + ages - 1] = steady


@inlined
def send(field: Field, cavity: Pointer, port: int, ages: int, kept: float) -> Vec:
    """Update the message out through `port`, keeping a share of the old one. Returns the squared relative change."""
    region, size, new, young = field.region, field.size, field.work, field.young
    horizon = region.horizon
    there = region.twin[port]
    hazard = skip(field.hazard, region.edge[there] * field.rows * ages)
    allowed = skip(region.factor, region.other[port] * size)
    fill_onward(field, cavity, region.edge[port], ages, field.onward)
    pool = caused = splat(0.0, new)
    new[0], new[1] = (cavity[1] + field.onward[ages]) * (allowed[1] > 0.0), pool
    norm = new[0] + TINY
    for t in range(1, horizon + 1):
        h = skip(hazard, (min(t, field.rows) - 1) * ages)
        arriving = cavity[2 * t - 1]
        v = cavity[2 * t + 1] + field.onward[(t + 1) * ages] if t < horizon else cavity[2 * t + 1]
        d = splat(0.0, new)
        for age in range(ages - 1):
            mass, arriving = arriving, young[age] if age + 1 < t else splat(0.0, new)
            young[age] = mass * (1.0 - h[age])
            v, d = v + young[age], d + mass * h[age]
        pool += arriving
        d += pool * h[ages - 1]
        pool *= 1.0 - h[ages - 1]
        mask = allowed[2 * t + 1] > 0.0
        new[2 * t], new[2 * t + 1] = (v + pool) * mask, d * mask
        norm += new[2 * t]
        caused += new[2 * t + 1]
    norm += caused
    old = skip(field.message, there * size)
    share = (1.0 - kept) / norm
    first = second = splat(0.0, new)
    if field.strict:
        for t in range(size):
            entry = new[t] * share + kept * old[t] + (0.0 if t % 2 else FLOOR)
            change = (entry - old[t]) / (entry + old[t] + LEAK * FLOOR)
            first = larger(change * change, first)
            old[t] = entry
        return first
    by_cause = norm / (caused + FLOOR * norm)
    for t in range(0, size, 2):
        v, d = new[t] * share + (kept * old[t] + FLOOR), new[t + 1] * share + kept * old[t + 1]
        first, second = first + (v - old[t]) * (v - old[t]), second + (d - old[t + 1]) * (d - old[t + 1])
        old[t], old[t + 1] = v, d
    return first + second * by_cause * by_cause


@helper
def update(field: Field, i: int, tolerance: float, kept: float, first: bool) -> Vec:
    """Send a node's messages, and mark the neighbours that they move. Returns 1 in the lanes in which one moved.

    A message between known times never changes, so only the `first` sweep sends it.
    """
    region = field.region
    region.dirty[i] = 0
    cavities(field, i, False)
    moved = splat(0.0, field.work)
    for port in range(region.ptr[i], region.ptr[i + 1]):
        j = region.other[port]
        if not (first or region.uncertain[i] or region.uncertain[j]):
            continue
        cavity = skip(field.cavity, (port - region.ptr[i]) * field.size)
        ages = field.ages  # a constant 1 simplifies the copy of `send`
        change = send(field, cavity, port, 1, kept) if ages == 1 else send(field, cavity, port, ages, kept)
        is_large = tolerance * tolerance < change
        if total(is_large) > 0:
            moved = larger(is_large, moved)
            region.dirty[i] |= kept > 0
            region.dirty[j] |= region.ptr[j + 1] - region.ptr[j] > 1
    return moved


@helper
def start_messages(field: Field) -> None:
    """Any time, and a tenth of that weight on having transmitted."""
    region = field.region
    for port in range(region.ptr[region.nodes]):
        message = skip(field.message, port * field.size)
        for t in range(0, field.size, 2):
            fill(message, t, t + 1, 1.0 / region.horizon)
            fill(message, t + 1, t + 2, 0.0 if region.edge[port] < 0 else 0.1 / region.horizon)


@helper
def converge(field: Field, tolerance: float, max_sweeps: int) -> Vec:
    """Sweep forwards and backwards in time until no message moves. Returns 1 in the lanes in which one still did."""
    region = field.region
    start_messages(field)
    moved = splat(0.0, field.work)
    for sweep in range(max_sweeps):
        moved = splat(0.0, field.work)
        kept = DAMPING if sweep >= DAMPED_FROM else 0.0
        for step in range(region.nodes):
            i = region.order[region.nodes - 1 - step if sweep % 2 else step]
            if sweep == 0 or region.dirty[i]:
                moved = larger(update(field, i, tolerance, kept, sweep == 0), moved)
        if total(moved) == 0:
            break
    return moved


@inlined
def overlap(cavity: Pointer, message: Pointer, size: int) -> Vec:
    """The weight of the product's times that have a cause."""
    weight = splat(0.0, cavity)
    for t in range(0, size, 2):
        weight += cavity[t + 1] * (message[t] + message[t + 1]) + cavity[t] * message[t + 1]
    return larger(weight, TINY)
