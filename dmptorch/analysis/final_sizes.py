"""Forecasts of the number of nodes that a cascade still gains: two simple ones, and the scores of any."""

from __future__ import annotations

import numpy as np
from scipy import special

from dmptorch.data.dataset import Dataset

SCORES = ("size_error", "coverage", "crps")
_LEVEL = 0.9
_QUANTILES = 1000  # that stand for a predictive distribution


def mean_growth(train: Dataset, prefix: int, steps: np.ndarray) -> np.ndarray:
    """`[M]`, the mean number of activations in so many `steps` after the prefix."""
    times = train.events.first
    growth = np.bincount(times[times >= prefix].astype(np.int64) - prefix, minlength=steps.max())
    watched = (train.events.end[:, None] > prefix + np.arange(len(growth))).sum(axis=0)
    return (growth / watched.clip(min=1)).cumsum()[steps - 1]


def regressed_growth(train: Dataset, prefix: int, early: np.ndarray) -> np.ndarray:
    """`[M, draws]`, given the `early` sizes, if `log(final) = a + b log(early) + noise` (Szabo and Huberman 2010).

    The noise is normal. An empty cascade counts as one node.
    """
    events = train.events
    own_early, final = events.count_by_cascade(events.first < prefix), np.diff(events.ptr)
    design, new_design = (np.stack([np.ones(len(each)), np.log(each.clip(min=1))], 1) for each in (own_early, early))
    response = np.log(final.clip(min=1))
    coefficients = np.linalg.lstsq(design, response)[0]
    noise = np.std(response - design @ coefficients) * special.ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    sizes = np.exp((new_design @ coefficients)[:, None] + noise).round()
    return (sizes - early[:, None]).clip(min=0)


def scores_of(draws: np.ndarray, observed: np.ndarray) -> tuple[float, float, float]:
    """The `SCORES` of `[M, draws]` forecasts, as means over the cascades."""
    draws, count = np.sort(draws, axis=1), draws.shape[1]
    lower, median, upper = np.quantile(draws, [(1 - _LEVEL) / 2, 0.5, (1 + _LEVEL) / 2], axis=1, method="inverted_cdf")
    half_spread = draws @ (2 * np.arange(count) + 1 - count) / count**2  # E|X - X'| / 2
    crps = np.abs(draws - observed[:, None]).mean(axis=1) - half_spread
    return np.abs(median - observed).mean(), ((lower <= observed) & (observed <= upper)).mean(), crps.mean()
