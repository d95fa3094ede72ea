"""Adding up what inference finds: expected counts for each hazard, and outer products of each cascade's score."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import (
    WIDE,
    WIDTH,
    Pointer,
    Vec,
    add_totals,
    address,
    load,
    scalars,
    skip,
    splat,
    store,
    total,
    vectors,
)

_FEW_SCORES = 4  # in a block, up to which their products are taken pair by pair
_SPARSEST = 16  # parameters for each one that has a score, from which the same holds


class ScoreMap(NamedTuple):
    """How counts become scores of the parameters, which are numbered block by block. All may be empty.

    Products of scores are kept only within blocks. The blocks are square matrices, stored flat one after another.
    """

    parameter: np.ndarray  # [cells], or -1
    slope: np.ndarray  # [cells, 2], the score of one success and of one failure
    block: np.ndarray  # [parameters]
    row: np.ndarray  # [parameters], where its row would begin in the flat matrices if its block began at 0

    @property
    def flat_size(self) -> int:
        return int(self.row[-1]) + len(self.row) if len(self.row) else 0


NO_SCORES = ScoreMap(np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros(0, np.int64), np.zeros(0, np.int64))


class Sums(NamedTuple):
    """One task's sums over its cascades, and the scratch for the scores of the pack in hand."""

    score_map: ScoreMap
    counts: np.ndarray  # [cells, 2], successes and failures
    products: np.ndarray  # the flat blocks, lower triangles alone
    marginals: np.ndarray  # [N, T] or empty
    slot: np.ndarray  # [parameters], -1 between packs
    head: np.ndarray  # [blocks], the latest slot of each, or -1
    links: np.ndarray  # [slots + 1, 2], each slot's parameter and the previous slot of its block; then their number
    scores: np.ndarray  # a vector a slot
    by_lane: np.ndarray  # [WIDTH, room for the largest block], its scores transposed

    @classmethod
    def zeros(cls, score_map: ScoreMap, cells: int, cells_in_a_pack: int, marginals: tuple[int, int]) -> Sums:
        slots = min(cells_in_a_pack, len(score_map.block))
        slot, head = np.full((2, len(score_map.block)), -1, dtype=np.int32)
        return cls(
            score_map,
            counts=np.zeros((cells, 2)),
            products=np.zeros(score_map.flat_size + WIDTH)[: score_map.flat_size],  # a vector may pass its end
            marginals=np.zeros(marginals),
            slot=slot,
            head=head,
            links=np.zeros((slots + 1, 2), dtype=np.int32),
            scores=np.empty((slots + 1) * WIDTH),
            by_lane=np.empty((WIDTH, math.isqrt(score_map.flat_size) + 2 * WIDTH)),
        )


class SumPointers(NamedTuple):
    """`Sums` as pointers, which cost nothing to pass."""

    scored: bool
    parameter: Pointer
    slope: Pointer
    block: Pointer
    row: Pointer
    counts: Pointer
    products: Pointer
    slot: Pointer
    head: Pointer
    links: Pointer
    used: Pointer
    scores: Pointer
    by_lane: Pointer
    stride: int  # of `by_lane`


@helper
def point_to(sums: Sums) -> SumPointers:
    score_map = sums.score_map
    return SumPointers(
        len(score_map.block) > 0,
        address(score_map.parameter),
        address(score_map.slope),
        address(score_map.block),
        address(score_map.row),
        address(sums.counts),
        address(sums.products),
        address(sums.slot),
        address(sums.head),
        address(sums.links),
        skip(address(sums.links), sums.links.size - 1),
        vectors(address(sums.scores), WIDE),
        address(sums.by_lane),
        sums.by_lane.shape[1],
    )


@inlined
def add_counts(sums: SumPointers, cell: int, successes: Vec, failures: Vec, weight: Vec) -> None:
    add_totals(skip(sums.counts, 2 * cell), successes * weight, failures * weight)
    if sums.scored and sums.parameter[cell] >= 0:
        parameter = sums.parameter[cell]
        if sums.slot[parameter] < 0:
            slot = sums.used[0]
            sums.used[0] = slot + 1
            block = sums.block[parameter]
            sums.links[2 * slot] = parameter
            sums.links[2 * slot + 1] = sums.head[block]
            sums.slot[parameter] = sums.head[block] = slot
            sums.scores[slot] = splat(0.0, weight)
        slot = sums.slot[parameter]
        sums.scores[slot] = sums.scores[slot] + successes * sums.slope[2 * cell] + failures * sums.slope[2 * cell + 1]


@inlined
def _add_pairs(sums: SumPointers, slot: int, weight: Vec) -> None:
    """The products of a block's scores, from its latest `slot`, each as a sum across the lanes."""
    while slot >= 0:
        one = sums.links[2 * slot]
        weighted = sums.scores[slot] * weight
        earlier = slot
        while earlier >= 0:
            two = sums.links[2 * earlier]
            sums.products[sums.row[max(one, two)] + min(one, two)] += total(weighted * sums.scores[earlier])
            earlier = sums.links[2 * earlier + 1]
        slot = sums.links[2 * slot + 1]


@inlined
def _add_rows(sums: SumPointers, first: int, last: int, weight: Vec) -> None:
    """The same for the parameters `first..last`, with vectors along the rows of the block.

    A score enters `by_lane` just before its own row is added, so a vector that passes the diagonal adds zeros there.
    """
    by_lane, stride = sums.by_lane, sums.stride
    for lane in range(WIDTH):
        for column in range(0, last - first + 1, WIDTH):
            store(skip(by_lane, lane * stride + column), splat(0.0, weight))
    for one in range(first, last + 1):
        slot = sums.slot[one]
        if slot < 0:
            continue
        own = skip(sums.scores, slot)
        for lane in range(WIDTH):
            by_lane[lane * stride + one - first] = scalars(own)[lane]
        own[0] = own[0] * weight
        row = skip(sums.products, sums.row[one] + first)
        for column in range(0, one - first + 1, WIDTH):
            even, odd = load(skip(row, column)), splat(0.0, weight)
            for lane in range(0, WIDTH, 2):
                even += load(skip(by_lane, lane * stride + column)) * scalars(own)[lane]
                odd += load(skip(by_lane, (lane + 1) * stride + column)) * scalars(own)[lane + 1]
            store(skip(row, column), even + odd)


@helper
def add_products(sums: SumPointers, weight: Vec) -> None:
    """Add the products of a pack's scores within each block, and forget the scores."""
    for latest in range(sums.used[0] - 1, -1, -1):
        first = last = sums.links[2 * latest]
        if sums.head[sums.block[first]] == latest:
            sums.head[sums.block[first]] = -1
            count, slot = 0, latest
            while slot >= 0:
                first, last = min(first, sums.links[2 * slot]), max(last, sums.links[2 * slot])
                count, slot = count + 1, sums.links[2 * slot + 1]
            if count <= _FEW_SCORES or last - first > _SPARSEST * count:
                _add_pairs(sums, latest, weight)
            else:
                _add_rows(sums, first, last, weight)
        sums.slot[sums.links[2 * latest]] = -1
    sums.used[0] = 0
