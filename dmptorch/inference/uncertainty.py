"""Error bars, as the fully seen trials that each coupling's data are worth."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from dmptorch.inference.prior import Posterior, Prior
from dmptorch.inference.unknowns import Information, Unknowns
from dmptorch.models.couplings import Bounded

_WORTH_KNOWING = 0.3  # trials; for a rate, expected transmissions


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The arrays have the shape of `alpha`. A frozen coupling has infinite trials, and its value as `successes`."""

    successes: np.ndarray
    trials: np.ndarray
    prior: Prior
    rates: bool
    outside: np.ndarray | None = None  # [2, values], the successes and trials of the background

    def of(self, unknowns: Unknowns) -> np.ndarray:
        """`[2, unknowns]`, the successes and trials of each."""
        entries, couplings = np.zeros((2, unknowns.starts[-1])), unknowns.modules[0]
        for row, counts in zip(entries, (self.successes, self.trials), strict=True):
            row[: unknowns.starts[1]] = couplings.first_of_groups(torch.from_numpy(counts)).flatten()
        if self.outside is not None:
            entries[:, unknowns.starts[1] :] = self.outside
        return entries[:, unknowns.entry]

    @cached_property
    def _free(self) -> np.ndarray:
        return np.isfinite(self.trials)

    @cached_property
    def _posterior(self) -> Posterior:
        return Posterior(self.prior, self.successes[self._free], self.trials[self._free], self.rates)

    def stderr(self) -> np.ndarray:
        out = np.zeros(self.trials.shape)
        out[self._free] = self._posterior.variance**0.5
        return out

    def quantile(self, level: float) -> np.ndarray:
        out = self.successes.copy()
        out[self._free] = self._posterior.quantile(level)
        return out


def noncommittal(values: np.ndarray, rates: bool) -> Prior:
    """Jeffreys' prior, for the intervals of an estimate that had none. For rates it is only just proper."""
    typical = float(np.median(values)) if values.size and np.median(values) > 0 else 1.0
    return Prior(500 * typical, 1e-3 / typical) if rates else Prior(0.5, 1.0)


def worth(variance: np.ndarray, information: Information, strength: np.ndarray) -> np.ndarray:
    """The trials that leave this posterior variance, after a prior of that strength."""
    return np.minimum(1 / variance - strength, information.complete).clip(min=0)


def determined(unknowns: Unknowns, information: Information, trials: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which unknowns the data say something about by themselves, and not only in a combination with others."""
    unit = float(np.median(values)) if unknowns.rates and len(values) else 1.0
    blocks, faint = unknowns.blocks, np.full(len(values), 1e-4 / unit)
    alone = 1 / blocks.inverse(information.products, information.scale, faint)[blocks.diagonal]
    own = information.products[blocks.diagonal] * information.scale**2 + information.added
    return (trials * unit > _WORTH_KNOWING) & ((alone * unit > _WORTH_KNOWING) | (trials > own / 4))


def on_edges(unknowns: Unknowns, values: np.ndarray, frozen: np.ndarray | float) -> np.ndarray:
    """From one value an unknown to the shape of `alpha`. `frozen` fills in, and is a number or like `couplings.raw`."""
    couplings = unknowns.model.couplings
    assert isinstance(couplings, Bounded)
    entries, numbers = np.full(couplings.raw.shape, frozen, dtype=values.dtype), unknowns.of(couplings)
    entries.flat[unknowns.entry[numbers]] = values[numbers]
    return couplings.spread(torch.from_numpy(entries)).numpy()
