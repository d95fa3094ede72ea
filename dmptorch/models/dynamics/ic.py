"""The independent cascade."""

from __future__ import annotations

import torch
from torch import Tensor

from dmptorch.models.process import Process


class IC(Process):
    """An active node `k` tries its neighbour `i` once, in the next step, with chance `alpha_ki`.

        theta_ki(t) = 1 - alpha_ki + alpha_ki * cavity_ki(t - 1)

    The arguments are those of `SI`.
    """

    def hazard(self, chance: Tensor) -> Tensor:
        """`chance` at age 1, and 0 from then on."""
        return torch.stack([chance, torch.zeros_like(chance)], dim=-1)

    def _edge_filter(self, hazard: Tensor) -> tuple[Tensor, Tensor | None]:
        """The equation above has one tap, where the general filter would take two."""
        if type(self).hazard is not IC.hazard or hazard.shape[1] > 1:
            return super()._edge_filter(hazard)
        return hazard[..., :1], torch.zeros_like(hazard[..., 0])
