"""The susceptible-infected process."""

from __future__ import annotations

from torch import Tensor

from dmptorch.models.process import Process


class SI(Process):
    """An active node `k` tries to activate its neighbour `i` in every step, with chance `alpha_ki`.

    Calling the module runs dynamic message passing, where `cavity` is the chance that `k` is inactive without `i`:

        theta_ki(t) = (1 - alpha_ki) * theta_ki(t - 1) + alpha_ki * cavity_ki(t - 1)

    Args:
        graph: the network.
        alpha: one coupling for all edges, or `[E]` of them. A fit starts from these.
        tied: whether the two directions of an edge share a coupling.
        backend: `"fused"` (compiled CPU kernels), `"scatter"` (PyG ops), or `"auto"`: fused wherever it can run.
        background: the chance in each step of activation from outside the network. A number is shared by all
            nodes and `[N]` gives each its own; a fit learns it.
    """

    def _hazard(self, alpha: Tensor) -> Tensor:
        return alpha.unsqueeze(-1) if alpha.ndim == 2 else alpha.view(-1, 1, 1)

    def _edge_filter(self, alpha: Tensor, horizon: int) -> tuple[Tensor, Tensor | None]:
        return self._hazard(alpha), None
