"""Adding up what inference finds: expected counts for each hazard, and outer products of each cascade's score."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import WIDE, Pointer, Vec, add_totals, address, skip, splat, total, vectors


class Scoring(NamedTuple):
    """How counts become scores of the parameters, which are numbered block by block. All may be empty."""

    parameter: np.ndarray  # [cells], or -1
    slope: np.ndarray  # [cells, 2], the score of one success and of one trial
    block: np.ndarray  # [parameters]
    row: np.ndarray  # [parameters], where its row would begin in the flat matrices if its block began at 0


class Ledger(NamedTuple):
    scoring: Scoring
    counts: np.ndarray  # [cells, 2], successes and trials
    products: np.ndarray  # the flat blocks, lower triangles alone
    beliefs: np.ndarray  # [N, T + 1] or empty, summed over cascades
    slot: np.ndarray  # [parameters], -1 between packs
    head: np.ndarray  # [blocks], the latest slot of each, or -1
    links: np.ndarray  # [slots + 1, 2], each slot's parameter and the previous slot of its block; then their number
    scores: np.ndarray  # a vector a slot


class Pen(NamedTuple):
    """A `Ledger` as pointers."""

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
def take_pen(ledger: Ledger) -> Pen:
    scoring, links = ledger.scoring, address(ledger.links)
    return Pen(
        len(scoring.block) > 0,
        address(scoring.parameter),
        address(scoring.slope),
        address(scoring.block),
        address(scoring.row),
        address(ledger.counts),
        address(ledger.products),
        address(ledger.slot),
        address(ledger.head),
        links,
        skip(links, ledger.links.size - 1),
        vectors(address(ledger.scores), WIDE),
    )


@inlined
def enter(pen: Pen, cell: int, successes: Vec, trials: Vec, weight: Vec) -> None:
    add_totals(skip(pen.counts, 2 * cell), successes * weight, trials * weight)
    if pen.scored and pen.parameter[cell] >= 0:
        parameter = pen.parameter[cell]
        if pen.slot[parameter] < 0:
            slot, block = pen.used[0], pen.block[parameter]
            pen.links[2 * slot], pen.links[2 * slot + 1] = parameter, pen.head[block]
            pen.slot[parameter], pen.head[block], pen.used[0] = slot, slot, slot + 1
            pen.scores[slot] = splat(0.0, weight)
        slot = pen.slot[parameter]
        pen.scores[slot] = pen.scores[slot] + successes * pen.slope[2 * cell] + trials * pen.slope[2 * cell + 1]


@helper
def close_pack(pen: Pen, weight: Vec) -> None:
    """Add the products of the scores within each block, and forget the scores."""
    for slot in range(pen.used[0]):
        one, weighted, earlier = pen.links[2 * slot], pen.scores[slot] * weight, slot
        pen.slot[one] = pen.head[pen.block[one]] = -1
        while earlier >= 0:
            two = pen.links[2 * earlier]
            pen.products[pen.row[max(one, two)] + min(one, two)] += total(weighted * pen.scores[earlier])
            earlier = pen.links[2 * earlier + 1]
    pen.used[0] = 0
