"""The law of a whole number of steps, such as a latent period."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from scipy import optimize
from torch import Tensor, nn

from dmptorch.data.errors import InputError, distribution, numeric, real

_LONGEST_MEAN = 100.0  # steps; inference costs in proportion to the longest duration
_TYPICAL_SHAPE = 2.0  # of the Weibull law, whose standard deviation is then about half its mean
_SHAPE_RANGE = 1.5  # its logarithm stays so near, which allows shapes from 0.45 to 9
_MOST_PRESSURE = 30.0  # in one step, so that no hazard but the last rounds to 1
_NEWTON_STEPS = 30
_NUDGE = 1e-6  # of a parameter, for a derivative
_FURTHEST = 6.0  # of a parameter, beyond which the law hardly changes


class Duration(nn.Module):
    """Fixed chances of 1, 2, ... steps, or a discrete Weibull law that is learned:

        P(duration > k) = exp(-(k / scale) ** shape)

    The learned law ends at four times its first mean plus four steps, which takes all the chance that is left.

    Args:
        name: its `title` in messages and tables.
        law: the list of chances, or the mean to start from.
    """

    hazards: Tensor

    def __init__(self, name: str, law: Any) -> None:
        super().__init__()
        self.title = name
        self.raw: nn.Parameter | None = None
        if numeric(name, law).ndim:
            chances = distribution(name, law, first=1)
            self.register_buffer("hazards", torch.from_numpy(chances / chances[::-1].cumsum()[::-1]))
            return
        if (mean := real(name, law, 0, _LONGEST_MEAN)) <= 1:
            raise InputError(f"{name} is {mean:g}; give a mean above 1 step to learn from, or [1] for exactly one step")
        self.register_buffer("hazards", torch.ones(math.ceil(4 * mean) + 4, dtype=torch.float64))

        def excess(log_scale: float) -> float:
            return float(self.moments(torch.tensor([log_scale, 0.0], dtype=torch.float64))[0]) - mean

        self.raw = nn.Parameter(torch.tensor([optimize.brentq(excess, -10, 10), 0.0], dtype=torch.float64))

    def forward(self, raw: Tensor | None = None) -> Tensor:
        """`[..., D]`, the chance of ending at each age if not before. `raw [..., 2]` stands in for the parameters."""
        raw = self.raw if raw is None else raw
        if raw is None:
            return self.hazards
        log_scale, spread = raw[..., None].unbind(dim=-2)
        shape = _TYPICAL_SHAPE * (_SHAPE_RANGE * spread.tanh()).exp()
        ages = torch.arange(1, len(self.hazards)).to(raw)
        cumulative = (shape * (ages.log() - log_scale.clamp(-10, 10))).exp()
        pressure = cumulative.diff(prepend=torch.zeros_like(shape)).clamp(max=_MOST_PRESSURE)
        return torch.cat([-(-pressure).expm1(), torch.ones_like(shape)], dim=-1)

    def moments(self, raw: Tensor | None = None) -> Tensor:
        """`[..., 2]`, the mean and the standard deviation."""
        chances = chances_of(self(raw))
        ages = torch.arange(1, chances.shape[-1] + 1).to(chances)
        mean = chances @ ages
        return torch.stack([mean, (chances * (ages - mean[..., None]).square()).sum(dim=-1).sqrt()], dim=-1)

    @torch.no_grad()
    def solve(self, raw: Tensor, moments: dict[int, Tensor]) -> Tensor:
        """`raw [..., 2]`, with some entries replaced so that the `moments` of the same numbers have the given values.

        Where no law of this family has them, the result is the nearest that Newton's method reaches.
        """
        own = list(moments)
        wanted = torch.stack(list(moments.values()), dim=-1)
        raw = raw.clone()
        raw[..., own] = 0.0
        if 0 in moments:
            raw[..., 0] = moments[0].log()
        nudges = _NUDGE * torch.eye(2, dtype=raw.dtype)[own]
        for _ in range(_NEWTON_STEPS):
            found = self.moments(raw)[..., own]
            slopes = (self.moments(raw[..., None, :] + nudges)[..., own] - found[..., None, :]) / _NUDGE
            step = (torch.linalg.pinv(slopes.mT) @ (wanted - found)[..., None])[..., 0]
            raw[..., own] = (raw[..., own] + step.clamp(-0.5, 0.5)).clamp(-_FURTHEST, _FURTHEST)
            if step.abs().max() < _NUDGE**1.5:
                break
        return raw

    def packed(self) -> dict[str, Any]:
        raw = None if self.raw is None else self.raw.detach().cpu()
        is_learned = self.raw is not None and self.raw.requires_grad
        return {"title": self.title, "hazards": self.hazards.cpu(), "raw": raw, "learned": is_learned}

    @classmethod
    def unpacked(cls, packed: dict[str, Any]) -> Duration:
        law = cls(packed["title"], np.ones(1))
        law.hazards = packed["hazards"]
        law.raw = None if packed["raw"] is None else nn.Parameter(packed["raw"], packed["learned"])
        return law

    def extra_repr(self) -> str:
        return f"{'fixed' if self.raw is None else 'Weibull'}, up to {len(self.hazards)} steps"


def chances_of(hazards: Tensor) -> Tensor:
    """From the chance of ending at each age if not before, to that of ending at it."""
    lasts = (1 - hazards).cumprod(dim=-1)
    return hazards * torch.cat([torch.ones_like(lasts[..., :1]), lasts[..., :-1]], dim=-1)
