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

    def _by_age(self, chance: Tensor) -> Tensor:
        return torch.stack([chance, torch.zeros_like(chance)], dim=-1)

    def _edge_filter(self, hazard: Tensor) -> tuple[Tensor, Tensor | None]:
        first = hazard[..., 0]
        if hazard.shape[1] == 1:
            return first[..., None], torch.zeros_like(first)
        return torch.stack([first, -first], dim=-1), torch.ones_like(first)
