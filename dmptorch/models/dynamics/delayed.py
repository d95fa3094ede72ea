"""Transmission whose strength depends on the time since the sender activated."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.errors import InputError, numeric, whole
from dmptorch.data.graph import Graph
from dmptorch.models.couplings import Bounded, in_range, repeated
from dmptorch.models.process import Process

_MAX_AGES = 64  # every engine's cost and memory grow in proportion


class DelayedSI(Process):
    """`SI` in which the strength of a try depends on the sender's age, by a profile `w` that all edges share.

    `a` steps after `k` activates, it reaches `i` with the chance

        1 - (1 - alpha_ki) ** w_a

    The profile has mean 1, so a flat one is `SI`. Its last entry serves all later ages. Early zeros make an incubation
    period, and a slow decline makes a heavy tail.

    Args:
        graph: the network.
        alpha: the couplings: one for all edges, `[E]`, a `Regression`, or another form that `Process` lists.
        tied: which edges share a coupling: `True` for the two directions of a link, `"all"`, or a type for each edge.
        backend: `"auto"`, `"fused"` or `"scatter"`, as in `Process`.
        profile: the weights to start from, or how many to learn from a flat start; at most 64. A learned profile must
            be shorter than the horizon. To keep it fixed, call `model.delays.requires_grad_(False)`.
        **options: `background`, `contacts` and `susceptibility`, as in `Process`.

    Examples:
        >>> dt.DelayedSI(graph, 0.4, profile=[0, 2])(from_a, horizon=3)[1].detach().round(decimals=2)  # node b
        tensor([0.0000, 0.0000, 0.6400, 0.3600], dtype=torch.float64)
    """

    def __init__(
        self,
        graph: Graph | None = None,
        alpha: Any = 0.5,
        tied: Any = False,
        backend: str = "auto",
        *,
        profile: Any = 5,
        **options: Any,
    ) -> None:
        super().__init__(graph, alpha, tied, backend, **options)
        weights = numeric("profile", profile).astype(np.float64)
        weights = np.ones(whole("the length of the profile", profile, 1, _MAX_AGES)) if not weights.ndim else weights
        in_range("profile", weights, rates=True)
        if weights.ndim != 1 or len(weights) > _MAX_AGES or not weights.any():
            raise InputError(f"profile is {weights.tolist()!r:.60}; give up to {_MAX_AGES} weights, not all zero")
        self.delays = Bounded(torch.from_numpy(weights), rates=True)

    @property
    def profile(self) -> Tensor:
        """`[K]`, the weight of each age from 1 on."""
        weights = self.delays()
        return weights / weights.mean()

    def hazard(self, chance: Tensor) -> Tensor:
        """Give `1 - (1 - chance) ** profile`.

        Args:
            chance: `[..., E, steps]`, the couplings in each step.
        """
        return repeated(chance[..., None], self.profile)
