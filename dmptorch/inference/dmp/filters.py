"""A process as the linear filter that DMP applies along each edge."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class Filter(NamedTuple):
    """`theta(t) = carry * theta(t - 1) + sum_u gain_u * cavity(t - u) + rest`, where the coefficients sum to 1.

    Row `t - 1` serves step `t`, and the last row serves all later ones. With `stay`, the gain is a hazard `h`, and

        theta(t) = theta(t - 1) - h(t) phi(t)
        phi(t) = stay (1 - h(t - 1)) phi(t - 1) + cavity(t - 2) - cavity(t - 1)

    where `phi` is the chance that the sender is infectious and has not transmitted. Only the scatter ops run that.
    """

    gain: Tensor  # [E, R, K]
    carry: Tensor | None = None  # [E, R]; by default 1 - gain
    escape: Tensor | None = None  # [T, N], the chance that no outside source has struck by each step
    stay: Tensor | None = None  # [E], the chance that the sender does not recover in a step
    combine: Callable[..., tuple[Tensor, Tensor]] | None = None  # in place of the product over a node's senders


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


def course_filter(hazard: Tensor, latent: Tensor, recovery: Tensor) -> tuple[Tensor, Tensor]:
    """The gain and the carry for senders with the chances `latent` of each latent period, and `recovery` by age.

    With `w_a` the chance of first transmitting `a` steps after activation, the carry is 1 and `gain_u = w_u - w_{u-1}`.
    """
    _, rows, ages = hazard.shape
    steps = torch.arange(rows + len(recovery) * (rows > 1), device=hazard.device)
    hazard, step_before = hazard[:, steps.clamp(max=rows - 1)], (steps - 1).clamp(min=0)
    trying, first = torch.ones_like(hazard[..., 0]), []
    for age, recovers in enumerate(recovery):
        own = hazard[..., min(age, ages - 1)]
        first.append(trying * own)
        trying = (trying * (1 - own) * (1 - recovers))[:, step_before]
    after_onset = torch.stack(first, dim=2)
    shifted = (
        chance * pad(after_onset, (period + 1, len(latent) - period + 1)) for period, chance in enumerate(latent, 1)
    )
    return sum(shifted, hazard.new_zeros(())).diff(dim=2), torch.ones_like(trying)
