"""Complex contagion: a node activates once enough different neighbours have reached it."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.errors import InputError, distribution, numeric, whole
from dmptorch.data.graph import Graph, topology_of
from dmptorch.inference.dmp.filters import Filter
from dmptorch.inference.dmp.thresholds import Pairing, resistances
from dmptorch.inference.scheme import SIMPLE, Chance, Scheme
from dmptorch.models.couplings import Bounded
from dmptorch.models.durations import chances_of
from dmptorch.models.process import Process

_HIGHEST = 32  # threshold; the engines' cost grows in proportion, and that of DMP as the square


class Threshold(Process):
    """Complex contagion: a node activates once enough different neighbours have reached it.

    An active node `k` reaches its neighbour `i` with the chance `alpha_ki` in each step, and counts once. The threshold
    `theta` of a node is drawn afresh in each cascade, from a distribution that all nodes share (Shrestha and Moore
    2014). With `S_ki(t)` the chance that `k` has not reached `i` through step `t`, and `[x^c]` the coefficient of
    `x^c`,

        P(no neighbours activate i through t) = sum_c P(theta > c) [x^c] prod_k (S_ki(t) + (1 - S_ki(t)) x)

    A background activates a node whatever its threshold. In a reconstructed history, a node's infector is the neighbour
    that completed its number. With `K` thresholds, the marginals cost `O(T K^2)` for each edge.

    Args:
        graph: the network.
        alpha: the couplings: one for all edges, `[E]`, a `Regression`, or another form that `Process` lists.
        tied: which edges share a coupling: `True` for the two directions of a link, `"all"`, or a type for each edge.
        backend: `"auto"`, `"fused"` or `"scatter"`, as in `Process`.
        thresholds: the chances of `theta` = 1, 2, ... to start from, or how many to learn from equal chances; at most
            32. `[1]` is `SI`. To keep them fixed, call `model.reaction.requires_grad_(False)`.
        **options: `background`, `contacts` and `susceptibility`, as in `Process`.

    Examples:
        >>> both_needed = dt.Threshold(graph, 0.5, thresholds=[0, 1])
        >>> round(both_needed(torch.tensor([1.0, 0.0, 1.0]), horizon=2)[1, 1].item(), 2)  # b, between two sources
        0.25
    """

    _has_dmp_kernel = False

    def __init__(
        self,
        graph: Graph | None = None,
        alpha: Any = 0.5,
        tied: Any = False,
        backend: str = "auto",
        *,
        thresholds: Any = 3,
        **options: Any,
    ) -> None:
        super().__init__(graph, alpha, tied, backend, **options)
        if (chances := numeric("thresholds", thresholds).astype(np.float64)).ndim:
            distribution("thresholds", thresholds, first=1, unit="neighbours")
        else:
            chances = np.ones(whole("the number of thresholds", thresholds, 1, _HIGHEST))
        if len(chances) > _HIGHEST:
            raise InputError(f"thresholds has {len(chances)} chances; give at most {_HIGHEST}")
        left = chances[::-1].cumsum()[::-1]
        hazards = np.divide(chances, left, out=np.full_like(left, 0.5), where=left > 0)
        self.reaction = Bounded(torch.from_numpy(hazards[:-1])).requires_grad_(len(hazards) > 1)

    @property
    def thresholds(self) -> Tensor:
        """`[K]`, the chances of the thresholds `1..K`."""
        return self._reaction_rows(self.reaction())[1]

    def _scheme(self) -> Scheme:
        return SIMPLE._replace(thresholds=tuple(Chance("reaction", level) for level in range(len(self.reaction.raw))))

    def _reaction_rows(self, values: Tensor) -> tuple[list[str], Tensor]:
        return [f"threshold[{level}]" for level in range(1, values.shape[-1] + 2)], chances_of(_with_last(values))

    def _index_graph(self) -> None:
        super()._index_graph()
        self._pairing = Pairing.of(topology_of(self.graph).target, self.graph.num_nodes)

    def _filter(self, alpha: Tensor | None, horizon: int, start: int = 0) -> Filter:
        resists = self.thresholds.flip(0).cumsum(dim=0).flip(0)
        return super()._filter(alpha, horizon, start)._replace(combine=partial(resistances, self._pairing, resists))


def _with_last(hazards: Tensor) -> Tensor:
    """`reaction` holds the chance of each threshold given that it is no lower. For the highest that is 1."""
    return torch.cat([hazards, hazards.new_ones(*hazards.shape[:-1], 1)], dim=-1)
