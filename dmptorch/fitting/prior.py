"""Priors on couplings: mixtures of Beta distributions, or of Gamma distributions for rates.

What the data say about one coupling is summed up as so many successes in so many trials, to which these are conjugate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from dmptorch.data.errors import InputError, numeric, require
from dmptorch.kernels.mixtures import SHAPES, TAIL_MEMBERS

_MAX_COMPONENTS = 3  # enough for weak, middling and strong edges
_COUPLINGS_PER_COMPONENT = 10  # of which each has three parameters; three couplings allow the first
_MAX_SAMPLE = 4000  # couplings that a prior is learned from, which fix its parameters to a few percent
_TAIL_SHAPE = 0.2  # of the broad component, which then has a tenth of its mass below 1e-5 of its scale
_TAIL_REACH = 50  # its scale, over the typical value
_LARGEST_TAIL = 0.1  # its share, where there are very few values
_LEVEL_SLACK = 0.03  # of a mean's logarithm, within which the counts decide it
_SHAPE_WITHOUT_EVENTS = 2.0  # the largest that a component may then have; a standard deviation of 0.7 of its mean
_SHAPE_PER_EVENT = 2.0  # more, for each event of a typical value. With fewer, counts are too rough to show a likeness
_NEGLIGIBLE_GAIN = 2e-3  # nats in one step, at which the fit of a prior ends
_COMMON_KIND = 0.1  # the share of a component, from which it counts as a kind
_DISTANT_KINDS = 3.0  # logits between two of those: odds that differ by a factor of 20
_FIRED = 0.9  # successes, from which a value's own estimate can extend that scale


@dataclass(frozen=True)
class Prior:
    """A prior on the couplings, as if `strength` trials had shown the rate `mean`.

    It is a Beta distribution, or a Gamma distribution for rates in continuous time. `Prior(0.5, 2)` is uniform.
    Sequences give a mixture of several kinds of edge.

    Args:
        mean: the expected coupling of each kind.
        strength: the number of trials that it is worth, or for rates a time of exposure.
        weight: the proportions of the kinds.

    Examples:
        >>> mostly_weak = dt.Prior(mean=[0.05, 0.6], strength=20, weight=[3, 1])
        >>> dt.fit(dt.SI(graph), cascades, dt.EM(prior=mostly_weak)).converged
        True
    """

    mean: float | Sequence[float]
    strength: float | Sequence[float]
    weight: float | Sequence[float] = 1.0

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            values = numeric(f"the prior's {name}", given)
            require(f"the prior's {name}", values, (values > 0) & np.isfinite(values), "give a positive number")
            if values.ndim > 1 or not values.size or values.size not in (1, max(map(np.size, vars(self).values()))):
                raise InputError(f"the prior's {name} is {given!r}; give one number, or one for each kind of edge")
            object.__setattr__(self, name, tuple(values.astype(float).tolist()) if values.ndim else float(values))

    def __str__(self) -> str:
        kinds = zip(*components(self), strict=True)
        if self == UNIFORM:
            return "uniform"
        return " + ".join(f"{100 * w:.3g}% around {a / m:.3g} (strength {m:.3g})" for a, m, w in kinds)


def components(prior: Prior) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each component's successes, trials and share."""
    mean, strength, weight = np.broadcast_arrays(*map(np.atleast_1d, (prior.mean, prior.strength, prior.weight)))
    return mean * strength, strength, weight / weight.sum()


UNIFORM = Prior(0.5, 2.0)


def has_distant_kinds(prior: Prior, rates: bool) -> bool:
    """Whether many values are weak and many strong, with few between them."""
    successes, trials, share = components(prior)
    means = (successes / trials)[share >= _COMMON_KIND]
    return bool(np.diff(np.sort(np.log(means) if rates else special.logit(means))).max(initial=0) > _DISTANT_KINDS)


