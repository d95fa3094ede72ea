"""The susceptible-infected process."""

from __future__ import annotations

from torch import Tensor

from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process

_FEW_EDGES = 2000  # beyond this, torch's vectorised sine repays its overhead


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

    def _angles(self) -> Tensor | None:
        couplings = self._modules["couplings"]  # attribute access on a module takes a microsecond
        if type(couplings) is not Bounded or couplings._buffers["group"] is not None or len(self._modules) > 1:
            return None
        raw = couplings._parameters.get("raw")
        return raw if raw is not None and raw.ndim == 1 and len(raw) <= _FEW_EDGES else None
