"""Sharing one sweep of a large component among threads, with the same result as on one thread.

An item's level is one more than the highest level of its earlier neighbours. So no two items of a level are neighbours,
and they can be updated at once. Taking the levels in turn keeps every pair of neighbours in the order of the items.
"""

from __future__ import annotations

from itertools import groupby

import numpy as np

from dmptorch.inference.components.layout import Components
from dmptorch.kernels.automata.propagation import find_levels

_LEAST_SHARE = 1e5  # operations, which repay handing them to a thread


def wavefronts(components: Components, number: int, cost: float, threads: int) -> list[list[np.ndarray]]:
    """The items of a component in stages, each of which has a share for at most so many `threads`.

    Args:
        cost: of a sweep.
    """
    items = np.arange(*components.tables.ptr[number : number + 2])
    if threads == 1:
        return [[items]]
    level = np.zeros(len(items), dtype=np.int64)
    find_levels(components.tables, items[0], level)
    by_level = np.split(items[np.argsort(level, kind="stable")], np.bincount(level).cumsum()[:-1])
    fewest = max(_LEAST_SHARE / cost * len(items), 1)  # items in a share
    stages = []
    for is_shared, levels in groupby(by_level, key=lambda own: len(own) >= 2 * fewest):
        if is_shared:
            stages += [np.array_split(own, min(threads, int(len(own) / fewest))) for own in levels]
        else:
            stages.append([np.concatenate(list(levels))])
    return stages
