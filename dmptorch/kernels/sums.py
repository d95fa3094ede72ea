"""Adding up what inference finds: expected counts for each hazard, and outer products of each cascade's score."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import WIDE, Pointer, Vec, add_totals, address, skip, splat, total, vectors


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

    @classmethod
    def zeros(cls, score_map: ScoreMap, cells: int, cells_in_a_pack: int, marginals: tuple[int, int]) -> Sums:
        slots = min(cells_in_a_pack, len(score_map.block))
        slot, head = np.full((2, len(score_map.block)), -1, dtype=np.int32)
        return cls(
            score_map,
            counts=np.zeros((cells, 2)),
            products=np.zeros(score_map.flat_size),
            marginals=np.zeros(marginals),
            slot=slot,
            head=head,
            links=np.zeros((slots + 1, 2), dtype=np.int32),
            scores=np.empty((slots + 1) * len(WIDE)),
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


@helper
def add_products(sums: SumPointers, weight: Vec) -> None:
    """Add the products of a pack's scores within each block, and forget the scores."""
    for slot in range(sums.used[0]):
        one = sums.links[2 * slot]
        sums.slot[one] = sums.head[sums.block[one]] = -1
        weighted = sums.scores[slot] * weight
        earlier = slot
        while earlier >= 0:
            two = sums.links[2 * earlier]
            sums.products[sums.row[max(one, two)] + min(one, two)] += total(weighted * sums.scores[earlier])
            earlier = sums.links[2 * earlier + 1]
    sums.used[0] = 0
