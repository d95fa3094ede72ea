"""Redrawing a time over a long horizon, at a cost that does not grow with it.

Between the times of two neighbours, each step multiplies the weight `g(t) (1 - keep(t))` of `sampling` by the same
ratio. So a node's times fall into pieces: a single time, at which a neighbour may activate, and then a geometric run
up to the next such time. A node has at most two more pieces than neighbours, and the sums of a run have closed forms.
"""

from __future__ import annotations

from typing import NamedTuple

from dmptorch.kernels.chains import Chain
from dmptorch.kernels.histories import source_weight
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import Pointer, Vec, exp, floor, if_less, larger, log, most, skip, smaller, splat
from dmptorch.kernels.messages import TINY
from dmptorch.kernels.region import LEAK
from dmptorch.kernels.steady.folding import pressure_of

_FLATTEST = 1e-9  # the decay of a run, below which one minus its ratio would lose too many digits
_NEVER = -1e300  # the logarithm of the weight of a piece that a lane does not have
_FIELDS = 8  # of a piece
_TIME, _LENGTH, _SLOPE, _SINGLE, _RUN, _CAUSE_OF_SINGLE, _CAUSE_OF_RUN, _DROP = range(_FIELDS)


class Run(NamedTuple):
    """The weight of its `k`-th time, counted from its heavier end, is proportional to `exp(-decay k)`."""

    first: Vec
    length: Vec
    slope: Vec  # of the log weights, whose size is the decay
    drop: Vec  # 1 - exp(-decay length)


@inlined
def are_faster(degree: int, times: int) -> bool:
    """Than weighing each of so many times. If so, the pieces also fit into three vectors for each time."""
    return times > 5 * (degree + 2)


@inlined
def _decay(slope: Vec) -> Vec:
    return larger(larger(slope, 0.0 - slope), _FLATTEST)


@inlined
def _cut(chain: Chain, i: int, boundary: float, steps: Pointer, sources: Vec, pieces: Pointer) -> tuple[int, Vec]:
    """Describe the pieces, with the logarithm of `g` at each single time and at the heavier end of each run.

    Returns their number, and the largest of those logarithms.
    """
    time, latest = chain.earliest[i], chain.latest[i]
    background = chain.background[chain.node[i]]
    outside = pressure_of(background)
    count, top = 0, splat(_NEVER, time)
    while most(latest - time) >= 0:
        weight = 0.0 - larger(time - 1.0, 0.0) * outside - larger(chain.end - 1.0 - time, 0.0) * boundary
        rise = if_less(0.0, time, boundary - outside, boundary)  # from the single time to the next
        bend = if_less(0.0, time, 0.0, outside)  # how much less each later step rises
        keep = keep_after = splat(1.0 - background, time)
        stop = smaller(latest + 1.0, chain.end)
        for port in range(chain.ptr[i], chain.ptr[i + 1]):
            own = skip(chain.port, 3 * port)
            other, survival = chain.time[own[0]], 1.0 - chain.chance[own[1]]
            inward, outward = chain.pressure[own[1]], chain.pressure[own[2]]
            ahead = other - time
            behind = smaller(ahead + 1.0, 0.0) * inward + steps[port - chain.ptr[i]]
            weight += if_less(0.0, ahead, (1.0 - ahead) * outward, behind)
            rise = if_less(0.0, ahead, rise + outward, if_less(ahead, 0.0, rise - inward, rise))
            bend += (ahead == 0.0) * inward
            keep = if_less(ahead, 0.0, keep * survival, keep)
            keep_after = if_less(0.0, ahead, keep_after, keep_after * survival)
            stop = if_less(0.0, ahead, smaller(other, stop), stop)
        length, slope = larger(stop - time - 1.0, 0.0), rise - bend
        piece = skip(pieces, _FIELDS * count)
        piece[_TIME], piece[_LENGTH], piece[_SLOPE] = time, length, slope
        piece[_SINGLE] = if_less(latest, time, _NEVER, weight)
        piece[_RUN] = if_less(0.0, length, weight + rise + larger(slope, 0.0) * (length - 1.0), _NEVER)
        cause = if_less(time, chain.end, 1.0 - keep + LEAK, 1.0)
        piece[_CAUSE_OF_SINGLE] = if_less(0.0, time, cause, source_weight(chain, i, sources))
        piece[_CAUSE_OF_RUN] = 1.0 - keep_after + LEAK
        top = larger(larger(piece[_SINGLE], piece[_RUN]), top)
        time, count = time + 1.0 + length, count + 1
    return count, top


