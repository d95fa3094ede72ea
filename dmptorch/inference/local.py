"""The factors of one node's likelihood, as tables over times `0..T`."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.cascades import Cascades


def log_survival(hazard: Tensor, horizon: int) -> Tensor:
    """`[E, T + 1, T + 1, 2]`: given the sender's time, the log chance of no transmission before and through a step.

    `hazard` is as in `Law`. Nothing is transmitted at `T`.
    """
    times = torch.arange(horizon + 1, device=hazard.device)
    age = times - times[:, None]
    escape = torch.log1p(-hazard.clamp(max=1 - torch.finfo(hazard.dtype).eps))
    steps = escape[:, times.clamp(1, hazard.shape[1]) - 1, age.clamp(1, hazard.shape[2]) - 1]
    steps = steps * ((age > 0) & (times < horizon))
    through = steps.cumsum(dim=2)
    return torch.stack([torch.nn.functional.pad(through[..., :-1], (1, 0)), through], dim=-1)


def recording(cascades: Cascades) -> np.ndarray:
    """`[T + 1, T + 2]`: given the true time, the chance of a record before each time. Empty if there is no noise."""
    if cascades.noise is None:
        return np.zeros((0, 0))
    return np.pad(cascades.noise._matrix(cascades.horizon).cumsum(axis=1), ((0, 0), (1, 0)))
