"""Integrating over each cascade's own effect, by adaptive Gauss-Hermite quadrature."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_ROUNDS = 6  # of Newton's method. Their number is fixed, so that a cascade has one value in any batch
_LONGEST_STEP = 1.5  # of the effect, or in its prior standard deviations if that is more
_POINTS = 11

LogLikelihood = Callable[[Tensor], Tensor]
"""From the `[M]` effects of some cascades to their `[M]` log-likelihoods."""


class Located(NamedTuple):
    """The peak and the width of each effect's posterior, `[M]`."""

    peak: Tensor
    width: Tensor


@torch.no_grad()
def locate(log_likelihood: LogLikelihood, count: int, spread: float) -> Located:
    """Under a normal prior with that `spread`. Each round fits a parabola through three points."""
    peak = torch.zeros(count, dtype=torch.float64)
    width = torch.full_like(peak, min(spread, 0.5))
    longest = _LONGEST_STEP * max(spread, 1.0)
    for _ in range(_ROUNDS):
        below, middle, above = (log_likelihood(peak + side * width).double().cpu() for side in (-1, 0, 1))
        slope = ((above - below) / (2 * width)).nan_to_num(0, 0, 0) - peak / spread**2
        curvature = ((2 * middle - above - below) / width**2).nan_to_num(0, 0, 0).clamp(min=0) + 1 / spread**2
        peak, width = peak + (slope / curvature).clamp(-longest, longest), curvature.rsqrt()
    return Located(peak, width)


def integrated(log_likelihood: LogLikelihood, count: int, spread: float) -> Tensor:
    """`[M]`, the log of the likelihood's mean over the prior."""
    if not spread:
        return log_likelihood(torch.zeros(count, dtype=torch.float64))
    peak, width = locate(log_likelihood, count, spread)
    terms = []
    for point, weight in zip(*np.polynomial.hermite_e.hermegauss(_POINTS), strict=True):
        effect = peak + point * width
        values = log_likelihood(effect)
        log_weight = (
            np.log(weight / np.sqrt(2 * np.pi)) + (width / spread).log() + (point**2 - (effect / spread) ** 2) / 2
        )
        terms.append(values + log_weight.to(values))
    stacked = torch.stack(terms)
    is_possible = stacked.isfinite().any(dim=0)
    return stacked.where(is_possible, 0).logsumexp(dim=0).masked_fill(~is_possible, -torch.inf)
