"""A process as the linear filter that DMP applies along each edge."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Filter(NamedTuple):
    """`theta(t) = carry * theta(t - 1) + sum_u gain_u * cavity(t - u) + rest`, where the coefficients sum to 1.

    Row `t - 1` serves step `t`, and the last row serves all later ones.
    """

    gain: Tensor  # [E, R, K]
    carry: Tensor | None = None  # [E, R]; by default 1 - gain
    escape: Tensor | None = None  # [T, N], the chance that no outside source has struck by each step


def edge_filter(hazard: Tensor) -> tuple[Tensor, Tensor | None]:
    """The gain and the carry for any `hazard [E, R, K]`.

    The carry treats every sender as if it had the last age's hazard `h(t, K)`. A sender of age `a < K` has not yet
    transmitted with chance `S(t, a)`, and needs the correction `w_a = S(t, a) (h(t, K) - h(t, a))`. Its mass is
    `cavity(t - a - 1) - cavity(t - a)`, so `gain_u = w_{u - 1} - w_u`, with `w_0 = h(t, K)` and `w_K = 0`.
    """
    _, rows, ages = hazard.shape
    if ages == 1:
        return hazard, None
    steps = torch.arange(rows + (ages - 2) * (rows > 1), device=hazard.device)  # until the survivals are steady too
    hazard = hazard[:, steps.clamp(max=rows - 1)]
    step_before = (steps - 1).clamp(min=0)
    survival = [torch.ones_like(hazard[..., 0])]
    for age in range(ages - 1):
        survival.append((survival[-1] * (1 - hazard[..., age]))[:, step_before])
    last = hazard[..., -1:]
    corrections = torch.cat([last, torch.stack(survival, dim=2) * (last - hazard)], dim=2)
    return -corrections.diff(dim=2), 1 - last[..., 0]
