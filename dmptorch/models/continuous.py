"""The susceptible-infected process in continuous time."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.errors import FitWarning, InputError, numeric, real, require
from dmptorch.data.statistics import CONTINUOUS_BINS, Statistics
from dmptorch.kernels.scatter import Filter
from dmptorch.models.process import Process

_REFINEMENTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_ORDER = 7
_MAX_BASE_STEPS = 500


class ContinuousSI(Process):
    """An active node `k` activates its neighbour `i` after an exponential delay of rate `alpha_ki`, which may exceed 1.

    Calling the module solves the ODE form of DMP,

        d theta_ki / dt = alpha_ki * (cavity_ki - theta_ki),

    by exponential Euler steps, extrapolated to step size 0. One such step is a step of `SI`, so both of its back
    ends serve. The arguments are those of `SI`, with rates for chances.
    """

    continuous = True
    _varies_in_time = False

    def forward(  # type: ignore[override]
        self,
        initial: Tensor,
        horizon: float = 10.0,
        *,
        alpha: Tensor | None = None,
        times: Any = None,
        tolerance: float = 1e-7,
    ) -> Tensor:
        """`[..., N, K + 1]`, the chance of activating by the first of `K` times, between each two, and after the last.

        Args:
            times: increasing; by default 0 and 20 equal steps up to `horizon`, as in `Cascades.statistics`.
            tolerance: steps are refined until the estimated error of every entry is below it.
        """
        alpha = self._chosen(alpha)
        at = np.linspace(0, real("horizon", horizon, strict=True), CONTINUOUS_BINS + 1) if times is None else times
        at = numeric("times", at).astype(np.float64)
        if at.ndim != 1 or not len(at) or not at[-1] > 0:
            raise InputError(f"times is {at.tolist()}; give a list of increasing times that ends above 0")
        require("times", at, np.isfinite(at) & (np.diff(at, prepend=-1e-300) > 0), "give increasing times from 0")
        tolerance = max(real("tolerance", tolerance), 100 * torch.finfo(alpha.dtype).eps)
        gaps, fastest = np.diff(at, prepend=0), float(alpha.detach().max()) if alpha.numel() else 0.0
        base = np.ceil(gaps * min(2 * fastest + 1e-9, _MAX_BASE_STEPS / at[-1])).astype(int)
        row: list[Tensor] = []
        for level, factor in enumerate(_REFINEMENTS):  # Neville's scheme
            above, row = row, [self._euler(initial, alpha, gaps, base * factor)]
            for order in range(min(level, _ORDER - 1)):
                row.append(row[-1] + (row[-1] - above[order]) / (factor / _REFINEMENTS[level - order - 1] - 1))
            error = float((row[-1] - above[-1]).detach().abs().max()) if level > 1 else math.inf
            if error <= tolerance:
                break
        else:
            message = "a rate is so high that the ODE's error exceeds its tolerance; shorten the horizon"
            warnings.warn(message, FitWarning, stacklevel=2)
        return row[-1] - row[-1].detach().clamp(max=0)

    def _euler(self, initial: Tensor, alpha: Tensor, gaps: np.ndarray, counts: np.ndarray) -> Tensor:
        """The binned marginals with `counts` equal steps in each of the `gaps`."""
        sizes = np.repeat(gaps / counts.clip(min=1), counts)
        rows = alpha.new_tensor(sizes[:1] if np.ptp(sizes) < 1e-12 * sizes[0] else sizes)
        background, elapsed = self.background, alpha.new_tensor(np.append(0, sizes.cumsum()))
        escape = None if background is None else (-elapsed[:, None] * background).exp()
        law = Filter(-(-alpha[:, None, None] * rows[:, None]).expm1(), None, escape)
        marginals = self._marginals(initial, law, len(sizes) + 1)
        bins = torch.from_numpy(np.searchsorted(counts.cumsum(), np.arange(len(sizes) + 2))).to(alpha.device)
        return marginals.new_zeros(*marginals.shape[:-1], len(gaps) + 1).index_add(-1, bins, marginals)

    def _edge_filter(self, hazard: Tensor) -> tuple[Tensor, Tensor | None]:
        raise InputError("this needs whole steps, and ContinuousSI has none; use dt.SI")

    def _pooled(self, statistics: Statistics, horizon: int, alpha: Tensor | None = None) -> Tensor:
        return self(statistics.initial, alpha=alpha, times=statistics.times)
