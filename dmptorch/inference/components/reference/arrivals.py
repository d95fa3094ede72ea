"""Combining what a node's edges did to it, by a rule of `kernels.automata.arrivals`.

A port's outcomes give a matrix of weights between the rule's states. A node needs the product of its ports' matrices,
and each port's cavity needs the products before and after it. A scan by doubling finds those in `log2(degree)` rounds.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.wiring import pointers, spans
from dmptorch.inference.components.reference.chances import LogChances, safe_log
from dmptorch.kernels.automata.arrivals import OUTCOMES


class Arrivals:
    """At some nodes, each of which has `degree` consecutive rows. All weights but the `outcomes` are logarithms."""

    def __init__(self, degree: np.ndarray, chances: LogChances) -> None:
        states, rule = chances.process.arrival_states, chances.process.rule
        moves = np.zeros((OUTCOMES, states, states))
        moves[rule[:, 1], rule[:, 0], rule[:, 2]] = 1
        self._moves = chances.like.new_tensor(moves)
        self._identity = safe_log(chances.like.new_tensor(np.eye(states)))[None]
        node, rank = np.repeat(np.arange(len(degree)), degree), spans(0 * degree, degree)
        self._node, self._before, self._after = map(chances.tensor, (node, rank, degree[node] - 1 - rank))
        self._last = chances.tensor(np.where(degree > 0, pointers(degree)[1:] - 1, -1))
        self._rounds = max(int(degree.max(initial=0)) - 1, 0).bit_length()

    def weights(self, outcomes: Tensor) -> Tensor:
        """`[nodes, states]`, of ending in each state, given the `[rows, OUTCOMES]` weights of the outcomes."""
        return torch.cat([self._scan(self._matrices(outcomes), self._before), self._identity])[self._last, 0]

    def cavities(self, outcomes: Tensor, accept: Tensor) -> Tensor:
        """`[rows, OUTCOMES]`, the slope of each node's weight in its outcomes, given that of each last state."""
        matrices = self._matrices(outcomes)
        prefix = self._scan(matrices, self._before).roll(1, 0)
        suffix = self._scan(matrices.flip(0).mT, self._after.flip(0)).flip(0).mT.roll(-1, 0)
        before = prefix.where(self._before[:, None, None] > 0, self._identity)[:, 0]
        after = suffix.where(self._after[:, None, None] > 0, self._identity)
        after = (after + accept[self._node, None]).logsumexp(dim=2)
        return (before[:, None, :, None] + safe_log(self._moves) + after[:, None, None]).logsumexp(dim=(2, 3))

    def _matrices(self, outcomes: Tensor) -> Tensor:
        return safe_log(torch.tensordot(outcomes, self._moves, dims=1))

    def _scan(self, matrices: Tensor, rank: Tensor) -> Tensor:
        """Each matrix, with the `rank` matrices before it multiplied on from the left."""
        for shift in (2**number for number in range(self._rounds)):
            products = (matrices.roll(shift, 0)[..., None] + matrices[:, None]).logsumexp(dim=2)
            matrices = products.where(rank[:, None, None] >= shift, matrices)
        return matrices
