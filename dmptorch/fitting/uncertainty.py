"""Error bars, as the fully seen trials that each coupling's data are worth, and as draws from the posterior."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from dmptorch.fitting.prior import UNIFORM, ConjugatePosterior, Prior, from_angles, to_angles, trial_variance

Draws = dict[str, np.ndarray]
"""By name, `[draws, *shape]` of each learned module of plain values, and of each further parameter."""

_DRAWS = (100, 1000)  # the fewest that are worth keeping, and the most
_NUMBERS = 1_000_000  # in all the draws that a result keeps
_LAST_QUANTILE = 2.0  # as a normal deviate, that draws can tell
_TAIL_GROWTH = 0.15  # beyond it, with which `scripts/calibration.py` finds the far intervals to hold


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The counts have the shape of `alpha`. A frozen coupling has infinite trials, and its value as `successes`.

    Attributes:
        outside: `[2, values]`, the successes and trials of the background.
        draws: of all learned parameters together. There may be none.
        from_draws: the mask of the couplings whose error bars they give, or one flag for all. Elsewhere the counts do.
        group: the entry of the draws that each edge has, if edges are tied.
        is_normal: whether the draws of a regression's coefficients stand for a normal law, whose moments they have.
        chains: how many Markov chains the draws are from, one chain after another; 0 if they are from none.
        doubt: as in `ConjugatePosterior`, for each coupling or for all.
    """

    successes: np.ndarray
    trials: np.ndarray
    prior: Prior
    rates: bool
    outside: np.ndarray | None = None
    draws: Draws = field(default_factory=dict)
    from_draws: np.ndarray = field(default_factory=lambda: np.array(False))
    group: np.ndarray | None = None
    is_normal: bool = False
    chains: int = 0
    doubt: np.ndarray = field(default_factory=lambda: np.array(0.0))

    @cached_property
    def free(self) -> np.ndarray:
        return np.isfinite(self.trials)

    @cached_property
    def posterior(self) -> ConjugatePosterior:
        """Of the `free` couplings, from their counts."""
        doubt = np.broadcast_to(self.doubt, self.trials.shape)[self.free]
        return ConjugatePosterior(self.prior, self.successes[self.free], self.trials[self.free], self.rates, doubt)

    def stderr(self) -> np.ndarray:
        out = np.zeros(self.trials.shape)
        if not self.from_draws.all():
            out[self.free] = self.posterior.variance**0.5
        if self.from_draws.any():
            self._fill(out, self.draws["couplings"].std(axis=0, dtype=np.float64))
        return out

    def quantile(self, level: float) -> np.ndarray:
        out = self.successes.copy()
        if not self.from_draws.all():
            out[self.free] = self.posterior.quantile(level)
        if self.from_draws.any():
            self._fill(out, quantile_of(self.draws["couplings"], level, self.rates))
        return out

    def _fill(self, out: np.ndarray, entries: np.ndarray) -> None:
        np.copyto(out, entries if self.group is None else entries[self.group], where=self.free & self.from_draws)


def quantile_of(draws: np.ndarray, level: float, rates: bool | None) -> np.ndarray:
    """Over the first axis. Further out than draws can tell, the angles go on from the slope of their last quantiles.

    `rates` is `None` for a parameter without bounds, which is its own angle.
    """
    deviate = float(special.ndtri(level))
    draws = draws.astype(np.float64)
    if abs(deviate) <= _LAST_QUANTILE:
        return np.quantile(draws, level, axis=0)
    side = np.sign(deviate)
    levels = special.ndtr(side * _LAST_QUANTILE * np.array([0, 0.5, 1]))
    quantiles = np.quantile(draws, levels, axis=0)
    middle, near, last = quantiles if rates is None else to_angles(quantiles, rates)
    slope = np.maximum(np.abs(last - middle), 2 * np.abs(last - near)) / _LAST_QUANTILE
    beyond = abs(deviate) - _LAST_QUANTILE
    found = last + side * slope * beyond * (1 + _TAIL_GROWTH * beyond)
    return found if rates is None else from_angles(found, rates)


def counts_matching(
    mean: np.ndarray, variance: np.ndarray, a: Any, m: Any, rates: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The successes and trials that give these posterior moments, after a prior of `a` successes in `m` trials."""
    strength = trial_variance(mean, rates) / variance.clip(min=np.finfo(float).tiny) - (not rates)
    trials = (strength - m).clip(min=0)
    return (mean * (trials + m) - a).clip(0, None if rates else trials), trials


def draws_to_keep(parameters: int) -> int:
    count = min(_NUMBERS // max(parameters, 1), _DRAWS[1])
    return count if count >= _DRAWS[0] else 0


def prior_of_row(module: str, values: np.ndarray, rates: bool, least: float = 0.0) -> Prior:
    """Of a value that is not one of many. It is `noncommittal`, but flat for a chance of detection.

    Jeffreys' prior for counted trials has poles at 0 and 1. Those who were missed cannot be counted, so the likelihood
    of a sensitivity stays well above 0 at 1, and a pole there would draw the whole interval towards it.
    """
    return UNIFORM if module == "detection" else noncommittal(values, rates, least)


def noncommittal(values: np.ndarray, rates: bool, least: float = 0.0) -> Prior:
    """Jeffreys' prior, for the intervals of an estimate that had none. For rates: half an event in a brief exposure.

    Args:
        least: a rate beside which the exposure must be brief too, in case `values` are only a low start.
    """
    typical = float(np.median(values)) if values.size and np.median(values) > 0 else 1.0
    typical = max(typical, least)
    return Prior(500 * typical, 1e-3 / typical) if rates else Prior(0.5, 1.0)
