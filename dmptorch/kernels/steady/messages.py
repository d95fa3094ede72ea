"""Sweeps of belief propagation over a `Folded` region.

A known node needs a cause. Each of its free senders must hear the chance that one of the others is that cause. Sweeps
go forwards and backwards in turn, so the senders that come later in one sweep came earlier in the last. Each sender
therefore keeps the chance that it found on arriving, and no product is ever divided.
"""

from __future__ import annotations

from typing import Any

from dmptorch.kernels.beliefs import DRAWING_TOLERANCE, draw_time
from dmptorch.kernels.histories import outside_at
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import Pointer, Vec, fill, if_less, larger, most, skip, splat
from dmptorch.kernels.messages import DAMPED_FROM, DAMPING, TINY, cavities, send, start_messages
from dmptorch.kernels.region import LEAK
from dmptorch.kernels.steady.folding import Folded, either, weigh_factor

_FIRST_GUESS = 0.3  # of the chance that a free node is active before a dependant
_FINER = 4.0  # than the tolerance on a whole message is that on one chance, which leaves about the same error


@helper
def start(folded: Folded, receiver: Pointer) -> None:
    """Find the known causes of the known nodes, and guess all messages."""
    chain = folded.chain
    for k in range(chain.nodes):
        if folded.free[k] >= 0:
            continue
        time = chain.earliest[k]
        struck = outside_at(chain, k, time)
        for port in range(chain.ptr[k], chain.ptr[k + 1]):
            j = chain.port[3 * port]
            if folded.free[j] < 0:
                more = struck + (1.0 - struck) * chain.chance[chain.port[3 * port + 1]]
                struck = if_less(chain.earliest[j], time, more, struck)
        needs_cause = time * (chain.end - time) * receiver[chain.node[k]]
        folded.caused[k] = if_less(0.0, needs_cause, struck, 1.0)
    for i in range(folded.field.region.nodes):
        for d in range(folded.dependant_ptr[i], folded.dependant_ptr[i + 1]):
            time = chain.earliest[chain.port[3 * folded.dependant[d]]]
            folded.before[d] = if_less(chain.earliest[folded.whole[i]], time, _FIRST_GUESS, 0.0)
            folded.step[d] = splat(1.0, time)
    start_messages(folded.field)


@inlined
def other_causes(folded: Folded, d: int) -> tuple[Vec, float]:
    """The chance that a dependant has a cause other than its free node, and the chance of the edge between them."""
    port = skip(folded.chain.port, 3 * folded.dependant[d])
    others = either(folded.caused[port[0]], either(folded.still[d], folded.so_far[port[0]]))
    return others, folded.chain.chance[port[2]]


@helper
def listen(folded: Folded, i: int, tolerance: float) -> Vec:
    """Fill `heard`. Returns 1 in the lanes in which it would move the chance of being active before a dependant."""
    moved = splat(0.0, folded.heard)
    for d in range(folded.dependant_ptr[i], folded.dependant_ptr[i + 1]):
        others, chance = other_causes(folded, d)
        new = folded.heard[d] = (others + LEAK) / (others + LEAK + (1.0 - others) * chance)
        early, late, old = folded.before[d], 1.0 - folded.before[d], folded.step[d]
        change = larger(new - old, old - new) * early * late
        moved = if_less((early + late * new) * (early + late * old) * (tolerance / _FINER), change, 1.0, moved)
    return moved


@helper
def accept(folded: Folded, i: int, kept: float) -> tuple[Vec, Vec]:
    """Put what was heard into the factor, but for a share of the old. Returns what `weigh_factor` does."""
    for d in range(folded.dependant_ptr[i], folded.dependant_ptr[i + 1]):
        folded.step[d] = folded.heard[d] * (1.0 - kept) + folded.step[d] * kept
    return weigh_factor(folded, i)


@inlined
def split_belief(folded: Folded, i: int, d: int) -> tuple[Vec, Vec]:
    """Fill `before` from the belief that `cavities` left. Returns that belief's mass before a dependant, and after."""
    field = folded.field
    region = field.region
    belief = skip(field.cavity, (region.ptr[i + 1] - region.ptr[i]) * field.size)
    ahead = folded.chain.earliest[folded.chain.port[3 * folded.dependant[d]]] - folded.low[i]
    early = late = splat(0.0, ahead)
    for t in range(folded.low[i], region.horizon + 1):
        mass = belief[2 * t + 1]
        early, late = if_less(0.0, ahead, early + mass, early), if_less(0.0, ahead, late, late + mass)
        ahead -= 1.0
    folded.before[d] = early * folded.step[d] / (early * folded.step[d] + late + TINY * LEAK)
    return early, late


