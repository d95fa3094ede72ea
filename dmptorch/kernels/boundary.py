"""Boundary edges: those out of a region, into nodes that no lane activates.

All their tries fail, so they only weigh their sender's time. They are most of the edges around a cascade, and need no
messages. At a hub their weight spans more than a float can hold, and only the messages balance it. Such a `heavy` node
takes it in equal shares, one with each message.
"""

from __future__ import annotations

import math

import numpy as np

from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import WIDTH, Pointer, Vec, address, scalars, skip, splat
from dmptorch.kernels.region import Region
from dmptorch.kernels.sums import SumPointers, add_counts

_LIGHTEST = -40.0  # the logarithm of the least weight that a factor takes whole


@inlined
def weigh(out: Pointer, pair: Pointer, share: Pointer, size: int) -> None:
    for t in range(size):
        out[t] = pair[t] * share[t // 2]


@helper
def _log_weights(region: Region, i: int, escape: np.ndarray, out: Pointer) -> float:
    """Write the log chance that all of a node's boundary edges fail, for each of its times, and return the least."""
    horizon = region.horizon
    _, rows, ages = escape.shape
    later = skip(out, horizon + 1)  # [ages], over the steps still to come
    together = skip(later, ages)  # [rows, ages], summed over the edges
    for item in range(horizon + 1 + ages + rows * ages):
        out[item] = 0.0
    for place in range(region.boundary_ptr[i], region.boundary_ptr[i + 1]):
        own = skip(address(escape), region.boundary[place] * rows * ages)
        for cell in range(rows * ages):
            together[cell] += own[cell]
    least = 0.0
    for t in range(horizon - 1, 0, -1):
        for age in range(ages):
            later[age] = together[(min(t, rows) - 1) * ages + age] + later[min(age + 1, ages - 1)]
        out[t - 1] = later[0]
        least = min(least, later[0])
    return least


@helper
def weigh_factors(region: Region, escape: np.ndarray) -> Vec:
    """Weigh the factors, given `escape [E, R, K] = log(1 - hazard)`. Returns the log of the constants left out."""
    times = region.horizon + 1
    logs = scalars(region.free)
    constant = splat(0.0, region.free)
    for i in range(region.nodes):
        factor = skip(region.factor, 2 * i * times)
        region.heavy[i] = 0
        if region.boundary_ptr[i] == region.boundary_ptr[i + 1]:
            continue
        if _log_weights(region, i, escape, logs) > _LIGHTEST:
            for t in range(region.horizon - 1):
                weight = math.exp(logs[t])
                factor[2 * t], factor[2 * t + 1] = factor[2 * t] * weight, factor[2 * t + 1] * weight
            continue
        region.heavy[i] = 1
        share = skip(region.share, i * times)
        shares = max(region.ptr[i + 1] - region.ptr[i], 1)
        tops = skip(region.free, times)
        for lane in range(WIDTH):
            top = -1e300
            for t in range(times):
                if scalars(factor)[(2 * t + 1) * WIDTH + lane] > 0:
                    top = max(top, logs[t])
            for t in range(times):
                scalars(share)[t * WIDTH + lane] = math.exp(min(logs[t] - top, 0.0) / shares)
            scalars(tops)[lane] = top if top > -1e300 else 0.0
        constant += tops[0]
        weigh(factor, factor, share, 2 * times)
    return constant


@helper
def count_boundary(region: Region, i: int, sums: SumPointers, failures: Pointer, cells: int, weight: Vec) -> None:
    """Give each of a node's boundary edges the `failures [cells]`."""
    nothing = splat(0.0, weight)
    for place in range(region.boundary_ptr[i], region.boundary_ptr[i + 1]):
        for cell in range(cells):
            add_counts(sums, region.boundary[place] * cells + cell, nothing, failures[cell], weight)
