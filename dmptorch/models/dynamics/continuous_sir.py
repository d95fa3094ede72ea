"""The susceptible-infected-recovered process in continuous time."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from dmptorch.data.graph import Graph
from dmptorch.inference.scheme import RECOVERING, Scheme
from dmptorch.models.couplings import node_values
from dmptorch.models.dynamics.continuous import ContinuousSI


class ContinuousSIR(ContinuousSI):
    """`ContinuousSI` in which a node `k` recovers after an exponential delay of rate `gamma_k`.

    In the symbols of `SI`,

        d theta_ki / dt = alpha_ki * (cavity_ki - theta_ki) + gamma_k * (1 - theta_ki)

    If an activation or a recovery is missing, `fit` samples it by Metropolis steps, and there is no `log_prob` or
    `forecast`.

    Args:
        graph: the network.
        alpha: the rates, as in `ContinuousSI`, but they cannot vary in time.
        tied: which edges share a rate: `True` for the two directions of a link, `"all"`, or a type for each edge.
        backend: `"auto"`, `"fused"` or `"scatter"`, as in `Process`.
        recovery: `gamma`, which a fit learns: one number for all nodes, `[N]`, or a `Regression` on the nodes.
        **options: `background` and `susceptibility`, as in `ContinuousSI`.

    Examples:
        >>> dt.simulate(dt.ContinuousSIR(graph, 1.5, recovery=0.5), 10, horizon=4.0).recoveries.continuous
        True
    """

    _varies_in_time = False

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
        self.recoveries = node_values("recovery", recovery, self.graph, rates=True)

    @property
    def recovery(self) -> Tensor:
        """`[N]`, each node's rate of recovery."""
        return self.recoveries()

    def _scheme(self) -> Scheme:
        return RECOVERING