def trial_variance(values: np.ndarray, rates: bool) -> np.ndarray:
    return values if rates else values * (1 - values)


def to_angles(values: np.ndarray, rates: bool) -> np.ndarray:
    """The coordinate in which one trial carries information 1."""
    return 2 * np.sqrt(values) if rates else np.arcsin(2 * values - 1)


def from_angles(angles: np.ndarray, rates: bool, *, reflect: bool = False) -> np.ndarray:
    """An angle beyond a bound gives that bound, or with `reflect` the value as far within it."""
    if rates:
        return np.square(angles if reflect else angles.clip(min=0)) / 4
    return (1 + np.sin(angles if reflect else angles.clip(-np.pi / 2, np.pi / 2))) / 2


def log_density(prior: Prior, values: np.ndarray, rates: bool) -> np.ndarray:
    """Over the logits of the values, or the logarithms of rates. There a conjugate posterior peaks at its mean."""
    a, m, weight = components(prior)
    rest = -m * values[:, None] if rates else (m - a) * np.log1p(-values[:, None])
    return special.logsumexp(a * np.log(values[:, None]) + rest - _log_normaliser(a, m, rates), axis=1, b=weight)


def _log_normaliser(successes: np.ndarray, trials: np.ndarray, rates: bool) -> np.ndarray:
    if rates:
        return special.gammaln(successes) - successes * np.log(trials)
    return special.betaln(successes, trials - successes)


def conjugate_quantile(successes: Any, trials: Any, level: Any, rates: bool) -> np.ndarray:
    """Of the Beta distribution that so many successes and trials give, or for rates of the Gamma distribution."""
    if rates:
        return special.gammaincinv(successes, level) / trials
    return special.betaincinv(successes, trials - successes, level)


class ConjugatePosterior:
    """Of each of some couplings, given its `successes` and `trials`.

    Args:
        doubt: for each, the chance that those counts say nothing, so that the prior stands.
    """

    def __init__(
        self, prior: Prior, successes: np.ndarray, trials: np.ndarray, rates: bool, doubt: np.ndarray | None = None
    ) -> None:
        a, m, weight = components(prior)
        self.a = successes[:, None] + a
        self.m = trials[:, None] + m
        self.rates = rates
        self.share = np.ones_like(self.a)
        if len(weight) > 1:
            fit = _log_normaliser(self.a, self.m, rates) - _log_normaliser(a, m, rates)
            self.share = special.softmax(fit + np.log(weight), axis=1)
        if doubt is not None and doubt.any():
            self.a = np.hstack([self.a, np.broadcast_to(a, self.a.shape)])
            self.m = np.hstack([self.m, np.broadcast_to(m, self.m.shape)])
            self.share = np.hstack([self.share * (1 - doubt[:, None]), np.outer(doubt, weight)])
        means = self.a / self.m
        self.mean = (self.share * means).sum(axis=1)
        within = trial_variance(means, rates) / (self.m + (not rates))
        self.variance = (self.share * (within + (means - self.mean[:, None]) ** 2)).sum(axis=1)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """One value of each coupling, independently of the others."""
        component = (self.share.cumsum(axis=1)[:, :-1] < rng.random((len(self.a), 1))).sum(axis=1, keepdims=True)
        a, m = (np.take_along_axis(counts, component, axis=1)[:, 0] for counts in (self.a, self.m))
        return rng.gamma(a) / m if self.rates else rng.beta(a, m - a)

    def quantile(self, level: float) -> np.ndarray:
        a, m = self.a, self.m
        each = conjugate_quantile(a, m, level, self.rates)
        matters = self.share > 1e-6
        low, high = each.min(axis=1, where=matters, initial=np.inf), each.max(axis=1, where=matters, initial=0)
        for _ in range(40):
            rows = np.flatnonzero(high - low > 1e-3 * self.variance**0.5)
            middle, a, m = (low[rows] + high[rows])[:, None] / 2, self.a[rows], self.m[rows]
            below = special.gammainc(a, m * middle) if self.rates else special.betainc(a, m - a, middle)
            short = (below * self.share[rows]).sum(axis=1) < level
            low[rows[short]], high[rows[~short]] = middle[short, 0], middle[~short, 0]
        return (low + high) / 2


