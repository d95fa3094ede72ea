"""The independent cascade."""

from __future__ import annotations

import torch
from torch import Tensor

from dmptorch.models.process import Process


class IC(Process):
    """The independent cascade model: an active node `k` tries its neighbour `i` once, in the next step.

    It succeeds with the chance `alpha_ki`. In the symbols of `SI`,

        theta_ki(t) = 1 - alpha_ki + alpha_ki * cavity_ki(t - 1)

    Args:
        graph: the network.
        alpha: the couplings: one for all edges, `[E]`, a `Regression`, or another form that `Process` lists.
        tied: which edges share a coupling: `True` for the two directions of a link, `"all"`, or a type for each edge.
        backend: `"auto"`, `"fused"` or `"scatter"`, as in `Process`.
        background: the chance in each step of activation from outside: one for all nodes, `[N]`, or a `Regression`.
        contacts: for a network that changes, `Contacts`, or `[E, steps]` with each edge's number of tries.
        susceptibility: a `Regression` on the nodes, which scales every hazard on each.

    Examples:
        >>> dt.IC(graph, 0.4)(from_a, horizon=3)[1].detach()  # node b
        tensor([0.0000, 0.4000, 0.0000, 0.6000], dtype=torch.float64)
    """

    def hazard(self, chance: Tensor) -> Tensor:
        """Give `chance` at age 1, and 0 from then on.

        Args:
            chance: `[..., E, steps]`, the couplings in each step.
        """
        return torch.stack([chance, torch.zeros_like(chance)], dim=-1)

    def _edge_filter(self, hazard: Tensor) -> tuple[Tensor, Tensor | None]:
        """The equation above has one tap, where the general filter would take two."""
        if type(self).hazard is not IC.hazard or hazard.shape[1] > 1:
            return super()._edge_filter(hazard)
        return hazard[..., :1], torch.zeros_like(hazard[..., 0])
