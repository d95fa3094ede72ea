"""The factors of the likelihood of one history, as logarithms.

A node activates when any of its causes succeeds: a noisy OR. So each factor that bears on a node's time is a `Pair`,
of its weight if it supplies no cause and its weight if it supplies one. Pairs multiply as

    (B, C) * (B', C') = (B B',  C (B' + C') + B C')

and the likelihood takes the second half of each node's product. Every term is positive, so nothing cancels however
weak the couplings are.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dmptorch.inference.dynamics import Dynamics

LOG_ZERO = -1e30
"""Stands for the logarithm of 0. Minus infinity would turn gradients into NaN."""


class _LogAdd(torch.autograd.Function):
    """`torch.logaddexp`, whose own gradient takes that slow path wherever a term is `LOG_ZERO`."""

    @staticmethod
    def forward(ctx: Any, one: Tensor, two: Tensor) -> Tensor:
        ctx.save_for_backward(one, two)
        return torch.logaddexp(one, two)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, Tensor]:
        one, two = ctx.saved_tensors
        return (one - two).sigmoid_().mul_(pull), (two - one).sigmoid_().mul_(pull)


def log_add(one: Tensor, two: Tensor) -> Tensor:
    return _LogAdd.apply(one, two) if one.requires_grad or two.requires_grad else torch.logaddexp(one, two)


class Pair(NamedTuple):
    uncaused: Tensor
    caused: Tensor

    @property
    def total(self) -> Tensor:
        return log_add(self.uncaused, self.caused)


class Chances(NamedTuple):
    """The log chances that trials succeed and that they fail. The last axis is the cascades', or has length 1.

    A log-likelihood's gradient in these is the expected number of successes and of failures.
    """

    success: Tensor
    failure: Tensor

    @classmethod
    def of(cls, dynamics: Dynamics, cells: np.ndarray, cascades: np.ndarray | None = None) -> Chances:
        """Of the numbered `cells`, where -1 stands for a trial that never succeeds.

        Args:
            cascades: `[len(cells), columns]`, those of each column, if the chances differ by cascade.
        """
        every = torch.nn.functional.pad(dynamics.cells, (0, 1))
        index = torch.from_numpy(cells).to(every.device)[..., None]
        if dynamics.by_cascade:
            assert cascades is not None
            rows = np.expand_dims(cascades, tuple(range(1, cells.ndim)))
            chance = every[torch.from_numpy(rows).to(every.device), index]
        else:
            chance = every[index]
        return cls(chance.log().clamp_min(LOG_ZERO), (-chance).log1p().clamp_min(LOG_ZERO))


def is_zero(log_weight: Tensor) -> Tensor:
    return log_weight < LOG_ZERO / 2


def logarithm(weights: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(weights).log().clamp_min(LOG_ZERO).to(like)


def multiply(one: Pair, two: Pair) -> Pair:
    return Pair(one.uncaused + two.uncaused, log_add(one.caused + two.total, one.uncaused + two.caused))


def chance_of_any(pressure: Tensor) -> Tensor:
    """The chance that some trial succeeds, given the sum of `-log(1 - h)` over them."""
    return -torch.expm1(-pressure)


def edge_table(edges: Chances, end: int) -> Pair:
    """`[E, T + 1, T + 1, B]`, an edge's factor for each time of its sender and of its receiver.

    It is uncaused if every try through the receiver's time failed, and caused if the try at that time was the first
    to succeed. `edges` is `[E, R, K, B]`. Nothing is tried at the end `T`.
    """
    _, rows, ages, _ = edges.success.shape
    time = torch.arange(end + 1, device=edges.success.device)
    age = time - time[:, None]
    is_tried = ((age > 0) & (time < end))[..., None]
    success, failure = (part[:, time.clamp(1, rows) - 1, age.clamp(1, ages) - 1] for part in edges)
    through = failure.where(is_tried, 0).cumsum(dim=2)
    before = torch.nn.functional.pad(through[:, :, :-1], (0, 0, 1, 0))
    return Pair(through, (before + success).where(is_tried, LOG_ZERO))


def node_factor(seen: Tensor, time: Tensor, end: int, background: Chances, lead: int, onset: float) -> Pair:
    """A node's own factor at each `time`: the log weight of what was `seen`, and the causes outside the graph.

    A source needs no cause, and nor does a node that is still inactive at the `end`. `lead` and `onset` are as in
    `Evidence`. The tensors broadcast.
    """
    waited = (time - 1).clamp_min(0).to(seen.dtype)
    waited_in_lead = waited.clamp_max(lead)
    weight = seen + waited_in_lead * math.log1p(-onset) + (waited - waited_in_lead) * background.failure
    success = background.success.where(time > lead, math.log(onset) if onset else LOG_ZERO)
    failure = background.failure.where(time > lead, math.log1p(-onset))
    needs_cause = (time > 0) & (time < end)
    return Pair((weight + failure).where(needs_cause, LOG_ZERO), weight + success.where(needs_cause, 0))