def pseudo_counts(
    prior: Prior, successes: np.ndarray, trials: np.ndarray, rates: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For each coupling, the single conjugate prior that gives the posterior mean and variance that `prior` gives."""
    a, m, _ = components(prior)
    if len(a) == 1:
        return np.full(len(trials), a[0]), np.full(len(trials), m[0])
    posterior = ConjugatePosterior(prior, successes, trials, rates)
    matched = trial_variance(posterior.mean, rates) / posterior.variance - (not rates) - trials
    # The mean matters more: the strength rises to where that mean needs no negative counts.
    least = 0.2 * min(a.min(), np.inf if rates else (m - a).min(), 1.0)
    matched = np.maximum(matched, (successes + least) / posterior.mean - trials)
    if not rates:
        matched = np.maximum(matched, (trials - successes + least) / (1 - posterior.mean) - trials)
    matched = np.maximum(matched, 0.2 * m.min())
    return posterior.mean * (trials + matched) - successes, matched


def learn(successes: np.ndarray, trials: np.ndarray, rates: bool, level: float | None = None) -> Prior:
    """The prior under which the counts are likeliest, with as many components as the BIC supports, and a broad one.

    Args:
        level: the mean that the values are known to have. Counts hold what each value's data say given all the others.
            Where many compete as causes, each alone makes up for an error that they share, and their mean overshoots.
    """
    mean = (successes.sum() + 0.5) / (trials.sum() + (not rates))
    unit = mean if rates else 1.0  # rates are fitted in units of their mean
    rows = np.flatnonzero(trials * trial_variance(mean, rates) > 1e-3)
    rows = rows[:: 1 + len(rows) // _MAX_SAMPLE]
    s, n = successes[rows], trials[rows] * unit
    best, lowest = (Prior(1.0, 1.0), np.inf) if rates else (UNIFORM, -special.betaln(s + 1, n - s + 1).sum())
    for count in range(1, min(_MAX_COMPONENTS, (len(rows) - 3) // _COUPLINGS_PER_COMPONENT + 1) + 1):
        prior, loss = _fit(s, n, count, mean / unit, rates)
        loss += (3 * count - 1) / 2 * np.log(len(rows))
        if loss < lowest:
            best, lowest = prior, loss
        elif count > 1:
            break
    a, m, weight = components(best)
    if best == UNIFORM:
        return best
    has_fired = (successes > _FIRED) & (trials > 0)
    tail = broad_component(mean, (successes[has_fired] / trials[has_fired]).max(initial=0), rates)
    share = tail_share(len(trials))
    m = m / unit
    if level is not None and abs(np.log(ratio := level / (weight @ (a / m)))) > _LEVEL_SLACK:
        means = a / m * ratio if rates else special.expit(special.logit(a / m) + np.log(ratio))
        m = m * trial_variance(a / m, rates) / trial_variance(means, rates)
        a = means * m
    if _reaches(a, m, weight, tail, rates) < share:
        a, m, weight = np.append(a, tail[0]), np.append(m, tail[1]), np.append(weight * (1 - share), share)
    return (
        Prior((a / m).tolist(), m.tolist(), weight.tolist()) if len(a) > 1 else Prior(float(a[0] / m[0]), float(m[0]))
    )


def broad_component(typical: float, largest: float, rates: bool) -> tuple[float, float]:
    """The successes and trials of a prior that spans orders of magnitude. A value unlike all others belongs to it."""
    failures = _TAIL_SHAPE / float(max(_TAIL_REACH * typical, largest))
    return _TAIL_SHAPE, failures if rates else _TAIL_SHAPE + max(failures, 1.0)


def tail_share(values: int) -> float:
    """The weight of the broad component, in the prior of so many values."""
    return min(TAIL_MEMBERS / values, _LARGEST_TAIL)


def _reaches(a: np.ndarray, m: np.ndarray, weight: np.ndarray, tail: tuple[float, float], rates: bool) -> float:
    """A mixture's least mass below a low and above a high quantile of `tail`, over the mass that `tail` has there."""
    levels = np.array([[0.3], [0.97]])
    if rates:
        below = special.gammainc(a, m * special.gammaincinv(tail[0], levels) / tail[1])
    else:
        below = special.betainc(a, m - a, special.betaincinv(tail[0], tail[1] - tail[0], levels))
    low, high = below @ weight
    return float(min(low / levels[0, 0], (1 - high) / (1 - levels[1, 0])))


def _fit(successes: np.ndarray, trials: np.ndarray, count: int, mean: float, rates: bool) -> tuple[Prior, float]:
    """The variables are each component's logit of the mean, and the logarithms of its shape and weight."""
    s, n = successes[:, None], trials[:, None]
    to_mean, from_mean = (np.exp, np.log) if rates else (special.expit, special.logit)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        centre, spread, odds = point.reshape(3, -1)
        mu = to_mean(centre)
        m = np.exp(spread) / trial_variance(mu, rates)
        a, log_weight = mu * m, special.log_softmax(odds)
        joint = _log_normaliser(s + a, n + m, rates) - _log_normaliser(a, m, rates) + log_weight
        total = np.logaddexp.reduce(joint, axis=1, keepdims=True)
        share = np.exp(joint - total)
        if rates:
            by_a = special.digamma(s + a) - special.digamma(a) - np.log1p(n / m)
            by_m = mu - (s + a) / (n + m)
        else:
            by_b = special.digamma(n - s + m - a) - special.digamma(m - a)
            by_a = special.digamma(s + a) - special.digamma(a) - by_b
            by_m = by_b - special.digamma(n + m) + special.digamma(m)
        by_a, by_m = (share * by_a).sum(axis=0) * a, (share * by_m).sum(axis=0) * m
        by_centre = -by_m if rates else by_a * mu - by_m * (1 - 2 * mu)
        # A weak pull on the shapes keeps a few similar couplings from proving that all are equal.
        slopes = [by_centre, by_a + by_m - spread / 2, share.sum(axis=0) - len(s) * np.exp(log_weight)]
        return (spread @ spread) / 4 - total.sum(), -np.concatenate(slopes)

    shrunk = (successes + min(mean, 0.5)) / (trials + min(mean, 0.5) / mean)
    guesses = np.quantile(shrunk, (np.arange(count) + 0.5) / count)
    centres = from_mean(guesses) + 0.5 * (np.arange(count) - (count - 1) / 2)
    events = trial_variance(np.array(mean), rates) * (trials @ trials) / trials.sum()
    shapes = SHAPES[0], min(SHAPES[1], _SHAPE_WITHOUT_EVENTS + _SHAPE_PER_EVENT * events)
    bounds = [(-25, 25 if rates else 12)] * count + [tuple(np.log(shapes))] * count + [(-8, 8)] * count
    start = np.concatenate([centres, np.full(count, np.log(min(count, shapes[1]))), np.zeros(count)])
    options = {"maxiter": 60, "ftol": _NEGLIGIBLE_GAIN / max(abs(loss(start)[0]), 1.0)}  # which is relative
    found = optimize.minimize(loss, start, jac=True, bounds=bounds, method="L-BFGS-B", options=options)
    centre, spread, odds = found.x.reshape(3, -1)[:, np.argsort(found.x[:count])]
    mu = to_mean(centre)
    return Prior(mu, np.exp(spread) / trial_variance(mu, rates), special.softmax(odds)), float(found.fun)