@inlined
def _share_before(run: Run, time: Vec, within: Vec) -> Vec:
    """The share of a run's weight that lies before a point `within` one of its times."""
    decay = _decay(run.slope)
    rank = larger(if_less(0.0, run.slope, run.first + run.length - 1.0 - time, time - run.first), 0.0)
    share = (1.0 - exp(0.0 - decay * rank) * (1.0 - within * (1.0 - exp(0.0 - decay)))) / (run.drop + TINY)
    return if_less(0.0, run.slope, 1.0 - share, share)


@inlined
def _time_at(run: Run, share: Vec) -> Vec:
    """The reverse of `_share_before`."""
    left = 1.0 - if_less(0.0, run.slope, 1.0 - share, share) * run.drop
    rank = floor(smaller(larger((0.0 - log(larger(left, TINY))) / _decay(run.slope), 0.0), run.length - 1.0))
    return if_less(0.0, run.slope, run.first + run.length - 1.0 - rank, run.first + rank)


@inlined
def _run_if_less(left: Vec, right: Vec, run: Run, piece: Pointer) -> Run:
    """`run` in the lanes where `left < right`, and that of the `piece` in the rest."""
    return Run(
        if_less(left, right, run.first, piece[_TIME] + 1.0),
        if_less(left, right, run.length, piece[_LENGTH]),
        if_less(left, right, run.slope, piece[_SLOPE]),
        if_less(left, right, run.drop, piece[_DROP]),
    )


@helper
def redraw(
    chain: Chain, i: int, boundary: float, steps: Pointer, sources: Vec, within: Vec, turn: Vec, pieces: Pointer
) -> Vec:
    """The new time of a node, by the rotation of `sampling`. Records must be exact, and there must be no lead.

    Args:
        boundary: the node's pressure on the receivers outside the region.
        steps: the `y` of each port, which become their logarithms.
        sources: how many the cascade has besides.
        within: the old time's place in its own share of the weight.
        turn: the part of the whole weight by which that place moves on.
    """
    for port in range(chain.ptr[i + 1] - chain.ptr[i]):
        steps[port] = log(steps[port])
    count, top = _cut(chain, i, boundary, steps, sources, pieces)
    time = chain.time[i]
    whole = before = single = mass = splat(0.0, time)
    run = Run(whole, whole, whole, whole)
    for number in range(count):  # the logarithms become weights, and the piece of the old time is picked out
        piece = skip(pieces, _FIELDS * number)
        decay = _decay(piece[_SLOPE])
        piece[_DROP] = if_less(0.0, piece[_LENGTH], 1.0 - exp(0.0 - decay * piece[_LENGTH]), 0.0)
        own = exp(piece[_SINGLE] - top) * piece[_CAUSE_OF_SINGLE] + TINY
        piece[_SINGLE] = if_less(chain.latest[i], piece[_TIME], 0.0, own)
        own = exp(piece[_RUN] - top) * piece[_CAUSE_OF_RUN] + TINY
        piece[_RUN] = own * piece[_DROP] / (1.0 - exp(0.0 - decay))
        run, before = _run_if_less(time, piece[_TIME], run, piece), if_less(time, piece[_TIME], before, whole)
        single, mass = (
            if_less(time, piece[_TIME], single, piece[_SINGLE]),
            if_less(time, piece[_TIME], mass, piece[_RUN]),
        )
        whole += piece[_SINGLE] + piece[_RUN]
    place = before + if_less(time, run.first, single * within, single + mass * _share_before(run, time, within))
    place += whole * turn
    place = if_less(place, whole, place, place - whole)
    whole = splat(0.0, time)
    for number in range(count):
        piece = skip(pieces, _FIELDS * number)
        run, before = _run_if_less(place, whole, run, piece), if_less(place, whole, before, whole)
        single, mass = if_less(place, whole, single, piece[_SINGLE]), if_less(place, whole, mass, piece[_RUN])
        whole += piece[_SINGLE] + piece[_RUN]
    in_run = place - before - single
    return if_less(in_run, 0.0, run.first - 1.0, _time_at(run, smaller(in_run / (mass + TINY * LEAK), 1.0)))
