"""Forecasts of the number of nodes that a cascade still gains: two simple ones, and the scores of any."""

from __future__ import annotations

import numpy as np
from scipy import special

from dmptorch.data.dataset import Dataset
from dmptorch.data.events import Events

SCORES = ("size_error", "coverage", "crps")
_LEVEL = 0.9
_QUANTILES = 1000  # that stand for a predictive distribution


def why_no_baselines(train: Dataset, test: Dataset) -> str | None:
    """Whether the training cascades do not show the sizes that are to be forecast."""
    if not train.events.is_exact or train.observation.errs or (test.visible & ~train.visible).any():
        return "the training cascades lack the exact times of some nodes"
    if train.events.end.max() < test.events.end.max():
        return "no training cascade was watched as long as the held-out ones"
    return None


def mean_growth(train: Events, prefix: int, steps: np.ndarray) -> np.ndarray:
    """`[M]`, the mean number of activations in so many `steps` after the prefix."""
    growth = np.bincount(train.first[train.first >= prefix].astype(np.int64) - prefix, minlength=steps.max())
    watched = (train.end[:, None] > prefix + np.arange(len(growth))).sum(axis=0)
    return (growth / watched.clip(min=1)).cumsum()[steps - 1]


def regressed_growth(train: Events, prefix: int, steps: np.ndarray, early: np.ndarray) -> np.ndarray:
    """`[M, draws]`, given the `early` sizes, if `log(final) = a + b log(early) + noise` (Szabo and Huberman 2010).

    Each number of `steps` has a regression of its own, with normal noise. An empty cascade counts as one node.
    """
    deviates = special.ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    sizes = np.empty((len(steps), _QUANTILES))
    for ahead in np.unique(steps):
        is_watched = train.end >= prefix + ahead
        before, after = (train.count_by_cascade(train.first < prefix + more)[is_watched] for more in (0, ahead))
        design, response = _design(before), np.log(after.clip(min=1))
        coefficients = np.linalg.lstsq(design, response)[0]
        noise = np.std(response - design @ coefficients) * deviates
        sizes[steps == ahead] = np.exp((_design(early[steps == ahead]) @ coefficients)[:, None] + noise)
    return (sizes.round() - early[:, None]).clip(min=0)


def _design(sizes: np.ndarray) -> np.ndarray:
    return np.stack([np.ones(len(sizes)), np.log(sizes.clip(min=1))], axis=1)


def scores_of(draws: np.ndarray, observed: np.ndarray) -> tuple[float, float, float]:
    """The `SCORES` of `[M, draws]` forecasts, as means over the cascades."""
    draws, count = np.sort(draws, axis=1), draws.shape[1]
    lower, median, upper = np.quantile(draws, [(1 - _LEVEL) / 2, 0.5, (1 + _LEVEL) / 2], axis=1, method="inverted_cdf")
    half_spread = draws @ (2 * np.arange(count) + 1 - count) / count**2  # E|X - X'| / 2
    crps = np.abs(draws - observed[:, None]).mean(axis=1) - half_spread
    return np.abs(median - observed).mean(), ((lower <= observed) & (observed <= upper)).mean(), crps.mean()
