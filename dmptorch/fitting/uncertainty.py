"""Error bars, as the fully seen trials that each coupling's data are worth."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmptorch.fitting.prior import ConjugatePosterior, Prior


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The arrays have the shape of `alpha`. A frozen coupling has infinite trials, and its value as `successes`."""

    successes: np.ndarray
    trials: np.ndarray
    prior: Prior
    rates: bool
    outside: np.ndarray | None = None  # [2, values], the successes and trials of the background

    @cached_property
    def _free(self) -> np.ndarray:
        return np.isfinite(self.trials)

    @cached_property
    def _posterior(self) -> ConjugatePosterior:
        return ConjugatePosterior(self.prior, self.successes[self._free], self.trials[self._free], self.rates)

    def stderr(self) -> np.ndarray:
        out = np.zeros(self.trials.shape)
        out[self._free] = self._posterior.variance**0.5
        return out

    def quantile(self, level: float) -> np.ndarray:
        out = self.successes.copy()
        out[self._free] = self._posterior.quantile(level)
        return out


def noncommittal(values: np.ndarray, rates: bool) -> Prior:
    """Jeffreys' prior, for the intervals of an estimate that had none. For rates: half an event in a brief exposure."""
    typical = float(np.median(values)) if values.size and np.median(values) > 0 else 1.0
    return Prior(500 * typical, 1e-3 / typical) if rates else Prior(0.5, 1.0)
