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
        alpha: one coupling for all edges, `[E]` of them, or `[E, steps]` for the steps from 1 on, of which the last
            also serves all later ones. A fit starts from these. Or a module that returns them, such as `Computed`.
        tied: which edges share a coupling: `True` for the two directions of an edge, `"all"`, or a type for each.
        backend: `"fused"` (compiled CPU kernels), `"scatter"` (PyG ops), or `"auto"`: fused wherever it can run.
        background: the chance in each step of activation from outside the network. A number is shared by all
            nodes and `[N]` gives each its own; a fit learns it.
        contacts: `[E, steps]` for a network that changes: how many tries each edge has in each step from 1 on.
    """

    def _angles(self) -> Tensor | None:
        couplings = self._modules["couplings"]  # attribute access on a module takes a microsecond
        if type(couplings) is not Bounded or couplings._buffers["group"] is not None or len(self._modules) > 1:
            return None
        raw = couplings._parameters.get("raw")
        plain = type(self) is SI and self._buffers["contacts"] is None
        return raw if plain and raw is not None and raw.ndim == 1 and len(raw) <= _FEW_EDGES else None
