"""Blocks of items that a sampler must move together.

One item cannot move alone where a strong edge ties its time to a neighbour's, or where edges try only for a few steps.
"""

from __future__ import annotations

import numpy as np

from dmptorch.data.wiring import pointers
from dmptorch.inference.components.exact import Blocks
from dmptorch.inference.components.layout import Components

_STRONG = 0.5  # the chance in a step, from which a delay of several steps is too rare for one end to move alone
_MOST_TRANSITIONS = 256  # of a block in one step: five nodes of SI, three of SIR, or two of SEIR
_PARTITIONS = 4  # which take turns
_MERGES = 3  # rounds, each of which may double a block


def tight_edges(components: Components, cells: np.ndarray) -> np.ndarray:
    """`[E]`, the mask of the edges that tie their ends together."""
    possible = components.setting.structure.possible
    strongest = cells[..., : possible.size].reshape(-1, *possible.shape).max(axis=(0, 2, 3), initial=0)
    is_brief = components.automaton.reach < components.end.max(initial=0) - 1
    return strongest >= (0.0 if is_brief else _STRONG)


def partition(components: Components, chosen: np.ndarray, is_tight: np.ndarray) -> tuple[Blocks, np.ndarray]:
    """The blocks of several partitions of the chosen components, and their places as in `sampling.Partitions`."""
    drawn = [_draw_blocks(components, chosen, is_tight, seed) for seed in range(_PARTITIONS)]
    sizes, members = (np.concatenate(each) for each in zip(*drawn, strict=True))
    ptr, count = pointers(sizes), len(components)
    way = np.repeat(np.arange(_PARTITIONS), [len(own) for own, _ in drawn])
    places = np.arange(_PARTITIONS)[:, None] * count + np.arange(count + 1)
    return Blocks(components, ptr, members), np.searchsorted(
        way * count + components.component[members[ptr[:-1]]], places
    )


def _draw_blocks(
    components: Components, chosen: np.ndarray, is_tight: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The sizes and the members of blocks that grow by merging across tight edges, in a random order."""
    if not is_tight.any():
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
    ports, is_free = components.tables.ports, components.items["is_free"] > 0
    ends = np.stack([components.owner, ports["neighbour"]])
    ties = (ports["twin"] >= 0) & np.append(is_tight, False)[ports["outgoing"]] & is_free[ends].all(axis=0)
    ends = ends[:, ties & np.isin(components.component[components.owner], chosen)]
    label, rng = np.arange(len(is_free)), np.random.default_rng(seed)
    for _ in range(_MERGES):
        log_size = np.bincount(label, np.log(components.summaries["widest"]), len(label))
        pairs = label[ends]
        pairs = pairs[:, (pairs[0] != pairs[1]) & (log_size[pairs].sum(axis=0) <= np.log(_MOST_TRANSITIONS))]
        rank, best = rng.permutation(pairs.shape[1]), np.full(len(label), -1)
        np.maximum.at(best, pairs.ravel(), np.tile(rank, 2))
        kept, absorbed = pairs[:, (best[pairs] == rank).all(axis=0)]
        into = np.arange(len(label))
        into[absorbed] = kept
        label = into[label]
    members = np.flatnonzero(np.bincount(label, minlength=len(label))[label] > 1)
    members = members[np.argsort(label[members], kind="stable")]
    return np.unique(label[members], return_counts=True)[1], members
