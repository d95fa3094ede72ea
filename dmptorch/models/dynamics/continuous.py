"""The susceptible-infected process in continuous time."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.errors import FitWarning, InputError, numeric, real, require
from dmptorch.data.statistics import CONTINUOUS_BINS
from dmptorch.inference.dmp.filters import Filter
from dmptorch.models.base import background_of, dynamics_of
from dmptorch.models.process import Process

_REFINEMENTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # Bulirsch's sequence of step counts
_ORDER = 7  # of the extrapolation; a higher one magnifies rounding more than it gains
_MAX_BASE_STEPS = 500  # before refinement, which bounds the memory of the finest run


class ContinuousSI(Process):
    """An active node `k` activates its neighbour `i` after an exponential delay, whose rate `alpha_ki` may exceed 1.

    It needs cascades that were read with `continuous=True`. Calling the module solves the differential form of dynamic
    message passing. In the symbols of `SI`,

        d theta_ki / dt = alpha_ki * (cavity_ki - theta_ki)

    The solver takes exponential Euler steps, and extrapolates them to the step size 0. If some times are unknown, `fit`
    samples them, but there is no `log_prob`, `evaluate` or `forecast`. There is no `reconstruct` in continuous time.

    Args:
        graph: the network.
        alpha: the rates, in any form that `Process` lists. Column `r` of a matrix holds from the time `r` to `r + 1`,
            and the last column from then on.
        tied: which edges share a rate: `True` for the two directions of a link, `"all"`, or a type for each edge.
        backend: `"auto"`, `"fused"` or `"scatter"`, as in `Process`.
        background: the rate of activation from outside: one for all nodes, `[N]`, or a `Regression`.
        contacts: `[E, steps]`, which multiply the rates, and whose columns hold as those of `alpha` do.
        susceptibility: a `Regression` on the nodes, which scales every rate on each.

    Examples:
        >>> round(dt.ContinuousSI(graph, 1.0)(from_a, times=[1.0])[1, -1].item(), 3)  # b escapes with exp(-1)
        0.368
    """

    continuous = True

    def forward(  # type: ignore[override]
        self,
        initial: Tensor,
        horizon: float = 10.0,
        *,
        alpha: Tensor | None = None,
        times: Any = None,
        tolerance: float = 1e-7,
    ) -> Tensor:
        """Predict each node's activation time by dynamic message passing, which is exact on trees.

        Args:
            initial: `[N]` or `[..., N]`, each node's chance of being a source.
            horizon: the last time, unless `times` are given.
            alpha: rates to use in place of the model's own.
            times: `K` increasing times; by default 0 and 20 equal steps up to `horizon`, as in `Cascades.statistics`.
            tolerance: steps are refined until the estimated error of every entry is below it.

        Returns:
            `[..., N, K + 1]`, the chances of activating by the first time, between each two, and after the last.
        """
        rates = dynamics_of(self, alpha).hazard
        at = np.linspace(0, real("horizon", horizon, strict=True), CONTINUOUS_BINS + 1) if times is None else times
        at = numeric("times", at).astype(np.float64)
        if at.ndim != 1 or not len(at) or not at[-1] > 0:
            raise InputError(f"times is {at.tolist()}; give a list of increasing times that ends above 0")
        require("times", at, np.isfinite(at) & (np.diff(at, prepend=-1e-300) > 0), "give increasing times from 0")
        tolerance = max(real("tolerance", tolerance), 100 * torch.finfo(rates.dtype).eps)
        grid = np.union1d(at, np.arange(1, min(rates.shape[1], at[-1])))  # no step straddles a change of the rates
        fastest = float(rates.detach().max()) if rates.numel() else 0.0
        fastest += 0.0 if self.recovery is None else float(self.recovery.detach().max())
        steps_per_time = min(2 * fastest + 1e-9, _MAX_BASE_STEPS / at[-1])
        base = np.ceil(np.diff(grid, prepend=0) * steps_per_time).astype(int)
        row: list[Tensor] = []
        for level, factor in enumerate(_REFINEMENTS):  # Neville's scheme
            above = row
            row = [self._euler(initial, rates, grid, base * factor, at)]
            for order in range(min(level, _ORDER - 1)):
                row.append(row[-1] + (row[-1] - above[order]) / (factor / _REFINEMENTS[level - order - 1] - 1))
            error = float((row[-1] - above[-1]).detach().abs().max()) if level > 1 else math.inf
            if error <= tolerance:
                break
        else:
            message = "a rate is so high that the ODE's error exceeds its tolerance; shorten the horizon"
            warnings.warn(message, FitWarning, stacklevel=2)
        return row[-1] - row[-1].detach().clamp(max=0)

    def _euler(self, initial: Tensor, rates: Tensor, grid: np.ndarray, counts: np.ndarray, at: np.ndarray) -> Tensor:
        """The marginals in the bins that end `at`, with `counts` equal steps up to each time of the `grid`."""
        gaps = np.diff(grid, prepend=0)
        sizes = np.repeat(gaps / counts.clip(min=1), counts)
        rows = np.repeat(np.minimum(np.append(0, grid[:-1]), rates.shape[1] - 1).astype(int), counts)
        is_steady = np.ptp(sizes) < 1e-12 * sizes[0] and not rows.any()
        distinct = slice(1 if is_steady else None)
        own, step = rates[:, rows[distinct]], rates.new_tensor(sizes[distinct, None])
        if self.recovery is None:
            chance, carry = -(-own * step).expm1(), None
        else:
            both = (own + self.recovery[self._source, None, None]).clamp_min(torch.finfo(own.dtype).tiny ** 0.25)
            chance, carry = -own / both * (-both * step).expm1(), (-both * step).exp()[..., 0]
        background = background_of(self, self.background)
        elapsed = rates.new_tensor(np.append(0, sizes.cumsum()))
        escape = None if background is None else (-elapsed[:, None] * background).exp()
        marginals = self._marginals(initial, Filter(chance, carry, escape), len(sizes) + 1)
        last_steps = counts.cumsum()[np.searchsorted(grid, at)]
        bins = torch.from_numpy(np.searchsorted(last_steps, np.arange(len(sizes) + 2))).to(rates.device)
        return marginals.new_zeros(*marginals.shape[:-1], len(at) + 1).index_add(-1, bins, marginals)

    def _edge_filter(self, hazard: Tensor) -> tuple[Tensor, Tensor | None]:
        raise InputError(f"this needs whole steps, and {type(self).__name__} has none; use dt.SI or dt.SIR")
