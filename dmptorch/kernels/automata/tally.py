"""Adding up a posterior: the expected trials of each cell, the products of scores, and the nodes' states."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.kernels.automata.tables import Process, Record, in_tries, tries_at
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.sums import ScoreMap

VALUE, UNCAUSED, UNSETTLED, EFFECTIVE, ERROR = range(FINDINGS := 5)
"""What is found of each component: its log-likelihood; the infections that only the leak explains; whether its messages
still moved; and of a particle filter, the effective number of its histories and the error of its log-likelihood."""


class Tally(NamedTuple):
    """One task's sums."""

    counts: np.ndarray  # [cells, 2], successes and failures
    weight: np.ndarray  # [1], of the component in hand, in the counts and the products
    share: np.ndarray  # [1], of the pass in hand in all sums, if they are a mean over several passes
    by_step: bool  # whether all the contacts of an edge in a step count as one trial
    activations: np.ndarray  # [cascades, N, steps], or empty
    states: np.ndarray  # [cascades, N, steps, compartments], or empty
    parameter: np.ndarray  # these four are a `ScoreMap`
    slope: np.ndarray
    block: np.ndarray
    row: np.ndarray
    products: np.ndarray
    score: np.ndarray  # [parameters], of the component in hand
    earlier: np.ndarray  # [parameters], the one of the same block that got a score before it: -1 none, -2 unscored
    latest: np.ndarray  # [blocks], likewise the last one so far
    scored: np.ndarray  # the number of blocks with a score, and then those

    @classmethod
    def zeros(cls, cells: int, scores: ScoreMap, by_step: bool, activations: np.ndarray, states: np.ndarray) -> Tally:
        parameters = len(scores.block)
        return cls(
            np.zeros((cells, 2)),
            np.ones(1),
            np.ones(1),
            by_step,
            activations,
            states,
            *scores,
            products=np.zeros(scores.flat_size),
            score=np.zeros(parameters),
            earlier=np.full(parameters, -2),
            latest=np.full(parameters, -1),
            scored=np.zeros(parameters + 1, dtype=np.int64),
        )


@inlined
def add(tally: Tally, cell: int, successes: float, failures: float) -> None:
    weight = tally.weight[0] * tally.share[0]
    tally.counts[cell, 0] += weight * successes
    tally.counts[cell, 1] += weight * failures
    parameter = tally.parameter[cell] if len(tally.block) else -1
    if parameter < 0:
        return
    tally.score[parameter] += successes * tally.slope[cell, 0] + failures * tally.slope[cell, 1]
    if tally.earlier[parameter] == -2:
        block = tally.block[parameter]
        if tally.latest[block] < 0:
            tally.scored[0] += 1
            tally.scored[tally.scored[0]] = block
        tally.earlier[parameter] = tally.latest[block]
        tally.latest[block] = parameter


@inlined
def add_tries(
    process: Process, tally: Tally, item: Record, edge: int, step: int, cell: int, reached: float, failed: float
) -> None:
    """From the chances that an edge did and did not transmit in a step, to its single tries."""
    if cell < 0:
        return
    tries = tries_at(process, edge, item.start + step)
    if tries != 1 and not tally.by_step:
        chance = process.chance[item.first_cell + cell]
        each = tries * chance / in_tries(chance, tries) if reached > 0 else 0.0  # successes, given at least one
        failed = failed * tries + reached * (tries - each)
        reached *= each
    add(tally, item.first_cell + cell, reached, failed)


@helper
def add_products(tally: Tally) -> None:
    """Add the products of a component's scores within each block, and forget the scores."""
    for place in range(1, tally.scored[0] + 1):
        one = tally.latest[tally.scored[place]]
        tally.latest[tally.scored[place]] = -1
        while one >= 0:
            weighted, two = tally.weight[0] * tally.share[0] * tally.score[one], one
            while two >= 0:
                tally.products[tally.row[max(one, two)] + min(one, two)] += weighted * tally.score[two]
                two = tally.earlier[two]
            done, one = one, tally.earlier[one]
            tally.score[done] = 0.0
            tally.earlier[done] = -2
    tally.scored[0] = 0
