"""The susceptible-infected-recovered process."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from dmptorch.data.errors import Unsuited
from dmptorch.data.graph import Graph
from dmptorch.inference.scheme import RECOVERING, Scheme
from dmptorch.models.couplings import node_values
from dmptorch.models.process import Process


class SIR(Process):
    """`SI` in which a node `k` recovers with the chance `gamma_k` after each step of trying, and then tries no more.

    In the symbols of `SI`,

        theta_ki(t) - 1 = (1 - alpha_ki) (1 - gamma_k) (theta_ki(t - 1) - 1) + alpha_ki (cavity_ki(t - 1) - 1)

    A fit uses the times of recovery if the cascades have them, and otherwise sums over them.

    Args:
        graph: the network.
        alpha: the couplings: one for all edges, `[E]`, a `Regression`, or another form that `Process` lists.
        tied: which edges share a coupling: `True` for the two directions of a link, `"all"`, or a type for each edge.
        backend: `"auto"`, `"fused"` or `"scatter"`, as in `Process`.
        recovery: `gamma`, which a fit learns: one number for all nodes, `[N]`, or a `Regression` on the nodes.
        **options: `background`, `contacts` and `susceptibility`, as in `Process`.

    Examples:
        >>> dt.SIR(graph, 0.4, recovery=0.2).states(from_a, horizon=3)[0, 1].detach()  # node a at step 1
        tensor([0.0000, 0.8000, 0.2000], dtype=torch.float64)
    """

    def __init__(
        self,
        graph: Graph | None = None,
        alpha: Any = 0.5,
        tied: Any = False,
        backend: str = "auto",
        *,
        recovery: Any = 0.3,
        **options: Any,
    ) -> None:
        super().__init__(graph, alpha, tied, backend, **options)
        self.recoveries = node_values("recovery", recovery, self.graph, rates=False)

    @property
    def recovery(self) -> Tensor:
        """`[N]`, each node's chance of recovering in a step."""
        return self.recoveries()

    def _scheme(self) -> Scheme:
        return RECOVERING

    def states(self, initial: Tensor, horizon: int = 10, *, start: int = 0) -> Tensor:
        """Predict `[..., N, T, 3]`, the chances of being susceptible, infected and recovered at the steps `0..T-1`.

        Args:
            initial: `[N]` or `[..., N]`, each node's chance of being a source.
            horizon: `T`.
            start: the step of the model's `Contacts` at which time 0 lies.
        """
        marginals = self(initial, horizon, start=start)
        active = marginals[..., :-1].cumsum(dim=-1)
        recovered = recovery_marginals(marginals, self.recovery)[..., :-1].cumsum(dim=-1)
        return torch.stack([1 - active, active - recovered, recovered], dim=-1)

    def _edge_filter(self, hazard: Tensor) -> tuple[Tensor, Tensor | None]:
        if hazard.shape[2] > 1:
            raise Unsuited(f"DMP for {type(self).__name__} cannot join recovery with a hazard that depends on age")
        return hazard, (1 - hazard[..., 0]) * (1 - self.recovery)[self._source, None]


def recovery_marginals(marginals: Tensor, recovery: Tensor) -> Tensor:
    """The chances `[..., N, T + 1]` of each time of recovery, from those of activation."""
    infected = torch.zeros_like(marginals[..., 0])
    chances = []
    for arriving in marginals[..., :-1].unbind(dim=-1):
        chances.append(recovery * infected)
        infected = infected - chances[-1] + arriving
    return torch.stack([*chances, infected + marginals[..., -1]], dim=-1)
