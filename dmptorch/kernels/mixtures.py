"""Sampling a prior that is a mixture of Beta distributions, or for rates of Gamma distributions, given counted trials.

A component is `a` successes and `b` failures, or for rates `b` of exposure. The values that it governs are integrated
out while it moves, since with few trials each they would pin it in place.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dmptorch.kernels.jit import helper

SHAPES = (0.05, 300.0)
"""Bounds on a component's shape, its `strength * variance of a trial`: about `(mean / standard deviation) ** 2`."""
SHAPE_VARIANCE = 2.0
"""Of the normal hyperprior on its logarithm, which keeps a few similar values from proving that all are equal."""
TAIL_MEMBERS = 0.3
"""How many of the values the hyperprior expects to belong to the fixed, broad components."""
_PLACE_VARIANCE = 4.0  # of the normal hyperprior on a component's logit of the mean, or for rates its logarithm


class Mixture(NamedTuple):
    """The first `learned` components move, and so do the weights if any does. The others keep their proportions."""

    members: np.ndarray  # the places of the values that it governs
    component: np.ndarray  # of each member
    a: np.ndarray
    b: np.ndarray
    weight: np.ndarray
    learned: int
    centre: float  # of the hyperprior on the means
    rates: bool


@helper
def added(values: np.ndarray) -> float:
    """`values.sum()`, which would take a second to compile."""
    whole = 0.0
    for value in values:
        whole += value
    return whole


@helper
def _log_normaliser(a: float, b: float, rates: bool) -> float:
    if rates:
        return math.lgamma(a) - a * math.log(b)
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


@helper
def _to_counts(place: float, spread: float, rates: bool) -> tuple[float, float]:
    """A component's `a` and `b`, from the logit or logarithm of its mean and the logarithm of its shape."""
    shape = math.exp(spread)
    if rates:
        return shape, shape * math.exp(-place)
    return shape * (1 + math.exp(place)), shape * (1 + math.exp(-place))


@helper
def _from_counts(a: float, b: float, rates: bool) -> tuple[float, float]:
    return math.log(a / b), math.log(a if rates else a * b / (a + b))


@helper
def _log_hyperprior(mixture: Mixture, place: float, spread: float) -> float:
    if not SHAPES[0] * 0.999 < math.exp(spread) < SHAPES[1] * 1.001:
        return -math.inf
    return -((place - mixture.centre) ** 2) / (2 * _PLACE_VARIANCE) - spread**2 / (2 * SHAPE_VARIANCE)


@helper
def _log_posterior(mixture: Mixture, k: int, place: float, spread: float, counts: np.ndarray) -> float:
    value = _log_hyperprior(mixture, place, spread)
    a, b = _to_counts(place, spread, mixture.rates)
    before = _log_normaliser(a, b, mixture.rates)
    for number, member in enumerate(mixture.members):
        if mixture.component[number] == k:
            value += _log_normaliser(a + counts[member, 0], b + counts[member, 1], mixture.rates) - before
    return value


@helper
def _draw_components(mixture: Mixture, counts: np.ndarray, rng: Any) -> None:
    size = len(mixture.a)
    offset, odds = np.empty(size), np.empty(size)
    for k in range(size):
        offset[k] = math.log(mixture.weight[k]) - _log_normaliser(mixture.a[k], mixture.b[k], mixture.rates)
    for number, member in enumerate(mixture.members):
        top = -math.inf
        for k in range(size):
            a, b = mixture.a[k] + counts[member, 0], mixture.b[k] + counts[member, 1]
            odds[k] = offset[k] + _log_normaliser(a, b, mixture.rates)
            top = max(top, odds[k])
        whole = 0.0
        for k in range(size):
            whole += math.exp(odds[k] - top)
            odds[k] = whole
        draw = rng.random() * whole
        chosen = 0
        while chosen < size - 1 and odds[chosen] < draw:
            chosen += 1
        mixture.component[number] = chosen


@helper
def _move_component(mixture: Mixture, k: int, counts: np.ndarray, rng: Any) -> int:
    """One Metropolis step for its mean and one for its shape. Returns how many members it has."""
    place, spread = _from_counts(mixture.a[k], mixture.b[k], mixture.rates)
    members = 0
    of_place, of_spread = 1 / _PLACE_VARIANCE, 1 / SHAPE_VARIANCE  # roughly the information about each
    for number, member in enumerate(mixture.members):
        if mixture.component[number] == k:
            events = counts[member, 0] if mixture.rates else min(counts[member, 0], counts[member, 1])
            members += 1
            of_place += events / (1 + events * math.exp(-spread))
            of_spread += (events / (2 + events)) ** 2 / 2
    present = _log_posterior(mixture, k, place, spread, counts)
    for moves_place in (True, False):
        step = rng.standard_normal() * (1 + 3 * rng.random())
        new_place = place + moves_place * step / math.sqrt(of_place)
        new_spread = spread + (not moves_place) * step / math.sqrt(of_spread)
        proposed = _log_posterior(mixture, k, new_place, new_spread, counts)
        if math.log(1 - rng.random()) < proposed - present:
            place, spread, present = new_place, new_spread, proposed
    mixture.a[k], mixture.b[k] = _to_counts(place, spread, mixture.rates)
    return members


@helper
def draw_mixture(mixture: Mixture, counts: np.ndarray, rng: Any) -> None:
    """Draw each member's component, and then the components and their weights, given `counts [values, 2]`."""
    if len(mixture.a) > 1:
        _draw_components(mixture, counts, rng)
    if not mixture.learned:
        return
    in_tail = len(mixture.members)
    whole = 0.0
    for k in range(mixture.learned):
        members = _move_component(mixture, k, counts, rng)
        in_tail -= members
        mixture.weight[k] = rng.standard_gamma(members + 1 / mixture.learned) + 1e-100
        whole += mixture.weight[k]
    tail = rng.standard_gamma(in_tail + TAIL_MEMBERS) + 1e-100
    before = added(mixture.weight[mixture.learned :])
    for k in range(len(mixture.a)):
        mixture.weight[k] *= (1.0 if k < mixture.learned else tail / before) / (whole + tail)
