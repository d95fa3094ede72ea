"""Which values the data identify, and what their data are worth in trials."""

from __future__ import annotations

import numpy as np

from dmptorch.fitting.blocks.values import Information, Values
from dmptorch.fitting.covariance import Secants, positive_part
from dmptorch.fitting.prior import Prior, components, has_distant_kinds, trial_variance
from dmptorch.fitting.surface import Point
from dmptorch.inference.groups import find_groups

_WORTH_KNOWING = 0.3  # trials of a chance of 1/2, which take a tenth off a uniform prior's variance
_FAINTEST = 0.01  # the chance below which it is worth knowing only that a coupling is that weak
_STRONG_PRIOR = 4.0  # trials of a chance of 1/2
_FAINT_PRIOR = 1e-4  # trials, which only keep a singular block invertible
# Set from how often 3,900 narrow intervals in 32 simulated studies had the wrong kind; a test checks others.
_MOST_DOUBT, _DOUBTFUL_TRIALS, _DOUBTFUL_SUCCESSES = 0.25, 50.0, 4.0


def confounded(
    values: Values, point: Point, secants: Secants | None, trials: np.ndarray, strength: np.ndarray
) -> np.ndarray:
    """Which values the data tell only in a combination with others.

    Args:
        trials: that the data are worth, after a prior of that `strength`.
    """
    blocks, unit = values.blocks, _worth_of_a_trial(values)
    information = point.information if values.has_products else _measured(values, point, secants)
    if information is None:
        return np.zeros(len(values), dtype=bool)
    products, scale = information.products, information.scale
    alone = 1 / blocks.inverse(products, scale, _FAINT_PRIOR / unit)[blocks.diagonal]
    if len(values) and np.quantile(strength * unit, 0.9) > _STRONG_PRIOR:  # which fixes the others, whatever the data
        trials = information.worth(
            blocks.inverse(products, scale, information.added + 1 / unit)[blocks.diagonal], 1 / unit
        )
    own = products[blocks.diagonal] * scale**2 + information.added
    return (alone * unit <= _WORTH_KNOWING) & (trials < own / 4)


def doubt_about_kinds(values: Values, counts: np.ndarray, prior: Prior) -> np.ndarray:
    """For each value, the chance that its `[2, values]` counts mislead.

    Counts describe the likelihood near the optimum. Where times are unknown, it can have another peak at which a weak
    coupling is strong, as other couplings or times then change with it. A prior of distant kinds leaves no room between
    the two, so the interval would be both narrow and wrong. The chance of that falls as the counts grow:

        doubt = _MOST_DOUBT * exp(-trials / _DOUBTFUL_TRIALS - successes / _DOUBTFUL_SUCCESSES)
    """
    doubt, problem = np.zeros(len(values)), values.problem
    if not len(values.informed_couplings) or not has_distant_kinds(prior, values.rates):
        return doubt
    is_settled = find_groups(problem.topology, problem.evidence.known).settled[values.receivers()]
    own = np.intersect1d(values.couplings, values.owner[~is_settled])
    successes, trials = counts[:, own]
    if values.rates:  # a time of exposure, in the mean waits of the strongest kind
        trials = trials * np.max(prior.mean)
    doubt[own] = _MOST_DOUBT * np.exp(-trials / _DOUBTFUL_TRIALS - successes / _DOUBTFUL_SUCCESSES)
    return doubt


def _measured(values: Values, point: Point, secants: Secants | None) -> Information | None:
    """The values' information, if they are one block and the secants span them."""
    if secants is None or values.blocks.block.any() or not len(values):
        return None
    matrix = positive_part(np.linalg.lstsq(*secants)[0])[: len(values), : len(values)]
    return point.information._replace(products=matrix.ravel(), scale=np.ones(len(values)), added=np.zeros(len(values)))


def is_tried(values: Values, trials: np.ndarray) -> np.ndarray:
    """Which values have so many `trials` that the outcome could show something."""
    return trials * _worth_of_a_trial(values) > _WORTH_KNOWING


def _worth_of_a_trial(values: Values) -> np.ndarray:
    """For each value, beside a trial of the chance 1/2. A few trials of a rare event show nothing."""
    held = values.read()
    typical = float(np.median(held[values.couplings])) if len(values.couplings) else 0.0
    return (2 * np.maximum(held, typical)).clip(_FAINTEST * values.unit_rate, None if values.rates else 1.0)


def matched_prior(means: np.ndarray, variances: np.ndarray, rates: bool) -> Prior:
    """The conjugate prior with the mean and variance of an equal mixture of distributions."""
    mean = float(means.mean())
    strength = trial_variance(np.array(mean), rates) / (variances.mean() + means.var()) - (not rates)
    return Prior(mean, max(float(strength), np.finfo(float).tiny))


def single_component(prior: Prior, rates: bool) -> tuple[float, float]:
    """The successes and trials of one conjugate prior that stands for a mixture."""
    a, m, weight = components(prior)
    mean = float(weight @ (a / m))
    variance = weight @ (trial_variance(a / m, rates) / (m + (not rates)) + (a / m - mean) ** 2)
    (successes,), (trials,), _ = components(matched_prior(np.array([mean]), np.array([variance]), rates))
    return float(successes), float(trials)