@helper
def tell(folded: Folded, i: int) -> None:
    """Pass a free node: its dependants add it to their causes."""
    chain = folded.chain
    for d in range(folded.dependant_ptr[i], folded.dependant_ptr[i + 1]):
        port = skip(chain.port, 3 * folded.dependant[d])
        folded.still[d] = folded.so_far[port[0]]
        folded.so_far[port[0]] = either(folded.still[d], folded.before[d] * chain.chance[port[2]])


@helper
def rewind(folded: Folded) -> None:
    """Make ready for a forward sweep."""
    region = folded.field.region
    fill(folded.so_far, 0, folded.chain.nodes, 0.0)
    for step in range(region.nodes - 1, -1, -1):
        tell(folded, region.order[step])
    fill(folded.so_far, 0, folded.chain.nodes, 0.0)


@helper
def _send_all(folded: Folded, i: int, tolerance: float, kept: float) -> Vec:
    """Send a node's messages to the free nodes, and mark those that move. Returns 1 in the lanes in which one did."""
    field = folded.field
    region = field.region
    region.dirty[i] = 0
    cavities(field, i, True)
    moved = splat(0.0, field.work)
    for port in range(region.ptr[i], region.ptr[i + 1]):
        cavity = skip(field.cavity, (port - region.ptr[i]) * field.size)
        is_large = tolerance * tolerance < send(field, cavity, port, 1, kept)
        if most(is_large) > 0:
            j = region.other[port]
            moved = larger(is_large, moved)
            region.dirty[i] |= kept > 0
            region.dirty[j] |= (
                region.ptr[j + 1] - region.ptr[j] + folded.dependant_ptr[j + 1] > 1 + folded.dependant_ptr[j]
            )
    return moved


@helper
def converge(folded: Folded, tolerance: float, max_sweeps: int) -> Vec:
    """Sweep until no node needs an update. Returns 1 in the lanes in which a message still moved."""
    region = folded.field.region
    rewind(folded)
    moved = splat(0.0, folded.heard)
    for sweep in range(max_sweeps):
        moved = splat(0.0, moved)
        kept = DAMPING if sweep >= DAMPED_FROM else 0.0
        updates = 0
        for step in range(region.nodes):
            i = region.order[region.nodes - 1 - step if sweep % 2 else step]
            news = listen(folded, i, tolerance)
            is_new = sweep == 0 or most(news) > 0
            if is_new:
                accept(folded, i, kept)
            if is_new or region.dirty[i]:
                moved = larger(larger(news, _send_all(folded, i, tolerance, kept)), moved)
                for d in range(folded.dependant_ptr[i], folded.dependant_ptr[i + 1]):
                    split_belief(folded, i, d)
                updates += 1
            tell(folded, i)
        if not updates:
            break
        fill(folded.so_far, 0, folded.chain.nodes, 0.0)
    rewind(folded)
    return moved


@helper
def decimate(folded: Folded, state: Any) -> None:
    """Draw one time after another into the chain, passing each on to the neighbours before the next."""
    chain, region = folded.chain, folded.field.region
    for k in range(chain.nodes):
        chain.time[k] = chain.earliest[k]
    for step in range(region.nodes):
        i = region.order[step]
        for port in range(region.ptr[i], region.ptr[i + 1]):
            if region.dirty[region.other[port]]:
                _send_all(folded, region.other[port], DRAWING_TOLERANCE, 0.0)
        listen(folded, i, 0.0)
        accept(folded, i, 0.0)
        state, time = draw_time(folded.field, i, state)
        chain.time[folded.whole[i]] = time
        _send_all(folded, i, DRAWING_TOLERANCE, 0.0)
        for d in range(folded.dependant_ptr[i], folded.dependant_ptr[i + 1]):
            folded.before[d] = time < chain.earliest[chain.port[3 * folded.dependant[d]]]
        tell(folded, i)
